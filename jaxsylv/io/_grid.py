"""From rows of cells to a table: finding the header among titles, comments, units and footers."""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from jaxsylv.core import InputError

from ._cells import is_missing, is_value
from ._table import MAX_TABLE_COLUMNS, Column, Table, plain

Cells = Sequence[Any]
Row = tuple[int, Cells]

_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.I)
_UNIT = re.compile(
    r"[(\[{].*[)\]}]|[-%°]|°\s?[cfk]|\S+/\S+|[µμunmck]?(s|v|a|w|m|g|n|pa|hz|bar|l|j|nm)|sec(ond)?s?|min(ute)?s?|h(ours?)?|"
    r"deg\s?[cf]?|degrees?|rad|rpm|psi|ppm|volts?|amps?|percent|pct|counts?|units?|[ckf]|hh:mm:ss\S*",
    re.I,
)


def take_sample(rows: Sequence[Any]) -> Sequence[Any]:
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


def _is_units(cells: Cells) -> bool:
    filled = [str(cell).strip() for cell in cells if _filled(cell)]
    return bool(filled) and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) >= len(filled)


def _is_rule(cells: Cells) -> bool:
    """Whether a row is only dashes or the like: a ruled line, or units that are all blank."""
    return not re.search(r"[^\s=*_+|:-]", "".join(str(cell) for cell in cells if _filled(cell)))


@dataclasses.dataclass(frozen=True)
class _Shape:
    """What the rows of data look like: how many cells they fill, and which of those hold values."""

    width: int
    numeric: list[int]

    @classmethod
    def of(cls, sample: Sequence[Cells]) -> "_Shape":
        width = Counter(map(_width, sample)).most_common(1)[0][0]
        counts = [sum(index < len(cells) and is_value(cells[index]) for cells in sample) for index in range(width)]
        return cls(width, [index for index, count in enumerate(counts) if 2 * count > len(sample)])

    def values_in(self, cells: Cells) -> int:
        return sum(index < len(cells) and is_value(cells[index]) for index in self.numeric)

    def is_data(self, cells: Cells) -> bool:
        """Whether each numeric cell is a value, or marked as missing."""
        return all(
            index < len(cells) and (is_value(cells[index]) or is_missing(cells[index])) for index in self.numeric
        )

    def is_text(self, cells: Cells) -> bool:
        return not self.values_in(cells) and (_is_rule(cells) or not self.is_data(cells))

    def is_damaged_data(self, cells: Cells) -> bool:
        """Whether a row is more like data with a bad value than like a title."""
        values = self.values_in(cells)
        return len(cells) >= self.width and values > 0 and (self.is_data(cells) or 2 * values > len(self.numeric))

    def is_named_by(self, cells: Cells) -> bool:
        """Whether a row of text names the columns, and is not a title."""
        named = sum(index < len(cells) and _filled(cells[index]) for index in self.numeric)
        enough = 2 * named >= len(self.numeric) and (named > 1 or len(self.numeric) < 3)
        return enough and _width(cells) > max(self.numeric, default=0)


def build_table(source: str, rows: Sequence[Row], comments: Sequence[Row] = (), delimiter: str | None = None) -> Table:
    """The table in numbered rows. A comment just above the data may be its header."""
    rows = [row for row in rows if _width(row[1])]
    samples = ([cells for _, cells in part if any(map(is_value, cells))] for part in (take_sample(rows), rows[:1000]))
    sample = next(filter(None, samples), None)
    if sample is None:
        raise InputError(f"{source} holds no rows of numbers. Check that it is the log, and not empty.")
    if max(map(len, sample)) > MAX_TABLE_COLUMNS:
        raise InputError(
            f"{source} has over {MAX_TABLE_COLUMNS:,} columns, which is the limit. If it holds a sample per column, "
            "it is transposed: save it with a sample per row."
        )
    shape = _Shape.of(sample)
    header, units, start = _head(source, rows, comments, shape, delimiter)
    stop = len(rows)
    while stop > start + 1 and (
        shape.is_text(rows[stop - 1][1]) or _TOTAL.fullmatch(str(rows[stop - 1][1][0]).strip())
    ):
        stop -= 1
    body, count = rows[start:stop], max(shape.width, _width(header))
    for line, cells in body:
        if len(cells) > count and any(map(is_value, cells[count:])):
            raise InputError(
                f"{source}: line {line} has {_width(cells)} values for {count} columns. Correct that line."
            )
        if delimiter == " " and len(cells) < shape.width:
            raise InputError(
                f"{source}: line {line} has {len(cells)} of {shape.width} values, and spaces cannot show which is "
                "missing. Write NaN for it."
            )

    names, measures = ([plain(cell) if _filled(cell) else "" for cell in row] + [""] * count for row in (header, units))
    columns = []
    for index in range(count):
        # Under a title, short names can pass for units. So a unit that occurs once selects its column too.
        aliases = (measures[index],) if measures[index] and measures.count(measures[index]) == 1 else ()
        cells = [row[index] if index < len(row) else "" for _, row in body]
        columns.append(Column(names[index], cells, measures[index], aliases))
    notes = (f"The data is on lines {body[0][0]} to {body[-1][0]}.",)
    return Table(source, tuple(columns), [line for line, _ in body], delimiter=delimiter, notes=notes)


def _head(
    source: str, rows: Sequence[Row], comments: Sequence[Row], shape: _Shape, delimiter: str | None
) -> tuple[Cells, Cells, int]:
    """The header and the units, either of which may be empty, and the row that the data starts at."""
    first = next((place for place, (_, cells) in enumerate(rows) if shape.values_in(cells) == len(shape.numeric)), 0)
    labels = [place for place in range(first) if shape.is_text(rows[place][1])]
    worded = [rows[place][1] for place in labels if not _is_rule(rows[place][1])]
    if worded:
        start, last = labels[-1] + 1, worded[-1]
        if len(worded) > 1 and shape.is_named_by(worded[-2]) and (_is_units(last) or not shape.is_named_by(last)):
            return worded[-2], last if _is_units(last) else (), start
        if shape.is_named_by(last):
            return last, (), start
        whole_numbers = not any("." in str(cell) for _, cells in rows[start : start + 200] for cell in cells)
        if not whole_numbers and len(last) == shape.width - 1 > 1 and str(rows[start][1][0]).strip() == "1":
            return ["", *last], (), start  # R leaves its column of row names without a heading.
        if whole_numbers and delimiter == "," and 1 < _width(last) < shape.width:
            raise InputError(
                f"{source}: line {rows[labels[-1]][0]} names {_width(last)} columns, but the rows have {shape.width}. "
                "If commas are both separators and decimal marks, the file is ambiguous: save it with semicolons."
            )
    # pandas heads unnamed columns with 0, 1, 2, …, after a blank for its index.
    if [str(cell).strip() for cell in rows[0][1]] == ["", *map(str, range(shape.width - 1))] and shape.width > 2:
        return (), (), 1
    above = [cells for line, cells in comments if line < rows[first][0] and _width(cells) == shape.width]
    above = [cells for cells in above if shape.is_text(cells)]
    while first and shape.is_damaged_data(rows[first - 1][1]):
        first -= 1
    if len(above) > 1 and _is_units(above[-1]):
        return above[-2], above[-1], first
    return above[-1] if above else (), (), first
