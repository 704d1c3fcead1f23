"""A model and its covariance from a measured frequency response."""

from ._estimate import ResponseEstimate, draw_responses, refit_response
from ._identify import Identified, check_alike, crop_band, identify_response, take_arguments
from ._intervals import measure_response_intervals
from ._samples import Samples, energy

__all__ = [
    "Identified",
    "ResponseEstimate",
    "Samples",
    "check_alike",
    "crop_band",
    "draw_responses",
    "energy",
    "identify_response",
    "measure_response_intervals",
    "refit_response",
    "take_arguments",
]
