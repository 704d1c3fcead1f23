"""What tuning minimises.

Each objective takes a model in the weighted units, and returns a scalar of about unit size.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import InputError, as_real, epsilon, replace
from jaxsylv.estimation import Segment, cut_segments, simulate_segment
from jaxsylv.systems import Matrices, Signals, StateSpace, resolve


class ResponseError(eqx.Module):
    """The log of the weighted H2 distance from the data's response, relative to that response."""

    nodes: Complex[Array, " nodes"]
    weights: Float[Array, " nodes"]
    target: Complex[Array, "nodes outputs inputs"]

    def __call__(self, model: Matrices) -> Float[Array, ""]:
        error = resolve(model.A, model.C, self.nodes) @ model.B + model.D - self.target

        def energy(response: Array) -> Array:
            return jnp.sum(self.weights[:, None, None] * (response.real**2 + response.imag**2))

        return jnp.log(energy(error) / energy(self.target) + epsilon(model.A) ** 2) / 2


class SimulationError(eqx.Module):
    """The log of the simulation error on the records, relative to the outputs, each scaled to unit size."""

    segments: list[Segment]
    weights: tuple[Float[Array, " outputs"], Float[Array, " inputs"]]

    def __call__(self, model: Matrices) -> Float[Array, ""]:
        error = sum(jnp.sum(simulate_segment(model.scaled(*self.weights), each)[0] ** 2) for each in self.segments)
        return jnp.log(error / sum(jnp.sum(y**2) for _, y, _ in self.segments) + epsilon(model.A) ** 2) / 2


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


def simulation_error(experiments: Sequence[Signals], standard: Any, weights: Any, dtype: Any) -> SimulationError:
    """`SimulationError` for models under `weights`, where the weights `standard` give the signals unit size."""
    segments = cut_segments([(u / standard[1], y * standard[0]) for u, y in experiments])
    cast: list[Any] = [tuple(np.asarray(part, dtype) for part in segment) for segment in segments]
    ratios: Any = tuple((new / old).astype(dtype) for new, old in zip(standard, weights, strict=True))
    return SimulationError(cast, ratios)


def as_band(band: Any, dt: float) -> tuple[float, float]:
    """A band in rad/s as angles."""
    edges = np.array([0, np.pi]) if band is None else as_real(band, "band", float).ravel() * dt
    if edges.shape != (2,) or not 0 <= edges[0] < min(edges[1], np.pi):
        raise InputError(f"band must be (low, high) in rad/s, with 0 ≤ low < high and low under {np.pi / dt:.6g}.")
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
