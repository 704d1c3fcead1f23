"""Frequency responses: nodes on the unit circle, dense where the poles are near it, and resolvents there."""

from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxsylv.linalg import AnyArray, Matrix, resolvent

_DEFAULT_POLES = 1 - np.logspace(-0.5, -3.5, 7)


def frequency_grid(
    count: int, poles: Any = (), band: tuple[float, float] = (0.0, np.pi)
) -> tuple[np.ndarray, np.ndarray]:
    """Angles in `band`, and weights that add up to its share of the half circle.

    The nodes are evenly spaced in the phase of an all-pass filter with these poles. That makes a resonance as easy to
    integrate as a flat response, however sharp it is.
    """
    poles = np.asarray(poles, complex)
    poles = np.where(np.abs(poles) > 1, 1 / np.where(poles == 0, 1, poles).conj(), poles)
    poles = poles * np.minimum(1, (1 - 1e-7) / np.maximum(np.abs(poles), 1e-300))
    share = np.r_[0.25, np.full(7, 0.15 / 7), np.full(2 * len(poles), 0.3 / max(len(poles), 1))]
    share, poles = share / share.sum(), np.r_[0, _DEFAULT_POLES, poles, poles.conj()]

    def phase(angles: np.ndarray) -> np.ndarray:
        return angles + 2 * np.angle(1 - poles * np.exp(-1j * angles[:, None])) @ share

    start, stop = phase(np.array(band))
    wanted = start + (stop - start) * (np.arange(count) + 0.5) / count
    low, high = np.full(count, float(band[0])), np.full(count, float(band[1]))
    for _ in range(36):
        angles = (low + high) / 2
        below = phase(angles) < wanted
        low, high = np.where(below, angles, low), np.where(below, high, angles)
    density = (1 - np.abs(poles) ** 2) / np.abs(np.exp(1j * angles[:, None]) - poles) ** 2 @ share
    return angles, (stop - start) / (count * np.pi * density)


def resolve(A: Matrix, rows: Matrix, nodes: Complex[AnyArray, " nodes"]) -> Complex[AnyArray, "nodes rows states"]:
    """`rows (zI − A)⁻¹` at each node."""
    return resolvent(A.T, rows.T, nodes).mT
