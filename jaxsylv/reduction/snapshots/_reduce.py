"""`reduce` for snapshots."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.fft

from jaxsylv.core import MAX_ORDER, Status, as_count, one_thread, replace
from jaxsylv.data.snapshots import Basis, Compression, SnapshotCall, check_room
from jaxsylv.estimation import instability_warning, warn_of_fit
from jaxsylv.sylvester import Moments, Settings, pose_regression
from jaxsylv.systems import Matrices, StateSpace, channel_names, h2_distance, unchecked_system

from .._balanced import BalancedResponse, comparable
from .._clean import _optimal_model, _propose_order
from .._report import compare_with_data
from .._response import fit_response
from ..points._fixed_point import best_interpolant, interpolant
from ._held_out import HeldOut, judge_held_out
from ._plant import Plant, Reduced, identify_plant, with_orthonormal_basis
from ._result import SnapshotReduction

# With any of these arguments, the model is that of `reduce` on the small record.
_FOR_RECORDS = (
    "points",
    "delay",
    "dc_gain",
    "lag",
    "gain",
    "poles",
    "left_points",
    "decay",
    "directions",
    "like",
    "band",
)
# The iteration for the best points gains a few percent, and most of that in its first steps.
_STEPS, _STEPS_OF_TWIN = 4, 1
# A Hankel value this far under the first that the model drops does not move the points.
_NEGLIGIBLE = 1e-2
# The successive inputs whose mixes are judged for excitation.
_WINDOW = 8
_UNDECIDED = (
    "The run grows, but is too short to tell whether the simulation is unstable. The model is stable; pass "
    "stable=False to allow an unstable one."
)


def reduce_snapshots(call: SnapshotCall) -> Any:
    """See `reduce`."""
    options, source = call.options, call.runs[0].source
    order = None if options["order"] is None else as_count(options["order"], "order", 1, MAX_ORDER)
    if not source.on_cluster:
        what = f"A basis of {order or 1} fields of {source.width:,} states"
        check_room(8 * source.width * (order or 1), what, "Lower the order, or pass x as a Dask array on a cluster.")
    data = call.data.reading(options["C"])
    data = data if options["offsets"] is None else dataclasses.replace(data, offsets=bool(options["offsets"]))
    as_record = (
        options["relative"]
        or options["estimator"] != "least_squares"
        or any(options[name] is not None for name in _FOR_RECORDS)
    )
    with one_thread():
        result = _reduce_small_record(call, data) if as_record else _reduce_by_order(call, data, order)
    caveats = data.list_caveats(max(float(result.error), 1e-6)) if result.ok else ()
    return call.deliver(result, *caveats, detail="An input is constant, or follows from the states.")


def _reduce_by_order(call: SnapshotCall, data: Compression, order: int | None) -> SnapshotReduction:
    """The model that interpolates the projected plant at the points of least H2 error."""

    # A run that is too short cannot show an instability: a stable plant fits it as badly as any other.
    cannot_tell = call.options["stable"] is None and data.is_too_short()
    stable = call.options["stable"] or cannot_tell

    def identify(data: Compression) -> Plant:
        return identify_plant(data.runs, data.offsets, stable, call.options["feedthrough"])

    def make_twin(early: Compression) -> Reduced:
        plant = identify(early)
        twin = plant.balance(reference.weights if early.output_names else None)
        return _lifted(plant, _interpolate(twin, len(model.A), _STEPS_OF_TWIN))

    plant = identify(data)
    reference = plant.balance((comparable(plant.weights[0], np), comparable(plant.weights[1], np)))
    if plant.dither < 1e-7 or not len(reference.system.A):
        return _report_failure(call, data, order or 1, Status.NOT_EXCITED)
    chosen, order_errors = (order, None) if order else _propose_order(plant.balance().weighted)
    model = _interpolate(reference, chosen, _STEPS)
    if data.output_names and _may_neglect_a_channel(plant, reference, model):
        model, reference = _optimal_model(plant.balance(), chosen)

    warnings = []
    if plant.found_radius:
        warnings.append(_UNDECIDED if cannot_tell else instability_warning(plant.found_radius, model.radius < 1))
    if len(model.A) < (order or 0):
        warnings.append(f"The data holds only {len(model.A)} states, so the model has that order instead of {order}.")
    arrays = compare_with_data(reference, model) | {"order_errors": order_errors}
    warnings += _warn_of_narrow_band(data)
    return _report(call, data, _lifted(plant, model), judge_held_out(data, make_twin), arrays, warnings)


def _interpolate(reference: BalancedResponse, order: int, steps: int) -> Matrices:
    """The best points are sought on the states that could move them, and the model then interpolates all."""
    target, values = reference.weighted, reference.hankel_values
    if order >= len(target.A):
        return reference.system
    strong = target.leading(int(np.sum(values > _NEGLIGIBLE * values[order])))
    return reference.restore(interpolant(target, best_interpolant(strong, order, steps)[0]))


def _may_neglect_a_channel(plant: Plant, reference: BalancedResponse, model: Matrices) -> bool:
    """Whether the error, which is measured in the user's units, could be over 5% of the smallest channel."""
    ratios = [own / used for own, used in zip(plant.weights, reference.weights, strict=True)]
    spread = max(each.max() / each.min() for each in ratios)
    return spread > 1.5 and spread * h2_distance(reference.weighted, reference.weigh(model)) > 0.05


def _lifted(plant: Plant, model: Matrices) -> Reduced:
    return Reduced(model, plant.find_lift(model) if plant.outputs else model.C)


