"""Reduced models by moment matching, and the choice of their points."""

from ._balanced import balance_response, channel_weights, comparable, instability_warning
from ._gains import fitted_gain, stabilising_gain, state_weight
from ._generator import Structure, as_directions, dominant_directions, group_points, normalised, whiten
from ._reduce import reduce
from ._response import NODES, DataResponse, as_array, coverage_warnings, extract_experiments, fit_response
from ._result import Reduction

__all__ = [
    "NODES",
    "DataResponse",
    "Reduction",
    "Structure",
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
    "instability_warning",
    "normalised",
    "reduce",
    "stabilising_gain",
    "state_weight",
    "whiten",
]
