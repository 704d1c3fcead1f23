"""The solution `G` of least Frobenius norm, as a correction to the least-squares one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsylv.data import with_ridge
from jaxsylv.linalg import solve, solve_upper, triangle

from ._predictor import Predictor


def min_norm_forcing(predictor: Predictor, start: Array, pushed: Callable[[Array], Array]) -> Array:
    """The term `residualᵀ G`, `(targets, columns)`, of the `G` with the least norm.

    Split `G` into `g₁` along the regressors and `g₂` along the residual. `g₂` forces the least-squares equation with
    `R₂₂ᵀ g₂`, which moves the regressors' image from `start` by `pushed(forcing)`. That leaves a small least-squares
    problem in `g₂` for `‖g₁‖² + ‖g₂‖²`.
    """
    count, targets, columns = predictor.layout.regressors, predictor.layout.targets, start.shape[1]
    # Exact data has no residual to lean on. Its factor is swapped out so that no derivative passes through it.
    factor = predictor.data.factor
    R = triangle(
        with_ridge(jnp.where(predictor.exact, jnp.eye(len(factor), factor.shape[1], dtype=factor.dtype), factor))
    )
    leftover = jnp.where(predictor.exact, 0, R[count:, count:])

    def along_regressors(image: Array) -> Array:
        return solve_upper(R[:count, :count], image, transposed=True).ravel()

    identity = jnp.eye(targets * columns, dtype=start.dtype)
    effect = jax.vmap(lambda g: along_regressors(pushed(leftover.T @ g.reshape(targets, columns))))(identity).T
    along_residual = -solve(identity + effect.conj().T @ effect, effect.conj().T @ along_regressors(start))
    return leftover.T @ along_residual.reshape(targets, columns)
