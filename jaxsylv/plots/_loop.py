"""A regulator from a noisy log, on its estimate and on the plausible plants."""

from typing import Any

import numpy as np

from jaxsylv.core import InputError

from ._axes import DATA, MODEL, MOST_PANELS, axes_for, finish, frequency_label, plain_label, time_label


def _check(design: Any, name: str) -> None:
    if not hasattr(design, "transients"):
        raise InputError(f"{name} takes a design of regulate from a noisy log. For others, simulate close_loop.")


def _draw_band(ax: Any, abscissa: np.ndarray, values: np.ndarray, colour: str, label: str, band: str = "") -> None:
    """The first row as a line, inside the range of 95% of the rows."""
    ax.plot(abscissa, values[0], color=colour, label=label)
    ax.fill_between(
        abscissa, *np.quantile(values, [0.025, 0.975], axis=0), color=colour, alpha=0.25, linewidth=0, label=band
    )


def _cut_at_rest(sizes: np.ndarray, least: int = 0) -> slice:
    """The rows until a while after these sizes have fallen to 5% of their peak, and after the `least`."""
    return np.s_[: int(1.4 * max(least, np.flatnonzero(sizes >= 0.05 * sizes.max())[-1])) + 5]


def _draw_feedforward(axes: np.ndarray, design: Any) -> None:
    time, told, untold = design.step_measured()
    shown = _cut_at_rest(np.abs(untold[0]).max(axis=(1, 2)))
    for output, each in enumerate(axes):
        for channel, name in enumerate(map(plain_label, design.measured[:10])):
            _draw_band(each, time[shown], told[:, shown, output, channel], f"C{channel}", f" {name}, fed forward")
            alone = untold[0, shown, output, channel]
            each.plot(time[shown], alone, "--", color=f"C{channel}", label=f" {name}, by feedback alone")
        title = f"{design.plant.output_names[output]} after a step in a measured input"
        each.set_title(plain_label(title), fontsize="medium", y=1)
    axes[0].legend(fontsize="small")


def transients(design: Any, *, ax: Any = None) -> Any:
    """For each of the first four loops, the response to a unit setpoint, the inputs it takes, and that to a unit load.

    The bands hold 95% of the plausible plants. The load is added to the input of the same number. With measured inputs,
    a last row has each output's response to a unit step in them, with feedforward and without.
    """
    _check(design, "transients")
    found, plant = design.transients(), design.plant
    load = np.abs(found.under_load[0]).max(axis=(1, 2))
    shown = _cut_at_rest(load, found.measure_settling() // found.stride)
    time = plant.dt * found.stride * np.arange(len(found.reference))[shown]
    columns = min(len(plant.output_names), MOST_PANELS)
    figure, axes = axes_for(ax, 3 + bool(design.measured), columns, 2.2, sharex=True)
    panels = (
        (found.outputs, plant.output_names),
        (found.inputs, design.controller.output_names),
        (found.under_load, plant.output_names),
    )
    for (row, loop), each in np.ndenumerate(axes[:3]):
        values, names = panels[row]
        for channel, name in enumerate(names[:10]):
            band = "95% of plausible plants" * (row == channel == 0)
            _draw_band(each, time, values[:, shown, channel, loop], f"C{channel}", f" {plain_label(name)}", band)
        title = f"setpoint for {plant.output_names[loop]}", "inputs that it takes", f"load on {plant.input_names[loop]}"
        each.set_title(plain_label(title[row]), fontsize="medium", y=1)
    if design.measured:
        _draw_feedforward(axes[3], design)
    for top, middle, *_, bottom in axes.T:
        top.plot(time, found.reference[shown], color=DATA, linestyle=":")
        middle.legend(fontsize="small")
        bottom.set_xlabel(time_label(plant.dt))
    finish(axes)
    return figure


def sensitivity(design: Any, *, ax: Any = None) -> Any:
    """The size of the sensitivity, by which feedback multiplies a disturbance at the outputs; its peak is marked."""
    _check(design, "sensitivity")
    angles, sizes = design.sweep_sensitivity()
    shown = (
        angles >= angles[np.argmax(sizes[0] > 0.02)]
        if sizes[0, 0] < 0.02
        else angles >= 0.03 / float(design.tuning.time)
    )
    figure, axes = axes_for(ax, 1, height=3.4)
    _draw_band(
        axes[0, 0], angles[shown] / design.plant.dt, sizes[:, shown], MODEL, "estimate", "95% of plausible plants"
    )
    axes[0, 0].axhline(sizes[0].max(), color=DATA, linestyle=":", label=f"peak {sizes[0].max():.3g}")
    axes[0, 0].set(xscale="log", yscale="log", ylim=(0.02, 2 * sizes[0].max()), ylabel="sensitivity")
    axes[0, 0].set_xlabel(frequency_label(design.plant.dt))
    finish(axes, "lower right")
    return figure
