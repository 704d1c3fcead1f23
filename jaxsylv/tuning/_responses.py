"""`tune`, for a measured frequency response.

Points may leave the measured ones, so their moments come from a rich fit. The error is taken on the samples themselves.
The descent is that of a log, on the unit disc. A continuous response goes there by `z = (pivot + s) / (pivot − s)`,
where `W − D` becomes `z + 1` times a system of the same order without feedthrough.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxsylv.core import InputError, Status, as_decay, deliver, one_thread
from jaxsylv.data import FrequencyResponse, as_response
from jaxsylv.estimation.responses import ResponseEstimate, energy, identify_response, take_arguments
from jaxsylv.reduction import as_array, state_weight
from jaxsylv.sylvester import as_points
from jaxsylv.systems import Matrices, StateSpace, from_disc, to_disc, unchecked_system

from ._descent import BAD_START, REASONS, Rules
from ._interpolants import Interpolants, triangularise
from ._objectives import ResponseError, UserObjective, squared_weight
from ._problem import place_sections, with_pinned
from ._run import Winner, adapt_optimiser, descend

_TAKEN = (
    "record points gain objective weight band pinned on_circle directions decay optimiser steps tolerance starts seed"
)
# The pivot, in the middle of the band. It is no round number, since a point there would be at infinity.
_PIVOT = np.pi / 3


@dataclasses.dataclass(frozen=True)
class _Target:
    """The rich fit on the unit disc, in standard units. `place_sections` takes it as it takes a log's."""

    estimate: ResponseEstimate
    data: FrequencyResponse

    @property
    def dtype(self) -> Any:
        return self.data.omega.dtype

    @property
    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        return 1 / self.estimate.units.outputs, 1 / self.estimate.units.inputs

    @property
    def pivot(self) -> float:
        """In rad/s."""
        return float(_PIVOT * self.estimate.units.frequency)

    @property
    def fit(self) -> Matrices:
        return self.estimate.realise(self.estimate.point, self.estimate.readout).scaled(*self.weights)

    @property
    def system(self) -> Matrices:
        if self.data.dt:
            return self.fit
        A, B, _, _ = to_disc(self.fit, self.pivot)
        return Matrices(A, B * self.pivot**0.5 / 2, self.fit.C / self.pivot**0.5, 0 * self.fit.D)

    def restore(self, model: Any) -> StateSpace:
        """A tuned model in the user's plane and units."""
        model, units = Matrices(model.A, model.B, model.C, model.D), self.estimate.units
        if not self.data.dt:
            A, _, C, _ = from_disc(model, self.pivot)
            model = Matrices(A, model.B * self.pivot**0.5, C * self.pivot**0.5, self.fit.D)
        cast = Matrices(*(each.astype(self.dtype) for each in model.scaled(units.outputs, units.inputs)))
        return unchecked_system(cast, self.data.dt, self.data.input_names, self.data.output_names)

    def to_disc(self, points: Any) -> Any:
        if points is None or not np.size(points):
            return None
        points = as_points(points, self.dtype)
        return points if self.data.dt else (self.pivot + points) / (self.pivot - points)

    def from_disc(self, points: np.ndarray) -> np.ndarray:
        return points if self.data.dt else self.pivot * (points - 1) / (points + 1)

    def pose_error(self, weight: Any) -> tuple[ResponseError, float]:
        """The error on the samples and the guards, and the factor that makes it relative to the samples."""
        (s, values, weights), units, omega = self.estimate.problem.samples, self.estimate.units, self.data.omega
        shares, wanted = (weights**2).mean(axis=(1, 2)), squared_weight(weight, np.asarray(omega))
        shares = shares * np.pad(wanted, (0, len(s) - len(omega)), constant_values=wanted.mean())
        size = energy(np.sqrt(shares)[:, None, None] * values)
        if self.data.dt:
            nodes = (units.pivot + s) / (units.pivot - s)
        else:
            nodes = (_PIVOT + s) / (_PIVOT - s)
            values, shares = (values - self.fit.D) / (nodes + 1)[:, None, None], shares * np.abs(nodes + 1) ** 2
        error = ResponseError(*(as_array(each, self.dtype) for each in (nodes, shares / shares.sum(), values)))
        return error, float(np.sqrt(energy(np.sqrt(shares)[:, None, None] * values) / size))


