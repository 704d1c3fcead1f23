"""Whether a controller with a constant setpoint gives an input from the outputs, but for an `allowed` residual."""

from collections.abc import Sequence

import numpy as np

from .._stack import Stack, divide, fit_columns

# A law is a sum of the integral, a few recent samples, and lags with these poles.
_PID_SAMPLES, _PID_POLES = 3, (0.3, 0.55, 0.75)
_MORE_SAMPLES, _MORE_POLES = 8, (*_PID_POLES, 0.87, 0.94)
# An integral of read noise would wander off, so residuals are forgotten at this rate.
_FORGETTING = 0.99
# A static plant, read with noise of more than this share of its spread, is not taken for a plain gain.
_NOISY = 0.02


def follows_pid_law(stack: Stack, rows: np.ndarray, channel: int, allowed: float) -> bool:
    """Whether the law is a plain gain, or a filtered PID whose integral action takes a third off the residual.

    Surplus outputs could fake it, so those are tried one by one.
    """
    for y in [stack.y] if stack.y.shape[1] <= stack.u.shape[1] else stack.y.T[..., None]:
        if fit_columns(y[rows], stack.u[rows, channel, None])[1].std() < min(allowed, _NOISY):
            return True
        with_integral, without = _fit_law(stack, rows, y, channel, _PID_SAMPLES, _PID_POLES)
        if with_integral < allowed and without > 1.5 * with_integral + 1e-6:
            return True
    return False


def follows_linear_law(stack: Stack, rows: np.ndarray, channel: int, allowed: float) -> bool:
    """Whether any law with one integrator at most does. With more, it could also follow a smooth setpoint."""
    return _fit_law(stack, rows, stack.y, channel, _MORE_SAMPLES, _MORE_POLES)[0] < allowed


def _fit_law(
    stack: Stack, rows: np.ndarray, y: np.ndarray, channel: int, samples: int, poles: Sequence[float]
) -> tuple[float, float]:
    """The size of the residual with the integral and without.

    The law is fitted to the differences of all signals, in which the setpoint is a constant of each experiment,
    summed up again with forgetting.
    """
    lags = [divide(y, np.array([1, -pole])) for pole in poles]
    terms = np.hstack(
        [np.cumsum(y, axis=0), stack.lagged(y, np.arange(len(y)), range(samples)), *lags, stack.u[:, [channel]]]
    )
    experiments = np.split(terms[rows] - terms[rows - 1], np.searchsorted(rows, np.flatnonzero(stack.age == 0)))
    changes = np.vstack([each - each.mean(axis=0) for each in experiments if len(each)])
    terms = divide(changes, np.array([1, -_FORGETTING]))
    with_integral, without = (fit_columns(terms[:, start:-1], terms[:, -1:])[1].std() for start in (0, y.shape[1]))
    return float(with_integral), float(without)
