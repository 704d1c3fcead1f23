"""Cells to numbers, in the spellings that loggers and spreadsheets use."""

import datetime
import numbers
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from jaxsylv.core import InputError

from ._table import Table, plain

_MISSING = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "null",
    "none",
    "nat",
    "-",
    "--",
    "?",
    "#value!",
    "#div/0!",
    "#num!",
    "#ref!",
}
_TRUTH = {"true": "1", "false": "0"}
_TIDY = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\u200b": None, "\ufeff": None}
    | dict(zip("０１２３４５６７８９．，－＋", "0123456789.,-+", strict=True))
)
_NUMBER = re.compile(r"[+-]?(?:\d+|\d{1,3}(?:[ ',.]\d{3})+|(?=[.,]\d))(?:[.,]\d*)?(?:[ed][+-]?\d+)?|[+-]?inf(?:inity)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{other}]\d*)?") for mark, other in (",.", ".,")
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DATE = (
    r"(?:[a-z]{3,9},? )?(?:(?:\d{1,4}[-/.]\d{1,2}[-/.]|\d\d?[- ][a-z]{3,9}[- ]|[a-z]{3,9} +\d\d?,? )\d{1,4}|"
    r"[a-z]{3} +\d\d?(?= )|\d+ ?[年년] ?\d+ ?[月월] ?\d+ ?[日일]|\d+ days?)"
)
_TIME_OF_DAY = r"-?\d+:\d\d?(?::\d\d?)?(?::\d+)?(?:[.,]\d+)?"
_ZONE = r" ?(?:[ap]m)? ?(?:z|utc|gmt|[a-z]{2,3}t)?(?:[+-]\d\d(?::?\d\d)?)?(?: \d{4})?"
TIMESTAMP = re.compile(
    rf"{_DATE}(?:,?[t _]+(?:{_TIME_OF_DAY}|\d\d?[.-]\d\d[.-]\d\d(?:[.,]\d+)?){_ZONE})?|{_TIME_OF_DAY}{_ZONE}|"
    r"\d{8}[t_ -]\d{6}(?:\.\d+)?z?|\d\d?\.\d\d\.\d\d[.,]\d+",
    re.I,
)


class Formula(str):
    """A spreadsheet's formula, in a cell that holds no value for it."""


def tidy(cell: Any) -> str:
    """A cell as lower-case text with ordinary signs and spaces."""
    text = "" if cell is None else str(cell).translate(_TIDY).strip().lstrip("'").lower()
    return _TRUTH.get(text, text)


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or one of the usual marks for no value."""
    return tidy(cell) in _MISSING


def is_value(cell: Any) -> bool:
    """Whether a cell is a number or a time."""
    if isinstance(cell, numbers.Real | Decimal | Formula | datetime.date | datetime.time | datetime.timedelta):
        return True
    text = tidy(cell)
    return 0 < len(text) < 80 and bool(_NUMBER.fullmatch(text) or TIMESTAMP.fullmatch(text))


def _decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some cell can only mean as a decimal one."""
    marks = set()
    for text in texts:
        if len(text) < 80 and _NUMBER.fullmatch(text) and not _EITHER.fullmatch(text):
            last = text[max(text.rfind(","), text.rfind("."), 0)]
            if last in ",.":
                marks.add(last if text.count(last) == 1 else ",."[last == ","])
    return marks


def refuse_formulas(table: Table, index: int) -> None:
    """Raise if a column has a formula that was never calculated."""
    column = table.columns[index]
    if table.delimiter is None and isinstance(column.cells, list):
        for row, cell in enumerate(column.cells):
            if isinstance(cell, Formula):
                raise InputError(
                    f"{table.source}: {table.place(row)}, column {column.name or index + 1!r}, holds the formula "
                    f"{plain(cell, 40)!r} with no stored value, as the program that wrote it did not calculate it. "
                    "Open the file in a spreadsheet program and save it again."
                )


def parse_numbers(table: Table, index: int, decimal: str | None) -> np.ndarray:
    """A column as floats, with NaN for missing values."""
    column = table.columns[index]
    cells, name = column.cells, repr(column.name) if column.name else str(index + 1)
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
        return cells if cells.dtype == np.float32 else cells.astype(float)
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "cmM":
        raise InputError(f"{table.source}: column {name} holds {cells.dtype} values, not real numbers. Choose another.")
    refuse_formulas(table, index)
    if decimal != "," and not _may_be_grouped(table, cells):
        try:
            if "_" not in "".join(cells):
                return np.array(cells, float)
        except (TypeError, ValueError):
            pass
    texts = [None if isinstance(cell, numbers.Real | Decimal) else tidy(cell) for cell in cells]
    mark = decimal or _decimal_mark(table, [text for text in texts if text], name)
    group = ",."[mark == ","]
    values = np.full(len(cells), np.nan)
    for row, text in enumerate(texts):
        if text is None:
            values[row] = cells[row]
        elif text not in _MISSING:
            if (
                len(text) >= 80
                or not _NUMBER.fullmatch(text)
                or text.count(mark) > 1
                or (group in text and not _GROUPED[group].fullmatch(text))
            ):
                raise InputError(
                    f"{table.source}: {table.place(row)}, column {name}, holds "
                    f"{plain(cells[row], 40)!r}, which is not a "
                    f"number with {mark!r} for a decimal mark. Correct it, or choose another column."
                )
            values[row] = float(re.sub(rf"[ '{group}]", "", text).replace(mark, ".").replace("d", "e"))
    return values


def _may_be_grouped(table: Table, cells: Any) -> bool:
    """Whether every dot in a column could separate thousands, in a file that may use decimal commas."""
    if table.delimiter in (None, ","):
        return False
    dotted = (cell.strip() for cell in cells if "." in cell)
    return bool(_EITHER.fullmatch(next(dotted, ""))) and all(_EITHER.fullmatch(cell) for cell in dotted)


def _decimal_mark(table: Table, texts: list[str], name: str) -> str:
    """The column's decimal mark: by its own cells, or else by the rest of the file. `1.234` alone could mean either."""
    own = _decimal_marks(texts)
    doubtful = next((text for text in texts if _EITHER.fullmatch(text)), None)
    if own or doubtful is None:
        return "," if own == {","} else "."
    if table.decimal:
        return table.decimal
    # A remark such as "1,2" among words is no evidence.
    filled = ([cell for cell in column.cells[:200] if not is_missing(cell)] for column in table.columns)
    numeric = [cell for cells in filled if sum(map(is_value, cells)) >= 0.9 * len(cells) for cell in cells]
    others = _decimal_marks(tidy(cell) for cell in numeric if isinstance(cell, str))
    if len(others) == 1:
        return others.pop()
    if "." in doubtful and not others and not any("," in str(cell) and is_value(cell) for cell in numeric):
        return "."
    raise InputError(
        f"{table.source}: in column {name}, {doubtful!r} could have a decimal mark or a thousands separator. Say "
        'which mark is decimal, with decimal="," or decimal=".".'
    )
