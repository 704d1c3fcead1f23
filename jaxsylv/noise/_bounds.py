"""The paper's error analysis. It needs the true plant and the true noise, so it serves studies and not real records."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jaxtyping import Array, Complex, Float

from jaxsylv.core import (
    InputError,
    Result,
    Status,
    as_count,
    as_matrix,
    as_square,
    deliver,
    is_traced,
    kernel,
    without_derivative,
)
from jaxsylv.data import Record, Records, as_records
from jaxsylv.linalg import Matrix, serial, solve_small_sylvester, sylvester_operator
from jaxsylv.reduction import group_points
from jaxsylv.sylvester import as_points, solve_sylvester
from jaxsylv.systems import StateSpace

_DENSE = 600


class ErrorBound(Result):
    """The error of a data-based Sylvester solution, and the paper's bound on it.

    Attributes:
        theta: The estimate from the noisy record.
        error: `Θ − theta`, from the error's own Sylvester equation.
        bound: The bound on `‖error‖_F`.
        separation: `σ_min(I ⊗ A₂ − A₁ᵀ ⊗ I)`.
        noise_norm, weights_norm: `‖R‖₂` of the encapsulated noise, and `‖G‖_F`.
    """

    theta: Float[Array, "states columns"]
    error: Float[Array, "states columns"]
    bound: Float[Array, ""]
    separation: Float[Array, ""]
    noise_norm: Float[Array, ""]
    weights_norm: Float[Array, ""]


class MomentBound(Result):
    """The mismatch of moments from a noisy input-output record, and the paper's bound on every entry of it.

    Attributes:
        points: One per moment, without the implied conjugates.
        values: The paper's estimate, `eₙ X₋ G S`.
        mismatch: The true moments less `values`.
        state_bound: The bound on the lagged state's Sylvester solution that it follows from.
    """

    points: Complex[Array, " points"]
    values: Complex[Array, " points"]
    mismatch: Complex[Array, " points"]
    bound: Float[Array, ""]
    state_bound: ErrorBound = eqx.field(repr=False)


_decompose = serial(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))


def _singular_value(matrix: Matrix, index: int) -> Array:
    """One singular value, as `uᵀ M v`. The vectors are stationary, so this has the value's first derivative."""
    U, _, Vt = _decompose(jax.lax.stop_gradient(matrix))
    message = "The error bounds have a first derivative only. Take differences of their gradient instead."
    return _with_slope(matrix, jnp.outer(U[:, index], Vt[index]), message)


_with_slope = jax.custom_jvp(lambda matrix, slope, message: jnp.vdot(slope, matrix), nondiff_argnums=(2,))


@_with_slope.defjvp
def _with_slope_jvp(message: str, primals: tuple[Matrix, Matrix], tangents: tuple[Matrix, Any]) -> tuple[Array, Array]:
    matrix, slope = primals
    return _with_slope(*primals, message), jnp.vdot(without_derivative(slope + 0 * matrix, message), tangents[0])


def separation(A2: Any, A1: Any) -> Any:
    """`σ_min(I ⊗ A₂ − A₁ᵀ ⊗ I)`.

    Large concrete problems run Lanczos on the inverse operator, which triangular Sylvester solves apply, and so never
    form the Kronecker matrix.
    """
    size = len(A2) * len(A1)
    if is_traced(A2, A1):
        return _singular_value(sylvester_operator(A2, A1), -1)
    left, right = (scipy.linalg.schur(np.asarray(each, float))[0] for each in (A2, A1))
    if size <= _DENSE:
        return scipy.linalg.svdvals(np.kron(left, np.eye(len(right))) - np.kron(np.eye(len(left)), right.T))[-1]

    def inverse_gram(vector: np.ndarray) -> np.ndarray:
        matrix = vector.reshape(len(left), len(right))
        for transposed in "NT":
            matrix, scale, _ = scipy.linalg.lapack.dtrsyl(
                left, right, matrix, trana=transposed, tranb=transposed, isgn=-1
            )
            matrix = matrix / scale
        return matrix.ravel()

    operator = scipy.sparse.linalg.LinearOperator((size, size), inverse_gram, dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    return scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=1e-10, return_eigenvectors=False)[0] ** -0.5


