"""The base of all results, and the one place where a status turns into an exception or NaN."""

import dataclasses
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from ._arrays import is_traced, namespace, on_device
from ._status import JaxsylvWarning, Status

T = TypeVar("T")
R = TypeVar("R", bound="Result")


class Result(eqx.Module):
    """An immutable pytree with a `status`, a boolean `ok`, and `warnings` about a usable answer."""

    status: Any
    warnings: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    @property
    def ok(self) -> Any:
        """Whether the answer is usable: a `bool`, or a boolean array when traced or batched."""
        if is_traced(self.status) or np.ndim(self.status):
            return self.status == int(Status.OK)
        return int(self.status) == Status.OK

    @property
    def message(self) -> str:
        """The status in words; for a batch, each status that occurs."""
        return " ".join(Status(code).message for code in np.unique(np.asarray(self.status)))

    def __hash__(self) -> int:
        # `jax.jit(result.refit)` hashes the result, and Equinox would hash its arrays, which have no hash.
        return id(self)

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__}("]
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is None or not field.repr or (isinstance(value, tuple) and not value):
                continue
            if field.name == "status" and not is_traced(value) and np.ndim(value) == 0:
                lines.append(f"  status={Status(int(value)).name},")
            else:
                lines.append(f"  {field.name}={_brief(value)},")
        return "\n".join([*lines, ")"])


def _brief(value: Any) -> str:
    if not eqx.is_array(value):
        return repr(value).replace("\n", "\n  ")
    if is_traced(value) or value.size > 8:
        return f"{value.dtype}{list(value.shape)}"
    return " ".join(np.array2string(np.asarray(value), precision=4, separator=", ").split())


def format_rows(rows: Sequence[tuple[str, str]]) -> str:
    """Labelled lines, wrapped for a terminal."""
    options: dict[str, Any] = {"subsequent_indent": " " * 12, "break_on_hyphens": False, "break_long_words": False}
    return "\n".join(textwrap.fill(text, 110, initial_indent=f"{label:<11} ", **options) for label, text in rows)


def replace(module: T, **changes: Any) -> T:
    """A copy of an Equinox module with some fields changed, static ones included, without validating again."""
    copy = object.__new__(type(module))
    if isinstance(module, eqx.Module):  # What it holds beside its fields counts towards its structure as a pytree.
        vars(copy).update(vars(module))
    for field in dataclasses.fields(module):  # type: ignore[arg-type]
        object.__setattr__(copy, field.name, changes.get(field.name, getattr(module, field.name)))
    return copy


def first_failure(*checks: tuple[ArrayLike, Any]) -> Int[Array, "..."]:
    """The status of the first `(failed, status)` pair that failed, else `OK`."""
    xp = namespace(checks)
    status = xp.asarray(0, np.int32)
    for failed, code in reversed(checks):
        status = xp.where(failed, xp.asarray(code, np.int32), status)
    return status


def nan_unless(ok: ArrayLike, tree: T) -> T:
    """`tree`, with NaN in every floating-point leaf where `ok` is false."""
    xp = namespace(ok, tree)
    return jax.tree.map(lambda leaf: xp.where(ok, leaf, jnp.nan) if eqx.is_inexact_array(leaf) else leaf, tree)


def deliver(result: R, throw: bool, detail: Callable[[], str] = str, wrappers: int = 0) -> R:
    """Hand a result to the user: on concrete values, raise its failure or issue its warnings.

    They name the user's line, which lies above the caller and its `wrappers`.
    """
    if is_traced(result):
        return result
    status = Status(int(result.status))
    if status != Status.OK and throw:
        raise status.error(detail())
    for text in result.warnings:
        warnings.warn(text, JaxsylvWarning, stacklevel=3 + wrappers)
    return replace(with_jax_arrays(result), status=status)


def with_jax_arrays(tree: T) -> T:
    """`tree`, with JAX arrays in place of NumPy ones."""
    return jax.tree.map(lambda leaf: on_device(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, tree)
