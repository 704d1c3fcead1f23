"""Marking a value that has no derivative, so that it does not pass for a constant."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ._arrays import is_traced
from ._status import InputError

_unknown = Primitive("unknown_tangent")


def without_derivative(value: Any, message: str) -> Any:
    """`value`. A gradient that depends on it raises `message`, and other gradients of the same call are unharmed.

    Forward mode computes the tangents of all outputs, wanted or not, so there this one's is NaN.
    """
    return _mark(value, message) if is_traced(value) else value


_mark = jax.custom_jvp(lambda value, message: value, nondiff_argnums=(1,))
_mark.defjvp(lambda message, primals, tangents: (_mark(*primals, message), _unknown.bind(*tangents, message=message)))


def _fill_with_nan(tangent: Any, message: str) -> Any:
    return jnp.full_like(tangent, jnp.nan)


def _refuse(cotangent: Any, tangent: Any, message: str) -> list[Any]:
    """JAX passes a symbolic zero for a value that the gradient does not depend on."""
    if type(cotangent) is not ad.Zero:
        raise InputError(message)
    return [None]


_unknown.def_impl(_fill_with_nan)
_unknown.def_abstract_eval(lambda tangent, message: tangent)
mlir.register_lowering(_unknown, mlir.lower_fun(_fill_with_nan, multiple_results=False))
batching.defvectorized(_unknown)
ad.deflinear2(_unknown, _refuse)
