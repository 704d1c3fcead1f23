"""Whether the inputs were computed from the outputs, and whether anything else moved them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._delay import beyond_chance, scan_delays
from ._stack import Stack, chance_limit, factor_columns, fit_columns, measure_noise, measure_resolution

_MEMORY = 20
# A controller's reaction to the disturbance, spread over about this many samples.
_REACTION_TIMES = (1, 4, 16)
# An input whose past predicts it this well is a sweep or a multisine. No disturbance has reached it.
_PREDICTABLE = 1e-3
_LEAST_SHARE = 0.004


class Feedback(NamedTuple):
    """Indices of inputs.

    Attributes:
        controlled: Those that react to the disturbance.
        undithered: Those that do nothing else, so that the log shows the controller and not the plant.
        doubtful: Those for which the log looks the same as one of an undithered loop would.
    """

    controlled: tuple[int, ...] = ()
    undithered: tuple[int, ...] = ()
    doubtful: tuple[int, ...] = ()


def find_feedback(stack: Stack, onsets: Sequence[int], clean: bool) -> Feedback:
    """Test each input. The plant's dead time is about `onsets`; a `clean` record has no disturbance to react to."""
    memory = stack.memory(_MEMORY)
    rows = stack.rows(memory)
    if memory < 4 or len(rows) < 60:
        return Feedback()
    own_past, of_y = stack.lagged(stack.u, rows, range(1, memory + 1)), stack.lagged(stack.y, rows, range(memory + 1))
    news, dither = (fit_columns(each, stack.u[rows])[1] for each in (own_past, np.hstack([own_past, of_y])))
    errors = None if clean else _predict_errors(stack, onsets, rows, memory)
    controlled, undithered, doubtful = [], [], []
    for channel in np.flatnonzero(news.std(axis=0) > _PREDICTABLE).tolist():
        own, rest = news[:, channel], dither[:, channel]
        reacts = errors is not None and _reacts(own, own_past, errors, rows)
        tied = rest.std() < 0.7 * own.std() and not _has_jumps(rest) or rest.std() < 1e-3 * own.std()
        wanders = own.std() < 0.9 * stack.u[rows, channel].std() and not _has_jumps(own)
        if tied and (
            (reacts and not _is_answered(stack, rows, rest, channel, memory))
            or (wanders and _obeys_pid_law(stack, rows, channel, rest.std()))
        ):
            undithered.append(channel)
        elif reacts:
            controlled.append(channel)
        elif (
            wanders
            and rest.std()
            < 0.01 * fit_columns(np.hstack([own_past, of_y[:, stack.y.shape[1] :]]), own[:, None])[1].std()
        ):
            doubtful.append(channel)
    return Feedback(tuple(sorted(controlled + undithered)), tuple(undithered), tuple(doubtful))


def _predict_errors(stack: Stack, onsets: Sequence[int], rows: np.ndarray, memory: int) -> np.ndarray:
    """The errors of a predictor of `y` that may use the present input; zero outside `rows`."""
    late = stack.delayed([max(onset - memory // 4, 0) for onset in onsets])
    regressors = np.hstack(
        [late.lagged(late.u, rows, range(memory + 1)), late.lagged(late.y, rows, range(1, memory + 1))]
    )
    errors = np.zeros_like(stack.y)
    errors[rows] = fit_columns(regressors, stack.y[rows])[1]
    return errors


def _reacts(news: np.ndarray, own_past: np.ndarray, errors: np.ndarray, rows: np.ndarray) -> bool:
    """Whether an input's `news`, which its past does not predict, depends on the predictor's errors.

    In open loop those are the disturbance's own news, of which no input can know. Past errors are one sign. Present
    errors are uncorrelated with the input by construction, since a controller cannot be told from feedthrough by
    correlation alone. But feedthrough is the same for large moves as for small, whereas a loop's large moves come from
    its setpoint and its small ones from the disturbance. So the input is tested with its large moves clipped.
    """
    limit = 2 * measure_noise(news)
    clipped = np.clip(news, -limit, limit)[:, None]
    fading = [np.r_[0, np.exp(-np.arange(4 * time) / time)] for time in _REACTION_TIMES]
    past = np.column_stack([np.convolve(each, kernel)[rows] for each in errors.T for kernel in fading])

    def explains(regressors: np.ndarray, target: np.ndarray) -> bool:
        left = factor_columns(own_past, regressors, target)[own_past.shape[1] :, -1] ** 2
        share = left[:-1].sum() / left.sum()
        return bool(
            share > max(chance_limit(regressors.shape[1], 1e-4) / (len(rows) - own_past.shape[1]), _LEAST_SHARE)
        )

    return explains(past, news[:, None]) or explains(errors[rows], clipped)


def _has_jumps(signal: np.ndarray) -> bool:
    """Whether a signal is mostly a few large moves, as steps of a setpoint are: twice a Gaussian's kurtosis."""
    return bool(np.mean(signal**4) > 6 * signal.var() ** 2)


def _obeys_pid_law(stack: Stack, rows: np.ndarray, channel: int, least: float) -> bool:
    """Whether an input is a constant gain on the outputs, or a filtered PID law of them with integral action.

    A quiet plant with feedthrough ties its input to its outputs too, and only the tie's form tells the two apart. The
    law must leave little more than the `least` that any linear one does.
    """
    u, allowed = stack.u[:, [channel]], 2 * least + 1e-9
    if fit_columns(stack.y[rows], u[rows])[1].std() < min(allowed, 0.1):
        return True
    moves = np.diff(u, axis=0, prepend=0)
    theta, left = fit_columns(np.hstack([moves[rows - 1], stack.lagged(stack.y, rows, range(4))]), moves[rows])
    integral = stack.y[rows] @ theta[1:].reshape(4, -1).sum(axis=0)
    # The last move's weight is the derivative filter's pole. At 1 it would be an accelerometer's double integral.
    return bool(
        left.std() < min(allowed, 0.3 * moves.std())
        and theta[0, 0] < 0.98
        and integral.std() > 10 * allowed / len(rows) ** 0.5
    )


def _is_answered(stack: Stack, rows: np.ndarray, dither: np.ndarray, channel: int, memory: int) -> bool:
    """Whether the part of an input that the controller does not explain is over its rounding, and moves the outputs."""
    levels = stack.u[rows, channel]
    quantum = measure_resolution(levels) if len(np.unique(levels)) > 10 else 0
    if dither.std() < max(quantum / 2, 1e-6):
        return False
    signal = np.zeros(len(stack.age))
    signal[rows] = dither
    scores = scan_delays(stack, signal, rows, stack.lagged(stack.y, rows, range(1, memory + 1)), len(rows) // 8)
    return beyond_chance(scores[1:], stack.y.shape[1], 1e-3)
