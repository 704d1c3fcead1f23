"""Factorisations and solves that are safe, and quick, under `vmap`. Use these in place of `jax.numpy.linalg`.

On a CPU, jaxlib spreads a batched LAPACK call over XLA's thread pool and blocks a pool thread until it is done. When as
many such calls run side by side as there are threads, the program hangs; on two cores that takes only two. So here a
batch on a CPU is a loop of single calls, and tiny systems are eliminated in plain JAX. A GPU gets the batched call.

NumPy arrays go straight to LAPACK, and give NumPy arrays; as in JAX, a failure is NaN and not an exception.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Float

from jaxsylv.core import namespace

# A JAX or a NumPy array, in code that takes either.
AnyArray = Any
Matrix = Float[AnyArray, "rows columns"]

_TINY = 16
# From this many rows on, a panel of the usual QR leaves the cache, and the recursive QR is nearly twice as fast.
_TALL = 8000


def serial(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of a matrix, and perhaps of a right-hand side, looping over a batch on a CPU. It has no derivative."""
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def batched(size: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        if not mapped[0]:  # One matrix for all: its right-hand sides go side by side.
            rows = arrays[1].shape[1]
            return single(arrays[0], arrays[1].swapaxes(0, 1).reshape(rows, -1)).reshape(rows, size, -1).swapaxes(
                0, 1
            ), True
        arrays = tuple(
            each if is_mapped else jnp.broadcast_to(each, (size, *each.shape))
            for each, is_mapped in zip(arrays, mapped, strict=True)
        )
        result = lax.platform_dependent(
            *arrays, cpu=lambda *each: lax.map(lambda one: single(*one), each), default=jax.vmap(function)
        )
        return result, jax.tree.map(lambda _: True, result)

    return single


def only_if(needed: Array, function: Callable[..., Array], *arguments: Any) -> Array:
    """`needed & function(*arguments)`. Unlike `lax.cond`, it also skips the work within a batch on a CPU."""

    @jax.custom_batching.custom_vmap
    def single(needed: Array, arguments: Any) -> Array:
        return lax.cond(needed, lambda: function(*arguments), lambda: jnp.asarray(False))

    @single.def_vmap
    def batched(size: int, mapped: Any, *both: Any) -> tuple[Array, bool]:
        whole = jax.tree.map(
            lambda leaf, own: leaf if own else jnp.broadcast_to(leaf, (size, *leaf.shape)), both, tuple(mapped)
        )
        together = jax.vmap(lambda needed, arguments: needed & function(*arguments))
        return lax.platform_dependent(
            *whole, cpu=lambda *all: lax.map(lambda one: single(*one), all), default=together
        ), True

    return single(*lax.stop_gradient((needed, arguments)))


def product(A: Matrix, B: Matrix) -> Matrix:
    """`A @ B`. The tiniest products are written out, so that a batch of them fuses into one loop."""
    if not 0 < len(B) <= _TINY // 2 or type(A) is type(B) is np.ndarray:
        return A @ B
    return functools.reduce(jnp.add, (A[:, k, None] * B[k] for k in range(len(B))))


def _eliminate(A: Matrix, B: Matrix) -> Matrix:
    """Gauss-Jordan elimination with partial pivoting."""
    rows = jnp.arange(len(A))

    def step(k: Array, both: Matrix) -> Matrix:
        column = both[:, k]
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(column.real) + jnp.abs(column.imag), -1))
        lead = both[pivot] / column[pivot]
        swapped = jnp.where((rows == pivot)[:, None], both[k] - column[k] * lead, both - column[:, None] * lead)
        return jnp.where((rows == k)[:, None], lead, swapped)

    return lax.fori_loop(0, len(A), step, jnp.hstack([A, B]))[:, len(A) :]


