"""LabVIEW's measurement files in text, `.lvm`."""

import contextlib
import dataclasses
import datetime
import decimal
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._table import Column, Setting, Table, plain
from .._words import parse_unit

NOT_IN_TIME = "{name!r} is sampled along {axis!r}, not in time. jaxsylv needs signals in time."
DEFAULT_STEP = "its step is 1, which LabVIEW also writes when it knows none, so time is in samples. Pass dt to set it."
_END_OF_HEADER = "***End_of_Header***"
_DAY = 86400


def _parse(text: str) -> float:
    """A number with either decimal mark, or a time of day in seconds; NaN for anything else."""
    try:
        return float(np.polyval([float(each) for each in text.replace(",", ".").split(":")], 60))
    except ValueError:
        return np.nan


@dataclasses.dataclass
class _Segment:
    """A header of an `.lvm` file, and the rows under it. A header's row has a cell for each column."""

    header: dict[str, list[str]]
    names: list[str]
    rows: list[tuple[int, list[str]]]

    def look_up(self, key: str, column: int) -> str:
        """What the header says of a column."""
        cells = self.header.get(key, [])
        return plain(cells[column]) if column < len(cells) else ""

    def look_up_number(self, key: str, column: int = 1) -> float:
        """The same as a number; NaN if there is none."""
        return _parse(self.look_up(key, column))

    def measure_wait(self, column: int, later: "_Segment", later_column: int) -> float:
        """The seconds from one channel's `Date` and `Time` to another's. With no dates, they are within 12 hours."""
        wait = later.look_up_number("Time", later_column) - self.look_up_number("Time", column)
        with contextlib.suppress(ValueError):
            dates = self.look_up("Date", column), later.look_up("Date", later_column)
            first, second = (datetime.date.fromisoformat(each.replace("/", "-")) for each in dates)
            return wait + _DAY * (second - first).days
        return (wait + _DAY / 2) % _DAY - _DAY / 2

    @property
    def has_times(self) -> bool:
        """Whether the `X_Value` column is filled in."""
        return bool(self.rows[0][1][0].strip())

    def is_restarted_by(self, later: "_Segment") -> bool:
        """Whether the `X_Value` column goes back at a later segment."""
        return self.has_times and _parse(later.rows[0][1][0]) <= _parse(self.rows[-1][1][0])

    def is_continued_by(self, later: "_Segment") -> bool:
        """Whether a later segment has the same channels and rate, and its times go on or it starts where this ends."""
        step = self.look_up_number("Delta_X")
        if later.names != self.names or later.look_up("Delta_X", 1) != self.look_up("Delta_X", 1):
            return False
        if self.has_times and not self.is_restarted_by(later):
            return True
        if not step > 0:
            return False
        # Delta_X has six decimals, which at 3 kHz are three digits.
        last_place = decimal.Decimal(self.look_up("Delta_X", 1).replace(",", ".")).as_tuple().exponent
        doubt = len(self.rows) * max(1e-3 * step, 0.5 * 10.0 ** min(int(last_place), -6))
        waits = later.look_up_number("X0") - self.look_up_number("X0"), self.measure_wait(1, later, 1)
        return any(abs(wait - step * len(self.rows)) <= step / 2 + doubt for wait in waits)

    def measure_lag(self, column: int) -> float:
        """How long after the first channel another starts, by `X0` or else by their stamps."""
        lags = self.look_up_number("X0", column) - self.look_up_number("X0"), self.measure_wait(1, self, column)
        return next((lag for lag in lags if abs(lag) > 0), 0.0)


def read_lvm(source: str, lines: Sequence[tuple[int, str]]) -> list[Table]:
    """A table for each measurement; none if the file has no `X_Value` row to name its columns."""
    delimiter = "," if any(line.startswith("Separator,") for _, line in lines[:20]) else "\t"
    segments = _find_segments([(number, line.split(delimiter)) for number, line in lines])
    runs = [[segment] for segment in segments[:1]]
    for previous, segment in itertools.pairwise(segments):
        if previous.is_continued_by(segment):
            runs[-1].append(segment)
        else:
            runs.append([segment])
    warnings = (f"{source} holds {len(runs)} separate measurements, each read as an experiment.",) * (len(runs) > 1)
    return [dataclasses.replace(_tabulate(source, run, delimiter), warnings=warnings) for run in runs]


