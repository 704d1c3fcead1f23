"""Time columns: finding one, reading it in seconds, and judging its steps."""

import dataclasses
import datetime
import re
import warnings
from typing import Any

import numpy as np

from jaxsylv.core import InputError

from ._cells import TIMESTAMP, is_missing, parse_numbers, tidy
from ._table import Column, Table, plain

_SECONDS = {
    1e-9: "ns nsec nanos nanosecond",
    1e-6: "us µs μs usec micros microsecond",
    1e-3: "ms msec millis millisec millisecond",
    1.0: "s sec second sek sekunden",
    60.0: "min minute minuten",
    3600.0: "h hr hour stunden",
    86400.0: "d day",
}
_UNITS = {name: factor for factor, names in _SECONDS.items() for name in names.split()}
_TIME_NAMES = r"t|tout|time|times|timestamp|time ?stamp|date ?time|date/time|elapsed(?: ?time)?|zeit|temps|tiempo"


def _factor(unit: str) -> float | None:
    unit = unit.strip(". ").lower()
    return _UNITS.get(unit) or _UNITS.get(unit.removesuffix("s") if len(unit) > 2 else "")


def seconds_per(unit: str, source: str) -> float:
    """The length of a named unit of time."""
    factor = _factor(unit)
    if factor is None:
        raise InputError(
            f"{source}: the time is in {plain(unit)!r}, which is not a known unit of time. Pass dt instead."
        )
    return factor


def _words(column: Column) -> list[str]:
    return (
        re.sub(r"(?<=[a-z]{2})(?=[A-Z])|[_/,.-]", " ", column.stem.replace("/t", " t").replace("/T", " T"))
        .lower()
        .split()
    )


def _unit(column: Column) -> str:
    """The unit in brackets, in a units row, or as the last word of the name."""
    words = _words(column)
    return column.stated_unit or (
        words[-1] if words and _factor(words[-1]) and len(words) + len(words[-1]) > 3 - (len(words) > 1) else ""
    )


def _is_stamped(column: Column) -> bool:
    if isinstance(column.cells, np.ndarray) and column.cells.dtype.kind not in "OUS":
        return column.cells.dtype.kind in "mM"
    first = next((cell for cell in column.cells[:50] if not is_missing(cell)), None)
    if isinstance(first, datetime.date | datetime.time | datetime.timedelta):
        return True
    text = tidy(first)
    return bool(":" in text or re.match(r"\d+[-/.]\w+[-/.]\d", text)) and bool(
        TIMESTAMP.fullmatch(text) or "day" in text
    )


def find_time(table: Table, taken: list[int], decimal: str | None) -> int | None:
    """A column that is plainly the time: by the source's word, by its name, or by holding timestamps."""
    if "time" in table.roles:
        return table.roles["time"][0]
    length = len(table.columns[taken[0]].cells) if taken else None
    free = [
        (index, each)
        for index, each in enumerate(table.columns)
        if index not in taken and length in (None, len(each.cells))
    ]
    for index, column in free:
        words = _words(column)
        stem = " ".join(words[:-1] if len(words) > 1 and _factor(words[-1]) else words).removesuffix(" in")
        if not column.problem and (re.fullmatch(_TIME_NAMES, stem) or stem in ("seconds", "millis", "micros")):
            # A bare "T" is as often a temperature, so that one has to count upwards.
            if stem != "t" or _is_stamped(column):
                return index
            if not column.stated_unit or _factor(column.stated_unit):
                steps = np.diff(parse_numbers(table, index, decimal))
                if len(steps) and np.mean(np.abs(steps - np.nanmedian(steps)) < 0.5 * np.nanmedian(steps)) > (
                    0.9 if column.name[0] == "T" else 0.5
                ):
                    return index
    return next(
        (index for index, each in free if _is_stamped(each) and len(each.cells) > 1 and ":" in str(each.cells[1])), None
    )


def parse_seconds(table: Table, index: int, decimal: str | None) -> tuple[np.ndarray, list[str]]:
    """A time column in seconds, with NaN where it is missing; and warnings."""
    column = table.columns[index]
    if _is_stamped(column):
        return _from_stamps(table, column), []
    times, unit = parse_numbers(table, index, decimal).astype(float), _unit(column)
    if unit.strip("- "):
        return times * seconds_per(unit, table.source), []
    finite = times[np.isfinite(times)]
    step = np.median(np.diff(finite)) if len(finite) > 1 else 0
    counted = "stamp" in column.name.lower() and step >= 5 and np.all(finite == np.round(finite))
    if counted or (0 < step < 0.05 and 30_000 < finite[0] < 60_000):
        likely = "milliseconds" if counted else "a spreadsheet's count of days"
        doubt = f"column {column.name!r} names no unit, so it is taken as seconds, but it may be {likely}"
        return times, [f"{table.source}: {doubt}. If so, pass dt."]
    return times, []


