"""Step and impulse tests, which start from rest."""

from collections.abc import Sequence

import numpy as np

from jaxsylv.core import is_traced, namespace, on_host, replace
from jaxsylv.data import Record, find_good

# With fewer samples before the first move, its response cannot be told from an initial state.
_EARLY = 30


def find_moves(records: Sequence[Record]) -> list[np.ndarray] | None:
    """If each input makes one step or one pulse at most, the samples after which some input moves; otherwise `None`."""
    moves = [np.diff(np.asarray(record.u), axis=0) != 0 for record in records]
    if not any(each.any() for each in moves) or any(each.sum(axis=0).max() > 2 for each in moves):
        return None
    return [np.flatnonzero(each.any(axis=1)) for each in moves]


def starts_at_rest(records: Sequence[Record]) -> bool:
    """Whether these are step or impulse tests that begin so early that rest before them has to be assumed."""
    moves = find_moves(records) if records[0].x is None else None
    return moves is not None and all(
        len(each) and each[0] < min(_EARLY, record.samples // 4) for each, record in zip(moves, records, strict=True)
    )


def add_rest(record: Record) -> Record:
    """The record, with half its length again of its first sample in front."""
    record, before = record if is_traced(record) else on_host(record), record.samples // 2
    u, y = (namespace(each).pad(each, ((before, 0), (0, 0)), "edge") for each in (record.u, record.y))
    return replace(record, u=u, y=y, good=np.r_[np.ones(before, bool), find_good(record)])
