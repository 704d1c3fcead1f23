"""A time column of dates, times of day or durations, as seconds."""

import datetime
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import InputError

from .._cells import TIMESTAMP, is_missing, refuse_formulas, tidy
from .._table import Column, Table, plain
from .._words import find_clock_format, fold, parse_unit, read_heading
from ._readings import Reading, agree

_DAY = 86400.0
_FIELDS = {"hh:mm:ss": (3600, 60, 1), "hh:mm": (3600, 60), "mm:ss": (60, 1), "dd:hh:mm:ss": (86400, 3600, 60, 1)}
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[t_ -]?[0-2]\d[0-5]\d(?:[0-5]\d(?:\.?\d+)?)?z?)?")
_AMOUNT = re.compile(r"(\d+(?:[.,]\d+)?) ?([^\W\d]+) ?")
_SPELLINGS = (
    (r"(:\d\d),(\d)", r"\1.\2"),  # A decimal comma.
    (r"(\d:\d\d):(\d{3,})$", r"\1.\2"),  # A colon before the milliseconds.
    (r"(\d+) ?[年년] ?(\d+) ?[月월] ?(\d+) ?[日일]", r"\1-\2-\3 "),
    (r"([ T_])(\d\d?)[.-](\d\d)[.-](\d\d)(?=$|[.,]\d)", r"\1\2:\3:\4"),  # 10.30.00 after a date.
    (r"^(\d{8})[T_ -]?(\d{6})\.?(?=\d)", r"\1T\2."),
    (r"^(\d{8})[_ -]?(\d{4}|\d{6})$", r"\1T\2"),
    (r"(?<=\d)_(?=\d)", " "),
    (r"(?<=\d) [A-Z]{3,4}$", ""),  # The name of a zone, which pandas may not know.
    (r"^(\d\d?)\.(\d\d)\.(\d\d)[.,](\d+)$", r"\1:\2:\3.\4"),
)


class _Seconds(NamedTuple):
    """Moments, as the seconds `since` a `start`. Apart, they keep digits that seconds since 1970 would lose."""

    since: np.ndarray
    start: float = 0.0


def _first_cell(column: Column) -> Any:
    return next((cell for cell in column.cells[:50] if not is_missing(cell)), None)


def _find_format(column: Column) -> str:
    return find_clock_format(f"{column.name} {column.unit}")


def _spelled_format(column: Column) -> str:
    """The clock format in a column's name or unit, as a key of `_FIELDS`; or nothing."""
    return ":".join(2 * letter for letter in "dhms" if letter in _find_format(column))


def is_stamped(column: Column) -> bool:
    """Whether a column holds dates, times of day or durations."""
    if isinstance(column.cells, np.ndarray) and column.cells.dtype.kind in "mM":
        return True
    first = _first_cell(column)
    if isinstance(first, datetime.date | datetime.time | datetime.timedelta):
        return True
    text = tidy(first)
    # A count may pass for a date by chance, as 20240105 or as nanoseconds since 1970; but not in row after row.
    if len(text) < 18 and _COMPACT.fullmatch(text):
        return all(_COMPACT.fullmatch(tidy(cell)) or is_missing(cell) for cell in column.cells[:200])
    if _is_packed(column) or np.isfinite(_parse_amounts(text)):
        return True
    return len(text) < 80 and bool(TIMESTAMP.fullmatch(text))


def _parse_amounts(text: str) -> float:
    """The seconds in `250 ms`, `1m30s` or `PT1.5S`; NaN for anything else."""
    text = text.removeprefix("pt")
    amounts = _AMOUNT.findall(text)
    if not amounts or _AMOUNT.sub("", text):
        return np.nan
    units = [60.0 if unit == "m" and len(amounts) > 1 else parse_unit(unit) or np.nan for _, unit in amounts]
    return float(np.dot([float(number.replace(",", ".")) for number, _ in amounts], units))


def _is_packed(column: Column) -> bool:
    """Whether the header spells out a clock without colons, `hhmmss` or `hh.mm.ss`, and the cells follow it."""
    spelled = _find_format(column)
    digits = re.fullmatch(r"\d{1,6}(?:[.,]\d+){0,3}", tidy(_first_cell(column)))
    return bool(spelled and ":" not in spelled and digits)


def read_stamps(table: Table, index: int) -> tuple[Reading, ...]:
    """The plausible readings of a stamped column. A time of day is joined to a column of dates beside it."""
    column = table.columns[index]
    refuse_formulas(table, index)
    forms, cyclic = _parse_forms(table, column)
    dates = _find_dates(table, index) if cyclic else {}
    if dates and "as hh:mm" in forms:
        forms = {"as hh:mm": forms["as hh:mm"]}
    if dates and all(np.nanmax(each.since) < _DAY for each in forms.values()):
        forms = {
            f"{form} {order}".strip(): _Seconds(time.since + date.since, date.start)
            for form, time in forms.items()
            for order, date in dates.items()
        }
    elif cyclic:
        forms = {
            form: _Seconds(_unwrap(each.since, 3600 if form == "as mm:ss" else _DAY)) for form, each in forms.items()
        }
    readings = [
        Reading.from_counts(since, form, _find_precision(column, since), start)
        for form, (since, start) in forms.items()
    ]
    faults = [len(each.clock.faults) if each.clock else 0 for each in readings]
    best = [each for each, count in zip(readings, faults, strict=True) if count == min(faults)]
    if all(agree(each.dt, best[0].dt) for each in best) and "first" in best[0].manner:
        return (best[0].rescale(1, ""),)  # Only the steps matter, so the order of day and month need not be known.
    return tuple(best)


