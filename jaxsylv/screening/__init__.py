"""What a log shows before any fit: bad samples, feedback, dead time and excitation."""

from ._delay import MOST_DELAY, check_delay, delay_inputs, delay_records
from ._refit import Signals, carry_faults, check_alike, screen_again
from ._rest import add_rest, find_moves, starts_at_rest
from ._screen import Screening, check_feedthrough, screen_records, screen_states
from ._stack import chance_limit, factor_columns, fit_columns, measure_kurtosis, measure_resolution, within_budget
from .faults._faults import Fault, blows_up, leave_out_missing, mark_faults

__all__ = [
    "MOST_DELAY",
    "Fault",
    "Screening",
    "Signals",
    "add_rest",
    "blows_up",
    "carry_faults",
    "chance_limit",
    "check_alike",
    "check_delay",
    "check_feedthrough",
    "delay_inputs",
    "delay_records",
    "factor_columns",
    "find_moves",
    "fit_columns",
    "leave_out_missing",
    "mark_faults",
    "measure_kurtosis",
    "measure_resolution",
    "screen_again",
    "screen_records",
    "screen_states",
    "starts_at_rest",
    "within_budget",
]
