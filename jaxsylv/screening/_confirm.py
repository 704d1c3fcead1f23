"""Confirming an output's suspected faults against a predictor that was fitted without them."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from jaxsylv.data import Record, find_good, find_runs, mark_intact
from jaxsylv.systems import measure_spread

from ._stack import factor_columns, measure_noise, measure_resolution

# Each kind of fault, with its samples marked in each experiment.
Suspects = list[tuple[str, list[np.ndarray]]]

# In standard deviations. Measured noise has heavier tails than a Gaussian's.
OUTLIER = 8
MEMORY = 8
# As a share of the signal's spread, an error too small to do harm.
_HARMLESS = 0.05
_LONGEST_SPIKE, _MOST_FITTED = 5, 20_000


def stands_out(signal: np.ndarray) -> np.ndarray:
    """Which samples are much further from their running median than the signal moves, overall and near them."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(signal, 3, "reflect" if len(signal) > 3 else "edge"), 7)
    overall = np.quantile(np.abs(np.diff(signal, prepend=signal[0])), 0.75)
    usual = np.maximum(overall, np.sort(np.abs(np.diff(windows)), axis=1)[:, 1])
    limit = np.maximum(OUTLIER * usual, 2 * measure_resolution(signal))
    return np.abs(signal - np.sort(windows, axis=1)[:, 3]) > limit


@dataclasses.dataclass(frozen=True)
class _Prediction:
    """One output of all the experiments, in units of its spread, against its predictor `a(q) y = b(q) u + errors`.

    Attributes:
        noise: The errors' size, where no sample is suspect.
        drift: The size of the error in simulating the output there.
        doubt: Per sample, 1 or more: how far its inputs lie outside those that the predictor was fitted to.
    """

    y: np.ndarray
    age: np.ndarray
    a: np.ndarray
    errors: np.ndarray
    noise: float
    drift: float
    quantum: float
    doubt: np.ndarray

    def repair(self, marks: np.ndarray) -> "_Prediction":
        """The same, as if the marked samples had followed the predictor."""
        errors = np.r_[self.errors, np.zeros(len(self.a))]
        for start, stop in find_runs(marks):
            errors[start : stop + len(self.a) - 1] -= np.convolve(self.a, _depart(self.a, errors[start:stop]))
        return dataclasses.replace(self, errors=errors[: len(marks)])

    def is_stuck(self, runs: np.ndarray) -> bool:
        """Whether the plant should have moved during these runs of one value, or its noise suddenly stops there."""
        rows = np.concatenate([np.arange(*run) for run in runs])
        departure = np.concatenate([_depart(self.a, self.errors[start:stop]) for start, stop in runs])
        if np.sqrt(np.mean(departure**2)) > max(3 * self.drift, _HARMLESS) * self.doubt[rows].max() + self.quantum:
            return True
        still = max(1.5 * self.quantum, 1e-6)
        before = [np.abs(np.diff(self.y[start - 4 : start])).mean() for start, _ in runs if self.age[start] >= 4]
        return bool(self.noise > still and before and np.median(before) > still and len(rows) >= _LONGEST_SPIKE)

    def find_spikes(self) -> np.ndarray:
        """Samples that leave the predicted course by far, after which the signal is back on it as if they had not."""
        lag, spikes = len(self.a) - 1, np.zeros(len(self.y), bool)
        errors = np.r_[self.errors, np.zeros(lag + _LONGEST_SPIKE)]
        limit = max(OUTLIER * self.noise, 3 * self.quantum, _HARMLESS) * self.doubt
        for start in np.flatnonzero(np.abs(self.errors) > limit):
            for stop in range(start + 1, min(int(start) + _LONGEST_SPIKE, len(self.y)) + 1):
                departure = _depart(self.a, errors[start:stop])
                far = np.abs(departure) >= limit[start]
                if not far[-1]:  # A good sample may lie between two spikes.
                    continue
                left = errors[start : stop + lag] - np.convolve(self.a, departure)
                if np.abs(left[stop - start :][:2]).max() < max(np.abs(departure[far]).min() / 4, 4 * self.noise):
                    spikes[start:stop], errors[start : stop + lag] = far, left
                    break
        return spikes


