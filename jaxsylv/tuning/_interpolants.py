"""The interpolating models that tuning moves through, and setting up that problem from a record."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Float

from jaxsylv.core import Matrix, is_stable, kernel, map_points, solve, solve_small_sylvester
from jaxsylv.reduction import (
    NODES,
    DataResponse,
    as_array,
    as_directions,
    balance_response,
    channel_weights,
    comparable,
    dominant_directions,
    extract_experiments,
    fitted_gain,
    group_points,
    instability_warning,
    normalised,
    stabilising_gain,
    state_weight,
    whiten,
)
from jaxsylv.sylvester import as_points
from jaxsylv.systems import Matrices, StateSpace, frequency_grid

from ._objectives import Objective, ResponseError, UserObjective, simulation_error, squared_weight
from ._parameters import Parameters, Sections, make_sections


class Interpolants(eqx.Module):
    """The map from parameters to a model that interpolates the data's response `target`, kept in complex Schur form."""

    sections: Sections
    target: Matrices
    response: ResponseError
    weight: Float[Array, ""]
    decay: Float[Array, ""]
    method: str = eqx.field(static=True)

    def _interpolation(self, parameters: Parameters) -> tuple[Matrix, Matrix, Matrix]:
        """`(S, L, C Π)`, where `A Π − Π S = −B L` is solved by back substitution."""
        inverse, L = self.sections.matrices(parameters)
        identity = jnp.eye(len(inverse), dtype=L.dtype)
        S, L, _ = whiten(solve(inverse, identity), L, self.response.nodes, self.response.weights)
        A, B, C, _ = self.target
        resolvents = map_points(lambda pole: solve(S - pole * identity, identity), S.size, jnp.diag(A))

        def row(solved: Array, k: Array) -> tuple[Array, None]:
            return solved.at[k].set((B[k] @ L + A[k] @ solved) @ resolvents[k]), None

        solution = lax.scan(row, jnp.zeros((len(A), len(S)), A.dtype), jnp.arange(len(A)), reverse=True)[0]
        return S, L, (C @ solution).real

    def anchor(self, parameters: Parameters) -> tuple[Matrix, Matrix, Matrix] | None:
        """For the fitted gain, the start's `(S − G L, G, L)`."""
        if self.method != "fit":
            return None
        S, L, H = self._interpolation(parameters)
        nodes, weights = self.response.nodes, self.response.weights
        G = fitted_gain(S, L, H, nodes, weights, self.response.target - self.target.D, self.decay)
        F, L, back = whiten(S - G @ L, L, nodes, weights)
        return F, solve(back, G), L

    def model(self, parameters: Parameters, anchor: Any) -> tuple[Matrices, Array]:
        """The model, and whether it is stable.

        The fitted gain is tuned along with the points, as a pair `(F, B)` that holds the poles. With `X S − F X = B L`,
        the model `(F, B, C Π X⁻¹)` is `(S − G L, G, C Π)` for `G = X⁻¹ B`.
        """
        S, L, H = self._interpolation(parameters)
        if anchor is None:
            G, verified = stabilising_gain(S, L, self.weight * jnp.exp(parameters.gain[0, 0]), self.decay, self.method)
            return Matrices(S - G @ L, G, H, self.target.D), verified
        change = 0.1 * parameters.gain
        F, B = anchor[0] - change @ anchor[2], anchor[1] + change
        return Matrices(F, B, solve(solve_small_sylvester(F, S, -B @ L).T, H.T).T, self.target.D), is_stable(
            F / self.decay
        )


