"""What a reduction returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import InputError, Result, as_count, as_real, format_rows, is_traced, on_host, with_jax_arrays
from jaxsylv.data import Records
from jaxsylv.estimation import (
    Estimate,
    Intervals,
    Linearity,
    OperatingPoint,
    Process,
    describe_process,
    measure_intervals,
    measure_response_error,
)
from jaxsylv.screening import Fault
from jaxsylv.sylvester import Moments, as_points, points_from_frequencies
from jaxsylv.systems import StateSpace, delayed_system

from ._procedure import Procedure
from ._summary import summarise


class Reduction(Result):
    """A reduced model, and the evidence for it. `print(result.summary())` puts it in words.

    Attributes:
        model: From deviations of the inputs to those of the outputs. Any dead time is held as a number, and is the
            last states of its matrices.
        points: Where the model interpolates, conjugates and repeats included: one per state, but for the delay line.
            If it does not interpolate, the reciprocals of its poles.
        directions: The input direction matched at each point.
        interpolates: False for the fit to a noisy record, which gives up exact interpolation.
        mismatch: How far the model's moments at the points are from the data's, relative to their size.
        error: The H2 distance from the data's frequency response, relative to its size.
        fit: Per output, `fit_score` on held-out samples of the model fitted without them, if any could be spared.
        lag: The lag of the data's response, in blocks if the log was averaged. It is `None` if the states were used.
        S, L, gain: For given points, the real Jordan form in which the model is `(S − gain L, gain, C Π)`. `model` is
            that system in better-conditioned coordinates, unless the gain was given.
        response: The data's frequency response, with standard errors; `None` if missing readings rule it out.
        hankel_values: The Hankel singular values of that response, if the points were chosen.
        order_errors: If the order was chosen, the error at orders 1, 2, … that it was chosen by.
        notes: How the model was found.
        delay: Per input, the samples in its delay line, which cover its longest dead time.
        criterion: What a noisy record's model was fitted to: the `"prediction"` or the `"simulation"` error.
        feedback: The inputs that were found to be under feedback.
        faults: The bad samples that were left out.
    """

    model: StateSpace
    points: Complex[Array, " order"]
    directions: Complex[Array, "order inputs"]
    mismatch: Float[Array, ""]
    error: Float[Array, ""]
    lag: int | None = eqx.field(static=True)
    response: Moments | None = eqx.field(repr=False)
    interpolates: bool = eqx.field(static=True, default=True)
    fit: Float[Array, " outputs"] | None = None
    S: Float[Array, "order order"] | None = None
    L: Float[Array, "inputs order"] | None = None
    gain: Float[Array, "order inputs"] | None = None
    hankel_values: Float[Array, " values"] | None = None
    order_errors: Float[Array, " orders"] | None = None
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    delay: tuple[int, ...] = eqx.field(static=True, default=())
    criterion: str | None = eqx.field(static=True, default=None)
    feedback: tuple[str, ...] = eqx.field(static=True, default=())
    faults: tuple[Fault, ...] = eqx.field(static=True, default=(), repr=False)
    delay_range: tuple[tuple[int, int], ...] | None = eqx.field(static=True, default=None, repr=False)
    estimate: Estimate | None = eqx.field(default=None, repr=False)
    procedure: Procedure | None = eqx.field(default=None, repr=False)
    request: Any = eqx.field(default=None, repr=False)
    rivals: tuple[Estimate, ...] = eqx.field(default=(), repr=False)
    linearity: Linearity | None = eqx.field(static=True, default=None, repr=False)
    refitter: Callable[..., "Reduction"] | None = eqx.field(static=True, default=None, repr=False)

    @property
    def order(self) -> int:
        """The model's number of states, those of the delay line included."""
        return self.model.order

    @property
    def linear(self) -> bool:
        """False if the log contradicts one linear, unchanging plant. A warning then says what was seen."""
        return self.linearity is None or not self.linearity.bends

    @property
    def operating_point(self) -> OperatingPoint:
        """The inputs `u` and outputs `y`, in the log's own values, from which `model` takes deviations."""
        return self._estimated("operating point").operating_point

    @property
    def covariance(self) -> Float[Array, "parameters parameters"]:
        """That of the estimate's own parameters, which have no units. Through `refit` it has a derivative."""
        root = self._estimated("covariance").root
        return with_jax_arrays(root @ root.mT)

    def response_error(self, frequencies: Any) -> Float[Array, "frequencies outputs inputs"]:
        """The standard error of the model's frequency response, as a distance in the complex plane, at these rad/s.

        It follows from `covariance`, to first order. Through `refit` it has a derivative for the input signal, by
        which the next experiment can be designed.
        """
        estimate = self._estimated("covariance")
        points = as_points(points_from_frequencies(frequencies, self.model.dt), estimate.root.dtype)
        return measure_response_error(estimate, points)

    def simulate(self, u: Any) -> Float[Array, "time outputs"]:
        """The outputs for these inputs, both in the log's own values, starting at rest at the operating point."""
        point, u = self.operating_point, as_real(u, "u", self.model.D.dtype)
        deviations = u[:, None] if u.ndim == 1 else u
        return point.y + self.model.simulate(deviations - point.u if deviations.shape[-1:] == point.u.shape else u)

    def draw(self, key: Any, count: int = 400) -> StateSpace:
        """Plausible plants: a `StateSpace` whose matrices have a leading axis of `count`.

        They follow the estimate's covariance, widened if the errors show that the model is too simple. All have the
        model's form and delay line; `intervals` and `process` also allow for other forms that fit as well.
        `key` is a JAX key or an integer seed.
        """
        estimate = self._estimated("covariance")
        key = jax.random.key(key) if isinstance(key, int | np.integer) else key
        if not isinstance(key, jax.Array) or key.size > 2:
            raise InputError("key must be one JAX key, such as jax.random.key(0), or an integer seed.")
        normals = jax.random.normal(key, (as_count(count, "count", 1, 10**6), estimate.freedom), estimate.root.dtype)
        estimate, normals = (estimate, normals) if is_traced(estimate, normals) else on_host((estimate, normals))
        plants, model = with_jax_arrays(estimate.restore(estimate.draw(normals))), self.model
        return delayed_system(plants, estimate.delay, estimate.sources, model.dt, model.input_names, model.output_names)

    def intervals(self, confidence: float = 0.95) -> Intervals:
        """The steady-state gain, the modes and the dead time, each with its interval over the plausible plants."""
        return measure_intervals(*self._plausible(confidence), self.delay_range, self.model.dt, confidence)

    def process(self, lags: int | None = None, confidence: float = 0.95) -> Process:
        """For each output and input: the gain, the time constants and the dead time in seconds, with intervals.

        Args:
            lags: Describe each path by the nearest one with this many lags and a dead time, as a tuning table or a
                PLC's own tuner takes it. An integrator stays, and does not count; only beside one can it be 0.
        """
        lags = None if lags is None else as_count(lags, "lags", 0, 4)
        return describe_process(*self._plausible(confidence), self.model, lags, confidence)

    def _plausible(self, confidence: float) -> tuple[Estimate, tuple[Estimate, ...]]:
        if is_traced(self) or np.ndim(self.status) or not self.ok or not 0 < confidence < 1:
            raise InputError("Intervals need a concrete result that is ok, and a confidence between 0 and 1.")
        return on_host((self._estimated("covariance"), self.rivals))

    def summary(self) -> str:
        """What an engineer wants to know of the model, and then of the log."""
        return format_rows([*summarise(self), *(("warning", each) for each in self.warnings)])

    def refit(self, record: Records, *, throw: bool = True) -> "Reduction":
        """The result for another record of the same signals, with the same choices and starting from this one.

        It works under `jit`, `vmap` and `grad`. Traced records cannot be screened: if they are as long as this
        result's own, the same rows are left out. A traced result by order has no `points`, `response` or `fit`.
        """
        if self.refitter is None:
            raise InputError("This result has no choices to repeat. Call reduce instead.")
        return self.refitter(self, record, throw)

    def _estimated(self, what: str) -> Estimate:
        if self.estimate is None:
            raise InputError(f"This result has no {what}: it failed, or came from traced data at given points.")
        return self.estimate
