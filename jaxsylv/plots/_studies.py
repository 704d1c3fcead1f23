"""Figures of many systems at once: the trials of a study, or plausible plants."""

from typing import Any

import numpy as np

from jaxsylv.core import InputError
from jaxsylv.systems import Matrices, StateSpace, points_at

from ._axes import MODEL, MOST_PANELS, POINTS, axes_for, finish, frequency_label, plain_label
from ._bode import BodePanel, choose_angles, label_axes
from ._figures import draw_unit_circle, open_z_plane
from ._responses import choose_frequencies

_MOST_DRAWN = 1000
# Of large systems fewer are drawn: at most this many, times the cube of their order.
_MOST_WORK = 2e7
_NOMINAL = "without added noise"


def _take_samples(study: Any) -> Any:
    samples = getattr(study, "samples", study)
    if samples is None:
        raise InputError("This study kept no samples. Run it with keep_samples=True.")
    return samples


def _list_systems(study: Any) -> tuple[StateSpace, list[Matrices]]:
    """The batch of systems, and its first members that did not fail."""
    samples = _take_samples(study)
    batch = getattr(samples, "model", samples)
    if not isinstance(batch, StateSpace) or batch.A.ndim != 3:
        raise InputError("This plot takes a study that returns a StateSpace or a reduction, or a batch of systems.")
    matrices = [np.asarray(each, float) for each in (batch.A, batch.B, batch.C, batch.D)]
    good = np.flatnonzero(np.all([np.isfinite(each).all(axis=(1, 2)) for each in matrices], axis=0))
    if not len(good):
        raise InputError("Every trial failed, so there is nothing to draw. See the study's statuses.")
    count = int(np.clip(_MOST_WORK / max(batch.order, 1) ** 3, 50, _MOST_DRAWN))
    return batch, [Matrices(*(each[trial] for each in matrices)) for trial in good[:count]]


def pole_cloud(study: Any, *, nominal: StateSpace | None = None, ax: Any = None) -> Any:
    """The poles of up to a thousand systems.

    Args:
        study: From `monte_carlo`, of a function that returns a `StateSpace` or a reduction; or a batch of systems.
        nominal: The system without added noise, to mark.
    """
    batch, systems = _list_systems(study)
    figure, axes = open_z_plane(ax)
    poles = np.concatenate([np.linalg.eigvals(each.A) for each in systems])
    axes[0, 0].plot(poles.real, poles.imag, ".", markersize=3, alpha=0.3, color=MODEL, label=f"{len(systems):,} trials")
    if nominal is not None:
        own = np.asarray(nominal.poles())
        axes[0, 0].plot(own.real, own.imag, "x", color=POINTS, label=_NOMINAL)
    draw_unit_circle(axes[0, 0], fit=True, dt=batch.dt)
    finish(axes)
    return figure


@np.errstate(all="ignore")
def bode_band(study: Any, *, nominal: StateSpace | None = None, confidence: float = 0.95, ax: Any = None) -> Any:
    """The median gain and phase of many systems, the band that holds this share of them, and the relative spread.

    It shows the first four outputs and inputs. `study` and `nominal` are as for `pole_cloud`.
    """
    if not 0 < confidence < 1:
        raise InputError(f"confidence is a probability, so it must lie between 0 and 1, not {confidence}.")
    batch, systems = _list_systems(study)
    guide = systems[0] if nominal is None else Matrices.of(nominal)
    if guide.D.shape != systems[0].D.shape:
        raise InputError("nominal has other inputs or outputs than the study's systems.")
    angles = choose_angles(guide, None, np.zeros(0), 0) if batch.dt else choose_frequencies(np.linalg.eigvals(guide.A))
    dt = batch.dt or 1.0  # In continuous time, the angles are the frequencies themselves.
    points = points_at(angles / dt, batch.dt)
    centre, responses = guide.transfer(points), np.array([each.transfer(points) for each in systems])
    shown = np.minimum(guide.D.shape, MOST_PANELS)
    figure, axes = axes_for(ax, 3 * shown[0], shown[1], 2.0 if shown[0] == 1 else 1.6, sharex=True)
    for place in np.ndindex(*shown):
        own, trials = centre[:, *place], responses[:, :, *place]
        gain, phase, relative = axes[3 * place[0] :, place[1]][:3]
        panel = BodePanel(gain, phase, dt, (angles, np.unwrap(np.angle(own))))
        _draw_band(panel, angles, own, trials, confidence)
        relative.loglog(angles / dt, trials.std(axis=0) / abs(own), color=MODEL, label="spread")
        if nominal is not None:
            panel.line(angles, own, color=POINTS, linestyle="--", linewidth=1, label=_NOMINAL)
            relative.loglog(angles / dt, abs(trials.mean(axis=0) / own - 1), color=POINTS, label="bias")
        names = plain_label(batch.input_names[place[1]]), plain_label(batch.output_names[place[0]])
        panel.gain.set_title(" → ".join(names), fontsize="medium", y=1)
    _label_band_axes(axes, angles / dt, frequency_label(batch.dt))
    return figure


