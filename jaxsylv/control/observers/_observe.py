"""Observers from a commissioning run in which the states were measured."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import (
    InputError,
    Status,
    as_decay,
    data_kernel,
    epsilon,
    first_failure,
    held_fixed,
    is_traced,
    namespace,
    nan_unless,
    portable,
    replace,
)
from jaxsylv.data import Compressed, Layout, Record, Records, as_records, compress, count_entries, growth_floor
from jaxsylv.data.snapshots import route_snapshots
from jaxsylv.linalg import Matrix, settle, solve
from jaxsylv.systems import Matrices, StateSpace, forced_response, unchecked_system

from .._modes import EXACT_POWER, SAFETY, StateFit, find_unobservable, fit_states, is_rough, name_mode, refuse_slope
from .._poles import WantedPoles, check_poles
from .._procedure import DesignCall, Outcome, Refittable
from .._results import rescale_system, strip_signals
from ..snapshots import observe_snapshots
from ._gains import Estimator, Goal, build_full, build_reduced
from ._state_noise import estimate_noise

# Older samples that tell the noise on the measured states from the plant's own.
_OLDER = 3


class Observer(Refittable):
    """A soft sensor, and the evidence for it.

    Attributes:
        observer: From `[u; y]` to the estimate of `x` at the same sample.
        plant: The plant as the data has it.
        held_out_error: For each state, the RMS error over the last quarter of each record, of the same design from the
            rest. It includes the noise on the measured states. `None` if the rest gives no design.
        residuals: The RMS one-step residual of each state and then of each sensor.
        origin, bias: The operating point: `[u; y]` at its mean, and the estimate that goes with it. If the signals have
            offsets, the estimate is `bias + observer([u; y] − origin)`, which is what `deploy` and C source compute.
        unobservable: The pole of the slowest mode that no sensor sees; otherwise NaN.
        tracked, resting: The deployed observer's state follows `tracked @ x − resting`.
    """

    observer: StateSpace
    plant: StateSpace
    held_out_error: Float[Array, " states"] | None
    residuals: Float[Array, " states_and_outputs"]
    origin: Float[Array, " inputs_and_outputs"]
    bias: Float[Array, " states"]
    unobservable: Complex[Array, ""] = eqx.field(repr=False)
    tracked: Float[Array, "order states"] = eqx.field(repr=False)
    resting: Float[Array, " order"] = eqx.field(repr=False)

    def poles(self) -> np.ndarray:
        """The poles of the estimate's error."""
        return np.asarray(self.observer.poles())


def observe(
    record: Records,
    decay: Any = None,
    *,
    poles: Any = None,
    reduced: bool = False,
    offsets: bool | None = None,
    throw: bool = True,
) -> Observer:
    """An observer that estimates `x` from `u` and `y`, from a record that holds all three.

    By default it is the steady Kalman filter for the noise in the record, so each sensor counts by its residual.

    Args:
        record: One record with inputs, outputs and states, or a list.
        decay: The error will fall at least as fast as `decay^k`. Poles that are already that fast are left alone.
        poles: Instead, the poles of the error, as in `place`: one for each state of the observer.
        reduced: Take the sensors at their word and estimate only the rest, with one state fewer for each sensor.
        offsets: Whether to remove a constant offset from each experiment. By default it is, if there are samples
            enough.
        throw: Whether a failure raises. If not, it is a status and NaN values.
    """
    if call := route_snapshots(observe, locals()):
        return observe_snapshots(call)
    records = as_records(record, "observe")
    first = records[0]
    if first.x is None or first.y is None:
        raise InputError("observe needs a record with the sensors as y and the measured states as x.")
    if decay is not None and poles is not None:
        raise InputError("Give decay or poles, not both.")
    layout, dtype = Layout(first.u.shape[1], first.y.shape[1], first.x.shape[1]), first.u.dtype
    order = max(layout.states - layout.outputs, 0) if reduced else layout.states
    spectrum = None if poles is None else check_poles(poles, order, dtype, "This observer")
    values = spectrum, None if decay is None else as_decay(decay, dtype)
    offsets, warnings = layout.room_for_offsets(records, offsets)
    return DesignCall(_run, first, (layout, offsets, bool(reduced)), values).run(records, throw, warnings)


