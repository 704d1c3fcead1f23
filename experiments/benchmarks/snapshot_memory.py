"""Time and peak memory of `jaxsylv reduce` on HDF5 files of 3.2 and 10 GB, with 500 snapshots each.

The files hold the example channel, interpolated onto a fine grid. They are written to the temporary folder one at a
time, and deleted. The command's peak includes reading the file, the plots, and writing the model with its basis.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from common import announce, table

import jaxsylv as js

COMMAND = "jaxsylv reduce run.h5 --inputs u --states x --outputs y --order 12 --out out"
# The grid of each file, and its chunks: none, or one for each snapshot, as a simulator that appends would write them.
CASES = [((500, 1600), None), ((500, 1600), (1, 500, 1600)), ((900, 2800), None)]


def interpolation(coarse: int, fine: int) -> np.ndarray:
    return np.array([np.interp(np.linspace(0, 1, fine), np.linspace(0, 1, coarse), each) for each in np.eye(coarse)])


def write_run(path: Path, run: js.Snapshots, shape: tuple[int, int], chunks: tuple[int, ...] | None) -> None:
    across, along = map(interpolation, run.x.shape[1:], shape)
    with h5py.File(path, "w") as file:
        file.update({"u": run.u, "y": run.y, "dt": run.dt})
        x = file.create_dataset("x", (run.samples, *shape), float, chunks=chunks)
        for step in range(run.samples):
            x[step] = across.T @ run.x[step] @ along


def reduce_in_a_process(folder: Path) -> list[float]:
    """The seconds, the CPU seconds, the peak in GB, and the error on held-out snapshots."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", *COMMAND.split()], cwd=folder, stdout=subprocess.DEVNULL)
    usage = os.wait4(process.pid, 0)[2]
    error = json.loads((folder / "out" / "summary.json").read_text())["held_out_error"]
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return [time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak, error]


if __name__ == "__main__":
    announce()
    run, rows = js.plants.channel(np.random.default_rng(0).standard_normal(500)), []
    for shape, chunks in CASES:
        size = 8 * run.samples * shape[0] * shape[1]
        if shutil.disk_usage(tempfile.gettempdir()).free < 1.5 * size:
            print(f"Skipped {size / 1e9:.1f} GB: the temporary folder has no room for it.\n")
            continue
        with tempfile.TemporaryDirectory() as folder:
            write_run(Path(folder) / "run.h5", run, shape, chunks)
            layout = "a chunk per snapshot" if chunks else "contiguous"
            rows.append([size / 1e9, f"{shape[0] * shape[1]:,}", layout, *reduce_in_a_process(Path(folder))])
    table(["file, GB", "states", "layout", "seconds", "CPU seconds", "peak, GB", "held-out error"], rows)
