"""LabVIEW's binary `.tdms` files."""

import dataclasses
import itertools
from collections import Counter, defaultdict
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxsylv.core import InputError

from .._guards import check_size, optional
from .._table import Column, Setting, Table, plain
from .._words import parse_unit, read_heading
from ._labview import DEFAULT_STEP, NOT_IN_TIME

_SECONDS_FROM_1904_TO_1970 = 2_082_844_800


@dataclasses.dataclass(frozen=True)
class _Burst:
    """Samples of a channel from the `first` on, `step` apart. They start `offset` after the `stamp`, if there is one.

    The stamp is in nanoseconds since 1970; the step and the offset are in the channel's unit of time.
    """

    first: int
    step: float
    stamp: int | None
    offset: float


def read_tdms(path: Path) -> list[Table]:
    """The channels of all groups, scaled, each with its own clock. Where a rate changes, another table starts."""
    nptdms = optional("nptdms", "TDMS files")
    with open(path, "rb") as file:
        bursts = _list_bursts(file)
        file.seek(0)
        with nptdms.TdmsFile.open(file) as content:
            channels = [channel for group in content.groups() for channel in group.channels() if len(channel)]
            if not channels:
                raise InputError(f"{plain(path)} holds no samples. Check that it is the log, and not its index.")
            check_size(plain(path), 8 * sum(map(len, channels)))
            settings = _list_properties(content.properties, ())
            for group in content.groups():
                settings += _list_properties(group.properties, (group.name,))
            counts = Counter(channel.name for channel in channels)
            columns = [_read_channel(channel, counts[channel.name] == 1) for channel in channels]
    timed = {each.scope for each in columns if each.cells.dtype.kind == "M" or read_heading(each).is_surely_time}
    parts = [
        _split_by_rate(column, bursts[channel.path], plain(channel.properties.get("wf_xunit_string", "")), timed)
        for channel, column in zip(channels, columns, strict=True)
    ]
    count = max(map(len, parts))
    warnings = (f"{plain(path)} changes its rate, so it is read as {count} experiments.",) if count > 1 else ()
    return [
        _tabulate(plain(path), [each[min(index, len(each) - 1)] for each in parts], settings, warnings)
        for index in range(count)
    ]


def _list_bursts(file: IO[bytes]) -> dict[str, list[_Burst]]:
    """For each channel, the timing that each segment states. npTDMS itself keeps only the last."""
    bursts: dict[str, list[_Burst]] = defaultdict(list)
    counts: dict[str, int] = {}

    class SegmentReader(optional("nptdms.reader", "TDMS files").TdmsReader):  # type: ignore[misc]
        def _update_object_properties(self, stated: Any, *others: Any) -> None:
            super()._update_object_properties(stated, *others)
            for path in stated or ():
                about = self.object_metadata[path].properties
                if about.get("wf_increment", 0) > 0:
                    step, offset = float(about["wf_increment"]), float(about.get("wf_start_offset", 0))
                    bursts[path].append(
                        _Burst(counts.get(path, 0), step, _read_stamp(about.get("wf_start_time")), offset)
                    )
            counts.update({path: about.num_values for path, about in self.object_metadata.items()})

    SegmentReader(file).read_metadata()
    return bursts


def _read_stamp(stamp: Any) -> int | None:
    """LabVIEW writes its epoch for a time that it does not know."""
    if getattr(stamp, "seconds", 0) <= 0:
        return None
    return (int(stamp.seconds) - _SECONDS_FROM_1904_TO_1970) * 10**9 + (
        int(stamp.second_fractions) * 10**9 + 2**63 >> 64
    )


def _list_properties(properties: dict[str, object], scope: tuple[str, ...]) -> list[Setting]:
    numbers = {name: value for name, value in properties.items() if isinstance(value, int | float)}
    return [Setting(plain(name), (float(value),), "", "in its properties", scope) for name, value in numbers.items()]


