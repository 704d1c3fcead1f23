"""Between continuous and sampled time: the zero-order hold, the bilinear map, and Padé's stand-in for dead time.

Systems are bare `(A, B, C, D)` here, with any leading axes for a batch.
"""

from typing import Any

import jax.scipy.linalg
import numpy as np
import scipy.linalg

from jaxsylv.core import MAX_LAG, InputError, namespace
from jaxsylv.linalg import solve

Arrays = tuple[Any, Any, Any, Any]


def _integrate(A: Any, B: Any, time: float) -> tuple[Any, Any]:
    """`expm(A t)` and `∫₀ᵗ expm(A τ) dτ B`: the top block row of `expm([[A, B], [0, 0]] t)`."""
    xp, states = namespace(A, B), A.shape[-1]
    size = xp.abs(B).max(axis=(-2, -1), keepdims=True, initial=np.finfo(B.dtype).tiny)  # It would set the squarings.
    top = xp.concatenate([A * time, B / size], axis=-1)
    whole = xp.pad(top, [(0, 0)] * (top.ndim - 2) + [(0, B.shape[-1]), (0, 0)])
    power = scipy.linalg.expm(whole) if xp is np else jax.scipy.linalg.expm(whole, max_squarings=40)
    return power[..., :states, :states], power[..., :states, states:] * size * time


def hold_inputs(system: Arrays, dt: float, dead_time: float = 0.0) -> Arrays:
    """The system as a digital controller sees it, which holds each input for `dt`. It is exact for any dead time.

    If that is `q − f` samples, with `0 ≤ f < 1`, then `u(k − q)` acts at first, and `u(k − q + 1)` for the last `f dt`
    of each sample. The past `q` inputs, newest first, follow the system's own states.
    """
    A, B, C, D = system
    xp, inputs, count = namespace(system), B.shape[-1], int(np.ceil(dead_time / dt - 1e-9))
    following, whole = _integrate(A, B, dt)
    if not count:
        return following, whole, C, D
    if count * inputs > MAX_LAG:
        raise InputError(f"The dead time is {count:,} samples, too many for a delay line. Use a longer dt.")
    newer = _integrate(A, B, max(count * dt - dead_time, 0.0))[1]
    # Each of these picks one input out of [u(k); u(k − 1); …; u(k − q)].
    picks = np.split(np.eye((count + 1) * inputs, dtype=A.dtype), count + 1)
    drive, through = newer @ picks[-2] + (whole - newer) @ picks[-1], D @ picks[-1]
    line = xp.broadcast_to(np.vstack(picks[:-1]), (*A.shape[:-2], count * inputs, (count + 1) * inputs))
    of_inputs = xp.concatenate([drive, line], axis=-2)
    of_states = xp.pad(following, [(0, 0)] * (A.ndim - 2) + [(0, count * inputs), (0, 0)])
    return (
        xp.concatenate([of_states, of_inputs[..., inputs:]], axis=-1),
        of_inputs[..., :inputs],
        xp.concatenate([C, through[..., inputs:]], axis=-1),
        through[..., :inputs],
    )


def to_disc(system: Arrays, pivot: Any) -> Arrays:
    """One system under `s = pivot (z − 1) / (z + 1)`, which keeps stability. With `pivot = 2 / dt` it is Tustin's."""
    A, B, C, D = system
    identity = namespace(system).eye(len(A), dtype=A.dtype)
    inverse = solve(identity - A / pivot, identity) if len(A) else identity
    return 2 * inverse - identity, 2 * inverse @ B / pivot, C @ inverse, D + C @ inverse @ B / pivot


def from_disc(system: Arrays, pivot: Any) -> Arrays:
    """The inverse of `to_disc`."""
    A, B, C, D = system
    identity = namespace(system).eye(len(A), dtype=A.dtype)
    inverse = solve(identity + A, identity) if len(A) else identity
    return pivot * (identity - 2 * inverse), pivot * inverse @ B, 2 * C @ inverse, D - C @ inverse @ B


def approximate_dead_time(system: Arrays, dead_time: float, order: int) -> Arrays:
    """The system behind Padé's all-pass filter of this order, on each input.

    The filter is `(1 − t) / (1 + t)`, where `t` is the continued fraction `1 / (1/x + 1 / (3/x + …))` of `tanh x`, and
    `x = s · dead_time / 2`. That gives a tridiagonal realisation, which stays accurate at any order.
    """
    A, B, C, D = system
    odd = 2 * np.arange(order) + 1.0
    links, first = 1 / np.sqrt(odd[:-1] * odd[1:]), np.eye(order, 1)
    rates = np.linalg.inv(np.diag(links, 1) - np.diag(links, -1) - first @ first.T)
    parts = rates * 2 / dead_time, rates @ first * 2 / dead_time, 2 * first.T @ rates, 1 + 2 * rates[:1, :1]
    F, G, H, K = (np.kron(np.eye(B.shape[1]), each).astype(A.dtype) for each in parts)
    whole = np.block([[A, B @ H], [np.zeros((len(F), len(A)), A.dtype), F]])
    return whole, np.vstack([B @ K, G]), np.hstack([C, D @ H]), D @ K
