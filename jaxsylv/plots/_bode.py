"""Bode plots with confidence bands."""

import dataclasses
from typing import Any

import numpy as np

from jaxsylv.core import NO_DT, InputError
from jaxsylv.estimation import sample_responses
from jaxsylv.systems import Matrices, StateSpace

from ._axes import DATA, MODEL, MOST_PANELS, POINTS, axes_for, finish, frequency_label, plain_label
from ._plants import list_plants
from ._responses import draw_bode, is_of_response

_MOST_INPUTS = 10
# In radians. Beyond this, a dead time's phase would hide all else.
_MOST_PHASE = 30


@dataclasses.dataclass(frozen=True)
class BodePanel:
    """The gain and phase axes of one input and output. Phases are drawn on the same turn as `guide`, the model's."""

    gain: Any
    phase: Any
    dt: float
    guide: tuple[np.ndarray, np.ndarray] | None

    def _degrees(self, angles: np.ndarray, values: np.ndarray) -> np.ndarray:
        raw = np.angle(values)
        if self.guide is None:
            raw[np.isfinite(raw)] = np.unwrap(raw[np.isfinite(raw)])
            return np.degrees(raw)
        return np.degrees(raw - 2 * np.pi * np.round((raw - np.interp(angles, *self.guide)) / (2 * np.pi)))

    def line(self, angles: np.ndarray, values: np.ndarray, **style: Any) -> None:
        self.gain.plot(angles / self.dt, np.abs(values), **style)
        self.phase.plot(angles / self.dt, self._degrees(angles, values), **style)

    def band(self, angles: np.ndarray, values: np.ndarray, radius: np.ndarray, **style: Any) -> None:
        size, centre = np.abs(values), self._degrees(angles, values)
        turn = np.degrees(np.where(radius < size, np.arcsin(np.minimum(radius / np.maximum(size, 1e-300), 1)), np.pi))
        style |= {"alpha": 0.25, "linewidth": 0}
        self.gain.fill_between(angles / self.dt, np.maximum(size - radius, size / 10), size + radius, **style)
        self.phase.fill_between(angles / self.dt, centre - turn, centre + turn, **style)

    def envelope(self, angles: np.ndarray, values: np.ndarray, log_ratios: np.ndarray, **style: Any) -> None:
        style |= {"alpha": 0.25, "linewidth": 0}
        self.gain.fill_between(angles / self.dt, *(np.abs(values) * np.exp(log_ratios.real)), **style)
        self.phase.fill_between(
            angles / self.dt, *(self._degrees(angles, values) + np.degrees(log_ratios.imag)), **style
        )


