"""The resolvent `(zI − A)⁻¹` at many points, for JAX and NumPy arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from jaxsylv.core import namespace

from ._factorise import AnyArray, Matrix, solve, solve_each


def map_points(function: Callable[..., Any], size: int, *arrays: Array) -> Any:
    """`vmap`, or one at a time where work arrays of this `size` each would not fit side by side."""
    if len(arrays[0]) * size > 2**23:
        return lax.map(lambda each: function(*each), arrays)
    return jax.vmap(function)(*arrays)


def resolvent(A: Matrix, B: Matrix, points: Complex[AnyArray, " points"]) -> Complex[AnyArray, "points states columns"]:
    """`(zI − A)⁻¹ B` at each point. It is not finite at an eigenvalue of `A`."""
    identity = np.eye(len(A), dtype=A.dtype)
    if not len(A) or not len(points):
        return np.zeros((len(points), *B.shape), np.result_type(points.dtype, A.dtype))
    if namespace(A, B, points) is jnp:
        return map_points(lambda z: solve(z * identity - A, B), A.size, points)
    at_once = max(2**20 // A.size, 1)
    pieces = (points[start : start + at_once, None, None] for start in range(0, len(points), at_once))
    return np.concatenate([solve_each(z * identity - A, np.broadcast_to(B, (len(z), *B.shape))) for z in pieces])
