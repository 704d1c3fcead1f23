"""Reactor regulators from data to gains: one batch, against loops over SciPy and over a parametrised cvxpy problem."""

from collections.abc import Callable

import cvxpy as cp
import jax
import numpy as np
import scipy.linalg
from common import announce, best_times, table
from threadpoolctl import threadpool_limits

import jaxsylv as js
from jaxsylv.control._exosystem import check_exosystem
from jaxsylv.data import mode_basis
from truth import exo_record, regulation

PLANT, S = js.plants.reactor()
EXOSYSTEM = check_exosystem(S)
PHI, PSI = EXOSYSTEM.internal_model(1)
HIDDEN = mode_basis(EXOSYSTEM.with_constant, 60)
NOISE, BATCH = js.Noise(x=1e-3, y=1e-3), 8192
Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]


def by_scipy(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    return scipy.linalg.solve_discrete_are(A, B, np.eye(4), np.eye(2))


def by_cvxpy() -> Solver:
    F, X, Y = cp.Parameter((4, 6)), cp.Variable((4, 4), symmetric=True), cp.Variable((4, 6))
    slack = F.T @ Y + np.eye(6) - np.eye(6, 4) @ X @ np.eye(4, 6)
    problem = cp.Problem(cp.Maximize(cp.trace(X)), [Y == X @ F, (slack + slack.T) / 2 >> 0, X >> 0])

    def solve(A: np.ndarray, B: np.ndarray) -> np.ndarray:
        F.value = np.hstack([A, B])
        problem.solve(cp.CLARABEL)
        return X.value

    return solve


def design(u: np.ndarray, e: np.ndarray, x: np.ndarray, solver: Solver) -> np.ndarray:
    """The same steps as `regulate`, without any of its checks."""

    def gain(A: np.ndarray, B: np.ndarray) -> np.ndarray:
        X = solver(A, B)
        return -np.linalg.solve(np.eye(2) + B.T @ X @ B, B.T @ X @ A)

    whole = np.linalg.lstsq(np.hstack([x[:-1], u, HIDDEN]), np.hstack([x[1:], e]), rcond=None)[0].T
    A, B, C, D = whole[:4, :4], whole[:4, 4:6], whole[4:, :4], whole[4:, 4:6]
    K = gain(A, B)
    upsilon = scipy.linalg.solve_sylvester(PHI, -(A + B @ K), -PSI @ (C + D @ K))
    inner = gain(PHI, PSI @ D - upsilon @ B)
    return np.hstack([K - inner @ upsilon, inner])


def study(record: js.Record) -> tuple[js.StateSpace, jax.Array]:
    result = js.regulate(record, S)
    return result.controller, result.status


if __name__ == "__main__":
    announce()
    record, cvxpy = exo_record(PLANT, S, 60, np.random.default_rng(0))[0], by_cvxpy()
    noisy = js.monte_carlo(lambda each: each, record, noise=NOISE, trials=BATCH, key=0).samples
    logs = list(zip(*map(np.asarray, (noisy.u, noisy.y, noisy.x)), strict=True))
    mapped = jax.jit(jax.vmap(study))
    controllers, statuses = mapped(noisy)
    assert not statuses.any() and regulation(PLANT, S, jax.tree.map(lambda each: each[0], controllers))[0] < 1
    counts = {
        "`monte_carlo`, noise included": BATCH,
        "`jit(vmap(regulate))`": BATCH,
        "SciPy loop": 300,
        "cvxpy loop": 60,
    }
    with threadpool_limits(1):
        seconds = best_times(
            lambda: js.monte_carlo(study, record, noise=NOISE, trials=BATCH, key=0),
            lambda: mapped(noisy),
            lambda: [design(*log, by_scipy) for log in logs[:300]],
            lambda: [design(*log, cvxpy) for log in logs[:60]],
            rounds=4,
        )
    rates = np.array(list(counts.values())) / seconds
    rows = [
        [name, f"{rate:,.0f}", f"{rate / rates[2]:.1f}", f"{rate / rates[3]:.0f}"]
        for name, rate in zip(counts, rates, strict=True)
    ]
    table(["route", "designs a second", "× SciPy", "× cvxpy"], rows)
