"""Regulators from noisy logs, against N4SID followed by LQG with integral action, and SIMC PI. Needs the `peers` extra.

The rivals are told the plant's order and dead time; `regulate` is told nothing. All are judged on the true plant.
"""

import contextlib
import io
import warnings
from collections.abc import Callable

import control
import numpy as np
import scipy.optimize
import scipy.signal
from common import table
from sippy_unipi import system_identification

import jaxsylv as js
import logs
from truth import radius, regulation

SEEDS, CONSTANT = range(1000, 1020), [[1.0]]
# The LQG integral action, over the pace of the model. Of 1, 2, 3 and 4, this gave it the most good loops.
QUICKER = 4


def standardise(log: logs.Log) -> tuple[np.ndarray, np.ndarray, float]:
    """The input behind its dead time and the output, of zero mean and unit size; and a controller's scale."""
    u, y = np.asarray(log.record.u)[: log.record.samples - log.delay, 0], np.asarray(log.record.y)[log.delay :, 0]
    return (u - u.mean()) / u.std(), (y - y.mean()) / y.std(), u.std() / y.std()


def design_lqg(log: logs.Log) -> js.StateSpace:
    """Unit weights on the output and its effect's worth of input, and integral action that follows the model's pace."""
    u, y, scale = standardise(log)
    found = system_identification(y[None], u[None], "N4SID", SS_fixed_order=log.plant.order, SS_f=20, SS_p=20)
    model = js.StateSpace(found.A, found.B, found.C)
    gain, pace = logs.respond(model, [1]).item(), 1 / (log.delay + 1 / max(abs(1 - radius(found.A)), 1e-3))
    late = logs.with_delay(model, log.delay)
    A, B, C = (np.asarray(each) for each in (late.A, late.B, late.C))
    whole_A, whole_B = np.block([[A, 0 * B], [C, np.ones((1, 1))]]), np.vstack([B, [[0]]])
    weight = np.block([[C.T @ C, 0 * B], [0 * C, np.full((1, 1), (QUICKER * pace) ** 2)]])
    K = -control.dlqr(whole_A, whole_B, (weight + weight.T) / 2, gain**2)[0]
    L = np.pad(control.dlqe(found.A, found.B, found.C, 1, gain**2)[0], ((0, log.delay), (0, 0)))
    state = np.block([[A - L @ C, 0 * B], [0 * C, np.ones((1, 1))]]) + whole_B @ K
    return js.StateSpace(state, np.vstack([L, [[1]]]), scale * K)


def design_simc(log: logs.Log) -> js.StateSpace:
    """Skogestad's rule on a lag with dead time, fitted by its output error. The loop's lag is at least half of it."""
    u, y, scale = standardise(log)

    def fit(extra: int) -> tuple[float, float, float, int]:
        def errors(guess: np.ndarray) -> np.ndarray:
            pole = np.exp(-np.exp(-guess[1]))
            return y - guess[0] * scipy.signal.lfilter(np.r_[np.zeros(extra + 1), 1 - pole], [1, -pole], u) - guess[2]

        found = scipy.optimize.least_squares(errors, [np.sign(log.gain.item()), 2.5, 0])
        return found.cost, found.x[0], np.exp(found.x[1]), extra

    _, gain, lag, extra = min(map(fit, range(12)))
    dead_time = log.delay + extra + 0.5
    total = dead_time + max(dead_time, lag / 2)
    proportional = scale * lag / (gain * total)
    return js.StateSpace(1.0, 1.0, -proportional / min(lag, 4 * total), -proportional)


METHODS: dict[str, Callable[[logs.Log], js.StateSpace]] = {
    "jaxsylv": lambda log: js.regulate(log.record, CONSTANT).controller,
    "N4SID and LQG": design_lqg,
    "SIMC PI": design_simc,
}


def summarise(method: Callable[[logs.Log], js.StateSpace], cases: list[logs.Log]) -> str:
    """Good loops, unstable ones, and the medians of the peak sensitivity and the settling time."""
    qualities = []
    for log in cases:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            try:
                qualities.append(logs.judge(log, method(log)))
            except (js.JaxsylvError, np.linalg.LinAlgError, ValueError, ArithmeticError):
                qualities.append(logs.Quality())
    good = sum(each.is_good(cases[0].delay) for each in qualities)
    peaks, _, settling = np.array(qualities).T
    return f"{good}, {np.isinf(peaks).sum()}; {np.median(peaks):.2f}, {np.median(settling):.2f}"


def try_hard_plant(name: str, seed: int) -> str:
    """Whether the true loop is regulated or unstable, or the design was refused."""
    rng = np.random.default_rng(seed)
    if name == "reactor":
        record, plant, S = logs.reactor_log(rng)
        design = js.regulate(record, S, throw=False)
        slowest = regulation(plant, S, design.controller)[0] if design.ok else np.nan
    else:
        design = js.regulate(logs.step_test(logs.HARD[name], rng), CONSTANT, throw=False)
        slowest = radius(logs.close(logs.HARD[name], design.controller).A) if design.ok else np.nan
    return "refused" if not design.ok else "regulated" if slowest < 1 else "unstable"


if __name__ == "__main__":
    families = {each: [logs.make(each, seed) for seed in SEEDS] for each in logs.INFORMATIVE}
    rows = [[name, *(summarise(method, cases) for method in METHODS.values())] for name, cases in families.items()]
    table(["log", *METHODS], rows)
    outcomes = {name: [try_hard_plant(name, seed) for seed in SEEDS] for name in (*logs.HARD, "reactor")}
    verdicts = ["regulated", "refused", "unstable"]
    table(["plant", *verdicts], [[name, *map(each.count, verdicts)] for name, each in outcomes.items()])
