"""Decoupling a measured disturbance from clean data, against the geometric condition on the true plant."""

import numpy as np
from common import table

from decoupling import KINDS, can_decouple, log, make_plant, run_loop
from jaxsylv.control.regulators._direct import regulate_directly

PLANTS = 60


def judge(kind: str) -> list[object]:
    possible, agreed, refused, stable, exact, shares = 0, 0, 0, 0, [0.0], []
    for seed in range(PLANTS):
        rng = np.random.default_rng(seed)
        plant = make_plant(kind, rng)
        design = regulate_directly(log(plant, rng), [[1.0]], measured=(0,), throw=False)
        if not design.ok:
            refused += 1
            continue
        truth, (errors, radius) = can_decouple(*plant), run_loop(plant, design.controller, np.ones(500))
        possible, agreed, stable = possible + truth, agreed + (truth == design.decoupled[0]), stable + (radius < 1)
        if design.decoupled[0]:
            exact.append(np.abs(errors).max())
        else:
            shares.append(design.disturbance_left[0])
    left = f"{np.median(shares):.0%}" if shares else ""
    return [kind, refused, int(possible), int(agreed), int(stable), float(max(exact)), left]


if __name__ == "__main__":
    header = ["plants", "refused", "can be decoupled", "verdict right", "stable", "worst error if exact", "left if not"]
    table(header, [judge(kind) for kind in KINDS])
