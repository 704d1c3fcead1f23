"""From rows of cells to a table: finding the header among titles, comments, units and footers."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from jaxsylv.core import InputError

from .._cells import is_missing, is_value
from .._table import MAX_TABLE_COLUMNS, Column, Table, plain
from .._words import parse_unit, read_heading, read_setting_name
from ..clocks._settings import Row, find_settings

Cells = Sequence[Any]

_MOST_HEADER_ROWS = 500
_ROWS_OF_SETTINGS = 40
_NAMES_LABEL = re.compile(r"(?:trace|channel|signal)? ?(?:names?|labels?)|source|channels?", re.I)
_UNITS_LABEL = re.compile(r"(?:v|y|vertical)? ?units?", re.I)
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.I)
UNIT = re.compile(
    r"[(\[{].*[)\]}]|[-%°]|°\s?[cfk]|\S+/\S+|[µμunmck]?(s|v|a|w|m|g|n|pa|hz|bar|l|j|nm)|sec(ond)?s?|min(ute)?s?|h(ours?)?|"
    r"deg\s?[cf]?|degrees?|rad|rpm|psi|ppm|volts?|amps?|percent|pct|counts?|units?|[ckf]|[hm]+:[ms]+\S*|"
    r"value|sequence|ts|rn",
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


def _is_units(cells: Cells, names: Cells = ()) -> bool:
    """Whether most of a row is units; or it has a unit of time under the name of a time."""
    for name, cell in zip(names, cells, strict=False):
        if _filled(cell) and parse_unit(str(cell)) and read_heading(Column(plain(name), ())).is_surely_time:
            return True
    filled = [str(cell).strip() for cell in cells if _filled(cell) and not is_value(cell)]
    return bool(filled) and 2 * sum(bool(UNIT.fullmatch(cell)) for cell in filled) >= len(filled)


def _is_rule(cells: Cells) -> bool:
    """Whether a row is only dashes or the like: a ruled line, or units that are all blank."""
    return not re.search(r"[^\s=*_+|:-]", "".join(str(cell) for cell in cells if _filled(cell)))


@dataclasses.dataclass(frozen=True)
class _RowShape:
    """What the rows of data look like: how many cells they fill, and which of those hold values."""

    width: int
    numeric: list[int]

    @classmethod
    def of(cls, sample: Sequence[Cells]) -> "_RowShape":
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

    def is_numbered_header(self, cells: Cells) -> bool:
        """Whether a row names the time, and then channels by their numbers: `x-axis,1,2`."""
        first, *others = (str(cell).strip() for cell in cells[: self.width])
        timed = first.lower() in ("x", "x-axis") or read_heading(Column(plain(first), ())).mentions_time
        numbers = [each for each in others if is_value(each)]
        distinct = len(set(numbers)) == len(numbers) > 0 and len(others) == self.width - 1
        named = timed and read_setting_name(first) is None
        return named and distinct and all(re.fullmatch(r"\d\d?", each) for each in numbers)

    def is_damaged_data(self, cells: Cells) -> bool:
        """Whether a row is more like data with a bad value than like a title."""
        values = self.values_in(cells)
        return len(cells) >= self.width and values > 0 and (self.is_data(cells) or 2 * values > len(self.numeric))

    def blank_data(self, cells: Cells) -> Cells:
        """A row with only what stands beside the numeric columns."""
        return ["" if index in self.numeric else cell for index, cell in enumerate(cells[:200])]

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
    shape = _RowShape.of(sample)
    header, units, start = _read_labelled_rows(rows, sample, shape) or _head(source, rows, comments, shape, delimiter)
    stop = len(rows)
    while stop > start + 1 and (
        shape.is_text(rows[stop - 1][1]) or _TOTAL.fullmatch(str(rows[stop - 1][1][0]).strip())
    ):
        stop -= 1
    body, count = rows[start:stop], max(shape.width, _width(header))
    for line, cells in body:
        extra = [cell for cell in cells[count:] if _filled(cell)] if len(cells) > count else ()
        if extra and any(map(is_value, extra)) and (is_value(extra[0]) or delimiter == " "):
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
        leads = index == min(shape.numeric, default=0)
        columns.append(Column(names[index], cells, measures[index], aliases, leads=leads))
    # Settings stand above and below the data, or beside it.
    beside = [(line, shape.blank_data(cells)) for line, cells in body[:_ROWS_OF_SETTINGS]]
    above = [(line, shape.blank_data(cells) if cells is header else cells) for line, cells in rows[:start]]
    around = sorted([*above[:_MOST_HEADER_ROWS], *comments, *rows[stop:][:_MOST_HEADER_ROWS]], key=lambda row: row[0])
    commas = any("," in str(cell) and is_value(cell) for cells in sample[:20] for cell in cells[:50])
    settings = (*find_settings(around, delimiter, commas), *find_settings(beside, delimiter, commas))
    notes = (f"The data is on lines {body[0][0]} to {body[-1][0]}.",)
    lines = [line for line, _ in body]
    return Table(source, _name_by_settings(columns), lines, settings, delimiter=delimiter, notes=notes)


def _read_labelled_rows(
    rows: Sequence[Row], sample: Sequence[Cells], shape: _RowShape
) -> tuple[Cells, Cells, int] | None:
    """The head of a table whose data leaves the first column empty, for the labels of the settings above it."""
    if shape.numeric[:1] != [1] or any(_filled(cells[0]) for cells in sample):
        return None
    start = next(place for place, (_, cells) in enumerate(rows) if not _filled(cells[0]) and shape.values_in(cells))
    if not any(shape.values_in(cells) and not is_value(cells[0]) for _, cells in rows[:start]):
        return None

    def find(label: re.Pattern[str]) -> Cells:
        return next((["", *cells[1:]] for _, cells in rows[:start] if label.fullmatch(str(cells[0]).strip())), ())

    last = rows[start - 1][1]
    return find(_NAMES_LABEL) or (last if shape.is_text(last) else ()), find(_UNITS_LABEL), start


def _name_by_settings(columns: Sequence[Column]) -> tuple[Column, ...]:
    """Tektronix writes each channel as three columns of settings, and then its time and its samples, unnamed."""
    named = list(columns)
    for index, column in enumerate(columns[:-4]):
        labels = [str(cell).strip() for cell in column.cells[:_ROWS_OF_SETTINGS]]
        if labels[0] == "Record Length" and not column.name:
            values = {label: plain(cell) for label, cell in zip(labels, columns[index + 1].cells, strict=False)}
            source = values.get("Source") or f"channel {index // 6 + 1}"
            named[index + 3] = Column("time", columns[index + 3].cells, values.get("Horizontal Units", "s"))
            named[index + 4] = Column(source, columns[index + 4].cells, values.get("Vertical Units", ""))
            for place in range(index, index + 3):
                named[place] = Column("", columns[place].cells, problem=f"column {place + 1} holds settings.")
    return tuple(named)


def _merge_names(lower: Cells, upper: Cells) -> Cells:
    """Two rows of names, as merged cells leave them. The upper fills in a blank, and tells twins apart."""
    labels = [cell for cell in lower if _filled(cell)]
    blanks = [above for name, above in itertools.zip_longest(lower, upper) if _filled(above) and not _filled(name)]
    is_title = sum(map(_filled, upper)) < 2 and not any(
        read_heading(Column(plain(each), ())).is_surely_time for each in blanks
    )
    if is_title or any(map(is_value, upper)) or (not blanks and len(set(labels)) == len(labels)):
        return lower
    names, group = [], ""
    for name, above in itertools.zip_longest(lower, upper):
        group = str(above) if _filled(above) else group
        twin = _filled(name) and list(lower).count(name) > 1
        names.append(f"{group} {name}" if twin else name if _filled(name) else above)
    return names


def _find_names(worded: Sequence[Cells], shape: _RowShape) -> tuple[Cells, Cells] | None:
    """The names and the units among the last three rows of text above the data."""
    *_, third, second, last = (), (), *worded
    if shape.is_named_by(second) and _is_units(last[: shape.width], second):
        return _merge_names(second, third), last[: shape.width]
    # Data loggers write a row of remarks under the units, such as "Avg".
    if shape.is_named_by(third) and _is_units(second, third) and len(set(last)) < len(last):
        return third, second
    merged = _merge_names(last, second)
    if shape.is_named_by(last) or (shape.is_named_by(merged) and sum(map(_filled, last)) > 1):
        return merged, ()
    return (second, ()) if shape.is_named_by(second) else None


def _head(
    source: str, rows: Sequence[Row], comments: Sequence[Row], shape: _RowShape, delimiter: str | None
) -> tuple[Cells, Cells, int]:
    """The header and the units, either of which may be empty, and the row that the data starts at."""
    first = next((place for place, (_, cells) in enumerate(rows) if shape.values_in(cells) == len(shape.numeric)), 0)
    labels = [
        place for place in range(first) if shape.is_text(rows[place][1]) or shape.is_numbered_header(rows[place][1])
    ]
    worded = [rows[place][1] for place in labels if not _is_rule(rows[place][1])]
    if worded:
        start, last = labels[-1] + 1, worded[-1]
        if named := _find_names(worded[-3:], shape):
            return *named, start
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
    above = [cells for cells in above if shape.is_text(cells) and not re.search(r"[:=] ?\d", " ".join(cells))]
    while first and shape.is_damaged_data(rows[first - 1][1]):
        first -= 1
    if len(above) > 1 and _is_units(above[-1], above[-2]):
        return above[-2], above[-1], first
    return above[-1] if above else (), (), first
