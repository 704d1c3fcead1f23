"""Records with their bad samples marked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from jaxsylv.core import namespace, replace

from ._record import Record, find_missing

# The mark of a value that repeats the last reading. It is not valid, but an equation may use it as a held value.
REPEATED = 2


class ScreenedRecord(Record):
    """A record in which each bad value is replaced by its channel's last good one, and its sample marked.

    The replacement only keeps scales and simulations sane. No equation that touches a marked sample is used.

    Attributes:
        good: The samples at which no input and no output is bad.
        valid: The values of each output that are true readings.
    """

    good: Bool[Array, " time"]
    valid: Bool[Array, "time outputs"]

    def intact(self, history: int) -> Any:
        """Which samples are good, along with the `history` before them."""
        return mark_intact(self.good, history)

    def window(self, start: int = 0, stop: int | None = None) -> "ScreenedRecord":
        """The samples `start:stop` as a record of their own."""
        window: Any = super().window(start, stop)
        return replace(window, good=self.good[start:stop], valid=self.valid[start:stop])


def mark_intact(good: Any, history: int) -> Any:
    """Which samples are `good` and have `history` good ones before them."""
    xp = namespace(good)
    faults = xp.concatenate([xp.zeros(history + 1, np.int32), xp.cumsum(~good, dtype=np.int32)])
    return (faults[history + 1 :] == faults[: len(good)]) & (np.arange(len(good)) >= history)


def find_runs(marks: np.ndarray) -> np.ndarray:
    """The `(start, stop)` of each run of true values."""
    return np.flatnonzero(np.diff(np.r_[False, marks, False])).reshape(-1, 2)


def find_good(record: Record) -> Any:
    """Which of any record's samples are good."""
    return record.good if isinstance(record, ScreenedRecord) else np.ones(record.samples, bool)


def find_valid(record: Record) -> Any:
    """Which values of any record's outputs are true readings, as `(time, outputs)`."""
    if isinstance(record, ScreenedRecord):
        return record.valid
    missing = find_missing(record)
    return np.ones((record.samples, len(record.output_names)), bool) if missing is None else ~missing


def leave_out(records: Sequence[Record], bad: Sequence[np.ndarray | None]) -> tuple[Record, ...]:
    """The records, which may be traced, with the values of `[u, y]` that are marked `bad` left out.

    A mark is true, or else `REPEATED`.
    """
    return tuple(each if marks is None else _screen(each, marks) for each, marks in zip(records, bad, strict=True))


def _screen(record: Record, marks: np.ndarray) -> ScreenedRecord:
    of_u, of_y = np.hsplit(marks.astype(bool, copy=False), [record.u.shape[1]])
    good = find_good(record)
    for column in marks.T:
        good = good & ((column == 0) | (column == REPEATED))
    u, y = _hold_last_good(record.u, of_u), _hold_last_good(record.y, of_y)
    screened = object.__new__(ScreenedRecord)
    vars(screened).update(vars(record), u=u, y=y, good=good, valid=find_valid(record) & ~of_y)
    return screened


def _hold_last_good(signal: Any, bad: np.ndarray) -> Any:
    """Each bad value replaced by the last good one of its channel; at the start, by the first."""
    xp = namespace(signal)
    signal = xp.asarray(signal)
    if not bad.any():
        return signal
    columns = []
    for column, marks in zip(signal.T, bad.T, strict=True):
        source = np.where(marks, np.argmin(marks), np.arange(len(marks)))
        columns.append(column[np.maximum.accumulate(source)])
    return xp.stack(columns, axis=1)
