"""From compressed data to a regulator: fit the plant, stabilise it, and forward through the internal model."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxsylv.core import Status, choose, epsilon, first_failure, held_fixed, namespace, portable, replace
from jaxsylv.data import Compressed
from jaxsylv.linalg import Matrix, join_diagonally, resolvent, solve_each
from jaxsylv.lmi import optimal_gain
from jaxsylv.systems import Matrices, unchecked_system

from .._forwarding import Block, Settings, Stage, Verdict, conclude, forward, holds, joined, sensitivity
from .._relation import Relation, check_if, relate
from .._results import DecouplingRegulator, Regulator, StateDefinition, rescale_system
from ._decouple import add_feedforward, close_copy, find_feedforward
from ._error_state import shift_register

# Each halves the gain, roughly. The last is for errors that are logged in far smaller units than the inputs.
_URGENCIES = [4.0**-step for step in range(17)]


class _FittedPlant(NamedTuple):
    """A plant from `u` to `e` in scaled units, on the state that is fed back, and the relations that it is made of.

    The inputs of `disturbed` are `u` and then the measured disturbances.
    """

    plant: Matrices
    blocks: list[Block]
    disturbed: Matrices


class _TwoSteps(NamedTuple):
    """The two steps of the design, and whether each is verified. `closed` is the plant under the first."""

    K: Matrix
    closed: Matrices
    stage: Stage
    verified: list[Array]


@portable
def design_regulator(
    data: Compressed,
    recipe: StateDefinition,
    feedthrough: bool,
    cautious: bool,
    frequencies: Array,
    inner: Array,
    urgency: Array,
    settings: Settings,
) -> tuple[Regulator, Relation]:
    """The regulator, and the relation with the worst misfit.

    Args:
        feedthrough: Whether the plant is taken to have any.
        cautious: Whether the gain is to allow for feedthrough all the same, as a certificate must if that is a guess.
        frequencies: The exosystem's eigenvalues, without their conjugates.
        inner: The decay rate of the internal model's poles.
        urgency: See `choose_urgency`.
    """
    fit = _fit_plant(data, recipe, feedthrough or cautious)
    A, B, (Q, R) = fit.plant.A, fit.plant.B, _weigh_state(data, recipe, settings)
    K, closed, stage, verified = _find_gains(fit.plant, recipe, Q, R, urgency, inner, settings)
    plant_holds = verified[0] & holds(sensitivity(*held_fixed((A, B, K, fit.blocks))), fit.blocks)
    whole, blocks = _append_internal_model(fit.plant, recipe), [_extend_block(each, recipe) for each in fit.blocks]
    verdict = conclude(*whole, joined(K, stage), blocks, data, settings, verified)
    # A signal that S lacks shows in the errors as a mode on the unit circle that no input reaches.
    stray = False if recipe.layout.states else check_if(~plant_holds, _is_marginal, A, B, Q, R)
    status = first_failure(
        (verdict.data_status != Status.OK, verdict.data_status),
        (verdict.status == Status.BOUND_CONTRADICTED, verdict.status),
        (stray, Status.UNEXPLAINED),
        (plant_holds & _resonates(closed, frequencies), Status.RESONANT),
        (verdict.failed & plant_holds, Status.TOO_SENSITIVE),
        (verdict.status != Status.OK, verdict.status),
    )
    plant = _drop_feedthrough(fit, data, recipe, settings) if cautious and not feedthrough else fit.disturbed
    stages = (Stage(A[:, :0], K), stage) if settings.bound is None else ()
    design = _report(status, plant, stages, verdict, data.scale, recipe)
    if recipe.measured:
        design = _feed_forward(design, plant, verdict, data.scale, recipe, settings.decay)
    return design, verdict.worst


def _fit_plant(data: Compressed, recipe: StateDefinition, feedthrough: bool) -> _FittedPlant:
    """Regress the next states, if any, and the errors. The latter use the present input only with `feedthrough`."""
    xp, layout, columns, dtype = namespace(data), recipe.layout, np.array(recipe.columns), data.factor.dtype
    size, every = len(columns), np.arange(layout.targets)
    if layout.states:
        into = np.eye(size, layout.targets, dtype=dtype)
    else:
        shift, of_input, into = (each.astype(dtype) for each in shift_register(layout, columns))

    def fit_block(targets: np.ndarray, inputs: int) -> Block:
        regressors = np.r_[columns, layout.states + np.arange(inputs)]
        relation = relate(data, regressors, layout.regressors + targets, inputs)
        return Block(relation, into[:, targets], np.eye(len(regressors), size + layout.inputs, dtype=dtype), targets)

    with_input, without = np.split(every, [layout.targets if feedthrough else layout.states])
    blocks = [fit_block(*each) for each in ((with_input, layout.inputs), (without, 0)) if len(each[0])]
    rows = xp.vstack([each.relation.matrix @ each.out_of for each in blocks])
    if not layout.states:
        rows = xp.vstack([np.hstack([shift, of_input]) + into @ rows, rows])
    moved = np.r_[:size, size + recipe.driven]
    blocks = [each._replace(out_of=each.out_of[:, moved]) for each in blocks]
    disturbed = Matrices.from_block(rows[:, np.r_[:size, size + recipe.input_order]], size)
    return _FittedPlant(Matrices.from_block(rows[:, moved], size), blocks, disturbed)


def _drop_feedthrough(fit: _FittedPlant, data: Compressed, recipe: StateDefinition, settings: Settings) -> Matrices:
    """The plant to report beside a certificate: the fit without feedthrough, unless the noise bound rules that out."""
    _, (*_, errors), plant = _fit_plant(data, recipe, False)
    within = errors.relation.gram.diagonal() <= settings.limit_noise(data).diagonal()[errors.targets]
    return choose(within.all(), plant, fit.disturbed)


def _weigh_state(data: Compressed, recipe: StateDefinition, settings: Settings) -> tuple[Matrix, Matrix]:
    """`(Q, R)` for the state that is fed back."""
    layout, inputs = recipe.layout, recipe.driven
    channel, delay = (index[np.array(recipe.columns)] for index in layout.columns)
    if layout.states:
        return settings.weights(data, channel, inputs)
    on_errors, R = settings.weights(data, layout.inputs + np.arange(layout.outputs), inputs)
    # Past inputs were charged for when they were applied, so they get only a light weight.
    return join_diagonally(1e-3 * R, on_errors)[channel][:, channel] * (delay[:, None] == delay), R


def _find_gains(
    plant: Matrices, recipe: StateDefinition, Q: Matrix, R: Matrix, urgency: Any, inner: Array, settings: Settings
) -> _TwoSteps:
    """Stabilise the plant, and then the internal model. `urgency` multiplies the weights on both states."""
    (A, B, C, D), Phi, Psi = plant, recipe.Phi, recipe.Psi
    K, first = optimal_gain(A, B, urgency * Q, R, settings.decay, settings.method)
    closed = Matrices(A + B @ K, B, C + D @ K, D)
    stage, second, _ = forward(closed.A, B, Phi, Psi @ closed.C, Psi @ D, None, R, inner, settings.method, urgency)
    return _TwoSteps(K, closed, stage, [first, second])


@portable
def choose_urgency(data: Compressed, recipe: StateDefinition, inner: Array, settings: Settings) -> float:
    """The factor on the default weights of the errors and the internal model, for concrete data without states.

    It is 1, unless noise could destabilise that loop. Then it is the first lower one that it could not, or the safest.
    """
    fit, (Q, R) = _fit_plant(data, recipe, recipe.layout.feedthrough), _weigh_state(data, recipe, settings)
    whole, blocks = _append_internal_model(fit.plant, recipe), [_extend_block(each, recipe) for each in fit.blocks]
    safest, least_risk = 1.0, np.inf
    for urgency in _URGENCIES if blocks[0].relation.noisy else ():
        gains = _find_gains(fit.plant, recipe, Q, R, urgency, inner, replace(settings, method="riccati"))
        risk = float(sensitivity(*whole, joined(gains.K, gains.stage), blocks))
        if risk < 1:
            return urgency
        if risk < 0.9 * least_risk:  # A slower loop has to earn its place.
            safest, least_risk = urgency, risk
    return safest


def _append_internal_model(plant: Matrices, recipe: StateDefinition) -> tuple[Matrix, Matrix]:
    """`(A, B)` of the plant whose errors drive `ξ₊ = Φ ξ + Ψ e`."""
    xp, Phi, Psi = namespace(plant), recipe.Phi, recipe.Psi
    A = xp.block([[plant.A, xp.zeros((len(plant.A), len(Phi)), Phi.dtype)], [Psi @ plant.C, Phi]])
    return A, xp.vstack([plant.B, Psi @ plant.D])


def _extend_block(block: Block, recipe: StateDefinition) -> Block:
    """The place of a relation in that longer plant."""
    layout, Psi = recipe.layout, recipe.Psi
    errors = np.eye(layout.outputs, layout.targets, layout.states, dtype=Psi.dtype)[:, block.targets]
    into = namespace(Psi).vstack([block.into, Psi @ errors])
    return block._replace(into=into, out_of=np.insert(block.out_of, [len(block.into)] * len(Psi), 0, axis=1))


def _resonates(system: Matrices, frequencies: Array) -> Array:
    """Whether the gain of this stable system loses rank at one of the frequencies."""
    xp, (A, B, C, D) = namespace(system), held_fixed(system)
    states = resolvent(A, B, frequencies)
    gains = (C @ states + D) / xp.sum(abs(C) @ abs(states) + abs(D) + epsilon(A), axis=2, keepdims=True)
    squares = gains @ gains.conj().mT
    inverses = solve_each(squares, xp.broadcast_to(xp.eye(len(C), dtype=A.dtype), squares.shape))
    return ~(abs(inverses).max() < epsilon(A) ** -0.85)


def _is_marginal(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Array:
    """Whether the pair can be stabilised just outside the unit circle, but not on it."""

    def reaches(radius: Array) -> Array:
        return optimal_gain(A, B, Q, R, radius, "riccati")[1]

    radii: Any = np.array([1 + 1e-4, 1 - 1e-6], A.dtype)
    outside, inside = map(reaches, radii) if namespace(A) is np else jax.vmap(reaches)(radii)
    return outside & ~inside


def _realise_controller(gain: Matrix, Psi: Matrix, recipe: StateDefinition) -> Matrices:
    """The controller for a gain on the fed-back state and the internal model's. It keeps any past samples itself."""
    xp, layout, Phi = namespace(gain), recipe.layout, recipe.Phi
    if layout.states:
        on_state, on_internal = xp.split(gain, [layout.states], axis=1)
        D = xp.pad(on_state, ((0, 0), (0, layout.outputs)))
        return Matrices(Phi, xp.pad(Psi, ((0, 0), (layout.states, 0))), on_internal, D)
    shift, of_input, of_error = (each.astype(Phi.dtype) for each in shift_register(layout, np.array(recipe.columns)))
    A = join_diagonally(shift, Phi) + np.pad(of_input, ((0, len(Phi)), (0, 0))) @ gain
    return Matrices(A, xp.vstack([of_error, Psi]), gain, xp.zeros((layout.inputs, layout.outputs), Phi.dtype))


