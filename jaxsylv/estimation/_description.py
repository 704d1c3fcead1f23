"""A model as a process engineer reads it: for each path a gain, time constants and a dead time, with intervals."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsylv.core import InputError, format_rows, name_units
from jaxsylv.systems import Matrices, StateSpace

from ._estimate import Estimate
from ._intervals import Interval, bracket, format_interval
from ._plausible import draw_plausible, measure_gains, measure_settling, sample_steps, share_draws, spread_times
from .process._estimate import PathModel, ProcessEstimate
from .process._nearest import fit_steps

_DRAWS, _FITTED_DRAWS, _TIMES = 1000, 200, 600
# A pair of poles whose damping may be as high as this is two equal lags, and no resonance.
_CRITICAL = 0.95
_NOTHING = Interval(0.0, 0.0, 0.0)


class Resonance(NamedTuple):
    """A pair of poles or zeros: its natural frequency in rad/s, and its damping ratio."""

    frequency: Interval
    damping: Interval

    def describe(self, dt: float) -> str:
        """The pair in words."""
        frequency = format_interval(self.frequency, f" {name_units(dt).frequency}")
        return f"{frequency}, damping {format_interval(self.damping)}"


class ProcessPath(NamedTuple):
    """`gain · Π(1 + lead s) · exp(−dead_time s) / Π(1 + time_constant s)`, with a further `1 / s` if it is integrating.

    Each figure is an `Interval(value, low, high)`, and times are in seconds.

    Attributes:
        gain: The steady-state gain. For an integrating path it is the slope: the output's rate for a unit of input.
        time_constants: From the slowest on.
        leads: The time constants of the zeros. A negative one is an inverse response.
        resonances, notches: Any complex pairs, of poles and of zeros.
        error: How far the step response of this description is from the model's, relative to its size.
    """

    gain: Interval
    time_constants: tuple[Interval, ...] = ()
    dead_time: Interval = _NOTHING
    integrating: bool = False
    leads: tuple[Interval, ...] = ()
    resonances: tuple[Resonance, ...] = ()
    notches: tuple[Resonance, ...] = ()
    error: float = 0.0

    def describe(self, dt: float) -> list[tuple[str, str]]:
        """Labelled lines."""
        units = name_units(dt)
        time = f" {units.time}"
        per = "a second" if units.time == "s" else "a sample"
        rows = [
            ("slope", f"{format_interval(self.gain)} {per}: the plant integrates")
            if self.integrating
            else ("gain", format_interval(self.gain))
        ]
        if not self.gain.value:
            return [("gain", f"{rows[0][1]}: no response was found")]
        rows += [("lag", f"time constant {format_interval(each, time)}") for each in self.time_constants]
        for label, pairs in (("resonance", self.resonances), ("notch", self.notches)):
            rows += [(label, each.describe(dt)) for each in pairs]
        rows += [
            ("lead", format_interval(each, time) + ": an inverse response" * bool(each.value < 0))
            for each in self.leads
        ]
        return [*rows, ("dead time", format_interval(self.dead_time, time))]


@dataclasses.dataclass(frozen=True)
class Process:
    """A `ProcessPath` for each output and input: `process[output, input]`, by name or by number.

    `gain`, `dead_time`, `time_constants` and `integrating` hold the same as arrays with a row for each output.
    """

    paths: tuple[tuple[ProcessPath, ...], ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    dt: float

    def __getitem__(self, key: tuple[int | str, int | str]) -> ProcessPath:
        try:
            pairs = zip(key, (self.output_names, self.input_names), strict=True)
            output, source = (names.index(each) if isinstance(each, str) else each for each, names in pairs)
            return self.paths[output][source]
        except (TypeError, ValueError, IndexError):
            raise InputError(
                f"Give an output of {list(self.output_names)} and an input of {list(self.input_names)}."
            ) from None

    @property
    def gain(self) -> Interval:
        """`(outputs, inputs)`; the slope where a path is integrating."""
        return Interval(*np.moveaxis(np.array([[each.gain for each in row] for row in self.paths]), -1, 0))

    @property
    def dead_time(self) -> Interval:
        """`(outputs, inputs)`."""
        return Interval(*np.moveaxis(np.array([[each.dead_time for each in row] for row in self.paths]), -1, 0))

    @property
    def time_constants(self) -> Interval:
        """`(outputs, inputs, lags)`, from the slowest on, and zero where a path has fewer."""
        most = max(1, *(len(each.time_constants) for row in self.paths for each in row))
        table = [[(*each.time_constants, *[_NOTHING] * most)[:most] for each in row] for row in self.paths]
        return Interval(*np.moveaxis(np.array(table), -1, 0))

    @property
    def integrating(self) -> np.ndarray:
        """`(outputs, inputs)`."""
        return np.array([[each.integrating for each in row] for row in self.paths])

    def describe(self) -> list[tuple[str, str]]:
        """Labelled lines: one for each figure of a single path, or else one for each path."""
        rows = []
        for output, source in np.ndindex(len(self.output_names), len(self.input_names)):
            name = f"{self.input_names[source]} → {self.output_names[output]}"
            lines = self[output, source].describe(self.dt)
            if self.integrating.size == 1:
                return [(lines[0][0], f"{name}: {lines[0][1]}"), *lines[1:]]
            parts = (text if label == "lag" else f"{label} {text}" for label, text in lines)
            rows.append(("path", f"{name}: {'; '.join(parts)}"))
        return rows

    def __repr__(self) -> str:
        return format_rows(self.describe())


def _split_roots(coefficients: np.ndarray) -> np.ndarray:
    """The `T` in `Π(1 + T s)`, from the largest on, for each row of a polynomial's coefficients, the constant first."""
    degree = coefficients.shape[1] - 1
    companion = np.eye(degree, k=-1) + np.eye(degree, 1) * (-coefficients[:, 1:] / coefficients[:, :1])[:, None]
    times = -np.linalg.eigvals(np.nan_to_num(companion)).astype(complex)
    return np.take_along_axis(times, np.argsort(-times.real, axis=1, kind="stable"), axis=1)


