"""Models from 5,000 clean samples, against balanced truncation and IRKA of the true model. Needs the `peers` extra."""

import numpy as np
from common import outside, table, timed
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor

import jaxsylv as js
from truth import matrices, outside_model


def truncated(plant: js.StateSpace, order: int) -> js.StateSpace:
    model = BTReductor(LTIModel.from_matrices(*matrices(plant)[:3], sampling_time=plant.dt)).reduce(
        order, projection="sr"
    )
    return js.StateSpace(*model.to_matrices()[:3], dt=plant.dt)


def irka(plant: js.StateSpace, model: js.StateSpace) -> float:
    """The least H2 error met by discrete IRKA from `model`. pyMOR's IRKA refuses discrete time."""
    A, B, C, _ = matrices(plant)
    errors = []
    for _ in range(30):
        poles, vectors = np.linalg.eig(model.A)
        bases = []
        for matrix, side, directions in ((A, B, np.linalg.solve(vectors, model.B)), (A.T, C.T, (model.C @ vectors).T)):
            columns = np.column_stack(
                [
                    np.linalg.solve(np.eye(len(A)) - pole * matrix, side @ row)
                    for pole, row in zip(poles, directions, strict=True)
                ]
            )
            bases.append(np.linalg.qr(np.where(poles.imag < 0, columns.imag, columns.real))[0])
        left = np.linalg.solve(bases[1].T @ bases[0], bases[1].T)
        model = js.StateSpace(left @ A @ bases[0], left @ B, C @ bases[0], dt=plant.dt)
        errors.append(js.h2_error(model, plant))
    return min(errors)


if __name__ == "__main__":
    outside("models")
    set_log_levels({"pymor": "ERROR"})
    rows = []
    for name, dt, orders in (
        ("heat-cont", 0.1, (4, 6, 8)),
        ("building", 0.02, (10,)),
        ("beam", 0.05, (12,)),
        ("CDplayer", 0.001, (10,)),
    ):
        plant = outside_model(name, dt)
        record = js.plants.experiment(plant, 5000)
        for order in orders:
            result, seconds = timed(lambda: js.reduce(record, order=order))  # noqa: B023
            balanced = truncated(plant, order)
            ours, theirs = js.h2_error(result.model, plant), js.h2_error(balanced, plant)
            rows.append(
                [
                    name,
                    order,
                    result.lag,
                    f"{ours:.3e}",
                    f"{theirs:.3e}",
                    f"{irka(plant, balanced):.3e}",
                    f"{ours / theirs:.3f}",
                    f"{seconds:.1f}",
                ]
            )
    table(["plant", "order", "lag", "jaxsylv", "balanced truncation", "IRKA", "jaxsylv / truncation", "seconds"], rows)
