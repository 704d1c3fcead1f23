"""A model in the time domain: its simulation of a record, its step response and its residuals."""

from typing import Any

import numpy as np

from jaxsylv.core import InputError, on_host
from jaxsylv.data import Records, as_records, find_good
from jaxsylv.estimation import (
    average,
    choose_disturbance,
    matching_signals,
    measure_settling,
    sample_steps,
    simulate_freely,
    spread_times,
)
from jaxsylv.reduction import Reduction, screen_like
from jaxsylv.screening import leave_out_missing
from jaxsylv.systems import StateSpace, copy_inputs

from ._axes import DATA, MODEL, MOST_PANELS, POINTS, axes_for, finish, plain_label, time_label
from ._plants import list_plants
from ._responses import is_of_response, sample_for_step

_MOST_SIMULATED, _MOST_SWINGS = 20_000, 60


def simulation(model: Any, record: Records, *, ax: Any = None) -> Any:
    """Measured against simulated outputs, with the initial state and offsets fitted as in `fit_score`.

    Each output has a stretch that is short enough to read, beside the error over the whole record. Given one column
    of axes, it draws the stretch alone. A result of `reduce` has its bad samples left out, and shaded.
    """
    result, model = model, getattr(model, "model", model)
    screened = leave_out_missing(as_records(record))
    if isinstance(result, Reduction) and result.procedure is not None and not result.procedure.layout.states:
        screened = screen_like(result, record)
    signals = matching_signals(model, screened)
    good = [np.asarray(find_good(each))[: len(y)] for each, (_, y) in zip(screened, signals, strict=True)]
    most = _MOST_SIMULATED * getattr(getattr(result, "estimate", None), "block", 1)
    parts = [(u[-most:], y[-most:], marks[-most:]) for (u, y), marks in zip(signals, good, strict=True)]
    simulated = np.vstack([simulate_freely(model, *each) for each in parts])
    measured = np.vstack([np.where(marks[:, None], y, np.nan) for _, y, marks in parts])
    rows, time, shown = (
        min(len(model.output_names), 2 * MOST_PANELS),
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
    result = sample_for_step(result) if is_of_response(result) else result
    model = getattr(result, "model", result)
    if not isinstance(model, StateSpace) or not 0 < confidence < 1:
        raise InputError("step takes a result of reduce or tune, or a StateSpace; and a confidence under 1.")
    own, plausible = list_plants(result, 200)
    times = spread_times(
        min(
            1.2 * measure_settling(own),
            50 * (100 + own.delay.max()) * getattr(getattr(result, "estimate", None), "block", 1),
        ),
        2000,
    )
    nominal, time, samples = sample_steps([own], times)[0], model.dt * times, len(times)
    drawn = sample_steps(plausible, times) if plausible else None
    rows, columns = (min(size, MOST_PANELS) for size in model.D.shape)
    figure, axes = axes_for(ax, rows, columns, 3.4 if rows == 1 else 2.4, sharex=True)
    for (row, column), each in np.ndenumerate(axes):
        each.plot(
            time,
            nominal[:, row, column],
            color=MODEL,
            drawstyle="steps-post" if samples < 60 else "default",
            label="model",
        )
        if drawn is not None:
            low, high = np.quantile(drawn[..., row, column], [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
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


def residuals(result: Any, record: Records, *, ax: Any = None) -> Any:
    """The correlations of a model's whitened errors: with their own past, and with each input's.

    For a good model they stay inside the band, which chance leaves once in a hundred. Correlation with past inputs
    means that the model is too simple; with later ones, at negative lags, that the log was taken under feedback.
    """
    if not isinstance(result, Reduction) or result.estimate is None:
        raise InputError("residuals takes a concrete result of reduce that is ok, and the record.")
    errors, inputs = _whiten_errors(result, record)
    model, lags = result.model, np.arange(-min(30, errors.shape[1] // 4), min(60, errors.shape[1] // 4) + 1)
    unit = "samples" if result.estimate.block == 1 else f"blocks of {result.estimate.block} samples"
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
        each.set_xlabel(f"lag ({unit}{', beyond any dead time' * any(result.delay)})")
    finish(axes[:, ::-1])
    return figure


def _whiten_errors(result: Any, record: Records) -> tuple[np.ndarray, np.ndarray]:
    """The errors, whitened if the fit's were, and zero at bad samples; and the delayed inputs beside them."""
    estimate, records = on_host(result.estimate), screen_like(result, record)
    errors = np.hstack(estimate.list_errors(records)).astype(float)
    for row in errors:
        counted = ~np.isnan(row)
        if estimate.criterion == "prediction":
            row[counted] = choose_disturbance([row[counted]], 0.0)[0].whiten(row[None, counted])[0]
        row[~counted] = 0
    copies = [estimate.sources.index(each) for each in range(len(estimate.units.u))]
    late = [copy_inputs(each.u, estimate.delay, estimate.sources, each.u[0])[:, copies].T for each in records]
    return errors, np.hstack([average(each, estimate.block) for each in late])


def _correlate(later: np.ndarray, earlier: np.ndarray, lags: np.ndarray) -> np.ndarray:
    later, earlier, size = later - later.mean(), earlier - earlier.mean(), 2 * len(later)
    sums = np.fft.irfft(np.fft.rfft(later, size) * np.fft.rfft(earlier, size).conj(), size)
    return sums[lags] / (np.linalg.norm(later) * np.linalg.norm(earlier) + 1e-300)
