"""The coordinates of the snapshots on which a design is made."""

import numpy as np
import scipy.linalg

from jaxsylv.core import DesignError, InputError
from jaxsylv.data.snapshots import Compression, fit_plant
from jaxsylv.linalg import gramian_factor

# Weaker directions than this, beside the strongest, do not move a loop's poles, and would slow an LMI.
_DESIGN_CUT = 1e-5


def keep_firm_directions(data: Compression) -> Compression:
    """The leading coordinates: those whose fields are not mostly noise, and can be measured on the simulator."""
    if data.first.rank is not None:
        return data
    values = data.singular_values[: data.rank]
    return data.leading(max(int(np.sum(values > max(_DESIGN_CUT * values[0], 2 * data.noise))), 1))


def find_slow_modes(data: Compression, count: int, modes: np.ndarray) -> tuple[np.ndarray, ...]:
    """`(left, right, others)`: the amplitudes `left z` of the `count` slowest modes, their fields, and the other poles.

    Those amplitudes evolve by themselves, so feeding them back moves their poles and no others.
    """
    if count > data.rank:
        raise InputError(f"These come to {count} poles, but the snapshots show only {data.rank} states. List fewer.")
    A = fit_plant(data.runs, modes).plant.A
    poles = np.array(sorted(np.linalg.eigvals(A).astype(complex), key=abs, reverse=True))
    radii = np.append(abs(poles), -1)
    if radii[count - 1] - radii[count] < 1e-9:
        raise InputError(
            f"With snapshots, the poles listed replace those of the slowest modes, but {count} would split a pair. "
            f"List {count + 1}{f' or {count - 1}' * (count > 1)}."
        )
    if radii[count] >= 1:
        raise DesignError(
            f"The snapshots show {np.sum(radii >= 1)} poles that are not stable, but only {count} are listed to "
            "replace them. List more."
        )
    border = (radii[count - 1] + radii[count]) / 2
    left, right = (
        scipy.linalg.schur(each, sort=lambda real, imag: np.hypot(real, imag) > border)[1][:, :count]
        for each in (A.T, A)
    )
    return np.linalg.solve(left.T @ right, left.T), right, poles[count:]


def find_balanced_states(data: Compression, count: int, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(left, right)`: the `count` states `left z` that pass most from the inputs to the sensors, and their fields."""
    if count > data.rank:
        raise InputError(
            f"This observer would have {count} states, but the snapshots show {data.rank}. List fewer poles."
        )
    plant = fit_plant(data.runs, modes).plant
    A = plant.A / max(1.0, 1.01 * plant.radius)
    reach, observe = gramian_factor(A, plant.B), gramian_factor(A.T, plant.C.T)
    left = (observe @ np.linalg.svd(observe.T @ reach)[0][:, :count]).T
    z = np.vstack([run.weights[:, None] * run.z for run in data.runs])
    right, triangle = np.linalg.qr(np.linalg.lstsq(z @ left.T, z, rcond=None)[0].T)
    return triangle @ left, right