def with_pinned(
    points: np.ndarray, directions: Any, pinned: Any, inputs: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points with the pinned ones added, a direction for each (NaN for the default), and which are pinned."""
    given = as_directions(directions, points, inputs)
    rows = [(point, np.full(inputs, np.nan) if given is None else given[index]) for index, point in enumerate(points)]
    pins = as_points(pinned, points.real.dtype) if pinned is not None and np.size(pinned) else points[:0]

    def is_pinned(point: complex, pins: Any = pins) -> bool:
        return bool(np.any(np.isclose(point, np.r_[pins, np.conj(pins)], rtol=1e-9, atol=0)))

    rows += [(pin, np.full(inputs, np.nan)) for pin in pins if not is_pinned(pin, points)]
    every = [
        (point, each)
        for point, row in rows
        for each in (np.eye(inputs) if is_pinned(point) and np.isnan(row[0]) else [row])
    ]
    listed = np.array([point for point, _ in every])
    return listed, np.array([each for _, each in every], complex), np.array([is_pinned(point) for point in listed])


def pose_problem(
    study: DataResponse,
    points: np.ndarray,
    directions: np.ndarray,
    pinned: np.ndarray,
    on_circle: bool,
    method: str,
    decay: Any,
    objective: Any,
    weight: Any,
    band: tuple[float, float],
) -> tuple[Interpolants, Objective, Callable[[Matrices, Parameters], tuple[StateSpace, dict[str, Any], list[str]]]]:
    """The family of models, the objective, and the way back from a model of that family to the user's units."""
    regression, surrogate, dtype = study.regression, study.surrogate, study.predictor.theta.dtype
    assert surrogate is not None and study.system is not None
    first, experiments = (
        regression.records[0],
        extract_experiments(regression.records, regression.layout, regression.readout),
    )
    warnings = [instability_warning(surrogate, True)] if surrogate.unstable else []
    surrogate = balance_response(surrogate.system, experiments, True) if surrogate.unstable else surrogate
    weights = comparable(surrogate.weights[0], np), comparable(surrogate.weights[1], np)
    target, data = surrogate.system.scaled(*weights), study.system.scaled(*weights)

    default = np.isnan(directions[:, 0])
    structure = group_points(points, np.where(default[:, None], 1, directions))
    heads, real = structure.heads, np.array([chain.real for chain in structure.chains])
    starts = np.where(real, points[heads].real, points[heads])
    gains = (target.transfer(starts) - target.D).astype(points.dtype)
    chosen = _directions(gains, (directions[heads] / weights[1]).astype(points.dtype), real)
    sections = make_sections(structure, starts, np.asarray(chosen), pinned[heads], on_circle, dtype)

    A, basis = scipy.linalg.schur(target.A, output="complex")
    schur = Matrices(A, basis.conj().T @ target.B, target.C @ basis + 0j, target.D)

    def response_error(band: tuple[float, float], weight: Any) -> ResponseError:
        angles, shares = frequency_grid(NODES, np.linalg.eigvals(target.leading(60).A), band)
        nodes, shares = np.exp(1j * angles), shares * squared_weight(weight, angles / first.dt)
        return ResponseError(*(as_array(each, dtype) for each in (nodes, shares, target.transfer(nodes))))

    whole = response_error((0.0, np.pi), None)
    interpolants = Interpolants(
        sections,
        Matrices(*(as_array(each, dtype) for each in schur)),
        whole,
        state_weight(starts.astype(points.dtype), decay),
        decay,
        method,
    )
    inverse: Any = tuple((1 / each).astype(dtype) for each in weights)
    loss: Objective
    if callable(objective):
        loss = UserObjective(objective, study.model(target.leading(1)), inverse)
    elif objective == "simulation":
        loss = simulation_error(experiments, channel_weights(experiments), weights, dtype)
    else:
        loss = whole if weight is None and band == (0.0, np.pi) else response_error(band, weight)

    def finish(model: Matrices, parameters: Parameters) -> tuple[StateSpace, dict[str, Any], list[str]]:
        import scipy.optimize

        final = sections.points(parameters.sections)
        inverse_S, L = (np.asarray(each, float) for each in sections.matrices(parameters))
        values, vectors = np.linalg.eig(inverse_S)
        across = (L @ vectors).T[scipy.optimize.linear_sum_assignment(np.abs(1 / final[:, None] - values))[1]] + 0j
        across = across / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-300)
        model = Matrices(*map(np.nan_to_num, model))
        wanted, reached = (np.einsum("koi,ki->ko", each.transfer(final), across) for each in (data, model))
        arrays = {
            "points": final,
            "directions": across * weights[1] / weights[1].max(),
            "mismatch": np.linalg.norm(reached - wanted) / np.linalg.norm(wanted),
        }
        return study.model(model.scaled(*inverse)), arrays, warnings

    return interpolants, loss, finish


@kernel
def _directions(gains: Array, given: Array, real: Array) -> Array:
    return normalised(jnp.where(jnp.isnan(given), dominant_directions(gains), given), real)
