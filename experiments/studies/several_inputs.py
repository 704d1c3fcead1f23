"""Several inputs, feedforward, and plants that are not linear, on the logs of `tests/step_tests.py`."""

import numpy as np
from common import cpu_timed, table

import jaxsylv as js
import step_tests

CONSTANT, SEEDS = [[1.0]], range(1000, 1010)
PLANTS = {
    "column, 2 × 2": lambda seed: step_tests.bump_in_turn(step_tests.COLUMN, seed),
    "fractionator, 3 × 3": lambda seed: step_tests.bump_in_turn(step_tests.FRACTIONATOR, seed),
    "room, with weather": step_tests.heat_room,
}
# The largest slope of each of `step_tests.BENDS`.
STEEPEST = (np.exp(0.8), 1.2, 1.0, 1.4)


def settles(trial: step_tests.Trial, controller: js.StateSpace) -> bool:
    """Whether the true loop removes a load on its first input."""
    y = step_tests.run_loop(trial.paths, controller, 5000, np.eye(len(trial.paths[0]))[0])[0]
    return bool(np.abs(y[-500:]).max() < 0.01 * np.abs(y).max())


def judge_plant(trial: step_tests.Trial) -> tuple[float, float, bool, float]:
    """The worst path's step error, the fit's CPU seconds, whether the loop settles, and what feedforward leaves."""
    model, seconds = cpu_timed(lambda: js.reduce(trial.record).model)
    measured = [name for name in trial.record.input_names if name == "outside"]
    controller, left = js.regulate(trial.record, CONSTANT, measured=measured).controller, np.nan
    if measured:
        told, untold = (step_tests.run_loop(trial.paths, controller, 1500, [0, 1.0], each)[0] for each in (1, 0))
        left = np.abs(told).sum() / np.abs(untold).sum()
    return trial.step_error(model), seconds, settles(trial, controller), left


def summarise_plant(name: str) -> list[object]:
    errors, seconds, settled, left = np.transpose([judge_plant(PLANTS[name](seed)) for seed in SEEDS])
    return [
        name,
        np.median(errors),
        errors.max(),
        np.median(seconds),
        int(settled.sum()),
        left.max() if left[0] >= 0 else "",
    ]


def summarise_bend(kind: str, slope: float) -> list[object]:
    found, peaks = 0, []
    for trial in (step_tests.bend(kind, seed) for seed in SEEDS):
        path, design = trial.paths[0][0], js.regulate(trial.record, CONSTANT, throw=False)
        found += not js.reduce(trial.record).linear
        if design.ok:
            peaks.append(step_tests.judge_loop(path._replace(gain=slope * path.gain), design.controller)[0])
    return [kind, found, len(SEEDS) - len(peaks), max(peaks)]


if __name__ == "__main__":
    header = [
        "plant",
        "median step error, %",
        "worst",
        "CPU seconds",
        "loops that settle",
        "most that feedforward leaves",
    ]
    table(header, list(map(summarise_plant, PLANTS)))
    header = ["plant", "called not linear", "designs refused", "worst peak sensitivity where it is steepest"]
    table(header, list(map(summarise_bend, step_tests.BENDS, STEEPEST)))
