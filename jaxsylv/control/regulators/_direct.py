"""The paper's dynamic regulator, straight from the data: forwarding through an internal model."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import DesignError, InputError, Status, complex_type, is_traced, known, one_thread, replace
from jaxsylv.data import Compressed, LagProfile, Layout, Record, Records, as_records, compress, leave_out
from jaxsylv.linalg import Matrix
from jaxsylv.screening import Fault, Screening, carry_faults, check_feedthrough, mark_faults, screen_states

from .._exosystem import Exosystem, check_exosystem
from .._forwarding import Settings, check_settings
from .._procedure import DesignCall, Outcome
from .._relation import hidden_signals, predictable
from .._results import (
    DecouplingRegulator,
    Regulator,
    StateDefinition,
    explain_excitation,
    fail_if_unexplained,
    strip_signals,
    warn_if_uncertified,
)
from ..robustness._noise_bound import NoiseBound
from ._closed_loop_logs import screen_errors
from ._error_state import LagSearch, check_lag, profile_errors, search_lag, state_columns, thin_lags
from ._internal_model import choose_urgency, design_regulator

_INTERNAL_DECAY = 0.98


class _Findings(NamedTuple):
    """What screening finds in a record, and how well each lag explains it."""

    screening: Screening = Screening()
    profile: LagProfile | None = None


@dataclasses.dataclass(frozen=True)
class _Decisions:
    """What the user or the first record settles, and `refit` keeps.

    Attributes:
        stated: The user's `feedthrough`.
        screen: Whether to leave out bad samples.
        bounded: Whether there is a noise bound.
        measured: The inputs that are logged disturbances.
        lags: For error feedback, each error's.
        feedback: Whether that record was taken under feedback.
        faults, lengths: Its bad samples, and the length of each of its experiments.
    """

    exo: Exosystem
    layout: Layout
    stated: bool | None
    screen: bool
    bounded: bool
    measured: tuple[int, ...] = ()
    offsets: bool = True
    lags: tuple[int, ...] = ()
    feedback: bool = False
    faults: tuple[Fault, ...] = ()
    lengths: tuple[int, ...] = ()

    @property
    def modes(self) -> np.ndarray:
        return self.exo.modes(self.offsets)

    @property
    def feedthrough(self) -> bool:
        """Whether the plant is taken to have any."""
        return not self.feedback if self.stated is None else self.stated

    @property
    def cautious(self) -> bool:
        """Whether to allow for feedthrough regardless. A certificate must not rest on a statistical test."""
        return self.bounded and self.stated is None

    def require(self, records: tuple[Record, ...]) -> tuple[Record, ...]:
        return self.layout.require(records, self.offsets and self.exo.lacks_constant, len(self.exo.minimal))


def check_problem(record: Records, S: Any) -> tuple[tuple[Record, ...], Exosystem]:
    """The experiments and the exosystem of a regulation problem, checked."""
    records = as_records(record)
    first = records[0]
    if first.y is None or S is None:
        raise InputError("regulate needs the exosystem's matrix S, and the error as the record's y.")
    check_square(first.y.shape[1], first.u.shape[1])
    return records, check_exosystem(S)


def examine_record(record: Records, S: Any, offsets: bool | None = None, feedthrough: bool | None = None) -> LagSearch:
    """Whether a concrete record of inputs and errors is `clean` for this exosystem, and at which lag.

    Pass the answer on to `regulate_directly` as `search`. That also refuses, each by name, the clean records that hold
    no design: a loop without dither, or a signal that `S` lacks.
    """
    return search_lag(*check_problem(record, S), offsets, check_feedthrough(feedthrough) is not False)


def regulate_directly(
    record: Records,
    S: Any,
    decay: Any = None,
    *,
    lag: Any = None,
    state_weight: Any = None,
    input_weight: Any = None,
    method: str | None = None,
    noise_bound: NoiseBound | None = None,
    offsets: bool | None = None,
    feedthrough: bool | None = None,
    screen: bool = True,
    throw: bool = True,
    search: LagSearch | None = None,
    measured: tuple[int, ...] = (),
) -> Regulator:
    """`regulate` by Algorithm 2, or by state feedback.

    `search` is what `examine_record` found, if it was asked. `measured` lists the inputs that are logged disturbances.
    """
    records, exo = check_problem(record, S)
    first = records[0]
    inputs, errors, states = len(first.input_names), len(first.output_names), len(first.state_names)
    if measured and not states:
        raise InputError(
            "Without recorded states, measured inputs need a design on an estimate. Leave out lag and noise_bound."
        )
    if states:
        as_records(records, "With recorded states, regulate")
    driven = inputs - len(measured)
    check_square(errors, driven)
    settings = check_settings(
        first.u.dtype, states or errors, driven, decay, state_weight, input_weight, method, noise_bound
    )
    stated, bounded = check_feedthrough(feedthrough), noise_bound is not None
    # A sample that breaks a noise bound contradicts it, and is not to be hidden.
    asked = _Decisions(
        exo, Layout(inputs, errors, states), stated, bool(screen) and not bounded, bounded, tuple(measured)
    )
    if states and lag is not None:
        raise InputError("lag is for error feedback, but this record has states. Leave out the lag, or the states.")
    inner = settings.decay if decay is not None else np.asarray(_internal_decay(exo), first.u.dtype)
    with one_thread():
        if states or lag is not None:
            choices, findings, warnings = _take_state(records, asked, lag, offsets)
        else:
            choices, findings, warnings = _choose_state(records, asked, offsets, search)
        urgency = np.asarray(_settle_urgency(records, choices, findings.profile, inner, settings), first.u.dtype)
    return DesignCall(_run, first, (choices,), (inner, urgency, settings)).run(
        records, throw, warnings, findings=findings
    )


def _take_state(
    records: tuple[Record, ...], asked: _Decisions, lag: Any, offsets: bool | None
) -> tuple[_Decisions, _Findings, tuple[str, ...]]:
    """The choices where the state is recorded, or its lag is given."""
    layout, lags = asked.layout, asked.lags
    if lag is not None:
        longest, lags = check_lag(lag, layout.outputs)
        layout = dataclasses.replace(layout, lag=longest, checked=False, feedthrough=asked.stated is not False)
    offsets, warnings = asked.exo.settle_offsets(records, layout, offsets)
    choices = dataclasses.replace(asked, layout=layout, offsets=offsets, lags=lags)
    choices.require(records)
    findings = _screen(records, choices)
    return _thin(records, _adopt(choices, findings.screening, records)), findings, warnings


def _choose_state(
    records: tuple[Record, ...], asked: _Decisions, offsets: bool | None, search: LagSearch | None
) -> tuple[_Decisions, _Findings, tuple[str, ...]]:
    """The choices where the lag is left to the data. It is searched again if screening changes the regression."""
    search = search or search_lag(records, asked.exo, offsets, asked.stated is not False)
    screening = screen_errors(known(records), search.profile, asked.screen, asked.stated)
    choices = _adopt(dataclasses.replace(asked, layout=search.layout), screening, records)
    if not screening.undithered and (screening.faults or choices.layout != search.layout):
        search = search_lag(_leave_out(records, screening.faults), asked.exo, offsets, choices.layout.feedthrough)
    choices = dataclasses.replace(
        choices, layout=dataclasses.replace(choices.layout, lag=search.layout.lag), offsets=search.offsets
    )
    return _thin(records, choices), _Findings(screening, search.profile), search.warnings


def _screen(records: tuple[Record, ...], choices: _Decisions) -> _Findings:
    """Screen concrete records. Traced ones as long as the first are taken to have its bad samples."""
    values = known(records)
    if values is None:
        faults = carry_faults(records, choices.lengths, choices.faults)
        return _Findings(Screening(experiments=len(records), faults=faults))
    if choices.layout.states:
        found = screen_states(values, choices.modes) if choices.stated is None else Screening()
        controlled = tuple(each for each in found.feedback.controlled if each not in choices.measured)
        return _Findings(dataclasses.replace(found, feedback=found.feedback._replace(controlled=controlled)))
    profile = profile_errors(values, choices.modes, choices.stated is not False)
    screening = screen_errors(values, profile, choices.screen, choices.stated)
    return _Findings(screening, None if screening.faults else profile)


def _adopt(choices: _Decisions, screening: Screening, records: tuple[Record, ...]) -> _Decisions:
    """The choices, with what screening found in the first record."""
    lengths = tuple(each.samples for each in records) if screening.faults else ()
    choices = dataclasses.replace(
        choices, feedback=bool(screening.feedback.controlled), faults=screening.faults, lengths=lengths
    )
    direct = bool(choices.layout.states) or choices.feedthrough or choices.cautious
    return dataclasses.replace(choices, layout=dataclasses.replace(choices.layout, feedthrough=direct))


def _thin(records: tuple[Record, ...], choices: _Decisions) -> _Decisions:
    """Settle each error's lag. A certificate covers all plants of the lag in use, and so keeps it whole."""
    layout, values = choices.layout, known(records)
    if layout.states or choices.lags:
        return choices
    if values is None or choices.bounded:
        return dataclasses.replace(choices, lags=(layout.lag,) * layout.outputs)
    return dataclasses.replace(choices, lags=thin_lags(_leave_out(values, choices.faults), layout, choices.modes))


