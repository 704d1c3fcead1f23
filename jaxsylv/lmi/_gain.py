"""The stabilising gain: one optimum, by an LMI or by its Riccati equation."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxsylv.core import InputError, epsilon, held_fixed, is_transformed, kernel, namespace, on_host
from jaxsylv.linalg import (
    Matrix,
    cholesky,
    is_stable,
    lq_gain,
    riccati_residual,
    settle,
    solve_riccati,
    solve_upper,
    symmetric,
)

from ._layer import Layer, import_cvxpy

Answer = TypeVar("Answer")

METHODS = ("riccati", "lmi")
MAX_LMI_STATES = 60
# The optimum can span twelve orders of magnitude, and a rough solve is trusted with this many.
_REACH, _ROUGH_SOLVES = 1e3, 8


def compiled_step(function: Callable[..., Answer]) -> Callable[..., Answer]:
    """A step of a portable kernel that only JAX can run. NumPy arguments are run compiled, and give NumPy results."""
    compiled = kernel(function)

    @functools.wraps(function)
    def dispatch(*arguments: Any) -> Answer:
        if namespace(arguments) is not np:
            return function(*arguments)
        with jax.ensure_compile_time_eval() if is_transformed() else contextlib.nullcontext():
            return on_host(compiled(*arguments))

    return dispatch


def check_size(states: int) -> None:
    """Refuse an LMI that the solvers would need gigabytes for."""
    if states > MAX_LMI_STATES:
        raise InputError(f"An LMI on {states} states is over the limit of {MAX_LMI_STATES}. Use the Riccati route.")


@functools.cache
def gain_layer(states: int, inputs: int, precise: bool) -> Layer:
    """Maximise `tr X` subject to `Fᵀ X F + cost − blkdiag(X, 0) ⪰ 0`, with `F = [A B]`.

    This dual form is far more reliable than the paper's Schur complement, and its optimum is unique, so it has a
    gradient. `Y = X F` keeps the problem affine in the parameters. A rough layer also asks for `0 ⪯ X ⪯ _REACH · I`.
    """
    check_size(states)
    cp = import_cvxpy()
    F, cost = cp.Parameter((states, states + inputs)), cp.Parameter((states + inputs, states + inputs))
    X, Y = cp.Variable((states, states), symmetric=True), cp.Variable(F.shape)
    first = np.eye(states, states + inputs)
    slack = F.T @ Y + cost - first.T @ X @ first
    constraints = [Y == X @ F, (slack + slack.T) / 2 >> 0]
    bounds = [] if precise else [X >> 0, X / _REACH << np.eye(states)]
    return Layer(cp.Problem(cp.Maximize(cp.trace(X)), constraints + bounds), [F, cost], [X], precise)


def _solve_near(guess: Matrix, A: Matrix, B: Matrix, Q: Matrix, R: Matrix, precise: bool) -> tuple[Matrix, Matrix]:
    """The LMI's optimum; and the same in the coordinates that it was solved in, where `guess` is the identity.

    The optimum is the greatest feasible `X`, so it is the same in any coordinates, and they need no derivative.
    """
    states, inputs = B.shape
    guess, fixed_A, fixed_B, fixed_R = lax.stop_gradient((guess, A, B, R))
    T = cholesky(guess).T
    to_x = solve_upper(T, jnp.eye(states, dtype=A.dtype))
    to_u = solve_upper(cholesky(fixed_R + fixed_B.T @ guess @ fixed_B).T, jnp.eye(inputs, dtype=A.dtype))
    feedback = lq_gain(fixed_A, fixed_B, fixed_R, guess) @ to_x
    x, u = jnp.hstack([to_x, jnp.zeros_like(B)]), jnp.hstack([feedback, to_u])
    (X,) = gain_layer(states, inputs, precise)(T @ (A @ x + B @ u), x.T @ Q @ x + u.T @ R @ u)
    return symmetric(T.T @ X @ T), X


def _is_well_scaled(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Bool[Array, ""]:
    """Whether the optimum is near the identity already, as in the coordinates that interpolation and tuning use.

    It is if the gain that the identity suggests has about that cost. A guess far too large would be halved at least.
    """
    identity = jnp.eye(len(A), dtype=A.dtype)
    K = lq_gain(A, B, R, identity)
    stable, cost, _ = settle((A + B @ K).T, Q + K.T @ R @ K)
    return stable & (jnp.linalg.norm(cost - identity) < 0.4)


def _estimate_optimum(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Matrix:
    """A positive definite matrix near the optimum, by rough solves, each in the coordinates that the last one found."""
    identity = jnp.eye(len(A), dtype=A.dtype)

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        guess, _, count = state
        X, relative = _solve_near(guess, A, B, Q, R, precise=False)
        X = X + guess / _REACH + 10 * epsilon(A) * jnp.diag(jnp.diag(X))
        solved, none_tiny = (jnp.all(jnp.isfinite(cholesky(each))) for each in (X, relative - 10 / _REACH * identity))
        # A singular optimum always has tiny directions, so they are given one more solve and no more.
        settled = (jnp.trace(relative) < 10 * len(A)) & (none_tiny | (count > 0))
        return jnp.where(solved, X, guess), ~solved | settled, count + 1

    ready = _is_well_scaled(A, B, Q, R)
    start = jnp.where(ready, identity, Q + jnp.trace(R) / jnp.sum(B**2) * identity)
    return lax.while_loop(lambda state: ~state[1] & (state[2] < _ROUGH_SOLVES), improve, (start, ready, 0))[0]


@compiled_step
def _solve_lmi(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Matrix:
    """The LMI's optimum. Rough solves find coordinates in which it is near the identity; a precise one finishes."""
    return _solve_near(_estimate_optimum(*lax.stop_gradient((A, B, Q, R))), A, B, Q, R, precise=True)[0]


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
        verified &= held_fixed(riccati_residual(A, B, Q, R, X)) < epsilon(A) ** 0.25
    return K, verified
