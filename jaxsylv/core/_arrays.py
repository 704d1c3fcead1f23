"""Users' values in, checked arrays out; and the limits on sizes."""

import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._status import InputError

MAX_CHANNELS = 1_000
MAX_LAG = 2_000
MAX_COLUMNS = 10_000
MAX_ORDER = 200
MAX_TRIALS = 1_000_000_000

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """The array module for these values: `jax.numpy` if any is a JAX array, and otherwise NumPy."""
    # Plain loops and types first: a small fit asks this ten thousand times.
    for tree in trees:
        if type(tree) is not np.ndarray:
            for leaf in jax.tree.leaves(tree):
                if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):
                    return jnp
    return np


def known(tree: Any) -> Any:
    """The values of `tree`, if they are known now: concrete, or traced by `grad` alone. Otherwise `None`."""
    leaves, structure = jax.tree.flatten(tree)
    values = [leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    return None if any(value is None for value in values) else jax.tree.unflatten(structure, values)


def default_float() -> np.dtype:
    """float64 in JAX's 64-bit mode, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def complex_type(dtype: Any) -> np.dtype:
    """The complex type with the precision of `dtype`."""
    return np.result_type(dtype, np.complex64)


def epsilon(array: Any) -> float:
    """The rounding unit of an array's type."""
    return float(np.finfo(array.dtype).eps)


def on_device(array: Any) -> Array:
    """A JAX array that stays concrete even while an enclosing function is being traced."""
    if isinstance(array, jax.Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array, order="C"))


def as_numbers(value: Any, name: str) -> Any:
    """`value` as a numeric NumPy array, or as a JAX array if any part of it is traced."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else np.asarray(value)
        if array.dtype.kind == "O":
            array = np.asarray(value.to_numpy(float, na_value=np.nan) if hasattr(value, "iloc") else array, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers ({error}). Pass numbers only.") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} holds values of type {array.dtype}, not numbers. Convert it to numbers first.")
    return array


def as_real(value: Any, name: str, dtype: Any = None) -> Any:
    """`value` as real floats. Data keeps its precision; a setting is cast to the data's `dtype`."""
    array = as_numbers(value, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex. Pass real values; split a complex signal into two channels.")
    if dtype is None:
        if array.dtype.kind == "f" and array.dtype.itemsize > default_float().itemsize == 4:
            raise InputError(
                f"{name} is float64, but JAX is in 32-bit mode and would round it. Run {ENABLE_X64} at the start "
                "of your program, or cast the data to float32 if that precision is enough."
            )
        dtype = np.float32 if array.dtype.kind == "f" and array.dtype.itemsize <= 4 else default_float()
    return array.astype(dtype)


def as_matrix(value: Any, name: str, shape: tuple[int | None, int | None] = (None, None), dtype: Any = None) -> Any:
    """`value` as a finite real matrix. A scalar or a vector is accepted where `shape` leaves one reading."""
    array = as_real(value, name, dtype)
    rows, columns = shape
    if array.ndim < 2:
        as_column = columns == 1 or (columns is None and rows == array.size)
        array = array.reshape((-1, 1) if as_column else (1, -1))
    if array.ndim != 2 or any(want not in (None, got) for want, got in zip(shape, array.shape, strict=True)):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise InputError(f"{name} has shape {array.shape}, but must have shape ({wanted}).")
    if not is_traced(array) and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Pass finite values.")
    return array


def as_square(value: Any, name: str, dtype: Any = None) -> Any:
    """`value` as a finite, real, square matrix."""
    array = as_matrix(value, name, dtype=dtype)
    if array.shape[0] != array.shape[1] or not array.size:
        raise InputError(f"{name} has shape {array.shape}, but must be a square matrix.")
    return array


def as_count(value: Any, name: str, least: int, most: int) -> int:
    """`value` as a whole number within its limits."""
    if is_traced(value):
        raise InputError(f"{name} sets a shape, so it cannot be traced. Pass it as a Python integer.")
    if isinstance(value, bool) or np.ndim(value) or not isinstance(np.asarray(value).item(), numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise InputError(f"{name} must be at least {least}, not {value}.")
    if value > most:
        raise InputError(f"{name} is {int(value):,}, over the limit of {most:,}. Use a smaller value.")
    return int(value)


def as_positive(value: Any, name: str) -> float:
    """`value` as a finite, positive Python float."""
    if is_traced(value):
        raise InputError(f"{name} cannot be traced. Pass it as a Python number.")
    array = as_real(value, name, float)
    if array.size != 1 or not 0 < array.item() < np.inf:
        raise InputError(f"{name} must be one positive, finite number, not {value!r}.")
    return value if type(value) is float else float(array.item())  # The same object, so that NO_DT stays itself.


def as_decay(value: Any, dtype: Any) -> Any:
    """A decay rate as a scalar array: the radius in (0, 1] that all poles must stay inside."""
    if not is_traced(value) and as_positive(value, "decay") > 1:
        raise InputError(f"decay is the largest pole radius allowed, so it must lie in (0, 1], not {value}.")
    return as_real(value, "decay", dtype).reshape(())


def as_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
