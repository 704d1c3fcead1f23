"""The choices of a fit: its order, delay, feedthrough and stability. All are made by one information criterion."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ._samples import Pins, measure_correlation
from ._search import BRIEF, EXACT, THOROUGH, Fitter, ResponseFit, best_of
from ._sections import ResponseMode, make_mode
from ._starts import fit_residues, relocate_poles

# The orders that are tried, in turn, when none is given.
_LADDER = (2, 4, 8, 12, 18, 26, 36, 48, 64)
# The climb goes on while each of them leaves less than this share of the error, whatever the criterion says.
_STILL_FALLING = 0.85
# The search runs on about this many frequencies, or on this many for each state; the last descent on all.
_SEARCHED, _PER_STATE = 500, 12
# The data speaks for an unstable plant if that fits this many times better.
_UNSTABLE_GAIN = 3.0


class Found(NamedTuple):
    """The chosen model, with the fitter that holds the other choices.

    Attributes:
        order_errors: If the order was proposed, the error at orders 1, 2, ….
        unstable_error: The error of an unstable model, if it is far less than that of this stable one.
    """

    fitter: Fitter
    candidate: ResponseFit
    order_errors: np.ndarray | None
    unstable_error: float | None


Option = tuple[Fitter, ResponseFit]


def _count_independent(fitter: Fitter, candidate: ResponseFit) -> float:
    """How many independent numbers of equal weight the errors amount to."""
    errors = fitter.list_errors(candidate)
    squares = np.abs(errors / candidate.error) ** 2 + 1e-100
    evenness = min(2 * squares.mean() ** 2 / np.mean(squares**2), 1)  # It is 1 for complex Gaussian noise.
    return max(2 * errors.size * evenness / measure_correlation(errors), 8)


def choose(*options: Option) -> Option:
    """The first option with the least Bayesian information criterion, `n log(error²) + parameters · log n`.

    Here `n` counts the independent numbers among the errors of the closest fit. Errors at rounding level are equal.
    """
    count = _count_independent(*min(options, key=lambda each: each[1].error))

    def criterion(option: Option) -> float:
        fitter, candidate = option
        outputs, inputs = fitter.samples.values.shape[1:]
        parameters = candidate.order * (outputs + inputs) + fitter.feedthrough * outputs * inputs
        parameters += fitter.free_delay + 2 * bool(np.any(candidate.sections.frequency < 0))
        # The last factor is Hurvich and Tsai's, which keeps a few samples from being fitted exactly.
        numbers = 2 * fitter.samples.values.size
        penalty = parameters * np.log(count) * numbers / max(numbers - parameters - 1, 1)
        return count * 2 * np.log(max(candidate.error, EXACT)) + penalty

    return min(options, key=criterion)


def _thin(fitter: Fitter, count: int) -> Fitter:
    return dataclasses.replace(fitter, samples=fitter.samples.thinned(count))


def _list_rungs(fitter: Fitter) -> list[int]:
    most = max(fitter.most_states * 2 // 3, 1)
    return sorted({min(order, most) for order in _LADDER})


def propose_order(fitter: Fitter, delay: float) -> tuple[ResponseFit, np.ndarray]:
    """Climb to an order beyond which nothing is gained, and come down a state at a time. Also the error at each."""
    rungs: list[ResponseFit] = []
    for order in _list_rungs(fitter):
        candidate = fitter.prune(fitter.start(order, delay), order)
        if rungs and candidate.error > EXACT:
            candidate = best_of(candidate, fitter.prune(fitter.grow(rungs[-1], order - rungs[-1].order), order))
        rungs.append(candidate)
        best = choose(*((fitter, each) for each in rungs))[1]
        is_noise = measure_correlation(fitter.list_errors(best)) < 1.5
        beyond = sum(each.order > best.order for each in rungs)
        if candidate.error < EXACT or (beyond >= 2 - is_noise and candidate.error > _STILL_FALLING * rungs[-2].error):
            break
    path = [next((each for each in rungs if each.order > best.order), best)]
    while path[-1].order > 1:
        smaller = fitter.drop_cheapest(path[-1], 1)
        smaller = fitter.refine(smaller, BRIEF) if smaller.error < 2 * best.error or best.error < 1e-6 else smaller
        path.append(best_of(smaller, *(each for each in rungs if each.order == smaller.order)))
    return choose(*((fitter, each) for each in path))[1], np.array([each.error for each in path[::-1]])


def _list_delays(fitter: Fitter) -> np.ndarray:
    """Delays to try: around the typical slope of the phase, and mostly under it, since poles add a lag of their own."""
    samples, phase = fitter.samples, fitter.units.lag_phase(fitter.samples.s)
    weighted = samples.weights * samples.values
    products = np.sum(weighted[1:] * weighted[:-1].conj(), axis=(1, 2))
    slopes, weights = -np.angle(products) / np.diff(phase), np.abs(products) * np.diff(phase)
    ranked = np.argsort(slopes)
    typical = max(slopes[ranked][np.searchsorted(np.cumsum(weights[ranked]), weights.sum() / 2)], 0)
    middle = np.average(phase[1:], weights=weights + 1e-300)
    spread = np.sqrt(np.average((phase[1:] - middle) ** 2, weights=weights + 1e-300)) + 1e-3 * middle
    delays = np.r_[typical + 0.2 / spread * np.arange(-12, 5), np.linspace(0, typical, 5)].clip(0)
    return np.unique(np.round(delays) if fitter.units.dt else delays)


def find_delay(whole: Fitter, orders: list[int]) -> Option:
    """The best delay and order. Vector fitting ranks the delays at each order, and the best few are then fitted."""
    delays, fixed = _list_delays(whole), _thin(whole, max(200, _PER_STATE * min(orders)))
    free = dataclasses.replace(fixed, free_delay=not fixed.units.dt)

    def try_quickly(delay: float, order: int) -> float:
        samples = fixed.without_delay(delay)
        return fit_residues(samples, relocate_poles(samples, order, fixed.stable, 4))[1]

    options: list[Option] = []
    for order in orders:
        ranked = delays[np.argsort([try_quickly(each, order) for each in delays])]
        options.append((fixed, fixed.prune(fixed.start(order, 0.0), order)))
        options += [(free, free.prune(free.start(order, each), order)) for each in np.sort(ranked[:3])]
        best = choose(*options)
        if best[1].order < order or best[1].error < EXACT:
            break
    return best


def _settle_feedthrough(option: Option, may_shorten: bool) -> Option:
    """Without feedthrough, if that is as good. A sampled model's can stand for one sample of its delay."""
    fitter, candidate = option
    proper, options = dataclasses.replace(fitter, feedthrough=False), [option]
    options.append((proper, proper.refine(candidate, BRIEF)))
    if may_shorten and fitter.units.dt and candidate.delay >= 1:
        shorter = candidate._replace(delay=candidate.delay - 1)
        afresh = proper.prune(proper.start(candidate.order, shorter.delay), candidate.order)
        options.append((proper, best_of(proper.refine(shorter, BRIEF), afresh)))
    return choose(*options)


