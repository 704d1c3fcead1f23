"""Choosing the lag from concrete data, and checking a given one."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from jaxsylv.core import data_kernel, epsilon, held_fixed, known, namespace, portable
from jaxsylv.linalg import Matrix, column_norms, condense, host_triangle

from ._compress import channel_scale, mode_basis, remove_leading, with_ridge
from ._layout import Layout, before_blow_up, growth_floor
from ._record import Record
from ._regress import regress
from ._screened import find_good, find_runs

# The drop in the residual, from one lag to the next, that marks a clean plant's exact lag.
_CLIFF = 300

# The growth of a record that blows up, up to which its noise still shows beside its rounding.
_NOISY_GROWTH = 1e6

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
        akaike: The lag of the corrected Akaike criterion.
        cramped: Whether the record is too short to judge two lags beyond that. What is left over may then be a missing
            lag, and not noise.
    """

    residuals: np.ndarray
    best: int
    shortest: int
    clean: bool
    akaike: int
    cramped: bool

    def too_short(self, lag: int) -> bool:
        """Whether `lag` leaves far more unexplained than a longer lag does."""
        if lag >= self.best:
            return False
        return bool(falls_short(self.residuals[lag], self.residuals[self.best], epsilon(self.residuals)))

    def biased(self, lag: int) -> bool:
        """Whether the best lag explains markedly more than `lag` does."""
        return lag < self.shortest and bool(self.residuals[lag] > 1.1 * self.residuals[self.best])


class _LagRules(NamedTuple):
    """How lags are judged: see `profile_lags` for the first two, and `host_factor` for the last."""

    modes: np.ndarray
    room: int
    weighted: bool = True


def falls_short(residual: Any, attainable: Any, eps: float) -> Any:
    """Whether a residual is well above rounding, and far above what a longer memory attains."""
    return (residual > max(eps**0.5, 1e3 * eps)) & (attainable < eps**0.25 * residual)


def host_factor(
    records: Sequence[Record], layout: Layout, modes: np.ndarray, weighted: bool = True
) -> tuple[np.ndarray, int]:
    """As `compress`, with the ridge, for the choice of lag: `(triangular factor, free rows)`.

    Long records are thinned evenly, and repeated rows, which hold nothing new, count once. Unless `weighted`, the rows
    of a record that blows up are not evened out.
    """
    records = [record for record in records if layout.rows(record)]
    floor = growth_floor([layout.signals(each, np) for each in records], layout.inputs) * (1 if weighted else np.inf)
    share = min(1.0, max(_MOST_ENTRIES / layout.width, 4 * layout.width) / sum(map(layout.rows, records)))
    spent = len(modes)
    factors, count = [], 0
    for record in records:
        rows = spread_rows(layout.rows(record), share)
        hidden = mode_basis(modes, rows[-1] + 1)[rows].astype(floor.dtype)
        factor, fingerprints = _factor_rows(record, layout, rows, floor, hidden)
        count += max(len(np.unique(fingerprints)) - spent, 0)
        factors.append(factor)
    scale = channel_scale(np.vstack(factors)[:, spent:], layout)
    factor = np.vstack([factor[spent:, spent:] for factor in factors])
    return host_triangle(with_ridge(factor / scale[layout.columns[0]])), count


@data_kernel(lambda record, layout, rows, *_: len(rows) * layout.width)
def _factor_rows(record: Record, layout: Layout, rows: Array, floor: Array, hidden: Matrix) -> tuple[Matrix, Array]:
    """The factor of some rows of `[hidden, data matrix]`, and a number for each row that tells it from others."""
    matrix, weights = layout.gather(layout.signals(record), rows, floor, layout.usable(record))
    fingerprints = (matrix * np.cos(np.arange(layout.width))).sum(axis=1)
    return condense(namespace(matrix).hstack([weights[:, None] * hidden, matrix])), fingerprints


def spread_rows(count: int, share: float) -> np.ndarray:
    """This share of `count` rows, evenly spread."""
    return np.linspace(0, count - 1, int(np.ceil(share * count))).round().astype(int)


