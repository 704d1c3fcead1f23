"""The choice of order, by the prediction criterion with a charge for each parameter."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import replace
from jaxsylv.data import Record
from jaxsylv.screening import within_budget
from jaxsylv.systems import Matrices

from ._descend import find_best, restart
from ._evidence import charge_parameter, limit_noise_order
from ._fit import Fit
from ._parameters import to_plant
from ._problem import Choices, Problem, Scales, pose_problem
from ._subspace import forecast_states, list_plants, make_start, rebalance, spread_lags

MOST_PROPOSED = 16
# Structures are compared on about this many entries of the Jacobian; only the last steps see a longer record whole.
_BUDGET = 4_000_000
# An order must also earn this share of what the best one does, or a long record would show states of no consequence.
_WORTHWHILE = 0.01

Delay = tuple[int, ...]


class Candidate(NamedTuple):
    """A fit, the problem that it solves, and the starts that it was found from."""

    problem: Problem
    fit: Fit
    starts: Sequence[Matrices] = ()

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.fit.predictor.A)

    @property
    def score(self) -> float:
        """The criterion, with a charge for each parameter. Initial states are some, and a dead time pays for three."""
        G, C = self.fit.predictor[1:3]
        count = G.size + C.size + len(G) + 3 * np.count_nonzero(self.problem.choices.delay)
        return float(self.fit.cost) + charge_parameter(self.problem.rows) * count


@dataclasses.dataclass(frozen=True)
class Search:
    """Concrete records, and what is settled about their model before the search.

    Attributes:
        choices: With no delay, and with feedthrough wherever it is allowed.
        forced: Whether the user asked for that feedthrough, which then stays even behind a delay.
        lag: The one lag that starts may come from, if the user gave it.
        stable: Whether the model must be stable.
        advance: Called after each fit, to show progress.
    """

    records: Sequence[Record]
    units: Scales
    choices: Choices
    forced: bool = False
    dc_gain: Any = None
    lag: int | None = None
    stable: bool = False
    advance: Callable[[], None] = lambda: None

    def pose(self, order: int, choices: Choices, skipped: int | None = None, whole: bool = False) -> Problem:
        """The problem for these choices: on all samples if `whole`, and otherwise on a budget."""
        inputs, outputs = len(self.units.u), len(self.units.y)
        budget = int(np.clip(_BUDGET / (outputs * order * (inputs + 2 * outputs)), 4000, 12_000)) + 9 * (
            skipped or max(choices.delay)
        )
        records = self.records if whole or choices.at_rest else within_budget(self.records, budget)
        direct = tuple(
            allowed and (self.forced or not late)
            for allowed, late in zip(choices.feedthrough, choices.delay, strict=True)
        )
        return replace(
            pose_problem(records, self.units, choices.but(feedthrough=direct), order, skipped), dc_gain=self.dc_gain
        )

    def fit(self, order: int, delay: Delay, skipped: int | None = None, steps: int = 10) -> Candidate:
        """The best fit of this structure. If a start is unstable, one with an observer competes."""
        problem = self.pose(order, self.choices.but(delay=delay), skipped)
        problem = problem.but(noise_order=limit_noise_order(problem, max(10 // len(self.units.y), 3)))
        lags = [self.lag] if self.lag else [1, order + 2, 20, 40]
        plants = list_plants(problem, forecast_states(problem, order, lags), order)

        def solve(problem: Problem, plants: Sequence[Matrices], *others: Matrices) -> Candidate:
            starts = [make_start(problem, each, order) for each in plants]
            return Candidate(problem, find_best(problem, [*starts, *others], steps), starts)

        best = solve(problem, plants, make_start(problem, spread_lags(problem, order), order))
        unstable = [each for each in plants if each.radius > 1 + 3 / problem.rows]
        if unstable and not self.stable:
            other = solve(problem.but(observer=True, at_rest=False), unstable)
            is_unstable = to_plant(other.fit.predictor).radius > 1
            best = other if is_unstable and other.score + 3 * charge_parameter(problem.rows) < best.score else best
        self.advance()
        return best


def propose_order(search: Search, delay: Delay) -> tuple[Candidate, np.ndarray]:
    """The fit at the lowest order whose score is as good as any, and the one-step error at each order tried."""
    inputs, outputs = len(search.units.u), len(search.units.y)
    found = [search.fit(1, delay, steps=0)]
    silence = _measure_silence(found[0])
    most = min(MOST_PROPOSED, (search.lag or MOST_PROPOSED) * outputs, found[0].problem.rows // (4 * (inputs + 1)))
    while len(found) < min(most, _pick_order(found, silence) + 2 + (len(found) > 4)):
        found.append(search.fit(len(found) + 1, delay, steps=0))
    # A higher order may only have escaped a local minimum, so each fit gets a start from the one above it.
    for index in range(_pick_order(found, silence) - 1, 0, -1):
        lower, higher = found[index - 1 : index + 1]
        if lower.problem.choices.observer == higher.problem.choices.observer:
            fit = find_best(lower.problem, [lower.fit.predictor, rebalance(higher.fit.predictor, lower.order)], 20)
            found[index - 1] = lower._replace(fit=fit)
        if _pick_order(found, silence) > index:
            break
    errors = [abs(np.linalg.det(each.fit.local.whitener[0])) ** (-1 / outputs) for each in found]
    return found[_pick_order(found, silence) - 1], np.array(errors)


def _measure_silence(candidate: Candidate) -> float:
    """The criterion for a model that does not respond to the inputs at all."""
    A, B, C, D = candidate.fit.predictor
    silent = candidate.fit._replace(predictor=Matrices(A, 0 * B, C, 0 * D))
    return float(restart(replace(candidate.problem, dc_gain=None), silent, 1).cost)


def _pick_order(found: Sequence[Candidate], silence: float) -> int:
    rows = np.array([each.problem.rows for each in found])
    costs = np.array([float(each.fit.cost) for each in found]) * rows[0] / rows
    charges = np.array([each.score - float(each.fit.cost) for each in found])
    worthwhile = _WORTHWHILE * (silence - costs.min()) * np.arange(1, len(found) + 1)
    return 1 + int(np.argmin(costs + np.maximum(charges, worthwhile)))
