"""A state-space form for a matrix of transfer functions."""

from typing import Any

import numpy as np
import scipy.linalg

from jaxsylv.core import InputError
from jaxsylv.linalg import resolvent

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

# A direction that is this much smaller than the matrix it came from is rounding. The loosest that is accurate is used.
_RANK_TOLERANCES = (1e-8, 1e-10, 1e-12, 1e-14)
_ACCURACY = 1e-7


def realise(numerators: Any, denominators: Any) -> Arrays:
    """A realisation of proper transfer functions, given as `[output][input]` lists of coefficients.

    Each entry gets states of its own. Those that the inputs cannot reach or the outputs cannot see are then removed, so
    that a pole which entries share appears once; provided that this leaves every entry's response as it was.
    """
    shape = len(numerators), len(numerators[0])
    for row, column in np.ndindex(shape):
        _check_entry(numerators[row][column], denominators[row][column], f"input {column + 1} to output {row + 1}")
    entries = [_realise_entry(numerators[row][column], denominators[row][column]) for row, column in np.ndindex(shape)]
    A, B, C, D = (scipy.linalg.block_diag(*matrices) for matrices in zip(*entries, strict=True))
    spread, gather = np.tile(np.eye(shape[1]), (shape[0], 1)), np.repeat(np.eye(shape[0]), shape[1], axis=1)
    whole = A, B @ spread, gather @ C, gather @ D @ spread
    for tolerance in _RANK_TOLERANCES if len(A) and len(entries) > 1 else ():
        minimal = _transpose(_keep_reachable(_transpose(_keep_reachable(whole, tolerance)), tolerance))
        if _responds_alike(minimal, whole):
            return minimal
    return whole


def _check_entry(numerator: Any, denominator: Any, path: str) -> None:
    coefficients = np.r_[numerator, denominator]
    if np.iscomplexobj(coefficients) or not np.isfinite(coefficients).all():
        raise InputError(
            f"The transfer function from {path} has complex or non-finite coefficients. Give each complex pole and "
            "zero its conjugate."
        )
    if len(np.trim_zeros(numerator, "f")) > len(np.trim_zeros(denominator, "f")):
        raise InputError(
            f"The transfer function from {path} has more zeros than poles, so it has no state-space form. Add a fast "
            "pole."
        )


def _realise_entry(numerator: Any, denominator: Any) -> Arrays:
    """The companion form, scaled so that its rows and columns are of like size."""
    numerator, denominator = (np.trim_zeros(np.asarray(each, float), "f") for each in (numerator, denominator))
    order = len(denominator) - 1 if len(numerator) else 0
    numerator = np.r_[np.zeros(order + 1 - len(numerator)), numerator] / denominator[0]
    D = numerator[None, :1]
    if not order:
        return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), D
    A, (scales, _) = scipy.linalg.matrix_balance(scipy.linalg.companion(denominator), permute=False, separate=True)
    C = (numerator[1:] - numerator[0] * denominator[1:] / denominator[0]) * scales / scales[0]
    return A, np.eye(order, 1), C[None], D


def _transpose(system: Arrays) -> Arrays:
    A, B, C, D = system
    return A.T, C.T, B.T, D.T


def _keep_reachable(system: Arrays, tolerance: float) -> Arrays:
    """The system on an orthonormal basis of `[B, A B, A² B, …]`."""
    A, B, C, D = system
    basis, fresh, size = np.zeros((len(A), 0)), B / np.maximum(np.linalg.norm(B, axis=0), 1e-300), 1.0
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):  # Once is not enough to make them orthogonal in floating point.
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[:, sizes > tolerance * size]
        basis, fresh, size = np.hstack([basis, directions]), A @ directions, float(np.linalg.norm(A, 2))
    return basis.T @ A @ basis, basis.T @ B, C @ basis, D


def _responds_alike(one: Arrays, other: Arrays) -> bool:
    """Whether two systems agree, entry by entry, near each pole of the second and at its distance from the origin."""
    poles = np.linalg.eigvals(other[0])
    points = np.r_[np.abs(poles[poles != 0]) * np.exp(1.1j), poles + 0.03j * (np.abs(poles) + (poles == 0))]
    ours, theirs = (C @ resolvent(A, B, points) + D for A, B, C, D in (one, other))
    size = np.abs(theirs).max(axis=0)
    return bool(np.all(np.abs(ours - theirs) <= _ACCURACY * np.where(size > 0, size, size.max())))
