"""H2-optimal points, by the fixed-point iteration: interpolate value and slope at the reciprocals of the poles."""

import numpy as np
import scipy.linalg

from jaxsylv.linalg import gramian_factor, sum_series
from jaxsylv.systems import Matrices, balance, h2_distance, stabilised


def _cross_gramian(A: np.ndarray, B: np.ndarray, F: np.ndarray, G: np.ndarray) -> np.ndarray:
    """`Σ Aᵏ B Gᵀ Fᵀᵏ`. It solves the Sylvester equation for `S = F⁻ᵀ`, without inverting a pole near zero."""
    return sum_series(A, B @ G.T, F)


def interpolant(target: Matrices, model: Matrices) -> Matrices:
    """The model with these poles and input directions that interpolates `target` at the poles' reciprocals.

    It is also the nearest such model in H2, so it is never worse than `model`.
    """
    reach = gramian_factor(model.A, model.B)
    basis, sizes, _ = np.linalg.svd(reach, full_matrices=False)
    basis, sizes = basis[:, sizes > 1e-13 * sizes[0]], sizes[sizes > 1e-13 * sizes[0]]
    normal = model.projected((basis / sizes).T, basis * sizes)
    return Matrices(normal.A, normal.B, target.C @ _cross_gramian(target.A, target.B, normal.A, normal.B), target.D)


def _two_sided(target: Matrices, model: Matrices) -> Matrices:
    """One step: match values and slopes at the reciprocals of the model's poles."""
    right = np.linalg.qr(_cross_gramian(target.A, target.B, model.A, model.B))[0]
    left = np.linalg.qr(_cross_gramian(target.A.T, target.C.T, model.A.T, model.C.T))[0]
    return target.projected(np.linalg.solve(left.T @ right, left.T), right)


def iterate(target: Matrices, start: Matrices, steps: int) -> tuple[Matrices, float]:
    """The best interpolating model that the iteration meets, and its relative H2 error.

    The iteration need not converge or descend, so each model is judged, and it stops when they no longer improve.
    """
    limit = max(target.radius, 0.999)
    best, least, stale, model = start, np.inf, 0, stabilised(start, limit)
    for _ in range(steps):
        try:
            candidate = interpolant(target, model)
            error = h2_distance(target, candidate)
            stale = 0 if error < least * (1 - 1e-4) else stale + 1
            if error < least:
                best, least = candidate, error
            if stale == 4 or error < 1e-13:
                break
            model = balance(stabilised(_two_sided(target, model), limit))[0]
        except np.linalg.LinAlgError:
            break
        if len(model.A) < len(start.A):
            break
    return best, least


def _dominant_modes(target: Matrices, order: int) -> Matrices | None:
    """The modes with the most energy, if some set of them has exactly this order."""
    poles, vectors = np.linalg.eig(target.A)
    energy = np.linalg.norm(target.C @ vectors, axis=0) * np.linalg.norm(np.linalg.solve(vectors, target.B), axis=1)
    columns: list[np.ndarray] = []
    for index in np.argsort(-energy / np.sqrt(1 - np.abs(poles) ** 2)):
        parts = [vectors[:, index].real, vectors[:, index].imag][: 2 if poles[index].imag else 1]
        if poles[index].imag >= 0 and len(columns) + len(parts) <= order:
            columns += parts
    if len(columns) < order:
        return None
    right = scipy.linalg.qr(np.column_stack(columns), mode="economic")[0]
    return target.projected(right.T, right)


def best_interpolant(target: Matrices, order: int, steps: int = 60) -> tuple[Matrices, float]:
    """The iteration's best model of a balanced system, from its truncation and from its dominant modes."""
    if order >= len(target.A):
        return target, 0.0
    starts = [target.leading(order), _dominant_modes(target, order)]
    return min((iterate(target, start, steps) for start in starts if start is not None), key=lambda found: found[1])


def mirror_points(model: Matrices, radius: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The points `radius² / pole` and their input directions: where `interpolant` interpolates."""
    poles, vectors = np.linalg.eig(model.A)
    directions = np.linalg.lstsq(vectors, model.B.astype(complex), rcond=None)[0]
    order = np.lexsort((-poles.imag, np.round(np.abs(np.angle(poles)), 12)))
    poles = np.where(np.abs(poles) < 1e-12, 1e-12, poles).astype(complex)
    return radius**2 / poles[order], directions[order]
