"""The Sylvester equation for one Jordan block: moments as truncated power series.

With `A₁` a Jordan block at `z`, the equation is `a(z − t) η(t) = b(z − t)` in powers of `t`, and the coefficients of
`η(t)` are the moments `η_k = (−1)^k W^(k)(z) / k!`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxsylv.core import epsilon, held_fixed, namespace
from jaxsylv.data import Layout
from jaxsylv.linalg import solve_each

from ._min_norm import min_norm_forcing
from ._points import repeats
from ._predictor import Predictor, polynomials
from ._verdict import verdict

_MOST_ENTRIES = 2**23
_FEW_POINTS = 8


class Expansion(NamedTuple):
    """Per point, in the user's units: the moment, its standard error, and the diagnostics of `verdict`."""

    values: Complex[Array, "points outputs inputs"]
    errors: Float[Array, "points outputs inputs"]
    excitation: Float[Array, " points"]
    status: Int[Array, " points"]


def delay_series(
    points: Complex[Array, " points"], layout: Layout, depth: int
) -> Complex[Array, "points depth delays"]:
    """The series in `t` of what each delay does to the signal `(z − t)^k`.

    That is `(z − t)^−d`, or `(z − t)^(lag − d)` inside the unit circle: a common factor that changes no moment, and
    keeps the powers from overflowing.
    """
    xp, points = namespace(points), points[:, None]
    inside = (abs(points) < 0.99) | bool(layout.states)
    base = xp.where(inside, points, 1 / xp.where(inside, 1, points))
    # Products, unlike exp(d log z), keep the relative error from growing with the delay.
    powers = xp.ones_like(points)
    while powers.shape[1] < layout.lag + depth:
        powers, base = xp.hstack([powers, powers * base]), base * base
    order, delay = np.arange(depth)[:, None], np.arange(layout.lag + 1)
    ones = np.ones((1, layout.lag + 1))
    falling = np.cumprod(np.vstack([ones, -(layout.lag - delay - order[:-1]) / order[1:]]), axis=0)
    rising = np.cumprod(np.vstack([ones, (delay + order[:-1]) / order[1:]]), axis=0)
    real = points.real.dtype
    return xp.where(
        inside[..., None],
        falling.astype(real) * powers[:, np.maximum(layout.lag - delay - order, 0)],
        rising.astype(real) * powers[:, delay + order],
    )


def _toeplitz(series: Array) -> Array:
    """Multiplication by each point's series: entry `[point, k, j]` is its coefficient `k − j`, or zero."""
    xp, depth = namespace(series), series.shape[1]
    if depth == 1:
        return series[:, None]
    lags = np.subtract.outer(*2 * [np.arange(depth)])
    return xp.concatenate([series, xp.zeros_like(series[:, :1])], axis=1)[:, np.where(lags >= 0, lags, depth)]


def _inverse(a: Complex[Array, "points depth n n"]) -> Complex[Array, "points depth n n"]:
    """The series of `a⁻¹`: entry `k` is `−a₀⁻¹ Σ_{j<k} a[k − j] inverse[j]`."""
    xp = namespace(a)
    first = solve_each(a[:, 0], xp.broadcast_to(np.eye(a.shape[-1], dtype=a.dtype), a[:, 0].shape))[:, None]
    inverse = first
    for k in range(1, a.shape[1]):
        inverse = xp.concatenate([inverse, -first @ xp.sum(a[:, k:0:-1] @ inverse, axis=1, keepdims=True)], axis=1)
    return inverse


def _steady_state(layout: Layout, delays: Array, inputs: Array, targets: Array) -> Array:
    """The regressors' series, `(regressors, points, depth, inputs)`, when the signals have these series."""
    xp = namespace(delays, targets)
    channel, delay = (index[: layout.regressors] for index in layout.columns)
    signals = xp.concatenate([xp.broadcast_to(inputs, (len(targets), *inputs.shape)), targets], axis=2)
    return xp.einsum("pkjc,pjci->cpki", _toeplitz(delays[..., delay]), signals[:, :, channel])


def _at_points(polynomial: Array, delays: Array) -> Complex[Array, "points depth rows columns"]:
    xp = namespace(polynomial, delays)
    if xp is np:
        return xp.tensordot(delays, polynomial, 1)
    if len(delays) > _FEW_POINTS:
        return xp.tensordot(delays.real, polynomial, 1) + 1j * xp.tensordot(delays.imag, polynomial, 1)
    return xp.sum(delays[..., None, None] * polynomial, axis=2)  # XLA fuses this over a batch of trials.


def _series(a: Array, b: Array, delays: Array) -> tuple[Array, Array]:
    """Multiplication by `a⁻¹`, and the series of `a⁻¹ b`."""
    inverse = _toeplitz(_inverse(_at_points(a, delays)))
    return inverse, (inverse[..., None] * _at_points(b, delays)[:, None, :, None]).sum(axis=(2, 4))


def compute_equation_errors(theta: Array, layout: Layout, points: Array, response: Array) -> Array:
    """`a(z) W(z) − b(z)`: what the relation `theta` leaves of a plant with this `response`, in its own units."""
    a, b = (_at_points(each, delay_series(points, layout, 1))[:, 0] for each in polynomials(theta, layout))
    return (a[..., None] * response[:, None]).sum(axis=2) - b


