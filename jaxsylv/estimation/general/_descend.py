"""The best fit of one structure, from several starts."""

from collections.abc import Sequence

import numpy as np

from jaxsylv.systems import Matrices

from ._fit import Fit, begin, improve
from ._problem import Problem
from ._subspace import rebalance

# How many starts go on, and for how many more steps, in each round.
_ROUNDS = ((5, 4), (2, 8))
# In units of χ², so that the last step is about a tenth of a standard error.
TOLERANCE = 0.01


def find_best(problem: Problem, starts: Sequence[Matrices], steps: int = 30) -> Fit:
    """Race the starts, and give the winner up to `steps` more."""
    fits = [improve(problem, begin(problem, each), 1, TOLERANCE) for each in starts]
    for count, more in _ROUNDS:
        fits = [improve(problem, each, more, TOLERANCE) for each in _leading(fits)[:count]]
    return converge(problem, _leading(fits)[0], steps)


def _leading(fits: Sequence[Fit]) -> list[Fit]:
    """The fits from the best on. Those within a unit of χ² of a better one have met it, and are dropped."""
    ranked = sorted(fits, key=lambda each: float(each.cost))
    return [
        ranked[0],
        *(each for before, each in zip(ranked, ranked[1:], strict=False) if before.cost + 1 < each.cost < np.inf),
    ]


def converge(problem: Problem, fit: Fit, steps: int) -> Fit:
    """Go on to the optimum, in coordinates that are balanced afresh every few steps."""
    for _ in range(0, steps, 10):
        if fit.done:
            break
        fit = restart(problem, fit, min(steps, 10), float(fit.damping))
    return fit


def restart(problem: Problem, fit: Fit, steps: int, damping: float = 1e-4) -> Fit:
    """Some steps on this problem, from a fit to a similar one."""
    A, B, C, D = rebalance(fit.predictor)
    direct = np.array(problem.choices.feedthrough, D.dtype)
    return improve(
        problem, begin(problem, Matrices(A, B, C, D * direct), fit.local.whitener, damping), steps, TOLERANCE
    )
