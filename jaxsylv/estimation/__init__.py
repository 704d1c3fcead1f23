"""From a noisy predictor to a low-order model and its covariance; the choice of order and delay."""

from ._refine import Segment, cut_segments, descend, simulate_segment
from ._score import extract_signals, fit_score, matching_signals
from ._starts import predicted_state_models

__all__ = [
    "Segment",
    "cut_segments",
    "descend",
    "extract_signals",
    "fit_score",
    "matching_signals",
    "predicted_state_models",
    "simulate_segment",
]
