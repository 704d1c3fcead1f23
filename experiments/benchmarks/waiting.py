"""CPU seconds of a first call, a repeat and a new length, on the dryer record. Needs the `peers` extra.

With the folder of another checkout as its argument, it measures that one too, in turns.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
from common import ROOT, announce, outside, table

import jaxsylv as js

LENGTHS, ROUNDS = (1000, 990, 980, 970, 960), 2


def fit_parsim(record: js.Record) -> object:
    from sippy_unipi import system_identification

    u, y = (np.array(each - each.mean(axis=0)).T for each in (record.u, record.y))
    with contextlib.redirect_stdout(io.StringIO()):
        return system_identification(y, u, "PARSIM-K", SS_fixed_order=4, SS_f=20, SS_p=20, SS_D_required=True)


CASES: dict[str, Callable[[js.Record], object]] = {
    "reduce": lambda record: js.reduce(record, order=4),
    "moments": lambda record: js.moments(record, [1, 1j]),
    "regulate": lambda record: js.regulate(record, [[1.0]], throw=False),
    "PARSIM-K": fit_parsim,
}


def time_calls(case: str) -> list[float]:
    """The first call; and the medians of repeats, and of calls at lengths not met before."""
    whole, times = js.read_record(outside("records/dryer.dat"), 1, 2), []
    for length in LENGTHS:
        record = js.Record(np.asarray(whole.u)[:length], np.asarray(whole.y)[:length])
        for _ in range(2):
            start = time.process_time()
            CASES[case](record)
            times.append(time.process_time() - start)
    return [times[0], float(np.median(times[1::2])), float(np.median(times[2::2]))]


def time_checkout(folder: str, case: str) -> list[float]:
    """`time_calls` in a fresh process that imports jaxsylv from `folder`."""
    settings = {"PYTHONPATH": folder, "JAX_ENABLE_COMPILATION_CACHE": "false", "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, __file__, "--case", case], env=os.environ | settings))


def compare(folders: list[str]) -> None:
    rows = []
    for case in CASES:
        used = folders[: 1 if case == "PARSIM-K" else None]
        best = np.min([[time_checkout(folder, case) for folder in used] for _ in range(ROUNDS)], axis=0)
        rows += [[case, name, *times] for name, times in zip(["this", *used[1:]], best.tolist(), strict=True)]
    table(["call", "checkout", "first call", "repeat", "new length"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        print(json.dumps(time_calls(sys.argv[2])))
    else:
        outside("records")
        announce()
        compare([str(ROOT), *sys.argv[1:]])
