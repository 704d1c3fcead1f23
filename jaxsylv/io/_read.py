"""From a log to records."""

import warnings
from typing import Any

import numpy as np

from jaxsylv.core import NO_DT, InputError, JaxsylvWarning, as_choice
from jaxsylv.data import Record

from ._log import Log, open_logs

GAPS = ("error", "split", "resample")
_REMEDY = 'Repair it, or pass gaps="split" to cut the record there, or gaps="resample" to interpolate.'
_MOST_STRETCH = 10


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
