"""From a noisy log to a regulator: screen, estimate, aim, back off, report."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import Status, deliver, name_units, on_host, one_thread, replace
from jaxsylv.data import Layout, Record, leave_out, profile_lags
from jaxsylv.estimation import Estimate, Identification, Wishes, identify, warn_of_inputs
from jaxsylv.screening import Screening, mark_faults, screen_records
from jaxsylv.systems import static_system

from .._exosystem import Exosystem
from .._forwarding import Settings
from ._on_estimate import EstimatedRegulator, add_evidence, assemble, make_bench
from ._speed import LEAST_SHARE, PEAK_LIMIT, ROBUST_SHARE, Trial, suggest_settling
from ._synthesis import Brief

_MOST_LAGGED_STATES = 200
_PASS_THE_OUTPUT = "If y is an error whose setpoint changed, pass the output itself: no setpoint is needed."


def regulate_from_log(
    records: Sequence[Record],
    exo: Exosystem,
    settings: Settings,
    wishes: Wishes,
    settling_time: float | None,
    screen: bool,
    throw: bool,
) -> EstimatedRegulator:
    """See `regulate`."""
    first = records[0]
    layout = Layout(len(first.input_names), len(first.output_names), lag=wishes.order or 1)
    layout.require(records, wishes.offsets, len(exo.minimal))
    with one_thread():
        screening = screen_records(records, False, screen, wishes.feedthrough)
        screened = on_host(leave_out(records, mark_faults(records, screening.faults)))
        if screening.unexcited:  # The refusal needs only the shapes of a design.
            wishes = dataclasses.replace(wishes, order=1, delay=(0,) * layout.inputs)
        found = identify(
            screened, screening, dataclasses.replace(wishes, modes=exo.with_constant, for_control=wishes.order is None)
        )
        bench = make_bench(found.estimate, _write_brief(found.estimate, exo, settings), found.rivals)
        aimed = bench.aim(_choose_settling(found.estimate, settling_time, first.dt))
        slowest = max(sum(each.samples for each in records), 4 * aimed)
        trial = bench.back_off(aimed, slowest, may_hasten=not found.estimate.settles)
        status, detail = _judge(screening, found, trial, first)
        design = _report(screened, screening, found.estimate, trial, status)
        if design.ok:
            design = add_evidence(replace(design, rivals=found.rivals), bench, trial)
            doubts = *warn_of_inputs(found, first.input_names), *_doubt(design, trial, settling_time)
            design = replace(design, warnings=(*screening.warnings, *doubts))
    return deliver(design, throw, lambda: detail)


def _report(
    records: Sequence[Record], screening: Screening, estimate: Estimate, trial: Trial, status: Status
) -> EstimatedRegulator:
    first = records[0]
    inputs, errors = len(first.input_names), len(first.output_names)
    labels = static_system(np.zeros((inputs, errors), first.u.dtype), first.dt, first.output_names, first.input_names)
    lag = min(profile_lags(records).best, max(_MOST_LAGGED_STATES // (inputs + errors), 1))
    fields = assemble(estimate, trial.brief, np.int32(status), labels)
    fields |= {
        "certified": np.False_,
        "margin": None,
        "sensitivity": None,
        "noisy": np.True_,
        "stages": (),
        "recipe": None,
    }
    samples = tuple(each.samples for each in records)
    return EstimatedRegulator(
        **fields, lag=(lag,) * (1 + errors), delay=estimate.choices.delay, samples=samples, faults=screening.faults
    )


def _write_brief(estimate: Estimate, exo: Exosystem, settings: Settings) -> Brief:
    of_u, of_y = estimate.units.u, estimate.units.y
    Phi, Psi = (each.astype(of_u.dtype) for each in exo.internal_model(len(of_y)))

    def standardise(weight: Any, units: np.ndarray) -> np.ndarray:
        return (np.eye(len(units), dtype=units.dtype) if weight is None else np.asarray(weight)) * np.outer(
            units, units
        )

    given = settings.state_weight is not None or settings.input_weight is not None
    weights = (standardise(settings.state_weight, of_y), standardise(settings.input_weight, of_u)) if given else None
    return Brief(Phi, Psi, np.ones((), of_u.dtype), settings.decay, weights, estimate.choices.delay, settings.method)


def _choose_settling(estimate: Estimate, settling_time: float | None, dt: float) -> float:
    """In samples after the dead time."""
    delay = max(estimate.choices.delay)
    if settling_time is None:
        return suggest_settling(estimate.standard_plant, delay, estimate.settles)
    return max(settling_time / dt - delay, 1)


def _explain_refusal(screening: Screening) -> str:
    return f"{screening.unexcited} {_PASS_THE_OUTPUT * bool(screening.undithered)}".strip()


def _judge(screening: Screening, found: Identification, trial: Trial, record: Record) -> tuple[Status, str]:
    """Whether the log supports the design, and if not, why."""
    if screening.unexcited:
        return Status.NOT_EXCITED, _explain_refusal(screening)
    if len(record.input_names) - len(found.unanswered) < len(record.output_names):
        loop = f" This log was taken under feedback, with too little dither or setpoint change. {_PASS_THE_OUTPUT}"
        return Status.NOT_EXCITED, " ".join(warn_of_inputs(found, record.input_names)) + loop * bool(
            screening.feedback.controlled
        )
    if trial.stable_share >= LEAST_SHARE or not np.isfinite(trial.peaks[0]):  # The latter fails by itself.
        return Status.OK, ""
    return Status.TOO_SENSITIVE, (
        f"The log leaves the plant so uncertain that at no speed are over {trial.stable_share:.0%} of the plausible "
        "plants stable."
    )


def _doubt(design: EstimatedRegulator, trial: Trial, wanted: float | None) -> list[str]:
    """Warnings on a design that is less robust, or slower, than was aimed at."""
    warnings, unit = [], name_units(design.plant.dt).time
    if trial.stable_share < ROBUST_SHARE or trial.peak > PEAK_LIMIT:
        warnings.append(
            f"No speed gives this loop a wide margin: {trial.stable_share:.1%} of the plausible plants are stable, and "
            f"95% have a peak sensitivity under {trial.peak:.3g}. That is no certificate, so start with care."
        )
    reached = float(np.asarray(design.settling_time))
    if wanted is not None and reached > 1.3 * wanted:
        warnings.append(
            f"The loop settles in {reached:.3g} {unit}, not {wanted:.3g}: a quicker one would not be "
            "robust. Dead time, a zero outside the unit circle and the log's noise each limit the speed."
        )
    return warnings
