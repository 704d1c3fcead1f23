"""The fit itself: Levenberg-Marquardt steps on the criterion, in NumPy or in JAX."""

from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import AnyArray, Matrix, choose, epsilon, iterate, namespace, solve
from jaxsylv.systems import Matrices

from ._criterion import Linearisation, Taps, linearise
from ._parameters import impose_gain, keep_gain, move
from ._problem import Problem

# In balanced coordinates and standard units, a matrix entry is hardly ever further than this from a sensible guess.
_PRIOR_SPREAD = 0.3


class Fit(NamedTuple):
    """The best predictor so far, the criterion near it, and the next one to try.

    Attributes:
        promised: The fall in the criterion that the step to `trial` should bring.
        enough: A fall too small to be worth a step.
    """

    predictor: Matrices
    local: Linearisation
    trial: Matrices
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
    xp = namespace(information)
    return information + xp.diag(_PRIOR_SPREAD**-2 + (damping + epsilon(information) ** 0.75) * xp.diag(information))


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
    state: Any = start, Linearisation(*local), start, damped, infinite, nothing, np.asarray(False)
    return Fit(*state)


def _step(task: tuple[Problem, float], fit: Fit) -> Fit:
    (problem, tolerance), xp = task, namespace(task, fit)
    tried = linearise(problem, fit.trial, fit.local.whitener)
    better, first = (tried.cost < fit.cost) & xp.isfinite(tried.slope).all(), xp.isinf(fit.cost)
    trust = xp.where(first, 0.5, (fit.cost - tried.cost) / fit.promised)
    eased = fit.damping * xp.where(trust > 0.75, 0.1, xp.where(trust > 0.25, 0.5, 2)).astype(fit.damping.dtype)
    damping = xp.where(better, eased, xp.maximum(10 * fit.damping, 1e-8))
    predictor, local = choose(better, (fit.trial, tried), (fit.predictor, fit.local))

    curvature = with_prior(local.information, damping)
    step = keep_gain(solve(curvature, local.slope), curvature, predictor, problem.dc_gain, problem.choices)
    promised = step @ (2 * local.slope - local.information @ step)
    trial = impose_gain(move(predictor, step, problem.choices), problem.dc_gain)
    # A fit that starts next to its optimum, as a noise study's trial does, must still cover most of the way.
    enough = xp.where(first, xp.clip(promised / 100, 1e-6 * tolerance, tolerance), fit.enough)
    return Fit(predictor, local, trial, damping, promised, enough, ~(promised > enough))


def improve(problem: Problem, fit: Fit, steps: int, tolerance: float) -> Fit:
    """Take up to this many steps, or until the next one promises under `tolerance` units of χ²."""
    with np.errstate(all="ignore"):
        return iterate(_step, (problem, tolerance), fit, steps)
