"""Models and regulators from step tests with no options, judged on the true process.

The simulated tests are those of `tests/step_tests.py`. The measured ones need the outside data.
"""

import os

import numpy as np
from common import outside, table

import jaxsylv as js
import step_tests

CONSTANT, SEEDS = [[1.0]], range(1000, 1020)


def judge_model(trial: step_tests.Trial) -> tuple[float, bool, bool]:
    """The step error, whether the gain's interval covers the truth, and whether the plant was called not linear."""
    result = js.reduce(trial.record)
    gain = result.process()[0, 0].gain
    return trial.step_error(result.model), gain.low <= trial.paths[0][0].gain <= gain.high, not result.linear


def judge_regulator(trial: step_tests.Trial) -> tuple[float, float]:
    """The peak sensitivity, and the load error over that of the SIMC rule on the true process; NaN if refused."""
    design, path = js.regulate(trial.record, CONSTANT, throw=False), trial.paths[0][0]
    if not design.ok:
        return np.nan, np.nan
    peak, error = step_tests.judge_loop(path, design.controller, 20)
    # No sampled loop can act in less than half a sample.
    return peak, error / step_tests.simc_error(path._replace(dead_time=path.dead_time + trial.record.dt / 2))


def summarise_shape(shape: str) -> list[object]:
    trials = [step_tests.make(seed + 100 * step_tests.SHAPES.index(shape), shape) for seed in SEEDS]
    errors, covered, bent = np.transpose([judge_model(each) for each in trials])
    peaks, loads = np.transpose([judge_regulator(each) for each in trials])
    counts = [int(each.sum()) for each in (covered, bent, ~np.isfinite(peaks))]
    return [shape, np.median(errors), errors.max(), *counts, np.nanmax(peaks), np.nanmedian(loads)]


def summarise_fault(fault: str) -> list[object]:
    errors = [judge_model(step_tests.spoil(fault, seed))[0] for seed in SEEDS]
    return [fault, np.median(errors), max(errors)]


def judge_file(name: str) -> list[object]:
    """The largest gap between the step responses within the log's length, over the reference's size; and the loop."""
    options, reference = step_tests.MEASURED[name]
    record = js.read_record(outside(f"steps/{name}"), **options)
    samples = min(record.samples, int(reference.settling / record.dt))
    found = np.ravel(js.reduce(record).model.simulate(np.ones(samples)))
    truth = reference.step(record.dt * np.arange(samples))
    peak = step_tests.judge_loop(reference, js.regulate(record, CONSTANT).controller, 3 + 60 * reference.integrating)[0]
    return [name, 100 * np.abs(found - truth).max() / np.abs(truth).max(), peak]


if __name__ == "__main__":
    header = ["process", "median step error, %", "worst", "gain covered", "called not linear", "no working loop"]
    table([*header, "worst peak sensitivity", "load error over SIMC's"], list(map(summarise_shape, step_tests.SHAPES)))
    table(["fault", "median step error, %", "worst"], list(map(summarise_fault, step_tests.FAULTS)))
    if os.environ.get("JAXSYLV_DATA"):
        table(["file", "gap to the reference, %", "peak sensitivity on it"], list(map(judge_file, step_tests.MEASURED)))