def _substitute(R: Matrix, B: Matrix, transposed: bool) -> Matrix:
    """Substitution in an upper triangle, or in its transpose, a column at a time."""
    rows, triangle = jnp.arange(len(R))[:, None], R.T if transposed else R

    def step(count: Array, X: Matrix) -> Matrix:
        k = count if transposed else len(R) - 1 - count
        solved = X[k] / triangle[k, k]
        return jnp.where(rows == k, solved, X - triangle[:, k, None] * solved)

    return lax.fori_loop(0, len(R), step, B)


def _choose_solver(by_hand: Callable[..., Matrix], by_library: Callable[..., Matrix]) -> Callable[..., Matrix]:
    """A solve that is done `by_hand` for a tiny system on a CPU. On a GPU each of its steps would launch kernels."""
    one_at_a_time = serial(by_library)

    @jax.jit
    def solver(A: Matrix, B: Matrix) -> Matrix:
        if len(A) == 1:
            return B / A
        if len(A) > _TINY:
            return one_at_a_time(A, B)
        return lax.platform_dependent(A, B, cpu=by_hand, default=by_library)

    return solver


def _solve_by_lu(A: Matrix, B: Matrix) -> Matrix:
    both, _, order = lax.linalg.lu(A)
    halfway = lax.linalg.triangular_solve(both, B[order], left_side=True, lower=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(both, halfway, left_side=True)


_solve_square = _choose_solver(_eliminate, _solve_by_lu)
_solve_triangular = {
    flip: _choose_solver(
        functools.partial(_substitute, transposed=flip),
        functools.partial(lax.linalg.triangular_solve, left_side=True, transpose_a=flip),
    )
    for flip in (False, True)
}
_qr = serial(lambda matrix: tuple(jnp.linalg.qr(matrix)))
_r_only = serial(lambda matrix: jnp.linalg.qr(matrix, mode="r"))
_cholesky = serial(lambda matrix: jnp.linalg.cholesky(matrix))


def _or_nan(function: Callable[..., Any], *arrays: Any) -> Any:
    """A NumPy solve or factorisation, whose result has the shape of its last argument."""
    try:
        return function(*arrays)
    except np.linalg.LinAlgError:
        return np.full(arrays[-1].shape, np.nan, np.result_type(*arrays))


def cholesky(matrix: Matrix) -> Matrix:
    """The lower Cholesky factor. If there is none it is NaN, with a finite tangent that spoils no other gradient."""
    if namespace(matrix) is np:
        return _or_nan(np.linalg.cholesky, matrix)
    return _differentiable_cholesky(matrix)


@jax.custom_jvp
def _differentiable_cholesky(matrix: Matrix) -> Matrix:
    return _cholesky(matrix)


@_differentiable_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    factor = _differentiable_cholesky(primals[0])
    L = jnp.where(jnp.isfinite(factor).all(), factor, jnp.eye(len(factor), dtype=factor.dtype))
    inner = solve_upper(L.T, solve_upper(L.T, tangents[0], transposed=True).T, transposed=True)
    return factor, L @ ((inner + inner.T) / 2 * (np.tri(len(L)) - np.eye(len(L)) / 2).astype(L.dtype))


def _linear_solve(
    A: Matrix, B: Array, forward: Callable[[Matrix], Matrix], backward: Callable[[Matrix], Matrix]
) -> Array:
    columns = B.reshape(len(B), -1).astype(A.dtype)
    return lax.custom_linear_solve(lambda X: A @ X, columns, lambda _, X: forward(X), lambda _, X: backward(X)).reshape(
        B.shape
    )


def solve(A: Matrix, B: AnyArray) -> AnyArray:
    """`A⁻¹ B`, where `B` may have any trailing shape."""
    if namespace(A, B) is np:
        return _or_nan(np.linalg.solve, A, B.reshape(len(B), -1)).reshape(B.shape)
    A = jnp.asarray(A, jnp.result_type(A, B))
    fixed = lax.stop_gradient(A)
    return _linear_solve(A, B, lambda X: _solve_square(fixed, X), lambda X: _solve_square(fixed.T, X))


def solve_each(A: AnyArray, B: AnyArray) -> AnyArray:
    """`A[k]⁻¹ B[k]` along a leading axis."""
    if A.shape[-1] == 1:
        return B / A
    if namespace(A, B) is jnp:
        return jax.vmap(solve)(A, B)
    try:
        return np.linalg.solve(A, B)
    except np.linalg.LinAlgError:  # One singular matrix must not spoil the others.
        return np.stack([solve(*each) for each in zip(A, B, strict=True)])


def solve_upper(R: Matrix, B: AnyArray, transposed: bool = False) -> AnyArray:
    """`R⁻¹ B` or `R⁻ᵀ B`, for upper-triangular `R`."""
    if namespace(R, B) is np:
        substitute = functools.partial(scipy.linalg.solve_triangular, trans=int(transposed), check_finite=False)
        return _or_nan(substitute, R, B.reshape(len(B), -1)).reshape(B.shape)
    R = jnp.triu(R).astype(jnp.result_type(R, B))
    fixed = lax.stop_gradient(R)

    def method(flip: bool) -> Callable[[Matrix], Matrix]:
        return lambda X: _solve_triangular[flip](fixed, X)

    return _linear_solve(R.T if transposed else R, B, method(transposed), method(not transposed))


def factorise(matrix: Matrix) -> tuple[Matrix, ...]:
    """A thin QR factorisation of a tall matrix, whose derivative stays finite at any rank.

    The tangent of `R` is `Qᵀ dM`, which is not triangular but gives `RᵀR` its true derivative. So use `R` only as a
    stand-in for the matrix's columns, and `Q` only for their span. For the triangular shape, see `triangle`.
    """
    return tuple(np.linalg.qr(matrix)) if namespace(matrix) is np else _factorise(matrix)


_factorise = jax.custom_jvp(lambda matrix: _qr(matrix))


@_factorise.defjvp
def _factorise_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Any, Any]:
    Q, R = factorise(primals[0])
    dR = Q.T @ tangents[0]
    return (Q, R), (solve(R.T, (tangents[0] - Q @ dR).T).T, dR)


