"""Whether the inputs were computed from the outputs, and whether anything else moved them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._delay import beyond_chance, scan_delays
from ._stack import Stack, chance_limit, fit_columns, measure_noise, measure_resolution

_MEMORY, _LONG_MEMORY = 20, 80
# A controller's reaction to the disturbance, spread over about this many samples.
_REACTION_TIMES = (1, 4, 16)
# An input whose past predicts it this well is a sweep or a multisine. No disturbance has reached it.
_PREDICTABLE = 1e-3
_LEAST_SHARE = 0.004
_WINDOW, _DERIVATIVE_POLES = 300, (0.3, 0.55, 0.75)


class Feedback(NamedTuple):
    """Indices of inputs.

    Attributes:
        controlled: Those that react to the disturbance.
        undithered: Those that do nothing else, so that the log shows the controller and not the plant.
        doubtful: Those for which the log looks the same as one of an undithered loop would.
        faint: Those that react to it far less than the outputs go with them at once, which is taken for feedthrough.
    """

    controlled: tuple[int, ...] = ()
    undithered: tuple[int, ...] = ()
    doubtful: tuple[int, ...] = ()
    faint: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class _Moves:
    """One input on some `rows` of a stack.

    Attributes:
        news: What the inputs' past does not predict of it.
        dither: What the outputs do not explain of that.
        late_dither: The same, without the present outputs.
    """

    stack: Stack
    channel: int
    rows: np.ndarray
    news: np.ndarray
    dither: np.ndarray
    late_dither: np.ndarray

    @property
    def levels(self) -> np.ndarray:
        """The input itself."""
        return self.stack.u[self.rows, self.channel]

    @property
    def is_tied(self) -> bool:
        """Whether the outputs explain most of the news, and what they leave is not the steps of a setpoint."""
        share = self.dither.std() / self.news.std()
        return bool(share < 1e-3 or (share < 0.7 and _measure_kurtosis(self.dither) < 6))

    @property
    def wanders(self) -> bool:
        """Whether it moves as a controller's output does. A test signal is white, binary, or held between steps."""
        u = self.levels - self.levels.mean()
        return bool(abs(u[1:] @ u[:-1]) > 0.4 * u @ u and _measure_kurtosis(u) > 1.8 and np.mean(np.diff(u) == 0) < 0.5)


def find_feedback(stack: Stack, onsets: Sequence[int], clean: bool) -> Feedback:
    """Test each input. The plant's dead time is about `onsets`; a `clean` record has no disturbance to react to."""
    memory, outputs = stack.memory(_MEMORY), stack.y.shape[1]
    rows = stack.rows(memory)
    if memory < 4 or len(rows) < 60:
        return Feedback()
    own_past, of_y = stack.lagged(stack.u, rows, range(1, memory + 1)), stack.lagged(stack.y, rows, range(memory + 1))
    news, dither, late = (
        fit_columns(np.hstack([own_past, each]), stack.u[rows])[1] for each in (of_y[:, :0], of_y, of_y[:, outputs:])
    )
    reactions = np.zeros((2, stack.u.shape[1])) if clean else _measure_reactions(stack, onsets)
    found: dict[str, tuple[int, ...]] = dict.fromkeys(Feedback._fields, ())
    for channel in np.flatnonzero(news.std(axis=0) > _PREDICTABLE).tolist():
        moves = _Moves(stack, channel, rows, news[:, channel], dither[:, channel], late[:, channel])
        for kind in _classify(moves, reactions[0, channel], reactions[1, channel], memory):
            found[kind] += (channel,)
    return Feedback(**found)


def _classify(moves: _Moves, to_past: float, to_present: float, memory: int) -> tuple[str, ...]:
    """The fields of `Feedback` that an input belongs to, given its reactions to the disturbance."""
    share, reacts = moves.dither.std() / moves.news.std(), bool(to_past or to_present)
    instant = (moves.late_dither.var() - moves.dither.var()) / moves.news.var()
    if (
        moves.wanders
        and moves.is_tied
        and (_obeys_pid_law(moves) or (reacts and share < 0.4 and not _is_answered(moves, memory)))
    ):
        return "controlled", "undithered"
    # A controller that accounts for much of an input at once, but not for nearly all, also leaves a trace afterwards.
    if reacts and not to_present and to_past < 0.2 * instant and (share > 0.5 or not moves.wanders):
        return ("faint",)
    if reacts:
        return ("controlled",)
    is_square = moves.stack.y.shape[1] <= moves.stack.u.shape[1]
    return ("doubtful",) * bool(moves.wanders and is_square and moves.dither.std() < 0.01 * moves.late_dither.std())


