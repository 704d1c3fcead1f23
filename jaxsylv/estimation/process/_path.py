"""One path from an input to an output: `b(s) exp(−L s) / a(s)`, perhaps over a further `s`.

The denominator is `a(s) = 1 + t₁ s (1 + t₂ s (1 + …))`. For lags that lie far apart, these `times` are their time
constants. Unlike those, they pass smoothly through equal lags and on into a resonance. The states are
`x_k = a_k sᵏ u / a(s)`, which all have the size of `u`. Time is counted in blocks.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsylv.core import namespace
from jaxsylv.linalg import AnyArray, Matrix
from jaxsylv.systems import forced_response, free_response, shift

MOST_LAGS, MOST_ZEROS = 4, 2
# A lag that is shorter than this cannot be told from none.
SHORTEST_TIME = 0.05
_TERMS, _SQUARINGS = 8, 10


class Form(NamedTuple):
    """The degrees of `a` and `b`, whether there is an integrator, and whether the dead time is fitted."""

    lags: int
    zeros: int = 0
    integrator: bool = False
    free_delay: bool = True

    @property
    def order(self) -> int:
        """The number of states."""
        return self.lags + self.integrator

    @property
    def has_feedthrough(self) -> bool:
        """Whether the output jumps when the input does."""
        return self.zeros == self.order


class Dynamics(NamedTuple):
    """What a path's output is not linear in."""

    log_times: Float[AnyArray, "... lags"]
    dead_time: Float[AnyArray, "..."]

    @classmethod
    def of(cls, denominator: np.ndarray, dead_time: float) -> "Dynamics":
        """From the coefficients of `a`, the constant first."""
        times = np.maximum(denominator[1:] / denominator[:-1], SHORTEST_TIME)
        return cls(np.log(times), np.float64(max(dead_time, 0)))

    @property
    def denominator(self) -> Float[AnyArray, "... lags_and_one"]:
        """The coefficients of `a`, the constant first."""
        xp, logs = namespace(self), self.log_times
        return xp.exp(xp.concatenate([xp.zeros((*logs.shape[:-1], 1), logs.dtype), xp.cumsum(logs, -1)], -1))

    @property
    def is_stable(self) -> Any:
        """By Routh and Hurwitz, for up to four lags: `t₃ / t₁ + t₄ / t₂ < 1`."""
        return namespace(self).exp(self.log_times[..., 2:] - self.log_times[..., :-2]).sum(axis=-1) < 1


def settles_within(form: Form, dynamics: Dynamics, time: float) -> bool:
    """Whether a concrete path's slowest mode comes to rest well within this time."""
    return not form.integrator and bool(time * -np.roots(dynamics.denominator[::-1]).real.max() > 3)


def rings_beyond(dynamics: Dynamics, time: float) -> bool:
    """Whether a concrete path has a lightly damped mode that does not come to rest within this time."""
    poles = np.roots(dynamics.denominator[::-1]) if len(dynamics.log_times) > 1 else np.zeros(0)
    return bool(np.any((time * -poles.real < 3) & (np.abs(poles.imag) > -poles.real)))


def exponential(M: Float[AnyArray, "... size size"]) -> Float[AnyArray, "... size size"]:
    """`expm(M)` for norms up to some hundreds. It squares the difference from `I`, which keeps slow modes accurate."""
    small, identity = M / 2**_SQUARINGS, np.eye(M.shape[-1], dtype=M.dtype)
    change = small / _TERMS
    for term in range(_TERMS - 1, 0, -1):
        change = (small + small @ change) / term
    for _ in range(_SQUARINGS):
        change = 2 * change + change @ change
    return identity + change


