"""The model of a noisy record: an estimate, beside the data's own frequency response."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import DataError, InputError, Status, replace
from jaxsylv.data import Layout, Record
from jaxsylv.estimation import (
    Estimate,
    ProcessEstimate,
    Specification,
    average_records,
    draw_plausible,
    identify,
    instability_warning,
    sample_responses,
)
from jaxsylv.sylvester import Regression
from jaxsylv.systems import Matrices, stabilised

from ._report import (
    as_arrays,
    compare_with_data,
    describe_log,
    describe_screening,
    report_failure,
    report_model,
    warn_of_start,
)
from ._response import (
    DataResponse,
    check_outputs_move,
    coverage_warnings,
    fit_response,
    list_outputs,
    name_model,
)
from ._result import Reduction
from .points._fixed_point import interpolant, mirror_points

_UNANSWERED_LOOP = "This log was taken under feedback, with too little dither or setpoint change to show the plant."


def reduce_noisy(regression: Regression, specification: Specification, refine: bool) -> tuple[Reduction, str]:
    """The model, and the particulars of its failure if it fails."""
    records, screening, order = list_outputs(regression), regression.screening, specification.order or 1
    check_outputs_move([(each.u, each.y) for each in records], records[0].output_names)
    _check_room(records, specification)
    if screening.unexcited:
        return report_failure(regression, order, Status.NOT_EXCITED), screening.unexcited
    found = identify(records, screening, dataclasses.replace(specification, general=not refine))
    estimate = found.estimate
    if screening.feedback.controlled and len(found.unanswered) == len(records[0].input_names):
        return report_failure(regression, order, Status.NOT_EXCITED), _UNANSWERED_LOOP
    data = measure_response(regression, estimate)
    # A start from rest excites the plant by itself, whatever the input does afterwards.
    if data is not None and not data.is_informative and not (estimate.at_rest and _shows_rest(records)):
        return report_failure(regression, order, data.failure), data.explain_failure()
    warnings = [*screening.warnings, *_doubt_response(data, estimate, specification)]
    if refine:
        model = name_model(regression, estimate.plant, estimate.delay, estimate.sources)
        fields = compare_estimate(data, estimate)
        notes = ["The fit gave up exact interpolation; see `mismatch`. Pass refine=False to keep it."] * (
            not isinstance(estimate, ProcessEstimate)
        )
    else:
        model, fields, notes = *_interpolate_at_poles(data, estimate), []
    fields |= describe_screening(regression) | {"delay": estimate.input_delay, "interpolates": not refine}
    warnings += warn_of_start(records, estimate.at_rest)
    return report_model(regression, model, found, fields, notes, warnings), ""


def _shows_rest(records: Sequence[Record]) -> bool:
    """Whether the inputs are held most of the time, as between steps, or keep still at the start of an experiment."""
    is_held = np.mean(np.vstack([np.diff(each.u, axis=0) == 0 for each in records])) > 0.5
    starts_still = any(
        np.ptp(each.u[: max(each.samples // 50, 2)], axis=0).max() < 0.1 * np.ptp(each.u, axis=0).min()
        for each in records
    )
    return bool(is_held or starts_still)


def _check_room(records: Sequence[Record], specification: Specification) -> None:
    inputs, outputs = len(records[0].input_names), len(records[0].output_names)
    lag, order = specification.lag, specification.order or 1
    if lag and lag * outputs < order:
        raise InputError(f"Lag {lag} holds at most {lag * outputs} states, fewer than {order}. Raise the lag.")
    Layout(inputs, outputs, lag=-(-order // outputs)).require(records, specification.offsets)


def measure_response(regression: Regression, estimate: Estimate) -> DataResponse | None:
    """The data's own response, at a sample to a block and without the dead time that an input's paths share.

    There is none if missing readings leave too few whole stretches for a regression.
    """
    copies = list(zip(estimate.delay, estimate.sources, np.any(estimate.plant.B, axis=0), strict=True))
    shared = [
        min((late for late, each, acts in copies if acts and each == source), default=0)
        for source in range(len(estimate.units.u))
    ]
    delay = tuple(each // estimate.block for each in shared)
    if regression.layout.states or (
        regression.profile and estimate.block == 1 and delay == (regression.settings.delay or (0,) * len(delay))
    ):
        return fit_response(regression)
    try:
        data = fit_response(
            replace(regression, screened=average_records(list_outputs(regression), estimate.block)).with_delay(delay)
        )
    except (DataError, InputError):
        return None
    return data if data.balanced is not None and len(data.balanced.system.A) else None


def compare_estimate(data: DataResponse | None, estimate: Estimate) -> dict[str, Any]:
    """The fields of a `Reduction` that set a concrete estimate beside the data's response."""
    plant, block, dtype = Matrices.of(estimate.plant), estimate.block, estimate.root.dtype
    merge = np.eye(len(estimate.units.u))[list(estimate.sources)]
    reference = data.balanced if data is not None else None
    weights = (1 / estimate.units.y, estimate.units.u) if reference is None else reference.weights
    radius = max(
        1.0 if reference is None else reference.radius ** (1 / block),
        plant.radius * 1.01 ** (1 / block) * (plant.radius >= 1),
    )
    points, directions = mirror_points(
        Matrices(plant.A, plant.B @ merge, plant.C, plant.D @ merge).scaled(*weights).slowed(1 / radius)
    )
    own = directions * weights[1]
    arrays = {
        "points": radius * points,
        "directions": own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-300),
    }
    if data is None or reference is None:
        arrays |= {"mismatch": np.nan, "error": np.nan}
        return as_arrays(arrays, dtype) | {"lag": None, "response": None}
    (model,) = draw_plausible(estimate, (), 0)
    model = model._replace(
        plants=estimate.restore(model.plants), delay=np.maximum(model.delay - block * merge @ data.delay, 0)
    )

    def respond(at: np.ndarray) -> list[np.ndarray]:
        both = sample_responses([model], at)[0], reference.system.transfer(at**block)
        return [weights[0][:, None] * each * weights[1] for each in both]

    nodes, shares = data.grid(radius**block)
    reached, wanted = (np.einsum("koi,ki->ko", each, directions) for each in respond(arrays["points"]))
    ours, theirs = (np.sqrt(shares)[:, None, None] * each for each in respond(nodes.astype(complex) ** (1 / block)))
    arrays |= {
        "mismatch": np.linalg.norm(reached - wanted) / (np.linalg.norm(wanted) + 1e-300),
        "error": np.linalg.norm(ours - theirs) / (np.linalg.norm(theirs) + 1e-300),
        "hankel_values": reference.hankel_values,
    }
    response = data.delayed(data.response)
    response = replace(response, points=np.asarray(response.points) ** (1 / block))
    return as_arrays(arrays, dtype) | {"lag": data.regression.lag, "response": response}


