"""From a log to records."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxsylv.core import NO_DT, InputError, JaxsylvWarning, as_choice, as_real
from jaxsylv.data import Record

from ._gaps import Mended, Piece, bridge, resample, split
from ._log import Log, open_logs
from .clocks._sampling import hold_input

GAPS = ("bridge", "error", "split", "resample")
_REMEDY = (
    'Repair it; or pass gaps="bridge" to leave readings missing and hold the inputs, gaps="split" to cut the record '
    'there, or gaps="resample" to interpolate.'
)


def extract_records(log: Log, gaps: str, input_before: Any = None) -> tuple[list[Record], list[str]]:
    """The records in a log, with its faults dealt with as `gaps` says; and the warnings to give.

    All that was done about gaps, blanks and the clock is said in one warning, the last.
    """
    _check_signals(log)
    log = _fill_start(_hold_changes(log), input_before)
    pieces, said = _mend(log, as_choice(gaps, "gaps", GAPS))
    if input_before is not None and pieces[0].rows[0] > 0:
        said.append("The first row is left out, so input_before, which speaks of the time before it, is not used.")
    records = [_make_record(log, each, input_before if each.rows[0] == 0 else None) for each in pieces]
    return records, log.list_warnings(said)


def _check_signals(log: Log) -> None:
    source = log.table.source
    if not log.roles["inputs"] or not (log.roles["outputs"] or log.roles["states"]):
        raise InputError(
            f"{source}: say which columns are the inputs and the outputs. Its columns, "
            f"numbered from 1, are: {log.table.listing()}."
        )
    if log.timing.question:
        raise InputError(f"{source}: {log.timing.question}")
    for index, values in log.values.items():
        if not np.isfinite(values).any():
            raise InputError(f"{source}: {log.label(index)!r} has no values at all. Choose another column.")


def _fill_start(log: Log, input_before: Any) -> Log:
    """Until an input is first logged, it has the value from before the log."""
    if input_before is None:
        return log
    inputs, values = log.roles["inputs"], dict(log.values)
    levels = np.ravel(as_real(np.asarray(input_before).tolist(), "input_before"))
    if len(levels) not in (1, len(inputs)):
        raise InputError(f"input_before has {len(levels)} values. Pass one, or one for each input ({len(inputs)}).")
    for index, level in zip(inputs, np.broadcast_to(levels, len(inputs)), strict=True):
        values[index] = values[index].copy()
        values[index][: np.argmax(np.isfinite(values[index]))] = level
    return dataclasses.replace(log, values=values)


def _hold_changes(log: Log) -> Log:
    """An input that is logged only when it changes has no missing values: each holds until the next."""
    values, said = dict(log.values), []
    for index in log.roles["inputs"]:
        column, rows = values[index], np.arange(len(values[index]))
        logged = column[np.isfinite(column)]
        # A noisy input never repeats itself either, but has as many levels as values.
        is_sparse = 2 * len(logged) < len(column) or 2 * len(np.unique(logged)) < len(logged) < len(column)
        if is_sparse and np.all(np.diff(logged) != 0) and not log.aligned:
            values[index] = hold_input(rows, column, rows)
            said.append(f"Input {log.label(index)!r} is logged only when it changes, and is held in between.")
    return dataclasses.replace(log, values=values, mended=(*log.mended, *said))


def _mend(log: Log, gaps: str) -> Mended:
    """The experiments, and sentences on what was wrong and what was done."""
    faults = log.summarise_faults(with_breaks=gaps == "split")
    # Loggers often stamp the moment of a step twice. In a column that was found and not asked for, that is no error.
    times = log.timing.times
    starts_twice = not log.asked and times is not None and list(log.uneven()) == [1] and times[0] == times[1]
    if gaps == "error" and faults and (log.missing() or not starts_twice):
        raise InputError(f"{log.table.source}: {faults}. {_REMEDY}")
    if faults or gaps == "bridge":
        pieces, said = {"split": split, "resample": resample}.get(gaps, bridge)(log)
    else:
        pieces, said = [Piece(np.arange(log.length), log.values)], []
    if log.table.breaks and log.timing.clock is None and gaps != "split":
        said.append(f'It is interrupted {log.summarise_breaks()}. If the log stopped there, pass gaps="split".')
    return pieces, [f"{faults}.", *said] if faults else said


def _make_record(log: Log, piece: Piece, input_before: Any) -> Record:
    signals = {
        role: np.column_stack([piece.values[index] for index in indices]) if indices else None
        for role, indices in log.roles.items()
    }
    names: dict[str, Any] = {
        f"{role[:-1]}_names": [log.label(index) for index in indices] for role, indices in log.roles.items() if indices
    }
    u, y, x = (signals[role] for role in ("inputs", "outputs", "states"))
    return Record(u, y, x, log.timing.dt or NO_DT, dt_source=log.timing.origin, input_before=input_before, **names)


def read_record(
    source: Any,
    inputs: Any = None,
    outputs: Any = None,
    *,
    states: Any = None,
    time: Any = None,
    dt: float | None = None,
    gaps: str = "bridge",
    input_before: Any = None,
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
        gaps: What to do at a gap, a repeated or backward time, or a blank. `"bridge"` leaves readings missing (NaN),
            holds the inputs, and starts a new experiment after a pause that is too long for that. `"split"` cuts the
            log there, `"resample"` interpolates, and `"error"` refuses it.
        input_before: For a log that starts at the move: the input under which the plant was at rest before the first
            row. One number, or one for each input.
        decimal: The decimal mark, if the file is ambiguous.
        encoding: Of a text file, if it is not detected rightly.
        sheet: Of a workbook with several tables: a name, or a number from 1.
    """
    as_choice(gaps, "gaps", GAPS)
    records: list[Record] = []
    options: dict[str, Any] = {"decimal": decimal, "encoding": encoding, "sheet": sheet, "input_before": input_before}
    for log in open_logs(source, inputs, outputs, states=states, time=time, dt=dt, **options):
        found, notes = extract_records(log, gaps, input_before)
        records += found
        for note in notes:
            warnings.warn(note, JaxsylvWarning, stacklevel=2)
    return records if len(records) > 1 or gaps == "split" or isinstance(source, list | tuple) else records[0]
