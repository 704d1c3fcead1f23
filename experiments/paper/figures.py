"""The paper's table of moments, its Bode figure and its tracking figure."""

import numpy as np
from common import keep, table

import jaxsylv as js
from truth import exo_record, regulation, true_moments


def heat() -> None:
    plant, points = js.plants.heat(), js.plants.heat_points()
    record, wanted = js.plants.experiment(plant, 803), true_moments(plant, points).ravel()
    result = js.reduce(record, points, lag=200)
    found = [np.ravel(js.moments(record, points, lag).values) for lag in (30, 200, None)]
    found.append(true_moments(result.model, points).ravel())
    names = ["η₀ at 0.15 rad/s", "η₀ at 4.83", "η₁ at 4.83", "η₀ at 31.62"]
    rows = [
        [name, f"{wanted[k]:.5e}", *(f"{abs(each[k] / wanted[k] - 1):.0e}" for each in found)]
        for k, name in enumerate(names)
    ]
    table(["moment", "true value", "error, lag 30", "lag 200", "automatic lag", "order-8 model"], rows)
    print(f"Relative H2 error of that model: {js.h2_error(result.model, plant):.2e}")
    keep(js.plots.bode(result, reference=plant), "heat")


def reactor() -> None:
    plant, S = js.plants.reactor()
    rng, rows, outputs = np.random.default_rng(0), [], []
    omega = np.array([np.linalg.matrix_power(S, k) @ [0, 1, 0.3, 0] for k in range(200)])
    for states, least in ((True, 10), (False, 22)):
        for samples in (least, 60, 1000):
            record = exo_record(plant, S, samples, rng, states=states)[0]
            controller = js.regulate(record, S, lag=4 if samples == 22 else None).controller
            rows.append(["state" if states else "error", samples, *map(float, regulation(plant, S, controller))])
            if samples == least:
                outputs.append(js.close_loop(plant, controller).simulate(omega)[:, 0])
    table(["feedback", "samples", "true spectral radius", "steady-state error"], rows)
    errors, names = np.column_stack(outputs), ["state feedback", "error feedback"]
    groups = [(np.column_stack([errors + omega[:, :1], omega[:, 0]]), [*names, "reference"]), (errors, names)]
    keep(js.plots.signals(groups, plant.dt, title="The reactor's output, and its error"), "tracking")


if __name__ == "__main__":
    heat()
    reactor()
