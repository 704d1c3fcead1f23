"""Simulation on the host, with the initial state and the offsets fitted."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ._algebra import split
from ._filtering import forced_response, free_response
from ._statespace import Matrices

Signals = tuple[np.ndarray, np.ndarray]


def measure_spread(signals: Sequence[np.ndarray]) -> np.ndarray:
    """Per channel, the standard deviation about each experiment's own mean; 1 for a constant channel."""
    stacked = np.vstack([signal - signal[0] - (signal - signal[0]).mean(axis=0) for signal in signals])
    unit = np.abs(stacked).max(axis=0)
    return np.where(unit > 0, unit * np.std(stacked / np.where(unit > 0, unit, 1), axis=0), 1.0)


def _respond(system: Matrices, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response from rest, and the free responses `(time, outputs, states)`."""
    A, B, C, D = system
    through_states = forced_response(A, B, C, u.T[None])[0].T if len(A) else 0
    return through_states + u @ D.T, free_response(A.T, C, len(u)).transpose(2, 0, 1)


def best_simulation(system: Matrices, u: np.ndarray, y: np.ndarray, good: np.ndarray | None = None) -> np.ndarray:
    """The free simulation nearest to `y`, over the initial state and a constant per output; on its `good` samples.

    Modes that would grow over the record run backwards from a fitted final state. That spans the same simulations,
    and keeps their rounding from blowing up.
    """
    samples, outputs = y.shape
    u = u - u.mean(axis=0) if system.radius < 1 - 1 / samples else u
    inner, outer = split(system, 1 + 2 / samples, 1 + 6 / samples)
    forced, free = _respond(inner, u)
    if len(outer.A):
        back = np.linalg.inv(outer.A)
        reverse = Matrices(back, -back @ outer.B, outer.C @ back, -outer.C @ back @ outer.B)
        more_forced, more_free = _respond(reverse, u[::-1])
        forced, free = forced + more_forced[::-1], np.concatenate([free, more_free[::-1]], axis=2)
    scale = measure_spread([y])
    basis = np.concatenate([free, np.broadcast_to(np.eye(outputs), (samples, outputs, outputs))], axis=2)
    basis = (basis / scale[:, None]).reshape(samples * outputs, -1)
    basis = basis / np.maximum(np.abs(basis).max(axis=0), 1e-300)
    rows = np.s_[:] if good is None else np.repeat(good, outputs)
    start = scipy.linalg.lstsq(basis[rows], ((y - forced) / scale).ravel()[rows], cond=1e-13, lapack_driver="gelsy")[0]
    return forced + (basis @ start).reshape(y.shape) * scale


def simulation_errors(
    system: Matrices, experiments: Sequence[Signals], good: Sequence[np.ndarray] | None = None
) -> np.ndarray:
    """Per output, the size of the best simulation's error relative to the output's own; on the `good` samples."""
    if system.radius == np.inf:
        return np.full(len(system.C), np.inf)
    good = [np.ones(len(y), bool) for _, y in experiments] if good is None else good
    pairs = [(signals, marks) for signals, marks in zip(experiments, good, strict=True) if marks.any()]
    scale = measure_spread([y[marks] for (_, y), marks in pairs])
    errors = np.vstack([(y - best_simulation(system, u, y, marks))[marks] / scale for (u, y), marks in pairs])
    return np.sqrt(np.mean(errors**2, axis=0))