def _report(
    status: Array, plant: Matrices, stages: tuple[Stage, ...], verdict: Verdict, scale: Array, recipe: StateDefinition
) -> Regulator:
    """The result, in the user's units. The internal model's state has none."""
    xp, layout, labels = namespace(plant), recipe.layout, recipe.labels
    of_u, of_e = scale[recipe.driven], scale[-layout.outputs :]
    of_state = scale[layout.columns[0][np.array(recipe.columns)]]
    units, Psi = xp.concatenate([of_state, xp.ones(len(recipe.Phi), scale.dtype)]), recipe.Psi / of_e
    controller = _realise_controller(verdict.gain * of_u[:, None] / units, Psi, recipe)
    A, B = _append_internal_model(plant, recipe)
    plant = rescale_system(plant, of_state, scale[recipe.input_order], of_e)
    names = tuple(labels.input_names[each] for each in recipe.input_order)
    return Regulator(
        status,
        controller=unchecked_system(
            controller, labels.dt, labels.state_names + labels.output_names, names[: len(of_u)]
        ),
        plant=unchecked_system(plant, labels.dt, names, labels.output_names),
        closed_loop=(A + B[:, : len(of_u)] @ verdict.gain) * units[:, None] / units,
        stages=tuple(stage.rescale(units, of_u[:, None]) for stage in stages),
        recipe=replace(recipe, Psi=Psi),
        lag=None,
        **verdict.evidence,
    )


