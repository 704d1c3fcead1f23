"""The paper's dynamic regulator, straight from the data: forwarding through an internal model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxsylv.core import (
    DesignError,
    InputError,
    Matrix,
    Status,
    complex_type,
    epsilon,
    first_failure,
    is_stable,
    kernel,
    replace,
    solve,
)
from jaxsylv.data import Compressed, Layout, Record, Records, as_records, compress
from jaxsylv.lmi import optimal_gain
from jaxsylv.systems import StateSpace

from ._bound import NoiseBound
from ._error_state import LagSearch, choose_lags, search_lag, shift_register, state_columns
from ._exosystem import Exosystem, check_exosystem
from ._forwarding import Block, Settings, Stage, check_settings, conclude, forward, holds, joined, sensitivity
from ._relation import Relation, hidden_signals, predictable, relate
from ._results import Regulator, StateDefinition, deliver_design, explain_excitation, fail_if_unexplained, strip_signals

_INTERNAL_DECAY = 0.98


def check_problem(record: Records, S: Any) -> tuple[tuple[Record, ...], Exosystem]:
    """The experiments and the exosystem of a regulation problem, checked."""
    records = as_records(record)
    first = records[0]
    if first.y is None or S is None:
        raise InputError("regulate needs the exosystem's matrix S, and the error as the record's y.")
    check_square(first.y.shape[1], first.u.shape[1])
    return records, check_exosystem(S)


def examine_record(record: Records, S: Any, offsets: bool | None = None, feedthrough: bool | None = None) -> LagSearch:
    """Whether a concrete record of inputs and errors is `clean` for this exosystem, and at which lag.

    Pass the answer on to `regulate_directly` as `search`. That also refuses, each by name, the clean records that hold
    no design: a loop without dither, or a signal that `S` lacks.
    """
    return search_lag(*check_problem(record, S), offsets)


def regulate_directly(
    record: Records,
    S: Any,
    decay: Any = None,
    *,
    lag: Any = None,
    state_weight: Any = None,
    input_weight: Any = None,
    method: str | None = None,
    noise_bound: NoiseBound | None = None,
    offsets: bool | None = None,
    feedthrough: bool | None = None,
    throw: bool = True,
    search: LagSearch | None = None,
) -> Regulator:
    """`regulate` by Algorithm 2, or by state feedback. `search` is what `examine_record` found, if it was asked."""
    records, exo = check_problem(record, S)
    first = records[0]
    inputs, errors, states = len(first.input_names), len(first.output_names), len(first.state_names)
    settings = check_settings(
        first.u.dtype, states or errors, inputs, decay, state_weight, input_weight, method, noise_bound
    )
    lags: tuple[int, ...] | None = None
    if states:
        if lag is not None:
            raise InputError("lag is for error feedback, but this record has states. Leave out the lag, or the states.")
        layout, columns = Layout(inputs, errors, states), np.arange(states)
        offsets, warnings = exo.settle_offsets(records, layout, offsets)
    else:
        layout, lags, offsets, warnings = choose_lags(records, exo, lag, offsets, noise_bound is None, search)
        columns = state_columns(layout, lags)
    records = layout.require(records, offsets and exo.lacks_constant, len(exo.minimal))
    if not states and layout.missing(records, len(exo.modes(offsets))) + (0 if layout.checked else 1) > 0:
        warnings += (
            "The record has no sample to spare, so the lag could not be checked. If it "
            "is too short, the loop may be unstable.",
        )

    Phi, Psi = (each.astype(first.u.dtype) for each in exo.internal_model(errors))
    recipe = StateDefinition(strip_signals(first), layout, tuple(map(int, columns)), exo.modes(offsets), Phi, Psi)
    frequencies = exo.eigenvalues[exo.eigenvalues.imag >= -1e-9].astype(complex_type(first.u.dtype))
    inner = settings.decay if decay is not None else np.asarray(_internal_decay(exo), first.u.dtype)
    hidden = hidden_signals(records, layout, recipe.modes)
    data = compress(records, layout, False, hidden, settings.headroom)
    design, relation = _design(data, recipe, frequencies, inner, settings)
    design = replace(design, lag=None if lags is None else (layout.lag, *lags))
    design = fail_if_unexplained(
        design, predictable(records, data, relation, hidden), Status.UNEXPLAINED if states else Status.LAG_TOO_SHORT
    )
    return deliver_design(design, warnings, throw, lambda: _explain(design, records, layout))


def check_square(errors: int, inputs: int) -> None:
    """Refuse more errors than inputs."""
    if errors > inputs:
        raise DesignError(
            f"There are more errors ({errors}) than inputs ({inputs}), and each error needs an input of its own to be "
            "driven to zero. Regulate fewer errors, or add actuators."
        )


def _internal_decay(exo: Exosystem) -> float:
    """Telling two frequencies apart faster than they beat would take a large gain."""
    gaps = np.abs(exo.eigenvalues[:, None] - exo.eigenvalues)
    return max(_INTERNAL_DECAY, 1 - gaps[gaps > 1e-6].min(initial=1) / 2)


def _explain(design: Regulator, records: Any, layout: Layout) -> str:
    if int(design.status) == Status.UNEXPLAINED and not layout.states:
        return "The errors hold a lasting signal that neither the inputs nor S can generate."
    return explain_excitation(design, records, layout)


def resonates(A: Matrix, B: Matrix, C: Matrix, D: Matrix, frequencies: Array) -> Array:
    """Whether the gain of this stable system loses rank at one of the frequencies."""
    A, B, C, D = lax.stop_gradient((A, B, C, D))

    def at(z: Array) -> Array:
        states = solve(z * jnp.eye(len(A), dtype=A.dtype) - A, B)
        gain = (C @ states + D) / jnp.sum(jnp.abs(C) @ jnp.abs(states) + jnp.abs(D) + epsilon(A), axis=1, keepdims=True)
        return ~(jnp.max(jnp.abs(solve(gain @ gain.conj().T, jnp.eye(len(C), dtype=A.dtype)))) < epsilon(A) ** -0.85)

    return jnp.any(jax.vmap(at)(frequencies))


@kernel
def _design(
    data: Compressed, recipe: StateDefinition, frequencies: Array, inner: Array, settings: Settings
) -> tuple[Regulator, Relation]:
    layout, first, columns = recipe.layout, recipe.labels, np.array(recipe.columns)
    inputs, errors, size, dtype = layout.inputs, layout.outputs, len(columns), data.factor.dtype
    Phi, Psi, of_u, of_e = recipe.Phi, recipe.Psi, data.scale[:inputs, None], data.scale[-errors:]
    channel, delay = (index[columns] for index in layout.columns)
    of_state, input_columns = data.scale[channel], np.arange(inputs) + layout.states
    relation = relate(data, np.r_[columns, input_columns], np.arange(layout.regressors, layout.width), inputs)
    C, D = jnp.split(relation.matrix[-errors:], [size], axis=1)
    if layout.states:
        A, B = jnp.split(relation.matrix[:size], [size], axis=1)
        into = np.eye(size, layout.targets, dtype=dtype)
        Q, R = settings.weights(data, channel, np.arange(inputs))
    else:
        shift, of_input, into = (each.astype(dtype) for each in shift_register(layout, columns))
        A, B = shift + into @ C, of_input + into @ D
        on_errors, R = settings.weights(data, inputs + np.arange(errors), np.arange(inputs))
        # Past inputs were charged for when they were applied, so they get only a light weight.
        Q = jax.scipy.linalg.block_diag(1e-3 * R, on_errors)[channel][:, channel] * (delay[:, None] == delay)

    K, plant_verified = optimal_gain(A, B, Q, R, settings.decay, settings.method)
    own = [Block(relation, into, np.eye(size + inputs, dtype=dtype), np.arange(layout.targets))]
    plant_holds = plant_verified & holds(sensitivity(A, B, K, own), own)
    closed, seen = A + B @ K, C + D @ K
    stage, verified, _ = forward(closed, B, Phi, Psi @ seen, Psi @ D, None, R, inner, settings.method)

    whole_A = jnp.block([[A, jnp.zeros((size, len(Phi)), dtype)], [Psi @ C, Phi]])
    whole_B = jnp.vstack([B, Psi @ D])
    out_of = np.delete(np.eye(len(whole_A) + inputs, dtype=dtype), np.s_[size : len(whole_A)], axis=0)
    to_internal = Psi @ np.eye(errors, layout.targets, layout.states, dtype=dtype)
    blocks = [Block(relation, jnp.vstack([into, to_internal]), out_of, np.arange(layout.targets))]
    verdict = conclude(
        whole_A,
        whole_B,
        joined(K, stage),
        blocks,
        data,
        settings,
        [plant_verified, verified],
    )
    # A signal that S lacks shows in the errors as a mode on the unit circle that no input reaches.
    stray = False if layout.states else ~plant_holds & _marginal(A, B, Q, R)
    status = first_failure(
        (verdict.data_status != Status.OK, verdict.data_status),
        (verdict.status == Status.BOUND_CONTRADICTED, verdict.status),
        (stray, Status.UNEXPLAINED),
        (plant_holds & resonates(closed, B, seen, D, frequencies), Status.RESONANT),
        (verdict.failed & plant_holds, Status.TOO_SENSITIVE),
        (verdict.status != Status.OK, verdict.status),
    )

    gain, Psi = verdict.gain * of_u, Psi / of_e
    on_state, on_internal = gain[:, :size] / of_state, gain[:, size:]
    if layout.states:
        matrices = Phi, jnp.pad(Psi, ((0, 0), (size, 0))), on_internal, jnp.pad(on_state, ((0, 0), (0, errors)))
    else:
        output = jnp.hstack([on_state, on_internal])
        register = jax.scipy.linalg.block_diag(shift, Phi) + jnp.pad(of_input, ((0, len(Phi)), (0, 0))) @ output
        matrices = register, jnp.vstack([into, Psi]), output, jnp.zeros((inputs, errors), dtype)
    measured = first.state_names + first.output_names
    units = jnp.concatenate([of_state, jnp.ones(len(Phi), dtype)])
    plant = (
        A * of_state[:, None] / of_state,
        B * of_state[:, None] / of_u.T,
        C * of_e[:, None] / of_state,
        D * of_e[:, None] / of_u.T,
    )
    stages = Stage(jnp.zeros((size, 0), dtype), K * of_u / of_state), Stage(stage.upsilon / of_state, stage.gain * of_u)
    design = Regulator(
        status,
        controller=StateSpace(*matrices, first.dt, input_names=measured, output_names=first.input_names),
        plant=StateSpace(*plant, first.dt, input_names=first.input_names, output_names=first.output_names),
        closed_loop=(whole_A + whole_B @ verdict.gain) * units[:, None] / units,
        stages=stages if settings.bound is None else (),
        recipe=replace(recipe, Psi=Psi),
        lag=None,
        **verdict.evidence,
    )
    return design, verdict.worst


def _marginal(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Array:
    """Whether the pair can be stabilised just outside the unit circle, but not on it."""
    A, B, Q, R = lax.stop_gradient((A, B, Q, R))

    def reaches(radius: Array) -> Array:
        K = optimal_gain(A, B, Q, R, radius, "riccati")[0]
        return is_stable((A + B @ K) / radius)

    outside, inside = jax.vmap(reaches)(jnp.array([1 + 1e-4, 1 - 1e-6], A.dtype))
    return outside & ~inside