def _describe_factors(
    coefficients: np.ndarray, unit: float, tail: float
) -> tuple[tuple[Interval, ...], tuple[Resonance, ...]]:
    """The time constants and the complex pairs of the first polynomial, with intervals from the others."""
    if coefficients.shape[1] == 1 or not coefficients[0, 0]:
        return (), ()
    times, lags, pairs, index = _split_roots(coefficients) * unit, [], [], 0
    while index < times.shape[1]:
        both = times[:, index : index + 2]
        period = np.sqrt(np.abs(both.prod(axis=1))) + 1e-300
        damping = bracket(both.sum(axis=1).real / (2 * period), tail)
        if times[0, index].imag and max(-damping.low, damping.high) < _CRITICAL:
            pairs.append(Resonance(bracket(1 / period, tail), damping))
        else:
            lags += [bracket(each.real, tail) for each in both.T[: 1 + bool(times[0, index].imag)]]
        index += 1 + bool(times[0, index].imag)
    return tuple(lags), tuple(pairs)


def _describe_path(
    batches: Sequence[PathModel], gains: np.ndarray, unit: float, tail: float, error: float
) -> ProcessPath:
    """From batches of plausible paths, the first of which is the model's own. Their unit of time is so many seconds."""
    form = batches[0].form
    alike = [each for each in batches if each.form[::2] == form[::2]]
    lags, resonances = _describe_factors(np.vstack([each.dynamics.denominator for each in alike]), unit, tail)
    leads, notches = _describe_factors(
        np.vstack([each.numerator for each in alike if each.form.zeros == form.zeros]), unit, tail
    )
    dead_time = bracket(np.hstack([each.dynamics.dead_time for each in batches]).clip(0) * unit, tail)
    return ProcessPath(bracket(gains, tail), lags, dead_time, form.integrator, leads, resonances, notches, error)


def describe_process(
    estimate: Estimate, rivals: Sequence[Estimate], model: StateSpace, lags: int | None, confidence: float
) -> Process:
    """The description of a concrete estimate, with the names and the sample time of `model`.

    A process model describes itself. Otherwise, or with `lags`, a path is fitted to each step response.
    """
    if Matrices.of(estimate.standard_plant).radius > 1 + 1e-9:
        raise InputError("The model is unstable, so it has no gain and time constants. See intervals() for its modes.")
    dt, tail, is_own = model.dt, (1 - confidence) / 2, lags is None and isinstance(estimate, ProcessEstimate)
    draws = draw_plausible(estimate, rivals, _DRAWS if is_own else _FITTED_DRAWS)
    scale = np.asarray(estimate.units.y, float)[:, None] / estimate.units.u
    gains, slopes = (np.concatenate(each) * scale for each in zip(*map(measure_gains, draws), strict=True))
    if is_own:
        drawn, unit = _draw_paths(estimate, rivals), estimate.block * dt
    else:
        times = spread_times(1.5 * measure_settling(draws[0]), _TIMES)
        steps, unit = sample_steps(draws, times), times[1] * dt

    def describe(output: int, source: int) -> ProcessPath:
        gain, slope = gains[:, output, source], slopes[:, output, source] / dt
        if not (slope[0] or gain[0] or (not is_own and steps[0, :, output, source].any())):
            return ProcessPath(bracket(gain, tail))
        if is_own:
            batches, error = [each[output, source] for each in drawn if (output, source) in each], 0.0
        elif lags == 0 and not slope[0]:
            raise InputError("lags=0 describes integrating paths only, and this plant has others. Pass lags=1 or more.")
        else:
            fitted, error = fit_steps(steps[:, :, output, source], bool(slope[0]), lags)
            batches = [fitted]
        return _describe_path(batches, slope[slope != 0] if slope[0] else gain, unit, tail, error)

    paths = tuple(tuple(describe(output, source) for source in range(scale.shape[1])) for output in range(len(scale)))
    return Process(paths, model.input_names, model.output_names, dt)


def _draw_paths(estimate: Estimate, rivals: Sequence[Estimate]) -> list[dict[tuple[int, int], PathModel]]:
    """The model's own paths as a batch of one, and then plausible ones."""
    shares = [(estimate, np.zeros((1, estimate.freedom))), *share_draws(estimate, rivals, _DRAWS)]
    return [each.draw_paths(normals) for each, normals in shares if isinstance(each, ProcessEstimate)]
