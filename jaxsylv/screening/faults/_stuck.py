"""Whether a run of one value is a clipped or frozen sensor, or a plant at rest."""

import numpy as np

from jaxsylv.data import find_runs

from .._stack import divide, thin_out
from ._predictor import OutputPredictor
from ._readings import (
    BRIEF,
    HARMLESS,
    LONGEST_SPIKE,
    NEARBY,
    OUTLIER,
    Readings,
    mark_runs,
    take_windows,
)


def confirm_stuck(predictor: OutputPredictor, kind: str, marks: np.ndarray) -> np.ndarray:
    """The runs of one value that are the sensor's doing. The predictor is repaired for them.

    Either the plant should have moved during a run, which is also unlike its settling; or its noise stops for long.
    Frozen runs are judged one by one, and the other kinds as a whole.
    """
    readings, runs, places = predictor.readings, find_runs(marks), np.flatnonzero(marks)
    groups = np.arange(len(runs)) if kind == "frozen" else np.zeros(len(runs), int)
    lengths = runs[:, 1] - runs[:, 0]
    sizes = np.bincount(groups, lengths).astype(int)
    firsts = np.cumsum(sizes) - sizes

    def mostly(holds: np.ndarray) -> np.ndarray:
        return np.bincount(groups, holds * lengths) >= sizes / 2

    least = max(1.5 * readings.quantum, 1e-6 * predictor.spread)
    # Clipped runs come close together, so there the readings between them are joined up.
    y, starts = (
        (readings.y[~marks], runs[:, 0] - np.cumsum(lengths) + lengths)
        if kind == "clipped"
        else (readings.y, runs[:, 0])
    )
    is_rough = mostly(_measure_roughness(y, starts) > least)
    is_noisy = is_rough & (predictor.noise > least)
    is_stuck = is_noisy & ~mostly(_is_idle(readings, runs[:, 0])) & (sizes >= max(BRIEF * len(marks), LONGEST_SPIKE))

    is_abrupt = mostly(_is_cut_off(predictor, runs, kind) | _is_released(readings, runs))
    strayed = np.sqrt(np.add.reduceat(predictor.depart(places) ** 2, firsts) / sizes) - readings.quantum
    harmless = HARMLESS * predictor.spread
    if readings.steps is not None:  # A predictor learns too little from a few steps for its drift to count.
        is_stuck |= is_abrupt & ~is_rough & (strayed > harmless)
    allowed = max(3 * divide(predictor.errors[predictor.fitted], predictor.a).std(), harmless)
    for group in np.flatnonzero((is_rough | is_abrupt | (kind == "sentinel")) & (strayed > allowed) & ~is_stuck):
        own = thin_out(places[firsts[group] :][: sizes[group]])
        is_stuck[group] = strayed[group] > allowed * predictor.doubt(own).max()

    confirmed = mark_runs(runs[is_stuck[groups]], len(marks))
    predictor.pass_over(confirmed)
    return confirmed


def _measure_roughness(y: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The second difference that three in four exceed, of the readings before each start.

    It is about the noise's standard deviation, and zero on the straight lines of a historian's export.
    """
    before = take_windows(y, starts, np.arange(-NEARBY, 0))
    return np.sort(np.abs(np.diff(before, 2)), axis=1)[:, NEARBY // 4]


def _is_cut_off(predictor: OutputPredictor, runs: np.ndarray, kind: str) -> np.ndarray:
    """Whether the signal runs into each of these at a steady speed, where a plant that settles would slow down.

    A frozen sensor must also catch up in a jump, if it ever does. One that creeps on was only slowed down.
    """
    readings, starts = predictor.readings, runs[:, :1]
    near = 4 * readings.quantum + 6 * predictor.noise

    def distance(back: np.ndarray) -> np.ndarray:
        return np.abs(readings.y[np.maximum(starts - back, 0)] - readings.y[starts])

    ladder = np.unique(np.geomspace(3, len(readings.y), 64).astype(int))
    approach = ladder[np.argmax(distance(ladder) > near, axis=1), None]
    speeds = np.diff(distance(approach * np.arange(4)))
    is_steady = (speeds.max(axis=1) < 2 * speeds.min(axis=1)) & (runs[:, 1] - runs[:, 0] >= approach[:, 0])
    creeps_on = (np.r_[readings.jumps, np.inf][runs[:, 1]] < 2.5 * readings.quantum) & (kind == "frozen")
    soon = np.minimum(runs[:, 0] + approach[:, 0] // 2, runs[:, 1] - 1)  # A coarse sensor stops before the plant does.
    return is_steady & ~creeps_on & ~_is_idle(readings, runs[:, 0]) & ~_is_idle(readings, soon)


def _is_idle(readings: Readings, places: np.ndarray) -> np.ndarray:
    """Whether the inputs are off at these readings, or back where a step test began. Then a motor just stops."""
    u = readings.u[:, places]
    is_off = np.count_nonzero(u, axis=0) == 0
    if readings.steps is None:
        return is_off
    first = readings.edges[np.searchsorted(readings.edges, places, "right") - 1]
    return is_off | (np.all(u == readings.u[:, first], axis=0) & ~np.isin(first, np.hstack(readings.steps)))


def _is_released(readings: Readings, runs: np.ndarray) -> np.ndarray:
    """Whether the signal leaves each run in a jump far larger than any that it makes elsewhere."""
    jumps = np.r_[readings.jumps, 0]
    leaving, jumps[runs[:, 1]] = jumps[runs[:, 1]], 0
    return leaving > OUTLIER * max(jumps.max(), readings.quantum)
