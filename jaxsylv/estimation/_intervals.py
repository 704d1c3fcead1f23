"""Intervals on what an engineer reads off a model, from its plausible plants."""

from typing import Any, NamedTuple

import numpy as np

from jaxsylv.systems import Matrices

from ._estimate import Estimate

_DRAWS = 2000


class Interval(NamedTuple):
    """A value, and the ends of its interval."""

    value: Any
    low: Any
    high: Any


class Mode(NamedTuple):
    """A real pole, with its time constant; or a complex pair, with its natural frequency and damping ratio.

    An unstable pole has a negative time constant. A negative pole counts as a pair at the Nyquist frequency.
    """

    pole: complex
    time_constant: Interval | None = None
    frequency: Interval | None = None
    damping: Interval | None = None


class Intervals(NamedTuple):
    """The gain `(outputs, inputs)`, the modes from the slowest on, and per input the dead time in samples."""

    gain: Interval
    modes: tuple[Mode, ...]
    delay: Interval


def draw_plants(estimate: Estimate, count: int) -> Matrices:
    """A concrete estimate's plausible plants in the user's units, without dead time; the same at every call."""
    return estimate.restore(estimate.draw(np.random.default_rng(0).standard_normal((count, len(estimate.root)))))


def measure_intervals(estimate: Estimate, delay_range: Any, dt: float, confidence: float) -> Intervals:
    """The intervals of a concrete estimate. Times are in the unit of `dt`, and frequencies in radians per that."""
    model, plants = Matrices.of(estimate.plant), Matrices.of(draw_plants(estimate, _DRAWS))

    def bracket(value: Any, drawn: np.ndarray) -> Interval:
        return Interval(value, *np.quantile(drawn, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0))

    poles = np.linalg.eigvals(model.A).astype(complex)
    matched, modes = _match_poles(poles, np.linalg.eigvals(plants.A).astype(complex)), []
    rates, drawn_rates = (-np.log(np.where(each == 0, 1e-300, each)) / dt for each in (poles, matched))
    for index in sorted(np.flatnonzero(poles.imag >= 0), key=lambda each: -abs(poles[each])):
        if poles[index].imag == 0 and poles[index].real >= 0:
            rate = bracket(rates[index].real, drawn_rates[:, index].real)
            longest = np.inf if rate.low <= 0 < rate.value else _invert(rate.low)
            shortest = -np.inf if rate.value <= 0 < rate.high else _invert(rate.high)
            modes.append(Mode(poles[index], Interval(_invert(rate.value), shortest, longest)))
        else:
            pair = np.array([index, np.argmin(np.abs(poles - poles[index].conj()))])
            nominal, drawn = (_describe_pair(each[..., pair]) for each in (rates, drawn_rates))
            modes.append(Mode(poles[index], None, *map(bracket, nominal, drawn)))
    delay = np.array(estimate.choices.delay)
    return Intervals(
        bracket(_settle(model), _settle(plants)),
        tuple(modes),
        Interval(delay, *np.transpose(delay_range or np.c_[delay, delay])),
    )


def _invert(rate: float) -> float:
    return 1 / rate if rate else np.inf


def _settle(plant: Matrices) -> np.ndarray:
    """The steady-state gain; huge for an exact integrator."""
    return plant.C @ np.linalg.solve((1 + 1e-15) * np.eye(plant.A.shape[-1]) - plant.A, plant.B) + plant.D


def _describe_pair(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The natural frequency and damping ratio of two poles, which in a drawn plant may have become real."""
    frequency = np.sqrt(np.abs(rates.prod(axis=-1)))
    return frequency, rates.sum(axis=-1).real / (2 * frequency)


def _match_poles(poles: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Each drawn plant's poles, in the order of the nearest `poles`: the closest pairs are matched first."""
    distances, matched, each = np.abs(poles[:, None] - drawn[:, None]), np.empty_like(drawn), np.arange(len(drawn))
    for _ in poles:
        own, other = np.divmod(np.argmin(distances.reshape(len(drawn), -1), axis=1), len(poles))
        matched[each, own] = drawn[each, other]
        distances[each, own], distances[each, :, other] = np.inf, np.inf
    return matched
