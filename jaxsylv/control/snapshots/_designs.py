"""`stabilise`, `regulate`, `place` and `observe` for snapshots: each runs on the small record, and is lifted."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxsylv.core import InputError, as_numbers, one_thread
from jaxsylv.data.snapshots import Compression, SnapshotCall, attach_basis
from jaxsylv.systems import Matrices, StateSpace, unchecked_system

from .._exosystem import check_exosystem
from .._poles import _complete
from ._coordinates import find_balanced_states, find_slow_modes, keep_firm_directions
from ._results import FromSnapshots, ObservingField, PlacedOnModes

# The library's default weights are the identity, unless states and inputs differ in size by more than this.
_COMPARABLE = 1e4
# Noise that hides directions of this share of the strongest can hide what a loop depends on.
_NOISY = 1e-4
_UNSEEN = (
    "The design holds for the directions that the snapshots visit. Nothing is known of the others: an unstable mode "
    "that the run never excited stays as it is."
)


def design_on_snapshots(call: SnapshotCall) -> Any:
    """See `stabilise` and `regulate`."""
    if call.options["noise_bound"] is not None:
        raise InputError(
            "Nothing can be certified from snapshots, which say nothing of the directions that they never visited. "
            "Leave noise_bound out."
        )
    data = keep_firm_directions(call.data)
    small = call.on(data, state_weight=_project_weight(data, call.options["state_weight"]))
    return call.deliver(_lift_design(call, FromSnapshots, data, small, np.eye(data.rank), np.eye(data.rank)))


def _project_weight(data: Compression, weight: Any) -> Any:
    """`Q` on the coordinates. A number, as by default, weighs the field in the snapshots' inner product."""
    if weight is None:
        field = np.linalg.norm(np.vstack([run.weights[:, None] * run.z for run in data.runs]))
        drive = np.linalg.norm(np.vstack([run.u for run in data.runs]))
        ratio = field / drive if drive else 1.0
        return (np.clip(ratio, 1 / _COMPARABLE, _COMPARABLE) / ratio) ** 2
    weight = weight if scipy.sparse.issparse(weight) else as_numbers(weight, "state_weight")
    if not weight.ndim:
        return weight
    if weight.shape not in ((data.states,), (data.states, data.states), data.first.source.grid.shape):
        raise InputError(
            f"state_weight has shape {weight.shape}, but must be a number, or a diagonal or a matrix for the "
            f"simulator's {data.states:,} states."
        )
    V = np.asarray(data.fields(np.eye(data.rank)))
    weighted = weight @ V if weight.shape == (data.states, data.states) else weight.reshape(-1, 1) * V
    return (V.conj().T @ weighted).real


def place_snapshots(call: SnapshotCall) -> Any:
    """See `place`. The poles listed replace those of as many of the slowest modes."""
    if call.options["eigenvectors"] is not None:
        raise InputError("With snapshots, eigenvectors cannot be chosen. Leave them out.")
    count, data = _count_poles(call.options["poles"]), call.data
    with one_thread():
        left, right, others = find_slow_modes(data, count, _list_hidden_modes(call, call.options["S"]))
    small = call.on(data.seen_through(left, right))
    return call.deliver(_lift_design(call, PlacedOnModes, data, small, left, right, other_poles=data.cast(others)))


def _count_poles(poles: Any) -> int:
    """How many poles a list stands for, with the conjugates that it implies."""
    listed = as_numbers(poles, "poles").astype(complex).reshape(-1)
    if not listed.size:
        raise InputError("poles is empty. List the poles that are wanted.")
    return int(_complete(listed, 1).count)


def _list_hidden_modes(call: SnapshotCall, S: Any) -> np.ndarray:
    offsets = call.options["offsets"]
    return check_exosystem(S).modes(call.data.offsets if offsets is None else offsets)


def _lift_design(
    call: SnapshotCall, kind: type, data: Compression, small: Any, left: np.ndarray, right: np.ndarray, **more: Any
) -> Any:
    """A design on the states `left z`, whose fields are `right`, as one on the simulator's states."""
    controller, order = Matrices.of(small.controller), len(left)
    rows = np.vstack([controller.D[:, :order], controller.B[:, :order]]) @ left
    gains = data.functionals(rows)
    changes = more | {"controller": _widen(small.controller, data, gains, order)}
    if hasattr(small, "gain"):
        changes["gain"] = data.cast(gains)
    warnings = (*_keep_warnings(small, call.data), *call.data.list_caveats()) if small.ok else ()
    return attach_basis(
        kind,
        small,
        data.basis(right),
        **changes,
        projected=small,
        singular_values=data.cast(data.singular_values),
        again=call.again(),
        notes=(_UNSEEN, *data.notes),
        warnings=warnings,
    )


def _widen(controller: StateSpace, data: Compression, gains: np.ndarray, order: int) -> StateSpace:
    """A controller of the first `order` small states and any errors, as one of the simulator's states and those."""
    A, B, C, D = Matrices.of(controller)
    names = data.first.name_states()
    if np.iscomplexobj(gains):
        gains = np.ascontiguousarray(gains.conj()).view(float)
        names = tuple(f"{part} {name}" for name in names for part in ("Re", "Im"))
    D, B = (np.hstack([of_x, of_e[:, order:]]) for of_x, of_e in zip(np.split(gains, [len(D)]), (D, B), strict=True))
    matrices = Matrices(*map(data.cast, (A, B, C, D)))
    return unchecked_system(matrices, controller.dt, names + controller.input_names[order:], controller.output_names)


def _keep_warnings(small: Any, data: Compression) -> tuple[str, ...]:
    """The small design's warnings. It takes what truncation leaves over for noise, and would warn of that."""
    kept = tuple(each for each in small.warnings if "record is noisy" not in each)
    share = data.noise / data.singular_values[0]
    if small.sensitivity < 1 and share < _NOISY:
        return kept
    cause = (
        f"The snapshots are noisy, at {share:.2g} of their strongest direction"
        if share >= _NOISY
        else "The run is barely explained"
    )
    return (
        *kept,
        f"{cause}, so the loop is stable for the estimated plant only. Check it on the simulator, or use more or "
        "cleaner snapshots.",
    )


def observe_snapshots(call: SnapshotCall) -> Any:
    """See `observe`. With `poles`, the observer has as many states: those that matter most to the sensors."""
    poles, data = call.options["poles"], call.data
    if poles is None or not data.output_names:
        seen = keep_firm_directions(data)
    else:
        count = _count_poles(poles) + len(data.output_names) * bool(call.options["reduced"])
        with one_thread():
            seen = data.seen_through(*find_balanced_states(data, count, _list_hidden_modes(call, None)))
    small = call.on(seen)
    warnings = (*small.warnings, *data.list_caveats()) if small.ok else ()
    basis = seen.basis(np.eye(seen.rank))
    return call.deliver(attach_basis(ObservingField, small, basis, again=call.again(), warnings=warnings))
