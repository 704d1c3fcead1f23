"""One output's true readings, and those that look like faults.

Looks only raise a suspicion. `confirm_faults` decides, so that an impulse test, a signal at rest or a coarsely
quantised one is not condemned.
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxsylv.data import Record, find_runs, find_valid

from .._rest import find_steps
from .._stack import measure_resolution, thin_out

# In standard deviations. Measured noise has heavier tails than a Gaussian's.
OUTLIER = 8
# As a share of the signal's spread, an error too small to do harm.
HARMLESS = 0.05
# As a share of the readings, a stretch too short to do harm by its lack of noise alone.
BRIEF = 0.01
LONGEST_SPIKE = 5
# A value this many times further off than a signal ranges is no part of any test.
ABSURD = 20
# The noise at a reading is judged from this many readings near it.
NEARBY = 16
# Far values are at most this share of a signal, unless they are all the same.
_FEW = 0.02
# A frozen value lasts this many times as long as the signal's values usually do.
_SHORTEST_FREEZE = 8

# Each kind of fault, with the readings that it marks.
Suspects = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Readings:
    """The valid values of one output, with all experiments end to end.

    Attributes:
        u: Each input's mean from a reading to the next, as `(inputs, readings)`.
        rows: Each reading's row, counting on through the experiments.
        edges: Where each experiment's readings start, and where the last one's end.
        steps: If this is a step test, for each experiment the first reading that each step can have reached.
    """

    y: np.ndarray
    u: np.ndarray
    rows: np.ndarray
    edges: np.ndarray
    steps: list[np.ndarray] | None

    @property
    def experiments(self) -> list[slice]:
        """The readings of each experiment that has any."""
        return [slice(start, stop) for start, stop in zip(self.edges, self.edges[1:], strict=False) if stop > start]

    @cached_property
    def ordered(self) -> np.ndarray:
        """The readings from the least to the greatest."""
        return np.sort(self.y)

    @cached_property
    def quantum(self) -> float:
        """The sensor's resolution, or about 0 if it is fine."""
        return measure_resolution(self.ordered)

    @cached_property
    def jumps(self) -> np.ndarray:
        """How far each reading is from the one before; 0 for the first of an experiment."""
        jumps = np.abs(np.diff(self.y, prepend=self.y[0]))
        jumps[[each.start for each in self.experiments]] = 0
        return jumps

    @cached_property
    def usual_jump(self) -> float:
        """The jump that three readings in four stay within."""
        return float(np.quantile(thin_out(self.jumps), 0.75))


def list_readings(records: Sequence[Record], output: int) -> Readings:
    """The readings of one output of concrete records."""
    y, u, rows, steps, edges, samples = [], [], [], [], [0], 0
    for record in records:
        kept, inputs = np.flatnonzero(find_valid(record)[:, output]), np.asarray(record.u, float).T
        if len(kept) < record.samples:
            inputs = np.add.reduceat(inputs, kept, axis=1) / np.diff(kept, append=record.samples)
        moves = find_steps(record)
        steps.append(None if moves is None else edges[-1] + np.searchsorted(kept, moves))
        y.append(np.asarray(record.y)[:, output][kept].astype(float, copy=False))
        u.append(inputs)
        rows.append(samples + kept)
        edges.append(edges[-1] + len(kept))
        samples += record.samples
    known = [each for each in steps if each is not None]
    return Readings(
        np.hstack(y), np.hstack(u), np.hstack(rows), np.array(edges), known if len(known) == len(steps) else None
    )


def suspect_readings(readings: Readings) -> Suspects:
    """Far values, pile-ups at an extreme, long runs of one value, and readings far from their running median."""
    y, found = (
        readings.y,
        {kind: np.zeros(len(readings.y), bool) for kind in ("sentinel", "clipped", "frozen", "spike")},
    )
    for kind, marks in suspect_far_values(y, readings.ordered):
        found[kind] |= marks
    far = found["sentinel"] | found["spike"]
    for level in _find_pile_ups(np.sort(y[~far]) if far.any() else readings.ordered):
        found["clipped"] |= y == level
    found["frozen"] = _mark_long_runs(readings) & ~far & ~found["clipped"]
    for kind in ("sentinel", "clipped", "frozen"):
        if found[kind].any():
            found[kind] &= ~_mark_rest(readings, found[kind])
    found["spike"] |= stands_out(readings) & ~(found["sentinel"] | found["clipped"] | found["frozen"])
    return found


