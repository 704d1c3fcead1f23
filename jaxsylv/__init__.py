"""Reduced models, stabilising gains and output regulators straight from logged data, in JAX.

The names below are the supported interface. They load on first use, so importing the package is instant and changes
no setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import plants as plants

__version__ = "0.1.0"

_EXPORTS = {
    "core": ("DataError", "DesignError", "InputError", "JaxsylvError", "JaxsylvWarning", "StateSpace", "Status"),
    "data": ("Record",),
    "sylvester": ("moments", "points_from_frequencies", "solve_sylvester"),
    "reduction": ("fit_score", "h2_error", "reduce", "tune"),
    "control": (
        "NoiseBound",
        "close_loop",
        "exosystem",
        "regulate",
        "regulate_static",
        "stabilise",
        "stabilise_cascade",
    ),
    "noise": ("Noise", "error_bound", "moment_bound", "monte_carlo", "noise_study", "noise_sweep"),
    "io": ("load", "read_record", "save"),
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
