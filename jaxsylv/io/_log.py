"""A log: a table with its signals chosen and read, and its timing found."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsylv.core import InputError, as_choice, as_positive

from ._cells import parse_numbers
from ._table import Table
from ._words import read_heading
from .clocks._timing import Timing, find_timing
from .formats._sources import read_tables


@dataclasses.dataclass(frozen=True)
class Log:
    """A table with its columns chosen and read, before anything is done about its faults.

    Attributes:
        values: The chosen columns, by index.
        asked: Whether the user named the time column.
        mended: Sentences on what has been done about its clock so far.
    """

    table: Table
    roles: dict[str, list[int]]
    values: dict[int, np.ndarray]
    timing: Timing
    asked: bool
    warnings: tuple[str, ...]
    mended: tuple[str, ...] = ()

    @property
    def length(self) -> int:
        """The number of rows."""
        times = self.timing.times
        return min((len(each) for each in self.values.values()), default=0 if times is None else len(times))

    def label(self, index: int) -> str:
        """A column's name, or one made from its number."""
        return self.table.columns[index].name or f"column {index + 1}"

    def missing(self) -> dict[int, str]:
        """The rows that lack a value, with a description."""
        time, times = self.timing.column, self.timing.times
        columns = self.values | ({} if time is None or times is None else {time: times})
        return {
            int(row): f"{self.label(index)!r} is " + ("missing (empty or NaN)" if np.isnan(values[row]) else "infinite")
            for index, values in reversed(columns.items())
            for row in np.flatnonzero(~np.isfinite(values[: self.length]))
        }

    def uneven(self) -> dict[int, str]:
        """The rows whose time does not follow on from the one before, with a description."""
        return {row: words for row, (_, words) in (self.timing.clock.faults if self.timing.clock else {}).items()}

    def faults(self) -> list[str]:
        """Every missing value and irregular step, in order, each with its place."""
        found = self.uneven() | self.missing()
        return [f"at {self.table.place(row)}, {found[row]}" for row in sorted(found)]

    def summarise_faults(self, with_breaks: bool = False) -> str:
        """The first few faults, and how many more there are; nothing if there are none."""
        return _summarise([*self.faults(), *(self._list_breaks() if with_breaks else ())])

    def summarise_breaks(self) -> str:
        """The same for the messages that interrupt a serial log."""
        return _summarise(self._list_breaks())

    def _list_breaks(self) -> list[str]:
        return [f"before {self.table.place(row)}, {words}" for row, words in self.table.breaks.items()]

    def list_warnings(self, said: Sequence[str] = ()) -> list[str]:
        """The warnings of reading it, and then a single one for its clock and what is `said` of its gaps."""
        sentences = " ".join([*said, *self.mended])
        if not sentences:
            return list(self.warnings)
        return [*self.warnings, f"{self.table.source}: {sentences[0].lower()}{sentences[1:]}"]


def _summarise(faults: list[str]) -> str:
    return "; ".join(faults[:3]) + (f"; and {len(faults) - 3:,} more such faults" if len(faults) > 3 else "")


def open_logs(
    source: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    states: Any = None,
    time: Any = None,
    dt: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> list[Log]:
    """A log for each experiment in a source. The arguments are those of `read_record`."""
    dt = None if dt is None else as_positive(dt, "dt")
    if decimal is not None:
        as_choice(decimal, "decimal", (".", ","))
    wanted = {"inputs": inputs, "outputs": outputs, "states": states, "time": time}
    logs: list[Log] = []
    for each in _flatten(source):
        own = [
            open_log(table, wanted, dt, decimal) for table in read_tables(each, encoding, sheet, _list_names(wanted))
        ]
        logs += [log for log, previous in zip(own, [None, *own], strict=False) if not _repeats(log, previous)]
    return logs


def _flatten(source: Any) -> list[Any]:
    if not isinstance(source, list | tuple):
        return [source]
    if not source:
        raise InputError("The list of logs is empty. Pass at least one.")
    return [each for part in source for each in _flatten(part)]


def _list_names(wanted: Mapping[str, Any]) -> list[str]:
    listed = [each.split(",") if isinstance(each, str) else each for each in wanted.values()]
    return [
        name.strip() for names in listed if isinstance(names, list | tuple) for name in names if isinstance(name, str)
    ]


def _repeats(log: Log, previous: Log | None) -> bool:
    """Whether the chosen columns are variables that a file's experiments all share."""
    return (
        previous is not None
        and bool(log.values)
        and all(any(log.table.columns[index] is each for each in previous.table.columns) for index in log.values)
    )


def open_log(table: Table, wanted: Mapping[str, Any], dt: float | None, decimal: str | None) -> Log:
    """Read the columns of a table that are `wanted` as inputs, outputs, states and time."""
    roles = _choose_columns(table, wanted)
    time = roles.pop("time") if wanted.get("time") is not None else None
    roles.pop("time", None)
    if time is not None and len(time) != 1:
        raise InputError(f"{table.source}: time must be one column.")
    taken = [index for indices in roles.values() for index in indices]
    for group in (roles["inputs"] + roles["outputs"], roles["inputs"] + roles["states"]):
        twice = [index for index in group if group.count(index) > 1]
        if twice:
            raise InputError(
                f"{table.source}: column {twice[0] + 1} is chosen twice. Choose different columns for each signal."
            )
    values = {index: parse_numbers(table, index, decimal) for index in taken}
    timing = find_timing(table, taken, time[0] if time else None, dt, decimal)
    lengths = {index: len(each) for index, each in values.items()}
    if timing.column is not None and timing.times is not None:
        lengths[timing.column] = len(timing.times)
    shortest = min(lengths.values(), default=0)
    for index, length in lengths.items():
        if length > shortest + (index not in roles["inputs"] + roles["outputs"]):
            raise InputError(
                f"{table.source}: the lengths do not match: {table.columns[index].name!r} has "
                f"{length} samples, and another signal {shortest}."
            )
    remarks = [*timing.warnings, *(table.columns[index].warning for index in taken)]
    notes = [*table.warnings, *(f"{table.source}: {each}" for each in dict.fromkeys(remarks) if each)]
    return Log(table, roles, values, timing, time is not None, tuple(notes), tuple(_describe_clock(timing)))


def _choose_columns(table: Table, wanted: Mapping[str, Any]) -> dict[str, list[int]]:
    """The columns for each role.

    An oscilloscope may name its channels 1, 2, …, which are also other columns' numbers. Then the choice stands if it
    makes sense in just one way: all as names or all as numbers, with the time not among the signals.
    """

    def select(digits: str | None) -> dict[str, list[int]]:
        return {role: table.select(wanted.get(role), role, digits) for role in ("inputs", "outputs", "states", "time")}

    try:
        return select(None)
    except InputError:
        sensible = []
        for digits in ("name", "number"):
            with contextlib.suppress(InputError):
                roles = select(digits)
                signals = [table.columns[index] for role in roles if role != "time" for index in roles[role]]
                if not any(read_heading(each).mentions_time for each in signals):
                    sensible.append(roles)
        if len(sensible) != 1:
            raise
        return sensible[0]


def _describe_clock(timing: Timing) -> list[str]:
    clock = timing.clock
    if clock and clock.resolution:
        return [
            f"The times are rounded to {clock.resolution:.6g} s, too coarsely to show each step. They fit an even "
            f"{clock.dt:.6g} s, which is taken."
        ]
    if clock and clock.jitter > 1e-3:
        step = f"{clock.dt:.6g} s step" if timing.dt else "step"
        return [f"The clock has a jitter of up to {clock.jitter:.1%} of its {step}, which is evened out."]
    return []
