"""Choosing a log's sample time from all the evidence in it.

Each signal takes the candidates nearest to it: those in its own struct or group before those further out. The most
direct of them leads, and the others confirm it, supply its unit or contradict it. What stays open becomes a question.
"""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from jaxsylv.core import InputError

from .._cells import is_missing
from .._table import Table
from .._words import read_heading, split_words
from ._clock import Clock, judge
from ._readings import ClockEvidence, Rank, Reading, agree
from ._sampling import IRREGULAR
from ._settings import list_stated
from ._time_columns import list_time_columns, read_time_column

_NUMBERED = re.compile(r"[._ ]?\(?\d+\)?$")


@dataclasses.dataclass(frozen=True)
class Timing:
    """When the rows of a log were taken.

    Attributes:
        dt, origin: In seconds, and where that came from; `None` if the log does not say.
        column, times, clock: The time column, if there is one. Without `dt`, it is in samples.
        question: What the user must say before the log can be used.
        used: The columns that speak of the time, and so are not signals.
        own: If the signals have clocks that differ, the times of each in seconds. They must then be aligned.
    """

    dt: float | None = None
    origin: str | None = None
    column: int | None = None
    times: np.ndarray | None = None
    clock: Clock | None = None
    question: str = ""
    warnings: tuple[str, ...] = ()
    used: frozenset[int] = frozenset()
    own: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)


def find_timing(table: Table, taken: Sequence[int], time: int | None, dt: float | None, decimal: str | None) -> Timing:
    """The timing of the `taken` columns, or of all if there are none, given the user's `time` column and `dt`."""
    if time is not None:
        timing = _follow_column(table, time, dt, decimal)
        if len(taken) > 1 and _try_search(table, taken, dt, decimal)[0].own:
            warning = (
                "the signals have their own clocks, which differ, but are paired by row. To align them, drop time=."
            )
            return dataclasses.replace(timing, warnings=(*timing.warnings, warning))
        return timing
    if dt is None:
        return _search(table, taken, None, decimal)[0]
    found, candidates = _try_search(table, taken, dt, decimal)
    warnings = () if found.own else _compare_with_given(candidates, dt)
    return Timing(dt, "the dt given", warnings=warnings, used=found.used, own=found.own)


def _try_search(
    table: Table, taken: Sequence[int], dt: float | None, decimal: str | None
) -> tuple[Timing, list[ClockEvidence]]:
    try:
        return _search(table, taken, dt, decimal)
    except InputError:
        return Timing(), []


def _follow_column(table: Table, time: int, dt: float | None, decimal: str | None) -> Timing:
    candidate = read_time_column(table, time, decimal)
    if dt is None:
        stated = [each for each in list_stated(table, [time], decimal)[0] if each.scope == candidate.scope]
        timing = _settle([candidate, *(each for each in stated if candidate.match(each.readings[0].dt))])
        return dataclasses.replace(timing, used=frozenset([time]))
    reading = candidate.match(dt)
    if reading is None:
        raise InputError(
            f"{table.source}: dt is {dt:g}, but the time column steps by {candidate.list_readings()}. Pass only one "
            "of them."
        )
    return dataclasses.replace(_adopt(candidate, reading), dt=dt, origin="the dt given", used=frozenset([time]))


def _compare_with_given(candidates: Sequence[ClockEvidence], dt: float) -> tuple[str, ...]:
    """A warning if the log's own time says something that the user's `dt` hides."""
    sure = [each for each in candidates if each.rank < Rank.GUESSED]
    if sure and not any(each.match(dt) for each in candidates):
        return (f"dt is {dt:g} s as given, but {sure[0].label} gives {sure[0].list_readings()}.",)
    clocks = [reading.clock for each in sure if (reading := each.match(dt)) and reading.clock]
    if count := min((len(clock.faults) for clock in clocks), default=0):
        return (f"dt is given, so the rows are taken as evenly spaced; but the log's time is not, at {count} of them.",)
    return ()


