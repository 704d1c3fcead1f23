"""The regulator for a model and the plausible plants around it, wherever they came from."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsylv.core import (
    InputError,
    Status,
    first_failure,
    is_traced,
    name_units,
    namespace,
    nan_unless,
    one_thread,
    portable,
    with_jax_arrays,
)
from jaxsylv.linalg import Matrix
from jaxsylv.systems import DelayedSystem, Matrices, delayed_system, unchecked_system

from ..._exosystem import Exosystem
from ..._forwarding import Settings
from ..._results import Regulator
from ...robustness._margins import Margins
from ...robustness._plausible import Plants, Transients, find_sensitivity, measure_size, multiply, prepare_response
from ._feedforward import (
    Feedforward,
    LeadLag,
    add_feedforward,
    choose_horizon,
    fit_blocks,
    measure_remaining,
    respond_blocks,
    respond_to_measured,
)
from ._loop import build_closed_loop, measure_loop
from ._pid import PID, match_pid
from ._search import NOISE_LIMIT, Trial, Tuner
from ._synthesis import Gains, LoopStructure, LoopTuning, build_model, synthesise

# With fewer of the plausible plants stable, there is no design at all.
LEAST_SHARE = 0.95
# A dead time gets up to so many states, but no fewer than the second; together, where they can, up to the third.
_MOST_PER_DELAY, _LEAST_PER_DELAY, _DELAY_STATES = 8, 3, 32
# The most samples of dead time that are held exactly, which a bound on all poles takes.
_LONGEST_LINE = 300


class Model(NamedTuple):
    """A sampled plant to design on. Its inputs are in the record's order.

    Attributes:
        standard: Its matrices in standard units, without dead time. Their inputs are delayed copies of the plant's.
        delay, sources: For each copy, its dead time in whole samples and the input that it is a copy of.
        of_u, of_y: One standard unit of each input and output.
        measured: The inputs that no controller can move.
    """

    standard: Matrices
    delay: tuple[int, ...]
    sources: tuple[int, ...]
    of_u: Any
    of_y: Any
    dt: float
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    measured: tuple[int, ...] = ()

    @property
    def order_of_inputs(self) -> list[int]:
        """The driven inputs, and then the measured ones."""
        return [each for each in range(len(self.input_names)) if each not in self.measured] + list(self.measured)


@dataclasses.dataclass(frozen=True, eq=False)
class Evidence:
    """The plausible plants, and how a design did on them. A result keeps it whole, so nothing is drawn twice."""

    tuner: Tuner
    trial: Trial


class ModelRegulator(Regulator):
    """A regulator on a model: an observer and an internal model, from `e = output − setpoint`.

    Its output is the deviation of `u` from the operating point. With `measured` inputs it takes `[e; those]`, also as
    deviations, and they are the last inputs of `plant`. Traced results have only the controller, the plant and the
    margins.

    Attributes:
        stable_share: The share of plausible plants on which the loop is stable. It is evidence, not a certificate.
        robust_peak: The peak sensitivity that 95% of them keep to.
        settling_time: For the model, until a setpoint step is followed to 5%; without constants in `S`, a sinusoid.
        overshoot: Of that step, in per cent.
        input_noise: For each driven input, the standard deviation that the sensors' noise gives it.
        anti_windup: The gain that `deploy` uses under limits.
    """

    anti_windup: Matrix = eqx.field(repr=False)
    structure: LoopStructure = eqx.field(repr=False)
    tuning: LoopTuning = eqx.field(repr=False)
    gains: Gains = eqx.field(repr=False)
    units: tuple[Array, Array] = eqx.field(repr=False)
    evidence: Evidence | None = eqx.field(static=True, repr=False, default=None, kw_only=True)
    stable_share: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    robust_peak: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    settling_time: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    overshoot: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)
    input_noise: Float[Array, " driven"] | None = eqx.field(default=None, kw_only=True)
    # As a class variable, this is no longer a field of the pytree: with a long dead time it is large.
    closed_loop: ClassVar[Any] = property(lambda self: self._map(build_closed_loop, self.plant, self.controller))  # type: ignore[misc]

    @property
    def measures(self) -> str:
        """`"e"`, or `"ew"` with measured inputs."""
        return "ew" if self.measured else "e"

    @property
    def margins(self) -> Margins:
        """The margins on `plant`, with the loop broken at the errors; computed when read."""
        plant = self.plant.rational if isinstance(self.plant, DelayedSystem) else self.plant
        return self._map(measure_loop, plant, self.controller, self.structure, self.ok)

    @property
    def pid(self) -> PID | None:
        """For one loop and constant references, the best PI or PID that is as robust; found when read."""
        tuner, trial = self._recall()
        if (tuner.structure.driven, len(self.plant.output_names)) != (1, 1) or not np.array_equal(tuner.modes, [[1]]):
            return None
        with one_thread():
            return match_pid(tuner, trial, float(self.units[0][0]) / float(self.units[1][0]), self.controller)

    @property
    def feedforward(self) -> tuple[Feedforward, ...]:
        """For each measured input, what remains of its effect, and the nearest lead, lag and delay; found when read."""
        if not self.measured:
            return ()
        (tuner, trial), dt = self._recall(), self.plant.dt
        with one_thread():
            blocks = fit_blocks(tuner, trial)
            own = measure_remaining(tuner, trial, self._forward())
            simpler = measure_remaining(tuner, trial, lambda points: respond_blocks(blocks, points))
        of_u, of_w = np.split(np.asarray(self.units[0]), [tuner.structure.driven])
        by_disturbance = np.concatenate([blocks[:1] * of_u[:, None] / of_w, blocks[1:] * dt]).T.tolist()
        names = self.controller.output_names
        listed = [tuple(LeadLag(name, *each) for name, each in zip(names, row, strict=True)) for row in by_disturbance]
        rows = zip(self.measured, own.tolist(), listed, simpler.tolist(), strict=True)
        return tuple(Feedforward(*each, dt) for each in rows)

    def poles(self) -> np.ndarray:
        """The predicted poles of the closed loop. Over 300 samples, a dead time counts with its stand-in's poles."""
        is_exact = max(self.structure.delay) <= self.structure.delay_order
        if not is_exact and sum(self.structure.delay) <= _LONGEST_LINE:
            return super().poles()
        own = np.concatenate([np.linalg.eigvals(np.asarray(each)) for each in self.gains.loops], axis=-1)
        # The other poles of exact delay lines are zero, which rounding would scatter.
        others = max(self.plant.order + self.controller.order - own.shape[-1], 0) * is_exact
        return np.pad(own, [(0, 0)] * (own.ndim - 1) + [(0, others)])

    def transients(self, count: int = 100) -> Transients:
        """The responses to a unit setpoint and a unit load: of the model, and then of plausible stable plants."""
        tuner, trial = self._recall()
        found = tuner.simulate(trial, tuner.plants.select(np.flatnonzero(np.isfinite(trial.peaks))[:count]), 2**12)
        of_u, of_y = np.asarray(self.units[0])[: tuner.structure.driven], np.asarray(self.units[1])
        return found._replace(
            outputs=found.outputs * of_y[:, None] / of_y,
            inputs=found.inputs * of_u[:, None] / of_y,
            under_load=found.under_load * of_y[:, None] / of_u,
        )

    def step_measured(self, count: int = 100) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, and the outputs after a unit step in each measured input: with feedforward, and with feedback alone.

        Both are `(plants, time, outputs, measured)`, for the model and then for plausible stable plants.
        """
        (tuner, trial), forward = self._recall(), self._forward()
        transform = choose_horizon(tuner, trial)
        units = np.asarray(self.units[1])[:, None] / np.asarray(self.units[0])[tuner.structure.driven :]
        told, untold = (
            transform.apply(respond_to_measured(tuner, trial, each, transform.points, count), np.ones(transform.rows))
            for each in (forward, lambda points: 0 * forward(points))
        )
        return self.plant.dt * transform.stride * np.arange(transform.rows), told * units, untold * units

    def sweep_sensitivity(self) -> tuple[np.ndarray, np.ndarray]:
        """Angles, and the size of the sensitivity there for the model and then for each plausible plant."""
        tuner, trial = self._recall()
        assert trial.feedback is not None
        return np.angle(tuner.points), measure_size(find_sensitivity(tuner.responses, trial.feedback(tuner.points)))

    def _recall(self) -> tuple[Tuner, Trial]:
        if self.evidence is None or is_traced(self) or np.ndim(self.status) or not self.ok:
            raise InputError("This needs a single, concrete design that is ok.")
        return self.evidence.tuner, self.evidence.trial

    def _forward(self) -> Any:
        """The controller's response from the measured inputs, in standard units."""
        respond, errors = prepare_response(self.gains.controller), len(self.plant.output_names)
        return lambda points: respond(points)[..., errors:]

    def _map(self, kernel: Any, *arguments: Any) -> Any:
        """The kernel's result for this design, or for each of a batch."""
        for _ in range(np.ndim(self.status)):
            kernel = jax.vmap(kernel)
        return with_jax_arrays(kernel(*arguments))


