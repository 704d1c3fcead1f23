"""A test beside its fitted curve, and the gains of a plant that is not linear."""

from typing import Any

import numpy as np

from jaxsylv.core import InputError, on_host
from jaxsylv.data import Record, Records, as_records, find_good, find_valid
from jaxsylv.estimation import Bend, average, average_valid, level_before, simulate_freely
from jaxsylv.reduction import Reduction, screen_like

from ._axes import DATA, MODEL, MOST_PANELS, POINTS, axes_for, finish, plain_label, time_label

_MOST_POINTS, _MOST_INPUTS = 10_000, 8


def fit(result: Any, record: Records, *, ax: Any = None) -> Any:
    """The record in its own values, with the model's curve over each output, and the inputs below.

    The curve is the response from rest if the model was fitted so, and otherwise that from the best initial state.
    Readings that were left out are marked. Several experiments follow one another.
    """
    if not isinstance(result, Reduction) or result.estimate is None:
        raise InputError("fit takes a concrete result of reduce that is ok, and the record.")
    model, estimate, screened = result.model, on_host(result.estimate), on_host(screen_like(result, record))
    outputs = min(len(model.output_names), MOST_PANELS)
    figure, axes = axes_for(ax, outputs + 1, 1, 2.2, sharex=True)
    start = 0
    for logged, own, errors in zip(as_records(record), screened, estimate.list_errors(screened), strict=True):
        time, shown = model.dt * (start + np.arange(own.samples)), np.s_[:: own.samples // _MOST_POINTS + 1]
        valid, y = np.asarray(find_valid(own)), np.asarray(own.y if logged.y is None else logged.y)
        fitted = average_valid(np.asarray(own.y).T, valid.T, estimate.block)[0] - errors * estimate.units.y[:, None]
        curves = _trace_model(result, own, fitted)
        for row, each in enumerate(axes[:outputs, 0]):
            _draw_readings(each, time[shown], y[shown, row], valid[shown, row])
            each.plot(time[shown], curves[shown, row], color=MODEL, label="model")
            if estimate.drifts:
                each.plot(average(time, estimate.block), fitted[row], "--", color="C1", label="model and drift")
            each.set_ylabel(plain_label(model.output_names[row]))
        _draw_inputs(axes[-1, 0], np.r_[time[0], time[shown]], np.vstack([level_before(own), own.u[shown]]), own)
        start += own.samples
    axes[-1, 0].set_xlabel(time_label(model.dt))
    for each in axes.flat:
        each.grid(alpha=0.3)
    for each in (axes[0, 0], axes[-1, 0])[: 1 + (len(model.input_names) > 1)]:
        entries = dict(zip(*each.get_legend_handles_labels()[::-1], strict=True))
        each.legend(entries.values(), entries.keys(), fontsize="small")
    return figure


def _trace_model(result: Any, record: Record, fitted: np.ndarray) -> np.ndarray:
    """The model's outputs. From rest, their level is the one that all that was `fitted` has at its first reading."""
    u, y, estimate = np.asarray(record.u, float), np.asarray(record.y, float), result.estimate
    if not estimate.at_rest:
        return simulate_freely(result.model, u, y, np.asarray(find_good(record)))
    response = np.asarray(result.model.simulate(record.u - level_before(record)), float)
    levels = fitted - average(response.T, estimate.block)
    return response + levels[np.arange(len(levels)), np.argmax(np.isfinite(levels), axis=1)]


def _draw_readings(ax: Any, time: np.ndarray, y: np.ndarray, valid: np.ndarray) -> None:
    """A wild reading is drawn just outside the range of the others, so that it does not set the scale."""
    ax.plot(time[valid], y[valid], ".", color=DATA, markersize=4 if len(time) < 300 else 1.5, label="measured")
    left_out = ~valid & np.isfinite(y)
    if left_out.any() and valid.any():
        room = 0.1 * np.ptp(y[valid])
        drawn = np.clip(y[left_out], y[valid].min() - room, y[valid].max() + room)
        size = 5 if left_out.sum() < 50 else 1
        ax.plot(time[left_out], drawn, "x", color=POINTS, markersize=size, alpha=0.6, label="left out")


def _draw_inputs(ax: Any, time: np.ndarray, u: np.ndarray, record: Record) -> None:
    """Several inputs have different units, so each is drawn as its change over its own range."""
    names = record.input_names[:_MOST_INPUTS]
    drawn = u if len(names) == 1 else (u - u[0]) / (np.ptp(u, axis=0) + 1e-300)
    for index, name in enumerate(names):
        ax.plot(time, drawn[:, index], color=f"C{index + 2}", drawstyle="steps-post", label=plain_label(name))
    ax.set_ylabel(plain_label(names[0]) if len(names) == 1 else "inputs' changes, to scale")


def linearity(result: Any, *, ax: Any = None) -> Any:
    """For a plant that is not linear or not steady: each gain that varies, by level, by direction or by time."""
    if not isinstance(result, Reduction) or result.linearity is None or result.linear:
        raise InputError("linearity takes a result of reduce whose `linear` is False. This one has nothing to show.")
    bends = result.linearity.bends[:MOST_PANELS]
    figure, axes = axes_for(ax, len(bends), 1, 3.0)
    for bend, each in zip(bends, axes[:, 0], strict=True):
        _draw_bend(each, bend, result.model)
    finish(axes)
    return figure


def _draw_bend(ax: Any, bend: Bend, model: Any) -> None:
    source, target = plain_label(model.input_names[bend.source]), plain_label(model.output_names[bend.output])
    gain = bend.gain / (model.dt if bend.integrates else 1)
    edges = {"level": bend.edges, "direction": np.arange(3), "time": bend.edges * model.dt}[bend.by]
    middles, doubts = (edges[1:] + edges[:-1]) / 2, 1.96 * abs(gain) * bend.errors
    ax.stairs(gain * bend.factors, edges, baseline=None, color=POINTS, linewidth=2, label="seen, with 95% intervals")
    ax.errorbar(middles, gain * bend.factors, doubts, fmt="none", color=POINTS, capsize=4)
    ax.axhline(gain, color=MODEL, linestyle="--", label="model")
    if bend.by == "direction":
        ax.set_xticks(middles, ["rises", "falls"])
    ax.set_xlabel(time_label(model.dt) if bend.by == "time" else source)
    ax.set_ylabel(f"{'slope' if bend.integrates else 'gain'} from {source} to {target}")