def _orders(points: Array, depth: int) -> tuple[Any, Any]:
    if depth == 1:
        return np.zeros(len(points), int), np.ones(len(points), int)
    order, count = repeats(points)
    return namespace(order).minimum(order, depth - 1), count


def compute_moments(theta: Array, layout: Layout, points: Array, depth: int) -> Complex[Array, "points targets inputs"]:
    """The moments of the relation `theta` alone, in its own units and without diagnostics."""
    series = _series(*polynomials(theta, layout), delay_series(points, layout, depth))[1]
    return series[:, 0] if depth == 1 else series[np.arange(len(points)), _orders(points, depth)[0]]


def expand(
    predictor: Predictor, points: Complex[Array, " points"], readout: Array, depth: int, min_norm: bool = False
) -> Expansion:
    """The moments of `readout @ [x; y]`, where a point listed `k` times before asks for `η_k`."""
    layout, xp = predictor.layout, namespace(predictor, points, readout)
    readout = readout * predictor.data.scale[layout.inputs :]
    order, count = _orders(points, depth)
    at_once = max(_MOST_ENTRIES // (depth**2 * (layout.targets**2 + layout.regressors * layout.inputs)), 1)
    parts = [
        _expand_some(predictor, points[some], order[some], count[some], readout, depth, min_norm)
        for some in (slice(start, start + at_once) for start in range(0, len(points), at_once))
    ]
    return Expansion(*(xp.concatenate(each) for each in zip(*parts, strict=True)))


def _expand_some(
    predictor: Predictor, points: Array, order: Array, count: Array, readout: Array, depth: int, min_norm: bool
) -> Expansion:
    layout, xp, each = predictor.layout, namespace(predictor, points, readout), np.arange(len(points))
    delays = delay_series(points, layout, depth)
    inverse, series = _series(*predictor.polynomials(), delays)
    unit = np.eye(depth, 1, dtype=points.dtype)[..., None] * np.eye(layout.inputs, dtype=points.dtype)
    regressors = _steady_state(layout, delays, unit, series)
    wanted, moments = readout @ inverse[each, order], readout @ series
    values, involved = moments[each, order], np.arange(depth) <= order[:, None]

    weights = xp.where(involved[..., None], predictor.weights(regressors), 0)
    errors = xp.sqrt(_variance(predictor, weights, wanted))
    excitation = predictor.excitation(regressors[:, :, 0], weights[:, :, 0])
    typical = _typical_gain(predictor, readout)
    reference = xp.maximum(xp.max(xp.where(involved[..., None, None], abs(moments), 0), axis=1), typical)
    uncertainty, gain = (xp.max(ratio, axis=(1, 2)) for ratio in (errors / reference, abs(moments[:, 0]) / typical))
    status = verdict(*held_fixed((predictor, excitation, uncertainty, gain)))

    if min_norm:
        shift_one = functools.partial(_shift_to_min_norm, predictor)
        shift = jax.vmap(shift_one)(delays, inverse, regressors.swapaxes(0, 1), wanted, count)
        values, errors = values + shift, xp.hypot(errors, abs(shift))
    scale = predictor.data.scale[: layout.inputs]
    return Expansion(values / scale, errors / scale, excitation / xp.min(predictor.spread[: layout.inputs]), status)


def _typical_gain(predictor: Predictor, readout: Array) -> Float[Array, "outputs inputs"]:
    """The size of each output over that of each input, which keeps a zero moment from looking uncertain."""
    xp, inputs, spread = namespace(predictor, readout), predictor.layout.inputs, predictor.spread
    outputs = abs(readout) @ xp.maximum(spread[inputs:], epsilon(spread) ** 0.5)
    return xp.maximum(outputs[:, None] / spread[:inputs], np.finfo(spread.dtype).tiny)


def _shift_to_min_norm(
    predictor: Predictor, delays: Array, inverse: Array, regressors: Array, wanted: Array, count: Array
) -> Array:
    """How one point's moment changes from the least-squares `G` to the one of least norm."""
    layout, active = predictor.layout, jnp.arange(len(delays)) < count
    at_rest = jnp.zeros((len(delays), layout.inputs, 1), delays.dtype)

    def pushed(forcing: Array) -> Array:
        moved = jnp.einsum("kjrs,sj->kr", inverse, forcing * active)[None, ..., None]
        return _steady_state(layout, delays[None], at_rest, moved)[:, 0, :, 0] * active

    forcing = jax.vmap(lambda start: min_norm_forcing(predictor, start * active, pushed), 2, 2)(regressors)
    return jnp.einsum("jos,sji->oi", wanted, forcing)


def _variance(predictor: Predictor, weights: Array, response: Array) -> Float[Array, "points outputs inputs"]:
    """The variance of `Σ_j response[j] residualᵀ weights[:, j]`, which is a moment's error to first order."""
    xp = namespace(weights, response)
    across = xp.einsum("pjos,plos->pjlo", response @ predictor.noise, response.conj())
    variance = abs(xp.einsum("pjlo,pjli->poi", across, xp.einsum("cpji,cpli->pjli", weights, weights.conj())))
    if predictor.shocks is not None:
        errors = xp.einsum("pjor,brpji->bpoi", response, xp.tensordot(predictor.shocks, weights, (1, 0)))
        variance += xp.mean(abs(errors) ** 2, axis=0)
    return variance