def _draw_band(panel: BodePanel, angles: np.ndarray, centre: np.ndarray, trials: np.ndarray, confidence: float) -> None:
    """Quantiles of the gain and of the phase, each taken relative to `centre` so that no phase wraps."""
    ratios, levels = np.log(trials / centre), [(1 - confidence) / 2, 0.5, (1 + confidence) / 2]
    low, median, high = np.quantile(ratios.real, levels, axis=0) + 1j * np.quantile(ratios.imag, levels, axis=0)
    panel.envelope(angles, centre, np.array([low, high]), color=MODEL, label=f"{confidence:.0%} of the trials")
    panel.line(angles, centre * np.exp(median), color=MODEL, linewidth=1, label="median")


def _label_band_axes(axes: np.ndarray, frequencies: np.ndarray, label: str) -> None:
    from matplotlib.ticker import FormatStrFormatter, NullLocator

    label_axes(np.delete(axes, np.s_[2::3], axis=0), frequencies[0], frequencies[-1], "")
    for each in axes[2::3].flat:
        each.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        each.xaxis.set_minor_locator(NullLocator())
    for each in axes[2::3, 0]:
        each.set_ylabel("relative error")
    for each in axes[-1]:
        each.set_xlabel(label)
    finish(axes, "lower left")
    axes[2, 0].legend(fontsize="small")


def margin_spread(study: Any, *, nominal: Any = None, ax: Any = None) -> Any:
    """Histograms of the peak sensitivity and of the gain, phase and delay margins.

    Args:
        study: From `monte_carlo`, of a function that returns a design's `margins`; or a batch of margins.
        nominal: The margins without added noise, to mark.
    """
    margins = _take_samples(study)
    if np.ndim(getattr(margins, "peak_sensitivity", 0.0)) != 1:
        raise InputError("This plot takes a study that returns a design's margins.")
    labels = {
        "peak_sensitivity": "peak sensitivity",
        "gain_margin": "gain margin (factor)",
        "phase_margin": "phase margin (°)",
        "delay_margin": f"delay margin ({margins.units.time})",
    }
    figure, axes = axes_for(ax, 2, 2)
    for each, (name, label) in zip(axes.flat, labels.items(), strict=True):
        _draw_histogram(each, np.asarray(getattr(margins, name)))
        if nominal is not None and np.isfinite(getattr(nominal, name)):
            each.axvline(float(getattr(nominal, name)), color=POINTS, linestyle="--", label=_NOMINAL)
        each.set(xlabel=label, ylabel="trials")
    finish(axes)
    return figure


def _draw_histogram(ax: Any, values: np.ndarray) -> None:
    finite, infinite = values[np.isfinite(values)], np.isinf(values).sum()
    if len(finite):
        padding = 1e-6 * np.abs(finite).max() + 1e-12  # Equal values would leave the bins no width.
        ax.hist(finite, np.linspace(finite.min() - padding, finite.max() + padding, 41), color=MODEL)
    if infinite:
        ax.set_title(f"infinite in {infinite:,} trials", fontsize="medium")
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(axis="x", nbins=5)
    ax.locator_params(axis="y", integer=True)
