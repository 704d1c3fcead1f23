"""When a fit of the simulation error takes the place of that of the prediction error."""

import numpy as np

from jaxsylv.core import replace

from .._likelihood import measure_correlation_time
from ._anchor import make_anchor
from ._criterion import restrict
from ._descend import find_best, restart
from ._evidence import examine_residuals, list_errors
from ._fit import Fit
from ._problem import Problem
from ._search import Candidate
from ._subspace import make_start, spread_lags

# The χ² per independent sample that a fit of the simulation error gains by chance, on simulated plants of the right
# order. It does not grow with the model, since the anchor leaves few directions free. A slow mode can absorb drift.
_CHANCE, _CHANCE_WITH_SLOW_MODE = 5.0, 12.0


def choose_criterion(predicting: Candidate, feedback: bool) -> Candidate:
    """The fit of the prediction error, unless the model is too simple and that of the simulation error is better.

    If the model can describe the plant, the prediction error is the efficient criterion. If not, whitening moves the
    fit to high frequencies. That shows as a misfit, or as a simulation error which is worse than chance allows. Under
    feedback the simulation error is biased, so there its fit must also be the nearer to the consistent starts.
    """
    problem, choices = predicting.problem, predicting.problem.choices
    misfit = examine_residuals(problem, predicting.fit).misfit
    is_same = choices.noise_order == 0 and len(predicting.fit.predictor.C) == 1
    if choices.observer or not predicting.starts or not misfit and (feedback or is_same):
        return predicting
    plain = problem.but(criterion="simulation", noise_order=0)
    before, free = restart(plain, predicting.fit, 1), _fit_freely(plain, predicting)
    errors = [restrict(plain, *each) for each in zip(plain.experiments, list_errors(plain, before), strict=True)]
    colour = measure_correlation_time(np.hstack(errors))

    def is_beyond_chance(after: Fit) -> bool:
        is_slower = 1 - after.predictor.radius < (1 - before.predictor.radius) / 3
        return bool(before.cost - after.cost > colour * (_CHANCE_WITH_SLOW_MODE if is_slower else _CHANCE))

    if not misfit and not is_beyond_chance(free):  # With an anchor it would gain less still.
        return predicting
    anchored = replace(plain, anchor=make_anchor(plain, predicting.starts, free.predictor))
    starts = [free.predictor, predicting.fit.predictor, *predicting.starts]
    simulating = Candidate(anchored, find_best(anchored, starts))
    after = restart(plain, simulating.fit, 1)
    if feedback:
        pull = [restart(anchored, each, 1).cost - each.cost for each in (before, after)]
        return simulating if pull[1] < pull[0] else predicting
    return simulating if misfit or is_beyond_chance(after) else predicting


def _fit_freely(plain: Problem, predicting: Candidate) -> Fit:
    """The fit with no anchor. What it leaves shows how much disturbance there is, and so how firm to make one."""
    lags = make_start(plain, spread_lags(plain, predicting.order), predicting.order)
    return find_best(plain, [*predicting.starts, predicting.fit.predictor, lags], 10)
