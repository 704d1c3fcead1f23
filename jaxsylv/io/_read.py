"""From a log to records."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxsylv.core import NO_DT, InputError, JaxsylvWarning, as_choice, as_positive
from jaxsylv.data import Record

from ._cells import parse_numbers
from ._clock import Clock, find_time, judge, parse_seconds
from ._sources import read_tables
from ._table import Table

GAPS = ("error", "split", "resample")
_REMEDY = 'Repair it, or pass gaps="split" to cut the record there, or gaps="resample" to interpolate.'
_MOST_STRETCH = 10


@dataclasses.dataclass(frozen=True)
class Log:
    """A table with its columns chosen and read, before anything is done about its faults.

    Attributes:
        values: The chosen columns, by index.
        times: In seconds, if there is a time column.
        asked: Whether the user named that column.
    """

    table: Table
    roles: dict[str, list[int]]
    values: dict[int, np.ndarray]
    time: int | None
    times: np.ndarray | None
    clock: Clock | None
    asked: bool
    dt: float | None
    warnings: tuple[str, ...]

    @property
    def length(self) -> int:
        """The number of rows."""
        return min((len(each) for each in self.values.values()), default=0 if self.times is None else len(self.times))

    def label(self, index: int) -> str:
        """A column's name, or one made from its number."""
        return self.table.columns[index].name or f"column {index + 1}"

    def missing(self) -> dict[int, str]:
        """The rows that lack a value, with a description."""
        columns = self.values | ({} if self.time is None or self.times is None else {self.time: self.times})
        return {
            int(row): f"{self.label(index)!r} is " + ("missing (empty or NaN)" if np.isnan(values[row]) else "infinite")
            for index, values in reversed(columns.items())
            for row in np.flatnonzero(~np.isfinite(values[: self.length]))
        }

    def faults(self) -> list[str]:
        """Every missing value and irregular step, in order, each with its place."""
        found = {row: words for row, (_, words) in (self.clock.faults if self.clock else {}).items()} | self.missing()
        return [f"at {self.table.place(row)}, {found[row]}" for row in sorted(found)]


def open_log(
    table: Table, inputs: Any, outputs: Any, states: Any, time: Any, dt: float | None, decimal: str | None
) -> Log:
    """Choose and read the columns of a table."""
    if decimal is not None:
        as_choice(decimal, "decimal", (".", ","))
    roles = {
        role: table.select(wanted, role)
        for role, wanted in (("inputs", inputs), ("outputs", outputs), ("states", states))
    }
    taken = [index for indices in roles.values() for index in indices]
    for group in (roles["inputs"] + roles["outputs"], roles["inputs"] + roles["states"]):
        twice = [index for index in group if group.count(index) > 1]
        if twice:
            raise InputError(
                f"{table.source}: column {twice[0] + 1} is chosen twice. Choose different columns for each signal."
            )
    values = {index: parse_numbers(table, index, decimal) for index in taken}
    chosen = (
        table.select(time, "time") if time is not None else [find_time(table, taken, decimal)] if dt is None else [None]
    )
    if len(chosen) != 1:
        raise InputError(f"{table.source}: time must be one column.")
    index, times, clock = chosen[0], None, None
    notes: list[str] = []
    if index is not None:
        times, notes = parse_seconds(table, index, decimal)
        clock = judge(times)
        if not clock.dt > 0:
            raise InputError(
                f"{table.source}: the time in column {index + 1} never advances. Choose "
                "another column, or pass dt instead."
            )
        if dt is not None and abs(dt / clock.dt - 1) > 0.02:
            raise InputError(
                f"{table.source}: dt is {dt:g}, but the time column steps by {clock.dt:g} s. Pass only one of them."
            )
        if clock.jitter > 1e-3:
            notes.append(
                f"{table.source}: the clock has a jitter of up to {clock.jitter:.1%} of its {clock.dt:.6g} s "
                "step. The samples are taken as evenly spaced."
            )
    lengths = {at: len(each) for at, each in values.items()} | (
        {} if index is None or times is None else {index: len(times)}
    )
    shortest = min(lengths.values(), default=0)
    for at, length in lengths.items():
        if length > shortest + (at not in roles["inputs"] + roles["outputs"]):
            raise InputError(
                f"{table.source}: the lengths do not match: {table.columns[at].name!r} has "
                f"{length} samples, and another signal {shortest}."
            )
    return Log(
        table,
        roles,
        values,
        index,
        times,
        clock,
        time is not None,
        dt or (clock.dt if clock else table.dt),
        tuple(notes),
    )


