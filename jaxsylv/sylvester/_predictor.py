"""The relation between the columns of a data matrix, from which every estimator starts."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsylv.core import epsilon, held_fixed, kernel, namespace, portable, replace
from jaxsylv.data import Compressed, Layout, Record, at_rounding_level, compress, regress, rounding_level, with_ridge
from jaxsylv.linalg import Matrix, column_norms, factorise, solve, solve_upper, triangle

ESTIMATORS = ("least_squares", "min_norm", "instrumental")

_SHIFTS = 64
_MOST_SCORED = 50_000


class Predictor(eqx.Module):
    """`targets ≈ regressors @ theta`, with every channel divided by its `scale`.

    For a `G` in the row space of the regressors, the paper's equations are the Sylvester equation of this relation.

    Attributes:
        triangle: The triangular factor of the columns. `‖triangle⁻ᵀ φ‖` is the norm of the `G` that produces `φ`.
        input_triangle: The same for the inputs' columns alone.
        leftover: A factor of the residual's Gram matrix.
        spread: Per channel, its size about the mean.
        shocks: For the instrumental estimator, samples of `triangle @ (error of theta)`.
    """

    data: Compressed
    theta: Float[Array, "regressors targets"]
    triangle: Float[Array, "width width"]
    input_triangle: Float[Array, "lagged_inputs lagged_inputs"]
    leftover: Float[Array, "rows targets"]
    spread: Float[Array, " channels"]
    shocks: Float[Array, "shifts regressors targets"] | None = None

    @property
    def layout(self) -> Layout:
        """The columns."""
        return self.data.layout

    @property
    def exact(self) -> Bool[Array, ""]:
        """Whether the relation holds down to rounding."""
        return at_rounding_level(self.leftover, self.theta).all()

    @property
    def misfit(self) -> Float[Array, ""]:
        """The worst target's residual, relative to its size with its offset."""
        return column_norms(self.leftover).max()

    @property
    def residual(self) -> Float[Array, ""]:
        """The worst target's residual, relative to its size about the mean."""
        return (column_norms(self.leftover) / self.spread[self.layout.inputs :]).max()

    @property
    def noise(self) -> Float[Array, "targets targets"]:
        """The covariance of one row's residual, with rounding as its floor."""
        xp = namespace(self.theta)
        measured = self.leftover.T @ self.leftover / xp.maximum(self.data.spare, 1)
        return (measured if self.shocks is None else 0) + xp.diag(rounding_level(self.theta) ** 2)

    def polynomials(self) -> tuple[Float[Array, "delays targets targets"], Float[Array, "delays targets inputs"]]:
        """`a`, `b` with `Σ a[d] v(k−d) = Σ b[d] u(k−d)`, where `v` is `[x, y]`."""
        return polynomials(self.theta, self.layout)

    def weights(self, regressors: Array) -> Array:
        """The least-squares `G`, in an orthonormal basis, whose image under the regressors is `regressors`."""
        count = self.layout.regressors
        return _substitute(self.triangle[:count, :count], regressors)

    def excitation(self, regressors: Array, weights: Array) -> Float[Array, "..."]:
        """How strongly the data holds the least excited of some steady states `φ`, on the last axis: `‖φ‖ / ‖G‖`.

        The inputs are also judged alone, since noise on the outputs would let any steady state seem to be there.
        """
        inputs, tiny = regressors[self.layout.input_columns], np.finfo(self.theta.dtype).tiny
        own = _substitute(self.input_triangle, inputs)
        pairs = (regressors, weights), (inputs, own)
        ratios = [(_measure_size(phi) + tiny) / (_measure_size(G) + tiny) for phi, G in pairs]
        return namespace(ratios).minimum(*ratios).min(axis=-1)


def _measure_size(columns: Array) -> Array:
    """`column_norms` at a third of the cost: in the predictor's units, squares stay far from overflow."""
    return (columns.real**2 + columns.imag**2).sum(axis=0) ** 0.5


def _substitute(triangle: Matrix, columns: Array) -> Array:
    """`triangle⁻ᵀ columns`, in real arithmetic: a complex solve would do twice the work."""
    if not np.iscomplexobj(columns):
        return solve_upper(triangle, columns, transposed=True)
    parts = solve_upper(triangle, namespace(columns).stack([columns.real, columns.imag], axis=1), transposed=True)
    return parts[:, 0] + 1j * parts[:, 1]


