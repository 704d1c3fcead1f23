"""What tuning minimises.

Each objective takes a model in the weighted units, and returns a scalar of about unit size.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import InputError, as_real, epsilon, name_units, replace
from jaxsylv.linalg import resolve_on_circle
from jaxsylv.systems import Matrices, StateSpace

from ._simulation import SimulationError

WHOLE_BAND = (0.0, np.pi)


class ResponseError(eqx.Module):
    """The log of the weighted H2 distance from the data's response, relative to that response."""

    nodes: Complex[Array, " nodes"]
    weights: Float[Array, " nodes"]
    target: Complex[Array, "nodes outputs inputs"]

    def __call__(self, model: Matrices) -> Float[Array, ""]:
        error = resolve_on_circle(model.A, model.C, self.nodes) @ model.B + model.D - self.target

        def energy(response: Array) -> Array:
            return jnp.sum(self.weights[:, None, None] * (response.real**2 + response.imag**2))

        return jnp.log(energy(error) / energy(self.target) + epsilon(model.A) ** 2) / 2


class UserObjective(eqx.Module):
    """The user's function of the model in the user's units."""

    function: Callable[[StateSpace], Any]
    template: StateSpace
    weights: tuple[Float[Array, " outputs"], Float[Array, " inputs"]]

    def __call__(self, model: Matrices) -> Float[Array, ""]:
        value = jnp.asarray(self.function(replace(self.template, **model.scaled(*self.weights)._asdict())))
        if value.size != 1 or jnp.iscomplexobj(value):
            raise InputError(f"The objective must return one real number, not {value.dtype}{list(value.shape)}.")
        return value.reshape(()).astype(model.A.dtype)


Objective = ResponseError | SimulationError | UserObjective


def as_band(band: Any, dt: float) -> tuple[float, float]:
    """A band in rad/s as angles."""
    edges = np.array(WHOLE_BAND) if band is None else as_real(band, "band", float).ravel() * dt
    if edges.shape != (2,) or not 0 <= edges[0] < min(edges[1], np.pi):
        unit = name_units(dt).frequency
        raise InputError(f"band must be (low, high) in {unit}, with 0 ≤ low < high and low under {np.pi / dt:.6g}.")
    return float(edges[0]), float(min(edges[1], np.pi))


def squared_weight(weight: Any, frequencies: np.ndarray) -> np.ndarray:
    """The squared magnitude of a weight: a scalar `StateSpace`, or a function of frequencies in rad/s."""
    if weight is None:
        return np.ones(len(frequencies))
    if not isinstance(weight, StateSpace) and not callable(weight):
        raise InputError("weight must be a function of the frequencies in rad/s, or a StateSpace.")
    values = weight.frequency_response(frequencies) if isinstance(weight, StateSpace) else weight(frequencies)
    values = np.abs(np.asarray(values)).ravel() ** 2
    if values.shape != frequencies.shape or not np.isfinite(values).all() or not values.any():
        raise InputError("weight must give one finite value per frequency, and not all zero.")
    return values
