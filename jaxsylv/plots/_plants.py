"""A result's model and its plausible plants, as the figures take them."""

from typing import Any

import numpy as np

from jaxsylv.core import on_host
from jaxsylv.estimation import Draws, draw_plausible
from jaxsylv.systems import DelayedSystem, Matrices


def list_plants(result: Any, count: int) -> tuple[Draws, list[Draws]]:
    """The model of a result, or a bare one, as a batch of one; and any plausible plants. Both in the user's units."""
    model = getattr(result, "model", result)
    if isinstance(model, DelayedSystem):
        rational, delay, sources = model.rational, model.delay, model.sources
    else:
        rational, delay, sources = model, (0,) * model.D.shape[1], tuple(range(model.D.shape[1]))
    own = Draws(Matrices(*(each[None] for each in Matrices.of(rational))), np.array([delay], float), sources)
    estimate, rivals = on_host((getattr(result, "estimate", None), getattr(result, "rivals", ())))
    if estimate is None:
        return own, []
    units = estimate.units
    return own, [
        each._replace(plants=each.plants.scaled(units.y, 1 / units.u[list(each.sources)]))
        for each in draw_plausible(estimate, rivals, count)[1:]
    ]
