"""The reduced model of a given order, or of a proposed one, with points of its own choosing."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import DataError, InputError, Status
from jaxsylv.data import Layout, Record, profile_lags
from jaxsylv.sylvester import Moments, fit_predictor
from jaxsylv.systems import Matrices, Signals, h2_distance, h2_norm, simulation_errors

from ._balanced import (
    BalancedResponse,
    balance_response,
    channel_weights,
    instability_warning,
    realise,
)
from ._fixed_point import best_interpolant, mirror_points
from ._response import DataResponse, as_array, coverage_warnings, extract_experiments, fit_warnings, hold_out
from ._result import Reduction
from ._search import Found, Problem, best_refined, best_unrefined, lags_to_try, predictor_of, propose_order

# Below this one-step residual, noise is too small to matter beside the error of reducing.
_NEARLY_CLEAN = 1e-7
_PROPOSED_ERROR = 1e-3
_MOST_PROPOSED, _MOST_PROPOSED_NOISY = 60, 16


@dataclasses.dataclass(frozen=True)
class _Choice:
    """A model in the user's units, the response that it stands for, and what to report about it."""

    model: Matrices
    reference: BalancedResponse
    lag: int | None
    held_out: np.ndarray | None
    order_errors: np.ndarray | None
    interpolates: bool
    notes: tuple[str, ...]


def by_order(
    study: DataResponse, order: int | None, fixed_lag: bool, refine: bool, stable: bool | None
) -> tuple[Reduction, str]:
    """The model, and the particulars of its failure if it fails."""
    regression, first = study.regression, study.regression.records[0]
    response, covered, dtype = study.response, study.coverage, first.u.dtype
    if study.surrogate is None or not len(study.surrogate.system.A) or covered < 0.02:
        return _failure(study, response, order or 1)
    # A narrow-band signal predicts itself almost exactly, noise and all, so a small residual alone is not enough.
    misfit = np.linalg.norm(np.asarray(study.predictor.leftover), axis=0).max()
    if (covered > 0.5 or study.blown_up) and misfit < max(_NEARLY_CLEAN, 100 * np.finfo(dtype).eps):
        choice = _from_clean(study, study.surrogate, order, stable)
    else:
        choice = _from_noisy(study, study.surrogate, order, fixed_lag, refine, stable)

    model, reference = choice.model, choice.reference
    normal = model.scaled(*reference.weights).slowed(1 / reference.radius)
    points, directions = mirror_points(normal)
    wanted, reached = (
        np.einsum("koi,ki->ko", each.transfer(points), directions) for each in (reference.balanced, normal)
    )
    directions = directions * reference.weights[1]
    result = study.model(model)
    fit = None if choice.held_out is None else 100 * (1 - choice.held_out)

    warnings = [*regression.warnings, *coverage_warnings(response, first.dt)]
    if order is not None and result.order < order:
        warnings.append(f"The data holds only {result.order} states, so the model has that order instead of {order}.")
    verdict = study.surrogate if stable and study.surrogate.unstable else reference
    if verdict.unstable:
        warnings.append(instability_warning(verdict, model.radius < 1))
    elif not choice.interpolates and model.radius > 1 - 1 / max(record.samples for record in regression.records):
        warnings.append(
            f"The model's slowest pole, of radius {model.radius:.5f}, outlasts the record. The plant may be marginally "
            "stable or unstable (an integrator, an undamped mode), or the signals may drift."
        )
    warnings += fit_warnings(fit, result.output_names)
    arrays = {
        "points": reference.radius * points,
        "directions": directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300),
        "mismatch": np.linalg.norm(reached - wanted) / np.linalg.norm(wanted),
        "error": h2_distance(reference.balanced, normal),
        "fit": fit,
        "hankel_values": reference.hankel_values,
        "order_errors": choice.order_errors,
    }
    cast = {name: as_array(value, dtype) for name, value in arrays.items() if value is not None}
    facts: dict[str, Any] = {
        "lag": choice.lag,
        "interpolates": choice.interpolates,
        "notes": choice.notes,
        "warnings": tuple(warnings),
    }
    return Reduction(Status.OK, result, response=response, **cast, **facts), ""


def _failure(study: DataResponse, response: Moments, order: int) -> tuple[Reduction, str]:
    codes = np.asarray(response.point_status)
    status = Status(int(np.bincount(codes[codes != Status.OK]).argmax())) if codes.any() else Status.UNDETERMINED
    inputs = response.values.shape[2]
    dtype = study.predictor.theta.dtype

    def missing(*shape: int, kind: type = float) -> Any:
        return as_array(np.full(shape, np.nan, kind), dtype)

    model = study.missing_model(order)
    arrays = missing(order, kind=complex), missing(order, inputs, kind=complex), missing(), missing()
    detail = "The data determines the response at almost no frequency." if codes.any() else "The outputs never respond."
    return Reduction(status, model, *arrays, study.regression.lag, response), study.regression.explain(status) or detail


