"""Models from the logs of running plants, judged on the true plant. The logs are those of `tests/logs.py`."""

import numpy as np
from common import table

import jaxsylv as js
import logs

SEEDS = range(1000, 1020)


def judge(log: logs.Log) -> tuple[float, bool, float, bool, bool]:
    """The step error, whether the gain's interval covers, its half-width over the error, the order, any warning."""
    result = js.reduce(log.record, order=log.plant.order, delay="auto" if log.delay else None)
    (value, low, high), truth = (each.item() for each in result.intervals().gain), log.gain.item()
    proposed = js.reduce(log.record)
    return (
        logs.step_error(log, result.model),
        low < truth < high,
        (high - low) / 2 / abs(value - truth),
        proposed.order - sum(proposed.delay) == log.plant.order,
        bool(result.warnings),
    )


def summarise(situation: str) -> list[object]:
    errors, covered, widths, right, warned = np.array([judge(logs.make(situation, seed)) for seed in SEEDS]).T
    counts = [int(each.sum()) for each in (covered, right, warned)]
    return [
        situation,
        f"{np.median(errors):.2g}",
        f"{errors.max():.2g}",
        counts[0],
        f"{np.median(widths):.1f}",
        *counts[1:],
    ]


if __name__ == "__main__":
    header = ["log", "median step error, %", "worst", "gain covered", "half-width / error", "order right", "warned"]
    table(header, [summarise(each) for each in logs.INFORMATIVE])
    results = [js.reduce(logs.make("undithered loop", seed).record, throw=False) for seed in SEEDS]
    print(f"Undithered loops refused: {sum(not each.ok for each in results)} of {len(SEEDS)}")
