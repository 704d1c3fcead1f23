"""Moving interpolation points by gradient."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import (
    InputError,
    Result,
    Status,
    as_choice,
    as_count,
    as_decay,
    as_positive,
    deliver,
    hot_kernel,
    is_traced,
    kernel,
    nan_unless,
    one_thread,
    progress_bar,
)
from jaxsylv.data import Records, as_records
from jaxsylv.reduction import DataResponse, as_array, coverage_warnings, fit_response, group_points
from jaxsylv.sylvester import Moments, as_points, explain, lies_inside, pose_regression
from jaxsylv.systems import Matrices, StateSpace

from ._descent import BAD_START, REASONS, RUNNING, STEP_LIMIT, Descent, advance, begin
from ._interpolants import Interpolants, pose_problem, with_pinned
from ._objectives import Objective, UserObjective, as_band
from ._parameters import Parameters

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
    points, directions, fixed = with_pinned(as_points(points, dtype), directions, pinned, inputs)

    with one_thread():
        study = fit_response(pose_regression(record, lag, C=C, inside=lies_inside(points)))
        found, response = study.moments(np.unique(points)), study.response
        if not found.ok or study.surrogate is None or not len(study.surrogate.system.A):
            return deliver(_failure(study, found, points), throw, lambda: explain(study.regression, found))
        interpolants, loss, finish = pose_problem(
            study, points, directions, fixed, on_circle, gain, rate, objective, weight, edges
        )

    draws = np.random.default_rng(seed)
    batch = jax.tree.map(lambda zero: np.stack([zero] * starts), interpolants.sections.zero())
    batch.sections[1:], batch.directions[1:] = (
        draws.normal(size=each[1:].shape) for each in (batch.sections, batch.directions)
    )
    solver = _solver(optimiser)
    states, anchors = _begin(interpolants, batch, solver)
    trail: list[Any] = []
    with progress_bar("Tuning", steps, progress) as show:
        while np.any(np.asarray(states.reason) == RUNNING) and len(trail) * _TICKS < 20 * steps + 100:
            states, ticks = _advance(interpolants, loss, states, anchors, solver, optimiser is None, *limits)
            trail.append(jax.tree.map(np.asarray, ticks))
            show(int(np.min(np.where(np.asarray(states.reason) == RUNNING, np.asarray(states.steps), steps))))

    least = np.asarray(states.least)
    winner = int(np.argmin(least))
    best, anchor = jax.tree.map(lambda each: np.asarray(each)[winner], (states.best, anchors))
    accepted, losses, path = jax.tree.map(lambda *parts: np.concatenate([part[winner] for part in parts]), *trail)
    reason = int(np.asarray(states.reason)[winner]) or STEP_LIMIT
    report = (lambda value: value) if callable(objective) else np.exp
    model, arrays, warnings = finish(Matrices.of(_model(interpolants, best, anchor)), best)
    arrays |= {"loss": report(least[winner]), "start_losses": report(least), "history": report(losses[accepted])}
    arrays["paths"] = interpolants.sections.points(path.sections[accepted])
    status = Status.NO_STABLE_MODEL if reason == BAD_START else Status.OK
    result = Tuning(
        status,
        model if status == Status.OK else nan_unless(False, model),
        **{name: as_array(value, dtype) for name, value in arrays.items()},
        response=response,
        stopped=REASONS[reason],
        lag=study.regression.lag,
        warnings=(*study.regression.warnings, *coverage_warnings(response, first.dt), *warnings),
    )
    return deliver(result, throw, lambda: "The starting points give no stable model with a finite objective.")


def _failure(study: DataResponse, found: Moments, points: np.ndarray) -> Tuning:
    """The result when the data has no moments at the starting points."""
    order, inputs = group_points(points).order, found.values.shape[2]
    shapes = {"points": (order,), "directions": (order, inputs), "paths": (0, order)}
    arrays = {name: np.full(shape, np.nan, complex) for name, shape in shapes.items()}
    arrays |= {
        "loss": np.full((), np.nan),
        "mismatch": np.full((), np.nan),
        "history": np.zeros(0),
        "start_losses": np.zeros(0),
    }
    return Tuning(
        Status(int(found.status)) or Status.UNDETERMINED,
        study.missing_model(order),
        **{name: as_array(value, study.predictor.theta.dtype) for name, value in arrays.items()},
        response=study.response,
        stopped="the data has no moments at the starting points",
        lag=study.regression.lag,
    )


@kernel
def _begin(interpolants: Interpolants, batch: Parameters, optimiser: Any) -> tuple[Descent, Any]:
    return jax.vmap(lambda parameters: (begin(parameters, optimiser), interpolants.anchor(parameters)))(batch)


@hot_kernel
def _advance(
    interpolants: Interpolants,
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
            model, stable = interpolants.model(parameters, anchor)
            return loss(model), stable

        return advance(evaluate, state, optimiser, monotone, isinstance(loss, UserObjective), steps, tolerance, _TICKS)

    return jax.vmap(run)(states, anchors)


@kernel
def _model(interpolants: Interpolants, parameters: Parameters, anchor: Any) -> Matrices:
    return interpolants.model(parameters, anchor)[0]


@functools.lru_cache(maxsize=16)
def _solver(optimiser: Any) -> Any:
    """The optimiser in the form that the loop calls. Equal ones stay equal, so that the loop compiles once."""
    import optax

    return optax.with_extra_args_support(optimiser or optax.lbfgs(memory_size=20, linesearch=None))
