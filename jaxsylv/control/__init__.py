"""Stabilising gains and output regulators from data."""

from ._exosystem import exosystem
from ._results import Design, Regulator, StateFeedback, StaticRegulator
from .feedback._place import Placement, place
from .feedback._stabilise import stabilise, stabilise_cascade
from .observers._observe import Observer, observe
from .regulators._on_estimate import EstimatedRegulator
from .regulators._regulate import regulate
from .regulators._static import regulate_static
from .robustness._margins import Margins, measure_feedback
from .robustness._noise_bound import NoiseBound

__all__ = [
    "Design",
    "EstimatedRegulator",
    "Margins",
    "NoiseBound",
    "Observer",
    "Placement",
    "Regulator",
    "StateFeedback",
    "StaticRegulator",
    "exosystem",
    "measure_feedback",
    "observe",
    "place",
    "regulate",
    "regulate_static",
    "stabilise",
    "stabilise_cascade",
]
