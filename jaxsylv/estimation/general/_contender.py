"""The best general model of a record: plain, beside a smooth drift, or behind an integrator."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import replace
from jaxsylv.screening import chance_limit, starts_at_rest
from jaxsylv.systems import Matrices, measure_spread

from .._blocks import average_records, average_valid, level_before
from .._likelihood import NUISANCE, charge_parameter, charge_start, least_error, penalise, score_errors
from .._specification import Delay, DelayRange, Identification, Task
from ._dead_time import find_delay, is_wide, look_for_delay, settle_delay
from ._descend import converge, restart
from ._estimate import GeneralEstimate, make_estimate
from ._evidence import choose_noise_order, examine_residuals, weigh_feedthrough, weigh_inputs
from ._fit import begin, improve
from ._problem import CUBIC, RAMP, Choices, integrate_input
from ._search import Candidate, Search, propose_order
from ._simulation import choose_criterion
from ._subspace import make_start

# With fewer blocks of rest than this, a model that starts from it would have no room for a disturbance model.
_SOME_REST = 10


class Hints(NamedTuple):
    """What a process model has found: the dead times in samples, a start from rest, and an integrator."""

    delay: Delay = ()
    at_rest: bool = False
    integrates: bool = False


@dataclasses.dataclass(frozen=True)
class GeneralContender:
    """A fit of the prediction error, with the order and the dead time that scored best."""

    task: Task
    search: Search
    best: Candidate
    onsets: Delay = ()
    order_errors: np.ndarray | None = None
    delay_range: DelayRange | None = None

    @functools.cached_property
    def score(self) -> float:
        """See `Contender`. The errors are whitened as a process model's are, or by the fit's own filter if better."""
        task, whole, choices = self.task, self._use_all_samples(self.best, 1), self.best.problem.choices
        estimate, outputs = self._estimate(whole, 1.0), len(task.units.y)
        trend = max(len(choices.modes) - max(len(task.specification.mode_rows), 1), 0)
        start = charge_start(task.is_running) * whole.order * (not choices.at_rest)
        share = (whole.parameters + (start + NUISANCE * trend * outputs) * len(task.records)) / outputs
        scores = [self._score_apart(estimate, share)]
        return min(scores + [self._score_together(whole, share)] * (estimate.block == task.block))

    def _score_apart(self, estimate: GeneralEstimate, share: float) -> float:
        """With a disturbance model for each output, which pays for this `share` of the parameters."""
        task, floor = self.task, least_error(self.task.block, float)
        errors = [
            average_valid(np.nan_to_num(each).astype(float), ~np.isnan(each), task.block // estimate.block)
            for each in estimate.list_errors(task.records)
        ]
        counted = [[each[k, valid[k]] for each, valid in errors if valid[k].any()] for k in range(len(task.units.y))]
        return sum(
            score_errors(each, task.count_readings(k), share, floor, estimate.at_rest) for k, each in enumerate(counted)
        )

    def _score_together(self, whole: Candidate, share: float) -> float:
        """With the fit's own disturbance model, in which the outputs' errors may be correlated."""
        taps, outputs = np.asarray(whole.fit.local.whitener, float), len(self.task.units.y)
        variance = abs(np.linalg.det(taps[0])) ** (-2 / outputs) + least_error(self.task.block, taps.dtype) ** 2
        share += (len(taps) - 1) * outputs + (outputs - 1) / 2
        counts = [self.task.count_readings(each) for each in range(outputs)]
        return sum(penalise(variance, each, share, max(each - whole.problem.rows, 0)) for each in counts)

    def conclude(self) -> Identification:
        """See `Contender`."""
        wanted, search, best, rivals = self.task.specification, self.search, self.best, ()
        missed = look_for_delay(search, best, self.onsets) if wanted.delay is None and wanted.order else None
        if not wanted.for_control:
            best = choose_criterion(best, bool(self.task.screening.feedback.controlled))
        if is_wide(self.delay_range):
            rivals = self._fit_other_delays()
        search.advance()
        best = self._use_all_samples(best if search.forced else _test_feedthrough(best))
        ends = self.delay_range and tuple(
            (least * search.block, (most + 1) * search.block - 1) for least, most in self.delay_range
        )
        return dataclasses.replace(
            self.describe(best), rivals=rivals, order_errors=self.order_errors, delay_range=ends, missed_delay=missed
        )

    def describe(self, best: Candidate) -> Identification:
        """The estimate at a fit, and the inputs that it does not answer."""
        residuals = examine_residuals(best.problem, best.fit)
        estimate = self._estimate(best, residuals.widening(len(best.fit.local.slope)))
        # The poles are fitted too, and can seek out a chance response.
        silent = weigh_inputs(best.fit) / residuals.colour < chance_limit(2 * best.order + 2, 1e-4)
        unanswered = np.flatnonzero(silent & ~np.any(best.fit.predictor.D, axis=0)).tolist()
        return Identification(estimate, unanswered=tuple(unanswered), notes=_explain(best.problem.choices))

    def _estimate(self, best: Candidate, widening: float) -> GeneralEstimate:
        task, factor = self.task, np.asarray(widening, self.task.units.u.dtype)
        return make_estimate(best.problem, best.fit, task.records, task.units, self.search.block, factor)

    def _fit_other_delays(self) -> Any:
        """The estimates at the two ends of the range of dead times."""
        ends = {tuple(each) for each in np.transpose(self.delay_range or ()).tolist()} - {
            self.best.problem.choices.delay
        }
        fits = [_model_disturbance(self.search.fit(self.best.order, each)) for each in sorted(ends)]
        return tuple(
            replace(self.describe(each).estimate, weight=0.25) for each in fits if not each.problem.choices.observer
        )

    def _use_all_samples(self, best: Candidate, most: int = 30) -> Candidate:
        whole = replace(self.search.pose(best.order, best.problem.choices, whole=True), anchor=best.problem.anchor)
        if whole.rows == best.problem.rows:
            return best
        affordable = 2e11 / (whole.rows * len(self.task.units.y) * len(best.fit.local.slope) ** 2)
        return Candidate(whole, restart(whole, best.fit, min(max(int(affordable), 3), most)))


def search_general(task: Task, hints: Hints) -> GeneralContender:
    """The variant with the least score."""
    search, order = _prepare(task, hints), task.specification.order
    onsets, choices = _choose_onsets(task, hints, search), search.choices
    found = [_choose_structure(task, search, order, onsets)]
    slowest = (1 - found[0].best.fit.predictor.radius) * found[0].best.problem.rows
    # The disturbance model takes up a wandering drift. But for a smooth one, a state that lasts the record is cheaper.
    if (
        slowest <= 10
        and choices.offsets
        and not (found[0].best.problem.choices.observer or choices.at_rest or choices.modes)
    ):
        drifting = _choose_structure(task, search.but(modes=CUBIC), order, onsets)
        # A trend also hides the plant's own slow modes, so it must leave a plant too quick to be mistaken for it.
        is_quick = (1 - drifting.best.fit.predictor.radius) * drifting.best.problem.rows > max(3 * slowest, 10)
        found += [drifting] if is_quick else []
    if hints.integrates and len(task.units.u) == 1 and order != 1 and not (choices.modes or task.specification.general):
        found.append(_choose_structure(task, _behind_integrator(search), order and order - 1, onsets))
    return min(found, key=lambda each: each.score) if len(found) > 1 else found[0]


def describe_plant(task: Task, plant: Matrices) -> Identification:
    """The estimate at a model that was found in another way, so that it too can be drawn from and fitted again."""
    search, wanted = _prepare(task, Hints()), task.specification
    standard = Matrices.of(plant).scaled(1 / search.units.y, search.units.u)
    direct = tuple(np.any(np.abs(standard.D) > 1e-6, axis=0).tolist())
    unstable = standard.radius > 1 - 1e-7
    delay = wanted.delay if isinstance(wanted.delay, tuple) else search.choices.delay
    choices = search.choices.but(
        delay=delay, feedthrough=direct, observer=unstable, at_rest=search.choices.at_rest and not unstable
    )
    problem = dataclasses.replace(search, forced=True).pose(len(plant.A), choices)
    start = make_start(problem, standard._replace(D=standard.D * direct), len(plant.A), 1 - 1e-7)
    best = Candidate(problem, improve(problem, begin(problem, start), 1, 1.0))
    return GeneralContender(task, search, best).describe(best)


def _prepare(task: Task, hints: Hints) -> Search:
    """Whatever the user has given in samples, or states, keeps the model at the log's own rate."""
    wanted = task.specification
    block = 1 if wanted.order or wanted.lag or wanted.general or not wanted.seeks_delay else task.block
    records = average_records(task.records, block)
    has_rest = all(np.all(each.u[:_SOME_REST] == each.u[0]) for each in records)
    at_rest = starts_at_rest(task.records) or (hints.at_rest and (has_rest or block > 1))
    if block > 1:  # The first block may hold a move.
        records = tuple(
            replace(each, input_before=level_before(own)) for each, own in zip(records, task.records, strict=True)
        )
    choices = Choices(
        (0,) * len(task.units.u), task.feedthrough, at_rest=at_rest, offsets=wanted.offsets, modes=wanted.mode_rows
    )
    choices = (
        choices.but(modes=tuple(map(tuple, np.linalg.matrix_power(np.array(choices.modes), block).tolist())))
        if choices.modes
        else choices
    )
    return Search(
        records,
        task.units,
        choices,
        block,
        bool(wanted.feedthrough),
        task.dc_gain,
        wanted.lag,
        wanted.stable,
        task.advance,
    )


