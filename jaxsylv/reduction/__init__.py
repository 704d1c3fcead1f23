"""Reduced models by moment matching, and tuning their points."""

from ._generator import structure_of
from ._reduce import reduce
from ._result import Reduction
from ._score import fit_score, h2_error
from ._tune import Tuning, tune

__all__ = ["Reduction", "Tuning", "fit_score", "h2_error", "reduce", "structure_of", "tune"]
