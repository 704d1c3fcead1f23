"""The dynamic output regulator: which route a record takes."""

import contextlib
from typing import Any

import numpy as np

from jaxsylv.core import MAX_ORDER, DataError, InputError, as_count, as_positive, is_traced, on_host
from jaxsylv.data import Record, find_inputs, is_response
from jaxsylv.data.snapshots import route_snapshots
from jaxsylv.estimation import Specification
from jaxsylv.screening import blows_up, check_delay, check_feedthrough

from .._forwarding import check_settings
from .._results import Regulator
from ..responses import regulate_response
from ..robustness._noise_bound import NoiseBound
from ..snapshots import design_on_snapshots
from ._direct import check_problem, examine_record, regulate_directly
from ._error_state import LagSearch
from ._from_log import Request, regulate_from_log
from .tuned._search import PEAK_LIMIT

_MOST_STEPS = 6


def regulate(
    record: Any,
    S: Any,
    decay: Any = None,
    *,
    settling_time: float | None = None,
    order: int | None = None,
    delay: Any = None,
    measured: Any = None,
    lag: Any = None,
    state_weight: Any = None,
    input_weight: Any = None,
    method: str | None = None,
    noise_bound: NoiseBound | None = None,
    offsets: bool | None = None,
    feedthrough: bool | None = None,
    dt: float | None = None,
    band: tuple[float, float] | None = None,
    screen: bool = True,
    throw: bool = True,
) -> Regulator:
    """A controller that stabilises the plant and drives `e = output − setpoint` to zero, for all signals of `S`.

    `record.y` is the output as it was logged, or the error; no setpoint is needed, and the exosystem is never measured.

    - From a noisy log of inputs and outputs, in open or closed loop, it is designed on an estimate as `reduce` makes
      it, to recover from a load as well as the plausible plants and the sensors' noise allow. Its input is `e`.
    - From a clean one, or with `lag` or `noise_bound`, past inputs and errors stand in for the state (Algorithm 2 of
      "One Equation to Rule Them All, Part II"). Its input is `e`.
    - From a `FrequencyResponse` it is designed on a fit, and also tried on the measured points. Its input is `e`.
    - With states in the record, its input is `[x; e]`.

    Args:
        record: One record or a list, taken while the exosystem ran or was at rest.
        S: The exosystem's matrix; see `exosystem`.
        decay: All closed-loop poles will lie inside this radius. In the paper's designs, by default, the plant's need
            only be stable, and the internal model's lie inside 0.98, or further out for close frequencies.
        settling_time: How soon a setpoint step is to be followed to 5%, in the unit of `dt`. From a noisy log the
            default is as soon as is robust. For the paper's designs it sets `decay`.
        order, delay, screen: For the estimate, as in `reduce`. Giving an order or a delay asks for that route; unlike
            in `reduce`, dead time is looked for even if the order is given.
        measured: The inputs that are logged but cannot be moved, by name or number. The controller drives the others,
            and takes these after its other inputs, as deviations from the operating point.
        lag: For Algorithm 2, how many past samples to keep. Or an earlier result's `lag`, which has one number for the
            inputs and one for each error.
        state_weight: `Q`: on the states, or without states on the errors.
        feedthrough: Whether the inputs act on the errors within the same sample. By default they may, unless the
            record was taken under feedback, where that term would absorb the controller.
        dt: For a frequency response that has none, the controller's sample time. Its outputs are held between samples.
        band: For a frequency response, the frequencies `(low, high)` to use, in rad/s.

    The other arguments are those of `stabilise`.
    """
    if is_response(record):
        return regulate_response(regulate, locals())
    if dt is not None or band is not None:
        raise InputError("dt and band are for a frequency response. A record has its own dt, so leave them out.")
    if call := route_snapshots(regulate, locals()):
        return design_on_snapshots(call)
    records, exo = check_problem(record, S)
    first, asked = records[0], order is not None or delay is not None
    settling_time = None if settling_time is None else as_positive(settling_time, "settling_time")
    fed_forward = _check_measured(first, measured)
    has_choice = first.x is None and lag is None and noise_bound is None and not is_traced(records)
    if asked and not has_choice:
        raise InputError(
            "order and delay are for a design on an estimate, which takes a concrete record of inputs and outputs, and "
            "no lag or noise_bound. Under jit or vmap, use the refit of an earlier design."
        )

    def by_the_paper(search: LagSearch | None, throw: bool) -> Regulator:
        options: dict[str, Any] = {"state_weight": state_weight, "input_weight": input_weight, "lag": lag}
        options |= {"method": method, "noise_bound": noise_bound, "offsets": offsets, "feedthrough": feedthrough}
        options |= {"search": search, "screen": screen, "measured": fed_forward, "throw": throw}
        return regulate_directly(records, S, _choose_decay(decay, settling_time, first.dt), **options)

    if not has_choice:
        return by_the_paper(None, throw)
    search = None
    if not (asked or fed_forward or any(map(_needs_estimate, records))):
        # A step test, however clean, may be too short or too plain for the paper's design, and still give an estimate.
        # Nor is that design tuned: if its default weights make a fragile loop, the estimate's takes its place.
        is_step_test = all(map(_is_step_test, records))
        with contextlib.suppress(*[DataError] * is_step_test):
            search = examine_record(records, S, offsets, feedthrough)
            if search.clean or blows_up(on_host(records)):
                design = by_the_paper(search, throw and not is_step_test)
                is_untuned = decay is None and state_weight is None and input_weight is None
                if not is_step_test or (design.ok and not (is_untuned and _is_fragile(design))):
                    return design

    sizes = len(first.output_names), len(first.input_names) - len(fed_forward)
    settings = check_settings(first.u.dtype, *sizes, decay, state_weight, input_weight, method, None)
    order = None if order is None else as_count(order, "order", 1, MAX_ORDER)
    delay = check_delay("auto" if delay is None else delay, first)
    specification = Specification(order, delay, check_feedthrough(feedthrough), offsets=offsets is not False)
    request = Request(exo, settings, settling_time, fed_forward, measured is not None, bool(screen))
    return regulate_from_log(records, specification, request, None if search is None else search.profile, throw)


def _choose_decay(decay: Any, settling_time: float | None, dt: float) -> Any:
    if settling_time is None:
        return decay
    if decay is not None:
        raise InputError("For this record, settling_time and decay both set the poles' radius. Leave one out.")
    return 0.05 ** (dt / settling_time)


def _check_measured(record: Record, measured: Any) -> tuple[int, ...]:
    """The numbers of the measured inputs, if they leave enough to drive."""
    found = find_inputs(record, measured)
    driven, outputs = len(record.input_names) - len(found), len(record.output_names)
    if driven < outputs:
        raise InputError(
            f"measured leaves {driven} of the inputs to drive, and it takes one for each of the {outputs} outputs. "
            "Name fewer inputs as measured, or regulate fewer outputs."
        )
    return found


def _is_fragile(design: Regulator) -> bool:
    return bool(design.margins.peak_sensitivity > PEAK_LIMIT)


def _needs_estimate(record: Record) -> bool:
    """Only an estimate can use the input before the first row, or a log with missing readings."""
    return record.input_before is not None or bool(np.isnan(np.asarray(record.y)).any())


def _is_step_test(record: Record) -> bool:
    moves = np.count_nonzero(np.diff(np.asarray(record.u), axis=0), axis=0).max()
    return bool(moves <= min(_MOST_STEPS, record.samples / 5))