def _from_clean(study: DataResponse, surrogate: BalancedResponse, order: int | None, stable: bool | None) -> _Choice:
    regression, order_errors = study.regression, None
    if stable and surrogate.unstable:
        surrogate = balance_response(
            surrogate.system, extract_experiments(regression.records, regression.layout, regression.readout), True
        )
    if order is None:
        target = surrogate.balanced
        orders = range(1, min(len(target.A), _MOST_PROPOSED) + 1)
        order_errors = np.array([h2_distance(target, target.leading(each)) for each in orders])
        cliffs = np.flatnonzero((order_errors[1:20] < 1e-10) & (order_errors[:-1][:19] > 1e-6))
        enough = np.flatnonzero(order_errors <= _PROPOSED_ERROR)
        order = int(cliffs[0] + 2 if len(cliffs) else enough[0] + 1 if len(enough) else len(order_errors))
    model, reference = _optimal_model(surrogate, order)
    notes = ["The record is clean, so the points minimise the H2 error against its response."]
    if any(np.ptp(weights) for weights in reference.weights):
        notes.append("The error is measured with every channel scaled to unit size.")

    training, held = hold_out(regression.records, regression.layout, order)
    held_out = None
    if held:
        early = fit_predictor(tuple(training), regression.layout, regression.offsets)
        system = Matrices.of(realise(early.theta, early.data.scale, regression.layout, np.asarray(regression.readout)))
        twin = balance_response(system, extract_experiments(training, regression.layout, regression.readout), stable)
        twin = twin.reweighted(reference.weights)
        trained = twin.restore(best_interpolant(twin.balanced, order)[0])
        held_out = simulation_errors(trained, extract_experiments(held, regression.layout, regression.readout))
    return _Choice(model, reference, regression.lag, held_out, order_errors, True, tuple(notes))


def _optimal_model(surrogate: BalancedResponse, order: int) -> tuple[Matrices, BalancedResponse]:
    """H2-optimal in the user's units, unless that neglects a channel which scaling to unit size would fit."""

    def solve(reference: BalancedResponse) -> tuple[Matrices, BalancedResponse]:
        return reference.restore(best_interpolant(reference.balanced, order)[0]), reference

    def channel_errors(model: Matrices) -> np.ndarray:
        whole = surrogate.balanced
        error = whole.plus(model.scaled(*surrogate.weights).slowed(1 / surrogate.radius), -1)
        outputs, inputs = (np.eye(size) for size in whole.D.shape)
        masks = [(row, inputs.sum(axis=0)) for row in outputs] + [(outputs.sum(axis=0), row) for row in inputs]
        return np.array([h2_norm(error.scaled(*mask)) / max(h2_norm(whole.scaled(*mask)), 1e-300) for mask in masks])

    ratios = [weights.max() / weights.min() for weights in surrogate.weights]
    if max(ratios) == 1 or max(ratios) > 1e6:
        return solve(surrogate)
    to_output, of_input = surrogate.weights
    plain = solve(surrogate.reweighted((0 * to_output + to_output.min(), 0 * of_input + of_input.max())))
    worst = channel_errors(plain[0]).max()
    if worst < 0.05 and len(plain[0].A) == min(order, len(surrogate.system.A)):
        return plain
    scaled = solve(surrogate)
    return plain if worst < 3 * channel_errors(scaled[0]).max() else scaled


def _from_noisy(
    study: DataResponse,
    surrogate: BalancedResponse,
    order: int | None,
    fixed_lag: bool,
    refine: bool,
    stable: bool | None,
) -> _Choice:
    regression = study.regression
    experiments = extract_experiments(regression.records, regression.layout, regression.readout)
    dtype = study.predictor.theta.dtype
    records = [Record(u.astype(dtype), y.astype(dtype)) for u, y in experiments]
    outputs, inputs = surrogate.system.D.shape
    best_lag = regression.lag or profile_lags(records, regression.offsets).best
    if fixed_lag and order is not None and best_lag * outputs < order:
        raise InputError(
            f"Lag {best_lag} holds at most {best_lag * outputs} states, fewer than {order}. Raise the lag."
        )
    least = Layout(inputs, outputs, lag=best_lag if fixed_lag else -(-(order or 1) // outputs))
    least.require(records, regression.offsets)
    training, held = hold_out(records, least, order or 8)
    to_output, of_input = channel_weights(experiments)

    def standardised(parts: Sequence[Record]) -> list[Signals]:
        return [(np.asarray(part.u, float) / of_input, np.asarray(part.y, float) * to_output) for part in parts]

    def problem_for(order: int) -> Problem:
        lags = (best_lag,) if fixed_lag else lags_to_try(training, order, best_lag, regression.offsets)
        return Problem(standardised(records), standardised(training), standardised(held), lags, regression.offsets)

    order_errors, blown_up = None, study.blown_up and surrogate.unstable
    if order is None and blown_up and not stable:
        # Simulations of such a record show its fastest-growing mode alone, so the Hankel values must decide.
        values = surrogate.hankel_values[:_MOST_PROPOSED_NOISY]
        order_errors = np.r_[values[1:], 0] / values[0]
        order = 1 + int(np.argmax(values[:-1] / values[1:])) if len(values) > 1 else 1
    elif order is None:
        problem = problem_for(2)
        order, order_errors = propose_order(problem, min(_MOST_PROPOSED_NOISY, max(problem.lags) * outputs))

    problem, doubtful = problem_for(order), surrogate.unstable and not stable
    found: Found | None = None
    if not (blown_up and doubtful):
        found = best_refined(problem, order) if refine else None
        refine, found = found is not None, found or best_unrefined(problem, order, True)
    free = best_unrefined(problem, order, None) if doubtful else None
    if free is not None and (
        found is None or (free.model.radius >= 1 and free.errors.mean() < found.errors.mean() / 2)
    ):
        found, refine, stable = free, False, None
    else:
        stable = True
    if found is None:
        raise DataError("The outputs do not respond to the inputs. Check which columns are which.")

    system = predictor_of(problem.whole, found.lag, regression.offsets)[0].scaled(1 / to_output, 1 / of_input)
    notes = [f"The record is noisy, so {found.candidates} candidates from lags {list(problem.lags)} were compared."]
    if refine:
        notes.append(
            "A last refinement on the simulation error gave up exact interpolation; see `mismatch`. "
            "Pass refine=False to keep it."
        )
    model, reference = found.model.scaled(1 / to_output, 1 / of_input), balance_response(system, experiments, stable)
    return _Choice(model, reference, found.lag, found.errors if held else None, order_errors, not refine, tuple(notes))
