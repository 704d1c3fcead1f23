"""The state for error feedback: past inputs and errors, as few as explain the record."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxsylv.core import MAX_LAG, DataError, InputError, as_count, epsilon, known, one_thread
from jaxsylv.data import (
    LagProfile,
    Layout,
    Record,
    before_blow_up,
    exact_residual,
    host_factor,
    longest_lag,
    profile_lags,
    with_ridge,
)
from jaxsylv.linalg import host_triangle

from .._exosystem import Exosystem

# The most states that the lag chosen for a noisy record may come to.
_MOST_STATES = 200
# The rows per regressor with which a lag is judged. A design needs no error bars, and so fewer than a model does.
_ROOM = 2


class LagSearch(NamedTuple):
    """The lag that suits a record, in its layout, whether offsets are removed, and whether the record blows up."""

    layout: Layout
    offsets: bool
    warnings: tuple[str, ...]
    profile: LagProfile
    blown_up: bool

    @property
    def clean(self) -> bool:
        """Whether that lag explains the record down to rounding."""
        return self.profile.clean


def state_columns(layout: Layout, lags: Sequence[int] | np.ndarray) -> np.ndarray:
    """The data matrix's columns in the state: all past inputs, and `lags[i]` past values of error `i`."""
    channel, delay = (index[: layout.regressors] for index in layout.columns)
    return np.flatnonzero((delay > 0) & (delay <= np.r_[np.full(layout.inputs, layout.lag), lags][channel]))


def shift_register(layout: Layout, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """`(Z, of_input, of_error)` with `state₊ = Z state + of_input u + of_error e`."""
    channel, delay = (index[columns, None] for index in layout.columns)
    newest = (delay == 1) & (channel == np.arange(layout.inputs + layout.outputs))
    return 1.0 * ((channel == channel.T) & (delay == delay.T + 1)), *np.hsplit(1.0 * newest, [layout.inputs])


def check_lag(lag: Any, errors: int) -> tuple[int, tuple[int, ...]]:
    """The inputs' lag; and each error's, if they are listed."""
    longest, *own = (as_count(each, "lag", 0, MAX_LAG) for each in (lag if np.ndim(lag) else [lag]))
    if longest < 1 or (own and (len(own) != errors or max(own) > longest)):
        raise InputError(f"lag must be at least 1; or list the inputs' lag and then the {errors} errors', none longer.")
    return longest, tuple(own)


def profile_errors(records: Sequence[Record], modes: np.ndarray, feedthrough: bool) -> LagProfile | None:
    """How well each lag explains concrete records; `None` if they are too short to check any."""
    layout = Layout(len(records[0].input_names), len(records[0].output_names), feedthrough=feedthrough)
    if layout.missing(records, len(modes)) > 0:
        return None
    with one_thread():
        return profile_lags(records, False, feedthrough, modes, _ROOM)


def search_lag(records: Sequence[Record], exo: Exosystem, offsets: bool | None, feedthrough: bool) -> LagSearch:
    """The first lag that explains a clean record, or the best by the corrected Akaike criterion for a noisy one."""
    values = known(records)
    if values is None:
        raise InputError(
            "The lag sets array shapes, so it cannot be chosen from traced data. Call once outside jit or vmap, and "
            "use that result's refit, or pass its lag as lag=."
        )
    layout = Layout(len(records[0].input_names), len(records[0].output_names), feedthrough=feedthrough)
    for removed in [True, False] if offsets is None and exo.lacks_constant else [offsets is not False]:
        profile = profile_errors(values, exo.modes(removed), feedthrough)
        if profile is not None and (profile.clean or not profile.cramped):
            most = max(_MOST_STATES // (layout.inputs + layout.outputs), 1)
            lag = profile.shortest if profile.clean else min(profile.akaike, most)
            kept = "The record is too short to remove constant offsets, so they are taken as zero."
            warnings = () if removed or offsets is not None else (kept,)
            return LagSearch(
                dataclasses.replace(layout, lag=lag),
                removed,
                warnings,
                profile,
                before_blow_up(values, layout) is not None,
            )
    tried = 0 if profile is None else longest_lag(values, layout, len(exo.modes(removed)), 1, 1)
    have, following = sum(record.samples for record in records), dataclasses.replace(layout, lag=tried + 1)
    needed = have + max(following.missing(records, len(exo.modes(offsets is not False))), 1)
    raise DataError(
        f"Too few samples: no lag up to {tried} explains these {have}, and trying lag {following.lag} needs "
        f"{needed}. A noisy record needs several times as many. Record more, or pass lag= if you know it."
    )


def thin_lags(records: Sequence[Record], layout: Layout, modes: np.ndarray) -> tuple[int, ...]:
    """Shorten one error's lag after another, for as long as a clean record stays explained.

    With several errors, or too long a lag, the past samples are dependent. What is left here is a true state.
    """
    factor, rows = host_factor(records, layout, modes)
    lags, eps = np.full(layout.outputs, layout.lag), epsilon(factor)
    allowed = 30 * _measure_residuals(factor, layout, lags) + 100 * eps
    # The residuals here include the rounding of the coefficients, which is some hundreds of eps in float32.
    while allowed.max() < 30 * max(exact_residual(eps), 300 * eps) and lags.any():
        trials = [lags - step for step in np.eye(len(lags), dtype=int) if (lags - step).min() >= 0]
        excess = [np.max(_measure_residuals(factor, layout, trial) / allowed) for trial in trials]
        if min(excess) > 1 or rows < layout.direct + layout.inputs * layout.lag + lags.sum():
            break
        lags = trials[int(np.argmin(excess))]
    return tuple(int(each) for each in lags)


def _measure_residuals(factor: np.ndarray, layout: Layout, lags: np.ndarray) -> np.ndarray:
    """Per error, the residual with these lags, plus the rounding that its coefficients would cause."""
    used = np.r_[: layout.direct, state_columns(layout, lags)]
    R = host_triangle(with_ridge(factor[:, np.r_[used, layout.regressors : layout.width]]))
    theta = scipy.linalg.solve_triangular(R[: len(used), : len(used)], R[: len(used), len(used) :])
    return np.linalg.norm(R[len(used) :, len(used) :], axis=0) + epsilon(R) * np.linalg.norm(theta, axis=0)
