"""Moving interpolation points by gradient."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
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
    is_traced,
    one_thread,
    replace,
)
from jaxsylv.data import as_records, is_response
from jaxsylv.data.snapshots import route_snapshots
from jaxsylv.reduction import DataResponse, as_array, coverage_warnings, fit_response, group_points
from jaxsylv.sylvester import Moments, RegressionSettings, as_points, explain, lies_inside, pose_regression
from jaxsylv.systems import StateSpace

from ._descent import BAD_START, REASONS, Rules
from ._objectives import as_band
from ._parameters import PointSections
from ._problem import (
    Target,
    choose_target,
    describe_interpolation,
    make_interpolants,
    open_objective,
    place_sections,
    with_pinned,
)
from ._responses import tune_response
from ._run import Winner, adapt_optimiser, descend
from ._snapshots import tune_snapshots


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
    record: Any,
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
    feedthrough: bool | None = None,
    screen: bool = True,
    progress: bool | None = None,
    throw: bool = True,
) -> Tuning:
    """Move the interpolation points, and their directions, down the gradient of an objective, using data only.

    The model is stable at every accepted step, and the result is never worse than the start.

    Args:
        record: One record or a list, concrete; or a `FrequencyResponse`. If that is continuous, points lie in the
            s-plane, and the imaginary axis takes the place of the unit circle.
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
        lag, C, feedthrough, screen: As for `moments`.
        progress: Whether to show a progress bar; by default, on a terminal.
        throw: Whether a failure raises. If not, it is a status and NaN values.
    """
    if call := route_snapshots(tune, locals()):
        return tune_snapshots(call)
    if is_traced(record, points):
        raise InputError("tune runs its own loop, so it needs concrete data. Differentiate reduce(points=...) instead.")
    as_choice(gain, "gain", ("fit", "riccati", "lmi"))
    if not callable(objective):
        as_choice(objective, "objective", ("h2", "simulation"))
    if objective != "h2" and (weight is not None or band is not None):
        raise InputError('weight and band apply to objective="h2" only. Leave them out.')
    if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise InputError("optimiser must be an optax optimiser, such as optax.adam(0.05).")
    steps, starts = as_count(steps, "steps", 0, 1_000_000), as_count(starts, "starts", 1, 1_000)
    tolerance = as_positive(tolerance, "tolerance")
    if is_response(record):
        return tune_response(tune, locals(), Tuning)
    first = as_records(record)[0]
    dtype, inputs = first.u.dtype, first.u.shape[1]
    limits = np.int32(steps), np.asarray(tolerance, dtype)
    rate, edges = as_decay(1 if decay is None else decay, dtype), as_band(band, first.dt)
    points, directions, fixed = with_pinned(as_points(points, dtype), directions, pinned, inputs)

    with one_thread():
        data = fit_response(
            pose_regression(
                record, RegressionSettings(lag, C=C, feedthrough=feedthrough, screen=screen, inside=lies_inside(points))
            )
        )
        found = data.moments(np.unique(points))
        if not found.ok or data.balanced is None or not len(data.balanced.system.A):
            return deliver(_failure(data, found, points), throw, lambda: explain(data.regression, found))
        target = choose_target(data)
        sections = place_sections(target, points, directions, fixed, on_circle)
        interpolants = make_interpolants(target, sections, points, gain, rate)
        rules = Rules(adapt_optimiser(optimiser), optimiser is None, callable(objective), *limits)
        with open_objective(target, interpolants.response, objective, edges, weight) as loss:
            winner = descend(interpolants, loss, sections.draw_starts(starts, seed), rules, progress)

    result = _report(target, sections, winner, logarithmic=not callable(objective))
    if objective == "simulation" and data.regression.screening.feedback.controlled:
        biased = 'Under feedback the simulation error is biased, and so is this model. Use objective="h2".'
        result = replace(result, warnings=(*result.warnings, biased))
    return deliver(result, throw, lambda: "The starting points give no stable model with a finite objective.")


def _report(target: Target, sections: PointSections, winner: Winner, logarithmic: bool) -> Tuning:
    """The winner in the user's terms. The built-in objectives descend on the logarithm of what they report."""
    regression, response = target.data.regression, target.data.response
    losses = {"loss": winner.start_losses.min(), "start_losses": winner.start_losses, "history": winner.history}
    arrays = {name: np.exp(value) if logarithmic else value for name, value in losses.items()}
    arrays |= describe_interpolation(target, sections, sections.unpack(winner.parameters), winner.model)
    arrays["paths"] = sections.points(sections.unpack(winner.path).sections)
    return Tuning(
        Status.NO_STABLE_MODEL if winner.reason == BAD_START else Status.OK,
        target.restore(winner.model),
        **{name: as_array(value, target.dtype) for name, value in arrays.items()},
        response=response,
        stopped=REASONS[winner.reason],
        lag=regression.lag,
        warnings=(*regression.warnings, *coverage_warnings(response, regression.records[0].dt), *target.warnings),
    )


def _failure(data: DataResponse, found: Moments, points: np.ndarray) -> Tuning:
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
        data.missing_model(order),
        **{name: as_array(value, data.predictor.theta.dtype) for name, value in arrays.items()},
        response=data.response,
        stopped="the data has no moments at the starting points",
        lag=data.regression.lag,
    )
