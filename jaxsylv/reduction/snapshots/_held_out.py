"""The error on snapshots that neither the basis nor the model was made from."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsylv.core import JaxsylvError
from jaxsylv.data.snapshots import Compression, Run, spanned_by
from jaxsylv.systems import Matrices, forced_response, observability

from ._plant import Reduced


class HeldOut(NamedTuple):
    """Relative root-mean-square errors: of each output, of all outputs together, and of the whole field."""

    each_output: np.ndarray
    outputs: float
    field: float


def judge_held_out(data: Compression, make: Callable[[Compression], Reduced]) -> HeldOut | None:
    """The errors over the last quarter of each run, of the model that `make` finds from the rest.

    That model simulates each run from its start. `None` if the runs are too short to spare anything.
    """
    cuts = [run.transitions - run.transitions // 4 for run in data.runs]
    training = tuple(run.first(cut) for run, cut in zip(data.runs, cuts, strict=True))
    directions, _ = spanned_by(training, data.level / 2, data.offsets)
    if not directions.size or all(run.transitions < 4 for run in data.runs):
        return None
    try:
        model, lift = make(dataclasses.replace(data, runs=training).seen_through(directions.T, directions))
    except JaxsylvError:
        return None
    twin = Reduced(model, directions @ lift)
    with np.errstate(all="ignore"):
        errors = [_simulation_errors(twin, run, cut, data.offsets) for run, cut in zip(data.runs, cuts, strict=True)]
        wrong, size = _mean_squares(errors, cuts), _signal_sizes(data.runs, cuts, data.offsets)
        outputs = data.runs[0].y.shape[1]
        of_field = np.sqrt(wrong[outputs:].sum() / size[outputs:].sum() + data.lost**2)
        of_outputs = np.sqrt(wrong[:outputs].sum() / size[:outputs].sum()) if outputs else of_field
        return HeldOut(np.sqrt(wrong / size)[:outputs], float(of_outputs), float(of_field))


def _signals(run: Run) -> np.ndarray:
    return np.hstack([run.y[: run.transitions], run.z[:-1]])


def _mean_squares(signals: Sequence[np.ndarray], starts: Sequence[int]) -> np.ndarray:
    return np.mean(np.vstack([each[start:] for each, start in zip(signals, starts, strict=True)]) ** 2, axis=0)


def _signal_sizes(runs: Sequence[Run], cuts: Sequence[int], offsets: bool) -> np.ndarray:
    """The mean squares of the held-out signals; or of the whole runs if those are larger, as in a decay."""
    signals = [each - offsets * each.mean(axis=0) for each in map(_signals, runs)]
    late, whole = _mean_squares(signals, cuts), _mean_squares(signals, [0] * len(runs))
    return late if late.sum() > whole.sum() else whole


def _simulation_errors(twin: Reduced, run: Run, cut: int, offsets: bool) -> np.ndarray:
    """The errors in `[y, z]`, from the first state and the constants that fit the first `cut` samples best."""
    (A, B, C, D), steps, outputs = twin.model, run.transitions, run.y.shape[1]
    u = run.u[:steps] if run.u.size else np.zeros((steps, B.shape[1]))
    both = Matrices(A, B, np.vstack([C[:outputs], twin.lift]), D[:outputs])
    errors = _signals(run) - forced_response(A, B, both.C, u.T[None])[0].T
    errors[:, :outputs] -= u @ both.D.T

    # What is modelled decides the first state: the outputs, or else the part of the field that the model spans.
    seen = np.eye(len(both.C), outputs) if outputs else np.linalg.qr(twin.lift)[0]
    free, target = observability(A, seen.T @ both.C, cut), errors[:cut] @ seen
    if offsets:
        free, target = free - free.mean(axis=0), target - target.mean(axis=0)
    if not (np.isfinite(free).all() and np.isfinite(target).all()):
        return np.full(errors.shape, np.inf)
    start = np.linalg.lstsq(free.reshape(-1, len(A)), target.ravel(), rcond=1e-10)[0]
    errors -= observability(A.T, start[None], steps)[:, 0] @ both.C.T
    return errors - offsets * errors[:cut].mean(axis=0)
