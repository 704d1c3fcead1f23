"""Choosing a regulator's tuning: the best recovery from a load that the plausible plants and the sensors' noise bear.

The cost of a tuning is the logarithm of its integrated error after a load at the plant's input, plus

    price · log(figure / goal)     for each figure over its goal: peak sensitivity, overshoot, noise gain, settling time

A loop that passes a limit, on the plausible plants or on the noise, loses to any that does not.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxsylv.systems import Matrices

from ...robustness._plausible import (
    Plants,
    Response,
    Transform,
    Transients,
    find_return_difference,
    find_sensitivity,
    has_constant,
    measure_peaks,
    prepare_response,
    simulate_loops,
)
from ._synthesis import LoopStructure, LoopTuning, build_model, synthesise

# The limits. A loop is robust if this share of the plausible plants is stable, and 95% of them keep to this peak
# sensitivity. The sensors' noise may move an input by this share of the test's own move, as a standard deviation.
ROBUST_SHARE, PEAK_LIMIT, NOISE_LIMIT = 0.99, 2.0, 0.5
# The search keeps inside those: the draws measure the peak only roughly, and a move may have been made in two steps.
_PEAK_AIM, _NOISE_AIM = 0.97 * PEAK_LIMIT, 0.45 * NOISE_LIMIT
# The goals: the estimate's peak sensitivity, the overshoot in per cent, and the share of the test's move by which noise
# of the sensors' size could move an input if it all lay at the worst frequency.
_PEAK_GOAL, _OVERSHOOT_GOAL, _NOISE_GOAL = 1.6, 16.0, 0.2
# The goal for the settling time: a share of the plant's own, plus a share of the dead time that no loop can hasten.
_PACE, _DELAY_PACE = 0.8, 0.6
# A goal gives way where 1% on it buys 7% on the load's error. A settling time that was asked for is dearer.
_PRICE, _PRICE_IF_ASKED, _PRICE_OF_A_LIMIT = 7.0, 25.0, 40.0

# The shapes that are tried, as tunings of unit time. Each is then slowed or hastened in these steps, in octaves.
_SHAPES = (
    *(LoopTuning(1, 0.3, integral_time, 1) for integral_time in (5, 10, 20, 2.5, 1.25)),
    LoopTuning(1, 0.08, 8, 1),
    LoopTuning(1, 0.3, 1, 6),
)
_COARSE, _FINE = (1, 1 / 2), (1 / 4, 1 / 8)
_QUICKEST, _NEGLIGIBLE = 0.25, 1e-3
# The search tries a tuning on so many plants, and simulates so many. Its winner is then tried on all.
_TRIED, _SIMULATED = 60, 8


class _Place(NamedTuple):
    """A shape, and the binary logarithm of its time."""

    shape: LoopTuning
    octave: float

    @property
    def tuning(self) -> LoopTuning:
        *times, caution = self.shape
        return LoopTuning._make([*(each * 2**self.octave for each in times), caution])

    def slowed(self, octaves: float) -> "_Place":
        return _Place(self.shape, self.octave + octaves)


class Trial(NamedTuple):
    """A tuning, and how its loop does.

    Attributes:
        feedback: The controller's response. It is `None` if the design failed.
        peaks: Each plausible plant's peak sensitivity; infinity if its loop is unstable.
        noise: Per input, the standard deviation that the sensors' noise gives it, over the test's own move.
    """

    tuning: LoopTuning
    feedback: Response | None
    peaks: np.ndarray
    noise: np.ndarray
    cost: float

    @property
    def stable_share(self) -> float:
        """The share of the plants whose loop is stable."""
        return float(np.mean(np.isfinite(self.peaks)))

    @property
    def peak(self) -> float:
        """The peak sensitivity that 95% of the plants keep to."""
        return float(np.quantile(self.peaks, 0.95, method="lower"))

    @property
    def is_robust(self) -> bool:
        """Whether the plausible plants keep to the limits."""
        return self.stable_share >= ROBUST_SHARE and self.peak <= PEAK_LIMIT


@dataclasses.dataclass(frozen=True, eq=False)
class Tuner:
    """A plant and the plausible ones around it, on which tunings are tried. All is in standard units and in samples.

    Attributes:
        plant: The matrices that `structure` describes.
        all_plants: With all their inputs, the measured ones last.
        noise: `(driven inputs, outputs)`: each sensor's noise over each input's move in the test.
        slowest: The longest time to try.
        settling: The settling time that was asked for, if any.
    """

    plant: Matrices
    structure: LoopStructure
    all_plants: Plants
    noise: np.ndarray
    slowest: float
    settling: float | None = None

    @property
    def overshoot_goal(self) -> float:
        """In per cent."""
        return _OVERSHOOT_GOAL

    @functools.cached_property
    def plants(self) -> Plants:
        """The plausible plants, from the driven inputs."""
        return self.all_plants.from_inputs(range(self.structure.driven))

    @functools.cached_property
    def modes(self) -> np.ndarray:
        """The matrix of one copy of the internal model."""
        size = len(self.structure.Phi) // self.structure.Psi.shape[1]
        return self.structure.Phi[:size, :size]

    @functools.cached_property
    def points(self) -> np.ndarray:
        """The points of the unit circle at which loops are judged."""
        return self.plants.choose_points(20 * self.slowest, np.linalg.eigvals(self.modes))

    @functools.cached_property
    def responses(self) -> np.ndarray:
        """The plausible plants' responses there."""
        return self.plants.respond(self.points)

    @functools.cached_property
    def denominators(self) -> np.ndarray:
        """See `Plants.find_denominators`."""
        return self.plants.find_denominators(self.points)

    @functools.cached_property
    def _model(self) -> Matrices:
        return build_model(self.plant, self.structure)

    @functools.cached_property
    def _model_response(self) -> np.ndarray:
        """That of the plant with its stand-ins for dead time, on which every verified design is stable."""
        return prepare_response(self._model)(self.points) / self.points[:, None, None] ** self.structure.is_direct

    @functools.cached_property
    def _settling_goal(self) -> float:
        """Infinite for a plant that does not settle, and so has no pace of its own."""
        radius, delay = np.abs(self.plants.poles[0]).max(initial=0), self.structure.longest_delay
        if not (1 - radius) * self.slowest > 1 or not has_constant(self.modes):
            return np.inf
        transform = Transform.spanning(2 * delay + 20 / (1 - radius), 2048)
        steps = transform.apply(self.plants.first(1).respond(transform.points)[0], np.ones(transform.rows))
        sizes, distances = np.linalg.norm(steps, axis=(1, 2)), np.linalg.norm(steps - steps[-1], axis=(1, 2))
        rows = np.flatnonzero(np.r_[True, distances > 0.05 * max(sizes[-1], sizes.max() / 4)])[-1]
        return max(_PACE * rows * transform.stride + _DELAY_PACE * delay, delay + 3)

    def choose_transform(self, tuning: LoopTuning, rows: int, longer: float = 1) -> Transform:
        """One that lasts until a loop with this tuning should be at rest."""
        samples = 8 * longer * float(2 * tuning.time + tuning.integral_time + self.structure.longest_delay + 2)
        angle = 0 if has_constant(self.modes) else np.angle(np.linalg.eigvals(self.modes)).max()
        return Transform.spanning(samples, rows, angle)

    def simulate(self, trial: Trial, plants: Plants, rows: int = 2**13) -> Transients:
        """The responses of these plants, for long enough to see the first one settle."""
        assert trial.feedback is not None
        for longer in (1, 4, 16):
            transform = self.choose_transform(trial.tuning, rows, longer)
            points = transform.points
            found = simulate_loops(plants.respond(points), trial.feedback(points), self.modes, transform)
            if found.measure_settling() < 0.7 * transform.rows * transform.stride:
                break
        return found

    def try_tuning(self, tuning: LoopTuning, count: int | None = None) -> Trial:
        """The design with this tuning, tried on the first so many plants."""
        tuning = LoopTuning(*(np.asarray(each, self.plant.A.dtype) for each in tuning))
        responses, denominators = self.responses[:count], self.denominators[:count]
        gains, verified = synthesise(self._model, self.structure, tuning)
        failed = Trial(tuning, None, np.full(len(responses), np.inf), np.full(len(self.noise), np.nan), np.inf)
        if not verified:
            return failed
        feedback = prepare_response(gains.controller)
        action = feedback(self.points)
        stable = denominators[0] * find_return_difference(self._model_response, action)
        if not measure_peaks(responses[:1], denominators[:1], action, stable)[0] < np.inf:
            return failed
        spectra = np.sum(np.abs(action @ find_sensitivity(responses[0], action) * self.noise) ** 2, axis=2)
        angles = np.angle(self.points)
        noise = np.sqrt(np.diff(angles) @ (spectra[1:] + spectra[:-1]) / (2 * np.pi))
        trial = Trial(tuning, feedback, measure_peaks(responses, denominators, action, stable), noise, np.inf)
        return trial._replace(cost=self._price_limits(trial) + self._price_goals(trial, np.sqrt(spectra.max())))

    def _price_limits(self, trial: Trial) -> float:
        """Each limit that is passed has a price of its own, and one more that grows with the excess."""
        stable = trial.peaks[np.isfinite(trial.peaks)]
        excesses = (
            10 * max(ROBUST_SHARE - trial.stable_share, 0),
            _measure_excess(min(trial.peak, stable.max()), _PEAK_AIM),
            _measure_excess(trial.noise.max(), _NOISE_AIM),
        )
        return _PRICE_OF_A_LIMIT * sum(1 + each for each in excesses if each)

    def _price_goals(self, trial: Trial, noise_gain: float) -> float:
        stable = np.flatnonzero(np.isfinite(trial.peaks))[:_SIMULATED]
        found = self.simulate(trial, self.plants.select(stable), 512)
        settling = max(found.measure_settling(), 1)
        cost = np.log(found.integrate_errors()[1]) + _PRICE * (
            _measure_excess(trial.peaks[0], _PEAK_GOAL)
            + _measure_excess(found.list_overshoots().max(), self.overshoot_goal)
            + _measure_excess(noise_gain, _NOISE_GOAL)
        )
        if self.settling is None:
            return cost + _PRICE * _measure_excess(settling, self._settling_goal)
        # Of the loops that settle in the time asked for, the gentle ones are meant.
        effort = np.abs(found.inputs[0]).max()
        return cost + _PRICE_IF_ASKED * abs(np.log(settling / self.settling)) + 2 * np.log(effort)

    def search(self) -> Trial:
        """The tuning of least cost: each shape's best time roughly, the best two finely, and the best on all plants."""

        @functools.cache
        def attempt(place: _Place, count: int | None = _TRIED) -> Trial:
            return self.try_tuning(place.tuning, count)

        def descend(place: _Place, steps: tuple[float, ...], count: int | None = _TRIED) -> _Place:
            for step in (sign * each for each in steps for sign in (1, -1)):
                while _QUICKEST <= (following := place.slowed(step)).tuning.time <= self.slowest:
                    if not attempt(following, count).cost < attempt(place, count).cost - _NEGLIGIBLE:
                        break
                    place = following
            return place

        def back_off(place: _Place, count: int | None = _TRIED) -> _Place:
            """The best of the ever slower ones up to the first that is robust."""
            ladder = [place]
            while not attempt(ladder[-1], count).is_robust and 2 * ladder[-1].tuning.time <= self.slowest:
                ladder.append(ladder[-1].slowed(1))
            return min(ladder, key=lambda each: attempt(each, count).cost)

        with np.errstate(all="ignore"):
            octave, rough = np.floor(np.log2(self._guess_time())), []
            for shape in _SHAPES:
                rough.append(descend(back_off(_Place(shape, octave)), _COARSE))
                rough.sort(key=lambda each: attempt(each).cost)
                octave = rough[0].octave
            best = min((descend(each, _FINE) for each in rough[:2]), key=lambda each: attempt(each).cost)
            if attempt(best, None).cost > attempt(best).cost + _NEGLIGIBLE:
                best = descend(back_off(best, None) if attempt(best).is_robust else best, _FINE, None)
            return attempt(best, None)

    def _guess_time(self) -> float:
        """A time on the quick side of what the dead time and the noise will allow."""
        loud = np.abs(self.responses[0]).max(axis=(1, 2)) * _NOISE_GOAL > self.noise.max()
        time = max(self.structure.longest_delay / 8, 1 / np.angle(self.points[loud]).max(initial=1 / self.slowest))
        return np.clip((self.settling or 0) / 20 + time, 1, self.slowest)


def _measure_excess(figure: float, goal: float) -> float:
    return float(np.log(figure / goal)) if figure > goal else 0.0
