"""Figures from results. Each function draws on `ax` if it is given, and returns the figure."""

from ._bode import bode
from ._fields import mode_shapes, singular_values
from ._figures import errors, loss, orders, overview, paths, poles, scatter, signals
from ._fit import fit, linearity
from ._loop import sensitivity, transients
from ._responses import nyquist
from ._studies import bode_band, margin_spread, pole_cloud
from ._time import residuals, simulation, step

__all__ = [
    "bode",
    "bode_band",
    "errors",
    "fit",
    "linearity",
    "loss",
    "margin_spread",
    "mode_shapes",
    "nyquist",
    "orders",
    "overview",
    "paths",
    "pole_cloud",
    "poles",
    "residuals",
    "scatter",
    "sensitivity",
    "signals",
    "simulation",
    "singular_values",
    "step",
    "transients",
]
