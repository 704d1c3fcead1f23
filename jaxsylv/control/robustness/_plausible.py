"""A controller on many plausible plants at once, by their frequency responses. All of it runs on the host."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxsylv.linalg import solve_each
from jaxsylv.systems import Matrices, free_response, frequency_grid

# From points of the z-plane to a controller's response there, `(points, inputs, errors)`.
Response = Callable[[np.ndarray], np.ndarray]

# Simulations are weighted by a decay of e⁻¹² over their length, to keep their end from wrapping onto their start.
_FADE, _MOST_ROWS = 12.0, 2**14


def has_constant(modes: np.ndarray) -> bool:
    """Whether the exosystem with this matrix generates constants."""
    return bool(np.linalg.svd(modes - np.eye(len(modes)), compute_uv=False)[-1] < 1e3 * np.finfo(modes.dtype).eps)


def _triangulate(system: Matrices) -> Matrices:
    """The system in complex Schur form, with `A − I` for `A`. Equal poles and poles next to 1 cost it no digits."""
    triangle, basis = scipy.linalg.schur(system.A - np.eye(len(system.A)), "complex", check_finite=False)
    return Matrices(triangle, basis.conj().T @ system.B, system.C @ basis, system.D)


def _substitute(systems: Matrices, points: np.ndarray) -> np.ndarray:
    """The responses of a batch in that form, `(systems, points, outputs, inputs)`."""
    (T, B, C, D), (count, outputs, order) = systems, systems.C.shape
    rows = np.empty((count, order, len(points) * outputs), complex)  # Those of C (zI − A)⁻¹.
    shifts = np.repeat(points - 1, outputs)
    for state in range(order):
        earlier = (T[:, None, :state, state] @ rows[:, :state])[:, 0]
        rows[:, state] = (np.tile(C[..., state], len(points)) + earlier) / (shifts - T[:, state, state, None])
    return (rows.mT @ B).reshape(count, len(points), outputs, -1) + D[:, None]


def prepare_response(system: Matrices) -> Response:
    """A concrete system's response as a function of the points, which costs one back substitution for each."""
    batch = Matrices(*(each[None] for each in _triangulate(Matrices.of(system))))
    return lambda points: _substitute(batch, points)[0]


@dataclasses.dataclass(frozen=True)
class Plants:
    """Plants in standard units. The first is the estimate itself.

    Attributes:
        triangular: The batch without dead time, as `_triangulate` gives it, padded to one size.
        delay: `(plants, copies)`, the dead time of each of its inputs, in samples.
        merge: `(plants, copies, inputs)`, which tells the input that each is a copy of.
    """

    triangular: Matrices
    delay: np.ndarray
    merge: np.ndarray

    @classmethod
    def gather(cls, draws: Sequence[Any]) -> "Plants":
        """From batches `(plants, delay, sources)`, mixed so that any first few stand for all."""
        order, copies = np.max([plants.B.shape[1:] for plants, _, _ in draws], axis=0)
        members = []
        for plants, delays, sources in draws:
            more, extra = (0, order - plants.B.shape[1]), (0, copies - len(sources))
            paddings = (more, more), (more, extra), ((0, 0), more), ((0, 0), extra)
            padded = (np.pad(each, ((0, 0), *by)) for each, by in zip(Matrices.of(plants), paddings, strict=True))
            merge = np.pad(np.eye(max(sources) + 1)[list(sources)], (extra, (0, 0)))
            for *matrices, delay in zip(*padded, np.pad(delays, ((0, 0), extra)), strict=True):
                members.append((*_triangulate(Matrices(*map(np.nan_to_num, matrices))), delay, merge))
        *matrices, delay, merge = map(np.array, zip(*members, strict=True))
        mixed = np.r_[0, 1 + np.random.default_rng(0).permutation(len(delay) - 1)]
        return cls(Matrices(*matrices), delay, merge).select(mixed)

    def __len__(self) -> int:
        return len(self.delay)

    def select(self, which: Any) -> "Plants":
        """Some of them."""
        return Plants(Matrices(*(each[which] for each in self.triangular)), self.delay[which], self.merge[which])

    def first(self, count: int) -> "Plants":
        """The first few."""
        return self.select(slice(count))

    def from_inputs(self, inputs: Sequence[int]) -> "Plants":
        """The same plants, with these inputs alone."""
        merge = self.merge[..., list(inputs)]
        return Plants(self.triangular, self.delay * merge.any(axis=2), merge)

    @property
    def poles(self) -> np.ndarray:
        """`(plants, states)`."""
        return 1 + np.einsum("pss->ps", self.triangular.A)

    def respond(self, points: np.ndarray) -> np.ndarray:
        """`(plants, points, outputs, inputs)`."""
        lateness = np.exp(-np.log(points)[:, None, None] * self.delay[:, None, None])
        copies = _substitute(self.triangular, points) * lateness
        return (copies.reshape(len(self), -1, copies.shape[-1]) @ self.merge).reshape(*copies.shape[:3], -1)

    def find_denominators(self, points: np.ndarray) -> np.ndarray:
        """The phase of `det(I − A / z)` as a number of size 1, `(plants, points)`."""
        return np.exp(1j * sum(np.angle(1 - pole[:, None] / points) for pole in self.poles.T))

    def choose_points(self, slowest: float, modes: np.ndarray) -> np.ndarray:
        """Points on the upper half circle that follow the phase of any loop with no time constant over `slowest`.

        They crowd at the estimate's resonances, and at the `modes` of the internal model.
        """
        decades = np.log10(100 * np.pi * slowest)
        angles = [np.geomspace(0.01 / slowest, np.pi, int(24 * decades)), np.linspace(0.5, 3.1, 27)]
        for delay in np.quantile(self.delay.max(axis=1), [0.1, 0.9]) + 1:
            angles.append(np.arange(2.1, min(30, np.pi * delay), 0.4) / delay)
        resonances = self.poles[0][np.angle(self.poles[0]) > 2 * np.abs(1 - np.abs(self.poles[0]))]
        if len(resonances):
            angles.append(frequency_grid(60 + 40 * len(resonances), resonances)[0])
        for mode in np.angle(modes[modes.imag > 0]):
            offsets = np.geomspace(0.01 / slowest, mode / 2, int(8 * decades))
            angles += [mode - offsets, mode + offsets]
        return np.exp(1j * np.unique(np.minimum(np.concatenate(angles), np.pi * (1 - 1e-9))))


