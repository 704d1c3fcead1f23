"""Peaks and crossings of a stable frequency response, found with fixed shapes and without eigenvalues.

Angles are in radians per sample. Everything runs in NumPy or JAX, as `xp` says. The searches carry no derivative;
what they return is evaluated afresh, and so has the derivative of the true peak or crossing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsylv.core import held_fixed, namespace, repeat_while

Response = Callable[[Any], Any]

# Each round quarters the worst intervals, so that eight narrow one from 0.02 to 3e-7 radians.
_ROUNDS = 8
# Nodes beside a known pole, in units of its distance from the circle: uneven, so that no later node lands on it.
_BESIDE_POLE = np.array([-31, -7.3, -2.1, -0.9, -0.31, 0.13, 0.53, 1.1, 2.7, 9.7])


class SampledResponse(NamedTuple):
    """A response at increasing angles, and how many of its peaks or crossings are worth refining."""

    angles: Any
    values: Any
    candidates: int


def refine(step: Callable[[Any, Any], Any], count: Any, state: Any) -> Any:
    """`state = step(index, state)`, `count` times, without a derivative."""
    concrete = namespace(state) is np

    def advance(counted: tuple[Any, Any]) -> tuple[Any, Any]:
        return counted[0] + 1, step(*counted) if concrete else held_fixed(step(*counted))

    return repeat_while(lambda counted: counted[0] < count, advance, (0, held_fixed(state)))[1]


def _best(scores: Any, count: int, xp: Any) -> Any:
    """The indices of the highest scores."""
    return lax.top_k(lax.stop_gradient(scores), count)[1] if xp is jnp else np.argsort(-scores)[:count]


def _first_angles(delay: int, poles: Any, dtype: Any, xp: Any) -> Any:
    """Twenty nodes a decade, sixteen to each turn of the delay's phase, and a cluster beside each pole.

    Both ends are left out by a hair, and the nodes avoid simple fractions of π: an internal model is infinite there.
    """
    hair, even = np.finfo(dtype).eps ** 0.6, 128 + 8 * delay
    fixed = np.r_[np.geomspace(hair, 1, 190), (np.arange(even) + 0.5**0.5) * np.pi / even, np.pi - hair]
    poles = xp.ravel(xp.asarray(poles))
    apart = np.linspace(1, 1.3, len(poles))  # Conjugates must not give the same nodes twice.
    distance = apart * xp.maximum(xp.abs(1 - xp.abs(poles)), 1000 * hair)
    beside = xp.abs(xp.angle(poles))[:, None] + distance[:, None] * _BESIDE_POLE
    return xp.sort(xp.clip(xp.concatenate([fixed, beside.ravel()]), hair, np.pi - hair).astype(dtype))


def _chord_errors(angles: Any, values: Any, xp: Any) -> Any:
    """Per interval and entry, about how far the response strays from the straight line between the nodes."""
    widths = xp.diff(angles)[:, None]
    safe = xp.where(widths > 0, widths, 1)
    bends = xp.abs(xp.diff(xp.diff(values, axis=0) / safe, axis=0)) / (safe[1:] + safe[:-1])
    bends = xp.pad(xp.where((widths[1:] > 0) & (widths[:-1] > 0), bends, 0), ((1, 1), (0, 0)))
    return xp.maximum(bends[1:], bends[:-1]) * widths**2


def sweep(response: Response, tolerance: Response, delay: int, poles: Any, dtype: Any, xp: Any) -> SampledResponse:
    """Sample `response`, adding nodes where it bends most for its `tolerance(values)`.

    A resonance far narrower than the first nodes still bends the curve at them, and so draws nodes to itself.
    """
    angles = _first_angles(delay, poles, dtype, xp)
    values, split = response(angles), 24 + delay // 8
    quarters = np.array([0.25, 0.5, 0.75], dtype)
    added = split * len(quarters)

    def add_nodes(_: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        angles, values = state
        flat = values.reshape(len(angles), -1)
        allowed = tolerance(flat)
        errors = _chord_errors(angles, flat, xp) / xp.minimum(allowed[1:], allowed[:-1])
        worst = _best(xp.max(errors, axis=1), split, xp)
        new = (angles[worst, None] + xp.diff(angles)[worst, None] * quarters).ravel()
        angles, values = xp.concatenate([angles[:-added], new]), xp.concatenate([values[:-added], response(new)])
        order = xp.argsort(angles)
        return angles[order], values[order]

    # Copies of the last node hold the places of those to come.
    padded = np.minimum(np.arange(len(angles) + _ROUNDS * added), len(angles) - 1)
    angles, values = refine(add_nodes, _ROUNDS, (angles[padded], values[padded]))
    return SampledResponse(angles, values, 6 + delay // 16)


def find_peak(height: Callable[[Any, Any], Any], response: Response, swept: SampledResponse, xp: Any) -> Any:
    """The greatest `height(angles, response(angles))`, which is not negative."""
    heights = height(swept.angles, swept.values)
    around = np.clip(np.arange(len(heights))[:, None] + [-1, 0, 1], 0, len(heights) - 1)
    brackets, tops = swept.angles[around], heights[around]
    is_peak = (tops[:, 1] >= tops[:, 0]) & (tops[:, 1] >= tops[:, 2])
    chosen = _best(xp.where(is_peak, _estimate_tops(brackets, tops, xp), -1), swept.candidates, xp)
    rows = np.arange(swept.candidates)[:, None]

    def halve(_: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        bracket, top = state
        between = (bracket[:, 1:] + bracket[:, :-1]) / 2
        left, right = height(between.ravel(), response(between.ravel())).reshape(-1, 2).T
        five = xp.stack([bracket[:, 0], between[:, 0], bracket[:, 1], between[:, 1], bracket[:, 2]], axis=1)
        highest = xp.maximum(top, xp.maximum(left, right))
        first = xp.where(highest == top, 1, xp.where(highest == left, 0, 2))
        return five[rows, first[:, None] + np.arange(3)], highest

    found = refine(halve, _halvings(heights), (brackets[chosen], heights[chosen]))[0][:, 1]
    return xp.max(height(found, response(found)))


def _estimate_tops(brackets: Any, heights: Any, xp: Any) -> Any:
    """The top of the resonance through three points, for which `1 / height²` is a parabola."""
    depths, widths = 1 / (heights**2 + np.finfo(heights.dtype).eps), xp.diff(brackets, axis=1)
    slopes = xp.diff(depths, axis=1) / widths
    bend = (slopes[:, 1] - slopes[:, 0]) / xp.sum(widths, axis=1)
    drop = xp.nan_to_num((slopes[:, 0] + bend * widths[:, 0]) ** 2 / (4 * bend))
    return (depths[:, 1] - xp.clip(drop, 0, 0.75 * depths[:, 1])) ** -0.5


def _halvings(array: Any) -> int:
    """Both searches end with an error of second order in the bracket's width, so a third of the bits will do."""
    return np.finfo(array.dtype).nmant // 3


