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

from jaxsylv.core import data_kernel, epsilon, namespace
from jaxsylv.linalg import Matrix, column_norms, condense, factorise, power_of_two
from jaxsylv.systems import free_response

from ._layout import Layout, growth_floor
from ._record import Record

_BLOCK = 2048


def compress_rows(rows_at: Callable[[Array], Matrix], count: int, width: int, like: Array) -> Matrix:
    """The factor of the `count × width` matrix whose rows are `rows_at(indices)`, one block in memory at a time."""
    xp, blocks = namespace(like), -(-count // max(_BLOCK, 4 * width))
    if blocks == 1:
        return condense(xp.pad(rows_at(xp.arange(count)), ((0, max(width - count, 0)), (0, 0))))
    size, empty = -(-count // blocks), xp.zeros((width, width), like.dtype)

    def absorb(factor: Matrix, start: Any) -> Matrix:
        indices = start + xp.arange(size)
        block = xp.where((indices < count)[:, None], rows_at(xp.minimum(indices, count - 1)), 0)
        return condense(xp.vstack([factor, block]))

    if xp is np:
        return functools.reduce(absorb, range(0, count, size), empty)
    return lax.scan(jax.checkpoint(lambda *each: (absorb(*each), None)), empty, size * jnp.arange(blocks))[0]


def merge(factors: Sequence[Matrix]) -> Matrix:
    """The factor of several matrices stacked."""
    return factors[0] if len(factors) == 1 else condense(namespace(factors).vstack(factors))


def remove_leading(factor: Matrix, count: int) -> Matrix:
    """The other columns of `factor`, less their projection on the first `count`."""
    if count == 0:
        return factor
    basis, rest = factor[:, :count], factor[:, count:]
    basis = basis / column_norms(basis) if count == 1 else factorise(basis)[0]
    return rest - basis @ (basis.T @ rest)


def _clear_leading(factor: Matrix, count: int) -> Matrix:
    """`remove_leading`, which for a triangular factor only clears rows."""
    return namespace(factor).pad(factor[count:, count:], ((count, 0), (0, 0)))


# The factor's tangent is not triangular.
_remove_leading_of_triangle = jax.custom_jvp(_clear_leading, nondiff_argnums=(1,))


@_remove_leading_of_triangle.defjvp
def _remove_leading_jvp(count: int, primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    return jax.jvp(lambda factor: remove_leading(factor, count), primals, tangents)


def mode_basis(modes: np.ndarray, samples: int) -> np.ndarray:
    """An orthonormal basis, `(samples, modes)`, of all signals that the cyclic matrix `modes` generates."""
    if not len(modes):
        return np.zeros((samples, 0))
    basis = np.linalg.qr(free_response(modes, np.eye(len(modes))[0], samples).T)[0]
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
        return (self.floor < np.inf).any()


def count_entries(records: Sequence[Record], layout: Layout, *_: Any, **__: Any) -> int:
    """The size of the data matrix."""
    return sum(map(layout.rows, records)) * len(layout.columns[0])


@data_kernel(count_entries)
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
    xp = namespace(records, hidden)
    experiments = [layout.signals(record, xp) for record in records]
    usable = [layout.usable(record) for record in records]
    floor = headroom * growth_floor(experiments, layout.inputs)
    spent = int(offsets) if hidden is None else hidden[0].shape[1]

    def compress_one(index: int, signals: Matrix) -> Matrix:
        def rows_at(indices: Array) -> Matrix:
            matrix, weights = layout.gather(signals, indices, floor, usable[index])
            known = xp.ones((1, spent), matrix.dtype) if hidden is None else xp.asarray(hidden[index])[indices]
            return xp.hstack([weights[:, None] * known, matrix])

        return compress_rows(rows_at, len(signals) - layout.history, spent + len(layout.columns[0]), signals)

    def count_rows(signals: Matrix, usable: Any) -> Array:
        weights = 1 / xp.maximum(xp.max(abs(signals[layout.history :]) / floor, axis=1), 1)
        return xp.sum(weights**2 if usable is None else weights**2 * usable)

    factors = [compress_one(*each) for each in enumerate(experiments)]
    scale = channel_scale(xp.vstack(factors)[:, spent:], layout)
    factor = merge([(_clear_leading if xp is np else _remove_leading_of_triangle)(each, spent) for each in factors])
    counted: Any = sum(map(count_rows, experiments, usable))
    lost = sum(min(layout.rows(record), spent) for record in records) + layout.regressors
    return Compressed(factor / scale[layout.columns[0]], scale, floor, counted, xp.maximum(counted - lost, 0), layout)


def channel_scale(matrix: Any, layout: Layout) -> Any:
    """Per channel, a power of two near the largest norm among its columns."""
    xp = namespace(matrix)
    member = layout.columns[0] == np.arange(layout.inputs + layout.targets)[:, None]
    return power_of_two(xp.max(xp.where(member, column_norms(matrix), 0), axis=1))


def with_ridge(factor: Any) -> Any:
    """`factor` over `eps · I`. This ridge at the rounding level stands in for a rank decision."""
    xp = namespace(factor)
    return xp.vstack([factor, epsilon(factor) * xp.eye(factor.shape[1], dtype=factor.dtype)])