def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`, which is slow for so many small matrices."""
    return sum(left[..., each, None] * right[..., None, each, :] for each in range(left.shape[-1]))  # type: ignore[return-value]


def find_sensitivity(plants: np.ndarray, controller: np.ndarray) -> np.ndarray:
    """`(I − P K)⁻¹`, for responses with any leading axes."""
    difference = np.eye(plants.shape[-2]) - multiply(plants, controller)
    return solve_each(difference, np.broadcast_to(np.eye(plants.shape[-2]), difference.shape))


def find_return_difference(plants: np.ndarray, controller: np.ndarray) -> np.ndarray:
    """`det(I − P K)`."""
    difference = np.eye(plants.shape[-2]) - multiply(plants, controller)
    return difference[..., 0, 0] if difference.shape[-1] == 1 else np.linalg.det(difference)


def measure_size(responses: np.ndarray) -> np.ndarray:
    """The largest singular value of each matrix; by formula for up to two rows, which is far quicker."""
    if responses.shape[-2] > 2:
        return np.sqrt(np.linalg.eigvalsh(np.nan_to_num(responses @ responses.conj().mT))[..., -1])
    squares = np.sum(np.abs(responses) ** 2, axis=-1)
    if responses.shape[-2] == 1:
        return np.sqrt(squares[..., 0])
    across = np.abs(np.sum(responses[..., 0, :] * responses[..., 1, :].conj(), axis=-1))
    return np.sqrt(squares.mean(axis=-1) + np.hypot((squares[..., 0] - squares[..., 1]) / 2, across))


def _measure_largest(responses: np.ndarray) -> np.ndarray:
    """Each plant's largest size over the points. Only points whose Frobenius norm exceeds a first guess can hold it."""
    if responses.shape[-1] <= 2:
        return measure_size(responses).max(axis=1)
    bounds = np.linalg.norm(responses, axis=(2, 3))
    sizes = np.zeros_like(bounds) + measure_size(responses[np.arange(len(bounds)), bounds.argmax(axis=1)])[:, None]
    larger = bounds > sizes
    sizes[larger] = measure_size(responses[larger])
    return sizes.max(axis=1)


def winds(values: np.ndarray) -> np.ndarray:
    """Whether a function's values along the half circle, on the last axis, go round zero."""
    return ~(np.abs(np.sum(np.angle(values[..., 1:] * values[..., :-1].conj()), axis=-1)) < np.pi / 2)


def measure_peaks(
    plants: np.ndarray, denominators: np.ndarray, controller: np.ndarray, stable: np.ndarray
) -> np.ndarray:
    """Each plant's peak sensitivity, or infinity if its loop is unstable; all from responses at the same points.

    By the argument principle, a loop is stable if its characteristic function over that of a `stable` loop with the
    same controller does not wind.
    """
    characteristic = denominators * find_return_difference(plants, controller)
    peaks = _measure_largest(find_sensitivity(plants, controller))
    return np.where(winds(characteristic / stable), np.inf, peaks)


class Transients(NamedTuple):
    """Closed-loop responses, `(plants, time, signal, channel that is stepped)`.

    Attributes:
        reference: The setpoint's course, and the load's.
        outputs, inputs: Under that setpoint.
        under_load: The outputs, when that load is added to an input.
        stride: The samples from one row to the next. It is 1 unless the loop takes many thousands to settle.
    """

    reference: np.ndarray
    outputs: np.ndarray
    inputs: np.ndarray
    under_load: np.ndarray
    stride: int = 1

    @property
    def errors(self) -> np.ndarray:
        """The outputs less their setpoints."""
        return self.outputs - self.reference[:, None, None] * np.eye(self.outputs.shape[-1])

    @property
    def _first_errors(self) -> np.ndarray:
        return self._replace(outputs=self.outputs[0]).errors

    def measure_settling(self) -> int:
        """The samples until the first plant's errors stay within 5% of the setpoint's size."""
        return self.stride * int(np.flatnonzero(np.r_[True, np.abs(self._first_errors).max(axis=(1, 2)) > 0.05])[-1])

    def measure_overshoot(self) -> float:
        """The first plant's, in per cent of a setpoint step; NaN if the setpoint is no step."""
        return float(self.list_overshoots()[0]) if np.ptp(self.reference) == 0 else np.nan

    def list_overshoots(self) -> np.ndarray:
        """Each plant's, in per cent; zero if the setpoint is no step."""
        return 100 * np.einsum("ptoo->pto", self.errors).max(axis=(1, 2), initial=0) * (np.ptp(self.reference) == 0)

    def integrate_errors(self) -> np.ndarray:
        """The first plant's integrated absolute errors: after the setpoints, and after the loads."""
        return self.stride * np.array([np.abs(self._first_errors).sum(), np.abs(self.under_load[0]).sum()])


@dataclasses.dataclass(frozen=True)
class Transform:
    """Simulation by an inverse Fourier transform, for so many `rows` that are `stride` samples apart.

    A stride over 1 is Tustin's rule from the log's rate to the coarser one, which keeps a loop causal and stable.
    """

    rows: int
    stride: int

    @classmethod
    def spanning(cls, samples: float, rows: int, angle: float = 0.0) -> "Transform":
        """One that lasts so many samples in about so many rows; in more, if they must follow a sinusoid's `angle`."""
        most = np.clip(5 * angle * samples, rows, _MOST_ROWS)
        rows = int(2 ** np.ceil(np.log2(np.clip(samples, 128, most))))
        return cls(rows, int(np.ceil(samples / rows)))

    def generate(self, modes: np.ndarray) -> np.ndarray:
        """The signal that a loop is judged by: a step if the exosystem has constants, else one of its own."""
        if has_constant(modes):
            return np.ones(self.rows)
        wide, narrow = modes + np.eye(len(modes)), self.stride * (modes - np.eye(len(modes)))
        signal = free_response(np.linalg.solve(wide - narrow, wide + narrow), np.eye(len(modes))[0], self.rows)[0]
        return signal / np.abs(signal).max()

    @property
    def points(self) -> np.ndarray:
        """Where a system's response is needed."""
        coarse = np.exp(_FADE / (2 * self.rows) + 2j * np.pi * np.fft.rfftfreq(2 * self.rows))
        wide, narrow = self.stride * (coarse + 1), coarse - 1
        return (wide + narrow) / (wide - narrow)

    def apply(self, responses: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Each entry's output under the signal, from responses `(..., points, outputs, inputs)`."""
        weights = np.exp(-_FADE * np.arange(self.rows) / (2 * self.rows))
        spectrum = responses * np.fft.rfft(signal * weights, 2 * self.rows)[:, None, None]
        return np.fft.irfft(spectrum, axis=-3)[..., : self.rows, :, :] / weights[:, None, None]


def simulate_loops(plants: np.ndarray, controller: np.ndarray, modes: np.ndarray, transform: Transform) -> Transients:
    """The transients of stable loops, from the responses at the transform's points."""
    S, reference = find_sensitivity(plants, controller), transform.generate(modes)
    transfers = np.eye(S.shape[-1]) - S, -multiply(controller, S), multiply(S, plants)
    outputs, inputs, under_load = (transform.apply(each, reference) for each in transfers)
    return Transients(reference, outputs, inputs, under_load, transform.stride)
