"""The best process model of a record: each output's search, and the estimate that they make together."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsylv.data import Record
from jaxsylv.screening import chance_limit, find_moves, within_budget
from jaxsylv.systems import shift

from .._likelihood import (
    DECISIVE,
    Residuals,
    charge_parameter,
    examine_errors,
    list_past,
)
from .._specification import Identification, Task
from ._criterion import OutputProblem, Structure, prepare_series
from ._dead_time import profile_dead_times, round_dead_times
from ._estimate import ProcessEstimate, make_estimate
from ._path import MOST_LAGS, MOST_ZEROS, Dynamics, Form
from ._search import Limits, OutputFit, ProcessSearch, descend, polish, pose_paths
from ._simulation import choose_criterion

# Forms are compared on this many blocks at most; only the last steps see a longer record whole.
_BUDGET = 32_000
_MOST_RIVALS = 4
# For each input: ten readings for each of the signals that a misfit is looked for in.
_ENOUGH_READINGS = 160
# The weight of a model beside its twin with nothing fixed, which holds the whole doubt.
_BESIDE_TWIN = 0.1


@dataclasses.dataclass(frozen=True)
class ProcessContender:
    """Each output's finished search.

    Attributes:
        unbound: The best fits if the order, and the lack of a dead time that comes with it, are let go.
    """

    task: Task
    searches: Sequence[ProcessSearch]
    unbound: Sequence[OutputFit]

    @property
    def score(self) -> float:
        """See `Contender`."""
        return sum(each.best.score for each in self.searches)

    @functools.cached_property
    def residuals(self) -> list[Residuals]:
        """The test of each output's errors."""
        return [_examine(each.best) for each in self.searches]

    @property
    def is_short(self) -> bool:
        """Whether the log has too few readings to show a misfit. A test of one input needs few."""
        inputs = len(self.task.units.u)
        return (self.task.is_running or inputs > 1) and self.searches[0].best.readings < _ENOUGH_READINGS * inputs

    @property
    def explains_all(self) -> bool:
        """Whether no other model could score better.

        That is so if the inputs explain nothing that is left, and no lag far outlasts the record, as one does that
        stands in for an unstable mode. Nor may a path have used up its lags and zeros, since it might want more.
        """
        fits = [each.best for each in self.searches]
        slowest = max(each.log_times.max(initial=0) for fit in fits for each in fit.point.paths)
        is_slow = slowest > np.log(3 * fits[0].problem.longest)
        is_full = any(form[:2] == (MOST_LAGS, MOST_ZEROS) for fit in fits for form in fit.structure.paths.values())
        return not (self.is_short or is_slow or is_full or any(each.misfit for each in self.residuals))

    @functools.cached_property
    def hides_misfit(self) -> bool:
        """Whether the score flatters it, because its disturbance model stands in for a part of the plant.

        In a short log of several inputs, that model can replace a whole path. At a given order it can make up for the
        zeros that a general model would have; but beside a drift, what it takes up may be the drift's.
        """
        search, task = self.searches[0], self.task
        if len(task.units.u) > 1:
            return self.is_short and any(each.best.point.disturbance.size for each in self.searches)
        if not (task.specification.order and task.is_running) or search.best.structure.drift:
            return False
        residuals = self.residuals[0]
        return bool(residuals.misfit) or choose_criterion(search.best, residuals, search.limits) is not search.best

    @property
    def delay(self) -> tuple[int, ...]:
        """Per input, the samples until its first effect."""
        late = [{source: float(each.dead_time) for source, (_, each) in fit.paths.items()} for fit in self.unbound]
        first = [min((each[k] for each in late if k in each), default=0) for k in range(len(self.task.units.u))]
        return tuple(round(each * self.task.block) for each in first)

    @property
    def at_rest(self) -> bool:
        """Whether every output is best fitted from rest."""
        return all(each.structure.at_rest for each in self.unbound)

    @property
    def integrates(self) -> bool:
        """Whether every output is best fitted with an integrator."""
        return all(each.structure.integrates for each in self.unbound)

    @property
    def missed_delay(self) -> tuple[int, ...] | None:
        """A dead time that the user's order has no room for, and that its states cannot stand in for."""
        wanted, fit = self.task.specification, self.unbound[0]
        if wanted.delay is not None or not wanted.order or max(self.delay) < wanted.order:
            return None
        return self.delay if self.score - fit.score > DECISIVE * charge_parameter(fit.readings) else None

    def conclude(self) -> Identification:
        """See `Contender`."""
        is_rough = self.task.is_running or self.task.screening.feedback.controlled
        profiles = [profile_dead_times(each.best) if is_rough else (each.best, []) for each in self.searches]
        predicting = [polish(fit) for fit, _ in profiles]
        chosen = list(map(choose_criterion, predicting, self.residuals, (each.limits for each in self.searches)))
        fits = [polish(round_dead_times(each)) if self.task.specification.seeks_delay else each for each in chosen]
        twins = [self._set_free(each) for each in chosen]
        others = [(output, *each) for output, search in enumerate(self.searches) for each in search.list_rivals()]
        others = sorted(others, key=lambda each: -each[2])[:_MOST_RIVALS]
        others += [(output, *each) for output, (_, alike) in enumerate(profiles) for each in alike]
        others += [(output, each, 0.5) for output, each in enumerate(predicting) if each is not chosen[output]]
        rivals = [
            self._estimate([*twins[:output], self._set_free(fit), *twins[output + 1 :]], weight)
            for output, fit, weight in others
        ]
        has_twin = any(one.structure != other.structure for one, other in zip(fits, twins, strict=True))
        return Identification(
            self._estimate(fits, _BESIDE_TWIN if has_twin else 1.0),
            (*[self._estimate(twins, 1.0)] * has_twin, *rivals),
            order_errors=None if self.task.specification.order else self._list_order_errors(),
            unanswered=tuple(k for k in range(len(self.task.units.u)) if not any(_answers(each, k) for each in fits)),
            notes=_explain(fits, any(one is not other for one, other in zip(chosen, predicting, strict=True))),
        )

    def _set_free(self, fit: OutputFit) -> OutputFit:
        """The fit with every dead time free, and a path from every input. Only that shows the doubt about either."""
        paths, fixed = fit.paths, not self.task.specification.seeks_delay
        slowest = max(float(each.log_times.max(initial=0)) for _, each in paths.values())
        absent = Form(1, free_delay=False), Dynamics(np.array([slowest]), np.float64(0))
        freed = {
            source: (form._replace(free_delay=not (fixed or form.has_feedthrough)), dynamics)
            for source, (form, dynamics) in paths.items()
        }
        if tuple(form for form, _ in freed.values()) == fit.structure.forms:
            return fit
        every = dict.fromkeys(range(len(fit.structure.forms)), absent) | freed
        steps = 6 * (len(every) == len(paths))  # A path that is only noise would wander off.
        return descend(*pose_paths(fit.problem, fit.structure, every, fit.point.disturbance), steps)

    def _estimate(self, fits: Sequence[OutputFit], weight: float) -> ProcessEstimate:
        task, widenings = self.task, [_examine(each).widening(len(each.local.whole)) for each in fits]
        fitted = [(each.problem, each.point, each.local) for each in fits]
        estimate = make_estimate(fitted, widenings, task.units, task.records, task.dc_gain, weight)
        return _cast(estimate, task.records[0].u.dtype)

    def _list_order_errors(self) -> np.ndarray:
        """The least one-step error at each order, where one output at a time departs from its best structure."""
        best = [each.best for each in self.searches]
        order = sum(each.structure.order for each in best)
        errors: dict[int, float] = {}
        for own, search in zip(best, self.searches, strict=True):
            for fit in search.fits.values():
                variances = [(fit if each is own else each).local.variance for each in best]
                other = order - own.structure.order + fit.structure.order
                errors[other] = min(errors.get(other, np.inf), np.exp(np.mean(np.log(variances)) / 2))
        return np.array([errors.get(each, np.nan) for each in range(1, max(errors) + 1)])


