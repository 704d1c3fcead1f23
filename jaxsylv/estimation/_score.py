"""How well a model fits a record."""

import numpy as np

from jaxsylv.core import InputError
from jaxsylv.data import Record, Records, as_records
from jaxsylv.systems import Matrices, Signals, StateSpace, simulation_errors


def extract_signals(record: Record) -> Signals:
    """Inputs and outputs in float64; the states stand in for missing outputs."""
    outputs = record.x if record.y is None else record.y
    return np.asarray(record.u, float)[: len(np.asarray(outputs))], np.asarray(outputs, float)[: record.samples]


def matching_signals(model: StateSpace, record: Records) -> list[Signals]:
    """The records' signals, after checking that they fit the model."""
    experiments = [extract_signals(each) for each in as_records(record)]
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
    return 100 * (1 - simulation_errors(Matrices.of(model), matching_signals(model, record)))
