"""The model of a clean record: the one that interpolates at the points of least H2 error."""

import dataclasses

import numpy as np

from jaxsylv.data import find_good
from jaxsylv.estimation import (
    Identification,
    Linearity,
    Specification,
    describe_model,
    hold_out,
    instability_warning,
    list_moving_inputs,
    warn_of_delay,
    warn_of_fit,
)
from jaxsylv.sylvester import fit_predictor
from jaxsylv.systems import Matrices, h2_distance, h2_norm, observability, simulation_errors

from ._balanced import BalancedResponse, balance_response, realise
from ._report import as_arrays, compare_with_data, describe_log, report_model, warn_of_start
from ._response import DataResponse, coverage_warnings, extract_experiments, fit_response, list_outputs
from ._result import Reduction
from .points._fixed_point import best_interpolant

_PROPOSED_ERROR, _MOST_PROPOSED = 1e-3, 60
# A shorter dead time is left to the states, unless it is asked for: they can hold it as cheaply.
_WORTH_A_LINE = 5


def reduce_clean(data: DataResponse, specification: Specification) -> Reduction:
    """The model, with any dead time taken out first."""
    found, warnings = find_exact_delay(data), []
    if specification.delay == "auto" or (
        specification.delay is None and specification.order is None and max(found) >= _WORTH_A_LINE
    ):
        data = fit_response(data.regression.with_delay(found)) if any(found) else data
    elif (
        specification.delay is None
        and specification.order is not None
        and max(found) >= max(specification.order, _WORTH_A_LINE)
    ):
        warnings.append(warn_of_delay(found, specification.order))
    assert data.balanced is not None
    whole = data.balanced
    if specification.stable and whole.unstable:
        warnings.append(instability_warning(whole.system.radius, True))
        whole = balance_response(whole.system, data.experiments, True)
    order, order_errors = (specification.order, None) if specification.order else _propose_order(whole.weighted)
    model, reference = _optimal_model(whole, order)
    if len(model.A) < (specification.order or 0):
        warnings.append(f"The data holds only {len(model.A)} states, so the model has that order instead of {order}.")
    if reference.unstable:
        warnings.append(instability_warning(reference.system.radius, model.radius < 1))
    notes = ["The record is clean, so the points minimise the H2 error against its response."]
    if any(np.ptp(weights) for weights in reference.weights):
        notes.append("The error is measured with every channel scaled to unit size.")
    regression, held_out = data.regression, _judge_held_out(data, reference, order, specification.stable)
    records, named = list_outputs(regression), data.name(model, data.delay)
    estimate = describe_model(records, model, dataclasses.replace(specification, delay=data.delay)).estimate
    fit = None if held_out is None else 100 * (1 - held_out)
    # A record that a linear predictor explains down to rounding has passed any test of linearity that it allows.
    described = Identification(
        estimate, order_errors=order_errors, fit=fit, linearity=Linearity(bool(list_moving_inputs(records)))
    )
    fields = (
        describe_log(data, data.response)
        | as_arrays(compare_with_data(reference, model), named.D.dtype)
        | {"criterion": None}
    )
    warnings = [
        *regression.warnings,
        *coverage_warnings(data.response, named.dt),
        *warnings,
        *warn_of_fit(fit, named.output_names),
    ]
    warnings += warn_of_start(records, regression.settings.at_rest)
    return report_model(regression, named, described, fields, notes, warnings)


def find_exact_delay(data: DataResponse) -> tuple[int, ...]:
    """Per input, how many of the data's Markov parameters after the feedthrough are zero to rounding, as that is."""
    assert data.system is not None and data.balanced is not None
    A, B, C, D = data.system.scaled(*data.balanced.weights).slowed(1 / data.balanced.radius)
    sizes = np.abs(np.concatenate([D[None], observability(A, C, data.regression.layout.lag + 1) @ B])).max(axis=1)
    first = np.argmax(sizes > np.finfo(data.predictor.theta.dtype).eps ** 0.6 * sizes.max(axis=0), axis=0)
    return tuple(np.maximum(first - 1, 0).tolist()) if data.regression.lag else (0,) * len(first)


def _propose_order(target: Matrices) -> tuple[int, np.ndarray]:
    """The exact order if that is at most 20, else the first with a small error; and the H2 error at each."""
    orders = range(1, min(len(target.A), _MOST_PROPOSED) + 1)
    errors = np.array([h2_distance(target, target.leading(each)) for each in orders])
    cliffs = np.flatnonzero((errors[1:20] < 1e-10) & (errors[:-1][:19] > 1e-6))
    enough = np.flatnonzero(errors <= _PROPOSED_ERROR)
    return int(cliffs[0] + 2 if len(cliffs) else enough[0] + 1 if len(enough) else len(errors)), errors


def _judge_held_out(data: DataResponse, reference: BalancedResponse, order: int, stable: bool) -> np.ndarray | None:
    """The simulation errors, on held-out samples, of the same procedure run without them."""
    regression = data.regression
    layout, readout = regression.layout, np.asarray(regression.readout)
    training, held = hold_out(regression.records, layout, order)
    if not held:
        return None
    early = fit_predictor(tuple(training), layout, regression.offsets)
    system = Matrices.of(realise(early.theta, early.data.scale, layout, readout))
    twin = balance_response(system, extract_experiments(training, layout, readout), stable).reweighted(
        reference.weights
    )
    model = twin.restore(best_interpolant(twin.weighted, order)[0])
    return simulation_errors(model, extract_experiments(held, layout, readout), [find_good(each) for each in held])


def _optimal_model(response: BalancedResponse, order: int) -> tuple[Matrices, BalancedResponse]:
    """H2-optimal in the user's units, unless that neglects a channel which scaling to unit size would fit."""

    def solve(reference: BalancedResponse) -> tuple[Matrices, BalancedResponse]:
        return reference.restore(best_interpolant(reference.weighted, order)[0]), reference

    def channel_errors(model: Matrices) -> np.ndarray:
        whole = response.weighted
        error = whole.plus(response.weigh(model), -1)
        outputs, inputs = (np.eye(size) for size in whole.D.shape)
        masks = [(row, inputs.sum(axis=0)) for row in outputs] + [(outputs.sum(axis=0), row) for row in inputs]
        return np.array([h2_norm(error.scaled(*mask)) / max(h2_norm(whole.scaled(*mask)), 1e-300) for mask in masks])

    ratios = [weights.max() / weights.min() for weights in response.weights]
    if max(ratios) == 1 or max(ratios) > 1e6:
        return solve(response)
    to_output, of_input = response.weights
    plain = solve(response.reweighted((0 * to_output + to_output.min(), 0 * of_input + of_input.max())))
    worst = channel_errors(plain[0]).max()
    if worst < 0.05 and len(plain[0].A) == min(order, len(response.system.A)):
        return plain
    scaled = solve(response)
    return plain if worst < 3 * channel_errors(scaled[0]).max() else scaled
