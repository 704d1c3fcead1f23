"""From screened records to an estimate: choose the structure, then the disturbance model, then the criterion."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import on_host, progress_bar, replace
from jaxsylv.data import Layout, Record, before_blow_up, find_good
from jaxsylv.screening import Screening, blows_up, chance_limit, starts_at_rest
from jaxsylv.systems import Matrices, measure_spread

from ._dead_time import DelayRange, find_delay, is_wide, look_for_delay, settle_delay
from ._descend import converge, restart
from ._estimate import Estimate, make_estimate
from ._evidence import (
    Residuals,
    charge_parameter,
    choose_noise_order,
    examine_residuals,
    weigh_feedthrough,
    weigh_inputs,
)
from ._fit import begin, improve
from ._parameters import to_plant
from ._problem import Choices, Scales
from ._search import Candidate, Delay, Search, propose_order
from ._simulation import choose_criterion
from ._subspace import make_start

# A record that blows up is fitted up to this growth. Beyond it, the normal equations lose the input to rounding.
_MOST_GROWTH = 1e4
# The share of the errors' variance that is too much to put down to a longer or shorter disturbance model.
_MARKEDLY = 0.03


@dataclasses.dataclass(frozen=True)
class Wishes:
    """What the user has settled; `None` leaves it to the data. See `reduce`, and for `modes`, `Choices`.

    A model `for_control` keeps to the prediction error, which attends to the frequencies where a loop crosses over.
    """

    order: int | None = None
    delay: Delay | str | None = None
    feedthrough: bool | None = None
    dc_gain: Any = None
    lag: int | None = None
    stable: bool = False
    offsets: bool = True
    progress: bool | None = None
    modes: np.ndarray | None = None
    for_control: bool = False


@dataclasses.dataclass(frozen=True)
class Identification:
    """An estimate, and what was learnt on the way to it.

    Attributes:
        order_errors: If the order was proposed, the one-step error at each.
        delay_range: If the dead time was searched for, the least and the most that fit about as well.
        rivals: For control, if that range is wide, the estimates at its ends.
        missed_delay: A dead time that would fit much better, if the user's order left no room to search for one.
        unanswered: The inputs to which no output measurably responds.
    """

    estimate: Estimate
    residuals: Residuals
    order_errors: np.ndarray | None = None
    delay_range: DelayRange | None = None
    rivals: tuple[Estimate, ...] = ()
    missed_delay: Delay | None = None
    unanswered: tuple[int, ...] = ()


class _Model(NamedTuple):
    """The fit by the criterion that was chosen, its score per sample by that of the search, and what else was found."""

    search: Search
    best: Candidate
    score: float
    findings: dict[str, Any]


def identify(records: Sequence[Record], screening: Screening, wishes: Wishes) -> Identification:
    """Estimate a model from concrete records of inputs and outputs, whose bad samples are already left out."""
    search = _prepare(records, screening, wishes)
    work = sum(each.samples for each in records) * (len(search.units.y) * (wishes.order or 8)) ** 2
    stages, done = 5 + (8 if wishes.order is None else 0) + 5 * isinstance(wishes.delay, str), itertools.count(1)
    with progress_bar("Fitting", stages, wishes.progress if wishes.progress or work > 2e5 else False) as show:
        search = dataclasses.replace(search, advance=lambda: show(min(next(done), stages - 1)))
        found = _find_model(search, screening, wishes)
        search, best, _, findings = _set_drift_aside(found, screening, wishes)
        search.advance()
        best = best if search.forced else _test_feedthrough(best)
        best = _use_all_samples(search, best)
    return _conclude(best, search.units, findings)


def warn_of_inputs(found: Identification, names: Sequence[str]) -> list[str]:
    """Warnings for the inputs whose effect the log does not show, or whose dead time it leaves open."""
    silent = ", ".join(repr(names[each]) for each in found.unanswered)
    warning = (
        f"No output responds measurably to {silent}: it barely moves, moves together with another input, or has no "
        "effect. Its part of the model is noise. Record again with larger moves of it, or leave it out."
    )
    ranges = [(name, *each) for name, each in zip(names, found.delay_range or (), strict=False) if is_wide((each,))]
    return [warning] * bool(silent) + [
        f"The log leaves the dead time from {name!r} open, between {least} and {most} samples. Pass delay= if you know "
        "it, or record again with more sharp moves of that input."
        for name, least, most in ranges
    ]


def describe_model(records: Sequence[Record], plant: Matrices, wishes: Wishes) -> Identification:
    """The estimate at a model that was found in another way, so that it too can be drawn from and fitted again."""
    search = _prepare(records, Screening(), wishes)
    standard = Matrices.of(plant).scaled(1 / search.units.y, search.units.u)
    direct = tuple(np.any(np.abs(standard.D) > 1e-6, axis=0).tolist())
    unstable = standard.radius > 1 - 1e-7
    delay = wishes.delay if isinstance(wishes.delay, tuple) else search.choices.delay
    choices = search.choices.but(
        delay=delay, feedthrough=direct, observer=unstable, at_rest=search.choices.at_rest and not unstable
    )
    problem = dataclasses.replace(search, forced=True).pose(len(plant.A), choices)
    start = make_start(problem, standard._replace(D=standard.D * direct), len(plant.A), 1 - 1e-7)
    return _conclude(Candidate(problem, improve(problem, begin(problem, start), 1, 1.0)), search.units, {})


def _prepare(records: Sequence[Record], screening: Screening, wishes: Wishes) -> Search:
    inputs, outputs, dtype = len(records[0].input_names), len(records[0].output_names), records[0].u.dtype
    early = before_blow_up(records, Layout(inputs, outputs), _MOST_GROWTH) if blows_up(records) else None
    records = on_host(early or list(records))
    sound = [each for each in records if find_good(each).any()]
    units = Scales(
        *(
            measure_spread([np.asarray(getattr(each, name), float)[find_good(each)] for each in sound]).astype(dtype)
            for name in "uy"
        )
    )
    free = [each not in screening.feedback.controlled for each in range(inputs)]
    direct = tuple(free) if wishes.feedthrough is None else (wishes.feedthrough,) * inputs
    modes = () if wishes.modes is None or len(wishes.modes) == 1 else tuple(map(tuple, wishes.modes.tolist()))
    choices = Choices((0,) * inputs, direct, at_rest=starts_at_rest(records), offsets=wishes.offsets, modes=modes)
    gain = None if wishes.dc_gain is None else (wishes.dc_gain * units.u / units.y[:, None]).astype(dtype)
    return Search(sound, units, choices, bool(wishes.feedthrough), gain, wishes.lag, wishes.stable)


def _find_model(search: Search, screening: Screening, wishes: Wishes) -> _Model:
    """Choose the structure, then the disturbance model, then the criterion."""
    first, findings = _choose_structure(search, screening.onsets, wishes)
    best = _model_disturbance(first)
    search.advance()
    if wishes.delay is None and wishes.order is not None:
        findings["missed_delay"] = look_for_delay(search, best, screening.onsets)
    if not wishes.for_control:
        best = choose_criterion(best, bool(screening.feedback.controlled))
    elif is_wide(findings.get("delay_range")):
        findings["rivals"] = _fit_rivals(search, best, findings["delay_range"])
    return _Model(search, best, first.score / first.problem.rows, findings)


def _choose_structure(search: Search, onsets: Delay, wishes: Wishes) -> tuple[Candidate, dict[str, Any]]:
    """The fit with the order and the dead time to use. If both are open, each is chosen in turn."""
    none, order, proposed = search.choices.delay, wishes.order, None
    findings: dict[str, Any] = {}
    delay = wishes.delay if isinstance(wishes.delay, tuple) else none
    if any(onsets) and (wishes.delay == "auto" or (wishes.delay is None and order is None)):
        delay, findings["delay_range"] = find_delay(search, order or 2 * len(search.units.y), onsets)
        if order is None and any(delay):
            proposed, findings["order_errors"] = propose_order(search, delay)
            order = proposed.order
            delay, findings["delay_range"] = find_delay(search, order, delay)
        if order is not None and any(delay):
            delay, findings["delay_range"] = settle_delay(
                search, order, delay, findings["delay_range"], wishes.order is None
            )
    if wishes.order is not None:
        return search.fit(wishes.order, delay), findings
    if proposed is None or proposed.problem.choices.delay != delay:
        proposed, findings["order_errors"] = propose_order(search, delay)
    return proposed, findings


def _set_drift_aside(found: _Model, screening: Screening, wishes: Wishes) -> _Model:
    """The model beside a cubic trend, if that does the work of this one's slowest mode.

    The disturbance model takes up a wandering drift. But for a smooth one, a state that lasts the record is cheaper.
    """
    problem, slowest = found.best.problem, 1 - found.best.fit.predictor.radius
    choices = problem.choices
    if choices.observer or choices.at_rest or choices.modes or not choices.offsets or slowest * problem.rows > 10:
        return found
    cubic = tuple(map(tuple, (np.eye(4) + np.eye(4, k=-1)).tolist()))
    search = dataclasses.replace(found.search, choices=found.search.choices.but(modes=cubic))
    other = _find_model(search, screening, wishes)
    # A trend also hides the plant's own slow modes, so it must save a state or explain markedly more, and
    # leave a plant that is too quick to be mistaken for it.
    charge = 0 if other.best.order < found.best.order else _MARKEDLY * len(search.units.y)
    is_quick = (1 - other.best.fit.predictor.radius) > max(3 * slowest, 10 / problem.rows)
    return other if is_quick and other.score + charge < found.score else found


def _fit_rivals(search: Search, best: Candidate, delay_range: DelayRange) -> tuple[Estimate, ...]:
    """The estimates at the two ends of the range of dead times."""
    ends = {tuple(each) for each in np.transpose(delay_range).tolist()} - {best.problem.choices.delay}
    fits = [_model_disturbance(search.fit(best.order, each)) for each in sorted(ends)]
    return tuple(_conclude(each, search.units, {}).estimate for each in fits if not each.problem.choices.observer)


def _model_disturbance(best: Candidate) -> Candidate:
    """The fit with the disturbance model that its errors call for."""
    problem = best.problem.but(noise_order=choose_noise_order(best.problem, best.fit))
    return best._replace(problem=problem, fit=converge(problem, restart(problem, best.fit, 10), 30))


def _test_feedthrough(best: Candidate) -> Candidate:
    """The fit without feedthrough, unless that earns twice the usual charge: few plants have any."""
    problem, direct = best.problem, best.problem.choices.feedthrough
    if not any(direct):
        return best
    charge = 2 * charge_parameter(problem.rows) * sum(direct) * len(best.fit.predictor.C)
    without = problem.but(feedthrough=(False,) * len(direct))
    if weigh_feedthrough(problem, best.fit) > charge:
        return best
    return Candidate(without, converge(without, restart(without, best.fit, 10), 20))


def _use_all_samples(search: Search, best: Candidate) -> Candidate:
    whole = replace(search.pose(best.order, best.problem.choices, whole=True), anchor=best.problem.anchor)
    if whole.rows == best.problem.rows:
        return best
    steps = int(np.clip(2e11 / (whole.rows * len(search.units.y) * len(best.fit.local.slope) ** 2), 3, 30))
    return Candidate(whole, restart(whole, best.fit, steps))


def _conclude(best: Candidate, units: Scales, findings: dict[str, Any]) -> Identification:
    problem, fit = best.problem, best.fit
    residuals = examine_residuals(problem, fit)
    widening = np.asarray(residuals.widening(len(fit.local.slope)), units.u.dtype)
    settles = problem.sees_settle(to_plant(fit.predictor).radius)
    estimate = make_estimate(problem, fit, units, widening, settles and not problem.choices.observer)
    # The poles are fitted too, and can seek out a chance response.
    silent = weigh_inputs(fit) / residuals.colour < chance_limit(2 * best.order + 2, 1e-4)
    unanswered = np.flatnonzero(silent & ~np.any(fit.predictor.D, axis=0)).tolist()
    return Identification(estimate, residuals, unanswered=tuple(unanswered), **findings)
