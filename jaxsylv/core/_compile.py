"""How kernels are compiled, and how the NumPy code between them is run."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from ._arrays import default_float, is_traced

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

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return eqx.filter_jit(precise, **options)


def kernel(function: Callable[P, T]) -> Callable[..., T]:
    """As `hot_kernel`, for code that runs once per call: a small concrete call on a CPU favours compile time."""
    optimised, quick = hot_kernel(function), hot_kernel(function, compiler_options=_QUICK)

    @functools.wraps(function)
    def dispatch(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves = jax.tree.leaves((args, kwargs))
        # Only the outermost compilation takes options. Inside one, even a constant comes back traced.
        outermost = not is_traced(leaves, jax.device_put(np.False_))
        small = outermost and sum(getattr(leaf, "size", 0) for leaf in leaves) < _SMALL
        return (quick if small and _quick_works() else optimised)(*args, **kwargs)

    return dispatch


@functools.cache
def _quick_works() -> bool:
    """Whether the backend is a CPU whose compiler knows the options; they are not a stable interface."""
    try:
        jax.jit(lambda value: value, compiler_options=_QUICK).lower(np.False_).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return jax.default_backend() == "cpu"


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


def side_by_side(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`map` over a thread per core, for work that spends its time in XLA or LAPACK."""
    with ThreadPoolExecutor(min(cores(), 4)) as pool:
        return list(pool.map(in_any_thread(function), items))
