"""The data-based Sylvester equation, and the moments that follow from it."""

from ._moments import Moments, evaluate, explain, lies_inside, moments
from ._points import as_points, depth_of, format_point, points_from_frequencies
from ._predictor import Predictor, fit_predictor, polynomials
from ._setup import Setup, set_up
from ._solve import SylvesterSolution, identify_driver, solve_sylvester
from ._taylor import moments_of

__all__ = [
    "Moments",
    "Predictor",
    "Setup",
    "SylvesterSolution",
    "as_points",
    "depth_of",
    "evaluate",
    "explain",
    "fit_predictor",
    "format_point",
    "identify_driver",
    "lies_inside",
    "moments",
    "moments_of",
    "points_from_frequencies",
    "polynomials",
    "set_up",
    "solve_sylvester",
]
