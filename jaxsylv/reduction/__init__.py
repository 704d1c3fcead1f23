"""Reduced models by moment matching, and tuning their points."""

from ._reduce import reduce
from ._result import Reduction
from ._score import fit_score, h2_error

__all__ = ["Reduction", "fit_score", "h2_error", "reduce"]
