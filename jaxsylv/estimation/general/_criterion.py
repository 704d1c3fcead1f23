"""The criterion that a fit minimises, with its slope and curvature."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsylv.core import epsilon, namespace
from jaxsylv.linalg import AnyArray, Matrix, cholesky, solve, solve_stein_pair, solve_upper
from jaxsylv.systems import Matrices, forced_response, free_response

from ._parameters import linearise_response, stack_parameters, stack_sensitivities
from ._problem import Experiment, Problem

Taps = Float[AnyArray, "lags outputs outputs"]
Signals = Float[AnyArray, "... outputs time"]


class Linearisation(NamedTuple):
    """The criterion near one predictor: after a step `s` it is about `cost − 2 slopeᵀ s + sᵀ information s`.

    Attributes:
        whitener: The taps of the filter `W` that suits this predictor's errors.
        offsets: Each experiment's mean error.
    """

    cost: Float[AnyArray, ""]
    slope: Float[AnyArray, " parameters"]
    information: Float[AnyArray, "parameters parameters"]
    whitener: Taps
    offsets: Float[AnyArray, "experiments outputs"]


class PredictorRun(NamedTuple):
    """A predictor run over one experiment, from its best initial state.

    Attributes:
        free: The response to each entry of the initial state; empty if the experiment starts at rest.
    """

    experiment: Experiment
    drive: Float[AnyArray, "drives time"]
    free: Float[AnyArray, "states outputs time"]
    start: Any
    error: Float[AnyArray, "outputs time"]


def linearise(
    problem: Problem, predictor: Matrices, whitener: Taps, information: Matrix | None = None
) -> Linearisation:
    """The criterion, in units of χ², for the errors `v = y − ŷ` of `N` usable samples:

        prediction:  N log det cov(W(q) v) + slowness, with the monic `W` of degree `noise_order` that minimises it
        simulation:  2 N outputs log(mean over the outputs of std(v)) + slowness + Σ weights² |response − anchor|²

    The first is the Gaussian likelihood under an autoregressive disturbance, and is consistent under feedback. The
    second is the published fit score. For `slowness` see `_penalise_slowness`, and for the last term `make_anchor`.
    Initial states and offsets are fitted too, by least squares under the `whitener` of an earlier, nearby predictor.

    If the `information` is given, only the cost and the slope are computed, which takes a third of the time.
    """
    xp = namespace(problem, predictor)
    runs = [run_predictor(problem, predictor, whitener, each) for each in problem.experiments]
    lagged = [lag_errors(problem, run) for run in runs]
    whitener, cost = _fit_disturbance(problem, lagged)
    if information is None:
        gram = sum(_condense_run(problem, predictor, whitener, *each) for each in zip(runs, lagged, strict=True))
        gram = _eliminate(gram, whitener[1:].size)
        slope, curvature = gram[:-1, -1], gram[:-1, :-1]
    else:
        slope, curvature = sum(_trace_back(problem, predictor, whitener, run) for run in runs), 0
    if problem.anchor is not None:
        pull = _pull_to_anchor(problem, predictor)
        cost, slope, curvature = cost + pull[-1, -1], slope + pull[:-1, -1], curvature + pull[:-1, :-1]
    slowness, gradient, bend = _penalise_slowness(problem, predictor)
    information = curvature + bend if information is None else information
    offsets = xp.stack([_average(run.error, run.experiment.good) for run in runs])
    return Linearisation(cost + slowness, slope - gradient / 2, information, whitener, offsets)


def run_predictor(problem: Problem, predictor: Matrices, whitener: Taps, experiment: Experiment) -> PredictorRun:
    """Predict the outputs, from the initial state that leaves the least whitened error."""
    xp, (F, G, C, D) = namespace(problem, predictor), predictor
    drive = xp.vstack([experiment.u, experiment.y]) if problem.choices.observer else experiment.u
    error = experiment.y - forced_response(F, G, C, drive[None])[0] - D @ experiment.u
    if problem.choices.at_rest:
        return PredictorRun(experiment, drive, error[None][:0], None, error)
    free = free_response(F.T, C, error.shape[1]).swapaxes(0, 1)
    gram = _gram(restrict(problem, experiment, whiten(whitener, xp.concatenate([free, error[None]]))))
    start = solve(_with_ridge(gram[:-1, :-1]), gram[:-1, -1])
    return PredictorRun(experiment, drive, free, start, error - xp.tensordot(start, free, 1))


def whiten(taps: Taps, signals: Signals) -> Signals:
    """`Σ_k taps[k] signals(t − k)`, from the first sample that has all its lags."""
    order, samples = len(taps) - 1, signals.shape[-1]
    times = operator.mul if taps.shape[1] == 1 else operator.matmul
    terms = (times(taps[lag], signals[..., order - lag : samples - lag]) for lag in range(order + 1))
    return functools.reduce(operator.iadd, terms)


def _average(signals: Signals, counted: Any) -> AnyArray:
    weights = counted.astype(signals.dtype)
    return signals @ (weights / namespace(weights).maximum(weights.sum(), 1))


def restrict(problem: Problem, experiment: Experiment, signals: Signals) -> Signals:
    """Whitened signals with their offsets, or hidden signals, removed, and zero where they do not count."""
    usable = problem.usable(experiment)
    if experiment.hidden is not None:
        basis = experiment.hidden[:, problem.choices.noise_order :] * usable
        signals = signals - (signals @ basis.T) @ solve(_with_ridge(basis @ basis.T), basis)
    elif problem.choices.offsets:
        signals = signals - _average(signals, usable)[..., None]
    return signals if namespace(usable) is np and usable.all() else signals * usable


def lag_errors(problem: Problem, run: PredictorRun) -> Float[AnyArray, "lags_and_outputs time"]:
    """The errors at each lag of the disturbance model, oldest first."""
    order, samples = problem.choices.noise_order, run.error.shape[1]
    lagged = namespace(run.error).vstack([run.error[:, age : samples - order + age] for age in range(order + 1)])
    return restrict(problem, run.experiment, lagged)


def _gram(columns: AnyArray) -> Matrix:
    flat = columns.reshape(len(columns), -1)
    return flat @ flat.T


def _with_ridge(gram: Matrix) -> Matrix:
    xp = namespace(gram)
    return gram + xp.diag(epsilon(gram) ** 0.75 * xp.diag(gram) + np.finfo(gram.dtype).tiny ** 0.5)


def _eliminate(gram: Any, count: int) -> Matrix:
    """The Gram matrix of the later columns, less their projection on the first `count`."""
    if not count:
        return gram
    return gram[count:, count:] - gram[count:, :count] @ solve(_with_ridge(gram[:count, :count]), gram[:count, count:])


def _fit_disturbance(problem: Problem, lagged: list[AnyArray]) -> tuple[Taps, AnyArray]:
    """The filter that turns the errors into white noise of unit variance, and the criterion's first term."""
    xp, dtype, outputs = namespace(lagged), lagged[0].dtype, len(problem.experiments[0].y)
    rows = xp.asarray(problem.rows, dtype)
    identity = xp.eye(len(lagged[0]), dtype=dtype)
    # Errors at the rounding level carry no information, and must not be chased.
    covariance = _with_ridge(sum(map(_gram, lagged)) / rows) + (300 * epsilon(identity)) ** 2 * identity
    if problem.choices.criterion == "simulation":
        sizes = xp.sqrt(xp.diag(covariance))
        return xp.diag((sizes * sizes.mean()) ** -0.5)[None], 2 * rows * outputs * xp.log(sizes.mean())
    root = cholesky(covariance)
    taps = solve_upper(root.T, identity[:, -outputs:]).reshape(-1, outputs, outputs)[::-1].swapaxes(1, 2)
    return taps, 2 * rows * xp.sum(xp.log(xp.diag(root)[-outputs:]))


