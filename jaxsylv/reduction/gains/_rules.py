"""The free gain `G` of the model `(S − G L, G, H)`. Any gain keeps the interpolation; it decides everything else."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsylv.core import epsilon, namespace, portable
from jaxsylv.linalg import Matrix, factorise, resolvent, solve, solve_small_sylvester
from jaxsylv.lmi import optimal_gain
from jaxsylv.systems import Matrices

from ..points._generator import PointStructure


def state_weight(points: Any, decay: Any) -> Float[Array, ""]:
    """Nearly zero, which puts the poles at `decay² / points`, unless a point is too far in for that to be stable."""
    xp = namespace(points, decay)
    outside = xp.min(xp.abs(points)) > decay * (1 + 1e-6)
    return xp.where(outside, epsilon(points) ** 0.6, 0.1).astype(points.real.dtype)


def stabilising_gain(S: Matrix, L: Matrix, weight: Any, decay: Any, method: str) -> tuple[Matrix, Bool[Array, ""]]:
    """The dual of the stabilising state feedback, and whether it is verified."""
    Q, R = weight * np.eye(len(S), dtype=S.dtype), np.eye(len(L), dtype=S.dtype)
    K, verified = optimal_gain(S.T, L.T, Q, R, decay, method)
    return -K.T, verified


@portable
def damping_gain(S: Matrix, L: Matrix, decay: Any, weight: float = 1.0) -> Matrix:
    """A stabilising gain from the points alone. The greater the `weight`, the further in it draws the poles."""
    return stabilising_gain(S, L, weight, 1.0 if decay is None else decay, "riccati")[0]


def placed_gain(S: Matrix, L: Matrix, structure: PointStructure, poles: Array) -> Matrix:
    """A gain that gives `S − G L` these poles: with any `(F, B)` that has them, `X S − F X = B L` and `G = X⁻¹ B`."""
    xp = namespace(S, L, poles)
    draws = np.random.default_rng(0).standard_normal((len(structure.chains), len(L)))
    F, B = structure.generator(poles[structure.heads], draws.astype(poles.dtype), xp)
    return solve(solve_small_sylvester(F.T, S, -B.T @ L), B.T)


def two_sided_gain(
    plant: Matrices, right: tuple[PointStructure, Array, Array], left: tuple[PointStructure, Array, Array], back: Matrix
) -> Matrix:
    """`(Υ Π)⁻¹ Υ B`, which also matches the moments on the left. Each side is `(structure, points, directions)`.

    `back` takes `Π` from Jordan coordinates to those in use.
    """
    xp = namespace(plant, right, left, back)

    def solution(A: Matrix, B: Matrix, structure: PointStructure, points: Array, directions: Array) -> Matrix:
        columns = []
        for chain, point, direction in zip(structure.chains, points, directions, strict=True):
            column = B @ direction
            for _ in range(chain.length):
                column = resolvent(A, column[:, None], point[None])[0, :, 0]
                columns.append(column)
        return structure.real_columns(xp.column_stack(columns), xp)

    upsilon = factorise(solution(plant.A.T, plant.C.T, *left))[0].T
    return solve(upsilon @ solution(plant.A, plant.B, *right) @ back, upsilon @ plant.B)
