"""Calling NumPy code on the host from inside a kernel."""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ._status import InputError


def call_host(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function(*arguments)` on NumPy arrays, once per member of a batch. The result is shaped like `like`."""
    _require_cpu_device()
    shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), like)

    def on_host(*values: Any) -> Any:
        result = function(*jax.tree.map(np.asarray, values))
        return jax.tree.map(lambda shape, value: np.asarray(value, shape.dtype), shapes, result)

    return jax.pure_callback(on_host, shapes, *arguments, vmap_method="sequential")


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C in a callback come out as itself. XLA passes on only the text of a callback's exception."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # The second from a call that has run before.
        if re.search("^KeyboardInterrupt", str(error), re.MULTILINE):
            raise KeyboardInterrupt from None
        raise


def _require_cpu_device() -> None:
    """JAX hands a callback its arguments on a CPU device, and fails obscurely in mid-run if there is none."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        platforms = jax.config.values["jax_platforms"] or "cuda"
        raise InputError(
            f"JAX_PLATFORMS={platforms} leaves JAX without a CPU device, but LMI steps and tuning's simulation "
            f"objective run on the host and need one. Set JAX_PLATFORMS={platforms},cpu, which keeps the default "
            'device; or use the "riccati" route and another objective.'
        ) from None
