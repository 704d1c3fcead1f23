"""Trials a second of studies of models by order and of regulators from noisy logs, as in `model_speed.py`."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal
from common import announce, table
from model_speed import PLANTS, SHARE, SIZES, Loop, Workload, compare, make_loop, refit
from threadpoolctl import threadpool_limits

import jaxsylv as js
import logs


def add_noise(record: js.Record) -> js.Record:
    """The nominal result comes from a record like the trials', so that it makes the choices that they would."""
    y = np.asarray(record.y)
    return js.Record(record.u, y + SHARE * y.std() * np.random.default_rng(1).standard_normal(y.shape), dt=record.dt)


def make_design_loop(model: js.StateSpace) -> Loop:
    """A trial in SciPy: fit the output error from the nominal model, then feedback, forwarding and an observer."""
    order = model.order
    top, bottom = scipy.signal.ss2tf(*map(np.asarray, (model.A, model.B, model.C, model.D)))
    start = np.r_[top[0, 1:], bottom[1:], np.zeros(order + 1)]

    def find_gain(A: np.ndarray, B: np.ndarray, Q: np.ndarray, weight: float) -> np.ndarray:
        X = scipy.linalg.solve_discrete_are(A, B, Q, np.full((1, 1), weight))
        return -np.linalg.solve(weight + B.T @ X @ B, B.T @ X @ A)

    def design(u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        u, y = u[:, 0] - u.mean(), y[:, 0] - y.mean()

        def errors(guess: np.ndarray) -> np.ndarray:
            b, a, state, offset = np.split(guess, order * np.arange(1, 4))
            return y - scipy.signal.lfilter(np.r_[0, b], np.r_[1, a], u, zi=state)[0] - offset

        b, a, _ = np.split(scipy.optimize.least_squares(errors, start, method="lm").x, [order, 2 * order])
        A, B, C, _ = scipy.signal.tf2ss(b, np.r_[1, a])
        weight = (b.sum() / (1 + a.sum())) ** 2
        K = find_gain(A, B, C.T @ C, weight)
        upsilon = scipy.linalg.solve_sylvester(np.eye(1), -A - B @ K, -C)
        return (
            K,
            find_gain(np.eye(1) / 0.95, -upsilon @ B, 1e-9 * np.eye(1), weight),
            find_gain(A.T, C.T, B @ B.T, weight),
        )

    return design


def reduce_to(order: int, record: js.Record) -> js.StateSpace:
    return js.reduce(record, order=order).model


def redesign(design: Any, record: js.Record) -> js.StateSpace:
    return design.refit(record).controller


def list_workloads() -> Iterator[Workload]:
    for samples, lag, trials in SIZES:
        for name, (plant, points) in PLANTS.items():
            record, label = js.plants.experiment(plant, samples), f"{name}, {samples:,}, {lag}"
            again = functools.partial(refit, js.reduce(add_noise(record), order=4))
            loops = make_loop(points, lag, tuned=False), make_loop(points, lag, tuned=True)
            yield Workload(f"order 4: {label}", record, trials // 2, again, functools.partial(reduce_to, 4), *loops)
    for samples in (803, 3000):
        plant = logs.sampled([2], [40, 14, 1])
        record = logs.step_test(plant, np.random.default_rng(0), samples, noise=0)
        again = functools.partial(redesign, js.regulate(add_noise(record), [[1.0]]))
        yield Workload(f"regulator: two lags, {samples:,}", record, 2048, again, again, make_design_loop(plant))


if __name__ == "__main__":
    announce()
    with threadpool_limits(1):
        header = ["study: plant, samples, lag", "jaxsylv, µs (CPU)", "loop", "tuned loop", "gap", "failed"]
        table([*header, "compilation"], [compare(work) for work in list_workloads()])
