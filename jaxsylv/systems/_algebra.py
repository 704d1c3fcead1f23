"""Dense state-space algebra in NumPy, for the automatic choices: they need `eig` and `schur`, on concrete data."""

import numpy as np
import scipy.linalg

from jaxsylv.linalg import gramian_factor

from ._statespace import Matrices


def triangular(system: Matrices) -> Matrices:
    """The system in real Schur form, where repeated squaring cannot move the poles."""
    A, basis = scipy.linalg.schur(system.A)
    return Matrices(A, basis.T @ system.B, system.C @ basis, system.D)


def h2_norm(system: Matrices) -> float:
    """The H2 norm of a stable system, feedthrough included."""
    return float(np.linalg.norm(np.hstack([system.C @ gramian_factor(system.A, system.B), system.D])))


def balance(system: Matrices, most: int = 10_000) -> tuple[Matrices, np.ndarray]:
    """A balanced realisation of a stable system, without the states that rounding hides, and its Hankel values."""
    system = triangular(system)
    reach, observe = gramian_factor(system.A, system.B), gramian_factor(system.A.T, system.C.T)
    U, values, Vt = scipy.linalg.svd(observe.T @ reach, full_matrices=False, lapack_driver="gesvd")
    order = min(int(np.sum(values > 1e-14 * values.max(initial=0))), most)
    root = np.sqrt(values[:order])
    balanced = system.projected((observe @ U[:, :order] / root).T, reach @ Vt[:order].T / root)
    # The weakest states are inexact, and can spoil the stability that truncation has in theory.
    while balanced.radius >= 1:
        balanced = balanced.leading(len(balanced.A) - 1)
    return balanced, values[: len(balanced.A)]


def split(system: Matrices, low: float, high: float) -> tuple[Matrices, Matrices]:
    """`system` as a sum: the poles inside, and those outside, a circle in the widest gap between two radii."""
    radii = np.abs(np.linalg.eigvals(system.A))
    edges = np.sort(np.r_[low, radii[(radii > low) & (radii < high)], high])
    border = (edges[:-1] + np.diff(edges) / 2)[np.argmax(np.diff(edges))]
    A, basis, count = scipy.linalg.schur(system.A, sort=lambda real, imag: np.hypot(real, imag) < border)
    B, C = basis.T @ system.B, system.C @ basis
    inner, outer = A[:count, :count], A[count:, count:]
    shear = scipy.linalg.solve_sylvester(inner, -outer, -A[:count, count:]) if 0 < count < len(A) else A[:count, count:]
    return (
        Matrices(inner, B[:count] - shear @ B[count:], C[:, :count], system.D),
        Matrices(outer, B[count:], C[:, :count] @ shear + C[:, count:], 0 * system.D),
    )


def stabilised(system: Matrices, limit: float) -> Matrices:
    """`system` with each pole outside `limit` mirrored in the unit circle, or else drawn in to `limit`."""
    if system.radius <= limit:
        return system
    inner, outer = split(system, limit - (1 - limit), limit)
    A, start = outer.A.copy(), 0
    while start < len(A):
        block = slice(start, start + (2 if start + 1 < len(A) and A[start + 1, start] else 1))
        radius = np.abs(np.linalg.eigvals(A[block, block])).max()
        A[block, block] *= min(radius, 1 / radius, limit) / radius
        start = block.stop
    return inner.plus(outer._replace(A=A))


def observability(A: np.ndarray, C: np.ndarray, samples: int) -> np.ndarray:
    """`C Aᵏ` for `k < samples`, as `(samples, outputs, states)`."""
    rows, outputs = C, len(C)
    while len(rows) < samples * outputs:
        rows, A = np.vstack([rows, rows[: samples * outputs - len(rows)] @ A]), A @ A
        A[np.abs(A) < 1e-100] = 0
    return rows.reshape(samples, outputs, len(A))


def h2_distance(reference: Matrices, model: Matrices) -> float:
    """The relative H2 error; infinity for an unstable model."""
    if model.radius >= 1:
        return np.inf
    return h2_norm(reference.plus(model, -1)) / max(h2_norm(reference), 1e-300)
