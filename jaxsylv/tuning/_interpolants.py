"""The interpolating models that tuning moves through."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Float

from jaxsylv.linalg import Matrix, is_stable, solve, solve_small_sylvester, solve_upper
from jaxsylv.reduction import fitted_gain, stabilising_gain, whiten
from jaxsylv.systems import Matrices

from ._objectives import ResponseError
from ._parameters import Parameters, PointSections

# The order of the data's response changes from record to record. Padded to this, it changes no compiled shape.
_CAPACITY = 256


def triangularise(system: Matrices) -> Matrices:
    """The system in complex Schur form, padded with states that do nothing."""
    A, basis = scipy.linalg.schur(system.A, output="complex")
    spare, none = (0, -len(A) % _CAPACITY), (0, 0)
    B, C = basis.conj().T @ system.B, system.C @ basis
    return Matrices(np.pad(A, spare), np.pad(B, (spare, none)), np.pad(C, (none, spare)), system.D)


def _solve_triangular_sylvester(A: Array, order: Array, S: Matrix, right: Array) -> Array:
    """Solve `Π S − A Π = right` row by row, where `A` is upper triangular and only its first `order` rows count."""

    def substitute(A: Array, S: Matrix, right: Array, upwards: bool) -> Array:
        def solve_row(count: Array, solved: Array) -> Array:
            k = order - 1 - count if upwards else count
            shifted = S.T - A[k, k] * jnp.eye(len(S), dtype=S.dtype)
            return solved.at[k].set(solve(shifted, right[k] + A[k] @ solved))

        return lax.fori_loop(0, order, solve_row, jnp.zeros_like(right))

    fixed = lax.stop_gradient(S)
    return lax.custom_linear_solve(
        lambda X: X @ S - A @ X,
        right,
        lambda _, X: substitute(A, fixed, X, upwards=True),
        lambda _, X: substitute(A.T, fixed.T, X, upwards=False),
    )


class Interpolants(eqx.Module):
    """The map from parameters to a model that interpolates the data's response.

    Attributes:
        target: That response, from `triangularise`, with `target_order` states in use.
        response: The same on the unit circle.
        weight: The state weight of the stabilising gain.
    """

    sections: PointSections
    target: Matrices
    target_order: Any
    response: ResponseError
    weight: Float[Array, ""]
    decay: Float[Array, ""]
    method: str = eqx.field(static=True)

    def _make_generator(self, parameters: Parameters) -> tuple[Matrix, Matrix]:
        """`(S, L)` in well-conditioned coordinates."""
        inverse, L = self.sections.matrices(parameters)
        S = solve(inverse, jnp.eye(len(inverse), dtype=L.dtype))
        if self.method != "fit":
            return whiten(S, L, self.response.nodes, self.response.weights)[:2]
        # With its poles given, the model is the same in any coordinates, so those need no derivative.
        back = whiten(*lax.stop_gradient((S, L)), self.response.nodes, self.response.weights)[2]
        return solve_upper(back, S @ back), L @ back

    def _interpolate(self, parameters: Parameters) -> tuple[Matrix, Matrix, Matrix]:
        """`(S, L, C Π)`, where `A Π − Π S = −B L`."""
        S, L = self._make_generator(parameters)
        A, B, C, _ = self.target
        return S, L, (C @ _solve_triangular_sylvester(A, self.target_order, S, B @ L)).real

    def anchor(self, parameters: Parameters) -> tuple[Matrix, Matrix, Matrix]:
        """For the fitted gain, the start's `(S − G L, G, L)`."""
        S, L, H = self._interpolate(parameters)
        nodes, weights = self.response.nodes, self.response.weights
        G = fitted_gain(S, L, H, nodes, weights, self.response.target - self.target.D, self.decay)
        F, L, back = whiten(S - G @ L, L, nodes, weights)
        return F, solve_upper(back, G), L

    def model(self, parameters: Parameters, anchor: Any) -> tuple[Matrices, Array]:
        """The model, and whether it is stable.

        The fitted gain is tuned along with the points, as a pair `(F, B)` that holds the poles. With `X S − F X = B L`,
        the model `(F, B, C Π X⁻¹)` is `(S − G L, G, C Π)` for `G = X⁻¹ B`.
        """
        S, L, H = self._interpolate(parameters)
        if anchor is None:
            G, verified = stabilising_gain(S, L, self.weight * jnp.exp(parameters.gain[0, 0]), self.decay, self.method)
            return Matrices(S - G @ L, G, H, self.target.D), verified
        change = 0.1 * parameters.gain
        F, B = anchor[0] - change @ anchor[2], anchor[1] + change
        X = solve_small_sylvester(F, S, -B @ L)
        return Matrices(F, B, solve(X.T, H.T).T, self.target.D), is_stable(F / self.decay)
