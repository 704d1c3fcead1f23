"""A regulator for a known model with dead time: state feedback, forwarding through the internal model, an observer.

    x̂₊ = A x̂ + B u(k − delay) + L (e − C x̂ − D u(k − delay))
    η₊ = Φ η + Ψ e
    u  = on_state x̂ + on_line (past inputs) + on_internal η

One number sets the speed: the `time` in samples with which the internal model's modes die out. Every weight is a gain
of the plant at a frequency near `1 / time`, so the loop is the same in any units.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex

from jaxsylv.core import complex_type, epsilon, namespace
from jaxsylv.linalg import AnyArray, Matrix, solve, solve_each, solve_small_sylvester
from jaxsylv.lmi import optimal_gain
from jaxsylv.systems import Matrices, add_delay, free_response

# The observer's loop gain, and the share of the loop's frequency at which it has that. So it hastens only modes that
# are far slower than the loop, whose response to a load would linger. A faster one would make setpoints overshoot.
_OBSERVER_GAIN, _OBSERVER_FREQUENCY = 0.3, 0.25


class Brief(eqx.Module):
    """What is asked of a design, in standard units.

    Attributes:
        Phi, Psi: The internal model.
        decay: The largest pole radius allowed.
        weights: The user's `(Q, R)` on the errors and the inputs, in place of the automatic ones.
    """

    Phi: Matrix
    Psi: Matrix
    time: Any
    decay: Any
    weights: tuple[Matrix, Matrix] | None
    delay: tuple[int, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)


class Gains(NamedTuple):
    """The controller's parts.

    Attributes:
        tracking: Moves `η` with what a limit takes off `u`, so that it does not wind up.
        loops: The state matrices of the three steps' loops, whose poles are the whole loop's.
    """

    plant: Matrices
    L: Matrix
    on_state: Matrix
    on_line: Matrix
    on_internal: Matrix
    tracking: Matrix
    loops: tuple[Matrix, Matrix, Matrix]


def respond_at(plant: Matrices, points: AnyArray) -> Complex[AnyArray, "points outputs inputs"]:
    """`C (zI − A)⁻¹ B + D`."""
    xp, shifted = namespace(plant, points), points[:, None, None] * np.eye(len(plant.A), dtype=plant.A.dtype) - plant.A
    return plant.C @ solve_each(shifted, xp.broadcast_to(plant.B, (len(points), *plant.B.shape))) + plant.D


def _weigh_by_gain(plant: Matrices, angle: Any) -> Matrix:
    """`Gᴴ G` around this angle: a weight under which each direction of the input costs as much as its effect there."""
    xp = namespace(plant, angle)
    angles = xp.minimum(angle * np.array([0.7, 1, 1.4], plant.A.dtype), 2.5)
    gains = respond_at(plant, xp.exp(1j * angles).astype(complex_type(plant.A.dtype)))
    weight = (gains.conj().mT @ gains).real.mean(axis=0)
    return weight + 0.01 * xp.trace(weight) / len(weight) * xp.eye(len(weight), dtype=weight.dtype)


def _feed_back(plant: Matrices, Q: Matrix, R: Matrix, brief: Brief) -> tuple[Matrix, Bool[AnyArray, ""]]:
    """The gain of least cost `yᵀ Q y + uᵀ R u`. A trace of weight on every state lets it see all unstable modes."""
    xp, on_states = namespace(plant, Q, R), plant.C.T @ Q @ plant.C
    trace = epsilon(on_states) ** 0.6 * xp.trace(on_states) * xp.eye(len(on_states), dtype=on_states.dtype)
    return optimal_gain(plant.A, plant.B, on_states + trace, R, brief.decay, brief.method)


def synthesise(plant: Matrices, brief: Brief) -> tuple[Gains, Bool[AnyArray, ""]]:
    """The gains for a plant without its dead time, and whether all three steps are verified.

    The dead time that all inputs share is left out of the design, and put back by predicting the state over it.
    """
    xp, shared = namespace(plant, brief), min(brief.delay)
    outputs, inputs = (xp.eye(size, dtype=plant.A.dtype) for size in plant.D.shape)
    Q, R = brief.weights or (outputs, _weigh_by_gain(plant, 1 / brief.time))
    A, B, C, D = staggered = add_delay(plant, [each - shared for each in brief.delay])
    K, stabilised = _feed_back(staggered, Q, R, brief)

    # ζ = η − Υ x obeys ζ₊ = Φ ζ + reach v. With next to no weight on it, its poles are mirrored to `radius²`.
    upsilon = solve_small_sylvester(brief.Phi, A + B @ K, -brief.Psi @ (C + D @ K))
    reach, radius = brief.Psi @ D - upsilon @ B, xp.minimum(xp.exp(-0.5 / brief.time), brief.decay)
    faint = (1e-3 * (1 - radius)) ** 2 / xp.trace(reach @ solve(R, reach.T)) * xp.eye(len(reach), dtype=A.dtype)
    on_internal, forwarded = optimal_gain(brief.Phi, reach, faint, R, radius, brief.method)

    dual = Matrices(plant.A.T, plant.C.T, plant.B.T, plant.D.T)
    sensor_noise = _weigh_by_gain(dual, _OBSERVER_FREQUENCY / brief.time) / _OBSERVER_GAIN**2
    minus_L, observed = _feed_back(dual, inputs, sensor_noise, brief)

    loops = A + B @ K, brief.Phi + reach @ on_internal, plant.A + minus_L.T @ plant.C

    whole_A = xp.block([[A, xp.zeros_like(upsilon.T)], [brief.Psi @ C, brief.Phi]])
    gain = xp.hstack([K - on_internal @ upsilon, on_internal])
    on_state, on_line, on_internal = _predict(whole_A, xp.vstack([B, brief.Psi @ D]), gain, len(plant.A), brief.delay)
    tracking = -solve(xp.linalg.matrix_power(brief.Phi, shared), reach) if shared else -reach
    return Gains(plant, -minus_L.T, on_state, on_line, on_internal, tracking, loops), stabilised & forwarded & observed


def _predict(A: Matrix, B: Matrix, gain: Matrix, states: int, delay: tuple[int, ...]) -> tuple[Matrix, Matrix, Matrix]:
    """`gain` applied to the state `[x; the staggering line; η]` that the inputs already sent will lead to."""
    xp, shared = namespace(A, B, gain), min(delay)
    ahead = free_response(A.T, gain, shared + 1)
    on_sent, edges = B.T @ ahead[..., :shared], states + np.cumsum([0, *(each - shared for each in delay)])
    on_state, *on_staggered, on_internal = xp.split(ahead[..., shared], edges, axis=1)
    on_line = [part for channel, later in enumerate(on_staggered) for part in (on_sent[:, channel], later)]
    return on_state, xp.hstack(on_line), on_internal


def realise_controller(gains: Gains, brief: Brief) -> tuple[Matrices, Matrix]:
    """The controller from `e` to `u`, on the state `[x̂; delay line; η]`; and its anti-windup gain."""
    xp, L = namespace(gains, brief), gains.L
    A, B, C, D = add_delay(gains.plant, brief.delay)
    correction = xp.vstack([L, xp.zeros((sum(brief.delay), L.shape[1]), L.dtype)])
    of_u = xp.vstack([B - correction @ D, xp.zeros_like(gains.tracking)])
    apart = xp.zeros((len(A), len(brief.Phi)), A.dtype)
    output = xp.hstack([gains.on_state, gains.on_line, gains.on_internal])
    state = xp.block([[A - correction @ C, apart], [apart.T, brief.Phi]]) + of_u @ output
    controller = Matrices(state, xp.vstack([correction, brief.Psi]), output, xp.zeros_like(D.T))
    return controller, xp.vstack([of_u[: len(A)], gains.tracking])


def respond_with_delay(plant: Matrices, delay: tuple[int, ...], points: AnyArray) -> AnyArray:
    """The response of a plant behind its dead time."""
    return respond_at(plant, points) * points[:, None, None] ** -np.array(delay, plant.A.dtype)


def respond_controller(gains: Gains, brief: Brief, points: AnyArray) -> Complex[AnyArray, "points inputs errors"]:
    """The controller's response, at a cost that hardly grows with its delay line."""
    xp, (A, B, C, D), L = namespace(gains, brief, points), gains.plant, gains.L
    inputs, observer = B.shape[1], Matrices(A - L @ C, xp.hstack([B - L @ D, L]), gains.on_state, 0)
    from_u, from_e = xp.split(respond_at(observer, points), [inputs], axis=2)
    from_u = from_u * points[:, None, None] ** -np.array(brief.delay, A.dtype)
    if any(brief.delay):
        pasts = xp.cumprod(xp.broadcast_to(1 / points[:, None], (len(points), max(brief.delay))), axis=1)
        taps = xp.split(gains.on_line, np.cumsum(brief.delay)[:-1], axis=1)
        from_u = from_u + xp.stack([pasts[:, : each.shape[1]] @ each.T for each in taps], axis=2)
    from_e = from_e + respond_at(Matrices(brief.Phi, brief.Psi, gains.on_internal, 0), points)
    return solve_each(np.eye(inputs, dtype=A.dtype) - from_u, from_e)
