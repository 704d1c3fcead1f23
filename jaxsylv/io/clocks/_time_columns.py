"""Which columns hold the time: by what they hold, by their unit, and by their name."""

import dataclasses
from collections.abc import Collection

import numpy as np

from jaxsylv.core import InputError

from .._cells import is_missing, is_value, parse_numbers
from .._table import Column, Table, plain
from .._words import Heading, read_heading
from ._clock import measure_evenness
from ._counts import parse_counts, read_counts, read_dated
from ._readings import ClockEvidence, Rank, Reading
from ._settings import find_time_unit
from ._stamps import is_stamped, read_stamps

_PROBED_ROWS = 200


def read_time_column(table: Table, index: int, decimal: str | None) -> ClockEvidence:
    """A column read as the time, or an error that says why it cannot be."""
    column, heading = table.columns[index], _read_heading(table, index)
    label = _label(table, index)
    if is_stamped(column):
        candidate = ClockEvidence(label, read_stamps(table, index))
    elif heading.foreign_unit:
        raise InputError(
            f"{table.source}: the time is in {plain(heading.foreign_unit)!r}, which is not a known unit of time. Pass "
            "dt instead."
        )
    else:
        start, counts, precision = parse_counts(table, index, decimal)
        candidate = read_counts(label, start, Reading.from_counts(counts, "", precision, start), heading)
    candidate = _add_finer_columns(table, index, candidate, decimal)
    if not candidate.readings[0].dt > 0:
        if np.any(np.diff(np.asarray(candidate.readings[0].counts)) < 0):
            raise InputError(
                f"{table.source}: the time in column {index + 1} runs backward. Sort the rows with the oldest first; "
                "or if it is not the time, pass dt."
            )
        raise InputError(
            f"{table.source}: the time in column {index + 1} never advances. Choose another column, or pass dt instead."
        )
    return dataclasses.replace(candidate, scope=column.scope, qualifiers=heading.qualifiers, column=index)


def _label(table: Table, index: int) -> str:
    return f"column {table.columns[index].name!r}" if table.columns[index].name else f"column {index + 1}"


def _read_heading(table: Table, index: int) -> Heading:
    heading = read_heading(table.columns[index])
    if heading.seconds or heading.foreign_unit or not (heading.mentions_time or heading.is_letter):
        return heading
    return dataclasses.replace(heading, seconds=find_time_unit(table, table.columns[index].scope))


def _add_finer_columns(table: Table, index: int, candidate: ClockEvidence, decimal: str | None) -> ClockEvidence:
    """A time that goes on in the next columns: `secs, nsecs`, or `hour, minute, second`."""
    reading = candidate.readings[0]
    times, whole = reading.times, reading.scale
    if times is None or len(candidate.readings) > 1 or not np.any(np.diff(times) == 0):
        return candidate
    for later in range(index + 1, len(table.columns)):
        column, heading = table.columns[later], read_heading(table.columns[later])
        if not heading.seconds or heading.seconds >= whole or len(column.cells) != len(times) or is_stamped(column):
            break
        part = heading.seconds * parse_numbers(table, later, decimal)
        if np.nanmax(part) >= whole or np.any(np.nan_to_num(times) % whole):
            break
        times, whole = times + part, heading.seconds
        joined = Reading.from_counts(times, start=(reading.start or 0) * reading.scale)
        candidate = ClockEvidence(f"{candidate.label} with {column.name!r}", (joined,))
    return candidate


def list_time_columns(
    table: Table, skipped: Collection[int], decimal: str | None
) -> tuple[list[ClockEvidence], list[str], dict[int, InputError]]:
    """The columns that may be the time; those worth only a warning; and those called the time that cannot be read."""
    candidates, hints, errors = [], [], {}
    for index, column in enumerate(table.columns):
        if index in skipped or len(column.cells) < 2 or all(map(is_missing, column.cells[:200])):
            continue
        heading = _read_heading(table, index)
        sure = index in table.roles.get("time", ()) or (heading.is_surely_time and not _counts_samples(heading))
        if column.problem:
            hints += [column.problem.partition(". ")[0]] if heading.mentions_time else []
            continue
        try:
            rank = Rank.TIME if sure or is_stamped(column) else _rank_numbers(table, index, heading, decimal)
            if isinstance(rank, str):
                hints += [rank] if rank else []
                continue
            candidate = dataclasses.replace(read_time_column(table, index, decimal), rank=rank)
        except InputError as error:
            if sure or _is_damaged_time(column, heading, error):
                errors[index] = error
            elif heading.mentions_time and not is_stamped(column):
                hints.append(f"{_label(table, index)} cannot be read as a time")
            continue
        if not sure and candidate.irregularity > 0.5 and is_stamped(column) and ":" not in str(column.cells[0]):
            hints.append(f"{candidate.label} holds dates or durations, in no even steps")
        else:
            candidates.append(_admit_guess(candidate) if rank == Rank.GUESSED else candidate)
    return candidates, hints, errors


