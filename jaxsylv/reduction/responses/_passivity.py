"""Where a scattering model gives out more power than it takes in: where its largest singular value is over 1."""

import numpy as np
import scipy.linalg

from jaxsylv.systems import Matrices, from_disc

# A lossless network has a gain of exactly 1, and rounding must not make it active.
_MARGIN = 1e-9


def find_active_bands(system: Matrices, dt: float) -> tuple[tuple[float, float, float], ...]:
    """`(low, high, largest gain)` for each band in rad/s, over all frequencies, in which the model is not passive."""
    continuous = Matrices(*from_disc(system, 2 / dt)) if dt else system
    sizes = np.abs(np.linalg.eigvals(continuous.A))
    edges = np.r_[0, _list_crossings(continuous, np.median(sizes)), np.inf]
    bands: list[tuple[float, float, float]] = []
    for low, high in zip(edges[:-1], edges[1:], strict=True):
        ends = low or min(high, sizes.min()) / 1e3, high if high < np.inf else max(low, sizes.max()) * 1e3
        inside = np.r_[np.geomspace(*ends, 41)[1:-1], sizes[(sizes > low) & (sizes < high)]]
        gain = float(np.linalg.norm(continuous.transfer(1j * inside), 2, axis=(1, 2)).max())
        if gain > 1 + _MARGIN:
            start, _, before = bands.pop() if bands and bands[-1][1] == low else (low, high, 0.0)
            bands.append((start, high, max(gain, before)))

    def unwarp(frequency: float) -> float:
        return float(2 / dt * np.arctan(frequency * dt / 2) if dt else frequency)

    return tuple((unwarp(low), unwarp(high), gain) for low, high, gain in bands)


def _list_crossings(system: Matrices, unit: float) -> np.ndarray:
    """Frequencies that include all at which a singular value is 1.

    Those are the imaginary zeros of `I − W(−s)ᵀ W(s)`, the eigenvalues of a pencil. Any other eigenvalue only splits a
    band in two, so none has to be judged imaginary or not.
    """
    A, B, C, D = system.A / unit, system.B / np.sqrt(unit), system.C / np.sqrt(unit), system.D
    states, level = len(A), (1 + _MARGIN) * np.eye(len(D))
    zero, side = np.zeros_like(A), np.zeros_like(B)
    pencil = np.block(
        [[A, zero, B, side], [zero, -A.T, side, -C.T], [side.T, B.T, -level, D.T], [C, side.T, D, -level]]
    )
    with np.errstate(all="ignore"):
        zeros = scipy.linalg.eigvals(pencil, np.diag(np.arange(len(pencil)) < 2 * states).astype(float))
    return unit * np.unique(zeros.imag[np.isfinite(zeros) & (zeros.imag > 0)])
