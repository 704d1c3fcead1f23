"""The reduction of a frequency response, in words."""

from typing import Any

import numpy as np

from jaxsylv.estimation import Interval, Mode

_MOST_ROWS = 16


def summarise_response(result: Any) -> list[tuple[str, str]]:
    """Labelled lines. Each figure has its 95% interval in brackets."""
    intervals, data = result.intervals(), result.data
    rows = [("error", _describe_error(result))]
    rows += _label("gain", _describe_gains(result, intervals.gain))
    rows += _label("mode", [_describe_mode(each, data.dt) for each in intervals.modes])
    delay = Interval(*(each[0] for each in intervals.delay))
    if delay.value and data.dt:
        rows.append(("delay", f"{delay.value} samples, or {delay.value * data.dt:.4g} s"))
    elif delay.value:
        rows.append(("delay", _bracket(delay, " s") if delay.low < delay.high else f"{delay.value:.4g} s, as given"))
    proposed = ", proposed from the data" * (result.order_errors is not None)
    clock = f"sampled at dt = {data.dt:g} s" if data.dt else "continuous"
    rows.append(("order", f"{result.order - result.estimate.lag * len(data.input_names)}{proposed}; {clock}"))
    if data.scattering:
        rows.append(
            ("passive", "yes, at every frequency" if result.passive else f"no, it is {describe_activity(result)}")
        )
    whose = " The gain and modes are those of a free fit of this order." * result.interpolates
    return [*rows, ("note", f"Brackets hold 95% intervals.{whose}")]


def _label(label: str, lines: list[str]) -> list[tuple[str, str]]:
    shown = [*lines[:_MOST_ROWS], *[f"… and {len(lines) - _MOST_ROWS} more"] * (len(lines) > _MOST_ROWS)]
    return [(label, each) for each in shown]


def _bracket(interval: Interval, unit: str = "") -> str:
    """The value and its interval, with digits enough to tell the two ends apart."""
    value, low, high = map(float, interval)
    width = (high - low) / max(abs(value), 1e-300)
    digits = int(np.clip(2 - np.floor(np.log10(width)), 3, 6)) if 0 < width < np.inf else 4
    return f"{value:.{digits}g}{unit} ({low:.{digits}g} to {high:.{digits}g})"


def in_hertz(omega: float) -> str:
    """A frequency in rad/s, as an analyser would show it."""
    hertz = omega / (2 * np.pi)
    power = int(np.log10(np.clip(hertz, 1, 1e13)) // 3)
    return f"{hertz / 1000**power:.4g} {('', 'k', 'M', 'G', 'T')[power]}Hz" if hertz < np.inf else "infinity"


def _describe_error(result: Any) -> str:
    data, units = result.data, result.estimate.units
    omega = np.asarray(data.omega)
    omega = omega[(omega >= units.band[0]) & (omega <= units.band[1])]
    where = f"at {len(omega):,} frequencies from {in_hertz(omega[0])} to {in_hertz(omega[-1])}"
    if data.errors is None:
        return f"{100 * float(result.error):.3g}% of {'each sample' if units.relative else 'the response'}, {where}"
    ratio = float(result.error) * np.sqrt(np.mean(np.abs(np.asarray(data.response) / np.asarray(data.errors)) ** 2))
    return f"{ratio:.3g} times the errors given, {where}"


def _describe_gains(result: Any, gain: Interval) -> list[str]:
    """The steady-state gains, if the response has levelled out at its lowest frequency."""
    data = result.data
    if np.linalg.norm(gain.value - np.asarray(data.response)[0]) > 0.5 * np.linalg.norm(gain.value):
        return []
    return [
        f"{source} → {target}: {_bracket(Interval(*(each[row, column] for each in gain)))}"
        for row, target in enumerate(data.output_names)
        for column, source in enumerate(data.input_names)
    ]


def _describe_mode(mode: Mode, dt: float) -> str:
    growing = ", unstable" * bool(abs(mode.pole) > 1 if dt else mode.pole.real > 0)
    if mode.time_constant is not None:
        return f"time constant {_bracket(mode.time_constant, ' s')}{growing}"
    assert mode.frequency is not None and mode.damping is not None
    frequency = f"{_bracket(mode.frequency, ' rad/s')} or {in_hertz(mode.frequency.value)}"
    return f"frequency {frequency}, damping {_bracket(mode.damping)}{growing}"


def describe_activity(result: Any) -> str:
    """Where a scattering model is not passive."""
    bands = [
        f"from {in_hertz(low)} to {in_hertz(high)} (gain up to {gain:.4g})" for low, high, gain in result.active_bands
    ]
    listed = "; ".join(bands[:6]) + f"; and in {len(bands) - 6} more bands" * (len(bands) > 6)
    return f"not passive {listed}" if bands else "unstable"
