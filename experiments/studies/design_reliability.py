"""Designs for random plants, judged on the true plant."""

import collections
from collections.abc import Callable
from typing import Any

import numpy as np
from common import table

import jaxsylv as js
from truth import cascade, exo_record, radius, record_of, regulation

RNG = np.random.default_rng(2)
SHAPES = [(2, 1, 1), (3, 3, 2), (5, 2, 1), (6, 2, 2), (8, 1, 1), (9, 3, 1), (10, 1, 1), (10, 3, 3)]


def regulator(index: int, states: bool) -> bool | None:
    size, inputs, errors = SHAPES[index % len(SHAPES)]
    S = js.exosystem(1, constant=True, frequencies=[RNG.uniform(0.1, 2.5)])
    plant = js.plants.random(size, inputs + 3, errors, radius=RNG.uniform(0.6, 1.5), seed=RNG)
    design = js.regulate(exo_record(plant, S, 150, RNG, states=states)[0], S, throw=False)
    return bool(np.all(np.less(regulation(plant, S, design.controller), (1, 1e-6)))) if design.ok else None


def forwarding(index: int, stages: int) -> bool | None:
    sizes = [3, 2, 4, 2, 3][:stages]
    plant = cascade(sizes, 1 + index % 2, RNG, 1.3)
    design = js.stabilise_cascade(record_of(plant, 30, RNG, states=True), sizes, throw=False)
    return bool(radius(plant.A + plant.B @ design.gain) < 1) if design.ok else None


def certificate(index: int, size: float) -> bool | None:
    states, inputs = [(2, 1), (3, 1), (4, 2), (5, 1), (5, 2)][index % 5]
    plant = js.plants.random(states, inputs, radius=RNG.uniform(0.6, 1.4), seed=RNG)
    quiet = js.StateSpace(plant.A, np.pad(plant.B, ((0, 0), (0, 1))), plant.C)
    record = exo_record(quiet, np.eye(1), 100, RNG, process=size)[0]
    design = js.stabilise(record, noise_bound=js.NoiseBound(size), throw=False)
    return bool(radius(plant.A + plant.B @ design.gain) < 1) if design.certified else None


def count(name: str, trial: Callable[[int, Any], bool | None], setting: Any) -> list[Any]:
    outcomes = collections.Counter(trial(index, setting) for index in range(200))
    return [name, outcomes[True], outcomes[None], outcomes[False]]


if __name__ == "__main__":
    rows = [count("regulator, state feedback", regulator, True), count("regulator, error feedback", regulator, False)]
    rows += [count(f"cascade of {stages} stages", forwarding, stages) for stages in (2, 3, 5)]
    rows += [count(f"certified gain, process noise {size}", certificate, size) for size in (0.01, 0.1, 0.3)]
    table(["200 random plants each", "right", "refused", "wrong"], rows)
