"""Readings taken at any moments, as evenly spaced samples. A position is a moment counted in samples."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Readings nearer together than this, in samples, are neighbours: no sample was lost between them.
NEIGHBOURS = 1.75
# A clock with more than this share of faults, such as a PC's stamps on bursts from a serial port, keeps no beat.
IRREGULAR = 0.2
# Rows are counted as samples while that puts the length of no tenth of the log out by more than this share.
_DRIFT = 0.02


def _keep_known(positions: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The finite values, and of several at one position the last."""
    rows = np.flatnonzero(np.isfinite(values[: len(positions)]) & np.isfinite(positions[: len(values)]))
    positions, values = positions[rows], values[rows]
    last = np.diff(positions, append=np.inf) > 0
    return positions[last], values[last]


def hold_input(positions: np.ndarray, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """An input at the `samples`. Each value holds from the sample nearest to it; before the first there is NaN."""
    positions, values = _keep_known(positions, values)
    return np.insert(values, 0, np.nan)[np.searchsorted(positions, samples + 0.5)]


def interpolate(positions: np.ndarray, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """A signal at the `samples`, along straight lines between its values, however far apart they are."""
    return np.interp(samples, *_keep_known(positions, values)).astype(values.dtype)


def place_readings(positions: np.ndarray, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """An output at the `samples`: between two neighbouring readings, or the one within half a sample, or else NaN."""
    positions, values = _keep_known(positions, values)
    if not len(values):
        return np.full(len(samples), np.nan, values.dtype)
    padded, later = np.r_[-np.inf, positions, np.inf], np.searchsorted(positions, samples)
    since, until = samples - padded[later], padded[later + 1] - samples
    nearest = values[np.where(since < until, later - 1, later)]
    alone = np.where((since < 0.5) | (until <= 0.5), nearest, np.nan)
    return np.where(since + until < NEIGHBOURS, np.interp(samples, positions, values), alone).astype(values.dtype)


def measure_move(values: np.ndarray) -> float:
    """The least change of an input that is a move, and not its noise: a tenth of its range."""
    return 0.1 * float(np.ptp(values[np.isfinite(values)]))


def find_moves(values: np.ndarray) -> np.ndarray:
    """The rows at which an input has just moved."""
    return 1 + np.flatnonzero(np.abs(np.diff(values)) > measure_move(values))


def count_samples(positions: np.ndarray) -> np.ndarray | None:
    """The sample that each row is, in whole numbers from 0; `None` if the rows keep no steady beat.

    A logger's loop takes one sample a turn, however late it stamps it. So each step counts as a whole number of
    samples, and a step counts as more than one only if the rows after it stay late.
    """
    rows = np.arange(len(positions))
    if np.ptp(positions - rows) < 0.5:
        return rows
    if np.sum(np.abs(np.diff(positions) - 1) > 0.5) > max(IRREGULAR * len(rows), 4):
        return None
    lateness = np.median(sliding_window_view(np.pad(positions - rows, 2, mode="edge"), 5), axis=1)
    counted = np.r_[0, np.cumsum(np.maximum(1 + np.round(np.diff(lateness)), 0))]
    tenth = max(len(rows) // 10, 10)
    spans, true_spans = (each[tenth:] - each[:-tenth] for each in (counted, rows + lateness))
    return counted if np.all(np.abs(spans - true_spans) <= _DRIFT * spans + 1.5) else None
