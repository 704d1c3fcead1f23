"""Noise models, Monte Carlo studies, and the paper's error bounds."""

from ._bounds import ErrorBound, MomentBound, error_bound, moment_bound
from ._model import Noise
from ._monte_carlo import Trials, monte_carlo
from ._study import NoiseStudy, noise_study
from ._sweep import Sweep, noise_sweep

__all__ = [
    "ErrorBound",
    "MomentBound",
    "Noise",
    "NoiseStudy",
    "Sweep",
    "Trials",
    "error_bound",
    "moment_bound",
    "monte_carlo",
    "noise_study",
    "noise_sweep",
]
