"""Serial logs, where each value follows its name: `PWM: 12%, Thrust: 0.4lbs`, `u=1 y=2`, or JSON lines."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .._cells import is_value
from .._table import Column, Table, plain
from ..clocks._settings import find_settings
from ._grid import UNIT, take_sample

_STAMP = r"(?:\d{4}-\d\d-\d\d[t ])?\d+:\d\d(?::\d\d)?(?:\.\d+)?z?"
_VALUE = re.compile(
    rf"(?<![\w.]){_STAMP}(?:[+-]\d\d:\d\d)?|"  # A stamp is passed over, so that its colons are not taken for a field's.
    rf"[:=]\s*\"?(?P<value>{_STAMP}(?![\d.])|[+−-]?(?:(?:\d[\d.,]*\d|\d|\.\d+)(?:e[+-]?\d+)?|(?:nan|inf|ovf|null|true|false)\b))",
    re.I,
)
_SEPARATOR = re.compile(r"\s*[,;|\t]\s*|\s{2,}")
_COLOUR = re.compile(r"\x1b\[[\d;]*[A-Za-z]")
_DECORATION = " \"'{}>$#*-"


class _Field(NamedTuple):
    name: str
    value: str
    unit: str


def _split_fields(line: str) -> list[_Field]:
    """The fields of a line. One bare number or stamp may come before them, as a field with no name."""
    matches = [match for match in _VALUE.finditer(line) if match["value"]]
    if not matches:
        return []
    between = [line[one.end() : other.start()] for one, other in zip(matches, matches[1:], strict=False)]
    pairs = [_split_unit_and_name(text) for text in between]
    opening = line[: matches[0].start()].strip()
    lead = re.fullmatch(r"(\S+?)[,;]? +([^\W\d][^,;|\t]*)", opening)
    *before, name = lead.groups() if lead and is_value(lead[1]) else _SEPARATOR.split(opening)
    names = [_clean_name(name), *(name for _, name in pairs)]
    units = [*(unit for unit, _ in pairs), _SEPARATOR.split(line[matches[-1].end() :])[0]]
    bare = [_Field("", each, "") for each in before if is_value(each)]
    if len(bare) > 1 or not all(re.search(r"[^\W\d_]", each) for each in names):
        return []
    fields, seen = bare, Counter[str]()
    for name, match, unit in zip(names, matches, units, strict=True):
        seen[name] += 1
        unit = "" if re.search("[:=]", unit) else unit.strip(_DECORATION + "()[]")
        fields.append(_Field(name if seen[name] == 1 else f"{name} {seen[name]}", match["value"], unit))
    return fields


def _split_unit_and_name(text: str) -> tuple[str, str]:
    """What stands between one value and the next: the unit of the one, and the name of the other."""
    parts = _SEPARATOR.split(text.rstrip())
    if len(parts) > 1:
        return parts[0], _clean_name(parts[-1])
    first, _, rest = text.strip().partition(" ")
    is_unit = rest and (not text.startswith(" ") or UNIT.fullmatch(first))
    return (first, _clean_name(rest)) if is_unit else ("", _clean_name(text))


def _clean_name(text: str) -> str:
    """A name without what comes before it, such as a field whose value is a word."""
    return re.sub(r".*[:=]\s*\S+\s", "", text).strip(_DECORATION)


def has_named_fields(lines: Sequence[tuple[int, str]]) -> bool:
    """Whether most lines of a file are named fields, the same ones again and again."""
    sample = [line for _, line in take_sample(lines) if len(line) < 20_000 and re.search(r"\w", line)]
    names = Counter(fields[-1].name for line in sample if (fields := _split_fields(_COLOUR.sub("", line))))
    repeated = sum(count for count in names.values() if count > 1)
    return repeated > 0.5 * len(sample)


def read_named_fields(source: str, lines: Sequence[tuple[int, str]]) -> Table:
    """The table of a serial log. A row may take several lines, and ends where a name comes again."""
    parsed = [(number, line, _split_fields(_COLOUR.sub("", line))) for number, line in lines]
    counts = Counter(field.name for _, _, fields in parsed for field in fields)
    names = [name for name, count in counts.items() if count > max(1, 0.05 * max(counts.values()))]
    rows: list[dict[str, _Field]] = []
    numbers, others, breaks = [], [], {}
    for number, line, fields in parsed:
        regular = {field.name: field for field in fields if field.name in names}
        if not regular:
            others.append((number, [line]))
            if rows and re.search(r"[^\W\d_]", line):
                breaks[len(rows)] = f"the log says {plain(line.strip('=~-* '), 60)!r}"
        elif rows and not regular.keys() & rows[-1].keys():
            rows[-1] |= regular
        else:
            rows.append(regular)
            numbers.append(number)
    # A capture starts and stops in the middle of a line.
    start = int(len(rows) > 2 and len(rows[0]) < len(rows[1]))
    stop = len(rows) - int(len(rows) > 2 and len(rows[-1]) < len(rows[-2]))
    names = list(dict.fromkeys([*rows[start], *names]))
    columns = tuple(_gather(name, rows[start:stop], name == names[0]) for name in names)
    breaks = {row - start: words for row, words in breaks.items() if start < row < stop and len(breaks) < len(rows) / 5}
    notes = (f"Named fields, on lines {numbers[start]} to {numbers[stop - 1]}.",)
    partial = [numbers[row] for row in (*range(start), *range(stop, len(rows)))]
    warnings = tuple(f"{source}: the row at line {number} is incomplete, and is left out." for number in partial)
    settings = find_settings(others[:500], "\t")
    return Table(source, columns, numbers[start:stop], settings, {}, ";", notes, warnings, breaks)


def _gather(name: str, rows: Sequence[dict[str, _Field]], leads: bool) -> Column:
    """One field of every row, as a column."""
    # The last line may stop in the middle of its unit.
    units = list(dict.fromkeys(plain(row[name].unit) for row in rows[:-1] if name in row and row[name].unit))
    problem = f"{name!r} changes its unit from {units[0]!r} to {units[1]!r}. Log it in one unit." if units[1:] else ""
    cells = [row[name].value if name in row else "" for row in rows]
    return Column(plain(name), cells, units[0] if units else "", problem=problem, leads=leads)
