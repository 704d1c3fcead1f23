"""Results of `reduce` by order: the model beside the data's response, or a failure."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import Status
from jaxsylv.estimation import Identification
from jaxsylv.screening import find_moves
from jaxsylv.sylvester import Moments
from jaxsylv.systems import Matrices, add_delay, h2_distance

from ._balanced import BalancedResponse
from ._procedure import Procedure
from ._response import DataResponse, as_array, coverage_warnings, fit_warnings
from ._result import Reduction
from .points._fixed_point import mirror_points


def report_model(
    data: DataResponse,
    reference: BalancedResponse,
    model: Matrices,
    found: Identification,
    held_out: np.ndarray | None,
    *,
    interpolates: bool,
    notes: Sequence[str],
    warnings: Sequence[str],
) -> Reduction:
    """The result for a model in the user's units, without its dead time, of the response `reference`."""
    regression, dtype = data.regression, data.predictor.theta.dtype
    named, fit = data.name(add_delay(model, data.delay)), None if held_out is None else 100 * (1 - held_out)
    arrays = compare_with_data(reference, model) | {"fit": fit, "order_errors": found.order_errors}
    poor = [] if found.missed_delay else fit_warnings(fit, named.output_names)
    return Reduction(
        Status.OK,
        named,
        **{name: as_array(value, dtype) for name, value in arrays.items() if value is not None},
        **describe_log(data, data.response),
        interpolates=interpolates,
        criterion=None if data.is_clean and interpolates else found.estimate.choices.name,
        estimate=found.estimate,
        delay_range=found.delay_range,
        procedure=Procedure.remember(regression),
        notes=(*notes, *_note_rest(data)),
        warnings=(
            *_warn_of_step(data),
            *regression.warnings,
            *coverage_warnings(data.response, named.dt),
            *warnings,
            *poor,
        ),
    )


def describe_log(data: DataResponse, response: Moments) -> dict[str, Any]:
    """The fields of a `Reduction` that say what was found in the log."""
    screening = data.regression.screening
    controlled = tuple(screening.names[each] for each in screening.feedback.controlled)
    return {
        "lag": data.regression.lag,
        "response": data.delayed(response),
        "delay": data.delay,
        "feedback": controlled,
        "faults": screening.faults,
    }


def compare_with_data(reference: BalancedResponse, model: Matrices) -> dict[str, Any]:
    """The reciprocals of a model's poles, where the best one interpolates, and its distance from the data."""
    weighted = reference.weigh(model)
    points, directions = mirror_points(weighted)
    wanted, reached = (
        np.einsum("koi,ki->ko", each.transfer(points), directions) for each in (reference.weighted, weighted)
    )
    directions = directions * reference.weights[1]
    return {
        "points": reference.radius * points,
        "directions": directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300),
        "mismatch": np.linalg.norm(reached - wanted) / (np.linalg.norm(wanted) + 1e-300),
        "error": h2_distance(reference.weighted, weighted),
        "hankel_values": reference.hankel_values,
    }


def report_failure(data: DataResponse, order: int, status: Status | None = None) -> tuple[Reduction, str]:
    """The result when the data holds no model, and the particulars. The default status is the response's usual one."""
    codes, inputs = np.asarray(data.response.point_status), data.regression.layout.inputs
    if status is None:
        status = Status(int(np.bincount(codes[codes != Status.OK]).argmax())) if codes.any() else Status.UNDETERMINED

    def missing(*shape: int, kind: type = float) -> Any:
        return as_array(np.full(shape, np.nan, kind), data.predictor.theta.dtype)

    arrays = missing(order, kind=complex), missing(order, inputs, kind=complex), missing(), missing()
    detail = "The data determines the response at almost no frequency." if codes.any() else "The outputs never respond."
    return Reduction(
        status, data.missing_model(order), *arrays, **describe_log(data, data.response)
    ), data.regression.explain(status) or detail


def warn_of_delay(delay: Sequence[int], order: int) -> str:
    """What to say of a dead time that the user's order has no room for."""
    samples = ", ".join(map(str, delay))
    return (
        f"The log shows a dead time of {samples} samples, which a model of order {order} cannot hold. Pass "
        'delay="auto" to give it a delay line as well.'
    )


def _warn_of_step(data: DataResponse) -> list[str]:
    records = data.regression.screened
    moves = find_moves(records)
    if moves is None or any(len(each) > 1 for each in moves):
        return []
    assumed = (
        " It comes at the very start, so the plant is taken to have been at rest before."
        * data.regression.settings.at_rest
    )
    return [
        f"The input is a single step, which excites little but slow dynamics; trust the model for those only.{assumed}"
    ]


def _note_rest(data: DataResponse) -> list[str]:
    is_pulse = data.regression.settings.at_rest and not _warn_of_step(data)
    return ["The test begins at the very start, so the plant is taken to have been at rest before."] * is_pulse
