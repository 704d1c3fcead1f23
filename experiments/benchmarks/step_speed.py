"""CPU seconds of `reduce` on step tests, beside a SciPy curve fit; and on one test that is logged ever faster."""

import itertools

import numpy as np
import scipy.optimize
from common import announce, cpu_timed, table

import jaxsylv as js
import step_tests

TESTS = 70


def list_columns(u: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """A baseline and the response to the moves, for `[log lags…, dead time]` in samples. Three lags get a zero too."""
    lags = np.exp(guess[:-1].clip(-20, 20)) * (1 + 1e-5 * np.arange(len(guess) - 1))
    shares = 1 / np.prod(1 - (1 - np.eye(len(lags))) * lags / lags[:, None], axis=1)
    weights = np.c_[shares, shares / lags][:, : 1 + (len(lags) == 3)]
    ages = ((k, np.maximum(np.arange(len(u)) - k - abs(guess[-1]), 0)) for k in np.flatnonzero(np.diff(u)) + 1)
    rises = sum((u[k] - u[k - 1]) * (1 - np.exp(-age[:, None] / lags)) for k, age in ages)
    return np.c_[np.ones(len(u)), rises @ weights]


def fit_curve(record: js.Record) -> np.ndarray:
    """One to three lags and a dead time, from the best two starts on a grid; Schwarz's criterion picks the form."""
    u, y, length = np.asarray(record.u)[:, 0], np.asarray(record.y)[:, 0], record.samples

    def errors(guess: np.ndarray) -> np.ndarray:
        columns = list_columns(u, guess)
        return y - columns @ np.linalg.lstsq(columns, y)[0]

    grid, fits = list(itertools.product(np.geomspace(1e-3, 2, 15) * length, np.linspace(0, 0.5, 7) * length)), []
    for count in (1, 2, 3):
        starts = [np.r_[np.log(lag / 3.0 ** np.arange(count)), late] for lag, late in grid]
        for start in sorted(starts, key=lambda each: np.sum(errors(each) ** 2))[:2]:
            found = scipy.optimize.least_squares(errors, start, x_scale=np.r_[np.ones(count), length], max_nfev=60)
            fits.append((len(y) * np.log(found.cost) + (count + (count == 3)) * np.log(len(y)), found.x))
    return min(fits, key=lambda each: each[0])[1]


def log_at(samples: int) -> js.Record:
    u, path = 5.0 * (np.arange(samples) >= samples // 10), step_tests.Path(2.0, (120.0, 25.0), 37.0)
    return step_tests.log_test([[path]], u, 900 / samples, np.random.default_rng(0)).record


if __name__ == "__main__":
    announce()
    records = [step_tests.make(seed).record for seed in range(TESTS)]
    js.reduce(records[0])  # So that no test pays for the imports.
    seconds = [[cpu_timed(fit, each)[1] for fit in (js.reduce, fit_curve)] for each in records]
    ours, theirs = np.median(seconds, axis=0)
    table(["median of jaxsylv", "of the curve fit", "ratio"], [[ours, theirs, ours / theirs]])
    rows = []
    for record in map(log_at, (900, 90_000, 900_000)):
        path = js.reduce(record).process()[0, 0]
        figures = [float(each.value) for each in (path.gain, *path.time_constants, path.dead_time)]
        rows.append([f"{record.samples:,}", cpu_timed(js.reduce, record)[1], np.round(figures, 2)])
    table(["samples", "CPU seconds", "gain, lags and dead time; truly 2, 120, 25 and 37"], rows)