def _drop_idle_modes(fitter: Fitter, candidate: ResponseFit) -> ResponseFit:
    """An exact fit, without the modes that it does not need."""
    while candidate.error < EXACT and candidate.order > 1:
        smaller = fitter.refine(fitter.drop_cheapest(candidate, candidate.order - 1), BRIEF)
        if smaller.error > EXACT:
            break
        candidate = smaller
    return candidate


def _search(whole: Fitter, order: int | None, delay: float | None) -> tuple[Option, np.ndarray | None]:
    fitter, rival, order_errors = _thin(whole, max(_SEARCHED, _PER_STATE * (order or 0))), None, None
    if delay is None:
        finder, found = find_delay(whole, [order] if order else _list_rungs(whole)[:5])
        fitter, delay = dataclasses.replace(fitter, free_delay=finder.free_delay), found.delay
        rival = fitter.refine(found, BRIEF)
    if order is None:
        proposed, order_errors = propose_order(fitter, delay)
        rival = proposed if rival is None else choose((fitter, proposed), (fitter, rival))[1]
        order = rival.order
    return (fitter, _drop_idle_modes(fitter, fitter.search(order, delay, rival))), order_errors


def _try_unstable(fitter: Fitter, candidate: ResponseFit) -> float | None:
    """The error of an unstable model, if it is far less."""
    free = dataclasses.replace(fitter, stable=False)
    other = free.prune(free.start(candidate.order, candidate.delay), candidate.order)
    better = _UNSTABLE_GAIN * other.error < candidate.error and np.any(other.sections.frequency < 0)
    return other.error if better and choose((fitter, candidate), (free, other))[0] is free else None


def choose_model(
    whole: Fitter, order: int | None, delay: float | None, feedthrough: bool | None, stable: bool | None
) -> Found:
    """The model of these samples. Whatever is `None` is chosen, except that only `stable=False` allows instability."""
    whole = dataclasses.replace(whole, feedthrough=feedthrough is not False)
    option, order_errors = _search(whole, order, delay)
    if stable is False and option[1].error > EXACT:
        other, other_errors = _search(dataclasses.replace(whole, stable=False), order, delay)
        option, order_errors = (other, other_errors) if choose(option, other) is other else (option, order_errors)
    unstable_error = _try_unstable(*option) if stable is None and option[1].error > EXACT**0.5 else None
    fitter = dataclasses.replace(option[0], samples=whole.samples.thinned(4 * _SEARCHED))
    option = fitter, fitter.refine(option[1], BRIEF)
    fitter, candidate = _settle_feedthrough(option, delay is None) if feedthrough is None else option
    return Found(
        *dataclasses.replace(fitter, samples=whole.samples).tame(candidate, THOROUGH), order_errors, unstable_error
    )


def pin_model(found: Found, pins: Pins, order: int) -> Option:
    """The best model of this order that passes through the pins. It starts from the free fit, and from the pins."""
    fitter, free = dataclasses.replace(found.fitter, pins=pins), found.candidate
    beside: list[ResponseMode] = []
    for s, direction in zip(pins.s, pins.directions.conj(), strict=True):
        inside = np.clip(s.imag, *fitter.samples.frequencies[[0, -1]])
        beside.append(make_mode((1j * (inside == s.imag) - 0.5) * inside, direction))
    spare = [make_mode(-1.0 - index, beside[index % len(beside)].direction) for index in range(order - free.order)]
    starts = [
        fitter.fit(modes, free.delay, BRIEF, free.error) for modes in (free.sections.list_modes() + spare, beside)
    ]
    return fitter.tame(best_of(*starts), THOROUGH)
