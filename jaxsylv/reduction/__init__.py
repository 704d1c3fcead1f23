"""Reduced models by moment matching, and tuning their points."""

from ._generator import structure_of
from ._reduce import reduce
from ._result import Reduction
from ._score import best_simulation, fit_score, h2_error, matching_signals
from ._systems import System
from ._tune import Tuning, tune

__all__ = [
    "Reduction",
    "System",
    "Tuning",
    "best_simulation",
    "fit_score",
    "h2_error",
    "matching_signals",
    "reduce",
    "structure_of",
    "tune",
]
