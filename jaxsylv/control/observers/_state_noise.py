"""A plant and its noise from a commissioning run, in which the states too were measured with noise."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxsylv.core import epsilon, namespace
from jaxsylv.data import Compressed
from jaxsylv.linalg import Matrix, solve, solve_upper, symmetric, triangle

from .._modes import is_rough
from .._relation import Relation


def estimate_noise(data: Compressed, relation: Relation) -> tuple[Matrix, Matrix]:
    """`[A B; C D]`, and the covariance of the process and sensor noise `[w; v]` up to a factor.

    Noise on the measured states biases least squares and swells its residual, and an observer must not take it for
    the plant's. If the data matrix has older samples, it is estimated and removed from both. An exact record has no
    noise to go by, and gets the identity.
    """
    xp, layout, rough = namespace(data), data.layout, is_rough(relation)
    count, states, dtype = layout.regressors, layout.states, data.factor.dtype
    identity = xp.eye(layout.targets, dtype=dtype)
    theta = relation.matrix.T
    residual = data.factor[:, count : layout.width] - data.factor[:, :count] @ theta
    covariance = xp.where(rough, residual.T @ residual, identity)
    sizes = xp.diag(covariance) + epsilon(covariance) * xp.max(xp.diag(covariance))
    if layout.older:
        corrected, on_states = _remove_state_noise(data, theta, covariance + 1e-6 * xp.diag(sizes))
        corrected, on_states = xp.where(rough, corrected, theta), xp.where(rough, on_states, 0)
        # The noise enters each equation twice: with the state that it predicts, and with the one it predicts from.
        ahead = xp.diag(xp.pad(on_states, (0, layout.outputs)))
        swelling = ahead + (theta[:states].T * on_states) @ corrected[:states]
        units = xp.outer(sizes, sizes) ** 0.5
        theta, covariance = corrected, _make_positive(symmetric(covariance - swelling) / units) * units
    # Without any process noise, the gain would ignore the sensors even for an integrator.
    floor = 1e-6 * xp.where(np.arange(layout.targets) < states, xp.maximum(sizes, sizes[states:].min()), sizes)
    return theta.T, (covariance + xp.diag(floor)) / sizes.max()


def _remove_state_noise(data: Compressed, theta: Matrix, covariance: Matrix) -> tuple[Matrix, Any]:
    """Bias-compensated least squares: the coefficients, and the energy `ν` of the noise on each measured state.

    Older samples `z` are untouched by a row's noise. With `Γ` their regression on the regressors, what is left of them
    still predicts the targets, by `Γᵀ diag(ν) theta` over the states' rows. That is fitted for `ν`.
    """
    xp, layout = namespace(data), data.layout
    count, states, total = layout.regressors, layout.states, data.factor.shape[1]
    identity = xp.eye(total, dtype=theta.dtype)
    ordered = data.factor[:, np.r_[:count, layout.width : total, count : layout.width]]
    R, older = triangle(xp.vstack([ordered, epsilon(theta) ** 0.5 * identity])), slice(count, total - layout.targets)
    inverse = solve_upper(R[:count, :count], identity[:count, :count])
    reach = solve_upper(R[older, older], (inverse[:states] @ R[:count, older]).T, transposed=True)
    weight = solve(covariance / xp.maximum(data.spare, 1), identity[: layout.targets, : layout.targets])
    # A state's noise is less than its own residual, and than what the other regressors leave of it.
    most = xp.minimum(xp.diag(covariance)[:states], 0.9 / (inverse[:states] ** 2).sum(axis=1))

    def correct(estimate: tuple[Matrix, Any]) -> tuple[Matrix, Any]:
        rows = estimate[0][:states]
        normal = (reach.T @ reach) * (rows @ weight @ rows.T) * xp.outer(most, most)
        evidence = xp.diag(reach.T @ R[older, older.stop :] @ weight @ rows.T) * most
        # The prior keeps ν near zero where the data has no say.
        shares = xp.clip(solve(normal + 4 * identity[:states, :states], evidence), 0, 1)
        # Chance alone gives about one unit of fit for each state. Short of three deviations more, ν is dropped.
        chance = 3 + states + 3 * (2 * states) ** 0.5
        on_states = most * shares * (1 - (chance / xp.maximum(shares @ evidence, chance)) ** 4)
        shrinkage = (inverse @ inverse[:states].T * on_states) @ identity[:states, :count]
        return solve(identity[:count, :count] - shrinkage, theta), on_states

    return _repeat(correct, 3, (theta, most))


def _make_positive(matrix: Matrix) -> Matrix:
    """A symmetric matrix of about unit size with its eigenvalues' signs dropped, by Newton's square root.

    A negative variance is sampling error, and its size is a fair guess at what the variance could be.
    """
    xp = namespace(matrix)
    identity = xp.eye(len(matrix), dtype=matrix.dtype)
    square = matrix @ matrix + max(1e-8, 10 * epsilon(matrix)) * identity

    def step(pair: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        """Denman and Beavers's form, which is stable."""
        root, inverse = pair
        return (root + solve(inverse, identity)) / 2, (inverse + solve(root, identity)) / 2

    return symmetric(_repeat(step, 18, (square, identity))[0])


def _repeat(step: Callable[[Any], Any], count: int, state: Any) -> Any:
    """A loop that can be differentiated, and that JAX compiles once."""
    if namespace(state) is not np:
        return lax.fori_loop(0, count, lambda _, state: step(state), state)
    for _ in range(count):
        state = step(state)
    return state
