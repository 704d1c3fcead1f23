"""The reduced model at given points."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxsylv.core import (
    InputError,
    Status,
    as_choice,
    as_decay,
    as_matrix,
    column_norms,
    complex_type,
    epsilon,
    first_failure,
    is_stable,
    is_traced,
    kernel,
    nan_unless,
    replace,
    serial,
)
from jaxsylv.data import find_good
from jaxsylv.estimation import Wishes, describe_model, identify
from jaxsylv.sylvester import Moments, Predictor, Regression, as_points, explain, fit_predictor
from jaxsylv.systems import Matrices, add_delay, resolve, simulation_errors

from ._balanced import comparable, instability_warning, realise
from ._clean import find_exact_delay
from ._gains import fitted_gain, placed_gain, stabilising_gain, state_weight, two_sided_gain
from ._generator import Structure, as_directions, dominant_directions, group_points, normalised, whiten
from ._procedure import Procedure
from ._report import describe_log
from ._response import (
    DataResponse,
    as_array,
    coverage_warnings,
    extract_experiments,
    fit_response,
    fit_warnings,
    hold_out,
    list_outputs,
)
from ._result import Reduction

GAINS = ("fit", "riccati", "lmi", "two_sided")


class Circle(eqx.Module):
    """Where the gain is fitted, and what is asked of the poles.

    Attributes:
        bound: The radius that they must stay inside, if any.
        enforce: Whether a model beyond it fails.
        probe: Whether a traced record of an unstable plant fails.
    """

    nodes: Any
    weights: Any
    bound: Any
    enforce: bool = eqx.field(static=True)
    probe: bool = eqx.field(static=True)


class Request(eqx.Module):
    """The points and the way to the gain, checked.

    Attributes:
        extra, extra_structure: The gain itself, the poles to place, or the left points, as `method` has it.
    """

    points: Array
    directions: Array | None
    decay: Array
    extra: Array | None
    structure: Structure = eqx.field(static=True)
    extra_structure: Structure | None = eqx.field(static=True)
    method: str = eqx.field(static=True)
    circle: Circle | None = None


def check_request(
    dtype: Any,
    inputs: int,
    points: Any,
    directions: Any,
    gain: Any,
    poles: Any,
    left_points: Any,
    decay: Any,
    like: Any,
) -> Request:
    """Check the arguments of `reduce` that go with `points`."""
    cast = as_points(points, dtype)
    directions = as_directions(directions, cast, inputs)
    structure = group_points(jnp.asarray(points) if is_traced(points) else cast, directions, like)
    extra, extra_structure = None, None
    if poles is not None or left_points is not None:
        if poles is not None and (left_points is not None or gain is not None) or not isinstance(gain, str | None):
            raise InputError("gain, poles and left_points each set the gain. Give only one of them.")
        method, name = ("two_sided", "left_points") if poles is None else ("poles", "poles")
        as_choice(gain or "two_sided", "With left_points, gain", ["two_sided"])
        given = left_points if poles is None else poles
        extra = as_points(given, dtype)
        extra_structure = group_points(jnp.asarray(given) if is_traced(given) else extra)
        if extra_structure.order != structure.order:
            raise InputError(
                f"The points give order {structure.order}, but {name} has {extra_structure.order} entries, conjugates "
                "included. Give as many."
            )
    elif isinstance(gain, str | None):
        method = as_choice(gain or "fit", "gain", GAINS)
        extra, extra_structure = (cast, structure) if method == "two_sided" else (None, None)
    else:
        method, extra = "given", as_matrix(gain, "gain", (structure.order, inputs), dtype)
    if decay is not None and method not in GAINS[:3]:
        raise InputError('decay applies to the gains "fit", "riccati" and "lmi" only. Leave it out.')
    return Request(
        cast, directions, as_decay(1 if decay is None else decay, dtype), extra, structure, extra_structure, method
    )


def interpolate(
    regression: Regression, request: Request, stable: bool | None, find_delay: bool
) -> tuple[Reduction, str]:
    """The model, and the particulars of its failure if it fails."""
    data = fit_response(regression)
    data = _take_out_delay(data, request.structure.order) if find_delay else data
    unstable = data.balanced is not None and data.balanced.unstable
    circle = data.balanced.radius if data.balanced is not None and unstable and not stable else 1.0
    nodes, weights = data.grid(circle)
    # Traced data cannot be examined first, so an unstable plant is found by the kernel, or allowed for by the user.
    bound = None if stable is False and data.balanced is None else np.asarray(circle, weights.dtype)
    enforce, probe = bool(stable) or request.method in GAINS[:3], stable is None and not unstable
    request = replace(request, circle=Circle(nodes, weights, bound, enforce, probe))
    return _report(data, request)


def interpolate_again(result: Reduction, regression: Regression) -> Reduction:
    """The result at the same points, on the same circle, for this regression."""
    return _report(fit_response(regression), result.request)[0]


def _take_out_delay(data: DataResponse, order: int) -> DataResponse:
    regression = data.regression
    if is_traced(data.predictor) or data.balanced is None:
        raise InputError('delay="auto" needs concrete data. Call once outside jit, vmap or grad, and pass that delay.')
    if data.is_clean:
        delay = find_exact_delay(data)
    else:
        wishes = Wishes(order, "auto", regression.settings.feedthrough, offsets=regression.offsets)
        delay = identify(list_outputs(regression), regression.screening, wishes).estimate.choices.delay
    return fit_response(regression.with_delay(delay))


def _build(data: DataResponse, request: Request) -> tuple[dict[str, Any], Moments, Moments]:
    structure, circle, regression = request.structure, request.circle, data.regression
    assert circle is not None
    found = data.moments(request.points[np.array(structure.asked)], structure.depth, regression.settings.estimator)
    response = data.moments(circle.nodes)
    probe = circle.probe and data.balanced is None
    parts = _assemble(
        data.predictor,
        regression.readout,
        request,
        found,
        response,
        circle.weights,
        circle.bound,
        circle.enforce,
        probe,
    )
    return parts, found, response


def _report(data: DataResponse, request: Request) -> tuple[Reduction, str]:
    regression, (parts, found, response) = data.regression, _build(data, request)
    system = parts.pop("system")
    facts: dict[str, Any] = describe_log(data, response) | {
        "procedure": Procedure.remember(regression),
        "request": request,
    }
    result = Reduction(model=data.name(add_delay(system, data.delay)), **facts, **parts)
    if is_traced(result):
        return result, ""
    if not result.ok:
        return result, "" if found.ok else explain(regression, found)

    model, warnings = Matrices.of(system), [*regression.warnings, *coverage_warnings(response, result.model.dt)]
    if data.balanced is not None and data.balanced.unstable:
        warnings.append(instability_warning(data.balanced.system.radius, model.radius < 1))
    elif model.radius >= 1:
        warnings.append(f"With this gain the model is unstable: it has a pole of radius {model.radius:.5g}.")
    fit = _judge_held_out(data, request)
    warnings += fit_warnings(fit, result.model.output_names)
    estimate = describe_model(
        list_outputs(regression), model, Wishes(delay=data.delay, offsets=regression.offsets)
    ).estimate
    fit = None if fit is None else as_array(fit, result.model.A.dtype)
    return replace(result, fit=fit, estimate=estimate, warnings=tuple(warnings)), ""


def _judge_held_out(data: DataResponse, request: Request) -> np.ndarray | None:
    """The fit, on held-out samples, of the same procedure run without them."""
    regression = data.regression
    training, held = hold_out(regression.records, regression.layout, request.structure.order)
    if not held:
        return None
    predictor = fit_predictor(tuple(training), regression.layout, regression.offsets)
    trained = Matrices.of(_build(dataclasses.replace(data, predictor=predictor), request)[0]["system"])
    if trained.radius == np.inf:
        return None
    experiments = extract_experiments(held, regression.layout, regression.readout)
    return 100 * (1 - simulation_errors(trained, experiments, [find_good(each) for each in held]))


@kernel
def _assemble(
    predictor: Predictor,
    readout: Array,
    request: Request,
    found: Moments,
    response: Moments,
    weights: Array,
    bound: Array | None,
    enforce: bool,
    probe: bool,
) -> dict[str, Any]:
    structure, layout = request.structure, predictor.layout
    plant = realise(predictor.theta, predictor.data.scale, layout, readout)
    sizes = predictor.spread * predictor.data.scale
    to_output = comparable(1 / (jnp.abs(readout) @ sizes[layout.inputs :]))
    of_input = comparable(sizes[: layout.inputs])
    of_input, to_output = of_input / jnp.max(of_input), to_output * jnp.max(of_input)
    units = to_output[:, None] * of_input
    D, values = plant.D * units, found.values * units

    real = np.array([chain.real for chain in structure.chains])
    points = request.points[structure.heads]
    stray = jnp.any(real & (jnp.abs(points.imag) > 1e-6 * jnp.abs(points)))
    points, gains = jnp.where(real, points.real, points), values[structure.first_answers]
    given = None if request.directions is None else request.directions[structure.heads] / of_input
    directions = normalised(dominant_directions(gains - D) if given is None else given, real)
    S, L = structure.generator(points, directions)
    moments = jnp.einsum("koi,ki->ok", values[np.array(structure.answers)], structure.spread(directions))
    H = structure.real_columns(moments) - D @ L

    nodes, usable = response.points, response.point_status == Status.OK
    target = jnp.where(usable[:, None, None], response.values * units - D, 0)
    used = jnp.where(usable, weights, epsilon(S) ** 2)
    limit = None if bound is None else jnp.where(request.decay < 1, request.decay, bound)
    white_S, white_L, back = whiten(S, L, nodes, weights)
    verified = jnp.asarray(True)
    if request.method == "given":
        assert request.extra is not None
        white_S, white_L, back, G = S, L, jnp.eye(len(S), dtype=S.dtype), request.extra * of_input
    elif request.method == "fit":
        G = fitted_gain(white_S, white_L, H @ back, nodes, used, target, limit)
    elif request.method in ("riccati", "lmi"):
        decay = request.decay if limit is None else limit
        G, verified = stabilising_gain(white_S, white_L, state_weight(points, decay), decay, request.method)
    else:
        assert request.extra is not None and request.extra_structure is not None
        other = request.extra_structure
        if request.method == "poles":
            G = placed_gain(white_S, white_L, other, request.extra)
        else:
            weighted = plant.scaled(to_output, of_input)
            left = request.extra[other.heads]
            left_gains = resolve(weighted.A, weighted.C, left) @ weighted.B
            across = normalised(dominant_directions(left_gains.mT), np.array([chain.real for chain in other.chains]))
            G = two_sided_gain(weighted, (structure, points, directions), (other, left, across), back)
    model = Matrices(white_S - G @ white_L, G, H @ back, D)

    fixed = Matrices(*lax.stop_gradient(tuple(model)))
    reached = resolve(fixed.A, fixed.C, jnp.concatenate([points, nodes])) @ fixed.B
    wanted = jnp.einsum("coi,ci->co", gains, directions)
    mismatch = _relative(jnp.einsum("coi,ci->co", reached[: len(points)] + D, directions) - wanted, wanted)
    root = jnp.sqrt(used)[:, None, None]
    error = _relative(root * ((resolve(model.A, model.C, nodes) @ model.B) - target), root * (target + D))
    is_allowed = jnp.asarray(True) if limit is None or not enforce else is_stable(model.A / limit)
    status = first_failure(
        (found.status != Status.OK, found.status),
        (stray, Status.BAD_POINTS),
        (_looks_unstable(predictor) if probe else False, Status.UNSTABLE_PLANT),
        (~jnp.all(jnp.isfinite(white_S)), Status.ILL_CONDITIONED),
        (~verified & (request.method == "lmi"), Status.SOLVER_FAILED),
        (~(verified & is_allowed), Status.NO_STABLE_MODEL),
        (~(mismatch < 10 * epsilon(S) ** 0.5), Status.ILL_CONDITIONED),
    )
    answer = {"system": model.scaled(1 / to_output, 1 / of_input), "gain": back @ G / of_input, "error": error}
    return nan_unless(status == Status.OK, answer) | {
        "status": status,
        "points": structure.closed(points),
        "directions": structure.closed(directions * of_input),
        "mismatch": mismatch,
        "S": S,
        "L": of_input[:, None] * L,
    }


def _relative(error: Array, reference: Array) -> Array:
    return column_norms(error.reshape(-1, 1))[0] / (
        column_norms(reference.reshape(-1, 1))[0] + jnp.finfo(error.dtype).tiny
    )


def _looks_unstable(predictor: Predictor) -> Array:
    """Whether `det a(z)` winds around zero on a circle just outside the unit one, as it does if a pole is beyond."""
    a = lax.stop_gradient(predictor.polynomials()[0])
    if predictor.layout.states:
        return ~is_stable(-a[1, : predictor.layout.states, : predictor.layout.states])
    circle = np.exp(-np.outer(0.002 + 1j * np.linspace(0, np.pi, 2049), np.arange(len(a))))
    phases = jax.vmap(serial(lambda each: jnp.linalg.slogdet(each)[0]))(
        jnp.tensordot(circle.astype(complex_type(a.dtype)), a, 1)
    )
    return jnp.abs(jnp.sum(jnp.angle(phases[1:] * phases[:-1].conj()))) > np.pi / 2
