"""The evidence on a log's sample time: each column or setting that gives one, and the ways it can be read."""

import dataclasses
import enum
import functools

import numpy as np

from .._words import UNIT_NAMES
from ._clock import Clock, judge

_AGREEMENT = 0.02


def agree(one: float, other: float) -> bool:
    """Whether two sample times are the same, as far as two real clocks are."""
    return abs(one - other) <= _AGREEMENT * other


@dataclasses.dataclass(frozen=True, eq=False)
class Reading:
    """One way to read a column or a setting.

    Attributes:
        manner: How it is read, such as "in milliseconds".
        counts: A column's times in its own unit, of `scale` seconds, stored to within `precision` of that unit.
        start: In that unit too, the moment that the counts are from, or that of a setting's first sample, if known.
    """

    dt: float
    manner: str = ""
    counts: np.ndarray | None = None
    scale: float = 1.0
    precision: float = 0.0
    start: float | None = None

    @classmethod
    def from_counts(cls, counts: np.ndarray, manner: str = "", precision: float = 0.0, start: float = 0.0) -> "Reading":
        """A column's times as seconds."""
        return cls(judge(counts, precision).dt, manner, counts, 1.0, precision, start)

    def rescale(self, scale: float, manner: str | None = None) -> "Reading":
        """The same numbers in a unit of `scale` seconds."""
        manner = f"in {UNIT_NAMES.get(scale, f'units of {scale:g} s')}" if manner is None else manner
        return dataclasses.replace(self, dt=float(f"{self.dt * scale / self.scale:.15g}"), manner=manner, scale=scale)

    def list_other_units(self) -> tuple["Reading", ...]:
        """The same numbers in each unit of time."""
        return tuple(self.rescale(scale) for scale in (*UNIT_NAMES, 1e-7, 1e-4, 0.1))

    @functools.cached_property
    def times(self) -> np.ndarray | None:
        """In seconds."""
        return None if self.counts is None else self.counts * self.scale

    @functools.cached_property
    def clock(self) -> Clock | None:
        """What the steps say, if this is a column."""
        return None if self.times is None else judge(self.times, self.precision * self.scale)


class Rank(enum.IntEnum):
    """How directly something gives the time of the samples; the most direct first."""

    TIME = 0  # A column of timestamps, or one that is called the time.
    TIMELIKE = 1  # A column with a unit of time, or a word for time in a longer name.
    STATED = 2  # A sample time or rate in a header or a variable.
    GUESSED = 3  # A first column that rises evenly; a sample time that may be something else's.


@dataclasses.dataclass(frozen=True, eq=False)
class ClockEvidence:
    """A column or a setting that gives a sample time.

    Attributes:
        readings: The plausible ones. With several, the user is asked.
        fallbacks: Where it names no unit, its readings in all units, for other evidence to choose from.
        doubt: A warning to give if nothing confirms it.
        is_counter: Whether it counts in a unit unknown, so that the log can still be used, in samples.
        scope, qualifiers: The struct or group that it is in, and the words of its name that say whose it is.
        column: Its index, if it is a column.
    """

    label: str
    readings: tuple[Reading, ...]
    fallbacks: tuple[Reading, ...] = ()
    doubt: str = ""
    is_counter: bool = False
    rank: Rank = Rank.TIME
    scope: tuple[str, ...] = ()
    qualifiers: frozenset[str] = frozenset()
    column: int | None = None

    def match(self, dt: float) -> Reading | None:
        """The reading that gives a sample time, if any does."""
        return next((each for each in (*self.readings, *self.fallbacks) if agree(each.dt, dt)), None)

    def describe(self, reading: Reading) -> str:
        """Where a sample time came from."""
        return f"{self.label} {reading.manner}".strip()

    def list_readings(self) -> str:
        """The sample times that it could give, for a message."""
        return ", or ".join(f"{each.dt:.6g} s {each.manner}".strip() for each in self.readings)

    @property
    def irregularity(self) -> float:
        """The share of its rows that do not follow on from the one before."""
        first = self.readings[0]
        return 0.0 if first.clock is None or first.counts is None else len(first.clock.faults) / len(first.counts)
