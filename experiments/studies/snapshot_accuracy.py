"""Models and gains from the snapshots of the simulators of `tests/simulations.py`. Needs the `peers` extra.

The error is that of the outputs under a new input. Balanced truncation is given the simulator's own matrices.
"""

import numpy as np
from common import table

import jaxsylv as js
import simulations
from snapshot_peers import METHODS
from truth import radius

SNAPSHOTS, TRIES = 500, 20
PLANTS = {"pipe": simulations.pipe(1000), "jet": simulations.as_real(simulations.jet(0.25, 500))}


def compare(name: str, order: int, noise: float) -> list[object]:
    plant = PLANTS[name]
    u, x, y = simulations.white_run(plant, SNAPSHOTS)
    x = x + noise * x.std() * np.random.default_rng(1).standard_normal(x.shape)
    models = [method(u, x, y, order) for method in METHODS.values()] + [simulations.balanced_truncation(plant, order)]
    return [name, order, noise, *(simulations.output_error(plant, each) for each in models)]


def count_stabilised(method: str) -> int:
    plant = simulations.as_real(simulations.jet(0.42, 300))
    runs = (simulations.white_run(plant, 60, seed) for seed in range(TRIES))
    gains = (js.stabilise(js.Snapshots(u, x), method=method).gain for u, x, _ in runs)
    return sum(radius(plant.A + plant.B @ np.asarray(gain)) < 1 for gain in gains)


if __name__ == "__main__":
    cases = [(name, *each) for name in PLANTS for each in ((8, 0), (12, 0), (12, 1e-4), (12, 1e-2))]
    table(["simulator", "order", "noise", *METHODS, "balanced truncation"], [compare(*each) for each in cases])
    table(
        ["route", f"unstable jets stabilised, of {TRIES}"],
        [[each, count_stabilised(each)] for each in ("riccati", "lmi")],
    )
