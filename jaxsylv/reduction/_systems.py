"""Dense state-space algebra in NumPy, for the automatic choices: they need `eig` and `schur`, on concrete data."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxsylv.core import StateSpace, host_triangle


class System(NamedTuple):
    """Bare state-space matrices."""

    A: Any
    B: Any
    C: Any
    D: Any

    @classmethod
    def of(cls, model: "StateSpace | System") -> "System":
        """The matrices as float64 NumPy arrays."""
        return cls(*(np.asarray(matrix, float) for matrix in (model.A, model.B, model.C, model.D)))

    @classmethod
    def from_block(cls, whole: Any, order: int) -> "System":
        """The parts of `[A B; C D]`."""
        return cls(whole[:order, :order], whole[:order, order:], whole[order:, :order], whole[order:, order:])

    def scaled(self, outputs: Any, inputs: Any) -> "System":
        """`diag(outputs) W diag(inputs)`."""
        return System(self.A, self.B * inputs, outputs[:, None] * self.C, outputs[:, None] * self.D * inputs)

    def slowed(self, factor: float) -> "System":
        """`W(z / factor)`: every pole multiplied by `factor`."""
        return System(self.A * factor, self.B * factor, self.C, self.D)

    def projected(self, left: Any, right: Any) -> "System":
        """The system on the states `left @ x`, where `left @ right` is the identity."""
        return System(left @ self.A @ right, left @ self.B, self.C @ right, self.D)

    def leading(self, order: int) -> "System":
        """The first states alone."""
        return System(self.A[:order, :order], self.B[:order], self.C[:, :order], self.D)

    def plus(self, other: "System", sign: float = 1.0) -> "System":
        """`W + sign · other`."""
        A = scipy.linalg.block_diag(self.A, other.A)
        return System(A, np.vstack([self.B, other.B]), np.hstack([self.C, sign * other.C]), self.D + sign * other.D)

    def transfer(self, points: Any) -> np.ndarray:
        """`W(z)` at each point."""
        identity = np.eye(len(self.A))
        return np.array([self.C @ np.linalg.solve(z * identity - self.A, self.B) + self.D for z in points])

    @property
    def radius(self) -> float:
        """The largest pole's modulus; infinity if the matrices are not finite."""
        if not all(np.isfinite(matrix).all() for matrix in self):
            return np.inf
        return float(np.abs(np.linalg.eigvals(self.A)).max(initial=0))


def triangular(system: System) -> System:
    """The system in real Schur form, where repeated squaring cannot move the poles."""
    A, basis = scipy.linalg.schur(system.A)
    return System(A, basis.T @ system.B, system.C @ basis, system.D)


def gramian_factor(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """`Z` with `Z Zᵀ = Σ Aᵏ B Bᵀ Aᵀᵏ`, for stable `A`. Unlike the sum itself, it keeps all the digits."""
    for _ in range(45):
        later = A @ B
        if np.linalg.norm(later) <= 1e-17 * np.linalg.norm(B):
            break
        B = np.hstack([B, later])
        if B.shape[1] > len(A):
            B = host_triangle(B.T).T
        A = A @ A
        A[np.abs(A) < 1e-100] = 0  # Denormal numbers are very slow.
    return B


def h2_norm(system: System) -> float:
    """The H2 norm of a stable system, feedthrough included."""
    return float(np.linalg.norm(np.hstack([system.C @ gramian_factor(system.A, system.B), system.D])))


def balance(system: System, most: int = 10_000) -> tuple[System, np.ndarray]:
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


def split(system: System, low: float, high: float) -> tuple[System, System]:
    """`system` as a sum: the poles inside, and those outside, a circle in the widest gap between two radii."""
    radii = np.abs(np.linalg.eigvals(system.A))
    edges = np.sort(np.r_[low, radii[(radii > low) & (radii < high)], high])
    border = (edges[:-1] + np.diff(edges) / 2)[np.argmax(np.diff(edges))]
    A, basis, count = scipy.linalg.schur(system.A, sort=lambda real, imag: np.hypot(real, imag) < border)
    B, C = basis.T @ system.B, system.C @ basis
    inner, outer = A[:count, :count], A[count:, count:]
    shear = scipy.linalg.solve_sylvester(inner, -outer, -A[:count, count:]) if 0 < count < len(A) else A[:count, count:]
    return (
        System(inner, B[:count] - shear @ B[count:], C[:, :count], system.D),
        System(outer, B[count:], C[:, :count] @ shear + C[:, count:], 0 * system.D),
    )


def stabilised(system: System, limit: float) -> System:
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
