"""One gain, and one Lyapunov matrix, for every plant `[A B] + Σ Hᵢ Θᵢ Nᵢ` with `‖Θᵢ‖ ≤ 1`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsylv.core import InputError, epsilon
from jaxsylv.linalg import Matrix, cholesky, serial, settle, solve, symmetric

from ._gain import check_size
from ._layer import Layer, import_cvxpy


def _inequality(xp: Any, F: Any, spreads: Sequence[Any], Ns: Sequence[Any], P: Any, M: Any, scales: Any) -> list[Any]:
    """The block rows of `[[P − Σ εᵢ Hᵢ Hᵢᵀ, F M, 0], [·, P, (Nᵢ M)ᵀ], [·, ·, εᵢ I]]`, where `M = [P; K P]`."""
    states, sizes = P.shape[0], [N.shape[0] for N in Ns]
    rows = [
        [
            P - sum(scales[i] * spread for i, spread in enumerate(spreads)),
            F @ M,
            *(xp.zeros((states, k)) for k in sizes),
        ],
        [(F @ M).T, P, *((N @ M).T for N in Ns)],
    ]
    for i, N in enumerate(Ns):
        diagonal = [scales[i] * xp.eye(k) if j == i else xp.zeros((sizes[i], k)) for j, k in enumerate(sizes)]
        rows.append([xp.zeros((sizes[i], states)), N @ M, *diagonal])
    return rows


@functools.cache
def _robust_layer(states: int, inputs: int, sizes: tuple[int, ...]) -> Layer:
    """Maximise the margin of the inequality under `P ⪯ I`."""
    check_size(states)
    cp = import_cvxpy()
    F = cp.Parameter((states, states + inputs))
    spreads = [cp.Parameter((states, states)) for _ in sizes]
    Ns = [cp.Parameter((size, states + inputs)) for size in sizes]
    P, L = cp.Variable((states, states), symmetric=True), cp.Variable((inputs, states))
    scales, margin = cp.Variable(len(sizes)), cp.Variable()
    matrix = cp.bmat(_inequality(np, F, spreads, Ns, P, cp.vstack([P, L]), scales))
    constraints = [(matrix + matrix.T) / 2 >> margin * np.eye(matrix.shape[0]), P << np.eye(states)]
    return Layer(cp.Problem(cp.Maximize(margin), constraints), [F, *spreads, *Ns], [P, L, scales], precise=False)


@jax.custom_jvp
def _undifferentiable(problem: Any) -> Any:
    return problem


@_undifferentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError("A certified gain is not unique, so it has no gradient. Differentiate a design without a bound.")


def robust_gain(
    A: Matrix, B: Matrix, blocks: Sequence[tuple[Matrix, Matrix]], guess: Matrix, decay: Array | float
) -> tuple[Matrix, Float[Array, ""]]:
    """A gain `K`, and the margin by which it provably keeps all those plants' poles inside `decay`.

    The margin is the least eigenvalue of the inequality, computed here from `K` and not taken from the solver; it is a
    certificate only if positive. `guess` is a stabilising gain, which sets coordinates that suit the solver.
    """
    A, B, blocks, guess, decay = _undifferentiable((A, B, list(blocks), guess, jnp.asarray(decay, A.dtype)))
    states, inputs = B.shape
    identity = jnp.eye(states, dtype=A.dtype)
    T = cholesky(symmetric(settle((A + B @ guess) / decay, identity)[1]))
    to_u = 1 / jnp.maximum(jnp.linalg.norm(solve(T, B), axis=0), epsilon(A))
    change = jnp.block([[T, jnp.zeros_like(B)], [guess @ T, jnp.diag(to_u)]])
    F = solve(T, jnp.hstack([A, B]) @ change) / decay
    spreads, Ns = [], []
    for H, N in blocks:
        H, N = solve(T, H) / decay, N @ change
        balance = jnp.sqrt(jnp.linalg.norm(N) / jnp.linalg.norm(H))
        spreads.append(balance**2 * H @ H.T)
        Ns.append(N / balance)
    layer = _robust_layer(states, inputs, tuple(len(N) for N in Ns))
    P, L, scales = layer(F, *spreads, *Ns)
    K = solve(P, L.T).T
    matrix = symmetric(jnp.block(_inequality(jnp, F, spreads, Ns, P, jnp.vstack([P, K @ P]), scales))).astype(A.dtype)
    margin = serial(lambda each: jnp.linalg.eigvalsh(each))(jnp.nan_to_num(matrix))[0] - 1e3 * epsilon(
        A
    ) * jnp.linalg.norm(matrix)
    return guess + to_u[:, None] * solve(T.T, K.T).T, margin
