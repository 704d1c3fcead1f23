"""Reduced models by moment matching, and the choice of their points."""

from ._balanced import balance_response, channel_weights, comparable
from ._reduce import reduce
from ._refit import screen_like
from ._response import NODES, DataResponse, as_array, coverage_warnings, extract_experiments, fit_response
from ._result import Reduction
from ._summary import list_percentages, summarise
from .gains._fitted import fitted_gain
from .gains._rules import stabilising_gain, state_weight
from .points._generator import PointStructure, as_directions, dominant_directions, group_points, normalised, whiten

__all__ = [
    "NODES",
    "DataResponse",
    "PointStructure",
    "Reduction",
    "as_array",
    "as_directions",
    "balance_response",
    "channel_weights",
    "comparable",
    "coverage_warnings",
    "dominant_directions",
    "extract_experiments",
    "fit_response",
    "fitted_gain",
    "group_points",
    "list_percentages",
    "normalised",
    "reduce",
    "screen_like",
    "stabilising_gain",
    "state_weight",
    "summarise",
    "whiten",
]
