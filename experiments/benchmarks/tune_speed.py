"""CPU seconds of `tune` on the heat rod: a first call, a repeat, and a record of another length.

With the folder of another checkout as its argument, it measures that one too, in turns.
"""

import json
import os
import subprocess
import sys
import time

import numpy as np
from common import ROOT, announce, table

import jaxsylv as js

START, ROUNDS = [1.03, 1.1, 1.2 * np.exp(0.2j)], 2
CASES = {
    "default": {},
    '`gain="lmi"`, 60 steps': {"gain": "lmi", "steps": 60},
    '`objective="simulation"`': {"objective": "simulation"},
}


def time_calls(case: str) -> list[float]:
    """The three times, in a process that has compiled nothing of tuning yet."""
    first, other = (js.plants.experiment(js.plants.heat(), samples) for samples in (1000, 1300))
    times = []
    for record in (first, first, other):
        start = time.process_time()
        js.tune(record, START, **CASES[case])
        times.append(time.process_time() - start)
    return times


def time_checkout(folder: str, case: str) -> list[float]:
    """`time_calls` in a fresh process that imports jaxsylv from `folder`."""
    environment = os.environ | {"PYTHONPATH": folder, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output([sys.executable, __file__, "--case", case], env=environment))


def compare(folders: list[str]) -> None:
    """Print the best times of each checkout."""
    rows = []
    for case in CASES:
        best = np.min([[time_checkout(folder, case) for folder in folders] for _ in range(ROUNDS)], axis=0)
        rows += [[case, name, *times] for name, times in zip(["this", *folders[1:]], best.tolist(), strict=True)]
    table(["tune", "checkout", "first call", "repeat", "new length"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        print(json.dumps(time_calls(sys.argv[2])))
    else:
        announce()
        compare([str(ROOT), *sys.argv[1:]])
