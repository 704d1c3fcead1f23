"""Saving and loading models and controllers."""

import contextlib
import io
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxsylv.core import NO_DT, InputError, PathLike, atomic_write, name_units
from jaxsylv.data.snapshots import pack_basis, unpack_basis
from jaxsylv.systems import SIGN_CONVENTION, DelayedSystem, Deployment, StateSpace, channel_names, deploy, find_system

from .._guards import check_size, reading
from .._table import plain
from ..formats._matlab import classic_variables
from ..formats._sources import npz_arrays
from ._c_source import write_c

# That of `summary.json`, of a study's samples, and of every system that the first release reads rightly.
FORMAT_VERSION = 1
# That of a continuous system, of one with a basis, and of one whose dead time is held only as a number.
_NEWEST_VERSION = 2
# Up to this order, `A`, `B`, `C` and `D` are written with their delay lines too, ready for MATLAB's `ss`.
_MOST_STATES = 1200
_RATIONAL = "rational_"


def encode(result: Any, suffix: str) -> bytes:
    """The content of an `.npz` or `.mat` file, for a `StateSpace` or a result that holds one."""
    system = find_system(result)
    arrays = _list_arrays(system) | _annotate(result) | pack_basis(result)
    is_first_format = system.dt and "A" in arrays and "basis" not in arrays
    arrays["format_version"] = np.int64(FORMAT_VERSION if is_first_format else _NEWEST_VERSION)
    names = {"input_names": system.input_names, "output_names": system.output_names}
    if measured := getattr(result, "measured", ()):
        names["measured_names"] = measured
    file = io.BytesIO()
    if suffix == ".mat":
        import scipy.io

        scipy.io.savemat(file, arrays | {key: np.array(value, object)[:, None] for key, value in names.items()})
    else:
        np.savez(file, allow_pickle=False, **arrays, **{key: np.array(value, str) for key, value in names.items()})
    return file.getvalue()


def _list_arrays(system: StateSpace) -> dict[str, Any]:
    """All that `load` needs but the names and a basis."""
    arrays: dict[str, Any] = {"dt": np.float64(system.dt), "time_unit": np.array(name_units(system.dt).time)}
    if isinstance(system, DelayedSystem):
        arrays |= _list_matrices(system.rational, _RATIONAL)
        arrays |= {"delay": np.array(system.delay), "sources": np.array(system.sources)}
        arrays |= _list_matrices(system.expand()) if system.order <= _MOST_STATES else {}
    else:
        arrays |= _list_matrices(system)
        arrays |= {} if system.dead_time is None else {"dead_time": np.asarray(system.dead_time)}
    return arrays


def _list_matrices(system: StateSpace, prefix: str = "") -> dict[str, np.ndarray]:
    matrices = {prefix + name: np.asarray(getattr(system, name)) for name in "ABCD"}
    if not all(matrix.ndim == 2 and np.isfinite(matrix).all() for matrix in matrices.values()):
        raise InputError("This system is a batch, or holds NaN because its design failed. Save one that is ok.")
    return matrices


def _annotate(result: Any) -> dict[str, Any]:
    """What someone who opens the file must know to connect the system. `load` needs none of it."""
    notes: dict[str, Any] = {"convention": np.array(SIGN_CONVENTION)}
    if getattr(result, "measured", ()):
        notes["measured_point"] = np.asarray(result.measured_point)
        notes["convention"] = np.array(
            f"{SIGN_CONVENTION} This one's last inputs are the disturbances in measured_names, less measured_point."
        )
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
    `u = gain @ x`; each file says so. A result from snapshots keeps its basis, unless its model is saved alone.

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
        _check_format(plain(path), stored)
        return unpack_basis(_rebuild(stored), stored)


def _check_format(source: str, stored: dict[str, Any]) -> None:
    version = int(stored["format_version"].item()) if "format_version" in stored else FORMAT_VERSION
    if not FORMAT_VERSION <= version <= _NEWEST_VERSION:
        raise InputError(
            f"{source} has format version {version}, but this jaxsylv reads versions up to {_NEWEST_VERSION}. Upgrade "
            "jaxsylv."
        )
    parts = [*(_RATIONAL + name for name in "ABCD"), "delay", "sources"] if _RATIONAL + "A" in stored else "ABCD"
    if lacking := [name for name in ("format_version", *parts, "dt") if name not in stored]:
        raise InputError(
            f"{source} is not a jaxsylv model: it has no {', '.join(lacking)}. For a log, use read_record."
        )


def _rebuild(stored: dict[str, Any]) -> StateSpace:
    dt = stored["dt"].item()
    if dt == 1 and str(stored.get("time_unit")) == name_units(NO_DT).time:
        dt = NO_DT
    inputs, outputs = ([str(each) for each in stored.get(key, ())] or None for key in ("input_names", "output_names"))
    if _RATIONAL + "A" not in stored:
        dead_time = stored["dead_time"].item() if "dead_time" in stored else None
        return StateSpace(*_take_matrices(stored), dt, input_names=inputs, output_names=outputs, dead_time=dead_time)
    matrices, delay, sources = _take_matrices(stored, _RATIONAL), stored["delay"].ravel(), stored["sources"].ravel()
    count = len(inputs or set(sources))
    if not len(delay) == len(sources) == matrices[3].shape[1] or np.any(delay < 0) or {*sources} != {*range(count)}:
        raise ValueError("its delay and sources do not fit its inputs")
    inputs = [channel_names(inputs, count, "u")[int(each)] for each in sources]
    return DelayedSystem(StateSpace(*matrices, dt, input_names=inputs, output_names=outputs), delay, sources)


def _take_matrices(stored: dict[str, Any], prefix: str = "") -> tuple[Any, Any, Any, Any]:
    """MATLAB's format does not keep the shapes of a static gain's empty matrices."""
    A, B, C, D = (stored[prefix + name] for name in "ABCD")
    return A, B.reshape(len(A), D.shape[1]), C.reshape(len(D), len(A)), D
