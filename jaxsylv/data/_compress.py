"""Blocked QR compression: from a data matrix with a row per sample to a square factor with the same Gram matrix."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsylv.core import Matrix, column_norms, condense, epsilon, factorise, kernel, power_of_two

from ._layout import Layout, growth_floor
from ._record import Record

_BLOCK = 2048


def compress_rows(rows_at: Callable[[Array], Matrix], count: int) -> Matrix:
    """The factor of the matrix whose rows are `rows_at(indices)`, one block in memory at a time."""
    shape = jax.eval_shape(rows_at, jnp.arange(1))
    width = shape.shape[1]
    blocks = -(-count // max(_BLOCK, 4 * width))
    if blocks == 1:
        return condense(jnp.pad(rows_at(jnp.arange(count)), ((0, max(width - count, 0)), (0, 0))))
    size = -(-count // blocks)

    def absorb(factor: Matrix, start: Array) -> tuple[Matrix, None]:
        indices = start + jnp.arange(size)
        block = jnp.where((indices < count)[:, None], rows_at(jnp.minimum(indices, count - 1)), 0)
        return condense(jnp.vstack([factor, block])), None

    return lax.scan(jax.checkpoint(absorb), jnp.zeros((width, width), shape.dtype), size * jnp.arange(blocks))[0]


def merge(factors: Sequence[Matrix]) -> Matrix:
    """The factor of several matrices stacked."""
    return factors[0] if len(factors) == 1 else condense(jnp.vstack(factors))


def remove_leading(factor: Matrix, count: int) -> Matrix:
    """The other columns of `factor`, less their projection on the first `count`."""
    if count == 0:
        return factor
    basis, rest = factor[:, :count], factor[:, count:]
    basis = basis / column_norms(basis) if count == 1 else factorise(basis)[0]
    return rest - basis @ (basis.T @ rest)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _remove_leading_of_triangle(factor: Matrix, count: int) -> Matrix:
    """`remove_leading`, which for a triangular factor only clears rows. Its tangent is not triangular."""
    return factor[:, count:].at[:count].set(0)


@_remove_leading_of_triangle.defjvp
def _remove_leading_jvp(count: int, primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    return jax.jvp(lambda factor: remove_leading(factor, count), primals, tangents)


def mode_basis(modes: np.ndarray, samples: int) -> np.ndarray:
    """An orthonormal basis, `(samples, modes)`, of all signals that the cyclic matrix `modes` generates."""
    if not len(modes):
        return np.zeros((samples, 0))
    rows, power = np.eye(1, len(modes)), modes.T
    while len(rows) < samples:
        rows, power = np.vstack([rows, rows[: samples - len(rows)] @ power]), power @ power
    basis = np.linalg.qr(rows)[0]
    return np.pad(basis, ((0, 0), (0, len(modes) - basis.shape[1])))


class Compressed(eqx.Module):
    """All that the equations need to know of a list of records.

    Attributes:
        factor: Has the Gram matrix of the data matrix, with each experiment's constant removed and each channel
            divided by its `scale`.
        scale: Per channel, the norm of its columns, offsets included, so that rounding is about `eps` in `factor`.
        floor: See `growth_floor`.
        rows: The rows of the data matrix, each counted by its squared weight.
        spare: The residual's degrees of freedom: those rows, less the constants and regressors.
    """

    factor: Float[Array, "rows columns"]
    scale: Float[Array, " channels"]
    floor: Float[Array, " channels"]
    rows: Float[Array, ""]
    spare: Float[Array, ""]
    layout: Layout = eqx.field(static=True)

    @property
    def blown_up(self) -> Array:
        """Whether the outputs grew by many orders of magnitude."""
        return jnp.any(jnp.isfinite(self.floor))


@kernel
def compress(
    records: tuple[Record, ...],
    layout: Layout,
    offsets: bool = True,
    hidden: tuple[Matrix, ...] | None = None,
    headroom: float = 1.0,
) -> Compressed:
    """Compress the lagged data matrix of some records, in time proportional to their length.

    Args:
        offsets: Whether to project a constant out of each experiment.
        hidden: In place of that constant, a `mode_basis` per experiment: each has its own unknown exosystem state.
        headroom: How far signals may outgrow their start before rows are weighted down.
    """
    experiments = [layout.signals(record) for record in records]
    floor = headroom * lax.stop_gradient(growth_floor(experiments, layout.inputs))
    spent = int(offsets) if hidden is None else hidden[0].shape[1]

    def compress_one(index: int, signals: Matrix) -> Matrix:
        def rows_at(indices: Array) -> Matrix:
            matrix, weights = layout.gather(signals, indices, floor)
            known = jnp.ones((1, spent), matrix.dtype) if hidden is None else jnp.asarray(hidden[index])[indices]
            return jnp.hstack([weights[:, None] * known, matrix])

        return compress_rows(rows_at, len(signals) - layout.history)

    factors = [compress_one(*each) for each in enumerate(experiments)]
    scale = channel_scale(jnp.vstack(factors)[:, spent:], layout)
    factor = merge([_remove_leading_of_triangle(factor, spent) for factor in factors])
    counted: Any = sum(
        jnp.sum(jnp.minimum(1, 1 / jnp.max(jnp.abs(each[layout.history :]) / floor, axis=1)) ** 2)
        for each in experiments
    )
    lost = sum(min(layout.rows(record), spent) for record in records) + layout.regressors
    free = lax.stop_gradient(jnp.maximum(counted - lost, 0))
    return Compressed(factor / scale[layout.columns[0]], scale, floor, lax.stop_gradient(counted), free, layout)


def channel_scale(matrix: Any, layout: Layout, xp: Any = jnp) -> Any:
    """Per channel, a power of two near the largest norm among its columns."""
    member = layout.columns[0] == xp.arange(layout.inputs + layout.targets)[:, None]
    return power_of_two(xp.max(xp.where(member, column_norms(matrix, xp), 0), axis=1), xp)


def with_ridge(factor: Any, xp: Any = jnp) -> Any:
    """`factor` over `eps · I`. This ridge at the rounding level stands in for a rank decision."""
    return xp.vstack([factor, epsilon(factor) * xp.eye(factor.shape[1], dtype=factor.dtype)])