def tune_response(function: Any, arguments: dict[str, Any], result_type: Any) -> Any:
    """See `tune`, which is the `function` that was called with these arguments, and has checked them."""
    given = take_arguments(function, arguments, f"{_TAKEN} feedthrough progress throw")
    data, objective = as_response(given["record"]), given["objective"]
    if objective == "simulation" or (given["decay"] is not None and not data.dt):
        raise InputError('objective="simulation" needs a time log, and decay a sampled model. Leave them out.')
    with one_thread():
        found = identify_response(data, band=given["band"], feedthrough=given["feedthrough"])
        target = _Target(found.estimate, found.data)
        start = target.to_disc(as_points(given["points"], target.dtype))
        points, directions, fixed = with_pinned(
            start, given["directions"], target.to_disc(given["pinned"]), len(data.input_names)
        )
        sections = place_sections(target, points, directions, fixed, given["on_circle"])  # type: ignore[arg-type]
        (loss, factor), decay = target.pose_error(given["weight"]), as_decay(given["decay"] or 1, target.dtype)
        held = Matrices(*(as_array(each, target.dtype) for each in triangularise(target.system)))
        order, weight = np.int32(found.estimate.order), state_weight(points, decay)
        interpolants = Interpolants(sections, held, order, loss, weight, decay, given["gain"])
        own: Any = loss
        if callable(objective):
            template = unchecked_system(target.system.leading(1), 1.0, (), ())
            ones: Any = tuple(np.ones_like(each) for each in target.weights)
            own = UserObjective(lambda model: objective(target.restore(model)), template, ones)
        starts = sections.draw_starts(given["starts"], given["seed"])
        limits, optimiser = (np.int32(given["steps"]), np.asarray(given["tolerance"], target.dtype)), given["optimiser"]
        rules = Rules(adapt_optimiser(optimiser), optimiser is None, callable(objective), *limits)
        winner = descend(interpolants, own, starts, rules, given["progress"])
    fields = _describe_winner(target, sections, winner, None if callable(objective) else factor)
    result = result_type(
        Status.NO_STABLE_MODEL if winner.reason == BAD_START else Status.OK,
        target.restore(winner.model),
        **{name: as_array(value, target.dtype) for name, value in fields.items()},
        response=found.data,
        stopped=REASONS[winner.reason],
        lag=None,
        warnings=found.warnings,
    )
    detail = "The starting points give no stable model with a finite objective."
    return deliver(result, given["throw"], lambda: detail, wrappers=1)


def _describe_winner(target: _Target, sections: Any, winner: Winner, factor: float | None) -> dict[str, Any]:
    """The arrays of a `Tuning`. With a `factor`, the descent was on the logarithm of the error over that."""
    losses = {"loss": winner.start_losses.min(), "start_losses": winner.start_losses, "history": winner.history}
    parameters = sections.unpack(winner.parameters)
    points, directions = sections.points(parameters.sections), sections.directions(parameters)
    wanted, reached = (
        np.einsum("koi,ki->ko", each.transfer(points), directions) for each in (target.system, winner.model)
    )
    return {name: value if factor is None else factor * np.exp(value) for name, value in losses.items()} | {
        "points": target.from_disc(points),
        "directions": directions * target.weights[1] / target.weights[1].max(),
        "paths": target.from_disc(sections.points(sections.unpack(winner.path).sections)),
        "mismatch": np.linalg.norm(reached - wanted) / np.linalg.norm(wanted),
    }
