"""A controller on many plausible plants at once, by their frequency responses. All of it runs on the host."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsylv.estimation import Estimate
from jaxsylv.linalg import solve_each
from jaxsylv.systems import Matrices, frequency_grid

# From points of the z-plane to a controller's response there, `(points, inputs, errors)`.
Response = Callable[[np.ndarray], np.ndarray]

_DRAWS = 200
# Simulations are weighted by a decay of e⁻¹² over their length, to keep their end from wrapping onto their start.
_FADE, _LONGEST = 12.0, 2**15


@dataclasses.dataclass(frozen=True)
class Plants:
    """Plants in standard units and modal form, each with its inputs' dead times. The first is the estimate itself."""

    poles: np.ndarray
    residues: np.ndarray
    D: np.ndarray
    delay: np.ndarray

    def select(self, which: Any) -> "Plants":
        """Some of them."""
        return Plants(self.poles[which], self.residues[which], self.D[which], self.delay[which])

    def first(self, count: int) -> "Plants":
        """The first few."""
        return self.select(slice(count))

    def respond(self, points: np.ndarray) -> np.ndarray:
        """`(plants, points, outputs, inputs)`."""
        modes = (1 / (points[:, None] - self.poles[:, None])) @ self.residues.reshape(*self.poles.shape, -1)
        responses = modes.reshape(*modes.shape[:2], *self.D.shape[1:]) + self.D[:, None]
        delays, which = np.unique(self.delay, axis=0, return_inverse=True)
        return responses * (points[:, None, None] ** -delays[:, None, None])[which.ravel()]

    def find_denominators(self, points: np.ndarray) -> np.ndarray:
        """`det(I − A / z)`, `(plants, points)`."""
        return np.prod(1 - self.poles[:, None] / points[:, None], axis=2)

    def choose_points(self, poles: np.ndarray) -> np.ndarray:
        """Points on the upper half circle, close enough to follow the phase of a loop that also has these poles."""
        sharp = frequency_grid(300, np.r_[self.poles[0], poles])[0]
        even = np.linspace(0, np.pi, 6 * int(self.delay.max()) + 2)[1:]
        return np.exp(1j * np.unique(np.r_[np.geomspace(1e-7, 0.1, 80), sharp, even]))


def draw_plausible(estimate: Estimate, rivals: Sequence[Estimate] = ()) -> Plants:
    """A concrete estimate, and plants from its covariance; also from that of any `rivals`, which have other delays."""
    parts = [_draw_modes(estimate, _DRAWS), *(_draw_modes(each, _DRAWS // 4) for each in rivals)]
    whole = Plants(*map(np.concatenate, zip(*parts, strict=True)))
    return whole.select(np.r_[0, 1 + np.random.default_rng(0).permutation(len(whole.poles) - 1)])


def _draw_modes(estimate: Estimate, count: int) -> tuple[np.ndarray, ...]:
    """The fields of `Plants`. If the estimate plainly settles, the log rules out unstable ones."""
    normals = np.random.default_rng(0).standard_normal((1 + count, len(estimate.root)))
    normals[0] = 0
    A, B, C, D = Matrices.of(estimate.draw(normals))
    poles, vectors = np.linalg.eig(np.nan_to_num(A))
    residues = (C @ vectors).mT[..., None] * (np.linalg.pinv(vectors) @ B)[:, :, None]
    kept = np.abs(poles).max(axis=1) < (1 if estimate.settles else np.inf)
    return poles[kept], residues[kept], D[kept], np.tile(np.array(estimate.choices.delay, float), (kept.sum(), 1))


def find_sensitivity(plants: np.ndarray, controller: np.ndarray) -> np.ndarray:
    """`(I − P K)⁻¹`, for responses with any leading axes."""
    identity = np.eye(plants.shape[-2])
    loops = identity - plants @ controller
    return solve_each(loops, np.broadcast_to(identity, loops.shape))


def measure_size(responses: np.ndarray) -> np.ndarray:
    """The largest singular value of each matrix; by formula for up to two rows, which is far quicker."""
    if responses.shape[-2] > 2:
        return np.sqrt(np.linalg.eigvalsh(np.nan_to_num(responses @ responses.conj().mT))[..., -1])
    squares = np.sum(np.abs(responses) ** 2, axis=-1)
    if responses.shape[-2] == 1:
        return np.sqrt(squares[..., 0])
    across = np.abs(np.sum(responses[..., 0, :] * responses[..., 1, :].conj(), axis=-1))
    return np.sqrt(squares.mean(axis=-1) + np.hypot((squares[..., 0] - squares[..., 1]) / 2, across))


def winds(values: np.ndarray) -> np.ndarray:
    """Whether a function's values along the half circle, on the last axis, go round zero."""
    return ~(np.abs(np.sum(np.angle(values[..., 1:] * values[..., :-1].conj()), axis=-1)) < np.pi / 2)


def measure_peaks(plants: Plants, controller: Response, points: np.ndarray) -> np.ndarray:
    """Each plant's peak sensitivity under a controller that stabilises the first; infinity if its loop is unstable.

    By the argument principle, a loop is stable if its characteristic polynomial over the first's does not wind.
    """
    responses, gains = plants.respond(points), controller(points)
    loops = np.eye(responses.shape[-2]) - responses @ gains
    polynomials = plants.find_denominators(points) * (
        loops[..., 0, 0] if loops.shape[-1] == 1 else np.linalg.det(loops)
    )
    peaks = measure_size(find_sensitivity(responses, gains)).max(axis=1)
    return np.where(winds(polynomials / polynomials[0]), np.inf, peaks)


class Transients(NamedTuple):
    """Closed-loop responses, `(plants, time, signal, channel that is stepped)`.

    Attributes:
        reference: The setpoint's course, and the load's.
        outputs, inputs: Under that setpoint.
        under_load: The outputs, when that load is added to an input.
    """

    reference: np.ndarray
    outputs: np.ndarray
    inputs: np.ndarray
    under_load: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The outputs less their setpoints."""
        return self.outputs - self.reference[:, None, None] * np.eye(self.outputs.shape[-1])

    def measure_settling(self) -> int:
        """The samples until the first plant's errors stay within 5% of the setpoint's size."""
        return int(np.flatnonzero(np.r_[True, np.abs(self.errors[0]).max(axis=(1, 2)) > 0.05])[-1])

    def measure_overshoot(self) -> float:
        """The first plant's, in per cent of a setpoint step; NaN if the setpoint is no step."""
        return 100 * max(np.einsum("too->to", self.errors[0]).max(), 0) if np.ptp(self.reference) == 0 else np.nan


def simulate_loops(
    plants: Plants, controller: Response, reference: Callable[[int], np.ndarray], samples: int
) -> Transients:
    """The responses of stable loops over at least this many samples, by an inverse Fourier transform."""
    length = int(np.clip(2 ** np.ceil(np.log2(2 * samples)), 256, _LONGEST))
    weights, signal = np.exp(-_FADE * np.arange(length) / length), reference(length)
    points = np.exp(_FADE / length + 2j * np.pi * np.fft.rfftfreq(length))
    responses, gains = plants.respond(points), controller(points)
    S = find_sensitivity(responses, gains)

    def transform(transfer: np.ndarray) -> np.ndarray:
        spectrum = transfer * np.fft.rfft(signal * weights)[:, None, None]
        return (np.fft.irfft(spectrum, length, axis=1) / weights[:, None, None])[:, : length // 2]

    return Transients(signal[: length // 2], *map(transform, (np.eye(S.shape[-1]) - S, -gains @ S, S @ responses)))