def _depart(a: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """`errors / a(q)`: how far the signal has strayed from a free run of its predictor."""
    return scipy.linalg.lapack.dtbtrs(np.repeat(a[:, None], len(errors), axis=1), errors, uplo="L")[0]


def confirm_faults(sound: Sequence[Record], output: int, raw: Sequence[np.ndarray], suspects: Suspects) -> Suspects:
    """The true faults among the suspects of one output, and any further spikes.

    Args:
        sound: The records, with all suspects left out.
        raw: The output as it was logged.
    """
    prediction = _predict(sound, output, raw)
    if prediction is None:
        return []
    stuck = [(kind, np.concatenate(marks)) for kind, marks in suspects if kind != "spike"]
    claimed = np.any([np.zeros(len(prediction.y), bool), *(marks for _, marks in stuck)], axis=0)
    # Just after a suspect run, errors depend on whether it is a fault. There a spike must also look like one.
    plain = mark_intact(np.r_[np.ones(MEMORY, bool), ~claimed], MEMORY)[MEMORY:] | stands_out(prediction.y)
    spikes = prediction.repair(claimed).find_spikes() & plain & ~claimed
    prediction, found = prediction.repair(spikes), []
    for kind, marks in stuck:
        runs = find_runs(marks)
        for group in [] if kind == "missing" else runs[:, None] if kind == "frozen" else [runs]:
            for start, stop in () if prediction.is_stuck(group) else group:
                marks[start:stop] = False
        prediction = prediction.repair(marks)
        found.append((kind, marks))
    edges = np.cumsum([len(each) for each in raw])[:-1]
    return [(kind, np.split(marks, edges)) for kind, marks in [*found, ("spike", spikes)]]


def _predict(sound: Sequence[Record], output: int, raw: Sequence[np.ndarray]) -> _Prediction | None:
    """Fit a predictor to the sound samples, if there are enough, and apply it to the `raw` output."""
    kept = [np.column_stack([each.u, np.asarray(each.y)[:, output]]).astype(float) for each in sound]
    spread, age = measure_spread(kept), np.concatenate([np.arange(len(each)) for each in raw])
    lag = min(MEMORY, len(age) // (10 * len(spread)))
    rows = np.flatnonzero(mark_intact(np.concatenate([find_good(each) for each in sound]), lag) & (age >= lag))
    if lag < 2 or len(rows) < 4 * lag * len(spread):
        return None
    centred = [np.column_stack([each[:, :-1], y]) - each.mean(axis=0) for each, y in zip(kept, raw, strict=True)]
    signals = np.vstack(centred) / spread
    back = np.arange(len(age))[:, None] - np.minimum(np.arange(lag + 1), age[:, None])
    of_u, y = signals[:, :-1][back].reshape(len(age), -1), signals[:, -1]

    some, inputs = rows[:: 1 + len(rows) // _MOST_FITTED], of_u.shape[1]
    R = factor_columns(of_u[some], y[back[some, 1:]], y[some, None])
    b, weights = np.split(scipy.linalg.solve_triangular(R[:-1, :-1], R[:-1, -1]), [inputs])
    outside = scipy.linalg.solve_triangular(R[:inputs, :inputs], (of_u - of_u[some].mean(axis=0)).T, trans="T")
    errors = _settle_errors(y, y[back[:, 1:]] @ weights + of_u @ b, np.r_[1, -weights], age, rows)

    a = np.r_[1, -weights]
    a *= min(1, 0.999 / max(np.abs(np.roots(a)).max(initial=0), 1e-9)) ** np.arange(lag + 1)
    drift = float(_depart(a, np.where(np.isin(np.arange(len(y)), rows), errors, 0))[rows].std())
    quantum = measure_resolution(np.vstack(kept)[:, -1]) / spread[-1]
    return _Prediction(
        y, age, a, errors, measure_noise(errors[rows]), drift, quantum, np.sqrt(1 + np.sum(outside**2, axis=0))
    )


def _settle_errors(
    y: np.ndarray, predicted: np.ndarray, a: np.ndarray, age: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The prediction errors, less each experiment's offset.

    Its first samples have too short a past to be predicted, so there only what stands out from its neighbours and
    lies beyond all later values counts: an impulse test's rest before it also stands out.
    """
    errors, lag = y - predicted, len(a) - 1
    for start, stop in zip(*(np.flatnonzero(age == 0), np.r_[np.flatnonzero(age == 0)[1:], len(age)]), strict=True):
        own = rows[(rows >= start) & (rows < stop)]
        errors[start:stop] -= np.median(errors[own if len(own) else rows])
        head = y[start:stop][:lag]
        low, high = np.quantile(y[rows], [0, 1])
        beyond = np.abs(head - (low + high) / 2) > 0.6 * (high - low)
        excess = (head - np.median(head)) * (stands_out(y[start:stop])[:lag] & beyond)
        errors[start : start + len(head)] = np.convolve(a, excess)[: len(head)]
    return errors
