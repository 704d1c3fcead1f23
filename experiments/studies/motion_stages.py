"""Regulators from the noisy frequency responses of the motion stages of `tests/sweeps.py`, judged on the true stage."""

import numpy as np
from common import table

import jaxsylv as js
import sweeps

SEEDS = range(1000, 1030)


def judge(seed: int, dt: float) -> tuple[float, float]:
    rng = np.random.default_rng(seed)
    stage = sweeps.Stage(rng)
    return stage.judge(js.regulate(stage.measure(rng, dt), [[1.0]], dt=sweeps.STAGE_DT).controller)


if __name__ == "__main__":
    rows = []
    for name, dt in (("through the controller", sweeps.STAGE_DT), ("by an analogue analyser", 0.0)):
        peaks, bandwidths = np.transpose([judge(seed, dt) for seed in SEEDS])
        rows.append([name, np.median(peaks), peaks.max(), np.median(bandwidths), bandwidths.min()])
    table(["measured", "median peak sensitivity", "worst", "median bandwidth, rad/s", "least"], rows)