def _find_segments(rows: Sequence[tuple[int, list[str]]]) -> list[_Segment]:
    segments: list[_Segment] = []
    header: dict[str, list[str]] = {}
    special = False
    for number, cells in rows:
        key = cells[0].strip()
        if special or key == "***Start_Special***":
            special = key != "***End_Special***"
        elif key == "X_Value" or (key == _END_OF_HEADER and segments):
            names = cells if key == "X_Value" else segments[-1].names
            segments.append(_Segment(dict(header), [plain(name) for name in names], []))
        elif key[:1].isalpha() and key.lower() not in ("nan", "inf"):
            header[key] = cells
        elif segments and any(cell.strip() for cell in cells):
            segments[-1].rows.append((number, cells))
    return [segment for segment in segments if segment.rows]


def _tabulate(source: str, run: Sequence[_Segment], delimiter: str) -> Table:
    first, rows = run[0], [row for segment in run for row in segment.rows]
    columns, settings, times, clock = [], [], [], 0
    for index, name in enumerate(first.names):
        cells = [row[index] if index < len(row) else "" for _, row in rows]
        while cells and not cells[-1].strip():  # A slower channel ends sooner.
            cells.pop()
        if name == "X_Value":
            clock, unit = index, first.look_up("X_Unit_Label", index + 1) or "s"
            times += [index] if cells else []
            problem = "" if cells else "X_Value is empty."
            columns.append(Column(name, _run_on(cells, run, index), unit, problem=problem, scope=(str(index),)))
            continue
        axis, step = first.look_up("X_Dimension", index), first.look_up_number("Delta_X", index)
        problem = NOT_IN_TIME.format(name=name, axis=axis) if axis not in ("", "Time") else ""
        # A single X_Value column is the first channel's, and serves another only if that starts and steps alike.
        differs = first.measure_lag(index) or abs(step - first.look_up_number("Delta_X")) > 0
        has_times = first.has_times and (index == clock + 1 or not differs)
        scope, unit = (str(clock if has_times else index),), first.look_up("X_Unit_Label", index) or "s"
        is_default = not has_times and step == 1 and parse_unit(unit) == 1
        if not has_times and step > 0 and not is_default:
            start = first.measure_lag(index) + (_parse(first.rows[0][1][0]) if first.has_times else 0)
            settings.append(Setting("Delta_X", (step,), unit, "in the header", scope))
            settings.append(Setting("start time", (start,), unit, "in the header", scope))
        warning = DEFAULT_STEP if is_default else ""
        columns.append(Column(name, cells, first.look_up("Y_Unit_Label", index), (), problem, warning, scope))
    notes = (f"A LabVIEW measurement, on lines {rows[0][0]} to {rows[-1][0]}.",)
    lines, mark = [number for number, _ in rows], first.look_up("Decimal_Separator", 1)
    stated = mark if mark in (".", ",") else None
    return Table(source, tuple(columns), lines, tuple(settings), {"time": times}, delimiter, notes, decimal=stated)


def _run_on(cells: list[str], run: Sequence[_Segment], column: int) -> Any:
    """An `X_Value` column whose count goes on, where the segments follow each other but each counts afresh."""
    if not any(one.is_restarted_by(other) for one, other in itertools.pairwise(run)):
        return cells
    parts = np.split(np.array([_parse(cell) for cell in cells]), np.cumsum([len(each.rows) for each in run[:-1]]))
    end = -np.inf
    for part in parts:
        known = part[np.isfinite(part)]
        if len(known):
            shift = end - known[0] if known[0] < end else 0
            step = np.ptp(known) / (len(known) - 1) if len(known) > 1 else run[0].look_up_number("Delta_X", column + 1)
            part += shift
            end = known[-1] + shift + step
    return np.concatenate(parts)