def _measure_reactions(stack: Stack, onsets: Sequence[int]) -> np.ndarray:
    """The shares of each input's news that a predictor's past errors, and its present ones, explain; 0 if by chance.

    In open loop no input can know of those errors. The predictor needs a long memory, or its errors would hold old
    inputs, which do predict a band-limited one.

    Present errors are uncorrelated with the input by construction: correlation alone cannot tell a controller from
    feedthrough. But feedthrough is the same for large moves as for small, whereas a loop's large moves come from its
    setpoint and its small ones from the disturbance. So the sign there is that the outputs go with the small moves
    more than with all. (With read noise on the input, they go with them less.)
    """
    memory, inputs = stack.memory(_LONG_MEMORY), stack.u.shape[1]
    while memory > _MEMORY and len(stack.rows(memory)) < 0.7 * stack.good.sum():
        memory //= 2
    rows = stack.rows(memory)
    # An input with dead time gets lags from there on as well, since an onset may be false.
    late = [
        stack.lagged(u, rows, range(max(onset - _MEMORY, memory + 1), onset + memory // 2))
        for u, onset in zip(stack.u.T, onsets, strict=True)
    ]
    regressors = np.hstack(
        [stack.lagged(stack.u, rows, range(memory + 1)), *late, stack.lagged(stack.y, rows, range(1, memory + 1))]
    )
    errors = np.zeros_like(stack.y)
    weights, errors[rows] = fit_columns(regressors, stack.y[rows])
    fading = [np.r_[0, np.exp(-np.arange(4 * time) / time)] for time in _REACTION_TIMES]
    past = np.column_stack([np.convolve(each, kernel)[rows] for each in errors.T for kernel in fading])

    own_past = stack.lagged(stack.u, rows, range(1, memory + 1))
    news, past = np.hsplit(fit_columns(own_past, np.hstack([stack.u[rows], past]))[1], [inputs])
    limits = 2 * np.array([measure_noise(each) for each in news.T])
    small, direct = news * (np.abs(news) <= limits), weights[:inputs]
    with_small = direct + small.T @ errors[rows] / (np.sum(small**2, axis=0)[:, None] + 1e-300)
    closer = np.linalg.norm(with_small, axis=1) > 1.2 * np.linalg.norm(direct, axis=1)

    def explain(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
        share = 1 - fit_columns(regressors, targets)[1].var(axis=0) / np.maximum(targets.var(axis=0), 1e-300)
        chance = chance_limit(regressors.shape[1], 1e-4) / (len(rows) - own_past.shape[1])
        return share * (share > max(chance, _LEAST_SHARE)) * (targets.std(axis=0) > 1e-9)

    return np.array([explain(past, news), closer * explain(errors[rows], np.clip(news, -limits, limits))])


def _measure_kurtosis(signal: np.ndarray) -> float:
    """1 for a binary signal of zero mean, 3 for a Gaussian one, and far more for one that is mostly a few jumps."""
    return float(np.mean(signal**4) / np.mean(signal**2) ** 2)


def _obeys_pid_law(moves: _Moves) -> bool:
    """Whether an input is a constant gain on the outputs, or a filtered PID law of them with integral action.

    A quiet plant with feedthrough ties its input to its outputs too, and only the tie's form tells the two apart. The
    law must leave little more than any linear one does. Surplus outputs could fake it, so those are tried one by one.
    """
    stack, rows, allowed = moves.stack, moves.rows, 1.5 * moves.dither.std() + 1e-9
    window = np.cumsum(stack.age % _WINDOW == 0)[rows]

    def detrend(signals: np.ndarray) -> np.ndarray:
        """Less a line through each window: the setpoint is unknown, and an integral of read noise would wander off."""
        parts = np.split(np.column_stack([rows, signals[rows]]), np.flatnonzero(np.diff(window)) + 1)
        return np.vstack([fit_columns(each[:, :1] / _WINDOW, each[:, 1:])[1] for each in parts])

    def is_law_on(y: np.ndarray) -> bool:
        if fit_columns(y[rows], moves.levels[:, None])[1].std() < min(allowed, 0.02):
            return True
        fading = [np.convolve(each, pole ** np.arange(40))[: len(y)] for each in y.T for pole in _DERIVATIVE_POLES]
        columns = detrend(
            np.column_stack(
                [np.cumsum(y, axis=0), stack.lagged(y, np.arange(len(y)), range(3)), *fading, stack.u[:, moves.channel]]
            )
        )
        with_integral, without = (
            fit_columns(columns[:, start:-1], columns[:, -1:])[1].std() for start in (0, y.shape[1])
        )
        return bool(with_integral < max(allowed, without / 100) and without > 1.5 * with_integral + 1e-6)

    return any(map(is_law_on, [stack.y] if stack.y.shape[1] <= stack.u.shape[1] else stack.y.T[..., None]))


def _is_answered(moves: _Moves, memory: int) -> bool:
    """Whether the part of an input that the controller does not explain is over its rounding, and moves the outputs."""
    stack, rows = moves.stack, moves.rows
    if moves.dither.std() < max(measure_resolution(moves.levels) / 2, 1e-6):
        return False
    signal = np.zeros(len(stack.age))
    signal[rows] = moves.dither
    scores = scan_delays(stack, signal, rows, stack.lagged(stack.y, rows, range(1, memory + 1)), len(rows) // 8)
    return beyond_chance(scores[1:], stack.y.shape[1], 1e-3)
