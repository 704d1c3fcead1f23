"""Figures of measured frequency responses, of continuous models, and of loops on the measured points."""

from typing import Any

import numpy as np

from jaxsylv.core import InputError
from jaxsylv.data import FrequencyResponse, as_response, is_response
from jaxsylv.reduction.responses import ResponseReduction
from jaxsylv.systems import Matrices, StateSpace, points_at

from ._axes import DATA, MODEL, MOST_PANELS, POINTS, axes_for, finish, plain_label

_DRAWS, _STEP_ROWS = 100, 1000


def find_samples(result: Any) -> FrequencyResponse | None:
    """The measured response that a result came from, or that it is."""
    found = [
        each for each in (result, getattr(result, "data", None), getattr(result, "response", None)) if is_response(each)
    ]
    return as_response(found[0]) if found else None


def is_of_response(result: Any) -> bool:
    """Whether a figure of this belongs here: a measured response, a result from one, or a continuous system."""
    return find_samples(result) is not None or (isinstance(result, StateSpace) and not result.dt)


def respond_each(system: StateSpace, omega: np.ndarray) -> np.ndarray:
    """`(members, frequencies, outputs, inputs)`, for a system or a batch, dead time included."""
    rational = getattr(system, "rational", system)
    matrices = [each.reshape(-1, *each.shape[-2:]) for each in Matrices.of(rational)] if rational.order else None
    if matrices is None:
        return np.asarray(system.frequency_response(omega))[None]
    responses = np.array(
        [Matrices(*each).transfer(points_at(omega, system.dt)) for each in zip(*matrices, strict=True)]
    )
    late = (
        np.multiply(getattr(system, "delay", 0), system.dt)
        if system.dead_time is None
        else np.asarray(system.dead_time)
    )
    return responses * np.exp(
        -1j * omega[:, None, None] * (late if system.dead_time is None else late.reshape(-1, 1, 1, 1))
    )


def choose_frequencies(poles: np.ndarray, data: FrequencyResponse | None = None) -> np.ndarray:
    """Over the data's band, or else a decade beyond these continuous poles; and through each resonance."""
    sizes = np.abs(poles[poles != 0]) if np.any(poles) else np.ones(1)
    if data is None:
        low, high = max(sizes.min(), 1e-6 * sizes.max()) / 10, 10 * sizes.max()
    else:
        low, high = np.asarray(data.omega)[np.asarray(data.omega) > 0][[0, -1]]
    near = (np.abs(poles.imag) + np.linspace(-3, 3, 25)[:, None] * poles.real).ravel()
    return np.unique(np.r_[np.geomspace(low, high, 500), np.linspace(low, high, 300), near.clip(low, high)])


def _list_rates(model: StateSpace) -> np.ndarray:
    poles = np.asarray(getattr(model, "rational", model).poles()).astype(complex)
    return np.log(poles[poles != 0]) / model.dt if model.dt else poles


@np.errstate(all="ignore")
def draw_bode(result: Any, reference: StateSpace | None, confidence: float, ax: Any) -> Any:
    """See `bode`: the samples, the model and the size of their difference."""
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, not {confidence}.")
    data, model = find_samples(result), result if isinstance(result, StateSpace) else getattr(result, "model", None)
    named: Any = model if data is None else data
    omega = choose_frequencies(np.zeros(0) if model is None else _list_rates(model), data)
    curves = {
        name: respond_each(each, omega)[0]
        for name, each in (("model", model), ("reference", reference))
        if each is not None
    }
    ratios = None
    if isinstance(result, ResponseReduction):
        ratios = np.log(respond_each(result.draw(0, _DRAWS), omega) / curves["model"])
    errors = (
        None
        if data is None or model is None
        else np.asarray(data.response) - respond_each(model, np.asarray(data.omega))[0]
    )
    rows, columns = (min(len(names), MOST_PANELS) for names in (named.output_names, named.input_names))
    figure, axes = axes_for(ax, 2 * rows, columns, 2.6 if rows == 1 else 2.0, sharex=True)

    for row, column in np.ndindex(rows, columns):
        (gain, phase), turns = axes[2 * row : 2 * row + 2, column], {}
        for (name, values), style in zip(
            curves.items(), ({"color": MODEL}, {"color": "k", "linestyle": "--"}), strict=False
        ):
            # The phase starts between −225° and 135°, so that a free mass is drawn at −180°.
            turns[name] = np.unwrap(np.angle((1 + 1j) * values[:, row, column])) - np.pi / 4
            gain.plot(omega, np.abs(values[:, row, column]), label=name, linewidth=1.2, zorder=3, **style)
            phase.plot(omega, np.degrees(turns[name]), linewidth=1.2, zorder=3, **style)
        if ratios is not None:
            ends = [(1 - confidence) / 2, (1 + confidence) / 2]
            shade = {"color": MODEL, "alpha": 0.25, "linewidth": 0}
            sizes, angles = (
                np.quantile(part[..., row, column].clip(-3, 3), ends, axis=0) for part in (ratios.real, ratios.imag)
            )
            gain.fill_between(
                omega, *np.abs(curves["model"][:, row, column]) * np.exp(sizes), label="plausible plants", **shade
            )
            phase.fill_between(omega, *np.degrees(turns["model"] + angles), **shade)
        if data is not None:
            _draw_samples(
                gain, phase, result, data, (row, column), (omega, turns["model"]) if "model" in turns else None
            )
        if data is not None and errors is not None:
            gain.set_yscale("log")
            bottom, top = gain.get_ylim()
            gain.plot(data.omega, np.abs(errors[:, row, column]), color="C1", linewidth=0.6, label="error", zorder=1)
            gain.set_ylim(max(min(bottom, np.median(np.abs(errors[:, row, column])) / 5), 1e-3 * bottom), top)
        gain.set_title(
            f"{plain_label(named.input_names[column])} → {plain_label(named.output_names[row])}", fontsize="medium", y=1
        )
    _label_bode(axes, omega)
    return figure


