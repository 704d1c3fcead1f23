"""Where a fit starts: low-order models of the least-squares predictor."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from jaxsylv.core import on_host
from jaxsylv.data import Layout, Record, compress, leave_out, longest_lag, mode_basis, regress
from jaxsylv.linalg import host_triangle, lq_gain, solve_riccati
from jaxsylv.systems import Matrices, balance, stabilised

from ._parameters import to_predictor
from ._problem import Problem

# States beyond the order, for the disturbance to take before truncation drops them.
_SPARE = 4


@dataclasses.dataclass(frozen=True)
class Forecasts:
    """The principal components of a predictor's forecasts, which serve as states.

    Each array has a column per signal, and rows with the same inner products as the samples.
    """

    states: np.ndarray
    following: np.ndarray
    u: np.ndarray
    y: np.ndarray

    def regress(self, order: int, feedthrough: Sequence[bool]) -> Matrices:
        """The model on the leading states. The innovation is a regressor, since under feedback `u` holds some of it."""
        x, direct = self.states[:, :order], np.eye(len(feedthrough))[np.flatnonzero(feedthrough)]
        seen = np.hstack([x, self.u @ direct.T])
        C, D = np.hsplit(np.linalg.lstsq(seen, self.y, rcond=None)[0].T, [x.shape[1]])
        innovation = self.y - seen @ np.hstack([C, D]).T
        whole = np.linalg.lstsq(np.hstack([x, self.u, innovation]), self.following[:, :order], rcond=1e-10)[0].T
        A, B, _ = np.hsplit(whole, np.cumsum([x.shape[1], self.u.shape[1]]))
        return Matrices(A, B, C, D @ direct)


def _forecast(records: Sequence[Record], layout: Layout, problem: Problem, horizon: int) -> Forecasts:
    used, modes = tuple(each for each in records if layout.rows(each)), np.array(problem.choices.modes)
    hidden = tuple(mode_basis(modes, layout.rows(each)).astype(each.u.dtype) for each in used) if modes.size else None
    data = compress(used, layout, problem.choices.offsets, hidden)
    factor = np.asarray(data.factor * data.scale[layout.columns[0]], float)
    factor = np.vstack([factor, _expect_modest_gains(factor, layout, float(data.spare))])
    u, past, y = np.hsplit(factor, [layout.inputs, layout.regressors])
    direct, size = u[:, np.flatnonzero(problem.choices.feedthrough)], past.shape[1]
    regressors = np.hstack([direct, past, y]) / np.abs(factor).max()
    weights = np.asarray(regress(regressors, direct.shape[1] + size)[0])[direct.shape[1] :].T
    shift = np.vstack([np.zeros((layout.inputs, size)), weights, np.eye(size - layout.inputs - layout.outputs, size)])
    # One step at a time: powers of a companion matrix by squaring lose all their digits on a smooth signal.
    steps = itertools.accumulate([shift] * (horizon - 1), np.matmul, initial=weights)
    forecast = np.nan_to_num(np.vstack(list(steps)))
    components = scipy.linalg.svd(forecast @ past.T, full_matrices=False, lapack_driver="gesvd")[0]
    to_state = forecast.T @ components[:, : layout.lag * layout.outputs]
    return Forecasts(past @ to_state, np.hstack([u, y, past])[:, :size] @ to_state, u, y)


def _expect_modest_gains(factor: np.ndarray, layout: Layout, spare: float) -> np.ndarray:
    """Rows for the prior that the inputs' coefficients have a total size of about 1, as standard units suggest.

    A smooth or narrow-band input would otherwise get huge coefficients that cancel.
    """
    noise = np.abs(np.diag(host_triangle(factor))[-layout.outputs :]).mean() / np.sqrt(max(spare, 1))
    return np.eye(layout.width)[layout.input_columns] * noise * np.sqrt(len(layout.input_columns))


def forecast_states(problem: Problem, order: int, lags: Sequence[int]) -> list[Forecasts]:
    """The forecasts at each of these lags, as far as the order and the samples allow."""
    records = leave_out(
        on_host([Record(each.u.T, each.y.T) for each in problem.experiments]),
        [
            None if each.good.all() else np.tile(~each.good[:, None], len(each.u) + len(each.y))
            for each in problem.experiments
        ],
    )
    layout = Layout(len(problem.experiments[0].u), len(problem.experiments[0].y))
    shortest = -(-order // layout.outputs)
    longest = max(longest_lag(records, layout, problem.choices.offsets, 3), shortest)
    return [
        _forecast(records, dataclasses.replace(layout, lag=lag), problem, max(lag, order + _SPARE))
        for lag in sorted({int(np.clip(lag, shortest, longest)) for lag in lags})
    ]


def list_plants(problem: Problem, forecasts: Sequence[Forecasts], order: int) -> list[Matrices]:
    """From each predictor, the model on `order` states, and that on a few more, which the disturbance may take."""
    plants = [
        each.regress(size, problem.choices.feedthrough)
        for each in forecasts
        for size in sorted({min(size, each.states.shape[1]) for size in (order, order + _SPARE)})
    ]
    return [each for each in plants if len(each.A) >= order and each.radius < np.inf]


def make_start(problem: Problem, plant: Matrices, order: int, limit: float | None = None) -> Matrices:
    """A predictor near `plant` with its poles inside `limit`, cut to this order by balanced truncation."""
    limit = limit or 1 - 1 / problem.longest
    predictor = _observe(plant) if problem.choices.observer else stabilised(plant, limit)
    return Matrices(*(each.astype(problem.experiments[0].y.dtype) for each in rebalance(predictor, order)))


def spread_lags(problem: Problem, order: int) -> Matrices:
    """A plant of faint lags whose time constants span the record. It finds slow modes that predictors miss."""
    inputs, outputs = len(problem.experiments[0].u), len(problem.experiments[0].y)
    poles = np.exp(-1 / np.geomspace(problem.longest / 10, 1, order + 1)[:-1])
    B, C = (np.cos(np.outer(np.arange(order), np.arange(size))) for size in (inputs, outputs))
    return Matrices(np.diag(poles), 0.1 * (1 - poles[:, None]) * B, C.T, np.zeros((outputs, inputs)))


def _observe(plant: Matrices) -> Matrices:
    """The predictor with a weak observer, which does little more than mirror the unstable poles."""
    A, C, R = plant.A.T, plant.C.T, np.eye(len(plant.C))
    K = -lq_gain(A, C, R, solve_riccati(A, C, 1e-3 * np.eye(len(A)) / np.sum(C**2), R)).T
    return to_predictor(plant, K)


def rebalance(predictor: Matrices, order: int | None = None) -> Matrices:
    """The predictor in balanced coordinates, cut to this order; unchanged if it has too few states that matter."""
    order = order or len(predictor.A)
    balanced = balance(Matrices.of(predictor), order)[0] if predictor.radius < 1 else predictor
    chosen = balanced if len(balanced.A) == order else predictor.leading(order)
    return Matrices(*(matrix.astype(predictor.A.dtype) for matrix in chosen))