def _leave_out(records: tuple[Record, ...], faults: tuple[Fault, ...]) -> tuple[Record, ...]:
    return leave_out(records, mark_faults(records, faults)) if faults else records


def _settle_urgency(
    records: tuple[Record, ...], choices: _Decisions, profile: LagProfile | None, inner: Any, settings: Settings
) -> float:
    """Error feedback from a noisy record is slowed to what that supports, unless the user has a say in the gain."""
    given = settings.state_weight is not None or settings.input_weight is not None or choices.bounded
    values = known((records, inner, settings))
    if given or values is None or choices.layout.states or (profile is not None and profile.clean):
        return 1.0
    records, inner, settings = values
    data, recipe, _ = _compress(choices.require(_leave_out(records, choices.faults)), choices, settings)
    return choose_urgency(data, recipe, inner, settings)


def _compress(
    records: tuple[Record, ...], choices: _Decisions, settings: Settings
) -> tuple[Compressed, StateDefinition, tuple[Matrix, ...]]:
    """The data less the exosystem's signals, the state that is fed back, and those signals."""
    layout = choices.layout
    columns = range(layout.states) if layout.states else state_columns(layout, choices.lags).tolist()
    Phi, Psi = (each.astype(records[0].u.dtype) for each in choices.exo.internal_model(layout.outputs))
    recipe = StateDefinition(
        strip_signals(records[0]), layout, tuple(columns), choices.modes, Phi, Psi, choices.measured
    )
    hidden = hidden_signals(records, layout, choices.modes)
    return compress(records, layout, False, hidden, settings.headroom), recipe, hidden


