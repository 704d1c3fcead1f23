"""Least squares on a compressed factor, differentiated through the equation rather than the factorisation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxsylv.core import epsilon, namespace
from jaxsylv.linalg import Matrix, column_norms, condense, factorise, solve, solve_upper, triangle_tangent

from ._compress import with_ridge


def rounding_level(theta: Matrix) -> Array:
    """Per target, the residual that rounding alone leaves when the columns have unit norm."""
    return epsilon(theta) * (1 + (theta**2).sum(axis=0)) ** 0.5


def at_rounding_level(residual: Matrix, theta: Matrix) -> Bool[Array, " targets"]:
    """Per target, whether the regression is exact."""
    return column_norms(residual) < 100 * rounding_level(theta)


def regress(factor: Matrix, regressors: int) -> tuple[Matrix, Matrix]:
    """Regress the later columns of `factor` on the first `regressors`.

    Returns the coefficients, and the triangular factor of all columns under the ridge. The tangent of its last block
    is not triangular: use that block only as a stand-in for the residual.
    """
    return (_regress if namespace(factor) is np else _differentiable_regress)(factor, regressors)


def _regress(factor: Matrix, regressors: int) -> tuple[Matrix, Matrix]:
    R = condense(with_ridge(factor))
    return solve_upper(R[:regressors, :regressors], R[:regressors, regressors:]), R


_differentiable_regress = jax.custom_jvp(_regress, nondiff_argnums=(1,))


@_differentiable_regress.defjvp
def _regress_jvp(regressors: int, primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Any, Any]:
    (factor,), (tangent,) = primals, tangents
    theta, triangle = regress(factor, regressors)
    X, Y = factor[:, :regressors], factor[:, regressors:]
    dX, dY = tangent[:, :regressors], tangent[:, regressors:]
    Q, R = factorise(with_ridge(X))
    # An exact fit has no residual. What rounding leaves of one would be magnified by 1/eps² when the lag is too long.
    residual = Y - X @ theta
    residual = jnp.where(at_rounding_level(residual, theta), 0, residual)
    Q, pushed = Q[: len(X)], dY - dX @ theta
    dtheta = solve(R, Q.T @ pushed + solve(R.T, dX.T @ residual))

    leading, last = triangle[:regressors, :regressors], triangle[regressors:, regressors:]
    dleading = triangle_tangent(leading, solve_upper(leading, R.T @ (Q.T @ dX), transposed=True))
    dlast = solve(last.T, residual.T @ pushed)
    dtriangle = jnp.block([[dleading, dleading @ theta + leading @ dtheta], [jnp.zeros_like(theta.T), dlast]])
    return (theta, triangle), (dtheta, dtriangle)
