"""The likelihood of one output's process model, with its slope and curvature.

The numerators, offsets, drift and initial states enter linearly, so they are solved for at each point. The search is
over the paths' times and dead times, and the disturbance model.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsylv.core import namespace
from jaxsylv.data import Record, find_valid, mode_basis
from jaxsylv.linalg import AnyArray, Matrix, damp, solve

from .._blocks import average, average_valid, level_before
from .._estimate import Scales
from .._likelihood import Disturbance, least_error, make_floor
from ._path import SHORTEST_TIME, Columns, Dynamics, Form, respond


@dataclasses.dataclass(frozen=True)
class Structure:
    """Everything about one output's model that sets an array's shape.

    Attributes:
        forms: For each input its path's form, or `None` if the output does not respond to it.
        at_rest: Whether each experiment starts in equilibrium, and not in a state that has to be fitted.
        skipped: The first blocks, which are set aside since they answer inputs from before the record.
        drift: The degree of a polynomial trend.
        offsets, modes: As for a general model.
        feedback: Whether the log was taken under feedback, so that no input may act within its own block.
        running: Whether the inputs swing to and fro all through the log, and so presumably did before it too.
    """

    forms: tuple[Form | None, ...]
    block: int = 1
    at_rest: bool = True
    skipped: int = 0
    drift: int = 0
    offsets: bool = True
    modes: tuple[tuple[float, ...], ...] = ()
    feedback: bool = False
    running: bool = False

    @property
    def middle(self) -> float:
        """The time in a block, as a share of it, that its mean output belongs to."""
        return 0.0 if self.feedback else (1 - 1 / self.block) / 2

    @property
    def paths(self) -> dict[int, Form]:
        """The forms of the inputs that have a path."""
        return {source: form for source, form in enumerate(self.forms) if form is not None}

    @property
    def integrates(self) -> bool:
        """Whether any path has an integrator. They all share one."""
        return any(form.integrator for form in self.paths.values())

    @property
    def order(self) -> int:
        """The number of states."""
        return sum(form.lags for form in self.paths.values()) + self.integrates

    @property
    def trend(self) -> int:
        """The degree of the baseline. An integrator that is not at rest makes a ramp."""
        return max(self.drift, int(self.integrates and self.offsets and not self.at_rest))

    def but(self, **changes: Any) -> "Structure":
        """A copy with some choices changed."""
        return dataclasses.replace(self, **changes)


class Series(NamedTuple):
    """One output of one experiment, and the inputs, as block means in standard units about their `centre`.

    Attributes:
        hidden: The signals of a constant offset, or of an exosystem.
    """

    u: Float[AnyArray, "inputs time"]
    y: Float[AnyArray, " time"]
    valid: Any
    hidden: Float[AnyArray, "modes time"]
    centre: tuple[Float[AnyArray, " inputs"], Float[AnyArray, ""]]


def prepare_series(record: Record, output: int, units: Scales, structure: Structure) -> Series:
    """One output of a screened record, which may be traced."""
    y = record.y[:, output] / units.y[output]  # type: ignore[index]
    before, first = level_before(record) / units.u * structure.offsets, y[0] * structure.offsets
    modes = np.array(structure.modes) if structure.modes else np.eye(int(structure.offsets))
    hidden = mode_basis(modes, len(y)).T * len(y) ** 0.5 if structure.modes else np.ones((len(modes), len(y)))
    return Series(
        average((record.u / units.u - before).T, structure.block),
        *average_valid(y - first, find_valid(record)[:, output], structure.block),
        average(hidden, structure.block).astype(y.dtype),
        (before, first),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OutputProblem:
    """The experiments, the structure to fit to them, and any known steady-state gain from each input."""

    series: tuple[Series, ...]
    structure: Structure = dataclasses.field(metadata={"static": True})
    dc_gain: Float[AnyArray, " inputs"] | None = None

    def counted(self, series: Series) -> Any:
        """Which blocks have an error that counts."""
        return series.valid & (np.arange(len(series.y)) >= self.structure.skipped)

    @property
    def rows(self) -> Any:
        """How many errors count."""
        return sum(self.counted(each).sum() for each in self.series)

    @property
    def longest(self) -> int:
        """The blocks of the longest experiment."""
        return max(len(each.y) for each in self.series)

    @property
    def floor(self) -> float:
        """See `least_error`."""
        return least_error(self.structure.block, self.series[0].y.dtype)


class Point(NamedTuple):
    """The dynamics of each path that there is, and the disturbance model."""

    paths: tuple[Dynamics, ...]
    disturbance: Disturbance


class Curves(NamedTuple):
    """The parts of one experiment's output that the model explains, and what it leaves."""

    forced: Float[AnyArray, "paths time"]
    free: Float[AnyArray, " time"]
    baseline: Float[AnyArray, " time"]
    error: Float[AnyArray, " time"]


