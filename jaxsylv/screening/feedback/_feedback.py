"""Whether the inputs were computed from the outputs, and whether anything else moved them.

An input's *news* `n` is what the inputs' own past does not predict of it. Its *dither* is what the outputs, past and
present, do not explain of that. Correlation of `n` with the present outputs says nothing, since feedthrough and a
controller give the same. `_classify` decides by the tests of `_Input` instead.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._stack import Stack, chance_limit, divide, fit_columns, measure_kurtosis, measure_noise
from ._control_law import follows_linear_law, follows_pid_law
from ._innovations import Innovations, choose_rows, find_innovations

# The chance that a test finds what is not there, and about the same as a number of standard errors.
_LEVEL, _SURE = 1e-4, 3.5
# A t statistic that is enough to raise a doubt.
_LIKELY = 2
# Feedback biases a fit by about the share of an input's news that it causes. Less than this is harmless.
_HARMLESS = 0.004
# An input with less news than this share of its spread is a sweep or a multisine. No disturbance has reached it.
_PREDICTABLE = 1e-3
# A controller's reaction to the disturbance is spread over about this many samples.
_REACTION_TIMES = (1, 4, 16)
# A kurtosis is 1 for a binary signal, 3 for a Gaussian one, and far more for one that is mostly a few jumps.
_BINARY, _JUMPY = 1.8, 6
_FEWEST_ROWS, _SHORTEST_MEMORY = 60, 4


class Feedback(NamedTuple):
    """Indices of inputs.

    Attributes:
        controlled: Those that react to the disturbance.
        undithered: Those that do nothing else, so that the log shows the controller and not the plant.
        doubtful: Those for which the log looks the same as one of an undithered loop would.
        faint: Those that seem to react to it, but for which an open loop with feedthrough explains the log as well.
    """

    controlled: tuple[int, ...] = ()
    undithered: tuple[int, ...] = ()
    doubtful: tuple[int, ...] = ()
    faint: tuple[int, ...] = ()


def find_feedback(stack: Stack, suspects: Sequence[int], onsets: Callable[[], Sequence[int]], clean: bool) -> Feedback:
    """Test the inputs that are `suspects`. A `clean` record has no disturbance to react to."""
    found: dict[str, tuple[int, ...]] = dict.fromkeys(Feedback._fields, ())
    memory, rows = choose_rows(stack)
    if suspects and memory >= _SHORTEST_MEMORY and len(rows) >= _FEWEST_ROWS:
        for each in _list_inputs(find_innovations(stack, memory, rows, onsets()), suspects, clean):
            for kind in _classify(each):
                found[kind] += (each.channel,)
    return Feedback(**found)


def find_feedback_beside_states(stack: Stack, clean: bool) -> Feedback:
    """Test all inputs of a stack with states.

    Feedback from the states biases nothing, since they are among the regressors, and they make up for dither. So all
    that counts is a reaction to the noise in the outputs, or a plain gain on them.
    """
    (memory, rows), inputs = choose_rows(stack, _SHORTEST_MEMORY), range(stack.u.shape[1])
    if not memory:
        return Feedback()
    tested = _list_inputs(find_innovations(stack, memory, rows, ()), inputs, clean)
    return Feedback(tuple(each.channel for each in tested if each.reaction or each.is_plain_gain))


def _list_inputs(log: Innovations, channels: Sequence[int], clean: bool) -> list["_Input"]:
    news = log.beyond_own_past(log.stack.u[log.rows])
    return [_Input(log, each, news[:, each], clean) for each in channels if news[:, each].std() > _PREDICTABLE]


def _classify(tests: "_Input") -> tuple[str, ...]:
    """The fields of `Feedback` that an input belongs to."""
    if tests.follows_controller:
        return "controlled", "undithered"
    is_closer = tests.is_closer_in_small_moves
    if not (is_closer or tests.reaction):
        return ("doubtful",) if tests.is_fixed_by_outputs else ()
    first, steady = tests.loop_signs
    if is_closer and steady < _SURE:  # Otherwise spikes in the input's reading have flattened the large moves' slope.
        return ("controlled",)
    if tests.overcorrects or (first > _SURE and steady > -_LIKELY):  # The outputs only give the input away.
        return ()
    if first > _SURE:  # An inverse response: either under feedback, or with read noise on its input.
        return ("controlled",) if tests.has_setpoint_moves else ("faint",)
    is_faint = steady > _SURE or tests.is_harmless or (tests.is_mostly_instant and steady > -_SURE)
    return ("faint",) if is_faint else ("controlled",)


@dataclasses.dataclass(frozen=True)
class _Input:
    """The tests of one input."""

    log: Innovations
    channel: int
    news: np.ndarray
    clean: bool

    @cached_property
    def levels(self) -> np.ndarray:
        """The input itself, about its mean."""
        levels = self.log.stack.u[self.log.rows, self.channel]
        return levels - levels.mean()

    @cached_property
    def dither(self) -> np.ndarray:
        """What neither the past nor the present outputs explain."""
        return self.log.inflation * fit_columns(self.log.y, self.log.u[:, [self.channel]])[1][:, 0]

    @cached_property
    def is_held(self) -> bool:
        """Whether it mostly stays where it was."""
        return bool(np.mean(np.diff(self.levels) == 0) >= 0.5)

    @cached_property
    def smoothness(self) -> float:
        """Its correlation with the sample before."""
        return float(self.levels[1:] @ self.levels[:-1] / (self.levels @ self.levels))

    @cached_property
    def usual_news(self) -> float:
        """Two robust standard deviations of the news where the input moves. More comes from a setpoint or a dither."""
        moves = self.news[np.diff(self.levels, prepend=np.inf) != 0]
        return 2 * float(measure_noise(np.r_[moves, -moves]))

    @cached_property
    def score(self) -> np.ndarray:
        """Huber's score `ψ`: the news clipped to its usual size, so that a few large moves do not drown the rest."""
        return self.log.beyond_own_past(np.clip(self.news, -self.usual_news, self.usual_news))

    def _explain_score(self, regressors: np.ndarray) -> float:
        """The share `R²` of `ψ` that `k` regressors explain, if `N R²` is beyond chance for a χ²(k); otherwise 0."""
        if self.clean or self.score.std() < 1e-9:
            return 0.0
        share = 1 - fit_columns(regressors, self.score[:, None])[1].var() / self.score.var()
        chance = chance_limit(regressors.shape[1], _LEVEL) / (len(self.score) - self.log.own)
        return float(share) if share > max(chance, _HARMLESS) else 0.0

    def _fade(self, errors: np.ndarray, pole: float) -> np.ndarray:
        """`Σ poleʲ errors(t − 1 − j)`, over `j ≥ 0`."""
        late = np.zeros((len(self.log.stack.y) + 1, errors.shape[1]))
        late[self.log.rows + 1] = errors
        return divide(late, np.array([1, -pole]))[self.log.rows]

    @cached_property
    def reaction(self) -> float:
        """Granger's test: the share of `ψ` that fading sums of the disturbance's past news explain.

        In open loop no input can know of the disturbance.
        """
        errors = self.log.split_feedthrough()[1]
        past = np.hstack([self._fade(errors, np.exp(-1 / time)) for time in _REACTION_TIMES])
        return self._explain_score(self.log.beyond_own_past(past))

    @property
    def is_harmless(self) -> bool:
        """Whether the reaction, though it shows among the small moves, is too small a share of all to bias a fit."""
        return bool(self.reaction * self.score.var() < _HARMLESS * self.news.var())

    @property
    def is_closer_in_small_moves(self) -> bool:
        """Hausman's test: whether the outputs' instant slope on the news is steeper for small moves than for all.

        Feedthrough is the same for both, and read noise on the input flattens the first. In a loop the small moves
        come from the disturbance, and the large ones from the setpoint. The two slopes differ if the present errors
        explain `ψ`, and the first must be a fifth steeper.
        """
        feedthrough, errors = self.log.split_feedthrough()
        small, slope = self.news * (np.abs(self.news) <= self.usual_news), feedthrough[self.channel]
        steeper = slope + small @ errors / max(small @ small, 1e-300)
        return bool(self._explain_score(errors) and np.linalg.norm(steeper) > 1.2 * np.linalg.norm(slope))

    @property
    def first_tap(self) -> np.ndarray:
        """Picks `b₁` from the plant's coefficients."""
        return np.eye(1, len(self.log.channels), int(np.argmax(self.log.channels == self.channel)))[0]

    @cached_property
    def loop_signs(self) -> tuple[float, float]:
        """The t statistics of `kᵀ b₁` and `kᵀ Σ bⱼ`, in the plant `a(q) y = Σ bⱼ u(t − j) + e` without feedthrough.

        `k` is the direction of the input's reaction to `e`. A controller works against the plant's response, so these
        are negative. They are positive where the outputs only give away what the input is doing: if it is smooth and
        read with noise, or if they were interpolated. An inverse response makes the two differ.
        """
        log = self.log
        recent = log.y + self._fade(log.y, 0.5) / 2
        direction = np.linalg.lstsq(log.y.T @ log.y, recent.T @ self.score)[0]
        return log.score(self.first_tap, direction), log.score(1.0 * (log.channels == self.channel), direction)

    @property
    def is_mostly_instant(self) -> bool:
        """Whether the present outputs explain over five times as much of the news as the reaction does.

        A controller that accounts for so much at once also leaves a trace afterwards.
        """
        instant = self.log.u[:, self.channel].var() - (self.dither / self.log.inflation).var()
        return bool(instant / self.news.var() > 5 * self.reaction)

    @property
    def overcorrects(self) -> bool:
        """Whether the gain once round the loop, `|kᵀ b₁|` for the instant slope `k` on the outputs, is surely over 1.

        No working controller does more than undo an error in one sample. Such a reaction comes from a quiet plant
        that remembers a band-limited input for longer than the regression does.
        """
        slope = fit_columns(self.log.y, self.log.u[:, [self.channel]])[0][:, 0]
        gain, score = abs(self.first_tap @ self.log.weights @ slope), abs(self.log.score(self.first_tap, slope))
        return bool(gain * (score - _SURE) > score)

    @property
    def has_setpoint_moves(self) -> bool:
        """Whether the dither is a few large moves, and the input is not simply held between them."""
        return not self.is_held and measure_kurtosis(self.dither) > _JUMPY

    @property
    def is_switched(self) -> bool:
        """Whether it is held or binary, as no linear controller's output is."""
        return self.is_held or measure_kurtosis(self.levels) < _BINARY

    @property
    def is_tied(self) -> bool:
        """Whether the outputs explain over half of the news, and leave no moves of a setpoint."""
        share = self.dither.var() / self.news.var()
        return not self.is_switched and bool(share < _PREDICTABLE**2 or (share < 0.5 and not self.has_setpoint_moves))

    @property
    def follows_controller(self) -> bool:
        """Whether it is tied, and a controller with a constant setpoint leaves little more of it than its dither.

        A quiet plant with feedthrough ties its input to its outputs too. So either the law has a PID's form and the
        input is no white test signal (`|ρ₁| √N` is beyond chance); or it reacts, and its dither moves no output.
        """
        if not self.is_tied:
            return False
        arguments = self.log.stack, self.log.rows, self.channel, max(1.5 * self.dither.std(), 0.02 * self.news.std())
        if abs(self.smoothness) * np.sqrt(len(self.levels)) > _SURE and follows_pid_law(*arguments):
            return True
        return bool(self.reaction) and abs(self.loop_signs[0]) < _SURE and follows_linear_law(*arguments)

    @property
    def is_plain_gain(self) -> bool:
        """Whether it is a constant gain on the present outputs."""
        return bool(fit_columns(self.log.stack.y[self.log.rows], self.levels[:, None])[1].std() < _PREDICTABLE)

    @property
    def is_fixed_by_outputs(self) -> bool:
        """Whether the present outputs, which are no more than the inputs, leave under 1% of its innovation.

        That is so for any noise-free plant with feedthrough, so the input must be smooth (`ρ₁ > 0.4`) or a plain gain.
        """
        is_square = self.log.y.shape[1] <= self.log.u.shape[1]
        is_exact = self.dither.std() < 0.01 * self.log.u[:, self.channel].std()
        return bool(is_square and is_exact and not self.is_switched and (self.smoothness > 0.4 or self.is_plain_gain))
