"""From a user's record and settings to a fitted predictor, with the lag chosen or checked."""

import dataclasses
from typing import Any

import numpy as np

from jaxsylv.core import MAX_LAG, InputError, Status, as_choice, as_count, as_matrix, known, one_thread
from jaxsylv.data import (
    LagProfile,
    Layout,
    Record,
    Records,
    as_records,
    lag_too_short,
    longest_lag,
    probe_layout,
    profile_lags,
)

from ._predictor import ESTIMATORS, Predictor, fit_predictor, with_instruments


@dataclasses.dataclass(frozen=True)
class Regression:
    """The records in use, their columns, and the matrix that reads the outputs off the targets `[x; y]`."""

    records: tuple[Record, ...]
    layout: Layout
    readout: Any
    offsets: bool
    profile: LagProfile | None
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

    def fit(self) -> tuple[Predictor, Any]:
        """The predictor, and whether its lag is too short."""
        predictor = fit_predictor(self.records, self.layout, self.offsets)
        if self.profile is not None:
            return predictor, np.asarray(self.profile.too_short(self.layout.lag))
        probe = None if self.layout.states else probe_layout(self.records, self.layout, self.offsets)
        if probe is None:
            return predictor, np.asarray(False)
        return predictor, lag_too_short(self.records, probe, predictor.misfit, predictor.data.floor)

    def explain(self, status: Any) -> str:
        """The particulars of a status that concerns the lag."""
        if int(status) != Status.LAG_TOO_SHORT or self.profile is None:
            return ""
        lag, residuals, best = self.layout.lag, self.profile.residuals, self.profile.best
        return f"Lag {lag} leaves a residual of {residuals[lag]:.1e}, where lag {best} leaves {residuals[best]:.1e}."


def pose_regression(
    record: Records,
    lag: int | None,
    estimator: str = "least_squares",
    C: Any = None,
    offsets: bool | None = None,
    *,
    inside: bool = False,
) -> Regression:
    """Decide which signals to use. States are used when there are some, unless a lag is given for the outputs.

    `inside` says that answers are wanted well inside the unit circle, where the shortest exact lag is the best.
    """
    records = as_records(record)
    as_choice(estimator, "estimator", ESTIMATORS)
    first = records[0]
    inputs, outputs, states = len(first.input_names), len(first.output_names), len(first.state_names)
    dtype, profile, warnings = first.u.dtype, None, []
    if C is not None and not states:
        raise InputError("C reads outputs off the states, but the record has no states x. Leave C out.")
    if states and (lag is None or C is not None or not outputs):
        if lag is not None:
            raise InputError("A lag applies to recorded outputs, but this call works from the states. Leave it out.")
        layout = Layout(inputs, outputs if C is None else 0, states)
        readout = np.eye(layout.targets, dtype=dtype)[-(layout.outputs or states) :]
        readout = readout if C is None else as_matrix(C, "C", (None, states), dtype)
    else:
        offsets = offsets is not False
        if lag is not None:
            Layout(inputs, outputs, lag=as_count(lag, "lag", 1, MAX_LAG)).require(records, offsets)
        if known(records) is not None:
            with one_thread():
                profile = profile_lags(known(records), offsets)
        if lag is None:
            if profile is None:
                raise InputError(
                    "The lag sets array shapes, so it cannot be chosen from traced data. Call once outside jit "
                    "or vmap, and pass that result's lag as lag=."
                )
            lag = profile.shortest if inside else profile.best
            while estimator == "instrumental" and lag > 1:
                if with_instruments(Layout(inputs, outputs, lag=lag)).missing(records, offsets) <= 0:
                    break
                lag -= 1
        layout, readout = Layout(inputs, outputs, lag=int(lag)), np.eye(outputs, dtype=dtype)
        if profile is not None and estimator != "instrumental" and profile.biased(layout.lag):
            warnings.append(
                f"Lag {profile.best} explains the record markedly better than lag {lag}. The result is biased, by "
                "more than its standard errors show; raise the lag or leave it out."
            )
    layout = with_instruments(layout) if estimator == "instrumental" else layout
    offsets, dropped = layout.room_for_offsets(records, offsets)
    warnings += dropped
    used = layout.require(records, offsets)
    if len(used) < len(records):
        warnings.append(f"{len(records) - len(used)} of the records are shorter than the lag, and were not used.")
    if profile is not None and not profile.clean and longest_lag(records, layout, offsets, 3) < 6:
        warnings.append(
            "The record is so short that a longer lag could not be tried, so the result may be off by more than its "
            "standard errors show. Record more samples."
        )
    return Regression(used, layout, readout, offsets, profile, tuple(warnings))
