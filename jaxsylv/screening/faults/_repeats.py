"""A sensor that is read less often than the log is written, so that each reading is repeated until the next."""

import numpy as np
import scipy.special

from .._stack import thin_out

# Fewer changes than this show no period.
_FEWEST = 8
# The share of a period by which a reading may come early or late, and the share of readings that may miss even that.
_JITTER, _STRAY = 0.15, 0.05
# The period is checked on gaps of up to this many periods. Over more, its own error adds up.
_LONGEST = 4


def find_repeats(y: np.ndarray, valid: np.ndarray) -> tuple[float, np.ndarray] | None:
    """If one output is read on a regular period: that period in samples, and which `valid` rows only repeat a reading.

    A quantised signal repeats as well, and regularly so on a ramp. But there it creeps one way by equal steps, whereas
    new readings differ from each other by any amount.
    """
    changed = np.r_[False, y[1:] != y[:-1]]
    if len(y) - np.count_nonzero(changed) < _FEWEST:
        return None
    changes = np.flatnonzero(changed)
    timed = valid[changes - 1]  # After a missing row, the change may have come earlier.
    if not _are_new_readings(y, changes[timed]):
        return None
    period = _find_period(np.diff(changes)[timed[1:] & timed[:-1]])
    if period is not None:
        return period, valid & ~_mark_readings(changes, period, len(y))
    # Under two samples to a reading, it is the repeats that come at regular gaps.
    repeats = np.flatnonzero(~changed & valid)[1:]
    between = _find_period(np.diff(repeats))
    return None if between is None else (between / (between - 1), valid & ~changed & (np.arange(len(y)) > 0))


def _are_new_readings(y: np.ndarray, changes: np.ndarray) -> bool:
    """Whether the signal has many values, and enough of its jumps are over the least one or turn back."""
    if len(changes) < _FEWEST or len(np.unique(thin_out(y[changes]))) < _FEWEST:
        return False
    jumps = y[changes] - y[changes - 1]
    is_large = np.abs(jumps) > 1.5 * np.quantile(np.abs(thin_out(jumps)), 0.1)
    return bool(np.count_nonzero(is_large[1:] | (jumps[1:] * jumps[:-1] < 0)) >= _FEWEST)


def _find_period(gaps: np.ndarray) -> float | None:
    """The period, of two samples or more, of which nearly all these gaps are multiples; if that is beyond chance.

    This is a binomial test, at a level of 1e-4. By chance a gap would fit with the probability that any whole
    number does.
    """
    gaps = thin_out(gaps)
    shortest = np.quantile(gaps, _STRAY, method="higher") if len(gaps) >= _FEWEST else 0
    if shortest < 2:
        return None
    period = float(gaps[(gaps >= shortest) & (gaps <= max(shortest + 1, (1 + 3 * _JITTER) * shortest))].mean())

    def fits(lengths: np.ndarray) -> np.ndarray:
        return np.abs(lengths - np.maximum(np.round(lengths / period), 1) * period) < max(0.999, _JITTER * period)

    gaps = gaps[gaps < (_LONGEST + 0.5) * period]
    hits, chance = gaps[fits(gaps)], fits(np.arange(1, _LONGEST * period + 1)).mean()
    if len(hits) < (1 - _STRAY) * len(gaps) or scipy.special.bdtrc(len(hits) - 1, len(gaps), chance) > 1e-4:
        return None
    return float(hits.sum() / np.maximum(np.round(hits / period), 1).sum())


def _mark_readings(changes: np.ndarray, period: float, samples: int) -> np.ndarray:
    """The rows at which the sensor was read: the first, each change, and those between where it gave the same again."""
    before, after = changes[0] // period + 1, (samples - changes[-1]) // period + 1
    known = np.r_[changes[0] - before * period, changes, changes[-1] + after * period]
    numbers = np.r_[0, np.cumsum(np.maximum(np.round(np.diff(known) / period), 1))]
    rows = np.round(np.interp(np.arange(numbers[-1]), numbers, known)).astype(int)
    marks = np.arange(samples) == 0
    marks[rows[(rows < samples) & (rows >= min(period / 2, changes[0]))]] = True
    return marks
