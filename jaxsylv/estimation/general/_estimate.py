"""A fitted general model with its covariance, and fitting it again to another record."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxsylv.core import Status, choose, first_failure, held_fixed, is_traced, namespace, replace
from jaxsylv.data import Record
from jaxsylv.linalg import AnyArray, Matrix, differentiate_optimum, is_stable, solve, solve_each
from jaxsylv.systems import Matrices

from .._blocks import average_records, level_before
from .._estimate import Estimate, OperatingPoint, Scales, measure_move
from ._criterion import Taps, linearise, restrict, run_predictor
from ._evidence import factor_covariance
from ._fit import Fit, begin, improve, track, with_prior
from ._parameters import impose_gain, keep_gain, move, to_plant
from ._problem import CUBIC, Anchor, Choices, Problem, pose_problem

# In χ². A traced fit's last step, which is taken unchecked, is at most half a standard error, and leaves far less.
_TRACED_TOLERANCE, _TOLERANCE = 0.25, 1e-10


class GeneralEstimate(Estimate):
    """A state-space model, with one dead time for each input.

    Attributes:
        predictor, dc_gain, anchor: In standard `units`, at a sample to a block.
        information: That of the record, whose inputs had this `motion`.
    """

    predictor: Matrices
    whitener: Taps
    information: Matrix
    motion: Float[AnyArray, "2 inputs"]
    dc_gain: Matrix | None
    anchor: Anchor | None
    choices: Choices = eqx.field(static=True)

    @property
    def criterion(self) -> str:
        """See `Estimate`."""
        return self.choices.name

    @property
    def at_rest(self) -> bool:
        """See `Estimate`."""
        return self.choices.at_rest

    @property
    def drifts(self) -> bool:
        """See `Estimate`."""
        return self.choices.modes == CUBIC

    @property
    def standard_plant(self) -> Matrices:
        """See `Estimate`."""
        return self._realise(self.predictor)

    def vary(self, steps: Float[AnyArray, "draws parameters"]) -> Matrices:
        """See `Estimate`."""
        return self._realise(move(self.predictor, steps, self.choices))

    def pose(self, records: Sequence[Record]) -> Problem:
        """The same problem, on these records."""
        problem = pose_problem(average_records(records, self.block), self.units, self.choices, len(self.predictor.A))
        return replace(problem, dc_gain=self.dc_gain, anchor=self.anchor)

    def refit(self, records: Sequence[Record], steps: int) -> tuple[Self, AnyArray]:
        """See `refit_estimate`."""
        problem, xp = self.pose(records), namespace(self, records)
        fit = held_fixed(self)._track(held_fixed(problem), steps)
        predictor = choose(fit.done & is_stable(fit.trial.A), fit.trial, fit.predictor)
        predictor = _follow_optimum(problem, predictor, fit) if is_traced(problem) else predictor
        # Compiled code that reads only the model drops this last linearisation.
        fit = fit._replace(predictor=predictor, local=_linearise_afresh(problem, predictor, fit.local.whitener))
        changes = measure_fit(problem, fit, records, self.units, self.block, self.widening, self.settles)
        status = first_failure(
            (~xp.isfinite(fit.cost), Status.NOT_FINITE),
            (~(changes["move"] > 0).all(), Status.NOT_EXCITED),
            (~(fit.promised < 10 * _TRACED_TOLERANCE * self.widening), Status.UNDETERMINED),
        )
        return replace(self, **changes, weight=1.0), status

    def list_errors(self, records: Sequence[Record]) -> list[np.ndarray]:
        """See `Estimate`."""
        least = max(self.choices.delay) * (not self.at_rest) + self.choices.noise_order + len(self.predictor.A)
        found = [np.full((len(self.units.y), each.samples // self.block), np.nan) for each in records]
        for record, errors in zip(records, found, strict=True):
            if errors.shape[1] > least:
                plain = self.pose([record]).but(noise_order=0)
                runs = (run_predictor(plain, self.predictor, self.whitener[:1], each) for each in plain.experiments)
                parts = [np.where(each.good, restrict(plain, each, error), np.nan) for each, *_, error in runs]
                errors[:, -sum(each.shape[1] for each in parts) :] = np.hstack(parts)
        return found

    def _track(self, problem: Problem, steps: int) -> Fit:
        """The optimum of a like problem. Concrete data gets every digit, and a study's trials the digits that count."""
        start = begin(problem, self.predictor, self.whitener, 1e-8)
        if not is_traced(problem, self):
            return improve(problem, start, steps, _TOLERANCE)
        is_alike = (abs(_measure_motion(problem) - self.motion) < 0.25 * self.motion).all()
        return track(problem, start, self.information, is_alike, steps, _TRACED_TOLERANCE)

    def _realise(self, predictor: Matrices) -> Matrices:
        plant = to_plant(predictor)
        plant = _add_integrator(plant, self.choices.integrator) if self.choices.integrator else plant
        return plant if self.block == 1 else _subdivide(plant, self.block)


def _linearise_afresh(problem: Problem, predictor: Matrices, whitener: Taps, information: Matrix | None = None) -> Any:
    """`linearise`, with initial states that are fitted under this predictor's own whitener and not an earlier one."""
    if not problem.choices.at_rest and (problem.choices.noise_order or len(predictor.C) > 1):
        whitener = linearise(problem, predictor, whitener, 0 * whitener[0, :1, :1]).whitener
    return linearise(problem, predictor, whitener, information)


