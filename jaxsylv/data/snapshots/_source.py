"""An array of snapshots, wherever it is kept, and the blocks in which it is best read."""

import dataclasses
import itertools
import math
import mmap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import InputError, JaxsylvError, as_numbers, is_traced

# The numbers that are read at once.
BLOCK_SIZE = 2**23
_MOST_ROWS = 4096


class Grid(NamedTuple):
    """The space axes of a field. Those of an xarray variable have `names` and `coordinates`."""

    shape: tuple[int, ...]
    names: tuple[str, ...] = ()
    coordinates: Any = None


class Panel(NamedTuple):
    """Consecutive states: their `box` in the space axes, and where they lie among a snapshot's real numbers."""

    box: tuple[Any, ...]
    start: int
    stop: int


def is_dask(array: Any) -> bool:
    """Whether this is a Dask array, told without importing Dask."""
    return hasattr(array, "__dask_graph__") and hasattr(array, "to_delayed")


def as_real_rows(block: Any) -> np.ndarray:
    """Snapshots as rows of real numbers. A complex state takes two places, for its real and imaginary parts."""
    rows = np.asarray(block.filled(np.nan) if np.ma.is_masked(block) else block).reshape(len(block), -1)
    if rows.dtype.kind != "c":
        return rows
    return np.ascontiguousarray(rows, rows.dtype.newbyteorder("=")).view(rows.real.dtype.newbyteorder("="))


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A `(time, *space)` array that can be sliced.

    Attributes:
        chunks: The shape of the pieces that it is stored in, each of which is read whole or not at all.
    """

    array: Any
    grid: Grid
    chunks: tuple[int, ...]

    @classmethod
    def of(cls, x: Any) -> "Source":
        """Check `x`, without reading it."""
        if is_traced(x):
            raise InputError("Snapshots are compressed once, on concrete data. Make them outside jit, vmap and grad.")
        if not (hasattr(x, "shape") and hasattr(x, "dtype")):
            x = as_numbers(x, "x")
        if len(x.shape) < 2 or 0 in x.shape:
            raise InputError(f"x has shape {x.shape}, but snapshots are (time, states), or time and then space axes.")
        if np.dtype(x.dtype).kind not in "biufc":
            raise InputError(f"x holds values of type {x.dtype}, not numbers. Convert it to numbers first.")
        _check_mapped_file(x)
        grid, chunks = Grid(tuple(x.shape[1:])), getattr(x, "chunks", None)
        if hasattr(x, "dims") and hasattr(x, "coords"):
            x, grid, chunks = _unwrap_xarray(x)
        return cls(x, grid, (1,) * len(x.shape) if chunks is None or is_dask(x) else tuple(chunks))

    @property
    def rows(self) -> int:
        """The number of snapshots."""
        return int(self.array.shape[0])

    @property
    def on_cluster(self) -> bool:
        """Whether it is left to Dask's workers."""
        return is_dask(self.array)

    @property
    def is_complex(self) -> bool:
        """Whether the field is."""
        return np.dtype(self.array.dtype).kind == "c"

    @property
    def width(self) -> int:
        """The real numbers in a snapshot."""
        return math.prod(self.grid.shape) * (1 + self.is_complex)

    def read(self, rows: slice, panel: Panel) -> np.ndarray:
        """Some snapshots of some states."""
        try:
            return as_real_rows(self.array[(rows, *panel.box)])
        except (JaxsylvError, MemoryError):
            raise
        except Exception as error:  # Each format's library has errors of its own.
            raise InputError(
                f"Snapshots {rows.start} to {rows.stop - 1} of x cannot be read ({error}). The file is "
                "truncated or damaged, or was closed before its first use."
            ) from None

    def release(self) -> None:
        """Give back the pages of a memory map, which would otherwise pile up as this process's memory."""
        mapping = getattr(self.array, "_mmap", None)
        if mapping is not None and self.array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)

    def split_states(self, snapshots: int) -> Iterator[Panel]:
        """Panels that hold about a block for so many `snapshots`, or more if they would have to cut through a chunk."""
        shape, chunks, parts = self.grid.shape, self.chunks[1:], 1 + self.is_complex
        wanted = BLOCK_SIZE // min(snapshots, _MOST_ROWS)
        strides = [parts * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        axis = next(axis for axis, stride in enumerate(strides) if stride <= wanted or chunks[axis] > 1)
        step, start = max(wanted // strides[axis] // chunks[axis], 1) * chunks[axis], 0
        for outer in itertools.product(*map(range, shape[:axis])):
            for first in range(0, shape[axis], step):
                last = min(first + step, shape[axis])
                stop = start + (last - first) * strides[axis]
                yield Panel((*outer, slice(first, last)), start, stop)
                start = stop

    def split_time(self, panel: Panel) -> list[slice]:
        """The snapshots of a panel, in pieces of about a block that do not cut through a chunk."""
        wanted = min(BLOCK_SIZE // (panel.stop - panel.start), _MOST_ROWS)
        step = self.rows if wanted >= self.rows else max(wanted // self.chunks[0], 1) * self.chunks[0]
        return [slice(first, min(first + step, self.rows)) for first in range(0, self.rows, step)]


def _check_mapped_file(x: Any) -> None:
    """Reading beyond the end of a mapped file would end the process."""
    mapping = getattr(x, "_mmap", None)
    if mapping is not None and mapping.size() < x.offset - x.offset % mmap.ALLOCATIONGRANULARITY + len(mapping):
        raise InputError(f"{x.filename} is truncated: it is shorter than the array that is mapped. Write it again.")


def _unwrap_xarray(x: Any) -> tuple[Any, Grid, Any]:
    """A variable's lazy array, its space axes, and the chunks that it is stored in."""
    time, *space = x.dims
    for name in space:
        if str(name).lower() in ("t", "time") and str(time).lower() not in ("t", "time"):
            raise InputError(f"x has the axes {x.dims}, so it is transposed. Pass x.transpose({name!r}, ...).")
    coordinates = {name: each.variable.compute() for name, each in x.coords.items() if time not in each.dims}
    stored = x.encoding.get("preferred_chunks") or {}
    chunks = [size if isinstance(size := stored.get(name), int) else 1 for name in x.dims]
    return x.data if x.chunks else x.variable, Grid(tuple(x.shape[1:]), tuple(space), coordinates), chunks
