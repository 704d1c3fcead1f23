"""Which of a plant's signals a deployed controller drives and measures, for a simulation of their loop."""

from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import InputError, is_traced

from ._connect import settle_measures
from ._delayed import DelayedSystem
from ._statespace import Matrices, StateSpace, unchecked_system


class Wiring(NamedTuple):
    """How a plant is driven by the controls `u` and the disturbances `w`.

    Attributes:
        from_u, from_w: Each input of its rational part is `from_u @ u + from_w @ w`, as it was `delay` samples ago.
        to_measured: Picks the measured disturbances out of `w`.
        past: The delay lines at rest, with a row for each sample of the longest.
    """

    from_u: np.ndarray
    from_w: np.ndarray
    to_measured: np.ndarray
    delay: np.ndarray
    past: np.ndarray


def wire(plant: StateSpace, controller: StateSpace, disturbances: tuple[str, ...]) -> Wiring:
    """The controls are a plant's first inputs, unless it has their names and those of the measured `disturbances`."""
    controls, inputs, dtype = len(controller.output_names), len(plant.input_names), controller.A.dtype
    names = [*controller.output_names, *disturbances]
    if len(names) > inputs:
        raise InputError(f"The plant has {inputs} inputs, but this controller needs {len(names)}: {', '.join(names)}.")
    by_name = disturbances and len(set(names)) == len(names) and set(names) <= set(plant.input_names)
    places = [plant.input_names.index(name) for name in names] if by_name else list(range(len(names)))
    others = [each for each in range(inputs) if each not in places[:controls]]
    delay, sources = (plant.delay, plant.sources) if isinstance(plant, DelayedSystem) else ([0] * inputs, range(inputs))
    copies = np.eye(inputs, dtype=dtype)[list(sources)]
    from_u, from_w = copies[:, places[:controls]], copies[:, others or places]
    to_measured = np.eye(from_w.shape[1], dtype=dtype)[[others.index(each) for each in places[controls:]]]
    return Wiring(from_u, from_w, to_measured, np.array(delay), np.zeros((max(*delay, 1), len(delay)), dtype))


def check_loop(plant: StateSpace, controller: StateSpace, disturbances: tuple[str, ...], measures: str | None) -> str:
    """What the controller measures before any disturbances, once the loop is known to have a solution under limits."""
    fed_back = len(controller.input_names) - len(disturbances)
    feedback = Matrices(controller.A, controller.B[:, :fed_back], controller.C, controller.D[:, :fed_back])
    names = controller.input_names[:fed_back], controller.output_names
    measures = measures.removesuffix("w") if measures and disturbances else measures
    measures = settle_measures(plant, unchecked_system(feedback, controller.dt, *names), measures)
    if "e" in measures and not is_traced(plant, controller):
        wiring, rational = wire(plant, controller, disturbances), getattr(plant, "rational", plant)
        direct = np.asarray(rational.D) * (wiring.delay == 0) @ wiring.from_u
        if not is_well_posed(np.asarray(feedback.D)[:, -len(direct) :] @ direct, np):
            raise InputError(
                "Both the plant and the controller have feedthrough, and with limits that algebraic loop is solved "
                "only for one input and a loop gain under 1. Delay one of the two by a sample."
            )
    return measures


def is_well_posed(through: Any, xp: Any) -> Any:
    """Whether clipping the linear solution of an algebraic loop with this gain solves it under limits."""
    return through[0, 0] < 1 if len(through) == 1 else ~xp.any(through)
