"""Kernels that are written once, and run by NumPy on concrete values and by JAX on traced ones.

Compiling takes seconds for each new shape, where one small call takes milliseconds. So a concrete call is not compiled
at all. Such a kernel asks `namespace` for its array module, and uses the loops below in place of `jax.lax`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ._arrays import is_traced, known, namespace
from ._compile import hot_kernel

T = TypeVar("T")


def on_host(tree: T) -> T:
    """A concrete pytree, with NumPy arrays in place of JAX ones."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def portable(function: Callable[..., T]) -> Callable[..., T]:
    """Run `function` in NumPy, silently passing NaN on as JAX does; or compiled, if any argument is traced."""
    compiled = hot_kernel(function)

    @functools.wraps(function)
    def dispatch(*args: Any, **kwargs: Any) -> T:
        if is_traced(args, kwargs):
            return compiled(*args, **kwargs)
        with np.errstate(all="ignore"):
            return function(*on_host(args), **on_host(kwargs))

    return dispatch


def held_fixed(tree: T) -> T:
    """`tree`, without a derivative."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def repeat_while(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, or Python's own loop if `state` holds no JAX array. It has no reverse derivative."""
    if namespace(state) is jnp:
        return lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def choose(condition: Any, first: T, second: T) -> T:
    """One of two pytrees of the same structure."""
    if namespace(condition) is np:
        return first if condition else second
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


def fall_back(needed: Any, quick: T, careful: Callable[[], T]) -> T:
    """`quick`, or `careful()` where that is `needed`. Unlike `lax.cond`, a batch skips it if no member needs it.

    Both sides are differentiated, so `quick` must be finite even where it is of no use.
    """
    if known(needed) is not None:
        return careful() if known(needed) else quick
    return lax.cond(_any_in_batch(needed), lambda: choose(needed, careful(), quick), lambda: quick)


@jax.custom_batching.custom_vmap
def _any_in_batch(flag: Any) -> Any:
    return flag


_any_in_batch.def_vmap(lambda size, mapped, flags: (_any_in_batch(jnp.any(flags)), False))


def iterate(step: Callable[[Any, T], T], problem: Any, state: T, most: int, in_turn: bool = False) -> T:
    """Repeat `state = step(problem, state)` until `state.done`, at most `most` times.

    It can be differentiated in either mode, with respect to `problem` and the first state, and the derivative is that
    of the very steps taken. `step` must not close over traced values. With `in_turn`, the members of a batch run one
    after the other on a CPU, so that none waits for the slowest.
    """
    if not is_traced(problem, state):
        for _ in range(most):
            if state.done:  # type: ignore[attr-defined]
                break
            state = step(problem, state)
        return state
    arrays, static = eqx.partition(problem, eqx.is_array)

    def run_until_done(arrays: Any, state: Any) -> Any:
        def advance(counted: tuple[Any, Any]) -> tuple[Any, Any]:
            return counted[0] + 1, step(eqx.combine(arrays, static), counted[1])

        return lax.while_loop(lambda counted: (counted[0] < most) & ~counted[1].done, advance, (0, state))[1]

    def run_bounded(arrays: Any, state: Any) -> Any:
        """The same steps as a scan, which has a reverse derivative. A batched `lax.cond` in it would not."""

        @jax.checkpoint
        def advance(state: Any, _: None) -> tuple[Any, None]:
            return fall_back(~state.done, state, lambda: step(eqx.combine(arrays, static), state)), None

        return lax.scan(advance, state, None, most)[0]

    run = jax.custom_jvp(_take_turns(run_until_done) if in_turn else run_until_done)
    run.defjvp(lambda primals, tangents: jax.jvp(run_bounded, primals, tangents))
    return run(*jax.tree.map(jnp.asarray, (arrays, state)))


def _take_turns(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, looping over a batch on a CPU. It has no derivative."""
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def batched(size: int, mapped: Any, *arguments: Any) -> tuple[Any, Any]:
        own, shared = eqx.partition(arguments, tuple(mapped))

        def run_one(member: Any) -> Any:
            return single(*eqx.combine(member, shared))

        together = jax.vmap(lambda member: function(*eqx.combine(member, shared)))
        result = lax.platform_dependent(own, cpu=functools.partial(lax.map, run_one), default=together)
        return result, jax.tree.map(lambda _: True, result)

    return lambda *arguments: single(*arguments)
