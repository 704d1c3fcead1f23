"""Delimited text: its encoding, its separator and its comments."""

import codecs
import csv
import dataclasses
import re
from collections import Counter
from collections.abc import Sequence

from jaxsylv.core import InputError

from ._cells import is_missing, is_value
from ._grid import Row, build_table, take_sample
from ._table import Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp932", "gb18030", "cp949", "cp950"]
_COMMENT = re.compile(r"\s*(?:#(?!n/a|value!|div/0!|num!|ref!)|%|//)+", re.I)
_SPACED_CELL = re.compile(r'"([^"]*)"|(\d{1,4}[-/.]\d\d[-/.]\d{1,4} \d+:\S+|[^ \t]+(?: [(\[][^)\]]*[)\]](?![^ \t]))?)')
_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def decode(source: str, content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and its encoding. A guess among the code pages can only change names, never numbers."""
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and b"\0" in head:
        zeros = head[1::2].count(0), head[::2].count(0)
        encoding = ("utf-16-le", "utf-16-be")[zeros[1] > zeros[0]] if max(zeros) > len(head) / 4 > min(zeros) else None
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(
                f"{source} cannot be read as {encoding} ({error}). Pass its encoding as encoding=."
            ) from None
        encoding = _code_page(content)
        text = content.decode(encoding, errors="replace")
    text = text.rstrip("\0\x1a").lstrip("\ufeff")
    if "\0" in text:
        raise InputError(
            f"{source} is not a text table, nor an .xlsx, .npz or .mat file. Save the log as one of those."
        )
    return text, encoding or "utf-8"


def _code_page(content: bytes) -> str:
    """Western, unless whole words are outside ASCII; a stray degree sign gives a detector too little to go by."""
    if not re.search(rb"[\x80-\xff]{4}", content):
        return "cp1252"
    import charset_normalizer

    worded = b"\n".join(line for line in content[:200_000].splitlines() if not line.isascii())
    best = charset_normalizer.from_bytes(worded, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding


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


def read_text(source: str, content: bytes, encoding: str | None) -> Table:
    """The table in a text file."""
    text, encoding = decode(source, content, encoding)
    lines = [(number, line) for number, line in _joined(re.split(r"\r*\n|\r", text)) if line.strip()]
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
    return dataclasses.replace(
        table, notes=(f"Text in {encoding}, separated by {_NAMES.get(delimiter, repr(delimiter))}.", *table.notes)
    )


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
