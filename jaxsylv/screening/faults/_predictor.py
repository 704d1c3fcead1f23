"""A predictor of one output, fitted without the readings that are suspected of being faults."""

import dataclasses
from functools import cached_property

import numpy as np
import scipy.linalg

from jaxsylv.data import mark_intact

from .._stack import factor_columns, measure_noise, thin_out
from ._readings import (
    LONGEST_SPIKE,
    Readings,
)

MEMORY = 8


@dataclasses.dataclass(frozen=True)
class OutputPredictor:
    """An output's predictor `a(q) y = b(q) u + errors`. Sizes are in the output's own units.

    Attributes:
        errors: Those of all readings, then some zeros. `repair` changes them.
        fitted: The readings at which it was fitted.
        factor: The triangular factor of the lagged inputs there, less their `means`.
    """

    readings: Readings
    a: np.ndarray
    errors: np.ndarray
    fitted: np.ndarray
    factor: np.ndarray
    means: np.ndarray
    spread: float

    @property
    def lag(self) -> int:
        """How many past readings it uses."""
        return len(self.a) - 1

    @cached_property
    def noise(self) -> float:
        """The errors' standard deviation."""
        return float(measure_noise(self.errors[self.fitted]))

    def doubt(self, places: np.ndarray) -> np.ndarray:
        """`sqrt(1 + leverage)`: how much larger errors are at these readings, for inputs unlike those fitted."""
        inputs = _lag_inputs(self.readings, places, self.lag) - self.means
        return np.sqrt(1 + np.sum(scipy.linalg.solve_triangular(self.factor, inputs.T, trans="T") ** 2, axis=0))

    def depart(self, places: np.ndarray) -> np.ndarray:
        """How far these readings have strayed from a free run of the predictor, if all others are right."""
        bands, weights = np.zeros((len(self.a), len(places)), order="F"), np.r_[self.a, 0]
        for below in range(min(len(self.a), len(places))):
            count = len(places) - below
            bands[below, :count] = weights[np.minimum(places[below:] - places[:count], len(self.a))]
        return scipy.linalg.lapack.dtbtrs(bands, self.errors[places], uplo="L")[0] if len(places) else np.zeros(0)

    def repair(self, places: np.ndarray, departure: np.ndarray) -> None:
        """Change the errors as if these readings had not strayed."""
        for later, weight in enumerate(self.a):
            self.errors[places + later] -= weight * departure

    def pass_over(self, marks: np.ndarray) -> None:
        """Change the errors as if the marked readings had followed the predictor."""
        places = np.flatnonzero(marks)
        self.repair(places, self.depart(places))


def _lag_inputs(readings: Readings, places: np.ndarray, lag: int) -> np.ndarray:
    return np.hstack([each[np.maximum(places[:, None] - np.arange(lag + 1), 0)] for each in readings.u])


def fit_predictor(readings: Readings, sound: np.ndarray) -> OutputPredictor | None:
    """Fit a predictor to the `sound` readings, if there are enough, and apply it to all."""
    y, channels = readings.y, len(readings.u) + 1
    lag = min(MEMORY, len(y) // (10 * channels))
    usable = mark_intact(sound, lag)
    for own in readings.experiments:
        usable[own.start : own.start + lag] = False
    rows = thin_out(np.flatnonzero(usable))
    if lag < 2 or len(rows) < 4 * lag * channels:
        return None
    spread = float(np.sqrt(np.mean(np.hstack([_centre(y[own][sound[own]]) for own in readings.experiments]) ** 2)))
    scales = np.repeat([np.ptp(each) or 1 for each in readings.u] + [spread or 1], lag + 1)
    columns = np.hstack([_lag_inputs(readings, rows, lag), y[rows[:, None] - np.arange(lag, -1, -1)]])
    parts, inputs = np.split(columns / scales, np.searchsorted(rows, readings.edges[1:-1])), len(readings.u) * (lag + 1)
    R = factor_columns(np.vstack([_centre(each) for each in parts]))
    weights = scipy.linalg.solve_triangular(R[:-1, :-1], R[:-1, -1]) * scales[-1] / scales[:-1]
    a, b = np.r_[1, -weights[inputs:][::-1]], weights[:inputs].reshape(-1, lag + 1)

    errors = np.convolve(y - y[rows[0]], a)[: len(y)]
    for signal, taps in zip(readings.u, b, strict=True):
        errors -= np.convolve(signal - signal[rows[0]], taps)[: len(y)]
    # A free run of the predictor must not grow.
    a = a * min(1, 0.999 / max(np.abs(np.roots(a)).max(initial=0), 1e-9)) ** np.arange(lag + 1)
    _settle_errors(errors, readings, a, rows, sound)
    factor, means = R[:inputs, :inputs] * scales[:inputs], columns[:, :inputs].mean(axis=0)
    return OutputPredictor(readings, a, np.pad(errors, (0, lag + LONGEST_SPIKE)), rows, factor, means, spread)


def _centre(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0) if len(values) else values


def _settle_errors(errors: np.ndarray, readings: Readings, a: np.ndarray, rows: np.ndarray, sound: np.ndarray) -> None:
    """Take each experiment's offset off the errors, and set those of its first readings.

    They have too short a past to be predicted, so there only a suspect counts that lies beyond all sound values.
    """
    low, high = readings.y[rows].min(), readings.y[rows].max()
    overall = np.median(errors[rows])
    for own in readings.experiments:
        fitted = rows[slice(*np.searchsorted(rows, [own.start, own.stop]))]
        errors[own] -= np.median(errors[fitted]) if len(fitted) else overall
        head = readings.y[own][: len(a) - 1]
        beyond = ~sound[own][: len(head)] & (np.abs(head - (low + high) / 2) > 0.6 * (high - low))
        if readings.steps is not None:  # The rest before an early step lies beyond all later values too.
            beyond &= np.abs(head - head[0]) > high - low
        errors[own][: len(head)] = np.convolve(a, (head - np.median(head)) * beyond)[: len(head)]