def _search(
    table: Table, taken: Sequence[int], dt: float | None, decimal: str | None
) -> tuple[Timing, list[ClockEvidence]]:
    """The timing that the log itself gives, and the candidates that belong to the signals."""
    stated, stated_hints = list_stated(table, taken, decimal)
    skipped = {*taken, *(each.column for each in stated if each.column is not None)}
    timed, hints, errors = list_time_columns(table, skipped, decimal)
    candidates = [*_drop_timers(timed), *stated]
    used = frozenset(each.column for each in (*timed, *stated) if each.column is not None)
    signals = taken or [index for index, each in enumerate(table.columns) if index not in used and len(each.cells)]
    nearest = {index: _find_nearest(table, index, candidates) for index in signals}
    groups = {group: index for index, group in reversed(nearest.items()) if group}
    unread = {index: error for index, error in errors.items() if any(_fits(table, index, each) for each in signals)}
    if unread and not any(each.rank < Rank.GUESSED for group in groups for each in group):
        raise next(iter(unread.values()))
    for index, error in unread.items():
        if taken and _may_be_a_channels(table, index, taken, timed):
            raise error
    if not groups:
        hints += [*stated_hints, *(f"{each.label} gives {each.list_readings()}" for each in candidates)]
        listed = "; ".join(list(dict.fromkeys(hints))[:4])
        warning = f"no sample time was found for these signals, so time is in samples. But {listed}. Pass time= or dt."
        return Timing(warnings=(warning,) if hints else ()), []
    timings = {index: _settle(_drop_doubts(table, index, group)) for group, index in groups.items()}
    timing = _compare_clocks(table, nearest, dt) or _reconcile(table, timings)
    if unread and timing.clock is None and not timing.own:
        warning = (
            f"column {min(unread) + 1} cannot be read as the time, so gaps in it go unseen. Pass time= to see why."
        )
        timing = dataclasses.replace(timing, warnings=(*timing.warnings, warning))
    return dataclasses.replace(timing, used=used), [each for group in groups for each in group]


def _may_be_a_channels(table: Table, time: int, taken: Sequence[int], others: Sequence[ClockEvidence]) -> bool:
    """Whether a time column is one of several of its name, or is named after a signal: then no other can stand in."""
    column = table.columns[time]
    namesakes = [table.columns[each.column] for each in others if each.column is not None]
    scopes = {table.columns[index].scope for index in taken}
    words = {word for index in taken for word in split_words(table.columns[index].name)}
    is_twin = any(_NUMBERED.sub("", each.name) == _NUMBERED.sub("", column.name) for each in namesakes)
    return bool(namesakes) and column.scope in scopes and (is_twin or bool(words & read_heading(column).qualifiers))


def _drop_timers(candidates: Sequence[ClockEvidence]) -> list[ClockEvidence]:
    """A time of something, such as `StepTime`, that starts again is no clock, beside one that does not."""

    def starts_again(candidate: ClockEvidence) -> bool:
        return bool(np.any(np.diff(np.asarray(candidate.readings[0].times)) < -candidate.readings[0].dt))

    running = {each.scope for each in candidates if each.rank <= Rank.TIMELIKE and not starts_again(each)}
    return [each for each in candidates if not (each.qualifiers and each.scope in running and starts_again(each))]


def _fits(table: Table, time: int, signal: int) -> bool:
    """Whether a time column is as long as a signal; either may have one sample more, as states do."""
    return abs(len(table.columns[time].cells) - len(table.columns[signal].cells)) <= 1


def _count_shared_words(table: Table, signal: int, candidate: ClockEvidence) -> int:
    return len(candidate.qualifiers.intersection(split_words(table.columns[signal].name)))


def _find_nearest(table: Table, signal: int, candidates: Sequence[ClockEvidence]) -> tuple[ClockEvidence, ...]:
    """The candidates that belong to a signal: in its innermost struct, and named after it if any is."""
    scope = table.columns[signal].scope
    fitting = [
        each
        for each in candidates
        if scope[: len(each.scope)] == each.scope and (each.column is None or _fits(table, each.column, signal))
    ]
    fitting = [each for each in fitting if not _is_anothers(table, signal, each, fitting)]

    def closeness(candidate: ClockEvidence) -> tuple[int, int]:
        return len(candidate.scope), _count_shared_words(table, signal, candidate)

    nearest = max(map(closeness, fitting), default=None)
    return tuple(each for each in fitting if closeness(each) == nearest)