def _from_stamps(table: Table, column: Column) -> np.ndarray:
    import pandas as pd

    def elapsed(stamps: pd.Series) -> np.ndarray:
        return (stamps - stamps.dropna().iloc[0]).dt.total_seconds().to_numpy(float, na_value=np.nan)

    if isinstance(column.cells, np.ndarray) and column.cells.dtype.kind in "mM":
        return elapsed(pd.Series(column.cells))
    texts = pd.Series(
        [None if is_missing(cell) else re.sub(r"(:\d\d),(\d)", r"\1.\2", str(cell).strip()) for cell in column.cells],
        dtype=object,
    )
    first = texts.dropna().iloc[0]
    if re.fullmatch(r"\d+:\d\d(:\d\d)?(\.\d+)?", first) or "day" in first:
        # Two fields with a fraction are minutes and seconds; without, hours and minutes.
        whole = texts.map(
            lambda text: text if text.count(":") != 1 else f"0:{text}" if "." in first else f"{text}:00",
            na_action="ignore",
        )
        clock = pd.to_timedelta(whole, errors="coerce").dt.total_seconds().to_numpy(float, na_value=np.nan)
        period = 3600 if first.count(":") == 1 and "." in first else 86400
        readings = [clock + period * np.r_[0, np.cumsum(np.diff(clock) < -0.9 * period)]]
    else:
        # Each order of day and month is tried for the whole column, since only the steps matter.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            forms: list[Any] = [
                {"format": "ISO8601"},
                *({"format": "mixed", "dayfirst": each} for each in (False, True)),
            ]
            parsed = [pd.to_datetime(texts, errors="coerce", utc=True, **forms[0])]
            if parsed[0].count() < texts.count():
                parsed += [pd.to_datetime(texts, errors="coerce", utc=True, **form) for form in forms[1:]]
        most = max(each.count() for each in parsed)
        readings = [elapsed(each) if most else np.full(len(texts), np.nan) for each in parsed if each.count() == most]
    times = min(readings, key=lambda each: len(judge(each).faults))
    unread = np.flatnonzero(np.isnan(times) & texts.notna().to_numpy())
    if len(unread):
        raise InputError(
            f"{table.source}: {table.place(unread[0])}, column {column.name!r}, holds "
            f"{plain(texts[unread[0]], 40)!r}, which "
            "is not a time. Correct it, or pass dt instead of a time column."
        )
    return times


@dataclasses.dataclass(frozen=True)
class Clock:
    """What the steps of a time column say.

    Attributes:
        jitter: The largest ordinary departure of a step from `dt`, as a share of it.
        faults: For each row that does not follow on from the one before, its kind and a description.
    """

    dt: float
    jitter: float
    faults: dict[int, tuple[str, str]]


def judge(times: np.ndarray) -> Clock:
    """A step is ordinary if it is within half a sample of the usual one."""
    steps = np.diff(times)
    usual = float(np.median(steps[steps > 0])) if np.any(steps > 0) else np.nan
    ordinary = np.abs(steps - usual) <= 0.5 * usual
    dt = float(np.mean(steps[ordinary])) if ordinary.any() else usual
    # Digits beyond what the column can resolve are rounding, and would make 0.1 read as 0.09999999999.
    blur = max(np.ptp(steps[ordinary]) if ordinary.any() else 0, 1e-15 * np.nanmax(np.abs(times), initial=0)) / max(
        ordinary.sum(), 1
    )
    dt = next(
        (
            short
            for digits in range(1, 16)
            if abs((short := float(f"{dt:.{digits}g}")) - dt) <= min(blur, 1e-4 * dt) + 1e-13 * dt
        ),
        dt,
    )
    faults = {}
    for row in np.flatnonzero(~ordinary & np.isfinite(steps)):
        step = steps[row]
        kind = "repeated" if step == 0 else "backward" if step < 0 else "gap" if step > usual else "short"
        words = {
            "repeated": "the time is repeated",
            "backward": f"the time goes backward by {-step:.6g} s",
            "gap": f"there is a gap of {step:.6g} s",
        }
        faults[int(row) + 1] = kind, words.get(kind, f"the step is only {step:.6g} s")
    return Clock(dt, float(np.max(np.abs(steps[ordinary] / dt - 1), initial=0)), faults)