def search_process(task: Task) -> ProcessContender | None:
    """The best process model, if one can meet the specification."""
    wanted, outputs = task.specification, len(task.units.y)
    if wanted.general or (wanted.order and (wanted.order > MOST_LAGS or len(task.units.u) * outputs > 1)):
        return None
    given = tuple(each / task.block for each in wanted.delay) if isinstance(wanted.delay, tuple) else None
    may_integrate = not wanted.stable and wanted.dc_gain is None
    limits = Limits(task.feedthrough, given, None, _must_rest(task.records), may_integrate, _list_drifts(task))
    searches = [_search_output(task, output, limits) for output in range(outputs)]
    if not all(each.fits for each in searches):
        return None
    unbound = [each.best for each in searches]
    if wanted.order:
        limits = dataclasses.replace(limits, order=wanted.order, dead_times=given if wanted.delay else (0.0,))
        searches = [searches[0].under(limits)]
    return ProcessContender(task, searches, unbound) if searches[0].fits else None


def _must_rest(records: Sequence[Record]) -> bool:
    """Whether the records say that they start at rest, or begin with their only step.

    The response to that could not be told from one to an initial state.
    """
    moves = find_moves(records)
    is_early = moves is not None and all(
        len(own) == 1 and own[0] < max(each.samples / 20, min(each.samples / 4, 10))
        for own, each in zip(moves, records, strict=True)
    )
    return is_early or all(each.input_before is not None for each in records)


