"""Trials a second of studies of whole models, against a NumPy loop on one BLAS thread; and the wait for one model.

It runs on any device. To add a row, add a `Workload` to `list_workloads`.
"""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.linalg
from common import announce, table, timed
from numpy.lib.stride_tricks import sliding_window_view
from threadpoolctl import threadpool_limits

import jaxsylv as js

SHARE, RNG = 0.01, np.random.default_rng(0)
NOISE = js.Noise(y=SHARE, relative=True)
PLANTS = {
    "heat": (js.plants.heat(), js.plants.heat_points()),
    "two modes": (js.plants.two_modes(), np.exp(1j * np.array([0.1, 0.4, 1.3]))),
}
SIZES = (803, 20, 4096), (10_000, 30, 1024)
COMPARED, CIRCLE = 24, np.exp(1j * np.pi * (np.arange(512) + 0.5) / 512)

Loop = Callable[[np.ndarray, np.ndarray], Any]


@dataclasses.dataclass(frozen=True)
class Workload:
    """A row of the table.

    Attributes:
        study: From a traced record to a `StateSpace`.
        full: The same from a concrete record, with no shortcut.
        loop: One trial of the rival, on the noisy `u` and `y`.
        tuned_loop: A quicker rival, if there is one.
    """

    name: str
    record: js.Record
    trials: int
    study: Callable[[js.Record], js.StateSpace]
    full: Callable[[js.Record], js.StateSpace]
    loop: Loop
    tuned_loop: Loop | None = None
    noise: js.Noise = NOISE


def make_loop(points: np.ndarray, lag: int, tuned: bool) -> Loop:
    """`lstsq`, the moments, and ten reweighted steps on the gain at 256 frequencies, for one input and one output.

    A plain step solves for the model's response at each frequency. A `tuned` one is the same step without solves, from
    a resolvent that is computed here, once.
    """
    S = scipy.linalg.block_diag(*([[z.real, z.imag], [-z.imag, z.real]] for z in points))
    S += np.diag(np.repeat(points[1:] == points[:-1], 2), 2)
    L, nodes = np.tile([1.0, 0.0], len(points)), np.exp(1j * np.geomspace(1e-3, np.pi, 256))
    shifted = nodes[:, None, None] * np.eye(len(S)) - S
    R = np.linalg.inv(shifted)
    powers = np.array([np.linalg.matrix_power(S, -delay) for delay in range(lag + 1)])
    LR, delays, root = L @ R, nodes[:, None] ** -np.arange(lag + 1), np.gradient(np.angle(nodes)) ** 0.5

    def solve_rows(H: np.ndarray, G: np.ndarray, target: np.ndarray) -> np.ndarray:
        closed = np.linalg.solve(shifted.mT + np.outer(L, G), np.column_stack([H, L]))
        own, fed_back = closed[..., 0], closed[..., 1]
        factor = 1 - fed_back @ G
        effect = own * factor[:, None] - (target - own @ G)[:, None] * fed_back
        return np.column_stack([effect, target * factor])

    def fit(u: np.ndarray, y: np.ndarray) -> np.ndarray:
        past_u, past_y = (sliding_window_view(each[:, 0], lag + 1)[:, ::-1] for each in (u, y))
        theta = np.linalg.lstsq(np.hstack([past_u, past_y[:, 1:]]), past_y[:, 0], rcond=None)[0]
        b, a = theta[: lag + 1], np.r_[1, -theta[lag + 1 :]]
        H = np.linalg.solve(np.tensordot(a, powers, 1).T, L @ np.tensordot(b, powers, 1)) - b[0] * L
        target = delays @ b / (delays @ a) - b[0]
        rows, G = np.column_stack([H @ R - target[:, None] * LR, target]), np.zeros(len(S))
        for _ in range(10):
            weighted = root[:, None] * (rows / (1 + LR @ G)[:, None] if tuned else solve_rows(H, G, target))
            both = np.vstack([weighted.real, weighted.imag])
            G = np.linalg.lstsq(both[:, :-1], both[:, -1], rcond=None)[0]
        return S - np.outer(G, L)

    return fit


