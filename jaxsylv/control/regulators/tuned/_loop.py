"""A design's loop on its own model, with the exact dead time. Both kernels run on the host or traced."""

import dataclasses
from typing import Any

import numpy as np

from jaxsylv.core import complex_type, name_units, namespace, portable
from jaxsylv.linalg import Matrix, resolvent, solve
from jaxsylv.systems import DelayedSystem, StateSpace

from ...robustness._margins import Margins, measure_margins
from ._synthesis import LoopStructure

# Margins follow the phase of a dead time for so many half turns. A loop has long rolled off by then.
_HALF_TURNS = 256


@portable
def build_closed_loop(plant: StateSpace, controller: StateSpace) -> Matrix:
    """The state matrix on `[plant's state; controller's]`."""
    plant = plant.expand() if isinstance(plant, DelayedSystem) else plant
    xp, driven, errors = namespace(plant, controller), len(controller.D), len(plant.D)
    B, D, on_error, direct = (
        plant.B[:, :driven],
        plant.D[:, :driven],
        controller.B[:, :errors],
        controller.D[:, :errors],
    )
    u = solve(xp.eye(driven, dtype=D.dtype) - direct @ D, xp.hstack([direct @ plant.C, controller.C]))
    e = xp.pad(plant.C, ((0, 0), (0, controller.order))) + D @ u
    apart = xp.zeros((plant.order, controller.order), D.dtype)
    return xp.block([[plant.A, apart], [apart.T, controller.A]]) + xp.vstack([B @ u, on_error @ e])


@portable
def measure_loop(plant: StateSpace, controller: StateSpace, structure: LoopStructure, ok: Any) -> Margins:
    """`plant` is without its dead time. Behind a long one, the sweep ends where the loop has long rolled off."""
    xp, dtype, errors = namespace(plant, controller), plant.A.dtype, len(plant.D)
    merge = np.eye(structure.driven + structure.measured, structure.driven, dtype=dtype)[list(structure.sources)]
    stretch = max(structure.longest_delay / _HALF_TURNS, 1)

    def loop(angles: Any) -> Any:
        # Just outside the circle, since the internal model has poles on it.
        points = ((1 + 1e3 * np.finfo(dtype).eps) * xp.exp(1j * angles / stretch)).astype(complex_type(dtype))
        copies = plant.C @ resolvent(plant.A, plant.B, points) + plant.D
        action = controller.C @ resolvent(controller.A, controller.B[:, :errors], points) + controller.D[:, :errors]
        return -(copies * points[:, None, None] ** -np.array(structure.delay, dtype)) @ merge @ action

    poles = np.linalg.eigvals(np.nan_to_num(plant.A)) if xp is np and stretch == 1 else ()
    delay = int(structure.longest_delay / stretch)
    margins = measure_margins(loop, plant.dt * stretch, delay=delay, poles=poles, stable=ok, dtype=dtype, xp=xp)
    return dataclasses.replace(margins, units=name_units(plant.dt))
