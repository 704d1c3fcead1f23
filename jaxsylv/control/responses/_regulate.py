"""`regulate`, for a measured frequency response: fit, sample, tune, and check on the measured points."""

from typing import Any

import numpy as np

from jaxsylv.core import DataError, InputError, as_positive, deliver, on_host, one_thread, replace
from jaxsylv.data import FrequencyResponse, as_response
from jaxsylv.estimation.responses import Identified, identify_response, take_arguments

from .._exosystem import check_exosystem
from .._forwarding import check_settings
from ..regulators._direct import check_square
from ..regulators.tuned._on_model import choose_structure, judge_trial, measure_evidence, warn_of_trial
from ..regulators.tuned._search import PEAK_LIMIT
from ._plant import Sampling
from ._regulator import ResponseRegulator, list_fields, prepare_tuner

_TAKEN = "record S dt band decay settling_time order delay feedthrough state_weight input_weight method throw"


def regulate_response(function: Any, arguments: dict[str, Any]) -> Any:
    """See `regulate`, which is the `function` that was called with these arguments."""
    given = take_arguments(function, arguments, _TAKEN)
    data, settling_time = as_response(given["record"]), given["settling_time"]
    dt, (outputs, inputs) = _choose_sample_time(data, given["dt"]), data.response.shape[1:]
    if given["S"] is None:
        raise InputError("regulate needs the exosystem's matrix S. Make it with exosystem(dt, constant=True).")
    check_square(outputs, inputs)
    exo, weights = check_exosystem(given["S"]), (given["state_weight"], given["input_weight"])
    settings = check_settings(data.omega.dtype, outputs, inputs, given["decay"], *weights, given["method"], None)
    settling_time = None if settling_time is None else as_positive(settling_time, "settling_time")

    with one_thread():
        found = _fit_plant(data, given)
        estimate, data, doubts = found.estimate.with_fixed_delay(), found.data, found.warnings
        if np.count_nonzero((data.omega > 0) & (data.omega * dt <= np.pi)) < 3:
            raise DataError(f"At dt={dt:g}, nearly all the data lies above the Nyquist frequency. Use a shorter dt.")
        sampling = Sampling.of(estimate, dt)
        structure = choose_structure(sampling.describe(estimate, data), exo, on_host(settings))
        tuner = prepare_tuner(estimate, sampling, data, structure, settling_time)
        trial = tuner.search()
        status, detail = judge_trial(trial)
        design = ResponseRegulator(**list_fields(estimate, sampling, data, structure, trial.tuning, np.int32(status)))
        if design.ok:
            design = replace(design, **measure_evidence(tuner, trial, dt, 1.0))
            warnings = *doubts, *warn_of_trial(design, trial, settling_time), *_warn_of_points(design)
            design = replace(design, warnings=warnings)
    return deliver(design, given["throw"], lambda: " ".join((*doubts, detail)), wrappers=1)


def _choose_sample_time(data: FrequencyResponse, dt: Any) -> float:
    if dt is None and not data.dt:
        raise InputError(
            "A controller needs a sample time, and this response has none. Pass dt= to regulate. If the response was "
            "measured through the digital controller itself, give dt to the FrequencyResponse instead."
        )
    if dt is not None and data.dt and not np.isclose(as_positive(dt, "dt"), data.dt, rtol=1e-6, atol=0):
        raise InputError(f"This response was measured at dt={data.dt:g}, so it holds at no other rate. Leave dt out.")
    return data.dt or as_positive(dt, "dt")


def _fit_plant(data: FrequencyResponse, given: dict[str, Any]) -> Identified:
    """A loop's margins hang on the relative error. A plant that is seen to be unstable is taken as such."""
    choices = {name: given[name] for name in ("order", "band", "feedthrough")}
    choices |= {"delay": "auto" if given["delay"] is None else given["delay"], "heeds_noise": True}
    choices["relative"] = data.errors is None
    found = identify_response(data, **choices)
    if not found.looks_unstable:
        return found
    found = identify_response(data, stable=False, **choices)
    unstable = "Only an unstable model fits, so the design is for that. If the plant is stable, check the phase's sign."
    return found._replace(warnings=(unstable, *found.warnings))


def _warn_of_points(design: ResponseRegulator) -> list[str]:
    warnings, margins, omega = [], design.measured_margins, np.asarray(design.data.omega)
    if not margins.peak_sensitivity <= 1.05 * PEAK_LIMIT:
        warnings.append(
            f"On the measured points the peak sensitivity is {margins.peak_sensitivity:.3g}. See plots.nyquist, and "
            "raise the order if the model misses a resonance."
        )
    if margins.crossover is not None and margins.crossover < omega[0]:
        warnings.append(
            f"The loop crosses over at {margins.crossover:.3g} rad/s, under the lowest frequency measured, where only "
            "the model vouches for it. Measure lower."
        )
    return warnings
