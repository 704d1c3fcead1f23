"""How fast a regulator may be: aim at a settling time, then back off until the plausible plants bear it."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxsylv.core import replace
from jaxsylv.systems import Matrices, free_response, observability

from ..robustness._plausible import Plants, Transients, measure_peaks, measure_size, simulate_loops
from ._synthesis import Brief, Gains, respond_at, respond_controller, synthesise

# A loop is robust if this share of the plausible plants is stable, and 95% of them keep to this peak sensitivity. Under
# LEAST_SHARE there is no design at all.
ROBUST_SHARE, PEAK_LIMIT, LEAST_SHARE = 0.99, 2.0, 0.95
# After its dead time, a loop is to settle in a share of the plant's own settling time, plus a share of that dead time.
# The first leaves room for an error in the gain; any less of the second would take the peak sensitivity near 2.
_PACE, _DELAY_PACE = 0.35, 0.45
_BACK_OFF, _QUICKEST = 2**0.5, 0.7


class Trial(NamedTuple):
    """A design, and each plausible plant's peak sensitivity under it."""

    brief: Brief
    gains: Gains
    peaks: np.ndarray

    @property
    def stable_share(self) -> float:
        """The share of the plants whose loop is stable."""
        return float(np.mean(np.isfinite(self.peaks)))

    @property
    def peak(self) -> float:
        """The peak sensitivity that 95% of the plants keep to."""
        return float(np.quantile(self.peaks, 0.95, method="lower"))

    def respond(self, points: np.ndarray) -> np.ndarray:
        """The controller's response."""
        return respond_controller(self.gains, self.brief, points)


def generate_reference(modes: np.ndarray, samples: int) -> np.ndarray:
    """The signal that a loop's speed is judged by: a step if the exosystem has constants, else one of its own."""
    if np.abs(np.linalg.eigvals(modes) - 1).min() < 1e-4:
        return np.ones(samples)
    signal = free_response(modes, np.eye(len(modes))[0], samples)[0]
    return signal / np.abs(signal).max()


@dataclasses.dataclass(frozen=True)
class Bench:
    """A model, the plausible plants around it, and a brief that lacks only its speed."""

    model: Matrices
    plants: Plants
    brief: Brief
    modes: np.ndarray

    def design(self, time: float, plants: Plants) -> Trial:
        """The design of this speed, tried on these plants."""
        brief = replace(self.brief, time=np.asarray(time, self.model.A.dtype))
        with np.errstate(all="ignore"):
            gains, verified = synthesise(self.model, brief)
            trial = Trial(brief, gains, np.full(len(plants.poles), np.inf))
            return (
                trial._replace(peaks=measure_peaks(plants, trial.respond, self.choose_points(time)))
                if verified
                else trial
            )

    def choose_points(self, time: float) -> np.ndarray:
        """Points on the unit circle that resolve a loop of this speed."""
        return self.plants.choose_points(np.exp(-1 / time) * np.linalg.eigvals(self.modes))

    def simulate(self, trial: Trial, count: int = 1) -> Transients:
        """The first plants' responses, for long enough to see them settle."""
        reference, samples = (
            functools.partial(generate_reference, self.modes),
            3 * max(self.brief.delay) + 30 * trial.brief.time,
        )
        while (
            found := simulate_loops(self.plants.first(count), trial.respond, reference, samples)
        ).measure_settling() > 0.7 * len(found.reference) and samples < 2**14:
            samples *= 4
        return found

    def aim(self, settling: float) -> float:
        """About the `time` that gives this settling time, in samples after the dead time."""
        first = time = max(settling / 5, _QUICKEST)
        for _ in range(3):
            trial = self.design(time, self.plants.first(1))
            if np.isfinite(trial.peak):
                reached = max(self.simulate(trial).measure_settling() - max(self.brief.delay), 1)
                time = float(np.clip(time * settling / reached, max(first / 2, _QUICKEST), 2 * first))
        return time

    def back_off(self, time: float, slowest: float, may_hasten: bool) -> Trial:
        """The first robust design from this speed down. Failing that, the quickest that is nearly the most robust.

        An unstable plant can need a quicker loop than was aimed at, and gets one if it `may_hasten`.
        """
        times = time * _BACK_OFF ** np.arange(max(int(np.log(slowest / time) / np.log(_BACK_OFF)), 0) + 1)
        quicker = time / _BACK_OFF ** np.arange(1, 9 * may_hasten)
        trials = []
        for each in (*times, *quicker[quicker >= _QUICKEST]):
            trials.append(self.design(each, self.plants))
            if trials[-1].stable_share >= ROBUST_SHARE and trials[-1].peak <= PEAK_LIMIT:
                return trials[-1]
        enough = min(max(each.stable_share for each in trials), ROBUST_SHARE)
        safest = [each for each in trials if each.stable_share >= enough]
        return next(each for each in safest if each.peak <= 1.2 * min(other.peak for other in safest))


def suggest_settling(model: Matrices, delay: int, settles: bool) -> float:
    """A moderately quick settling time, in samples after the dead time.

    A plant that does not settle has no pace of its own. It gets the loop that crosses over where inputs of the log's
    size still move the outputs by a fifth of their spread in it.
    """
    if not settles:
        angles = np.geomspace(1e-4, 1, 200)
        strong = measure_size(respond_at(model, np.exp(1j * angles))) > 0.2
        return max(5 / angles[strong].max(initial=0.01 * (not strong.any())), 3 * delay)
    samples = int(min(20 + 8 / (1 - model.radius), 2**17))
    steps = np.cumsum(np.concatenate([model.D[None], observability(model.A, model.C, samples) @ model.B]), axis=0)
    sizes, distances = np.linalg.norm(steps, axis=(1, 2)), np.linalg.norm(steps - steps[-1], axis=(1, 2))
    alone = np.flatnonzero(np.r_[True, distances > 0.05 * max(sizes[-1], sizes.max() / 4)])[-1]
    return float(_PACE * alone + _DELAY_PACE * delay)
