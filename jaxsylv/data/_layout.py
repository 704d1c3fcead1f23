"""Which delayed signals make up a data matrix, and how its rows are gathered.

A data matrix here is the transpose of the paper's: a row per sample, a column per delayed channel. The gathering
works on NumPy and JAX arrays alike, so that the automatic choices and the compiled kernels see the same matrix.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import MAX_COLUMNS, DataError, InputError, namespace
from jaxsylv.linalg import power_of_two

from ._record import Record
from ._screened import ScreenedRecord

# Growth of the outputs over the second half of an experiment, beyond that of the inputs, that counts as blowing up.
_BLOW_UP = 30.0
# Rows keep their full weight up to this growth: two digits on clean data, for many more useful rows on noisy data.
FREE_GROWTH = 100.0


@dataclasses.dataclass(frozen=True)
class Layout:
    """The columns `[regressors, targets, further instruments]` over the channels `[u, x, y]`.

    From states (`states > 0`, `lag == 1`): `x(k−1), u(k−1)` explain `x(k), y(k−1)`.
    From outputs: `u(k)`, then `u(k−d), y(k−d)` for `d = 1 … lag`, explain `y(k)`; a shorter lag is a prefix.
    `older` further delays of the inputs and the explained signals serve as instruments.
    A `checked` lag needs a row to spare. Without `feedthrough`, `u(k)` is left out.
    """

    inputs: int
    outputs: int
    states: int = 0
    lag: int = 1
    older: int = 0
    checked: bool = True
    feedthrough: bool = True

    @property
    def direct(self) -> int:
        """The number of columns of inputs that act within the same row's equation."""
        return self.inputs if self.feedthrough or self.states else 0

    @property
    def targets(self) -> int:
        """The number of explained channels."""
        return self.states + self.outputs

    @property
    def regressors(self) -> int:
        """The number of explaining columns."""
        return self.direct + (self.states or self.lag * (self.inputs + self.outputs))

    @property
    def width(self) -> int:
        """Regressors and targets."""
        return self.regressors + self.targets

    @property
    def history(self) -> int:
        """The samples that each experiment spends before its first row."""
        return self.lag + self.older

    @property
    def spare(self) -> int:
        """The rows needed beyond the unknowns. Without one, any lag would seem to explain a record of outputs."""
        return int(self.checked and not self.states)

    @functools.cached_property
    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The channel and the delay of each column."""
        u, x, y = np.split(np.arange(self.inputs + self.targets), [self.inputs, self.inputs + self.states])
        if self.states:
            blocks, dynamic = [(x, 1), (u, 1), (x, 0), (y, 1)], np.r_[u, x]
        else:
            dynamic = np.r_[u, y]
            blocks = [(u[: self.direct], 0), *((dynamic, delay) for delay in range(1, self.lag + 1)), (y, 0)]
        blocks += [(dynamic, delay) for delay in range(self.lag + 1, self.history + 1)]
        return (
            np.concatenate([channels for channels, _ in blocks]),
            np.concatenate([np.full(len(channels), delay) for channels, delay in blocks]),
        )

    @property
    def input_columns(self) -> np.ndarray:
        """The regressors that are inputs."""
        return np.flatnonzero(self.columns[0][: self.regressors] < self.inputs)

    @property
    def instruments(self) -> np.ndarray:
        """The columns that measurement noise in a row's equation does not touch: inputs and older samples."""
        channel, delay = self.columns
        return np.flatnonzero((channel < self.inputs) | (delay > self.lag))

    def signals(self, record: Record, xp: Any = None) -> Any:
        """The record's channels side by side. A row of zeros, never read, pads `u` and `y` beside a longer `x`."""
        parts = [record.u, record.x if self.states else None, record.y if self.outputs else None]
        xp = xp or namespace(record)
        arrays = [xp.asarray(part) for part in parts if part is not None]
        length = max(len(array) for array in arrays)
        return xp.concatenate([xp.pad(array, ((0, length - len(array)), (0, 0))) for array in arrays], axis=1)

    def length(self, record: Record) -> int:
        """The length of `signals(record)`."""
        return len(record.x) if self.states and record.x is not None else record.samples

    def rows(self, record: Record) -> int:
        """The number of rows that a record gives."""
        return max(self.length(record) - self.history, 0)

    def usable(self, record: Record) -> Any:
        """Which of a record's rows touch no bad sample; `None` if it has none."""
        return record.intact(self.history)[self.history :] if isinstance(record, ScreenedRecord) else None

    def gather(self, signals: Any, rows: Any, floor: Any, usable: Any = None) -> tuple[Any, Any]:
        """The given rows of the data matrix, weighted, and their weights.

        A weight is 1 unless the row has outgrown `floor` (see `growth_floor`), and then the inverse of that growth.
        It is 0 if the row is not `usable`.
        """
        xp, (channel, delay) = namespace(signals, rows, floor, usable), self.columns
        signals = xp.asarray(signals)
        if self.states and not self.older:  # Whole rows are much quicker to gather than single entries.
            before, after = signals[rows], signals[rows + 1]
            u, x, y = xp.split(before, [self.inputs, self.inputs + self.states], axis=1)
            matrix = xp.hstack([x, u, after[:, self.inputs : self.inputs + self.states], y])
        else:
            matrix = signals[(rows + self.history)[:, None] - delay, channel]
        growth = xp.max(xp.abs(matrix) / floor[channel], axis=1)
        weights = 1 / power_of_two(xp.maximum(growth, 0.5))
        weights = weights if usable is None else weights * xp.asarray(usable)[rows]
        return matrix * weights[:, None], weights

    def require(self, records: Sequence[Record], offsets: bool, hidden: int = 0) -> tuple[Record, ...]:
        """The records that give rows, after checking that there are enough of them.

        Each experiment spends a row on its constant if `offsets`, and one on each of `hidden` exosystem modes.
        """
        columns = self.width + self.older * (self.inputs + (self.states or self.outputs))
        if columns > MAX_COLUMNS:
            raise InputError(
                f"Lag {self.lag} with these channels needs a data matrix of {columns:,} columns, over the limit of "
                f"{MAX_COLUMNS:,}. Use a shorter lag or fewer channels."
            )
        missing = self.missing(records, offsets + hidden)
        if missing > 0:
            have = sum(record.samples for record in records)
            what = "these states" if self.states else f"lag {self.lag}"
            hints = ["Record more"]
            if self.lag > 1:
                hints.append("shorten the lag")
            if offsets and self.missing(records, hidden) <= 0:
                hints.append("pass offsets=False if the signals have no constant offsets")
            raise DataError(
                f"Too few samples: there are {have}, but {have + missing} are needed for {what}. {', or '.join(hints)}."
            )
        return tuple(record for record in records if self.rows(record))

    def missing(self, records: Sequence[Record], spent: int) -> int:
        """How many more samples the longest record needs if each spends `spent` rows; at most 0 if there are enough."""
        needed = max(self.regressors, len(self.instruments) if self.older else 0) + self.spare
        *others, longest = sorted(self.length(record) - self.history - spent for record in records)
        return needed - longest - sum(max(rows, 0) for rows in others)

    def room_for_offsets(
        self, records: Sequence[Record], offsets: bool | None, hidden: int = 0
    ) -> tuple[bool, tuple[str, ...]]:
        """Settle `offsets=None`: remove them unless that alone would make the records too short.

        With a warning if so.
        """
        if offsets is not None or not self.missing(records, hidden) <= 0 < self.missing(records, hidden + 1):
            return offsets is not False, ()
        return False, (
            "The record has the very least length, so constant offsets could not be removed and are taken as zero. "
            "Record a few more samples, or pass offsets=False if there are none.",
        )