def _list_drifts(task: Task) -> tuple[int, ...]:
    """The degrees of trend that can be told from the response: a cubic one only if the inputs swing more often."""
    if not task.specification.offsets:
        return (0,)
    return (0, 1, 3) if task.is_running else (0, 1)


def _search_output(task: Task, output: int, limits: Limits) -> ProcessSearch:
    wanted = task.specification
    base = Structure((None,) * len(task.units.u), task.block, offsets=wanted.offsets, modes=wanted.mode_rows)
    base = base.but(feedback=bool(task.screening.feedback.controlled), running=task.is_running)
    base = base.but(at_rest=limits.at_rest or not task.is_running)

    def pose(records: Sequence[Record]) -> ProcessSearch:
        series = tuple(prepare_series(_cast(each, float), output, task.units, base) for each in records)
        return ProcessSearch(
            OutputProblem(series, base, None if task.dc_gain is None else task.dc_gain[output]), limits
        )

    search = pose(within_budget(task.records, _BUDGET * task.block))
    search.run(task.advance)
    if not search.fits or sum(each.samples for each in task.records) <= _BUDGET * task.block:
        return search
    whole = pose(task.records)
    whole.take_over(search.best)
    return whole


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype) if eqx.is_inexact_array(leaf) else leaf, tree)


def _examine(fit: OutputFit) -> Residuals:
    """Test the whitened errors against each input's past: as it was logged, and behind the path's dead time.

    In open loop its present value counts too, since that shows a feedthrough which the model lacks.
    """
    late = {(source, 0) for source in range(len(fit.structure.forms))}
    late |= {(source, max(int(each.dead_time) - 2, 0)) for source, (_, each) in fit.paths.items()}
    pasts = []
    for each in fit.problem.series:
        past = list_past(np.stack([shift(each.u[source], delay) for source, delay in sorted(late)]))
        pasts.append((past if fit.structure.feedback else np.vstack([each.u, past]))[:, fit.problem.counted(each)])
    return examine_errors(np.hstack(fit.white_errors)[None] / fit.local.variance**0.5, np.hstack(pasts))


def _answers(fit: OutputFit, source: int) -> bool:
    """Whether an output responds to an input beyond chance, although the times and the dead time could seek one out."""
    if source not in fit.paths:
        return False
    index, numerators = list(fit.paths).index(source), fit.local.numerators
    own = sum(map(len, numerators[:index])) + np.arange(len(numerators[index]))
    count = sum(map(len, numerators))
    covariance = np.linalg.pinv(fit.local.whole[:count, :count], hermitian=True)[np.ix_(own, own)]
    strength = numerators[index] @ np.linalg.pinv(covariance, hermitian=True) @ numerators[index]
    return bool(strength > chance_limit(2 * fit.paths[source][0].order + 2, 1e-4))


def _explain(fits: Sequence[OutputFit], simulates: bool) -> tuple[str, ...]:
    start = "from rest" if all(each.structure.at_rest for each in fits) else "with its initial state"
    notes = [f"A process model scored best, and was fitted {start}."]
    if simulates:
        notes.append(
            "The model is simpler than the plant, or the noise is uneven, so it was fitted to the simulation error."
        )
    if any(each.point.disturbance.size for each in fits):
        notes.append("The disturbance is not white, so the model was fitted to the prediction error.")
    if any(each.structure.drift for each in fits):
        notes.append("A smooth drift was fitted beside the model and set aside. `fit` counts it as error.")
    return tuple(notes)
