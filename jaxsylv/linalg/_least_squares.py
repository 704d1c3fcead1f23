"""Nonlinear least squares by Levenberg-Marquardt steps, in NumPy or in JAX, and the derivative of its optimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsylv.core import choose, epsilon, held_fixed, is_traced, iterate, namespace

from ._factorise import AnyArray, Matrix, solve


class Quadratic(NamedTuple):
    """A cost near one point: after a step `s` it is about `cost − 2 slopeᵀ s + sᵀ information s`.

    For residuals `r = data − model` and the model's Jacobian `J`, these are `rᵀr`, `Jᵀr` and `JᵀJ`. Any other pytree
    with these three fields serves too, and can carry more.
    """

    cost: Float[AnyArray, ""]
    slope: Float[AnyArray, " parameters"]
    information: Float[AnyArray, "parameters parameters"]


class Descent(NamedTuple):
    """The best point so far, and the cost near it.

    Attributes:
        promised: The fall in the cost that the next `step` should bring.
    """

    point: Any
    local: Any
    step: AnyArray
    damping: AnyArray
    promised: AnyArray
    done: Any


def adapt_damping(damping: AnyArray, fall: AnyArray, promised: AnyArray) -> AnyArray:
    """Marquardt's damping after a step: less if the cost fell as was promised, and more if it did not."""
    xp = namespace(damping, fall, promised)
    factor = xp.where(fall > 0.75 * promised, 0.1, xp.where(fall > 0.25 * promised, 0.5, 2)).astype(damping.dtype)
    return xp.where(fall > 0, damping * factor, xp.maximum(10 * damping, 1e-8))


def damp(information: Matrix, damping: Any = 0.0, prior: Any = 0.0) -> Matrix:
    """The curvature to step by. With the precision of a `prior`, it is finite where the data says nothing."""
    xp, floor = namespace(information), np.finfo(information.dtype).tiny ** 0.5
    return information + xp.diag(prior + floor + (damping + epsilon(information) ** 0.75) * xp.diag(information))


def minimise(
    linearise: Callable[[Any, Any], Any],
    problem: Any,
    start: Any,
    steps: int,
    tolerance: Any,
    *,
    move: Callable[[Any, Any, AnyArray], Any] = lambda problem, point, step: point + step,
    prior: Any = 0.0,
    damping: float = 1e-3,
) -> Descent:
    """Take up to this many steps, or until the next one promises less than `tolerance`.

    Args:
        linearise: From the problem and a point to a `Quadratic`. A cost that is NaN or infinite rejects the point.
            It must not close over traced values.
        start: A point, or an earlier `Descent` to go on with.
        move: From the problem, a point and a step to the next point.
        prior: See `damp`. It only shortens steps, and does not shift the optimum.
    """

    def propose(point: Any, local: Any, damping: AnyArray, tolerance: Any) -> Descent:
        step = solve(damp(local.information, damping, prior), local.slope)
        promised = step @ (2 * local.slope - local.information @ step)
        return Descent(point, local, step, damping, promised, ~(promised > tolerance))

    def advance(task: tuple[Any, Any], now: Descent) -> Descent:
        problem, tolerance = task
        trial = move(problem, now.point, now.step)
        tried = linearise(problem, trial)
        xp = namespace(tried, now)
        fall = xp.where(xp.isfinite(tried.slope).all(), now.local.cost - tried.cost, np.nan)
        best = choose(fall > 0, (trial, tried), (now.point, now.local))
        return propose(*best, adapt_damping(now.damping, fall, now.promised), tolerance)

    with np.errstate(all="ignore"):
        if isinstance(start, Descent):
            return iterate(advance, (problem, tolerance), start._replace(done=~(start.promised > tolerance)), steps)
        first = linearise(problem, start)
        start = propose(start, first, np.asarray(damping, first.slope.dtype), tolerance)
        return iterate(advance, (problem, tolerance), start, steps)


def differentiate_optimum(slope: Callable[[AnyArray], AnyArray], optimum: AnyArray, ridge: Any = None) -> AnyArray:
    """`optimum`, with the derivative that `slope(optimum) = 0` implies for the traced values that `slope` closes over.

    Find the optimum on `held_fixed` data, so that the steps to it are not differentiated as well. Where the cost is
    flat in some directions, a small positive `ridge` matrix on its curvature picks the least motion along those.
    """

    def solve_linearised(change: Callable[[AnyArray], AnyArray], wanted: AnyArray) -> AnyArray:
        jacobian = jax.jacfwd(change)(0 * held_fixed(optimum))
        return solve(jacobian if ridge is None else jacobian - ridge, wanted)

    if not is_traced(optimum) and not is_traced(slope(optimum)):
        return optimum
    return lax.custom_root(slope, held_fixed(optimum), lambda _, found: found, solve_linearised)
