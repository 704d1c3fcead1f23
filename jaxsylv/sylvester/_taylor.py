"""The Sylvester equation for one Jordan block: moments as truncated power series.

With `A₁` a Jordan block at `z`, the equation is `a(z − t) η(t) = b(z − t)` in powers of `t`, and the coefficients of
`η(t)` are the moments `η_k = (−1)^k W^(k)(z) / k!`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxsylv.core import epsilon, map_points, solve
from jaxsylv.data import Layout

from ._min_norm import min_norm_forcing
from ._points import repeats
from ._predictor import Predictor, polynomials
from ._verdict import verdict


class Expansion(NamedTuple):
    """Per point, in the user's units: the moment, its standard error, and the diagnostics of `verdict`."""

    values: Complex[Array, "points outputs inputs"]
    errors: Float[Array, "points outputs inputs"]
    excitation: Float[Array, " points"]
    status: Int[Array, " points"]


def delay_series(point: Complex[Array, ""], layout: Layout, depth: int) -> Complex[Array, "depth delays"]:
    """The series in `t` of what each delay does to the signal `(z − t)^k`.

    That is `(z − t)^−d`, or `(z − t)^(lag − d)` inside the unit circle: a common factor that changes no moment, and
    keeps the powers from overflowing.
    """
    inside = (jnp.abs(point) < 0.99) | bool(layout.states)
    base = jnp.where(inside, point, 1 / jnp.where(inside, 1, point))
    # Products, unlike exp(d log z), keep the relative error from growing with the delay.
    powers = jnp.ones(1, point.dtype)
    while len(powers) < layout.lag + depth:
        powers, base = jnp.concatenate([powers, powers * base]), base * base
    order, delay = np.arange(depth)[:, None], np.arange(layout.lag + 1)
    ones = np.ones((1, layout.lag + 1))
    falling = np.cumprod(np.vstack([ones, -(layout.lag - delay - order[:-1]) / order[1:]]), axis=0)
    rising = np.cumprod(np.vstack([ones, (delay + order[:-1]) / order[1:]]), axis=0)
    real = point.real.dtype
    return jnp.where(
        inside,
        falling.astype(real) * powers[np.maximum(layout.lag - delay - order, 0)],
        rising.astype(real) * powers[delay + order],
    )


def _toeplitz(series: Array) -> Array:
    """Multiplication by a series: entry `[k, j]` is its coefficient `k − j`, or zero."""
    lags = np.subtract.outer(*2 * [np.arange(len(series))])
    return jnp.concatenate([series, jnp.zeros_like(series[:1])])[np.where(lags >= 0, lags, len(series))]


def _inverse(a: Complex[Array, "depth n n"]) -> Complex[Array, "depth n n"]:
    """The series of `a⁻¹`."""
    depth, size, _ = a.shape
    first = solve(a[0], jnp.eye(size, dtype=a.dtype))
    # Entry k is −a₀⁻¹ Σ_{j<k} a[k − j] inverse[j]. Later entries are still zero, so the sum may run over all j.
    terms = _toeplitz(first @ a)

    def step(inverse: Array, k: Array) -> tuple[Array, None]:
        return inverse.at[k].set(-jnp.einsum("jrs,jst->rt", terms[k], inverse)), None

    start = jnp.zeros_like(a).at[0].set(first)
    return start if depth == 1 else lax.scan(step, start, jnp.arange(1, depth))[0]


def _steady_state(layout: Layout, delays: Array, inputs: Array, targets: Array) -> Array:
    """The regressors' series, `(regressors, depth, inputs)`, when the signals have these series."""
    channel, delay = (index[: layout.regressors] for index in layout.columns)
    signals = jnp.concatenate([inputs, targets], axis=1)
    return jnp.einsum("kjc,jci->cki", _toeplitz(delays[:, delay]), signals[:, channel])


def _series(a: Array, b: Array, delays: Array) -> tuple[Array, Array]:
    """Multiplication by `a⁻¹`, and the series of `a⁻¹ b`."""
    inverse = _toeplitz(_inverse(jnp.sum(delays[:, :, None, None] * a, axis=1)))
    driven = jnp.sum(delays[:, :, None, None] * b, axis=1)
    return inverse, jnp.sum(inverse[..., None] * driven[:, None], axis=(1, 3))


