"""A reduction in words: first the model, then the log."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import name_units
from jaxsylv.estimation import Interval, Intervals, Mode, ProcessEstimate, format_interval

_MOST_ROWS = 16


def summarise(result: Any) -> list[tuple[str, str]]:
    """Labelled lines on a `Reduction`. Each figure has its 95% interval in brackets."""
    model, point, own = result.model, result.operating_point, result.order - sum(result.delay)
    rows = _describe_process(result) if isinstance(result.estimate, ProcessEstimate) else _describe_general(result)
    line = f", and {sum(result.delay):,} in the delay line" if any(result.delay) else ""
    rows.append(("order", f"{own}{', proposed from the data' * (result.order_errors is not None)}{line}"))
    if result.fit is not None:
        rows.append(("fit", f"{list_percentages(result.fit, model.output_names)} on held-out samples"))
    values = zip(model.input_names + model.output_names, np.r_[np.asarray(point.u), np.asarray(point.y)], strict=True)
    rows.append(("about", ", ".join(f"{name} = {value:.5g}" for name, value in values)))
    if result.linearity is not None:
        rows.append(("linear", _describe_linearity(result)))
    return [
        *rows,
        ("log", _describe_log(result)),
        *(("note", each) for each in (*result.notes, "Brackets hold 95% intervals.")),
    ]


def list_percentages(fit: Any, names: Sequence[str]) -> str:
    """A fit for each output."""
    return ", ".join(f"{value:.1f}% for {name}" for value, name in zip(np.asarray(fit), names, strict=True))


def _describe_process(result: Any) -> list[tuple[str, str]]:
    process = result.process()
    return _shorten(process.describe()) + _describe_interaction(
        process.gain.value * (process.integrating == process.integrating.any(axis=1, keepdims=True)), result.model
    )


def _describe_general(result: Any) -> list[tuple[str, str]]:
    model, intervals = result.model, result.intervals()
    rows = _shorten(_describe_gains(result, intervals))
    rows += _shorten([("mode", _describe_mode(each, model.dt)) for each in intervals.modes if each.pole != 1])
    rows += _shorten([("dead time", each) for each in _describe_delay(intervals.delay, model.input_names, model.dt)])
    return rows + _describe_interaction(intervals.gain.value, model)


def _describe_gains(result: Any, intervals: Intervals) -> list[tuple[str, str]]:
    model, integrating = result.model, np.isinf(intervals.gain.value)
    process = result.process(lags=0) if integrating.all() else None
    remark = "" if result.estimate.settles else "; extrapolated, since the model does not settle within the log"
    rows = []
    for path in np.ndindex(integrating.shape):
        own = "gain", format_interval(Interval(*(each[path] for each in intervals.gain))) + remark
        label, text = process[path].describe(model.dt)[0] if process else own
        rows.append((label, f"{model.input_names[path[1]]} → {model.output_names[path[0]]}: {text}"))
    return rows


def _describe_interaction(gain: np.ndarray, model: Any) -> list[tuple[str, str]]:
    """A square plant's relative gain array: each path's gain with the other loops open, over that with them shut."""
    if not 1 < len(gain) == gain.shape[1] or not np.isfinite(gain).all():
        return []
    sizes = np.abs(gain).max(axis=1, keepdims=True) + 1e-300
    scaled = gain / sizes / (np.abs(gain / sizes).max(axis=0) + 1e-300)
    if np.linalg.cond(scaled) > 1e10:
        return [("RGA", "there is no relative gain array, since the matrix of gains is singular")]
    lines = [
        f"{target}: "
        + ", ".join(f"{value + 0:.3g} from {source}" for source, value in zip(model.input_names, row, strict=True))
        for target, row in zip(model.output_names, scaled * np.linalg.inv(scaled).T, strict=True)
    ]
    return [
        ("RGA", "the relative gain array; pair an output with an input where it is positive and near 1"),
        *_shorten([("RGA", each) for each in lines]),
    ]


def _describe_linearity(result: Any) -> str:
    if not result.linear:
        return "no: see the warning"
    if result.linearity.tested:
        return "nothing in the log contradicts one linear, unchanging plant"
    return "not tested: that takes a stable or integrating plant, and an input that moves more than once"


def _describe_log(result: Any) -> str:
    def count(*kinds: str) -> int:
        return sum(stop - start for fault in result.faults if fault.kind in kinds for start, stop in fault.rows)

    bad, missing = count(*{each.kind for each in result.faults} - {"missing", "repeated"}), count("missing")
    parts = [f"under feedback on {', '.join(result.feedback)}" if result.feedback else "no feedback found"]
    parts += [f"{f'{bad:,}' if bad else 'no'} bad sample{'s' * (bad != 1)} left out"]
    parts += [f"{missing:,} reading{'s' * (missing != 1)} missing"] * bool(missing)
    return "; ".join(
        parts + [f"fitted to the means of {result.estimate.block:,} samples"] * (result.estimate.block > 1)
    )


def _shorten(rows: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
    return (
        [*rows[:_MOST_ROWS], *[(rows[0][0], f"… and {len(rows) - _MOST_ROWS} more")] * (len(rows) > _MOST_ROWS)]
        if rows
        else []
    )


def _describe_mode(mode: Mode, dt: float) -> str:
    units, growing = name_units(dt), ", unstable" * bool(abs(mode.pole) > 1)
    if mode.time_constant is not None:
        return f"time constant {format_interval(mode.time_constant, f' {units.time}')}{growing}"
    assert mode.frequency is not None and mode.damping is not None
    frequency = format_interval(mode.frequency, f" {units.frequency}")
    return f"frequency {frequency}, damping {format_interval(mode.damping)}{growing}"


def _describe_delay(delay: Interval, names: Sequence[str], dt: float) -> list[str]:
    if not np.any(delay.value):
        return ["none in the model"]
    unit = f" {name_units(dt).time}"
    return [
        f"{name}: {format_interval(Interval(*(dt * np.array(each))), unit)}"
        + f", or {each[0]} samples" * (unit != " samples")
        for name, *each in zip(names, *delay, strict=True)
    ]
