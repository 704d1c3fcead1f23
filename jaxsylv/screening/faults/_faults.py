"""Samples that no fit should use: missing and repeated readings, spikes, sentinels, clipping and frozen sensors."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsylv.data import Record, find_missing, find_runs, find_valid, growth_floor, leave_out
from jaxsylv.data._screened import REPEATED

from .._rest import find_steps
from ._confirm import confirm_faults
from ._inputs import find_bad_inputs
from ._readings import list_readings, mark_runs, suspect_far_values
from ._repeats import find_repeats

_WORDS = {
    "spike": "has spikes",
    "sentinel": "holds a sentinel",
    "clipped": "is clipped",
    "frozen": "is frozen",
    "missing": "is missing",
    "repeated": "repeats a reading",
}


class Fault(NamedTuple):
    """Samples of one kind that were left out, in one channel of one experiment.

    Attributes:
        kind: `"spike"`, `"sentinel"`, `"clipped"` or `"frozen"` for bad samples; `"missing"` for NaN; or
            `"repeated"` for a slow sensor's rows between its readings.
        channel, column: The channel's name, and its place in `[u, y]`.
        rows: Each stretch as `(start, stop)`, counting from 0.
    """

    kind: str
    channel: str
    column: int
    experiment: int
    rows: tuple[tuple[int, int], ...]

    @property
    def is_bad(self) -> bool:
        """Whether these are wrong values, and not merely rows without a new reading."""
        return self.kind not in ("missing", "repeated")

    def describe(self, several: bool = False) -> str:
        """The fault in words; with its experiment, if there are `several`."""
        places = [str(start) if stop == start + 1 else f"{start} to {stop - 1}" for start, stop in self.rows[:12]]
        count = sum(stop - start for start, stop in self.rows)
        listed = ", ".join(places) + (f", … ({count:,} in all)" if len(self.rows) > 12 else "")
        where = f" of record {self.experiment}" * several
        return f"{self.channel!r} {_WORDS[self.kind]} at row{'s' * (count > 1)} {listed}{where}"


def mark_faults(records: Sequence[Record], faults: Sequence[Fault]) -> list[np.ndarray | None]:
    """For each record that has faults, the marks on `[u, y]` that `leave_out` takes."""
    marks: dict[int, np.ndarray] = {}
    for fault in sorted(faults, key=lambda each: each.kind != "repeated"):
        record = records[fault.experiment]
        shape = record.samples, len(record.input_names) + len(record.output_names)
        runs = np.fromiter(itertools.chain.from_iterable(fault.rows), int, 2 * len(fault.rows)).reshape(-1, 2)
        rows = mark_runs(runs, record.samples)
        if fault.kind == "clipped":
            # Next to a clipped sample, only those that noise pulled back are unclipped. They would bias the fit.
            rows = np.convolve(rows, np.ones(5, bool))[2:-2]
        column = marks.setdefault(fault.experiment, np.zeros(shape, np.uint8))[:, fault.column]
        column[rows] = REPEATED if fault.kind == "repeated" else True
    return [marks.get(index) for index in range(len(records))]


def leave_out_faults(records: Sequence[Record], faults: Sequence[Fault]) -> tuple[Record, ...]:
    """The records, which may be traced, without the samples of these faults."""
    return leave_out(records, mark_faults(records, faults))


def _list_faults(records: Sequence[Record], kind: str, column: int, marks: np.ndarray) -> list[Fault]:
    """One channel's `marks`, which run through all experiments, as a fault for each that has any."""
    name = (records[0].input_names + records[0].output_names)[column]
    parts = np.split(marks, np.cumsum([each.samples for each in records])[:-1])
    return [
        Fault(kind, name, column, index, tuple(zip(*find_runs(own).T.tolist(), strict=True)))
        for index, own in enumerate(parts)
        if own.any()
    ]


def list_missing(records: Sequence[Record]) -> tuple[Fault, ...]:
    """The readings that are known to be NaN."""
    return tuple(
        fault._replace(experiment=index)
        for index, record in enumerate(records)
        if (missing := find_missing(record)) is not None
        for column, marks in enumerate(missing.T, len(record.input_names))
        for fault in _list_faults([record], "missing", column, marks)
    )


def leave_out_missing(records: Sequence[Record]) -> tuple[Record, ...]:
    """The records with no NaN in them: each missing reading is replaced, and marked."""
    of_inputs = ((0, 0), (len(records[0].input_names), 0))
    return leave_out(
        records, [each if each is None else np.pad(each, of_inputs) for each in map(find_missing, records)]
    )


def list_repeats(records: Sequence[Record]) -> tuple[tuple[Fault, ...], tuple[float, ...]]:
    """The repeated readings of slow sensors in concrete records, and each output's reading period in samples."""
    faults, periods = [], [1.0] * len(records[0].output_names)
    for (index, record), output in itertools.product(enumerate(records), range(len(periods))):
        if found := find_repeats(np.asarray(record.y)[:, output], find_valid(record)[:, output]):
            periods[output] = max(periods[output], found[0])
            own = _list_faults([record], "repeated", len(record.input_names) + output, found[1])
            faults += [each._replace(experiment=index) for each in own]
    return tuple(faults), tuple(periods)


def list_bad_samples(records: Sequence[Record]) -> tuple[Fault, ...]:
    """The bad samples of concrete records of inputs and outputs, from which all but true readings are left out."""
    faults, inputs = [], len(records[0].input_names)
    for column in range(inputs):
        for kind, marks in find_bad_inputs(records, column):
            faults += _list_faults(records, kind, column, marks)
    records = leave_out_faults(records, faults)
    for output in range(len(records[0].output_names)):
        readings = list_readings(records, output)
        for kind, bad in confirm_faults(readings).items() if len(readings.y) > 1 else ():
            marks = np.zeros(sum(each.samples for each in records), bool)
            marks[readings.rows[bad]] = True
            faults += _list_faults(records, kind, inputs + output, marks)
    return tuple(faults)


def seems_to_blow_up(records: Sequence[Record]) -> bool:
    """Whether the outputs of concrete records are orders of magnitude larger in their second half."""
    # Held channel by channel, which makes the maxima several times quicker.
    signals = [np.vstack([np.asarray(each.u).T, np.asarray(each.y).T]).copy(order="C").T for each in records]
    return bool(np.isfinite(growth_floor(signals, len(records[0].input_names))).any())


def blows_up(records: Sequence[Record]) -> bool:
    """Whether the outputs of concrete records grow without bound; not merely in far values, or after a late step."""
    records, inputs = leave_out_missing(records), len(records[0].input_names)
    if not seems_to_blow_up(records) or all(_levels_off(each) for each in records):
        return False
    far = []
    for column, signal in enumerate(np.vstack([np.asarray(each.y) for each in records]).T, inputs):
        for kind, marks in suspect_far_values(signal, np.sort(signal)):
            far += _list_faults(records, kind, column, marks)
    return seems_to_blow_up(leave_out_faults(records, far))


def _levels_off(record: Record) -> bool:
    """Whether this is a step test whose outputs do not double in the last eighth of the time after its first step."""
    steps, size = find_steps(record), np.abs(np.asarray(record.y))
    if steps is None or not len(steps):
        return False
    late = record.samples - (record.samples - steps[0]) // 8
    return bool(np.all(size.max(axis=0) <= 2 * size[:late].max(axis=0)))
