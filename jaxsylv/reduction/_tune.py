"""Moving interpolation points by gradient."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxsylv.core import (
    InputError,
    Matrix,
    Result,
    StateSpace,
    Status,
    as_choice,
    as_count,
    as_decay,
    as_positive,
    complex_type,
    deliver,
    hot_kernel,
    is_stable,
    is_traced,
    kernel,
    map_points,
    nan_unless,
    one_thread,
    progress_bar,
    solve,
    solve_small_sylvester,
)
from jaxsylv.data import Records, as_records
from jaxsylv.sylvester import Moments, as_points, explain, lies_inside, set_up

from ._descent import BAD_START, REASONS, RUNNING, STEP_LIMIT, Descent, advance, begin
from ._gains import fitted_gain, stabilising_gain, state_weight
from ._generator import as_directions, dominant_directions, normalised, structure_of, whiten
from ._grid import frequency_grid
from ._objectives import Objective, ResponseError, UserObjective, as_band, simulation_error, squared_weight
from ._parameters import Parameters, Sections, sections_of
from ._study import NODES, Study, as_array, coverage_warnings, experiments_of, study_of
from ._surrogate import channel_weights, comparable, instability_warning, surrogate_of
from ._systems import System

_TICKS = 10


class Tuning(Result):
    """The best model that tuning met, and how it got there.

    Attributes:
        points: Where the model interpolates, conjugates included.
        directions: The input direction matched at each point.
        loss: The objective for `model`. The built-in ones are relative errors.
        history: The loss at the start and after each accepted step, of the start that won.
        paths: The points at each of those.
        stopped: Why it stopped.
        start_losses: The best loss of each start.
        mismatch: How far the model's moments at the points are from the data's, relative to their size.
        response: The data's frequency response, with standard errors.
    """

    model: StateSpace
    points: Complex[Array, " order"]
    directions: Complex[Array, "order inputs"]
    loss: Float[Array, ""]
    history: Float[Array, " steps"]
    paths: Complex[Array, "steps order"]
    start_losses: Float[Array, " starts"]
    mismatch: Float[Array, ""]
    response: Moments = eqx.field(repr=False)
    stopped: str = eqx.field(static=True)
    lag: int | None = eqx.field(static=True)


class Family(eqx.Module):
    """The map from parameters to a model that interpolates the data's response `target`, kept in complex Schur form."""

    sections: Sections
    target: System
    response: ResponseError
    weight: Float[Array, ""]
    decay: Float[Array, ""]
    method: str = eqx.field(static=True)

    def _interpolation(self, parameters: Parameters) -> tuple[Matrix, Matrix, Matrix]:
        """`(S, L, C Π)`, where `A Π − Π S = −B L` is solved by back substitution."""
        inverse, L = self.sections.matrices(parameters)
        identity = jnp.eye(len(inverse), dtype=L.dtype)
        S, L, _ = whiten(solve(inverse, identity), L, self.response.nodes, self.response.weights)
        A, B, C, _ = self.target
        resolvents = map_points(lambda pole: solve(S - pole * identity, identity), S.size, jnp.diag(A))

        def row(solved: Array, k: Array) -> tuple[Array, None]:
            return solved.at[k].set((B[k] @ L + A[k] @ solved) @ resolvents[k]), None

        solution = lax.scan(row, jnp.zeros((len(A), len(S)), A.dtype), jnp.arange(len(A)), reverse=True)[0]
        return S, L, (C @ solution).real

    def anchor(self, parameters: Parameters) -> tuple[Matrix, Matrix, Matrix] | None:
        """For the fitted gain, the start's `(S − G L, G, L)`."""
        if self.method != "fit":
            return None
        S, L, H = self._interpolation(parameters)
        nodes, weights = self.response.nodes, self.response.weights
        G = fitted_gain(S, L, H, nodes, weights, self.response.target - self.target.D, self.decay)
        F, L, back = whiten(S - G @ L, L, nodes, weights)
        return F, solve(back, G), L

    def model(self, parameters: Parameters, anchor: Any) -> tuple[System, Array]:
        """The model, and whether it is stable.

        The fitted gain is tuned along with the points, as a pair `(F, B)` that holds the poles. With `X S − F X = B L`,
        the model `(F, B, C Π X⁻¹)` is `(S − G L, G, C Π)` for `G = X⁻¹ B`.
        """
        S, L, H = self._interpolation(parameters)
        if anchor is None:
            G, verified = stabilising_gain(S, L, self.weight * jnp.exp(parameters.gain[0, 0]), self.decay, self.method)
            return System(S - G @ L, G, H, self.target.D), verified
        change = 0.1 * parameters.gain
        F, B = anchor[0] - change @ anchor[2], anchor[1] + change
        return System(F, B, solve(solve_small_sylvester(F, S, -B @ L).T, H.T).T, self.target.D), is_stable(
            F / self.decay
        )