def _draw_samples(
    gain: Any, phase: Any, result: Any, data: FrequencyResponse, place: tuple[int, int], guide: Any
) -> None:
    """Their phases are put on the same turn as the `guide`, which is the model's."""
    omega, values = np.asarray(data.omega), np.asarray(data.response)[:, place[0], place[1]]
    angles = np.angle(values)
    angles = (
        np.unwrap(angles)
        if guide is None
        else angles - 2 * np.pi * np.round((angles - np.interp(omega, *guide)) / (2 * np.pi))
    )
    groups = [
        (omega > 0, {"color": DATA, "marker": ".", "markersize": 4 if len(omega) < 400 else 2, "label": "measured"})
    ]
    if getattr(result, "interpolates", False):
        chosen = np.isin(omega, np.asarray(result.selection.omega))
        groups.append((chosen, {"color": POINTS, "marker": "^", "zorder": 4, "label": "point"}))
    for shown, style in groups:
        gain.plot(omega[shown], np.abs(values[shown]), linestyle="", **style)
        phase.plot(omega[shown], np.degrees(angles[shown]), linestyle="", **style)


def _label_bode(axes: np.ndarray, omega: np.ndarray) -> None:
    from matplotlib.ticker import NullLocator

    for each in axes.flat:
        each.set(xscale="log" if omega[-1] > 10 * omega[0] else "linear", xlim=omega[[0, -1]])
        each.xaxis.set_minor_locator(NullLocator())
    for each in axes[::2].flat:
        each.set_yscale("log")
        each.yaxis.set_minor_locator(NullLocator())
    for row, each in enumerate(axes[:, 0]):
        each.set_ylabel("phase (°)" if row % 2 else "gain")
    for each in axes[-1]:
        each.set_xlabel("frequency (rad/s)")
    finish(axes)


def sample_for_step(result: Any) -> StateSpace:
    """A model of a response, or a continuous system, sampled finely enough to draw its step response.

    Modes that are far slower than the band would hide all that was measured, so they do not set the time shown.
    """
    model, data = getattr(result, "model", result), find_samples(result)
    if not isinstance(model, StateSpace):
        raise InputError("step needs a model. Call reduce on this response first.")
    if model.dt:
        return model
    rates = _list_rates(model)
    slowest = 1e-4 * np.abs(rates).max(initial=0) if data is None else choose_frequencies(rates, data)[0] / 10
    decay = max(np.abs(rates.real).min(initial=np.inf), slowest)
    return model.sample((4 / decay if 0 < decay < np.inf else 1) / _STEP_ROWS + float(model.dead_time or 0) / 200)


def draw_imaginary_axis(ax: Any) -> None:
    """Turn axes that were opened for the z-plane into those of the s-plane."""
    ax.axvline(0, color=DATA, linewidth=1)
    ax.set(xlabel="Re s (1/s)", ylabel="Im s (rad/s)", aspect="auto")


def nyquist(design: Any, *, ax: Any = None) -> Any:
    """The loop of a regulator from a frequency response around −1: on the model, and at the measured points.

    The circle's radius is 1 over the peak sensitivity on the points. Several loops show their eigenvalues.
    """
    if not hasattr(design, "sweep_loop"):
        raise InputError("nyquist takes a design of regulate from a frequency response. For others, see sensitivity.")
    (_, model), (_, measured) = design.sweep_loop()
    figure, axes = axes_for(ax, 1, height=5.0)
    plane, single, peak = axes[0, 0], model.shape[1] == 1, float(design.measured_margins.peak_sensitivity)
    model, measured = (np.linalg.eigvals(each).ravel() for each in (model, measured))
    plane.plot(model.real, model.imag, "-" if single else ",", color=MODEL, linewidth=1.2, label="model")
    plane.plot(measured.real, measured.imag, ".", color=DATA, markersize=4, label="measured")
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200)) / peak - 1
    plane.plot(circle.real, circle.imag, ":", color=POINTS, label=f"peak sensitivity {peak:.3g} on the points")
    plane.plot(-1, 0, "+", color=POINTS, markersize=10)
    plane.set(xlabel="Re L", ylabel="Im L", xlim=(-3, 2), ylim=(-2.2, 1.8), aspect="equal")
    finish(axes, "upper right")
    return figure
