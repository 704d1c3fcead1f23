"""Whether a log contradicts one linear, unchanging plant.

Each input is split into parts that add up to it: by its level, by the direction of its moves, or by their time. The
model's response to each part gets a factor of its own, by least squares on the whitened errors. For a linear plant all
the factors are 1. The whitening has one lag at most. More would judge the gains by the first instants of each
response, which show the model's timing instead.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from jaxsylv.core import name_units, on_host
from jaxsylv.data import Record
from jaxsylv.systems import Matrices

from ._blocks import average, level_before
from ._estimate import Estimate
from ._likelihood import Disturbance, choose_disturbance, least_error, measure_correlation_time, penalise
from ._plausible import draw_plausible, measure_gains, sample_steps

# Two gains differ if they are still this share apart when each is moved so many standard errors towards the other.
_DIFFERENT, _STANDARD_ERRORS = 0.1, 3.0
_MOST_LEVELS, _MOST_BLOCKS = 9, 20_000


class Bend(NamedTuple):
    """How the gain from one input to one output varies.

    Attributes:
        by: `"level"`, `"direction"` or `"time"`.
        edges: The input's levels, or the times in samples, between which each gain holds. Directions need none.
        factors, errors: Each gain over the model's, and its standard error.
        gain: The model's, in the user's units; if it `integrates`, its slope per sample.
    """

    output: int
    source: int
    by: str
    edges: np.ndarray
    factors: np.ndarray
    errors: np.ndarray
    gain: float = 1.0
    integrates: bool = False

    @property
    def is_significant(self) -> bool:
        """Whether two of the gains differ."""
        room = _STANDARD_ERRORS * self.errors
        high, low = (self.factors - room).max(), (self.factors + room).min()
        return bool(high - low > _DIFFERENT * max(abs(high), 0.5))

    @property
    def extremes(self) -> tuple[int, int]:
        """The parts whose factors are most surely the least and the greatest."""
        return int(np.argmin(self.factors + 2 * self.errors)), int(np.argmax(self.factors - 2 * self.errors))

    def label(self, part: int, name: str, dt: float) -> str:
        """One part in words."""
        if self.by == "direction":
            return f"when {name} {('rises', 'falls')[part]}"
        start, stop = self.edges[part : part + 2]
        if self.by == "level":
            return f"for {name} between {start:.4g} and {stop:.4g}"
        return f"from {start * dt:.4g} to {stop * dt:.4g} {name_units(dt).time}"

    def describe(self, record: Record) -> str:
        """The warning."""
        source, target = record.input_names[self.source], record.output_names[self.output]
        gains = self.factors * self.gain / (record.dt if self.integrates else 1)
        seen = ", but ".join(f"{gains[each]:.3g} {self.label(each, repr(source), record.dt)}" for each in self.extremes)
        return (
            f"The plant is not {'steady' if self.by == 'time' else 'linear'}: the "
            f"{'slope' if self.integrates else 'gain'} from {source!r} to {target!r} depends on the {self.by}. It is "
            f"{seen}. The model is an average, and its intervals and plausible plants span those gains. For a closer "
            "one, use a part of the log near the point where the plant is to work."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Linearity:
    """What was found. A log in which no input moves more than once cannot be `tested`."""

    tested: bool = False
    bends: tuple[Bend, ...] = ()

    def __eq__(self, other: object) -> bool:
        # A result holds this as a static field, and results with like findings must stack.
        return isinstance(other, Linearity) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash((self.tested, len(self.bends)))

    def describe(self, record: Record) -> list[str]:
        """The warnings."""
        return [each.describe(record) for each in self.bends[:3]]

    def span_gains(self, estimate: Estimate) -> np.ndarray | None:
        """The `gain_range` for an estimate, a little wider than was seen so that its 95% interval holds all of that."""
        if not self.bends:
            return None
        span, reaches = np.ones((2, len(estimate.sources))), _find_reach(estimate)
        for bend in self.bends:
            (least, most), copies = bend.extremes, reaches[bend.output] & np.equal(estimate.sources, bend.source)
            low, high = min(bend.factors[least], 1), max(bend.factors[most], 1)
            reverses = low + _STANDARD_ERRORS * bend.errors[least] < -_DIFFERENT
            low, high = low - 0.08 * (high - low), high + 0.08 * (high - low)
            span[0, copies] = np.minimum(span[0, copies], low if reverses else max(low, 0.0))
            span[1, copies] = np.maximum(span[1, copies], high)
        return span.astype(estimate.root.dtype)


def _find_reach(estimate: Estimate) -> np.ndarray:
    """Which copies of the inputs can act on which outputs."""
    A, B, C, D = Matrices.of(estimate.standard_plant)
    return (abs(C) @ np.linalg.matrix_power(np.eye(len(A)) + (A != 0), len(A)) @ abs(B) + abs(D)) > 0


# From each experiment's input, with its earlier level in front: the edges, and each experiment's parts of its moves.
Split = Callable[[Sequence[np.ndarray]], tuple[np.ndarray, list[np.ndarray]]]


def _split_by_level(inputs: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    levels = np.quantile(np.hstack(inputs), np.linspace(0, 1, 65), method="nearest")
    least, edges = np.ptp(levels) / _MOST_LEVELS, [levels[0]]
    for level in levels:
        edges += [level] * bool(level - edges[-1] >= least and levels[-1] - level >= least)
    bounds = np.array([*edges, levels[-1]])
    return bounds, [np.clip(each, bounds[:-1, None], bounds[1:, None]) for each in inputs]


def _split_by_direction(inputs: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    moves = [np.diff(each, prepend=each[0]) for each in inputs]
    return np.zeros(0), [np.cumsum([np.maximum(each, 0), np.minimum(each, 0)], axis=1) for each in moves]


def _split_by_time(inputs: Sequence[np.ndarray], count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Into at most `count` stretches, which each hold about the same share of all the input's travel."""
    moves = np.hstack([np.diff(each, prepend=each[0]) for each in inputs])
    travel = np.cumsum(np.abs(moves))
    share = np.where(moves != 0, (travel - np.abs(moves) / 2) / travel[-1], 0)
    stretch = np.maximum.accumulate(np.ceil(count * share))
    used = np.unique(stretch[moves != 0])
    parts = np.split(moves * (stretch == used[:, None]), np.cumsum([len(each) for each in inputs])[:-1], axis=1)
    edges = np.r_[0, np.searchsorted(stretch, used[1:]) - 1, len(moves) - len(inputs)]
    return edges, [np.cumsum(each, axis=1) for each in parts]