def _read_channel(channel: Any, is_unique: bool) -> Column:
    about, whole = channel.properties, plain(f"{channel.group_name}/{channel.name}")
    name, axis = plain(channel.name) if is_unique else whole, plain(about.get("wf_xname", "Time"))
    problem = NOT_IN_TIME.format(name=name, axis=axis) if axis.lower().startswith("freq") else ""
    measure, aliases = plain(about.get("unit_string", "")), (whole, plain(channel.name))
    return Column(name, np.asarray(channel[:]), measure, aliases, problem, scope=(channel.group_name,))


@dataclasses.dataclass(frozen=True)
class _Waveform:
    """A channel while it has one rate, the settings that time it, and its times if its segments have gaps."""

    column: Column
    settings: tuple[Setting, ...] = ()
    times: Column | None = None


def _split_by_rate(column: Column, bursts: list[_Burst], unit: str, timed: set[tuple[str, ...]]) -> list[_Waveform]:
    """The parts of a channel. With no step of its own, it shares the time channel of a group that is `timed`."""
    if not bursts or column.cells.dtype.kind == "M" or read_heading(column).is_surely_time:
        return [_Waveform(column)]
    seconds = parse_unit(unit or "s")
    if seconds == 1 and all(
        burst.step == 1 for burst in bursts
    ):  # LabVIEW's default, if nothing else says that it is meant.
        if column.scope in timed:
            return [_Waveform(column)]
        if not unit and bursts[0].stamp is None:
            return [_Waveform(dataclasses.replace(column, warning=DEFAULT_STEP))]
    bursts = _keep_changes(bursts, len(column.cells))
    groups = [list(group) for _, group in itertools.groupby(bursts, key=lambda burst: float(f"{burst.step:.6g}"))]
    stops = [*(group[0].first for group in groups[1:]), len(column.cells)]
    column = dataclasses.replace(column, scope=(*column.scope, column.aliases[1]))
    return [
        _time_waveform(dataclasses.replace(column, cells=column.cells[group[0].first : stop]), group, unit or "s")
        for group, stop in zip(groups, stops, strict=True)
    ]


def _keep_changes(bursts: list[_Burst], length: int) -> list[_Burst]:
    """The bursts that state something new. The first holds from the start; one after the last sample corrects."""
    kept = [dataclasses.replace(bursts[0], first=0)]
    for previous, burst in itertools.pairwise(bursts):
        if burst.first in (kept[-1].first, length):
            kept[-1] = dataclasses.replace(burst, first=kept[-1].first)
        elif dataclasses.replace(burst, first=previous.first) != previous:
            kept.append(burst)
    return kept


def _time_waveform(column: Column, bursts: list[_Burst], unit: str) -> _Waveform:
    seconds, step, epoch = parse_unit(unit) or 1.0, bursts[0].step, bursts[0].stamp or 0
    starts = np.array([((burst.stamp or epoch) - epoch) * 1e-9 + burst.offset * seconds for burst in bursts])
    settings = (
        Setting("wf_increment", (step,), unit, "of the channel", column.scope),
        Setting("start time", (epoch * 1e-9 + starts[0],), "s", "of the channel", column.scope),
    )
    lengths = np.diff([burst.first - bursts[0].first for burst in bursts], append=len(column.cells))
    pauses = np.diff(starts) - step * seconds * lengths[:-1]
    pauses[np.abs(pauses) <= step * seconds * np.maximum(0.5, 1e-3 * lengths[:-1])] = 0
    if not pauses.any():
        return _Waveform(column, settings)
    since = starts[0] + step * seconds * np.arange(len(column.cells)) + np.repeat(np.r_[0, np.cumsum(pauses)], lengths)
    cells = np.datetime64(epoch, "ns") + np.round(1e9 * since).astype("timedelta64[ns]") if epoch else since
    return _Waveform(column, settings, Column(f"{column.name} time", cells, "s", scope=column.scope))


def _tabulate(source: str, waveforms: list[_Waveform], settings: list[Setting], warnings: tuple[str, ...]) -> Table:
    times = [each.times for each in waveforms if each.times is not None]
    columns = (*(each.column for each in waveforms), *times)
    stated = (*settings, *(setting for each in waveforms for setting in each.settings))
    roles = {"time": list(range(len(waveforms), len(columns)))}
    return Table(source, columns, settings=stated, roles=roles, warnings=warnings)
