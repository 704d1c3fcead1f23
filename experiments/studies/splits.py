"""Measured records that come split into a part to fit and a part to score, against the figures of others."""

import numpy as np
from common import outside, table, timed

import jaxsylv as js
from truth import SPLITS, outside_split

# The errors of the makers' linear model of order 28, in per cent.
MIRROR_ERRORS = (4.54, 7.02, 5.35)


def score(name: str) -> list[object]:
    first, rest, order = outside_split(name)
    result, seconds = timed(lambda: js.reduce(first, order=order))
    return [name, order, result.criterion, float(js.fit_score(result.model, rest).mean()), SPLITS[name], seconds]


def score_mirror() -> None:
    """Each test experiment is simulated from rest, and scored over the second of its two periods."""
    stored = np.load(outside("splits/steering_mirror.npz"))
    records = [js.Record(u, y) for u, y in zip(stored["u"], stored["y"], strict=True)]
    model, seconds = timed(lambda: js.reduce(records, order=28).model)
    errors = [
        np.split(y - np.asarray(model.simulate(u)), 2)[1].std(axis=0) / np.split(y, 2)[1].std(axis=0)
        for u, y in zip(stored["u_test"], stored["y_test"], strict=True)
    ]
    rows = [["jaxsylv", *100 * np.mean(errors, axis=0), 100 * np.mean(errors), seconds]]
    rows.append(["makers", *MIRROR_ERRORS, np.mean(MIRROR_ERRORS), ""])
    table(["steering mirror, error in %", "output 1", "2", "3", "mean", "seconds"], rows)


if __name__ == "__main__":
    outside("splits")
    rows = [score(name) for name in SPLITS]
    means = np.mean([row[3:5] for row in rows], axis=0)
    table(["record", "order", "criterion", "jaxsylv", "best peer", "seconds"], [*rows, ["mean", "", "", *means, ""]])
    score_mirror()
