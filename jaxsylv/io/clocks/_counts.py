"""A time column of plain numbers: what its unit is, where nothing names one."""

import numpy as np

from .._cells import parse_numbers
from .._table import Table
from .._words import Heading
from ._readings import ClockEvidence, Reading

_DAY = 86400.0
# Counts since an epoch are known by their size: (least, most, seconds in a count, name). These span about 1990 to 2100.
_EPOCHS = (
    (6e8, 4.2e9, 1.0, "seconds since an epoch"),
    (6e11, 4.2e12, 1e-3, "milliseconds since an epoch"),
    (6e14, 4.2e15, 1e-6, "microseconds since an epoch"),
    (1.2e17, 1.6e17, 1e-7, "Windows file times"),
    (6.27e17, 6.63e17, 1e-7, ".NET ticks"),
    (6.63e17, 4.2e18, 1e-9, "nanoseconds since an epoch"),
)
_DAY_NUMBERS = (
    (25_000, 75_000, "a spreadsheet's day numbers"),
    (715_000, 770_000, "MATLAB day numbers"),
    (2_430_000, 2_490_000, "Julian days"),
)
_USUAL_SECONDS = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 5, 10, 15, 20, 30, 60])
_USUAL_MINUTES = 60 * np.array([2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440, 10080])


def parse_counts(table: Table, index: int, decimal: str | None) -> tuple[float, np.ndarray, float]:
    """A column's first number, its numbers less that one, and their precision.

    Whole numbers are subtracted exactly: a float cannot hold nanoseconds since 1970.
    """
    values = parse_numbers(table, index, decimal)
    finite = values[np.isfinite(values)]
    start = float(finite[0]) if len(finite) else 0.0
    if abs(start) > 2**53:
        try:
            whole = np.array([int(str(cell)) for cell in table.columns[index].cells], np.int64)
            return start, (whole - whole[0]).astype(float), 0.0
        except (ValueError, OverflowError):
            pass
    counts = np.where(np.isfinite(values), values.astype(float) - start, np.nan)
    exact = np.all(finite == np.round(finite)) and abs(start) <= 2**53
    return start, counts, 0.0 if exact else 2 * float(np.spacing(np.max(np.abs(finite), initial=0)))


def read_counts(label: str, start: float, seconds: Reading, heading: Heading) -> ClockEvidence:
    """The readings of a column of numbers, from its first number and its reading as `seconds`."""
    if heading.seconds:
        # No clock has run for centuries since 1970: such a header names the wrong unit.
        instead = read_dated(start, seconds)[:1] if start * heading.seconds > 1e11 and start > 6e8 else ()
        return ClockEvidence(label, (seconds.rescale(heading.seconds), *instead))
    fallbacks, step = seconds.list_other_units(), seconds.dt
    if dated := read_dated(start, seconds):
        return ClockEvidence(label, dated, fallbacks if len(dated) > 1 else ())
    if 0 <= start < 2 and not _is_short(step) and _is_among(step * _DAY, _USUAL_SECONDS):
        return ClockEvidence(label, (seconds.rescale(1), seconds.rescale(_DAY, "in fractions of a day")), fallbacks)
    assumed = (seconds.rescale(1, "taken to be in seconds"),)
    whole = seconds.counts is not None and not np.any(np.nan_to_num(seconds.counts) % 1)
    stamp = any("stamp" in word or "tick" in word for word in heading.words)
    if not whole or (step % 30 == 0 and step <= 7 * _DAY and not stamp) or (step < 5 and not stamp):
        return ClockEvidence(label, assumed, fallbacks)
    # Whole numbers in large steps are as often a microcontroller's milliseconds.
    if step >= 1000 or (step >= 5 and (stamp or step % 1)):
        scales = [scale for scale in (1, 1e-3, 1e-6, 1e-9) if step * scale >= 1e-4]
        return ClockEvidence(label, tuple(map(seconds.rescale, scales)), fallbacks, is_counter=True)
    doubt = (
        f"{label} names no unit, so it is taken as seconds and dt is {step:.6g} s. If it is in milliseconds, pass "
        f"dt={step / 1000:.6g}."
    )
    return ClockEvidence(label, assumed, fallbacks, doubt)


def read_dated(start: float, seconds: Reading) -> tuple[Reading, ...]:
    """The plausible readings of numbers that are the size of a date; none if they are not."""
    for least, most, scale, name in _EPOCHS:
        if least <= start < most:
            dated = seconds.rescale(scale, f"as {name}")
            # A counter of micro- or nanoseconds since power-up passes through these sizes too, in far larger steps.
            slow = dated.dt >= 1000 and abs(dated.dt / 60 - round(dated.dt / 60)) > 0.01
            return (dated, seconds.rescale(1e-6 if scale == 1 else 1e-9)) if slow else (dated,)
    for least, most, name in _DAY_NUMBERS:
        if least <= start < most:
            return _tell_days_from_seconds(seconds.rescale(_DAY, f"as {name}"), seconds.rescale(1))
    return ()


def _tell_days_from_seconds(days: Reading, seconds: Reading) -> tuple[Reading, ...]:
    """Seconds since midnight or power-up are the size of day numbers too. A step is round in its own unit."""
    step = seconds.dt
    as_days = _is_among(days.dt, np.r_[_USUAL_SECONDS, _USUAL_MINUTES]) or (step < 1e-3 and _is_short(days.dt, 1e-3))
    as_seconds = _is_short(step, 3e-3) or step > 0.1
    if as_days == as_seconds:
        return seconds, days
    return (days,) if as_days else ()


def _is_short(value: float, within: float = 1e-6) -> bool:
    """Whether a number has few digits, as a chosen step has: three exactly, or one nearly."""
    return any(
        abs(float(f"{value:.{digits}g}") - value) <= tolerance * value for digits, tolerance in ((3, 1e-6), (1, within))
    )


def _is_among(value: float, usual: np.ndarray) -> bool:
    return bool(np.any(np.abs(value / usual - 1) < 2e-3))