def _feed_forward(
    design: Regulator, plant: Matrices, verdict: Verdict, scale: Array, recipe: StateDefinition, decay: Any
) -> Regulator:
    """The design, with a copy of the plant for each measured disturbance. The copies' states keep the scaled units."""
    xp, K, size = namespace(plant, verdict.gain), verdict.gain, len(recipe.Phi)
    A, B = _append_internal_model(plant, recipe)
    C = join_diagonally(plant.C, xp.eye(size, dtype=A.dtype))
    whole = Matrices(A, B, C, xp.pad(plant.D, ((0, size), (0, 0))))
    old, loop, found = design.controller, design.closed_loop, []
    controller = Matrices(old.A, old.B, old.C, old.D)
    for place, channel in enumerate(recipe.measured, len(K)):
        columns = np.r_[: len(K), place]
        one = whole._replace(B=whole.B[:, columns], D=whole.D[:, columns])
        found.append(find_feedforward(one, len(plant.C), K, decay, verdict.evidence["noisy"]))
        law = found[-1].law
        copy = close_copy(one, law)._replace(C=law[:, :-1] - K, D=law[:, -1:])
        controller = add_feedforward(controller, copy.scaled(scale[recipe.driven], 1 / scale[channel]))
        loop = join_diagonally(loop, copy.A)
    measured = tuple(recipe.labels.input_names[each] for each in recipe.measured)
    fields: dict[str, Any] = {each.name: getattr(design, each.name) for each in dataclasses.fields(design)} | {
        "controller": unchecked_system(controller, old.dt, old.input_names + measured, old.output_names),
        "closed_loop": loop,
        "measured": measured,
        "decoupled": xp.stack([each.decoupled for each in found]),
        "disturbance_left": xp.stack([each.left for each in found]),
    }
    return DecouplingRegulator(**fields)
