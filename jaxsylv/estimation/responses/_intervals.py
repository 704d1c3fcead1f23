"""Intervals on the gain, the modes and the delay of a fitted response."""

from typing import Any

import numpy as np

from jaxsylv.estimation import Interval, Intervals, Mode

from ._estimate import ResponseEstimate, factor_covariance, list_sensitivities

_DRAWS = 2000


@np.errstate(all="ignore")
def measure_response_intervals(estimate: ResponseEstimate, confidence: float) -> Intervals:
    """For a concrete estimate. Times are in seconds, except that a sampled model's delay is in samples."""
    root, zero = factor_covariance(estimate), np.zeros(1, complex)
    changes = np.random.default_rng(0).standard_normal((_DRAWS, len(root))) @ root.T
    points = estimate.point + np.vstack([0 * root[0], changes])[:, : len(estimate.point)]

    def bracket(values: np.ndarray) -> Interval:
        """The first value is the model's, and the others are drawn."""
        return Interval(values[0], *np.quantile(values[1:], [(1 - confidence) / 2, (1 + confidence) / 2], axis=0))

    gain_changes = np.moveaxis(list_sensitivities(estimate, zero)[0].real @ changes.T, -1, 0)
    gains = estimate.respond(zero).real + np.concatenate([0 * gain_changes[:1], gain_changes])
    modes = []
    for poles, rates in _list_poles(estimate, points):
        if poles[0, 0].imag or (estimate.units.dt and poles[0].real.max() <= 0):
            frequency = np.sqrt(np.abs(rates[:, 0] * rates[:, -1]))
            damping = (rates[:, 0] + rates[:, -1]).real / (2 * frequency)
            modes.append(Mode(poles[0, 0], None, bracket(frequency), bracket(damping)))
        else:
            modes += [Mode(pole, bracket(1 / rate.real)) for pole, rate in zip(poles[0], rates.T, strict=True)]
    modes.sort(key=lambda mode: mode.frequency.value if mode.frequency else abs(1 / mode.time_constant.value))  # type: ignore[union-attr]
    dead_times, inputs = estimate.find_dead_time(points), np.ones(len(estimate.units.inputs), int)
    delays = np.full(len(points), estimate.lag) if dead_times is None else dead_times
    return Intervals(bracket(gains * estimate.units.gains), tuple(modes), bracket(delays[:, None] * inputs))


def _list_poles(estimate: ResponseEstimate, points: np.ndarray) -> list[tuple[Any, Any]]:
    """For each section, its poles at each point, and the rates in 1/s at which those decay."""
    units, origin, found = estimate.units, estimate.problem.chart.origin, []
    count, points = len(origin.orders), points.clip(-30, 30)
    frequencies, dampings = origin.frequency * np.exp(points[:, :count]), np.tile(origin.damping, (len(points), 1))
    dampings[:, origin.paired] *= np.exp(points[:, count : estimate.order])
    for w, zeta, order in zip(frequencies.T, dampings.T, origin.orders, strict=True):
        fast = -zeta - np.sqrt(zeta**2 - 1 + 0j)
        s = w[:, None] * (np.column_stack([1 / fast, fast]) if order == 2 else -1 + 0j)
        if units.dt:
            z = (units.pivot + s) / (units.pivot - s)
            found.append((z, -np.log(z + 1e-300) / units.dt))
        else:
            found.append((s * units.frequency, -s * units.frequency))
    return found