# A change in time may be sudden, or gradual.
_SPLITS: list[tuple[str, Split]] = [
    ("level", _split_by_level),
    ("direction", _split_by_direction),
    *(("time", functools.partial(_split_by_time, count=count)) for count in (2, 5)),
]


def _respond(step: np.ndarray, signals: np.ndarray, block: int) -> np.ndarray:
    """The block means of the response to signals, each of which has its earlier level in front."""
    moves = np.diff(average(signals[:, 1:] - signals[:, :1], block), prepend=0)
    size = scipy.fft.next_fast_len(2 * moves.shape[1], real=True)
    spectrum = scipy.fft.rfft(moves, size) * scipy.fft.rfft(step[: moves.shape[1]], size)
    return scipy.fft.irfft(spectrum, size)[:, : moves.shape[1]]


def _regress(
    columns: Sequence[np.ndarray], errors: Sequence[np.ndarray], disturbance: Disturbance, floor: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The coefficients of each experiment's columns, their standard errors, and the score. Offsets are fitted too."""
    kept = [np.vstack([np.ones(len(v)), X, v])[:, ~np.isnan(v)] for X, v in zip(columns, errors, strict=True)]
    kept = [each for each in kept if each.shape[1] > 1]
    for _ in range(2):
        white = [disturbance.whiten(each) for each in kept]
        offsets = [each[1:] @ each[0] / (each[0] @ each[0]) for each in white]
        stacked = np.hstack([each[1:] - np.outer(own, each[0]) for each, own in zip(white, offsets, strict=True)])
        gram = stacked @ stacked.T
        inverse = np.linalg.inv(gram[:-1, :-1] + (1e-12 * np.trace(gram[:-1, :-1]) + 1e-100) * np.eye(len(gram) - 1))
        weights = np.r_[-inverse @ gram[:-1, -1], 1]
        left = [weights @ (each[1:] - own[:, None]) for each, own in zip(kept, offsets, strict=True)]
        disturbance, variance = choose_disturbance(left, floor, lags=1)
    residual = weights @ stacked
    spread = np.sqrt(np.diag(inverse) * max(residual.var(), variance) * measure_correlation_time(residual[None]))
    return -weights[:-1], spread, penalise(variance, len(residual), len(spread) + disturbance.size, 0)


def list_moving_inputs(records: Sequence[Record]) -> list[int]:
    """The inputs that move more than once."""
    moves = sum(np.sum(np.diff(np.vstack([level_before(each), each.u]), axis=0) != 0, axis=0) for each in records)
    return np.flatnonzero(moves > 1).tolist()


def examine_linearity(estimate: Estimate, records: Sequence[Record], skipped: Sequence[int]) -> Linearity:
    """Test each path of a concrete estimate, but for the inputs `skipped`. An unstable plant cannot be simulated."""
    block, units = estimate.block, estimate.units
    records = on_host([each.window(0, min(each.samples, _MOST_BLOCKS * block)) for each in records])
    tested = [source for source in list_moving_inputs(records) if source not in skipped]
    if not tested or Matrices.of(estimate.standard_plant).radius > 1 + 1e-9:
        return Linearity()
    inputs = [np.vstack([level_before(each), each.u]).T.astype(float) for each in records]
    own, errors = draw_plausible(estimate, (), 0), estimate.list_errors(records)
    steps = sample_steps(own, block * np.arange(max(each.shape[1] for each in errors)) + (block - 1) // 2)[0] / units.u
    gains, slopes = (each[0] * units.y[:, None] / units.u for each in measure_gains(own[0]))
    bends = []
    for output in range(len(units.y)):
        test = _OutputTest(steps[:, output], inputs, [each[output].astype(float) for each in errors], block)
        for source in (each for each in tested if steps[:, output, each].any()):
            slope = slopes[output, source]
            bends.append(
                Bend(output, source, *test.split_best(source), float(slope or gains[output, source]), bool(slope))
            )
    return Linearity(True, tuple(each for each in bends if each.is_significant))


@dataclasses.dataclass
class _OutputTest:
    """One output's step response to each input; and each experiment's inputs, and errors in that output."""

    steps: np.ndarray
    inputs: Sequence[np.ndarray]
    errors: Sequence[np.ndarray]
    block: int

    def __post_init__(self) -> None:
        counted = [each[~np.isnan(each)] for each in self.errors if not np.isnan(each).all()]
        self.floor = least_error(self.block, float)
        self.disturbance = choose_disturbance(counted, self.floor, lags=1)[0]
        self.responses = [
            np.vstack([_respond(step, u[None], self.block) for step, u in zip(self.steps.T, each, strict=True)])
            for each in self.inputs
        ]

    def split_best(self, source: int) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
        """The split of this input that scores best: its name, its edges, its factors and their standard errors."""
        found = []
        for by, split in _SPLITS:
            edges, parts = split([each[source] for each in self.inputs])
            columns = [
                np.vstack([_respond(self.steps[:, source], each, self.block), np.delete(others, source, axis=0)])
                for each, others in zip(parts, self.responses, strict=True)
            ]
            changes, spread, score = _regress(columns, self.errors, self.disturbance, self.floor)
            count = len(parts[0])
            # Rounded, so that splits which are the same for this input tie, and the first is taken.
            found.append((round(score), (by, edges, 1 + changes[:count], spread[:count])))
        return min(found, key=lambda each: each[0])[1]
