"""How kernels are compiled, and how the NumPy code between them is run."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from ._arrays import default_float, is_traced
from ._host import interruptible

P = ParamSpec("P")
T = TypeVar("T")

# On small inputs a kernel's time goes to LAPACK, and optimising the code around it would take seconds to save
# microseconds. These options compile about four times faster.
_QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_SMALL = 1_000_000


def hot_kernel(function: Callable[P, T], **options: Any) -> Callable[..., T]:
    """Compile `function`, with everything but arrays static and with full-precision products on a GPU.

    It takes NumPy arrays wherever its signature says JAX ones.
    """
    return eqx.filter_jit(_in_full_precision(function), **options)


def _in_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise


def kernel(function: Callable[P, T]) -> Callable[..., T]:
    """As `hot_kernel`, for code that runs once per call: a small concrete call on a CPU favours compile time."""
    optimised = hot_kernel(function)
    make_quick = functools.cache(lambda: hot_kernel(function, compiler_options=_probe_quick_options()))

    @functools.wraps(function)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> T:
        with interruptible():
            return (make_quick() if _favours_compile_time((args, kwargs)) else optimised)(*args, **kwargs)

    return dispatch


def is_transformed(*trees: Any) -> bool:
    """Whether these values are traced, or an enclosing `jit` is: inside one, even a constant comes back traced."""
    return is_traced(trees, jax.device_put(np.False_))


def _favours_compile_time(arguments: Any) -> bool:
    # Only the outermost compilation takes options.
    small = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments)) < _SMALL
    return small and not is_transformed(arguments) and bool(_probe_quick_options())


@functools.cache
def _probe_quick_options() -> dict[str, Any]:
    """Those of the options that this CPU compiler knows. They are not a stable interface: JAX 0.11 drops one."""
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in _QUICK.items() if _compiles_with({name: value})}


def _compiles_with(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda value: value, compiler_options=options).lower(np.False_).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def one_thread() -> contextlib.AbstractContextManager[Any]:
    """Hold BLAS to one thread for a while.

    Its idle threads spin, which slows many small solves and XLA's own threads.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  It brings a BLAS of its own, which must be loaded to be found.
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_any_thread(function: Callable[P, T]) -> Callable[P, T]:
    """`function` with the caller's precision, which another thread would not inherit from a `jax.enable_x64` block."""
    precise = default_float() == np.float64

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(precise):
            return function(*args, **kwargs)

    return call
