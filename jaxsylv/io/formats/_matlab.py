"""The variables of MATLAB files, in the classic formats and in v7.3.

Structs become dictionaries, struct arrays and cell arrays lists, and text strings. SciPy reads the classic formats.
v7.3 is HDF5, and is walked here with h5py: pymatreader and mat73 both follow links into other files and load arrays of
any size, and pymatreader returns a table's internal handle as if it were data.
"""

import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .._guards import check_size, optional
from .._table import plain

_COMPRESSED = 15
_MOST_DEPTH = 8
_VERSION_7_3 = (b"\x00\x02IM", b"\x02\x00MI")
_VERSION_5 = (b"\x00\x01IM", b"\x01\x00MI")


def is_matlab(head: bytes) -> bool:
    """Whether a file's first 128 bytes end in MATLAB's version field, or start an HDF5 file."""
    return head.startswith(b"\x89HDF") or head[124:128] in (*_VERSION_7_3, *_VERSION_5)


def matlab_variables(path: Path, head: bytes) -> dict[str, Any]:
    """The variables of any version. The header's text cannot tell which: older releases call v7.3 "7.0"."""
    if head.startswith(b"\x89HDF"):
        return _from_hdf5(path, column_major=False)
    if head[124:128] in _VERSION_7_3 or head.startswith(b"MATLAB 7.3"):
        return _from_hdf5(path, column_major=True)
    return classic_variables(path)


def classic_variables(path: Path) -> dict[str, Any]:
    """The variables of a file before v7.3, with structs as dictionaries."""
    import scipy.io

    _check_unpacked_size(path)

    def convert(value: Any, depth: int) -> Any:
        if not isinstance(value, np.ndarray) or isinstance(value, scipy.io.matlab.MatlabOpaque) or depth > _MOST_DEPTH:
            return None
        if value.dtype.names:
            structs = [{name: convert(each[name], depth + 1) for name in value.dtype.names} for each in value.flat]
            return structs[0] if len(structs) == 1 else structs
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

    def is_field_of_array(node: Any) -> bool:
        """A struct array keeps each field as references to its elements' values, and unlike a cell, with no class."""
        return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) and "MATLAB_class" not in node.attrs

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
            children = {name: node[name] for name in own}
            fields = {name: convert(child, depth + 1) for name, child in children.items()}
            listed = depth and fields and all(isinstance(each, list) for each in fields.values())
            if listed and all(map(is_field_of_array, children.values())):
                structs = [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
                return structs[0] if len(structs) == 1 else structs
            return fields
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