def tune(
    record: Records,
    points: Any,
    gain: str = "fit",
    *,
    objective: str | Callable[[StateSpace], Any] = "h2",
    weight: Any = None,
    band: tuple[float, float] | None = None,
    pinned: Any = None,
    on_circle: bool = False,
    directions: Any = None,
    decay: float | None = None,
    optimiser: Any = None,
    steps: int = 200,
    tolerance: float = 1e-6,
    starts: int = 1,
    seed: int = 0,
    lag: int | None = None,
    C: Any = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Tuning:
    """Move the interpolation points, and their directions, down the gradient of an objective, using data only.

    The model is stable at every accepted step, and the result is never worse than the start.

    Args:
        record: One record or a list, concrete.
        points: Where to start. Conjugates are implied.
        gain: `"fit"` starts from the fitted gain and tunes it along with the points. `"lmi"` takes it from the
            cvxpylayers stabilisation step at every iteration, and the gradient flows through that step; `"riccati"` is
            the same gain in plain JAX. Those two mirror the points into poles, so start outside the unit circle.
        objective: `"h2"`, the distance from the data's frequency response; `"simulation"`, the error in simulating the
            record; or a differentiable function from a `StateSpace` to a scalar.
        weight: For `"h2"`, a weight on the error: a function of frequencies in rad/s, or a scalar `StateSpace`.
        band: For `"h2"`, the frequencies `(low, high)` that count, in rad/s.
        pinned: Points that stay put, added if not among `points`; `[1]` keeps the DC gain. Unless `directions` says
            otherwise they are matched in every input direction, at one state per input.
        on_circle: Whether to hold the other points on the unit circle.
        directions: The starting input directions, `(points, inputs)`.
        decay: The largest pole radius allowed.
        optimiser: An optax optimiser. By default L-BFGS with backtracking.
        steps: The most steps to accept.
        tolerance: It has converged when the loss changes by less than this share for several steps running.
        starts: How many starts to run as one batch: `points`, and random displacements of them drawn from `seed`.
        lag, C: As for `moments`.
        progress: Whether to show a progress bar; by default, on a terminal.
        throw: Whether a failure raises. If not, it is a status and NaN values.
    """
    if is_traced(record, points):
        raise InputError("tune runs its own loop, so it needs concrete data. Differentiate reduce(points=...) instead.")
    first = as_records(record)[0]
    dtype, inputs = first.u.dtype, first.u.shape[1]
    as_choice(gain, "gain", ("fit", "riccati", "lmi"))
    if not callable(objective):
        as_choice(objective, "objective", ("h2", "simulation"))
    if objective != "h2" and (weight is not None or band is not None):
        raise InputError('weight and band apply to objective="h2" only. Leave them out.')
    if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise InputError("optimiser must be an optax optimiser, such as optax.adam(0.05).")
    steps, starts = as_count(steps, "steps", 0, 1_000_000), as_count(starts, "starts", 1, 1_000)
    limits = np.int32(steps), np.asarray(as_positive(tolerance, "tolerance"), dtype)
    rate, edges = as_decay(1 if decay is None else decay, dtype), as_band(band, first.dt)
    points, directions, fixed = _with_pinned(as_points(points, dtype), directions, pinned, inputs)

    with one_thread():
        study = study_of(set_up(record, lag, C=C, inside=lies_inside(points)))
        found, response = study.moments(np.unique(points)), study.moments(study.grid()[0])
        if not found.ok or study.surrogate is None or not len(study.surrogate.system.A):
            raise (Status(int(found.status)) or Status.UNDETERMINED).error(explain(study.setup, found))
        family, loss, finish = _problem(
            study, points, directions, fixed, on_circle, gain, rate, objective, weight, edges
        )

    draws = np.random.default_rng(seed)
    batch = jax.tree.map(lambda zero: np.stack([zero] * starts), family.sections.zero())
    batch.sections[1:], batch.directions[1:] = (
        draws.normal(size=each[1:].shape) for each in (batch.sections, batch.directions)
    )
    solver = _solver(optimiser)
    states, anchors = _begin(family, batch, solver)
    trail = []
    with progress_bar("Tuning", steps, progress) as show:
        while np.any(np.asarray(states.reason) == RUNNING) and len(trail) * _TICKS < 20 * steps + 100:
            states, ticks = _advance(family, loss, states, anchors, solver, optimiser is None, *limits)
            trail.append(jax.tree.map(np.asarray, ticks))
            show(int(np.min(np.where(np.asarray(states.reason) == RUNNING, np.asarray(states.steps), steps))))

    least = np.asarray(states.least)
    winner = int(np.argmin(least))
    best, anchor = jax.tree.map(lambda each: np.asarray(each)[winner], (states.best, anchors))
    accepted, losses, path = jax.tree.map(lambda *parts: np.concatenate([part[winner] for part in parts]), *trail)
    reason = int(np.asarray(states.reason)[winner]) or STEP_LIMIT
    report = (lambda value: value) if callable(objective) else np.exp
    model, arrays, warnings = finish(System.of(_model(family, best, anchor)), best)
    arrays |= {"loss": report(least[winner]), "start_losses": report(least), "history": report(losses[accepted])}
    arrays["paths"] = family.sections.points(path.sections[accepted])
    status = Status.NO_STABLE_MODEL if reason == BAD_START else Status.OK
    result = Tuning(
        status,
        model if status == Status.OK else nan_unless(False, model),
        **{name: as_array(value, dtype) for name, value in arrays.items()},
        response=response,
        stopped=REASONS[reason],
        lag=study.setup.lag,
        warnings=(*study.setup.warnings, *coverage_warnings(response, first.dt), *warnings),
    )
    return deliver(result, throw, lambda: "The starting points give no stable model with a finite objective.")


def _with_pinned(
    points: np.ndarray, directions: Any, pinned: Any, inputs: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points with the pinned ones added, a direction for each (NaN for the default), and which are pinned."""
    given = as_directions(directions, points, inputs)
    rows = [(point, np.full(inputs, np.nan) if given is None else given[index]) for index, point in enumerate(points)]
    pins = as_points(pinned, points.real.dtype) if pinned is not None and np.size(pinned) else points[:0]

    def is_pinned(point: complex, pins: Any = pins) -> bool:
        return bool(np.any(np.isclose(point, np.r_[pins, np.conj(pins)], rtol=1e-9, atol=0)))

    rows += [(pin, np.full(inputs, np.nan)) for pin in pins if not is_pinned(pin, points)]
    every = [
        (point, each)
        for point, row in rows
        for each in (np.eye(inputs) if is_pinned(point) and np.isnan(row[0]) else [row])
    ]
    listed = np.array([point for point, _ in every])
    return listed, np.array([each for _, each in every], complex), np.array([is_pinned(point) for point in listed])


def _problem(
    study: Study,
    points: np.ndarray,
    directions: np.ndarray,
    pinned: np.ndarray,
    on_circle: bool,
    method: str,
    decay: Any,
    objective: Any,
    weight: Any,
    band: tuple[float, float],
) -> tuple[Family, Objective, Callable[[System, Parameters], tuple[StateSpace, dict[str, Any], list[str]]]]:
    """The family of models, the objective, and the way back from a model of that family to the user's units."""
    setup, surrogate, dtype = study.setup, study.surrogate, study.predictor.theta.dtype
    assert surrogate is not None and study.system is not None
    first, experiments = setup.records[0], experiments_of(setup.records, setup.layout, setup.readout)
    warnings = [instability_warning(surrogate, True)] if surrogate.unstable else []
    surrogate = surrogate_of(surrogate.system, experiments, True) if surrogate.unstable else surrogate
    weights = comparable(surrogate.weights[0], np), comparable(surrogate.weights[1], np)
    target, data = surrogate.system.scaled(*weights), study.system.scaled(*weights)

    default = np.isnan(directions[:, 0])
    structure = structure_of(points, np.where(default[:, None], 1, directions))
    heads, real = structure.heads, np.array([chain.real for chain in structure.chains])
    starts = np.where(real, points[heads].real, points[heads])
    gains = (target.transfer(starts) - target.D).astype(points.dtype)
    chosen = _directions(gains, (directions[heads] / weights[1]).astype(points.dtype), real)
    sections = sections_of(structure, starts, np.asarray(chosen), pinned[heads], on_circle, dtype)

    A, basis = scipy.linalg.schur(target.A, output="complex")
    schur = System(
        *(each.astype(complex_type(dtype)) for each in (A, basis.conj().T @ target.B, target.C @ basis)),
        target.D.astype(dtype),
    )

    def response_error(band: tuple[float, float], weight: Any) -> ResponseError:
        angles, shares = frequency_grid(NODES, np.linalg.eigvals(target.leading(60).A), band)
        nodes, shares = np.exp(1j * angles), shares * squared_weight(weight, angles / first.dt)
        return ResponseError(*(as_array(each, dtype) for each in (nodes, shares, target.transfer(nodes))))

    whole = response_error((0.0, np.pi), None)
    family = Family(
        sections,
        System(*(as_array(each, dtype) for each in schur)),
        whole,
        state_weight(starts.astype(points.dtype), decay),
        decay,
        method,
    )
    names: dict[str, Any] = {"input_names": first.input_names, "output_names": setup.output_names}
    inverse: Any = tuple((1 / each).astype(dtype) for each in weights)
    loss: Objective
    if callable(objective):
        template = StateSpace(*(each.astype(dtype) for each in target.leading(1)), first.dt, **names)
        loss = UserObjective(objective, template, inverse)
    elif objective == "simulation":
        loss = simulation_error(experiments, channel_weights(experiments), weights, dtype)
    else:
        loss = whole if weight is None and band == (0.0, np.pi) else response_error(band, weight)

    def finish(model: System, parameters: Parameters) -> tuple[StateSpace, dict[str, Any], list[str]]:
        final = sections.points(parameters.sections)
        inverse_S, L = (np.asarray(each, float) for each in sections.matrices(parameters))
        values, vectors = np.linalg.eig(inverse_S)
        across = (L @ vectors).T[scipy.optimize.linear_sum_assignment(np.abs(1 / final[:, None] - values))[1]] + 0j
        across = across / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-300)
        model = System(*map(np.nan_to_num, model))
        wanted, reached = (np.einsum("koi,ki->ko", each.transfer(final), across) for each in (data, model))
        arrays = {
            "points": final,
            "directions": across * weights[1] / weights[1].max(),
            "mismatch": np.linalg.norm(reached - wanted) / np.linalg.norm(wanted),
        }
        return StateSpace(*(each.astype(dtype) for each in model.scaled(*inverse)), first.dt, **names), arrays, warnings

    return family, loss, finish


@kernel
def _directions(gains: Array, given: Array, real: Array) -> Array:
    return normalised(jnp.where(jnp.isnan(given), dominant_directions(gains), given), real)


@kernel
def _begin(family: Family, batch: Parameters, optimiser: Any) -> tuple[Descent, Any]:
    return jax.vmap(lambda parameters: (begin(parameters, optimiser), family.anchor(parameters)))(batch)


@hot_kernel
def _advance(
    family: Family,
    loss: Objective,
    states: Descent,
    anchors: Any,
    optimiser: Any,
    monotone: bool,
    steps: Array,
    tolerance: Array,
) -> tuple[Descent, Any]:
    def run(state: Descent, anchor: Any) -> tuple[Descent, Any]:
        def evaluate(parameters: Parameters) -> tuple[Array, Array]:
            model, stable = family.model(parameters, anchor)
            return loss(model), stable

        return advance(evaluate, state, optimiser, monotone, isinstance(loss, UserObjective), steps, tolerance, _TICKS)

    return jax.vmap(run)(states, anchors)


@kernel
def _model(family: Family, parameters: Parameters, anchor: Any) -> System:
    return family.model(parameters, anchor)[0]


@functools.lru_cache(maxsize=16)
def _solver(optimiser: Any) -> Any:
    """The optimiser in the form that the loop calls. Equal ones stay equal, so that the loop compiles once."""
    import optax

    return optax.with_extra_args_support(optimiser or optax.lbfgs(memory_size=20, linesearch=None))
