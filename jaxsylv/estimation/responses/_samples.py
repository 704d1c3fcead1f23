"""A frequency response in the standard form in which it is fitted.

The fit is always in continuous time. A sampled response gets there by the bilinear map, under which a rational function
stays one of the same order, and a stable one stays stable.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from jaxsylv.core import epsilon, namespace
from jaxsylv.data import FrequencyResponse
from jaxsylv.linalg import AnyArray
from jaxsylv.systems import Matrices, to_disc

# Where the scatter of a measurement is this share of its size, a fit that heeds noise halves its weight.
_USUAL_SCATTER = 0.05


class Samples(NamedTuple):
    """Values at points `s` of the imaginary axis. If all channels share their weights, those have shape `(n, 1, 1)`."""

    s: Complex[AnyArray, " frequencies"]
    values: Complex[AnyArray, "frequencies outputs inputs"]
    weights: Float[AnyArray, "frequencies #outputs #inputs"]

    @property
    def frequencies(self) -> np.ndarray:
        """The frequencies that have a logarithm: neither zero nor, as the Nyquist frequency becomes, infinite."""
        return self.s.imag[(self.s.imag > 0) & (self.s.imag < 1e12)]

    def advanced(self, turn: AnyArray) -> "Samples":
        """With each frequency's phase advanced by an angle, which takes a delay out."""
        return self._replace(values=self.values * namespace(turn).exp(1j * turn)[:, None, None])

    def thinned(self, count: int) -> "Samples":
        """About `count` samples that stand for all: evenly spread in index, in log frequency and along the curve."""
        if len(self.s) <= count:
            return self
        moves = np.linalg.norm(self.weights[1:] * np.diff(self.values, axis=0), axis=(1, 2))
        octaves = np.diff(np.log(np.clip(self.s.imag, *self.frequencies[[0, -1]])))
        spacing = 0.4 / len(moves) + 0.4 * moves / (moves.sum() + 1e-300) + 0.2 * octaves / octaves.sum()
        progress = np.r_[0, np.cumsum(spacing)]
        kept = np.unique(np.searchsorted(progress, np.linspace(0, progress[-1], count)).clip(max=len(moves)))
        shares = np.diff(np.r_[-0.5, (kept[1:] + kept[:-1]) / 2, len(moves) + 0.5])
        return Samples(self.s[kept], self.values[kept], self.weights[kept] * np.sqrt(shares)[:, None, None])


class Pins(NamedTuple):
    """Samples that a model must pass through, each along one input direction. A very large weight holds it there."""

    s: Complex[AnyArray, " pins"]
    directions: Complex[AnyArray, "pins inputs"]

    def find_rows(self, samples: Samples) -> AnyArray:
        """Their places among the samples."""
        return namespace(self, samples).abs(samples.s.imag - self.s.imag[:, None]).argmin(axis=1)

    def weigh(self, samples: Samples) -> Complex[AnyArray, "pins inputs"]:
        """The directions, times that weight."""
        weights = samples.weights[self.find_rows(samples)].max(axis=(1, 2))
        return self.directions * weights[:, None] * (len(samples.s) ** 0.5 * epsilon(weights) ** -0.2)


def join(first: Samples, second: Samples) -> Samples:
    """The samples of both."""
    xp, channels = namespace(first, second), np.broadcast_shapes(first.weights.shape[1:], second.weights.shape[1:])
    weights = [xp.broadcast_to(each.weights, (len(each.s), *channels)) for each in (first, second)]
    return Samples(*map(xp.concatenate, ([first.s, second.s], [first.values, second.values], weights)))


