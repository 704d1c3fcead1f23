"""Making a controller's state agree with what the actuators really get: while they are limited, and at the start.

Both rest on `x₊ = A x + B e + L (u_applied − u)`, which is an observer of the controller from its applied output.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxsylv.core import complex_type, epsilon, kernel
from jaxsylv.linalg import Matrix, is_stable, lq_gain, solve, solve_riccati, symmetric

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
    states = lax.map(lambda z: solve(z * jnp.eye(len(A), dtype=A.dtype) - A, B), nodes)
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


def _start(controller: Matrices, L: Matrix, tracks: Array, of_state: Array) -> tuple[Matrix, Matrix]:
    """The state that gives a wanted output at once, as its maps from that output and from the input.

    It is where tracking would have settled, moved so that the output is exact: along the integrators if there are any.
    """
    A, B, C, D = controller
    eps, identity = epsilon(A), jnp.eye(len(C), dtype=A.dtype)
    settled = solve(jnp.eye(len(A), dtype=A.dtype) - A + L @ C, jnp.hstack([L, B - L @ D]))
    state = jnp.where(tracks, settled, 0)
    held = state[:, : len(C)]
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
