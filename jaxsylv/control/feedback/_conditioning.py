"""Choosing, among the solutions `[Θ; C₁]` of the Sylvester equation, one with well-conditioned eigenvectors.

The objective is the logarithm of the condition number with unit columns, smoothed by taking the 8-norm of the singular
values for their largest. Two faint terms make the minimum unique, and so give it a derivative: the Frobenius condition
number fixes the columns' lengths, and a pull towards the first guess fixes the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import choose, epsilon, held_fixed, namespace, repeat_while
from jaxsylv.linalg import Matrix, cholesky, differentiate_optimum, solve, solve_each

_FROBENIUS, _PULL = 0.1, 1e-3
_MOST_STEPS = 400


class _Solutions(NamedTuple):
    solution: Matrix
    partner: Any
    start: Any


class _Newton(NamedTuple):
    point: Any
    damping: Any
    moved: Any
    steps: Any


def find_best_conditioned(solution: Matrix, partner: Any, start: Any) -> Any:
    """The best unit vector `v`, where `solution @ v` is a flat `[Θ; C₁]`; by damped Newton steps from `start`.

    `partner` pairs the columns that span a complex eigenvector.
    """
    xp, eps = namespace(solution, start), epsilon(solution)
    problem = _Solutions(solution, partner, start / xp.linalg.norm(start))
    fixed, identity = held_fixed(problem), xp.eye(len(start), dtype=start.dtype)

    def step(state: _Newton) -> _Newton:
        value, slope = _evaluate(fixed, state.point[None])
        damped = _measure_curvature(fixed, state.point) + state.damping * identity
        move = solve(damped, slope[0])
        trial = (state.point - move) / xp.linalg.norm(state.point - move)
        convex = xp.isfinite(cholesky(damped)).all()
        better = convex & (_evaluate(fixed, trial[None])[0][0] <= value[0] + 100 * eps)
        point, damping = choose(better, (trial, state.damping / 3), (state.point, state.damping * 4))
        return _Newton(point, damping, xp.where(convex, xp.linalg.norm(move), 1), state.steps + 1)

    def unfinished(state: _Newton) -> Any:
        return (state.moved > eps**0.6) & (state.steps < _MOST_STEPS) & (state.damping < 1 / eps)

    one = xp.ones((), start.dtype)
    best = repeat_while(unfinished, step, _Newton(fixed.start, 100 * one, one, 0)).point

    def slope(point: Any) -> Any:
        """The objective is blind to the point's length, so a second term holds that at 1."""
        return _evaluate(problem, point[None])[1][0] + (point @ point - 1) / 2 * point

    return best if xp is np else differentiate_optimum(slope, best)


def _measure_size(matrices: Any, squarings: int) -> tuple[Any, Any]:
    """`log tr (MᵀM)^q / q` for `q = 2^squarings`, and its gradient."""
    xp, gram = namespace(matrices), matrices.swapaxes(1, 2) @ matrices
    total = xp.trace(gram, axis1=1, axis2=2)[:, None, None]
    power, slope = gram / total, 2 * matrices / total
    for _ in range(squarings):
        power, slope = power @ power, slope @ power
    share = xp.trace(power, axis1=1, axis2=2)
    return xp.log(total[:, 0, 0]) + xp.log(share) / 2**squarings, slope / share[:, None, None]


def _measure_condition(both: Any, inverse: Any, squarings: int) -> tuple[Any, Any]:
    """The size of `[Θ; C₁]` plus that of `Θ⁻¹`, and the gradient."""
    xp, turned = namespace(both), inverse.swapaxes(1, 2)
    (size, slope), (inverse_size, inverse_slope) = _measure_size(both, squarings), _measure_size(inverse, squarings)
    padding = (0, 0), (0, both.shape[1] - both.shape[2]), (0, 0)
    return size + inverse_size, slope - xp.pad(turned @ inverse_slope @ turned, padding)


def _evaluate(problem: _Solutions, points: Any) -> tuple[Any, Any]:
    """The objective and its gradient at each point. Neither conjugates, so that a complex step differentiates them."""
    xp, size = namespace(problem, points), len(problem.partner)

    def pair_sums(entries: Any) -> Any:
        sums = entries.sum(axis=1, keepdims=True)
        return (sums + sums[..., problem.partner]) / 2

    both = (points @ problem.solution.T).reshape(len(points), -1, size)
    inverse = solve_each(both[:, :size], xp.broadcast_to(xp.eye(size, dtype=both.dtype), (len(both), size, size)))
    lengths = xp.sqrt(pair_sums(both * both))
    unit = both / lengths
    value, slope = _measure_condition(unit, inverse * lengths.swapaxes(1, 2), 2)
    slope = (slope - unit * pair_sums(unit * slope)) / lengths
    loose_value, loose_slope = _measure_condition(both, inverse, 0)
    norms = xp.sqrt((points * points).sum(axis=1, keepdims=True))
    cosines = points @ problem.start[:, None] / norms
    slope = (slope + _FROBENIUS * loose_slope).reshape(len(points), -1) @ problem.solution
    pull = (problem.start - cosines * points / norms) / norms
    return value + _FROBENIUS * loose_value - _PULL * cosines[:, 0], slope - _PULL * pull


def _measure_curvature(problem: _Solutions, point: Any) -> Matrix:
    """The Hessian on the unit sphere, by a complex step, which is exact and needs no tracing."""
    xp, eps = namespace(problem, point), epsilon(point)
    radial = xp.outer(point, point)
    tangent = xp.eye(len(point), dtype=point.dtype) - radial
    hessian = tangent @ _evaluate(problem, point + 1j * eps * tangent)[1].imag @ tangent / eps
    return (hessian + hessian.T) / 2 + radial
