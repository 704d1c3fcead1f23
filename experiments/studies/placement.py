"""Pole placement and observers on 200 random plants, judged on the true model."""

import sys
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
import scipy.signal
from common import table

import jaxsylv as js
from truth import kalman_ratio, matrices, noisy_run, observer_error, pole_distance, random_poles, record_of

PLANTS = 200


def draw_plants(rng: np.random.Generator) -> Iterator[js.StateSpace]:
    """Up to 10 states, 4 inputs and 4 outputs; half are unstable."""
    for _ in range(PLANTS):
        states = int(rng.integers(2, 11))
        inputs, outputs = (int(each) for each in rng.integers(1, min(states, 4) + 1, 2))
        yield js.plants.random(states, inputs, outputs, radius=rng.uniform(0.6, 1.4), seed=rng)


def count(statuses: list[js.Status]) -> str:
    return ", ".join(f"{number} {js.Status(status).name}" for status, number in Counter(statuses).most_common())


def condition(A: np.ndarray) -> float:
    return float(np.linalg.cond(np.linalg.eig(A)[1]))


def place(rng: np.random.Generator) -> None:
    statuses, errors, ratios, refused = [], [], [], []
    for plant in draw_plants(rng):
        (A, B, _, _), poles = matrices(plant), random_poles(plant.order, rng)
        design = js.place(record_of(plant, 60, rng, states=True), poles, throw=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # That its iteration stopped at the limit.
            theirs = A - B @ scipy.signal.place_poles(A, B, poles).gain_matrix
        statuses.append(design.status)
        if not design.ok:
            refused.append(condition(theirs))
            continue
        errors.append(pole_distance(A + B @ design.gain, poles))
        ratios += [condition(A + B @ design.gain) / condition(theirs)] * (B.shape[1] > 1)
    rows = [
        ["outcomes", count(statuses)],
        ["pole error, median and worst", f"{np.median(errors):.1e}, {max(errors):.1e}"],
        ["least condition number of a refused case, by SciPy", f"{min(refused, default=np.nan):.1e}"],
        [
            "condition number over SciPy's, several inputs: 10%, median, 90%",
            np.percentile(ratios, [10, 50, 90]).round(2),
        ],
    ]
    table(["placement, 60 clean samples", ""], rows)


def observe_clean(rng: np.random.Generator) -> None:
    outcomes: dict[str, list] = {}
    for plant in draw_plants(rng):
        record = record_of(plant, 60, rng, states=True)
        for name, options in {
            "decay=0.7": {"decay": 0.7},
            "decay=0.7, reduced": {"decay": 0.7, "reduced": True},
            "poles=": {"poles": 0.7 / 0.9 * random_poles(plant.order, rng)},
        }.items():
            result = js.observe(record, throw=False, **options)
            judged = (
                (observer_error(plant, result.observer, rng), np.abs(result.poles()).max(initial=0))
                if result.ok
                else ()
            )
            outcomes.setdefault(name, []).append((result.status, *judged))
    rows = [
        [name, count([each[0] for each in found]), *np.max([each[1:] for each in found if each[1:]], axis=0)]
        for name, found in outcomes.items()
    ]
    table(
        ["observer, 60 clean samples", "outcomes", "worst error after 120 samples of a new run", "slowest pole"], rows
    )


def observe_noisy(rng: np.random.Generator) -> None:
    rows = []
    for samples, on_states in ((500, 0.0), (2000, 0.0), (2000, 0.05), (2000, 0.15)):
        statuses, ratios = [], []
        for plant in draw_plants(rng):
            record, noise = noisy_run(plant, samples, rng, on_states)
            result = js.observe(record, throw=False)
            statuses.append(result.status)
            ratios += [kalman_ratio(plant, noise, result.observer)] if result.ok else []
        rows.append(
            [
                samples,
                on_states,
                count(statuses),
                *np.percentile(ratios, [50, 95, 100]),
                int(np.sum(np.array(ratios) > 1.2)),
            ]
        )
    table(["samples", "noise on x", "outcomes", "error over Kalman's: median", "95%", "worst", "over 1.2"], rows)


if __name__ == "__main__":
    for study in (place, observe_clean, observe_noisy):
        study(np.random.default_rng(int(sys.argv[1]) if sys.argv[1:] else 0))