def _orders(points: Array, depth: int) -> tuple[Array, Array]:
    order, count = repeats(points) if depth > 1 else (jnp.zeros(len(points), int), jnp.ones(len(points), int))
    return jnp.minimum(order, depth - 1), count


def compute_moments(theta: Array, layout: Layout, points: Array, depth: int) -> Complex[Array, "points targets inputs"]:
    """The moments of the relation `theta` alone, in its own units and without diagnostics."""
    a, b = polynomials(theta, layout)
    return jax.vmap(lambda z, k: _series(a, b, delay_series(z, layout, depth))[1][k])(points, _orders(points, depth)[0])


def expand(
    predictor: Predictor, points: Complex[Array, " points"], readout: Array, depth: int, min_norm: bool = False
) -> Expansion:
    """The moments of `readout @ [x; y]`, where a point listed `k` times before asks for `η_k`."""
    layout = predictor.layout
    a, b = predictor.polynomials()
    readout = readout * predictor.data.scale[layout.inputs :]
    # The plant's typical gain from each input to each output, which keeps a zero moment from looking uncertain.
    spread = lax.stop_gradient(predictor.spread)
    typical = (jnp.abs(readout) @ jnp.maximum(spread[layout.inputs :], epsilon(a) ** 0.5))[:, None] / spread[
        : layout.inputs
    ]
    unit = (
        jnp.zeros((depth, layout.inputs, layout.inputs), points.dtype).at[0].set(jnp.eye(layout.inputs, dtype=a.dtype))
    )

    def at(point: Array, order: Array, count: Array) -> tuple[Array, ...]:
        delays = delay_series(point, layout, depth)
        inverse, series = _series(a, b, delays)
        regressors = _steady_state(layout, delays, unit, series)
        wanted = jnp.einsum("or,jrs->jos", readout, inverse[order])
        value = readout @ series[order]

        frozen, needed, response = lax.stop_gradient((predictor, regressors, wanted))
        weights = frozen.weights(needed)
        weights = jnp.where((jnp.arange(depth) <= order)[:, None], weights, 0)
        error = jnp.sqrt(_variance(frozen, weights, response))
        excitation = frozen.excitation(needed[:, 0], weights[:, 0])
        sizes = jnp.max(jnp.where((jnp.arange(depth) <= order)[:, None, None], jnp.abs(readout @ series), 0), axis=0)
        reference = jnp.maximum(jnp.maximum(sizes, typical), jnp.finfo(error.dtype).tiny)
        gain = jnp.max(jnp.abs(readout @ series[0]) / jnp.maximum(typical, jnp.finfo(error.dtype).tiny))
        status = verdict(frozen, excitation, jnp.max(error / reference), gain)

        if min_norm:
            active = jnp.arange(depth) < count

            def pushed(forcing: Array) -> Array:
                moved = jnp.einsum("kjrs,sj->kr", inverse, forcing * active)[..., None]
                return _steady_state(layout, delays, 0 * unit[..., :1], moved)[..., 0] * active

            forcing = jax.vmap(lambda start: min_norm_forcing(predictor, start * active, pushed), 2, 2)(regressors)
            shift = jnp.einsum("jos,sji->oi", wanted, forcing)
            value, error = value + shift, jnp.hypot(error, lax.stop_gradient(jnp.abs(shift)))
        scale = predictor.data.scale[: layout.inputs]
        return value / scale, error / scale, excitation / jnp.min(spread[: layout.inputs]), status

    size = depth**2 * (layout.targets**2 + layout.regressors * layout.inputs)
    return Expansion(*map_points(at, size, points, *_orders(points, depth)))


def _variance(predictor: Predictor, weights: Array, response: Array) -> Float[Array, "outputs inputs"]:
    """The variance of `Σ_j response[j] residualᵀ weights[:, j]`, which is a moment's error to first order."""
    across = jnp.einsum("jor,rs,los->jlo", response, predictor.noise, response.conj())
    variance = jnp.abs(jnp.einsum("jlo,cji,cli->oi", across, weights, weights.conj()))
    if predictor.shocks is not None:
        errors = jnp.einsum("jor,bcr,cji->boi", response, predictor.shocks, weights)
        variance += jnp.mean(jnp.abs(errors) ** 2, axis=0)
    return variance