def longest_lag(records: Sequence[Record], layout: Layout, spent: int, rows_per_column: int, spare: int = 2) -> int:
    """The longest lag that leaves this many rows per regressor and some to `spare`; at least 1.

    Each experiment has `spent` rows on its offset or its exosystem's signals.
    """
    lags = np.arange(1, max(2, min(_LADDER[-1], _MOST_COLUMNS // (layout.inputs + layout.outputs)) + 1))
    return max(int(np.sum(_count_spare(records, layout, spent, rows_per_column, lags) >= spare)), 1)


def _count_spare(records: Sequence[Record], layout: Layout, spent: int, rows_per_column: int, lags: Any) -> np.ndarray:
    """At each lag, the rows beyond this many per regressor."""
    rows = sum(np.maximum(_count_rows(record, lags) - spent, 0) for record in records)
    return rows - rows_per_column * (layout.direct + lags * (layout.inputs + layout.outputs))


def _count_rows(record: Record, lags: np.ndarray) -> np.ndarray:
    """The usable rows at each lag."""
    good = known(find_good(record))
    stretches = np.diff(find_runs(np.ones(record.samples, bool) if good is None else np.asarray(good)))
    return np.maximum(stretches - lags, 0).sum(axis=0)


def profile_lags(
    records: Sequence[Record],
    offsets: bool = True,
    feedthrough: bool = True,
    modes: np.ndarray | None = None,
    room: int = 3,
) -> LagProfile:
    """Find how the one-step residual falls with the lag. All lags up to a limit share one factorisation.

    A noisy record gets a little more than the lag of the corrected Akaike criterion, since error bars need the bias
    to be well under the spread. A clean record gets the lag at which the residual reaches rounding.

    Args:
        modes: In place of `offsets`, the generator of an exosystem's signals to project out; see `mode_basis`.
        room: The rows per regressor that it takes to judge a lag on a noisy record.
    """
    first, modes = records[0], np.eye(int(offsets)) if modes is None else modes
    layout = Layout(len(first.input_names), len(first.output_names), feedthrough=feedthrough)
    layout.require(records, *((offsets, 0) if len(modes) == offsets else (False, len(modes))))
    early, rules = before_blow_up(records, layout), _LagRules(modes, room)
    if early is None:
        return _search(records, layout, rules)
    # The whole of such a record shows a clean plant's exact lag as a cliff. Anything else needs its early part.
    most = min(longest_lag(records, layout, len(modes), 1), _LADDER[0])
    for share in (4, 2, 1):
        limit = max(min(max(each.samples for each in early) // share, most), 1)
        profile = _profile(records, dataclasses.replace(layout, lag=limit), rules)
        if profile.clean and profile.residuals[profile.best - 1] > _CLIFF * profile.residuals[profile.best]:
            return profile
    noisy = _find_early_noise(records, layout, rules)
    return noisy or _search(early if layout.missing(early, len(modes)) <= 0 else records, layout, rules)


def _find_early_noise(records: Sequence[Record], layout: Layout, rules: _LagRules) -> LagProfile | None:
    """The profile of records that blow up, if they are plainly noisy.

    Weighted rows would leave the noise in the first few alone, where a long lag fits it away. Unweighted, it is of one
    size in all.
    """
    early = before_blow_up(records, layout, _NOISY_GROWTH)
    if early is None or layout.missing(early, len(rules.modes)) > 0:
        return None
    profile = _search(early, layout, rules._replace(weighted=False))
    if profile.clean or profile.cramped:
        return None
    experiments = [layout.signals(each, np) for each in early]
    growth = max(float(np.max(np.abs(np.vstack(experiments)) / growth_floor(experiments, layout.inputs))), 1)
    return dataclasses.replace(profile, residuals=profile.residuals * growth)  # Relative to the start, as if weighted.


def _search(records: Sequence[Record], layout: Layout, rules: _LagRules) -> LagProfile:
    """Try ever longer limits: those with `room`, the longest with two rows to spare, and the longest with one."""
    roomy, most, tightest = (
        longest_lag(records, layout, len(rules.modes), *each) for each in ((rules.room, 2), (1, 2), (1, 1))
    )
    samples = sum(record.samples for record in records)

    def cheap(lag: int) -> bool:
        return samples * (lag * (layout.inputs + layout.outputs)) ** 2 < _CHEAP

    def profile_to(limit: int, spare: int = 2) -> LagProfile:
        return _profile(records, dataclasses.replace(layout, lag=limit), rules, spare)

    limits = sorted({min(limit, roomy) for limit in _LADDER})
    for limit, following in zip(limits, [*limits[1:], most], strict=True):
        profile = profile_to(limit)
        settled = profile.best <= 0.7 * limit
        if settled and (profile.clean or not cheap(following)):
            return profile
    if most > roomy and (not settled or cheap(most)):
        crowded = profile_to(most)
        if crowded.residuals[crowded.best] < 0.1 * profile.residuals[profile.best]:
            profile = crowded
    # One spare row says nothing of noise, but it does not fit to rounding by chance.
    if not profile.clean and tightest > most and cheap(tightest) and (tight := profile_to(tightest, 1)).clean:
        return tight
    return profile


def exact_residual(eps: float) -> float:
    """The relative residual below which a lag explains a record down to rounding."""
    return max(eps ** (2 / 3), 30 * eps)


def _profile(records: Sequence[Record], layout: Layout, rules: _LagRules, spare: int = 2) -> LagProfile:
    """The profile over the lags, up to the layout's, that leave `spare` rows."""
    modes, room, weighted = rules
    factor, rows = host_factor(records, layout, modes, weighted)
    used = layout.direct + (layout.inputs + layout.outputs) * np.arange(layout.lag + 1)
    used = used[: max(int(np.sum(used <= rows - spare)), 2)]
    squares = np.cumsum(factor[::-1, layout.regressors :].astype(float) ** 2, axis=0)[::-1][used]
    freedom, last = np.maximum(rows - used, 1), len(used) - 1
    residuals = np.sqrt(squares.max(axis=1) * max(rows, 1) / freedom).astype(factor.dtype)
    criterion = rows * np.log(squares).mean(axis=1) + 2 * (used + 1) * rows / np.maximum(freedom - 2, 0.5)
    akaike = 1 + int(np.argmin(criterion[1:]))
    cramped = bool(_count_spare(records, layout, len(modes), room, np.array([akaike + 2]))[0] < 2)
    # Beside the late rows of a record that blows up, unweighted noise is small. Only rounding itself counts as exact.
    if residuals[1:].min() <= (exact_residual(epsilon(factor)) if weighted else 1e3 * epsilon(factor)):
        return LagProfile(residuals, *_read_exact_lag(residuals, akaike), True, akaike, cramped)
    # The best lag grows as the log of the length, and a long record was judged on a share of its rows.
    thinned = np.log(max(sum(map(layout.rows, records)), 2)) / np.log(max(rows, 2)) if rows > 1000 else 1
    roomy = longest_lag(records, layout, len(modes), room)
    best = min(int(np.ceil(1.25 * round(thinned, 1) * akaike)), last, max(akaike, roomy))
    return LagProfile(residuals, best, best, False, akaike, cramped)


def _read_exact_lag(residuals: np.ndarray, akaike: int) -> tuple[int, int]:
    """The best and the shortest lag of a clean record."""
    eps = epsilon(residuals)
    # With few rows to spare, the criterion's penalty can outweigh even an exact fit.
    level = max(residuals[akaike] if residuals[akaike] <= exact_residual(eps) else residuals[1:].min(), eps)
    # A plant of low order shows as a cliff. Past it the residual drifts down a little as rounding averages out.
    cliffs = np.flatnonzero((residuals[:-1] > _CLIFF * residuals[1:]) & (residuals[1:] < _CLIFF * level))
    if len(cliffs):
        return int(cliffs[0]) + 1, int(cliffs[0]) + 1
    shortest, settled = (1 + int(np.argmax(residuals[1:] <= slack * level)) for slack in (30, 3))
    return min(int(np.ceil(1.5 * settled)), len(residuals) - 1), shortest


def probe_layout(records: Sequence[Record], layout: Layout, offsets: bool) -> Layout | None:
    """The longer layout for `lag_too_short`, if the records are long enough for one."""
    lag = min(max(2 * layout.lag, layout.lag + 16), longest_lag(records, layout, offsets, 2))
    return Layout(layout.inputs, layout.outputs, lag=lag, feedthrough=layout.feedthrough) if lag > layout.lag else None


@portable
def lag_too_short(records: tuple[Record, ...], probe: Layout, residual: Array, floor: Array) -> Bool[Array, ""]:
    """The check of `LagProfile.too_short` for traced data, at a cost that does not grow with the record.

    The longer lag is fitted to a few rows spread over the records, and judged on the rows between them.
    """
    xp, records = namespace(records, floor), held_fixed(tuple(record for record in records if probe.rows(record)))
    share = min(1.0, 3 * (probe.width + len(records)) / sum(map(probe.rows, records)))
    raw, centred, growth = [], [], []
    for record in records:
        rows = spread_rows(probe.rows(record), share)
        # Only the first rows of a record that blows up show its noise, and fewer of them under the longer lag.
        chosen = xp.where(xp.any(xp.isfinite(floor)), np.arange(len(rows)), rows)
        matrix, weights = probe.gather(probe.signals(record), chosen, floor)
        growth.append(1 / weights[0])
        raw.append(matrix)
        centred.append(remove_leading(xp.column_stack([weights, matrix]), 1))
    matrix = xp.vstack(centred) / channel_scale(xp.vstack(raw), probe)[probe.columns[0]]
    held = np.arange(len(matrix)) % 4 == 1
    theta, _ = regress(matrix[~held], probe.regressors)
    left = matrix[held, probe.regressors :] - matrix[held, : probe.regressors] @ theta
    return falls_short(residual, 2 * xp.max(column_norms(left)) * xp.max(xp.stack(growth)), epsilon(matrix))