def condense(matrix: Matrix) -> Matrix:
    """The `R` of `factorise`, without the cost of `Q`."""
    return host_triangle(matrix) if namespace(matrix) is np else _condense(matrix)


_condense = jax.custom_jvp(lambda matrix: _r_only(matrix))


@_condense.defjvp
def _condense_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    Q, R = factorise(primals[0])
    return R, Q.T @ tangents[0]


def triangle(matrix: Matrix) -> Matrix:
    """The triangular factor of a tall matrix of full rank, with a triangular derivative."""
    return condense(matrix) if namespace(matrix) is np else _triangle(matrix)


_triangle = jax.custom_jvp(lambda matrix: _r_only(matrix))


@_triangle.defjvp
def _triangle_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    R = triangle(primals[0])
    Q = solve_upper(R, primals[0].T, transposed=True).T
    return R, triangle_tangent(R, Q.T @ tangents[0])


def triangle_tangent(R: Matrix, tangent: Matrix) -> Matrix:
    """The triangular tangent of `R` that changes `RᵀR` as the given one does."""
    turn = solve_upper(R, tangent.T, transposed=True).T
    return (turn * jnp.triu(jnp.ones_like(R)) + turn.T * jnp.triu(jnp.ones_like(R), 1)) @ R


def host_triangle(matrix: np.ndarray) -> np.ndarray:
    """`condense`, for code that runs in NumPy alone."""
    if matrix.ndim > 2 or len(matrix) < _TALL or not 0 < matrix.shape[1] <= len(matrix):
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    recursive_qr, columns = scipy.linalg.get_lapack_funcs("geqrt", [matrix]), matrix.shape[1]
    return np.triu(recursive_qr(min(columns, 64), matrix)[0][:columns])
