"""Starting modes, by relaxed vector fitting (Gustavsen and Semlyen, 1999; Gustavsen, 2006). It runs on the host."""

import numpy as np

from jaxsylv.linalg import condense

from ._samples import Samples
from ._sections import ResponseMode, make_mode

# With more channels than this, poles are found from as many principal combinations of them.
_MOST_CHANNELS = 10


def _split_complex(matrix: np.ndarray) -> np.ndarray:
    return np.concatenate([matrix.real, matrix.imag], axis=-2)


def _list_fractions(s: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Real-valued partial fractions: one for each pole, one more for each complex one, and a constant."""
    upper, lower, paired = 1 / (s[:, None] - poles), 1 / (s[:, None] - poles.conj()), poles.imag > 0
    return np.column_stack([(upper + lower) / 2, (upper - lower)[:, paired] / 2j, np.ones(len(s))])


def _solve_scaled(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(matrix, axis=0) + 1e-300
    return np.linalg.lstsq(matrix / sizes, target, rcond=1e-14)[0] / sizes


def _list_channels(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Values and weights, each `(channels, frequencies)`."""
    values = samples.values.reshape(len(samples.s), -1).T
    weights = np.broadcast_to(samples.weights, samples.values.shape).reshape(len(samples.s), -1).T
    if len(values) <= _MOST_CHANNELS:
        return values, weights
    common = 1 / np.sqrt(np.mean(weights**-2.0, axis=0))
    mixtures = np.linalg.svd(_split_complex((common * values).T), full_matrices=False)[2][:_MOST_CHANNELS]
    return mixtures @ values, np.broadcast_to(common, (len(mixtures), len(common)))


def spread_poles(samples: Samples, order: int) -> np.ndarray:
    """Lightly damped pairs that share the samples evenly, and a real pole if the order is odd."""
    frequencies = np.quantile(samples.frequencies, (np.arange(order // 2) + 0.5) / max(order // 2, 1))
    return np.r_[(1j - 0.02) * frequencies, [-np.median(samples.frequencies)] * (order % 2)]


def relocate_poles(samples: Samples, order: int, stable: bool, rounds: int = 8) -> np.ndarray:
    """Poles that all channels share. Each round fits `σ(s) H(s)` and `σ(s)` on the last ones, and takes σ's zeros."""
    (values, weights), poles = _list_channels(samples), spread_poles(samples, order)
    for _ in range(rounds):
        fractions = _list_fractions(samples.s, poles)
        weighted = weights[..., None] * fractions
        R = condense(_split_complex(np.concatenate([weighted, values[..., None] * weighted], axis=2)))
        # The last row asks that σ be 1 on average, which rules out σ = 0.
        rows = np.vstack([*R[:, order + 1 :, order + 1 :], fractions.real.mean(axis=0)])
        *residues, constant = _solve_scaled(rows, np.eye(1, len(rows), len(rows) - 1)[0])
        poles = _tidy_poles(_find_zeros(poles, np.array(residues) / (constant or 1e-14)), samples, stable)
    return poles


def _find_zeros(poles: np.ndarray, residues: np.ndarray) -> np.ndarray:
    """Those of `1 + Σ residues · fractions`."""
    first, count = np.flatnonzero(poles.imag > 0), len(poles)
    A, second = np.diag(np.r_[poles.real, poles.real[first]]), count + np.arange(len(first))
    A[first, second], A[second, first] = -poles.imag[first], poles.imag[first]
    A[:count] -= residues
    return np.linalg.eigvals(A).astype(complex)


def _tidy_poles(poles: np.ndarray, samples: Samples, stable: bool) -> np.ndarray:
    """One of each pair; mirrored if they must be stable; and neither on the axis nor absurdly far from the band."""
    low, high = samples.frequencies[[0, -1]]
    poles = np.where(poles == 0, -1e-300, poles)[poles.imag >= 0]
    poles = poles / np.abs(poles) * np.clip(np.abs(poles), 1e-8 * low, 1e6 * high)
    distances = np.maximum(np.abs(poles.real), 1e-10 * np.abs(poles))
    return np.where(stable | (poles.real <= 0), -distances, distances) + 1j * poles.imag


def fit_residues(samples: Samples, poles: np.ndarray) -> tuple[np.ndarray, float]:
    """The residue of each pole, `(poles, outputs, inputs)`, and the squared error that they leave."""
    fractions, (count, *shape) = _list_fractions(samples.s, poles), samples.values.shape
    values, weights = samples.values.reshape(count, -1), samples.weights.reshape(count, -1)
    parts, squared_error = [], 0.0
    for weight, some in zip(weights.T, np.split(values, weights.shape[1], axis=1), strict=True):
        matrix, target = _split_complex(weight[:, None] * fractions), _split_complex(weight[:, None] * some)
        sizes = np.linalg.norm(matrix, axis=0) + 1e-300
        parts.append(np.linalg.lstsq(matrix / sizes, target, rcond=1e-14)[0] / sizes[:, None])
        squared_error += np.sum((matrix @ parts[-1] - target) ** 2)
    coefficients = np.hstack(parts).reshape(-1, *shape)
    residues = coefficients[: len(poles)].astype(complex)
    residues[poles.imag > 0] -= 1j * coefficients[len(poles) : -1]
    return residues, squared_error


def split_residues(samples: Samples, poles: np.ndarray, order: int) -> list[ResponseMode]:
    """Modes with at least `order` states: the weightiest terms of rank one in the poles' residues."""
    _, sizes, directions = np.linalg.svd(fit_residues(samples, poles)[0], full_matrices=False)
    weights = np.sqrt(np.mean(samples.weights**2, axis=(1, 2)))
    sizes = sizes * np.linalg.norm(weights[:, None] / (samples.s[:, None] - poles), axis=0)[:, None]
    modes: list[ResponseMode] = []
    for pole, term in zip(*np.unravel_index(np.argsort(-sizes, axis=None, kind="stable"), sizes.shape), strict=True):
        if sum(each.states for each in modes) < order:
            modes.append(make_mode(poles[pole], directions[pole, term]))
    return modes
