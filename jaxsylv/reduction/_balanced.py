"""The data's own transfer function as a state-space system, and what it says about stability."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsylv.core import namespace
from jaxsylv.data import Layout
from jaxsylv.sylvester import polynomials
from jaxsylv.systems import Matrices, Signals, balance, measure_spread, simulation_errors, stabilised

MARGINAL = 1 - 1e-7
_MOST_STATES = 240
_EVIDENCE = 4000


def realise(theta: Any, scale: Any, layout: Layout, readout: Any) -> Matrices:
    """A predictor's transfer function in the user's units: in observer form, unless it has states of its own."""
    xp, (a, b) = namespace(theta, scale, readout), polynomials(theta, layout)
    states, outputs = layout.states, layout.outputs
    if states:
        C = xp.vstack([xp.eye(states, dtype=a.dtype), -a[1, states:, :states]])
        system = Matrices(-a[1, :states, :states], b[1, :states], C, xp.vstack([0 * b[1, :states], b[1, states:]]))
    else:
        size = layout.lag * outputs
        A = xp.hstack([-a[1:].reshape(size, outputs), xp.eye(size, size - outputs, dtype=a.dtype)])
        system = Matrices(A, (b[1:] - a[1:] @ b[0]).reshape(size, -1), xp.eye(outputs, size, dtype=a.dtype), b[0])
    A, B, C, D = system.scaled(scale[layout.inputs :], 1 / scale[: layout.inputs])
    return Matrices(A, B, readout @ C, readout @ D)


def channel_weights(experiments: Sequence[Signals]) -> tuple[np.ndarray, np.ndarray]:
    """The `(outputs, inputs)` for `Matrices.scaled` that give every signal unit size."""
    return 1 / measure_spread([y for _, y in experiments]), measure_spread([u for u, _ in experiments])


def comparable(weights: Any, xp: Any = jnp) -> Any:
    """Equal weights, which keep the user's units, unless the channels differ by too much to share a unit."""
    return xp.where(xp.max(weights) < 1e3 * xp.min(weights), xp.max(weights), weights)


@dataclasses.dataclass(frozen=True)
class BalancedResponse:
    """A predictor, balanced, and cut down to the states that matter.

    Attributes:
        system: In the user's units. It is stable, unless the data says that the plant is not.
        radius: 1 for a stable plant. Otherwise a radius outside all poles, on whose circle errors are measured.
        weights: The `(outputs, inputs)` weights under which `system.slowed(1 / radius)` is balanced.
    """

    system: Matrices
    hankel_values: np.ndarray
    radius: float
    weights: tuple[np.ndarray, np.ndarray]

    @property
    def unstable(self) -> bool:
        """Whether the data says that the plant is not asymptotically stable."""
        return self.radius > 1

    @property
    def weighted(self) -> Matrices:
        """The stable, weighted system to approximate."""
        return self.weigh(self.system)

    def weigh(self, model: Matrices) -> Matrices:
        """A model in the user's units, as it compares with `weighted`."""
        return model.scaled(*self.weights).slowed(1 / self.radius)

    def enclosing(self, model: Matrices) -> "BalancedResponse":
        """The same system, on a circle outside the poles of `model` too."""
        return self if model.radius < self.radius else _balanced(self.system, 1.01 * model.radius, self.weights)

    def restore(self, model: Matrices) -> Matrices:
        """An approximation of `weighted`, back in the user's units."""
        return model.slowed(self.radius).scaled(1 / self.weights[0], 1 / self.weights[1])

    def reweighted(self, weights: tuple[np.ndarray, np.ndarray]) -> "BalancedResponse":
        """The same system, balanced under other weights."""
        return _balanced(self.system, self.radius, weights)


def _balanced(system: Matrices, radius: float, weights: tuple[np.ndarray, np.ndarray]) -> BalancedResponse:
    balanced, values = balance(system.scaled(*weights).slowed(1 / radius), _MOST_STATES)
    response = BalancedResponse(balanced, values, radius, weights)
    return dataclasses.replace(response, system=response.restore(balanced))


def balance_response(system: Matrices, experiments: Sequence[Signals], stable: bool | None = None) -> BalancedResponse:
    """Balance a predictor. With `stable`, unstable poles are mirrored whatever the data says.

    A long predictor of a noisy record often has unstable poles that mean nothing. They count as the plant's only if
    mirroring them more than doubles the error in simulating the record.
    """
    weights, radius = channel_weights(experiments), system.radius
    if radius < MARGINAL:
        return _balanced(system, 1.0, _even_out(system, 1.0, weights))
    samples = max(len(u) for u, _ in experiments)
    circle = max(radius, 1.0) * (1 + min(0.02, 10 / samples))
    whole = _balanced(system, circle, _even_out(system, circle, weights))
    tamed = stabilised(whole.system, 1 - 0.1 / samples)
    if not stable:
        evidence = [(u[:_EVIDENCE], y[:_EVIDENCE]) for u, y in experiments]
        if simulation_errors(tamed, evidence).max() > 2 * simulation_errors(whole.system, evidence).max() + 1e-7:
            return whole
    return _balanced(tamed, 1.0, whole.weights)


def _even_out(system: Matrices, radius: float, weights: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """`weights`, unless the outputs blew up: their size then says nothing, and the plant's gain takes its place."""
    if radius == 1:
        return weights
    response = system.scaled(np.ones(len(system.C)), weights[1]).transfer(
        radius * np.exp(1j * np.array([0.1, 1.0, 2.5]))
    )
    return 1 / np.maximum(np.abs(response).max(axis=(0, 2)), 1e-300), weights[1]
