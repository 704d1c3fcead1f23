"""Reduced models: which route a record takes."""

import dataclasses
from typing import Any

import numpy as np

from jaxsylv.core import MAX_ORDER, InputError, as_count, as_matrix, deliver, is_traced, one_thread, replace
from jaxsylv.data import FrequencyResponse, Record, Records, as_records, find_inputs, find_missing, is_response
from jaxsylv.data.snapshots import route_snapshots
from jaxsylv.estimation import Specification
from jaxsylv.screening import Screening, check_delay, check_feedthrough, starts_at_rest
from jaxsylv.sylvester import Settings, lies_inside, pose_regression

from ._clean import reduce_clean
from ._noisy import reduce_noisy
from ._procedure import pose_bare, screen_outputs
from ._refit import with_refit
from ._report import report_failure
from ._response import fit_response
from ._result import Reduction
from .points._interpolate import interpolate
from .points._request import check_request
from .responses import reduce_response
from .snapshots import reduce_snapshots


def reduce(
    record: Records | FrequencyResponse,
    points: Any = None,
    *,
    order: int | None = None,
    delay: Any = None,
    feedthrough: bool | None = None,
    dc_gain: Any = None,
    measured: Any = None,
    screen: bool = True,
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
    relative: bool = False,
    band: tuple[float, float] | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Reduction:
    """A reduced model of the plant behind a record, which may be taken in open or closed loop.

    With `points`, the model `(S − G L, G, C Π)` that matches the moments there (Algorithm 1 of "One Equation to Rule
    Them All, Part II"); this works under `jit`, `vmap` and `grad`. With `order`, a clean record gets the best points,
    and a noisy one a model fitted together with its disturbance. With neither, the order is proposed. A single
    step test is enough, and NaN in an output is a missing reading. Those choices
    need concrete data; `result.refit` repeats the fit without them.

    A `FrequencyResponse` gets a `ResponseReduction`: a model through the measured `points`, or a fit of that `order`.
    It takes `delay` (in seconds, if it has no `dt`), `feedthrough`, `stable`, `directions`, `relative` and `band`.

    Args:
        record: One record or a list.
        points: Complex points. Conjugates are implied; listing a point again also matches the next moment there.
        order: The number of states, not counting a delay line.
        delay: Dead time, beyond the one sample that any sampled plant has: `"auto"`, or samples, one number or one
            per input. By default it is found if no order or points are given, and otherwise taken as none.
        feedthrough: Whether inputs may act on the outputs within the same sample. By default the data decides, and an
            input under feedback has none.
        dc_gain: A steady-state gain to impose, `(outputs, inputs)`.
        measured: Inputs, by name or number, that are logged but that no controller can move, such as the weather. They
            are never suspected of feedback.
        screen: Whether to look for spikes, sentinels, clipping and frozen sensors, and leave them out.
        lag: How many past samples stand in for the state. Chosen from the data when left out.
        stable: By default the model is stable, unless the data says that the plant is not, and then it warns. `True`
            insists on a stable model. `False` allows an unstable one from traced data, which otherwise fails.
        refine: With `False`, a noisy record's model also interpolates the data's moments, at some cost in accuracy.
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
        relative: For a frequency response, whether each sample's error counts relative to its size.
        band: For a frequency response, the frequencies `(low, high)` to fit, in rad/s.
        progress: Whether to show a progress bar; by default, for a long fit on a terminal.
        throw: Whether a failure raises. If not, it is a status and NaN values.
    """
    if is_response(record):
        return reduce_response(reduce, locals())
    if call := route_snapshots(reduce, locals()):
        return reduce_snapshots(call)
    _refuse("applies to frequency responses only", relative=relative or None, band=band)
    records = as_records(record)
    first, delay = records[0], check_delay(delay, records[0])
    if delay is not None and first.x is not None and lag is None:
        raise InputError("delay applies to records of inputs and outputs. Leave it out, or leave out the states.")
    given = delay if isinstance(delay, tuple) else ()
    if points is not None:
        _refuse("cannot both be given, since the points set the model", "points and ", order=order, dc_gain=dc_gain)
        request = check_request(
            first.u.dtype, first.u.shape[1], points, directions, gain, poles, left_points, decay, like
        )
        settings = Settings(
            lag,
            estimator,
            C,
            offsets,
            feedthrough,
            screen,
            lies_inside(request.points),
            given,
            span_delay=delay is None,
        )
        with one_thread():
            result, detail = interpolate(pose_regression(records, settings), request, stable, delay == "auto")
        return deliver(with_refit(result), throw, lambda: detail)

    with_points = {"gain": gain, "poles": poles, "left_points": left_points, "decay": decay, "directions": directions}
    _refuse("applies to given points only", **with_points, like=like, estimator=estimator != "least_squares" or None)
    if is_traced(records, C, dc_gain):
        raise InputError(
            "Choosing a model's structure needs concrete data. Call reduce(record, order=...) once outside jit, vmap "
            "or grad, and that result's refit inside."
        )
    order = None if order is None else as_count(order, "order", 1, MAX_ORDER)
    settings = Settings(lag, estimator, C, offsets, feedthrough, screen, False, given, starts_at_rest(records), False)
    specification = Specification(order, delay, feedthrough, dc_gain, lag, bool(stable), offsets is not False, progress)
    with one_thread():
        result, detail = _reduce_by_order(records, settings, specification, refine, find_inputs(first, measured))
    return deliver(with_refit(result), throw, lambda: detail)


def _reduce_by_order(
    records: tuple[Record, ...],
    settings: Settings,
    specification: Specification,
    refine: bool,
    measured: tuple[int, ...],
) -> tuple[Reduction, str]:
    """A clean record is reduced by interpolation, and any other is estimated from."""
    first = records[0]
    if first.x is None and (any(find_missing(each) is not None for each in records) or measured):
        check_feedthrough(settings.feedthrough)
        regression = screen_outputs(pose_bare(records, settings, Screening()), measured)
    else:
        regression = pose_regression(records, settings)
    shape = len(regression.readout), regression.layout.inputs
    known_gain = _check_gain(specification.dc_gain, shape, specification.order, refine)
    specification = dataclasses.replace(specification, dc_gain=known_gain, offsets=regression.offsets)
    if regression.layout.states or (regression.profile is not None and regression.profile.clean):
        data = fit_response(regression)
        if data.is_informative and data.is_clean and known_gain is None:
            return reduce_clean(data, specification), ""
        if regression.layout.states and not data.is_informative:
            return report_failure(regression, specification.order or 1, data.failure, data), data.explain_failure()
        regression = screen_outputs(regression, measured) if regression.layout.states else regression
    result, detail = reduce_noisy(regression, specification, refine)
    return replace(result, procedure=result.procedure and replace(result.procedure, measured=measured)), detail


def _refuse(reason: str, lead: str = "", **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise InputError(f"{lead}{name} {reason}. Leave {name} out.")


def _check_gain(dc_gain: Any, shape: Any, order: int | None, refine: bool) -> np.ndarray | None:
    if dc_gain is None:
        return None
    if not refine or (order or MAX_ORDER) < shape[0]:
        raise InputError("dc_gain needs a state for each output, and cannot go with refine=False. Leave one out.")
    return np.asarray(as_matrix(dc_gain, "dc_gain", shape, float))
