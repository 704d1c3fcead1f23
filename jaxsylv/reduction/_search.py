"""The best model of a given order for a noisy record: many starts, refined, then weighed against each other."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxsylv.core import side_by_side
from jaxsylv.data import Layout, Record, longest_lag
from jaxsylv.estimation import cut_segments, descend, predicted_state_models
from jaxsylv.sylvester import fit_predictor
from jaxsylv.systems import (
    Matrices,
    Signals,
    balance,
    best_simulation,
    response_from_rest,
    simulation_errors,
    stabilised,
)

from ._balanced import balance_response, realise
from ._fixed_point import best_interpolant

_EARLY, _STEPS, _FINALISTS, _TOLERANCE = 2, 14, 3, 1e-3
# Candidates are compared on at most this many samples; only the last polish sees a longer record whole.
_BUDGET = 12_000
_HELD_OUT_SHARE = 0.25
_PROBE_SIZE = 0.02


@dataclasses.dataclass(frozen=True)
class Problem:
    """Standardised experiments, their split into training and held-out parts, and the lags to try."""

    whole: list[Signals]
    training: list[Signals]
    held: list[Signals]
    lags: tuple[int, ...]
    offsets: bool

    @property
    def limit(self) -> float:
        """The largest pole radius: a time constant of ten records."""
        return 1 - 0.1 / max(len(u) for u, _ in self.whole)

    def judge(self, trained: Matrices) -> np.ndarray:
        """Per output, the error of a model of the training part; on that part itself if nothing is held out."""
        return simulation_errors(trained, self.held or self.training)


@dataclasses.dataclass(frozen=True)
class Found:
    """The model of the whole record, its lag, and the held-out errors of its twin from the training part."""

    model: Matrices
    errors: np.ndarray
    lag: int
    candidates: int


@dataclasses.dataclass(frozen=True)
class _Run:
    """One start at each stage of its refinement, and its twin from the training part likewise."""

    lag: int
    models: list[Matrices]
    twins: list[Matrices]
    path: Iterator[Matrices]


def lags_to_try(training: Sequence[Record], order: int, best: int, offsets: bool) -> tuple[int, ...]:
    """From the shortest that can hold the order to a few times longer, as far as the samples allow."""
    layout = Layout(len(training[0].input_names), len(training[0].output_names))
    shortest = -(-order // layout.outputs)
    longest = max(longest_lag(training, layout, offsets, 3), shortest)
    return tuple(sorted({int(np.clip(lag, shortest, longest)) for lag in (shortest, order + 2, best, 20, 40)}))


def predictor_of(experiments: Sequence[Signals], lag: int, offsets: bool) -> tuple[Matrices, Any]:
    """The least-squares predictor as a system, and its coefficients for the signals as given."""
    inputs, outputs = (signal.shape[1] for signal in experiments[0])
    layout = Layout(inputs, outputs, lag=lag)
    fitted = fit_predictor(tuple(Record(*each) for each in experiments if len(each[0]) > lag), layout, offsets)
    theta, scale = fitted.theta, fitted.data.scale
    unscaled = theta * scale[inputs:] / scale[layout.columns[0][: layout.regressors], None]
    return realise(theta, scale, layout, np.eye(outputs)), unscaled


def starts(
    problem: Problem, experiments: Sequence[Signals], lag: int, orders: Sequence[int]
) -> list[list[Matrices | None]]:
    """For each order, two stable models from one predictor: its balanced truncation, and its predicted states."""
    system, theta = predictor_of(experiments, lag, problem.offsets)
    # A long predictor is noisy where the record does not excite it, which truncation cannot tell. Its states can.
    short = lag <= max(2 * max(orders), 16) or len(problem.lags) == 1
    balanced = balance(stabilised(system, problem.limit), max(orders))[0] if short else system.leading(0)
    found = []
    for order, predicted in zip(orders, predicted_state_models(experiments, lag, orders, theta), strict=True):
        pair = [balanced.leading(order), None if lag * len(system.C) == order else predicted]
        usable = [each if each is not None and len(each.A) == order and each.radius < np.inf else None for each in pair]
        found.append([None if each is None else stabilised(each, problem.limit) for each in usable])
    return found


def best_unrefined(problem: Problem, order: int, stable: bool | None) -> Found | None:
    """The interpolating model of the lag that does best on held-out samples. It is stable if the data allows."""

    def model_of(experiments: Sequence[Signals], lag: int) -> Matrices:
        surrogate = balance_response(predictor_of(experiments, lag, problem.offsets)[0], experiments, stable)
        return surrogate.restore(best_interpolant(surrogate.balanced, order, steps=12)[0])

    judged = [(problem.judge(model_of(problem.training, lag)), lag) for lag in problem.lags]
    errors, lag = min(judged, key=lambda each: each[0].mean())
    model = model_of(problem.whole, lag)
    return Found(model, errors, lag, len(judged)) if len(model.A) else None


def best_refined(problem: Problem, order: int) -> Found | None:
    """Refine every start on the simulation error, and return the model nearest to a weighted mean of them all.

    Picking the single best by held-out error is erratic, since a real record holds few independent errors. So each
    start counts as it is, and the most promising also after two steps and converged, with the weight `exp(−n ·
    criterion / 2)`, where `n` is that number. The criterion is the log error, three parts on the whole record and one
    on held-out samples. A refined model is charged for the parameters it could fit to coloured errors, which it would
    not meet again.
    """
    whole, training = _within_budget(problem.whole), _within_budget(problem.training)
    segments = cut_segments(whole)
    length = len(segments[0][0])
    training_segments = cut_segments(training, length)

    def advance(path: Iterator[Matrices], steps: int, model: Matrices) -> Matrices:
        return [model, *itertools.islice(path, steps)][-1]

    def refined_from(start: Matrices, segments: list) -> Iterator[Matrices]:
        return itertools.islice(descend(start, segments, problem.limit, _TOLERANCE), 1, None)

    def simulate(model: Matrices) -> np.ndarray:
        return np.vstack([best_simulation(model, u, y) for u, y in whole])

    def first_steps(lag: int) -> list[_Run]:
        runs = []
        for start, twin in zip(*(starts(problem, part, lag, [order])[0] for part in (whole, training)), strict=True):
            if start is not None and twin is not None:
                path = refined_from(start, segments)
                runs.append(_Run(lag, [start, advance(path, _EARLY, start)], [twin], path))
        return runs

    def last_steps(run: _Run) -> None:
        run.models.append(advance(run.path, _STEPS, run.models[-1]))
        path = refined_from(run.twins[0], training_segments)
        for steps in (_EARLY, _STEPS):
            run.twins.append(advance(path, steps, run.twins[-1]))

    # The first call compiles, so it runs alone.
    measured, runs = np.vstack([y for _, y in whole]), first_steps(problem.lags[0])
    runs += itertools.chain(*side_by_side(first_steps, problem.lags[:0:-1]))
    if not runs:
        return None
    runs.sort(key=lambda run: _size(simulate(run.models[-1]) - measured))
    side_by_side(last_steps, runs[:_FINALISTS])
    candidates = [(run, stage) for run in runs for stage in range(len(run.twins))]
    models, twins = zip(*((run.models[stage], run.twins[stage]) for run, stage in candidates), strict=True)

    simulated = np.array([simulate(model) for model in models])
    fitted = _size(simulated - measured) + 1e-300
    held = np.array([problem.judge(twin) for twin in twins]) + 1e-300
    independent = independent_samples(measured - simulated[np.argmin(fitted)])
    outputs, inputs = models[0].D.shape
    refined = np.array([stage > 0 for _, stage in candidates])
    # Overfitting whitens the errors that it leaves. So the charge goes by the errors of the best unrefined model: by
    # half if held-out samples confirm that refining helps, and otherwise wholly.
    confirmed = held[refined].mean(axis=1).min() < 0.9 * held[~refined].mean(axis=1).min()
    before = min(independent, independent_samples(measured - simulated[np.argmin(np.where(refined, np.inf, fitted))]))
    charged = np.sqrt(independent * before) if confirmed else before
    optimism = (order * (inputs + outputs) / outputs + inputs) * (1 / charged - 1 / len(measured))
    criterion = (1 - _HELD_OUT_SHARE) * (np.log(fitted) + refined * optimism) + _HELD_OUT_SHARE * np.log(
        held.mean(axis=1)
    )
    weights = np.exp(-independent / 2 * (criterion - criterion.min()))
    weights /= weights.sum()

    # A faint white input keeps the mean's behaviour at the frequencies that the record does not excite.
    probe = _PROBE_SIZE * np.random.default_rng(0).standard_normal((length, inputs))
    probed = np.array([response_from_rest(model, probe) for model in models])
    means = [np.tensordot(weights, each, 1) for each in (simulated, probed)]
    nearest = int(
        np.argmin(
            sum(np.sum((each - mean) ** 2, axis=(1, 2)) for each, mean in zip((simulated, probed), means, strict=True))
        )
    )
    parts = np.split(means[0], np.cumsum([len(u) for u, _ in whole])[:-1])
    goal = [*((u, part) for (u, _), part in zip(whole, parts, strict=True)), (probe, means[1])]
    model = advance(refined_from(models[nearest], cut_segments(goal, length)), _STEPS, models[nearest])
    if len(measured) < sum(len(u) for u, _ in problem.whole):
        model = advance(refined_from(model, cut_segments(problem.whole, length)), _STEPS, model)
    return Found(model, held[nearest], candidates[nearest][0].lag, len(models))


def independent_samples(errors: np.ndarray) -> float:
    """The samples divided by their correlation time, which is summed up to the first negative correlation."""
    power = np.abs(np.fft.rfft(errors, 2 * len(errors), axis=0)) ** 2
    correlation = np.fft.irfft(power, axis=0)[: max(len(errors) // 4, 1)]
    correlation = correlation / np.maximum(correlation[0], 1e-300)
    times = [2 * np.sum(each[: np.argmax(np.r_[each, -1] < 0)]) - 1 for each in correlation.T]
    return len(errors) / max(float(np.mean(times)), 1.0)


def _within_budget(experiments: Sequence[Signals]) -> list[Signals]:
    """All experiments, or evenly spread pieces of them that add up to about the budget."""
    if sum(len(u) for u, _ in experiments) <= _BUDGET:
        return list(experiments)
    pieces = [
        (u[rows], y[rows])
        for u, y in experiments
        for rows in np.array_split(np.arange(len(u)), -(-2 * len(u) // _BUDGET))
    ]
    count = max(int(_BUDGET / np.mean([len(u) for u, _ in pieces])), 1)
    return [pieces[index] for index in np.unique(np.linspace(0, len(pieces) - 1, count).astype(int))]


def propose_order(problem: Problem, most: int) -> tuple[int, np.ndarray]:
    """An order, and at each order from 1 the best start's error in simulating the record.

    The order is the one of least log error, after a charge per parameter and independent sample.
    """
    errors, residuals = np.full(most, np.inf), [np.zeros((1, 1))] * most
    whole = _within_budget(problem.whole)
    for lag in problem.lags:
        for index, pair in enumerate(starts(problem, whole, lag, range(1, most + 1))):
            for start in filter(None, pair):
                residual = np.vstack([y - best_simulation(start, u, y) for u, y in whole])
                if _size(residual) < errors[index]:
                    errors[index], residuals[index] = _size(residual), residual
    inputs, outputs = (signal.shape[1] for signal in whole[0])
    charge = max((inputs + outputs) / (2 * outputs) / independent_samples(residuals[np.argmin(errors)]), 0.005)
    return 1 + int(np.argmin(np.log(errors + 1e-300) + charge * np.arange(most))), errors


def _size(errors: np.ndarray) -> Any:
    """The root mean square over time, averaged over the outputs."""
    return np.sqrt(np.mean(errors**2, axis=-2)).mean(axis=-1)
