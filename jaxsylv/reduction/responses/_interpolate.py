"""The model that passes through chosen samples of a response. A sample is a moment, so no equation has to be solved.

With the points as a signal generator `(S, L)`, every pair `(A, B)` of that order has one `C` that interpolates: the
solution of `C Π + D L = samples`, where `A Π − Π S = −B L`. That is the family `(S − G L, G, C Π)` of a log, in other
coordinates. The pair, and so the gain `G`, is fitted to the other samples.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from jaxsylv.core import (
    InputError,
    Status,
    as_numbers,
    epsilon,
    first_failure,
    is_traced,
    namespace,
)
from jaxsylv.data import FrequencyResponse
from jaxsylv.estimation.responses import ResponseEstimate, energy
from jaxsylv.linalg import AnyArray, Matrix, column_norms, resolvent, solve
from jaxsylv.systems import Matrices, points_at

from ..points._generator import PointStructure, as_directions, dominant_directions, group_points, normalised


class Selection(eqx.Module):
    """The samples to pass through: a frequency for each chain of the `structure`, and an input direction."""

    omega: Float[AnyArray, " chains"]
    directions: Complex[AnyArray, "chains inputs"]
    structure: PointStructure = eqx.field(static=True)


class Interpolant(NamedTuple):
    """A model in the user's units, without its delay."""

    system: Matrices
    mismatch: Any
    status: Any


def as_response_points(points: Any, dt: float) -> np.ndarray:
    """Points of the model's plane. Real numbers are taken for frequencies in rad/s, except for `z = ±1`."""
    if is_traced(points):
        raise InputError("The points of a measured response are chosen among its samples, so they cannot be traced.")
    points = as_numbers(points, "points").reshape(-1)
    if not points.size or not np.isfinite(points).all():
        raise InputError("points must be a non-empty list of finite numbers.")
    if points.dtype.kind == "c" or (dt and np.all(np.abs(points) == 1)):
        return points.astype(complex)
    return points_at(points.astype(float), dt)


def select_samples(data: FrequencyResponse, points: Any, directions: Any) -> Selection:
    """The samples at these points, which must be measured ones."""
    points, omega = as_response_points(points, data.dt), np.asarray(data.omega)
    directions = as_directions(directions, points, len(data.input_names))
    rates = np.log(points + 1e-300) / data.dt if data.dt else points
    nearest = omega[np.abs(omega - np.abs(rates.imag)[:, None]).argmin(axis=1)]
    apart = np.hypot(rates.real, np.abs(rates.imag) - nearest) > 1e-6 * np.maximum(nearest, omega[omega > 0][0])
    if apart.any():
        raise InputError(
            f"The point {points[apart][0]:.6g} is not a measured one; the nearest is at {nearest[apart][0]:.9g} rad/s. "
            "A response is known only where it was measured, so choose among data.points, or fit with order=."
        )
    # Points are grouped on a circle, where the real ones are at zero and at the Nyquist frequency.
    angles = (nearest * data.dt if data.dt else 2 * np.arctan(nearest / np.median(omega))).astype(float)
    angles = np.where(np.pi - angles < 1e-6 * bool(data.dt), np.pi, angles)
    structure = group_points(np.exp(1j * np.copysign(angles, rates.imag)), directions)
    if structure.depth > 1:
        raise InputError(
            "A point is listed twice, which asks for the slope there, and none was measured. List it once."
        )
    if directions is None:
        sizes = np.abs(data.response).max(axis=(0, 1)) + np.finfo(omega.dtype).tiny ** 0.5
        directions = dominant_directions(data.response[np.searchsorted(omega, nearest)] / sizes) / sizes
    else:
        directions = np.where(rates.imag[:, None] < 0, directions.conj(), directions)
    directions = normalised(directions[structure.heads].astype(data.response.dtype), structure.real)
    return Selection(nearest[structure.heads], directions, structure)


def interpolate_samples(pinned: ResponseEstimate, selection: Selection, data: FrequencyResponse) -> Interpolant:
    """The pinned model, with `C` corrected so that it passes through the selected samples exactly."""
    xp, structure = namespace(pinned, selection, data), selection.structure
    gaps = xp.abs(data.omega - selection.omega[:, None])
    values = pinned.samples.values[gaps.argmin(axis=1)] * pinned.units.gains
    A, B, C, D = pinned.realise(pinned.point, pinned.readout)

    def along(matrices: AnyArray) -> Matrix:
        return structure.real_columns((matrices * selection.directions[:, None]).sum(axis=2).T, xp)

    Pi, wanted = along(resolvent(A, B, points_at(selection.omega, data.dt))), along(values - D)
    sizes = column_norms(Pi.T)
    C = C + solve(Pi.T / sizes, (wanted - C @ Pi).T).T / sizes
    mismatch = xp.sqrt(energy(wanted - C @ Pi) / energy(values) + epsilon(A) ** 4)
    status = first_failure(
        (xp.any(gaps.min(axis=1) > 1e-6 * selection.omega), Status.BAD_POINTS),
        (~(mismatch < epsilon(A) ** 0.5), Status.ILL_CONDITIONED),
    )
    return Interpolant(Matrices(A, B, C, D), mismatch, status)
