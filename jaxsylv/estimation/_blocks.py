"""Block means of a log that was taken far faster than anything in it moves.

They hold all that the log says of the plant, so a fit to them costs the same, and finds the same, at any rate.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import namespace, replace
from jaxsylv.data import Record, find_valid

_BLOCKS, _MOST_BLOCKS = 2000, 16_000
# The share of an input's power that may be averaged away, and of an output's range that one block may span.
_LOST_POWER, _STEEPEST = 0.01, 0.03


def level_before(record: Record) -> Any:
    """The inputs before the first sample: as the record gives them, or else as in that sample."""
    return record.u[0] if record.input_before is None else record.input_before


def choose_block(records: Sequence[Record], feedback: bool) -> int:
    """The most samples to a block that leave two thousand blocks, and still follow the inputs and the outputs.

    Under feedback the blocks are shorter, since the response within a block cannot be fitted: it would absorb the
    controller, as feedthrough does.
    """
    samples = sum(each.samples for each in records)
    block = min(samples // (_MOST_BLOCKS if feedback else _BLOCKS), min(each.samples for each in records) // 10)
    while block > 1:
        follows_outputs = (samples // block > _MOST_BLOCKS and not feedback) or _follows_outputs(records, block)
        if follows_outputs and _follows_inputs(records, block):
            return block
        block //= 2
    return 1


def _follows_inputs(records: Sequence[Record], block: int) -> bool:
    moves = [np.asarray(each.u - level_before(each), float).T for each in records]
    kept = sum(np.sum(average(each, block) ** 2, axis=1) for each in moves)
    whole = sum(np.sum(average(each**2, block), axis=1) for each in moves)
    return bool(np.all(kept >= (1 - _LOST_POWER) * whole))


def _follows_outputs(records: Sequence[Record], block: int) -> bool:
    """Whether no output jumps from one block to the next, beyond what its noise does."""
    means = [average(np.asarray(each.y, float).T, block) for each in records]
    jumps = np.abs(np.hstack([np.diff(each) for each in means]))
    span = np.max([np.ptp(each, axis=1) for each in means], axis=0)
    bends = np.median(np.abs(np.hstack([np.diff(each, 2) for each in means])), axis=1)
    return bool(np.all(jumps.max(axis=1) <= _STEEPEST * span + 4 * bends))


def average(signals: Any, block: int) -> Any:
    """The means of whole blocks along the last axis."""
    if block == 1:
        return signals
    count = signals.shape[-1] // block
    return signals[..., : count * block].reshape(*signals.shape[:-1], count, block).mean(axis=-1)


def average_valid(signals: Any, valid: Any, block: int) -> tuple[Any, Any]:
    """The means of each block's valid values, and which blocks have any."""
    if block == 1:
        return signals, valid
    share = average(valid.astype(signals.dtype), block)
    return average(signals * valid, block) / namespace(share).maximum(share, 1 / block), share > 0


def average_records(records: Sequence[Record], block: int) -> tuple[Record, ...]:
    """Screened records of inputs and outputs, which may be traced, at a sample to a block."""
    return tuple(records) if block == 1 else tuple(_average_record(each, block) for each in records)


def _average_record(record: Record, block: int) -> Record:
    y, valid = (each.T for each in average_valid(record.y.T, find_valid(record).T, block))  # type: ignore[union-attr]
    u = average(record.u.T, block).T
    # A block without a reading keeps the last good value, as a bad sample does.
    y = namespace(y).where(valid, y, average(record.y.T, block).T)  # type: ignore[union-attr]
    return replace(record, u=u, y=y, dt=record.dt * block, good=valid.all(axis=1), valid=valid)
