"""Intervals on what an engineer reads off a model, from its plausible plants."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ._estimate import Estimate
from ._plausible import bracket_delay, draw_plausible, measure_gains

_DRAWS = 2000


class Interval(NamedTuple):
    """A value, and the ends of its interval."""

    value: Any
    low: Any
    high: Any

    def __repr__(self) -> str:
        value, low, high = (f"{each:.6g}" if isinstance(each, float) else repr(each) for each in self)
        return f"Interval(value={value}, low={low}, high={high})"


class Mode(NamedTuple):
    """A real pole, with its time constant; or a complex pair, with its natural frequency and damping ratio.

    An unstable pole has a negative time constant. A negative pole counts as a pair at the Nyquist frequency.
    """

    pole: complex
    time_constant: Interval | None = None
    frequency: Interval | None = None
    damping: Interval | None = None


class Intervals(NamedTuple):
    """The gain `(outputs, inputs)`, the modes from the slowest on, and per input the dead time in samples.

    The gain through an integrator is infinite. Where an input has several dead times, this is the longest.
    """

    gain: Interval
    modes: tuple[Mode, ...]
    delay: Interval


def bracket(values: np.ndarray, tail: float) -> Interval:
    """The first of the values, and the range of the others but for this share at either end."""
    ends = np.quantile(values[1:] if len(values) > 1 else values, [tail, 1 - tail], axis=0, method="nearest")
    return Interval(values[0], np.minimum(ends[0], values[0]), np.maximum(ends[1], values[0]))


def format_interval(interval: Interval, unit: str = "") -> str:
    """The value and its interval, with digits enough to tell the two ends apart."""
    value, low, high = map(float, interval)
    width = (high - low) / max(abs(value), abs(low), 1e-300)
    digits = int(np.clip(2 - np.floor(np.log10(width)), 3, 6)) if 0 < width < np.inf and value else 3
    digits = max(digits, len(f"{min(abs(value), 999_999):.0f}"))
    return f"{value:.{digits}g}{unit} ({low:.{digits}g} to {high:.{digits}g})"


def measure_intervals(
    estimate: Estimate, rivals: Sequence[Estimate], delay_range: Any, dt: float, confidence: float
) -> Intervals:
    """The intervals of a concrete estimate. Times are in the unit of `dt`, and frequencies in radians per that."""
    draws, tail = draw_plausible(estimate, rivals, _DRAWS), (1 - confidence) / 2
    gains = np.concatenate([measure_gains(each)[0] for each in draws]) * estimate.units.y[:, None] / estimate.units.u
    alike = np.concatenate([each.plants.A for each in draws if each.plants.A.shape[1:] == draws[0].plants.A.shape[1:]])
    return Intervals(
        bracket(gains, tail),
        _describe_modes(np.linalg.eigvals(np.nan_to_num(alike)).astype(complex), dt, tail),
        Interval(np.array(estimate.input_delay), *bracket_delay(delay_range, estimate, draws, tail)),
    )


def _describe_modes(drawn: np.ndarray, dt: float, tail: float) -> tuple[Mode, ...]:
    """The modes of the first row of poles, with intervals from the others."""
    poles, matched, modes = drawn[0], _match_poles(drawn[0], drawn), []
    rates = -np.log(np.where(matched == 0, 1e-300, matched)) / dt
    for index in sorted(np.flatnonzero(poles.imag >= 0), key=lambda each: -abs(poles[each])):
        if poles[index].imag == 0 and poles[index].real >= 0:
            rate = bracket(rates[:, index].real, tail)
            longest = np.inf if rate.low <= 0 < rate.value else _invert(rate.low)
            shortest = -np.inf if rate.value <= 0 < rate.high else _invert(rate.high)
            modes.append(Mode(poles[index], Interval(_invert(rate.value), shortest, longest)))
        else:
            pair = np.array([index, np.argmin(np.abs(poles - poles[index].conj()))])
            modes.append(Mode(poles[index], None, *(bracket(each, tail) for each in _describe_pair(rates[:, pair]))))
    return tuple(modes)


def _invert(rate: float) -> float:
    return 1 / rate if rate else np.inf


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
