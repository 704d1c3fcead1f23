"""Everything that a log can come as, and which reader takes it. A file is known by its content."""

import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxsylv.core import InputError

from .._guards import check_size, reading
from .._table import Table, plain
from ._frames import read_frame, read_parquet, read_time_response
from ._matlab import is_matlab, matlab_variables
from ._tdms import read_tdms
from ._text import read_text
from ._variables import read_variables
from ._workbook import read_workbook


def read_tables(source: Any, encoding: str | None, sheet: str | int | None, names: Sequence[str]) -> list[Table]:
    """A table for each experiment in a source. The column `names` that are wanted help to tell a code page."""
    if isinstance(source, str | os.PathLike):
        with reading(Path(source), "log"):
            return _read_file(Path(source), encoding, sheet, names)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return [read_frame("The DataFrame", source)]
    if all(hasattr(source, name) for name in ("t", "y", "u", "output_labels")):
        return read_time_response(source)
    if isinstance(source, Mapping):
        return read_variables("The mapping", source)
    raise InputError(
        f"Cannot read a log from {type(source).__name__}. Pass a path or a DataFrame, or build a Record from arrays."
    )


def _read_file(path: Path, encoding: str | None, sheet: str | int | None, names: Sequence[str]) -> list[Table]:
    name = plain(path)
    if path.exists() and not path.is_file():
        raise InputError(f"{name} is not a regular file. Pass the log itself.")
    check_size(name, path.stat().st_size)
    with open(path, "rb") as file:
        head = file.read(128)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _read_archive(path, sheet)
    if head.startswith(b"\x93NUMPY"):
        with open(path, "rb") as file:
            return read_variables(name, {"": _read_array(name, file, 0)})
    if head.startswith(b"TDSm"):
        return read_tdms(path)
    if head.startswith(b"PAR1") and not head[4:8].decode("latin-1").isprintable():
        return [read_parquet(path)]
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as a plain .xlsx, or as CSV.")
    if head.startswith(b"\x80") and head[1:2] in b"\x02\x03\x04\x05":
        raise InputError(f"{name} is a pickle, which could run code when loaded. Save the log as .npz or CSV.")
    if is_matlab(head) or path.suffix.lower() == ".mat":
        return read_variables(name, matlab_variables(path, head))
    return read_text(name, path.read_bytes(), encoding, names)


def _read_archive(path: Path, sheet: str | int | None) -> list[Table]:
    with zipfile.ZipFile(path) as archive:
        check_size(plain(path), sum(member.file_size for member in archive.infolist()))
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return [read_workbook(path, sheet)]
    if all(member.endswith(".npy") for member in members):
        return read_variables(plain(path), npz_arrays(path))
    raise InputError(f"{plain(path)} is an archive, but neither .xlsx nor .npz. Unpack it, or save the log as CSV.")


def npz_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an `.npz` file."""
    arrays: dict[str, np.ndarray] = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            loaded = sum(each.nbytes for each in arrays.values())
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = _read_array(plain(path), member, loaded)
    return arrays


def _read_array(source: str, file: IO[bytes], loaded: int) -> np.ndarray:
    """The array in an `.npy` file, if it fits beside the bytes `loaded`. Objects need unpickling, so none come."""
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    check_size(source, loaded + int(np.prod(shape, dtype=object)) * dtype.itemsize)
    file.seek(0)
    return np.empty(0, object) if dtype.hasobject else np.lib.format.read_array(file, allow_pickle=False)
