"""Least squares from the lagged Gram matrix, which correlations give in O(samples · lag).

A Gram matrix squares the condition number, so this suits noisy trials and not clean records.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsylv.linalg import Matrix, serial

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
        sums = signals.sum(axis=0)[channel] - ends.sum(axis=0)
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


@serial
def _cholesky_solve(gram: Matrix, right: Matrix) -> Matrix:
    return jax.scipy.linalg.cho_solve((lax.linalg.cholesky(gram, symmetrize_input=False), True), right)


def regress_trials(experiments: Sequence[Float[Array, "trials time channels"]], layout: Layout, offsets: bool) -> Array:
    """Each trial's least-squares `theta`; NaN where its Gram matrix is not positive definite."""
    gram = sum(jax.vmap(lambda signals: lagged_gram(signals, layout, offsets))(each) for each in experiments)
    count = layout.regressors
    left, right = gram[:, :count, :count], gram[:, :count, count:]  # type: ignore[index]
    if count <= _UNROLLED:
        return jnp.moveaxis(_unrolled_solve(jnp.moveaxis(left, 0, -1), jnp.moveaxis(right, 0, -1)), -1, 0)

    def one(left: Matrix, right: Matrix) -> Matrix:
        fixed = lax.stop_gradient(left)
        return lax.custom_linear_solve(
            lambda X: left @ X, right, lambda _, B: _cholesky_solve(fixed, B), symmetric=True
        )

    return jax.vmap(one)(left, right)
