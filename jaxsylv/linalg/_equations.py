"""Small dense kernels on JAX or NumPy arrays. None needs `eig` or `schur`, so all lower for CUDA."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsylv.core import epsilon, held_fixed, namespace, repeat_while

from ._factorise import Matrix, product, solve

_DOUBLINGS = 48


def symmetric(matrix: Matrix) -> Matrix:
    """The symmetric part."""
    return (matrix + matrix.T) / 2


def power_of_two(size: Any) -> Any:
    """The next power of two; 1 for zero. Scaling by it is exact, and its derivative is truly zero."""
    if namespace(size) is np:
        return np.ldexp(np.ones_like(size), np.frexp(size)[1])
    # The same by hand: JAX's frexp and ldexp are dozens of operations each, and every kernel would compile them often.
    layout = np.finfo(size.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(size), f"int{layout.bits}")
    rounded = lax.bitcast_convert_type(((bits >> layout.nmant) + 1) << layout.nmant, size.dtype)
    return jnp.where(size > 0, rounded, 1)


def column_norms(matrix: Any) -> Any:
    """Euclidean norms of the columns, safe from overflow, with a zero derivative at zero."""
    xp = namespace(matrix)
    matrix = xp.concatenate([matrix.real, matrix.imag]) if xp.iscomplexobj(matrix) else matrix  # `abs` would be slow.
    unit = power_of_two(xp.max(xp.abs(matrix), axis=0))
    squares = xp.sum(xp.abs(matrix / unit) ** 2, axis=0)
    return xp.where(squares == 0, 0, unit * xp.sqrt(xp.where(squares == 0, 1, squares)))


def sylvester_operator(A: Matrix, B: Matrix) -> Matrix:
    """The matrix of `X ↦ A X − X B`, acting on `X.ravel()`."""
    xp = namespace(A, B)
    return xp.kron(A, xp.eye(len(B), dtype=A.dtype)) - xp.kron(xp.eye(len(A), dtype=A.dtype), B.T)


def solve_small_sylvester(A: Matrix, B: Matrix, C: Matrix) -> Matrix:
    """Solve `A X − X B = C` by one LU factorisation, which is also right for Jordan blocks."""
    return solve(sylvester_operator(A, B), C.ravel()).reshape(C.shape)


def solve_stein(A: Matrix, Q: Matrix) -> Matrix:
    """Solve `X = Aᵀ X A + Q` for stable `A`, by doubling. Differentiated through the equation."""

    def doubling(A: Matrix, Q: Matrix) -> Matrix:
        def step(_: Any, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
            power, total = state
            return power @ power, total + power.T @ total @ power

        return lax.fori_loop(0, _DOUBLINGS, step, (A, Q))[1]

    return lax.custom_linear_solve(
        lambda X: X - A.T @ X @ A, Q, lambda _, Q: doubling(A, Q), lambda _, Q: doubling(A.T, Q)
    )


def settle(A: Matrix, Q: Matrix) -> tuple[Bool[Array, ""], Matrix, Float[Array, ""]]:
    """Square `A` until it contracts, which proves it stable. Not differentiated.

    Returns whether it did within about 10⁸ samples, `Σ Aᵏ Q Aᵀᵏ` over the samples that it took, and their number.
    """

    def size(power: Matrix) -> Array:
        return (power**2).sum()

    def unfinished(state: tuple[Any, ...]) -> Bool[Array, ""]:
        return (state[2] < epsilon(A) ** -0.5) & (size(state[0]) > 0.01)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        power, total, samples = state
        return product(power, power), total + product(product(power, total), power.T), 2 * samples

    start: Any = A, Q, np.ones((), A.dtype)
    power, total, samples = repeat_while(unfinished, step, held_fixed(start))
    return size(power) <= 0.01, total, samples


def is_stable(A: Matrix) -> Bool[Array, ""]:
    """Whether all eigenvalues lie inside the unit circle, by more than rounding could blur."""
    return settle(A, A)[0]


def map_points(function: Callable[..., Any], size: int, *arrays: Array) -> Any:
    """`vmap`, or one at a time where work arrays of this `size` each would not fit side by side."""
    if len(arrays[0]) * size > 2**23:
        return lax.map(lambda each: function(*each), arrays)
    return jax.vmap(function)(*arrays)


def lq_gain(A: Matrix, B: Matrix, R: Matrix, X: Matrix) -> Matrix:
    """`K = −(R + Bᵀ X B)⁻¹ Bᵀ X A`."""
    return -solve(R + B.T @ X @ B, B.T @ X @ A)


def riccati_residual(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, X: Matrix) -> Float[Array, ""]:
    """How far `X` is from solving the discrete Riccati equation, relative to its size."""
    K = lq_gain(A, B, R, X)
    closed = A + B @ K
    return abs(closed.T @ X @ closed + Q + K.T @ R @ K - X).max() / abs(X).max()


def solve_riccati(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Matrix:
    """The stabilising solution of `X = Aᵀ X A − Aᵀ X B (R + Bᵀ X B)⁻¹ Bᵀ X A + Q`, by structured doubling.

    An unstabilisable pair can still give a finite answer: check the closed loop.
    """
    return (_double if namespace(A, B, Q, R) is np else _differentiable_riccati)(A, B, Q, R)


def _double(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Matrix:
    xp = namespace(A, B, Q, R)
    identity = xp.eye(len(A), dtype=A.dtype)

    def unfinished(state: tuple[Any, ...]) -> Bool[Array, ""]:
        return (state[0] < _DOUBLINGS) & (abs(state[1]).max() > epsilon(A) ** 0.75)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, E, G, H = state
        of_E, of_G = xp.split(solve(identity + G @ H, xp.hstack([E, G])), 2, axis=1)
        return count + 1, product(E, of_E), G + product(product(E, of_G), E.T), H + product(E.T, product(H, of_E))

    return symmetric(repeat_while(unfinished, step, (0, A, B @ solve(R, B.T), Q))[3])


_differentiable_riccati = jax.custom_jvp(_double)


@_differentiable_riccati.defjvp
def _solve_riccati_jvp(primals: tuple[Matrix, ...], tangents: tuple[Matrix, ...]) -> tuple[Matrix, Matrix]:
    A, B, Q, R = primals
    dA, dB, dQ, dR = tangents
    X = solve_riccati(A, B, Q, R)
    K = lq_gain(A, B, R, X)
    closed = A + B @ K
    cross = closed.T @ X @ (dA + dB @ K)
    return X, solve_stein(closed, symmetric(2 * cross + dQ + K.T @ dR @ K))


def solve_stein_pair(A: Matrix) -> tuple[Matrix, Matrix]:
    """`Σ Aᵏ Aᵀᵏ` and `Σ Aᵀᵏ Aᵏ`, by doubling; NaN unless `A` is stable."""
    return (_sum_powers if namespace(A) is np else _differentiable_sums)(A)


def _sum_powers(A: Matrix) -> tuple[Matrix, Matrix]:
    xp, eps = namespace(A), epsilon(A)
    times: Any = np.dot if xp is np else product

    def unfinished(state: tuple[Any, ...]) -> Bool[Array, ""]:
        return (state[0] < _DOUBLINGS) & ((state[1] ** 2).sum() > eps)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, power, P, Q = state
        P, Q = P + times(times(power, P), power.T), Q + times(times(power.T, Q), power)
        return count + 1, times(power, power), P, Q

    start: Any = 0, A, xp.eye(len(A), dtype=A.dtype), xp.eye(len(A), dtype=A.dtype)
    _, power, P, Q = repeat_while(unfinished, step, start)
    settled = (power**2).sum() <= eps
    return xp.where(settled, P, np.nan), xp.where(settled, Q, np.nan)


_differentiable_sums = jax.custom_jvp(_sum_powers)


@_differentiable_sums.defjvp
def _sum_powers_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Any, Any]:
    (A,), (dA,) = primals, tangents
    P, Q = solve_stein_pair(A)
    return (P, Q), (solve_stein(A.T, 2 * symmetric(dA @ P @ A.T)), solve_stein(A, 2 * symmetric(A.T @ Q @ dA)))