def _is_anothers(table: Table, signal: int, candidate: ClockEvidence, candidates: Sequence[ClockEvidence]) -> bool:
    """In `Time, CH1, Time, CH2`, a channel's time is the last before it; in `CH1, Time, CH2, Time`, the next.

    Programs that need distinct names number the later ones: `Time.1`, `Time 2`, `Time (3)`.
    """
    names = {
        each.column: table.columns[each.column].name
        for each in candidates
        if each.column is not None and each.scope == candidate.scope and table.columns[each.column].name
    }
    if candidate.column not in names:
        return False
    stems = {column: _NUMBERED.sub("", name) for column, name in names.items()}
    twins = sorted(column for column in names if stems[column] == stems[candidate.column])
    if names[twins[0]] != stems[twins[0]] or 1 in np.diff(twins):
        twins = sorted(column for column in names if names[column] == names[candidate.column])
    last = max(index for index, each in enumerate(table.columns) if each.name and each.scope == candidate.scope)
    if twins[-1] == last:
        return candidate.column != min((each for each in twins if each > signal), default=twins[-1])
    return candidate.column != max((each for each in twins if each < signal), default=twins[0])


def _drop_doubts(table: Table, signal: int, group: Sequence[ClockEvidence]) -> list[ClockEvidence]:
    """`Ts_fast` is beyond doubt the sample time of `u_fast`."""
    return [
        dataclasses.replace(each, doubt="")
        if each.readings[0].counts is None and _count_shared_words(table, signal, each)
        else each
        for each in group
    ]


def _settle(candidates: Sequence[ClockEvidence]) -> Timing:
    """The timing from candidates that all belong to the same signals."""
    lead, *others = _put_in_order(candidates)
    witnesses = [each.readings[0].dt for each in others if len(each.readings) == 1 and each.irregularity < IRREGULAR]
    confirmed = next(filter(None, map(lead.match, witnesses)), None)
    if lead.irregularity >= IRREGULAR and (stated := _find_stated_average(lead, others)):
        warning = f"{lead.label} is uneven, but agrees with {stated.label} on average. The rows are taken as even."
        return dataclasses.replace(_adopt(stated, stated.readings[0]), warnings=(warning,))
    if confirmed is None and len(lead.readings) > 1:
        return _ask_which_reading(lead)
    reading = confirmed or lead.readings[0]
    rivals = [
        each for each in others if max(each.irregularity, lead.irregularity) < IRREGULAR and not each.match(reading.dt)
    ]
    warnings = [lead.doubt] if lead.doubt and not confirmed else []
    for rival in rivals:
        both = f"{lead.label} gives dt = {reading.dt:.6g} s, but {rival.label} gives {rival.list_readings()}"
        unsure = lead.fallbacks and not confirmed and lead.readings[0].counts is not None and rival.rank < Rank.GUESSED
        if rival.rank == lead.rank or unsure:
            return Timing(question=f"{both}. Say which is right: pass time= or dt.")
        warnings.append(f"{both}. The first is used; if that is wrong, pass dt.")
    if not lead.irregularity:
        warnings += _warn_of_gaps(lead, [each for each in others if each not in rivals])
    return _adopt(lead, reading, warnings)


def _put_in_order(candidates: Sequence[ClockEvidence]) -> list[ClockEvidence]:
    """The leading candidate first: a steady column before an erratic one, then by rank, then the evenest."""
    steady = any(each.rank <= Rank.TIMELIKE and each.irregularity < IRREGULAR for each in candidates)
    sure = [each.readings[0].dt for each in candidates if each.rank == Rank.STATED]

    def order(candidate: ClockEvidence) -> tuple[bool, int, float, bool]:
        clock = candidate.readings[0].clock
        # A guessed column that a stated sample time bears out leads, so that its gaps are seen.
        borne_out = clock is not None and any(map(candidate.match, sure))
        rank = min(candidate.rank, Rank.TIMELIKE) if borne_out else candidate.rank
        coarse = clock is not None and clock.resolution > 0
        return steady and (candidate.irregularity >= IRREGULAR or coarse), rank, candidate.irregularity, clock is None

    return sorted(candidates, key=order)


def _find_stated_average(lead: ClockEvidence, others: Sequence[ClockEvidence]) -> ClockEvidence | None:
    """A stated sample time that an uneven column keeps to on average, as stamps do that were added on receipt."""
    times = lead.readings[0].times
    if times is None:
        return None
    average = (times[-1] - times[0]) / (len(times) - 1)
    return next((each for each in others if each.rank == Rank.STATED and agree(average, each.readings[0].dt)), None)


def _warn_of_gaps(lead: ClockEvidence, others: Sequence[ClockEvidence]) -> list[str]:
    """A device's own count runs on evenly through a pause that the wall clock beside it shows."""
    for other in others:
        clock = other.readings[0].clock
        gaps = [words for kind, words in clock.faults.values() if kind == "gap"] if clock else []
        if gaps and other.irregularity < IRREGULAR:
            return [f"{lead.label} is even and is used, but in {other.label} {gaps[0]}. To use that one, pass time=."]
    return []