def _find_precision(column: Column, times: np.ndarray) -> float:
    """Python's own times, which a spreadsheet's become, are rounded to the microsecond."""
    is_object = isinstance(_first_cell(column), datetime.timedelta) and isinstance(column.cells, list)
    return 2e-6 if is_object else 1e-15 * float(np.nanmax(np.abs(times)))


def _parse_forms(table: Table, column: Column) -> tuple[dict[str, _Seconds], bool]:
    """The seconds under each form that the cells could have; and whether those are times of day, which start over."""
    import pandas as pd

    if isinstance(column.cells, np.ndarray) and column.cells.dtype.kind in "mM":
        return {"": _count_seconds(pd.Series(column.cells))}, False
    present = np.array([not is_missing(cell) for cell in column.cells])
    if isinstance(_first_cell(column), datetime.timedelta):
        forms, cyclic = _from_zero(_parse_durations(column)), True
    elif np.isfinite(_parse_amounts(tidy(_first_cell(column)))):
        forms, cyclic = {"": _Seconds(np.array([_parse_amounts(tidy(cell)) for cell in column.cells]))}, False
    else:
        texts = pd.Series([str(cell).strip().lstrip("'") for cell in column.cells], dtype=object).where(present)
        texts = _respell(texts, column)
        first = texts.dropna().iloc[0]
        cyclic = bool(re.fullmatch(r"-?\d+(?::\d\d?){1,3}(?:\.\d+)?(?: ?[ap]m)?|.*day.*", first, re.I))
        forms = _from_zero(_parse_clocks(texts, column)) if cyclic else _parse_dates(texts, column)
    unread = np.flatnonzero(np.isnan(next(iter(forms.values())).since) & present)
    if len(unread):
        raise InputError(
            f"{table.source}: {table.place(unread[0])}, column {column.name!r}, holds "
            f"{plain(column.cells[unread[0]], 40)!r}, which is not a time. Correct it, or pass dt instead of a time "
            "column."
        )
    return forms, cyclic


def _from_zero(forms: dict[str, np.ndarray]) -> dict[str, _Seconds]:
    return {form: _Seconds(seconds) for form, seconds in forms.items()}


def _count_seconds(stamps: Any) -> _Seconds:
    """Some pandas dates or durations, from the first of them."""
    if not stamps.count():
        return _Seconds(np.full(len(stamps), np.nan))
    first = stamps.dropna().iloc[0]
    start = first.timestamp() if hasattr(first, "timestamp") else first / np.timedelta64(1, "s")
    return _Seconds((stamps - first).to_numpy() / np.timedelta64(1, "s"), start)


def _parse_durations(column: Column) -> dict[str, np.ndarray]:
    seconds = np.array(
        [cell.total_seconds() if isinstance(cell, datetime.timedelta) else np.nan for cell in column.cells]
    )
    if _spelled_format(column) == "mm:ss" and not np.any(np.nan_to_num(seconds) % 60):
        # A spreadsheet stores a typed 01:30 as an hour and a half, whatever the header says.
        return {"as mm:ss": seconds / 60, "as the sheet stores it": seconds}
    return {"": seconds}


def _respell(texts: Any, column: Column) -> Any:
    """Stamps with the separators that the parsers expect."""
    if _is_packed(column):
        fields = len(_FIELDS.get(_spelled_format(column), "hms"))
        texts = texts.str.replace(",", ".")
        if "." in _find_format(column):
            return texts.str.replace(".", ":", n=fields - 1)
        return texts.str.replace(
            r"^\d+", lambda digits: ":".join(re.findall("..", digits[0].zfill(2 * fields))), regex=True
        )
    for pattern, replacement in _SPELLINGS:
        if texts.dropna().iloc[:200].str.contains(re.sub(r"\((?!\?)", "(?:", pattern)).any():
            texts = texts.str.replace(pattern, replacement, regex=True)
    return texts.str.strip()


