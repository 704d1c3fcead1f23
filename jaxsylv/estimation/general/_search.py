"""The choice of order, by the prediction criterion with a charge for each parameter."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import replace
from jaxsylv.data import Record
from jaxsylv.screening import within_budget
from jaxsylv.systems import Matrices

from .._estimate import Scales
from .._likelihood import charge_parameter
from .._specification import Delay
from ._descend import find_best
from ._evidence import limit_noise_order
from ._fit import Fit
from ._parameters import to_plant
from ._problem import Choices, Problem, pose_problem
from ._subspace import forecast_states, list_plants, make_start, rebalance, spread_lags

MOST_PROPOSED = 16
# Structures are compared on about this many entries of the Jacobian; only the last steps see a longer record whole.
_BUDGET, _MOST_SAMPLES = 4_000_000, 12_000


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
    def parameters(self) -> int:
        """How many the model has, its dead times among them."""
        (_, G, C, _), choices = self.fit.predictor, self.problem.choices
        return G.size + C.size + len(C) * sum(choices.feedthrough) + int(np.count_nonzero(choices.delay))


@dataclasses.dataclass(frozen=True)
class Search:
    """Concrete records, and what is settled about their model before the search.

    Attributes:
        records: At a sample to a `block`.
        choices: With no delay, and with feedthrough wherever it is allowed.
        forced: Whether the user asked for that feedthrough, which then stays even behind a delay.
        lag: The one lag that starts may come from, if the user gave it.
        stable: Whether the model must be stable.
        advance: Called after each fit, to show progress.
    """

    records: Sequence[Record]
    units: Scales
    choices: Choices
    block: int = 1
    forced: bool = False
    dc_gain: Any = None
    lag: int | None = None
    stable: bool = False
    advance: Callable[[], None] = lambda: None

    def but(self, **changes: Any) -> "Search":
        """The same search, with some choices changed."""
        return dataclasses.replace(self, choices=self.choices.but(**changes))

    def score(self, candidate: Candidate) -> float:
        """The penalised likelihood under the fit's own disturbance model, for the same number of readings."""
        readings = min(sum(each.samples for each in self.records), _MOST_SAMPLES)
        count = candidate.parameters + candidate.order * (not candidate.problem.choices.at_rest)
        return float(candidate.fit.cost) * readings / candidate.problem.rows + charge_parameter(readings) * count

    def pose(self, order: int, choices: Choices, skipped: int | None = None, whole: bool = False) -> Problem:
        """The problem for these choices: on all samples if `whole`, and otherwise on a budget."""
        inputs, outputs = len(self.units.u), len(self.units.y)
        budget = int(np.clip(_BUDGET / (outputs * order * (inputs + 2 * outputs)), 4000, _MOST_SAMPLES)) + 9 * (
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
            best = (
                other if is_unstable and self.score(other) + charge_parameter(problem.rows) < self.score(best) else best
            )
        self.advance()
        return best


def propose_order(search: Search, delay: Delay) -> tuple[Candidate, np.ndarray]:
    """The fit at the order with the least score, and the one-step error at each order tried."""
    inputs, outputs = len(search.units.u), len(search.units.y)
    found = [search.fit(1, delay, steps=0)]

    def pick_order() -> int:
        return min(found, key=search.score).order

    most = min(MOST_PROPOSED, (search.lag or MOST_PROPOSED) * outputs, found[0].problem.rows // (4 * (inputs + 1)))
    while len(found) < min(most, pick_order() + 2 + (len(found) > 4)):
        found.append(search.fit(len(found) + 1, delay, steps=0))
    # A higher order may only have escaped a local minimum, so each fit gets a start from the one above it.
    for index in range(pick_order() - 1, 0, -1):
        lower, higher = found[index - 1 : index + 1]
        if lower.problem.choices.observer == higher.problem.choices.observer:
            fit = find_best(lower.problem, [lower.fit.predictor, rebalance(higher.fit.predictor, lower.order)], 20)
            found[index - 1] = lower._replace(fit=fit)
        if pick_order() > index:
            break
    errors = [abs(np.linalg.det(each.fit.local.whitener[0])) ** (-1 / outputs) for each in found]
    return found[pick_order() - 1], np.array(errors)