def _run(
    records: tuple[Record, ...], layout: Layout, offsets: bool, reduced: bool, spectrum: WantedPoles | None, decay: Any
) -> Outcome:
    records, aims = layout.require(records, offsets), (spectrum, decay, reduced)
    result = _observe(records, layout, offsets, *aims)
    if is_traced(result) or result.ok:
        result = replace(result, held_out_error=_hold_out(records, layout, offsets, aims))
    if not is_traced(result) and result.ok:
        result = replace(result, warnings=_find_caveats(result, records))
    return result, lambda: _explain(result, reduced)


def _observe(records: tuple[Record, ...], layout: Layout, offsets: bool, *aims: Any) -> Observer:
    longer = dataclasses.replace(layout, older=_OLDER)
    if sum(map(longer.rows, records)) >= 4 * len(longer.columns[0]):
        records, layout = longer.require(records, offsets), longer
    data = compress(records, layout, offsets)
    means = _average(records, layout, data.floor) if offsets else np.zeros(layout.width, data.factor.dtype)
    return _design(data, fit_states(data), strip_signals(records[0]), means, *aims)


@data_kernel(count_entries)
def _average(records: tuple[Record, ...], layout: Layout, floor: Array) -> Array:
    """The mean row `[x; u; x₊; y]` of the data matrix, under the weights of its compression."""
    parts = [layout.gather(layout.signals(each), np.arange(layout.rows(each)), floor) for each in records]
    total: Any = sum(weights @ matrix[:, : layout.width] for matrix, weights in parts)
    return total / sum(weights @ weights for _, weights in parts)


@portable
def _design(
    data: Compressed,
    fit: StateFit,
    labels: Record,
    means: Array,
    spectrum: WantedPoles | None,
    decay: Any,
    reduced: bool,
) -> Observer:
    xp, layout, relation = namespace(data), data.layout, fit.relation
    matrix, noise = estimate_noise(data, relation)
    plant, rough = Matrices.from_block(matrix, layout.states), is_rough(relation)
    goal = Goal(spectrum, decay, held_fixed(relation.error.max()), rough)
    found = (build_reduced if reduced else build_full)(plant, noise, goal)

    error = xp.maximum(found.rounding, _estimate_lasting_error(found, data, relation.error))
    failed = ~found.met | ~(xp.where(rough, found.rounding, SAFETY * error) < epsilon(matrix) ** EXACT_POWER)
    modes = find_unobservable(relation, layout.states)
    if spectrum is None:
        in_the_way = abs(modes.poles) >= (1 if decay is None else decay) - epsilon(matrix) ** 0.5
    else:
        in_the_way = modes.differ(spectrum.poles, relation)
    blocking = modes.pick(in_the_way & (rough | failed))
    status = first_failure(
        (spectrum is not None and ~spectrum.valid, Status.BAD_POLES),
        (fit.judge(failed) != Status.OK, fit.judge(failed)),
        (xp.isfinite(blocking), Status.UNOBSERVABLE),
        (failed, Status.ILL_CONDITIONED_POLES),
    )

    of_u, of_x, of_y = xp.split(data.scale, [layout.inputs, layout.inputs + layout.states])
    of_input = xp.concatenate([of_u, of_y])
    origin, resting, bias = _find_operating_point(found, matrix, means / data.scale[layout.columns[0][: layout.width]])
    # A full observer's state is the prediction of x, in its units. A reduced one's has no units of its own.
    of_state = xp.ones(len(found.tracked), matrix.dtype) if reduced else of_x
    names = labels.input_names + labels.output_names, labels.state_names
    answers: dict[str, Any] = {
        "observer": unchecked_system(rescale_system(found.system, of_state, of_input, of_x), labels.dt, *names),
        "plant": unchecked_system(
            rescale_system(plant, of_x, of_u, of_y), labels.dt, labels.input_names, labels.output_names
        ),
        "origin": origin * of_input,
        "bias": bias * of_x,
        "resting": resting * of_state,
        "tracked": found.tracked * of_state[:, None] / of_x,
    }
    return Observer(
        status,
        held_out_error=None,
        residuals=relation.error * data.scale[layout.inputs :],
        unobservable=refuse_slope(xp.where(xp.isfinite(blocking), blocking, modes.pick()), relation),
        **nan_unless(status == Status.OK, answers),
    )


