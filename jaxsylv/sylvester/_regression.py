"""From a user's record and settings to a predictor: the record screened, and the lag chosen or checked."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import (
    MAX_LAG,
    DataError,
    InputError,
    Status,
    as_choice,
    as_count,
    as_matrix,
    first_failure,
    known,
    one_thread,
)
from jaxsylv.data import (
    LagProfile,
    Layout,
    Record,
    Records,
    as_records,
    find_good,
    find_missing,
    lag_too_short,
    leave_out,
    longest_lag,
    mark_intact,
    probe_layout,
    profile_lags,
)
from jaxsylv.screening import (
    Screening,
    add_rest,
    check_feedthrough,
    delay_records,
    leave_out_missing,
    mark_faults,
    screen_records,
)

from ._predictor import ESTIMATORS, Predictor, fit_predictor, with_instruments


@dataclasses.dataclass(frozen=True)
class RegressionSettings:
    """How to regress. The first six are the arguments of `moments`.

    Attributes:
        inside: Whether answers are wanted well inside the unit circle, where the shortest exact lag is the best.
        delay: Each input's dead time, which is taken out of the records.
        at_rest: Whether to put a rest in front of them.
        span_delay: Whether a chosen lag is to reach over any dead time that is found.
        measured: The inputs that no controller can move.
    """

    lag: int | None = None
    estimator: str = "least_squares"
    C: Any = None
    offsets: bool | None = None
    feedthrough: bool | None = None
    screen: bool = True
    inside: bool = False
    delay: tuple[int, ...] = ()
    at_rest: bool = False
    span_delay: bool = True
    measured: tuple[int, ...] = ()

    def prepare(self, records: Sequence[Record]) -> tuple[Record, ...]:
        """Screened records, as the predictor is to see them."""
        return delay_records([add_rest(each) for each in records] if self.at_rest else records, self.delay)


@dataclasses.dataclass(frozen=True)
class Regression:
    """The records in use, their columns, and the matrix that reads the outputs off the targets `[x; y]`.

    Attributes:
        screened: The user's records, with only their bad samples left out.
    """

    settings: RegressionSettings
    screened: tuple[Record, ...]
    records: tuple[Record, ...]
    layout: Layout
    readout: Any
    offsets: bool
    profile: LagProfile | None
    screening: Screening
    warnings: tuple[str, ...]

    @property
    def lag(self) -> int | None:
        """The lag, or `None` when states take its place."""
        return None if self.layout.states else self.layout.lag

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """The names of what `readout` gives, if the record has them."""
        first = self.records[0]
        names = first.output_names if self.layout.outputs else first.state_names
        return names if len(names) == len(self.readout) else None

    def with_delay(self, delay: tuple[int, ...]) -> "Regression":
        """The regression for the plant without this dead time."""
        settings = dataclasses.replace(self.settings, delay=delay)
        return self if self.layout.states else _pose_lagged(self.screened, settings, self.screening, None)

    def fit(self) -> tuple[Predictor, Any]:
        """The predictor, and any status that rules out every answer from it."""
        predictor = fit_predictor(self.records, self.layout, self.offsets)
        return predictor, self.find_objection(predictor)

    def find_objection(self, predictor: Predictor) -> Any:
        """Any status that rules out every answer from this predictor of the records."""
        too_short: Any = False
        if self.profile is not None:
            too_short = self.profile.too_short(self.layout.lag)
        elif not self.layout.states and (probe := probe_layout(self.records, self.layout, self.offsets)):
            too_short = lag_too_short(self.records, probe, predictor.misfit, predictor.data.floor)
        return first_failure((bool(self.screening.undithered), Status.NOT_EXCITED), (too_short, Status.LAG_TOO_SHORT))

    def explain(self, status: Any) -> str:
        """The particulars of a status that concerns the lag or the inputs."""
        if int(status) != Status.LAG_TOO_SHORT or self.profile is None:
            return self.screening.unexcited
        lag, residuals, best = self.layout.lag, self.profile.residuals, self.profile.best
        return f"Lag {lag} leaves a residual of {residuals[lag]:.1e}, where lag {best} leaves {residuals[best]:.1e}."


def pose_regression(record: Records, settings: RegressionSettings) -> Regression:
    """Decide which signals to use. States are used when there are some, unless a lag is given for the outputs."""
    records = as_records(record)
    first, lag = records[0], settings.lag
    as_choice(settings.estimator, "estimator", ESTIMATORS)
    check_feedthrough(settings.feedthrough)
    if settings.C is not None and not first.state_names:
        raise InputError("C reads outputs off the states, but the record has no states x. Leave C out.")
    if first.state_names and (lag is None or settings.C is not None or not first.output_names):
        return _pose_from_states(as_records(records, "A call that works from the states"), settings)
    if lag is not None:
        layout = Layout(len(first.input_names), len(first.output_names), lag=as_count(lag, "lag", 1, MAX_LAG))
        layout.require(settings.prepare(records), settings.offsets is not False)
    values = known(records)
    if values is None:
        return _pose_lagged(records, settings, Screening(), None)
    with one_thread():
        profile = _profile(_leave_out_missing(values, settings), settings, settings.feedthrough is not False)
        screening = screen_records(values, profile.clean, settings.screen, settings.feedthrough, settings.measured)
        unchanged = not screening.faults and not screening.feedback.controlled
        screened = leave_out(records, mark_faults(records, screening.faults))
        return _pose_lagged(screened, settings, screening, profile if unchanged else None)


def _leave_out_missing(records: Sequence[Record], settings: RegressionSettings) -> Sequence[Record]:
    """The records without their missing readings, if enough whole stretches lie between those."""
    count = sum(int(missing.sum()) for missing in map(find_missing, records) if missing is not None)
    if not count:
        return records
    records, first = leave_out_missing(records), records[0]
    layout = Layout(len(first.input_names), len(first.output_names), lag=settings.lag or 1)
    whole = sum(int(mark_intact(find_good(each), layout.lag).sum()) for each in records)
    if whole <= layout.width + len(records):
        raise DataError(
            f"With {count:,} missing readings (NaN), too few stretches of {layout.lag + 1} whole samples are left for "
            "a regression. Keep only the rows at which the outputs are read, or record more."
        )
    return records


def _pose_from_states(records: tuple[Record, ...], settings: RegressionSettings) -> Regression:
    first, C = records[0], settings.C
    if settings.lag is not None:
        raise InputError("A lag applies to recorded outputs, but this call works from the states. Leave it out.")
    layout = Layout(len(first.input_names), len(first.output_names) if C is None else 0, len(first.state_names))
    readout = np.eye(layout.targets, dtype=first.u.dtype)[-(layout.outputs or layout.states) :]
    readout = readout if C is None else as_matrix(C, "C", (None, layout.states), first.u.dtype)
    return _finish(settings, records, records, layout, readout, settings.offsets, None, Screening(), [])


def _profile(records: Sequence[Record], settings: RegressionSettings, feedthrough: bool) -> LagProfile:
    return profile_lags(settings.prepare(records), settings.offsets is not False, feedthrough)


def _pose_lagged(
    screened: tuple[Record, ...], settings: RegressionSettings, screening: Screening, profile: LagProfile | None
) -> Regression:
    first, records, offsets = screened[0], settings.prepare(screened), settings.offsets is not False
    direct = not screening.feedback.controlled if settings.feedthrough is None else bool(settings.feedthrough)
    layout = Layout(len(first.input_names), len(first.output_names), feedthrough=direct)
    warnings: list[str] = []
    if profile is None and known(screened) is not None:
        profile = _profile(known(screened), settings, direct)
    if profile is None and settings.lag is None:
        raise InputError(
            "The lag sets array shapes, so it cannot be chosen from traced data. Call once outside jit or vmap, and "
            "pass that result's lag as lag=."
        )
    lag = int(settings.lag or 0)
    if profile is not None:
        lag = lag or (profile.shortest if settings.inside else profile.best)
        lag, warnings = _span_delay(known(screened), settings, screening.onsets, layout, lag, profile)
        if settings.estimator != "instrumental" and profile.biased(lag):
            warnings.append(
                f"Lag {profile.best} explains the record markedly better than lag {lag}. The result is biased, by "
                "more than its standard errors show; raise the lag or leave it out."
            )
    while settings.lag is None and settings.estimator == "instrumental" and lag > 1:
        if with_instruments(dataclasses.replace(layout, lag=lag)).missing(records, offsets) <= 0:
            break
        lag -= 1
    readout = np.eye(layout.outputs, dtype=first.u.dtype)
    return _finish(
        settings,
        screened,
        records,
        dataclasses.replace(layout, lag=lag),
        readout,
        offsets,
        profile,
        screening,
        warnings,
    )


def _span_delay(
    records: Sequence[Record],
    settings: RegressionSettings,
    onsets: tuple[int, ...],
    layout: Layout,
    lag: int,
    profile: LagProfile,
) -> tuple[int, list[str]]:
    """The lag, lengthened over a dead time that it falls short of; or, if it was given, a warning."""
    if not settings.span_delay or any(settings.delay) or max(onsets, default=0) < lag:
        return lag, []
    late = _profile(records, dataclasses.replace(settings, delay=onsets), layout.feedthrough)
    if not late.residuals[late.best] < 0.95 * profile.residuals[min(lag, len(profile.residuals) - 1)]:
        return lag, []
    longer = max(onsets) + late.best
    if settings.lag is None and dataclasses.replace(layout, lag=2 * longer).missing(records, 1) <= 0:
        return longer, []
    return lag, [
        f"The outputs respond only after a dead time of about {max(onsets)} samples, which lag {lag} does not reach. "
        'The result is wrong by more than its standard errors show. Raise the lag, or call reduce with delay="auto".'
    ]


def _finish(
    settings: RegressionSettings,
    screened: tuple[Record, ...],
    records: tuple[Record, ...],
    layout: Layout,
    readout: Any,
    offsets: bool | None,
    profile: LagProfile | None,
    screening: Screening,
    warnings: list[str],
) -> Regression:
    """Check that there are samples enough."""
    layout = with_instruments(layout) if settings.estimator == "instrumental" else layout
    offsets, dropped = layout.room_for_offsets(records, offsets)
    used = layout.require(records, offsets)
    warnings = [*screening.warnings, *warnings, *dropped]
    if len(used) < len(records):
        warnings.append(f"{len(records) - len(used)} of the records are shorter than the lag, and were not used.")
    if profile is not None and not profile.clean and longest_lag(records, layout, offsets, 3) < 6:
        warnings.append(
            "The record is so short that a longer lag could not be tried, so the result may be off by more than its "
            "standard errors show. Record more samples."
        )
    return Regression(settings, screened, used, layout, readout, offsets, profile, screening, tuple(warnings))
