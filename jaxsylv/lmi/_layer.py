"""A cvxpylayers layer that also works under `jit` and `vmap`, and whose failures stay inside their batch member.

cvxpylayers' own JAX call supports `grad` only, and raises for a whole batch when one member is infeasible. So this
module takes the layer's affine maps from parameters to cone data, and calls its solver, diffcp, from a host callback
that uses NumPy alone. Those maps are not a public interface: the version is pinned, and a test compares the two calls.
"""

import contextlib
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Only SCS is differentiated: diffcp's gradients through Clarabel are wrong for semidefinite cones of size 4 and more.
_SCS = {"solve_method": "SCS", "eps": 1e-11, "max_iters": 5_000, "acceleration_lookback": 10}
_CLARABEL = {"solve_method": "Clarabel", "max_threads": 1}


class Layer:
    """The solution map of a parametrised cvxpy problem. A failed solve gives NaN; callers verify every answer."""

    def __init__(self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
        from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
        from cvxpylayers.jax import CvxpyLayer

        with jax.ensure_compile_time_eval(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*too many parameters.*")
            self.layer = CvxpyLayer(problem, parameters=list(parameters), variables=list(variables))
        context: Any = self.layer.ctx
        self._to_constraints, self._to_cost = context.reduced_A.reduced_mat, context.q.tocsr()
        self._structure, self._shape = context.solver_ctx.A_structure, context.solver_ctx.A_shape
        self._cones = dims_to_solver_dict(context.solver_ctx.dims)
        self._order = np.argsort([context.user_order_to_col_order[index] for index in range(len(parameters))])
        self._positions = [_positions(recovery, self._shape[1] - 1) for recovery in context.var_recover]

    def __call__(self, *values: Array, precise: bool) -> tuple[Array, ...]:
        """The variables at the optimum. A `precise` solve suits well-scaled problems, and has a gradient."""
        stacked = jnp.concatenate([values[index].T.ravel() for index in self._order])
        solution = _solve(self, precise, stacked)
        return tuple(solution[positions] for positions in self._positions)

    def _cone_program(self, stacked: Any) -> tuple[Any, ...]:
        import scipy.sparse

        values = np.append(np.asarray(stacked, float), 1.0)
        both = scipy.sparse.csc_matrix((self._to_constraints @ values, *self._structure), shape=self._shape)
        return -both[:, :-1], both[:, -1].toarray().ravel(), (self._to_cost @ values)[:-1], self._cones

    def forward(self, precise: bool, stacked: Any) -> np.ndarray:
        """Solve on the host. Clarabel copes with poor scaling, and steps in where SCS does not converge."""
        import diffcp

        for settings in ([_SCS, _CLARABEL] if precise else [_CLARABEL]) if np.isfinite(stacked).all() else []:
            with _unless_it_fails(diffcp):
                return diffcp.solve_only(*self._cone_program(stacked), **settings)[0].astype(stacked.dtype)
        return np.full(self._shape[1] - 1, np.nan, stacked.dtype)

    def backward(self, stacked: Any, cotangent: Any) -> np.ndarray:
        """Solve again, and pull `cotangent` back to the parameters."""
        import diffcp

        size = np.abs(np.asarray(cotangent, float)).max()
        if size == 0:
            return np.zeros(stacked.shape, stacked.dtype)
        if np.isfinite(stacked).all() and np.isfinite(size):
            with _unless_it_fails(diffcp):
                _, y, s, _, adjoint = diffcp.solve_and_derivative(*self._cone_program(stacked), mode="dense", **_SCS)
                # diffcp takes a tiny cotangent for zero, so it gets one of unit size.
                dA, db, dc = adjoint(np.asarray(cotangent, float) / size, np.zeros_like(y), np.zeros_like(s))
                rows, pointers = self._structure
                columns = np.repeat(np.arange(self._shape[1]), np.diff(pointers))
                entries = np.column_stack([-dA.toarray(), db])[rows, columns]
                pulled = self._to_constraints.T @ entries + self._to_cost.T @ np.append(dc, 0.0)
                return (size * pulled[:-1]).astype(stacked.dtype)
        return np.full(stacked.shape, np.nan, stacked.dtype)


@contextlib.contextmanager
def _unless_it_fails(diffcp: Any) -> Any:
    """Leave the block if the solver gives up, which diffcp reports by an error or by a warning."""
    with warnings.catch_warnings(), contextlib.suppress(diffcp.SolverError, UserWarning, ValueError):
        warnings.filterwarnings("error", message="Solved/Inaccurate")
        yield


def _positions(recovery: Any, count: int) -> np.ndarray:
    """Where each entry of a variable lies in the solver's solution."""
    positions = np.arange(count)[recovery.primal]
    if recovery.unpack_fn == "reshape":
        return positions.reshape(recovery.shape, order="F")
    upper = np.zeros(recovery.shape, int)
    upper[np.triu_indices(len(upper))] = positions
    return np.maximum(upper, upper.T)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _solve(layer: Layer, precise: bool, stacked: Array) -> Array:
    shape = jax.ShapeDtypeStruct((layer._shape[1] - 1,), stacked.dtype)
    return jax.pure_callback(
        lambda each: layer.forward(precise, np.asarray(each)), shape, stacked, vmap_method="sequential"
    )


def _pull_back(layer: Layer, _: bool, stacked: Array, cotangent: Array) -> tuple[Array]:
    def host(*arrays: Any) -> np.ndarray:
        return layer.backward(*map(np.asarray, arrays))

    shape = jax.ShapeDtypeStruct(stacked.shape, stacked.dtype)
    return (jax.pure_callback(host, shape, stacked, cotangent, vmap_method="sequential"),)


_solve.defvjp(lambda layer, precise, stacked: (_solve(layer, precise, stacked), stacked), _pull_back)
