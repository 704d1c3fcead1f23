"""A cvxpylayers layer that also works under `jit` and `vmap`, and whose failures stay inside their batch member.

cvxpylayers' own JAX call supports `grad` only, and raises for a whole batch when one member is infeasible. So this
module takes the layer's affine maps from parameters to cone data, and applies them, forwards and in transpose, in a
host callback. Those maps are not a public interface: the version is pinned, and a test compares the two calls.
"""

import contextlib
import functools
import importlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsylv.core import InputError, call_host

from ._cones import ConeProgram, pull_back_to_slack, solve_precisely, solve_roughly


def import_cvxpy() -> Any:
    """cvxpy, after checking that all the libraries of the LMI steps are there."""
    for name in ("cvxpy", "diffcp", "cvxpylayers.jax"):
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise InputError(
                f"This step solves an LMI, which needs {name.partition('.')[0]} ({error}). Install the lmi extra: "
                'pip install "jaxsylv[lmi]". Without it, the "riccati" route finds the same gain, but no certificate.'
            ) from None
    return importlib.import_module("cvxpy")


class Layer:
    """The solution map of a parametrised cvxpy problem. A failed solve may give anything; callers verify every answer.

    A `precise` layer suits well-scaled problems. It has a gradient, for those that `pull_back_to_slack` describes.
    """

    def __init__(self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], precise: bool) -> None:
        from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
        from cvxpylayers.jax import CvxpyLayer

        with jax.ensure_compile_time_eval():
            self.layer = CvxpyLayer(problem, parameters=list(parameters), variables=list(variables))
        context: Any = self.layer.ctx
        self._solve = solve_precisely if precise else solve_roughly
        self._to_constraints, self._to_cost = context.reduced_A.reduced_mat, context.q.tocsr()
        self._rows, self._pointers = context.solver_ctx.A_structure
        self._shape = context.solver_ctx.A_shape[0], context.solver_ctx.A_shape[1] - 1
        self._cones = dims_to_solver_dict(context.solver_ctx.dims)
        self._order = np.argsort([context.user_order_to_col_order[index] for index in range(len(parameters))])
        self._positions = [_positions(recovery, self._shape[1]) for recovery in context.var_recover]

    def __call__(self, *values: Array) -> tuple[Array, ...]:
        """The variables at the optimum."""
        stacked = jnp.concatenate([values[index].T.ravel() for index in self._order])
        solution = _solve(self, stacked)
        return tuple(solution[positions] for positions in self._positions)

    def _pose(self, stacked: np.ndarray) -> ConeProgram:
        """The layer maps its parameters to the entries of `[−A b]`, a column at a time, and to `c`."""
        import scipy.sparse

        values = np.append(stacked.astype(float), 1.0)
        entries, split = self._to_constraints @ values, self._pointers[-2]
        A = scipy.sparse.csc_matrix((-entries[:split], self._rows[:split], self._pointers[:-1]), self._shape, copy=True)
        A.eliminate_zeros()
        b = np.bincount(self._rows[split:], entries[split:], self._shape[0])
        return ConeProgram(A, b, (self._to_cost @ values)[:-1], self._cones)

    def forward(self, stacked: np.ndarray) -> np.ndarray:
        """Solve, on the host."""
        if np.isfinite(stacked).all():
            with contextlib.suppress(ValueError):  # SCS raises it for data that it cannot factorise.
                return self._solve(self._pose(stacked))
        return np.full(self._shape[1], np.nan)

    def backward(self, stacked: np.ndarray, solution: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        """Pull the solution's `cotangent` back to the parameters, on the host."""
        if not cotangent.any():
            return np.zeros(stacked.shape)
        if not all(np.isfinite(each).all() for each in (stacked, solution, cotangent)):
            return np.full(stacked.shape, np.nan)
        slack = pull_back_to_slack(self._pose(stacked), solution.astype(float), cotangent.astype(float))
        entries = slack[self._rows] * np.repeat(np.append(solution, 1.0), np.diff(self._pointers))
        return np.asarray(self._to_constraints.T @ entries)[:-1]


def _positions(recovery: Any, count: int) -> np.ndarray:
    """Where each entry of a variable lies in the solver's solution."""
    positions = np.arange(count)[recovery.primal]
    if recovery.unpack_fn == "reshape":
        return positions.reshape(recovery.shape, order="F")
    upper = np.zeros(recovery.shape, int)
    upper[np.triu_indices(len(upper))] = positions
    return np.maximum(upper, upper.T)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _solve(layer: Layer, stacked: Array) -> Array:
    return call_host(layer.forward, jax.ShapeDtypeStruct(layer._shape[1:], stacked.dtype), stacked)


def _solve_and_keep(layer: Layer, stacked: Array) -> tuple[Array, tuple[Array, Array]]:
    solution = _solve(layer, stacked)
    return solution, (stacked, solution)


def _pull_back(layer: Layer, kept: tuple[Array, Array], cotangent: Array) -> tuple[Array]:
    return (call_host(layer.backward, kept[0], *kept, cotangent),)


_solve.defvjp(_solve_and_keep, _pull_back)
