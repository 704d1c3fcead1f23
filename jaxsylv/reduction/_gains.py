"""The free gain `G` of the model `(S − G L, G, H)`. Any gain keeps the interpolation; it decides everything else."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxsylv.core import Matrix, column_norms, epsilon, factorise, is_stable, solve, solve_small_sylvester
from jaxsylv.data import regress
from jaxsylv.lmi import optimal_gain
from jaxsylv.systems import Matrices, resolve

from ._generator import Structure

_REWEIGHTED_STEPS = 12
_NEWTON_STEPS = 12


def state_weight(points: Array, decay: Any) -> Float[Array, ""]:
    """Nearly zero, which puts the poles at `decay² / points`, unless a point is too far in for that to be stable."""
    outside = jnp.min(jnp.abs(points)) > decay * (1 + 1e-6)
    return jnp.where(outside, epsilon(points) ** 0.6, 0.1).astype(points.real.dtype)


def stabilising_gain(S: Matrix, L: Matrix, weight: Any, decay: Any, method: str) -> tuple[Matrix, Bool[Array, ""]]:
    """The dual of the stabilising state feedback, and whether it is verified."""
    Q, R = weight * jnp.eye(len(S), dtype=S.dtype), jnp.eye(len(L), dtype=S.dtype)
    K, verified = optimal_gain(S.T, L.T, Q, R, decay, method)
    return -K.T, verified


def fitted_gain(
    S: Matrix,
    L: Matrix,
    H: Matrix,
    nodes: Complex[Array, " nodes"],
    weights: Float[Array, " nodes"],
    target: Complex[Array, "nodes outputs inputs"],
    decay: Array | None,
) -> Matrix:
    """The gain that brings `H (zI − S + G L)⁻¹ G` nearest to `target`, with poles inside `decay` unless that is `None`.

    With `R = (zI − S + G L)⁻¹`, `N = I − L R G` and the error `E`, a change `Δ` of the gain changes the model by
    `H R Δ N` to first order. Gauss-Newton steps on that need a good start. Reweighted least squares gives one: clearing
    the denominator makes `E − (H R − E N⁻¹ L R) Δ N` exactly linear. Poles that leave the disc are mirrored back.
    """
    outputs, inputs = target.shape[1:]
    root = jnp.sqrt(weights)[:, None, None]

    def examine(G: Matrix, reweighted: Array) -> tuple[Array, Matrix]:
        HR, LR = jnp.split(resolve(S - G @ L, jnp.vstack([H, L]), nodes), [outputs], axis=1)
        N, error = jnp.eye(inputs, dtype=S.dtype) - LR @ G, target - HR @ G
        effect = HR - reweighted * error @ jax.vmap(solve)(N + epsilon(S) * jnp.eye(inputs, dtype=S.dtype), LR)
        jacobian = jnp.einsum("nos,nji->noisj", root * effect, N).reshape(-1, G.size)
        both = jnp.column_stack([jacobian, (root * error).ravel()])
        sizes = column_norms(both) + jnp.finfo(S.dtype).tiny ** 0.5
        step = regress(jnp.vstack([both.real, both.imag]) / (1e3 * sizes), G.size)[0][:, 0]
        return sizes[-1], (step * sizes[-1] / sizes[:-1]).reshape(G.shape)

    def allowed(G: Matrix) -> Array:
        return jnp.asarray(True) if decay is None else is_stable((S - G @ L) / decay)

    def advance(state: Any, index: Array) -> tuple[Any, None]:
        G, best, least, step = state
        reweighted, stable = index < _REWEIGHTED_STEPS, allowed(G)
        if decay is not None:
            weight = jnp.where(index == 0, 1e-2, epsilon(S) ** 0.6).astype(S.dtype)
            mirrored = G + stabilising_gain(S - G @ L, L, weight, decay, "riccati")[0]
            G = jnp.where(stable & (index > 0) | ~reweighted, G, mirrored)
            stable = allowed(G)
        error, change = examine(G, reweighted)
        better = stable & (error < least)
        best, least = jnp.where(better, G, best), jnp.where(better, error, least)
        step = jnp.where(better | (index == _REWEIGHTED_STEPS), change, step / 4)
        following = jnp.where(index < _REWEIGHTED_STEPS - 1, G + change, best + jnp.where(reweighted, 0, step))
        return (following, best, least, step), None

    G = jnp.zeros(L.T.shape, S.dtype) if decay is not None else stabilising_gain(S, L, 1e-2, 1.0, "riccati")[0]
    start = G, jnp.full_like(G, jnp.nan), jnp.asarray(jnp.inf, S.dtype), jnp.zeros_like(G)
    return lax.scan(advance, start, jnp.arange(_REWEIGHTED_STEPS + _NEWTON_STEPS))[0][1]


def placed_gain(S: Matrix, L: Matrix, structure: Structure, poles: Array) -> Matrix:
    """A gain that gives `S − G L` these poles: with any `(F, B)` that has them, `X S − F X = B L` and `G = X⁻¹ B`."""
    draws = np.random.default_rng(0).standard_normal((len(structure.chains), len(L)))
    F, B = structure.generator(poles[structure.heads], jnp.asarray(draws, poles.dtype))
    return solve(solve_small_sylvester(F.T, S, -B.T @ L), B.T)


def two_sided_gain(
    plant: Matrices, right: tuple[Structure, Array, Array], left: tuple[Structure, Array, Array], back: Matrix
) -> Matrix:
    """`(Υ Π)⁻¹ Υ B`, which also matches the moments on the left. Each side is `(structure, points, directions)`.

    `back` takes `Π` from Jordan coordinates to those in use.
    """

    def solution(A: Matrix, B: Matrix, structure: Structure, points: Array, directions: Array) -> Matrix:
        columns = []
        for chain, point, direction in zip(structure.chains, points, directions, strict=True):
            column = B @ direction
            for _ in range(chain.length):
                column = solve(point * jnp.eye(len(A), dtype=A.dtype) - A, column)
                columns.append(column)
        return structure.real_columns(jnp.column_stack(columns))

    upsilon = factorise(solution(plant.A.T, plant.C.T, *left))[0].T
    return solve(upsilon @ solution(plant.A, plant.B, *right) @ back, upsilon @ plant.B)
