"""Figures of results from snapshots: the singular values, and the shapes of the modes."""

from typing import Any

import numpy as np

from jaxsylv.core import InputError, as_count, name_units

from ._axes import DATA, MODEL, POINTS, axes_for, finish, plain_label

# The most points that are drawn along each axis of a field with one space axis, and with two.
_RESOLUTION = {1: 4000, 2: 400}


def singular_values(result: Any, *, ax: Any = None) -> Any:
    """The singular values of the snapshots behind a model or a gain, and which of them were kept."""
    if not hasattr(result, "singular_values"):
        raise InputError("This result has no singular values. It must come from reduce or a design, on Snapshots.")
    figure, axes = axes_for(ax, 1, height=3.4)
    values, panel = np.asarray(result.singular_values), axes[0, 0]
    values, count = np.maximum(values / values[0], 1e-17), np.arange(1, len(values) + 1)
    for part, colour, label in ((np.s_[: result.rank], MODEL, "kept"), (np.s_[result.rank :], DATA, "left out")):
        panel.semilogy(count[part], values[part], "o", markersize=3, color=colour, label=label)
    if hasattr(result, "model"):
        panel.axvline(result.order, color=POINTS, linestyle="--", label=f"order {result.order}")
    panel.set(xlabel="direction", ylabel="singular value, relative")
    finish(axes)
    return figure


def mode_shapes(result: Any, count: int = 6, *, ax: Any = None) -> Any:
    """The shapes of the `count` slowest modes, one of each conjugate pair, for a field with one or two space axes.

    Over one axis, the real part is drawn inside its envelope; over two, the real part is drawn in colour.
    """
    if not hasattr(result, "mode_shapes"):
        raise InputError("This result has no mode shapes. It must come from Snapshots.")
    grid = result.field.grid
    space = [axis for axis, size in enumerate(grid.shape) if size > 1]
    if len(space) not in (1, 2):
        raise InputError(f"A field of shape {grid.shape} cannot be drawn. Draw slices of result.mode_shapes() instead.")
    poles = np.asarray(result.poles(), complex)
    drawn = np.flatnonzero(poles.imag >= 0)
    drawn = drawn[np.argsort(-np.abs(poles[drawn]), kind="stable")][: as_count(count, "count", 1, 24)]
    columns = 1 if len(drawn) < 3 else 2
    figure, axes = axes_for(ax, -(-len(drawn) // columns), columns, 1.9, sharex=True)
    places, names = zip(*(_label_axis(grid, axis) for axis in space), strict=True)
    thinned = tuple(slice(None, None, -(-len(each) // _RESOLUTION[len(space)])) for each in places)
    places = tuple(each[part] for each, part in zip(places, thinned, strict=True))
    for panel, index in zip(axes.flat, drawn, strict=False):
        shape = _find_shape(result, poles, int(index)).squeeze()[thinned].copy()
        (_draw_line if len(space) == 1 else _draw_map)(panel, places, shape)
        panel.set_title(_describe_pole(poles[index], _find_dt(result)), fontsize="medium")
    for panel in axes.flat[len(drawn) :]:
        panel.set_axis_off()
    for panel in axes[-1]:
        panel.set_xlabel(names[-1])
    for panel in axes[:, 0] if len(space) == 2 else ():
        panel.set_ylabel(names[0])
    return figure


def _find_shape(result: Any, poles: np.ndarray, index: int) -> np.ndarray:
    """In a complex field, the shape of a pair of poles may belong to the conjugate."""
    shape = np.asarray(result.mode_shapes(index))
    if np.abs(shape).max() > 0.999:
        return shape
    return np.asarray(result.mode_shapes(np.abs(poles - poles[index].conj()).argmin()))


def _find_dt(result: Any) -> float:
    return getattr(result, "model", getattr(result, "plant", result)).dt


def _label_axis(grid: Any, axis: int) -> tuple[np.ndarray, str]:
    """The positions along a space axis, and its name."""
    name = grid.names[axis] if grid.names else f"index along axis {axis + 1}" if len(grid.shape) > 1 else "state"
    given = np.asarray((grid.coordinates or {}).get(name, ()))
    known = given.shape == (grid.shape[axis],) and given.dtype.kind in "iuf"
    return given if known else np.arange(grid.shape[axis]), plain_label(name)


def _draw_line(panel: Any, places: tuple[np.ndarray, ...], shape: np.ndarray) -> None:
    panel.fill_between(places[0], -np.abs(shape), np.abs(shape), color=MODEL, alpha=0.15, linewidth=0)
    panel.plot(places[0], shape.real, color=MODEL, linewidth=1)
    panel.grid(alpha=0.3)


def _draw_map(panel: Any, places: tuple[np.ndarray, ...], shape: np.ndarray) -> None:
    panel.pcolormesh(places[1], places[0], shape.real, cmap="RdBu_r", vmin=-1, vmax=1, rasterized=True)


def _describe_pole(pole: complex, dt: float) -> str:
    units, rate = name_units(dt), np.log(pole + 1e-300) / dt
    words = [f"{abs(rate.imag):.3g} {units.frequency}"] if pole.imag or pole.real < 0 else []
    if abs(abs(pole) - 1) < 1e-7:
        return ", ".join([*words, "undamped"])
    trend = "decays" if rate.real < 0 else "grows"
    return ", ".join([*words, f"{trend} with time constant {1 / abs(rate.real):.3g} {units.time}"])