def suspect_far_values(signal: np.ndarray, ordered: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Values at either end that lie further from the rest than the rest spans: one repeated, or a few scattered."""
    found, count = [], len(ordered)
    for sign, rising in ((1, ordered), (-1, ordered[::-1])):
        repeats = (
            count - np.searchsorted(ordered, ordered[-1]) if sign > 0 else np.searchsorted(ordered, ordered[0], "right")
        )
        most = max(int(_FEW * count), repeats if repeats < count / 2 else 0)
        heights = sign * (rising[count - most - 1 :] - rising[int(_FEW * count)])
        gaps = np.flatnonzero((heights[:-1] > 0) & (heights[1:] > 2 * heights[:-1]))
        if len(gaps):
            nearest, furthest = rising[count - most + gaps[0]], rising[-1]
            is_sentinel = nearest == furthest and (repeats > 1 or furthest == round(furthest))
            found.append(("sentinel" if is_sentinel else "spike", signal >= nearest if sign > 0 else signal <= nearest))
    return found


def stands_out(readings: Readings) -> np.ndarray:
    """Which readings are much further from their running median than the signal moves, overall and near them."""
    y, marks = readings.y, np.zeros(len(readings.y), bool)
    limit = max(OUTLIER * readings.usual_jump, 2.5 * readings.quantum)
    near = np.unique(np.clip(np.flatnonzero(readings.jumps > limit / 2)[:, None] + np.arange(-3, 3), 0, len(y) - 1))
    windows = take_windows(y, near, np.arange(-3, 4))
    local = np.sort(np.abs(np.diff(windows)), axis=1)[:, 1]
    marks[near] = np.abs(y[near] - np.sort(windows, axis=1)[:, 3]) > np.maximum(limit, OUTLIER * local)
    return marks


def take_windows(signal: np.ndarray, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A row of values around each place. The signal is mirrored at its ends."""
    last = len(signal) - 1
    return signal[np.clip(last - np.abs(last - np.abs(places[:, None] + offsets)), 0, last)]


def _find_pile_ups(ordered: np.ndarray) -> list[float]:
    """The extremes that occur three times as often as the five values next to them usually do."""
    edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
    ends = (ordered[0], np.diff(edges[:7])), (ordered[-1], np.diff(edges[-7:])[::-1])
    return [level for level, counts in ends if len(edges) > 7 and counts[0] >= max(5, 3 * np.median(counts[1:]))]


def _mark_long_runs(readings: Readings) -> np.ndarray:
    """The repeats that last far longer than a value of this signal usually does."""
    repeats = readings.jumps == 0
    repeats[[each.start for each in readings.experiments]] = False
    runs, values = find_runs(repeats), len(repeats) - int(np.count_nonzero(repeats))
    lengths = runs[:, 1] - runs[:, 0]
    usual = 1 if 2 * len(runs) < values else np.median(np.pad(lengths, (values - len(runs), 0))) + 1
    return mark_runs(runs[lengths >= _SHORTEST_FREEZE * usual], len(repeats))


def _mark_rest(readings: Readings, marks: np.ndarray) -> np.ndarray:
    """Which of these runs of one value are a plant at rest, whose sensor may then be perfectly quiet.

    That is a zero output under zero inputs; in a step test, any zero, and the value that it starts from.
    """
    y, rest = readings.y, np.zeros_like(marks)
    if readings.steps is None:
        runs, idle = find_runs(marks & (y == 0)), np.flatnonzero(marks & ~readings.u.any(axis=0))
        return mark_runs(runs[np.searchsorted(idle, runs[:, 1]) > np.searchsorted(idle, runs[:, 0])], len(y))
    for own in readings.experiments:
        rest[own] = y[own] == np.median(y[own][:LONGEST_SPIKE])
    # A zero that is reached and left in one jump each, after the test has begun, is a lost signal.
    runs = find_runs(marks & (y == 0))
    entry = take_windows(readings.jumps, runs[:, 0], np.array([-1, 0]))
    return rest | mark_runs(runs[entry[:, 1] <= OUTLIER * np.maximum(entry[:, 0], readings.quantum)], len(y))


def mark_runs(runs: np.ndarray, count: int) -> np.ndarray:
    """The inverse of `find_runs`, for runs that are in order and do not overlap."""
    return np.repeat(np.arange(2 * len(runs) + 1) % 2 == 1, np.diff(np.r_[0, runs.ravel(), count]).astype(int))