def _interpolate_at_poles(data: DataResponse | None, estimate: Estimate) -> tuple[Any, dict[str, Any]]:
    """The model with the estimate's poles that interpolates the data's response at their reciprocals; its fields."""
    if data is None or data.balanced is None:
        raise DataError("With these missing readings the data has no moments to interpolate. Leave refine=False out.")
    reference = data.balanced.enclosing(Matrices.of(estimate.plant))
    model = reference.restore(
        interpolant(reference.weighted, stabilised(reference.weigh(Matrices.of(estimate.plant)), 1 - 1e-7))
    )
    return data.name(model, data.delay), describe_log(data, data.response) | as_arrays(
        compare_with_data(reference, model), estimate.root.dtype
    )


def _doubt_response(data: DataResponse | None, estimate: Estimate, specification: Specification) -> list[str]:
    """What the data's own response warns of. A process model has no states to go astray where that is open."""
    if data is None or data.balanced is None:
        return []
    warnings = [instability_warning(data.balanced.system.radius, True)] * (
        specification.stable and data.balanced.unstable
    )
    if isinstance(estimate, ProcessEstimate):
        return warnings
    own = [each for each in data.regression.warnings if each not in data.regression.screening.warnings]
    return [*own, *coverage_warnings(data.response, data.regression.records[0].dt), *warnings]
