"""Runs in a few coordinates, and the plant that explains them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxsylv.linalg import host_triangle
from jaxsylv.systems import Matrices

from .._compress import mode_basis
from .._regress import regress

CONSTANT, NO_MODES = np.ones((1, 1)), np.zeros((0, 0))
# Coordinates count as noise once so many in a row leave over this share of themselves unpredicted.
_IN_A_ROW, _UNPREDICTED = 4, 0.8
# The equations that are kept spare for that test, and the share of the first coordinate that is plausible as noise.
_SPARE, _FAINT = 20, 0.03


class Run(NamedTuple):
    """A run whose snapshots are replaced by their coordinates `z`. There may be no inputs, and no outputs.

    Attributes:
        weights: One for each snapshot. They are 1, unless the run blew up: then they even out its growth.
    """

    u: np.ndarray
    z: np.ndarray
    y: np.ndarray
    weights: np.ndarray

    @property
    def transitions(self) -> int:
        """The steps from one snapshot to the next."""
        return len(self.z) - 1

    def first(self, transitions: int) -> "Run":
        """The start of the run."""
        after = transitions + 1
        return Run(self.u[:transitions], self.z[:after], self.y[:transitions], self.weights[:after])


class FittedPlant(NamedTuple):
    """A plant on the coordinates.

    Attributes:
        errors: The root-mean-square residual of each coordinate and then of each output, per degree of freedom.
        dither: The least share of an input that the states and the other inputs do not explain.
    """

    plant: Matrices
    errors: np.ndarray
    dither: float


def fit_plant(runs: Sequence[Run], modes: np.ndarray = NO_MODES) -> FittedPlant:
    """`[z₊; y] ≈ [A B; C D] [z; u]` by least squares, beside the signals that `modes` generates in each run."""
    blocks = []
    for u, z, y, weights in runs:
        steps, weights = len(z) - 1, np.minimum(weights[:-1], weights[1:])[:, None]
        block = weights * np.hstack([z[:-1], u[:steps], z[1:], y[:steps]])
        hidden = scipy.linalg.orth(weights * mode_basis(modes, steps)) if len(modes) and steps else block[:, :0]
        blocks.append((block, block - hidden @ (hidden.T @ block)))
    whole, data = (np.vstack(each) for each in zip(*blocks, strict=True))
    states, count = runs[0].z.shape[1], runs[0].z.shape[1] + runs[0].u.shape[1]
    scale = np.linalg.norm(whole, axis=0)
    scale[scale == 0] = 1
    theta, triangle = regress(data / scale, count)
    spare = max(len(data) - count - len(runs) * len(modes), 1)
    errors = np.linalg.norm(triangle[count:, count:], axis=0) * scale[count:] / spare**0.5
    plant = Matrices.from_block((theta * scale[count:] / scale[:count, None]).T, states)
    return FittedPlant(plant, errors, float(np.abs(np.diag(triangle))[states:count].min(initial=1)))


def shows_offsets(runs: Sequence[Run]) -> bool:
    """Whether a constant for each run explains the states or some output markedly better."""
    states, inputs = runs[0].z.shape[1], runs[0].u.shape[1]
    if sum(run.transitions - 1 for run in runs) < states + inputs + 8:
        return False
    without, allowed = (fit_plant(runs, modes).errors for modes in (NO_MODES, CONSTANT))
    of_states = np.linalg.norm(without[:states]) > 2 * np.linalg.norm(allowed[:states])
    return bool(of_states or np.any(without[states:] > 2 * allowed[states:]))


def spanned_by(runs: Sequence[Run], level: float, offsets: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The directions that the runs visit above `level`, no more than they can explain; and all singular values."""
    _, values, directions = scipy.linalg.svd(
        host_triangle(np.vstack([run.weights[:, None] * run.z for run in runs])), full_matrices=False
    )
    return directions[: min(int(np.sum(values > level)), count_explainable(runs, offsets))].T, values


def count_explainable(runs: Sequence[Run], offsets: bool = False) -> int:
    """The most states whose plant the runs determine, with an equation to spare."""
    return max(sum(run.transitions - offsets for run in runs) - runs[0].u.shape[1] - 1, 0)


def count_predictable(runs: Sequence[Run]) -> int:
    """How many leading coordinates come before noise, which neither the last snapshot nor the input predicts.

    Noise that sits on a few states, as rounding does on a narrow plume, has no flat spectrum to be known by.
    """
    rank, known = runs[0].z.shape[1], 1 + runs[0].u.shape[1]
    rows = [
        weights[1:, None] * np.c_[np.ones(len(z) - 1), u[: len(z) - 1], z[:-1], z[1:]]
        for u, z, _, weights in runs
        if len(z) > 1
    ]
    transitions, following = sum(map(len, rows)), host_triangle(np.vstack(rows))[:, known + rank :]
    predictors = min(rank, transitions - known - _SPARE)
    if predictors <= _IN_A_ROW:
        return rank
    residual, spread = (
        np.sum(following[start:] ** 2, axis=0) / (transitions - start) for start in (known + predictors, 1)
    )
    is_noise = residual > _UNPREDICTED**2 * spread
    if predictors < rank:  # The coordinates that a short run has no room for may be what drives those before them.
        is_noise[predictors - _IN_A_ROW :] = False
        is_noise &= spread < _FAINT**2 * spread.max()
    starts = np.flatnonzero(np.lib.stride_tricks.sliding_window_view(is_noise, _IN_A_ROW).all(axis=1))
    return int(starts[0]) if len(starts) else rank


def measure_novelty(runs: Sequence[Run], level: float) -> float:
    """How much of the last quarter of the runs lies outside the directions that the rest visits above `level`."""
    weighted = [run.weights[:, None] * run.z for run in runs]
    early = np.vstack([z[: len(z) - len(z) // 4] for z in weighted])
    late = np.vstack([z[len(z) - len(z) // 4 :] for z in weighted])
    _, values, directions = np.linalg.svd(host_triangle(early), full_matrices=False)
    span = directions[values > level]
    outside = np.linalg.norm(late - late @ span.T @ span) / max(len(late), 1) ** 0.5
    return float(outside / (np.linalg.norm(np.vstack(weighted)) / sum(map(len, weighted)) ** 0.5))