def polynomials(theta: Any, layout: Layout) -> tuple[Any, Any]:
    """See `Predictor.polynomials`."""
    channel, delay = (index[: layout.width] for index in layout.columns)
    position = np.full((layout.lag + 1, layout.inputs + layout.targets), layout.width)
    position[delay, channel] = np.arange(layout.width)
    xp = namespace(theta)
    rows = xp.vstack([-theta, xp.eye(layout.targets + 1, layout.targets, dtype=theta.dtype)])
    table = xp.swapaxes(rows[position], 1, 2)
    return table[..., layout.inputs :], -table[..., : layout.inputs]


def with_instruments(layout: Layout) -> Layout:
    """`layout`, with the older samples that the instrumental estimator needs."""
    return dataclasses.replace(layout, older=4 if layout.states else max(layout.lag, 8))


def project_on_instruments(factor: Matrix, layout: Layout) -> tuple[Matrix, Matrix, Matrix]:
    """The regressors and targets in an orthonormal basis of the instruments; that basis; and the instruments in it."""
    basis, instruments = factorise(with_ridge(factor[:, layout.instruments]))
    basis = basis[: len(factor)]
    return basis.T @ factor[:, : layout.width], basis, instruments


def fit_predictor(records: tuple[Record, ...], layout: Layout, offsets: bool = True) -> Predictor:
    """Compress the records and solve for the relation: by two-stage least squares if the layout has instruments."""
    if layout.older:
        return _by_instruments(records, layout, offsets)
    return _by_least_squares(compress(records, layout, offsets))


def _solve_relation(data: Compressed, factor: Matrix) -> Predictor:
    """The relation that fits `factor` best: the data's own, or its projection on the instruments."""
    layout, count = data.layout, data.layout.regressors
    theta, R = regress(factor, count)
    columns = data.factor[:, : layout.width]
    leftover = columns[:, count:] - columns[:, :count] @ theta
    # What rounding leaves of an exact fit points nowhere, so its size has no slope.
    leftover = namespace(leftover).where(at_rounding_level(leftover, theta), held_fixed(leftover), leftover)
    first = np.unique(layout.columns[0], return_index=True)[1]
    spread = namespace(factor).maximum(column_norms(columns[:, first]), epsilon(factor))
    of_inputs = triangle(with_ridge(columns[:, layout.input_columns]))
    return Predictor(data, theta, R, of_inputs, leftover, spread)


@portable
def _by_least_squares(data: Compressed) -> Predictor:
    return _solve_relation(data, data.factor)


@kernel
def _by_instruments(records: tuple[Record, ...], layout: Layout, offsets: bool) -> Predictor:
    data = compress(records, layout, offsets)
    factor, _, instruments = project_on_instruments(data.factor, layout)
    predictor = _solve_relation(data, factor)
    whitened = jax.vmap(lambda score: solve(instruments.T, score))(_shifted_scores(records, predictor))
    shocks = jax.vmap(predictor.weights)(factor[:, : layout.regressors].T @ whitened)
    return replace(predictor, shocks=jnp.where(predictor.exact, 0, shocks))


def _shifted_scores(records: tuple[Record, ...], predictor: Predictor) -> Float[Array, "shifts instruments targets"]:
    """`instrumentsᵀ residual`, with the residual rotated in time by many large shifts.

    Measurement noise makes the residual coloured. Rotating keeps its colour, so these samples have the covariance
    of the product that drives the estimator's error.
    """
    layout, data = predictor.layout, predictor.data
    channel, delay = layout.columns
    relation = jnp.vstack([-predictor.theta, jnp.eye(layout.targets, dtype=predictor.theta.dtype)])
    relation = relation / data.scale[channel[: layout.width], None]

    def weighted(record: Record) -> Matrix:
        signals, usable = layout.signals(record), layout.usable(record)

        def at(row: Array) -> Array:
            values, weight = layout.gather(signals, row[None], data.floor, usable)
            now = signals[row + layout.history - 1] * weight / data.scale
            return jnp.concatenate([now, values[0, : layout.width] @ relation])

        both = lax.map(at, jnp.arange(layout.rows(record)), batch_size=4096)
        return both - both.mean(axis=0)

    both = jnp.vstack([weighted(record) for record in records])
    total, both = len(both), both[:_MOST_SCORED]
    signals, residual = jnp.split(both, [len(data.scale)], axis=1)
    shifts = np.linspace(0.1 * len(both), 0.9 * len(both), _SHIFTS).astype(int)
    rotated = jax.vmap(lambda shift: jnp.roll(residual, shift, axis=0))(shifts)
    products = lax.map(lambda lag: jnp.roll(signals, lag, axis=0).T @ rotated, jnp.arange(layout.history + 1))
    return (
        products[delay[layout.instruments], :, channel[layout.instruments]].swapaxes(0, 1) * (total / len(both)) ** 0.5
    )
