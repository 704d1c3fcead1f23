"""Observers for a plant `x₊ = A x + B u + w`, `y = C x + D u + v`: of full order, and of reduced order.

Each is a system from `[u; y]` to the estimate of `x` at the same sample. `noise` is the covariance of `[w; v]`.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import held_fixed, namespace
from jaxsylv.linalg import Matrix, is_stable, lq_gain, solve, solve_riccati, solve_stein, symmetric, triangle
from jaxsylv.systems import Matrices

from .._poles import WantedPoles
from ..feedback._assign import assign


class Goal(NamedTuple):
    """What is asked of the error: these poles if there are any, and otherwise this decay rate.

    `doubt` is the plant's relative error, and `rough` whether `noise` was measured.
    """

    spectrum: WantedPoles | None
    decay: Any
    doubt: Any
    rough: Any


class Estimator(NamedTuple):
    """An observer whose state follows `tracked @ x`.

    Attributes:
        met: Whether its error is verified to decay as asked.
        rounding: How far rounding may leave its poles' Jordan form from the one asked for.
    """

    system: Matrices
    tracked: Matrix
    met: Any
    rounding: Any


def _kalman_gain(A: Matrix, C: Matrix, Q: Matrix, R: Matrix) -> tuple[Matrix, Matrix]:
    """The steady predictor's gain and error covariance, for uncorrelated noises."""
    P = solve_riccati(A.T, C.T, Q, R)
    return -lq_gain(A.T, C.T, R, P).T, P


def _find_gain(A: Matrix, C: Matrix, noise: Matrix, goal: Goal) -> tuple[Matrix, Any, Any]:
    """`L` such that `A − L C` meets the goal; and the last two fields of an `Estimator`."""
    xp, size = namespace(A, C, noise), len(A)
    Q, cross, R = noise[:size, :size], noise[:size, size:], noise[size:, size:]
    if goal.spectrum is not None:  # The dual equation, in which a noisy sensor is a costly input.
        cost = xp.where(goal.rough, xp.minimum((xp.diag(R) * size / xp.trace(Q)) ** 0.5, 100), 0)
        found = assign(A.T, C.T, goal.spectrum, xp.zeros_like(A), np.ones(size, bool), cost, goal.doubt)
        return -found.gain.T, is_stable(A + found.gain.T @ C), found.spread(goal.spectrum)[0]
    direct = solve(R, cross.T).T
    L, P = _kalman_gain(A - direct @ C, C, symmetric(Q - direct @ cross.T), R)
    L = L + direct
    if goal.decay is not None:
        # With next to no process noise, a second design leaves the poles that are fast enough where they are, and
        # mirrors the others in the circle of radius `decay`, at the least cost in the first one's innovations.
        L = L + goal.decay * _kalman_gain((A - L @ C) / goal.decay, C, 1e-6 * P, C @ P @ C.T + R)[0]
    return L, is_stable((A - L @ C) / (1 if goal.decay is None else goal.decay)), xp.zeros((), A.dtype)


def _assemble(plant: Matrices, F: Matrix, drive: Matrix, tracked: Matrix, lift: Matrix, update: Matrix) -> Matrices:
    """`z₊ = F z + tracked B u + drive (y − D u)`, with the estimate `lift z + update (y − D u)`."""
    xp = namespace(plant, F)
    return Matrices(
        F, xp.hstack([tracked @ plant.B - drive @ plant.D, drive]), lift, xp.hstack([-update @ plant.D, update])
    )


def build_full(plant: Matrices, noise: Matrix, goal: Goal) -> Estimator:
    """A predictor of `x`, whose estimate is then updated by the present sample in the way of least variance."""
    A, _, C, _ = plant
    xp, size = namespace(plant, noise), len(A)
    L, met, rounding = _find_gain(A, C, noise, goal)
    identity, F = xp.eye(size, dtype=A.dtype), A - L @ C
    mix, R = xp.hstack([identity, -L]), noise[size:, size:]
    P = solve_stein(F.T, symmetric(mix @ noise @ mix.T))
    update = solve(C @ P @ C.T + R, C @ P).T
    return Estimator(_assemble(plant, F, L, identity, identity - update @ C, update), identity, met, rounding)


def build_reduced(plant: Matrices, noise: Matrix, goal: Goal) -> Estimator:
    """Luenberger's observer, which takes the sensors at their word and estimates only the rest.

    With `x = seen (y − D u) + unseen η`, the next `y` measures `η`. The state follows `η − L y`.
    """
    A, _, C, _ = plant
    xp, (outputs, size) = namespace(plant, noise), C.shape
    identity, R = xp.eye(size, dtype=A.dtype), noise[size:, size:]
    if outputs >= size:
        weighted = solve(R, C).T
        update = solve(weighted @ C, weighted)
        system = _assemble(plant, A[:0, :0], C.T[:0], A[:0], A[:, :0], update)
        return Estimator(system, A[:0], xp.asarray(True), held_fixed(abs(update @ C - identity).max()))
    seen = solve(C @ C.T, C).T
    spanning = (identity - seen @ C) @ np.random.default_rng(0).standard_normal((size, size - outputs)).astype(A.dtype)
    unseen = solve(triangle(spanning).T, spanning.T).T
    unseen = unseen - seen @ (C @ unseen)
    # The sensors' noise enters twice: through the present estimate, and in the next measurement.
    mix = xp.vstack([unseen.T, C]) @ xp.hstack([identity, -A @ seen])
    joint = symmetric(mix @ noise @ mix.T) + xp.pad(R, ((size - outputs, 0), (size - outputs, 0)))
    L, met, rounding = _find_gain(unseen.T @ A @ unseen, C @ A @ unseen, joint, goal)
    tracked, update = unseen.T - L @ C, seen + unseen @ L
    system = _assemble(plant, tracked @ A @ unseen, tracked @ A @ update, tracked, unseen, update)
    return Estimator(
        system, tracked, met, xp.maximum(rounding, held_fixed(abs(C @ seen - np.eye(outputs, dtype=A.dtype)).max()))
    )
