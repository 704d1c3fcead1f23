"""The regulator for a noisy log of inputs and outputs, designed on its estimate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsylv.core import Status, deliver, is_traced, on_host, one_thread, replace
from jaxsylv.data import Records
from jaxsylv.estimation import Estimate, OperatingPoint, draw_plausible, refit_estimate
from jaxsylv.screening import Fault, check_alike, screen_again
from jaxsylv.systems import static_system

from .tuned._on_model import Model, ModelRegulator, assemble, make_tuner, measure_evidence
from .tuned._pid import PID
from .tuned._search import Trial, Tuner
from .tuned._synthesis import LoopStructure

_DRAWS = 200
# No sensor is taken to be better than this share of its output's spread, so that a clean log gets a finite gain.
_LEAST_NOISE = 0.003
_FIGURES = "evidence", "stable_share", "robust_peak", "settling_time", "overshoot", "input_noise"


class LogOptions(NamedTuple):
    """What a design from a log keeps for its `refit`.

    Attributes:
        inputs, measured: The names of the record's inputs, and the numbers of those that no controller can move.
        reading_age: The mean age of a slow sensor's reading, in samples. To the loop it is more dead time.
        is_guess: Whether the log leaves the model a guess.
    """

    inputs: tuple[str, ...]
    measured: tuple[int, ...]
    screen: bool
    feedthrough: bool | None
    reading_age: int
    is_guess: bool


class EstimatedRegulator(ModelRegulator):
    """A regulator from a noisy log. See `ModelRegulator` for its figures.

    Attributes:
        stable_share, robust_peak: They are NaN if the model is a guess, since the plausible plants are one too.
        delay: For each of the record's inputs, its longest dead time in samples.
        rivals: Other estimates that fit the log about as well. Some plausible plants come from those.
        lag: A lag with which `regulate` would run the paper's Algorithm 2 on this log instead.
    """

    delay: tuple[int, ...] = eqx.field(static=True)
    estimate: Estimate = eqx.field(repr=False)
    samples: tuple[int, ...] = eqx.field(static=True, repr=False)
    faults: tuple[Fault, ...] = eqx.field(static=True, repr=False)
    options: LogOptions = eqx.field(static=True, repr=False)
    rivals: tuple[Estimate, ...] = eqx.field(default=(), repr=False)

    @property
    def brief(self) -> LoopStructure:
        """An older name of `structure`."""
        return self.structure

    @property
    def operating_point(self) -> OperatingPoint:
        """The driven inputs and the outputs, in the log's own values, about which the plant was estimated."""
        u, y = self.estimate.operating_point
        return OperatingPoint(u[..., np.setdiff1d(range(u.shape[-1]), self.options.measured)], y)

    @property
    def measured_point(self) -> Float[Array, " measured"]:
        """The measured inputs at the operating point."""
        return self.estimate.operating_point.u[..., np.array(self.options.measured, int)]

    @property
    def pid(self) -> PID | None:
        """For one loop and constant references, the best PI or PID that is as robust; found when read."""
        found = super().pid
        return None if found is None else found._replace(operating_point=self.operating_point)

    def refit(self, record: Records, *, throw: bool = True) -> "EstimatedRegulator":
        """The design from another log of the same signals, with the same options, model structure and tuning.

        It works under `jit`, `vmap` and `grad`. It does not tune again, so a concrete result's `stable_share` may be
        low. Traced records cannot be screened: if they are as long as this design's, the same rows are left out.
        """
        options, outputs = self.options, self.plant.output_names
        like = static_system(np.zeros((len(outputs), len(options.inputs)), np.float32), self.plant.dt, None, None)
        records, screening = screen_again(
            check_alike(record, like), self.samples, self.faults, options.screen, options.feedthrough, options.measured
        )
        with one_thread():
            estimate, status = refit_estimate(self.estimate, records)
            status = Status.NOT_EXCITED if screening.unexcited else status
            model = describe_estimate(estimate, options, outputs, self.plant.dt)
            fields = assemble(model, self.structure, self.tuning, status) | describe_fit(estimate)
            again = replace(self, **fields | dict.fromkeys(_FIGURES) | {"lag": self.lag})
            again = replace(again, rivals=(), warnings=screening.warnings)
            if not is_traced(again) and again.ok:
                model, structure, estimate = on_host((model, self.structure, estimate))
                tuner = prepare_tuner(model, structure, estimate, (), sum(each.samples for each in records))
                with np.errstate(all="ignore"):
                    again = add_evidence(again, tuner, tuner.try_tuning(on_host(self.tuning)))
        return deliver(again, throw, lambda: screening.unexcited)


def describe_estimate(estimate: Estimate, options: LogOptions, outputs: tuple[str, ...], dt: float) -> Model:
    """The estimate as a design takes it."""
    delay, units = tuple(each + options.reading_age for each in estimate.delay), estimate.units
    signals = options.inputs, outputs, options.measured
    return Model(estimate.standard_plant, delay, estimate.sources, units.u, units.y, dt, *signals)


def describe_fit(estimate: Estimate) -> dict[str, Any]:
    """The fields that come from the estimate alone."""
    return {"estimate": estimate, "residual": estimate.noise.max()}


def prepare_tuner(
    model: Model,
    structure: LoopStructure,
    estimate: Estimate,
    rivals: Sequence[Estimate],
    samples: int,
    settling_time: float | None = None,
) -> Tuner:
    """The tuner for a concrete estimate from so many samples. No loop is slower than its log is long."""
    age = model.delay[0] - estimate.delay[0]
    draws = [each._replace(delay=each.delay + age) for each in draw_plausible(estimate, rivals, _DRAWS)]
    # To a loop, noise that is held for some samples is as much stronger as it is rarer.
    noise = np.maximum(estimate.noise, _LEAST_NOISE) * (1 + 2 * age) ** 0.5 / estimate.move[:, None]
    return make_tuner(model, structure, draws, noise, samples, settling_time)


def add_evidence(design: EstimatedRegulator, tuner: Tuner, trial: Trial) -> EstimatedRegulator:
    """The design, with how it does on the estimate and on the plausible plants."""
    moves = np.delete(np.asarray(design.estimate.move * design.estimate.units.u), design.options.measured)
    figures = measure_evidence(tuner, trial, design.plant.dt, moves)
    if design.options.is_guess:
        figures |= {name: np.nan * figures[name] for name in ("stable_share", "robust_peak")}
    return replace(design, **figures)
