"""CPU seconds of `reduce` on step tests, beside a SciPy curve fit; and on one test that is logged ever faster."""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from common import announce, table

import jaxsylv as js
import step_tests

TESTS = 70


def list_columns(record: js.Record, guess: np.ndarray) -> np.ndarray:
    """A baseline and the response to the moves, for `[log lags…, dead time]`. Three lags get a zero as well."""
    u, times = np.asarray(record.u[:, 0]), record.dt * np.arange(record.samples)
    lags = tuple(np.exp(guess[:-1].clip(-20, 20)) * (1 + 1e-5 * np.arange(len(guess) - 1)))
    moves = np.flatnonzero(np.diff(u)) + 1

    def respond(lead: float) -> np.ndarray:
        return sum(
            (u[k] - u[k - 1]) * step_tests.Path(1, lags, abs(guess[-1]), lead).step(times - times[k]) for k in moves
        )

    return np.column_stack([np.ones(len(u)), *map(respond, [0, lags[0]] if len(lags) == 3 else [0])])


def fit_curve(record: js.Record) -> np.ndarray:
    """One to three lags and a dead time, from the best two starts on a grid; Schwarz's criterion picks the form."""
    y, length = np.asarray(record.y[:, 0]), record.samples * record.dt

    def errors(guess: np.ndarray) -> np.ndarray:
        columns = list_columns(record, guess)
        return y - columns @ np.linalg.lstsq(columns, y)[0]

    grid, fits = list(itertools.product(np.geomspace(1e-3, 2, 15) * length, np.linspace(0, 0.5, 7) * length)), []
    for count in (1, 2, 3):
        starts = [np.r_[np.log(lag / 3.0 ** np.arange(count)), late] for lag, late in grid]
        for start in sorted(starts, key=lambda each: np.sum(errors(each) ** 2))[:2]:
            found = scipy.optimize.least_squares(errors, start, x_scale=np.r_[np.ones(count), length], max_nfev=60)
            fits.append((len(y) * np.log(found.cost) + (count + (count == 3)) * np.log(len(y)), found.x))
    return min(fits, key=lambda each: each[0])[1]


def cpu_seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def log_at(samples: int) -> js.Record:
    u, path = 5.0 * (np.arange(samples) >= samples // 10), step_tests.Path(2.0, (120.0, 25.0), 37.0)
    return step_tests.log_test([[path]], u, 900 / samples, np.random.default_rng(0)).record


if __name__ == "__main__":
    announce()
    records = [step_tests.make(seed).record for seed in range(TESTS)]
    js.reduce(records[0])  # So that no test pays for the imports.
    seconds = [[cpu_seconds(functools.partial(fit, each)) for fit in (js.reduce, fit_curve)] for each in records]
    ours, theirs = np.median(seconds, axis=0)
    table(["median of jaxsylv", "of the curve fit", "ratio"], [[ours, theirs, ours / theirs]])
    rows = []
    for record in map(log_at, (900, 90_000, 900_000)):
        path = js.reduce(record).process()[0, 0]
        figures = [float(each.value) for each in (path.gain, *path.time_constants, path.dead_time)]
        rows.append([f"{record.samples:,}", cpu_seconds(functools.partial(js.reduce, record)), np.round(figures, 2)])
    table(["samples", "CPU seconds", "gain, lags and dead time; truly 2, 120, 25 and 37"], rows)
