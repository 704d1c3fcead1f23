"""Records, their lagged data matrices, compression, and the choice of lag."""

from ._compress import Compressed, compress, count_entries, mode_basis, remove_leading, with_ridge
from ._frequency_response import FrequencyResponse, as_response, is_response, select_frequencies
from ._gram import factor_gram, lagged_gram, regress_gram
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
from ._record import Record, Records, as_records, as_signal, find_inputs, find_missing
from ._regress import at_rounding_level, regress, rounding_level
from ._screened import REPEATED, find_good, find_runs, find_valid, leave_out, mark_intact
from ._spectrum import input_spectrum

__all__ = [
    "FREE_GROWTH",
    "REPEATED",
    "Compressed",
    "FrequencyResponse",
    "LagProfile",
    "Layout",
    "Record",
    "Records",
    "as_records",
    "as_response",
    "as_signal",
    "at_rounding_level",
    "before_blow_up",
    "compress",
    "count_entries",
    "exact_residual",
    "factor_gram",
    "falls_short",
    "find_good",
    "find_inputs",
    "find_missing",
    "find_runs",
    "find_valid",
    "growth_floor",
    "host_factor",
    "input_spectrum",
    "is_response",
    "lag_too_short",
    "lagged_gram",
    "leave_out",
    "longest_lag",
    "mark_intact",
    "mode_basis",
    "probe_layout",
    "profile_lags",
    "regress",
    "regress_gram",
    "remove_leading",
    "rounding_level",
    "select_frequencies",
    "with_ridge",
]
