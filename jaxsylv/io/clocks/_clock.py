"""Judging the steps of a time column: the sample time, its jitter, and the rows that do not follow on."""

import dataclasses
from collections.abc import Iterator

import numpy as np

# A clock is taken for rounded, and not for one that dropped a sample or two, if both its steps occur this often.
_FEWEST_OF_A_STEP = 4


@dataclasses.dataclass(frozen=True)
class Clock:
    """What the steps of a time column say.

    Attributes:
        jitter: The largest ordinary departure of a step from `dt`, as a share of it.
        faults: For each row that does not follow on from the one before, its kind and a description.
        resolution: Of stamps that are an even clock rounded so coarsely that their steps look like faults; else 0.
    """

    dt: float
    jitter: float
    faults: dict[int, tuple[str, str]]
    resolution: float = 0.0


def find_usual_step(times: np.ndarray) -> float:
    """The median of the steps forward; NaN if there are none."""
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else np.nan


def measure_evenness(times: np.ndarray, within: float = 0.5) -> float:
    """The share of the steps that are within some part of the usual one."""
    usual = find_usual_step(times)
    return float(np.mean(np.abs(np.diff(times) - usual) <= within * usual)) if usual > 0 else 0.0


def judge(times: np.ndarray, precision: float = 0.0, unit: str = "s") -> Clock:
    """A step is ordinary if it is within half a sample of the usual one. `precision` is that of the stored times."""
    steps, usual = np.diff(times), find_usual_step(times)
    if not usual > 0:
        return Clock(np.nan, 0.0, {})
    precision = max(precision, 1e-15 * np.max(np.abs(times[np.isfinite(times)])))
    ordinary = np.abs(steps - usual) <= 0.5 * usual + precision
    if rounded := _undo_rounding(times, precision):
        return Clock(rounded[0], 0.0, {}, 0.0 if ordinary.all() else rounded[1])
    dt = float(np.mean(steps[ordinary])) if ordinary.any() else usual
    # Digits beyond what the column can resolve are rounding, and would make 0.1 read as 0.09999999999.
    blur = max(np.ptp(steps[ordinary]) if ordinary.any() else 0, precision) / max(ordinary.sum(), 1)
    dt = next((short for short in _shorten(dt) if abs(short - dt) <= min(blur, 1e-4 * dt) + 1e-13 * dt), dt)
    faults = {
        int(row) + 1: _describe_step(steps[row], usual, unit) for row in np.flatnonzero(~ordinary & np.isfinite(steps))
    }
    return Clock(dt, float(np.max(np.abs(steps[ordinary] / dt - 1), initial=0)), faults)


def judge_samples(times: np.ndarray, dt: float) -> Clock:
    """The same for times that are known to lie on a grid of `dt`."""
    steps = np.diff(times)
    return Clock(
        dt, 0.0, {int(row) + 1: _describe_step(steps[row], dt, "s") for row in np.flatnonzero(steps > 1.5 * dt)}
    )


def _shorten(dt: float) -> Iterator[float]:
    """Sample times near `dt`, the roundest first: of few digits, or with a rate of few digits."""
    for digits in range(1, 16):
        yield float(f"{dt:.{digits}g}")
        if digits <= 4 and dt < 1:
            yield 1 / float(f"{1 / dt:.{digits}g}")


def _undo_rounding(times: np.ndarray, precision: float) -> tuple[float, float] | None:
    """The sample time and the resolution, if the times are an even clock written with too few digits.

    800 Hz in whole milliseconds steps by 1, 1, 2, 1, …: by two neighbouring multiples of the resolution, in such an
    order that the times never stray from a straight line by more than the resolution in all.
    """
    steps = np.diff(times)
    shortest, resolution = np.min(steps), np.ptp(steps)
    if not (shortest >= 0 and resolution > 8 * precision):
        return None
    counts = [np.sum(np.abs(steps - step) <= 2 * precision) for step in (shortest, shortest + resolution)]
    multiple = shortest / resolution
    if sum(counts) < len(steps) or min(counts) < _FEWEST_OF_A_STEP or abs(multiple - round(multiple)) > 0.01:
        return None
    rows = np.arange(len(times))
    ticks = np.flatnonzero(steps > shortest + resolution / 2) + 1
    # Where stamps repeat, the rows at which they change show the rate better than the two ends do.
    first, last = (ticks[0], ticks[-1]) if multiple < 0.5 else (0, len(steps))
    for dt in _shorten(float((times[last] - times[first]) / (last - first))):
        if np.ptp(times - dt * rows) <= resolution + 2 * precision:
            return dt, float(resolution)
    return None


def _describe_step(step: float, usual: float, unit: str) -> tuple[str, str]:
    if step == 0:
        return "repeated", "the time is repeated"
    if step < 0:
        return "backward", f"the time goes backward by {-step:.6g} {unit}"
    if step > usual:
        return "gap", f"there is a gap of {step:.6g} {unit}"
    return "short", f"the step is only {step:.6g} {unit}"
