"""What the reduction of a frequency response returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import (
    InputError,
    Result,
    Status,
    as_count,
    deliver,
    first_failure,
    format_rows,
    is_traced,
    namespace,
    nan_unless,
    on_host,
    one_thread,
    portable,
    with_jax_arrays,
)
from jaxsylv.data import FrequencyResponse, as_response
from jaxsylv.estimation import Intervals
from jaxsylv.estimation.responses import (
    ResponseEstimate,
    check_alike,
    draw_responses,
    measure_response_intervals,
    refit_response,
)
from jaxsylv.systems import Matrices, StateSpace, points_at

from ._interpolate import Selection, interpolate_samples
from ._passivity import find_active_bands
from ._summary import summarise_response


class ResponseReduction(Result):
    """A model of a measured frequency response. `print(result.summary())` puts it in words.

    Attributes:
        model: Continuous, unless the data has a `dt`.
        error: The distance from the samples, relative to their size, under the weights of the fit.
        data: The samples that it was fitted to.
        points, directions: If it interpolates, where, conjugates included; and the input direction matched at each.
        mismatch: How far it is from the samples there, relative to their size.
        order_errors: If the order was proposed, the error at orders 1, 2, … that it was chosen by.
        estimate: The free fit. An interpolant comes from a `pinned` one, but its plausible plants are the free fit's.
    """

    model: StateSpace
    error: Float[Array, ""]
    data: FrequencyResponse
    estimate: ResponseEstimate = eqx.field(repr=False)
    pinned: ResponseEstimate | None = eqx.field(default=None, repr=False)
    selection: Selection | None = eqx.field(default=None, repr=False)
    points: Complex[Array, " order"] | None = None
    directions: Complex[Array, "order inputs"] | None = None
    mismatch: Float[Array, ""] | None = None
    order_errors: Float[Array, " orders"] | None = None

    @property
    def order(self) -> int:
        """The model's number of states, those of a sampled model's delay line included."""
        return self.model.order

    @property
    def interpolates(self) -> bool:
        """Whether the model passes through the samples at `points`."""
        return self.selection is not None

    @property
    def delay(self) -> Any:
        """The pure delay: in seconds if the model is continuous, and otherwise in samples, for each input."""
        if self.data.dt:
            return (self.estimate.lag,) * len(self.data.input_names)
        return 0.0 if self.model.dead_time is None else self.model.dead_time

    @property
    def active_bands(self) -> tuple[tuple[float, float, float], ...] | None:
        """For S-parameters, `(low, high, largest gain)` for each band in rad/s where the model is not passive."""
        if not self.data.scattering:
            return None
        self._require_concrete("Passivity")
        return find_active_bands(Matrices.of(getattr(self.model, "rational", self.model)), self.data.dt)

    @property
    def passive(self) -> bool | None:
        """For S-parameters, whether the model is stable and gives out no more power than it takes, at any frequency."""
        if not self.data.scattering:
            return None
        return not self.active_bands and is_settling(self.model)

    def draw(self, key: Any, count: int = 400) -> StateSpace:
        """Plausible plants: a `StateSpace` whose matrices have a leading axis of `count`.

        They follow the fit's covariance, widened if the errors show that the model is too simple. `key` is a JAX key or
        an integer seed.
        """
        key = jax.random.key(key) if isinstance(key, int | np.integer) else key
        if not isinstance(key, jax.Array) or key.size > 2:
            raise InputError("key must be one JAX key, such as jax.random.key(0), or an integer seed.")
        shape = as_count(count, "count", 1, 10**6), self.estimate.point.size + self.estimate.readout.size
        with one_thread():
            plants, points = draw_responses(self.estimate, jax.random.normal(key, shape, self.estimate.point.dtype))
        return with_jax_arrays(self.estimate.name(plants, points, self.data))

    def intervals(self, confidence: float = 0.95) -> Intervals:
        """The steady-state gain, the modes and the delay, each with its interval."""
        self._require_concrete("An interval")
        if not 0 < confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, not {confidence}.")
        with one_thread():
            return measure_response_intervals(on_host(self.estimate), confidence)

    def summary(self) -> str:
        """What an engineer wants to know of the model."""
        return format_rows([*summarise_response(self), *(("warning", each) for each in self.warnings)])

    def refit(self, data: Any, *, throw: bool = True) -> "ResponseReduction":
        """The result for another response of the same channels, with the same choices and starting from this one.

        It works under `jit`, `vmap` and `grad`. A delay that was found is fitted again, unless it is in whole samples.
        """
        data = check_alike(as_response(data), self.data, self.estimate)
        with one_thread():
            estimate, status = refit_response(self.estimate, data)
            pinned, verdict = (None, status) if self.pinned is None else refit_response(self.pinned, data)
            status = first_failure((status != Status.OK, status), (verdict != Status.OK, verdict))
            again = assemble(estimate, pinned, self.selection, data, status)
        return deliver(again, throw, lambda: _REFIT_ADVICE.get(Status(int(again.status)), ""))

    def _require_concrete(self, what: str) -> None:
        if is_traced(self) or np.ndim(self.status) or not self.ok:
            raise InputError(f"{what} needs a single, concrete result that is ok.")


_REFIT_ADVICE = {
    Status.UNDETERMINED: "This response is too unlike the first for its model to be a start. Call reduce on it.",
    Status.BAD_POINTS: "This response was not measured at the model's points. Call reduce on it.",
}


def is_settling(model: StateSpace) -> bool:
    """Whether a concrete model is stable."""
    poles = np.asarray(model.poles())
    return bool(np.all(np.abs(poles) < 1 if model.dt else poles.real < 0))


@portable
def assemble(
    estimate: ResponseEstimate,
    pinned: ResponseEstimate | None,
    selection: Selection | None,
    data: FrequencyResponse,
    status: Any,
) -> ResponseReduction:
    """The result for an estimate of this data: its own model, or the interpolant of the selected samples."""
    xp, own, fields = namespace(estimate, data), estimate if pinned is None else pinned, {}
    if selection is None:
        system = own.realise(own.point, own.readout)
    else:
        system, mismatch, verdict = interpolate_samples(own, selection, data)
        status = first_failure((verdict == Status.BAD_POINTS, verdict), (status != Status.OK, status), (True, verdict))
        per_chain = {"points": points_at(selection.omega, data.dt), "directions": selection.directions}
        fields = {name: selection.structure.closed(each, xp) for name, each in per_chain.items()} | {
            "mismatch": mismatch
        }
    model, error = nan_unless(status == Status.OK, (own.name(system, own.point, data), own.error))
    return ResponseReduction(status, model, error, data, estimate, pinned, selection, **fields)
