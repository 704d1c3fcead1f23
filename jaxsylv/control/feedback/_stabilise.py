"""Stabilising state feedback, for one plant or for a cascade of stages."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxsylv.core import MAX_CHANNELS, InputError, Status, as_count, epsilon, first_failure, namespace, portable
from jaxsylv.data import Compressed, Layout, Record, Records, as_records, compress
from jaxsylv.data.snapshots import route_snapshots
from jaxsylv.linalg import Matrix
from jaxsylv.lmi import optimal_gain

from .._exosystem import Exosystem, check_exosystem
from .._forwarding import Block, Settings, Stage, any_set, check_settings, conclude, forward, joined
from .._procedure import DesignCall, Outcome
from .._relation import Relation, hidden_signals, predictable, relate
from .._results import (
    StateDefinition,
    StateFeedback,
    build_state_feedback,
    explain_excitation,
    fail_if_unexplained,
    strip_signals,
    warn_if_uncertified,
)
from ..robustness._noise_bound import NoiseBound
from ..snapshots import design_on_snapshots


def stabilise(
    record: Records,
    decay: Any = None,
    *,
    S: Any = None,
    state_weight: Any = None,
    input_weight: Any = None,
    method: str | None = None,
    noise_bound: NoiseBound | None = None,
    offsets: bool | None = None,
    throw: bool = True,
) -> StateFeedback:
    """A gain such that `u = gain @ x` stabilises the plant behind a record of inputs and states.

    It is the gain of least cost `Σ decay^−2k (xᵀ Q x + uᵀ R u)` (Lemma 9 of "One Equation to Rule Them All, Part II",
    with a unique optimum in place of its feasibility problem).

    Args:
        record: One record with states, or a list.
        decay: All closed-loop poles will lie inside this radius; 1 by default.
        S: The matrix of an unmeasured exosystem that disturbed the record.
        state_weight, input_weight: `Q` and `R`: a number, a diagonal or a matrix. The identity by default.
        method: `"riccati"`, in plain JAX and the default, or `"lmi"`, through cvxpylayers. They find the same gain.
        noise_bound: Ask instead for the gain with the widest provable margin over all plants that the bound allows.
        offsets: Whether to remove a constant offset from each experiment. By default it is, if there are samples
            enough.
        throw: Whether a failure raises. If not, it is a status and NaN values.
    """
    if call := route_snapshots(stabilise, locals()):
        return design_on_snapshots(call)
    options = state_weight, input_weight, method, noise_bound
    return _stabilise(record, None, None, decay, S, options, offsets, throw)


def stabilise_cascade(
    record: Records,
    sizes: Sequence[int],
    decay: Any = None,
    *,
    earlier: StateFeedback | None = None,
    S: Any = None,
    state_weight: Any = None,
    input_weight: Any = None,
    method: str | None = None,
    noise_bound: NoiseBound | None = None,
    offsets: bool | None = None,
    throw: bool = True,
) -> StateFeedback:
    """A stabilising gain for a cascade, by forwarding: `u` drives the first stage, and each stage's state the next.

    Each stage is learnt and designed on its own, so the samples needed follow the size of a stage, not the total.

    Args:
        record: One record or a list, whose `x` holds the stages side by side.
        sizes: The number of states in each stage.
        earlier: A design for the first stages. Its steps are kept, and only the further stages are designed.
        state_weight: Its diagonal blocks weight the stages. By default, later stages are weighted by their link's
            strength.

    The other arguments are those of `stabilise`.
    """
    if np.ndim(sizes) != 1 or not len(sizes):
        raise InputError(f"sizes must list the number of states in each stage, such as [2, 3, 2], not {sizes!r}.")
    counts = tuple(as_count(size, "Each of sizes", 1, MAX_CHANNELS) for size in sizes)
    options = state_weight, input_weight, method, noise_bound
    return _stabilise(record, counts, earlier, decay, S, options, offsets, throw)


def _stabilise(
    record: Records,
    sizes: tuple[int, ...] | None,
    earlier: StateFeedback | None,
    decay: Any,
    S: Any,
    options: tuple[Any, ...],
    offsets: bool | None,
    throw: bool,
) -> StateFeedback:
    records = as_records(record)
    first = records[0]
    if first.x is None:
        raise InputError("State feedback needs a record with states x. From inputs and errors alone, use regulate.")
    inputs, states = first.u.shape[1], first.x.shape[1]
    sizes = sizes or (states,)
    if sum(sizes) != states:
        raise InputError(f"sizes add up to {sum(sizes)}, but x has {states} channels. List every stage, in order.")
    settings = check_settings(first.u.dtype, states, inputs, decay, *options)
    kept = () if earlier is None else earlier.stages
    if earlier is not None and (
        settings.bound is not None
        or not kept
        or [stage.gain.shape for stage in kept] != [(inputs, size) for size in sizes[: len(kept)]]
    ):
        raise InputError("earlier must be a design for the first of these stages, and neither may use a noise bound.")

    exo = check_exosystem(S)
    offsets, warnings = exo.settle_offsets(records, _find_largest_stage(inputs, sizes), offsets)
    return DesignCall(_run, first, (exo, offsets, sizes), (kept, settings)).run(records, throw, warnings)


def _find_largest_stage(inputs: int, sizes: tuple[int, ...]) -> Layout:
    """The layout of the stage that needs the most samples."""
    layouts = (Layout(driver, 0, size) for driver, size in zip((inputs, *sizes), sizes, strict=False))
    return max(layouts, key=lambda each: each.regressors)


def _run(
    records: tuple[Record, ...],
    exo: Exosystem,
    offsets: bool,
    sizes: tuple[int, ...],
    kept: tuple[Stage, ...],
    settings: Settings,
) -> Outcome:
    layout = Layout(records[0].u.shape[1], 0, sum(sizes))
    records = _find_largest_stage(layout.inputs, sizes).require(
        records, offsets and exo.lacks_constant, len(exo.minimal)
    )
    recipe = StateDefinition(strip_signals(records[0]), layout, tuple(range(layout.states)), exo.modes(offsets))
    hidden = hidden_signals(records, layout, recipe.modes)
    data = compress(records, layout, False, hidden, settings.headroom)
    design, relation = _design(data, recipe, sizes, kept, settings)
    design = fail_if_unexplained(
        design, predictable(records, data, relation, hidden if len(sizes) == 1 else None), Status.UNEXPLAINED
    )
    return warn_if_uncertified(design), lambda: explain_excitation(design, records, layout)


@portable
def _design(
    data: Compressed, recipe: StateDefinition, sizes: tuple[int, ...], kept: tuple[Stage, ...], settings: Settings
) -> tuple[StateFeedback, Relation]:
    xp, states, inputs = namespace(data), recipe.layout.states, recipe.layout.inputs
    of_x, of_u = data.scale[inputs:], data.scale[:inputs, None]
    spans = np.split(np.arange(states), np.cumsum(sizes)[:-1])
    blocks = _stage_blocks(data, spans)
    A, B = xp.split(sum(block.into @ block.relation.matrix @ block.out_of for block in blocks), [states], axis=1)
    Q, R = settings.weights(data, inputs + np.arange(states), np.arange(inputs))

    scaled = [stage.rescale(1 / of_x, 1 / of_u) for stage in kept]
    K, stages, verified, least_gap = _forward_stages(A, B, Q, R, spans, scaled, settings)
    verdict = conclude(A, B, K, blocks, data, settings, verified)
    status = first_failure(
        (verdict.data_status != Status.OK, verdict.data_status),
        # A near overlap may still give a sound gain. Where it does not, it is the cause.
        (least_gap < epsilon(A) ** xp.where(verdict.failed, 0.45, 0.8), Status.SPECTRA_OVERLAP),
        (verdict.status != Status.OK, verdict.status),
    )
    design = StateFeedback(
        status,
        stages=tuple(stage.rescale(of_x, of_u) for stage in stages) if settings.bound is None else (),
        **build_state_feedback(A, B, verdict.gain, data.scale, recipe),
        **verdict.evidence,
    )
    return design, verdict.worst


def _forward_stages(
    A: Matrix, B: Matrix, Q: Matrix, R: Matrix, spans: Sequence[np.ndarray], kept: Sequence[Stage], settings: Settings
) -> tuple[Matrix, list[Stage], list[Array], Array]:
    """The whole gain, the stages, whether each new one is verified, and the least gap between two spectra."""
    xp, K, stages = namespace(A), B.T[:, :0], []
    verified: list[Array] = []
    least_gap = xp.asarray(np.inf, A.dtype)
    for index, span in enumerate(spans):
        done, own = np.s_[: span[0]], np.s_[span[0] : span[-1] + 1]
        if index < len(kept):
            stage = kept[index]
        elif index == 0:
            gain, passed = optimal_gain(A[own, own], B[own], Q[own, own], R, settings.decay, settings.method)
            stage, verified = Stage(A[own, :0], gain), [passed]
        else:
            weight = None if settings.state_weight is None else Q[own, own]
            closed = A[done, done] + B[done] @ K
            stage, passed, gap = forward(
                closed, B[done], A[own, own], A[own, done], B[own], weight, R, settings.decay, settings.method
            )
            least_gap = xp.where(any_set([~each for each in verified]), least_gap, xp.minimum(least_gap, gap))
            verified.append(passed)
        K = joined(K, stage)
        stages.append(stage)
    return K, stages, verified, least_gap


def _stage_blocks(data: Compressed, spans: Sequence[np.ndarray]) -> list[Block]:
    """Each stage's next state, regressed on its own state and on what drives it."""
    layout = data.layout
    identity = np.eye(layout.regressors, dtype=data.factor.dtype)
    blocks: list[Block] = []
    for span, driver in zip(spans, [layout.states + np.arange(layout.inputs), *spans], strict=False):
        regressors = np.r_[span, driver]
        relation = relate(data, regressors, layout.regressors + span, 0 if blocks else layout.inputs)
        blocks.append(Block(relation, identity[: layout.states, span], identity[regressors], span))
    return blocks
