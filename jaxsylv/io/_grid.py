"""From rows of cells to a table: finding the header among titles, comments, units and footers."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from jaxsylv.core import InputError

from ._cells import is_missing, is_value
from ._table import MAX_TABLE_COLUMNS, Column, Table, plain

Row = tuple[int, Sequence[Any]]

_UNIT = re.compile(
    r"[(\[{].*[)\]}]|[-%°]|°\s?[cfk]|\S+/\S+|[µμunmck]?(s|v|a|w|m|g|n|pa|hz|bar|l|j|nm)|sec(ond)?s?|min(ute)?s?|h(ours?)?|"
    r"deg\s?[cf]?|degrees?|rad|rpm|psi|ppm|volts?|amps?|percent|pct|counts?|units?|[ckf]|hh:mm:ss\S*",
    re.I,
)


def sample_of(rows: Sequence[Any]) -> Sequence[Any]:
    """Some rows spread over the later part of a file, where the data is."""
    later = rows[min(len(rows) // 2, 500) :]
    return later[:: max(len(later) // 200, 1)]


def _filled(cell: Any) -> bool:
    return cell is not None and str(cell).strip() != ""


def _width(cells: Sequence[Any]) -> int:
    width = len(cells)
    while width and not _filled(cells[width - 1]):
        width -= 1
    return width


def table_of(source: str, rows: Sequence[Row], comments: Sequence[Row] = (), delimiter: str | None = None) -> Table:
    """The table in numbered rows. A comment just above the data may be its header."""
    rows = [row for row in rows if _width(row[1])]
    sample = [cells for _, cells in sample_of(rows) if any(map(is_value, cells))] or [
        cells for _, cells in rows[:1000] if any(map(is_value, cells))
    ]
    if not sample:
        raise InputError(f"{source} holds no rows of numbers. Check that it is the log, and not empty.")
    width = Counter(map(_width, sample)).most_common(1)[0][0]
    if max(map(len, sample)) > MAX_TABLE_COLUMNS:
        raise InputError(
            f"{source} has over {MAX_TABLE_COLUMNS:,} columns, which is the limit. If "
            "it holds a sample per column, it is "
            "transposed: save it with a sample per row."
        )
    numeric = [
        index
        for index in range(width)
        if 2 * sum(index < len(cells) and is_value(cells[index]) for cells in sample) > len(sample)
    ]

    def values_in(cells: Sequence[Any]) -> int:
        return sum(index < len(cells) and is_value(cells[index]) for index in numeric)

    def is_data(cells: Sequence[Any]) -> bool:
        return all(index < len(cells) and (is_value(cells[index]) or is_missing(cells[index])) for index in numeric)

    first = next((place for place, (_, cells) in enumerate(rows) if values_in(cells) == len(numeric)), 0)
    first += _counts_columns(rows[first][1], rows[first + 1 : first + 4])
    labels = [
        place
        for place in range(first)
        if (not values_in(rows[place][1]) and not is_data(rows[place][1]))
        or _counts_columns(rows[place][1], rows[first : first + 3])
    ]
    header, units, start = _header(rows, labels, numeric, width)
    if header is None:
        above = [
            cells
            for line, cells in comments
            if line < rows[first][0] and _width(cells) == width and not values_in(cells)
        ]
        both = len(above) > 1 and _is_units(above[-1])
        header, units = (above[-2], above[-1]) if both else (above[-1] if above else (), ())
        start = first
        while (
            start
            and len(rows[start - 1][1]) >= width
            and (
                is_data(rows[start - 1][1])
                and values_in(rows[start - 1][1])
                or 2 * values_in(rows[start - 1][1]) > len(numeric)
            )
        ):
            start -= 1
        if (
            labels
            and not header
            and delimiter == ","
            and 1 < _width(rows[labels[-1]][1]) < width
            and not any("." in cell for cells in sample for cell in cells)
        ):
            raise InputError(
                f"{source}: line {rows[labels[-1]][0]} names {_width(rows[labels[-1]][1])} "
                f"columns, but the rows have {width}. If "
                "commas are both separators and decimal marks, the file is ambiguous: save it with semicolons."
            )
    stop = len(rows)
    while stop > start + 1 and not values_in(rows[stop - 1][1]) and not is_data(rows[stop - 1][1]):
        stop -= 1

    body, count = rows[start:stop], max(width, _width(header))
    if not header:
        count = max(
            count,
            Counter(map(len, sample)).most_common(1)[0][0]
            if any(_width(cells) > width for cells in sample[:-1]) and len(set(map(len, sample))) == 1
            else 0,
        )
    for line, cells in body:
        if (
            len(cells) > count
            and _width(cells) > count
            and (is_value(cells[count]) or is_value(cells[_width(cells) - 1]))
        ):
            raise InputError(
                f"{source}: line {line} has {_width(cells)} values, where the table "
                f"has {count} columns, so they may be "
                "shifted. Correct that line."
            )
        if delimiter == " " and len(cells) < width:
            raise InputError(
                f"{source}: line {line} has {len(cells)} of {width} values, and spaces cannot "
                "show which is missing. Write NaN for it."
            )
    names, units = (
        [plain(row[index]) if index < len(row) and _filled(row[index]) else "" for index in range(count)]
        for row in (header, units)
    )
    columns = tuple(
        Column(
            names[index],
            [cells[index] if index < len(cells) else "" for _, cells in body],
            units[index],
            _aliases(units, index),
        )
        for index in range(count)
    )
    skipped = start - bool(header and labels) - bool(any(units) and labels)
    notes = [f"{skipped} lines above the table were skipped."] * (skipped > 0) + [
        f"{len(rows) - stop} lines of text below it were skipped."
    ] * (stop < len(rows))
    return Table(source, columns, [line for line, _ in body], delimiter=delimiter, notes=tuple(notes))


def _aliases(units: Sequence[str], index: int) -> tuple[str, ...]:
    """Short names can pass for units under a title, so a unit that occurs once selects its column too."""
    return (units[index],) if units[index] and units.count(units[index]) == 1 else ()


def _is_units(cells: Sequence[Any]) -> bool:
    filled = [str(cell).strip() for cell in cells if _filled(cell)]
    return bool(filled) and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) >= len(filled)


def _counts_columns(cells: Sequence[Any], following: Sequence[Row]) -> bool:
    """Whether a row is `0, 1, 2, …`, which pandas writes for unnamed columns, over rows that are not whole numbers."""
    texts = [str(cell).strip() for cell in cells if _filled(cell)]
    fractional = any("." in str(row[len(cells) - len(texts)]) for _, row in following if len(row) >= len(cells))
    return (
        len(texts) > 1
        and texts == [str(index) for index in range(len(texts))]
        and fractional
        and len(texts) < len(cells)
    )


def _header(rows: Sequence[Row], labels: Sequence[int], numeric: Sequence[int], width: int) -> tuple[Any, Any, int]:
    """The header and units rows, or `None`; and the row that the data starts at."""

    def covers(cells: Sequence[Any]) -> bool:
        named = sum(index < len(cells) and _filled(cells[index]) for index in numeric)
        return (
            _width(cells) >= numeric[-1] + 1 and 2 * named >= len(numeric) and (named > 1 or len(numeric) < 3)
            if numeric
            else False
        )

    if not labels:
        return None, (), 0
    start = labels[-1] + 1
    # Rules such as "-----" are neither header nor data.
    worded = [
        rows[place][1]
        for place in labels
        if re.search(r"[^\s=*_+|:-]", "".join(map(str, filter(_filled, rows[place][1]))))
    ]
    if len(worded) > 1 and covers(worded[-2]) and (_is_units(worded[-1]) or not covers(worded[-1])):
        return worded[-2], worded[-1] if _is_units(worded[-1]) else (), start
    if worded and covers(worded[-1]):
        return worded[-1], (), start
    # R leaves the row names without a heading.
    if (
        worded
        and width > 2
        and _width(worded[-1]) == len(worded[-1]) == width - 1
        and str(rows[start][1][0]).strip() == "1"
        and "." in "".join(map(str, rows[start][1]))
    ):
        return ["", *worded[-1]], (), start
    return None, (), 0
