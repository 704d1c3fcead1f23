"""Tables in which a row is one signal's value at one moment, taken apart into a clock for each signal.

Historians and home automation write the long format, `time, tag, value`. Spread out, it has a column for each signal,
and only one of them filled in on a row.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsylv.core import InputError

from ._cells import is_missing, is_value, parse_numbers, tidy
from ._table import Column, Table, as_key, plain
from ._words import read_heading, split_words
from .clocks._stamps import is_stamped
from .clocks._time_columns import read_time_column

_TAG_WORDS = {"tag", "tagname", "entity", "name", "variable", "signal", "channel", "sensor", "field", "point", "metric"}
_TAG_WORDS |= {"topic", "item", "itemname", "parameter", "key", "varname"}
_VALUE_WORDS = {"value", "val", "state", "reading", "wert", "messwert", "valeur", "valor"}
_SWITCHES = {"on": 1.0, "off": 0.0, "open": 1.0, "closed": 0.0}
_MOST_TAGS = 60


def spread_tags(table: Table, names: Sequence[str], time: Any, decimal: str | None) -> Table | None:
    """A column for each tag that is among the `names`, or with no names for every tag; `None` if it has no tags."""
    found = _find_tags(table, names)
    if found is None:
        return None
    tag, tags = found
    chosen = table.select(time, "time")
    clock = chosen[0] if chosen else _find_clock(table, tag)
    value = _find_value(table, {tag, clock})
    if clock is None or value is None:
        if not names:
            return None
        raise InputError(
            f"{table.source}: column {tag + 1} names the signals, but it is not clear which columns "
            f"hold the time and the value. Head them 'time' and 'value'. The columns are: {table.listing()}."
        )
    keys = {cell: as_key(cell) for cell in set(table.columns[tag].cells)}
    labels = np.array([keys[cell] for cell in table.columns[tag].cells])
    wanted = {as_key(name) for name in names}
    if unknown := [name for name in names if as_key(name) not in keys.values()]:
        raise InputError(
            f"{table.source} has no signal {plain(unknown[0])!r}. Its rows name these: "
            f"{', '.join(map(repr, tags[:_MOST_TAGS]))}{', …' if len(tags) > _MOST_TAGS else ''}."
        )
    signals = [
        _read_tag(table, value, name, np.flatnonzero(labels == as_key(name)), decimal)
        for name in ([each for each in tags if as_key(each) in wanted] or tags[:_MOST_TAGS])
    ]
    note = f"Each row holds one value of the signal in column {tag + 1}, so choose the signals by their names."
    return dataclasses.replace(separate_clocks(table, clock, signals, decimal), notes=(*table.notes, note))


def _is_headed(column: Column, words: set[str]) -> bool:
    return bool(words.intersection(split_words(column.name)))


def _find_tags(table: Table, names: Sequence[str]) -> tuple[int, list[str]] | None:
    """The column of text that holds a wanted name which no column has, and its tags. With no names, by its heading."""
    absent = {as_key(name) for name in names if not table.has(name)}
    if (names and not absent) or not (names or any(_is_headed(each, _VALUE_WORDS) for each in table.columns)):
        return None
    headed = None
    for index, column in enumerate(table.columns):
        first = next((cell for cell in column.cells[:50] if not is_missing(cell)), None)
        if not isinstance(first, str) or is_value(first):
            continue
        spellings = [each for each in dict.fromkeys(map(str, column.cells)) if not is_missing(each)]
        tags = list({as_key(each): plain(each) for each in spellings}.values())
        if absent & {as_key(each) for each in tags}:
            return index, tags
        if headed is None and _is_headed(column, _TAG_WORDS) and 1 < len(tags) <= len(column.cells) / 2:
            headed = index, tags
    return headed if not names or len(absent) == len(set(names)) else None


def _find_clock(table: Table, tag: int) -> int | None:
    def merit(index: int) -> tuple[bool, bool, bool]:
        heading = read_heading(table.columns[index])
        return heading.is_surely_time, is_stamped(table.columns[index]), heading.mentions_time or heading.is_letter

    best = max((index for index in range(len(table.columns)) if index != tag), key=merit, default=tag)
    return best if any(merit(best)) else 0 if len(table.columns) == 3 and tag == 1 else None


def _find_value(table: Table, taken: set[int | None]) -> int | None:
    """The column of numbers that is headed as the value, or the only one."""
    numeric = [
        index
        for index, column in enumerate(table.columns)
        if index not in taken
        and not is_stamped(column)
        and any(is_value(cell) or tidy(cell) in _SWITCHES for cell in column.cells[:200])
    ]
    headed = [index for index in numeric if _is_headed(table.columns[index], _VALUE_WORDS)]
    headed = [index for index in headed if "state" not in split_words(table.columns[index].name)] or headed
    return (headed or numeric)[0] if len(headed or numeric) == 1 else None


def _read_tag(table: Table, value: int, name: str, rows: np.ndarray, decimal: str | None) -> tuple[Column, np.ndarray]:
    """A tag's column, and the rows that it is from. A word such as `unavailable` is a missing value."""
    cells = [table.columns[value].cells[row] for row in rows]
    words = [plain(cell, 30) for cell in cells if not (is_value(cell) or is_missing(cell) or tidy(cell) in _SWITCHES)]
    cells = [cell if is_value(cell) else str(_SWITCHES.get(tidy(cell), "")).removesuffix(".0") for cell in cells]
    lines = None if table.lines is None else [table.lines[row] for row in rows]
    own = dataclasses.replace(table, columns=(Column(name, cells), table.columns[value]), lines=lines)
    warning = f"{name!r} is {words[0]!r} or another word on {len(words):,} rows, which are left out." if words else ""
    return Column(name, parse_numbers(own, 0, decimal), warning=warning), rows


