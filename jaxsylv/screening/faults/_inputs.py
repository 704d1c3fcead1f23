"""Logged values of an input that never reached the plant."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsylv.core import on_host
from jaxsylv.data import Record, find_runs, leave_out

from .._delay import beyond_chance, scan_delays
from .._stack import BUDGET, WHITE, stack_records, thin_out
from ._predictor import MEMORY
from ._readings import ABSURD, LONGEST_SPIKE, OUTLIER, suspect_far_values


def find_bad_inputs(records: Sequence[Record], channel: int) -> list[tuple[str, np.ndarray]]:
    """One input's far values that the outputs do not answer: their kind, and their marks through all experiments."""
    signal = np.concatenate([np.asarray(each.u)[:, channel] for each in records]).astype(float, copy=False)
    edges = np.cumsum([0] + [each.samples for each in records])
    far = suspect_far_values(signal, np.sort(signal)) if len(signal) >= 40 else []
    suspects = [(kind, marks) for kind, marks in far if not _is_a_level(signal, marks, edges)]
    every = np.any([marks for _, marks in suspects], axis=0)
    return [(kind, marks) for kind, marks in suspects if _is_unanswered(records, channel, marks, every, edges)]


def _is_a_level(signal: np.ndarray, marks: np.ndarray, edges: np.ndarray) -> bool:
    """Whether far values are a level of the test: held, or there from the start, and not absurdly far."""
    is_held = np.diff(find_runs(marks)).max() > LONGEST_SPIKE or marks[edges[:-1]].any()
    others = signal[~marks]
    return bool(is_held and np.abs(signal[marks] - np.median(thin_out(others))).max() < ABSURD * np.ptp(others))


def _is_unanswered(
    records: Sequence[Record], channel: int, marks: np.ndarray, every: np.ndarray, edges: np.ndarray
) -> bool:
    """Whether the outputs show that the marked values of an input never reached the plant.

    They did reach it if they explain the outputs beyond chance, and better than the input without them does. They
    are also taken to if they are all that the input does, apart from white noise which explains nothing.
    The rest of `every` suspect is left out either way.
    """
    first = int(np.argmax(marks))
    index = int(np.searchsorted(edges, first, "right")) - 1
    start = max(first - BUDGET // 2, edges[index])
    stop = min(start + BUDGET, edges[index + 1])
    record = on_host(records[index].window(start - edges[index], stop - edges[index]))
    column = np.arange(record.u.shape[1] + len(record.output_names)) == channel
    record, without = leave_out([record] * 2, [np.outer(each[start:stop], column) for each in (every & ~marks, every)])
    with_them, without_them = (_score_input(each, channel) for each in (record, without))
    rest, outputs = np.asarray(without.u, float)[:, channel], len(record.output_names)
    if beyond_chance(without_them, outputs, 1e-3):
        return bool(without_them.max() > with_them.max())
    return not (beyond_chance(with_them, outputs, 1e-3) or _is_white(rest))


def _score_input(record: Record, channel: int) -> np.ndarray:
    stack = stack_records([record])
    stack = dataclasses.replace(stack, good=np.ones_like(stack.good), y=np.clip(stack.y, -OUTLIER, OUTLIER))
    rows = stack.rows(0)
    past = stack.lagged(stack.y, rows, range(1, stack.memory(MEMORY) + 1))
    return scan_delays(stack, stack.u[:, channel], rows, past, len(rows) // 2)


def _is_white(signal: np.ndarray) -> bool:
    return bool(np.diff(signal).var() > WHITE * signal.var())
