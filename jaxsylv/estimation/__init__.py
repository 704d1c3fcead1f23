"""From a noisy record to a low-order model and its covariance; the choice of its form, order and dead time."""

from ._blocks import average, average_records, average_valid, level_before
from ._description import Process, ProcessPath, describe_process
from ._doubts import instability_warning, warn_of_delay, warn_of_fit
from ._estimate import Draws, Estimate, OperatingPoint, refit_estimate
from ._identify import describe_model, identify
from ._intervals import Interval, Intervals, Mode, format_interval, measure_intervals
from ._likelihood import choose_disturbance
from ._linearity import Bend, Linearity, examine_linearity, list_moving_inputs
from ._plausible import draw_plausible, measure_settling, sample_responses, sample_steps, spread_times
from ._score import extract_signals, fit_score, hold_out, judge_held_out, matching_signals, simulate_freely
from ._specification import Identification, Specification
from ._standard_errors import measure_response_error
from .process._estimate import ProcessEstimate

__all__ = [
    "Bend",
    "Draws",
    "Estimate",
    "Identification",
    "Interval",
    "Intervals",
    "Linearity",
    "Mode",
    "OperatingPoint",
    "Process",
    "ProcessEstimate",
    "ProcessPath",
    "Specification",
    "average",
    "average_records",
    "average_valid",
    "choose_disturbance",
    "describe_model",
    "describe_process",
    "draw_plausible",
    "examine_linearity",
    "extract_signals",
    "fit_score",
    "format_interval",
    "hold_out",
    "identify",
    "instability_warning",
    "judge_held_out",
    "level_before",
    "list_moving_inputs",
    "matching_signals",
    "measure_intervals",
    "measure_response_error",
    "measure_settling",
    "refit_estimate",
    "sample_responses",
    "sample_steps",
    "simulate_freely",
    "spread_times",
    "warn_of_delay",
    "warn_of_fit",
]
