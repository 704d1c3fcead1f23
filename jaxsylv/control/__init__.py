"""Stabilising gains and output regulators from data."""

from ._bound import NoiseBound
from ._estimated import EstimatedRegulator
from ._exosystem import exosystem
from ._margins import Margins, measure_feedback
from ._observe import Observer, observe
from ._place import Placement, place
from ._regulate import regulate
from ._results import Design, Regulator, StateFeedback, StaticRegulator
from ._stabilise import stabilise, stabilise_cascade
from ._static import regulate_static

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
