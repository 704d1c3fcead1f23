"""Feedforward that keeps a measured disturbance out of the errors, where the state is measured too.

For the plant `x₊ = A x + B u + E d`, `e = C x + D u + F d`, the controller runs a copy `r` of it under the law
`v = K_r r + G d`, and applies `u = v + K (x − r)`. Then `x − r` obeys the feedback loop alone and never sees `d`, so
the error is the copy's. The feedback gain `K`, its margins and its certificate are untouched.

`[K_r G]` is the stabilising law with the least H2 norm from `d` to `e`. That norm is zero exactly when `[E; F]` lies in
the sum of `[V; 0]` and the range of `[B; D]`, where `V` is the largest subspace in which a stabilising input can keep
the error at zero. So the search for the law is also the test of that condition, and needs no decision on a rank.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import choose, epsilon, fall_back, held_fixed, iterate, namespace
from jaxsylv.linalg import Matrix, is_stable, join_diagonally, measure_energy, solve, solve_stein
from jaxsylv.systems import Matrices

from .._modes import EXACT_POWER

_MOST_STEPS, _LEAST_STEPS = 60, 10
# A copy whose poles crept nearer than this to the limit would be cancelling a zero that lies on it.
_CLEARANCE = 1e-5
# Where some error must remain, a unit of input costs this share of the energy of its own effect.
_EFFORT = 1e-4


class DecouplingLaw(NamedTuple):
    """For one disturbance: the copy's law `[K_r G]`, whether it decouples, and the share of the error that is left."""

    law: Matrix
    decoupled: Any
    left: Any


class _Policy(NamedTuple):
    """A law, its cost, and how many improvements have led to it."""

    law: Matrix
    cost: Any
    count: Any
    done: Any


def close_copy(plant: Matrices, law: Matrix) -> Matrices:
    """From `d` to the outputs, for a plant with the inputs `[u; d]` under `u = law @ [x; d]`."""
    (A, B, C, D), K, G = plant, law[:, :-1], law[:, -1:]
    return Matrices(A + B[:, :-1] @ K, B[:, -1:] + B[:, :-1] @ G, C + D[:, :-1] @ K, D[:, -1:] + D[:, :-1] @ G)


def find_feedforward(plant: Matrices, errors: int, K: Matrix, radius: Any, noisy: Any) -> DecouplingLaw:
    """The law that decouples one disturbance if any does, and otherwise the best for a modest effort.

    Args:
        plant: The plant with its internal model, from `[u; d]` to `e` and then the internal model's state. That state
            is zero if `e` is. If it cannot be, it makes the law serve steps of `d` and not only impulses.
        K: The feedback gain, which puts the poles inside `radius`. So will the law.
        noisy: Whether the plant is an estimate from noisy data, whose exact inverse would be fitted to the noise.
    """
    xp, eps = namespace(plant, K), epsilon(K)
    start = xp.pad(K, ((0, 0), (0, 1)))
    before = measure_energy(*close_copy(plant, start)) + eps**0.5
    exact = _optimise(plant, start, radius * (1 - _CLEARANCE), skip=noisy)
    after = measure_energy(*close_copy(*held_fixed((plant, exact))))
    decoupled = ~noisy & (after[:errors].sum() < eps ** (2 * EXACT_POWER) * before[:errors].sum())

    law = fall_back(~decoupled, exact, lambda: _optimise(_charge_effort(plant, start), start, radius, np.False_))
    share = xp.where(decoupled, 1, measure_energy(*close_copy(plant, law)).sum() / before.sum())
    return DecouplingLaw(law, decoupled, xp.where(decoupled, 0, share**0.5))


def _charge_effort(plant: Matrices, law: Matrix) -> Matrices:
    """The plant with its inputs as further outputs, each weighted by its effect under this law."""
    xp, inputs, closed = namespace(plant, law), len(law), close_copy(plant, law)
    B, D = plant.B[:, :inputs], plant.D[:, :inputs]
    effects = xp.diag(D.T @ D + B.T @ solve_stein(closed.A, closed.C.T @ closed.C) @ B)
    charges = xp.diag((_EFFORT * (effects + 1e-3 * effects.max())) ** 0.5)
    return plant._replace(
        C=xp.pad(plant.C, ((0, inputs), (0, 0))), D=xp.vstack([plant.D, xp.pad(charges, ((0, 0), (0, 1)))])
    )


def _optimise(plant: Matrices, law: Matrix, radius: Any, skip: Any) -> Matrix:
    """Policy iteration from a stabilising law, on the cost in which sample `k` counts `radius^−2k` times."""
    discounted = plant._replace(A=plant.A / radius, B=plant.B / radius)
    first = _Policy(law, _measure_cost(discounted, law), np.int32(0), skip)
    return iterate(_improve, discounted, first, _MOST_STEPS).law


def _measure_cost(plant: Matrices, law: Matrix) -> Any:
    """The squared H2 norm under this law; infinity if it does not stabilise."""
    closed = close_copy(*held_fixed((plant, law)))
    return namespace(closed).where(is_stable(closed.A), measure_energy(*closed).sum(), np.inf)


def _improve(plant: Matrices, now: _Policy) -> _Policy:
    """Hewer's step: the input that is best if the present law takes over after it.

    The input has no cost of its own, so the step is damped. That keeps the loop stable, and spare inputs still. The
    damping fades, so that even a faint path from the inputs comes to be used.
    """
    xp, eps = namespace(plant, now), epsilon(now.law)
    A, E, C, F = close_copy(plant, now.law)
    B, D = plant.B[:, :-1], plant.D[:, :-1]
    X = solve_stein(A, C.T @ C)
    slope, curvature = B.T @ X @ xp.hstack([A, E]) + D.T @ xp.hstack([C, F]), B.T @ X @ B + D.T @ D
    fading = xp.maximum(0.1 ** (1 + now.count), eps**0.8).astype(X.dtype)
    damping = fading * (xp.trace(X) * xp.sum(B**2) + xp.sum(D**2))
    law = now.law - solve(curvature + damping * xp.eye(len(curvature), dtype=X.dtype), slope)

    cost = _measure_cost(plant, law)
    stalled = (now.count >= _LEAST_STEPS) & ~(cost < (1 - eps**0.6) * now.cost)
    finished = stalled | (cost < (100 * eps) ** 2)
    return choose(xp.isfinite(cost), _Policy(law, cost, now.count + 1, finished), now._replace(done=np.True_))


def add_feedforward(controller: Matrices, copy: Matrices) -> Matrices:
    """The controller with one more input, from which the system `copy` adds to its output."""
    xp, (A, B, C, D) = namespace(controller, copy), controller
    return Matrices(
        join_diagonally(A, copy.A), join_diagonally(B, copy.B), xp.hstack([C, copy.C]), xp.hstack([D, copy.D])
    )
