"""LabVIEW's measurement files: `.lvm` text and `.tdms`."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxsylv.core import InputError

from .._guards import check_size, optional
from .._table import Column, Setting, Table, plain

_END_OF_HEADER = "***End_of_Header***"
_NOT_IN_TIME = "{name!r} is sampled along {axis!r}, not in time. jaxsylv needs signals in time."
_DEFAULT_STEP = "its step is 1, which LabVIEW also writes when it knows none, so time is in samples. Pass dt to set it."


def read_tdms(path: Path) -> Table:
    """The channels of all groups, scaled, each with its own sample time."""
    nptdms = optional("nptdms", "TDMS files")
    with open(path, "rb") as file, nptdms.TdmsFile.open(file) as content:
        channels = [channel for group in content.groups() for channel in group.channels() if len(channel)]
        if not channels:
            raise InputError(f"{plain(path)} holds no samples. Check that it is the log, and not its index.")
        check_size(plain(path), 8 * sum(map(len, channels)))
        counts = Counter(channel.name for channel in channels)
        settings = _list_properties(content.properties, ())
        settings += [each for group in content.groups() for each in _list_properties(group.properties, (group.name,))]
        columns = []
        for channel in channels:
            about, whole = channel.properties, plain(f"{channel.group_name}/{channel.name}")
            step, unit = about.get("wf_increment", 0), plain(about.get("wf_xunit_string", ""))
            axis = plain(about.get("wf_xname", "Time"))
            # A channel with a step of its own is a scope of its own; the others share their group's time channel.
            scope = (channel.group_name, channel.name) if step not in (0, 1) else (channel.group_name,)
            settings += [Setting("wf_increment", (float(step),), unit or "s", "of the channel", scope)] * (
                len(scope) - 1
            )
            name = plain(channel.name) if counts[channel.name] == 1 else whole
            problem = _NOT_IN_TIME.format(name=name, axis=axis) if axis.lower().startswith("freq") else ""
            measure, aliases = plain(about.get("unit_string", "")), (whole, plain(channel.name))
            columns.append(Column(name, np.asarray(channel[:]), measure, aliases, problem, scope=scope))
    return Table(plain(path), tuple(columns), settings=tuple(settings))


def _list_properties(properties: dict[str, object], scope: tuple[str, ...]) -> list[Setting]:
    numbers = {name: value for name, value in properties.items() if isinstance(value, int | float)}
    return [Setting(plain(name), (float(value),), "", "in its properties", scope) for name, value in numbers.items()]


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
        """The same as a number, with a time of day in seconds; NaN if there is none."""
        try:
            return float(
                np.polyval([float(each) for each in self.look_up(key, column).replace(",", ".").split(":")], 60)
            )
        except ValueError:
            return np.nan

    @property
    def has_times(self) -> bool:
        """Whether the `X_Value` column is filled in."""
        return bool(self.rows[0][1][0].strip())

    def is_continued_by(self, later: "_Segment") -> bool:
        """Whether a later segment has the same channels, and carries its own times or starts where this one ends."""
        step = self.look_up_number("Delta_X")
        if later.names != self.names or self.has_times:
            return later.names == self.names
        span = step * len(self.rows)
        waits = [later.look_up_number(key) - self.look_up_number(key) for key in ("X0", "Time")]
        same_step = later.look_up_number("Delta_X") == step
        return same_step and any(abs(wait - span) <= max(step / 2, 1e-3 * span) for wait in waits)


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
    columns, settings, times, scope = [], [], [], ("",)
    for index, name in enumerate(first.names):
        cells = [row[index] if index < len(row) else "" for _, row in rows]
        while cells and not cells[-1].strip():  # A slower channel ends sooner.
            cells.pop()
        if name == "X_Value":
            scope = (str(index),)
            times += [index] if cells else []
            unit = first.look_up("X_Unit_Label", index + 1) or "s"
            columns.append(Column(name, cells, unit, problem="" if cells else "X_Value is empty.", scope=scope))
            continue
        axis, step = first.look_up("X_Dimension", index), first.look_up_number("Delta_X", index)
        problem = _NOT_IN_TIME.format(name=name, axis=axis) if axis not in ("", "Time") else ""
        own = scope if first.has_times else (str(index),)
        if not first.has_times and step > 0 and step != 1:
            settings.append(
                Setting("Delta_X", (step,), first.look_up("X_Unit_Label", index) or "s", "in the header", own)
            )
        warning = _DEFAULT_STEP if not first.has_times and step == 1 else ""
        columns.append(Column(name, cells, first.look_up("Y_Unit_Label", index), (), problem, warning, own))
    notes = (f"A LabVIEW measurement, on lines {rows[0][0]} to {rows[-1][0]}.",)
    lines = [number for number, _ in rows]
    return Table(source, tuple(columns), lines, tuple(settings), {"time": times}, delimiter, notes)
