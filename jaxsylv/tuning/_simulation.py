"""The error in simulating a record, and its gradient, computed on the host.

The compiled loop holds only a ticket for the record and calls back with each model, so it serves records of any length.
A recursion over samples is also what a GPU does worst.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from jaxsylv.core import call_host, epsilon
from jaxsylv.systems import Matrices, Signals, forced_response, free_response

_lent: dict[int, list[Signals]] = {}
_tickets = itertools.count()


class SimulationError(eqx.Module):
    """The log of the simulation error on the records, relative to the outputs, each scaled to unit size."""

    ticket: Int[Array, ""]
    weights: tuple[Float[Array, " outputs"], Float[Array, " inputs"]]

    def __call__(self, model: Matrices) -> Float[Array, ""]:
        return jnp.log(_relative_error(model.scaled(*self.weights), self.ticket) + epsilon(model.A) ** 2) / 2


@contextlib.contextmanager
def lend_experiments(experiments: Sequence[Signals]) -> Iterator[Any]:
    """A ticket under which `SimulationError` finds these signals, until the block ends."""
    ticket = next(_tickets)
    _lent[ticket] = [(u - u.mean(axis=0), y - y.mean(axis=0)) for u, y in experiments]
    try:
        yield np.int32(ticket)
    finally:
        del _lent[ticket]


def measure_simulation_error(model: Matrices, u: np.ndarray, y: np.ndarray) -> tuple[float, Matrices]:
    """`Σ ‖y − ŷ‖²` for a stable model with the best initial state and offsets, and its gradient.

    Those two are at their optimum, so their own change adds nothing to the gradient. The rest comes from the costate
    `λ(k) = Aᵀ λ(k+1) + Cᵀ e(k)`, where `e` is the derivative with respect to `ŷ`.
    """
    A, B, C, D = model
    samples, outputs = y.shape
    unexplained = y - _find_states(A, B, u) @ C.T - u @ D.T
    constants = np.broadcast_to(np.eye(outputs), (samples, outputs, outputs))
    basis = np.dstack([free_response(A.T, C, samples).transpose(2, 0, 1), constants]).reshape(y.size, -1)
    start = scipy.linalg.lstsq(basis, unexplained.ravel(), cond=1e-12, lapack_driver="gelsy", check_finite=False)[0]
    error = unexplained - (basis @ start).reshape(y.shape)

    x, slope = _find_states(A, B, u, start[: len(A)]), -2 * error
    next_costate = _find_states(A.T, C.T, slope[::-1])[::-1]
    gradient = Matrices(next_costate.T @ x, next_costate.T @ u, slope.T @ x, slope.T @ u)
    return float(np.sum(error**2)), gradient


def _find_states(A: np.ndarray, B: np.ndarray, drive: np.ndarray, start: Any = None) -> np.ndarray:
    """`x(k+1) = A x(k) + B drive(k)`, a row for each sample of `drive`."""
    return forced_response(A, B, np.eye(len(A)), drive.T[None], start)[0].T


def _measure_lent(model: Matrices, ticket: np.ndarray) -> tuple[Any, Matrices]:
    """The squared error over all experiments, as a share of the outputs' energy, and its gradient."""
    experiments, system = _lent[int(ticket)], Matrices.of(model)
    if system.radius >= 1:
        return np.nan, Matrices(*(np.full(matrix.shape, np.nan) for matrix in system))
    parts = [measure_simulation_error(system, u, y) for u, y in experiments]
    energy = sum(np.sum(y**2) for _, y in experiments)
    return jax.tree.map(lambda *terms: sum(terms) / energy, *parts)


@jax.custom_jvp
def _relative_error(model: Matrices, ticket: Array) -> Array:
    return _call_measure(model, ticket)[0]


@_relative_error.defjvp
def _relative_error_jvp(primals: tuple[Matrices, Array], tangents: tuple[Matrices, Any]) -> tuple[Array, Array]:
    error, gradient = _call_measure(*primals)
    return error, jnp.asarray(sum(map(jnp.vdot, gradient, tangents[0])))


def _call_measure(model: Matrices, ticket: Array) -> tuple[Array, Matrices]:
    return call_host(_measure_lent, (jax.ShapeDtypeStruct((), model.A.dtype), model), model, ticket)
