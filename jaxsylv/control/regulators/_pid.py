"""The best PI or PID controller that is as robust as a given regulator."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsylv.core import name_units, with_jax_arrays
from jaxsylv.systems import Matrices, StateSpace, unchecked_system

from ..robustness._plausible import Transients, simulate_loops, winds
from ._speed import Bench, Trial

_FILTER = 10
# A derivative term has to take this much off the error to be worth having.
_WORTH_A_DERIVATIVE = 0.1


class PID(NamedTuple):
    """`u = gain · (1 + 1 / (integral_time s) + derivative_time s / (1 + derivative_time s / 10)) · (setpoint − y)`.

    Attributes:
        loss: Its integrated absolute error after a setpoint step and after a load step, over the regulator's, less 1:
            the mean of the two. It is negative if the PID is the better.
        controller: The same by backward differences, from `e = y − setpoint` like any regulator.
    """

    gain: float
    integral_time: float
    derivative_time: float
    loss: float
    controller: StateSpace

    def __str__(self) -> str:
        unit, verdict = name_units(self.controller.dt).time, "more" if self.loss >= 0 else "less"
        derivative = f", Td = {self.derivative_time:.3g} {unit} filtered at Td/{_FILTER}" * bool(self.derivative_time)
        return (
            f"{'PID' if self.derivative_time else 'PI'} on setpoint − output: Kp = {self.gain:.4g}, Ti = "
            f"{self.integral_time:.3g} {unit}{derivative}; {abs(self.loss):.0%} {verdict} integrated error than "
            "the regulator"
        )


class _Shape(NamedTuple):
    """A PID of unit gain, with its times in samples."""

    integral: float
    derivative: float

    @property
    def pole(self) -> float:
        return self.derivative / (self.derivative + _FILTER)

    def respond(self, points: np.ndarray) -> np.ndarray:
        return (
            1
            + 1 / (self.integral * (1 - 1 / points))
            + _FILTER * self.pole * (1 - 1 / points) / (1 - self.pole / points)
        )

    def realise(self, gain: float) -> Matrices:
        """From `y − setpoint`."""
        size, kick = 1 + bool(self.derivative), _FILTER * self.pole
        C = np.array([[1 / self.integral, kick * (self.pole - 1)]])[:, :size]
        return Matrices(
            np.diag([1, self.pole][:size]),
            np.ones((size, 1)),
            -gain * C,
            np.array([[-gain * (1 + 1 / self.integral + kick)]]),
        )


def match_pid(bench: Bench, trial: Trial, units: float, controller: StateSpace) -> PID | None:
    """The PID of least integrated error with no higher peaks of sensitivity or of noise gain than the regulator has.

    It must keep to that sensitivity on as many plausible plants. `units` takes a gain to the user's units.
    """
    plants, points = bench.plants.first(60), bench.choose_points(float(trial.brief.time))
    responses, own = plants.respond(points)[..., 0, 0], trial.respond(points)[:, 0, 0]
    denominators = plants.find_denominators(points) * (1 - 1 / points)
    effort = np.abs(own / (1 - responses[0] * own)).max()
    standard = bench.simulate(trial)
    # The PID must integrate with the same sign as the regulator does, at the lowest frequency.
    sign = np.sign(own[0].imag)

    def is_robust(shape: _Shape, gain: float, count: int | None) -> bool:
        action = gain * shape.respond(points)
        difference = 1 + responses[:count] * action
        peaks = np.where(
            winds(denominators[:count] * (1 - shape.pole / points) * difference),
            np.inf,
            1 / np.abs(difference).min(axis=1),
        )
        quiet = np.abs(action / difference[0]).max() <= effort
        return bool(
            quiet and np.mean(peaks <= trial.peak) >= 0.95 and np.mean(np.isfinite(peaks)) >= trial.stable_share - 0.02
        )

    def measure_loss(shape: _Shape, gain: float) -> float:
        found = simulate_loops(
            plants.first(1), lambda z: -gain * shape.respond(z)[:, None, None], np.ones, 2 * len(standard.reference)
        )
        return float(np.mean(_integrate_errors(found) / _integrate_errors(standard)) - 1)

    best: dict[bool, tuple[float, _Shape, float]] = {}
    times = (trial.brief.time + max(trial.brief.delay) / 4) * 2 ** np.arange(-2, 6, 0.5)
    for integral, ratio in itertools.product(times.tolist(), (0, 0.1, 0.25)):
        shape = _Shape(integral, ratio * integral)
        gains = (sign * effort * 2 ** -np.arange(0, 12, 0.125)).tolist()
        gain = next((each for each in gains if is_robust(shape, each, 1) and is_robust(shape, each, None)), None)
        if gain is not None:
            best[ratio > 0] = min(best.get(ratio > 0, (np.inf, shape, gain)), (measure_loss(shape, gain), shape, gain))
    if not best:
        return None
    loss, shape, gain = min(
        best.values(), key=lambda each: (1 + each[0]) * (1 + _WORTH_A_DERIVATIVE * bool(each[1].derivative))
    )
    matrices = Matrices(*(each.astype(controller.A.dtype) for each in shape.realise(gain * units)))
    system = with_jax_arrays(unchecked_system(matrices, controller.dt, controller.input_names, controller.output_names))
    return PID(gain * units, shape.integral * controller.dt, shape.derivative * controller.dt, loss, system)


def _integrate_errors(found: Transients) -> np.ndarray:
    return np.array([np.abs(found.errors[0]).sum(), np.abs(found.under_load[0]).sum()])