def _run(
    records: tuple[Record, ...],
    choices: _Decisions,
    inner: Any,
    urgency: Any,
    settings: Settings,
    findings: _Findings | None = None,
) -> Outcome:
    layout, eigenvalues = choices.layout, choices.exo.eigenvalues
    frequencies = eigenvalues[eigenvalues.imag >= -1e-9].astype(complex_type(records[0].u.dtype))
    screening, profile = findings or _screen(records, choices)
    records = choices.require(_leave_out(records, screening.faults))
    data, recipe, hidden = _compress(records, choices, settings)
    design, relation = design_regulator(
        data, recipe, choices.feedthrough, choices.cautious, frequencies, inner, urgency, settings
    )
    if screening.undithered:
        design = fail_if_unexplained(design, np.True_, Status.NOT_EXCITED)
    else:
        whole = choices.feedthrough or choices.cautious
        unexplained = predictable(records, data, relation, hidden if whole else None, profile, choices.feedthrough)
        design = fail_if_unexplained(design, unexplained, Status.UNEXPLAINED if layout.states else Status.LAG_TOO_SHORT)
    design = replace(design, lag=None if layout.states else (layout.lag, *choices.lags))
    warnings = _list_caveats(records, choices, screening) + _doubt_lag(layout, screening, profile)
    warnings += _admit_coupling(design, settings)
    return warn_if_uncertified(design, warnings), lambda: _explain(design, records, choices, screening)


