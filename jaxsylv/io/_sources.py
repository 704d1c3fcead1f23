"""Everything that a log can come as: files by their content, DataFrames and python-control responses."""

import dataclasses
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxsylv.core import InputError

from ._grid import build_table
from ._guards import check_size, optional, reading
from ._matlab import iddata_tables, matlab_variables
from ._table import MAX_TABLE_COLUMNS, Column, Table, plain
from ._text import read_text

_SAMPLE_TIMES = ("dt", "ts", "sample_time", "sampletime")


def read_tables(source: Any, encoding: str | None = None, sheet: str | int | None = None) -> list[Table]:
    """A table for each experiment in a source, or in a list of sources."""
    if isinstance(source, list | tuple):
        if not source:
            raise InputError("The list of logs is empty. Pass at least one.")
        return [table for each in source for table in read_tables(each, encoding, sheet)]
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source), encoding, sheet)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return [_from_frame(source)]
    if all(hasattr(source, name) for name in ("t", "y", "u", "output_labels")):
        return _from_response(source)
    if isinstance(source, Mapping):
        return [from_variables("The mapping", source)]
    raise InputError(
        f"Cannot read a log from {type(source).__name__}. Pass a path or a DataFrame, or build a Record from arrays."
    )


def npz_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an `.npz` file. Arrays of objects would need unpickling, so they are left out."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        total = 0
        for name in archive.namelist():
            with archive.open(name) as member:
                version = np.lib.format.read_magic(member)
                header = (
                    np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = header(member)
            total += int(np.prod(shape, dtype=object)) * dtype.itemsize
            check_size(plain(path), total)
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = (
                    np.empty(0, object) if dtype.hasobject else np.lib.format.read_array(member, allow_pickle=False)
                )
    return arrays


def _from_file(path: Path, encoding: str | None, sheet: str | int | None) -> list[Table]:
    name = plain(path)
    with reading(path, "log"):
        if path.exists() and not path.is_file():
            raise InputError(f"{name} is not a regular file. Pass the log itself.")
        check_size(name, path.stat().st_size)
        with open(path, "rb") as file:
            head = file.read(128)
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                check_size(name, sum(member.file_size for member in archive.infolist()))
                members = archive.namelist()
            if "xl/workbook.xml" in members:
                return [_from_workbook(path, sheet)]
            if all(member.endswith(".npy") for member in members):
                return [from_variables(name, npz_arrays(path))]
            raise InputError(f"{name} is an archive, but neither .xlsx nor .npz. Unpack it, or save the log as CSV.")
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{name} is an old or encrypted Excel file. Save it as a plain .xlsx, or as CSV.")
        if head.startswith(b"\x80") and head[1:2] in b"\x02\x03\x04\x05":
            raise InputError(f"{name} is a pickle, which could run code when loaded. Save the log as .npz or CSV.")
        if (
            head.startswith(b"\x89HDF")
            or path.suffix.lower() == ".mat"
            or (head.startswith(b"MATLAB ") and head[126:] in (b"IM", b"MI"))
        ):
            variables = matlab_variables(path, head)
            return iddata_tables(name, variables) or [from_variables(name, variables)]
        return [read_text(name, path.read_bytes(), encoding)]


def _from_workbook(path: Path, sheet: str | int | None) -> Table:
    with open(path, "rb") as file:
        book = optional("openpyxl", "spreadsheets").load_workbook(file, read_only=True, data_only=True)
        titles = [each.title for each in book.worksheets]
        chosen = [each for each in book.worksheets if each.sheet_state == "visible"]
        if sheet is not None:
            wanted, numbered = str(sheet).strip().casefold(), enumerate(book.worksheets, 1)
            chosen = [each for place, each in numbered if wanted in (each.title.strip().casefold(), str(place))]
        if not chosen:
            raise InputError(f"{plain(path)} has no sheet {sheet!r}. Its sheets are: {', '.join(map(plain, titles))}.")
        tables, errors = {}, []
        for each in chosen:
            each.reset_dimensions()  # Some programs state a wrong size, which would cut the data short.
            try:
                table = build_table(plain(path), list(enumerate(each.iter_rows(values_only=True), 1)))
                tables[plain(each.title)] = table
            except InputError as error:
                errors.append(error)
    if not tables:
        raise errors[0]
    longest = max(len(table.lines or ()) for table in tables.values())
    # A sheet of notes with a number or two in it is not a log.
    logs = {title: table for title, table in tables.items() if len(table.lines or ()) >= min(10, longest)}
    if len(logs) > 1:
        raise InputError(f"{plain(path)} has tables on several sheets: {', '.join(logs)}. Choose one with sheet=.")
    title, table = logs.popitem()
    return dataclasses.replace(table, notes=(f"Sheet {title!r}.", *table.notes))


def from_variables(source: str, variables: Mapping[Any, Any]) -> Table:
    """Vectors become columns. A matrix `u` becomes `u1, u2, …`, which `u` selects together."""
    columns: list[Column] = []
    dt = None
    for key, value in variables.items():
        name, array = plain(key), np.asarray(value)
        short = name.rsplit(".", 1)[-1]
        if array.dtype.names and array.ndim == 1:
            columns += [Column(plain(field), array[field]) for field in array.dtype.names]
        elif array.dtype.kind == "O":
            problem = f"{name!r} holds objects, not numbers, and nothing is unpickled. Save it as a numeric array."
            columns.append(Column(name, np.zeros(0), problem=problem))
        elif array.size == 1:
            dt = float(array.item()) if short.lower() in _SAMPLE_TIMES and array.dtype.kind in "iuf" else dt
        elif array.size and array.size == max(array.shape):
            columns.append(Column(name, array.ravel(), aliases=(short,)))
        elif array.ndim == 2 and array.shape[0] >= array.shape[1] > 0 and array.shape[1] <= MAX_TABLE_COLUMNS:
            columns += [Column(f"{name}{index + 1}", each, aliases=(name, short)) for index, each in enumerate(array.T)]
        elif array.size:
            problem = f"{name!r} has shape {array.shape}, not (time, channels). If it is transposed, save it upright."
            columns.append(Column(name, np.zeros(0), aliases=(short,), problem=problem))
    if not columns:
        raise InputError(f"{source} holds no numeric vectors or matrices. Save the signals as plain arrays.")
    return Table(source, tuple(columns), dt=dt)


def _from_frame(frame: Any) -> Table:
    def cells(series: Any) -> np.ndarray:
        if getattr(series.dtype, "tz", None) is not None:
            return np.asarray(series.array.tz_convert(None))
        nullable = series.dtype.kind in "biuf" and not isinstance(series.dtype, np.dtype)
        return series.to_numpy(float, na_value=np.nan) if nullable else series.to_numpy()

    columns = [Column(plain(name), cells(frame.iloc[:, index])) for index, name in enumerate(frame.columns)]
    timed = frame.index.dtype.kind in "mM"
    if frame.index.nlevels == 1 and (timed or frame.index.name is not None):
        columns.append(Column(plain(frame.index.name or "time"), cells(frame.index)))
    return Table("The DataFrame", tuple(columns), roles={"time": [len(columns) - 1]} if timed else {})


def _from_response(response: Any) -> list[Table]:
    """A table for each trace of a python-control time response."""
    parts = {
        "inputs": (response.u, response.input_labels),
        "outputs": (response.y, response.output_labels),
        "states": (response.x, response.state_labels),
    }
    tables = []
    for trace in range(max(response.ntraces, 1)):
        columns, roles = [Column("time", np.asarray(response.t))], {"time": [0]}
        for role, (values, labels) in parts.items():
            if values is not None:
                signals = np.asarray(values).reshape(len(values), -1, len(response.t))[:, trace]
                roles[role] = list(range(len(columns), len(columns) + len(signals)))
                names = labels or [f"{role[0]}{index}" for index in range(len(signals))]
                columns += [
                    Column(plain(name), signal, aliases=(role,)) for name, signal in zip(names, signals, strict=True)
                ]
        roles.pop("states", None)  # They are used only if asked for, as in any other source.
        tables.append(Table("The time response", tuple(columns), roles=roles))
    return tables
