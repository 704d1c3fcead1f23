"""Bode plots with confidence bands."""

from typing import Any

import numpy as np

from jaxsylv.core import InputError, StateSpace
from jaxsylv.reduction import System

from ._axes import DATA, MODEL, MOST_PANELS, POINTS, axes_for, finish, plain_label


def bode(
    result: Any,
    *,
    reference: StateSpace | None = None,
    dt: float | None = None,
    confidence: float = 0.95,
    ax: Any = None,
) -> Any:
    """Gain and phase: a row per output and a column per input, up to four inputs.

    Args:
        result: From `reduce` or `tune`, whose model is drawn over the data's response, with its points marked at their
            angles; or `moments` on the unit circle; or a `StateSpace`. The data's response has a confidence band.
        reference: Another system to draw, such as the true one.
        dt: For bare moments, the sample time.
    """
    model = result if isinstance(result, StateSpace) else getattr(result, "model", None)
    response = getattr(result, "response", result if hasattr(result, "standard_errors") else None)
    if model is None and response is None:
        raise InputError("bode takes a result of reduce, tune or moments, or a StateSpace.")
    dt = model.dt if model is not None else dt or (reference.dt if reference is not None else 1.0)
    systems = [
        (each, style)
        for each, style in (
            (reference, {"color": "k", "label": "reference"}),
            (model, {"color": MODEL, "label": "model", "linestyle": "-" if reference is None else "--"}),
        )
        if each is not None
    ]
    points = np.asarray(result.points) if model is not None and model is not result else np.zeros(0, complex)
    marked, repeats = np.unique(np.round(np.abs(np.angle(points[points.imag >= 0])), 12), return_counts=True)
    poles = np.zeros(0) if model is None else np.linalg.eigvals(np.asarray(model.A)).astype(complex)
    slow = np.abs(np.log(poles[np.abs(poles) > 1e-9]))
    given = np.zeros(0) if response is None else np.abs(np.angle(np.asarray(response.points)))
    low = (
        given[given > 0].min()
        if model is None
        else np.clip(np.min(np.r_[slow, marked[marked > 0], 0.3]) / 10, 1e-5, None)
    )
    angles = np.unique(
        np.r_[np.geomspace(low, np.pi, 400), marked[marked >= low], np.clip(np.abs(np.angle(poles)), low, None)]
    )
    curves = [(System.of(each).transfer(np.exp(1j * angles)), style) for each, style in systems]
    outputs, inputs = np.minimum((model.D if model is not None else response.values).shape[-2:], MOST_PANELS)  # type: ignore[union-attr]
    pairs = [(row, column) for row in range(outputs) for column in range(inputs)]
    figure, axes = axes_for(ax, 2 * outputs, inputs, 2.4 if outputs == 1 else 1.8, sharex=True)

    for row, column in pairs:
        gain, phase = axes[2 * row, column], axes[2 * row + 1, column]
        guide = np.unwrap(np.angle(curves[-1][0][:, row, column])) if curves else None

        def degrees(values: np.ndarray, at: np.ndarray, guide: Any = guide) -> np.ndarray:
            """The phase, on the same turn as the last system's."""
            raw = np.angle(values)
            if guide is None:
                raw[np.isfinite(raw)] = np.unwrap(raw[np.isfinite(raw)])
                return np.degrees(raw)
            return np.degrees(raw - 2 * np.pi * np.round((raw - np.interp(at, angles, guide)) / (2 * np.pi)))

        if response is not None:
            order = np.argsort(given)[np.sort(given) >= low]
            values, radius = (
                np.asarray(response.values)[order, row, column],
                np.asarray(response.standard_errors)[order, row, column] * np.sqrt(-np.log1p(-confidence)),
            )
            values = np.where(np.asarray(response.points)[order].imag < 0, values.conj(), values)
            at, size = given[order], np.abs(values)
            gain.fill_between(
                at / dt,
                np.maximum(size - radius, size / 10),
                size + radius,
                color=DATA,
                alpha=0.25,
                linewidth=0,
                label=f"data, {confidence:.0%} band",
            )
            gain.plot(at / dt, size, color=DATA, linewidth=1)
            turn = np.degrees(
                np.where(radius < size, np.arcsin(np.minimum(radius / np.maximum(size, 1e-300), 1)), np.pi)
            )
            centre = degrees(values, at)
            phase.fill_between(at / dt, centre - turn, centre + turn, color=DATA, alpha=0.25, linewidth=0)
            phase.plot(at / dt, centre, color=DATA, linewidth=1)
        for values, style in curves:
            gain.plot(angles / dt, np.abs(values[:, row, column]), **style)
            phase.plot(angles / dt, degrees(values[:, row, column], angles), **style)
        for chosen, marker, label in ((repeats == 1, "^", "point"), (repeats > 1, "s", "several points")):
            if chosen.any():
                at = np.maximum(marked[chosen], low)
                values = curves[-1][0][np.minimum(np.searchsorted(angles, at), len(angles) - 1), row, column]
                marks = {"color": POINTS, "marker": marker, "linestyle": "", "clip_on": False, "zorder": 3}
                gain.plot(at / dt, np.abs(values), label=label, **marks)
                phase.plot(at / dt, degrees(values, at), **marks)
        _log_axes(gain, phase, low / dt, np.pi / dt)
        if model is not None:
            gain.set_title(
                f"{plain_label(model.input_names[column])} → {plain_label(model.output_names[row])}", fontsize="medium"
            )
    for row in range(outputs):
        axes[2 * row, 0].set_ylabel("gain")
        axes[2 * row + 1, 0].set_ylabel("phase (°)")
    for each in axes[-1]:
        each.set_xlabel("frequency (rad/s)")
    finish(axes)
    return figure


def _log_axes(gain: Any, phase: Any, low: float, high: float) -> None:
    """Plain tick labels and no minor ticks, which take most of the time to draw a logarithmic axis."""
    from matplotlib.ticker import FormatStrFormatter, NullLocator

    gain.set(xscale="log", yscale="log", xlim=(low, high))
    phase.set(xscale="log", xlim=(low, high))
    bottom, top = gain.get_ylim()
    gain.set_ylim(min(bottom, top / 30), top)
    for axis in (gain.xaxis, gain.yaxis, phase.xaxis):
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(FormatStrFormatter("%g"))
