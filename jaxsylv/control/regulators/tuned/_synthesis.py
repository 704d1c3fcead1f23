"""A regulator for a known model: state feedback, forwarding through the internal model, and an observer.

    x̂₊ = A x̂ + B u + L (e − C x̂ − D u)
    η₊ = Φ η + Ψ e
    u  = K x̂ + N (η − Υ x̂)

`K` is an LQ gain. `L` is the Kalman gain for a load at the plant's input, so a slow pole of the plant is moved and not
cancelled. Every weight is the plant's own gain at the loop's frequency, so the loop is the same in any units. The
model holds a rational stand-in for any dead time.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from jaxsylv.core import complex_type, namespace
from jaxsylv.linalg import AnyArray, Matrix, resolvent, solve, solve_small_sylvester, symmetric
from jaxsylv.lmi import optimal_gain
from jaxsylv.systems import Matrices

from ._dead_time import advance, approximate_delays, in_series


class LoopStructure(eqx.Module):
    """All that a design takes beside the plant's matrices and the tuning, in standard units.

    Attributes:
        Phi, Psi: The internal model.
        decay: The largest pole radius allowed.
        weights: The user's `(Q, R)` on the errors and the inputs, in place of the automatic ones.
        delay, sources: For each input of the matrices, its dead time and the plant's input that it is a copy of.
        driven: How many of the plant's inputs the controller drives. The others come last, and are fed forward.
        delay_order: The most states that stand in for one dead time.
        is_direct: Whether the controller acts on the present reading, which saves a sample of delay.
    """

    Phi: Matrix
    Psi: Matrix
    decay: Any
    weights: tuple[Matrix, Matrix] | None
    delay: tuple[int, ...] = eqx.field(static=True)
    sources: tuple[int, ...] = eqx.field(static=True)
    driven: int = eqx.field(static=True)
    delay_order: int = eqx.field(static=True)
    is_direct: bool = eqx.field(static=True)
    method: str = eqx.field(static=True)

    @property
    def measured(self) -> int:
        """How many inputs are fed forward."""
        return max(self.sources) + 1 - self.driven

    @property
    def longest_delay(self) -> int:
        """The longest dead time around the loop."""
        return max(late for late, source in zip(self.delay, self.sources, strict=True) if source < self.driven)


class LoopTuning(NamedTuple):
    """The numbers that are left to choose.

    Attributes:
        time: In samples. The state feedback's loop gain is about 1 at the frequency `1 / time`.
        observer_time: The same for the observer. A quicker one recovers more of the LQ loop's margins.
        integral_time: The time constant, in samples, with which the internal model's modes die out.
        caution: A factor by which both loop gains are lowered, which leaves the work to the internal model.
    """

    time: Any
    observer_time: Any
    integral_time: Any
    caution: Any


class Gains(NamedTuple):
    """A controller in standard units.

    Attributes:
        anti_windup: Moves its state with what a limit takes off `u`.
        loops: The state matrices of the steps' loops, whose poles are those of the whole loop on its model.
    """

    controller: Matrices
    anti_windup: Matrix
    loops: tuple[Matrix, ...]


def weigh_by_gain(plant: Matrices, time: Any) -> Matrix:
    """`Gᴴ G` near the frequency `1 / time`: a weight under which each direction of the input costs what it effects."""
    xp, (A, B, C, D) = namespace(plant, time), plant
    angles = xp.minimum(np.array([0.7, 1, 1.4], A.dtype) / time, 2.5)
    gains = C @ resolvent(A, B, xp.exp(1j * angles).astype(complex_type(A.dtype))) + D
    weight = (gains.conj().mT @ gains).real.mean(axis=0)
    return weight + 0.01 * xp.trace(weight) / len(weight) * xp.eye(len(weight), dtype=weight.dtype)


def feed_back(plant: Matrices, Q: Matrix, R: Matrix, structure: LoopStructure) -> tuple[Matrix, Bool[AnyArray, ""]]:
    """The gain of least cost `yᵀ Q y + uᵀ R u`, and whether it is verified.

    The gain `direct` is the best for the present sample alone, and takes the cross term out of the cost.
    """
    A, B, C, D = plant
    on_inputs = R + D.T @ Q @ D
    direct = -solve(on_inputs, D.T @ Q @ C)
    on_states = symmetric((C + D @ direct).T @ Q @ (C + D @ direct) + direct.T @ R @ direct)
    gain, verified = optimal_gain(A + B @ direct, B, on_states, on_inputs, structure.decay, structure.method)
    return direct + gain, verified


def build_model(plant: Matrices, structure: LoopStructure) -> Matrices:
    """The plant from its driven inputs, behind stand-ins for their dead times.

    For a direct controller it is one sample early. The controller for that model gets the sample back.
    """
    copies = np.flatnonzero(np.less(structure.sources, structure.driven))
    plant, delay = plant._replace(B=plant.B[:, copies], D=plant.D[:, copies]), np.array(structure.delay)[copies]
    if structure.is_direct:
        plant, delay = advance(plant, delay == 0), np.maximum(delay - 1, 0)
    sources = [structure.sources[each] for each in copies]
    return in_series(approximate_delays(delay.tolist(), sources, structure.delay_order, plant.A.dtype), plant)


def synthesise(model: Matrices, structure: LoopStructure, tuning: LoopTuning) -> tuple[Gains, Bool[AnyArray, ""]]:
    """The controller for the model of `build_model`, and whether all three steps are verified."""
    xp, (A, B, C, D), Phi, Psi = namespace(model, structure, tuning), model, structure.Phi, structure.Psi
    outputs, inputs = (xp.eye(size, dtype=A.dtype) for size in D.shape)
    Q, R = structure.weights or (outputs, tuning.caution**2 * weigh_by_gain(model, tuning.time))
    K, stabilised = feed_back(model, Q, R, structure)

    # ζ = η − Υ x obeys ζ₊ = Φ ζ + reach v. With next to no weight on it, its poles are mirrored to `radius²`.
    upsilon = solve_small_sylvester(Phi, A + B @ K, -Psi @ (C + D @ K))
    reach, radius = Psi @ D - upsilon @ B, xp.minimum(xp.exp(-0.5 / tuning.integral_time), structure.decay)
    faint = (1e-3 * (1 - radius)) ** 2 / xp.trace(reach @ solve(R, reach.T)) * xp.eye(len(reach), dtype=A.dtype)
    N, forwarded = optimal_gain(Phi, reach, faint, R, radius, structure.method)

    dual = Matrices(A.T, C.T, B.T, D.T)
    sensor_noise = tuning.caution**2 * weigh_by_gain(dual, tuning.observer_time)
    dual_gain, observed = feed_back(dual, inputs, sensor_noise, structure)
    L = -dual_gain.T

    apart, output = xp.zeros_like(upsilon), xp.hstack([K - N @ upsilon, N])
    state = xp.block([[A - L @ C, apart.T], [apart, Phi]]) + xp.vstack([B - L @ D, 0 * reach]) @ output
    controller = Matrices(state, xp.vstack([L, Psi]), output, xp.zeros_like(D.T))
    controller = advance(controller) if structure.is_direct else controller
    loops = A + B @ K, Phi + reach @ N, A - L @ C
    return Gains(controller, xp.vstack([B - L @ D, -reach]), loops), stabilised & forwarded & observed
