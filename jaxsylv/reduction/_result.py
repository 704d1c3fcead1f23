"""What a reduction returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import InputError, Result, as_count, as_real, format_rows, is_traced, on_host, with_jax_arrays
from jaxsylv.data import Records
from jaxsylv.estimation import Estimate, Intervals, OperatingPoint, measure_intervals
from jaxsylv.screening import Fault
from jaxsylv.sylvester import Moments
from jaxsylv.systems import StateSpace, add_delay, unchecked_system

from ._procedure import Procedure


class Reduction(Result):
    """A reduced model, and the evidence for it. `print(result.summary())` puts it in words.

    Attributes:
        model: From deviations of the inputs to those of the outputs. Any delay line is its last states.
        points: Where the model interpolates, conjugates and repeats included: one per state, but for the delay line.
            If it does not interpolate, the reciprocals of its poles.
        directions: The input direction matched at each point.
        interpolates: False for the fit to a noisy record, which gives up exact interpolation.
        mismatch: How far the model's moments at the points are from the data's, relative to their size.
        error: The H2 distance from the data's frequency response, relative to its size.
        fit: Per output, `fit_score` on held-out samples of the model fitted without them, if any could be spared.
        lag: The lag of the data's response, or `None` if the states were used.
        S, L, gain: For given points, the real Jordan form in which the model is `(S − gain L, gain, C Π)`. `model` is
            that system in better-conditioned coordinates, unless the gain was given.
        response: The data's frequency response, with standard errors.
        hankel_values: The Hankel singular values of that response, if the points were chosen.
        order_errors: If the order was chosen, the error at orders 1, 2, … that it was chosen by.
        notes: How the model was found.
        delay: Per input, the samples of dead time in the delay line.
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
    response: Moments = eqx.field(repr=False)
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

    @property
    def order(self) -> int:
        """The model's number of states, those of the delay line included."""
        return self.model.order

    @property
    def operating_point(self) -> OperatingPoint:
        """The inputs `u` and outputs `y`, in the log's own values, from which `model` takes deviations."""
        return self._estimated("operating point").operating_point

    def simulate(self, u: Any) -> Float[Array, "time outputs"]:
        """The outputs for these inputs, both in the log's own values, starting at rest at the operating point."""
        point, u = self.operating_point, as_real(u, "u", self.model.A.dtype)
        deviations = u[:, None] if u.ndim == 1 else u
        return point.y + self.model.simulate(deviations - point.u if deviations.shape[-1:] == point.u.shape else u)

    def draw(self, key: Any, count: int = 400) -> StateSpace:
        """Plausible plants: a `StateSpace` whose matrices have a leading axis of `count`.

        They follow the estimate's covariance, widened if the errors show that the model is too simple. All have the
        model's dead time. `key` is a JAX key or an integer seed.
        """
        estimate = self._estimated("covariance")
        key = jax.random.key(key) if isinstance(key, int | np.integer) else key
        if not isinstance(key, jax.Array) or key.size > 2:
            raise InputError("key must be one JAX key, such as jax.random.key(0), or an integer seed.")
        normals = jax.random.normal(key, (as_count(count, "count", 1, 10**6), len(estimate.root)), estimate.root.dtype)
        estimate, normals = (estimate, normals) if is_traced(estimate, normals) else on_host((estimate, normals))
        plants = add_delay(estimate.restore(estimate.draw(normals)), self.delay)
        return unchecked_system(with_jax_arrays(plants), self.model.dt, self.model.input_names, self.model.output_names)

    def intervals(self, confidence: float = 0.95) -> Intervals:
        """The steady-state gain, the modes and the dead time, each with its interval over the plausible plants."""
        if is_traced(self) or not self.ok or not 0 < confidence < 1:
            raise InputError("Intervals need a concrete result that is ok, and a confidence between 0 and 1.")
        return measure_intervals(on_host(self._estimated("covariance")), self.delay_range, self.model.dt, confidence)

    def summary(self) -> str:
        """What an engineer wants to know of the model, and then of the log."""
        from ._summary import summarise

        return format_rows([*summarise(self), *(("warning", each) for each in self.warnings)])

    def refit(self, record: Records, *, throw: bool = True) -> "Reduction":
        """The result for another record of the same signals, with the same choices and starting from this one.

        It works under `jit`, `vmap` and `grad`. Traced records cannot be screened: if they are as long as this
        result's own, the same rows are left out. A traced result by order has no `points`, `response` or `fit`.
        """
        from ._refit import refit_reduction

        return refit_reduction(self, record, throw)

    def _estimated(self, what: str) -> Estimate:
        if self.estimate is None:
            raise InputError(f"This result has no {what}: it failed, or came from traced data at given points.")
        return self.estimate