def find_crossing(
    level: Response, score: Callable[[Any, Any], Any], response: Response, swept: SampledResponse, xp: Any
) -> tuple[Any, Any]:
    """The highest `score(angle, value)` where `level(value)` changes sign, and its angle. With none, −∞ and NaN."""

    def interpolate(angles: Any, values: Any) -> tuple[Any, Any]:
        first, second = level(values)
        crosses = (first > 0) != (second > 0)
        share = xp.where(crosses, first, 0) / xp.where(crosses, first - second, 1)
        angle, value = (ends[0] + share * (ends[1] - ends[0]) for ends in (angles, values))
        return xp.where(crosses, score(angle, value), -np.inf), angle

    angles, values = (xp.stack([each[:-1], each[1:]]) for each in (swept.angles, swept.values))
    chosen = _best(interpolate(angles, values)[0], swept.candidates, xp)
    starts_above = level(values[0, chosen]) > 0

    def halve(_: Any, ends: Any) -> Any:
        middle = (ends[0] + ends[1]) / 2
        beyond = (level(response(middle)) > 0) == starts_above
        return xp.where(xp.stack([beyond, ~beyond]), middle, ends)

    ends = refine(halve, _halvings(angles), angles[:, chosen])
    scores, found = interpolate(ends, response(ends.ravel()).reshape(ends.shape))
    best = xp.argmax(scores)
    return scores[best], xp.where(scores[best] > -np.inf, found[best], np.nan)