def choose_structure(model: Model, exo: Exosystem, settings: Settings) -> LoopStructure:
    """The structure for a concrete model."""
    order, driven = model.order_of_inputs, len(model.input_names) - len(model.measured)
    sources, dtype = tuple(map(order.index, model.sources)), model.standard.A.dtype
    Phi, Psi = (each.astype(dtype) for each in exo.internal_model(len(model.of_y)))

    def standardise(weight: Any, units: np.ndarray) -> np.ndarray:
        return (np.eye(len(units), dtype=dtype) if weight is None else np.asarray(weight)) * np.outer(units, units)

    weights = None
    if settings.state_weight is not None or settings.input_weight is not None:
        of_u = model.of_u[order[:driven]]
        weights = standardise(settings.state_weight, model.of_y), standardise(settings.input_weight, of_u)
    # Feedthrough on both sides would make the loop algebraic. With several inputs, limits could then leave it with no
    # solution, so their controller does not rely on the model having none.
    is_direct = driven == 1 and not model.standard.D[:, np.equal(sources, 0) & np.equal(model.delay, 0)].any()
    delay_order = _choose_delay_order(model, settings)
    return LoopStructure(
        Phi, Psi, settings.decay, weights, model.delay, sources, driven, delay_order, is_direct, settings.method
    )


