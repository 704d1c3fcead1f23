"""Step and impulse tests, which start from rest."""

from collections.abc import Sequence

import numpy as np

from jaxsylv.core import is_traced, namespace, on_host, replace
from jaxsylv.data import Record, find_good, find_valid

# With fewer samples before the first move, its response cannot be told from an initial state.
_EARLY = 30
# An input that moves no more often than this is that of a step test.
FEW_STEPS = 12
# Of a step test's input that is read with noise: the least step, as a share of its range.
_LEAST_STEP = 0.1


def mark_moves(record: Record) -> np.ndarray:
    """Where each input of a concrete record differs from the sample before; in the first row, from `input_before`."""
    u = np.asarray(record.u)
    return u != np.vstack([u[0] if record.input_before is None else record.input_before, u[:-1]])


def find_steps(record: Record) -> np.ndarray | None:
    """If every input of a concrete record only makes a few steps, the first row of each new level; otherwise `None`."""
    rows = []
    for signal, moved in zip(np.asarray(record.u).T, mark_moves(record).T, strict=True):
        steps = np.flatnonzero(moved) if np.count_nonzero(moved) <= FEW_STEPS else _find_noisy_steps(signal)
        if steps is None:
            return None
        rows.append(steps)
    return np.unique(np.hstack(rows))


def _find_noisy_steps(signal: np.ndarray) -> np.ndarray | None:
    least = _LEAST_STEP * np.ptp(signal)
    steps = np.flatnonzero(np.abs(np.diff(signal)) > least) + 1
    return steps if len(steps) <= FEW_STEPS and all(np.ptp(each) <= least for each in np.split(signal, steps)) else None


def find_moves(records: Sequence[Record]) -> list[np.ndarray] | None:
    """If each input makes one step or one pulse at most, the samples after which some input moves; otherwise `None`.

    A move from `input_before` to the first row comes after sample -1.
    """
    moves = [mark_moves(record) for record in records]
    if not any(each.any() for each in moves) or any(each.sum(axis=0).max() > 2 for each in moves):
        return None
    return [np.flatnonzero(each.any(axis=1)) - 1 for each in moves]


def starts_at_rest(records: Sequence[Record]) -> bool:
    """Whether the records say so, or are step or impulse tests that begin so early that rest has to be assumed."""
    if records[0].x is None and all(each.input_before is not None for each in records):
        return True
    moves = find_moves(records) if records[0].x is None else None
    return moves is not None and all(
        len(each) and each[0] < min(_EARLY, record.samples // 4) for each, record in zip(moves, records, strict=True)
    )


def add_rest(record: Record) -> Record:
    """The record, with half its length again of rest in front: its first outputs, under the input before them."""
    record, before = record if is_traced(record) else on_host(record), record.samples // 2
    xp, held = namespace(record), record.u[0] if record.input_before is None else record.input_before
    u, y = xp.vstack([xp.tile(held, (before, 1)), record.u]), xp.pad(record.y, ((before, 0), (0, 0)), "edge")
    good = np.pad(find_good(record), (before, 0), constant_values=True)
    valid = np.pad(find_valid(record), ((before, 0), (0, 0)), constant_values=True)
    return replace(record, u=u, y=y, good=good, valid=valid)
