"""Spikes in an output, and stale readings at its start."""

import itertools

import numpy as np
import scipy.linalg

from jaxsylv.data import find_runs, mark_intact

from .._stack import divide, measure_noise, thin_out
from ._predictor import MEMORY, OutputPredictor
from ._readings import (
    ABSURD,
    HARMLESS,
    LONGEST_SPIKE,
    NEARBY,
    OUTLIER,
    Readings,
    stands_out,
    take_windows,
)

_MOST_STALE = 3


def mark_stale_starts(readings: Readings) -> np.ndarray:
    """The first readings of an experiment, if the output leaves them in one jump that no input can have caused."""
    marks = np.zeros(len(readings.y), bool)
    for index, (start, stop) in enumerate(itertools.pairwise(readings.edges)):
        for after in range(start + _MOST_STALE, start, -1) if stop - start >= 2 * LONGEST_SPIKE else ():
            jump = readings.jumps[after]
            least = max(OUTLIER * max(readings.usual_jump, readings.jumps[after + 1]), 2.5 * readings.quantum)
            if jump > least and _has_no_cause(readings, index, after):
                marks[start:after] = np.abs(readings.y[start:after] - readings.y[after]) > jump / 2
                break
    return marks


def _has_no_cause(readings: Readings, experiment: int, after: int) -> bool:
    """Whether an early jump comes before the inputs move, or dwarfs all that the output does later.

    Outside a step test, moves from before the log can still arrive. There it must also be the largest jump by far.
    """
    start, stop = readings.edges[experiment : experiment + 2]
    jump, span = readings.jumps[after], np.ptp(readings.y[after:stop])
    if jump > ABSURD * span > ABSURD * OUTLIER * readings.usual_jump:
        return True
    if readings.steps is not None:
        return bool(after < min(readings.steps[experiment], default=stop) and jump > HARMLESS * span)
    is_held = not np.ptp(readings.u[:, start : after + 1], axis=1).any()
    return bool(is_held and jump > max(2 * readings.jumps[after + 1 : stop].max(), HARMLESS * span))


def confirm_spikes(predictor: OutputPredictor, claimed: np.ndarray) -> np.ndarray:
    """Readings that leave the predicted course by far, after which the signal is back on it as if they had not.

    The predictor is repaired for them. Readings that are `claimed` for other faults are passed over.
    """
    readings, errors, spikes = predictor.readings, predictor.errors[: len(claimed)], np.zeros_like(claimed)
    tail = np.quantile(np.abs(errors[predictor.fitted]), 0.99)
    least = max(OUTLIER * predictor.noise, 2 * tail, 3 * readings.quantum, 2 * HARMLESS * predictor.spread)
    starts = np.flatnonzero((np.abs(errors) > least) & ~claimed)
    if not len(starts):
        return spikes
    # Just after a gap or a claimed run, the errors are unsure. There a spike must also look like one.
    is_plain = ~claimed & (np.diff(readings.rows, prepend=-1) == 1)
    eligible = mark_intact(np.r_[np.ones(MEMORY, bool), is_plain], MEMORY)[MEMORY:] | (stands_out(readings) & ~claimed)
    starts = starts[eligible[starts]]
    nearby = take_windows(errors, starts, np.arange(-2 * NEARBY, 2 * NEARBY + 1))
    noises = np.maximum(predictor.noise, measure_noise(nearby, axis=1))
    limits = np.maximum(least, OUTLIER * noises) * predictor.doubt(starts)
    while (pending := np.abs(errors[starts]) > limits).any():
        # Those with none pending shortly before them do not depend on each other, and are tried together.
        starts, limits, noises = starts[pending], limits[pending], noises[pending]
        now = np.diff(starts, prepend=-np.inf) > predictor.lag + LONGEST_SPIKE
        found, departure = _try_spikes(predictor, starts[now], limits[now], noises[now])
        predictor.repair(found[eligible[found]], departure[eligible[found]])
        spikes[found] = eligible[found]
        starts, limits, noises = starts[~now], limits[~now], noises[~now]
    return spikes


def _try_spikes(
    predictor: OutputPredictor, starts: np.ndarray, limits: np.ndarray, noises: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The readings and departures of the shortest spike from each start that leaves the next two errors small."""
    errors = predictor.errors[starts[:, None] + np.arange(LONGEST_SPIKE + 2)]
    departure, lengths = divide(errors.T, predictor.a).T, np.zeros(len(starts), int)
    far = np.abs(departure) >= limits[:, None]
    weights = np.tril(scipy.linalg.toeplitz(np.pad(predictor.a, (0, LONGEST_SPIKE))[: LONGEST_SPIKE + 2]))
    for length in range(LONGEST_SPIKE, 0, -1):
        left = (errors - departure[:, :length] @ weights[:, :length].T)[:, length : length + 2]
        least = np.where(far, np.abs(departure), np.inf)[:, :length].min(axis=1)
        returns = np.abs(left).max(axis=1) < np.maximum(least / 4, 4 * noises)
        lengths[returns & far[:, length - 1] & (starts + length <= len(predictor.readings.y))] = length
    spike, offset = np.nonzero(far & (np.arange(LONGEST_SPIKE + 2) < lengths[:, None]))
    places, sizes, readings = starts[spike] + offset, departure[spike, offset], predictor.readings
    # An error of the predictor's own making does not show in the signal.
    neighbours = take_windows(readings.y, np.stack([starts - 1, starts + lengths])[:, spike].ravel(), np.zeros(1, int))
    seen = np.min(np.sign(sizes) * (readings.y[places] - neighbours.reshape(2, -1)), axis=0)
    shows = seen + 2 * readings.usual_jump > np.abs(sizes) / 2
    return places[shows], sizes[shows]


def mark_pulse_responses(predictor: OutputPredictor, marks: np.ndarray) -> np.ndarray:
    """Which marked readings are the first thing that the output does after a short pulse of a resting input.

    A fast plant answers a pulse with what looks like a spike, after a dead time that the predictor may not reach.
    """
    readings, responses = predictor.readings, np.zeros_like(marks)
    if not marks.any() or not (readings.steps or any(map(_mostly_rests, readings.u))):
        return responses
    moves = np.flatnonzero((readings.u[:, 1:] != readings.u[:, :-1]).any(axis=0)) + 1
    moves = moves if readings.steps is None else np.hstack(readings.steps)
    pulses, runs = moves[:-1][np.diff(moves) <= 2 * LONGEST_SPIKE], find_runs(marks)
    following = np.searchsorted(runs[:, 0], pulses)
    for pulse, (start, stop) in zip(pulses, runs[following[following < len(runs)]], strict=False):
        first = np.abs(readings.y[start:stop] - readings.y[pulse - 1]).max()
        before = np.abs(readings.y[pulse : max(start - 2, pulse)] - readings.y[pulse - 1]).max(initial=0)
        responses[start:stop] |= before <= max(OUTLIER * readings.usual_jump, 2.5 * readings.quantum, 1e-6 * first)
    return responses


def _mostly_rests(signal: np.ndarray) -> bool:
    some = thin_out(signal)
    return bool(np.mean(some == np.median(some)) >= 0.8)
