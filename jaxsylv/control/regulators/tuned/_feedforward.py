"""Feedforward from measured disturbances `w`: the best that is causal and stable, and its nearest lead, lag and delay.

    u = F w + K (e − H w)

`F` is the LQ optimum for a step in `w`, and `H w` is the error that even `F` leaves. That error is kept from the
feedback `K`, which could only add to it.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Bool

from jaxsylv.core import name_units, namespace
from jaxsylv.linalg import AnyArray
from jaxsylv.systems import Matrices

from ...robustness._plausible import Response, Transform, find_sensitivity, multiply
from ._dead_time import approximate_delays, in_series
from ._search import Trial, Tuner
from ._synthesis import Gains, LoopStructure, LoopTuning, feed_back, weigh_by_gain

# A PLC's block is given at most this much lead for its lag, which is the factor on the disturbance's noise.
_MOST_LEAD = 10


class LeadLag(NamedTuple):
    """`gain · (1 + lead s) / (1 + lag s) · exp(−delay s)`, from a measured disturbance to an input."""

    input: str
    gain: float
    lead: float
    lag: float
    delay: float


class Feedforward(NamedTuple):
    """What feedforward does for one measured disturbance, on the estimate.

    Attributes:
        remaining: The integrated absolute error after a step in it, over the same with feedback alone.
        blocks: For each driven input, the nearest lead, lag and delay, to be added to the feedback's output.
        remaining_with_blocks: As `remaining`, with those blocks in place of the controller's own feedforward.
    """

    measured: str
    remaining: float
    blocks: tuple[LeadLag, ...]
    remaining_with_blocks: float
    dt: float

    def __str__(self) -> str:
        unit = name_units(self.dt).time
        blocks = "; ".join(
            f"to {each.input}, gain {each.gain:.4g}, lead {each.lead:.4g} {unit}, lag {each.lag:.4g} {unit} and delay "
            f"{each.delay:.4g} {unit}"
            for each in self.blocks
        )
        late = " The inputs act too late or too slowly to cancel the rest." * (self.remaining > 0.25)
        return (
            f"A step in {self.measured} leaves {self.remaining:.0%} of the error that feedback alone would.{late} A "
            f"lead-lag block leaves {self.remaining_with_blocks:.0%}: {blocks}."
        )


def add_feedforward(
    feedback: Gains, plant: Matrices, structure: LoopStructure, tuning: LoopTuning
) -> tuple[Gains, Bool[AnyArray, ""]]:
    """The controller from `[e; w]`, and whether its feedforward is verified. The feedback's states come first."""
    xp, dtype, (driven, outputs) = namespace(feedback, plant), plant.A.dtype, feedback.controller.D.shape
    shared = min(structure.delay)  # It delays the error that remains, and has no bearing on `F`.
    delays = [each - shared for each in structure.delay]
    model = in_series(approximate_delays(delays, structure.sources, structure.delay_order, dtype), plant)
    forward, verified = _cancel_steps(model, structure, tuning)
    ahead = [0] * driven + [shared] * outputs
    A, B, C, D = in_series(forward, approximate_delays(ahead, range(len(ahead)), structure.delay_order, dtype))

    # From [e; w] to [e − H w; F w], and from those to u.
    swap = np.block([[np.zeros((outputs, driven)), -np.eye(outputs)], [np.eye(driven, driven + outputs)]]).astype(dtype)
    sort = Matrices(
        A, xp.pad(B, ((0, 0), (outputs, 0))), swap @ C, xp.hstack([np.eye(len(swap), outputs, dtype=dtype), swap @ D])
    )
    K = feedback.controller
    add = K._replace(B=xp.pad(K.B, ((0, 0), (0, driven))), D=xp.hstack([K.D, np.eye(driven, dtype=dtype)]))
    anti_windup = xp.pad(feedback.anti_windup, ((0, len(A)), (0, 0)))
    return Gains(in_series(sort, add), anti_windup, (*feedback.loops, A)), verified


