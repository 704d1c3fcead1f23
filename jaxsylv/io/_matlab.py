"""MATLAB files: plain variables, structs and `iddata` objects, in the classic formats and in v7.3."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxsylv.core import InputError

from ._clock import seconds_per
from ._guards import check_size, optional
from ._table import Column, Table, plain

_COMPRESSED = 15
_MOST_DEPTH = 8


def matlab_variables(path: Path, head: bytes) -> dict[str, Any]:
    """The variables, with struct fields as `struct.field`, cell arrays as lists, and text as strings."""
    hdf5 = head.startswith((b"MATLAB 7.3", b"\x89HDF"))
    nested = _from_hdf5(path, head.startswith(b"MATLAB")) if hdf5 else classic_variables(path)

    def flatten(prefix: str, fields: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        for name, value in fields.items():
            if isinstance(value, dict) and "OutputData" not in value:
                yield from flatten(f"{prefix}{name}.", value)
            elif isinstance(value, np.ndarray | dict):
                yield prefix + name, value

    variables = dict(flatten("", nested))
    if not variables:
        raise InputError(
            f"{plain(path)} holds no numeric variables. Tables, timeseries and other "
            "such objects can be read by MATLAB "
            "alone: save their signals as plain arrays."
        )
    return variables


def classic_variables(path: Path) -> dict[str, Any]:
    """The variables of a file before v7.3, with structs as dictionaries."""
    import scipy.io

    _check_unpacked_size(path)

    def convert(value: Any, depth: int) -> Any:
        if not isinstance(value, np.ndarray) or isinstance(value, scipy.io.matlab.MatlabOpaque) or depth > _MOST_DEPTH:
            return None
        if value.dtype.names:
            return (
                {name: convert(value.flat[0][name], depth + 1) for name in value.dtype.names}
                if value.size == 1
                else None
            )
        if value.dtype.kind == "O":
            return [convert(each, depth + 1) for each in value.flat]
        return "".join(value.flat) if value.dtype.kind == "U" else value

    with open(path, "rb") as file:
        return {name: convert(value, 0) for name, value in scipy.io.loadmat(file).items() if not name.startswith("__")}


def _check_unpacked_size(path: Path) -> None:
    """Each variable states its size in its first bytes, compressed or not."""
    total = 0
    with open(path, "rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            (kind, size), start = struct.unpack(f"{order}II", tag), file.tell()
            inner = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8) if kind == _COMPRESSED else tag
            total += struct.unpack(f"{order}II", inner)[1]
            file.seek(start + size)
    check_size(plain(path), total)


def _from_hdf5(path: Path, column_major: bool) -> dict[str, Any]:
    h5py = optional("h5py", "MATLAB v7.3 files")
    total = 0

    def convert(node: Any, depth: int) -> Any:
        nonlocal total
        total += 10_000  # So that a web of references is bounded too.
        check_size(plain(path), total)
        kind = node.attrs.get("MATLAB_class", b"")
        if depth > _MOST_DEPTH or node.attrs.get("MATLAB_object_decode", 0) == 3 or "MATLAB_sparse" in node.attrs:
            return None
        if isinstance(node, h5py.Group):
            # Links and external storage would read other files.
            own = (
                name
                for name in node
                if not name.startswith("#") and isinstance(node.get(name, getlink=True), h5py.HardLink)
            )
            return {name: convert(node[name], depth + 1) for name in own}
        if node.external or node.is_virtual or not node.size:
            return None
        if node.attrs.get("MATLAB_empty", 0):
            return "" if kind in (b"char", "char") else np.zeros((0, 0))
        total += node.size * node.dtype.itemsize
        check_size(plain(path), total)
        values = np.asarray(node[()]).T if column_major else np.asarray(node[()])
        if h5py.check_ref_dtype(node.dtype):
            return [convert(node.file[reference], depth + 1) for reference in values.flat]
        if kind in (b"char", "char"):
            return "".join(map(chr, values.flat))
        return values["real"] + 1j * values["imag"] if values.dtype.names == ("real", "imag") else values

    with h5py.File(path, "r") as file:
        return convert(file, 0)


def iddata_tables(source: str, variables: dict[str, Any]) -> list[Table]:
    """A table for each experiment of the file's `iddata` object, if it has one."""
    objects = {name: value for name, value in variables.items() if isinstance(value, dict)}
    if len(objects) > 1:
        raise InputError(
            f"{source} holds several iddata objects: {', '.join(map(plain, objects))}. Save each in a file of its own."
        )
    if not objects:
        return []
    ((name, fields),) = objects.items()
    if str(fields.get("Domain", "time")).lower() != "time":
        raise InputError(f"{source} holds frequency-domain data. jaxsylv needs signals in time.")

    def listed(field: str) -> list[Any]:
        value = fields.get(field)
        return value if isinstance(value, list) else [] if value is None else [value]

    unit, tables = seconds_per(fields.get("TimeUnit") or "s", source), []
    for index, outputs in enumerate(listed("OutputData")):
        columns: list[Column] = []
        roles = {}
        for role, stem, signals in (("inputs", "u", listed("InputData")[index]), ("outputs", "y", outputs)):
            names, units = (listed(role[:-1].title() + field) for field in ("Name", "Unit"))
            roles[role] = list(range(len(columns), len(columns) + (signals.shape[1] if signals.size else 0)))
            for channel in range(len(roles[role])):
                label, measure = (plain(each[channel] or "") if channel < len(each) else "" for each in (names, units))
                columns.append(
                    Column(
                        label or f"{stem}{channel + 1}", signals[:, channel], measure, (stem, f"{stem}{channel + 1}")
                    )
                )
        period, instants = ((listed(field)[index:] or [np.zeros(0)])[0] for field in ("Ts", "SamplingInstants"))
        if not np.size(period) and np.size(instants):
            roles["time"] = [len(columns)]
            columns.append(Column("time", unit * instants.ravel(), "s"))
        dt = unit * float(period.item()) if np.size(period) else None
        tables.append(Table(source, tuple(columns), dt=dt, roles=roles, notes=(f"The iddata object {plain(name)!r}.",)))
    return tables
