"""Measured records: `reduce` against SIPPY and python-control's ERA, in one run. Needs the `peers` extra.

With `--swap`, it fits the second half and scores the first. With `--command`, it times the command instead.
"""

import contextlib
import functools
import io
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable

import control
import numpy as np
from common import outside, table, timed
from sippy_unipi import system_identification

import jaxsylv as js
from truth import RECORDS

Method = Callable[[np.ndarray, np.ndarray, int], js.StateSpace]


def sippy(name: str) -> Method:
    def fit(u: np.ndarray, y: np.ndarray, order: int) -> js.StateSpace:
        horizon = 20 if len(u) >= 200 else 10
        found = system_identification(
            y.T.copy(), u.T.copy(), name, SS_fixed_order=order, SS_f=horizon, SS_p=horizon, SS_D_required=True
        )
        return js.StateSpace(found.A, found.B, found.C, found.D)

    return fit


def era(u: np.ndarray, y: np.ndarray, order: int) -> js.StateSpace:
    markov = control.markov(y.T, u.T, min(60, len(u) // (3 * u.shape[1]))).reshape(y.shape[1], u.shape[1], -1)
    return js.StateSpace.from_control(control.eigensys_realization(markov, order, *2 * [(markov.shape[2] - 1) // 2])[0])


METHODS: dict[str, Method] = {
    "jaxsylv": lambda u, y, order: js.reduce(js.Record(u, y), order=order).model,
    **{name: sippy(name) for name in ("N4SID", "MOESP", "CVA", "PARSIM-K")},
    "ERA": era,
}


def compare(swap: bool) -> None:
    rows, scores = [], []
    for name, inputs, outputs, order, peer in RECORDS:
        record = js.read_record(outside(f"records/{name}"), inputs, outputs)
        parts = [np.s_[: record.samples // 2], np.s_[record.samples // 2 :]][:: -1 if swap else 1]
        u, y = (
            (each - each[parts[0]].mean(axis=0)) / each[parts[0]].std(axis=0)
            for each in map(np.asarray, (record.u, record.y))
        )
        cells, own = [], []
        for method in METHODS.values():
            with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
                warnings.simplefilter("ignore")
                model, seconds = timed(lambda: method(u[parts[0]], y[parts[0]], order))  # noqa: B023
            # A model that blows up over the record is of no use for simulation, however its start is fitted.
            diverges = np.abs(model.poles()).max() > 1e6 ** (1 / len(u[parts[1]]))
            own.append(np.nan if diverges else js.fit_score(model, js.Record(u[parts[1]], y[parts[1]])).mean())
            cells.append(f"{'diverges' if diverges else f'{own[-1]:.1f}'} ({seconds:.2g} s)")
        rows.append([name.rsplit(".", 1)[0], order, *cells, *[f"{peer:.1f}"] * (not swap)])
        scores.append([*own, *[peer] * (not swap)])
    steady = [own for own, row in zip(scores, rows, strict=True) if row[0] != "flutter"]
    means = ("–" if np.isnan(mean) else f"{mean:.1f}" for mean in np.mean(steady, axis=0))
    rows.append(["mean without flutter", "", *means])
    table(["record", "order", *METHODS, *["best peer"] * (not swap)], rows)


def time_command() -> None:
    rows = []
    for name, inputs, outputs, order, _ in RECORDS:
        with tempfile.TemporaryDirectory() as folder:
            options = f"--inputs {inputs} --outputs {outputs} --order {order} --force --out".split()
            command = [sys.executable, "-m", "jaxsylv", "reduce", outside(f"records/{name}"), *options, folder]
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
            run = functools.partial(subprocess.run, command, env=environment, check=True, capture_output=True)
            seconds = [timed(run)[1] for _ in range(3)]
        rows.append([name.rsplit(".", 1)[0], f"{seconds[0]:.1f}", f"{np.median(seconds[1:]):.1f}"])
    table(["record", "first run, s", "later runs, s"], rows)


if __name__ == "__main__":
    time_command() if "--command" in sys.argv else compare("--swap" in sys.argv)
