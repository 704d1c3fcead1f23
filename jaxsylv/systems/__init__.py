"""`StateSpace` and its algebra: balancing, Gramians, norms, simulation, connection and converters."""

from ._algebra import (
    balance,
    gramian_factor,
    h2_distance,
    h2_error,
    h2_norm,
    observability,
    split,
    stabilised,
    triangular,
)
from ._connect import close_loop, static_system
from ._convert import hold
from ._deploy import SIGN_CONVENTION, Deployment, deploy, find_system
from ._frequency import frequency_grid, resolve
from ._simulation import Signals, best_simulation, measure_spread, response_from_rest, simulation_errors
from ._statespace import Matrices, StateSpace, channel_names, unchecked_system

__all__ = [
    "SIGN_CONVENTION",
    "Deployment",
    "Matrices",
    "Signals",
    "StateSpace",
    "balance",
    "best_simulation",
    "channel_names",
    "close_loop",
    "deploy",
    "find_system",
    "frequency_grid",
    "gramian_factor",
    "h2_distance",
    "h2_error",
    "h2_norm",
    "hold",
    "measure_spread",
    "observability",
    "resolve",
    "response_from_rest",
    "simulation_errors",
    "split",
    "stabilised",
    "static_system",
    "triangular",
    "unchecked_system",
]
