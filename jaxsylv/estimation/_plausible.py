"""Plausible plants: draws from a concrete estimate and from its rivals, and their responses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxsylv.systems import Matrices

from ._estimate import Draws, Estimate


def share_draws(estimate: Estimate, rivals: Sequence[Estimate], count: int) -> list[tuple[Estimate, np.ndarray]]:
    """Each estimate, with its share of about `count` rows of standard normal numbers; the same at every call.

    They come in pairs of opposite sign, so that their mean is exact.
    """
    every, rng = [estimate, *rivals], np.random.default_rng(0)
    pairs = [max(round(count / 2 * each.weight / sum(other.weight for other in every)), 1) for each in every]
    halves = [rng.standard_normal((size, each.freedom)) for each, size in zip(every, pairs, strict=True)]
    return [
        (each, np.stack([half, -half], axis=1).reshape(-1, each.freedom))
        for each, half in zip(every, halves, strict=True)
    ]


def draw_plausible(estimate: Estimate, rivals: Sequence[Estimate], count: int) -> list[Draws]:
    """The estimate itself, and then about `count` plants from its covariance and from those of its rivals."""
    own = Matrices(*(each[None] for each in Matrices.of(estimate.standard_plant)))
    drawn = [each.draw_freely(normals) for each, normals in share_draws(estimate, rivals, count)] if count else []
    return [
        Draws(own, np.array([estimate.delay], float), estimate.sources),
        *(each for each in drawn if len(each.delay)),
    ]


def _merge_copies(values: np.ndarray, sources: Sequence[int]) -> np.ndarray:
    """Add up the copies of each input, on the last axis."""
    return values @ np.eye(max(sources) + 1)[list(sources)]


@np.errstate(all="ignore")
def sample_steps(draws: Sequence[Draws], times: np.ndarray) -> Float[np.ndarray, "draws times outputs inputs"]:
    """The step responses at evenly spaced times, in samples. Where those skip samples, they are interpolated."""
    return np.concatenate([_merge_copies(_sample_steps(each, times), each.sources) for each in draws])


def _sample_steps(draws: Draws, times: np.ndarray) -> np.ndarray:
    (A, B, C, D), stride = draws.plants, max(int(times[1] - times[0]), 1)
    order, size = A.shape[-1], A.shape[-1] + B.shape[-1]
    held = np.broadcast_to(np.eye(size)[order:], (len(A), size - order, size))
    power = np.linalg.matrix_power(np.concatenate([np.concatenate([A, B], axis=2), held], axis=1), stride)
    rows, count = np.concatenate([C, D], axis=2)[:, None], int(times[-1] / stride) + 2
    while rows.shape[1] < count:
        rows, power = np.concatenate([rows, rows[:, : count - rows.shape[1]] @ power[:, None]], axis=1), power @ power
    age = ((times[:, None] - draws.delay[:, None]) / stride)[:, :, None]
    whole = np.clip(age, 0, None).astype(int)
    earlier, later = (np.take_along_axis(rows[..., order:], whole + each, axis=1) for each in (0, 1))
    return np.nan_to_num(earlier + (age - whole) * (later - earlier)) * (age >= 0)


def sample_responses(draws: Sequence[Draws], points: np.ndarray) -> Complex[np.ndarray, "draws points outputs inputs"]:
    """The transfer functions at points of the z-plane."""
    return np.array(
        [
            _merge_copies(Matrices(*plant).transfer(points) * points[:, None, None] ** -delay, each.sources)
            for each in draws
            for *plant, delay in zip(*each.plants, each.delay, strict=True)
        ]
    )


def find_integrators(plant: Matrices) -> np.ndarray:
    """Which states of a plant, or of each in a batch, are exact integrators: rows of `A` that are rows of `I`."""
    return np.all(np.eye(plant.A.shape[-1]) == plant.A, axis=-1)


def measure_gains(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The steady-state gains, `(draws, outputs, inputs)`, infinite through an integrator; and the slopes per sample."""
    (A, B, C, D), held = draws.plants, find_integrators(draws.plants)[0]
    rest = np.ix_(range(len(A)), ~held, ~held)
    # A pole that rounding has put exactly at 1 gives a huge gain, and not an error.
    steady = np.linalg.solve(
        (1 + 1e-15) * np.eye(np.sum(~held)) - A[rest], np.concatenate([A[:, ~held][..., held], B[:, ~held]], axis=2)
    )
    through = C[..., ~held] @ steady
    slope = _merge_copies((C[..., held] + through[..., : held.sum()]) @ B[:, held], draws.sources)
    gain = _merge_copies(through[..., held.sum() :] + D, draws.sources)
    return np.where(slope == 0, gain, np.copysign(np.inf, slope)), slope


def measure_settling(draws: Draws) -> float:
    """About the samples that the first plant's step response takes to settle, or to become a steady ramp."""
    plant = Matrices(*(each[0] for each in draws.plants))
    lags = ~find_integrators(plant)
    radii = np.abs(np.linalg.eigvals(plant.A[np.ix_(lags, lags)]))
    times = 1 / np.maximum(np.abs(np.log(np.maximum(radii, 1e-3))), 1e-9)
    return float(draws.delay[0].max() * (1.2 + (not lags.all())) + 4 * times.max(initial=0) + times.sum() + 10)


def spread_times(horizon: float, count: int) -> np.ndarray:
    """At most `count` whole numbers of samples, evenly spaced from 0 to about `horizon`."""
    stride = int(horizon / count) + 1
    return stride * np.arange(max(int(horizon / stride), 1) + 1)


def bracket_delay(found_range: Any, estimate: Estimate, draws: Sequence[Draws], tail: float) -> np.ndarray:
    """Per input, the least and the most samples of its longest dead time, but for this share at either end."""
    own = np.array(estimate.input_delay)
    longest = [np.max(each.delay[..., None] * np.eye(len(own))[list(each.sources)], axis=1) for each in draws]
    ends = np.quantile(np.vstack(longest), [tail, 1 - tail], axis=0, method="nearest")
    every = np.vstack([own, ends, np.transpose(found_range or np.c_[own, own])])
    return np.array([every.min(axis=0), every.max(axis=0)], int)
