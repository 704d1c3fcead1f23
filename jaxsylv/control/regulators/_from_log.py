"""From a noisy log to a regulator: screen, estimate, tune, report."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsylv.core import DesignError, Status, deliver, on_host, one_thread, replace
from jaxsylv.data import LagProfile, Layout, Record, leave_out, profile_lags
from jaxsylv.estimation import Identification, Specification, identify
from jaxsylv.screening import Screening, mark_faults, screen_records

from .._exosystem import Exosystem
from .._forwarding import Settings
from ._on_estimate import EstimatedRegulator, LogOptions, add_evidence, describe_estimate, describe_fit, prepare_tuner
from .tuned._on_model import assemble, choose_structure, judge_trial, warn_of_trial
from .tuned._synthesis import LoopTuning

_MOST_LAGGED_STATES = 200
_PASS_THE_OUTPUT = "If y is an error whose setpoint changed, pass the output itself: no setpoint is needed."
_RECORD_AGAIN = "Record again with larger moves of each input, one at a time, and hold each until the outputs settle."
_ON_A_GUESS = (
    "The model is a guess, so the log cannot tell whether this loop will be stable, and stable_share is NaN. Record "
    "again before you put it on the plant."
)


class Request(NamedTuple):
    """The arguments of `regulate` that concern the design, checked.

    Attributes:
        names_measured: Whether the user has said which inputs are `measured`, even if none are.
    """

    exo: Exosystem
    settings: Settings
    settling_time: float | None
    measured: tuple[int, ...]
    names_measured: bool
    screen: bool


def regulate_from_log(
    records: Sequence[Record], specification: Specification, request: Request, profile: LagProfile | None, throw: bool
) -> EstimatedRegulator:
    """See `regulate`. `profile` is the records', if their lag was searched on the way here."""
    first, exo = records[0], request.exo
    layout = Layout(len(first.input_names), len(first.output_names), lag=specification.order or 1)
    layout.require(records, specification.offsets, len(exo.minimal))
    with one_thread():
        screening = screen_records(records, False, request.screen, specification.feedthrough, request.measured)
        screened = on_host(leave_out(records, mark_faults(records, screening.faults)))
        specification = dataclasses.replace(
            specification, modes=exo.with_constant, for_control=specification.order is None
        )
        if screening.unexcited:  # The refusal needs only the shapes of a design.
            specification = dataclasses.replace(specification, order=1, delay=(0,) * layout.inputs)
        found = identify(screened, screening, specification)
        age = round((max(screening.reading_period, default=1) - 1) / 2)
        options = LogOptions(
            first.input_names, request.measured, request.screen, specification.feedthrough, age, found.is_guess
        )
        design, detail = _design(screened, screening, found, request, options)
        lag = min((profile or profile_lags(screened)).best, _MOST_LAGGED_STATES // (layout.inputs + layout.outputs))
    if throw and int(design.status) == Status.TOO_SENSITIVE:  # The status's own advice is for the paper's designs.
        raise DesignError(detail)
    return deliver(replace(design, lag=(max(lag, 1),) * (1 + layout.outputs)), throw, lambda: detail, wrappers=1)


def _design(
    records: Sequence[Record], screening: Screening, found: Identification, request: Request, options: LogOptions
) -> tuple[EstimatedRegulator, str]:
    """The design on this estimate, and the particulars of its failure."""
    first, samples = records[0], tuple(each.samples for each in records)
    model = describe_estimate(found.estimate, options, first.output_names, first.dt)
    structure = choose_structure(model, request.exo, on_host(request.settings))
    delay = found.estimate.input_delay

    def report(tuning: LoopTuning, status: Status) -> EstimatedRegulator:
        fields = assemble(model, structure, tuning, np.int32(status)) | describe_fit(found.estimate)
        return EstimatedRegulator(**fields, delay=delay, samples=samples, faults=screening.faults, options=options)

    if refusal := _explain_silence(screening, found, options, len(first.output_names)):
        return report(LoopTuning(*np.ones(len(LoopTuning._fields), first.u.dtype)), Status.NOT_EXCITED), refusal
    tuner = prepare_tuner(model, structure, found.estimate, found.rivals, sum(samples), request.settling_time)
    trial = tuner.search()
    status, detail = judge_trial(trial)
    design, fit_warnings = report(trial.tuning, status), (*screening.warnings, *found.warnings)
    if not design.ok:
        return design, " ".join([detail, *fit_warnings, _RECORD_AGAIN * (not found.is_guess)]).strip()
    design = add_evidence(replace(design, rivals=found.rivals), tuner, trial)
    doubts = [_ON_A_GUESS] if options.is_guess else warn_of_trial(design, trial, request.settling_time)
    return replace(design, warnings=(*fit_warnings, *doubts, *_name_driven(design, request))), ""


def _explain_silence(screening: Screening, found: Identification, options: LogOptions, outputs: int) -> str:
    """Why the log does not show how to move the outputs; empty if it does."""
    if screening.unexcited:
        return f"{screening.unexcited} {_PASS_THE_OUTPUT * bool(screening.undithered)}".strip()
    if len(options.inputs) - len({*found.unanswered, *options.measured}) >= outputs:
        return ""
    loop = f" This log was taken under feedback, with too little dither or setpoint change. {_PASS_THE_OUTPUT}"
    return " ".join(found.warnings) + loop * bool(screening.feedback.controlled)


def _name_driven(design: EstimatedRegulator, request: Request) -> list[str]:
    """A log with inputs to spare may hold some that are no actuators."""
    driven = design.controller.output_names
    if request.names_measured or len(driven) <= len(design.plant.output_names):
        return []
    return [
        f"The controller will drive all of {', '.join(map(repr, driven))}. If it cannot move some of them, such as the "
        "weather or a feed rate, name those with measured= (--measured), and they are fed forward instead."
    ]
