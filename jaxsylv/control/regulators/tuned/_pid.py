"""The best PI or PID controller that is as robust as a given regulator."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import name_units, with_jax_arrays
from jaxsylv.systems import Matrices, StateSpace, unchecked_system

from ...robustness._plausible import simulate_loops, winds
from ._search import Trial, Tuner

_FILTER = 10
# A derivative term has to take this much off the error to be worth having.
_WORTH_A_DERIVATIVE = 0.1
# A PID is tried on so many plausible plants, at so many gains from the highest that the estimate bears.
_TRIED, _STEPS_DOWN = 60, 24


class PID(NamedTuple):
    """`u = gain · (1 + 1 / (integral_time s) + derivative_time s / (1 + derivative_time s / 10)) · (setpoint − y)`.

    Attributes:
        loss: Its integrated absolute error after a setpoint step and after a load step, over the regulator's, less 1:
            the mean of the two. It is negative if the PID is the better.
        controller: The same by backward differences, from `e = y − setpoint` like any regulator.
        operating_point: The regulator's, which `deploy` takes as the bias.
    """

    gain: float
    integral_time: float
    derivative_time: float
    loss: float
    controller: StateSpace
    operating_point: Any = None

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


def match_pid(tuner: Tuner, trial: Trial, units: float, like: StateSpace) -> PID | None:
    """The PID of least integrated error with no higher peaks of sensitivity or of noise gain than the regulator has.

    It must keep to that sensitivity on as many plausible plants. `units` takes a gain to the user's units.
    """
    assert trial.feedback is not None
    points, responses = tuner.points, tuner.responses[:_TRIED, :, 0, 0]
    own = trial.feedback(points)[:, 0, 0]
    denominators = tuner.denominators[:_TRIED] * (1 - 1 / points)
    effort = np.abs(own / (1 - responses[0] * own)).max()
    # The PID must integrate with the same sign as the regulator does, at the lowest frequency.
    gains = np.sign(own[0].imag) * effort * 2 ** -np.arange(0, 14, 0.125)

    def measure_peaks(shape: _Shape, action: np.ndarray, plants: slice) -> np.ndarray:
        difference = 1 + responses[plants] * action
        unstable = winds(denominators[plants] * (1 - shape.pole / points) * difference)
        return np.where(unstable, np.inf, 1 / np.abs(difference).min(axis=-1))

    def find_gain(shape: _Shape) -> float | None:
        """The highest that is as robust and as quiet."""
        actions = gains[:, None] * shape.respond(points)
        quiet = np.abs(actions / (1 + responses[0] * actions)).max(axis=1) <= effort
        for index in np.flatnonzero(quiet & (measure_peaks(shape, actions, slice(1)) <= trial.peak))[:_STEPS_DOWN]:
            peaks = measure_peaks(shape, actions[index], slice(None))
            if np.mean(peaks <= trial.peak) >= 0.95 and np.mean(np.isfinite(peaks)) >= trial.stable_share - 0.02:
                return float(gains[index])
        return None

    transform = tuner.choose_transform(trial.tuning, 2**11, longer=4)
    plant = tuner.plants.first(1).respond(transform.points)
    standard = simulate_loops(plant, trial.feedback(transform.points), tuner.modes, transform).integrate_errors()

    def measure_loss(shape: _Shape, gain: float) -> float:
        action = -gain * shape.respond(transform.points)[:, None, None]
        return float(np.mean(simulate_loops(plant, action, tuner.modes, transform).integrate_errors() / standard) - 1)

    times = (float(trial.tuning.time) + tuner.structure.longest_delay / 4) * 2 ** np.arange(-2, 6, 0.5)
    shapes = (_Shape(each, ratio * each) for each, ratio in itertools.product(times.tolist(), (0, 0.1, 0.25)))
    found = [(measure_loss(shape, gain), shape, gain) for shape in shapes if (gain := find_gain(shape))]
    if not found:
        return None
    loss, shape, gain = min(
        found, key=lambda each: (1 + each[0]) * (1 + _WORTH_A_DERIVATIVE * bool(each[1].derivative))
    )
    matrices = Matrices(*(each.astype(like.A.dtype) for each in shape.realise(gain * units)))
    system = with_jax_arrays(unchecked_system(matrices, like.dt, like.input_names[:1], like.output_names))
    return PID(gain * units, shape.integral * like.dt, shape.derivative * like.dt, loss, system)
