"""Reduced models by moment matching."""

from typing import Any

from jaxsylv.core import MAX_ORDER, InputError, as_count, deliver, is_traced, one_thread, replace
from jaxsylv.data import Records, as_records
from jaxsylv.sylvester import lies_inside, pose_regression

from ._by_order import by_order
from ._interpolate import check_request, interpolate
from ._response import fit_response, step_tests
from ._result import Reduction


def reduce(
    record: Records,
    points: Any = None,
    *,
    order: int | None = None,
    lag: int | None = None,
    stable: bool | None = None,
    refine: bool = True,
    gain: Any = None,
    poles: Any = None,
    left_points: Any = None,
    decay: float | None = None,
    directions: Any = None,
    like: Any = None,
    estimator: str = "least_squares",
    C: Any = None,
    offsets: bool | None = None,
    throw: bool = True,
) -> Reduction:
    """A reduced model of the plant behind a record.

    With `points`, the model `(S − G L, G, C Π)` that matches the moments there (Algorithm 1 of "One Equation to Rule
    Them All, Part II"); this works under `jit`, `vmap` and `grad`. With `order`, the points are chosen too; with
    neither, so is the order. Those choices need concrete data.

    Args:
        record: One record or a list.
        points: Complex points. Conjugates are implied; listing a point again also matches the next moment there.
        order: The number of states.
        lag: How many past samples stand in for the state. Chosen from the data when left out.
        stable: By default the model is stable, unless the data says that the plant is not, and then it warns. `True`
            insists on a stable model. `False` allows an unstable one from traced data, which otherwise fails.
        refine: With `order` and a noisy record, whether to refine on the simulation error, which usually fits better
            and gives up exact interpolation.
        gain: How to set `G`. `"fit"` (the default) fits it to the data's frequency response. `"lmi"` and `"riccati"`
            take the stabilising gain that puts the poles at `decay² / points`, for points outside that circle.
            `"two_sided"` matches as many moments again. Or `G` itself, for the result's `S` and `L`.
        poles: Set `G` by placing these poles instead. Conjugates are implied.
        left_points: Where `"two_sided"` matches its further moments; by default the slopes at `points`.
        decay: The largest pole radius allowed.
        directions: With several inputs, the input direction to match at each point, `(points, inputs)`. By default, the
            one that the plant amplifies most. A point listed again with another direction matches that one too.
        like: Under `jit` or `vmap` over the points, concrete points with the same repeats and the same real ones.
        estimator, C, offsets: As for `moments`.
        throw: Whether a failure raises. If not, it is a status and NaN values.
    """
    first = as_records(record)[0]
    if points is not None:
        if order is not None:
            raise InputError("points and order cannot both be given: the points set the order. Leave one out.")
        request = check_request(
            first.u.dtype, first.u.shape[1], points, directions, gain, poles, left_points, decay, like
        )
        regression = pose_regression(record, lag, estimator, C, offsets, inside=lies_inside(request.points))
        with one_thread():
            result, detail = interpolate(fit_response(regression), request, stable, estimator)
        return deliver(result, throw, lambda: detail)

    with_points = {"gain": gain, "poles": poles, "left_points": left_points, "decay": decay, "directions": directions}
    for name, value in (with_points | {"like": like, "estimator": None if estimator == "least_squares" else 1}).items():
        if value is not None:
            raise InputError(f"{name} applies to given points only. Pass points, or leave {name} out.")
    if is_traced(record, C):
        raise InputError(
            "Choosing points needs concrete data. Call reduce(record, order=...) once outside jit, vmap or grad, and "
            "pass that result's points, directions and lag."
        )
    order = None if order is None else as_count(order, "order", 1, MAX_ORDER)
    with one_thread():
        records, warnings = step_tests(as_records(record))
        study = fit_response(pose_regression(records, lag, estimator, C, offsets))
        result, detail = by_order(study, order, lag is not None, refine, stable)
    return deliver(replace(result, warnings=warnings + result.warnings), throw, lambda: detail)