def _choose_delay_order(model: Model, settings: Settings) -> int:
    """Only an exact delay line puts all of a loop's poles where `decay` wants them."""
    if settings.decay == 1:
        shared = _DELAY_STATES // max(sum(map(bool, model.delay)), 1)
        return int(np.clip(shared, _LEAST_PER_DELAY, _MOST_PER_DELAY))
    if sum(model.delay) > _LONGEST_LINE:
        raise InputError(
            f"decay takes a state for each sample of dead time, and this plant has {sum(model.delay):,}, over the "
            f"limit of {_LONGEST_LINE}. Leave decay out, and ask for a speed with settling_time."
        )
    return max(model.delay)


def make_tuner(
    model: Model,
    structure: LoopStructure,
    draws: Sequence[Any],
    noise: np.ndarray,
    slowest: float,
    settling_time: float | None = None,
) -> Tuner:
    """The tuner for a concrete model. Its `search` gives the `Trial` that `assemble` and `add_evidence` take.

    Args:
        draws: Batches `(plants, delay, sources)` in standard units, with real dead times. The first plant is the model.
        noise: `(inputs, outputs)`: each sensor's noise over the size of each input's moves, or zeros.
        slowest: The longest time constant, in samples, that the loop may be given.
        settling_time: In the unit of `dt`, if one is asked for.
    """
    order, settling = model.order_of_inputs, None if settling_time is None else settling_time / model.dt
    plants, slowest = Plants.gather(draws).from_inputs(order), max(slowest, settling or 0, 4 * max(model.delay))
    return Tuner(model.standard, structure, plants, noise[order[: structure.driven]], slowest, settling)


def assemble(model: Model, structure: LoopStructure, tuning: LoopTuning, status: Any) -> dict[str, Any]:
    """The fields of a `ModelRegulator` with this tuning, but for its evidence. The model may be traced."""
    order, xp = model.order_of_inputs, namespace(model)
    units, names = (model.of_u[np.array(order)], model.of_y), tuple(model.input_names[each] for each in order)
    driven, measured = names[: structure.driven], names[structure.driven :]
    status, gains, controller, anti_windup, plant = _design(model.standard, units, structure, tuning, status)
    return {
        "status": status,
        "controller": unchecked_system(controller, model.dt, model.output_names + measured, driven),
        "plant": delayed_system(plant, structure.delay, structure.sources, model.dt, names, model.output_names),
        "anti_windup": anti_windup,
        "structure": structure,
        "tuning": tuning,
        "gains": gains,
        "units": units,
        "measured": measured,
        "certified": xp.asarray(False),
        "noisy": xp.asarray(True),
        "stages": (),
    } | dict.fromkeys(("margin", "sensitivity", "residual", "recipe", "lag"))


