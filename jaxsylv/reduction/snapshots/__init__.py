"""Reduced models of large simulations, which give the whole field back."""

from ._plant import with_orthonormal_basis
from ._reduce import lift_model, measure_response, missing_basis, mix_coordinates, name_model, reduce_snapshots
from ._result import SnapshotReduction

__all__ = [
    "SnapshotReduction",
    "lift_model",
    "measure_response",
    "missing_basis",
    "mix_coordinates",
    "name_model",
    "reduce_snapshots",
    "with_orthonormal_basis",
]
