"""Signals that each have their own clock, put on one."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxsylv.core import InputError

from ._clock import find_usual_step, judge
from ._sampling import IRREGULAR, NEIGHBOURS, find_moves, hold_input, place_readings

# Fewer values than this show no beat.
_FEWEST = 6
_FEW_LEVELS = 20
# The ends at which some output is not logged are cut off, if that loses less than this share of the readings and moves.
_SPARE = 0.1
_MOST_SAMPLES = 20_000_000


@dataclasses.dataclass(frozen=True)
class Channel:
    """A signal's values, and their rising times in seconds."""

    name: str
    is_input: bool
    times: np.ndarray
    values: np.ndarray

    @functools.cached_property
    def beat(self) -> float | None:
        """The sample time, if it has one; `None` if it is logged at no fixed moments, as on each change."""
        # The moves of a planned test are evenly spaced too, but never repeat a value, and are few or of few levels.
        levels = len(np.unique(self.values))
        if self.is_input and np.all(np.diff(self.values)) and levels <= max(_FEW_LEVELS, len(self.values) / 100):
            return None
        clock = judge(self.times)
        steady = len(self.times) >= _FEWEST and len(clock.faults) < IRREGULAR * len(self.times) and clock.dt > 0
        return clock.dt if steady else None

    def describe(self, origin: float) -> str:
        """When it is logged."""
        how = f"every {self.beat:.6g} s" if self.beat else f"{len(self.times):,} times, at no fixed rate,"
        return f"{self.name!r} is logged {how} from {self.times[0] - origin:.6g} s"


@dataclasses.dataclass(frozen=True)
class Alignment:
    """Rows at whole numbers of `dt`, timed from the earliest value of any signal. A pause has no rows."""

    dt: float
    times: np.ndarray
    values: list[np.ndarray]
    said: str


def align(source: str, channels: Sequence[Channel], dt: float | None, keep_start: bool) -> Alignment:
    """The channels at the finest rate among them, or at `dt`. With `keep_start`, no early rows are cut off."""
    if all(each.is_input for each in channels):
        raise InputError(f"{source}: say which signals are the outputs, too.")
    origin = min(each.times[0] for each in channels)
    listed = "; ".join(each.describe(origin) for each in channels[:6])
    dt, phase = _choose_grid(channels, dt)
    positions = [_snap((each.times - phase) / dt) for each in channels]
    samples = _list_samples(source, channels, positions, dt)
    values = [_sample(channel, own, samples, dt) for channel, own in zip(channels, positions, strict=True)]
    kept = _find_span(channels, values, keep_start)
    if kept is None:
        raise InputError(
            f"{source}: the signals have their own clocks, which do not overlap: {listed}. If their rows were taken "
            "together all the same, choose one clock for all with time=."
        )
    said = f"The signals have their own clocks ({listed}), so they are aligned by time, on steps of {dt:.6g} s."
    return Alignment(dt, phase - origin + dt * samples[kept], [each[kept] for each in values], said)


def _choose_grid(channels: Sequence[Channel], dt: float | None) -> tuple[float, float]:
    """The step, and a moment on the grid. An input's moments come first, since only outputs can be interpolated."""
    telling = [each for each in channels if len(each.times) >= _FEWEST or not each.is_input]
    steps = [each.beat or float(f"{find_usual_step(each.times):.2g}") for each in telling]
    finest = float(np.nanmin([*steps, np.inf]))
    fine = [(each, step) for each, step in zip(telling, steps, strict=True) if step <= 1.02 * finest]
    leader, step = max(fine, key=lambda pair: (pair[0].beat is not None, pair[0].is_input), default=(channels[0], 1.0))
    return dt or step, leader.times[0]


def _snap(positions: np.ndarray) -> np.ndarray:
    """Positions that miss a sample only by the rounding of their stamps, on that sample."""
    return np.where(np.abs(positions - np.round(positions)) < 0.01, np.round(positions), positions)


def _list_samples(source: str, channels: Sequence[Channel], positions: Sequence[np.ndarray], dt: float) -> np.ndarray:
    """The samples during which the logger ran. Silence shows a pause only in a channel that has a beat."""
    shows_pauses = any(each.beat for each in channels)
    starts, counts = [], []
    for channel, own in zip(channels, positions, strict=True):
        nearest = np.floor(own + 0.5).astype(np.int64)
        reach = NEIGHBOURS * channel.beat / dt if channel.beat else 0 if shows_pauses or channel.is_input else np.inf
        starts.append(nearest)
        counts.append(np.r_[np.where(np.diff(own) < reach, np.diff(nearest), 1), 1])
    if (most := max(int(each.sum()) for each in counts)) > max(_MOST_SAMPLES, *map(len, positions)):
        raise InputError(
            f"{source}: on steps of {dt:.6g} s, the signals would take {most:,} samples. Pass a longer dt."
        )
    start, count = np.concatenate(starts), np.concatenate(counts)
    samples = np.unique(np.repeat(start - (np.cumsum(count) - count), count) + np.arange(count.sum()))
    # A historian gives an input's last change however long ago it was. That sets its value, and is no part of the test.
    read = np.concatenate(
        [own[[0, -1]] for channel, own in zip(channels, positions, strict=True) if not channel.is_input]
    )
    return samples[samples >= read.min() - np.ptp(read) - 1]


def _sample(channel: Channel, positions: np.ndarray, samples: np.ndarray, dt: float) -> np.ndarray:
    if not channel.is_input:
        return place_readings(positions, channel.values, samples)
    held = hold_input(positions, channel.values, samples)
    if channel.beat:  # An input that misses its beat is not known, whereas one that is logged on each change is.
        last, beat = np.searchsorted(positions, samples + 0.5) - 1, channel.beat / dt
        is_followed = np.diff(positions, append=np.inf)[last] < NEIGHBOURS * beat
        held[~is_followed & (samples - positions[last] > max(beat, 1) - 0.5)] = np.nan
    return held


def _find_span(channels: Sequence[Channel], values: Sequence[np.ndarray], keep_start: bool) -> slice | None:
    """The rows to keep: those over which all signals are logged, and more at either end if much would be lost."""
    known = [np.flatnonzero(np.isfinite(each)) for each in values]
    if not all(map(len, known)):
        return None
    inputs, outputs = (
        [place for place, each in enumerate(channels) if each.is_input == kind] for kind in (True, False)
    )
    start, stop = max(each[0] for each in known), min(each[-1] for each in known) + 1
    if start >= stop:
        return None
    first_input = max((known[place][0] for place in inputs), default=0)
    last_output = max((known[place][-1] for place in outputs), default=stop - 1)
    last_input = min((known[place][-1] for place in inputs), default=last_output)
    # Before the inputs are known and after the outputs end, nothing is of use.
    readings = [known[place][(known[place] >= first_input) & (known[place] <= last_input)] for place in outputs]
    moves = [each[each <= last_output] for place in inputs if len(each := find_moves(values[place]))]
    if any(np.sum(each <= start) > _SPARE * len(each) for each in moves) or any(
        np.sum(each < start) > _SPARE * len(each) for each in readings
    ):
        start = first_input
    if any(np.sum(each >= stop) > _SPARE * len(each) for each in readings):
        stop = min(last_input, last_output) + 1
    return slice(0 if keep_start else start, stop)
