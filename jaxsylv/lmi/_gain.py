"""The stabilising gain: one optimum, by an LMI or by its Riccati equation."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxsylv.core import (
    InputError,
    Matrix,
    cholesky,
    epsilon,
    is_stable,
    lq_gain,
    riccati_residual,
    solve_riccati,
    solve_upper,
    symmetric,
)

from ._layer import Layer

METHODS = ("riccati", "lmi")
MAX_LMI_STATES = 60
# The optimum can span twelve orders of magnitude, and a rough solve is trusted with this many.
_REACH, _ROUGH_SOLVES = 1e3, 8


def check_size(states: int) -> None:
    """Refuse an LMI that the solvers would need gigabytes for."""
    if states > MAX_LMI_STATES:
        raise InputError(f"An LMI on {states} states is over the limit of {MAX_LMI_STATES}. Use the Riccati route.")


@functools.cache
def gain_layer(states: int, inputs: int) -> Layer:
    """Maximise `tr X` subject to `Fᵀ X F + cost − blkdiag(X, 0) ⪰ 0`, `X ⪰ 0`, with `F = [A B]`.

    This dual form is far more reliable than the paper's Schur complement, and its optimum is unique, so it has a
    gradient. `Y = X F` keeps the problem affine in the parameters. A nonzero `cap` also asks for `cap · X ⪯ I`.
    """
    import cvxpy as cp
    import numpy as np

    check_size(states)
    F, cost = cp.Parameter((states, states + inputs)), cp.Parameter((states + inputs, states + inputs))
    X, Y = cp.Variable((states, states), symmetric=True), cp.Variable(F.shape)
    first = np.eye(states, states + inputs)
    slack = F.T @ Y + cost - first.T @ X @ first
    cap = cp.Parameter((1, 1))
    constraints = [Y == X @ F, (slack + slack.T) / 2 >> 0, X >> 0, cap[0, 0] * X << np.eye(states)]
    return Layer(cp.Problem(cp.Maximize(cp.trace(X)), constraints), [F, cost, cap], [X])


def _solve_lmi(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Matrix:
    """The LMI's optimum. Rough solves find coordinates in which it is near the identity; a precise one finishes.

    The optimum is the greatest feasible `X`, so it is the same in any coordinates, and they need no derivative.
    """
    states, inputs = B.shape
    layer = gain_layer(states, inputs)

    def solve(problem: tuple[Matrix, ...], guess: Matrix, precise: bool) -> tuple[Matrix, Array]:
        guess = lax.stop_gradient(guess)
        A, B, Q, R = problem
        fixed_A, fixed_B, fixed_R = lax.stop_gradient((A, B, R))
        T = cholesky(guess).T
        to_x = solve_upper(T, jnp.eye(states, dtype=A.dtype))
        to_u = solve_upper(cholesky(fixed_R + fixed_B.T @ guess @ fixed_B).T, jnp.eye(inputs, dtype=A.dtype))
        feedback = lq_gain(fixed_A, fixed_B, fixed_R, guess) @ to_x
        x, u = jnp.hstack([to_x, jnp.zeros_like(B)]), jnp.hstack([feedback, to_u])
        (X,) = layer(
            T @ (A @ x + B @ u),
            x.T @ Q @ x + u.T @ R @ u,
            jnp.full((1, 1), 0 if precise else 1 / _REACH, A.dtype),
            precise=precise,
        )
        return T.T @ X @ T, jnp.trace(X)

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        guess, _, count = state
        X, size = solve(lax.stop_gradient((A, B, Q, R)), guess, precise=False)
        X = symmetric(X) + guess / _REACH + 10 * epsilon(A) * jnp.diag(jnp.diag(X))
        solved = jnp.all(jnp.isfinite(cholesky(X)))
        return jnp.where(solved, X, guess), ~solved | ((size < 10 * states) & (count > 0)), count + 1

    start = lax.stop_gradient(Q + jnp.trace(R) / jnp.sum(B**2) * jnp.eye(states, dtype=A.dtype))
    guess = lax.while_loop(lambda state: ~state[1] & (state[2] < _ROUGH_SOLVES), improve, (start, False, 0))[0]
    return symmetric(solve((A, B, Q, R), guess, precise=True)[0])


def optimal_gain(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, decay: Array | float, method: str
) -> tuple[Matrix, Bool[Array, ""]]:
    """The gain `K` of least cost `Σ decay^−2k (xᵀ Q x + uᵀ R u)`, and whether it passes verification.

    It passes if every pole of `A + B K` is inside `decay`. An LMI's answer must also solve the Riccati equation.
    """
    A, B = A / decay, B / decay
    X = solve_riccati(A, B, Q, R) if method == "riccati" else _solve_lmi(A, B, Q, R)
    K = lq_gain(A, B, R, X)
    verified = is_stable(A + B @ K)
    if method == "lmi":
        verified &= lax.stop_gradient(riccati_residual(A, B, Q, R, X)) < epsilon(A) ** 0.25
    return K, verified
