"""Moments of the plant's transfer function, from data."""

from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import (
    InputError,
    Result,
    Status,
    deliver,
    epsilon,
    first_failure,
    is_traced,
    kernel,
    known,
    namespace,
    nan_unless,
    portable,
    replace,
)
from jaxsylv.data import Records, as_records
from jaxsylv.data.snapshots import route_snapshots

from ._points import as_points, count_moments, format_point, repeats
from ._predictor import Predictor
from ._regression import Regression, RegressionSettings, pose_regression
from ._snapshots import moments_of_snapshots
from ._taylor import expand


class Moments(Result):
    """Moments and their standard errors.

    Attributes:
        values: `η_k = (−1)^k W^(k)(z) / k!`, where `k` counts the earlier listings of the same point.
        standard_errors: The root-mean-square size of each value's complex error.
        excitation: How strongly the data shows each point's steady state; about 1 under a white input.
        point_status: The status of each point. `status` is the first that failed.
        residual: The worst one-step residual, relative to that signal's size.
        lag: The lag used, or `None` if the states were.
        feedthrough: Whether `u(k)` was allowed to act on `y(k)`.
    """

    points: Complex[Array, " points"]
    values: Complex[Array, "points outputs inputs"]
    standard_errors: Float[Array, "points outputs inputs"]
    excitation: Float[Array, " points"]
    point_status: Array
    residual: Float[Array, ""]
    lag: int | None = eqx.field(static=True)
    estimator: str = eqx.field(static=True)
    feedthrough: bool = eqx.field(static=True, default=True)

    def radius(self, confidence: float = 0.95) -> Float[Array, "points outputs inputs"]:
        """The radius of the disc around each value that holds the true moment with this probability.

        The error is taken as circular Gaussian, or as real Gaussian at a real point.
        """
        if not 0 < confidence < 1:
            raise InputError(f"confidence is a probability, so it must lie between 0 and 1, not {confidence}.")
        real = (abs(self.points.imag) < 1e-9)[..., None, None]
        factor = jnp.where(real, NormalDist().inv_cdf((1 + confidence) / 2), float(np.sqrt(-np.log1p(-confidence))))
        return self.standard_errors * factor


def moments(
    record: Records,
    points: Any,
    lag: int | None = None,
    estimator: str = "least_squares",
    *,
    C: Any = None,
    offsets: bool | None = None,
    feedthrough: bool | None = None,
    screen: bool = True,
    throw: bool = True,
) -> Moments:
    """The plant's moments at `points`, straight from data.

    Solves `X₊ G = X₋ G S`, `U₋ G = L` and reads off `Y₋ G`, with `X` the states or else the lagged inputs and outputs
    (Theorems 3 and 6 of "One Equation to Rule Them All, Part II").

    Args:
        record: One record or a list. Its states are used if it has any, unless `lag` is given.
        points: Complex points. Listing one again asks for the next moment there.
        lag: How many past samples stand in for the state. Chosen from the data when left out.
        estimator: Which of the many solutions `G` to take: `"least_squares"`, `"instrumental"` or `"min_norm"`.
        C: The output matrix, for a record of states. Without it or outputs, the moments are those of the states.
        offsets: Whether to remove a constant offset from each experiment. By default it is, unless a record of
            states is of the very least length.
        feedthrough: Whether `u(k)` may act on `y(k)`. By default it may, unless the log is found to be taken under
            feedback. Traced data is not examined, so pass it an earlier result's.
        screen: Whether to look for spikes, sentinels, clipping and frozen sensors, and leave them out.
        throw: Whether a failure raises. If not, it is a status and NaN values.
    """
    if call := route_snapshots(moments, locals()):
        return moments_of_snapshots(call)
    points = as_points(points, as_records(record)[0].u.dtype)
    regression = pose_regression(
        record, RegressionSettings(lag, estimator, C, offsets, feedthrough, screen, lies_inside(points))
    )
    result = evaluate(*regression.fit(), points, regression.readout, count_moments(points), estimator)
    return deliver(
        replace(result, warnings=regression.warnings + _vagueness(result)), throw, lambda: explain(regression, result)
    )


def _vagueness(result: Moments) -> tuple[str, ...]:
    """A warning for moments that are hardly larger than their errors."""
    if is_traced(result) or not float(result.residual) > epsilon(result.residual) ** 0.5:
        return ()
    errors, sizes = (np.linalg.norm(np.asarray(each), axis=(1, 2)) for each in (result.standard_errors, result.values))
    vague = np.asarray(result.points)[errors > sizes / 2]
    if not len(vague):
        return ()
    return (
        f"At {len(vague)} of the points, the first being z = {format_point(vague[0])}, the standard error is over half "
        "the moment. The noise hides the response there.",
    )


def lies_inside(points: Any) -> bool:
    """Whether some point is known to be well inside the unit circle."""
    return known(points) is not None and bool(np.abs(np.asarray(known(points))).min() < 0.95)


def evaluate(
    predictor: Predictor, objection: Any, points: Array, readout: Array, depth: int, estimator: str
) -> Moments:
    """The moments of a fitted predictor, with NaN at each point that failed. `objection` is a status for all."""
    run = _evaluate_compiled if estimator == "min_norm" else _evaluate_portably
    return run(predictor, objection, points, readout, depth, estimator)


def _evaluate(
    predictor: Predictor, objection: Any, points: Array, readout: Array, depth: int, estimator: str
) -> Moments:
    xp = namespace(predictor, points, readout, objection)
    expansion = expand(predictor, points, readout, depth, estimator == "min_norm")
    each = first_failure(
        (~xp.isfinite(points) | (expansion.status == Status.NOT_FINITE), Status.NOT_FINITE),
        (repeats(points)[0] >= depth, Status.BAD_POINTS),
        (objection != Status.OK, objection),
        (expansion.status != Status.OK, expansion.status),
    )
    values, errors = nan_unless((each == Status.OK)[:, None, None], (expansion.values, expansion.errors))
    lag = None if predictor.layout.states else predictor.layout.lag
    status = each[xp.argmax(each != Status.OK)]
    return Moments(
        status,
        points,
        values,
        errors,
        expansion.excitation,
        each,
        predictor.residual,
        lag,
        estimator,
        predictor.layout.feedthrough,
    )


_evaluate_portably, _evaluate_compiled = portable(_evaluate), kernel(_evaluate)


def explain(regression: Regression, result: Moments) -> str:
    """The particulars of a failure."""
    point = np.asarray(result.points)[np.argmax(np.asarray(result.point_status) != Status.OK)]
    return regression.explain(result.status) or f"No moment at the point z = {format_point(point)}."