def _list_caveats(records: tuple[Record, ...], choices: _Decisions, screening: Screening) -> tuple[str, ...]:
    layout, caveats = choices.layout, []
    if screening.undithered or known(records) is None:
        screening = Screening()
    elif screening.feedback.controlled and (choices.feedthrough or choices.cautious):
        screening = dataclasses.replace(screening, feedback=screening.feedback._replace(controlled=()))
        caveats.append(
            "The log was taken under feedback, which is hard to tell from feedthrough. The certificate allows for both."
            if choices.cautious
            else "The log was taken under feedback, but refit keeps the first design's feedthrough, which may absorb "
            "the controller. Call regulate on it instead."
        )
    if not layout.states and not layout.checked and layout.missing(records, len(choices.modes)) >= 0:
        caveats.append(
            "The record has no sample to spare, so the lag could not be checked. If it is too short, the loop may be "
            "unstable."
        )
    return (*screening.warnings, *caveats)


def _doubt_lag(layout: Layout, screening: Screening, profile: LagProfile | None) -> tuple[str, ...]:
    """A warning if a noisy record shows more memory than the lag holds. `sensitivity` knows nothing of that bias."""
    if profile is None or profile.clean or screening.undithered:
        return ()
    if max(screening.onsets, default=0) > layout.lag:
        cause = f"The errors respond only after a dead time of about {max(screening.onsets)} samples"
    elif profile.biased(layout.lag):
        cause = f"Lag {profile.akaike} explains the record markedly better"
    else:
        return ()
    return (f"{cause}, so the plant is biased at lag {layout.lag}, and the true loop may be unstable. Raise the lag.",)


def _admit_coupling(design: Regulator, settings: Settings) -> tuple[str, ...]:
    """A warning for each measured disturbance that still reaches the errors."""
    if not isinstance(design, DecouplingRegulator) or is_traced(design) or not design.ok:
        return ()
    inverse = "an unstable inverse" if settings.decay == 1 else "an inverse that is unstable, or slower than decay"
    cause = (
        "the record is noisy"
        if design.noisy
        else f"it acts on the errors sooner than the inputs can, or cancelling it would take {inverse}"
    )
    return tuple(
        f"{name!r} cannot be decoupled exactly: {cause}. The best causal, stable feedforward leaves {100 * left:.3g}% "
        "of the error that it would cause without any."
        for name, decoupled, left in zip(design.measured, design.decoupled, design.disturbance_left, strict=True)
        if not decoupled
    )


def check_square(errors: int, inputs: int) -> None:
    """Refuse more errors than inputs."""
    if errors > inputs:
        raise DesignError(
            f"There are more errors ({errors}) than inputs ({inputs}), and each error needs an input of its own to be "
            "driven to zero. Regulate fewer errors, or add actuators."
        )


def _internal_decay(exo: Exosystem) -> float:
    """Telling two frequencies apart faster than they beat would take a large gain."""
    gaps = np.abs(exo.eigenvalues[:, None] - exo.eigenvalues)
    return max(_INTERNAL_DECAY, 1 - gaps[gaps > 1e-6].min(initial=1) / 2)


def _explain(design: Regulator, records: tuple[Record, ...], choices: _Decisions, screening: Screening) -> str:
    status = int(design.status)
    if status == Status.NOT_EXCITED:
        return screening.unexcited or explain_excitation(design, records, choices.layout)
    if status == Status.UNEXPLAINED and not choices.layout.states:
        return "The errors hold a lasting signal that neither the inputs nor S can generate."
    if status == Status.UNEXPLAINED and choices.feedthrough:
        return "(A log taken under feedback from the errors, with no dither, looks alike: then pass feedthrough=False.)"
    if choices.cautious and screening.feedback.controlled:
        return (
            "This log was taken under feedback, where feedthrough is hard to tell from the controller, and a "
            "certificate has to allow for both. If the plant has none, pass feedthrough=False."
        )
    return ""
