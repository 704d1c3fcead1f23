"""Reduced models, stabilising gains and output regulators straight from logged data, in JAX.

The names below are the supported interface. They load on first use, so importing the package is instant and changes
no setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import plants as plants
    from . import plots as plots
    from .control import NoiseBound as NoiseBound
    from .control import exosystem as exosystem
    from .control import observe as observe
    from .control import place as place
    from .control import regulate as regulate
    from .control import regulate_static as regulate_static
    from .control import stabilise as stabilise
    from .control import stabilise_cascade as stabilise_cascade
    from .core import DataError as DataError
    from .core import DesignError as DesignError
    from .core import InputError as InputError
    from .core import JaxsylvError as JaxsylvError
    from .core import JaxsylvWarning as JaxsylvWarning
    from .core import Status as Status
    from .data import FrequencyResponse as FrequencyResponse
    from .data import Record as Record
    from .data.snapshots import Snapshots as Snapshots
    from .estimation import fit_score as fit_score
    from .io import load as load
    from .io import read_record as read_record
    from .io import read_response as read_response
    from .io import save as save
    from .noise import Noise as Noise
    from .noise import error_bound as error_bound
    from .noise import moment_bound as moment_bound
    from .noise import monte_carlo as monte_carlo
    from .noise import noise_study as noise_study
    from .noise import noise_sweep as noise_sweep
    from .reduction import reduce as reduce
    from .sylvester import moments as moments
    from .sylvester import points_from_frequencies as points_from_frequencies
    from .sylvester import solve_sylvester as solve_sylvester
    from .systems import StateSpace as StateSpace
    from .systems import close_loop as close_loop
    from .systems import deploy as deploy
    from .systems import h2_error as h2_error
    from .tuning import tune as tune

__version__ = "0.2.0"

_EXPORTS = {
    "core": ("DataError", "DesignError", "InputError", "JaxsylvError", "JaxsylvWarning", "Status"),
    "systems": ("StateSpace", "close_loop", "deploy", "h2_error"),
    "data": ("FrequencyResponse", "Record"),
    "data.snapshots": ("Snapshots",),
    "sylvester": ("moments", "points_from_frequencies", "solve_sylvester"),
    "estimation": ("fit_score",),
    "reduction": ("reduce",),
    "tuning": ("tune",),
    "control": (
        "NoiseBound",
        "exosystem",
        "observe",
        "place",
        "regulate",
        "regulate_static",
        "stabilise",
        "stabilise_cascade",
    ),
    "noise": ("Noise", "error_bound", "moment_bound", "monte_carlo", "noise_study", "noise_sweep"),
    "io": ("load", "read_record", "read_response", "save"),
}
_HOMES = {name: package for package, names in _EXPORTS.items() for name in names}
_MODULES = ("plants", "plots")

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
