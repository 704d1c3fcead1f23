"""Figures from results. Each function draws on `ax` if it is given, and returns the figure."""

from ._bode import bode
from ._figures import errors, loss, orders, overview, paths, poles, scatter, signals, simulation

__all__ = ["bode", "errors", "loss", "orders", "overview", "paths", "poles", "scatter", "signals", "simulation"]
