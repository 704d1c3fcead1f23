"""Figures of records, models, tuning, designs and noise studies."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import NO_DT, InputError
from jaxsylv.data import Records, as_records

from ._axes import DATA, MODEL, POINTS, axes_for, finish, frequency_label, plain_label, time_label
from ._responses import draw_imaginary_axis


def orders(result: Any, *, ax: Any = None) -> Any:
    """The evidence for a reduction's order: the Hankel singular values, and the error by order if it was chosen."""
    hankel, errors = (getattr(result, name, None) for name in ("hankel_values", "order_errors"))
    if hankel is None and errors is None:
        raise InputError("This result has no evidence on the order. Call reduce without points.")
    figure, axes = axes_for(ax, 1, height=3.4)
    order = getattr(result.model, "rational", result.model).order
    for series, label in (
        (None if hankel is None else hankel / hankel[0], "Hankel singular value, relative"),
        (errors, "relative error"),
    ):
        if series is not None:
            series = np.maximum(np.asarray(series)[: max(20, 2 * order)], 1e-16)
            axes[0, 0].semilogy(np.arange(1, len(series) + 1), series, "o-", markersize=4, label=label)
    axes[0, 0].axvline(order, color=POINTS, linestyle="--", label=f"order {order}")
    axes[0, 0].set_xlabel("order")
    axes[0, 0].xaxis.get_major_locator().set_params(integer=True)
    finish(axes)
    return figure


def loss(tuning: Any, *, ax: Any = None) -> Any:
    """The loss at each accepted step of `tune`."""
    figure, axes = axes_for(ax, 1, height=3.4)
    history = np.asarray(tuning.history)
    axes[0, 0].plot(history, ".-")
    axes[0, 0].set(
        xlabel="step", ylabel="loss", yscale="log" if np.all(history > 0) else "linear", title=tuning.stopped
    )
    finish(axes)
    return figure


def open_z_plane(ax: Any) -> tuple[Any, np.ndarray]:
    """A figure with one pair of equal axes."""
    figure, axes = axes_for(ax, 1, height=5.0)
    axes[0, 0].set(xlabel="Re z", ylabel="Im z")
    axes[0, 0].set_aspect("equal", adjustable="datalim")
    return figure, axes


def draw_unit_circle(ax: Any, fit: bool, dt: float = NO_DT) -> None:
    """The unit circle; with `fit`, the view is widened to hold it. In continuous time, the imaginary axis."""
    if not dt:
        return draw_imaginary_axis(ax)
    from matplotlib.patches import Circle

    circle = Circle((0, 0), 1, fill=False, color=DATA, linewidth=1)
    (ax.add_patch if fit else ax.add_artist)(circle)


def paths(tuning: Any, *, ax: Any = None) -> Any:
    """The points' paths in the z-plane during `tune`."""
    figure, axes = open_z_plane(ax)
    path, final = np.asarray(tuning.paths), np.asarray(tuning.points)
    axes[0, 0].plot(path.real, path.imag, ".-", color=MODEL, linewidth=0.8, markersize=2)
    axes[0, 0].plot(path[0].real, path[0].imag, "o", color="k", fillstyle="none", label="start")
    axes[0, 0].plot(final.real, final.imag, "^", color=POINTS, label="tuned")
    draw_unit_circle(axes[0, 0], fit=False, dt=tuning.model.dt)
    finish(axes)
    return figure


def poles(design: Any, *, ax: Any = None) -> Any:
    """The poles of a design's plant and of its predicted closed loop; or those of a model."""
    figure, axes = open_z_plane(ax)
    plant = getattr(design, "plant", getattr(design, "model", design))
    before = np.unique(np.asarray(plant.poles()))
    axes[0, 0].plot(before.real, before.imag, "x", color=POINTS, label="open loop")
    if plant is getattr(design, "plant", None):
        after = design.poles()
        axes[0, 0].plot(after.real, after.imag, "o", color=MODEL, fillstyle="none", label="closed loop")
    draw_unit_circle(axes[0, 0], fit=True, dt=plant.dt)
    finish(axes)
    return figure


