"""Levenberg-Marquardt on the simulation error, over all of a model's matrices."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Float

from jaxsylv.core import Matrix, epsilon, on_device, solve, stored
from jaxsylv.systems import Matrices, Signals, balance

Segment = tuple[Float[Array, "time inputs"], Float[Array, "time outputs"], Float[Array, " time"]]

_SEGMENT = 8192


def cut_segments(experiments: Sequence[Signals], length: int | None = None) -> list[Segment]:
    """Centred `(u, y, mask)` of one length, so that one compiled kernel serves them all."""
    longest = max(len(u) for u, _ in experiments)
    length = length or -(-longest // -(-longest // _SEGMENT))
    segments: list[Any] = []
    for u, y in experiments:
        for rows in np.array_split(np.arange(len(u)), -(-len(u) // length)):
            parts = u[rows] - u[rows].mean(axis=0), y[rows] - y[rows].mean(axis=0), np.ones((len(rows), 1))
            inputs, outputs, mask = (np.pad(part, ((0, length - len(rows)), (0, 0))) for part in parts)
            segments.append((inputs, outputs, mask[:, 0]))
    return segments


def _times(matrix: Array, columns: Array) -> Array:
    """`matrix @ columns`, written out if small, so that each step of a scan compiles to one loop."""
    if len(columns) > 10:
        return matrix @ columns
    return jnp.sum(matrix.T[..., None] * columns[:, None], axis=0)


def simulate_segment(system: Matrices, segment: Segment) -> tuple[Array, Array, Matrix]:
    """The flat simulation error with the best initial state and offsets; the states; and the basis of those two."""
    A, B, C, D = system
    u, y, mask = segment
    states, outputs = len(A), len(C)
    first = jnp.eye(1, states + 1, dtype=A.dtype)

    def step(x: Matrix, drive: Array) -> tuple[Matrix, Matrix]:
        return _times(A, x) + drive[:, None] * first, x

    # The first column is the response from rest, and the others are the free responses.
    both = lax.scan(step, jnp.eye(states, states + 1, 1, dtype=A.dtype), u @ B.T)[1]
    seen = jax.vmap(_times, (None, 0))(C, both)
    constants = jnp.broadcast_to(jnp.eye(outputs, dtype=A.dtype), (len(u), outputs, outputs))
    error = ((y - seen[..., 0] - u @ D.T) * mask[:, None]).ravel()
    basis = (jnp.dstack([seen[..., 1:], constants]) * mask[:, None, None]).reshape(len(error), -1)
    start = _coefficients(basis, error)
    return error - basis @ start, both @ jnp.append(1, start[:states]), basis


def _coefficients(basis: Matrix, targets: Array) -> Array:
    gram = basis.T @ basis
    ridge = epsilon(gram) ** 0.75 * jnp.diag(gram) + jnp.finfo(gram.dtype).tiny ** 0.5
    return solve(gram + jnp.diag(ridge), basis.T @ targets)


@functools.partial(stored, hot=True)
def _normal_equations(system: Matrices, directions: Array, segment: Segment) -> Matrix:
    """The Gram matrix of `[Jacobian, error]`, along some `directions` of `[A B; C D]`."""
    error, x, basis = simulate_segment(system, segment)
    u, _, mask = segment
    states = len(system.A)
    both, changes = jnp.vstack([system.A, system.C]), directions.transpose(2, 1, 0)

    def step(moved: Matrix, now: tuple[Array, Array]) -> tuple[Matrix, Matrix]:
        pushed = jnp.tensordot(now[0], changes, 1) if states > 10 else jnp.sum(changes * now[0][:, None, None], axis=0)
        following = _times(both, moved) + pushed
        return following[:states], following[states:] * now[1]

    jacobian = lax.scan(step, jnp.zeros((states, len(directions)), x.dtype), (jnp.hstack([x, u]), mask))[1]
    columns = jnp.column_stack([jacobian.reshape(len(error), -1), error])
    columns = columns - basis @ _coefficients(basis, columns)
    return columns.T @ columns


def _directions(system: Matrices) -> np.ndarray:
    """An orthonormal basis of the changes to `[A B; C D]` that are not mere changes of coordinates."""
    A, B, C, D = system
    states, (outputs, inputs) = len(A), D.shape
    whole = np.block([[A, B], [C, D]])
    rows, columns = np.eye(states + outputs, states), np.eye(states, states + inputs)
    orbit = np.kron(rows, whole[:states].T) - np.kron(whole[:, :states], columns.T)
    free = np.ones(whole.shape, bool)
    free[states:, states:] = False
    if states <= 24:
        basis = scipy.linalg.qr(orbit[free.ravel()], check_finite=False)[0][:, states**2 :]
    else:  # That factorisation costs states⁶. Changing B and C, and A by feedback, spans the same models.
        injection = (
            np.kron(rows, np.hstack([C, 0 * D]).T) if outputs <= inputs else np.kron(whole[:, states:], columns.T)
        )
        others = (
            np.kron(rows, np.eye(states + inputs)[:, states:]),
            np.kron(np.eye(states + outputs)[:, states:], columns.T),
        )
        spanning = np.hstack([injection, *others])[free.ravel()]
        basis = scipy.linalg.qr(spanning, mode="economic")[0]
    directions = np.zeros((basis.shape[1] + D.size, *whole.shape))
    directions[: basis.shape[1], free] = basis.T
    directions[basis.shape[1] :, ~free] = np.eye(D.size)
    return directions


def descend(start: Matrices, segments: Sequence[Segment], limit: float, tolerance: float) -> Iterator[Matrices]:
    """Ever better models, from `start`, with all poles kept inside `limit`.

    Stopping early regularises, so the caller decides how many to take. It ends when a step gains under `tolerance`.
    """
    dtype = jnp.result_type(float)
    held = [tuple(on_device(np.asarray(part, dtype)) for part in segment) for segment in segments]

    def linearise(system: Matrices) -> tuple[np.ndarray, np.ndarray]:
        directions = _directions(system)
        cast = Matrices(*(matrix.astype(dtype) for matrix in system)), directions.astype(dtype)
        parts = [_normal_equations(*cast, segment) for segment in held]
        return np.sum(parts, axis=0, dtype=float), directions

    balanced = balance(start)[0]
    system = balanced if len(balanced.A) == len(start.A) else start
    gram, directions = linearise(system)
    yield system
    states, damping, failures = len(system.A), 1e-3, 0
    while failures < 12 and np.isfinite(gram).all():
        curvature = gram[:-1, :-1]
        values, vectors = np.linalg.eigh(curvature)
        step = vectors @ (
            vectors.T @ gram[:-1, -1] / (np.abs(values) + damping * np.median(np.diag(curvature)) + 1e-300)
        )
        whole = np.block([[system.A, system.B], [system.C, system.D]]) + np.tensordot(step, directions, 1)
        trial = Matrices.from_block(whole, states)
        found = linearise(trial) if trial.radius <= limit else None
        if found is None or not found[0][-1, -1] < gram[-1, -1]:
            damping, failures = damping * (4 if failures < 2 else 10), failures + 1
            continue
        gain = 1 - found[0][-1, -1] / gram[-1, -1]
        system, (gram, directions) = trial, found
        yield system
        if gain < tolerance and (failures or damping < 1e-3):
            return
        damping, failures = damping / 5, 0