class Evaluation(NamedTuple):
    """A `Quadratic` in units of χ², and what was solved for on the way.

    Attributes:
        whole: The information on the numerators and then the dynamics, were no dead time fixed and no bound met. It
            allows for the disturbance model's being fitted too, which under feedback can stand in for some of them.
    """

    cost: Float[AnyArray, ""]
    slope: Float[AnyArray, " parameters"]
    information: Matrix
    whole: Matrix
    variance: Float[AnyArray, ""]
    numerators: tuple[AnyArray, ...]
    curves: tuple[Curves, ...]


def close_up(signals: AnyArray, counted: Any) -> AnyArray:
    """The values that count, one after the other. The disturbance is taken to stand still over those that do not.

    Traced marks cannot change a shape, so then zeros follow.
    """
    xp = namespace(counted)
    if xp is np:
        return signals if counted.all() else signals[..., counted]
    return (signals * counted)[..., xp.argsort(~counted, stable=True)]


def _gram(white: AnyArray, counted: Any) -> Matrix:
    """The inner products of signals that were closed up and then filtered."""
    if namespace(counted) is not np:
        white = white * (np.arange(len(counted)) < counted.sum())
    return white @ white.T


def _regress(gram: Matrix, count: int) -> tuple[Matrix, Matrix]:
    """The later columns on the first `count`: the coefficients, and the Gram matrix of what is left."""
    if not count:
        return gram[:0], gram
    weights = solve(damp(gram[:count, :count]), gram[:count, count:])
    return weights, gram[count:, count:] - gram[count:, :count] @ weights


class _Regressors(NamedTuple):
    """One experiment's responses, and the whitened `[baseline; free; forced]`, of which the first few are its `own`."""

    forced: Sequence[Columns]
    free: Sequence[Columns]
    baseline: AnyArray
    counted: Any
    white: AnyArray
    own: int


def _list_regressors(problem: OutputProblem, point: Point, series: Series) -> _Regressors:
    xp, structure, counted = namespace(point, series), problem.structure, problem.counted(series)
    free_from = None if structure.at_rest else structure.skipped
    pairs = zip(structure.paths.items(), point.paths, strict=True)
    forced, free = zip(
        *(respond(form, each, series.u[source], structure.middle, free_from) for (source, form), each in pairs),
        strict=True,
    )
    trend = np.linspace(0, 1, len(series.y)) ** np.arange(1, structure.trend + 1)[:, None]
    baseline = xp.vstack([series.hidden, trend.astype(series.y.dtype)])
    columns = xp.vstack([baseline, *(each.values for each in free + forced), series.y])
    white = point.disturbance.discount(point.disturbance.whiten(close_up(columns, counted)), structure.at_rest)
    return _Regressors(forced, free, baseline, counted, white, len(baseline) + sum(len(each.values) for each in free))


def _split(weights: AnyArray, parts: Sequence[Columns]) -> list[AnyArray]:
    edges = np.cumsum([0, *(len(each.values) for each in parts)])
    return [weights[start:stop] for start, stop in zip(edges, edges[1:], strict=False)]


def _combine(found: _Regressors, y: AnyArray, own: AnyArray, shared: AnyArray) -> tuple[Curves, AnyArray]:
    """The curves for these coefficients, and the derivatives of their sum for the dynamics."""
    xp, count = namespace(y, own, shared), len(found.baseline)
    paths = list(zip(_split(shared, found.forced), found.forced, _split(own[count:], found.free), found.free))  # noqa: B905
    forced = xp.stack([b @ response.values for b, response, _, _ in paths])
    free, baseline = sum(start @ decay.values for _, _, start, decay in paths), own[:count] @ found.baseline
    derivatives = [
        b @ response.derivatives.swapaxes(0, 1) + start @ decay.derivatives.swapaxes(0, 1)
        for b, response, start, decay in paths
    ]
    return Curves(forced, free, baseline, y - forced.sum(axis=0) - free - baseline), xp.vstack(derivatives)


