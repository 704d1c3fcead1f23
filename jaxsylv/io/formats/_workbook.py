"""Excel workbooks."""

import dataclasses
import datetime
import functools
from pathlib import Path
from typing import IO, Any

from jaxsylv.core import InputError

from .._cells import Formula
from .._guards import optional
from .._table import Table, plain
from ._grid import build_table


def read_workbook(path: Path, sheet: str | int | None) -> Table:
    """The table on a chosen sheet, or on the only one that has a table."""
    tables, errors = {}, []
    with open(path, "rb") as file:
        book = _open_book(file, values=True)
        for each in _choose_sheets(plain(path), book, sheet):
            try:
                tables[plain(each.title)] = build_table(plain(path), list(enumerate(_read_rows(file, each), 1)))
            except InputError as error:
                errors.append(error)
    if not tables:
        raise errors[0]
    longest = max(len(table.lines or ()) for table in tables.values())
    # A sheet of notes with a number or two in it is not a log.
    logs = {title: table for title, table in tables.items() if len(table.lines or ()) >= min(10, longest)}
    if len(logs) > 1:
        raise InputError(f"{plain(path)} has tables on several sheets: {', '.join(logs)}. Choose one with sheet=.")
    title, table = logs.popitem()
    return dataclasses.replace(table, notes=(f"Sheet {title!r}.", *table.notes))


def _open_book(file: IO[bytes], values: bool) -> Any:
    book = optional("openpyxl", "spreadsheets").load_workbook(file, read_only=True, data_only=values)
    # openpyxl rounds times to the millisecond, and turns the hours past midnight into a date. Told of no date formats,
    # it leaves them as the day numbers that the file holds.
    book._date_formats = set()
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the data short.
    return book


def _choose_sheets(source: str, book: Any, sheet: str | int | None) -> list[Any]:
    chosen = [each for each in book.worksheets if each.sheet_state == "visible"]
    if sheet is not None:
        wanted, numbered = str(sheet).strip().casefold(), enumerate(book.worksheets, 1)
        chosen = [each for place, each in numbered if wanted in (each.title.strip().casefold(), str(place))]
    if not chosen:
        titles = ", ".join(plain(each.title) for each in book.worksheets)
        raise InputError(f"{source} has no sheet {sheet!r}. Its sheets are: {titles}.")
    return chosen


def _read_rows(file: IO[bytes], sheet: Any) -> list[list[Any]]:
    """A sheet's values, with dates and times as durations, and a `Formula` where one has no stored value."""
    is_date_format = functools.cache(optional("openpyxl.styles.numbers", "spreadsheets").is_date_format)
    rows: list[list[Any]] = []
    unvalued = set()
    for cells in sheet.iter_rows():
        row: list[Any] = []
        for cell in cells:
            value = cell.value
            if cell.data_type == "n" and value is None and hasattr(cell, "row"):
                unvalued.add((len(rows), len(row)))
            elif (
                cell.data_type == "n" and value is not None and is_date_format(cell.number_format) and abs(value) < 1e8
            ):
                value = datetime.timedelta(days=value)
            row.append(value)
        rows.append(row)
    if unvalued:  # Only a second reading tells a formula from a cell that is merely formatted.
        for line, cells in enumerate(_open_book(file, values=False)[sheet.title].iter_rows()):
            for place, cell in enumerate(cells):
                if cell.data_type == "f" and (line, place) in unvalued:
                    rows[line][place] = Formula(getattr(cell.value, "text", cell.value))
    return rows
