"""From a file to a frequency response."""

import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxsylv.core import InputError, JaxsylvError, JaxsylvWarning, as_choice
from jaxsylv.data import FrequencyResponse, as_response, is_response

from ._cells import parse_numbers
from ._guards import check_size, optional, reading
from ._table import Column, Table, plain
from .formats._analysers import (
    FORMS,
    FREQUENCY_UNITS,
    apply_form,
    find_frequency,
    pair_columns,
    read_channel,
    read_frequency_unit,
)
from .formats._sources import npz_arrays, read_tables

_TOUCHSTONE = re.compile(r"\.(?:[syzgh]\d+p|ts)", re.I)


def read_response(
    source: Any,
    outputs: Any = None,
    *,
    unit: str | None = None,
    form: str | None = None,
    dt: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> FrequencyResponse:
    """Read a frequency response: Touchstone 1 or 2, a table as an analyser saves it, or an `.npz` file.

    A table has a column of frequencies, and two columns for each channel, which becomes an output. Its header gives the
    units. An `.npz` file holds `omega` in rad/s and `response`, and perhaps `errors` and `dt`.

    Args:
        outputs: The outputs to keep: names, or numbers from 1. By default all.
        unit: That of a table's frequencies, if its header does not say: `"Hz"`, `"kHz"`, `"MHz"`, `"GHz"` or `"rad/s"`.
        form: What each channel's two columns hold, if the header does not say: `"real_imaginary"`, `"db_degrees"`,
            `"db_radians"`, `"magnitude_degrees"` or `"magnitude_radians"`.
        dt: The sample time, if the plant was measured through a digital controller. See `FrequencyResponse`.
        decimal, encoding, sheet: As for `read_record`.
    """
    data = _read_whole(source)
    if data is None:
        tables = read_tables(source, encoding, sheet, ())
        if len(tables) != 1:
            raise InputError(f"{tables[0].source} holds {len(tables)} tables. Save the response alone.")
        data = _read_table(tables[0], unit, form, decimal)
        for note in tables[0].warnings:
            warnings.warn(note, JaxsylvWarning, stacklevel=2)
    elif unit is not None or form is not None:
        raise InputError("unit= and form= are for tables. This source states its own, so leave them out.")
    return _select_outputs(data, outputs, dt)


def holds_response(path: Path, encoding: str | None, sheet: str | None, may_be_table: bool = True) -> bool:
    """Whether a file is a frequency response rather than a log. One that cannot be read is left to the log's reader."""
    if _TOUCHSTONE.fullmatch(path.suffix) or _is_saved_response(path):
        return True
    if not may_be_table:
        return False
    try:
        table = read_tables(path, encoding, sheet, ())[0]
        if any(each.name for each in table.columns) or len(table.columns) < 3:
            return not table.roles and find_frequency(table) in (0, 1)
        first = parse_numbers(table, 0, None)
    except JaxsylvError:
        return False
    # Without a header, a logarithmic sweep still cannot be a time.
    return bool(
        len(first) > 5 and first.min() > 0 and first.max() > 10 * first.min() and np.ptp(np.diff(np.log(first))) < 0.05
    )


def _is_saved_response(path: Path) -> bool:
    if path.suffix.lower() != ".npz" or not zipfile.is_zipfile(path):
        return False
    with reading(path, "archive"), zipfile.ZipFile(path) as archive:
        return {"omega.npy", "response.npy"} <= set(archive.namelist())


def _read_whole(source: Any) -> FrequencyResponse | None:
    """A source that needs no interpreting, or `None` for a table."""
    if is_response(source):
        return as_response(source)
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source)
    if _TOUCHSTONE.fullmatch(path.suffix):
        return _read_touchstone(path)
    if not _is_saved_response(path):
        return None
    with reading(path, "frequency response"):
        arrays = npz_arrays(path)
        dt = arrays["dt"].item() if "dt" in arrays else None
    return FrequencyResponse(arrays["omega"], arrays["response"], dt, errors=arrays.get("errors"))


def _read_touchstone(path: Path) -> FrequencyResponse:
    skrf = optional("skrf", "Touchstone files")
    with reading(path, "Touchstone file"), warnings.catch_warnings():
        if path.exists() and not path.is_file():
            raise InputError(f"{plain(path)} is not a regular file. Pass the Touchstone file itself.")
        check_size(plain(path), path.stat().st_size)
        warnings.simplefilter("ignore")  # Of frequencies out of order, which are checked below.
        network = skrf.Network()
        network.read_touchstone(str(path))  # `Network(path)` would first try to unpickle it, which could run code.
    try:
        return as_response(network)
    except InputError as error:
        raise InputError(f"{plain(path)}: {error}") from None


