"""The Sylvester equation `A₂ Θ − Θ A₁ = −B₂ C₁`, from the inputs and states of the system `(A₂, B₂)`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsylv.core import (
    MAX_COLUMNS,
    InputError,
    Result,
    Status,
    as_choice,
    as_matrix,
    as_square,
    deliver,
    first_failure,
    kernel,
    nan_unless,
    replace,
)
from jaxsylv.data import Layout, Record, Records, as_records, as_signal, regress, remove_leading, with_ridge
from jaxsylv.data.snapshots import route_snapshots
from jaxsylv.linalg import Matrix, column_norms, factorise, power_of_two, solve, solve_upper, sylvester_operator

from ._min_norm import min_norm_forcing
from ._predictor import ESTIMATORS, Predictor, fit_predictor, project_on_instruments, with_instruments
from ._snapshots import sylvester_of_snapshots
from ._verdict import verdict


class SylvesterSolution(Result):
    """The solution of a Sylvester equation.

    Attributes:
        theta: `Θ`.
        weights: On request, the paper's `G`: a row for each transition of the records, in order.
        uncertainty: The estimated error of `theta`, relative to its size.
        residual: The worst one-step residual, relative to that state's size.
    """

    theta: Float[Array, "states columns"]
    weights: Float[Array, "time columns"] | None
    uncertainty: Float[Array, ""]
    residual: Float[Array, ""]


def solve_sylvester(
    record: Records,
    A1: Any = None,
    C1: Any = None,
    estimator: str = "least_squares",
    *,
    x1: Any = None,
    y1: Any = None,
    weights: bool = False,
    offsets: bool | None = None,
    throw: bool = True,
) -> SylvesterSolution:
    """Solve `A₂ Θ − Θ A₁ = −B₂ C₁`, knowing `(A₂, B₂)` only through a record of its inputs and states.

    `Θ = X₋ G`, where `X₊ G = X₋ G A₁` and `U₋ G = C₁` (Lemma 1 of "One Equation to Rule Them All, Part II").

    Args:
        record: One record with states, or a list.
        A1, C1: The driving system.
        estimator: Which of the many solutions `G` to take: `"least_squares"`, `"instrumental"` or `"min_norm"`.
        x1, y1: In place of `A1` and `C1`, the states and outputs of a free run of the driving system (the paper's
            appendix). `x1` may have one more row than `y1`.
        weights: Whether to return `G`, which is as long as the records.
        offsets: Whether to remove a constant offset from each experiment, by making its rows of `G` sum to zero.
            By default it is, unless the record is of the very least length.
        throw: Whether a failure raises. If not, it is a status and NaN values.
    """
    if call := route_snapshots(solve_sylvester, locals()):
        return sylvester_of_snapshots(call)
    records = as_records(record)
    first = records[0]
    if first.x is None:
        raise InputError("solve_sylvester needs a record with states x. From inputs and outputs, use moments.")
    layout = Layout(first.u.shape[1], 0, first.x.shape[1])
    if as_choice(estimator, "estimator", ESTIMATORS) == "instrumental":
        layout = with_instruments(layout)
    if (A1 is None) != (C1 is None) or (x1 is None) != (y1 is None) or (A1 is None) == (x1 is None):
        raise InputError("Describe the driving system by both A1 and C1, or else by both x1 and y1.")
    driver_ok: Any
    if A1 is None:
        outputs = as_signal(y1, "y1")
        states = as_signal(x1, "x1", (len(outputs), len(outputs) + 1))
        if outputs.shape[1] != layout.inputs:
            raise InputError(f"y1 drives the plant, so it must have {layout.inputs} channels, not {outputs.shape[1]}.")
        A1, C1, driver_ok = identify_driver([(states.astype(first.u.dtype), outputs.astype(first.u.dtype))])
    else:
        A1 = as_square(A1, "A1", first.u.dtype)
        C1, driver_ok = as_matrix(C1, "C1", (layout.inputs, len(A1)), first.u.dtype), np.asarray(True)
    if layout.states * len(A1) > MAX_COLUMNS:
        raise InputError(f"Θ has over {MAX_COLUMNS:,} entries, which is the limit. Solve for each block of A1 in turn.")
    offsets, warnings = layout.room_for_offsets(records, offsets)
    if len(layout.require(records, offsets)) < len(records):
        raise InputError("One of the records is too short to hold a transition. Leave it out.")
    result = _solve(records, layout, A1, C1, driver_ok, estimator == "min_norm", bool(weights), bool(offsets))
    detail = "The run x1 does not visit every direction of its state."
    return deliver(replace(result, warnings=warnings), throw, lambda: "" if driver_ok else detail)


@kernel
def identify_driver(runs: list[tuple[Matrix, Matrix]]) -> tuple[Matrix, Matrix, Array]:
    """`X₁₊ X₁₋⁺` and `Y₁ X₁₋⁺` from runs `(x1, y1)`, and whether `X₁₋` has full rank."""
    size = runs[0][0].shape[1]
    matrix = jnp.vstack([jnp.hstack([x[:-1], x[1:], y[: len(x) - 1]]) for x, y in runs])
    largest = jnp.max(jnp.abs(matrix[:, : 2 * size]), axis=1, keepdims=True)
    matrix = matrix / power_of_two(largest)
    scale = power_of_two(column_norms(matrix))
    theta, triangle = regress(matrix / scale, size)
    both = (theta * scale[size:] / scale[:size, None]).T
    inverse = solve_upper(triangle[:size, :size], jnp.eye(size, dtype=matrix.dtype))
    return both[:size], both[size:], jnp.max(jnp.abs(inverse)) < jnp.finfo(matrix.dtype).eps ** -0.6


@kernel
def _solve(
    records: tuple[Record, ...],
    layout: Layout,
    A1: Matrix,
    C1: Matrix,
    driver_ok: Array,
    min_norm: bool,
    with_weights: bool,
    offsets: bool,
) -> SylvesterSolution:
    predictor = fit_predictor(records, layout, offsets)
    states, scale = layout.states, predictor.data.scale
    A, B = predictor.theta[:states].T, predictor.theta[states:].T
    drive = C1 / scale[: layout.inputs, None]
    operator = sylvester_operator(A, A1)

    def response(forcing: Matrix) -> Matrix:
        return -solve(operator, forcing.ravel()).reshape(forcing.shape)

    theta = response(B @ drive)
    image = jnp.vstack([theta, drive])

    # The residual forces the equation through G. A few fixed draws of it measure what that does to Θ.
    weights = predictor.weights(image)
    draws = np.random.default_rng(0).standard_normal((16, layout.regressors, states)).astype(A.dtype)
    signs = jnp.sign(jnp.diag(predictor.triangle))[: layout.regressors, None]  # The factor's own hang on rounding.
    shocks = signs * draws * jnp.sqrt(jnp.diag(predictor.noise))
    shocks = shocks if predictor.shocks is None else shocks + predictor.shocks[:: len(predictor.shocks) // len(draws)]
    errors = jax.vmap(response)(jnp.einsum("bcr,cj->brj", shocks, weights))
    size, tiny = jnp.linalg.norm(image[:states]), jnp.finfo(A.dtype).tiny
    of_u, of_x = jnp.split(predictor.spread, [layout.inputs])
    typical = jnp.linalg.norm(drive / of_u[:, None]) * jnp.max(of_x)
    uncertainty = jnp.sqrt(jnp.sum(errors**2) / len(draws)) / jnp.maximum(size, typical + tiny)
    excitation = predictor.excitation(image, weights)
    judged = verdict(predictor, excitation, uncertainty, size / (typical + tiny))

    forcing = None
    if min_norm:
        forcing = min_norm_forcing(predictor, image, lambda term: jnp.vstack([response(term), 0 * drive]))
        theta = theta + response(forcing)
    G = _weights(records, predictor, offsets, jnp.vstack([theta, drive]), forcing) if with_weights else None
    status = first_failure(
        (~(jnp.all(jnp.isfinite(A1)) & jnp.all(jnp.isfinite(C1))), Status.NOT_FINITE),
        (~driver_ok, Status.NOT_EXCITED),
        (judged != Status.OK, judged),
    )
    theta, G = nan_unless(status == Status.OK, (theta * scale[layout.inputs :, None], G))
    return SylvesterSolution(status, theta, G, uncertainty, predictor.residual)


def _weights(
    records: tuple[Record, ...], predictor: Predictor, offsets: bool, image: Matrix, forcing: Matrix | None
) -> Matrix:
    """The `G` that maps the regressors to `image` and the residual to `forcing`, from a QR of the whole matrix."""
    layout, count = predictor.layout, predictor.layout.regressors
    blocks, row_weights = [], []
    for record in records:
        matrix, weights = layout.gather(layout.signals(record), jnp.arange(layout.rows(record)), predictor.data.floor)
        blocks.append(remove_leading(jnp.column_stack([weights, matrix]), 1) if offsets else matrix)
        row_weights.append(weights)
    matrix = jnp.vstack(blocks) / predictor.data.scale[layout.columns[0]]
    if layout.older:
        projected, basis, _ = project_on_instruments(matrix, layout)
        matrix = basis @ projected
    Q, R = factorise(with_ridge(matrix[:, :count]))
    G = Q[: len(matrix)] @ solve(R.T, image)
    if forcing is not None:
        residual = matrix[:, count:] - matrix[:, :count] @ predictor.theta
        # This takes off what rounding left of the regressors.
        residual = residual - Q[: len(matrix)] @ (Q[: len(matrix)].T @ residual)
        residual = jnp.where(predictor.exact, jnp.eye(len(residual), layout.targets, dtype=R.dtype), residual)
        # A target that only repeats a regressor, as a lagged state does, leaves rounding, which G must not lean on.
        ridge = jnp.finfo(R.dtype).eps ** 0.7 * (column_norms(matrix[:, count:]) + 1)
        Q, R = factorise(jnp.vstack([residual, jnp.diag(ridge)]))
        G = G + Q[: len(matrix)] @ solve(R.T, forcing)
    G = jnp.concatenate(row_weights)[:, None] * G
    parts = jnp.split(G, np.cumsum([len(block) for block in blocks])[:-1])
    return jnp.vstack([jnp.pad(part, ((layout.older, 0), (0, 0))) for part in parts])
