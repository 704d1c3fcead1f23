"""A model in the time domain: its simulation of a record, its step response and its residuals."""

from typing import Any

import numpy as np

from jaxsylv.core import InputError, on_host
from jaxsylv.data import Records, find_good
from jaxsylv.estimation import draw_plants, matching_signals
from jaxsylv.reduction import Reduction, screen_like, whiten_errors
from jaxsylv.systems import Matrices, best_simulation, observability

from ._axes import DATA, MODEL, MOST_PANELS, POINTS, axes_for, finish, plain_label, time_label

_MOST_SIMULATED, _MOST_SWINGS = 20_000, 60


def simulation(model: Any, record: Records, *, ax: Any = None) -> Any:
    """Measured against simulated outputs, with the initial state and offsets fitted as in `fit_score`.

    Each output has a stretch that is short enough to read, beside the error over the whole record. Given one column
    of axes, it draws the stretch alone. A result of `reduce` has its bad samples left out, and shaded.
    """
    result, model = model, getattr(model, "model", model)
    signals, system = matching_signals(model, record), Matrices.of(model)
    good = [np.ones(len(y), bool) for _, y in signals]
    if isinstance(result, Reduction) and result.procedure is not None and not result.procedure.layout.states:
        screened = screen_like(result, record)
        signals, good = matching_signals(model, screened), [np.asarray(find_good(each)) for each in screened]
    parts = [
        (u[-_MOST_SIMULATED:], y[-_MOST_SIMULATED:], marks[-_MOST_SIMULATED:])
        for (u, y), marks in zip(signals, good, strict=True)
    ]
    simulated = np.vstack([best_simulation(system, *each) for each in parts])
    measured = np.vstack([np.where(marks[:, None], y, np.nan) for _, y, marks in parts])
    rows, time, shown = (
        min(len(model.C), 2 * MOST_PANELS),
        model.dt * np.arange(len(measured)),
        _choose_stretch(simulated),
    )
    figure, axes = axes_for(ax, rows, 1 if ax is not None and np.size(ax) == rows else 2, sharex="col")
    for row, (stretch, *whole) in enumerate(axes):
        stretch.plot(time[shown], measured[shown, row], color=DATA, linewidth=1, label="measured")
        stretch.plot(time[shown], simulated[shown, row], color=MODEL, linewidth=1, label="simulated")
        stretch.set_ylabel(plain_label(model.output_names[row]))
        for each in whole:
            each.plot(time, measured[:, row] - simulated[:, row], color=DATA, linewidth=0.6)
            each.axvspan(
                time[shown][0], time[shown][-1], color=MODEL, alpha=0.1 * (len(time[shown]) < len(time)), linewidth=0
            )
            each.fill_between(
                time, 0, 1, np.isnan(measured[:, row]), color=POINTS, alpha=0.25, transform=each.get_xaxis_transform()
            )
            each.set_ylabel("measured − simulated")
            for end in np.cumsum([len(y) for _, y, _ in parts])[:-1]:
                each.axvline(model.dt * end, color="k", linestyle=":")
    for each in axes[-1]:
        each.set_xlabel(time_label(model.dt))
    finish(axes)
    return figure


def _choose_stretch(signals: np.ndarray) -> slice:
    """The busiest stretch in which the signals turn no more often than a panel can show."""
    moves = np.diff(signals, axis=0) / (np.ptp(signals, axis=0) + 1e-300)
    swings = np.abs(moves).sum(axis=0).max()
    length = int(np.clip(len(signals) * _MOST_SWINGS / 3 / (swings + 1e-300), min(100, len(signals)), len(signals)))
    activity = np.r_[0, np.cumsum(np.abs(moves).sum(axis=1))]
    start = int(np.argmax(activity[length - 1 :] - activity[: len(activity) - length + 1]))
    return slice(start, start + length)


