"""The leading directions of a sketch, and the level under which they are rounding or noise."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxsylv.linalg import host_triangle

from ._kernels import BUCKETS
from ._snapshots import MAX_RANK

# Directions that are weaker than this, beside the strongest, change no model.
RELATIVE_CUT = 1e-9
# How far a singular value must exceed the largest that noise alone would give.
_MARGIN = 1.3
# The largest share of the snapshots that a flat spectrum alone marks as noise.
_MOST_NOISE = 0.5
# Directions beyond the rank that are taken along, since the sketch only nearly has the snapshots' own.
OVERSAMPLING = 8
# Noise from this share of the largest singular value is worth a further pass, for up to so many snapshots.
_STRONG, _MOST_IN_GRAM = 1e-3, 2048


class Spectrum(NamedTuple):
    """The snapshots' leading left singular vectors and values, some way beyond their rank.

    Attributes:
        level: The singular value at or under which a direction is not kept.
        noise: The largest singular value that the noise alone would have; zero if none was found.
    """

    vectors: np.ndarray
    values: np.ndarray
    level: float
    noise: float


def analyse_sketch(sketch: np.ndarray, states: int, rounding: float, least: int) -> Spectrum:
    """At least `least` directions of the sketch of so many `states`, and more until they reach the level of noise.

    `rounding` is what storing the snapshots may have added to a singular value.
    """
    sketch = sketch[:, :states]
    rows, columns = int(np.any(sketch, axis=1).sum()), sketch.shape[1]  # A snapshot at rest holds no noise either.
    floor = max(RELATIVE_CUT * _measure_motion(sketch), rounding)
    for count in (112, MAX_RANK + 4 * OVERSAMPLING):
        vectors, values, rest = _leading_svd(sketch, count)
        deviation = _measure_noise(values, rest, (rows, columns))
        rank = max(int(np.sum(values > max(floor, _MARGIN * _noise_edge(deviation, rows, columns)))), least)
        if rank + 2 * OVERSAMPLING <= count or count >= min(rows, columns):
            break
    # Each column of the sketch sums the noise of many states.
    noise = _noise_edge(deviation * (columns / states) ** 0.5, rows, states)
    kept = (min(rank, MAX_RANK) // OVERSAMPLING + 2) * OVERSAMPLING
    return Spectrum(vectors[:, :kept], values[:kept], max(floor, _MARGIN * noise), noise)


def needs_gram(rough: Spectrum, states: int) -> bool:
    """Whether the noise is so strong that directions which matter are lost in the sketch, but not in all the states."""
    return rough.noise > _STRONG * rough.values[0] and states > BUCKETS and len(rough.vectors) <= _MOST_IN_GRAM


def analyse_gram(gram: np.ndarray, states: int, rough: Spectrum) -> Spectrum:
    """A `rough` spectrum made exact. A Gram matrix loses only what the noise has drowned already."""
    rows = len(gram)
    count = min(len(rough.values) + OVERSAMPLING, rows)
    squares, vectors = scipy.linalg.eigh(gram, subset_by_index=(rows - count, rows - 1))
    values, rank = np.sqrt(np.abs(squares[::-1])), int(np.sum(rough.values > rough.level))
    rank = min(max(rank, 1), rows - 1)
    deviation = np.sqrt(max(np.trace(gram) - np.sum(values[:rank] ** 2), 0) / ((rows - rank) * (states - rank)))
    noise = _noise_edge(deviation, rows, states)
    return Spectrum(vectors[:, ::-1], values, noise, noise)


def _measure_motion(sketch: np.ndarray) -> float:
    """The size of the snapshots about their mean, so that a large constant field does not hide a small motion."""
    return float(np.linalg.norm(sketch - sketch.mean(axis=0)))


def _leading_svd(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """About `count` singular vectors and values, by a random range finder; and the squared norm of what they miss."""
    if min(matrix.shape) <= count:
        vectors, values, _ = scipy.linalg.svd(host_triangle(matrix.T).T, full_matrices=False)
        return vectors, values, 0.0
    probes = np.random.default_rng(0).uniform(-1, 1, (matrix.shape[1], count))
    span = scipy.linalg.qr(matrix @ probes, mode="economic", check_finite=False)[0]
    inner = span.T @ matrix
    rest = float(np.linalg.norm(matrix - span @ inner)) ** 2
    if rest > (RELATIVE_CUT * np.linalg.norm(inner)) ** 2:  # Under noise, one step of the power method sharpens it.
        span = np.linalg.qr(matrix @ np.linalg.qr(inner.T)[0])[0]
        inner = span.T @ matrix
        rest = float(np.linalg.norm(matrix - span @ inner)) ** 2
    vectors, values, _ = _leading_svd(inner, count)
    return span @ vectors, values, rest


def _noise_edge(deviation: Any, rows: Any, columns: Any) -> Any:
    """The largest singular value of a matrix of white noise (Marchenko and Pastur)."""
    return deviation * (np.sqrt(rows) + np.sqrt(columns))


def _measure_noise(values: np.ndarray, rest: float, shape: tuple[int, int]) -> float:
    """The standard deviation of the white noise in which the singular values end; zero if they keep falling.

    A value stands out if it exceeds the edge of all that comes after it, taken as noise. The noise is what follows
    the last that does. The last quarter of the spectrum is too short a sample to judge by.
    """
    judged = min(len(values) - 1, 3 * min(shape) // 4)
    if judged < 2:
        return 0.0
    after = np.arange(1, judged + 1)
    rows, columns = shape[0] - after, shape[1] - after
    energy = rest + np.cumsum(values[::-1] ** 2)[::-1][after]
    deviations = np.sqrt(energy / (rows * columns))
    standing = np.flatnonzero(values[:judged] > _MARGIN * _noise_edge(deviations, rows, columns))
    if not len(standing) or standing[-1] == judged - 1:
        return 0.0
    # A travelling wave has a flat spectrum too. If so much is flat, what the dynamics predict has to decide.
    is_most = energy[standing[-1]] > _MOST_NOISE**2 * (energy[0] + values[0] ** 2)
    return 0.0 if is_most else float(deviations[standing[-1]])
