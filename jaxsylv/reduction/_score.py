"""How well a model fits a record, or another model."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from jaxsylv.core import InputError, StateSpace
from jaxsylv.data import Record, Records, as_records

from ._systems import System, h2_norm, observability, split, triangular

Signals = tuple[np.ndarray, np.ndarray]


def signals_of(record: Record) -> Signals:
    """Inputs and outputs in float64; the states stand in for missing outputs."""
    outputs = record.x if record.y is None else record.y
    return np.asarray(record.u, float)[: len(np.asarray(outputs))], np.asarray(outputs, float)[: record.samples]


def spread_of(signals: Sequence[np.ndarray]) -> np.ndarray:
    """Per channel, the standard deviation about each experiment's own mean; 1 for a constant channel."""
    stacked = np.vstack([signal - signal[0] - (signal - signal[0]).mean(axis=0) for signal in signals])
    unit = np.abs(stacked).max(axis=0)
    return np.where(unit > 0, unit * np.std(stacked / np.where(unit > 0, unit, 1), axis=0), 1.0)


def _respond(system: System, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response from rest, and the free responses."""
    free = observability(system.A, system.C, len(u))
    impulse = np.concatenate([system.D[None], free[:-1] @ system.B])
    size = 2 ** int(np.ceil(np.log2(2 * len(u))))
    spectrum = np.einsum("foi,fi->fo", np.fft.rfft(impulse, size, axis=0), np.fft.rfft(u, size, axis=0))
    return np.fft.irfft(spectrum, size, axis=0)[: len(u)], free


def response_from_rest(system: System, u: np.ndarray) -> np.ndarray:
    """The outputs of a stable system."""
    return _respond(system, u)[0]


def best_simulation(system: System, u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The free simulation nearest to `y`, over the initial state and a constant per output.

    Modes that would grow over the record run backwards from a fitted final state. That spans the same simulations,
    and keeps their rounding from blowing up.
    """
    samples, outputs = y.shape
    u = u - u.mean(axis=0) if system.radius < 1 - 1 / samples else u
    inner, outer = split(system, 1 + 2 / samples, 1 + 6 / samples)
    forced, free = _respond(inner, u)
    if len(outer.A):
        back = np.linalg.inv(outer.A)
        reverse = System(back, -back @ outer.B, outer.C @ back, -outer.C @ back @ outer.B)
        more_forced, more_free = _respond(reverse, u[::-1])
        forced, free = forced + more_forced[::-1], np.concatenate([free, more_free[::-1]], axis=2)
    scale = spread_of([y])
    basis = np.concatenate([free, np.broadcast_to(np.eye(outputs), (samples, outputs, outputs))], axis=2)
    basis = (basis / scale[:, None]).reshape(samples * outputs, -1)
    basis = basis / np.maximum(np.abs(basis).max(axis=0), 1e-300)
    start = scipy.linalg.lstsq(basis, ((y - forced) / scale).ravel(), cond=1e-13, lapack_driver="gelsy")[0]
    return forced + (basis @ start).reshape(y.shape) * scale


def simulation_errors(system: System, experiments: Sequence[Signals]) -> np.ndarray:
    """Per output, the size of the best simulation's error relative to the output's own."""
    if system.radius == np.inf:
        return np.full(len(system.C), np.inf)
    scale = spread_of([y for _, y in experiments])
    errors = np.vstack([(y - best_simulation(system, u, y)) / scale for u, y in experiments])
    return np.sqrt(np.mean(errors**2, axis=0))


def matching_signals(model: StateSpace, record: Records) -> list[Signals]:
    """The records' signals, after checking that they fit the model."""
    experiments = [signals_of(each) for each in as_records(record)]
    u, y = experiments[0]
    if (y.shape[1], u.shape[1]) != model.D.shape:
        raise InputError(
            f"The model has {model.D.shape[1]} inputs and {model.D.shape[0]} outputs, but the record has "
            f"{u.shape[1]} and {y.shape[1]}. Pass a record of the same signals."
        )
    return experiments


def fit_score(model: StateSpace, record: Records) -> np.ndarray:
    """Per output, `100 (1 − std(error) / std(y))` for a free simulation of `model` on the record.

    An initial state and one constant per output are fitted to each experiment by least squares.
    """
    return 100 * (1 - simulation_errors(System.of(model), matching_signals(model, record)))


def h2_distance(reference: System, model: System) -> float:
    """The relative H2 error; infinity for an unstable model."""
    if model.radius >= 1:
        return np.inf
    return h2_norm(reference.plus(model, -1)) / max(h2_norm(reference), 1e-300)


def h2_error(model: StateSpace, reference: StateSpace) -> float:
    """`‖reference − model‖ / ‖reference‖` in the H2 norm; infinity for an unstable model."""
    if model.D.shape != reference.D.shape or not np.isclose(model.dt, reference.dt, rtol=1e-6, atol=0):
        raise InputError("The two systems differ in inputs, outputs or dt, so they cannot be compared.")
    if System.of(reference).radius >= 1:
        raise InputError("The reference is unstable, so it has no H2 norm. Compare frequency responses instead.")
    return h2_distance(triangular(System.of(reference)), triangular(System.of(model)))
