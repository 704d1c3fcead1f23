"""Saving and loading models and controllers."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from jaxsylv.core import InputError, PathLike, atomic_write
from jaxsylv.systems import StateSpace

from ._guards import check_size, reading
from ._matlab import classic_variables
from ._sources import npz_arrays
from ._table import plain

FORMAT_VERSION = 1


def encode(system: StateSpace, suffix: str) -> bytes:
    """The content of an `.npz` or `.mat` file."""
    arrays: dict[str, Any] = {name: np.asarray(getattr(system, name)) for name in "ABCD"}
    if arrays["A"].ndim != 2 or not all(np.isfinite(matrix).all() for matrix in arrays.values()):
        raise InputError("This system is a batch, or holds NaN because its design failed. Save one that is ok.")
    arrays |= {"dt": np.float64(system.dt), "format_version": np.int64(FORMAT_VERSION)}
    names, file = {"input_names": system.input_names, "output_names": system.output_names}, io.BytesIO()
    if suffix == ".mat":
        import scipy.io

        scipy.io.savemat(file, arrays | {key: np.array(value, object)[:, None] for key, value in names.items()})
    else:
        np.savez(file, allow_pickle=False, **arrays, **{key: np.array(value, str) for key, value in names.items()})
    return file.getvalue()


def save(path: PathLike, system: Any, *, overwrite: bool = False) -> None:
    """Write a `StateSpace`, or a result's model or controller, atomically: as `.npz`, or as `.mat` for MATLAB.

    In MATLAB, `load model.mat; sys = ss(A, B, C, D, dt)`. An existing file is replaced only with `overwrite`.
    """
    system = getattr(system, "model", getattr(system, "controller", system))
    if not isinstance(system, StateSpace):
        raise InputError(f"save takes a path and then a StateSpace, not {type(system).__name__}.")
    path = Path(path)
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path} must end in .npz or .mat, which says what to write.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Pass overwrite=True to replace it, or choose another name.")
    content = encode(system, path.suffix.lower())
    with atomic_write(path) as file:
        file.write(content)


def load(path: PathLike) -> StateSpace:
    """Read a system that `save` or a command wrote. A command's output folder stands for the system in it."""
    path = Path(path)
    if path.is_dir():
        path = next((path / name for name in ("controller.npz",) if (path / name).exists()), path / "model.npz")
    with reading(path, "model file"):
        check_size(plain(path), path.stat().st_size)
        stored: dict[str, Any] = classic_variables(path) if path.suffix.lower() == ".mat" else npz_arrays(path)
        lacking = [name for name in ("format_version", "A", "B", "C", "D", "dt") if name not in stored]
        if lacking:
            raise InputError(
                f"{plain(path)} is not a jaxsylv model: it has no {', '.join(lacking)}. For a log, use read_record."
            )
        version = int(stored["format_version"].item())
        if version != FORMAT_VERSION:
            raise InputError(
                f"{plain(path)} has format version {version}, but this jaxsylv reads "
                f"version {FORMAT_VERSION}. Upgrade jaxsylv."
            )
        D = stored["D"]
        order = len(stored["A"])
        matrices = stored["A"], stored["B"].reshape(order, D.shape[1]), stored["C"].reshape(len(D), order), D
        names: dict[str, Any] = {
            key: [str(each) for each in stored[key]] for key in ("input_names", "output_names") if key in stored
        }
        return StateSpace(*matrices, stored["dt"].item(), **names)
