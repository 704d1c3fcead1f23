"""Interpolation points: checking them, counting repeats, and making them from frequencies."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxsylv.core import InputError, as_numbers, as_real, complex_type, is_traced, known, namespace
from jaxsylv.systems import as_sample_time, points_at

# Traced points have no known repeats, so every point is expanded to this many moments, or as many as there are points.
_TRACED_DEPTH = 6


def points_from_frequencies(frequencies: Any, dt: float, *, hertz: bool = False) -> Complex[Array, " points"]:
    """The points `exp(iω dt)` on the unit circle, for `frequencies` ω in rad/s, or in Hz with `hertz`.

    With `dt=0`, for a continuous frequency response, they are `iω`.
    """
    xp = jnp if is_traced(frequencies) else np
    frequencies = as_real(frequencies, "frequencies", None if xp is jnp else float).reshape(-1)
    return points_at(frequencies * (2 * np.pi if hertz else 1), as_sample_time(dt))


def as_points(points: Any, dtype: Any) -> Any:
    """`points` as a complex vector with the precision of `dtype`."""
    array = as_numbers(points, "points")
    if array.ndim > 1 or not array.size:
        raise InputError(f"points has shape {array.shape}, but must be a non-empty list of complex numbers.")
    if not is_traced(array) and not np.isfinite(array).all():
        raise InputError("points holds NaN or infinity. Pass finite complex numbers.")
    return array.reshape(-1).astype(complex_type(dtype))


def repeats(points: Any) -> tuple[Any, Any]:
    """For each point, how often it was listed before (the order of its moment), and how often in all."""
    xp, same = namespace(points), points[:, None] == points[None, :]
    return xp.sum(xp.tril(same, -1), axis=1), xp.sum(same, axis=1)


def count_moments(points: Any) -> int:
    """How many moments to compute at each point."""
    if known(points) is None:
        return min(len(points), _TRACED_DEPTH)
    return int(np.unique(np.asarray(known(points)), return_counts=True)[1].max())


def format_point(point: complex) -> str:
    """A point for a message."""
    return f"{point.real:.6g}" if abs(point.imag) < 1e-12 else f"{point.real:.6g}{point.imag:+.6g}i"