def differentiate(
    problem: Problem, predictor: Matrices, run: PredictorRun
) -> Float[AnyArray, "parameters outputs time"]:
    """The derivative of `ŷ`. An entry of `G` or `L` sends one signal through one column of `C (zI − F)⁻¹`."""
    xp, (F, G, C, D), experiment = namespace(problem, predictor), predictor, run.experiment
    identity = xp.eye(len(F), dtype=F.dtype)
    signals = xp.vstack([run.drive, experiment.y - run.error - D @ experiment.u])[:, None]
    through_state = xp.stack([forced_response(F.T, row[:, None], identity, signals) for row in C], axis=2)
    states = forced_response(F, G, identity, run.drive[None], run.start)[0] if len(C) > 1 else None
    return stack_sensitivities(through_state, states, experiment.u, problem.choices)


def _trace_back(problem: Problem, predictor: Matrices, whitener: Taps, run: PredictorRun) -> AnyArray:
    """The slope, without the derivative of `ŷ`: the whitened errors are sent back through the adjoint system."""
    xp, (F, G, C, D), experiment = namespace(problem, predictor), predictor, run.experiment
    identity, order = xp.eye(len(F), dtype=F.dtype), len(whitener) - 1
    white = xp.pad(restrict(problem, experiment, whiten(whitener, run.error)), ((0, 0), (order, order)))
    weighted = whiten(whitener[::-1].mT, white)
    costates = forced_response(F.T, C.T, identity, weighted[None, :, ::-1])[0, :, ::-1]
    signals = xp.vstack([run.drive, experiment.y - run.error - D @ experiment.u])
    of_C = weighted @ forced_response(F, G, identity, run.drive[None], run.start)[0].T if len(C) > 1 else None
    return stack_parameters(signals @ costates.T, of_C, experiment.u @ weighted.T, problem.choices)


