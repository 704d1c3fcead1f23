"""From a noisy predictor to a low-order model and its covariance; the choice of order and delay."""

from ._estimate import Estimate, OperatingPoint, list_whitened, refit_estimate
from ._identify import Identification, Wishes, describe_model, identify, warn_of_inputs
from ._intervals import Interval, Intervals, Mode, draw_plants, measure_intervals
from ._score import extract_signals, fit_score, matching_signals

__all__ = [
    "Estimate",
    "Identification",
    "Interval",
    "Intervals",
    "Mode",
    "OperatingPoint",
    "Wishes",
    "describe_model",
    "draw_plants",
    "extract_signals",
    "fit_score",
    "identify",
    "list_whitened",
    "matching_signals",
    "measure_intervals",
    "refit_estimate",
    "warn_of_inputs",
]
