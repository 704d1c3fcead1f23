"""How much memory there is, and a store that moves to disk when it would take much of it."""

import contextlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxsylv.core import InputError

# What the compressed snapshots may take of memory, and what a cluster may send home.
KEPT_BYTES = 2**28


def free_memory() -> float:
    """The bytes that this process could still take; infinity where the system does not say."""
    limits = [np.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    with contextlib.suppress(OSError, ValueError):  # A container's limit, which reads "max" if there is none.
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_room(size: float, what: str, remedy: str) -> None:
    """Refuse to make `what`, of `size` bytes, if it cannot fit in memory."""
    if size > (free := free_memory()):
        raise InputError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB is free. {remedy}"
        )


def check_disk(size: float) -> None:
    """Refuse a `Store` of `size` bytes if there is no place for it."""
    folder = tempfile.gettempdir()
    if size > KEPT_BYTES and size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"The compressed snapshots do not fit in memory and would need {size / 1e9:,.1f} GB in {folder}, which has "
            f"{free / 1e9:,.1f} GB free. Point TMPDIR at a larger disk, or pass x as a Dask array on a cluster."
        )


class Store:
    """A matrix with a column per state, written in blocks of columns: in memory if small, or in a temporary file."""

    def __init__(self, rows: int, columns: int, dtype: Any) -> None:
        self._columns, size = columns, rows * columns * np.dtype(dtype).itemsize
        check_disk(size)
        self._blocks: list[np.ndarray] = []
        self._file: IO[bytes] | None = None
        if size > KEPT_BYTES:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115  It lives as long as the store.
            weakref.finalize(self, self._file.close)

    def append(self, block: np.ndarray) -> None:
        """Add the next columns."""
        if self._file is None:
            self._blocks.append(block)
        else:
            np.save(self._file, block)

    def _read(self) -> Iterator[np.ndarray]:
        yield from self._blocks
        if self._file is not None:
            end = self._file.seek(0, os.SEEK_END)
            self._file.seek(0)
            while self._file.tell() < end:
                yield np.load(self._file)

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """`matrixᵀ weights`, with a row per state."""
        shape = self._columns, weights.shape[1]
        check_room(8 * shape[0] * shape[1], f"{shape[1]} fields of {shape[0]:,} states", "Ask for fewer.")
        combined, start = np.empty(shape), 0
        for block in self._read():
            np.matmul(block.T, weights, out=combined[start : start + block.shape[1]])
            start += block.shape[1]
        return combined
