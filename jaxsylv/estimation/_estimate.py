"""What every kind of fitted model offers, and the plausible plants around it."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Float

from jaxsylv.core import namespace, portable
from jaxsylv.data import Record
from jaxsylv.linalg import AnyArray, Matrix
from jaxsylv.systems import Matrices, count_line


class Scales(eqx.Module):
    """Each channel's standard unit: its spread in the record that the choices were made on."""

    u: Float[AnyArray, " inputs"]
    y: Float[AnyArray, " outputs"]


class OperatingPoint(NamedTuple):
    """Inputs and outputs, in the log's own values, at which the model is in equilibrium."""

    u: Float[AnyArray, " inputs"]
    y: Float[AnyArray, " outputs"]


class Draws(NamedTuple):
    """A batch of plants in standard units, each with the dead times of its copies of the inputs `sources`."""

    plants: Matrices
    delay: Float[np.ndarray, "draws copies"]
    sources: tuple[int, ...]


class Estimate(eqx.Module):
    """A low-order model, and all that it takes to draw plausible ones or to fit it again.

    The model's inputs are delayed copies of the record's: copy `k` is input `sources[k]`, `delay[k]` samples late.

    Attributes:
        root: A square root of the covariance of the parameters, widened.
        widening: See `Residuals.widening`.
        noise, move: In standard units, each output's noise per sample, and the range of each input in the record.
        gain_range: Under a bend or a coarse sensor, the least and the greatest factor on each copy's gain.
        settles: Whether the model comes to rest well within the record.
        block: The samples to a block of the means that it was fitted to.
        weight: How probable it is, beside its rivals.
    """

    root: Matrix
    widening: Float[AnyArray, ""]
    units: Scales
    operating_point: OperatingPoint
    noise: Float[AnyArray, " outputs"]
    move: Float[AnyArray, " inputs"]
    delay: tuple[int, ...] = eqx.field(static=True)
    sources: tuple[int, ...] = eqx.field(static=True)
    settles: bool = eqx.field(static=True)
    block: int = eqx.field(static=True)
    gain_range: Float[AnyArray, "2 copies"] | None = eqx.field(default=None, kw_only=True)
    weight: float = eqx.field(static=True, default=1.0, kw_only=True)

    @property
    @abc.abstractmethod
    def criterion(self) -> str:
        """The error that was fitted, as a user would call it: `"prediction"` or `"simulation"`."""

    @property
    @abc.abstractmethod
    def at_rest(self) -> bool:
        """Whether the records were taken to start in equilibrium."""

    @property
    @abc.abstractmethod
    def drifts(self) -> bool:
        """Whether a smooth drift was fitted beside the model."""

    @property
    @abc.abstractmethod
    def standard_plant(self) -> Matrices:
        """The model in standard units, without its dead time."""

    @abc.abstractmethod
    def vary(self, steps: Float[AnyArray, "draws parameters"]) -> Matrices:
        """That model after each of these changes of its parameters."""

    @abc.abstractmethod
    def refit(self, records: Sequence[Record], steps: int) -> tuple[Self, AnyArray]:
        """See `refit_estimate`."""

    @abc.abstractmethod
    def list_errors(self, records: Sequence[Record]) -> list[Float[np.ndarray, "outputs blocks"]]:
        """Each concrete record's errors in standard units, beside all that was fitted; NaN where they do not count."""

    @property
    def plant(self) -> Matrices:
        """The model in the user's units, without its dead time."""
        return self.restore(self.standard_plant)

    @property
    def input_delay(self) -> tuple[int, ...]:
        """Per input, the longest dead time of its copies, which is the length of its delay line."""
        return tuple(count_line(self.delay, self.sources))

    @property
    def freedom(self) -> int:
        """How many random numbers a draw takes."""
        return len(self.root) + (0 if self.gain_range is None else len(self.sources))

    def restore(self, plant: Matrices) -> Matrices:
        """A plant in standard units, or a batch of them, in the user's."""
        return plant.scaled(self.units.y, 1 / self.units.u[np.array(self.sources)])

    def draw(self, normals: Float[AnyArray, "draws freedom"]) -> Matrices:
        """A plausible plant in standard units, behind the model's delay, for each row of standard normal numbers."""
        normals = normals.astype(self.root.dtype)
        return self.bend(self.vary(normals[:, : len(self.root)] @ self.root.T), normals)

    def draw_freely(self, normals: Float[np.ndarray, "draws freedom"]) -> Draws:
        """The same for a concrete estimate, but each with a delay of its own, and with none that the log rules out."""
        plants = Matrices.of(self.draw(normals))
        kept = np.abs(np.linalg.eigvals(np.nan_to_num(plants.A))).max(axis=1) < (1 if self.settles else np.inf)
        delay = np.tile(np.array(self.delay, float), (kept.sum(), 1))
        return Draws(Matrices(*(each[kept] for each in plants)), delay, self.sources)

    def spread_gains(self, normals: Float[AnyArray, "draws freedom"]) -> Float[AnyArray, "draws copies"]:
        """Factors on the copies' gains, spread evenly over their `gain_range`."""
        if self.gain_range is None:
            return np.ones((len(normals), len(self.sources)), self.root.dtype)
        special = scipy.special if namespace(normals) is np else jax.scipy.special
        low, high = self.gain_range
        return low + (high - low) * special.ndtr(normals[:, len(self.root) :])

    def bend(self, plants: Matrices, normals: Float[AnyArray, "draws freedom"]) -> Matrices:
        """A batch of plants, under `spread_gains`."""
        factors = self.spread_gains(normals)[:, None]
        return plants._replace(B=plants.B * factors, D=plants.D * factors)


@portable
def refit_estimate(estimate: Estimate, records: tuple[Record, ...], steps: int = 40) -> tuple[Estimate, AnyArray]:
    """The estimate from other screened records, with the same choices and starting from this one; and its status."""
    return estimate.refit(records, steps)


def measure_move(records: Sequence[Record], units: Scales) -> Any:
    """The range of each input in standard units, in the experiment where it is widest."""
    xp = namespace(records)
    signals = [each.u if each.input_before is None else xp.vstack([each.input_before, each.u]) for each in records]
    return xp.stack([each.max(axis=0) - each.min(axis=0) for each in signals]).max(axis=0) / units.u


def choose_tolerance(promised: AnyArray, loosest: float) -> AnyArray:
    """In χ², when to stop a fit whose first step `promised` this much.

    A noise study's trial needs only the digits that count beside its noise. A record that differs little from the one
    that was fitted, as in a finite difference, needs all of them.
    """
    return namespace(promised).clip(promised**2 / 30, 1e-14, loosest)
