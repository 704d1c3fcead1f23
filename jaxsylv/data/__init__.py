"""Records, their lagged data matrices, compression, and the choice of lag."""

from ._again import carry_faults, check_alike, screen_again
from ._compress import Compressed, compress, mode_basis, remove_leading, with_ridge
from ._delay import MOST_DELAY, check_delay, delay_inputs, delay_records
from ._faults import Fault, blows_up, mark_faults
from ._gram import lagged_gram, regress_trials
from ._lag import (
    LagProfile,
    exact_residual,
    falls_short,
    host_factor,
    lag_too_short,
    longest_lag,
    probe_layout,
    profile_lags,
)
from ._layout import FREE_GROWTH, Layout, before_blow_up, growth_floor
from ._record import Record, Records, as_records, as_signal
from ._regress import at_rounding_level, regress, rounding_level
from ._rest import add_rest, find_moves, starts_at_rest
from ._screen import Screening, check_feedthrough, screen_records
from ._screened import find_good, find_runs, leave_out, mark_intact
from ._spectrum import input_spectrum
from ._stack import chance_limit, factor_columns, fit_columns, within_budget

__all__ = [
    "FREE_GROWTH",
    "MOST_DELAY",
    "Compressed",
    "Fault",
    "LagProfile",
    "Layout",
    "Record",
    "Records",
    "Screening",
    "add_rest",
    "as_records",
    "as_signal",
    "at_rounding_level",
    "before_blow_up",
    "blows_up",
    "carry_faults",
    "chance_limit",
    "check_alike",
    "check_delay",
    "check_feedthrough",
    "compress",
    "delay_inputs",
    "delay_records",
    "exact_residual",
    "factor_columns",
    "falls_short",
    "find_good",
    "find_moves",
    "find_runs",
    "fit_columns",
    "growth_floor",
    "host_factor",
    "input_spectrum",
    "lag_too_short",
    "lagged_gram",
    "leave_out",
    "longest_lag",
    "mark_faults",
    "mark_intact",
    "mode_basis",
    "probe_layout",
    "profile_lags",
    "regress",
    "regress_trials",
    "remove_leading",
    "rounding_level",
    "screen_again",
    "screen_records",
    "starts_at_rest",
    "with_ridge",
    "within_budget",
]
