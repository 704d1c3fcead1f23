"""The static regulator, from the regulator equations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsylv.core import (
    InputError,
    Matrix,
    Status,
    as_matrix,
    epsilon,
    factorise,
    first_failure,
    kernel,
    replace,
    solve,
    sylvester_operator,
)
from jaxsylv.data import Compressed, Layout, Record, Records, as_records, as_signal, compress, with_ridge
from jaxsylv.lmi import optimal_gain
from jaxsylv.sylvester import identify_driver
from jaxsylv.systems import StateSpace, channel_names, static_system

from ._direct import check_square
from ._forwarding import Block, Settings, check_settings, conclude
from ._relation import Relation, predictable, relate
from ._results import StateDefinition, StaticRegulator, deliver_design, fail_if_unexplained, strip_signals


def regulate_static(
    record: Records,
    omega: Any,
    S: Any = None,
    decay: Any = None,
    *,
    state_weight: Any = None,
    input_weight: Any = None,
    method: str | None = None,
    throw: bool = True,
) -> StaticRegulator:
    """Gains such that `u = state_gain @ x + exo_gain @ ω` stabilises the plant and drives the error `record.y` to zero.

    It solves the regulator equations from data (the appendix of "One Equation to Rule Them All, Part II"). Unlike
    `regulate`, it needs the exosystem measured, and any error in the data leaves an error in the steady state. For that
    reason offsets are not removed: if there are any, give `omega` a constant channel.

    Args:
        record: One record with states and errors, or a list.
        omega: The exosystem's state during the record, `(time, channels)`; a list of them for a list of records.
        S: The exosystem's matrix. Learnt from `omega` when left out.

    The other arguments are those of `stabilise`.
    """
    records = as_records(record)
    first = records[0]
    if first.x is None or first.y is None:
        raise InputError("regulate_static needs a record with the states as x and the error as y.")
    runs = [omega] if isinstance(record, Record) else list(omega)
    if len(runs) != len(records):
        raise InputError(f"There are {len(records)} records, so omega must be a list of as many signals.")
    dtype, inputs = first.u.dtype, first.u.shape[1]
    runs = [
        as_signal(run, "omega", (each.samples, each.samples + 1)).astype(dtype)
        for run, each in zip(runs, records, strict=True)
    ]
    size = runs[0].shape[1]
    if any(run.shape[1] != size for run in runs):
        raise InputError("Each experiment's omega must have the same channels.")
    check_square(first.y.shape[1], inputs)
    settings = check_settings(dtype, first.x.shape[1], inputs, decay, state_weight, input_weight, method, None)
    S = None if S is None else as_matrix(S, "S", (size, size), dtype)

    # The exosystem's state is measured, so it counts as further inputs.
    names = first.input_names + channel_names(None, size, "w")
    joined = [
        replace(each, u=jnp.hstack([each.u, run[: each.samples]]), input_names=names)
        for each, run in zip(records, runs, strict=True)
    ]
    layout = Layout(inputs + size, first.y.shape[1], first.x.shape[1])
    used = layout.require(joined, False)
    data = compress(used, layout, False)
    design, relation = _design(data, strip_signals(used[0]), runs, S, settings)
    design = fail_if_unexplained(design, predictable(used, data, relation, None), Status.UNEXPLAINED)
    hint = "If S repeats a frequency, one run of omega cannot fill its space: use experiments with different starts."
    return deliver_design(design, (), throw, lambda: hint if int(design.status) == Status.NOT_EXCITED else "")


@kernel
def _design(
    data: Compressed, first: Record, runs: list[Matrix], S: Matrix | None, settings: Settings
) -> tuple[StaticRegulator, Relation]:
    layout = data.layout
    states, size, dtype = layout.states, runs[0].shape[1], data.factor.dtype
    inputs = layout.inputs - size
    of_u, of_w, of_x, of_e = jnp.split(data.scale, np.cumsum([inputs, size, states]))
    order = np.r_[:states, states + inputs : layout.regressors, states : states + inputs]
    relation = relate(data, order, np.arange(layout.regressors, layout.width), inputs)
    (A, E, B), (C, F, D) = (
        jnp.split(rows, [states, states + size], axis=1) for rows in jnp.split(relation.matrix, [states])
    )
    learnt, _, rich = identify_driver([(run, run[:, :0]) for run in runs])
    S = learnt if S is None else S

    def departure(matrix: Matrix) -> Array:
        return jnp.sqrt(sum(jnp.sum(((run[1:] - run[:-1] @ matrix.T) / of_w) ** 2) for run in runs))

    wrong = departure(S) > jnp.maximum(epsilon(A) ** 0.5, epsilon(A) ** -0.25 * departure(learnt))

    # A Π + B Γ − Π S = −E and C Π + D Γ = −F. With spare inputs there are many solutions, and this is the least.
    identity = jnp.eye(size, dtype=dtype)
    operator = jnp.block(
        [
            [sylvester_operator(A, S * of_w / of_w[:, None]), jnp.kron(B, identity)],
            [jnp.kron(C, identity), jnp.kron(D, identity)],
        ]
    )
    basis, R = factorise(with_ridge(operator.T))
    both = solve(R.T, jnp.column_stack([-jnp.vstack([E, F]).ravel(), np.cos(np.arange(len(R)) ** 2).astype(dtype)]))
    Pi, Gamma = jnp.split((basis[: operator.shape[1]] @ both[:, 0]).reshape(-1, size), [states])
    resonant = ~(jnp.max(jnp.abs(both[:, 1])) < epsilon(A) ** -0.6)

    Q, R = settings.weights(data, layout.inputs + np.arange(states), np.arange(inputs))
    K, verified = optimal_gain(A, B, Q, R, settings.decay, settings.method)
    out_of = np.delete(np.eye(layout.regressors, dtype=dtype), np.s_[states : states + size], axis=1)
    blocks = [Block(relation, np.eye(states, layout.targets, dtype=dtype), out_of, np.arange(layout.targets))]
    verdict = conclude(A, B, K, blocks, data, settings, [verified])
    status = first_failure(
        (verdict.data_status != Status.OK, verdict.data_status),
        (~rich, Status.NOT_EXCITED),
        (wrong, Status.UNEXPLAINED),
        (verdict.status != Status.OK, verdict.status),
        (resonant, Status.RESONANT),
    )
    K, Pi, Gamma = K * of_u[:, None] / of_x, Pi * of_x[:, None] / of_w, Gamma * of_u[:, None] / of_w
    plant = A * of_x[:, None] / of_x, B * of_x[:, None] / of_u, C * of_e[:, None] / of_x, D * of_e[:, None] / of_u
    input_names, exo_names = first.input_names[:inputs], first.input_names[inputs:]
    design = StaticRegulator(
        status,
        controller=static_system(jnp.hstack([K, Gamma - K @ Pi]), first.dt, first.state_names + exo_names, input_names),
        plant=StateSpace(*plant, first.dt, input_names=input_names, output_names=first.output_names),
        closed_loop=plant[0] + plant[1] @ K,
        stages=(),
        recipe=StateDefinition(first, layout, (), jnp.zeros((0, 0), dtype)),
        state_gain=K,
        exo_gain=Gamma - K @ Pi,
        Pi=Pi,
        Gamma=Gamma,
        S=S,
        **verdict.evidence,
    )
    return design, verdict.worst