def evaluate(problem: OutputProblem, point: Point) -> Evaluation:
    """`N log(variance of the whitened errors)` near this point. It is infinite where the model would be unstable."""
    xp, disturbance, dtype = namespace(problem, point), point.disturbance, problem.series[0].y.dtype
    regressors = [_list_regressors(problem, point, each) for each in problem.series]
    apart = [_regress(_gram(each.white, each.counted), each.own) for each in regressors]
    count = len(apart[0][1]) - 1
    known = _pin_gains(problem)
    shared = _regress(sum(left for _, left in apart) + known.T @ known, count)[0][:, 0]

    grams, curves = [], []
    for series, found, (weights, _) in zip(problem.series, regressors, apart, strict=True):
        curve, derivatives = _combine(found, series.y, weights[:, -1] - weights[:, :-1] @ shared, shared)
        moving = close_up(xp.vstack([derivatives, curve.error]), found.counted)
        white = disturbance.whiten(moving)
        later = xp.vstack([white[:-1], disturbance.differentiate(moving[-1], white[-1]), white[-1]])
        columns = xp.vstack([found.white[:-1], disturbance.discount(later, problem.structure.at_rest)])
        grams.append(_regress(_gram(columns, found.counted), found.own)[1])
        curves.append(curve)
    rows, gram = xp.asarray(problem.rows, dtype), functools.reduce(xp.add, grams)
    gram = gram + _weigh_floor(disturbance, make_floor(problem.floor, rows, dtype), len(gram))
    gram = gram + xp.pad(known[:, :-1].T @ known[:, :-1], (0, len(gram) - count))

    variance, disturbance_first = gram[-1, -1] / rows, xp.roll(gram[:-1, :-1], disturbance.size, axis=(0, 1))
    left = _regress(gram, count)[1] / variance
    free = _may_move(problem, point, left[:-1, -1])
    stable = xp.stack([each.is_stable for each in point.paths]).all() & disturbance.is_sound
    return Evaluation(
        xp.where(stable, rows * xp.log(variance), np.inf),
        left[:-1, -1] * free,
        left[:-1, :-1] * free * free[:, None],
        _regress(disturbance_first, disturbance.size)[1] / variance,
        variance,
        tuple(_split(shared, regressors[0].forced)),
        tuple(curves),
    )


def _pin_gains(problem: OutputProblem) -> Matrix:
    """Rows `[on the numerators, value]` of readings so heavy that they impose any known gains."""
    forms, dtype = problem.structure.paths, problem.series[0].y.dtype
    edges = np.cumsum([0, *(form.zeros + 1 for form in forms.values())])
    if problem.dc_gain is None:
        return np.zeros((0, edges[-1] + 1), dtype)
    gains = problem.dc_gain[np.array(list(forms)), None]
    weight = (np.finfo(dtype).eps ** -0.8 * problem.longest) ** 0.5
    return namespace(gains).hstack([np.eye(edges[-1], dtype=dtype)[edges[:-1]], gains]) * float(weight)


def _weigh_floor(disturbance: Disturbance, pulse: AnyArray, size: int) -> Matrix:
    """What the least error adds to the Gram matrix, whose last columns are the disturbance's and the error."""
    xp, white = namespace(disturbance, pulse), disturbance.whiten(pulse[None])[0]
    columns = xp.vstack([disturbance.differentiate(pulse, white), white])
    columns = xp.vstack([xp.zeros((size - len(columns), len(pulse)), pulse.dtype), columns])
    return columns @ columns.T


def _flatten(point: Point) -> AnyArray:
    return namespace(point).hstack([part for each in (*point.paths, point.disturbance) for part in each])


def _list_bounds(problem: OutputProblem, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each parameter's least and greatest value, and whether it is fitted."""
    time, others = (np.log(SHORTEST_TIME), np.log(30 * problem.longest), 1), (-np.inf, np.inf, 1)
    table = [
        row
        for form in problem.structure.paths.values()
        for row in [time] * form.lags + [(0, problem.longest if form.free_delay else np.inf, form.free_delay)]
    ]
    low, high, fitted = np.array(table + [others] * point.disturbance.size, problem.series[0].y.dtype).T
    return low, high, fitted > 0


def _may_move(problem: OutputProblem, point: Point, slope: AnyArray) -> AnyArray:
    """Which parameters are fitted, and not pressed against a bound."""
    (low, high, fitted), values = _list_bounds(problem, point), _flatten(point)
    return fitted & ~((values <= low) & (slope < 0)) & ~((values >= high) & (slope > 0))


def move(problem: OutputProblem, point: Point, step: AnyArray) -> Point:
    """The point after a step, which is shortened so that no time changes by more than a factor of e."""
    xp, (low, high, _) = namespace(point, step), _list_bounds(problem, point)
    longest = xp.max(abs(step) * (np.isfinite(low) & (low != 0)))
    values = _flatten(point) + step / xp.maximum(longest, 1)
    values = xp.where(values < low, low, xp.where(values > high, high, values))
    edges = np.cumsum([0, *(len(each.log_times) + 1 for each in point.paths)])
    paths = (
        Dynamics(values[start : stop - 1], values[stop - 1]) for start, stop in zip(edges, edges[1:], strict=False)
    )
    middle = edges[-1] + len(point.disturbance.lags)
    return Point(tuple(paths), Disturbance(values[edges[-1] : middle], values[middle:]))
