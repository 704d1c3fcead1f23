"""Snapshots in the files that a command is given: HDF5, Zarr or `.npz`. They are opened read-only, and not loaded."""

import contextlib
import dataclasses
import importlib
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxsylv.core import NO_DT, InputError, JaxsylvError
from jaxsylv.data.snapshots import WIDE, Snapshots, check_room
from jaxsylv.io import plain

from ._session import Session


@dataclasses.dataclass(frozen=True)
class Container:
    """The arrays of one file by name, and its attributes."""

    path: Path
    arrays: Mapping[str, Any]
    attributes: Mapping[str, Any]

    def find(self, name: str, option: str) -> Any:
        """An array, which is not read."""
        if (key := name.strip().strip("/")) not in self.arrays:
            listed = plain(", ".join(self.arrays), 400)
            raise InputError(f"{plain(self.path)} has no data set {name!r} for {option}. It has: {listed}.")
        return self.arrays[key]

    def load(self, name: str | None, option: str) -> Any:
        """An array's values, if it is named."""
        with _explaining_damage(self.path):
            return None if name is None else np.asarray(self.find(name, option)[...])

    def load_signals(self, names: str | None, option: str) -> tuple[Any, list[str] | None]:
        """Some arrays side by side, and a name for each channel."""
        if names is None:
            return None, None
        listed = [name.strip() for name in names.split(",")]
        parts = [np.atleast_1d(self.load(name, option)) for name in listed]
        if len({len(part) for part in parts}) > 1 or any(part.ndim > 2 for part in parts):
            shapes = ", ".join(str(part.shape) for part in parts)
            raise InputError(f"{option} must name (time, channels) arrays of one length, but they are {shapes}.")
        parts = [part.reshape(len(part), -1) for part in parts]
        labels = [
            f"{name}{index + 1}" if part.shape[1] > 1 else name
            for name, part in zip(listed, parts, strict=True)
            for index in range(part.shape[1])
        ]
        return np.hstack(parts), labels


def open_snapshots(session: Session, steady: str | None, weights: str | None, rank: int | None) -> list[Snapshots]:
    """A run for each file, if `--states` names an array of many states in the first; otherwise none.

    The files stay open for as long as the session.
    """
    assert session.states is not None
    first = _open(session.files[0], session.open_files)
    if first is None:
        return []
    x = first.arrays.get(session.states.strip().strip("/"))
    if not session.files[0].is_dir() and (x is None or not _is_wide(x.shape)):
        return []
    runs = []
    for path in session.files:
        container = first if path == first.path else _open(path, session.open_files)
        if container is None:
            raise InputError(
                f"{plain(path)} is not an HDF5, Zarr or .npz file, as the first is. Pass runs of one kind."
            )
        (u, inputs), (y, outputs) = (
            container.load_signals(getattr(session, role), f"--{role}") for role in ("inputs", "outputs")
        )
        options: dict[str, Any] = {"input_names": inputs, "output_names": outputs, "rank": rank}
        options |= {"steady": first.load(steady, "--steady"), "weights": first.load(weights, "--weights")}
        runs.append(
            Snapshots(u, container.find(session.states, "--states"), y, _find_dt(session, container), **options)
        )
    return runs


def _is_wide(shape: tuple[int, ...]) -> bool:
    """Whether an array holds fields, and not the few states of a log, which may lie either way round."""
    return len(shape) > 2 or (len(shape) == 2 and min(shape) > 16 and shape[1] > WIDE)


def _find_dt(session: Session, container: Container) -> float:
    """From the options; or else from the file's own `dt`, or its times."""
    if session.dt is not None:
        return session.dt
    name = session.time or next((each for each in ("t", "time") if each in container.arrays), None)
    stated = container.load("dt", "") if "dt" in container.arrays else container.attributes.get("dt")
    if session.time is None and (stated is not None or name is None):
        return NO_DT if stated is None else stated
    times = np.ravel(container.load(name, "--time"))
    steps = np.diff(times) if times.dtype.kind in "iuf" else np.zeros(0)
    if not len(steps) or not np.ptp(steps) < 1e-2 * steps.mean():
        raise InputError(
            f"{plain(container.path)}: the times in {name!r} do not rise in even steps. Save the snapshots at one "
            "rate; or, if they are, pass --dt."
        )
    return float(steps.mean())


def _open(path: Path, files: contextlib.ExitStack) -> Container | None:
    """The file's arrays; `None` if it is of another kind, or absent."""
    with _explaining_damage(path):
        if path.is_dir():
            return _open_zarr(path) if any((path / name).exists() for name in ("zarr.json", ".zgroup")) else None
        if not path.is_file():
            return None
        with open(path, "rb") as file:
            head = file.read(4)
        if head == b"\x89HDF":
            return _open_hdf5(path, files)
        if path.suffix.lower() == ".npz" and zipfile.is_zipfile(path):
            return _open_npz(path)
    return None


def _open_hdf5(path: Path, files: contextlib.ExitStack) -> Container:
    h5py, arrays = _import("h5py"), {}
    file = files.enter_context(h5py.File(path, "r"))

    def note(name: str, node: Any) -> None:
        # As for a log, a file may not lead into other files.
        if isinstance(node, h5py.Dataset) and not node.external and not node.is_virtual:
            arrays[name] = node

    file.visititems(note)
    return Container(path, arrays, file.attrs)


def _open_zarr(path: Path) -> Container:
    zarr = _import("zarr")
    group = zarr.open_group(path, mode="r")
    arrays = {name: node for name, node in group.members(max_depth=None) if isinstance(node, zarr.Array)}
    return Container(path, arrays, group.attrs)


def _open_npz(path: Path) -> Container:
    """An archive cannot be read in parts, so its arrays are loaded, if they fit."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_room(size, plain(path), "Save the snapshots as HDF5 or Zarr, which are read in blocks.")
    arrays = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive:
            with contextlib.suppress(ValueError):  # Objects would need unpickling.
                arrays[name] = np.asarray(archive[name])
    return Container(path, arrays, {})


def _import(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"Reading this file needs {name}. Install it with: pip install {name}") from None


@contextlib.contextmanager
def _explaining_damage(path: Path) -> Any:
    try:
        yield
    except (JaxsylvError, MemoryError):
        raise
    except Exception as error:  # Each format's library has errors of its own.
        raise InputError(
            f"Cannot read {plain(path)} ({plain(error, 200)}). If it is truncated or damaged, write it again."
        ) from None