def extract_records(log: Log, gaps: str) -> tuple[list[Record], list[str]]:
    """The records in a log, with its faults dealt with as `gaps` says; and warnings that say what was done."""
    source, faults, notes = log.table.source, log.faults(), list(log.warnings)
    if not log.roles["inputs"] or not (log.roles["outputs"] or log.roles["states"]):
        raise InputError(
            f"{source}: say which columns are the inputs and the outputs. Its columns, "
            f"numbered from 1, are: {log.table.listing()}."
        )
    if not faults:
        return [_record(log, log.values)], notes
    summary = "; ".join(faults[:3]) + (f"; and {len(faults) - 3} more such faults" if len(faults) > 3 else "")
    if as_choice(gaps, "gaps", GAPS) == "resample":
        values = _resampled(log)
        return [_record(log, values)], [
            *notes,
            f"{source}: {summary}. Its {log.length} rows were resampled to "
            f"{len(next(iter(values.values())))}, holding inputs and interpolating the rest.",
        ]
    if gaps == "split":
        missing = log.missing()
        cuts = sorted({*missing, *(row + 1 for row in missing), *(log.clock.faults if log.clock else ())})
        parts = [
            rows
            for rows in np.split(np.arange(log.length), cuts)
            if len(rows) > len(log.roles["inputs"]) and rows[0] not in missing
        ]
        if not parts:
            raise InputError(f"{source}: {summary}. No stretch between the faults is long enough to use.")
        records = [_record(log, {index: values[rows] for index, values in log.values.items()}) for rows in parts]
        dropped = log.length - sum(map(len, parts))
        return records, [
            *notes,
            f"{source}: {summary}. It was split into {len(parts)} experiments, leaving out {dropped} rows.",
        ]
    # Loggers often stamp the moment of a step twice. In a column that was found and not asked for, that is no error.
    if (
        not log.asked
        and log.clock
        and not log.missing()
        and len(faults) <= 1
        and 1 in log.clock.faults
        and log.clock.faults[1][0] == "repeated"
    ):
        return [_record(log, log.values)], [*notes, f"{source}: {summary}. Both rows are kept, as consecutive samples."]
    raise InputError(f"{source}: {summary}. {_REMEDY}")


def _record(log: Log, values: dict[int, np.ndarray]) -> Record:
    signals = {
        role: np.column_stack([values[index] for index in indices]) if indices else None
        for role, indices in log.roles.items()
    }
    names: dict[str, Any] = {
        f"{role[:-1]}_names": [log.label(index) for index in indices] for role, indices in log.roles.items() if indices
    }
    return Record(signals["inputs"], signals["outputs"], signals["states"], log.dt or NO_DT, **names)


def _resampled(log: Log) -> dict[int, np.ndarray]:
    dt = log.dt or 1.0
    times = dt * np.arange(log.length) if log.times is None else log.times[: log.length]
    stamped = np.flatnonzero(np.isfinite(times))
    back = stamped[1:][np.diff(times[stamped]) < 0]
    if len(back):
        raise InputError(
            f"{log.table.source}: the time goes backward at {log.table.place(back[0])}, so "
            'it cannot be resampled. Use gaps="split".'
        )
    count = int(np.round((times[stamped[-1]] - times[stamped[0]]) / dt)) + 1
    if count > _MOST_STRETCH * log.length:
        raise InputError(
            f"{log.table.source}: resampling would turn {log.length} rows into {count:,}, "
            'nearly all made up. Use gaps="split".'
        )
    grid, resampled = times[stamped[0]] + dt * np.arange(count), {}
    for index, column in log.values.items():
        rows = stamped[np.isfinite(column[stamped])]
        if not len(rows):
            raise InputError(f"{log.table.source}: {log.label(index)!r} has no values at all. Choose another column.")
        rows = rows[np.append(np.diff(times[rows]) > 0, True)]  # Of a repeated time, the last row counts.
        held = column[rows][np.maximum(np.searchsorted(times[rows], grid + dt / 2) - 1, 0)]
        resampled[index] = (
            held if index in log.roles["inputs"] else np.interp(grid, times[rows], column[rows]).astype(column.dtype)
        )
    return resampled


def read_record(
    source: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    states: Any = None,
    time: Any = None,
    dt: float | None = None,
    gaps: str = "error",
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Any:
    """Read a log: delimited text, `.xlsx`, `.npz`, `.mat`, a DataFrame or a python-control time response.

    Returns a `Record`; or a list of them for a list of sources, a source with several experiments, or `gaps="split"`.
    Whatever was done to the samples is reported as a `JaxsylvWarning`.

    Args:
        inputs, outputs, states: Column names, in any case, or numbers from 1. An `iddata` object or a time response
            knows its own inputs and outputs.
        time: The time column, which gives `dt`. Unless `dt` is given, one with a usual name is found by itself.
        dt: The sample time in seconds. With neither, it is 1.
        gaps: What to do at a gap, a repeated or backward time, or a missing value: `"error"`, `"split"` or
            `"resample"`.
        decimal: The decimal mark, if the file is ambiguous.
        encoding: Of a text file, if it is not detected rightly.
        sheet: Of a workbook with several tables: a name, or a number from 1.
    """
    as_choice(gaps, "gaps", GAPS)
    dt = None if dt is None else as_positive(dt, "dt")
    records: list[Record] = []
    for table in read_tables(source, encoding, sheet):
        found, notes = extract_records(open_log(table, inputs, outputs, states, time, dt, decimal), gaps)
        records += found
        for note in notes:
            warnings.warn(note, JaxsylvWarning, stacklevel=2)
    return records if len(records) > 1 or gaps == "split" or isinstance(source, list | tuple) else records[0]
