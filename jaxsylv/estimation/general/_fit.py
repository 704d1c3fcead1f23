"""The fit itself: Levenberg-Marquardt steps on the criterion, in NumPy or in JAX."""

from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import choose, iterate, namespace
from jaxsylv.linalg import AnyArray, Matrix, adapt_damping, damp, solve
from jaxsylv.systems import Matrices

from .._estimate import choose_tolerance
from ._criterion import Linearisation, Taps, linearise
from ._parameters import impose_gain, keep_gain, move
from ._problem import Problem

# In balanced coordinates and standard units, a matrix entry is hardly ever further than this from a sensible guess.
_PRIOR_SPREAD = 0.3
_CHEAP_STEPS = 8


class Fit(NamedTuple):
    """The best predictor so far, the criterion near it, and the next one to try.

    Attributes:
        promised: The fall in the criterion that the step to `trial` should bring.
        enough: A fall too small to be worth a step; 0 before the first.
    """

    predictor: Matrices
    local: Linearisation
    trial: Matrices
    step: AnyArray
    damping: AnyArray
    promised: AnyArray
    enough: AnyArray
    done: Any

    @property
    def cost(self) -> AnyArray:
        """The criterion."""
        return self.local.cost


def with_prior(information: Matrix, damping: Any = 0.0) -> Matrix:
    """The curvature to step by: finite even in directions about which the data says nothing."""
    return damp(information, damping, _PRIOR_SPREAD**-2)


def begin(problem: Problem, start: Matrices, whitener: Taps | None = None, damping: float = 1e-4) -> Fit:
    """A fit whose first step evaluates `start`."""
    start, (outputs, _), dtype = impose_gain(start, problem.dc_gain), start.D.shape, start.A.dtype
    lags = problem.choices.noise_order + 1
    if whitener is None or len(whitener) != lags:
        whitener = np.eye(lags, 1, dtype=dtype)[..., None] * np.eye(outputs, dtype=dtype)
    count = start.B.size + start.C.size * (1 + (outputs > 1)) + outputs * sum(problem.choices.feedthrough)
    slope, information, offsets = (
        np.zeros(shape, dtype) for shape in (count, (count, count), (len(problem.experiments), outputs))
    )
    infinite, nothing, damped = (np.asarray(value, dtype) for value in (np.inf, 0, damping))
    local: Any = infinite, slope, information, whitener, offsets
    state: Any = start, Linearisation(*local), start, slope, damped, infinite, nothing, np.asarray(False)
    return Fit(*state)


def _step(task: tuple[Problem, float], fit: Fit) -> Fit:
    """Try `fit.trial`, and keep it if it is better."""
    (problem, tolerance), xp = task, namespace(task, fit)
    tried = linearise(problem, fit.trial, fit.local.whitener)
    better = (tried.cost < fit.cost) & xp.isfinite(tried.slope).all()
    fall = xp.where(better, fit.cost - tried.cost, np.nan)
    damping = xp.where(xp.isinf(fit.cost) & better, fit.damping / 2, adapt_damping(fit.damping, fall, fit.promised))
    return _propose(problem, fit, *choose(better, (fit.trial, tried), (fit.predictor, fit.local)), damping, tolerance)


def _propose(
    problem: Problem, fit: Fit, predictor: Matrices, local: Linearisation, damping: Any, tolerance: float
) -> Fit:
    """The fit at this predictor, with its next step."""
    xp, curvature = namespace(local), with_prior(local.information, damping)
    step = keep_gain(solve(curvature, local.slope), curvature, predictor, problem.dc_gain, problem.choices)
    promised = step @ (2 * local.slope - local.information @ step)
    trial = impose_gain(move(predictor, step, problem.choices), problem.dc_gain)
    enough = xp.where(fit.enough == 0, choose_tolerance(promised, tolerance), fit.enough)
    return Fit(predictor, local, trial, step, damping, promised, enough, ~(promised > enough))


def _step_cheaply(task: tuple[Problem, float], fit: Fit) -> Fit:
    """As `_step`, with the information carried along by a secant update. It gives up if a step falls far short."""
    (problem, tolerance), xp, first = task, namespace(task, fit), fit.enough == 0
    tried = linearise(problem, fit.trial, fit.local.whitener, fit.local.information)
    expected, change = fit.local.information @ fit.step, fit.local.slope - tried.slope
    as_expected, as_found = (xp.where(first, 1, fit.step @ each) for each in (expected, change))
    rescaled = tried.information * xp.sum(tried.whitener[0] ** 2) / xp.sum(fit.local.whitener[0] ** 2)
    updated = tried.information + xp.outer(change, change) / as_found - xp.outer(expected, expected) / as_expected
    tried = tried._replace(information=xp.where(first, rescaled, updated))
    sound = (tried.cost < fit.cost) & (as_found > as_expected / 4)
    given_up = fit._replace(promised=xp.full_like(fit.promised, np.inf), done=xp.ones_like(fit.done))
    return choose(sound, _propose(problem, fit, fit.trial, tried, fit.damping, tolerance), given_up)


def improve(problem: Problem, fit: Fit, steps: int, tolerance: float) -> Fit:
    """Take up to this many steps, or until the next one promises under `tolerance` units of χ²."""
    with np.errstate(all="ignore"):
        return iterate(_step, (problem, tolerance), fit, steps)


def track(problem: Problem, fit: Fit, information: Matrix, is_alike: Any, steps: int, tolerance: float) -> Fit:
    """`improve`, for a fit that starts at the optimum of another problem, whose `information` is known.

    If the inputs are alike, that serves here too and the steps are cheap. Full ones take over where it does not.
    """
    xp = namespace(problem, fit, information)
    with np.errstate(all="ignore"):
        start = fit._replace(local=fit.local._replace(information=information), done=xp.logical_not(is_alike))
        cheap = iterate(_step_cheaply, (problem, tolerance), start, _CHEAP_STEPS)
    unfinished = fit._replace(predictor=cheap.predictor, trial=cheap.predictor, enough=cheap.enough)
    return improve(problem, choose(cheap.promised <= cheap.enough, cheap, unfinished), steps, tolerance)
