"""What a model at given points needs from a traced record, which cannot be examined first, at a study's pace."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxsylv.core import Status, complex_type, fall_back, held_fixed, hot_kernel
from jaxsylv.linalg import is_stable, serial
from jaxsylv.sylvester import (
    Predictor,
    Regression,
    compute_equation_errors,
    compute_moments,
    evaluate,
    fit_traced_predictor,
)

from .._response import DataResponse
from ._interpolant import NodeValues
from ._request import Circle

_SENTINELS = 12
# A pole must be this far beyond the circle to count, so that an integrator does not.
_BEYOND = 1.002


def fit_traced_response(regression: Regression, circle: Circle | None = None) -> DataResponse:
    """The predictor. Given an earlier result's `circle`, its lag is checked again only if the plant seems another."""
    predictor = fit_traced_predictor(regression.records, regression.layout, regression.offsets)
    data = DataResponse(regression, predictor, np.int32(Status.OK), None, None)
    if regression.layout.states:
        return data
    doubtful = circle is None or circle.expected is None or _has_changed(predictor, circle)
    objection = fall_back(doubtful, data.objection, lambda: regression.find_objection(predictor))
    return dataclasses.replace(data, objection=objection)


def _respond(predictor: Predictor, readout: Array, nodes: Array) -> Array:
    """The predictor's response in the user's units, without diagnostics."""
    layout, scale = predictor.layout, predictor.data.scale
    values = compute_moments(predictor.theta, layout, nodes, 1)
    return jnp.sum((readout * scale[layout.inputs :])[:, :, None] * values[:, None], axis=2) / scale[: layout.inputs]


@hot_kernel
def _has_changed(predictor: Predictor, circle: Circle) -> Bool[Array, ""]:
    """Whether this is another plant than the expected one.

    Of the same plant, the residual holds what the predictor leaves of its response, and the noise on top.
    """
    predictor, circle = held_fixed((predictor, circle))
    inputs, scale = predictor.layout.inputs, predictor.data.scale
    expected, weights = circle.expected * scale[:inputs] / scale[inputs:, None], circle.coarse.weights[:, None, None]
    left = compute_equation_errors(predictor.theta, predictor.layout, circle.coarse.nodes, expected)
    power = jnp.nansum(weights * (left.real**2 + left.imag**2) * predictor.spread[:inputs] ** 2, axis=(0, 2))
    return jnp.any(power > 2 * jnp.sum(predictor.leftover**2, axis=0))


@hot_kernel
def sample_traced_response(predictor: Predictor, readout: Array, nodes: Array) -> NodeValues:
    """The response at the nodes. Judging one costs far more than its value, so all are judged only if a few fail."""

    def judge(some: Array) -> Array:
        found = evaluate(held_fixed(predictor), np.int32(Status.OK), some, held_fixed(readout), 1, "least_squares")
        return found.point_status == Status.OK

    sentinels = nodes[np.linspace(0, len(nodes) - 1, _SENTINELS).astype(int)]
    usable = fall_back(~judge(sentinels).all(), jnp.ones(len(nodes), bool), lambda: judge(nodes))
    return NodeValues(_respond(predictor, readout, nodes), usable)


@hot_kernel
def has_pole_beyond(predictor: Predictor, radius: Any) -> Bool[Array, ""]:
    """Whether the predictor has a pole outside the circle of this radius."""
    a, states = held_fixed(predictor.polynomials()[0]), predictor.layout.states
    if states:
        return ~is_stable(-a[1, :states, :states] / radius)
    a = a * ((_BEYOND * radius) ** -np.arange(len(a), dtype=a.dtype))[:, None, None]
    return _fails_schur_test(a[:, 0, 0]) if a.shape[1] == 1 else _winds_around_zero(a)


def _fails_schur_test(a: Array) -> Bool[Array, ""]:
    """Whether a polynomial has a root outside the unit circle: some reflection coefficient is then over 1."""

    def lower_degree(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        forward, backward = pair
        reflection = backward[0] / forward[0]
        return (forward - reflection * backward, jnp.pad((backward - reflection * forward)[1:], (0, 1))), reflection

    return ~jnp.all(abs(lax.scan(lower_degree, (a, a[::-1]), None, len(a) - 1)[1]) < 1)


def _winds_around_zero(a: Array) -> Bool[Array, ""]:
    """The same for the determinant of a matrix polynomial, by its phase along the circle."""
    circle = np.exp(-1j * np.outer(np.linspace(0, np.pi, 2049), np.arange(len(a)))).astype(complex_type(a.dtype))
    phases = jax.vmap(serial(lambda each: jnp.linalg.slogdet(each)[0]))(jnp.tensordot(circle, a, 1))
    return jnp.abs(jnp.sum(jnp.angle(phases[1:] * phases[:-1].conj()))) > np.pi / 2
