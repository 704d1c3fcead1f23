"""Eigenstructure assignment: `A Θ − Θ Λ = −B C₁`, and the gain `C₁ Θ⁻¹`.

The equation is solved for `Θ` and `C₁` together. Its solutions form a subspace, which unlike the map from `C₁` to `Θ`
stays regular when `A` and `Λ` share a pole. A solution is chosen by projecting wanted eigenvectors onto it.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import epsilon, held_fixed, namespace, repeat_while
from jaxsylv.linalg import Matrix, column_norms, factorise, power_of_two, solve, sylvester_operator

from .._poles import WantedPoles
from ._conditioning import find_best_conditioned


class Assignment(NamedTuple):
    """A gain with `(A + B gain) theta = theta jordan`, and `gain @ theta = directions`.

    Attributes:
        depths: Each pole's place in its Jordan block, from 0.
        rounding: For each entry of `jordan`, how far rounding may leave the closed loop from it.
    """

    gain: Matrix
    theta: Matrix
    inverse: Matrix
    directions: Matrix
    jordan: Matrix
    depths: Any
    rounding: Matrix

    def spread(self, spectrum: WantedPoles, errors: Any = 0) -> tuple[Any, Any]:
        """The worst error that counts among these in `jordan`'s entries, and how far each pole may move by them.

        An error `k − 1` places below a block's diagonal moves its poles by the `k`-th root.
        """
        xp, link = namespace(self), 1 - abs(spectrum.poles)
        below = self.depths[:, None] - self.depths
        counted = xp.where(spectrum.same & (below >= 0), self.rounding + errors, 0)
        roots = (1 / (1 + abs(below))).astype(counted.dtype)
        moves = xp.where(counted == 0, 0, xp.where(counted == 0, 1, counted / link) ** roots)
        return xp.max(counted), link * xp.max(moves, axis=0)


def assign(A: Matrix, B: Matrix, spectrum: WantedPoles, wanted: Any, free: Any, cost: Any, doubt: Any) -> Assignment:
    """Give `A + B K` the poles of `spectrum`.

    Args:
        wanted: The eigenvectors to come nearest to, as from `WantedPoles.to_real`.
        free: Which of them are instead chosen to be well conditioned; `None` if none is.
        cost: What a unit of each input counts for, beside a unit of the state.
        doubt: The relative error of `A` and `B`.
    """
    xp, (states, inputs) = namespace(A, B, spectrum, wanted), B.shape
    cost = power_of_two(xp.maximum(cost, epsilon(A) ** 0.25 * abs(B).max()))  # Rounded, it has no derivative.
    jordan, depths = spectrum.jordan(_count_chains(*held_fixed((A, B / cost, spectrum, doubt))))
    nearest, correct = _span_solutions(A, B / cost, jordan)
    wanted = wanted / _pair_norms(wanted, spectrum)
    if free is None:
        target = wanted.ravel()
    else:
        allowed = _allow(wanted, free)
        start = xp.where(free, _first_guess(A), wanted).ravel()
        target = allowed @ (find_best_conditioned(nearest @ allowed, spectrum.partner, start) if inputs > 1 else start)

    def residual(both: Matrix) -> Matrix:
        return A @ both[:states] + (B / cost) @ both[states:] - both[:states] @ jordan

    both = (nearest @ target).reshape(-1, states)
    both = both - correct(residual(both))
    theta, directions = both[:states], both[states:] / cost[:, None]
    inverse = solve(theta, xp.eye(states, dtype=A.dtype))
    gain = solve(theta.T, directions.T).T
    left = abs(inverse @ ((A + B @ gain) @ theta - theta @ jordan))
    stored = epsilon(A) * column_norms(inverse.T)[:, None] * column_norms((abs(A) + abs(B) @ abs(gain)) @ abs(theta))
    return Assignment(gain, theta, inverse, directions, jordan, depths, held_fixed(left + stored / states))


def _first_guess(like: Matrix) -> Any:
    """Fixed columns of about unit norm, in general position."""
    size = len(like)
    return (np.random.default_rng(0).standard_normal((size, size)) / size**0.5).astype(like.dtype)


def _pair_norms(vectors: Matrix, spectrum: WantedPoles) -> Any:
    """Column norms, shared within each conjugate pair; 1 for zero."""
    squares = (vectors**2).sum(axis=0)
    squares = (squares + squares[spectrum.partner]) / 2
    return namespace(squares).where(squares > 0, squares, 1) ** 0.5


def _allow(wanted: Matrix, free: Any) -> Matrix:
    """The projector on the matrices whose columns are `wanted`, up to one factor, wherever they are not `free`."""
    xp = namespace(wanted, free)
    fixed = xp.where(free, 0, wanted).ravel()
    loose = xp.diag(xp.tile(free, len(wanted)).astype(wanted.dtype))
    return loose + xp.outer(fixed, fixed) / xp.maximum(fixed @ fixed, 0.5)


def _span_solutions(A: Matrix, B: Matrix, jordan: Matrix) -> tuple[Matrix, Any]:
    """The map from a wanted `Θ` to the nearest solution `[Θ; C₁]`, both flat; and the least change for a residual.

    The ridge lets a mode that no input reaches keep its eigenvector, if its pole is among those wanted.
    """
    xp, size = namespace(A, B, jordan), A.size
    operator = xp.hstack([sylvester_operator(A, jordan), xp.kron(B, xp.eye(len(A), dtype=A.dtype))])
    Q, R = factorise(xp.vstack([operator.T, epsilon(A) ** 0.65 * xp.eye(size, dtype=A.dtype)]))
    Q = Q[:-size]
    nearest = xp.eye(len(Q), size, dtype=A.dtype) - Q @ Q[:size].T
    return nearest, lambda residual: (Q @ solve(R.T, residual.ravel())).reshape(-1, len(A))


def _count_chains(A: Matrix, B: Matrix, spectrum: WantedPoles, doubt: Any) -> Any:
    """Into how many Jordan blocks to split a repeated pole, for the least error.

    One for each input is best, but a plant whose inputs reach unequally far allows fewer (Rosenbrock's theorem).
    """
    xp, (states, inputs) = namespace(A, B, spectrum), B.shape
    repeats = spectrum.same.sum(axis=0).max()
    if inputs == 1:
        return 1

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        chains, best, least = state
        jordan, depths = spectrum.jordan(chains)
        theta = (_span_solutions(A, B, jordan)[0][: A.size] @ _first_guess(A).ravel()).reshape(A.shape)
        error = xp.maximum(doubt, epsilon(A) ** 0.6) * abs(solve(theta, xp.eye(states, dtype=A.dtype))).max()
        error = (error ** (1 / (1 + depths.max()))).astype(A.dtype)
        return chains - 1, xp.where(error < least, chains, best), xp.where(error < least, error, least)

    most = xp.minimum(repeats, inputs)
    start = most, xp.ones_like(most), xp.asarray(np.inf, A.dtype)
    return repeat_while(lambda state: (state[0] > 0) & (repeats > 1), attempt, start)[1]