def _follow_optimum(problem: Problem, optimum: Matrices, fit: Fit) -> Matrices:
    """`optimum`, with the derivative that the criterion's zero slope implies."""
    curvature = with_prior(fit.local.information)

    def reach(step: AnyArray) -> Matrices:
        return impose_gain(move(optimum, step, problem.choices), problem.dc_gain)

    def measure_slope(step: AnyArray) -> AnyArray:
        predictor = reach(step)
        slope = _linearise_afresh(problem, predictor, fit.local.whitener, curvature).slope
        if problem.dc_gain is None:
            return slope
        return curvature @ keep_gain(solve(curvature, slope), curvature, predictor, problem.dc_gain, problem.choices)

    ridge = 1e-6 * (curvature - fit.local.information)
    return reach(differentiate_optimum(measure_slope, 0 * fit.step, ridge))


def _add_integrator(plant: Matrices, gain: float) -> Matrices:
    """A plant with one input, or a batch, behind `gain / (z − 1)`."""
    xp, (A, B, C, D) = namespace(plant), plant
    last = np.eye(A.shape[-1] + 1, dtype=A.dtype)[-1:] + 0 * D[..., :1, :]
    return Matrices(
        xp.concatenate([xp.concatenate([A, B], axis=-1), last], axis=-2),
        gain * last.mT,
        xp.concatenate([C, D], axis=-1),
        0 * D,
    )


def _subdivide(plant: Matrices, block: int) -> Matrices:
    """A plant, or a batch, at `block` times its rate and with the same gain.

    The poles are mapped by Tustin's rule, there and back, which keeps stability and is accurate for any that blocks
    resolve. Both `A` and `B` come from one solve with `(block + 1) I + (block − 1) A`.
    """
    xp, (A, B, C, D), identity = namespace(plant), plant, np.eye(plant.A.shape[-1], dtype=plant.A.dtype)
    left, right = (block + 1) * identity + (block - 1) * A, 2 * xp.concatenate([A - identity, B], axis=-1)
    change = (solve if A.ndim == 2 else solve_each)(left, right)
    return Matrices(identity + change[..., : len(identity)], change[..., len(identity) :], C, D)


def make_estimate(
    problem: Problem, fit: Fit, records: Sequence[Record], units: Scales, block: int, widening: Any
) -> GeneralEstimate:
    """The estimate at a concrete fit's best predictor. A block's mean output belongs to its middle."""
    choices = problem.choices
    settles = problem.sees_settle(to_plant(fit.predictor).radius) and not (choices.observer or choices.integrator)
    return GeneralEstimate(
        **measure_fit(problem, fit, records, units, block, widening, settles),
        widening=widening,
        units=units,
        delay=tuple(each * block + (block - 1) // 2 for each in choices.delay),
        sources=tuple(range(len(units.u))),
        settles=settles,
        block=block,
        dc_gain=problem.dc_gain,
        anchor=problem.anchor,
        choices=choices,
    )


def measure_fit(
    problem: Problem, fit: Fit, records: Sequence[Record], units: Scales, block: int, widening: Any, settles: bool
) -> dict[str, Any]:
    """The fields of a `GeneralEstimate` that follow from the data."""
    xp, first = namespace(problem, fit), fit.local.whitener[0]
    u, y = _find_equilibrium(problem, fit, settles)
    if problem.choices.integrator:
        levels = [level_before(each) if problem.choices.at_rest else each.u.mean(axis=0) for each in records]
        u = xp.stack(levels).mean(axis=0) / units.u * problem.choices.offsets
    return {
        "predictor": fit.predictor,
        "whitener": fit.local.whitener,
        "information": fit.local.information,
        "motion": _measure_motion(problem),
        "root": factor_covariance(problem, fit) * widening**0.5,
        "operating_point": OperatingPoint(u * units.u, y * units.y),
        "noise": block**0.5 / abs(xp.diag(first)),
        "move": measure_move(records, units),
    }


def _find_equilibrium(problem: Problem, fit: Fit, settles: bool) -> tuple[AnyArray, AnyArray]:
    """The equilibrium at the inputs' mean; if the model does not settle, the one nearest all the signals' means."""
    xp, (F, G, C, D) = namespace(problem, fit), fit.predictor
    outputs, inputs = D.shape
    u, y = (
        xp.mean(xp.stack(each), axis=0) for each in zip(*(each.centre for each in problem.experiments), strict=True)
    )
    offset = fit.local.offsets.mean(axis=0) * problem.choices.offsets
    if settles or problem.choices.integrator:
        return u, y + offset
    steady = C @ solve(xp.eye(len(F), dtype=F.dtype) - F, G) @ np.eye(G.shape[1], inputs + outputs, dtype=F.dtype)
    to_error = xp.hstack([-D, xp.eye(outputs, dtype=F.dtype)]) - steady
    shift = to_error.T @ solve(to_error @ to_error.T, offset)
    return u + shift[:inputs], y + shift[inputs:]


def _measure_motion(problem: Problem) -> Float[AnyArray, "2 inputs"]:
    """The energy of each input, and of its changes."""
    inputs = [each.u for each in problem.experiments]
    energies = [
        sum((u**2).sum(axis=1) for u in version) for version in (inputs, [u[:, 1:] - u[:, :-1] for u in inputs])
    ]
    return namespace(inputs).stack(energies)