def _chain(states: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The rows of `t_k+1 ẋ_k = x_k+1`, where the last of those is the source less all the states."""
    return np.vstack([states[1:], source - states.sum(axis=0)])[: len(states)]


@functools.cache
def _wire_twice(lags: int, integrator: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A path followed by a copy of its lags, on `[x; the copy's states; any integral of u; u]`.

    The copy gives the derivatives, since `∂(1/a)/∂log a_k = −(a_k sᵏ / a) (1/a)`. Returned are the rows to divide by
    the times, the other rows, and the rows that read `u / a` and its derivative for each log time.
    """
    unit = np.eye(2 * lags + integrator + 1)
    own, copy, source = unit[:lags], unit[lags : 2 * lags], unit[-1 - integrator]
    response = own[0] if lags else source
    others = np.vstack([*[unit[-1]] * integrator, 0 * unit[-1]])
    readouts = np.vstack([response, np.cumsum(copy, axis=0) - response])
    return np.vstack([_chain(own, source), _chain(copy, response)]), others, readouts


def _times_powers(rows: Matrix, M: Matrix, count: int) -> AnyArray:
    """`rows Mᵈ` for `d < count`, on a new first axis. They read the `d`-th derivative in time."""
    powers = [rows]
    while len(powers) < count:
        powers.append(powers[-1] @ M)
    return namespace(M).stack(powers)


class Columns(NamedTuple):
    """Signals that the output is linear in, and the derivatives of each for the log times and the dead time."""

    values: Float[AnyArray, "columns time"]
    derivatives: Float[AnyArray, "columns lags_and_one time"]


def respond(
    form: Form, dynamics: Dynamics, u: AnyArray, middle: float, free_from: int | None
) -> tuple[Columns, Columns]:
    """The responses from rest to a held input, one for each coefficient of `b`; and the free ones from a sample on.

    A block's input is taken to be held from its start, and its mean output is read the share `middle` of a block later.
    """
    xp, dtype = namespace(dynamics, u), u.dtype
    timed, others, readouts = (each.astype(dtype) for each in _wire_twice(form.lags, form.integrator))
    M = xp.vstack([timed * xp.tile(xp.exp(-dynamics.log_times), 2)[:, None], others])
    late = dynamics.dead_time - middle
    whole = xp.ceil(late - 1e-9)
    following, ahead = exponential(xp.stack([M, M * (whole - late)]))
    A, B = following[:-1, :-1], following[:-1, -1:]
    states = xp.vstack([forced_response(A, B, np.eye(len(A), dtype=dtype), u[None, None])[0], u])

    rows = _times_powers(readouts, M, max(form.zeros + 2, form.lags))
    of_dead_time = -rows[1 : form.zeros + 2, :1]
    forced = shift(xp.concatenate([rows[: form.zeros + 1], of_dead_time], axis=1) @ ahead @ states, whole.astype(int))
    if free_from is None or not form.lags:
        return Columns(forced[:, 0], forced[:, 1:]), Columns(forced[:0, 0], forced[:0, 1:])
    decay = shift(free_response(following, np.eye(len(M), dtype=dtype)[form.lags - 1], len(u)), free_from)
    free = xp.concatenate([rows, 0 * rows[:, :1]], axis=1)[: form.lags] @ decay
    return Columns(forced[:, 0], forced[:, 1:]), Columns(free[:, 0], free[:, 1:])


class Sampled(NamedTuple):
    """A path at the log's own rate: its lags as `[A B]` and `[C D]`, and what an input adds to its integrator."""

    following: Float[AnyArray, "... lags lags_and_one"]
    output: Float[AnyArray, "... lags_and_one"]
    slope: Float[AnyArray, "..."]


def sample_path(form: Form, dynamics: Dynamics, numerator: AnyArray, block: int, delay: Any) -> Sampled:
    """The path, or a batch, for an input that comes `delay` whole samples late.

    Where that is more than the dead time, the output is read so much further on in the sample, which is exact. Any
    other difference, as a plausible plant has from the model, is made up to first order.
    """
    xp, lags, dtype = namespace(dynamics, numerator), form.lags, numerator.dtype
    unit = np.eye(lags + 1, dtype=dtype)
    rates = xp.concatenate([xp.exp(-dynamics.log_times), 0 * numerator[..., :1]], axis=-1)
    M = np.vstack([_chain(unit[:-1], unit[-1]), unit[-1]]) * rates[..., None]
    b = xp.concatenate([numerator, xp.zeros((*numerator.shape[:-1], form.order - form.zeros), dtype)], axis=-1)
    slope = b[..., 0] * form.integrator
    if form.integrator:  # b / (s a) = b₀ / s + (b − b₀ a) / (s a)
        b = b[..., 1:] - slope[..., None] * xp.concatenate([dynamics.denominator[..., 1:], 0 * b[..., :1]], axis=-1)
    first = xp.broadcast_to(unit[:1], (*M.shape[:-2], 1, lags + 1))
    output = (xp.moveaxis(b, -1, 0)[..., None, None] * _times_powers(first, M, lags + 1)).sum(axis=0)

    early = (delay - dynamics.dead_time * block).astype(dtype)
    early = xp.where(abs(early) < 1e-9, 0 * early, early) if xp is np else early
    within = xp.clip(early, 0, 1)[..., None, None]
    following, ahead = exponential(xp.stack([M, M * within]) / block)
    output = (output @ ahead @ (unit + M * (early[..., None, None] - within) / block))[..., 0, :]
    return Sampled(following[..., :-1, :], output + unit[-1] * (slope * early / block)[..., None], slope / block)
