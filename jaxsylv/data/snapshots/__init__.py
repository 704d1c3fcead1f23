"""Snapshots of large simulations, and their compression to a basis and a small record."""

from ._basis import Basis, HasBasis, attach_basis, pack_basis, unpack_basis
from ._call import Repeatable, SnapshotCall, compress_if_wide, route_snapshots
from ._compression import Compression, ProjectedRecord, compress_snapshots
from ._memory import check_room
from ._small import CONSTANT, NO_MODES, Run, fit_plant, spanned_by
from ._snapshots import MAX_RANK, WIDE, Snapshots

__all__ = [
    "CONSTANT",
    "MAX_RANK",
    "NO_MODES",
    "WIDE",
    "Basis",
    "Compression",
    "HasBasis",
    "ProjectedRecord",
    "Repeatable",
    "Run",
    "SnapshotCall",
    "Snapshots",
    "attach_basis",
    "check_room",
    "compress_if_wide",
    "compress_snapshots",
    "fit_plant",
    "pack_basis",
    "route_snapshots",
    "spanned_by",
    "unpack_basis",
]
