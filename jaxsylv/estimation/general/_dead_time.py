"""The choice of dead time, and how far the log leaves it open."""

import numpy as np

from .._likelihood import DECISIVE, charge_parameter
from .._specification import Delay, DelayRange
from ._descend import restart
from ._search import Candidate, Search

# In χ²: what a 95% interval allows, and what still counts as a tie.
_ALIKE, _TIE = 4.0, 2.0


def find_delay(search: Search, order: int, onsets: Delay) -> tuple[Delay, DelayRange]:
    """The best dead times near `onsets`, by a pattern search; and their range."""
    longest = max(max(each.samples for each in search.records) // 2, *onsets)
    skipped = min(max(onsets) * 5 // 4 + 16, longest)  # The same for all, or their costs could not be compared.
    best = search.fit(order, onsets, skipped)
    tried = {onsets: best}

    def shift(start: Candidate, channel: int, samples: int) -> Candidate:
        now = start.problem.choices
        delay = tuple(
            int(np.clip(each + samples * (index == channel), 0, skipped)) for index, each in enumerate(now.delay)
        )
        if delay not in tried:
            problem = search.pose(order, now.but(delay=delay, feedthrough=search.choices.feedthrough), skipped)
            tried[delay] = Candidate(problem, restart(problem, start.fit, 16, damping=0.3))
        return tried[delay]

    for channel in np.flatnonzero(onsets).tolist():
        for stride in (8, 3, 1):
            while _cost(nearby := min((shift(best, channel, each) for each in (-stride, stride)), key=_cost)) < _cost(
                best
            ):
                best = nearby
        for stride in (-8, 8):
            edge = best
            while (further := shift(edge, channel, stride)) is not edge and _cost(further) < _cost(best) + _ALIKE:
                edge = further
        # Of two that tie, the longer is the true one: each zero of the model can mimic a sample of delay.
        for _ in range(order):
            later = shift(best, channel, 1)
            best = later if _cost(later) < _cost(best) + _TIE else best
        search.advance()
    alike = np.array([delay for delay, each in tried.items() if _cost(each) < _cost(best) + _ALIKE])
    return best.problem.choices.delay, tuple(zip(alike.min(axis=0).tolist(), alike.max(axis=0).tolist(), strict=True))


def _cost(candidate: Candidate) -> float:
    return float(candidate.fit.cost)


def settle_delay(
    search: Search, order: int, delay: Delay, delay_range: DelayRange, spare_order: bool
) -> tuple[Delay, DelayRange | None]:
    """This dead time, or none if a model without it scores as well: at this order or, with `spare_order`, at the next.

    If it is dropped although it fits as well, the log leaves all up to it open.
    """
    none, skipped = (0,) * len(delay), max(delay)
    with_it = search.fit(order, delay, skipped)
    for each in range(order, order + 1 + spare_order):
        without = search.fit(each, none, skipped)
        if search.score(without) <= search.score(with_it):
            is_alike = _cost(with_it) < _cost(without) + _ALIKE * (1 + each - order)
            return none, tuple((0, most) for _, most in delay_range) if is_alike else None
    return delay, delay_range


def look_for_delay(search: Search, best: Candidate, onsets: Delay) -> Delay | None:
    """A dead time that is too long for the states to mimic, and with which the same order fits clearly better."""
    if max(onsets, default=0) < best.order:
        return None
    delay = find_delay(search, best.order, onsets)[0]
    if max(delay) < best.order:
        return None
    with_it, without = (search.fit(best.order, each, max(delay)) for each in (delay, search.choices.delay))
    return (
        delay
        if search.score(without) - search.score(with_it) > DECISIVE * charge_parameter(with_it.problem.rows)
        else None
    )


def is_wide(delay_range: DelayRange | None) -> bool:
    """Whether a dead time is left open by more than a few samples, which a model's zeros could make up for."""
    return any(most - least > max(6, most // 8) for least, most in delay_range or ())
