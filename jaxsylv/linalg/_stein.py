"""Stein's equation `X = Aᵀ X A + Q` and its relatives, for JAX and NumPy arrays.

Each solution is a series in the powers of `A`. With `Aⁿ` at hand, the first `n` terms give the next `n`, so squaring
`A` doubles the number of terms that are summed. That needs no eigenvalues.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxsylv.core import epsilon, held_fixed, is_traced, namespace, repeat_while

from ._factorise import AnyArray, Matrix, condense, product

DOUBLINGS = 48


def symmetric(matrix: Matrix) -> Matrix:
    """The symmetric part."""
    return (matrix + matrix.T) / 2


def _sum_by_doubling(
    powers: tuple[Matrix, ...], total: Any, extend: Callable[..., Any], negligible: float, most: int = DOUBLINGS
) -> tuple[Bool[Array, ""], Any, Any]:
    """Repeat `total = extend(total, *powers)` and square the powers, until they are `negligible`.

    Returns whether they became so within `most` doublings, the total, and the number of doublings.
    """
    on_host = namespace(powers, total) is np

    def measure(powers: tuple[Matrix, ...]) -> Any:
        squares = [(each**2).sum() for each in powers]
        return squares[0] if len(squares) == 1 else (squares[0] * squares[1]) ** 0.5

    def square(power: Matrix) -> Matrix:
        squared = product(power, power)
        if on_host:  # Denormal numbers are very slow, and XLA flushes them itself.
            squared[abs(squared) < np.finfo(squared.dtype).tiny ** 0.4] = 0
        return squared

    def unfinished(state: tuple[Any, ...]) -> Bool[Array, ""]:
        return (state[0] < most) & (measure(state[1]) > negligible)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, powers, total = state
        return count + 1, tuple(map(square, powers)), extend(total, *powers)

    count, powers, total = repeat_while(unfinished, step, (0, powers, total))
    return measure(powers) <= negligible, total, count


def _extend(total: Matrix, left: Matrix, right: Matrix | None = None) -> Matrix:
    return total + product(product(left, total), (left if right is None else right).T)


def sum_series(A: Matrix, Q: Matrix, F: Matrix | None = None) -> Matrix:
    """`Σ Aᵏ Q Fᵀᵏ`, where `F` is `A` by default; NaN if that does not converge. It has no derivative."""
    settled, total, _ = _sum_by_doubling((A,) if F is None else (A, F), Q, _extend, epsilon(A))
    return namespace(total).where(settled, total, np.nan)


def solve_stein(A: Matrix, Q: Matrix) -> Matrix:
    """Solve `X = Aᵀ X A + Q`; NaN unless `A` is stable. Differentiated through the equation."""
    if namespace(A, Q) is np:
        return sum_series(A.T, Q)
    fixed = held_fixed(A)
    return lax.custom_linear_solve(
        lambda X: X - A.T @ X @ A, Q, lambda _, Q: sum_series(fixed.T, Q), lambda _, Q: sum_series(fixed, Q)
    )


def solve_stein_pair(A: Matrix) -> tuple[Matrix, Matrix]:
    """`Σ Aᵏ Aᵀᵏ` and `Σ Aᵀᵏ Aᵏ`, which share their powers; NaN unless `A` is stable."""
    return (_sum_pair if namespace(A) is np else _differentiable_pair)(A)


def _sum_pair(A: Matrix) -> tuple[Matrix, Matrix]:
    def extend(pair: tuple[Matrix, Matrix], power: Matrix) -> tuple[Matrix, Matrix]:
        return _extend(pair[0], power), _extend(pair[1], power.T)

    xp, identity = namespace(A), np.eye(len(A), dtype=A.dtype)
    settled, (P, Q), _ = _sum_by_doubling((A,), (identity, identity), extend, epsilon(A))
    return xp.where(settled, P, np.nan), xp.where(settled, Q, np.nan)


_differentiable_pair = jax.custom_jvp(_sum_pair)


@_differentiable_pair.defjvp
def _sum_pair_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Any, Any]:
    (A,), (dA,) = primals, tangents
    P, Q = solve_stein_pair(A)
    return (P, Q), (solve_stein(A.T, 2 * symmetric(dA @ P @ A.T)), solve_stein(A, 2 * symmetric(A.T @ Q @ dA)))


def gramian_factor(A: Matrix, B: Matrix) -> Matrix:
    """`Z` with `Z Zᵀ = Σ Aᵏ B Bᵀ Aᵀᵏ`, for stable `A`. Unlike the sum, it keeps all the digits. No derivative."""
    xp, (A, B) = namespace(A, B), held_fixed((A, B))

    def extend(factor: Matrix, power: Matrix) -> Matrix:
        both = xp.hstack([factor, power @ factor])
        return condense(both.T).T if both.shape[1] > len(A) else both

    if xp is not np:  # A compiled loop keeps its shapes.
        B = condense(xp.pad(B, ((0, 0), (0, len(A)))).T).T
    return _sum_by_doubling((A,), B, extend, epsilon(A) ** 2)[1]


def measure_energy(A: Matrix, B: Matrix, C: Matrix, D: Matrix) -> Float[AnyArray, " outputs"]:
    """For each output of a stable system, the squared H2 norm.

    The Gramian gives the derivative. The value comes from the Gramian's factor, because a response that nearly cancels
    would lose half its digits in the Gramian itself.
    """
    energy = ((held_fixed(C) @ gramian_factor(A, B)) ** 2).sum(axis=1) + (D**2).sum(axis=1)
    if not is_traced(A, B, C):
        return energy
    smooth = ((C @ solve_stein(A.T, B @ B.T)) * C).sum(axis=1)
    return energy + (smooth - held_fixed(smooth))


def resolve_on_circle(A: Matrix, rows: Matrix, nodes: Complex[Array, " nodes"]) -> Complex[Array, "nodes rows states"]:
    """`rows (zI − A)⁻¹` for stable `A` and `|z| = 1`, as the series `Σ rows Aᵏ z⁻ᵏ⁻¹`; in JAX.

    One product per doubling serves all nodes, which is far less to compile and to run than `resolvent`'s solve at each.
    """
    z, fixed = nodes[:, None, None], held_fixed(A)

    def extend(state: tuple[Array, Array], power: Matrix) -> tuple[Array, Array]:
        shift, total = state
        return shift * shift, total + shift * (total @ power)

    def add_up(A: Matrix, rows: Array) -> Array:
        return _sum_by_doubling((A,), (z.conj(), rows * z.conj()), extend, epsilon(A) ** 2)[1][1]

    wanted = jnp.broadcast_to(rows.astype(z.dtype), (len(z), *rows.shape))
    return lax.custom_linear_solve(
        lambda X: z * X - X @ A, wanted, lambda _, X: add_up(fixed, X), lambda _, X: add_up(fixed.T, X)
    )


def settle(A: Matrix, Q: Matrix) -> tuple[Bool[Array, ""], Matrix, Float[Array, ""]]:
    """Square `A` until it contracts, which proves it stable.

    Returns whether it did within about 10⁸ samples, `Σ Aᵏ Q Aᵀᵏ` over the samples that it took, and their number.
    """
    stable, total, count = _contract(A, Q, _extend)
    total = _partial_sum(A, Q, total, count) if is_traced(A, Q) else total
    return stable, total, namespace(total).asarray(1 << count, A.dtype)


# Gives the sum of the first `2^count` terms, which is known already, its derivative.
_partial_sum = jax.custom_jvp(lambda A, Q, total, count: total)


@_partial_sum.defjvp
def _partial_sum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Matrix, Matrix]:
    def step(index: Any, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        power = jnp.where(index < primals[3], state[0], 0)
        return power @ power, _extend(state[1], power)

    def add_up(A: Matrix, Q: Matrix) -> Matrix:
        return lax.fori_loop(0, _count_settling(A), step, (A, Q))[1]

    return jax.jvp(add_up, primals[:2], tangents[:2])


def is_stable(A: Matrix) -> Bool[Array, ""]:
    """Whether all eigenvalues lie inside the unit circle, by more than rounding could blur."""
    return _contract(A, None, lambda *_: None)[0]


def _contract(A: Matrix, total: Any, extend: Callable[..., Any]) -> tuple[Bool[Array, ""], Any, Any]:
    return _sum_by_doubling((held_fixed(A),), held_fixed(total), extend, 0.01, _count_settling(A))


def _count_settling(A: Matrix) -> int:
    """The doublings after which rounding would blur whether `A` is stable."""
    return (np.finfo(A.dtype).nmant + 1) // 2
