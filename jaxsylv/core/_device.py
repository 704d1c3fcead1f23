"""Where the work that grows with the data runs: in JAX on the data's device, or in NumPy."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ._arrays import as_choice, is_traced
from ._compile import hot_kernel, one_thread
from ._portable import on_host

T = TypeVar("T")

# From this many entries of a data matrix on, compiling is a small share of the time on a CPU.
LARGE = 30_000_000


def is_on_accelerator(*trees: Any) -> bool:
    """Whether some of these concrete values lie on a GPU or a TPU."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    return any(device.platform != "cpu" for array in arrays for device in array.devices())


def runs_in_jax(entries: float, *data: Any) -> bool:
    """Whether to build a matrix of this many entries in JAX, from these values.

    It is if they are traced, if they lie on an accelerator, or if the matrix is large. For concrete values, the
    environment variable `JAXSYLV_BACKEND` forces `jax` or `numpy`.
    """
    if is_traced(data):
        return True
    forced = as_choice(os.environ.get("JAXSYLV_BACKEND") or "auto", "JAXSYLV_BACKEND", ("auto", "jax", "numpy"))
    return forced == "jax" or (forced == "auto" and (entries >= LARGE or is_on_accelerator(data)))


def data_kernel(count_entries: Callable[..., float]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """As `portable`, for a kernel that passes over the data and returns something small.

    Concrete arguments go where `runs_in_jax` says, given `count_entries(*arguments)`, and the result is in NumPy arrays
    either way. BLAS is held to one thread, since its idle threads spin, and on a busy machine that costs tenfold.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        compiled = hot_kernel(function)

        @functools.wraps(function)
        def dispatch(*args: Any, **kwargs: Any) -> T:
            if is_traced(args, kwargs):
                return compiled(*args, **kwargs)
            with one_thread():
                if runs_in_jax(count_entries(*args, **kwargs), args, kwargs):
                    with jax.core.eval_context():  # An enclosing `jit` would trace it.
                        return on_host(compiled(*args, **kwargs))
                with np.errstate(all="ignore"):
                    return function(*on_host(args), **on_host(kwargs))

        return dispatch

    return decorate
