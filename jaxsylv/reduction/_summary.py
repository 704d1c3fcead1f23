"""A reduction in words: first the model, then the log."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import name_units
from jaxsylv.estimation import Interval, Mode

from ._result import Reduction

_MOST_ROWS = 12


def summarise(result: Reduction) -> list[tuple[str, str]]:
    """Labelled lines. Each figure has its 95% interval in brackets."""
    model, intervals = result.model, result.intervals()
    settles = result.estimate is not None and result.estimate.settles
    gains = [
        f"{source} → {target}: {_bracket(Interval(*(each[row, column] for each in intervals.gain)))}"
        for row, target in enumerate(model.output_names)
        for column, source in enumerate(model.input_names)
    ]
    remark = "" if settles else "; extrapolated, since the model does not settle within the log"
    rows = _label("gain", [each + remark for each in gains]) + _label(
        "mode", [_describe_mode(each, model.dt) for each in intervals.modes]
    )
    rows += _label("delay", _describe_delay(intervals.delay, model.input_names, model.dt))
    line = f", and {sum(result.delay)} in the delay line" if any(result.delay) else ""
    rows.append(
        (
            "order",
            f"{result.order - sum(result.delay)}{', proposed from the data' * (result.order_errors is not None)}{line}",
        )
    )
    if result.fit is not None:
        rows.append(("fit", f"{list_percentages(result.fit, model.output_names)} on held-out samples"))
    point = result.operating_point
    values = zip(model.input_names + model.output_names, np.r_[np.asarray(point.u), np.asarray(point.y)], strict=True)
    rows.append(("about", ", ".join(f"{name} = {value:.5g}" for name, value in values)))
    loop = f"under feedback on {', '.join(result.feedback)}" if result.feedback else "no feedback found"
    count = sum(stop - start for fault in result.faults for start, stop in fault.rows)
    rows.append(("log", f"{loop}; {f'{count:,}' if count else 'no'} bad sample{'s' * (count != 1)} left out"))
    return [*rows, *(("note", each) for each in (*result.notes, "Brackets hold 95% intervals."))]


def list_percentages(fit: Any, names: Sequence[str]) -> str:
    """A fit for each output."""
    return ", ".join(f"{value:.1f}% for {name}" for value, name in zip(np.asarray(fit), names, strict=True))


def _label(label: str, lines: Sequence[str]) -> list[tuple[str, str]]:
    shown = [*lines[:_MOST_ROWS], *[f"… and {len(lines) - _MOST_ROWS} more"] * (len(lines) > _MOST_ROWS)]
    return [(label, each) for each in shown]


def _bracket(interval: Interval, unit: str = "") -> str:
    """The value and its interval, with digits enough to tell the two ends apart."""
    value, low, high = map(float, interval)
    width = (high - low) / max(abs(value), 1e-300)
    digits = int(np.clip(2 - np.floor(np.log10(width)), 3, 6)) if 0 < width < np.inf else 4
    return f"{value:.{digits}g}{unit} ({low:.{digits}g} to {high:.{digits}g})"


def _describe_mode(mode: Mode, dt: float) -> str:
    units, growing = name_units(dt), ", unstable" * bool(abs(mode.pole) > 1)
    if mode.time_constant is not None:
        return f"time constant {_bracket(mode.time_constant, f' {units.time}')}{growing}"
    assert mode.frequency is not None and mode.damping is not None
    return f"frequency {_bracket(mode.frequency, f' {units.frequency}')}, damping {_bracket(mode.damping)}{growing}"


def _describe_delay(delay: Interval, names: Sequence[str], dt: float) -> list[str]:
    if not np.any(delay.value):
        return ["none in the model"]
    unit = name_units(dt).time
    return [
        f"{name}: {value} samples ({low} to {high})" + f", or {value * dt:.4g} {unit}" * (unit != "samples")
        for name, value, low, high in zip(names, *delay, strict=True)
    ]