def _warn_of_narrow_band(data: Compression) -> list[str]:
    """A warning if some mix of successive inputs is too faint to show above what the compression left out.

    Held-out snapshots cannot reveal that, since they are driven by the same kind of input.
    """
    windows = []
    for u, z, _, _ in data.runs:
        at_rest = bool(np.linalg.norm(z[0]) <= 3 * data.noise)
        padded = np.pad(u, ((_WINDOW * at_rest, 0), (0, 0)))
        if len(padded) >= _WINDOW:
            lagged = np.lib.stride_tricks.sliding_window_view(padded, _WINDOW, axis=0)
            windows.append(lagged.reshape(len(lagged), _WINDOW * u.shape[1]))
    if not data.input_names or sum(map(len, windows)) < 2 * _WINDOW * len(data.input_names):
        return []
    lagged = np.vstack(windows)
    faintest = 1 / np.linalg.cond(lagged / (np.linalg.norm(lagged, axis=0) + 1e-300))
    if faintest > min(10 * data.lost, 0.03):
        return []
    return [
        "The input has too few frequencies for snapshots this noisy, so the model holds for inputs like it and is a "
        "guess for others. Excite the run with noise or a PRBS."
    ]


def mix_coordinates(data: Compression) -> np.ndarray | None:
    """If the field is the output, an orthogonal `C` whose outputs are all about as large.

    The library scales each output to unit size, which would make the field's faintest coordinate count like its first.
    """
    return None if data.output_names else scipy.fft.dct(np.eye(data.rank), axis=0, norm="ortho").T


def lift_model(data: Compression, model: StateSpace) -> Reduced:
    """A model of the small record, whose outputs are the runs' own or those of `mix_coordinates`, and its lift."""
    matrices, mixing = Matrices.of(model), mix_coordinates(data)
    if mixing is not None:
        return Reduced(matrices, mixing.T @ matrices.C)
    return _lifted(identify_plant(data.runs, data.offsets, None), matrices)


def _reduce_small_record(call: SnapshotCall, data: Compression) -> SnapshotReduction:
    def make_twin(early: Compression) -> Reduced:
        return lift_model(early, call.on(early, C=mix_coordinates(early), throw=True).model)

    small = call.on(data, C=mix_coordinates(data))
    if not small.ok:
        return _report_failure(call, data, small.order, small.status)
    names = ("points", "directions", "mismatch", "error", "hankel_values", "order_errors")
    arrays = {name: getattr(small, name) for name in names}
    result = _report(call, data, lift_model(data, small.model), judge_held_out(data, make_twin), arrays, small.warnings)
    return replace(result, interpolates=small.interpolates)


def name_model(data: Compression, model: Matrices) -> StateSpace:
    """The model as the user gets it: a field's outputs are its states, and free decays leave it no inputs."""
    A, B, C, D = model
    if not data.output_names:
        C, D = np.eye(len(A)), np.zeros_like(B)
    inputs = len(data.input_names)
    matrices = Matrices(*map(data.cast, (A, B[:, :inputs], C, D[:, :inputs])))
    return unchecked_system(
        matrices, data.dt, data.input_names, data.output_names or channel_names(None, len(A), "mode")
    )


def measure_response(data: Compression, lift: np.ndarray) -> Moments | None:
    """The frequency response of the outputs, or of the field's coordinates along `lift`."""
    if not data.input_names:
        return None
    C = None if data.output_names else np.linalg.pinv(lift)
    with one_thread():
        return fit_response(pose_regression(data.records(), Settings(C=C, offsets=data.offsets))).response


def _report(
    call: SnapshotCall,
    data: Compression,
    reduced: Reduced,
    held_out: HeldOut | None,
    arrays: dict[str, Any],
    warnings: Any,
) -> SnapshotReduction:
    model, lift = with_orthonormal_basis(reduced)
    arrays = arrays | {"singular_values": data.singular_values, "starts": None if data.input_names else model.B.T}
    if held_out is not None:
        arrays |= {"held_out_error": held_out.outputs, "field_error": held_out.field}
        arrays["fit"] = 100 * (1 - held_out.each_output) if data.output_names else None
        fits = 100 * (1 - (held_out.each_output if data.output_names else np.array([held_out.field])))
        if not data.is_too_short() and model.radius < 1:  # Otherwise another warning names the cause.
            warnings = (*warnings, *warn_of_fit(fits, data.output_names or ["the field"]))
    return SnapshotReduction(
        Status.OK,
        model=name_model(data, model),
        models_field=not data.output_names,
        rank=data.rank,
        **{name: data.cast(value) for name, value in arrays.items() if value is not None},
        measure_response=functools.partial(measure_response, data.without_store(), lift),
        field=data.basis(lift),
        again=call.again() if call.options["points"] is not None else call.again(order=len(model.A)),
        notes=data.notes,
        warnings=tuple(warnings),
    )


def missing_basis(data: Compression, order: int) -> Basis:
    """The basis of a failed result: the right shape, and NaN throughout."""
    return Basis(np.broadcast_to(np.nan, (data.states, order)), data.first.source.grid)


def _report_failure(call: SnapshotCall, data: Compression, order: int, status: Any) -> SnapshotReduction:
    inputs, outputs = len(data.input_names), len(data.output_names)
    model = Matrices.from_block(np.full((order + outputs, order + inputs), np.nan), order)
    arrays = {"error": (), "mismatch": (), "points": (order,), "directions": (order, inputs)}
    return SnapshotReduction(
        status,
        model=name_model(data, model),
        models_field=not outputs,
        rank=data.rank,
        singular_values=data.cast(data.singular_values),
        **{name: data.cast(np.full(shape, np.nan)) for name, shape in arrays.items()},
        measure_response=lambda: None,
        field=missing_basis(data, order),
        again=call.again(),
    )
