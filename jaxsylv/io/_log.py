"""A log: a table with its signals chosen and read, and its timing found."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsylv.core import InputError, as_choice, as_positive

from ._cells import parse_numbers
from ._events import is_spread, separate_clocks, spread_tags
from ._table import Table
from ._words import read_heading
from .clocks._alignment import Channel, align
from .clocks._clock import judge_samples
from .clocks._sampling import IRREGULAR
from .clocks._timing import Timing, find_timing
from .formats._sources import read_tables


@dataclasses.dataclass(frozen=True)
class Log:
    """A table with its columns chosen and read, before anything is done about its faults.

    Attributes:
        values: The chosen columns, by index.
        asked: Whether the user named the time column.
        mended: Sentences on what has been done about its clock so far.
        aligned: Whether its rows were made by aligning signals by time, and so are not the table's.
    """

    table: Table
    roles: dict[str, list[int]]
    values: dict[int, np.ndarray]
    timing: Timing
    asked: bool
    warnings: tuple[str, ...]
    mended: tuple[str, ...] = ()
    aligned: bool = False

    @property
    def length(self) -> int:
        """The number of rows."""
        times = self.timing.times
        return min((len(each) for each in self.values.values()), default=0 if times is None else len(times))

    def label(self, index: int) -> str:
        """A column's name, or one made from its number."""
        return self.table.columns[index].name or f"column {index + 1}"

    def place(self, row: int) -> str:
        """A row, as the user would find it."""
        return f"{np.asarray(self.timing.times)[row]:.9g} s" if self.aligned else self.table.place(row)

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
        return [f"at {self.place(row)}, {found[row]}" for row in sorted(found)]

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
        sentences = " ".join(
            each[0].upper() + each[1:] for each in ([*self.mended, *said] if self.aligned else [*said, *self.mended])
        )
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
    input_before: Any = None,
) -> list[Log]:
    """A log for each experiment in a source. The arguments are those of `read_record`."""
    dt = None if dt is None else as_positive(dt, "dt")
    if decimal is not None:
        as_choice(decimal, "decimal", (".", ","))
    wanted = {"inputs": inputs, "outputs": outputs, "states": states, "time": time}
    logs: list[Log] = []
    for each in _flatten(source):
        tables = read_tables(each, encoding, sheet, _list_names(wanted))
        own = [open_log(table, wanted, dt, decimal, keep_start=input_before is not None) for table in tables]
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


def open_log(
    table: Table, wanted: Mapping[str, Any], dt: float | None, decimal: str | None, keep_start: bool = False
) -> Log:
    """Read the columns of a table that are `wanted` as inputs, outputs, states and time.

    With `keep_start`, signals that have their own clocks are kept from the first value of any.
    """
    signals = {role: each for role, each in wanted.items() if role != "time" and each is not None}
    names = _list_names(signals)
    if (names or not signals) and (spread := spread_tags(table, names, wanted.get("time"), decimal)):
        table, wanted = spread, signals
    roles, time = _assign_roles(table, wanted)
    values = {index: parse_numbers(table, index, decimal) for indices in roles.values() for index in indices}
    if (clock := _find_event_clock(table, values, time, decimal)) is not None:
        table, time = _separate_signals(table, clock, values, decimal), None
        roles = {role: [list(values).index(index) for index in indices] for role, indices in roles.items()}
        values = {place: table.columns[place].cells for place in range(len(values))}
    timing = find_timing(table, list(values), time, dt, decimal)
    remarks = [*timing.warnings, *(table.columns[index].warning for index in values)]
    notes = (*table.warnings, *(f"{table.source}: {each}" for each in dict.fromkeys(remarks) if each))
    log = Log(table, roles, values, timing, time is not None, notes, tuple(_describe_clock(timing)))
    if timing.own and values:
        return _align(log, dt, keep_start)
    _check_lengths(log)
    return log


def _assign_roles(table: Table, wanted: Mapping[str, Any]) -> tuple[dict[str, list[int]], int | None]:
    """The columns of the inputs, the outputs and the states; and the time's, if the user chose it."""
    roles = _choose_columns(table, wanted)
    time = roles.pop("time")
    if wanted.get("time") is not None and len(time) != 1:
        raise InputError(f"{table.source}: time must be one column.")
    for group in (roles["inputs"] + roles["outputs"], roles["inputs"] + roles["states"]):
        if twice := [index for index in group if group.count(index) > 1]:
            raise InputError(
                f"{table.source}: column {twice[0] + 1} is chosen twice. Choose different columns for each signal."
            )
    return roles, None if wanted.get("time") is None else time[0]


def _find_event_clock(table: Table, values: dict[int, np.ndarray], time: int | None, decimal: str | None) -> int | None:
    """The time column, if its rows are events of single signals rather than samples of all."""
    if not is_spread(values):
        return None
    with contextlib.suppress(InputError):
        timing = find_timing(table, list(values), time, None, decimal)
        kinds = [kind for kind, _ in timing.clock.faults.values()] if timing.clock else []
        if "repeated" in kinds or "short" in kinds or len(kinds) > IRREGULAR * max(map(len, values.values())):
            return timing.column
    return None


def _separate_signals(table: Table, clock: int, values: dict[int, np.ndarray], decimal: str | None) -> Table:
    """A table whose first columns are these, in order, each with a clock of its own."""
    signals = []
    for index, cells in values.items():
        name = table.columns[index].name or f"column {index + 1}"
        signals.append((dataclasses.replace(table.columns[index], name=name, cells=cells), np.arange(len(cells))))
    note = "Its signals are logged at different moments, so the chosen ones are listed, each with its own time."
    return dataclasses.replace(separate_clocks(table, clock, signals, decimal), notes=(*table.notes, note))


def _align(log: Log, dt: float | None, keep_start: bool) -> Log:
    channels = []
    for index, values in log.values.items():
        times = log.timing.own[index][: len(values)]
        rows = np.flatnonzero(np.isfinite(times) & np.isfinite(values[: len(times)]))
        if not len(rows):
            raise InputError(f"{log.table.source}: {log.label(index)!r} has no values at all. Choose another column.")
        if np.any(np.diff(times[rows]) < -10 * (log.timing.dt or 0)):
            raise InputError(
                f"{log.table.source}: the signals have their own clocks, and that of {log.label(index)!r} goes "
                "backward, so they cannot be aligned. Put each run in a file of its own."
            )
        rows = rows[np.argsort(times[rows], kind="stable")]
        channels.append(Channel(log.label(index), index in log.roles["inputs"], times[rows], values[rows]))
    found = align(log.table.source, channels, dt, keep_start)
    clock = judge_samples(found.times, found.dt)
    timing = dataclasses.replace(log.timing, dt=found.dt, column=None, times=found.times, clock=clock, own={})
    aligned = dict(zip(log.values, found.values, strict=True))
    return dataclasses.replace(log, values=aligned, timing=timing, mended=(found.said,), aligned=True)


def _check_lengths(log: Log) -> None:
    lengths = {index: len(each) for index, each in log.values.items()}
    if log.timing.column is not None and log.timing.times is not None:
        lengths[log.timing.column] = len(log.timing.times)
    shortest = min(lengths.values(), default=0)
    for index, length in lengths.items():
        if length > shortest + (index not in log.roles["inputs"] + log.roles["outputs"]):
            raise InputError(
                f"{log.table.source}: the lengths do not match: {log.table.columns[index].name!r} has "
                f"{length} samples, and another signal {shortest}."
            )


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