@portable
def _design(plant: Matrices, units: Any, structure: LoopStructure, tuning: LoopTuning, status: Any) -> tuple[Any, ...]:
    """The status, the gains, and in the user's units the controller, its anti-windup gain and the plant."""
    gains, verified = synthesise(build_model(plant, structure), structure, tuning)
    if structure.measured:
        gains, cancels = add_feedforward(gains, plant, structure, tuning)
        verified = verified & cancels
    status = first_failure((status != Status.OK, status), (~verified, Status.NOT_STABILISABLE))
    (gains, plant), (of_inputs, of_y) = nan_unless(status == Status.OK, (gains, plant)), units
    xp, of_u = namespace(plant, units), of_inputs[: structure.driven]
    controller = gains.controller.scaled(of_u, 1 / xp.concatenate([of_y, of_inputs[structure.driven :]]))
    plant = plant.scaled(of_y, 1 / of_inputs[np.array(structure.sources)])
    return status, gains, controller, gains.anti_windup / of_u, plant


def judge_trial(trial: Trial) -> tuple[Status, str]:
    """Whether the plausible plants support the design, and if not, why."""
    if trial.feedback is None:
        return Status.NOT_STABILISABLE, "No tuning gives a stable loop, even on the model."
    if trial.stable_share >= LEAST_SHARE:
        return Status.OK, ""
    return Status.TOO_SENSITIVE, (
        f"The data leaves the plant so uncertain that at no speed are over {trial.stable_share:.0%} of the plausible "
        "plants stable."
    )


def measure_evidence(tuner: Tuner, trial: Trial, dt: float, moves: Any) -> dict[str, Any]:
    """The fields that say how a design does on the model and the plausible plants. `moves` are the driven inputs'."""
    fields: dict[str, Any] = {"stable_share": trial.stable_share, "robust_peak": trial.peak}
    if trial.feedback is None:
        fields |= dict.fromkeys(("settling_time", "overshoot", "sensitivity"), np.nan)
    else:
        found, responses = tuner.simulate(trial, tuner.plants.first(1)), tuner.responses[:60]
        action = trial.feedback(tuner.points)
        through_error = multiply(responses - responses[0], action @ find_sensitivity(responses[0], action))
        fields |= {
            "settling_time": found.measure_settling() * dt,
            "overshoot": found.measure_overshoot(),
            "sensitivity": np.median(measure_size(through_error).max(axis=1)),
        }
    fields = {name: np.asarray(value, tuner.plant.A.dtype) for name, value in fields.items()}
    input_noise = (trial.noise * moves).astype(tuner.plant.A.dtype)
    return fields | {"input_noise": input_noise, "evidence": None if trial.feedback is None else Evidence(tuner, trial)}


def warn_of_trial(design: ModelRegulator, trial: Trial, wanted: float | None) -> list[str]:
    """Warnings on a design that is less robust, noisier or slower than was aimed at."""
    warnings, unit = [], name_units(design.plant.dt).time
    if not trial.is_robust:
        peak = f", and 95% have a peak sensitivity under {trial.peak:.3g}" * bool(np.isfinite(trial.peak))
        share = "" if trial.stable_share == 1 else f" {trial.stable_share:.1%} of them are stable."
        warnings.append(
            f"This loop has no wide margin on the plausible plants{peak.replace(', and', ':')}.{share} Start with care."
        )
    if trial.noise.max() > NOISE_LIMIT:
        name = design.controller.output_names[np.argmax(trial.noise)]
        warnings.append(
            f"The sensors' noise will move {name!r} by {trial.noise.max():.0%} of its move in the test, as a standard "
            "deviation, and no quieter loop is robust. Filter the readings, or use a better sensor."
        )
    reached = float(np.asarray(design.settling_time))
    if wanted is not None and reached > 1.3 * wanted:
        warnings.append(
            f"The loop settles in {reached:.3g} {unit}, not {wanted:.3g}: a quicker one would not be robust, or would "
            "be too noisy. Dead time, a zero outside the unit circle and the data's noise each limit the speed."
        )
    return warnings
