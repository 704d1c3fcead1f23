"""Results of `reduce` by order: the model beside the data's response, or a failure."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import Status
from jaxsylv.data import Record
from jaxsylv.estimation import Identification
from jaxsylv.screening import find_moves
from jaxsylv.sylvester import Moments, Regression
from jaxsylv.systems import Matrices, StateSpace, h2_distance

from ._balanced import BalancedResponse
from ._procedure import Procedure
from ._response import DataResponse, as_array, fit_response, name_missing_model
from ._result import Reduction
from .points._fixed_point import mirror_points

# It takes this many rows to see whether an output is moving.
_LEAST_REST = 2


def report_model(
    regression: Regression,
    model: StateSpace,
    found: Identification,
    fields: dict[str, Any],
    notes: Sequence[str],
    warnings: Sequence[str],
) -> Reduction:
    """The result for a model, with what was `found` on the way to it and these further fields."""
    arrays = {"fit": found.fit, "order_errors": found.order_errors}
    fields = {"criterion": found.estimate.criterion, **fields}
    return Reduction(
        Status.OK,
        model,
        **as_arrays(arrays, model.D.dtype),
        **fields,
        estimate=found.estimate,
        rivals=found.rivals,
        delay_range=found.delay_range,
        linearity=found.linearity,
        procedure=Procedure.remember(regression),
        notes=(*found.notes, *notes),
        warnings=(*warnings, *found.warnings),
    )


def describe_screening(regression: Regression) -> dict[str, Any]:
    """The fields of a `Reduction` that say what the screening found."""
    screening = regression.screening
    return {
        "feedback": tuple(screening.names[each] for each in screening.feedback.controlled),
        "faults": screening.faults,
    }


def describe_log(data: DataResponse, response: Moments) -> dict[str, Any]:
    """The fields of a `Reduction` that say what was found in the log."""
    own = {"lag": data.regression.lag, "response": data.delayed(response), "delay": data.delay}
    return own | describe_screening(data.regression)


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


def as_arrays(values: dict[str, Any], dtype: Any) -> dict[str, Any]:
    """Those values that there are, as arrays with the record's precision."""
    return {name: as_array(value, dtype) for name, value in values.items() if value is not None}


def report_failure(regression: Regression, order: int, status: Status, data: DataResponse | None = None) -> Reduction:
    """The result when the data holds no model: the right shapes, and NaN throughout."""
    inputs, dtype = regression.layout.inputs, regression.screened[0].u.dtype

    def missing(*shape: int, kind: type = float) -> Any:
        return as_array(np.full(shape, np.nan, kind), dtype)

    model = name_missing_model(regression, order)
    data = data or (fit_response(regression) if regression.profile or regression.layout.states else None)
    fields = (
        describe_log(data, data.response) if data else describe_screening(regression) | {"lag": None, "response": None}
    )
    return Reduction(
        status,
        model,
        missing(order, kind=complex),
        missing(order, inputs, kind=complex),
        missing(),
        missing(),
        **fields,
    )


def warn_of_start(records: Sequence[Record], at_rest: bool) -> list[str]:
    """A warning if all hangs on a start from rest which the log is too short before its one step to show."""
    moves = find_moves(records) if at_rest and records[0].input_before is None else None
    if moves is None or any(len(each) != 1 or each[0] >= _LEAST_REST - 1 for each in moves):
        return []
    return [
        "The input is a single step at the very start, so the plant is taken to have been at rest before it. If it was "
        "still moving, the gain is off; to check that, log a while before the step."
    ]
