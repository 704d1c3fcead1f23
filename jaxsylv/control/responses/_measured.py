"""The measured points beside the model: among the plants that a design is tried on, and for its margins."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ..regulators.tuned._search import Tuner
from ..robustness._margins import Margins, measure_margins
from ..robustness._plausible import Response, find_return_difference, find_sensitivity, measure_size, winds

# A design is tried at no more of the measured frequencies than this: those where the model is worst.
_MOST_POINTS = 400
# In per cent, for a plant whose gain falls as a mass's does over most of the band.
_MASS_OVERSHOOT = 50.0


class Misfit(NamedTuple):
    """The measured plant less its model at some angles, as a share of the model's size there."""

    angles: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, angles: np.ndarray, misfit: np.ndarray, model: np.ndarray) -> "Misfit":
        """From the misfit and the model's response, in the same units."""
        return cls(angles, misfit / _norm(model))

    def add_to(self, responses: np.ndarray, model: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """Responses at any angles, plus the misfit. It runs straight between its points, and fades out beside them."""
        known = np.r_[0.98 * self.angles[0], self.angles, 1.02 * self.angles[-1]]
        shares = np.pad(self.shares, ((1, 1), (0, 0), (0, 0)))
        return responses + np.apply_along_axis(lambda each: np.interp(angles, known, each), 0, shares) * _norm(model)


def _norm(responses: np.ndarray) -> np.ndarray:
    return np.linalg.norm(responses, axis=(1, 2), keepdims=True) + np.finfo(float).tiny


@dataclasses.dataclass(frozen=True, eq=False)
class MeasuredTuner(Tuner):
    """A tuner whose plausible plants also hold what the fit's covariance cannot.

    A third of them carry the misfit, so a resonance that the model leaves out still counts. All but the model are in
    doubt above the band, wholly so from half as high again, so no loop relies on what was not measured.
    """

    misfit: Misfit = dataclasses.field(kw_only=True)

    @functools.cached_property
    def overshoot_goal(self) -> float:
        """A mass cannot be held against a load without overshooting a step, so it is given room."""
        angles = np.geomspace(self.misfit.angles[0], self.misfit.angles[-1], 40)
        gains = _norm(self.plants.first(1).respond(np.exp(1j * angles))[0]).ravel()
        is_mass = np.median(np.diff(np.log(gains)) / np.diff(np.log(angles))) < -1.5
        return _MASS_OVERSHOOT if is_mass else super().overshoot_goal

    @functools.cached_property
    def points(self) -> np.ndarray:
        """Those of any tuner, and the measured ones."""
        own = self.plants.choose_points(20 * self.slowest, np.linalg.eigvals(self.modes))
        worst = np.argsort(-_norm(self.misfit.shares).ravel())[:_MOST_POINTS]
        return np.exp(1j * np.unique(np.r_[np.angle(own), np.minimum(self.misfit.angles[worst], np.angle(own[-1]))]))

    @functools.cached_property
    def responses(self) -> np.ndarray:
        """The plausible plants' responses there."""
        responses, angles = self.plants.respond(self.points), np.angle(self.points)
        responses[1::3] = self.misfit.add_to(responses[1::3], responses[0], angles)
        doubt = np.clip(2 * (angles / self.misfit.angles[-1] - 1), 0, 2)
        turns = np.exp(2j * np.pi * np.random.default_rng(0).random((len(responses) - 1, 1)))
        responses[1:] *= (1 + doubt * turns)[..., None, None]
        return responses


def measure_on_points(plant: Response, controller: Response, misfit: Misfit, dt: float, delay: int) -> Margins:
    """The margins of a loop that is stable on the model `plant`, with the measured points in its place."""

    def list_both(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = (1 + 1e-12) * np.exp(1j * angles)  # The internal model has poles on the circle itself.
        model = plant(points)
        return model, misfit.add_to(model, model, angles), controller(points)

    def loop(angles: np.ndarray) -> np.ndarray:
        _, measured, action = list_both(angles)
        return -measured @ action

    model, measured, action = list_both(
        np.r_[0.98 * misfit.angles[0], misfit.angles, min(1.02 * misfit.angles[-1], np.pi)]
    )
    stable = not winds(find_return_difference(measured, action) / find_return_difference(model, action))
    # As poles next to the circle, the points of the highest sensitivity are sure to be swept.
    worst = misfit.angles[np.argsort(-measure_size(find_sensitivity(measured, action))[1:-1])[:8]]
    return measure_margins(loop, dt, delay=delay, poles=(1 - 1e-9) * np.exp(1j * worst), stable=stable, xp=np)
