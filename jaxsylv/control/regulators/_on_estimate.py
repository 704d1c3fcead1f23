"""The regulator for a noisy log of inputs and outputs, designed on its estimate."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsylv.core import (
    InputError,
    Status,
    complex_type,
    deliver,
    first_failure,
    is_traced,
    namespace,
    nan_unless,
    on_host,
    one_thread,
    portable,
    replace,
    with_jax_arrays,
)
from jaxsylv.data import Records
from jaxsylv.estimation import Estimate, OperatingPoint, refit_estimate
from jaxsylv.linalg import Matrix
from jaxsylv.screening import Fault, check_alike, screen_again
from jaxsylv.systems import add_delay, unchecked_system

from .._results import Regulator
from ..robustness._margins import Margins, measure_margins
from ..robustness._plausible import Transients, draw_plausible, find_sensitivity, measure_size
from ._pid import PID, match_pid
from ._speed import Bench, Trial
from ._synthesis import Brief, Gains, realise_controller, respond_controller, respond_with_delay, synthesise


class EstimatedRegulator(Regulator):
    """A regulator from a noisy log: an observer, a delay line and an internal model, from `e = output − setpoint`.

    Its output is the deviation of `u` from the operating point. Traced results have only the controller, the plant
    and the margins.

    Attributes:
        stable_share: The share of plausible plants on which the loop is stable. It is evidence, not a certificate.
        robust_peak: The peak sensitivity that 95% of them keep to.
        settling_time: For the estimate, until a setpoint step is followed to 5%; without constants in `S`, a sinusoid.
        overshoot: Of that step, in per cent.
        anti_windup: The gain that `deploy` uses under limits.
        delay: Per input, the dead time in samples.
        rivals: If the log leaves the dead time open, the estimates at its ends. Some plausible plants come from those.
        lag: A lag with which `regulate` would run the paper's Algorithm 2 on this log instead.
    """

    delay: tuple[int, ...] = eqx.field(static=True)
    anti_windup: Matrix = eqx.field(repr=False)
    estimate: Estimate = eqx.field(repr=False)
    brief: Brief = eqx.field(repr=False)
    gains: Gains = eqx.field(repr=False)
    samples: tuple[int, ...] = eqx.field(static=True, repr=False)
    faults: tuple[Fault, ...] = eqx.field(static=True, repr=False)
    rivals: tuple[Estimate, ...] = eqx.field(default=(), repr=False)
    stable_share: Float[Array, ""] | None = None
    robust_peak: Float[Array, ""] | None = None
    settling_time: Float[Array, ""] | None = None
    overshoot: Float[Array, ""] | None = None

    @property
    def operating_point(self) -> OperatingPoint:
        """The inputs and outputs, in the log's own values, about which the plant was estimated."""
        return self.estimate.operating_point

    @property
    def margins(self) -> Margins:
        """The margins on `plant`, with the loop broken at the errors; computed when read."""
        measure = jax.vmap(_measure, (0, 0, 0, None)) if np.ndim(self.status) else _measure
        return with_jax_arrays(measure(self.gains, self.brief, self.ok, self.plant.dt))

    @property
    def pid(self) -> PID | None:
        """For one loop and constant references, the best PI or PID that is as robust; found when read."""
        bench, trial = self._test()
        if self.plant.D.shape != (1, 1) or not np.array_equal(bench.modes, [[1.0]]):
            return None
        with one_thread():
            return match_pid(
                bench, trial, float(self.estimate.units.u[0]) / float(self.estimate.units.y[0]), self.controller
            )

    def poles(self) -> np.ndarray:
        """The predicted poles of the closed loop. Those of the delay lines are zero, which rounding would scatter."""
        own = np.concatenate([np.linalg.eigvals(np.asarray(each)) for each in self.gains.loops], axis=-1)
        return np.pad(own, [(0, 0)] * (own.ndim - 1) + [(0, self.closed_loop.shape[-1] - own.shape[-1])])

    def transients(self, count: int = 100) -> Transients:
        """The responses to a unit setpoint and a unit load: of the estimate, and then of plausible stable plants."""
        bench, trial = self._test()
        stable = np.flatnonzero(np.isfinite(trial.peaks))
        found = dataclasses.replace(bench, plants=bench.plants.select(stable)).simulate(trial, count)
        of_u, of_y = (np.asarray(each) for each in (self.estimate.units.u, self.estimate.units.y))
        return Transients(
            found.reference,
            found.outputs * of_y[:, None] / of_y,
            found.inputs * of_u[:, None] / of_y,
            found.under_load * of_y[:, None] / of_u,
        )

    def sweep_sensitivity(self) -> tuple[np.ndarray, np.ndarray]:
        """Angles, and the size of the sensitivity there for the estimate and then for each plausible plant."""
        bench, trial = self._test()
        points = bench.choose_points(float(trial.brief.time))
        return np.angle(points), measure_size(find_sensitivity(bench.plants.respond(points), trial.respond(points)))

    def refit(self, record: Records, *, throw: bool = True) -> "EstimatedRegulator":
        """The design from another log of the same signals, with the same model structure and the same speed.

        It works under `jit`, `vmap` and `grad`. It does not back off again, so a concrete result's `stable_share`
        may be low. Traced records cannot be screened: if they are as long as this design's, the same rows are left out.
        """
        records, screening = screen_again(check_alike(record, self.plant), self.samples, self.faults)
        with one_thread():
            estimate, status = refit_estimate(self.estimate, records)
            status = Status.NOT_EXCITED if screening.unexcited else status
            again = replace(
                self, **assemble(estimate, self.brief, status, self.controller), warnings=screening.warnings
            )
            again = replace(
                again,
                stable_share=None,
                robust_peak=None,
                settling_time=None,
                overshoot=None,
                sensitivity=None,
                rivals=(),
            )
            again = again if is_traced(again) or not again.ok else add_evidence(again, *again._test())
        return deliver(again, throw, lambda: screening.unexcited)

    def _test(self) -> tuple[Bench, Trial]:
        if is_traced(self) or np.ndim(self.status) or not self.ok:
            raise InputError("This needs a single, concrete design that is ok.")
        bench = make_bench(*on_host((self.estimate, self.brief, self.rivals)))
        return bench, bench.design(float(self.brief.time), bench.plants)