def _is_damaged_time(column: Column, heading: Heading, error: InputError) -> bool:
    """Whether a column that failed was meant for the time; a stamp that never changes, or a text, was not."""
    if is_stamped(column):
        return "never advances" not in str(error)
    return heading.mentions_time and not heading.qualifiers and any(map(is_value, column.cells[:5]))


def _admit_guess(candidate: ClockEvidence) -> ClockEvidence:
    reading = candidate.readings[0]
    doubt = (
        f"{candidate.label} rises evenly, so it is used as the time, {reading.manner}, and dt is {reading.dt:.6g} s. "
        "If it is something else, pass dt."
    )
    return dataclasses.replace(candidate, doubt=doubt)


def _counts_samples(heading: Heading) -> bool:
    return heading.foreign_unit.lower().removesuffix("s") in ("sample", "sequence", "index", "step", "point", "k")


def _rank_numbers(table: Table, index: int, heading: Heading, decimal: str | None) -> Rank | str:
    """How surely a column of numbers is the time. Otherwise, why it might be; or nothing."""
    column = table.columns[index]
    named = heading.mentions_time or heading.is_letter
    if _counts_samples(heading) or not (named or _may_advance(table, index, decimal)):
        return ""
    start, counts, precision = parse_counts(table, index, decimal)
    steps = np.diff(counts[np.isfinite(counts)])
    if named and not heading.foreign_unit and measure_evenness(-counts, 0.1) > 0.9:
        return f"{_label(table, index)} falls evenly, as if the newest row came first"
    if not (np.any(steps > 0) and np.mean(steps >= 0) >= (0.75 if named else 0.9)):
        return ""
    seconds = Reading.from_counts(counts, "", precision)
    even = 1.0 if seconds.clock and seconds.clock.resolution else measure_evenness(counts)
    hint = f"{_label(table, index)} rises by about {seconds.dt:.6g} a row"
    if heading.foreign_unit:
        return hint if heading.mentions_time and even > 0.5 else ""
    if heading.mentions_time and not heading.qualifiers:
        return Rank.TIME
    if heading.mentions_time or heading.unit_is_stated:
        return Rank.TIMELIKE if even > 0.5 else hint
    if heading.is_letter and "T" not in column.name and (even > 0.5 or np.mean(steps > 0) > 0.9):
        return Rank.TIMELIKE if heading.qualifiers else Rank.TIME
    if heading.is_letter and start == 0 and even > 0.9:  # A capital T is as often a temperature.
        return Rank.TIMELIKE
    if heading.is_other_quantity:
        return ""
    return _rank_unnamed(start, seconds, heading, _is_first(table, index, decimal), hint)


def _rank_unnamed(start: float, seconds: Reading, heading: Heading, is_first: bool, hint: str) -> Rank | str:
    """The same for a rising column whose name says nothing, by its numbers and its place."""
    counts = np.asarray(seconds.counts)
    steps, even = np.diff(counts), measure_evenness(counts, 0.2) > 0.9
    dated = read_dated(start, seconds)
    if len(dated) == 1 and (dated[0].scale < 1 or even) and (seconds.dt != 1 or is_first):
        return Rank.TIMELIKE if is_first or dated[0].scale < 1 else Rank.GUESSED
    if seconds.dt == 1 and not heading.seconds:  # It numbers the rows.
        return ""
    if even and is_first and (heading.seconds or np.any(steps % 1)):  # Whole numbers have no likeliest unit.
        return Rank.GUESSED
    return hint if even or (is_first and not heading.is_letter and np.mean(steps > 0) > 0.7) else ""


def _may_advance(table: Table, index: int, decimal: str | None) -> bool:
    """Whether a column's first rows mostly rise, which spares reading all of every column."""
    column = table.columns[index]
    if not any(map(is_value, column.cells[:3])):
        return False
    columns = (dataclasses.replace(column, cells=column.cells[:_PROBED_ROWS]),)
    try:
        steps = np.diff(parse_numbers(dataclasses.replace(table, columns=columns), 0, decimal).astype(float))
    except InputError:
        return True  # Its decimal mark may be told only by the other columns.
    return bool(np.mean(steps < 0) <= 0.1)


def _is_first(table: Table, index: int, decimal: str | None) -> bool:
    """Whether a column is where a time would be put: first in its table, or after columns that number the rows."""
    if table.columns[index].leads:
        return True
    if not 0 < index < 4 or not _is_first(table, index - 1, decimal):
        return False
    try:
        return bool(np.all(np.diff(parse_numbers(table, index - 1, decimal)) == 1))
    except InputError:
        return True  # It is text.
