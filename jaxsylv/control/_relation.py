"""What a compressed record says about one block of a plant, and how firmly."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsylv.core import epsilon, held_fixed, known, namespace, one_thread, portable, replace
from jaxsylv.data import (
    Compressed,
    LagProfile,
    Layout,
    Record,
    falls_short,
    lag_too_short,
    longest_lag,
    mode_basis,
    profile_lags,
    regress,
    rounding_level,
)
from jaxsylv.data.snapshots import ProjectedRecord
from jaxsylv.linalg import Matrix, column_norms, only_if, solve_upper


class Relation(eqx.Module):
    """`targets ≈ matrix @ regressors`, in scaled units.

    The plants that leave a residual with Gram matrix under `Δ` are `matrix + (Δ − gram)^½ Θ inverse`, for `‖Θ‖ ≤ 1`.

    Attributes:
        gram: The residual's Gram matrix.
        error: Per target, the standard deviation of one row's residual, with rounding as its floor.
        misfit: The worst residual, relative to its signal's size with any offset.
        residual: The same, relative to the size that is left once the exosystem's signals are removed.
        dither: The least share of an input that the other regressors do not explain.
        noisy: Whether the residual is visibly more than rounding.
    """

    matrix: Float[Array, "targets regressors"]
    inverse: Float[Array, "regressors regressors"]
    gram: Float[Array, "targets targets"]
    error: Float[Array, " targets"]
    misfit: Float[Array, ""]
    residual: Float[Array, ""]
    dither: Float[Array, ""]
    noisy: Bool[Array, ""]

    @property
    def weakest(self) -> Float[Array, ""]:
        """About the least singular value of the regressors."""
        return 1 / abs(self.inverse).max()

    @property
    def unexcited(self) -> Bool[Array, ""]:
        """Whether the regressors are dependent, or an input follows the others to within the noise."""
        return (self.weakest < 200 * epsilon(self.matrix)) | (
            self.noisy & (self.dither < 0.02) & (self.dither < 3 * self.residual)
        )


def relate(data: Compressed, regressors: np.ndarray, targets: np.ndarray, inputs: int) -> Relation:
    """Regress some columns on others, of which the last `inputs` are the inputs."""
    xp, count, columns = namespace(data), len(regressors), data.factor[:, np.r_[regressors, targets]]
    theta, R = regress(columns, count)
    leftover, sizes = R[count:, count:], column_norms(columns) + epsilon(R)
    inverse = solve_upper(R[:count, :count], xp.eye(count, dtype=R.dtype)).T
    norms, spare = column_norms(leftover), data.spare + data.layout.regressors - count
    error = xp.maximum(norms / xp.sqrt(xp.maximum(spare, 1)), rounding_level(theta))
    dither = xp.min(1 / (column_norms(inverse) * sizes[:count])[count - inputs :], initial=1.0)
    misfit, eps = xp.max(norms), epsilon(R)
    # In a record that blows up, the noise shows only in the first rows, which are small beside the rest.
    diluted = xp.where(data.blown_up, eps**-0.2, 1)
    noisy = misfit * diluted > max(eps**0.5, 1e3 * eps)
    return Relation(
        theta.T, inverse, leftover.T @ leftover, error, misfit, xp.max(norms / sizes[count:]), dither, noisy
    )


def hidden_signals(records: Sequence[Record], layout: Layout, modes: np.ndarray) -> tuple[Matrix, ...]:
    """Each experiment's basis of the signals that `modes` generates."""
    bases: Any = (mode_basis(modes, layout.rows(record)).astype(record.u.dtype) for record in records)
    return tuple(bases)


def check_if(needed: Any, check: Callable[..., Any], *arguments: Any) -> Any:
    """`needed & check(*arguments)`, without the cost of a check that is not needed."""
    return needed and check(*arguments) if namespace(needed, arguments) is np else only_if(needed, check, *arguments)


def predictable(
    records: Sequence[Record],
    data: Compressed,
    relation: Relation,
    hidden: tuple[Matrix, ...] | None,
    profile: LagProfile | None = None,
    feedthrough: bool = True,
) -> Any:
    """Whether a longer memory of the same signals leaves far less than the relation's misfit, which is then not noise.

    Pass `hidden` if the relation covers all the layout's columns, in their order; and `profile` if the lags of
    these records have been searched already. Without `feedthrough`, the longer memory has none either.
    """
    if isinstance(records[0], ProjectedRecord):
        return np.False_
    misfit = relation.misfit
    layout, values = data.layout, known((records, misfit, data.floor))
    if values is not None and not values[1] > epsilon(misfit) ** 0.5:
        return np.False_
    probe = Layout(layout.inputs, layout.targets, feedthrough=feedthrough)
    if values is not None and not np.isfinite(values[2]).any():
        flat = _as_outputs(values[0], layout, np)
        if probe.missing(flat, 1) > 0:
            return np.False_
        with one_thread():
            profile = profile or profile_lags(flat, feedthrough=feedthrough)
        return falls_short(np.asarray(values[1]), profile.residuals[profile.best], epsilon(misfit))
    lag = min(5 if layout.states else layout.lag + 12, longest_lag(records, probe, True, 2))
    if lag <= layout.lag:
        return np.False_
    return _probe(tuple(records), data, relation, hidden, dataclasses.replace(probe, lag=lag))


def _as_outputs(records: Sequence[Record], layout: Layout, xp: Any) -> tuple[Record, ...]:
    """The records with their states among the outputs."""
    signals = [xp.split(layout.signals(record, xp)[: record.samples], [layout.inputs], axis=1) for record in records]
    names = {"output_names": ("",) * layout.targets, "state_names": ()}
    return tuple(replace(record, u=u, y=y, x=None, **names) for record, (u, y) in zip(records, signals, strict=True))


@portable
def _probe(
    records: tuple[Record, ...], data: Compressed, relation: Relation, hidden: tuple[Matrix, ...] | None, probe: Layout
) -> Array:
    """The check for data that is traced or blows up. It costs as much as a design, so plain noise is spared it."""
    records, data, misfit, theta = held_fixed((records, data, relation.misfit, relation.matrix.T))
    xp, layout, needed = namespace(data), data.layout, misfit > epsilon(misfit) ** 0.5
    if layout.states and hidden is not None and len(records) == 1:
        # A signal that S lacks is a lasting oscillation. Noise on the states is correlated over one sample only.
        signals = layout.signals(records[0]) / data.scale
        inputs, states, errors = xp.split(signals, [layout.inputs, layout.inputs + layout.states], axis=1)
        residual = xp.hstack([states[1:], errors[:-1]]) - xp.hstack([states[:-1], inputs[:-1]]) @ theta
        residual = residual - hidden[0] @ (hidden[0].T @ residual)
        echoes = xp.stack([xp.sum(residual[delay:] * residual[:-delay]) for delay in range(2, 7)])
        needed &= (xp.max(xp.abs(echoes)) > 0.35 * xp.sum(residual**2)) | data.blown_up
    return check_if(
        needed,
        lambda flat, *rest: lag_too_short(flat, probe, *rest),
        _as_outputs(records, layout, xp),
        misfit,
        data.floor,
    )