def is_spread(values: Mapping[int, np.ndarray]) -> bool:
    """Whether most rows that hold one of the signals lack another."""
    if len({len(each) for each in values.values()}) != 1:
        return False
    known = np.isfinite(list(values.values()))
    return bool(known.any(axis=1).all() and known.all(axis=0).sum() < known.any(axis=0).sum() / 2)


def separate_clocks(
    table: Table, clock: int, signals: Sequence[tuple[Column, np.ndarray]], decimal: str | None
) -> Table:
    """A table of the `signals`, each given with its rows, and after them a time column for each."""
    times, order = _read_clock(table, clock, decimal)
    columns, clocks = [], []
    for place, (signal, rows) in enumerate(signals):
        kept = np.flatnonzero(np.isfinite(signal.cells) & np.isfinite(order[rows]))
        kept = kept[np.argsort(order[rows[kept]], kind="stable")]
        rows, cells, scope = rows[kept], signal.cells[kept], (str(place),)
        if len(set(order[rows])) == 1:  # A clock needs two moments.
            rows, cells = np.r_[rows, np.nanargmax(order)], np.r_[cells, np.nan]
        columns.append(dataclasses.replace(signal, cells=cells, scope=scope, leads=False))
        moments = times.cells[rows] if isinstance(times.cells, np.ndarray) else [times.cells[row] for row in rows]
        clocks.append(dataclasses.replace(times, cells=moments, scope=scope, leads=False))
    roles = {"time": list(range(len(columns), 2 * len(columns)))}
    return dataclasses.replace(table, columns=(*columns, *clocks), lines=None, settings=(), roles=roles, breaks={})


def _read_clock(table: Table, index: int, decimal: str | None) -> tuple[Column, np.ndarray]:
    """The time column, in seconds if all its rows together leave no doubt; and numbers that sort its rows."""
    column, direction = table.columns[index], 1
    try:
        candidate = read_time_column(table, index, decimal)
    except InputError as error:
        if "runs backward" not in str(error):
            raise
        turned = tuple(dataclasses.replace(each, cells=each.cells[::-1]) for each in table.columns)
        candidate, direction = read_time_column(dataclasses.replace(table, columns=turned), index, decimal), -1
    seconds = np.asarray(candidate.readings[0].times)[::direction]
    if len(candidate.readings) == 1 and not candidate.fallbacks:
        column = Column(column.name, seconds - np.nanmin(seconds), "s")
    return column, seconds
