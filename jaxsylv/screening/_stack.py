"""Concrete experiments end to end, and the small regressions that screening runs on them."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.linalg
import scipy.special

from jaxsylv.core import on_host
from jaxsylv.data import Record, find_good, mark_intact
from jaxsylv.linalg import host_triangle
from jaxsylv.systems import measure_spread

# Screening looks for gross effects, which this many samples show.
_BUDGET = 16_000


@dataclasses.dataclass(frozen=True)
class Stack:
    """Each experiment about its own mean and in units of the channel's spread, one after the other.

    Attributes:
        age: Each sample's place in its experiment.
        good: Which samples are not bad ones.
    """

    u: np.ndarray
    y: np.ndarray
    age: np.ndarray
    good: np.ndarray

    def rows(self, history: int) -> np.ndarray:
        """The good samples with this many good ones before them."""
        return np.flatnonzero(mark_intact(self.good, history) & (self.age >= history))

    def lagged(self, signals: np.ndarray, rows: np.ndarray, delays: Iterable[int]) -> np.ndarray:
        """A column for each delay and channel. Before its experiment, a signal is taken as constant."""
        back = np.minimum(np.fromiter(delays, int), self.age[rows, None])
        return signals[rows[:, None] - back].reshape(len(rows), -1)

    def memory(self, most: int) -> int:
        """How many past samples of all channels a regression can afford, up to `most`."""
        return int(min(most, self.good.sum() // (8 * (self.u.shape[1] + self.y.shape[1]))))


def within_budget(records: Sequence[Record], budget: int) -> list[Record]:
    """All records, or evenly spread pieces of them that add up to about this many samples."""
    if sum(each.samples for each in records) <= budget:
        return list(records)
    pieces = [
        (each, rows)
        for each in records
        for rows in np.array_split(np.arange(each.samples), -(-3 * each.samples // budget))
    ]
    moving = [(each, rows) for each, rows in pieces if np.ptp(np.asarray(each.u)[rows], axis=0).any()] or pieces
    count = max(int(budget / np.mean([len(rows) for _, rows in moving])), 1)
    chosen = (moving[index] for index in np.unique(np.linspace(0, len(moving) - 1, count).astype(int)))
    return [on_host(each.window(rows[0], rows[-1] + 1)) for each, rows in chosen]


def stack_records(records: Sequence[Record]) -> Stack:
    """Stack concrete records of inputs and outputs; of long ones, some pieces."""
    records = within_budget(records, _BUDGET)

    def standardise(signals: list[np.ndarray]) -> np.ndarray:
        return np.vstack([each - each[0] - (each - each[0]).mean(axis=0) for each in signals]) / measure_spread(signals)

    u, y = (standardise([np.asarray(getattr(each, name), float) for each in records]) for name in "uy")
    age = np.concatenate([np.arange(each.samples) for each in records])
    return Stack(u, y, age, np.concatenate([np.asarray(find_good(each)) for each in records]))


def factor_columns(*blocks: np.ndarray) -> np.ndarray:
    """The triangular factor of these columns less their means, under a ridge that lets them be dependent."""
    matrix = np.hstack(blocks)
    return host_triangle(
        np.vstack([matrix - matrix.mean(axis=0), 1e-12 * len(matrix) ** 0.5 * np.eye(matrix.shape[1])])
    )


def fit_columns(regressors: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares with a constant: the coefficients and the residual."""
    count, R = regressors.shape[1], factor_columns(regressors, targets)
    theta = scipy.linalg.solve_triangular(R[:count, :count], R[:count, count:])
    residual = targets - regressors @ theta
    return theta, residual - residual.mean(axis=0)


def chance_limit(freedom: float, probability: float) -> float:
    """The value that a χ² with these degrees of freedom exceeds with this probability."""
    return float(scipy.special.chdtri(freedom, probability))


def measure_resolution(signal: np.ndarray) -> float:
    """The least step between two values of one channel: its quantum, if it has one."""
    steps = np.diff(np.unique(signal))
    steps = steps[steps > 1e-13 * np.abs(signal).max()]
    return float(steps.min()) if len(steps) else 0.0


def measure_noise(residual: np.ndarray) -> float:
    """A standard deviation that outliers do not inflate."""
    return 1.4826 * float(np.median(np.abs(residual - np.median(residual))))
