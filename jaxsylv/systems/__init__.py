"""`StateSpace` and its algebra: balancing, Gramians, norms, simulation, connection and converters."""

from ._algebra import (
    balance,
    h2_distance,
    h2_norm,
    observability,
    split,
    stabilised,
    triangular,
)
from ._connect import add_delay, close_loop, count_line, delay_line, remove_delay, static_system
from ._continuous import from_disc, hold_inputs, to_disc
from ._convert import hold
from ._delayed import DelayedSystem, copy_inputs, delayed_system
from ._deploy import SIGN_CONVENTION, Deployment, deploy, find_system
from ._filtering import fade, forced_response, free_response, shift
from ._frequency import frequency_grid, resolve
from ._h2 import h2_error
from ._simulation import Signals, best_simulation, measure_spread, simulation_errors
from ._statespace import (
    Matrices,
    StateSpace,
    as_sample_time,
    channel_names,
    points_at,
    require_sampled,
    unchecked_system,
)

__all__ = [
    "SIGN_CONVENTION",
    "DelayedSystem",
    "Deployment",
    "Matrices",
    "Signals",
    "StateSpace",
    "add_delay",
    "as_sample_time",
    "balance",
    "best_simulation",
    "channel_names",
    "close_loop",
    "copy_inputs",
    "count_line",
    "delay_line",
    "delayed_system",
    "deploy",
    "fade",
    "find_system",
    "forced_response",
    "free_response",
    "frequency_grid",
    "from_disc",
    "h2_distance",
    "h2_error",
    "h2_norm",
    "hold",
    "hold_inputs",
    "measure_spread",
    "observability",
    "points_at",
    "remove_delay",
    "require_sampled",
    "resolve",
    "shift",
    "simulation_errors",
    "split",
    "stabilised",
    "static_system",
    "to_disc",
    "triangular",
    "unchecked_system",
]