def bode(
    result: Any,
    *,
    reference: StateSpace | None = None,
    dt: float | None = None,
    confidence: float = 0.95,
    ax: Any = None,
) -> Any:
    """Gain over phase for each of the first four outputs. Two inputs get a column each; more share one, by colour.

    Args:
        result: From `reduce` or `tune`, whose model is drawn over the data's response, with its points marked at their
            angles; or `moments` on the unit circle; or a `StateSpace`. The data's response has a confidence band,
            and so has a model from `reduce`: that of its plausible plants. A `FrequencyResponse` is drawn as its
            samples, and a model of one with its error too.
        reference: Another system to draw, such as the true one.
        dt: For bare moments, the sample time.
    """
    if is_of_response(result):
        return draw_bode(result, reference, confidence, ax)
    model = result if isinstance(result, StateSpace) else getattr(result, "model", None)
    response: Any = getattr(result, "response", result if hasattr(result, "standard_errors") else None)
    if (model is None and response is None) or not 0 < confidence < 1:
        raise InputError("bode takes a result of reduce, tune or moments, or a StateSpace; and a confidence under 1.")
    dt = model.dt if model is not None else dt or (reference.dt if reference is not None else NO_DT)
    interpolates = model is not None and model is not result and getattr(result, "interpolates", True)
    points = np.asarray(result.points) if interpolates else np.zeros(0, complex)
    marked, repeats = np.unique(np.round(np.abs(np.angle(points[points.imag >= 0])), 12), return_counts=True)
    angles = choose_angles(model, response, marked, max(getattr(result, "delay", ()), default=0))
    marked = np.clip(marked, angles[0], angles[-1])
    true, own = (
        None if each is None else sample_responses(list_plants(each, 0)[:1], np.exp(1j * angles))[0]
        for each in (reference, model)
    )
    data = None if response is None else _measured(response, angles[0], angles[-1], confidence)
    spread = _spread_plausibly(result, angles, confidence)
    outputs, inputs = (model.D if model is not None else response.values).shape[-2:]
    shared = inputs > 2
    figure, axes = axes_for(
        ax, 2 * min(outputs, MOST_PANELS), 1 if shared else inputs, 2.4 if outputs == 1 else 1.9, sharex=True
    )

    for row, column in np.ndindex(len(axes) // 2, min(inputs, _MOST_INPUTS)):
        leading = true if own is None else own
        guide = None if leading is None else (angles, np.unwrap(np.angle(leading[:, row, column])))
        panel = BodePanel(axes[2 * row, 0 if shared else column], axes[2 * row + 1, 0 if shared else column], dt, guide)
        colour, named = f"C{column}" if shared else MODEL, not shared or column == 0
        if data is not None:
            at, values, radius = data[0], data[1][:, row, column], data[2][:, row, column]
            panel.band(
                at, values, radius, color=colour if shared else DATA, label=f"data, {confidence:.0%} band" * named
            )
            panel.line(at, values, color=colour if shared else DATA, linewidth=0.6)
        if true is not None:
            panel.line(angles, true[:, row, column], color="k", label="reference" * named)
        if model is None or own is None:
            continue
        source, target = plain_label(model.input_names[column]), plain_label(model.output_names[row])
        label = f"model, from {source}" if shared else "model"
        panel.line(angles, own[:, row, column], color=colour, label=label, linestyle="-" if true is None else "--")
        if spread is not None:
            panel.envelope(
                angles, own[:, row, column], spread[..., row, column], color=colour, label="plausible plants" * named
            )
        panel.gain.set_title(f"→ {target}" if shared else f"{source} → {target}", fontsize="medium", y=1)
        for chosen, marker, label in ((repeats == 1, "^", "point"), (repeats > 1, "s", "several points")):
            if chosen.any():
                values = own[np.searchsorted(angles, marked[chosen]), row, column]
                marks = {"color": POINTS, "marker": marker, "linestyle": "", "clip_on": False, "zorder": 3}
                panel.line(marked[chosen], values, label=label * named, **marks)
    label_axes(axes, angles[0] / dt, angles[-1] / dt, frequency_label(dt))
    finish(axes, "lower left")
    return figure


@np.errstate(all="ignore")
def _spread_plausibly(result: Any, angles: np.ndarray, confidence: float) -> np.ndarray | None:
    """The low and high quantiles of the log of the plausible plants' response over the model's."""
    if getattr(result, "estimate", None) is None:
        return None
    (own, drawn), points = list_plants(result, 100), np.exp(1j * angles)
    ratios = np.log(sample_responses(drawn, points) / sample_responses([own], points))
    ends = [(1 - confidence) / 2, (1 + confidence) / 2]
    return np.quantile(np.clip(ratios.real, -3, 3), ends, axis=0) + 1j * np.quantile(ratios.imag, ends, axis=0)


def choose_angles(model: StateSpace | Matrices | None, response: Any, marked: np.ndarray, delay: int) -> np.ndarray:
    """From a decade under the slowest pole or point, and through each resonance and point."""
    if model is None:
        given = np.abs(np.angle(np.asarray(response.points)))
        return np.geomspace(given[given > 0].min(initial=1), np.pi, 300)
    poles = np.linalg.eigvals(np.asarray(getattr(model, "rational", model).A)).astype(complex)
    rates = np.abs(np.log(poles[(np.abs(poles) > 1e-9) & (poles != 1)]))
    low = max(np.min(np.r_[rates, marked[marked > 0], 0.3, 1 / max(delay, 1)]) / 10, 1e-9)
    high = min(np.pi, _MOST_PHASE / max(delay, 1))
    every = np.r_[
        np.geomspace(low, high, 300), np.linspace(0, high, int(delay * high)), marked, np.abs(np.angle(poles))
    ]
    return np.unique(np.clip(every, low, high))


def _measured(response: Any, low: float, high: float, confidence: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The moments' angles, in order, with their values on the upper half circle and the radii of their discs."""
    points, values, errors = (np.asarray(each) for each in (response.points, response.values, response.standard_errors))
    angles = np.abs(np.angle(points))
    order = np.argsort(angles)[(np.sort(angles) >= low * (1 - 1e-9)) & (np.sort(angles) <= high * (1 + 1e-9))]
    values = np.where(points.imag[:, None, None] < 0, values.conj(), values)
    return angles[order], values[order], errors[order] * np.sqrt(-np.log1p(-confidence))


def label_axes(axes: np.ndarray, low: float, high: float, label: str) -> None:
    """Few, plain ticks, which otherwise take most of the time to draw."""
    from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

    for gain, phase in zip(axes[::2].flat, axes[1::2].flat, strict=True):
        gain.set(xscale="log", yscale="log", xlim=(low, high))
        phase.set(xscale="log", xlim=(low, high))
        bottom, top = gain.get_ylim()
        gain.set_ylim(min(bottom, top / 30), top)
        phase.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        for axis in (gain.xaxis, gain.yaxis, phase.xaxis):
            axis.set_major_locator(LogLocator(numticks=6))
            axis.set_minor_locator(NullLocator())
            axis.set_major_formatter(FormatStrFormatter("%g"))
    for row, each in enumerate(axes[:, 0]):
        each.set_ylabel("phase (°)" if row % 2 else "gain")
    for each in axes[-1]:
        each.set_xlabel(label)