def error_bound(
    plant: StateSpace,
    record: Records,
    A1: Any,
    C1: Any,
    *,
    A1_used: Any = None,
    estimator: str = "min_norm",
    throw: bool = True,
) -> ErrorBound:
    """The error in `solve_sylvester` on a noisy record, and its bound.

    This is Theorem 2 of "One Equation to Rule Them All, Part II":
    `A₂ ΔΘ − ΔΘ A₁ = −R G − X₋ G ΔA₁`, so `‖ΔΘ‖_F ≤ ‖G‖_F (‖R‖₂ + ‖X₋‖₂ ‖ΔA₁‖₂) / separation`. The encapsulated noise
    `R` is whatever the true plant leaves unexplained in the record: measurement and process noise together.

    Args:
        plant: The true `(A₂, B₂)`.
        record: Its noisy inputs and states.
        A1, C1: The true driving system.
        A1_used: The mismatched `A₁ + ΔA₁` that the estimate is to use, if any.
        estimator: The minimum-norm `G` gives the smallest bound, though not the smallest error.
    """
    records = as_records(record)
    first = records[0]
    if not isinstance(plant, StateSpace) or first.x is None or plant.B.shape != (first.x.shape[1], first.u.shape[1]):
        raise InputError("error_bound needs a record with states, and the StateSpace with those states and inputs.")
    A1 = as_square(A1, "A1", first.u.dtype)
    used = A1 if A1_used is None else as_matrix(A1_used, "A1_used", A1.shape, first.u.dtype)
    solution = solve_sylvester(records, used, C1, estimator, weights=True, offsets=False, throw=throw)
    gap = np.asarray(separation(plant.A, A1)) if not is_traced(plant, A1) else separation(plant.A, A1)
    return deliver(_bound(plant.A, plant.B, records, A1, used - A1, solution, gap), throw)


@kernel
def _bound(
    A: Matrix, B: Matrix, records: tuple[Record, ...], A1: Matrix, mismatch: Matrix, solution: Any, gap: Array
) -> ErrorBound:
    parts = [(each.x[:-1], each.u[: len(each.x) - 1], each.x[1:]) for each in records if each.x is not None]
    before, u, after = (jnp.vstack(each) for each in zip(*parts, strict=True))
    noise, G = before @ A.T + u @ B.T - after, solution.weights
    error = solve_small_sylvester(A, A1, -noise.T @ G - before.T @ G @ mismatch)
    noise_norm, state_norm, mismatch_norm = (_singular_value(each, 0) for each in (noise, before, mismatch))
    size = jnp.linalg.norm(G)
    status = jnp.where(
        (solution.status == Status.OK) & ~jnp.all(jnp.isfinite(error)), int(Status.ON_A_POLE), solution.status
    )
    return ErrorBound(
        status, solution.theta, error, size * (noise_norm + state_norm * mismatch_norm) / gap, gap, noise_norm, size
    )


def moment_bound(
    plant: StateSpace, record: Records, points: Any, *, estimator: str = "min_norm", throw: bool = True
) -> MomentBound:
    """The mismatch of the moments from a noisy input-output record, and its bound (Theorem 7 of the same paper).

    `|η − η̂| ≤ ‖S‖₂ ‖𝒯⁻¹‖₂ ‖G‖_F ‖R‖₂ / separation`. As in the paper, the plant has one input, one output and no
    feedthrough, and the lag is its order. `plant` and `points` must be concrete.
    """
    if (
        is_traced(plant, points)
        or not isinstance(plant, StateSpace)
        or plant.D.shape != (1, 1)
        or np.any(np.asarray(plant.D))
    ):
        raise InputError("moment_bound needs concrete points, and a StateSpace with one input, one output and D = 0.")
    records = as_records(record, "moment_bound")
    if records[0].y is None or (records[0].u.shape[1], records[0].y.shape[1]) != (1, 1):
        raise InputError("moment_bound needs a record of that one input and that one output.")
    dtype, order = (
        records[0].u.dtype,
        as_count(plant.order, "The plant's order", 1, min(each.samples for each in records) // 3),
    )
    points = as_points(points, dtype)
    if np.any(points == 0):
        raise InputError("The lagged state has poles at z = 0, so the bound does not hold there. Move that point.")
    structure = group_points(points)
    S, L = structure.generator(points[structure.heads], np.ones((len(structure.chains), 1), points.dtype), np)

    A, B, C = (np.asarray(each, float) for each in (plant.A, plant.B, plant.C))
    a = np.poly(A)
    shift = np.kron(np.eye(2), np.eye(order, k=1))
    shift[order - 1] = np.r_[-a[:0:-1], (np.poly(A - B @ C) - a)[:0:-1]]
    shift = shift.astype(dtype)
    lagged = StateSpace(shift, np.eye(2 * order, dtype=dtype)[:, -1:], shift[order - 1])

    def with_lagged_state(each: Any) -> Record:
        windows = np.arange(each.samples - order + 1)[:, None] + np.arange(order)
        return Record(each.u[order:], x=jnp.hstack([each.y[windows, 0], each.u[windows, 0]]))

    state = error_bound(lagged, [with_lagged_state(each) for each in records], S, L, estimator=estimator, throw=throw)
    # Real Jordan columns [Re, Im] turn into a moment and its conjugate, so ‖𝒯⁻¹‖₂ is √2 if any point is complex.
    identity = np.eye(len(structure.answers), dtype=points.dtype)
    to_moments = (structure.real_columns(identity, np) + 1j * structure.real_columns(1j * identity, np)).T
    factor = np.linalg.norm(S, 2) * np.linalg.norm(to_moments, 2)
    values, mismatch = (each[order - 1] @ S @ to_moments for each in (state.theta, state.error))
    return deliver(
        MomentBound(
            state.status, structure.spread(points[structure.heads]), values, mismatch, factor * state.bound, state
        ),
        throw,
    )