def _adopt(candidate: ClockEvidence, reading: Reading, warnings: Sequence[str] = ()) -> Timing:
    clock = reading.clock
    if clock is None:
        return Timing(reading.dt, candidate.describe(reading), warnings=tuple(warnings))
    return Timing(clock.dt, candidate.describe(reading), candidate.column, reading.times, clock, "", tuple(warnings))


def _ask_which_reading(candidate: ClockEvidence) -> Timing:
    question = f"{candidate.label} gives a dt of {candidate.list_readings()}. Say which: pass dt."
    first = candidate.readings[0]
    if not candidate.is_counter or first.times is None:
        return Timing(column=candidate.column, question=question)
    samples = first.times / first.dt
    warning = f"{question} Until then, time is in samples."
    return Timing(None, None, candidate.column, samples, judge(samples, unit="samples"), warnings=(warning,))


def _compare_clocks(table: Table, nearest: dict[int, tuple[ClockEvidence, ...]], dt: float | None) -> Timing | None:
    """The timing of signals whose clocks are known to differ; `None` if they are one, or that cannot be told."""
    if len(set(nearest.values())) < 2 or not all(nearest.values()):
        return None
    leads = {index: _put_in_order(group)[0] for index, group in nearest.items()}
    # The clock with most readings best shows a unit that none of them names.
    densest = max(leads, key=lambda index: sum(not is_missing(cell) for cell in table.columns[index].cells[:10_000]))
    timing, lead = _settle(_drop_doubts(table, densest, nearest[densest])), leads[densest]
    model = (dt and lead.match(dt)) or (timing.dt and lead.match(timing.dt))
    if not model:
        return None
    readings = {index: _read_alike(each, lead, model) for index, each in leads.items()}
    starts = {index: each.start * each.scale for index, each in readings.items() if each.start is not None}
    if len(starts) < len(readings):
        return None
    own = {}
    for index, each in readings.items():
        since = each.dt * np.arange(len(table.columns[index].cells)) if each.times is None else each.times
        own[index] = starts[index] - min(starts.values()) + since
    if all(_keep_time(times, own[densest], model.dt) for times in own.values()):
        return None
    return Timing(model.dt, lead.describe(model), warnings=timing.warnings, own=own)


def _read_alike(candidate: ClockEvidence, lead: ClockEvidence, model: Reading) -> Reading:
    """A clock read in the manner in which the `lead` gives its `model` reading."""
    if candidate is lead:
        return model
    if candidate.fallbacks and lead.fallbacks and candidate.column is not None and lead.column is not None:
        return candidate.readings[0].rescale(model.scale)
    return next((each for each in candidate.readings if each.manner == model.manner), candidate.readings[0])


def _keep_time(one: np.ndarray, other: np.ndarray, dt: float) -> bool:
    """Whether two clocks stamp the same samples: within a tenth of one as a rule, and never a half apart."""
    length = min(len(one), len(other))
    if max(len(one), len(other)) > length + 1 or np.sum(np.isnan(one[:length]) != np.isnan(other[:length])) > 1:
        return False
    apart = np.nan_to_num(np.abs(one[:length] - other[:length]))
    return bool(np.median(apart) < 0.1 * dt and apart.max() < 0.5 * dt)


def _reconcile(table: Table, timings: dict[int, Timing]) -> Timing:
    """One timing for signals that each have their own: they must agree, and the most faulty clock speaks for all."""
    if asking := next((each for each in timings.values() if each.question), None):
        return asking
    known = sorted((index, each.dt, each.origin) for index, each in timings.items() if each.dt)
    for index, dt, origin in known[1:]:
        if not agree(dt, known[0][1]):
            one, other = (table.columns[each].name or f"column {each + 1}" for each in (known[0][0], index))
            return Timing(
                question=f"{one!r} is sampled every {known[0][1]:.6g} s, by {known[0][2]}, but {other!r} every "
                f"{dt:.6g} s, by {origin}. Choose signals of one rate, or pass dt."
            )
    worst = max(timings.values(), key=lambda each: len(each.clock.faults) if each.clock else -1)
    warnings = dict.fromkeys(warning for each in timings.values() for warning in each.warnings)
    return dataclasses.replace(worst, warnings=tuple(warnings))
