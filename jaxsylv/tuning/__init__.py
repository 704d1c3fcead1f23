"""Moving interpolation points by gradient: parameters, objectives and descent."""

from ._tune import Tuning, tune

__all__ = ["Tuning", "tune"]
