"""`reduce`, for a measured frequency response."""

from typing import Any

import numpy as np

from jaxsylv.core import InputError, Status, deliver, is_traced, one_thread, replace
from jaxsylv.data import as_response
from jaxsylv.estimation.responses import crop_band, identify_response, take_arguments

from ._interpolate import select_samples
from ._result import ResponseReduction, assemble
from ._summary import describe_activity

# An interpolant with this many times the error of a free fit has badly chosen points.
_POOR_POINTS = 10
# A network whose measured gain stays under this is meant to be passive. An amplifier's model needs no warning.
_NEARLY_PASSIVE = 1.02


def reduce_response(function: Any, arguments: dict[str, Any]) -> Any:
    """See `reduce`, which is the `function` that was called with these arguments."""
    choices = take_arguments(
        function, arguments, "record points order directions throw delay feedthrough stable relative band"
    )
    points, order, directions, throw = (choices.pop(name) for name in ("points", "order", "directions", "throw"))
    data, selection = as_response(choices.pop("record")), None
    if points is None and directions is not None:
        raise InputError("directions applies to given points only. Leave directions out.")
    if points is not None and order is not None:
        raise InputError("points and order cannot both be given, since the points set the model. Leave order out.")
    if points is not None and not is_traced(data):
        selection = select_samples(crop_band(data, choices["band"])[0], points, directions)
        order, choices["through"] = selection.structure.order, (selection.omega, selection.directions)
    with one_thread():
        found = identify_response(data, order, **choices)
        result = assemble(found.estimate, found.pinned, selection, found.data, np.int32(Status.OK))
        if result.ok:
            warnings = (*found.warnings, *_list_doubts(result))
            result = replace(result, order_errors=found.order_errors, warnings=warnings)
    return deliver(result, throw, wrappers=1)


def _list_doubts(result: ResponseReduction) -> list[str]:
    doubts, free = [], result.estimate
    if result.error > max(_POOR_POINTS * float(free.error), 0.01):
        doubts.append(
            f"Between its points this model has an error of {100 * result.error:.3g}%, where a free fit of its order "
            f"has {100 * free.error:.2g}%. Spread the points over the response's features, or fit with order=."
        )
    if result.data.scattering and not result.passive:
        measured = np.linalg.norm(np.asarray(result.data.response), 2, axis=(1, 2)).max()
        if measured < _NEARLY_PASSIVE:
            doubts.append(f"The model is {describe_activity(result)}, so a circuit simulation with it may grow.")
    return doubts
