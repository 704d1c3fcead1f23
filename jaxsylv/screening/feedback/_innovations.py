"""What the past of a log does not predict of its inputs and outputs."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .._stack import Stack, fit_columns

# The memory must be long, or the outputs' errors would hold old inputs, which do predict a band-limited one.
_MEMORY, _SHORT_MEMORY, _MOST_COLUMNS = 80, 20, 240


@dataclasses.dataclass(frozen=True)
class Innovations:
    """A regression of the inputs and outputs on the past of both, and on any states, at some `rows` of a stack.

    Attributes:
        regressors: Centred, as `(columns, rows)`. The first `own` are the inputs' past and the states.
        channels: For each regressor, the input that it is a past value of, or else -1.
        factor: The lower Cholesky factor of their Gram matrix.
        weights: The outputs' coefficients. These are the plant's, if it has no feedthrough.
        u, y: What the regression leaves: the innovations.
    """

    stack: Stack
    rows: np.ndarray
    regressors: np.ndarray
    own: int
    channels: np.ndarray
    factor: np.ndarray
    weights: np.ndarray
    u: np.ndarray
    y: np.ndarray

    @property
    def inflation(self) -> float:
        """The factor that corrects a residual's size for the coefficients that were fitted."""
        return float(np.sqrt(len(self.rows) / (len(self.rows) - len(self.regressors))))

    def beyond_own_past(self, signals: np.ndarray) -> np.ndarray:
        """What the inputs' past and the states do not predict of these signals, which are given at `rows`."""
        known, signals = self.regressors[: self.own], signals - signals.mean(axis=0)
        return signals - known.T @ scipy.linalg.cho_solve((self.factor[: self.own, : self.own], True), known @ signals)

    def split_feedthrough(self) -> tuple[np.ndarray, np.ndarray]:
        """The feedthrough `(inputs, outputs)` that the log would have in open loop, and the disturbance's news then."""
        return fit_columns(self.u, self.y)

    def score(self, taps: np.ndarray, direction: np.ndarray) -> float:
        """The t statistic of a sum of coefficients, for the outputs weighted by `direction`."""
        error = (self.y @ direction).std() * np.linalg.norm(
            scipy.linalg.solve_triangular(self.factor, taps, lower=True)
        )
        return float(taps @ self.weights @ direction / max(error * self.inflation, 1e-300))


def choose_rows(stack: Stack, most: int = _MEMORY) -> tuple[int, np.ndarray]:
    """The longest memory that the samples afford, up to `most`, and the rows with so many good ones before them."""
    channels = stack.u.shape[1] + stack.y.shape[1] + stack.x.shape[1]
    memory = stack.memory(min(most, max(_MOST_COLUMNS // channels, 4)))
    while memory > _SHORT_MEMORY and len(stack.rows(memory)) < 0.7 * stack.good.sum():
        memory = max(memory // 2, _SHORT_MEMORY)
    rows = stack.rows(memory)
    if len(rows) < 4 * memory * channels:  # Among many scattered gaps, a held value has to serve as the past.
        rows = np.flatnonzero(stack.good & (stack.age >= memory))
    return memory, rows


def find_innovations(stack: Stack, memory: int, rows: np.ndarray, onsets: Sequence[int]) -> Innovations:
    """Regress on `memory` past samples. An input also gets those around its dead time, which is about `onsets`."""
    past = range(1, memory + 1)
    late = [range(max(onset - _SHORT_MEMORY, memory + 1), onset + memory // 2) for onset in onsets]
    own = [(index, each, past) for index, each in enumerate(stack.u.T)] + [
        (-1, each, range(memory + 1)) for each in stack.x.T
    ]
    more = [(index, stack.u[:, index], delays) for index, delays in enumerate(late)] + [
        (-1, each, past) for each in stack.y.T
    ]
    regressors = np.vstack([stack.lagged(signal, rows, delays).T for _, signal, delays in own + more])
    regressors -= regressors.mean(axis=1, keepdims=True)
    channels = np.concatenate([np.full(len(delays), index) for index, _, delays in own + more])

    gram = regressors @ regressors.T
    factor = np.linalg.cholesky(gram + 1e-14 * max(np.trace(gram), 1) * np.eye(len(gram)))
    left = np.hstack([stack.u[rows], stack.y[rows]])
    left, weights = left - left.mean(axis=0), np.zeros((len(gram), left.shape[1]))
    for _ in range(2):  # The second pass makes up for the digits that a Gram matrix loses.
        step = scipy.linalg.cho_solve((factor, True), regressors @ left)
        left, weights = left - regressors.T @ step, weights + step
    inputs, count = stack.u.shape[1], sum(len(delays) for *_, delays in own)
    return Innovations(
        stack, rows, regressors, count, channels, factor, weights[:, inputs:], *np.hsplit(left, [inputs])
    )
