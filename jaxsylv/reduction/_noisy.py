"""The model of a noisy record: an estimate, fitted together with a model of the disturbance."""

from collections.abc import Sequence

import numpy as np

from jaxsylv.core import InputError, Status, replace
from jaxsylv.data import Layout, Record, find_good
from jaxsylv.estimation import (
    Estimate,
    Identification,
    Wishes,
    extract_signals,
    identify,
    refit_estimate,
    warn_of_inputs,
)
from jaxsylv.screening import delay_records, screen_records, within_budget
from jaxsylv.sylvester import Regression
from jaxsylv.systems import Matrices, simulation_errors, stabilised

from ._balanced import BalancedResponse, instability_warning
from ._report import report_failure, report_model, warn_of_delay
from ._response import DataResponse, fit_response, hold_out, list_outputs
from ._result import Reduction
from .points._fixed_point import interpolant

_HELD_OUT_BUDGET, _HELD_OUT_STEPS = 12_000, 6
_UNANSWERED_LOOP = "This log was taken under feedback, with too little dither or setpoint change to show the plant."


def reduce_noisy(data: DataResponse, wishes: Wishes, refine: bool) -> tuple[Reduction, str]:
    """The model, and the particulars of its failure if it fails."""
    data = replace(data, regression=screen_outputs(data.regression)) if data.regression.layout.states else data
    records, screening = list_outputs(data.regression), data.regression.screening
    _check_room(records, wishes)
    if screening.unexcited:
        return report_failure(data, wishes.order or 1, Status.NOT_EXCITED)
    found = identify(records, screening, wishes)
    estimate, delay = found.estimate, found.estimate.choices.delay
    if screening.feedback.controlled and len(found.unanswered) == len(delay):
        return report_failure(data, wishes.order or 1, Status.NOT_EXCITED)[0], _UNANSWERED_LOOP
    data = fit_response(data.regression.with_delay(delay)) if delay != data.delay else data
    assert data.balanced is not None
    model = Matrices.of(estimate.plant)
    reference = data.balanced.enclosing(model)
    notes, warnings = _explain_fit(found), _doubt_fit(found, records, data.balanced, wishes)
    if refine:
        notes.append("The fit gave up exact interpolation; see `mismatch`. Pass refine=False to keep it.")
    else:
        model = _interpolate_at_poles(reference, model)
    held_out = judge_held_out(estimate, records)
    return report_model(
        data, reference, model, found, held_out, interpolates=not refine, notes=notes, warnings=warnings
    ), ""


def screen_outputs(regression: Regression) -> Regression:
    """A regression on states, with its inputs and outputs screened as the estimator needs them to be."""
    settings = regression.settings
    screening = screen_records(list_outputs(regression), False, settings.screen, settings.feedthrough)
    return replace(regression, screening=screening, warnings=screening.warnings + regression.warnings)


def _check_room(records: Sequence[Record], wishes: Wishes) -> None:
    inputs, outputs = len(records[0].input_names), len(records[0].output_names)
    if wishes.lag and wishes.lag * outputs < (wishes.order or 0):
        raise InputError(
            f"Lag {wishes.lag} holds at most {wishes.lag * outputs} states, fewer than {wishes.order}. Raise the lag."
        )
    Layout(inputs, outputs, lag=-(-(wishes.order or 1) // outputs)).require(records, wishes.offsets)


def _interpolate_at_poles(reference: BalancedResponse, model: Matrices) -> Matrices:
    """The model with these poles that interpolates the data's response at their reciprocals."""
    return reference.restore(interpolant(reference.weighted, stabilised(reference.weigh(model), 1 - 1e-7)))


def judge_held_out(estimate: Estimate, records: Sequence[Record]) -> np.ndarray | None:
    """The simulation errors, on held-out samples, of the estimate fitted again without them."""
    choices, order = estimate.choices, len(estimate.predictor.A)
    records = delay_records(records, choices.delay)
    least = Layout(len(choices.delay), len(estimate.predictor.C), lag=max(order, choices.noise_order))
    training, held = hold_out(records, least, order)
    if not held or not any(find_good(each).sum() > 2 * order + 10 for each in held):
        return None
    undelayed = replace(estimate, choices=choices.but(delay=(0,) * len(choices.delay)))
    twin = refit_estimate(undelayed, tuple(within_budget(training, _HELD_OUT_BUDGET)), _HELD_OUT_STEPS)[0]
    return simulation_errors(
        Matrices.of(twin.plant), [extract_signals(each) for each in held], [find_good(each) for each in held]
    )


def _explain_fit(found: Identification) -> list[str]:
    choices = found.estimate.choices
    if choices.criterion == "simulation":
        notes = ["The model is simpler than the plant, so it was fitted to the simulation error."]
    elif choices.noise_order or choices.observer:
        notes = [
            f"The model was fitted to the prediction error, with a disturbance model of order {choices.noise_order}."
        ]
    else:
        notes = [
            "The model was fitted to the simulation error, which here is white and so is the prediction error too."
        ]
    if choices.modes:
        notes.append("A smooth drift was fitted beside the model and set aside. `fit` counts it as error.")
    if found.estimate.widening > 2:
        notes.append(
            f"The errors show more than the model explains, so the intervals are {found.estimate.widening**0.5:.2g} "
            "times as wide as noise alone would make them."
        )
    return notes


def _doubt_fit(
    found: Identification, records: Sequence[Record], response: BalancedResponse, wishes: Wishes
) -> list[str]:
    """Warnings on what the log leaves open."""
    model, names, warnings = Matrices.of(found.estimate.plant), records[0].input_names, []
    if found.missed_delay:
        warnings.append(warn_of_delay(found.missed_delay, len(model.A)))
    warnings += warn_of_inputs(found, names)
    if model.radius > 1 or (wishes.stable and response.unstable):
        warnings.append(
            instability_warning(model.radius if model.radius > 1 else response.system.radius, model.radius < 1)
        )
    elif model.radius > 1 - 1 / max(record.samples for record in records):
        warnings.append(
            f"The model's slowest pole, of radius {model.radius:.5f}, outlasts the record. The plant may be marginally "
            "stable or unstable (an integrator, an undamped mode), or the signals may drift."
        )
    elif wishes.feedthrough is None and _blocks_constants(model):
        warnings.append(
            "The model answers at once and then returns to where it was, as a PI controller's inverse does. If the "
            "log was taken under feedback with no dither or setpoint change, that is what it is. For an open-loop log, "
            "pass feedthrough=True to say so."
        )
    return warnings


def _blocks_constants(model: Matrices) -> bool:
    """Whether the steady-state gain is small beside the feedthrough, and not as an accelerometer's is."""
    steady, slow, faster = (
        np.linalg.norm(each) for each in model.transfer(np.exp(1j * (1 - model.radius) * np.array([0, 0.15, 0.3])))
    )
    return bool(
        steady < 0.15 * np.linalg.norm(model.D) and faster < 2.5 * slow and np.all(np.linalg.eigvals(model.A).imag == 0)
    )
