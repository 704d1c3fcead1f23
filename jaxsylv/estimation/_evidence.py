"""What a fit's errors say of it: how to model the disturbance, whether the model is too simple, and its covariance."""

import dataclasses
from typing import Any

import numpy as np

from jaxsylv.core import epsilon, namespace
from jaxsylv.linalg import Matrix, cholesky, solve
from jaxsylv.screening import chance_limit, factor_columns
from jaxsylv.systems import forced_response

from ._criterion import lag_errors, restrict, run_predictor, whiten
from ._fit import Fit, with_prior
from ._parameters import keep_gain
from ._problem import Problem

# The inputs' past, as the errors are tested against it: so many samples, and averages over these time constants.
_RECENT, _TIMES = 12, (4, 16, 64, 256)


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
    """The order of the errors' autoregression, by Hannan and Quinn's criterion."""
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
    return int(np.argmin(costs + charge_parameter(longest.rows) * outputs**2 * np.arange(order + 1)))


def charge_parameter(rows: int) -> float:
    """The χ² that a parameter has to earn, by Hannan and Quinn: the least that finds the true model in the long run."""
    return 2 * float(np.log(np.log(max(rows, 16))))


def measure_correlation_time(errors: np.ndarray) -> float:
    """The samples per independent one of `(outputs, time)` errors: their autocorrelation, up to its first zero."""
    power = np.abs(np.fft.rfft(errors, 2 * errors.shape[1])) ** 2
    correlation = np.fft.irfft(power)[:, : max(errors.shape[1] // 4, 1)]
    correlation = correlation / np.maximum(correlation[:, :1], 1e-300)
    return max(float(np.mean([2 * each[: np.argmax(np.r_[each, -1] < 0)].sum() - 1 for each in correlation])), 1.0)


@dataclasses.dataclass(frozen=True)
class Residuals:
    """The whitened errors, which for a true model are white and unrelated to past inputs.

    Attributes:
        colour: Their correlation time.
        misfit: The χ² by which the inputs' past explains them beyond chance; 0 unless that is significant.
    """

    errors: np.ndarray
    colour: float
    misfit: float

    def widening(self, parameters: int) -> float:
        """What to multiply the covariance by, for plausible plants to be as far from the model as the errors show."""
        return self.colour + self.misfit / parameters


def examine_residuals(problem: Problem, fit: Fit) -> Residuals:
    """Test the errors of a concrete fit."""
    skipped, whitened, pasts = problem.choices.noise_order, [], []
    poles = np.exp(-1 / np.array(_TIMES))
    for experiment, error in zip(problem.experiments, list_errors(problem, fit), strict=True):
        usable, u = problem.usable(experiment), np.asarray(experiment.u, float)
        recent = [np.pad(u, ((0, 0), (lag, 0)), "edge")[:, : u.shape[1]] for lag in range(1, _RECENT + 1)]
        averages = forced_response(np.diag(poles), 1 - poles[:, None], np.eye(len(poles)), u[:, None])
        past = np.vstack([*recent, *averages])[:, skipped:]
        whitened.append(restrict(problem, experiment, whiten(fit.local.whitener, error))[:, usable])
        pasts.append(restrict(problem, experiment, past)[:, usable])
    errors, past = np.hstack(whitened).astype(float), np.hstack(pasts)
    past = past[: errors.shape[1] // 4]
    colour, freedom = measure_correlation_time(errors), len(past) * len(errors)
    explained = float(np.sum(factor_columns(past.T, errors.T)[: len(past), len(past) :] ** 2)) if freedom else 0.0
    significant = explained > colour * chance_limit(max(freedom, 1), 1e-3)
    return Residuals(errors, colour, explained - colour * freedom if significant else 0.0)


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