class ResponseScales(eqx.Module):
    """The scales that take a response to its standard form, where frequencies and gains are about 1.

    Attributes:
        band: The lowest and highest frequency that count, in rad/s.
        relative: Whether each error is divided by the size of its sample.
        heeds_noise: Whether samples that sink into noise then count for less.
    """

    frequency: Float[AnyArray, ""]
    outputs: Float[AnyArray, " outputs"]
    inputs: Float[AnyArray, " inputs"]
    band: Float[AnyArray, " 2"]
    dt: float = eqx.field(static=True)
    relative: bool = eqx.field(static=True)
    heeds_noise: bool = eqx.field(static=True)

    @classmethod
    def of(cls, data: FrequencyResponse, band: np.ndarray, relative: bool, heeds_noise: bool) -> "ResponseScales":
        """For concrete data. Channels are scaled apart only if their weights differ anyway."""
        omega, sizes = np.asarray(data.omega, float), np.abs(np.asarray(data.response, complex)).max(axis=0)
        sizes = np.maximum(sizes, 1e-30 * sizes.max())
        outputs = sizes.max(axis=1)
        inputs = (sizes / outputs[:, None]).max(axis=0)
        if not relative and data.errors is None:
            outputs, inputs = np.full_like(outputs, sizes.max()), np.ones_like(inputs)
        return cls(np.sqrt(omega[omega > 0][0] * omega[-1]), outputs, inputs, band, data.dt, relative, heeds_noise)

    @property
    def gains(self) -> Float[AnyArray, "outputs inputs"]:
        """The scale of each channel."""
        return self.outputs[:, None] * self.inputs

    @property
    def pivot(self) -> Any:
        """For a sampled response, the `s` at which `z` is infinite."""
        return 2 / (self.dt * self.frequency)

    def place(self, omega: AnyArray) -> AnyArray:
        """The points `s` for frequencies in rad/s."""
        xp = namespace(self, omega)
        return 1j * (self.pivot * xp.abs(xp.tan(omega * self.dt / 2)) if self.dt else omega / self.frequency)

    def lag_phase(self, s: AnyArray) -> AnyArray:
        """The phase lag at points `s` of a unit delay: one standard unit of time, or one sample."""
        return 2 * namespace(self, s).arctan(s.imag / self.pivot) if self.dt else s.imag

    def standardise(self, data: FrequencyResponse) -> Samples:
        """The samples, with weights under which they have a norm of 1."""
        xp, values = namespace(self, data), data.response / self.gains
        if data.errors is not None:
            weights = self.gains / data.errors
        elif self.relative:
            sizes = _measure_sizes(values)
            weights = 1 / (sizes + _measure_scatter(sizes) / _USUAL_SCATTER if self.heeds_noise else sizes)
        else:
            weights = xp.ones((len(values), 1, 1), values.real.dtype)
        weights = weights * ((data.omega >= self.band[0]) & (data.omega <= self.band[1]))[:, None, None]
        weights = weights / xp.max(weights)
        return Samples(self.place(data.omega), values, weights / xp.sqrt(energy(weights * values)))

    def restore(self, system: Matrices) -> Matrices:
        """A system in the user's units, sampled if the response was."""
        system = system.scaled(self.outputs, self.inputs)
        if self.dt:
            return Matrices(*to_disc(system, self.pivot))
        root = namespace(self).sqrt(self.frequency)
        return Matrices(system.A * self.frequency, system.B * root, system.C * root, system.D)


def energy(values: AnyArray) -> AnyArray:
    """The sum of the squared magnitudes."""
    return (values.real**2 + values.imag**2).sum()


def measure_correlation(errors: AnyArray) -> AnyArray:
    """The factor by which errors that resemble their neighbours, as a misfit's do, count for fewer than they are."""
    alike = (errors[1:] * errors[:-1].conj()).real.sum() / (energy(errors) + np.finfo(errors.dtype).tiny)
    alike = namespace(errors).clip(alike, 0, 0.95)
    return (1 + alike) / (1 - alike)


def _measure_sizes(values: AnyArray) -> AnyArray:
    """The magnitudes, except that one which lies far below both its neighbours, as noise can, is raised."""
    xp, squares = namespace(values), values.real**2 + values.imag**2
    padded = xp.concatenate([squares[1:2], squares, squares[-2:-1]])
    squares = xp.maximum(squares, xp.minimum(padded[:-2], padded[2:]) / 4)
    # A channel that is exactly zero has no relative error, and is held to that of the others.
    others = squares.max(axis=(1, 2), keepdims=True) + epsilon(squares) ** 2
    return xp.sqrt(xp.where(squares > epsilon(squares) ** 2 * others, squares, others))


def _measure_scatter(sizes: AnyArray) -> AnyArray:
    """How far the sizes around each sample typically lie from the mean of their two neighbours."""
    xp, padded = namespace(sizes), namespace(sizes).pad(sizes, [(8, 8), (0, 0), (0, 0)], mode="reflect")
    apart = xp.abs(padded[1:-1] - (padded[2:] + padded[:-2]) / 2)
    return xp.median(xp.stack([apart[start : start + len(sizes)] for start in range(15)]), axis=0)