def _choose_onsets(task: Task, hints: Hints, search: Search) -> Delay:
    """Where the search for the dead time starts, in blocks. The screening's scan needs a rich input."""
    if hints.delay and (task.block > 1 or search.choices.at_rest or not any(task.screening.onsets)):
        return tuple(each // search.block for each in hints.delay)
    return tuple(task.screening.onsets)


def _behind_integrator(search: Search) -> Search:
    """The search for the rest of a plant that integrates its input. Unless that starts at rest, it also ramps."""
    choices = search.choices
    sums = [
        integrate_input(each.u / search.units.u, level_before(each) / search.units.u, choices)
        for each in search.records
    ]
    ramp = RAMP if choices.offsets and not choices.at_rest else ()
    changed = search.but(integrator=float(1 / measure_spread(sums)[0]), feedthrough=(True,), modes=ramp)
    return dataclasses.replace(changed, forced=True, stable=True)


def _choose_structure(task: Task, search: Search, given: int | None, onsets: Delay) -> GeneralContender:
    """The fit with the order and the dead time to use. If both are open, each is chosen in turn."""
    wanted, order, proposed, errors, ends = task.specification, given, None, None, None
    delay = wanted.delay if isinstance(wanted.delay, tuple) else search.choices.delay
    if any(onsets) and wanted.seeks_delay:
        delay, ends = find_delay(search, order or 2 * len(search.units.y), onsets)
        if order is None and any(delay):
            proposed, errors = propose_order(search, delay)
            order = proposed.order
            delay, ends = find_delay(search, order, delay)
        if order is not None and any(delay):
            delay, ends = settle_delay(search, order, delay, ends, given is None)
    if given is not None:
        proposed = search.fit(given, delay)
    elif proposed is None or proposed.problem.choices.delay != delay:
        proposed, errors = propose_order(search, delay)
    errors = np.r_[np.nan, errors] if errors is not None and search.choices.integrator else errors
    return GeneralContender(task, search, _model_disturbance(proposed), onsets, errors, ends)


def _model_disturbance(best: Candidate) -> Candidate:
    """The fit with the disturbance model that its errors call for."""
    problem = best.problem.but(noise_order=choose_noise_order(best.problem, best.fit))
    return best._replace(problem=problem, fit=converge(problem, restart(problem, best.fit, 10), 30))


def _test_feedthrough(best: Candidate) -> Candidate:
    """The fit without feedthrough, unless that earns its charge."""
    problem, direct = best.problem, best.problem.choices.feedthrough
    charge = charge_parameter(problem.rows) * sum(direct) * len(best.fit.predictor.C)
    if not any(direct) or weigh_feedthrough(problem, best.fit) > charge:
        return best
    without = problem.but(feedthrough=(False,) * len(direct))
    return Candidate(without, converge(without, restart(without, best.fit, 10), 20))


def _explain(choices: Choices) -> tuple[str, ...]:
    if choices.criterion == "simulation":
        note = "The model is simpler than the plant, so it was fitted to the simulation error."
    elif choices.noise_order or choices.observer:
        note = f"The model was fitted to the prediction error, with a disturbance model of order {choices.noise_order}."
    else:
        note = "The model was fitted to the simulation error, which here is white and so is the prediction error too."
    drift = "A smooth drift was fitted beside the model and set aside. `fit` counts it as error."
    return (note, drift) if choices.modes == CUBIC else (note,)
