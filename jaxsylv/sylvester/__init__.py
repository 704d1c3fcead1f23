"""The data-based Sylvester equation, and the moments that follow from it."""

from ._moments import Moments, evaluate, explain, lies_inside, moments
from ._points import as_points, count_moments, format_point, points_from_frequencies
from ._predictor import Predictor, fit_predictor, polynomials
from ._regression import Regression, RegressionSettings, pose_regression
from ._solve import SylvesterSolution, identify_driver, solve_sylvester
from ._taylor import compute_equation_errors, compute_moments
from ._traced_predictor import fit_traced_predictor

Settings = RegressionSettings

__all__ = [
    "Moments",
    "Predictor",
    "Regression",
    "RegressionSettings",
    "Settings",
    "SylvesterSolution",
    "as_points",
    "compute_equation_errors",
    "compute_moments",
    "count_moments",
    "evaluate",
    "explain",
    "fit_predictor",
    "fit_traced_predictor",
    "format_point",
    "identify_driver",
    "lies_inside",
    "moments",
    "points_from_frequencies",
    "polynomials",
    "pose_regression",
    "solve_sylvester",
]
