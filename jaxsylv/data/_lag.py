"""Choosing the lag from concrete data, and checking a given one."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxsylv.core import column_norms, epsilon, host_triangle, kernel, known, on_host

from ._compress import channel_scale, mode_basis, remove_leading, with_ridge
from ._layout import Layout, before_blow_up, growth_floor
from ._record import Record
from ._regress import regress
from ._screened import find_good, find_runs

# The drop in the residual, from one lag to the next, that marks a clean plant's exact lag.
CLIFF = 300

_LADDER = (64, 256, 512)
_MOST_COLUMNS = 1300
_MOST_ENTRIES = 3_000_000
_CHEAP = 3e8  # rows × columns², for a factorisation that is worth doing on the off chance


@dataclasses.dataclass(frozen=True)
class LagProfile:
    """How well each lag explains a record.

    Attributes:
        residuals: Entry `l` is the worst output's one-step residual at lag `l`, relative to that output's size.
        best: The lag to use.
        shortest: On a clean record, the first lag that explains it; else `best`.
        clean: Whether some lag explains the record down to rounding.
    """

    residuals: np.ndarray
    best: int
    shortest: int
    clean: bool

    def too_short(self, lag: int) -> bool:
        """Whether `lag` leaves far more unexplained than a longer lag does."""
        if lag >= self.best:
            return False
        return bool(falls_short(self.residuals[lag], self.residuals[self.best], epsilon(self.residuals)))

    def biased(self, lag: int) -> bool:
        """Whether the best lag explains markedly more than `lag` does."""
        return lag < self.shortest and bool(self.residuals[lag] > 1.1 * self.residuals[self.best])


def falls_short(residual: Any, attainable: Any, eps: float) -> Any:
    """Whether a residual is well above rounding, and far above what a longer memory attains."""
    return (residual > max(eps**0.5, 1e3 * eps)) & (attainable < eps**0.25 * residual)


def host_factor(
    records: Sequence[Record], layout: Layout, offsets: bool, modes: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, int]:
    """As `compress`, with the ridge, for the choice of lag: `(triangular factor, scale, free rows)`.

    Long records are thinned evenly, and repeated rows, which hold nothing new, count once.
    """
    records = on_host([record for record in records if layout.rows(record)])
    experiments = [layout.signals(record) for record in records]
    floor = growth_floor(experiments, layout.inputs)
    total = sum(len(signals) - layout.history for signals in experiments)
    share = min(1.0, max(_MOST_ENTRIES / layout.width, 4 * layout.width) / total)
    spent = int(offsets) if modes is None else len(modes)
    factors, count = [], 0
    for record, signals in zip(records, experiments, strict=True):
        rows = spread_rows(len(signals) - layout.history, share)
        matrix, weights = layout.gather(signals, rows, floor, layout.usable(record))
        hidden = np.ones((len(rows), spent), matrix.dtype) if modes is None else mode_basis(modes, rows[-1] + 1)[rows]
        count += max(len(np.unique((matrix * np.cos(np.arange(layout.width))).sum(axis=1))) - spent, 0)
        factors.append(host_triangle(np.hstack([weights[:, None] * hidden.astype(matrix.dtype), matrix])))
    scale = channel_scale(np.vstack(factors)[:, spent:], layout)
    factor = np.vstack([factor[spent:, spent:] for factor in factors])
    return host_triangle(with_ridge(factor / scale[layout.columns[0]])), scale, count


def spread_rows(count: int, share: float) -> np.ndarray:
    """This share of `count` rows, evenly spread."""
    return np.linspace(0, count - 1, int(np.ceil(share * count))).round().astype(int)


def longest_lag(records: Sequence[Record], layout: Layout, offsets: bool, rows_per_column: int) -> int:
    """The longest lag that leaves this many rows per regressor and two to spare; at least 1."""
    lags = np.arange(1, max(2, min(_LADDER[-1], _MOST_COLUMNS // (layout.inputs + layout.outputs)) + 1))
    rows = sum(np.maximum(_count_rows(record, lags) - offsets, 0) for record in records)
    enough = rows >= rows_per_column * (layout.inputs + lags * (layout.inputs + layout.outputs)) + 2
    return max(int(np.sum(enough)), 1)


def _count_rows(record: Record, lags: np.ndarray) -> np.ndarray:
    """The usable rows at each lag."""
    good = known(find_good(record))
    stretches = np.diff(find_runs(np.ones(record.samples, bool) if good is None else np.asarray(good)))
    return np.maximum(stretches - lags, 0).sum(axis=0)


def profile_lags(records: Sequence[Record], offsets: bool = True, feedthrough: bool = True) -> LagProfile:
    """Find how the one-step residual falls with the lag. All lags up to a limit share one factorisation.

    A noisy record gets a little more than the lag of the corrected Akaike criterion, since error bars need the bias
    to be well under the spread. A clean record gets the lag at which the residual reaches rounding.
    """
    first = records[0]
    layout = Layout(len(first.input_names), len(first.output_names), feedthrough=feedthrough)
    layout.require(records, offsets)
    early = before_blow_up(records, layout)
    if early is None:
        return _search(records, layout, offsets)
    # The whole of such a record shows a clean plant's exact lag as a cliff. Anything else needs its early part.
    for share in (4, 2, 1):
        limit = min(max(each.samples for each in early) // share, longest_lag(records, layout, offsets, 1), _LADDER[0])
        profile = _profile(records, dataclasses.replace(layout, lag=max(limit, 1)), offsets)
        if profile.clean and profile.residuals[profile.best - 1] > CLIFF * profile.residuals[profile.best]:
            return profile
    return _search(early if layout.missing(early, offsets) <= 0 else records, layout, offsets)


def _search(records: Sequence[Record], layout: Layout, offsets: bool) -> LagProfile:
    roomy, most = (longest_lag(records, layout, offsets, rows) for rows in (3, 1))
    samples = sum(record.samples for record in records)

    def cheap(lag: int) -> bool:
        return samples * (lag * (layout.inputs + layout.outputs)) ** 2 < _CHEAP

    limits = sorted({min(limit, roomy) for limit in _LADDER})
    for limit, following in zip(limits, [*limits[1:], most], strict=True):
        profile = _profile(records, dataclasses.replace(layout, lag=limit), offsets)
        settled = profile.best <= 0.7 * limit
        if settled and (profile.clean or not cheap(following)):
            return profile
    if most > roomy and (not settled or cheap(most)):
        crowded = _profile(records, dataclasses.replace(layout, lag=most), offsets)
        if crowded.residuals[crowded.best] < 0.1 * profile.residuals[profile.best]:
            return crowded
    return profile


def _profile(records: Sequence[Record], layout: Layout, offsets: bool) -> LagProfile:
    factor, _, rows = host_factor(records, layout, offsets)
    eps = epsilon(factor)
    used = layout.direct + (layout.inputs + layout.outputs) * np.arange(layout.lag + 1)
    used = used[: max(int(np.sum(used <= rows - 2)), 2)]
    squares = np.cumsum(factor[::-1, layout.regressors :].astype(float) ** 2, axis=0)[::-1][used]
    spare = np.maximum(rows - used, 1)
    residuals = np.sqrt(squares.max(axis=1) * max(rows, 1) / spare).astype(factor.dtype)
    criterion = rows * np.log(squares).mean(axis=1) + 2 * (used + 1) * rows / np.maximum(spare - 2, 0.5)
    best = 1 + int(np.argmin(criterion[1:]))
    last = len(used) - 1
    if residuals[1:].min() > max(eps ** (2 / 3), 30 * eps):
        # The best lag grows as the log of the length, and a long record was judged on a share of its rows.
        thinned = np.log(max(sum(map(layout.rows, records)), 2)) / np.log(max(rows, 2)) if rows > 1000 else 1
        best = min(
            int(np.ceil(1.25 * round(thinned, 1) * best)), last, max(best, longest_lag(records, layout, offsets, 3))
        )
        return LagProfile(residuals, best, best, clean=False)
    level = max(residuals[best], eps)
    # A plant of low order shows as a cliff. Past it the residual drifts down a little as rounding averages out.
    cliffs = np.flatnonzero((residuals[:-1] > CLIFF * residuals[1:]) & (residuals[1:] < CLIFF * level))
    if len(cliffs):
        return LagProfile(residuals, int(cliffs[0]) + 1, int(cliffs[0]) + 1, clean=True)
    shortest, settled = (1 + int(np.argmax(residuals[1:] <= slack * level)) for slack in (30, 3))
    return LagProfile(residuals, min(int(np.ceil(1.5 * settled)), last), shortest, clean=True)


def probe_layout(records: Sequence[Record], layout: Layout, offsets: bool) -> Layout | None:
    """The longer layout for `lag_too_short`, if the records are long enough for one."""
    lag = min(max(2 * layout.lag, layout.lag + 16), longest_lag(records, layout, offsets, 2))
    return Layout(layout.inputs, layout.outputs, lag=lag, feedthrough=layout.feedthrough) if lag > layout.lag else None


@kernel
def lag_too_short(records: tuple[Record, ...], probe: Layout, residual: Array, floor: Array) -> Bool[Array, ""]:
    """The check of `LagProfile.too_short` for traced data, at a cost that does not grow with the record.

    The longer lag is fitted to a few rows spread over the records, and judged on the rows between them.
    """
    records = lax.stop_gradient(tuple(record for record in records if probe.rows(record)))
    share = min(1.0, 3 * (probe.width + len(records)) / sum(map(probe.rows, records)))
    raw, centred, growth = [], [], []
    for record in records:
        rows = spread_rows(probe.rows(record), share)
        # Only the first rows of a record that blows up show its noise, and fewer of them under the longer lag.
        chosen = jnp.where(jnp.any(jnp.isfinite(floor)), np.arange(len(rows)), rows)
        matrix, weights = probe.gather(probe.signals(record), chosen, floor)
        growth.append(1 / weights[0])
        raw.append(matrix)
        centred.append(remove_leading(jnp.column_stack([weights, matrix]), 1))
    matrix = jnp.vstack(centred) / channel_scale(jnp.vstack(raw), probe)[probe.columns[0]]
    held = np.arange(len(matrix)) % 4 == 1
    theta, _ = regress(matrix[~held], probe.regressors)
    left = matrix[held, probe.regressors :] - matrix[held, : probe.regressors] @ theta
    return falls_short(residual, 2 * jnp.max(column_norms(left)) * jnp.max(jnp.stack(growth)), epsilon(matrix))
