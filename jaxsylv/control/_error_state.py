"""The state for error feedback: past inputs and errors, as few as explain the record."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxsylv.core import MAX_LAG, DataError, InputError, as_count, epsilon, host_triangle, known, one_thread
from jaxsylv.data import CLIFF, Layout, Record, before_blow_up, host_factor, with_ridge

from ._exosystem import Exosystem

_MOST_STATES = 200
_PATIENCE = 8


class LagSearch(NamedTuple):
    """The lag that suits a record, whether offsets are removed, and whether that explains it down to rounding."""

    layout: Layout
    offsets: bool
    warnings: tuple[str, ...]
    clean: bool


def state_columns(layout: Layout, lags: Sequence[int] | np.ndarray) -> np.ndarray:
    """The data matrix's columns in the state: all past inputs, and `lags[i]` past values of error `i`."""
    channel, delay = (index[: layout.regressors] for index in layout.columns)
    return np.flatnonzero((delay > 0) & (delay <= np.r_[np.full(layout.inputs, layout.lag), lags][channel]))


def shift_register(layout: Layout, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """`(Z, of_input, of_error)` with `state₊ = Z state + of_input u + of_error e`."""
    channel, delay = (index[columns, None] for index in layout.columns)
    newest = (delay == 1) & (channel == np.arange(layout.inputs + layout.outputs))
    return 1.0 * ((channel == channel.T) & (delay == delay.T + 1)), *np.hsplit(1.0 * newest, [layout.inputs])


def choose_lags(
    records: Sequence[Record], exo: Exosystem, lag: Any, offsets: bool | None, thin: bool, search: LagSearch | None
) -> tuple[Layout, tuple[int, ...], bool, tuple[str, ...]]:
    """The layout, each error's lag, whether offsets are removed, and warnings.

    With `thin`, needless lags are dropped.
    """
    inputs, errors = len(records[0].input_names), len(records[0].output_names)
    values = known(records)
    if lag is not None:
        longest, *own = (as_count(each, "lag", 0, MAX_LAG) for each in (lag if np.ndim(lag) else [lag]))
        if longest < 1 or (own and (len(own) != errors or max(own) > longest)):
            raise InputError(
                f"lag must be at least 1; or list the inputs' lag and then the {errors} errors', none longer."
            )
        layout = Layout(inputs, errors, lag=longest, checked=False)
        offsets, warnings = exo.settle_offsets(records, layout, offsets)
        layout.require(records, offsets and exo.lacks_constant, len(exo.minimal))
        if own:
            return layout, tuple(own), offsets, warnings
    else:
        layout, offsets, warnings, _ = search or search_lag(records, exo, offsets)
    if values is None or not thin:
        return layout, (layout.lag,) * errors, offsets, warnings
    return layout, _thinned(values, layout, exo.modes(offsets)), offsets, warnings


def _factor(records: Sequence[Record], layout: Layout, modes: np.ndarray) -> tuple[np.ndarray, int]:
    factor, _, rows = host_factor(records, layout, False, modes)
    return factor, rows


def _residuals(factor: np.ndarray, layout: Layout, lags: Sequence[int] | np.ndarray) -> np.ndarray:
    """Per error, the residual with these lags, plus the rounding that its coefficients would cause."""
    used = np.r_[np.arange(layout.inputs), state_columns(layout, lags)]
    R = host_triangle(with_ridge(factor[:, np.r_[used, layout.regressors : layout.width]]))
    theta = scipy.linalg.solve_triangular(R[: len(used), : len(used)], R[: len(used), len(used) :])
    return np.linalg.norm(R[len(used) :, len(used) :], axis=0) + epsilon(R) * np.linalg.norm(theta, axis=0)


def search_lag(records: Sequence[Record], exo: Exosystem, offsets: bool | None) -> LagSearch:
    """A record that blows up is trusted whole only if it shows its exact lag as a cliff."""
    values = known(records)
    if values is None:
        raise InputError(
            "The lag sets array shapes, so it cannot be chosen from traced data. Call once outside jit or vmap, and "
            "pass that result's lag as lag=."
        )
    early = before_blow_up(values, Layout(len(records[0].input_names), len(records[0].output_names)))
    with one_thread():
        if early is not None:
            with contextlib.suppress(DataError):
                return _search(values, exo, offsets, cliff_only=True)
        return _search(early or values, exo, offsets, cliff_only=False)


def _exact_residual(eps: float) -> float:
    """The residual below which a lag explains the record up to rounding."""
    return max(eps ** (2 / 3), 300 * eps)


def _search(records: Sequence[Record], exo: Exosystem, offsets: bool | None, cliff_only: bool) -> LagSearch:
    """The first lag that explains a clean record, or the best by the corrected Akaike criterion for a noisy one."""
    inputs, errors = len(records[0].input_names), len(records[0].output_names)
    exact = _exact_residual(epsilon(records[0].u))
    for removed in [True, False] if offsets is None and exo.lacks_constant else [offsets is not False]:
        modes, residuals, criteria, cramped = exo.modes(removed), [], [], False
        for lag in range(1, max(_MOST_STATES // (inputs + errors), 1) + 1):
            layout = Layout(inputs, errors, lag=lag)
            if layout.missing(records, len(modes)) > 0:
                cramped = True
                break
            factor, rows = _factor(records, layout, modes)
            spare, each = max(rows - layout.regressors, 1), _residuals(factor, layout, (lag,) * errors)
            residuals.append(each.max() * np.sqrt(max(rows, 1) / spare))
            if lag > 1 and residuals[-2] < min(exact, 30 * residuals[-1]):
                residuals.pop()
                break
            count = layout.regressors + 1
            criteria.append(
                2 * np.log(each).mean() - np.log(max(rows, 1)) + 2 * count / max(spare - 2, 0.5)
                if rows >= 2 * count
                else np.inf
            )
            if np.isfinite(criteria[-1]) and lag > np.argmin(criteria) + _PATIENCE + lag // 3:
                break
        if residuals and residuals[-1] < min(exact, [1, *residuals][-2] / CLIFF if cliff_only else 1):
            warnings = (
                ()
                if removed or offsets is not None
                else ("The record is too short to remove constant offsets, so they are taken as zero.",)
            )
            return LagSearch(Layout(inputs, errors, lag=len(residuals)), removed, warnings, True)
        best = int(np.argmin(criteria)) + 1 if np.isfinite(criteria).any() else 0
        # Where the samples ran out first, a residual that still falls may be a missing lag and not noise.
        falling = cramped and np.sum(np.isfinite(criteria)) < best + 2
        if best and not falling and not cliff_only:
            return LagSearch(Layout(inputs, errors, lag=best), removed, (), False)
    have, following = sum(record.samples for record in records), Layout(inputs, errors, lag=len(residuals) + 1)
    needed = have + max(following.missing(records, len(exo.modes(offsets is not False))), 1)
    raise DataError(
        f"Too few samples: no lag up to {len(residuals)} explains these {have}, and trying lag {following.lag} needs "
        f"{needed}. A noisy record needs several times as many. Record more, or pass lag= if you know it."
    )


def _thinned(records: Sequence[Record], layout: Layout, modes: np.ndarray) -> tuple[int, ...]:
    """Shorten one error's lag after another, for as long as a clean record stays explained.

    With several errors, or too long a lag, the past samples are dependent. What is left here is a true state.
    """
    factor, rows = _factor(records, layout, modes)
    lags, eps = np.full(layout.outputs, layout.lag), epsilon(factor)
    allowed = 30 * _residuals(factor, layout, lags) + 100 * eps
    while allowed.max() < 30 * _exact_residual(eps) and lags.any():
        trials = [lags - step for step in np.eye(len(lags), dtype=int) if (lags - step).min() >= 0]
        excess = [np.max(_residuals(factor, layout, trial) / allowed) for trial in trials]
        if min(excess) > 1 or rows < layout.inputs * (layout.lag + 1) + lags.sum():
            break
        lags = trials[int(np.argmin(excess))]
    return tuple(int(each) for each in lags)