def make_bench(estimate: Estimate, brief: Brief, rivals: tuple[Estimate, ...]) -> Bench:
    """The bench for a concrete estimate."""
    size = len(brief.Phi) // brief.Psi.shape[1]
    return Bench(
        estimate.standard_plant, draw_plausible(estimate, rivals), brief, np.asarray(brief.Phi[:size, :size], float)
    )


@portable
def assemble(estimate: Estimate, brief: Brief, status: Any, labels: Any) -> dict[str, Any]:
    """The fields of the design for this estimate. `labels` is a system from the errors to the inputs."""
    xp, units = namespace(estimate, brief), estimate.units
    gains, verified = synthesise(estimate.standard_plant, brief)
    status = first_failure((status != Status.OK, status), (~verified, Status.NOT_STABILISABLE))
    gains, estimate = nan_unless(status == Status.OK, (gains, estimate))
    controller, anti_windup = realise_controller(gains, brief)
    controller, plant = controller.scaled(units.u, 1 / units.y), add_delay(estimate.plant, brief.delay)
    loop = [
        [plant.A, plant.B @ controller.C],
        [controller.B @ plant.C, controller.A + controller.B @ plant.D @ controller.C],
    ]
    names = labels.input_names, labels.output_names
    return {
        "status": status,
        "controller": unchecked_system(controller, labels.dt, *names),
        "plant": unchecked_system(plant, labels.dt, *names[::-1]),
        "closed_loop": xp.block(loop),
        "residual": xp.max(1 / abs(xp.diag(estimate.whitener[0]))),
        "anti_windup": anti_windup / units.u,
        "estimate": estimate,
        "brief": brief,
        "gains": gains,
    }


def add_evidence(design: EstimatedRegulator, bench: Bench, trial: Trial) -> EstimatedRegulator:
    """The design, with how it does on the estimate and on the plausible plants."""
    found, points = bench.simulate(trial), bench.choose_points(float(trial.brief.time))
    responses, gains = bench.plants.respond(points), trial.respond(points)
    through_error = measure_size((responses - responses[0]) @ gains @ find_sensitivity(responses[0], gains)).max(axis=1)
    figures = {
        "stable_share": trial.stable_share,
        "robust_peak": trial.peak,
        "settling_time": found.measure_settling() * design.plant.dt,
        "overshoot": found.measure_overshoot(),
        "sensitivity": np.median(through_error),
    }
    return replace(design, **{name: np.asarray(value, design.plant.A.dtype) for name, value in figures.items()})


@portable
def _measure(gains: Gains, brief: Brief, ok: Any, dt: float) -> Margins:
    xp, dtype = namespace(gains, brief), gains.L.dtype

    def loop(angles: Any) -> Any:
        # Just outside the circle, since the internal model has poles on it.
        points = ((1 + 1e3 * np.finfo(dtype).eps) * xp.exp(1j * angles)).astype(complex_type(dtype))
        return -respond_with_delay(gains.plant, brief.delay, points) @ respond_controller(gains, brief, points)

    poles = np.linalg.eigvals(np.nan_to_num(gains.plant.A)) if xp is np else ()
    return measure_margins(loop, dt, delay=max(brief.delay), poles=poles, stable=ok, dtype=dtype, xp=xp)
