"""The reduced model at given points: the choices that the data settles, and the report."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsylv.core import InputError, Status, complex_type, is_traced, known, replace
from jaxsylv.data import find_good
from jaxsylv.estimation import Specification, describe_model, hold_out, identify, instability_warning, warn_of_fit
from jaxsylv.sylvester import Moments, Regression, explain, fit_predictor
from jaxsylv.systems import Matrices, frequency_grid, simulation_errors

from .._clean import find_exact_delay
from .._procedure import Procedure
from .._report import describe_log
from .._response import (
    NODES,
    DataResponse,
    as_array,
    coverage_warnings,
    extract_experiments,
    fit_response,
    list_outputs,
)
from .._result import Reduction
from ._interpolant import NodeValues, PointModel, build_interpolant, describe_interpolant, restore_model
from ._request import GAINS, Circle, Nodes, PointRequest
from ._traced import fit_traced_response, has_pole_beyond, sample_traced_response


def interpolate(
    regression: Regression, request: PointRequest, stable: bool | None, find_delay: bool
) -> tuple[Reduction, str]:
    """The model, and the particulars of its failure if it fails."""
    data = fit_traced_response(regression) if known(regression.records) is None else fit_response(regression)
    data = _take_out_delay(data, request.structure.order) if find_delay else data
    return _report(data, replace(request, circle=_choose_circle(data, request, stable)))


def interpolate_again(result: Reduction, regression: Regression) -> tuple[Reduction, str]:
    """The same, at the points and on the circle of an earlier result."""
    # Concrete values go to the host, where JAX does not trace what is computed from them.
    request = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), result.request)
    traced = is_traced(regression.records)
    return _report(fit_traced_response(regression, request.circle) if traced else fit_response(regression), request)


def _take_out_delay(data: DataResponse, order: int) -> DataResponse:
    regression = data.regression
    if is_traced(data.predictor) or data.balanced is None:
        raise InputError('delay="auto" needs concrete data. Call once outside jit, vmap or grad, and pass that delay.')
    if data.is_clean:
        delay = find_exact_delay(data)
    else:
        specification = Specification(order, "auto", regression.settings.feedthrough, offsets=regression.offsets)
        delay = identify(list_outputs(regression), regression.screening, specification).estimate.input_delay
    return fit_response(regression.with_delay(delay))


def _choose_circle(data: DataResponse, request: PointRequest, stable: bool | None) -> Circle:
    """The unit circle, or a wider one around the poles of a plant that is seen to be unstable."""
    radius = 1.0 if data.balanced is None or stable else data.balanced.radius
    values = _find_values(data)
    fine, coarse = _place_nodes(data, radius, NODES), _place_nodes(data, radius, _count_nodes(values, request))
    # Traced data cannot be examined first, so an unstable plant is found by the kernel, or allowed for by the user.
    bound = None if stable is False and data.balanced is None else np.asarray(radius, fine.weights.dtype)
    enforce, probe = bool(stable) or request.method in GAINS[:3], not stable and bound is not None
    expected = None if values is None else data.moments(coarse.nodes).values
    return Circle(fine, coarse, expected, bound, enforce, probe)


def _find_values(data: DataResponse) -> DataResponse | None:
    """The concrete response, if it is known, so that `grad` makes the same choices as a plain call."""
    if not is_traced(data.predictor):
        return data
    found = known((data.predictor, data.objection, data.regression.readout))
    if found is None:
        return None
    regression = dataclasses.replace(data.regression, readout=found[2])
    return dataclasses.replace(data, predictor=found[0], objection=found[1], regression=regression)


def _place_nodes(data: DataResponse, radius: float, count: int) -> Nodes:
    """Nodes on a circle, dense at the data's resonances where those are known.

    The poles are rounded to a share of their distance from the circle, so that nodes do not drift with the data.
    """
    poles = np.zeros(0) if data.balanced is None else np.linalg.eigvals(data.balanced.system.leading(60).A) / radius
    distances = 2 ** (np.round(2 * np.log2(np.clip(abs(1 - abs(poles)), 1e-7, 1))) / 2)
    angles = np.round(2 * np.angle(poles) / distances) * distances / 2
    angles, weights = frequency_grid(count, (1 - distances) * np.exp(1j * angles))
    dtype = data.predictor.theta.dtype
    return Nodes((radius * np.exp(1j * angles)).astype(complex_type(dtype)), weights.astype(dtype))


def _count_nodes(data: DataResponse | None, request: PointRequest) -> int:
    """How many nodes the fit needs: a few for each pole, if they can be placed by the poles and all will count."""
    if data is None or data.system is None or data.coverage < 0.99:
        return NODES
    return int(np.clip(max(4 * len(data.system.A), 8 * request.structure.order), NODES // 8, NODES))


def _build(data: DataResponse, request: PointRequest) -> tuple[PointModel, Moments]:
    """The model, and the moments that it matches."""
    structure, circle, regression = request.structure, request.settled, data.regression
    found = data.moments(request.points[np.array(structure.asked)], structure.depth, regression.settings.estimator)
    if is_traced(data.predictor):
        samples = sample_traced_response(data.predictor, regression.readout, circle.coarse.nodes)
    else:
        response = data.moments(circle.coarse.nodes)
        samples = NodeValues(response.values, response.point_status == Status.OK)
    unstable = circle.probe and _is_beyond(data, circle.bound)
    return build_interpolant(data.predictor, regression.readout, request, found, samples, unstable), found


def _is_beyond(data: DataResponse, radius: Any) -> Any:
    """Whether the data says that the plant has a pole on or outside the circle of this radius."""
    if data.balanced is None:
        return is_traced(data.predictor) and has_pole_beyond(data.predictor, radius)
    return data.balanced.unstable and max(data.balanced.system.radius, 1.0) >= radius


def _report(data: DataResponse, request: PointRequest) -> tuple[Reduction, str]:
    """What a study does not read of this result is dropped when it is compiled."""
    (interpolant, found), response = _build(data, request), data.moments(request.settled.fine.nodes)
    system = restore_model(interpolant)
    result = Reduction(
        model=data.name(system, data.delay),
        procedure=Procedure.remember(data.regression),
        request=request,
        **describe_log(data, response),
        **describe_interpolant(interpolant, request, response),
    )
    if is_traced(result):
        return result, ""
    if not result.ok:
        return result, "" if found.ok else explain(data.regression, found)
    return _add_evidence(result, data, Matrices.of(system), response), ""


def _add_evidence(result: Reduction, data: DataResponse, model: Matrices, response: Moments) -> Reduction:
    """A concrete result, with its warnings, its fit on held-out samples and its covariance."""
    regression = data.regression
    warnings = [*regression.warnings, *coverage_warnings(response, result.model.dt)]
    if data.balanced is not None and data.balanced.unstable:
        warnings.append(instability_warning(data.balanced.system.radius, model.radius < 1))
    elif model.radius >= 1:
        warnings.append(f"With this gain the model is unstable: it has a pole of radius {model.radius:.5g}.")
    fit = _judge_held_out(data, result.request)
    warnings += warn_of_fit(fit, result.model.output_names)
    estimate = describe_model(
        list_outputs(regression), model, Specification(delay=data.delay, offsets=regression.offsets)
    ).estimate
    fit = None if fit is None else as_array(fit, result.model.A.dtype)
    return replace(result, fit=fit, estimate=estimate, warnings=tuple(warnings))


def _judge_held_out(data: DataResponse, request: PointRequest) -> np.ndarray | None:
    """The fit, on held-out samples, of the same procedure run without them."""
    regression = data.regression
    training, held = hold_out(regression.records, regression.layout, request.structure.order)
    if not held:
        return None
    predictor = fit_predictor(tuple(training), regression.layout, regression.offsets)
    trained = Matrices.of(restore_model(_build(dataclasses.replace(data, predictor=predictor), request)[0]))
    if trained.radius == np.inf:
        return None
    experiments = extract_experiments(held, regression.layout, regression.readout)
    return 100 * (1 - simulation_errors(trained, experiments, [find_good(each) for each in held]))
