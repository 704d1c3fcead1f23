"""From a log to records."""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsylv.core import NO_DT, InputError, JaxsylvWarning, as_choice, as_positive
from jaxsylv.data import Record

from ._cells import parse_numbers
from ._sources import read_tables
from ._table import Table
from ._timing import Timing, find_timing
from ._words import read_heading

GAPS = ("error", "split", "resample")
_REMEDY = 'Repair it, or pass gaps="split" to cut the record there, or gaps="resample" to interpolate.'
_MOST_STRETCH = 10


@dataclasses.dataclass(frozen=True)
class Log:
    """A table with its columns chosen and read, before anything is done about its faults.

    Attributes:
        values: The chosen columns, by index.
        asked: Whether the user named the time column.
    """

    table: Table
    roles: dict[str, list[int]]
    values: dict[int, np.ndarray]
    timing: Timing
    asked: bool
    warnings: tuple[str, ...]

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
    remarks = [*timing.warnings, *_describe_clock(timing), *(table.columns[index].warning for index in taken)]
    notes = [*table.warnings, *(f"{table.source}: {each}" for each in dict.fromkeys(remarks) if each)]
    return Log(table, roles, values, timing, time is not None, tuple(notes))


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
            f"the times are rounded to {clock.resolution:.6g} s, too coarsely to show each step. They fit an even "
            f"{clock.dt:.6g} s, which is taken."
        ]
    if clock and clock.jitter > 1e-3:
        step = f"{clock.dt:.6g} s step" if timing.dt else "step"
        return [
            f"the clock has a jitter of up to {clock.jitter:.1%} of its {step}. The samples are taken as evenly spaced."
        ]
    return []


def extract_records(log: Log, gaps: str) -> tuple[list[Record], list[str]]:
    """The records in a log, with its faults dealt with as `gaps` says; and warnings that say what was done."""
    source, faults, notes = log.table.source, log.faults(), list(log.warnings)
    if not log.roles["inputs"] or not (log.roles["outputs"] or log.roles["states"]):
        raise InputError(
            f"{source}: say which columns are the inputs and the outputs. Its columns, "
            f"numbered from 1, are: {log.table.listing()}."
        )
    if log.timing.question:
        raise InputError(f"{source}: {log.timing.question}")
    breaks = [f"before {log.table.place(row)}, {words}" for row, words in log.table.breaks.items()]
    if as_choice(gaps, "gaps", GAPS) == "split" and (faults or breaks):
        summary = f"{source}: {_summarise([*faults, *breaks])}"
        records = _split_records(log, summary)
        dropped = log.length - sum(each.samples for each in records)
        return records, [
            *notes,
            f"{summary}. It was split into {len(records)} experiments, leaving out {dropped} rows.",
        ]
    if breaks and log.timing.clock is None:
        notes.append(f'{source}: {_summarise(breaks)}. If the log stopped there, pass gaps="split".')
    if not faults:
        return [_record(log, log.values)], notes
    summary = f"{source}: {_summarise(faults)}"
    if gaps == "resample":
        record = _record(log, _resampled(log))
        done = f"Its {log.length} rows were resampled to {record.samples}, holding inputs and interpolating the rest."
        return [record], [*notes, f"{summary}. {done}"]
    # Loggers often stamp the moment of a step twice. In a column that was found and not asked for, that is no error.
    if (
        not log.asked
        and len(faults) == 1
        and log.timing.times is not None
        and np.ptp(log.timing.times[:2]) == 0
        and not log.missing()
    ):
        return [_record(log, log.values)], [*notes, f"{summary}. Both rows are kept, as consecutive samples."]
    raise InputError(f"{summary}. {_REMEDY}")


def _summarise(faults: list[str]) -> str:
    return "; ".join(faults[:3]) + (f"; and {len(faults) - 3} more such faults" if len(faults) > 3 else "")


def _split_records(log: Log, summary: str) -> list[Record]:
    missing = log.missing()
    cuts = sorted({*missing, *(row + 1 for row in missing), *log.uneven(), *log.table.breaks})
    stretches = np.split(np.arange(log.length), cuts)
    parts = [rows for rows in stretches if len(rows) > len(log.roles["inputs"]) and rows[0] not in missing]
    if not parts:
        raise InputError(f"{summary}. No stretch between the faults is long enough to use.")
    return [_record(log, {index: values[rows] for index, values in log.values.items()}) for rows in parts]


def _record(log: Log, values: dict[int, np.ndarray]) -> Record:
    signals = {
        role: np.column_stack([values[index] for index in indices]) if indices else None
        for role, indices in log.roles.items()
    }
    names: dict[str, Any] = {
        f"{role[:-1]}_names": [log.label(index) for index in indices] for role, indices in log.roles.items() if indices
    }
    dt, origin = log.timing.dt or NO_DT, log.timing.origin
    return Record(signals["inputs"], signals["outputs"], signals["states"], dt, dt_source=origin, **names)


def _resampled(log: Log) -> dict[int, np.ndarray]:
    dt = log.timing.dt or 1.0
    times = dt * np.arange(log.length) if log.timing.times is None else log.timing.times[: log.length]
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
    """Read a log: text, `.xlsx`, `.mat`, `.npz`, `.npy`, `.tdms`, Parquet, a DataFrame or a python-control response.

    Returns a `Record`; or a list of them for a list of sources, a source with several experiments, or `gaps="split"`.
    Whatever was done to the samples is reported as a `JaxsylvWarning`. `record.dt_source` says where `dt` is from.

    Args:
        inputs, outputs, states: Column names, in any case, or numbers from 1. An `iddata` object or a time response
            knows its own inputs and outputs.
        time: The time column, which gives `dt`. By default, the log's own time or stated sample time is found.
        dt: The sample time in seconds. If neither it nor the log gives one, time is counted in samples.
        gaps: What to do at a gap, a repeated or backward time, or a missing value: `"error"`, `"split"` or
            `"resample"`.
        decimal: The decimal mark, if the file is ambiguous.
        encoding: Of a text file, if it is not detected rightly.
        sheet: Of a workbook with several tables: a name, or a number from 1.
    """
    as_choice(gaps, "gaps", GAPS)
    records: list[Record] = []
    options: dict[str, Any] = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    for log in open_logs(source, inputs, outputs, states=states, time=time, dt=dt, **options):
        found, notes = extract_records(log, gaps)
        records += found
        for note in notes:
            warnings.warn(note, JaxsylvWarning, stacklevel=2)
    return records if len(records) > 1 or gaps == "split" or isinstance(source, list | tuple) else records[0]
