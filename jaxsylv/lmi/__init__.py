"""Gains from linear matrix inequalities, through cvxpylayers, and from the Riccati equation with the same optimum."""

from ._gain import METHODS, compiled_step, optimal_gain
from ._robust import robust_gain

__all__ = ["METHODS", "compiled_step", "optimal_gain", "robust_gain"]