def reduce_at(points: np.ndarray, lag: int, record: js.Record) -> js.StateSpace:
    return js.reduce(record, points, lag=lag).model


def refit(result: Any, record: js.Record) -> js.StateSpace:
    return result.refit(record).model


def list_workloads() -> Iterator[Workload]:
    for samples, lag, trials in SIZES:
        for name, (plant, points) in PLANTS.items():
            record, label = js.plants.experiment(plant, samples), f"{name}, {samples:,}, {lag}"
            full = functools.partial(reduce_at, points, lag)
            loops = make_loop(points, lag, tuned=False), make_loop(points, lag, tuned=True)
            again = functools.partial(refit, js.reduce(record, points, lag=lag))
            yield Workload(f"`refit` at points: {label}", record, trials, again, full, *loops)
            if name == "heat":
                yield Workload(f"`reduce` at points: {label}", record, trials // 4, full, full, *loops)


def measure_gaps(work: Workload, systems: js.StateSpace) -> np.ndarray:
    """How far the first trials' responses are from those of full fits, as shares of the spread."""
    records = js.monte_carlo(lambda noisy: noisy, work.record, noise=work.noise, trials=COMPARED, key=1).samples

    def pick(batch: Any, trial: int) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[trial], batch)

    ours = np.array([np.ravel(pick(systems, trial).transfer(CIRCLE)) for trial in range(COMPARED)])
    full = np.array([np.ravel(work.full(pick(records, trial)).transfer(CIRCLE)) for trial in range(COMPARED)])
    return np.linalg.norm(ours - full, axis=1) / np.linalg.norm(full.std(axis=0))


def compare(work: Workload) -> list[object]:
    u, y, few = np.asarray(work.record.u), np.asarray(work.record.y), work.trials // 32
    size = work.noise.y * (y.std(axis=0) if work.noise.relative else 1)

    def study() -> Any:
        return js.monte_carlo(work.study, work.record, noise=work.noise, trials=work.trials, key=1)

    def repeat(loop: Loop) -> None:
        for _ in range(few):
            loop(u, y + size * RNG.standard_normal(y.shape))

    result, first = timed(study)
    rivals = [functools.partial(repeat, each) for each in (work.loop, work.tuned_loop) if each is not None]
    best = np.min([[measure_seconds(each) for each in (study, *rivals)] for _ in range(3)], axis=0)
    ours, theirs, gaps = best[0] / work.trials, best[1:] / few, measure_gaps(work, result.samples)
    against = [f"{1e6 * wall:,.0f}: **{wall / ours[0]:.1f}** ({cpu / ours[1]:.1f})" for wall, cpu in theirs]
    times, gap = f"{1e6 * ours[0]:,.0f} ({1e6 * ours[1]:,.0f})", f"{np.median(gaps):.4f}, {gaps.max():.3f}"
    return [work.name, times, *[*against, ""][:2], gap, result.failed, f"{first - best[0, 0]:.0f} s"]


def measure_seconds(work: Callable[[], Any]) -> tuple[float, float]:
    """By the clock, and of CPU time."""
    start = time.process_time()
    return timed(work)[1], time.process_time() - start


def measure_waiting(lag: int | None) -> list[object]:
    """One concrete model of the heat plant from a noisy record: at a length never seen, and again."""
    (plant, points), fresh, repeated = PLANTS["heat"], [], []
    for samples in range(800, 900, 11):
        clean = js.plants.experiment(plant, samples + (lag is None))
        record = js.Record(clean.u, clean.y + SHARE * np.std(clean.y) * RNG.standard_normal(clean.y.shape))
        for seconds in (fresh, repeated):
            seconds.append(measure_seconds(functools.partial(reduce_at, points, lag, record))[1])
    return [lag or "automatic", *(f"{each:.3f}" for each in (fresh[0], np.median(fresh), np.median(repeated)))]


if __name__ == "__main__":
    announce()
    with threadpool_limits(1):
        table(["lag", "first call, s", "new length", "repeat"], [measure_waiting(None), measure_waiting(20)])
        header = ["study: plant, samples, lag", "jaxsylv, µs (CPU)", "loop", "tuned loop", "gap", "failed"]
        table([*header, "compilation"], [compare(work) for work in list_workloads()])
