"""Concrete experiments end to end, and the small regressions that screening runs on them."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from jaxsylv.core import on_host
from jaxsylv.data import Record, find_good, mark_intact, mode_basis
from jaxsylv.linalg import host_triangle
from jaxsylv.systems import measure_spread

# Screening looks for gross effects, which this many samples show.
BUDGET = 16_000
# Von Neumann's ratio `var(Δx) / var(x)` is 2 for white noise and near 0 for a smooth signal. Over this, it is white.
WHITE = 1.44


@dataclasses.dataclass(frozen=True)
class Stack:
    """Each experiment about its own mean and in units of the channel's spread, one after the other.

    Attributes:
        x: The states, or no columns.
        age: Each sample's place in its experiment.
        good: Which samples are not bad ones.
    """

    u: np.ndarray
    y: np.ndarray
    x: np.ndarray
    age: np.ndarray
    good: np.ndarray

    def rows(self, history: int) -> np.ndarray:
        """The good samples with this many good ones before them."""
        return np.flatnonzero(mark_intact(self.good, history) & (self.age >= history))

    def lagged(self, signals: np.ndarray, rows: np.ndarray, delays: Iterable[int]) -> np.ndarray:
        """A column for each delay and channel. Before its experiment, a signal is taken as constant."""
        sources = np.maximum(rows - np.fromiter(delays, int)[:, None], rows - self.age[rows])
        return np.moveaxis(signals[sources], 1, 0).reshape(len(rows), len(sources) * signals[0].size)

    def memory(self, most: int) -> int:
        """How many past samples of all channels a regression can afford, up to `most`."""
        return int(min(most, self.good.sum() // (8 * (self.u.shape[1] + self.y.shape[1] + self.x.shape[1]))))


def within_budget(records: Sequence[Record], budget: int) -> list[Record]:
    """All records, or evenly spread pieces of them that add up to about this many samples."""
    if sum(each.samples for each in records) <= budget:
        return list(records)
    pieces = [
        (each, int(rows[0]), int(rows[-1]) + 1)
        for each in on_host(list(records))
        for rows in np.array_split(np.arange(each.samples), -(-3 * each.samples // budget))
    ]
    moving = [
        (each, start, stop) for each, start, stop in pieces if (each.u[start:stop] != each.u[start]).any()
    ] or pieces
    count = max(int(budget / np.mean([stop - start for _, start, stop in moving])), 1)
    chosen = (moving[index] for index in np.unique(np.linspace(0, len(moving) - 1, count).astype(int)))
    return [on_host(each.window(start, stop)) for each, start, stop in chosen]


def stack_records(records: Sequence[Record]) -> Stack:
    """Stack concrete records of inputs and outputs; of long ones, some pieces."""
    records = within_budget(records, BUDGET)

    def standardise(signals: list[np.ndarray]) -> np.ndarray:
        return np.vstack([each - each[0] - (each - each[0]).mean(axis=0) for each in signals]) / measure_spread(signals)

    u, y = (standardise([np.asarray(getattr(each, name), float) for each in records]) for name in "uy")
    age = np.concatenate([np.arange(each.samples) for each in records])
    return Stack(u, y, u[:, :0], age, np.concatenate([np.asarray(find_good(each)) for each in records]))


def stack_with_states(records: Sequence[Record], modes: np.ndarray) -> Stack:
    """Stack concrete records with their states, less the signals of an exosystem with these `modes`."""
    parts = []
    for each in within_budget(records, BUDGET):
        signals = np.hstack([each.u, np.asarray(each.y), np.asarray(each.x)[: each.samples]]).astype(float)
        basis = mode_basis(modes, each.samples)
        parts.append(signals - basis @ (basis.T @ signals))
    whole, inputs = np.vstack(parts) / measure_spread(parts), len(records[0].input_names)
    u, y, x = np.hsplit(whole, [inputs, inputs + len(records[0].output_names)])
    return Stack(u, y, x, np.concatenate([np.arange(len(each)) for each in parts]), np.ones(len(u), bool))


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


def thin_out(values: np.ndarray) -> np.ndarray:
    """All values, or so many of them as screening looks at: whole stretches, evenly spread."""
    if len(values) <= BUDGET:
        return values
    stretch = BUDGET // 16
    return values[(np.linspace(0, len(values) - stretch, 16).astype(int)[:, None] + np.arange(stretch)).ravel()]


def divide(signals: np.ndarray, a: np.ndarray) -> np.ndarray:
    """`signals / a(q)` from rest, along the first axis."""
    return scipy.linalg.lapack.dtbtrs(np.tile(a, (len(signals), 1)).T, signals, uplo="L")[0]


def measure_resolution(ordered: np.ndarray) -> float:
    """The least step between two of these values, which are in order: their quantum, if they have one."""
    steps = np.diff(ordered)
    least = np.min(steps, where=steps > 1e-13 * np.abs(ordered[[0, -1]]).max(), initial=np.inf)
    return float(least) if least < np.inf else 0.0


def measure_kurtosis(signal: np.ndarray) -> float:
    """For a signal of zero mean: 1 if it is binary, 3 if Gaussian, and far more if it is mostly a few jumps."""
    squares = signal**2
    return float(np.mean(squares**2) / np.mean(squares) ** 2)


def measure_noise(residual: np.ndarray, axis: int = 0) -> Any:
    """A standard deviation that outliers do not inflate."""
    return 1.4826 * np.median(np.abs(residual - np.median(residual, axis=axis, keepdims=True)), axis=axis)
