"""The Sylvester and Riccati equations, and exact scaling, on JAX or NumPy arrays. None needs `eig` or `schur`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsylv.core import epsilon, namespace, repeat_while

from ._factorise import Matrix, product, solve
from ._stein import DOUBLINGS, solve_stein, symmetric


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
        return (state[0] < DOUBLINGS) & (abs(state[1]).max() > epsilon(A) ** 0.75)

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


def join_diagonally(first: Matrix, second: Matrix) -> Matrix:
    """The block diagonal matrix of the two."""
    xp, columns = namespace(first, second), first.shape[1]
    return xp.vstack([xp.pad(first, ((0, 0), (0, second.shape[1]))), xp.pad(second, ((0, 0), (columns, 0)))])
