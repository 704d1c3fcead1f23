"""The static regulator, from the regulator equations."""

from typing import Any

import numpy as np
from jaxtyping import Array

from jaxsylv.core import (
    InputError,
    Status,
    as_matrix,
    epsilon,
    first_failure,
    known,
    namespace,
    on_host,
    portable,
    replace,
)
from jaxsylv.data import Compressed, Layout, Record, Records, as_records, as_signal, compress, regress, with_ridge
from jaxsylv.linalg import Matrix, column_norms, factorise, power_of_two, solve, solve_upper, sylvester_operator
from jaxsylv.lmi import optimal_gain
from jaxsylv.screening import Screening, check_feedthrough, screen_states
from jaxsylv.systems import Matrices, channel_names, unchecked_system

from .._forwarding import Block, Settings, check_settings, conclude
from .._procedure import DesignCall, Outcome
from .._relation import Relation, predictable, relate
from .._results import (
    StateDefinition,
    StaticRegulator,
    build_static,
    fail_if_unexplained,
    rescale_system,
    strip_signals,
    warn_if_uncertified,
)
from ._direct import check_square


def regulate_static(
    record: Records,
    omega: Any,
    S: Any = None,
    decay: Any = None,
    *,
    state_weight: Any = None,
    input_weight: Any = None,
    method: str | None = None,
    feedthrough: bool | None = None,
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
        feedthrough: Whether the inputs act on the errors within the same sample. By default they may, unless the
            record was taken under feedback from the errors, where that term would absorb the controller.

    The other arguments are those of `stabilise`.
    """
    records = as_records(record, "regulate_static")
    first = records[0]
    if first.x is None or first.y is None:
        raise InputError("regulate_static needs a record with the states as x and the error as y.")
    omega = [omega] if isinstance(record, Record) else list(omega)
    runs = _check_omega(records, omega)
    size, dtype, inputs = runs[0].shape[1], first.u.dtype, first.u.shape[1]
    check_square(first.y.shape[1], inputs)
    settings = check_settings(dtype, first.x.shape[1], inputs, decay, state_weight, input_weight, method, None)
    S = None if S is None else as_matrix(S, "S", (size, size), dtype)
    layout = Layout(inputs + size, first.y.shape[1], first.x.shape[1])
    screening = _screen(records, runs) if check_feedthrough(feedthrough) is None else Screening()
    direct = not screening.feedback.controlled if feedthrough is None else bool(feedthrough)
    return DesignCall(_run, first, (layout, direct), (S, settings)).run(records, throw, screening.warnings, omega=omega)


def _screen(records: tuple[Record, ...], runs: list[Matrix]) -> Screening:
    """Look for feedback, if the values are known. An input may follow the exosystem's state as freely as `x`."""
    values = known((records, runs))
    if values is None:
        return Screening()
    names = records[0].state_names + channel_names(None, runs[0].shape[1], "w")
    joined = [
        replace(each, x=np.hstack([each.x[: each.samples], run[: each.samples]]), state_names=names)
        for each, run in zip(*on_host(values), strict=True)
    ]
    return screen_states(joined, np.zeros((0, 0)))


def _check_omega(records: tuple[Record, ...], omega: list[Any]) -> list[Matrix]:
    if len(omega) != len(records):
        raise InputError(f"There are {len(records)} records, so omega must be a list of as many signals.")
    runs = [
        as_signal(run, "omega", (each.samples, each.samples + 1)).astype(records[0].u.dtype)
        for run, each in zip(omega, records, strict=True)
    ]
    if any(run.shape[1] != runs[0].shape[1] for run in runs):
        raise InputError("Each experiment's omega must have the same channels.")
    return runs


def _run(
    records: tuple[Record, ...],
    layout: Layout,
    feedthrough: bool,
    S: Matrix | None,
    settings: Settings,
    omega: list[Any],
) -> Outcome:
    runs, size = _check_omega(records, omega), layout.inputs - records[0].u.shape[1]
    if runs[0].shape[1] != size:
        raise InputError(f"omega has {runs[0].shape[1]} channels, but this design's exosystem has {size}.")
    used = layout.require(_join_exosystem(records, runs), False)
    data = compress(used, layout, False)
    design, relation = _design(data, strip_signals(used[0]), runs, feedthrough, S, settings)
    design = fail_if_unexplained(design, predictable(used, data, relation, None, None, feedthrough), Status.UNEXPLAINED)
    hint = "If S repeats a frequency, one run of omega cannot fill its space: use experiments with different starts."
    return warn_if_uncertified(design), lambda: hint if int(design.status) == Status.NOT_EXCITED else ""


@portable
def _join_exosystem(records: tuple[Record, ...], runs: list[Matrix]) -> list[Record]:
    """The exosystem's state is measured, so it counts as further inputs."""
    names = records[0].input_names + channel_names(None, runs[0].shape[1], "w")
    return [
        replace(each, u=namespace(each).hstack([each.u, run[: each.samples]]), input_names=names)
        for each, run in zip(records, runs, strict=True)
    ]


def _learn_exosystem(runs: list[Matrix], given: Matrix | None, of_w: Array) -> tuple[Matrix, Array, Array]:
    """`S`, as given or else learnt; whether the runs fill its space; and whether they contradict the given one."""
    xp, size, eps = namespace(runs), len(of_w), epsilon(of_w)
    steps = xp.vstack([xp.hstack([run[:-1], run[1:]]) for run in runs])
    even = steps / power_of_two(xp.max(abs(steps), axis=1, keepdims=True))
    scale = power_of_two(column_norms(even))
    theta, R = regress(even / scale, size)
    learnt = (theta * scale[size:] / scale[:size, None]).T
    rich = abs(solve_upper(R[:size, :size], xp.eye(size, dtype=R.dtype))).max() < eps**-0.6

    def departure(S: Matrix) -> Array:
        return xp.linalg.norm((steps[:, size:] - steps[:, :size] @ S.T) / of_w)

    S = learnt if given is None else given
    return S, rich, departure(S) > xp.maximum(eps**0.5, eps**-0.25 * departure(learnt))


def _solve_regulator_equations(plant: Matrices, forcing: Matrix, S: Matrix) -> tuple[Matrix, Matrix, Array]:
    """The least `Π` and `Γ` with `[A Π + B Γ − Π S; C Π + D Γ] = −forcing`, and whether a plant zero bars them."""
    xp, (A, B, C, D) = namespace(plant, S), plant
    identity = xp.eye(len(S), dtype=A.dtype)
    operator = xp.block(
        [[sylvester_operator(A, S), xp.kron(B, identity)], [xp.kron(C, identity), xp.kron(D, identity)]]
    )
    basis, R = factorise(with_ridge(operator.T))
    both = solve(R.T, xp.column_stack([-forcing.ravel(), np.cos(np.arange(len(R)) ** 2).astype(A.dtype)]))
    Pi, Gamma = xp.split((basis[: operator.shape[1]] @ both[:, 0]).reshape(-1, len(S)), [len(A)])
    return Pi, Gamma, ~(abs(both[:, 1]).max() < epsilon(A) ** -0.6)


def _fit_blocks(data: Compressed, inputs: int, feedthrough: bool) -> list[Block]:
    """The next states and the errors, regressed on `[x; u; ω]`. The errors use `u` only with `feedthrough`."""
    layout, dtype = data.layout, data.factor.dtype
    states, into = layout.states, np.eye(layout.states, layout.targets, dtype=dtype)

    def fit_block(targets: np.ndarray, used: int) -> Block:
        regressors = np.r_[:states, states + inputs : layout.regressors, states : states + used]
        relation = relate(data, regressors, layout.regressors + targets, used)
        return Block(relation, into[:, targets], np.eye(layout.regressors, dtype=dtype)[regressors], targets)

    with_input, without = np.split(np.arange(layout.targets), [layout.targets if feedthrough else states])
    return [fit_block(*each) for each in ((with_input, inputs), (without, 0)) if len(each[0])]


@portable
def _design(
    data: Compressed, labels: Record, runs: list[Matrix], feedthrough: bool, S: Matrix | None, settings: Settings
) -> tuple[StaticRegulator, Relation]:
    xp, layout = namespace(data), data.layout
    states, size, dtype = layout.states, runs[0].shape[1], data.factor.dtype
    inputs = layout.inputs - size
    of_u, of_w, of_x, of_e = xp.split(data.scale, np.cumsum([inputs, size, states]))
    blocks = _fit_blocks(data, inputs, feedthrough)
    rows = xp.vstack([each.relation.matrix @ each.out_of for each in blocks])
    moved, on_w = np.s_[: states + inputs], rows[:, states + inputs :]
    plant, blocks = (
        Matrices.from_block(rows[:, moved], states),
        [each._replace(out_of=each.out_of[:, moved]) for each in blocks],
    )
    S, rich, contradicted = _learn_exosystem(runs, S, of_w)
    Pi, Gamma, resonant = _solve_regulator_equations(plant, on_w, S * of_w / of_w[:, None])

    Q, R = settings.weights(data, layout.inputs + np.arange(states), np.arange(inputs))
    K, verified = optimal_gain(plant.A, plant.B, Q, R, settings.decay, settings.method)
    verdict = conclude(plant.A, plant.B, K, blocks, data, settings, [verified])
    status = first_failure(
        (verdict.data_status != Status.OK, verdict.data_status),
        (~rich, Status.NOT_EXCITED),
        (contradicted, Status.UNEXPLAINED),
        (verdict.status != Status.OK, verdict.status),
        (resonant, Status.RESONANT),
    )

    K, Pi, Gamma = K * of_u[:, None] / of_x, Pi * of_x[:, None] / of_w, Gamma * of_u[:, None] / of_w
    plant, exo_gain = rescale_system(plant, of_x, of_u, of_e), Gamma - K @ Pi
    input_names, exo_names = labels.input_names[:inputs], labels.input_names[inputs:]
    design = StaticRegulator(
        status,
        controller=build_static(xp.hstack([K, exo_gain]), labels.dt, labels.state_names + exo_names, input_names),
        plant=unchecked_system(plant, labels.dt, input_names, labels.output_names),
        closed_loop=plant.A + plant.B @ K,
        stages=(),
        recipe=StateDefinition(labels, layout, (), xp.zeros((0, 0), dtype)),
        state_gain=K,
        exo_gain=exo_gain,
        Pi=Pi,
        Gamma=Gamma,
        S=S,
        **verdict.evidence,
    )
    return design, verdict.worst