def _condense_run(problem: Problem, predictor: Matrices, whitener: Taps, run: PredictorRun, lagged: AnyArray) -> Matrix:
    """The Gram matrix of the whitened `[derivative for W, for the predictor, error]`, less the initial state's part."""
    xp, outputs = namespace(problem, predictor), len(run.error)
    columns = xp.concatenate([run.free, differentiate(problem, predictor, run), run.error[None]])
    columns = restrict(problem, run.experiment, whiten(whitener, columns))
    if problem.choices.noise_order:
        of_whitener = np.eye(outputs, dtype=lagged.dtype)[..., None] * lagged[:-outputs, None, None]
        parts = columns[: len(run.free)], of_whitener.reshape(-1, *columns.shape[1:]), columns[len(run.free) :]
        columns = xp.concatenate(parts)
    return _eliminate(_gram(columns), len(run.free))


def _pull_to_anchor(problem: Problem, predictor: Matrices) -> Matrix:
    """The Gram matrix of the weighted `[derivative, distance]` of the frequency response at the anchor's nodes."""
    xp, anchor = namespace(problem, predictor), problem.anchor
    assert anchor is not None
    inputs = np.eye(predictor.D.shape[1], dtype=predictor.D.dtype)
    response, derivative = linearise_response(predictor, anchor.nodes, inputs, problem.choices)
    columns = xp.concatenate([derivative, (anchor.response - response)[None]]) * anchor.weights
    return _gram(columns.real) + _gram(columns.imag)


def _penalise_slowness(problem: Problem, predictor: Matrices) -> tuple[AnyArray, AnyArray, Matrix]:
    """`6 log(1 + 20 Σ ‖Fᵏ‖² / N)`, its gradient, and half its curvature. The sum is about half the time constants.

    It is next to nothing for a mode that dies out within a tenth of the record. One that lasts as long as the record
    could be mere drift, and costs 14, about the charge for a further state. At the unit circle it grows without bound,
    so it keeps the predictor stable without a wall, at which the answer would hang on rounding.
    """
    xp, (F, G, C, D) = namespace(problem, predictor), predictor
    reach, observe = solve_stein_pair(F)
    rows = xp.asarray(problem.rows, F.dtype)
    slowness, of_L = 20 * xp.trace(reach) / rows, 40 * observe @ F @ reach @ C.T / rows
    rate = stack_parameters(xp.vstack([0 * G.T, of_L.T]), 0 * C, 0 * D.T, problem.choices) / (1 + slowness)
    return 6 * xp.log1p(slowness), 6 * rate, 3 * (1 + 2 / slowness) * xp.outer(rate, rate)
