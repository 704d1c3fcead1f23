"""Holding the simulation error's fit to what the least-squares predictors say.

The simulation error weighs all frequencies alike. Where the disturbance is strong, as at the lowest ones under drift,
it would spend states on the disturbance; and where the input is weak, it would leave the model loose. The predictors
have a model of the disturbance and are not misled, so their response serves as the mean of a Gaussian prior.
"""

from collections.abc import Sequence

import numpy as np

from jaxsylv.core import complex_type
from jaxsylv.screening import fit_columns
from jaxsylv.systems import Matrices, forced_response

from .._likelihood import measure_correlation_time
from ._criterion import restrict, run_predictor
from ._problem import Anchor, Problem

# The variance of the predictors' error in half an octave, as a share of the simulation error's. On simulated plants
# that were too complex for their model, anything from 0.01 to 0.1 did about as well.
_TRUST = 0.03
# A disturbance with a shorter correlation time, in samples, is as good as white, and cannot lead a fit astray.
_WHITE = 2.0


def make_anchor(problem: Problem, models: Sequence[Matrices], fitted: Matrices) -> Anchor:
    """The models' mean response, weighted by their likelihood, at two nodes an octave. A node's weight is

        S(ω) / var(v) · (P(ω) / (_TRUST · var(w)) + 2 / peak²)

    where `w` is the best model's errors, `P` the input's power in that half octave, and `peak` the largest gain. The
    first factor makes up for the criterion taking its errors `v` as white, although their spectrum is `S`. They are
    those of a model that was `fitted` with no anchor. If they are white noise but for a little misfit, `P` is left out.
    """
    errors = [_simulate_errors(problem, each) for each in models]
    sizes = np.array([np.hstack(each).std(axis=1) for each in errors]) + 1e-300
    best = int(np.argmin(sizes.mean(axis=1)))
    independent = problem.rows * sizes.shape[1] / measure_correlation_time(np.hstack(errors[best]))
    likelihood = (sizes[best].mean() / sizes.mean(axis=1)) ** independent

    angles = np.pi * 2 ** -np.arange(0.25, np.log2(problem.longest) + 1, 0.5)
    nodes = np.exp(1j * angles)
    response = np.average([each.transfer(nodes) for each in models], axis=0, weights=likelihood).swapaxes(0, 1)
    left = _simulate_errors(problem, fitted)
    spectrum, power = (_smooth_spectrum(each, angles) for each in (left, [each.u for each in problem.experiments]))
    spread = np.hstack(left).std(axis=1)[:, None, None] + 1e-300
    share = (power * angles / np.maximum(np.sum(power * angles, axis=1, keepdims=True), 1e-300)).T
    peak, size = np.mean(np.max(np.abs(response), axis=1) ** 2, axis=1)[:, None, None], sizes[best][:, None, None]
    # White errors prove nothing if a mode lasts as long as the record, for it may have absorbed the disturbance.
    settles = problem.sees_settle(fitted.radius)
    share = share * (not (settles and _is_white_but_for_misfit(problem, left)))
    precision = spectrum[..., None] * (share / (_TRUST * size**2) + 2 / (peak + 1e-12)) / (spread * spread.mean())
    dtype = problem.experiments[0].y.dtype
    return Anchor(
        nodes.astype(complex_type(dtype)), response.astype(complex_type(dtype)), np.sqrt(precision).astype(dtype)
    )


def _simulate_errors(problem: Problem, model: Matrices) -> list[np.ndarray]:
    """Each experiment's errors less their offsets, and zero at bad samples."""
    plain = np.eye(len(model.C), dtype=model.C.dtype)[None]
    runs = [run_predictor(problem, model, plain, each) for each in problem.experiments]
    return [restrict(problem, run.experiment, run.error) for run in runs]


def _is_white_but_for_misfit(problem: Problem, errors: Sequence[np.ndarray]) -> bool:
    """Whether lags of the inputs explain all colour in the errors, and that is under half of them.

    A larger share proves nothing: a smooth disturbance has so few independent samples that the lags can fit it too.
    """
    poles = np.exp(-1 / 2 ** np.arange(-1, np.log2(max(problem.rows / 8, 2)), 0.7))
    lags = np.diag(poles), 1 - poles[:, None], np.eye(len(poles))
    lagged = [
        restrict(problem, each, np.vstack(forced_response(*lags, each.u[:, None]))) for each in problem.experiments
    ]
    whole = np.hstack(errors)
    left = fit_columns(np.hstack(lagged).T, whole.T)[1].T
    return measure_correlation_time(left) < _WHITE and bool(np.all(left.var(axis=1) > whole.var(axis=1) / 2))


def _smooth_spectrum(signals: Sequence[np.ndarray], angles: np.ndarray) -> np.ndarray:
    """The periodogram of `(channels, time)` signals, averaged from an octave below each angle to an octave above."""
    length = max(each.shape[1] for each in signals)
    power = sum(np.abs(np.fft.rfft(each - each.mean(axis=1, keepdims=True), length)) ** 2 for each in signals)
    bins = 2 * np.pi * np.fft.rfftfreq(length)
    near = (bins > angles[:, None] / 2) & (bins < np.maximum(2 * angles[:, None], 2.1 * bins[1]))
    return power @ (near.T / near.sum(axis=1)) / sum(each.shape[1] for each in signals)
