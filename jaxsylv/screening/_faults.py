"""Bad samples: spikes, sentinels, clipping and frozen sensors.

A sample is first suspected for its looks alone. A predictor fitted to the others then has to confirm the fault, so
that an impulse test, a signal at rest or a coarsely quantised one is not condemned.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsylv.data import Layout, Record, before_blow_up, find_missing, find_runs, leave_out
from jaxsylv.data._screened import find_valid

from ._confirm import MEMORY, OUTLIER, Suspects, confirm_faults, stands_out
from ._delay import scan_delays
from ._stack import stack_records

_SHORTEST_FREEZE = 8
_WORDS = {
    "spike": "has spikes",
    "sentinel": "holds a sentinel",
    "clipped": "is clipped",
    "frozen": "is frozen",
    "missing": "is missing",
}


class Fault(NamedTuple):
    """Bad samples of one kind, in one channel of one experiment.

    Attributes:
        kind: `"spike"`, `"sentinel"`, `"clipped"`, `"frozen"`, or `"missing"` for NaN.
        channel, column: The channel's name, and its place in `[u, y]`.
        rows: Each stretch as `(start, stop)`, counting from 0.
    """

    kind: str
    channel: str
    column: int
    experiment: int
    rows: tuple[tuple[int, int], ...]

    def describe(self, several: bool = False) -> str:
        """The fault in words; with its experiment, if there are `several`."""
        places = [str(start) if stop == start + 1 else f"{start} to {stop - 1}" for start, stop in self.rows]
        count = sum(stop - start for start, stop in self.rows)
        listed = ", ".join(places[:12]) + (f", … ({count:,} in all)" if len(places) > 12 else "")
        where = f" of record {self.experiment}" * several
        return f"{self.channel!r} {_WORDS[self.kind]} at row{'s' * (count > 1)} {listed}{where}"


def mark_faults(records: Sequence[Record], faults: Sequence[Fault]) -> list[np.ndarray | None]:
    """For each record that has faults, which values of `[u, y]` are bad."""
    marks: dict[int, np.ndarray] = {}
    for fault in faults:
        record = records[fault.experiment]
        shape = record.samples, len(record.input_names) + len(record.output_names)
        # Next to a clipped sample, only those that noise pulled back are unclipped. They would bias the fit.
        margin = 2 * (fault.kind == "clipped")
        for start, stop in fault.rows:
            marks.setdefault(fault.experiment, np.zeros(shape, bool))[
                max(start - margin, 0) : stop + margin, fault.column
            ] = True
    return [marks.get(index) for index in range(len(records))]


def list_missing(records: Sequence[Record]) -> tuple[Fault, ...]:
    """The readings that are known to be NaN."""
    return tuple(
        Fault("missing", name, len(record.input_names) + output, index, tuple(map(tuple, find_runs(marks).tolist())))
        for index, record in enumerate(records)
        if (missing := find_missing(record)) is not None
        for output, (name, marks) in enumerate(zip(record.output_names, missing.T, strict=True))
        if marks.any()
    )


def leave_out_missing(records: Sequence[Record]) -> tuple[Record, ...]:
    """The records with no NaN in them: each missing reading is replaced, and marked."""
    return leave_out(records, mark_faults(records, list_missing(records)))


def find_faults(records: Sequence[Record]) -> tuple[Fault, ...]:
    """The bad samples of concrete records of inputs and outputs, whose missing readings are left out."""
    signals = [np.hstack([each.u, np.asarray(each.y)]).astype(float) for each in records]
    names, inputs = records[0].input_names + records[0].output_names, len(records[0].input_names)
    channels = [[each[:, column] for each in signals] for column in range(len(names))]

    def list_faults(column: int, found: Suspects) -> list[Fault]:
        runs = [(kind, index, find_runs(each)) for kind, marks in found for index, each in enumerate(marks)]
        return [
            Fault(kind, names[column], column, index, tuple(map(tuple, rows.tolist())))
            for kind, index, rows in runs
            if len(rows)
        ]

    faults: list[Fault] = []
    for column in range(inputs):
        for found in _suspect_far_values(channels[column]):
            far = list_faults(column, [found])
            faults += far if _is_unanswered(records, far) else []
    valid = {
        inputs + output: [find_valid(each)[:, output] for each in records] for output in range(len(names) - inputs)
    }
    suspects = {column: _suspect_readings(channels[column], valid[column]) for column in valid}
    every = faults + [fault for each in suspects.items() for fault in list_faults(*each)]
    sound = leave_out(records, mark_faults(records, every))
    for column, suspected in suspects.items():
        suspected = [("missing", [~each for each in valid[column]]), *suspected]
        faults += list_faults(column, confirm_faults(sound, column - inputs, channels[column], suspected)[1:])
    return tuple(faults)


def blows_up(records: Sequence[Record]) -> bool:
    """Whether the outputs of concrete records grow by orders of magnitude, and not merely in sentinels or spikes."""
    records, inputs, outputs = leave_out_missing(records), len(records[0].input_names), len(records[0].output_names)
    if before_blow_up(records, Layout(inputs, outputs)) is None:
        return False
    far = [np.zeros((each.samples, inputs + outputs), bool) for each in records]
    for output in range(outputs):
        for _, marks in _suspect_far_values([np.asarray(each.y)[:, output] for each in records]):
            for bad, own in zip(far, marks, strict=True):
                bad[:, inputs + output] |= own
    return before_blow_up(leave_out(records, far), Layout(inputs, outputs)) is not None


def _suspect_far_values(signals: Sequence[np.ndarray]) -> Suspects:
    """Values at either end that lie further from the rest than the rest spans: one repeated, or a few scattered."""
    found: Suspects = []
    for sign in (1, -1):
        values, counts = np.unique(sign * np.concatenate(signals), return_counts=True)
        beyond = np.cumsum(counts[::-1])[::-1][1:] / counts.sum()
        bottom = values[np.argmax(np.cumsum(counts) > 0.02 * counts.sum())]
        few = (beyond <= 0.02) | ((np.arange(len(beyond)) == len(beyond) - 1) & (beyond < 0.5))
        gaps = np.flatnonzero(few & (values[:-1] > bottom) & (np.diff(values) > values[:-1] - bottom))
        if len(gaps):
            single, top = gaps[0] == len(values) - 2, values[-1]
            is_sentinel = single and (counts[-1] > 1 or top == round(top))
            found.append(("sentinel" if is_sentinel else "spike", [sign * each > values[gaps[0]] for each in signals]))
    return found


def _is_unanswered(records: Sequence[Record], suspects: Sequence[Fault]) -> bool:
    """Whether an input explains the outputs better without these samples, which then never reached the plant."""
    without = leave_out(records, mark_faults(records, suspects))

    def score(version: Sequence[Record]) -> float:
        stack = stack_records(version)
        stack = dataclasses.replace(stack, good=np.ones_like(stack.good), y=np.clip(stack.y, -OUTLIER, OUTLIER))
        rows = stack.rows(0)
        past = stack.lagged(stack.y, rows, range(1, stack.memory(MEMORY) + 1))
        return float(scan_delays(stack, stack.u[:, suspects[0].column], rows, past, len(rows) // 4).max())

    return sum(each.samples for each in records) >= 40 and score(without) > score(records)


def _suspect_readings(signals: Sequence[np.ndarray], valid: Sequence[np.ndarray]) -> Suspects:
    """The suspects among the valid readings, in their places among all samples."""
    found = _suspect_output([each[kept] for each, kept in zip(signals, valid, strict=True)])
    for _, marks in found:
        for index, kept in enumerate(valid):
            marks[index], own = np.zeros_like(kept), marks[index]
            marks[index][kept] = own
    return found


def _suspect_output(signals: Sequence[np.ndarray]) -> Suspects:
    """Far values, then pile-ups at an extreme, long runs of one value, and samples far from their running median."""
    found = _suspect_far_values(signals)

    def unclaimed(index: int) -> np.ndarray:
        return ~np.any([np.zeros(len(signals[index]), bool), *(marks[index] for _, marks in found)], axis=0)

    values, counts = np.unique(
        np.concatenate([each[unclaimed(k)] for k, each in enumerate(signals)]), return_counts=True
    )
    for level, piled in ((values[0], counts), (values[-1], counts[::-1])):
        if len(piled) > 6 and piled[0] >= max(5, 3 * np.median(piled[1:6])):
            found.append(("clipped", [each == level for each in signals]))
    held = [np.r_[False, np.diff(each) == 0] & unclaimed(index) for index, each in enumerate(signals)]
    found.append(("frozen", [_keep_long_runs(each) for each in held]))
    found.append(("spike", [stands_out(each) & unclaimed(index) for index, each in enumerate(signals)]))
    return [(kind, marks) for kind, marks in found if any(each.any() for each in marks)]


def _keep_long_runs(repeats: np.ndarray) -> np.ndarray:
    """The repeats that last far longer than a value of this signal usually does."""
    runs, marks = find_runs(repeats), np.zeros_like(repeats)
    usual = np.median(np.diff(np.flatnonzero(np.r_[~repeats, True])))
    for start, stop in runs[np.diff(runs)[:, 0] >= _SHORTEST_FREEZE * usual]:
        marks[start:stop] = True
    return marks