def _estimate_lasting_error(found: Estimator, data: Compressed, errors: Array) -> Array:
    """What the errors in the plant's equations leave of the estimate's error for good, beside the states' size."""
    (F, G, H, J), tracked, errors = held_fixed((found.system, found.tracked, errors))
    xp, layout = namespace(F), data.layout
    driven = xp.hstack([tracked, -G[:, layout.inputs :]]) * errors
    _, total, _ = settle(F, driven @ driven.T)
    variance = abs(xp.sum((H @ total) * H)) + xp.sum((J[:, layout.inputs :] * errors[layout.states :]) ** 2)
    # A record that blew up has its scale from states far larger than those of ordinary running.
    return (layout.regressors * variance) ** 0.5 * xp.where(data.blown_up, 100, 1).astype(F.dtype)


def _find_operating_point(found: Estimator, matrix: Matrix, means: Array) -> tuple[Array, Array, Array]:
    """The mean `[u; y]`, and the steady state and estimate for it, given the constants in the plant's equations."""
    (F, G, H, J), xp = found.system, namespace(matrix)
    states, count = len(H), matrix.shape[1]
    drift, sensor_offset = xp.split(means[count:] - matrix @ means[:count], [states])
    u, y = means[states:count], means[count + states :]
    given = xp.concatenate([u, y - sensor_offset])
    steady = solve(xp.eye(len(F), dtype=F.dtype) - F, G @ given + found.tracked @ drift) if len(F) else G @ given
    return xp.concatenate([u, y]), steady, H @ steady + J @ given


def _hold_out(records: tuple[Record, ...], layout: Layout, offsets: bool, aims: tuple[Any, ...]) -> Any:
    """The RMS error on the last quarter of each record, of a design from the other three."""
    cuts = [(3 * each.samples + 3) // 4 for each in records]
    early = tuple(each.window(0, cut) for each, cut in zip(records, cuts, strict=True))
    if layout.missing(early, offsets) > 0 or all(each.samples < 4 for each in records):
        return None
    trial = _observe(layout.require(early, offsets), layout, offsets, *aims)
    if not is_traced(trial) and not trial.ok:
        return None
    floor = _find_floor(records, layout)
    squares = sum(_score(trial, each, cut, floor) for each, cut in zip(records, cuts, strict=True))
    return (squares / (sum(each.samples for each in records) - sum(cuts))) ** 0.5


@portable
def _find_floor(records: tuple[Record, ...], layout: Layout) -> Array:
    return growth_floor([layout.signals(each) for each in records], layout.inputs)


@portable
def _score(trial: Observer, record: Record, cut: int, floor: Array) -> Array:
    """The sum of the squared errors after `cut`. Where the record blew up, they are divided by its growth."""
    assert record.x is not None
    xp, x, system = namespace(trial, record), record.x[: record.samples], trial.observer
    given = xp.hstack([record.u, record.y]) - trial.origin
    start = trial.tracked @ x[0] - trial.resting
    of_state = forced_response(system.A, system.B, system.C, given.T[None], start)[0].T if system.order else 0
    errors = x - trial.bias - of_state - given @ system.D.T
    weights = 1 / xp.maximum(xp.max(abs(x) / floor[record.u.shape[1] :][: x.shape[1]], axis=1), 1)
    return xp.sum((errors * weights[:, None])[cut:] ** 2, axis=0)


def _find_caveats(result: Observer, records: tuple[Record, ...]) -> tuple[str, ...]:
    found = []
    if np.isfinite(result.unobservable):
        found.append(
            f"No sensor sees the {name_mode(result.unobservable)}, as far as the data can tell. It is estimated from "
            "the inputs alone, and its error falls at its own rate."
        )
    linear = Matrices.of(result.observer).transfer([1])[0] @ np.asarray(result.origin)
    spread = np.std(np.asarray(records[0].x), axis=0)
    noise = result.residuals[: len(spread)] if result.held_out_error is None else result.held_out_error
    if np.any(np.abs(result.bias - linear) > noise + epsilon(spread) ** 0.5 * (spread + np.abs(linear))):
        found.append(
            "The signals have constant offsets, which the observer's matrices alone do not hold: the estimate is "
            "bias + observer([u; y] − origin). deploy and the C source do this for you."
        )
    return tuple(found)


def _explain(result: Observer, reduced: bool) -> str:
    if int(result.status) == Status.UNOBSERVABLE:
        return f"No sensor sees the {name_mode(result.unobservable)}, as far as the data can tell."
    if int(result.status) == Status.ILL_CONDITIONED_POLES and reduced:
        return "A reduced observer also needs sensors that do not repeat each other."
    return ""