def _cancel_steps(model: Matrices, structure: LoopStructure, tuning: LoopTuning) -> tuple[Matrices, Bool[AnyArray, ""]]:
    """`[F; H]`, which minimise `Σ y² + ρ Δu²` after a step in `w`. `ρ` makes them as quick as the observer.

    That is the cost `Σ (Σ y)² + ρ u²` after an impulse. So it is an LQ problem on the model, the sum of its outputs,
    and `w` as a state that lasts for one sample.
    """
    xp, (A, B, C, D), driven = namespace(model), model, structure.driven
    (outputs, states), measured = C.shape, structure.measured
    identity = np.eye(outputs, dtype=A.dtype)
    to_sum = xp.hstack([C, identity, D[:, driven:]])
    to_states = xp.hstack([A, xp.zeros_like(C.T), B[:, driven:]])
    whole_A = xp.pad(xp.vstack([to_states, to_sum]), ((0, measured), (0, 0)))
    whole_B = xp.pad(xp.vstack([B, D])[:, :driven], ((0, measured), (0, 0)))
    summed = Matrices(whole_A, whole_B, to_sum, D[:, :driven])
    gain, verified = feed_back(summed, identity, weigh_by_gain(summed, tuning.observer_time), structure)
    to_output = xp.hstack([C, 0 * identity, D[:, driven:]]) + D[:, :driven] @ gain
    closed = (whole_A + whole_B @ gain)[: states + outputs]
    return Matrices.from_block(xp.vstack([closed, gain, to_output]), states + outputs), verified


def respond_to_measured(tuner: Tuner, trial: Trial, forward: Response, points: np.ndarray, count: int) -> np.ndarray:
    """From `w` to the errors of the first plausible plants, under the feedback and this feedforward."""
    assert trial.feedback is not None
    stable = np.flatnonzero(np.isfinite(trial.peaks))[:count]
    of_u, of_w = np.split(tuner.all_plants.select(stable).respond(points), [tuner.structure.driven], axis=-1)
    return multiply(find_sensitivity(of_u, trial.feedback(points)), multiply(of_u, forward(points)) + of_w)


def choose_horizon(tuner: Tuner, trial: Trial) -> Transform:
    """One that sees the estimate's loop recover from a step in `w`, whose path may be far slower than the loop."""
    slow = np.abs(tuner.plants.poles[0])
    lags = 1 / (1 - slow[(1 - slow) * tuner.slowest > 1])
    loop = tuner.choose_transform(trial.tuning, 2**12)
    return Transform.spanning(loop.rows * loop.stride + 2 * max(tuner.structure.delay) + 8 * lags.max(initial=0), 2**12)


def measure_remaining(tuner: Tuner, trial: Trial, forward: Response) -> np.ndarray:
    """For a step in each disturbance, the estimate's integrated absolute error over the same without feedforward."""
    transform = choose_horizon(tuner, trial)
    told, untold = (
        np.abs(transform.apply(respond_to_measured(tuner, trial, each, transform.points, 1), np.ones(transform.rows)))
        for each in (forward, lambda points: 0 * forward(points))
    )
    return told.sum(axis=(0, 1, 2)) / untold.sum(axis=(0, 1, 2))


def respond_blocks(blocks: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The response of `(gain, lead, lag, delay)`, given on the first axis, by backward differences."""
    (gain, lead, lag, delay), z = blocks, points.reshape(-1, *[1] * (blocks.ndim - 1))
    return gain * (1 + lead * (1 - 1 / z)) / (1 + lag * (1 - 1 / z)) * z**-delay


def fit_blocks(tuner: Tuner, trial: Trial) -> np.ndarray:
    """`(4, driven inputs, disturbances)`: the blocks that leave the least squared error after a step in `w`."""
    assert trial.feedback is not None
    points, driven = tuner.points, tuner.structure.driven
    of_u, of_w = np.split(tuner.all_plants.first(1).respond(points)[0], [driven], axis=-1)
    weights = np.sqrt(np.gradient(np.angle(points))) / np.abs(points - 1)
    weighted = weights[:, None, None] * find_sensitivity(of_u, trial.feedback(points))
    gains = -(np.linalg.pinv(of_u[0]) @ of_w[0]).real  # At the lowest frequency, so also for integrators.
    scale = float(trial.tuning.time) + max(tuner.structure.delay)

    def fit(gain: np.ndarray, effect: np.ndarray) -> np.ndarray:
        def unpack(flat: np.ndarray) -> np.ndarray:
            ratio, lag, delay = flat.reshape(3, driven)
            return np.array([gain, ratio * scale * lag, scale * lag, scale * delay])

        def errors(flat: np.ndarray) -> np.ndarray:
            left = weighted @ (of_u @ respond_blocks(unpack(flat), points)[..., None] + effect)
            return np.r_[left.real.ravel(), left.imag.ravel()] / np.linalg.norm(weighted @ effect)

        bounds = 0, np.repeat([_MOST_LEAD, np.inf, np.inf], driven)
        starts = (0.5, 3, 0.01), (0.5, 1, 0.8), (2, 0.5, 0.01)
        fits = (scipy.optimize.least_squares(errors, np.repeat(each, driven), bounds=bounds) for each in starts)
        gain, *times = unpack(min(fits, key=lambda each: each.cost).x)
        return np.array([gain, *np.round(times, 1)])

    return np.stack([fit(gains[:, each], of_w[..., [each]]) for each in range(of_w.shape[-1])], axis=-1)