def _parse_clocks(texts: Any, column: Column) -> dict[str, np.ndarray]:
    """Times of day and durations. Two fields are `hh:mm` or `mm:ss`, and both are returned unless something tells."""
    import pandas as pd

    first = texts.dropna().iloc[0].lower()
    if "day" in first or texts.str.contains("day", na=False).any():
        return {"": pd.to_timedelta(texts, errors="coerce").to_numpy() / np.timedelta64(1, "s")}
    parts = texts.str.extract(r"(?i)^(-?)(?:(\d+):)??(?:(\d+):)??(\d+):(\d\d?(?:\.\d+)?) ?([ap]m)?$")
    fields = parts[[1, 2, 3, 4]].to_numpy(float)
    count = int(np.isfinite(fields).sum(axis=1).max())
    fields = np.where(np.isfinite(fields[:, 3:]), np.nan_to_num(fields), np.nan)
    spelled, forms = _spelled_format(column), {}
    if count == 3 and spelled == "mm:ss":  # mm:ss:cc, as a stopwatch shows it.
        return {"as mm:ss": fields[:, 1:] @ (60, 1, 0.01)}
    if count == 4 and spelled != "dd:hh:mm:ss" and np.nanmax(fields[:, 3]) >= 60:
        return {"as hh:mm:ss and hundredths": fields @ (3600, 60, 1, 0.01)}
    names = {4: ["dd:hh:mm:ss"], 3: ["hh:mm:ss"]}.get(count) or _choose_two_fields(fields[:, 2:], first, column)
    for name in names:
        seconds = fields[:, -len(_FIELDS[name]) :] @ _FIELDS[name]
        half = parts[5].str.lower().to_numpy(object, na_value="") if first.endswith("m") else None
        seconds = seconds if half is None else seconds % (_DAY / 2) + (half == "pm") * _DAY / 2
        forms[f"as {name}"] = np.where(parts[0].to_numpy(object, na_value="") == "-", -seconds, seconds)
    return forms


def _choose_two_fields(fields: np.ndarray, first: str, column: Column) -> list[str]:
    spelled, unit = _spelled_format(column), read_heading(column).seconds
    leading = fields[np.isfinite(fields[:, 0]), 0]
    before_wrap = set(leading[:-1][(np.diff(leading) < 0) & (leading[1:] == 0)])
    if spelled in ("hh:mm", "mm:ss"):
        return [spelled]
    if np.any(np.nan_to_num(fields[:, 1]) % 1) or "." in first or unit in (1, 60) or before_wrap == {59}:
        return ["mm:ss"]
    if first.endswith("m") or unit == 3600 or before_wrap == {23}:
        return ["hh:mm"]
    return ["mm:ss", "hh:mm"]


def _unwrap(times: np.ndarray, period: float) -> np.ndarray:
    """Carry a clock on past midnight, or past the hour."""
    known, unwrapped = np.isfinite(times), times.copy()
    steps = np.diff(times[known])
    unwrapped[known] += period * np.r_[0, np.cumsum((steps < -0.7 * period) & (steps >= -period))]
    return unwrapped


def _parse_dates(texts: Any, column: Column) -> dict[str, _Seconds]:
    """Dates, in each order of day and month that reads the most cells, unless the header spells out the order."""
    import pandas as pd

    def parse(**form: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pd.to_datetime(texts, errors="coerce", utc=True, **form)

    first, header = texts.dropna().iloc[0], fold(f"{column.name} {column.unit}")
    standard = parse(format="ISO8601")
    if standard.count() == texts.count():
        return {"": _count_seconds(standard)}
    orders: dict[str, dict[str, bool]] = {"with the month first": {}, "with the day first": {"dayfirst": True}}
    if re.search(r"(?<![a-z])(?:yy|jj)[-/.]mm", header) or not re.match(r"\d\d?[-/.]\d", first):
        orders = {"": {"yearfirst": first[:1].isdigit() and not re.search("[a-z]{3}", first[:8], re.I)}}
    elif re.search(r"(?<![a-z])(?:dd?|tt|jj)[-/.]mm?[-/.]", header) or re.match(r"\d+\.", first):
        orders = {"": {"dayfirst": True}}
    elif re.search(r"(?<![a-z])mm?[-/.]dd?[-/.]", header):
        orders = {"": {}}
    elif re.match(r"\d\d-\d\d-\d\d\b", first):
        orders["with the year first"] = {"yearfirst": True}
    parsed = {order: parse(format="mixed", **options) for order, options in orders.items()}
    most = max(each.count() for each in parsed.values())
    return {order: _count_seconds(each) for order, each in parsed.items() if each.count() == most}


def _find_dates(table: Table, index: int) -> dict[str, _Seconds]:
    """The seconds of a column of bare dates just before or after a column; none if there is no such column."""
    for other in table.columns[max(index - 1, 0) : index] + table.columns[index + 1 : index + 2]:
        if len(other.cells) == len(table.columns[index].cells) and is_stamped(other):
            first = _first_cell(other)
            if first.days > 365 if isinstance(first, datetime.timedelta) else not re.search(r"[1-9]0?:", str(first)):
                forms, cyclic = _parse_forms(table, other)
                whole_days = not any(np.any(np.nan_to_num(days.since) % _DAY) for days in forms.values())
                if whole_days and (not cyclic or isinstance(first, datetime.timedelta)):
                    return forms
    return {}
