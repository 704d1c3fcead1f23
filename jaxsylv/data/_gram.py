"""Least squares from the lagged Gram matrix, which correlations give in O(samples · lag).

A Gram matrix squares the condition number, so this suits noisy trials and not clean records.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsylv.core import held_fixed
from jaxsylv.linalg import Matrix, cholesky, solve_upper

from ._layout import Layout

_UNROLLED = 16


def correlations(signals: Float[Array, "time channels"], lag: int) -> Float[Array, "channels delays channels"]:
    """`Σ_t s[t, a] s[t + d, b]` for `d ≤ lag`.

    Time is folded into rows of a few samples, so that one matrix product does nearly all the work. Its entries are
    then summed along diagonals, which a padded reshape lines up.
    """
    samples, channels = signals.shape
    fold = min(lag, 8 if samples < 4000 else 16)
    rows, ahead = -(-samples // fold), -(-lag // fold)
    folded = jnp.pad(signals, ((0, (rows + ahead) * fold - samples), (0, 0))).reshape(rows + ahead, -1)
    products = folded[:rows].T @ jnp.hstack([folded[shift : shift + rows] for shift in range(ahead + 1)])
    flat = products.reshape(fold, channels, -1).swapaxes(0, 1).reshape(channels, -1)
    aligned = jnp.pad(flat, ((0, 0), (0, fold * channels))).reshape(channels, fold, -1)
    return aligned[..., : (lag + 1) * channels].sum(axis=1).reshape(channels, lag + 1, channels)


def _add_up(signals: Float[Array, "time channels"]) -> Float[Array, " channels"]:
    """The sum over time. Folded first, it runs in whole vectors however few the channels."""
    folded = jnp.pad(signals, ((0, -len(signals) % 8), (0, 0))).reshape(-1, 8 * signals.shape[1])
    return folded.sum(axis=0).reshape(8, -1).sum(axis=0)


def lagged_gram(signals: Float[Array, "time channels"], layout: Layout, offsets: bool, dropped: Any = ()) -> Matrix:
    """The Gram matrix of the data matrix: that of the zero-padded one, which is block Toeplitz, less its end rows.

    The rows `dropped` are taken out in the same way.
    """
    (channel, delay), lag = layout.columns, layout.lag
    count = signals.shape[1]
    ahead = delay[:, None] - delay
    first, second = np.where(ahead >= 0, channel[:, None], channel), np.where(ahead >= 0, channel, channel[:, None])
    toeplitz = correlations(signals, lag).ravel()[(first * (lag + 1) + np.abs(ahead)) * count + second]
    # Rows that overlap the start and the end read the first and last samples, with zeros between them.
    edges = jnp.vstack([signals[-lag:], jnp.zeros((lag, count), signals.dtype), signals[:lag]]).ravel()
    ends = edges[(lag + np.arange(2 * lag)[:, None] - delay) * count + channel]
    if len(dropped):
        ends = jnp.vstack([ends, signals[(lag + dropped)[:, None] - delay, channel]])
    if offsets:
        sums = _add_up(signals)[channel] - ends.sum(axis=0)
        ends = jnp.vstack([ends, sums / max(len(signals) - lag - len(dropped), 1) ** 0.5])
    return toeplitz - ends.T @ ends


def _unrolled_solve(gram: Float[Array, "n n trials"], right: Float[Array, "n targets trials"]) -> Array:
    """Elimination without pivoting, with the trials last so that each step is one vectorised loop."""
    rows, rest = [], jnp.concatenate([gram, right], axis=1)
    for _ in range(len(gram)):
        rows.append(rest[0, 1:] / jnp.where(rest[0, 0] > 0, rest[0, 0], jnp.nan))
        rest = rest[1:, 1:] - rest[1:, :1] * rows[-1]
    solved = rows.pop()[None]
    for row in reversed(rows):
        solved = jnp.concatenate(
            [(row[len(solved) :] - jnp.sum(row[: len(solved), None] * solved, axis=0))[None], solved]
        )
    return solved


def _substitute(gram: Matrix, right: Matrix, triangle: Matrix) -> Matrix:
    return solve_upper(triangle, solve_upper(triangle, right, transposed=True))


_solve_normal_equations = jax.custom_batching.custom_vmap(_substitute)


@_solve_normal_equations.def_vmap
def _solve_batch(size: int, mapped: list[bool], gram: Array, right: Array, triangle: Array) -> tuple[Array, bool]:
    """Tiny systems are eliminated side by side. That needs no factor, so XLA drops one that nothing else reads."""
    if gram.shape[-1] > _UNROLLED or not all(mapped):
        return jax.vmap(_substitute, [0 if each else None for each in mapped])(gram, right, triangle), True
    return jnp.moveaxis(_unrolled_solve(jnp.moveaxis(gram, 0, -1), jnp.moveaxis(right, 0, -1)), -1, 0), True


def regress_gram(gram: Matrix, regressors: int, triangle: Matrix | None = None) -> Matrix:
    """The least-squares coefficients of the later columns on the first `regressors`, from the Gram matrix of all.

    They are NaN if the regressors' part is not positive definite. Pass its upper Cholesky factor if it is at hand.
    """
    left, right = gram[:regressors, :regressors], gram[:regressors, regressors:]
    fixed = held_fixed(left)
    triangle = cholesky(fixed).T if triangle is None else held_fixed(triangle[:regressors, :regressors])
    return lax.custom_linear_solve(
        lambda X: left @ X, right, lambda _, B: _solve_normal_equations(fixed, B, triangle), symmetric=True
    )


def factor_gram(gram: Matrix, least_pivots: Any) -> tuple[Matrix, Matrix, Any]:
    """The Gram matrix, its upper Cholesky factor, and whether the squared pivots exceed these.

    If they do not, both matrices are the identity, so that what follows from them is finite although of no use.
    """
    triangle, identity = cholesky(gram).T, np.eye(len(gram), dtype=gram.dtype)
    definite = jnp.all(jnp.diag(triangle) ** 2 > least_pivots)
    return jnp.where(definite, gram, identity), jnp.where(definite, triangle, identity), definite
