"""Figures from results. Each function draws on `ax` if it is given, and returns the figure."""

from ._bode import bode
from ._figures import errors, loss, orders, overview, paths, poles, scatter, signals
from ._loop import sensitivity, transients
from ._time import residuals, simulation, step

__all__ = [
    "bode",
    "errors",
    "loss",
    "orders",
    "overview",
    "paths",
    "poles",
    "residuals",
    "scatter",
    "sensitivity",
    "signals",
    "simulation",
    "step",
    "transients",
]
