"""From 500 snapshots to a model of order 12, beside PyDMD's DMDc and opinf; and the rate of the compression.

Times are CPU seconds, the best of two turns. The error is that of the outputs under a new input.
"""

import jax
import numpy as np
from common import announce, cpu_timed, table

import jaxsylv as js
from jaxsylv.data.snapshots import compress_snapshots
from snapshot_peers import METHODS

ORDER, SNAPSHOTS = 12, 500


def measure_product_rate() -> float:
    """Operations per CPU second in a large square product, by JAX or NumPy, whichever is faster."""
    matrix = np.random.default_rng(0).standard_normal((1500, 1500))
    contenders = (np.matmul, matrix), (jax.jit(jax.numpy.matmul), jax.numpy.asarray(matrix))
    return 2 * 1500**3 / min(cpu_timed(work, each, each)[1] for work, each in contenders for _ in range(3))


def measure_compression_rate(u: np.ndarray, x: np.ndarray) -> float:
    """The same for the whole compression, counting only its matrix products."""
    data, seconds = min(
        (cpu_timed(compress_snapshots, [js.Snapshots(u, x)]) for _ in range(3)), key=lambda each: each[1]
    )
    fields = len(data.mixing)
    return 2 * x.shape[1] * fields * (2 * len(x) + fields) / seconds


if __name__ == "__main__":
    announce()
    u, new_u = np.random.default_rng(0).standard_normal((2, SNAPSHOTS, 1))
    rows, rates = [], []
    for cells in (58, 100, 183):
        run, truth = js.plants.channel(u, cells), js.plants.channel(new_u, cells).y
        x = run.x.reshape(SNAPSHOTS + 1, -1)
        first = cpu_timed(METHODS["jaxsylv"], u, x, run.y, ORDER)[1]
        turns = [{name: cpu_timed(each, u, x, run.y, ORDER) for name, each in METHODS.items()} for _ in range(2)]
        best = {name: min(turn[name][1] for turn in turns) for name in METHODS}
        for name, seconds in best.items():
            error = np.linalg.norm(turns[0][name][0].simulate(new_u) - truth) / np.linalg.norm(truth)
            rows.append([f"{x.shape[1]:,}", name, seconds, seconds / best["jaxsylv"], float(error)])
        rate, peak = measure_compression_rate(u, x), measure_product_rate()
        rates.append([f"{x.shape[1]:,}", first, rate / 1e9, peak / 1e9, f"{rate / peak:.0%}"])
    table(["states", "method", "CPU seconds", "ratio", "output error"], rows)
    table(["states", "jaxsylv's first call", "compression, GFLOP/s", "square product, GFLOP/s", "share"], rates)