def _read_table(table: Table, unit: str | None, form: str | None, decimal: str | None) -> FrequencyResponse:
    frequency = find_frequency(table) or 0
    unit = read_frequency_unit(table.columns[frequency]) if unit is None else _as_unit(unit)
    pairs = pair_columns(table, frequency)
    pairs = pairs if form is None else apply_form(table, frequency, pairs, as_choice(form, "form", FORMS))
    channels = [read_channel(table, *each, decimal) for each in pairs]
    values = [each for each in channels if each is not None]
    if form is not None and len(values) < len(channels):
        raise InputError(f"{table.source} has a magnitude below zero. If it is in decibels, say so with form=.")
    _refuse_doubt(table, unit is None, not channels or len(values) < len(channels))
    assert unit is not None
    frequencies = parse_numbers(table, frequency, decimal).astype(float)
    _check_rows(table, frequencies, np.column_stack(values), unit)

    # An impedance analyser writes the same channel in two forms, of which the first is kept.
    kept = [
        index
        for index, (first, _) in enumerate(pairs)
        if not any(
            pairs[other][0].kind != first.kind and np.allclose(values[other], values[index], 0.02, 0)
            for other in range(index)
        )
    ]
    names = [pairs[index][0].channel for index in kept]
    response = np.column_stack([values[index] for index in kept])[:, :, None]
    named = all(names) and len(set(names)) == len(names)
    return FrequencyResponse(frequencies * FREQUENCY_UNITS[unit], response, output_names=names if named else None)


def _as_unit(unit: str) -> str:
    return as_choice(read_frequency_unit(Column(str(unit), ())) or unit, "unit", FREQUENCY_UNITS)


def _refuse_doubt(table: Table, of_unit: bool, of_form: bool) -> None:
    questions = ["the unit of its frequencies"] * of_unit + ["what its other columns hold, in which units"] * of_form
    answers = ['unit="Hz" or unit="rad/s"'] * of_unit
    answers += [f'form="real_imaginary" or another of {", ".join(list(FORMS)[1:])}'] * of_form
    if questions:
        raise InputError(
            f"{table.source} does not state {', or '.join(questions)}. Pass {', and '.join(answers)}. Its columns are: "
            f"{table.listing()}."
        )


def _check_rows(table: Table, frequencies: np.ndarray, values: np.ndarray, unit: str) -> None:
    """The faults that `FrequencyResponse` refuses, by the file's own lines."""
    missing = np.flatnonzero(~(np.isfinite(frequencies) & np.isfinite(values).all(axis=1)))
    if len(missing):
        raise InputError(f"{table.source}: {table.place(missing[0])} has a missing value, NaN or infinity. Remove it.")
    if frequencies.min() < 0:
        row = int(np.argmax(frequencies < 0))
        raise InputError(
            f"{table.source}: {table.place(row)} has a negative frequency, {frequencies[row]:.9g} {unit}. A real "
            "plant's response there mirrors that at the positive one, so keep the positive half alone."
        )
    order = np.argsort(frequencies, kind="stable")
    repeats = np.flatnonzero(np.diff(frequencies[order]) == 0)
    if len(repeats):
        first, second = order[repeats[0] : repeats[0] + 2]
        raise InputError(
            f"{table.source}: the frequency {frequencies[first]:.9g} {unit} of {table.place(first)} is repeated at "
            f"{table.place(second)}. Average the repeats, or keep one sweep."
        )


def _select_outputs(data: FrequencyResponse, outputs: Any, dt: float | None) -> FrequencyResponse:
    if outputs is None and dt is None:
        return data
    every = list(range(len(data.output_names)))
    channels = Table("The response", tuple(Column(name, ()) for name in data.output_names))
    rows = every if outputs is None else channels.select(outputs, "outputs")
    return FrequencyResponse(
        data.omega,
        np.asarray(data.response)[:, rows],
        data.dt if dt is None else dt,
        errors=None if data.errors is None else np.asarray(data.errors)[:, rows],
        scattering=data.scattering and rows == every,
        input_names=data.input_names,
        output_names=[data.output_names[row] for row in rows],
    )
