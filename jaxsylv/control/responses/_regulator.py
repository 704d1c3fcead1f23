"""The regulator for a measured frequency response, designed on its fit."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from jaxsylv.core import InputError, deliver, is_traced, on_host, one_thread, portable, replace, with_jax_arrays
from jaxsylv.data import FrequencyResponse, as_response
from jaxsylv.estimation.responses import ResponseEstimate, check_alike, refit_response
from jaxsylv.systems import Matrices

from ..regulators.tuned._on_model import ModelRegulator, assemble, make_tuner, measure_evidence
from ..regulators.tuned._search import Tuner
from ..regulators.tuned._synthesis import LoopStructure
from ..robustness._margins import Margins
from ..robustness._plausible import prepare_response
from ._measured import MeasuredTuner, Misfit, measure_on_points
from ._plant import Sampling, measure_misfit

_FIGURES = ("evidence", "stable_share", "robust_peak", "settling_time", "overshoot", "input_noise")


class ResponseRegulator(ModelRegulator):
    """A regulator from a measured frequency response. See `ModelRegulator` for its figures.

    Attributes:
        data: The samples that it was designed from.
        residual: The fit's relative error.
    """

    data: FrequencyResponse = eqx.field(kw_only=True)
    estimate: ResponseEstimate = eqx.field(repr=False, kw_only=True)
    sampling: Sampling = eqx.field(repr=False, kw_only=True)

    @property
    def delay(self) -> tuple[int, ...]:
        """For each input, the whole samples of dead time."""
        return self.structure.delay

    @property
    def measured_margins(self) -> Margins:
        """The margins with the measured points in place of the model, which serves only beside the band."""
        misfit, plant, controller = self._list_parts()
        with one_thread():
            return with_jax_arrays(measure_on_points(plant, controller, misfit, self.plant.dt, self.sampling.lag))

    def sweep_loop(self) -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Frequencies in rad/s, and the loop `L = −P K` there: on the model, and then at the measured points."""
        misfit, plant, controller = self._list_parts()
        angles = np.unique(np.r_[np.angle(self._recall()[0].points), np.geomspace(misfit.angles[0], np.pi, 1500)])
        points, measured = ((1 + 1e-12) * np.exp(1j * each) for each in (angles, misfit.angles))
        at_points = misfit.add_to(plant(measured), plant(measured), misfit.angles)
        return (
            (angles / self.plant.dt, -plant(points) @ controller(points)),
            (misfit.angles / self.plant.dt, -at_points @ controller(measured)),
        )

    def refit(self, record: Any, *, throw: bool = True) -> "ResponseRegulator":
        """The design from another response of the same channels, with the same model structure and tuning.

        It works under `jit`, `vmap` and `grad`. It does not tune again, so its `stable_share` may be low.
        """
        data = check_alike(as_response(record), self.data, self.estimate)
        with one_thread():
            estimate, status = refit_response(self.estimate, data)
            fields = list_fields(estimate, self.sampling, data, self.structure, self.tuning, status)
            again = replace(self, **fields | dict.fromkeys(_FIGURES), warnings=())
            if not is_traced(again) and again.ok:
                tuner = prepare_tuner(*on_host((estimate, self.sampling, data, self.structure)))
                with np.errstate(all="ignore"):
                    trial = tuner.try_tuning(on_host(self.tuning))
                again = replace(again, **measure_evidence(tuner, trial, self.plant.dt, 1.0))
        return deliver(again, throw)

    def _list_parts(self) -> tuple[Misfit, Any, Any]:
        """The misfit, and the responses of the plant and the controller, in the user's units."""
        if is_traced(self) or np.ndim(self.status) or not self.ok:
            raise InputError("The measured points need a single, concrete design that is ok.")
        rational = prepare_response(Matrices.of(getattr(self.plant, "rational", self.plant)))

        def plant(points: np.ndarray) -> np.ndarray:
            return rational(points) / points[:, None, None] ** self.sampling.lag

        angles, misfit = measure_misfit(on_host(self.estimate), self.data, self.plant.dt)
        return (
            Misfit.of(angles, misfit, plant(np.exp(1j * angles))),
            plant,
            prepare_response(Matrices.of(self.controller)),
        )


@portable
def list_fields(
    estimate: ResponseEstimate,
    sampling: Sampling,
    data: FrequencyResponse,
    structure: LoopStructure,
    tuning: Any,
    status: Any,
) -> dict[str, Any]:
    """The fields of the design for this estimate, but for its evidence."""
    own = {"data": data, "estimate": estimate, "sampling": sampling, "residual": estimate.error}
    return assemble(sampling.describe(estimate, data), structure, tuning, status) | own


def prepare_tuner(
    estimate: ResponseEstimate,
    sampling: Sampling,
    data: FrequencyResponse,
    structure: LoopStructure,
    settling_time: float | None = None,
) -> Tuner:
    """The tuner for a concrete estimate. No loop is much slower than the lowest frequency measured."""
    model, (angles, misfit) = sampling.describe(estimate, data), measure_misfit(estimate, data, sampling.dt)
    silent = np.zeros((len(model.of_u), len(model.of_y)))
    tuner = make_tuner(model, structure, [sampling.draw(estimate)], silent, 10 / angles[0], settling_time)
    own = tuner.plants.first(1).respond(np.exp(1j * angles))[0]
    standard = Misfit.of(angles, misfit * sampling.of_u / sampling.of_y[:, None], own)
    return MeasuredTuner(*(getattr(tuner, field.name) for field in dataclasses.fields(tuner)), misfit=standard)
