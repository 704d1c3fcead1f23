"""Making a controller's state agree with what the actuators really get: while they are limited, and at the start.

Both rest on `x₊ = A x + B e + L (u_applied − u)`, which is an observer of the controller from its applied output.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxsylv.core import complex_type, epsilon, kernel
from jaxsylv.linalg import Matrix, is_stable, lq_gain, resolvent, solve, solve_riccati, symmetric

from ._statespace import Matrices

_NODES = np.exp(1j * np.pi * (np.arange(24) + 0.5**0.5) / 24)
# The variance of the applied output's error, beside that of one sample's news. At zero, a zero of the controller on the
# unit circle would be left there, and outputs that move together would get an unbounded gain.
_DISTRUST = 0.01


def _typical_gains(controller: Matrices) -> tuple[Matrix, Matrix]:
    """From each input to each state and output, the geometric mean of the gain over frequency.

    Unlike a norm, it is finite for integrators and unstable poles, and blind to delay.
    """
    A, B, C, D = controller
    nodes = _NODES.astype(complex_type(A.dtype))
    states = resolvent(A, B, nodes)
    to_states, to_outputs = (jnp.exp(jnp.mean(jnp.log(jnp.abs(each)), axis=0)) for each in (states, C @ states + D))
    return to_states, to_outputs


def _natural_units(gains: Matrix) -> tuple[Array, Array]:
    """Sizes for the outputs and the inputs, in which each row of `gains` has unit norm and the columns are alike.

    A fit of the logarithms makes the start, and so the result, the same in any units. Sinkhorn's iteration then takes
    the say away from negligible entries.
    """
    linked = (gains > 0).astype(gains.dtype)
    logs, (outputs, inputs) = jnp.log(jnp.where(gains > 0, gains, 1)), gains.shape
    normal = jnp.block([[jnp.diag(linked.sum(1)), -linked], [-linked.T, jnp.diag(linked.sum(0))]])
    ridge = epsilon(gains) ** 0.7 * jnp.eye(outputs + inputs, dtype=gains.dtype)
    start = jnp.exp(solve(normal + ridge, jnp.concatenate([logs.sum(1), -logs.sum(0)]))[outputs:])

    def row_norms(matrix: Matrix) -> Array:
        norms = jnp.linalg.norm(matrix, axis=1)
        return jnp.where(norms > 0, norms, 1)

    def even_out(_: Array, of_input: Array) -> Array:
        scaled = gains * of_input / row_norms(gains * of_input)[:, None]
        return of_input / row_norms(scaled.T) * (outputs / inputs) ** 0.5

    of_input = lax.fori_loop(0, 30, even_out, start)
    return row_norms(gains * of_input), of_input


def _condition(controller: Matrices) -> Matrix:
    """The Kalman gain of the controller, as a system driven by white inputs and seen through its applied output.

    The state thus becomes that which some realisable error would have left (Hanus's conditioning), with no need for an
    invertible `D` or stable zeros. For a PI controller, it is back-calculation over the integral time.
    """
    A, B, C, D = controller
    R = D @ D.T + _DISTRUST * jnp.eye(len(C), dtype=A.dtype)
    direct = solve(R, D @ B.T).T
    rest, Q = (A - direct @ C).T, symmetric(B @ B.T - direct @ D @ B.T)
    return direct - lq_gain(rest, C.T, R, solve_riccati(rest, C.T, Q, R)).T


def _fit_history(mismatch: Sequence[Matrix], miss: Matrix, degree: int) -> tuple[list[Matrix], Array]:
    """The differences `c₁, c₂, …` of a polynomial past output that the controller follows with no tracking error.

    That error is `Σᵢ Sᵢ Δⁱ u`, where `Sᵢ` is the `mismatch`. So `Σᵢ Sᵢ cᵢ` must make up the `miss`, and the error's own
    differences `Σᵢ Sᵢ cᵢ₊ⱼ` must vanish, which they can only along integrators. Also returns what is left of the miss.
    """
    eps, orders = epsilon(miss), range(1, degree + 1)
    sizes = [jnp.abs(each).max(axis=0) ** (1 / order) for order, each in enumerate(mismatch[1 : degree + 2], 1)]
    time = lax.stop_gradient(jnp.maximum(jnp.stack(sizes).max(axis=0), 1))  # Of the tracking, for each output.

    def block(row: int, order: int) -> Matrix:
        weight = eps**-0.2 * time[:, None] ** row if row else 1
        return weight * mismatch[order - row] / time**order if order >= row else jnp.zeros_like(mismatch[0])

    equations = jnp.block([[block(row, order) for order in orders] for row in range(degree + 1)])
    left = jnp.pad(miss, ((0, degree * len(miss)), (0, 0)))
    inverse = solve(equations.T @ equations + eps**0.5 * jnp.eye(degree * len(miss), dtype=miss.dtype), equations.T)
    found = jnp.zeros((degree * len(miss), miss.shape[1]), miss.dtype)
    for _ in range(3):  # The ridge is for differences that do not matter. Repeating removes its bias from the others.
        found = found + inverse @ (left - equations @ found)
    differences = [each / time[:, None] ** order for order, each in zip(orders, jnp.split(found, degree), strict=True)]
    return differences, jnp.sum((left - equations @ found) ** 2)


def _settle(controller: Matrices, L: Matrix) -> tuple[Matrix, Matrix]:
    """The state of a controller that has long run on a constant input, as a map from its present output and that input.

    Every mode is then steady but the integrators, which make the output a ramp; or a parabola, if two are in series.
    Also returns the map from a constant output alone.
    """
    A, B, C, D = controller
    whole, identity = jnp.eye(len(A), dtype=A.dtype), jnp.eye(len(C), dtype=A.dtype)
    steady = solve(whole - A + L @ C, whole)
    from_difference = [steady @ L]  # The tracking state is Σᵢ from_difference[i] Δⁱ u, and the input's share.
    for _ in range(3):
        from_difference.append(-steady @ from_difference[-1])
    state = jnp.hstack([from_difference[0], steady @ (B - L @ D)])
    mismatch = [identity - C @ from_difference[0], *(-C @ each for each in from_difference[1:])]
    miss = C @ state - jnp.hstack([identity, -D])
    (slope,), after_ramp = _fit_history(mismatch, miss, 1)
    (rate, bend), after_parabola = _fit_history(mismatch, miss, 2)
    bends = after_ramp > 4 * after_parabola + 1e-6 * jnp.sum(miss**2)
    history = jnp.where(bends, from_difference[1] @ rate + from_difference[2] @ bend, from_difference[1] @ slope)
    return state + history, from_difference[0]


def _start(controller: Matrices, L: Matrix, tracks: Array, of_state: Array) -> tuple[Matrix, Matrix]:
    """The state that gives a wanted output at once, as its maps from that output and from the input.

    With an integrator for each output, it is the settled state. With fewer, that is moved until the output is exact.
    """
    A, _, C, D = controller
    eps, identity = epsilon(A), jnp.eye(len(C), dtype=A.dtype)
    state, held = (jnp.where(tracks, each, 0) for each in _settle(controller, L))
    spare = of_state[:, None] ** 2 * C.T / (jnp.sum((C * of_state) ** 2) + jnp.finfo(A.dtype).tiny)
    moves = held @ (C @ held).T + eps**0.25 * spare
    correction = solve((C @ moves).T + eps**0.65 * identity, moves.T).T
    for _ in range(3):  # The ridge is for outputs that no state moves. Repeating removes its bias from the others.
        state = state + correction @ (jnp.hstack([identity, -D]) - C @ state)
    return state[:, : len(C)], state[:, len(C) :]


@kernel
def design_tracking(controller: Matrices, gain: Matrix | None) -> tuple[Matrix, Bool[Array, ""], Matrix, Matrix]:
    """The anti-windup gain unless one is given, whether it keeps the state bounded, and the maps of a bumpless start.

    All are found in the controller's natural units, so they do not depend on the user's.
    """
    to_states, to_outputs = _typical_gains(lax.stop_gradient(controller))
    of_output, of_input = _natural_units(to_outputs)
    scaled = controller.scaled(1 / of_output, of_input)
    L = _condition(scaled) if gain is None else gain * of_output
    tracks = is_stable(scaled.A - L @ scaled.C)
    from_output, from_input = _start(scaled, L, tracks, jnp.linalg.norm(to_states * of_input, axis=1))
    return L / of_output if gain is None else gain, tracks, from_output / of_output, from_input / of_input