def step(result: Any, *, confidence: float = 0.95, ax: Any = None) -> Any:
    """The response to a unit step of each of the first four inputs, until it settles.

    A result of `reduce` has the band of its plausible plants.
    """
    model, estimate = getattr(result, "model", result), on_host(getattr(result, "estimate", None))
    if not hasattr(model, "A") or not 0 < confidence < 1:
        raise InputError("step takes a result of reduce or tune, or a StateSpace; and a confidence under 1.")
    system, delay = Matrices.of(model), getattr(result, "delay", ()) or (0,) * model.B.shape[1]
    samples = max(delay) + int(np.clip(5 / max(abs(np.log(max(system.radius, 1e-3))), 1e-3), 20, 5000))
    nominal, time = _respond_to_step(system, samples), model.dt * np.arange(samples)
    drawn = (
        []
        if estimate is None
        else [_respond_to_step(Matrices(*each), samples) for each in zip(*draw_plants(estimate, 200), strict=True)]
    )
    rows, columns = (min(size, MOST_PANELS) for size in system.D.shape)
    figure, axes = axes_for(ax, rows, columns, 3.4 if rows == 1 else 2.4, sharex=True)
    for (row, column), each in np.ndenumerate(axes):
        each.plot(
            time,
            nominal[:, row, column],
            color=MODEL,
            drawstyle="steps-post" if samples < 60 else "default",
            label="model",
        )
        if drawn:
            band = np.quantile(
                [one[:, row, column] for one in drawn], [(1 - confidence) / 2, (1 + confidence) / 2], axis=0
            )
            low, high = np.pad(band, ((0, 0), (delay[column], 0)))[:, :samples]
            span = np.abs(nominal[:, row, column]).max()
            each.fill_between(
                time,
                *np.clip([low, high], -3 * span, 3 * span),
                color=MODEL,
                alpha=0.25,
                linewidth=0,
                step="post" if samples < 60 else None,
                label=f"{confidence:.0%} of plausible plants",
            )
        each.set_title(
            f"{plain_label(model.input_names[column])} → {plain_label(model.output_names[row])}", fontsize="medium", y=1
        )
    for each in axes[-1]:
        each.set_xlabel(time_label(model.dt))
    for each in axes[:, 0]:
        each.set_ylabel("response to a unit step")
    finish(axes)
    return figure


@np.errstate(all="ignore")
def _respond_to_step(system: Matrices, samples: int) -> np.ndarray:
    markov = np.concatenate([system.D[None], observability(system.A, system.C, samples - 1) @ system.B])
    return np.nan_to_num(np.cumsum(markov, axis=0))


def residuals(result: Any, record: Records, *, ax: Any = None) -> Any:
    """The correlations of a model's whitened errors: with their own past, and with each input's.

    For a good model they stay inside the band, which chance leaves once in a hundred. Correlation with past inputs
    means that the model is too simple; with later ones, at negative lags, that the log was taken under feedback.
    """
    if not isinstance(result, Reduction) or result.estimate is None:
        raise InputError("residuals takes a concrete result of reduce that is ok, and the record.")
    errors, inputs = whiten_errors(result, record)
    model, lags = result.model, np.arange(-min(30, errors.shape[1] // 4), min(60, errors.shape[1] // 4) + 1)
    figure, axes = axes_for(ax, min(len(errors), MOST_PANELS), 2, sharex="col")
    for error, name, (own, across) in zip(errors, model.output_names, axes, strict=False):
        itself = _correlate(error, error, lags)
        own.stem(lags[lags > 0], itself[lags > 0], linefmt=MODEL, markerfmt=".", basefmt=" ")
        own.axhspan(*np.array([-2.58, 2.58]) / np.sqrt(len(error)), color=DATA, alpha=0.2, linewidth=0)
        own.set_ylabel(f"{plain_label(name)}: autocorrelation")
        for u, source in list(zip(inputs, model.input_names, strict=True))[:10]:
            across.plot(lags, _correlate(error, u, lags), linewidth=1, label=plain_label(source))
        # Bartlett's formula: the two signals' own correlations widen the band.
        spread = np.sqrt(max(max(itself @ _correlate(u, u, lags) for u in inputs), 1) / len(error))
        across.axhspan(-2.58 * spread, 2.58 * spread, color=DATA, alpha=0.2, linewidth=0)
        across.set_ylabel("correlation with input")
    for each in axes[-1]:
        each.set_xlabel("lag (samples, beyond any dead time)" if any(result.delay) else "lag (samples)")
    finish(axes[:, ::-1])
    return figure


def _correlate(later: np.ndarray, earlier: np.ndarray, lags: np.ndarray) -> np.ndarray:
    later, earlier, size = later - later.mean(), earlier - earlier.mean(), 2 * len(later)
    sums = np.fft.irfft(np.fft.rfft(later, size) * np.fft.rfft(earlier, size).conj(), size)
    return sums[lags] / (np.linalg.norm(later) * np.linalg.norm(earlier) + 1e-300)
