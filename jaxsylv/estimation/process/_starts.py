"""Where a path's fit starts: the best of a few shapes, at each time scale and at every dead time.

The fit for each dead time is a linear regression, whose inner products are correlations. So they all come by FFT.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from jaxsylv.linalg import damp
from jaxsylv.systems import fade, shift

from .._likelihood import Disturbance
from ._criterion import OutputProblem, close_up
from ._path import Dynamics, Form

_DAMPING, _RIDGE = 0.15, 1e-5


class Start(NamedTuple):
    """A path, and the share of the whitened output that it leaves unexplained."""

    form: Form
    dynamics: Dynamics
    left: float


def _lag(signals: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Each signal through a first-order lag of its own."""
    poles = np.exp(-rates)
    return np.vstack([(1 - pole) * fade(each[None], pole) for each, pole in zip(signals, poles, strict=True)])


def _list_times(longest: int) -> np.ndarray:
    """Time scales from under a block to the whole record, each about twice the last."""
    return np.geomspace(0.7, longest, int(1.5 * np.log(longest)) + 1)


def share_out(problem: OutputProblem, disturbance: Disturbance) -> list[list[np.ndarray]]:
    """For each input, each experiment's output less the other inputs' parts of it.

    Inputs that were moved alike, one after the other, can each pass for another with a long dead time. So the parts
    come from one regression on all the inputs, each through a lag of every time scale.
    """
    inputs, times = len(problem.structure.forms), _list_times(problem.longest)
    if inputs == 1:
        return [[each.y for each in problem.series]]
    banks = [
        np.stack([_lag(np.tile(shift(u, 1), (len(times), 1)), 1 / times) for u in each.u]) for each in problem.series
    ]
    gram = np.zeros((inputs * len(times) + 1,) * 2)
    for series, bank in zip(problem.series, banks, strict=True):
        signals = np.vstack([np.ones_like(series.y), *bank, series.y])
        white = disturbance.whiten(close_up(signals, problem.counted(series)))
        centred = white[1:] - np.outer(white[1:] @ white[0], white[0]) / (white[0] @ white[0] + 1e-300)
        gram = gram + centred @ centred.T
    weights = np.linalg.solve(damp(gram[:-1, :-1], _RIDGE), gram[:-1, -1]).reshape(inputs, 1, -1)
    parts = [(weights @ bank)[:, 0] for bank in banks]
    left = [series.y - each.sum(axis=0) for series, each in zip(problem.series, parts, strict=True)]
    return [[rest + each[source] for rest, each in zip(left, parts, strict=True)] for source in range(inputs)]


def _list_shapes(u: np.ndarray, times: np.ndarray) -> Iterator[tuple[Form, list[np.ndarray], np.ndarray]]:
    """Each form, with its denominator and its responses `(times, columns, time)` at each time scale."""
    once = _lag(np.broadcast_to(shift(u, 1), (len(times), len(u))), 1 / times)
    twice = _lag(once, 1 / times)
    thrice = _lag(twice, 1 / times)
    pair = (_DAMPING + 1j * np.sqrt(1 - _DAMPING**2)) / times
    ringing = _lag(np.broadcast_to(shift(u, 1), once.shape).astype(complex), pair)
    yield Form(1), [np.array([1, each]) for each in times], once[:, None]
    yield Form(1, 0, True), [np.array([1, each]) for each in times], np.cumsum(once, axis=1)[:, None]
    cubic = [np.array([1, 3 * each, 3 * each**2, each**3]) for each in times]
    yield Form(3, 1), cubic, np.stack([thrice, twice - thrice], axis=1)
    quadratic = [np.array([1, 2 * _DAMPING * each, each**2]) for each in times]
    yield Form(2, 1), quadratic, np.stack([ringing.real, ringing.imag], axis=1)


def _correlate(signals: np.ndarray, others: np.ndarray, most: int) -> np.ndarray:
    """`Σ_t signals(t − d) others(t)` for `d ≤ most`."""
    size = scipy.fft.next_fast_len(signals.shape[-1] + most, real=True)
    return scipy.fft.irfft(scipy.fft.rfft(signals, size).conj() * scipy.fft.rfft(others, size), size)[..., : most + 1]


def _sum_products(columns: np.ndarray, target: np.ndarray, counted: np.ndarray, most: int) -> list[np.ndarray]:
    """For each delay, the inner products of the columns with each other and with a target of zero mean."""

    def total(signals: np.ndarray) -> np.ndarray:
        if not counted.all():
            return _correlate(signals, counted, most)
        sums = np.cumsum(signals, axis=-1)[..., ::-1][..., : most + 1]
        return np.pad(sums, [(0, 0)] * (sums.ndim - 1) + [(0, most + 1 - sums.shape[-1])])

    sums = total(columns)
    gram = total(columns[:, :, None] * columns[:, None]) - sums[:, :, None] * sums[:, None] / max(counted.sum(), 1)
    return [gram, _correlate(columns, target, most)]


def _explain(gram: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The sum of squares that one column, or two, explain."""
    ridge = 1e-9 * gram[..., :1].max(axis=(1, 2)) + 1e-300
    first = gram[:, 0, 0] + ridge
    explained = across[:, 0] ** 2 / first
    if across.shape[1] == 1:
        return explained
    weight = gram[:, 0, 1] / first
    return explained + (across[:, 1] - weight * across[:, 0]) ** 2 / (gram[:, 1, 1] - weight * gram[:, 0, 1] + ridge)


def scan_starts(
    problem: OutputProblem,
    source: int,
    targets: Sequence[np.ndarray],
    disturbance: Disturbance,
    dead_time: float | None,
) -> list[Start]:
    """For each shape, its best path from this input to each experiment's target; the best first.

    Args:
        dead_time: If it is known.
    """
    longest, known = problem.longest, round(dead_time or 0)
    times = _list_times(longest)
    most = known if dead_time is not None else int(0.8 * longest)
    sums: dict[Form, list[np.ndarray]] = {}
    denominators, whole = {}, 1e-300
    for series, target in zip(problem.series, targets, strict=True):
        counted, time = problem.counted(series), np.arange(len(target))
        if not counted.any():
            continue
        bridged = np.interp(time, time[counted], target[counted])
        u, white = disturbance.whiten(np.vstack([series.u[source], bridged - bridged[0]]))
        white = (white - white[counted].mean()) * counted
        whole += white @ white
        for form, denominators[form], columns in _list_shapes(u, times):
            more = _sum_products(columns, white, counted, most)
            sums[form] = [old + new for old, new in zip(sums.get(form, (0, 0)), more, strict=True)]
    starts = []
    for form, products in sums.items():
        left = 1 - _explain(*products)[:, known:] / whole
        # A periodic input fits again a period later, so of dead times that tie the shortest is taken.
        handicapped = np.where(left > -1e-6, left, 1) * (1 + 0.1 * np.arange(left.shape[1]) / longest)
        scale, late = np.unravel_index(np.argmin(handicapped), left.shape)
        dynamics = Dynamics.of(denominators[form][scale], float(late) if dead_time is None else dead_time)
        starts.append(Start(form._replace(free_delay=dead_time is None), dynamics, float(left[scale, late])))
    return sorted(starts, key=lambda each: each.left)
