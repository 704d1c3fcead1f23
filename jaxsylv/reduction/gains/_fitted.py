"""The gain that brings the model `H (zI − S + G L)⁻¹ G` nearest to a frequency response.

With `R = (zI − S + G L)⁻¹`, `N = I − L R G` and the error `E`, a change `Δ` of the gain changes the model by `H R Δ N`
to first order. Gauss-Newton steps on that need a good start. Reweighted least squares gives one: clearing the
denominator makes `E − (H R − E N⁻¹ L R) Δ N` exactly linear. Poles that leave the disc are mirrored back.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import choose, epsilon, fall_back, iterate, namespace, portable
from jaxsylv.data import regress
from jaxsylv.linalg import Matrix, column_norms, is_stable, solve_each
from jaxsylv.systems import resolve

from ._rules import damping_gain, stabilising_gain
from ._update import BaseTerms, find_base_terms, find_step_by_update

_REWEIGHTED_STEPS = 12
_NEWTON_STEPS = 12
# Each kind of step ends early once it changes the error by less than this share.
_REWEIGHTED_SETTLED, _NEWTON_SETTLED = 5e-3, 1e-4


class _GainProblem(NamedTuple):
    S: Matrix
    L: Matrix
    H: Matrix
    nodes: Any
    weights: Any
    target: Any
    decay: Any
    base: BaseTerms | None


class _GainSearch(NamedTuple):
    """The gain to try next, and the best so far with its error.

    Attributes:
        step: The Gauss-Newton step from `best`, shortened each time that it fails.
        last: The error of the gain tried last.
        count: The reweighted steps taken, counted up to zero; then the Gauss-Newton steps.
    """

    gain: Matrix
    best: Matrix
    least: Any
    step: Matrix
    last: Any
    count: Any
    done: Any


def fitted_gain(
    S: Matrix,
    L: Matrix,
    H: Matrix,
    nodes: Complex[Array, " nodes"],
    weights: Float[Array, " nodes"],
    target: Complex[Array, "nodes outputs inputs"],
    decay: Array | None,
    by_updates: bool = False,
) -> Matrix:
    """The gain that fits `target` best, with poles inside `decay` unless that is `None`.

    The start depends on the points alone. A model with states to spare has several minima, and a start from some
    earlier record's gain would often end in another one, as far away as the noise moves the model.

    Args:
        by_updates: Whether to try `find_step_by_update`, which takes longer to compile and far less to run.
    """
    start = damping_gain(S, L, decay, 1e-2)
    base = find_base_terms(S, L, H, start, nodes, weights, target) if by_updates else None
    return _search(_GainProblem(S, L, H, nodes, weights, target, decay, base), start)


@portable
def _search(problem: _GainProblem, start: Matrix) -> Matrix:
    xp, unknown = namespace(problem, start), np.asarray(np.inf, start.dtype)
    missing, count = xp.full_like(start, np.nan), np.int32(-_REWEIGHTED_STEPS)
    first = _GainSearch(start, missing, unknown, xp.zeros_like(start), unknown, count, np.False_)
    return iterate(_advance, problem, first, _REWEIGHTED_STEPS + _NEWTON_STEPS, in_turn=True).best


def _advance(problem: _GainProblem, search: _GainSearch) -> _GainSearch:
    xp, reweighted = namespace(problem, search), search.count < 0
    gain, allowed = _keep_inside(problem, search.gain, reweighted)
    error, change = _find_step(problem, gain, reweighted)
    better = allowed & (error < search.least)
    best, least = choose(better, (gain, error), (search.best, search.least))
    step = xp.where(better | (search.count == 0), change, search.step / 4)

    settled = reweighted & allowed & (abs(error - search.last) < _REWEIGHTED_SETTLED * error)
    count = xp.where(settled, 0, search.count + 1)
    following = xp.where(count < 0, gain + change, xp.where(count == 0, best, best + step))
    converged = (search.count > 0) & allowed & (abs(error - search.least) < _NEWTON_SETTLED * error)
    return _GainSearch(following, best, least, step, error, count, converged | (count == _NEWTON_STEPS))


def _keep_inside(problem: _GainProblem, gain: Matrix, may_mirror: Any) -> tuple[Matrix, Any]:
    """The gain, with stray poles mirrored if they may be; and whether all its poles are then allowed."""
    S, L, decay = problem.S, problem.L, problem.decay
    if decay is None:
        return gain, np.True_

    def mirror() -> tuple[Matrix, Any]:
        change, stable = stabilising_gain(S - gain @ L, L, epsilon(S) ** 0.6, decay, "riccati")
        return gain + change, stable

    stable = is_stable((S - gain @ L) / decay)
    return fall_back(may_mirror & ~stable, (gain, stable), mirror)


def _find_step(problem: _GainProblem, gain: Matrix, reweighted: Any) -> tuple[Any, Matrix]:
    """The size of this gain's error, and the step from it."""
    if problem.base is None:
        return _find_step_afresh(problem, gain, reweighted)
    error, step, accurate = find_step_by_update(problem.base, gain, reweighted)
    return fall_back(~accurate, (error, step), lambda: _find_step_afresh(problem, gain, reweighted))


def _find_step_afresh(problem: _GainProblem, gain: Matrix, reweighted: Any) -> tuple[Any, Matrix]:
    """By a solve at each node and a QR factorisation, which keep the digits that a clean record has."""
    S, L, H, nodes, weights, target = problem[:6]
    xp, identity = namespace(problem, gain), np.eye(len(L), dtype=S.dtype)
    root = xp.sqrt(weights)[:, None, None]
    HR, LR = xp.split(resolve(S - gain @ L, xp.vstack([H, L]), nodes), [len(H)], axis=1)
    N, error = identity - LR @ gain, target - HR @ gain
    effect = HR - reweighted * error @ solve_each(N + epsilon(S) * identity, LR)
    jacobian = xp.einsum("nos,nji->noisj", root * effect, N).reshape(-1, gain.size)
    both = xp.column_stack([jacobian, (root * error).ravel()])
    both = xp.vstack([both.real, both.imag])
    sizes = column_norms(both) + np.finfo(S.dtype).tiny ** 0.5
    step = regress(both / (1e3 * sizes), gain.size)[0][:, 0]
    return sizes[-1], (step * sizes[-1] / sizes[:-1]).reshape(gain.shape)