def growth_floor(experiments: Sequence[Any], inputs: int) -> Any:
    """Per channel, a size somewhat over that at which the signals started if they blew up; otherwise infinity.

    The open-loop record of an unstable plant spans many orders of magnitude, and its late samples would drown the
    early ones that still show the input. Dividing rows by their growth over this floor evens them out. Other records
    keep unit weights, which is the best choice under noise.
    """
    xp, starts, blown = namespace(experiments), [], False
    for signals in experiments:
        size = xp.abs(signals)
        middle, end = xp.max(size[: (len(size) + 1) // 2], axis=0), xp.max(size, axis=0)
        growth = xp.where(middle > 0, end / xp.where(middle > 0, middle, 1), 1)
        blown = blown | (xp.max(growth[inputs:]) > _BLOW_UP * xp.max(growth[:inputs]))
        starts.append(xp.where(middle > 0, middle / growth, xp.inf))
    start = xp.min(xp.stack(starts), axis=0)
    return xp.where(blown & (xp.arange(len(start)) >= inputs), FREE_GROWTH * start, xp.inf)


def before_blow_up(records: Sequence[Record], layout: Layout, growth: float = 1e7) -> list[Record] | None:
    """If concrete records blow up, their parts up to this `growth`; otherwise `None`.

    Later samples hide both the input and the noise, so any lag seems to explain them.
    """
    experiments = [layout.signals(record, np) for record in records]
    floor = growth_floor(experiments, layout.inputs)
    if not np.isfinite(floor).any():
        return None
    beyond = [
        np.append(np.max(np.abs(signals) / floor, axis=1) > growth / FREE_GROWTH, True) for signals in experiments
    ]
    return [record.window(0, max(int(np.argmax(late)), 2)) for record, late in zip(records, beyond, strict=True)]
