"""Example plants, and records simulated from them."""

from typing import Any

import numpy as np

from jaxsylv.core import NO_DT, as_count, default_float
from jaxsylv.data import Record
from jaxsylv.systems import StateSpace, hold


def _build(A: Any, B: Any, C: Any, D: Any = 0, dt: float = NO_DT, **names: Any) -> StateSpace:
    """A plant in JAX's present precision."""
    A, B, C = (np.asarray(each, default_float()) for each in (A, B, C))
    return StateSpace(A, B, C, np.broadcast_to(D, (len(C), B.shape[1])).astype(A.dtype), dt, **names)


def heat() -> StateSpace:
    """The paper's heat rod: 200 states, heated at a third of its length, measured at two thirds, `dt = 0.1`."""
    identity = np.eye(200)
    A = 0.01 * 201**2 * (np.eye(200, k=1) + np.eye(200, k=-1) - 2 * identity)
    return _build(*hold(A, identity[:, [66]], 0.1), identity[[132]], dt=0.1)


def heat_points() -> np.ndarray:
    """The paper's points for `heat`: 0.15, 4.83 (twice, so its slope too) and 31.62 rad/s."""
    return np.exp(0.1j * np.array([0.15, 4.83, 4.83, 31.62]))


def two_modes() -> StateSpace:
    """`(z³ + 0.5 z² − 0.3 z + 0.1) / a(z)`, with poles `0.9 e^(±0.4i)` and `0.8 e^(±1.3i)`."""
    a = np.poly([0.9 * np.exp(0.4j), 0.9 * np.exp(-0.4j), 0.8 * np.exp(1.3j), 0.8 * np.exp(-1.3j)]).real
    return _build(np.vstack([-a[1:], np.eye(3, 4)]), np.eye(4, 1), [[1, 0.5, -0.3, 0.1]])


def reactor() -> tuple[StateSpace, np.ndarray]:
    """The paper's unstable batch reactor, and its exosystem matrix `S`.

    The plant's inputs are `[u; ω]` and its output is the error: the reading less a 0.5 Hz reference. A 3.75 Hz
    disturbance acts on the second state.
    """
    A = [
        [1.080, -0.005, 0.290, -0.237],
        [-0.027, 0.810, -0.003, 0.032],
        [0.045, 0.189, 0.732, 0.235],
        [0.001, 0.189, 0.055, 0.912],
    ]
    B = [
        [0.001, -0.024, 0, 0, 0, 0],
        [0.257, 0.000, 0, 0, -1, 1],
        [0.084, -0.135, 0, 0, 0, 0],
        [0.084, -0.005, 0, 0, 0, 0],
    ]
    S = np.zeros((4, 4))
    for start, angle in ((0, np.pi * 0.05), (2, 7.5 * np.pi * 0.05)):
        S[start : start + 2, start : start + 2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    names = {"input_names": ["u1", "u2", "w1", "w2", "w3", "w4"], "output_names": ["e"]}
    return _build(A, B, [[1.0, 0, 1, -1]], [[0.0, 0, -1, 0, 0, 0]], 0.05, **names), S


def random(states: int, inputs: int = 1, outputs: int = 1, *, radius: float = 0.9, seed: Any = 0) -> StateSpace:
    """A plant with Gaussian matrices, feedthrough included, whose largest pole has this `radius`."""
    generator = np.random.default_rng(seed)
    A = generator.standard_normal((states, states))
    B, C, D = map(generator.standard_normal, [(states, inputs), (outputs, states), (outputs, inputs)])
    return _build(A * radius / np.abs(np.linalg.eigvals(A)).max(), B, C, D)


def experiment(
    plant: StateSpace, samples: int, *, S: Any = None, x0: Any = None, states: bool = False, seed: Any = 0
) -> Record:
    """A clean record of `plant` under a white input of unit variance.

    Args:
        S: An exosystem that drives the plant's last inputs from a random start. They are left out of the record.
        x0: The initial state; zero by default.
        states: Whether to record the states too.
    """
    generator = np.random.default_rng(seed)
    hidden = 0 if S is None else len(S)
    inputs = plant.B.shape[1] - hidden
    drive = generator.standard_normal((as_count(samples, "samples", 1, 10**8), inputs + hidden))
    for time in range(1, samples if hidden else 0):
        drive[time, inputs:] = S @ drive[time - 1, inputs:]
    y, x = plant.simulate(drive, x0, return_states=True)
    names: dict[str, Any] = {"input_names": plant.input_names[:inputs], "output_names": plant.output_names}
    return Record(drive[:, :inputs].astype(y.dtype), y, x if states else None, plant.dt, **names)