def signals(groups: Sequence[tuple[Any, Sequence[str]]], dt: float, *, title: str = "", ax: Any = None) -> Any:
    """Groups of `(time, channels)` signals with their names, a panel each."""
    figure, axes = axes_for(ax, len(groups), sharex=True)
    for each, (values, names) in zip(axes[:, 0], groups, strict=True):
        lines = each.plot(dt * np.arange(len(values)), np.asarray(values), linewidth=1)
        each.legend(lines[:10], [f" {plain_label(name)}" for name in names[:10]], fontsize="small", loc="upper right")
        each.grid(alpha=0.3)
    axes[0, 0].set_title(plain_label(title), fontsize="medium")
    axes[-1, 0].set_xlabel(time_label(dt))
    return figure


def overview(record: Records, spectrum: Any, profile: Any = None, *, ax: Any = None) -> Any:
    """The first experiment's signals, the inputs' spectrum, and the residual by lag."""
    first = as_records(record)[0]
    figure, axes = axes_for(ax, 2, 2)
    measured = (first.x, first.state_names) if first.y is None else (first.y, first.output_names)
    signals([(first.u, first.input_names), measured], first.dt, ax=axes[:, 0])
    axes[0, 1].semilogy(spectrum.frequencies, np.maximum(spectrum.power, 1e-14), linewidth=1)
    axes[0, 1].set(xlabel=frequency_label(first.dt), ylabel="input power, relative to its mean")
    if profile is not None:
        shown = np.maximum(profile.residuals[: max(3 * profile.best, 12)], 1e-17)
        axes[1, 1].semilogy(shown, ".-")
        axes[1, 1].axvline(profile.best, color=POINTS, linestyle="--")
    axes[1, 1].set(xlabel="lag", ylabel="one-step residual")
    finish(axes[:, 1:])
    return figure


def scatter(study: Any, *, ax: Any = None) -> Any:
    """The samples of a `noise_study` in the complex plane: the first input to the first output, at up to six points."""
    if study.samples is None:
        raise InputError("This study kept no samples. Run it with keep_samples=True.")
    count = min(len(study.points), 6)
    figure, axes = axes_for(ax, -(-count // 3), min(count, 3), 3.2)
    samples = np.asarray(study.samples)[:2000, :, 0, 0]
    for index, each in enumerate(axes.flat[:count]):
        each.plot(
            samples[:, index].real, samples[:, index].imag, ".", markersize=2, alpha=0.4, color=MODEL, label="trials"
        )
        nominal = np.asarray(study.nominal)[index, 0, 0]
        each.plot(nominal.real, nominal.imag, "+", color=POINTS, markersize=14, label="without added noise")
        each.set(xlabel="Re", ylabel="Im")
        each.set_title(f"z = {complex(study.points[index]):.3f}", fontsize="medium")
        each.locator_params(nbins=4)
    for each in axes.flat[count:]:
        each.set_visible(False)
    finish(axes)
    return figure


def errors(study: Any, *, dt: float = NO_DT, ax: Any = None) -> Any:
    """The size of the moments of a `noise_study`, of their spread and of their bias, by frequency."""
    figure, axes = axes_for(ax, 1, height=3.4)
    frequencies = np.abs(np.angle(np.asarray(study.points))) / dt
    order = np.argsort(frequencies)
    for values, label in ((study.nominal, "moment"), (study.std, "spread"), (study.bias, "bias")):
        axes[0, 0].semilogy(
            frequencies[order], np.linalg.norm(np.asarray(values), axis=(1, 2))[order], "o-", markersize=4, label=label
        )
    axes[0, 0].set(xlabel=frequency_label(dt), ylabel="size", xscale="log" if frequencies.min() > 0 else "linear")
    finish(axes)
    return figure
