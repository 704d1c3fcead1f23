"""Records with their bad samples marked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from jaxsylv.core import namespace, replace

from ._record import Record, find_missing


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
    """The records, which may be traced, with the values of `[u, y]` that are `bad` left out."""
    return tuple(each if marks is None else _screen(each, marks) for each, marks in zip(records, bad, strict=True))


def _screen(record: Record, bad: np.ndarray) -> ScreenedRecord:
    last_good = np.maximum.accumulate(np.where(bad, -1, np.arange(len(bad))[:, None]), axis=0)
    source = np.where(last_good < 0, np.argmin(bad, axis=0), last_good)
    xp, inputs = namespace(record), record.u.shape[1]
    u, y = (
        xp.take_along_axis(*each, axis=0)
        for each in zip((record.u, record.y), np.hsplit(source, [inputs]), strict=True)
    )
    screened = object.__new__(ScreenedRecord)
    good, valid = find_good(record) & ~bad.any(axis=1), find_valid(record) & ~bad[:, inputs:]
    vars(screened).update(vars(record), u=u, y=y, good=good, valid=valid)
    return screened
