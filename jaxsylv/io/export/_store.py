"""Saving and loading models and controllers."""

import contextlib
import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxsylv.core import InputError, PathLike, atomic_write
from jaxsylv.systems import SIGN_CONVENTION, Deployment, StateSpace, deploy, find_system

from .._guards import check_size, reading
from .._table import plain
from ..formats._matlab import classic_variables
from ..formats._sources import npz_arrays
from ._c_source import write_c

FORMAT_VERSION = 1
# Only a continuous model with a dead time takes this one, since a reader of the first would drop it in silence.
_WITH_DEAD_TIME = 2


def encode(result: Any, suffix: str) -> bytes:
    """The content of an `.npz` or `.mat` file, for a `StateSpace` or a result that holds one."""
    system = find_system(result)
    arrays: dict[str, Any] = {name: np.asarray(getattr(system, name)) for name in "ABCD"}
    if arrays["A"].ndim != 2 or not all(np.isfinite(matrix).all() for matrix in arrays.values()):
        raise InputError("This system is a batch, or holds NaN because its design failed. Save one that is ok.")
    arrays |= {"dt": np.float64(system.dt), "format_version": np.int64(FORMAT_VERSION)}
    if system.dead_time is not None:
        arrays |= {"dead_time": np.asarray(system.dead_time), "format_version": np.int64(_WITH_DEAD_TIME)}
    arrays |= _annotate(result)
    names, file = {"input_names": system.input_names, "output_names": system.output_names}, io.BytesIO()
    if suffix == ".mat":
        import scipy.io

        scipy.io.savemat(file, arrays | {key: np.array(value, object)[:, None] for key, value in names.items()})
    else:
        np.savez(file, allow_pickle=False, **arrays, **{key: np.array(value, str) for key, value in names.items()})
    return file.getvalue()


def _annotate(result: Any) -> dict[str, Any]:
    """What someone who opens the file must know to connect the system. `load` needs none of it."""
    notes: dict[str, Any] = {"convention": np.array(SIGN_CONVENTION)}
    point = None
    with contextlib.suppress(InputError):  # A model from traced data may have none.
        point = getattr(result, "operating_point", None)
    extras = {name: getattr(result, name, None) for name in ("bias", "origin", "anti_windup")}
    extras |= {} if point is None else {"operating_u": point.u, "operating_y": point.y}
    return notes | {name: np.asarray(value) for name, value in extras.items() if value is not None}


def save(path: PathLike, system: Any, *, overwrite: bool = False, limits: Any = None, dtype: Any = None) -> None:
    """Write a `StateSpace`, or a result's model, controller or observer, atomically.

    The path's ending says how: `.npz`; `.mat`, for MATLAB's `load model.mat; sys = ss(A, B, C, D, dt)`; or `.c`, for
    C99 source with an init and a step function. A regulator's input is `e = output − setpoint`, and state feedback is
    `u = gain @ x`; each file says so.

    Args:
        system: For C, it may also be what `deploy` returns.
        overwrite: Whether an existing file may be replaced.
        limits: For C, the input limits `(lower, upper)`, as in `deploy`.
        dtype: For C, `"double"`, the default, or `"float"`.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"save takes a path and then a StateSpace, not {type(path).__name__} first.")
    path, deployed = Path(path), isinstance(system, Deployment)
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat", ".c"):
        raise InputError(f"{path} must end in .npz, .mat or .c, which says what to write.")
    if suffix != ".c" and (deployed or limits is not None or dtype is not None):
        raise InputError(f"Only a .c file holds limits, a deployment or a dtype. To {suffix}, save the design alone.")
    if deployed and limits is not None:
        raise InputError("This controller is already deployed. Give its limits to deploy, and leave them out here.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Pass overwrite=True to replace it, or choose another name.")
    if suffix == ".c":
        content = write_c(system if deployed else deploy(system, limits), path.stem, dtype or "double")
    else:
        content = encode(system, suffix)
    with atomic_write(path) as file:
        file.write(content)


def load(path: PathLike) -> StateSpace:
    """Read a system that `save` or a command wrote. A command's output folder stands for the system in it."""
    path = Path(path)
    if path.is_dir():
        path = next(
            (path / name for name in ("controller.npz", "observer.npz") if (path / name).exists()), path / "model.npz"
        )
    with reading(path, "model file"):
        check_size(plain(path), path.stat().st_size)
        stored: dict[str, Any] = classic_variables(path) if path.suffix.lower() == ".mat" else npz_arrays(path)
        lacking = [name for name in ("format_version", "A", "B", "C", "D", "dt") if name not in stored]
        if lacking:
            raise InputError(
                f"{plain(path)} is not a jaxsylv model: it has no {', '.join(lacking)}. For a log, use read_record."
            )
        version = int(stored["format_version"].item())
        if version != (_WITH_DEAD_TIME if "dead_time" in stored else FORMAT_VERSION):
            raise InputError(
                f"{plain(path)} has format version {version}, but this jaxsylv reads "
                f"version {FORMAT_VERSION}, and {_WITH_DEAD_TIME} for a dead time. Upgrade jaxsylv."
            )
        D = stored["D"]
        order = len(stored["A"])
        matrices = stored["A"], stored["B"].reshape(order, D.shape[1]), stored["C"].reshape(len(D), order), D
        names: dict[str, Any] = {
            key: [str(each) for each in stored[key]] for key in ("input_names", "output_names") if key in stored
        }
        dead_time = stored["dead_time"].item() if version == _WITH_DEAD_TIME else None
        return StateSpace(*matrices, stored["dt"].item(), dead_time=dead_time, **names)
