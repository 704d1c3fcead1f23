"""When the outputs begin to answer each input."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from jaxsylv.core import DataError, InputError, as_count, is_traced, namespace, on_host, replace
from jaxsylv.data import Record, find_runs

from ._stack import Stack, chance_limit, factor_columns

MOST_DELAY = 1000
_WINDOW = 8


def check_delay(delay: Any, record: Record) -> tuple[int, ...] | str | None:
    """A user's `delay` as samples for each input, `"auto"` or `None`."""
    inputs = len(record.input_names)
    if delay is None:
        return None
    if isinstance(delay, str):
        if delay != "auto":
            raise InputError(f'delay must be "auto", or samples for each input, not {delay!r}.')
        return delay
    listed = list(delay) if np.ndim(delay) else [delay] * inputs
    if len(listed) != inputs:
        raise InputError(f"delay has {len(listed)} entries for {inputs} inputs. Give one number, or one for each.")
    return tuple(as_count(each, "delay, in samples,", 0, np.iinfo(np.int32).max) for each in listed)


def delay_inputs(u: Any, delay: Sequence[int], before: Any = None) -> Any:
    """Each input, `(time, inputs)`, as it acts after its dead time. Earlier it was `before`, or else constant."""
    if not any(delay):
        return u
    xp, source = namespace(u, before), np.arange(len(u))[:, None] - np.array(delay)
    late = xp.take_along_axis(u, np.maximum(source, 0), axis=0)
    return late if before is None else xp.where(source < 0, before, late)


def delay_records(records: Sequence[Record], delay: Sequence[int]) -> tuple[Record, ...]:
    """The records of the plant without its dead time, from the first sample that answers a known input."""
    if not any(delay):
        return tuple(records)
    records = [each if is_traced(each) else on_host(each) for each in records if each.samples > max(delay)]
    if not records:
        raise DataError(f"Too few samples: no record outlasts a dead time of {max(delay)}. Record more.")
    late = (replace(each, u=delay_inputs(each.u, delay, each.input_before)) for each in records)
    return tuple(each.window(max(delay)) if each.input_before is None else each for each in late)


def scan_delays(stack: Stack, signal: np.ndarray, rows: np.ndarray, known: np.ndarray, most: int) -> np.ndarray:
    """For each delay up to `most`, the χ² by which a window of `signal` from there on explains more of the outputs.

    That is beyond what the columns `known` explain. All the inner products are correlations, so they come by FFT.
    """
    width = min(_WINDOW, max(len(rows) // 10, 1))
    basis = np.linalg.qr(np.column_stack([np.ones(len(rows)), known]))[0]
    errors = np.linalg.qr(stack.y[rows] - basis @ (basis.T @ stack.y[rows]))[0]
    # Each experiment gets a constant past, so that no delay reaches into another.
    repeats = np.where(stack.age == 0, most + 2 * width, 1)
    padded, places = np.repeat(signal, repeats), np.cumsum(repeats)[rows] - 1
    size = scipy.fft.next_fast_len(len(padded), real=True)

    def correlate(columns: np.ndarray, signals: np.ndarray) -> np.ndarray:
        spread = np.zeros((columns.shape[1], size))
        spread[:, places] = columns.T
        return scipy.fft.irfft(scipy.fft.rfft(spread) * scipy.fft.rfft(signals, size).conj(), size)[:, : most + width]

    bands = correlate(np.ones((len(rows), 1)), np.array([padded * np.roll(padded, gap) for gap in range(width)]))
    of_known, across = (sliding_window_view(correlate(each, padded).T, width, axis=0) for each in (basis, errors))
    one, other = np.indices((width, width))
    gram = bands[abs(one - other), np.arange(most + 1)[:, None, None] + np.minimum(one, other)] - of_known.mT @ of_known
    explained = across @ np.linalg.solve(gram + 1e-9 * len(rows) * np.eye(width), across.mT)
    left = np.clip(1 - np.linalg.eigvalsh(explained), 1e-12, 1)
    return -(len(rows) - basis.shape[1]) * np.log(left).sum(axis=1)


def beyond_chance(scores: np.ndarray, outputs: int, probability: float) -> bool:
    """Whether the best of `scan_delays` is more than the best of as many windows of noise."""
    return bool(scores.max() > chance_limit(_WINDOW * outputs, probability / len(scores)))


def find_onsets(stack: Stack) -> tuple[int, ...]:
    """Per input, the samples of dead time before the outputs measurably respond; 0 if they never do.

    A response that starts gently is noticed late, so this is only where a fit begins its own search.
    """
    memory, inputs = stack.memory(_WINDOW), stack.u.shape[1]
    rows, most = stack.rows(memory), min(int(stack.age.max()) // 3, MOST_DELAY)
    if memory < 2 or len(rows) < 40:
        return (0,) * inputs
    past, onsets = stack.lagged(stack.y, rows, range(1, memory + 1)), [0] * inputs
    for channel in list(range(inputs)) * min(inputs, 2):
        others = [
            stack.lagged(stack.u[:, each], rows, range(onsets[each], onsets[each] + memory + 1))
            for each in range(inputs)
            if each != channel
        ]
        onsets[channel] = _find_onset(stack, stack.u[:, channel], rows, np.hstack([past, *others]), most)
    return tuple(onsets)


def _find_onset(stack: Stack, signal: np.ndarray, rows: np.ndarray, known: np.ndarray, most: int) -> int:
    # The present input is passed over: under feedback it holds the present output, and would outshine any response.
    scores, outputs = scan_delays(stack, signal, rows, known, most)[1:], stack.y.shape[1]
    if not beyond_chance(scores, outputs, 1e-3):
        return 0
    # A periodic input fits again a period later, so take the top of the first hill that is nearly the best.
    start, stop = find_runs(scores > 0.7 * scores.max())[0]
    window = 1 + int(start + np.argmax(scores[start:stop]))
    delays = np.arange(window + 2 * _WINDOW, max(window - 2 * _WINDOW, 0), -1)
    R = factor_columns(known, stack.lagged(signal, rows, delays), stack.y[rows])
    added, left = np.split(R[known.shape[1] :, -outputs:], [len(delays)])
    gains = len(rows) * np.sum(np.linalg.solve(left.T, added.T) ** 2, axis=0)
    worth = np.cumsum(gains - outputs * np.log(len(rows)))
    return max(int(delays[np.argmax(worth)]) - 1 if worth.max() > 0 else window - 1, 0)
