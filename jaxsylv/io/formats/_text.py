"""Text files, and delimited ones in particular: its separator and its comments."""

import csv
import dataclasses
import re
from collections import Counter
from collections.abc import Sequence

from jaxsylv.core import InputError

from .._cells import is_missing, is_value
from .._table import Column, Table
from ..clocks._settings import Row
from ._encoding import decode
from ._grid import build_table, take_sample
from ._labview import read_lvm
from ._serial import has_named_fields, read_named_fields

_COMMENT = re.compile(r"\s*(?:#(?!n/a|value!|div/0!|num!|ref!)|%|!|//)+", re.I)
_SPACED_CELL = re.compile(r'"([^"]*)"|(\d{1,4}[-/.]\d\d[-/.]\d{1,4} \d+:\S+|[^ \t]+(?: [(\[][^)\]]*[)\]](?![^ \t]))?)')
_LINE_STAMP = re.compile(r"\s*(?:\[([\d:.,T /-]+:[\d.,]+)\]|([\d:.]+:[\d.]+) ->) ?")
_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def _split(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        simple = re.compile(r'["(\[:\u00a0\u202f]')
        return [
            [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)] if simple.search(line) else line.split()
            for line in lines
        ]
    return [
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        if '"' in line
        else line.split(delimiter)
        for line in lines
    ]


def _delimiter(lines: Sequence[str]) -> str:
    """The separator that cuts the data into the most even rows, with the largest share of numbers."""

    def merit(delimiter: str) -> float:
        rows = [cells for cells in _split(lines, delimiter) if len(cells) > 1]
        cells = [cell for row in rows for cell in row if cell.strip()]
        if not cells:
            return 0.0
        even = Counter(map(len, rows)).most_common(1)[0][1] / len(lines)
        share = sum(is_value(cell) or is_missing(cell) for cell in cells) / len(cells)
        # Commas and spaces also occur inside cells, so the other separators count for more.
        return share * (1 + even) * len(rows) / len(lines) * (1 if delimiter in ", " else 1.6)

    return max("\t;|, ", key=merit)


def _joined(lines: list[str]) -> list[tuple[int, str]]:
    """Numbered lines, with a quoted cell that runs over a few lines put back together."""
    numbered, skip = [], 0
    for index, line in enumerate(lines):
        if index < skip:
            continue
        if line.count('"') % 2 and re.search(r'(?:^|[,;\t|])"[^"]*(?:""[^"]*)*$', line):
            end = next(
                (later for later in range(index + 1, min(index + 20, len(lines))) if lines[later].count('"') % 2), index
            )
            line, skip = " ".join(lines[index : end + 1]), end + 1
        numbered.append((index + 1, line))
    return numbered


def read_text(source: str, content: bytes, encoding: str | None, names: Sequence[str] = ()) -> list[Table]:
    """The table in a text file; in LabVIEW's, one for each measurement."""
    decoded = decode(source, content, encoding, names)
    lines = [(number, line) for number, line in _joined(re.split(r"\r*\n|\r", decoded.text)) if line.strip()]
    tables = read_lvm(source, lines) if decoded.text.startswith("LabVIEW Measurement") else []
    tables = tables or [_read_lines(source, lines)]
    return [
        dataclasses.replace(
            each, notes=(f"Text in {decoded.encoding}.", *each.notes), warnings=(*decoded.warnings, *each.warnings)
        )
        for each in tables
    ]


def _read_lines(source: str, lines: list[tuple[int, str]]) -> Table:
    """A table of named fields or of delimited cells. A terminal's stamps before the lines become a last column."""
    sample = [line for _, line in take_sample(lines)]
    stamps = {}
    if 2 * sum(bool(_LINE_STAMP.match(line)) for line in sample) > len(sample):
        stamps = {number: match[1] or match[2] for number, line in lines if (match := _LINE_STAMP.match(line))}
        lines = [(number, _LINE_STAMP.sub("", line, 1) if number in stamps else line) for number, line in lines]
        lines = [(number, line) for number, line in lines if line.strip()]
    table = read_named_fields(source, lines) if has_named_fields(lines) else _read_delimited(source, lines)
    if not stamps:
        return table
    received = Column("received", [stamps.get(number, "") for number in table.lines or ()])
    return dataclasses.replace(table, columns=(*table.columns, received))


def _read_delimited(source: str, lines: list[tuple[int, str]]) -> Table:
    stated = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0][1].strip(" "), re.I) if lines else None
    plain = [row for row in lines[bool(stated) :] if not _COMMENT.match(row[1])]
    if not plain:
        raise InputError(f"{source} is empty. Check that it is the log.")
    try:
        delimiter = stated[1] if stated else _delimiter([line for _, line in take_sample(plain)])
        rows: list[Row] = list(
            zip((number for number, _ in plain), _split([line for _, line in plain], delimiter), strict=True)
        )
        comments: list[Row] = []
        for number, line in lines[:1000]:
            if marker := _COMMENT.match(line):
                comments.append((number, _split([line[marker.end() :].strip(" ")], delimiter)[0]))
    except csv.Error as error:
        raise InputError(f"{source} is not a readable table: {error}. Check its quotation marks.") from None
    if delimiter == " ":
        rows, comments = (_respaced(each, dict(lines), len(rows[-1][1])) for each in (rows, comments))
    table = build_table(source, rows, comments, delimiter)
    return dataclasses.replace(table, notes=(f"Separated by {_NAMES.get(delimiter, repr(delimiter))}.", *table.notes))


def _respaced(rows: list[Row], lines: dict[int, str], width: int) -> list[Row]:
    """In a table set out with spaces, names may hold single spaces, and a title has as many words as it likes."""
    for place, (number, cells) in enumerate(rows[:200]):
        if len(cells) != width and not all(map(is_value, cells)) and 2 * sum(map(is_value, cells)) <= len(cells):
            wide = re.split(
                r"\s{2,}|\t|,\s*",
                _COMMENT.sub("", lines[number], 1).strip() if _COMMENT.match(lines[number]) else lines[number].strip(),
            )
            rows[place] = number, wide if len(wide) == width else [lines[number]] if len(cells) > width else cells
    return rows
