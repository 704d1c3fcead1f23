"""A fitted response as a controller sees it: sampled, with whole samples of dead time apart, and in standard units."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxsylv.data import FrequencyResponse
from jaxsylv.estimation.responses import ResponseEstimate, draw_responses
from jaxsylv.linalg import AnyArray, power_of_two, resolvent
from jaxsylv.systems import Matrices, hold_inputs, points_at

from ..regulators.tuned._on_model import Model

_DRAWS = 200


class Sampling(eqx.Module):
    """The choices that take an estimate to a `Model`.

    Attributes:
        states, of_u, of_y: One standard unit of each state, input and output.
        lag, rest: The whole samples of dead time, and the seconds of it that are left.
    """

    states: Float[AnyArray, " states"]
    of_u: Float[AnyArray, " inputs"]
    of_y: Float[AnyArray, " outputs"]
    dt: float = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    rest: float = eqx.field(static=True)

    @classmethod
    def of(cls, estimate: ResponseEstimate, dt: float) -> "Sampling":
        """For a concrete estimate. In the middle of the band, gains are about 1 and each state acts as it is moved."""
        dead_time, units = estimate.find_dead_time(estimate.point), estimate.units
        lag, rest = (estimate.lag, 0.0) if dead_time is None else divmod(float(dead_time), dt)
        A, B, C, _ = plant = _sample(estimate, estimate.realise(estimate.point, estimate.readout), dt, rest)
        points = np.exp(1j * min(units.frequency * dt, 0.3) * np.array([0.5, 1, 2]))
        of_u = 1 / units.inputs
        of_y = np.abs(plant.transfer(points) * of_u).mean(axis=0).max(axis=1)
        moved = np.linalg.norm(resolvent(A, B * of_u, points), axis=(0, 2))
        acting = np.linalg.norm(resolvent(A.T, C.T / of_y, points), axis=(0, 2))
        states = power_of_two(np.sqrt(moved / np.maximum(acting, 1e-30 * acting.max()) / np.abs(points[1] - 1)))
        return cls(states.astype(A.dtype), of_u, of_y.astype(A.dtype), dt, int(lag), rest)

    def standardise(self, estimate: ResponseEstimate, system: Matrices) -> Matrices:
        """A model of the estimate, or a batch."""
        A, B, C, D = _sample(estimate, system, self.dt, self.rest)
        scale = self.states[:, None]
        return Matrices(A * scale.T / scale, B / scale, C * scale.T, D).scaled(1 / self.of_y, self.of_u)

    def describe(self, estimate: ResponseEstimate, data: FrequencyResponse) -> Model:
        """The estimate as a design takes it."""
        standard, inputs = (
            self.standardise(estimate, estimate.realise(estimate.point, estimate.readout)),
            len(self.of_u),
        )
        delay, sources = (self.lag,) * inputs, tuple(range(inputs))
        return Model(standard, delay, sources, self.of_u, self.of_y, self.dt, data.input_names, data.output_names)

    def draw(self, estimate: ResponseEstimate) -> tuple[Any, ...]:
        """A concrete estimate and its plausible plants, as `make_tuner` takes them."""
        normals = np.random.default_rng(0).standard_normal((1 + _DRAWS, estimate.point.size + estimate.readout.size))
        normals[0] = 0
        plants, inputs = draw_responses(estimate, normals.astype(estimate.point.dtype))[0], len(self.of_u)
        return (
            self.standardise(estimate, plants),
            np.full((len(normals), inputs), float(self.lag)),
            tuple(range(inputs)),
        )


def _sample(estimate: ResponseEstimate, system: Matrices, dt: float, rest: float) -> Matrices:
    return system if estimate.units.dt else Matrices(*hold_inputs(system, dt, rest))


def measure_misfit(estimate: ResponseEstimate, data: FrequencyResponse, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """The measured angles up to the Nyquist frequency, and there the measured plant less its model.

    Continuous data gets the hold that its model gets.
    """
    units, omega = estimate.units, np.asarray(data.omega, float)
    kept = (omega > 0) & (omega * dt <= np.pi * (1 + 1e-6)) & (omega >= units.band[0]) & (omega <= units.band[1])
    angles, dead_time = np.minimum(omega[kept] * dt, np.pi), estimate.find_dead_time(estimate.point)
    model = estimate.realise(estimate.point, estimate.readout).transfer(points_at(omega[kept], data.dt))
    lag = estimate.lag if dead_time is None else dead_time / dt
    misfit = np.asarray(data.response)[kept] - model * np.exp(-1j * lag * angles)[:, None, None]
    hold = np.ones(len(angles)) if data.dt else np.exp(-0.5j * angles) * np.sinc(angles / (2 * np.pi))
    return angles, misfit * hold[:, None, None]
