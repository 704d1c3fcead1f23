"""What a fit's errors say of it: how to model the disturbance, whether the model is too simple, and its covariance."""

from typing import Any

import numpy as np

from jaxsylv.core import epsilon, namespace
from jaxsylv.linalg import Matrix, cholesky, solve
from jaxsylv.screening import factor_columns

from .._likelihood import Residuals, examine_errors, list_past
from ._criterion import lag_errors, restrict, run_predictor, whiten
from ._fit import Fit, with_prior
from ._parameters import keep_gain
from ._problem import Problem


def list_errors(problem: Problem, fit: Fit) -> list[np.ndarray]:
    """Each experiment's errors, `(outputs, time)`, before whitening."""
    return [
        np.asarray(run_predictor(problem, fit.predictor, fit.local.whitener, each).error)
        for each in problem.experiments
    ]


def limit_noise_order(problem: Problem, most: int) -> int:
    """The longest disturbance model, up to `most`, that the samples can pay for and that bad ones leave rows for."""
    outputs, rows = len(problem.experiments[0].y), problem.but(noise_order=0).rows
    most = min(
        most, 128 // outputs**2, rows // (20 * outputs), min(each.good.size for each in problem.experiments) // 4
    )
    if problem.choices.at_rest:  # The few samples that follow the first move hold the answer, and must count.
        most = min(most, *(int(np.argmax(np.r_[each.u.any(axis=0), True])) for each in problem.experiments))
    return next(order for order in range(int(most), -1, -1) if problem.but(noise_order=order).rows > 0.6 * rows)


def choose_noise_order(problem: Problem, fit: Fit) -> int:
    """The order of the errors' autoregression, by Hannan and Quinn's criterion.

    Its charge is lighter than a plant's parameter has to pay, since too short a filter biases the plant.
    """
    longest = problem.but(noise_order=limit_noise_order(problem, 30))
    runs = [run_predictor(problem, fit.predictor, fit.local.whitener, each) for each in problem.experiments]
    outputs, order = len(runs[0].error), longest.choices.noise_order
    lagged = np.hstack([lag_errors(longest, run) for run in runs]).astype(float)
    if lagged.std() < 1e3 * epsilon(runs[0].error):
        return 0
    newest_first = np.roll(lagged.reshape(order + 1, outputs, -1)[::-1], -1, axis=0).reshape(len(lagged), -1)
    left = factor_columns(newest_first.T / lagged.std())[:, -outputs:]
    costs = [
        longest.rows * np.linalg.slogdet(left[lag * outputs :].T @ left[lag * outputs :])[1] for lag in range(order + 1)
    ]
    return int(np.argmin(costs + 2 * np.log(np.log(max(longest.rows, 16))) * outputs**2 * np.arange(order + 1)))


def examine_residuals(problem: Problem, fit: Fit) -> Residuals:
    """Test the errors of a concrete fit."""
    skipped, whitened, pasts = problem.choices.noise_order, [], []
    for experiment, error in zip(problem.experiments, list_errors(problem, fit), strict=True):
        usable, past = problem.usable(experiment), list_past(np.asarray(experiment.u, float))[:, skipped:]
        whitened.append(restrict(problem, experiment, whiten(fit.local.whitener, error))[:, usable])
        pasts.append(restrict(problem, experiment, past)[:, usable])
    return examine_errors(np.hstack(whitened).astype(float), np.hstack(pasts))


def factor_covariance(problem: Problem, fit: Fit) -> Matrix:
    """A square root of the parameters' covariance, `J⁻¹ information J⁻¹`, where `J` is the curvature with its prior.

    Unlike `J⁻¹`, that is zero along mere changes of coordinates, whose second-order effect would spoil the draws.
    """
    information = fit.local.information
    xp, curvature = namespace(information), with_prior(information)
    sizes: Any = xp.diag(information)
    root = cholesky(information + xp.diag(epsilon(sizes) ** 0.8 * sizes + 1e-4))
    return keep_gain(solve(curvature, root), curvature, fit.predictor, problem.dc_gain, problem.choices)


def weigh_feedthrough(problem: Problem, fit: Fit) -> float:
    """Wald's χ² for the feedthrough being zero."""
    direct = np.asarray(fit.predictor.D.T[np.flatnonzero(problem.choices.feedthrough)], float).ravel()
    covariance = np.linalg.inv(np.asarray(with_prior(fit.local.information), float))[-len(direct) :, -len(direct) :]
    return float(direct @ np.linalg.solve(covariance, direct))


def weigh_inputs(fit: Fit) -> Any:
    """Per input, the χ² of the outputs' response to it through the states."""
    G, size = fit.predictor.B, len(fit.predictor.A)
    blocks = [np.s_[size * each : size * (each + 1)] for each in range(fit.predictor.D.shape[1])]
    scores = [G[:, each] @ fit.local.information[rows, rows] @ G[:, each] for each, rows in enumerate(blocks)]
    return namespace(scores).stack(scores)
