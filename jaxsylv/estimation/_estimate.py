"""A fitted model with its covariance, and fitting it again to another record."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxsylv.core import Status, choose, first_failure, namespace, portable, replace
from jaxsylv.data import Record
from jaxsylv.linalg import AnyArray, Matrix, is_stable, solve
from jaxsylv.systems import Matrices

from ._criterion import Taps, linearise, restrict, run_predictor, whiten
from ._evidence import factor_covariance
from ._fit import Fit, begin, track
from ._parameters import move, to_plant
from ._problem import Anchor, Choices, Problem, Scales, pose_problem

# The last step, which is taken unchecked, is at most half a standard error. What it leaves is far less.
_REFIT_TOLERANCE = 0.25


class OperatingPoint(NamedTuple):
    """Inputs and outputs, in the log's own values, at which the model is in equilibrium."""

    u: Float[AnyArray, " inputs"]
    y: Float[AnyArray, " outputs"]


class Estimate(eqx.Module):
    """A low-order model, and all that it takes to draw plausible ones or to fit it again.

    Attributes:
        predictor, dc_gain, anchor: In standard `units`.
        information: That of the record, whose inputs had this `motion`.
        root: A square root of the covariance of the predictor's parameters, widened.
        widening: See `Residuals.widening`.
        settles: Whether the model comes to rest well within the record.
    """

    predictor: Matrices
    whitener: Taps
    information: Matrix
    motion: Float[AnyArray, "2 inputs"]
    root: Matrix
    widening: Float[AnyArray, ""]
    units: Scales
    dc_gain: Matrix | None
    anchor: Anchor | None
    operating_point: OperatingPoint
    choices: Choices = eqx.field(static=True)
    settles: bool = eqx.field(static=True)

    @property
    def standard_plant(self) -> Matrices:
        """The model in standard units, without its dead time."""
        return to_plant(self.predictor)

    @property
    def plant(self) -> Matrices:
        """The same in the user's units."""
        return self.restore(self.standard_plant)

    def restore(self, plant: Matrices) -> Matrices:
        """A plant in standard units, or a batch of them, in the user's."""
        return plant.scaled(self.units.y, 1 / self.units.u)

    def draw(self, normals: Float[AnyArray, "draws parameters"]) -> Matrices:
        """A plausible plant in standard units for each row of standard normal numbers."""
        return to_plant(move(self.predictor, normals.astype(self.root.dtype) @ self.root.T, self.choices))

    def pose(self, records: Sequence[Record]) -> Problem:
        """The same problem, on these records."""
        problem = pose_problem(records, self.units, self.choices, len(self.predictor.A))
        return replace(problem, dc_gain=self.dc_gain, anchor=self.anchor)


def make_estimate(problem: Problem, fit: Fit, units: Scales, widening: Any, settles: bool) -> Estimate:
    """The estimate at a fit's best predictor."""
    root = factor_covariance(problem, fit) * widening**0.5
    point = _find_equilibrium(problem, fit, units, settles)
    return Estimate(
        fit.predictor,
        fit.local.whitener,
        fit.local.information,
        _measure_motion(problem),
        root,
        widening,
        units,
        problem.dc_gain,
        problem.anchor,
        point,
        problem.choices,
        settles,
    )


def _find_equilibrium(problem: Problem, fit: Fit, units: Scales, settles: bool) -> OperatingPoint:
    """The equilibrium at the inputs' mean; if the model does not settle, the one nearest all the signals' means."""
    xp, (F, G, C, D) = namespace(problem, fit), fit.predictor
    outputs, inputs = D.shape
    u, y = (
        xp.mean(xp.stack(each), axis=0) for each in zip(*(each.centre for each in problem.experiments), strict=True)
    )
    offset = fit.local.offsets.mean(axis=0) * problem.choices.offsets
    if settles:
        return OperatingPoint(u * units.u, (y + offset) * units.y)
    steady = C @ solve(xp.eye(len(F), dtype=F.dtype) - F, G) @ np.eye(G.shape[1], inputs + outputs, dtype=F.dtype)
    to_error = xp.hstack([-D, xp.eye(outputs, dtype=F.dtype)]) - steady
    shift = to_error.T @ solve(to_error @ to_error.T, offset)
    return OperatingPoint((u + shift[:inputs]) * units.u, (y + shift[inputs:]) * units.y)


def _measure_motion(problem: Problem) -> Float[AnyArray, "2 inputs"]:
    """The energy of each input, and of its changes."""
    inputs = [each.u for each in problem.experiments]
    energies = [
        sum((u**2).sum(axis=1) for u in version) for version in (inputs, [u[:, 1:] - u[:, :-1] for u in inputs])
    ]
    return namespace(inputs).stack(energies)


@portable
def refit_estimate(estimate: Estimate, records: tuple[Record, ...], steps: int = 40) -> tuple[Estimate, AnyArray]:
    """The estimate from other records, with the same choices and starting from this one; and its status."""
    problem, xp = estimate.pose(records), namespace(estimate, records)
    motion = _measure_motion(problem)
    is_alike = (abs(motion - estimate.motion) < 0.25 * estimate.motion).all()
    start = begin(problem, estimate.predictor, estimate.whitener, 1e-8)
    fit = track(problem, start, estimate.information, is_alike, steps, _REFIT_TOLERANCE)
    predictor = choose(fit.done & is_stable(fit.trial.A), fit.trial, fit.predictor)
    status = first_failure(
        (~xp.isfinite(fit.cost), Status.NOT_FINITE),
        (~(motion[1] > 0).all(), Status.NOT_EXCITED),
        (~(fit.promised < 10 * _REFIT_TOLERANCE * estimate.widening), Status.UNDETERMINED),
    )
    # Compiled code that reads only the model drops this last linearisation.
    fit = fit._replace(predictor=predictor, local=linearise(problem, predictor, fit.local.whitener))
    return make_estimate(problem, fit, estimate.units, estimate.widening, estimate.settles), status


def list_whitened(estimate: Estimate, records: Sequence[Record]) -> tuple[np.ndarray, np.ndarray]:
    """A concrete estimate's whitened errors on these records, zero at bad samples; and the inputs beside them."""
    problem, whitener = estimate.pose(records), estimate.whitener
    runs = [run_predictor(problem, estimate.predictor, whitener, each) for each in problem.experiments]
    errors = [restrict(problem, run.experiment, whiten(whitener, run.error)) for run in runs]
    return np.hstack(errors), np.hstack([each.u[:, len(whitener) - 1 :] for each in problem.experiments])
