"""An example of a large simulation: heat carried along a channel."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxsylv.core import as_count, as_matrix, as_real
from jaxsylv.data.snapshots import Snapshots

_LENGTH, _DIFFUSIVITY, _DT = 3.0, 0.004, 0.1


def channel(u: Any, cells: int = 48) -> Snapshots:
    """The temperature in a channel whose flow winds around two eddies, from rest, under the heater powers `u`.

    The channel is 1 m across and 3 m long, with `cells × 3 cells` finite volumes, and insulated walls. The one heater
    is near the inlet. The outputs are two thermometers, at mid-length and near the outlet. `dt` is 0.1 s.
    """
    dtype, u = as_real(0, "u").dtype, as_matrix(u, "u", (None, 1), float)
    rows = as_count(cells, "cells", 4, 2000)
    across, along = np.meshgrid(*((np.arange(count) + 0.5) / rows for count in (rows, 3 * rows)), indexing="ij")

    def spot(x: float, y: float) -> np.ndarray:
        bump = np.exp(-((along - x) ** 2 + (across - y) ** 2) / 0.1**2).ravel()
        return bump / bump.sum()

    heater, sensors = 0.1 * rows**2 * spot(0.3, 0.4), np.array([spot(1.5, 0.5), spot(2.7, 0.4)])
    half, identity = _transport(rows) * _DT / 2, scipy.sparse.eye_array(len(heater))
    behind, ahead = scipy.sparse.linalg.splu((identity - half).tocsc()), (identity + half).tocsr()
    x = np.zeros((len(u) + 1, len(heater)))
    for step, power in enumerate(u[:, 0]):  # The trapezoidal rule.
        x[step + 1] = behind.solve(ahead @ x[step] + _DT * power * heater)
    signals = u, x.reshape(-1, *across.shape), x[:-1] @ sensors.T
    u, x, y = (each.astype(dtype, copy=False) for each in signals)
    return Snapshots(u, x, y, _DT, input_names=["heater"], output_names=["middle", "outlet"])


def _stream_function(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A parabolic flow of mean speed 0.5 m/s, and an eddy at each wall. The walls are streamlines."""
    eddies = np.exp(-(((x - 1) / 0.3) ** 2)) - np.exp(-(((x - 2) / 0.3) ** 2))
    return 0.5 * y**2 * (3 - 2 * y) + 0.3 * np.sin(np.pi * y) ** 2 * eddies


def _transport(rows: int) -> Any:
    """The matrix of advection, from upwind, and diffusion. Fluid enters cold and leaves as it is."""
    cell = np.arange(3 * rows * rows).reshape(rows, -1)
    corners = _stream_function(np.linspace(0, _LENGTH, 3 * rows + 1), np.linspace(0, 1, rows + 1)[:, None])
    along, across = np.diff(corners, axis=0), -np.diff(corners, axis=1)
    first, second = np.r_[cell[:, :-1].ravel(), cell[:-1].ravel()], np.r_[cell[:, 1:].ravel(), cell[1:].ravel()]
    flow = np.r_[along[:, 1:-1].ravel(), across[1:-1].ravel()]
    rates = np.r_[np.maximum(flow, 0), np.maximum(-flow, 0)] + _DIFFUSIVITY
    gains = scipy.sparse.coo_array((rates, (np.r_[second, first], np.r_[first, second])), (cell.size, cell.size))
    losses = gains.sum(axis=0)
    losses[cell[:, -1]] += along[:, -1]
    return (gains - scipy.sparse.diags_array(losses)) * rows**2
