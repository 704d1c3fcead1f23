"""A fitted process model of all the outputs: as a sampled system, in plausible versions, and fitted again."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxsylv.core import Status, first_failure, held_fixed, is_traced, namespace, replace
from jaxsylv.data import Record
from jaxsylv.linalg import AnyArray, Matrix, cholesky, damp, differentiate_optimum, minimise, solve, solve_upper
from jaxsylv.systems import Matrices

from .._estimate import Draws, Estimate, OperatingPoint, Scales, choose_tolerance, measure_move
from ._criterion import Curves, Evaluation, OutputProblem, Point, Structure, evaluate, move, prepare_series
from ._path import SHORTEST_TIME, Dynamics, Form, sample_path, settles_within

# The least factor on a coefficient of a plausible plant's denominator, which must stay positive.
_LEAST_GROWTH = 0.02
_TRACED_TOLERANCE = 0.25


class PathModel(NamedTuple):
    """A path's form and its values, or a batch of those, in blocks and standard units."""

    form: Form
    dynamics: Dynamics
    numerator: Float[AnyArray, "... zeros_and_one"]

    def changed(self, of_numerator: AnyArray, of_dynamics: AnyArray) -> "PathModel":
        """The batch after these steps.

        They are taken in the coefficients of `a`, in which the response is far more nearly linear than in log times.
        """
        xp = namespace(self, of_dynamics)
        growth = xp.log(xp.maximum(1 + xp.cumsum(of_dynamics[:, :-1], axis=1), _LEAST_GROWTH))
        log_times = self.dynamics.log_times + xp.diff(growth, axis=1, prepend=0 * of_dynamics[:, :1])
        log_times = xp.maximum(log_times, np.log(SHORTEST_TIME).astype(log_times.dtype))
        dynamics = Dynamics(log_times, self.dynamics.dead_time + of_dynamics[:, -1])
        return PathModel(self.form, dynamics, self.numerator + of_numerator)


Paths = dict[tuple[int, int], PathModel]


class OutputModel(eqx.Module):
    """One output's structure, and its values."""

    structure: Structure = eqx.field(static=True)
    point: Point
    numerators: tuple[AnyArray, ...]
    widening: Float[AnyArray, ""]


class ProcessEstimate(Estimate):
    """A process model. It has a copy of each input for each output, and its states go by output and then by input.

    Attributes:
        dc_gain: In standard units, if it was given.
    """

    outputs: tuple[OutputModel, ...]
    dc_gain: Matrix | None

    @property
    def criterion(self) -> str:
        """With no model of the disturbance, to predict is to simulate."""
        return "prediction" if any(each.point.disturbance.size for each in self.outputs) else "simulation"

    @property
    def at_rest(self) -> bool:
        """Whether every output was."""
        return all(each.structure.at_rest for each in self.outputs)

    @property
    def drifts(self) -> bool:
        """Whether any output has one."""
        return any(each.structure.drift for each in self.outputs)

    @property
    def paths(self) -> Paths:
        """By output and input, where there is one."""
        return _list_paths(self.outputs)

    @property
    def standard_plant(self) -> Matrices:
        """See `Estimate`."""
        return self._realise(self.paths, np.array(self.delay))

    def vary(self, steps: Float[AnyArray, "draws parameters"]) -> Matrices:
        """See `Estimate`."""
        paths = self.paths
        varied = {key: paths[key].changed(steps[:, own], steps[:, other]) for key, own, other in self._locate()}
        return self._realise(varied, np.array(self.delay))

    def draw_paths(self, normals: Float[np.ndarray, "draws freedom"]) -> Paths:
        """Plausible paths of a concrete estimate, with no negative dead time and none that is unstable."""
        steps, paths = normals[:, : len(self.root)] @ self.root.T, self.paths
        covariance, factors, kept = self.root @ self.root.T, self.spread_gains(normals), np.ones(len(normals), bool)
        drawn = {}
        for key, own, other in self._locate():
            # A negative dead time is mirrored, together with all that goes with it in the covariance.
            last, path = other.stop - 1, paths[key]
            short = np.minimum(path.dynamics.dead_time + steps[:, last], 0)
            mirrored = steps - 2 * np.outer(short, covariance[last]) / (covariance[last, last] or 1)
            path = path.changed(mirrored[:, own], mirrored[:, other])
            kept &= path.dynamics.is_stable & (np.cumsum(mirrored[:, other][:, :-1], axis=1) > -1).all(axis=1)
            drawn[key] = path._replace(numerator=path.numerator * factors[:, [self._copy(*key)]])
        return {
            key: PathModel(form, Dynamics(*(each[kept] for each in dynamics)), numerator[kept])
            for key, (form, dynamics, numerator) in drawn.items()
        }

    def draw_freely(self, normals: Float[np.ndarray, "draws freedom"]) -> Draws:
        """See `Estimate`."""
        paths = self.draw_paths(normals)
        delay = np.zeros((len(next(iter(paths.values())).numerator), len(self.sources)))
        for key, path in paths.items():
            delay[:, self._copy(*key)] = count_delay(path.dynamics.dead_time, self.block)
        return Draws(Matrices.of(self._realise(paths, delay)), delay, self.sources)

    def pose(self, records: Sequence[Record]) -> list[OutputProblem]:
        """Each output's problem, on these records."""
        return [
            OutputProblem(
                tuple(prepare_series(record, output, self.units, each.structure) for record in records),
                each.structure,
                None if self.dc_gain is None else self.dc_gain[output],
            )
            for output, each in enumerate(self.outputs)
        ]

    def refit(self, records: Sequence[Record], steps: int) -> tuple[Self, AnyArray]:
        """See `refit_estimate`."""
        xp, problems = namespace(self, records), self.pose(records)
        found = [_track(problem, each.point, steps) for problem, each in zip(problems, self.outputs, strict=True)]
        fits = [(problem, point, evaluate(problem, point)) for problem, (point, _) in zip(problems, found, strict=True)]
        changes = measure_fits(fits, [each.widening for each in self.outputs], self.units, records)
        status = first_failure(
            (~xp.isfinite(sum(local.cost for _, _, local in fits)), Status.NOT_FINITE),
            (~(changes["move"] > 0).all(), Status.NOT_EXCITED),
            (~(sum(promised for _, promised in found) < 2.5 * self.widening), Status.UNDETERMINED),
        )
        return replace(self, **changes, weight=1.0), status

    def list_errors(self, records: Sequence[Record]) -> list[np.ndarray]:
        """See `Estimate`."""
        errors = [
            [
                np.where(problem.counted(series), curves.error, np.nan)
                for series, curves in zip(problem.series, evaluate(problem, each.point).curves, strict=True)
            ]
            for problem, each in zip(self.pose(records), self.outputs, strict=True)
        ]
        return [np.array(each) for each in zip(*errors, strict=True)]

    def _copy(self, output: int, source: int) -> int:
        return output * len(self.units.u) + source

    def _locate(self) -> Iterator[tuple[tuple[int, int], slice, slice]]:
        """Each path's places among the parameters. Those go by output: first all numerators, then all dynamics."""
        start = 0
        for output, each in enumerate(self.outputs):
            forms = each.structure.paths
            sizes = [form.zeros + 1 for form in forms.values()] + [form.lags + 1 for form in forms.values()]
            edges = (start + np.cumsum([0, *sizes])).tolist()
            places = list(map(slice, edges, edges[1:]))
            yield from zip(((output, source) for source in forms), places, places[len(forms) :], strict=False)
            start = edges[-1]

    def _realise(self, paths: Paths, delay: np.ndarray) -> Matrices:
        """The paths, or a batch, as one system. `[A B; C D]` is added up from each one's part of it."""
        order, dtype = sum(each.structure.order for each in self.outputs), self.root.dtype
        rows, columns = (np.eye(order + size, dtype=dtype) for size in (len(self.outputs), len(self.sources)))
        whole, start = np.zeros((len(rows), len(columns)), dtype), 0
        for output, each in enumerate(self.outputs):
            total, reading = start + each.structure.order - 1, rows[:, [order + output]]
            if each.structure.integrates:
                whole = whole + (rows[:, [total]] + reading) * columns[total]
            for source, form in each.structure.paths.items():
                copy, own = self._copy(output, source), np.arange(start, start + form.lags)
                path, acting = (
                    sample_path(*paths[output, source], self.block, delay[..., copy]),
                    columns[[*own, order + copy]],
                )
                whole = whole + (rows[:, own] @ path.following + reading * path.output[..., None, :]) @ acting
                whole = whole + path.slope[..., None, None] * rows[:, [total]] * acting[-1]
                start += form.lags
            start = total + 1
        return Matrices(
            *(half[..., part] for half in namespace(whole).split(whole, [order], -2) for part in np.s_[:order, order:])
        )


def _list_paths(outputs: Sequence[OutputModel]) -> Paths:
    return {
        (output, source): PathModel(form, dynamics, numerator)
        for output, each in enumerate(outputs)
        for (source, form), dynamics, numerator in zip(
            each.structure.paths.items(), each.point.paths, each.numerators, strict=True
        )
    }


def count_delay(dead_time: Any, block: int) -> Any:
    """The whole samples that cover a dead time in blocks."""
    return np.ceil(np.asarray(dead_time, float) * block - 1e-6).clip(0)


def _track(problem: OutputProblem, start: Point, steps: int) -> tuple[Point, AnyArray]:
    """The optimum near an earlier one, with its derivative; and the fall in χ² that is still to be had."""
    fixed, start = held_fixed((problem, start))
    found = minimise(evaluate, fixed, start, 0, 1e-12, move=move, damping=1e-8)
    tolerance = choose_tolerance(found.promised, _TRACED_TOLERANCE) if is_traced(fixed, start) else 1e-12
    found = minimise(evaluate, fixed, found, steps, tolerance, move=move)
    # The last step is too short to need a check.
    optimum = move(fixed, found.point, found.step * found.done)
    if not is_traced(problem):
        return optimum, found.promised
    ridge = damp(0 * found.local.information, prior=1e-9)
    nudge = differentiate_optimum(
        lambda step: evaluate(problem, move(problem, optimum, step)).slope, 0 * found.step, ridge
    )
    return move(problem, optimum, nudge), found.promised


def factor_covariance(structure: Structure, point: Point, information: Matrix, longest: int) -> Matrix:
    """A square root of the covariance of one output's numerators and dynamics.

    Where the log says nothing, a time is held to its own size. A zero can undo a change `δ` of the dead time to first
    order, but leaves `δ² ÿ / 2`. That shows once `δ` passes about `2 √(σ T)`, where `σ` is the dead time's standard
    error if all else were known; so the dead time is held to that. `T` is the time over which the response bends: the
    path's first time, or beside a zero its second.
    """
    xp, forms = namespace(point, information), structure.paths.values()
    precision: list[Any] = [np.zeros(sum(form.zeros + 1 for form in forms))]
    fitted = [np.ones(len(precision[0]))]
    for form, dynamics in zip(forms, point.paths, strict=True):
        fitted += [np.r_[np.ones(form.lags), form.free_delay]]
        own = sum(map(len, fitted)) - 1
        time = 0.5 + (xp.exp(dynamics.log_times[int(form.zeros > 0 and form.lags > 1)]) if form.lags else longest)
        precision += [np.ones(form.lags), time**-2 + (abs(information[own, own]) + 1e-30) ** 0.5 / (4 * time)]
    free = np.hstack(fitted).astype(information.dtype)
    curvature = damp(information * free * free[:, None], prior=xp.hstack(precision).astype(information.dtype))
    return solve_upper(cholesky(curvature).T, xp.diag(free))


Fitted = tuple[OutputProblem, Point, Evaluation]


def measure_fits(
    fits: Sequence[Fitted], widenings: Sequence[Any], units: Scales, records: Sequence[Record]
) -> dict[str, Any]:
    """The fields of a `ProcessEstimate` that follow from the data, given each output's fit."""
    xp, outputs, roots = namespace(fits), [], []
    for (problem, point, local), widening in zip(fits, widenings, strict=True):
        outputs.append(OutputModel(problem.structure, point, local.numerators, widening))
        root = factor_covariance(problem.structure, point, local.whole, problem.longest) * widening**0.5
        # So that the same plausible plants are drawn whatever the signs of the signals.
        signs = xp.pad(
            xp.where(xp.hstack(local.numerators) < 0, -1, 1),
            (0, len(root) - sum(map(len, local.numerators))),
            constant_values=1,
        )
        roots.append(root * signs.astype(root.dtype))
    edges = np.cumsum([0, *map(len, roots)])
    padded = [
        xp.pad(each, ((0, 0), (start, edges[-1] - start - len(each))))
        for each, start in zip(roots, edges, strict=False)
    ]
    u, y = _find_equilibrium(fits)
    return {
        "outputs": tuple(outputs),
        "root": xp.vstack(padded),
        "widening": xp.stack(widenings).max(),
        "operating_point": OperatingPoint(u * units.u, y * units.y),
        "noise": xp.stack([(local.variance * problem.structure.block) ** 0.5 for problem, _, local in fits]),
        "move": measure_move(records, units),
    }


def _find_equilibrium(fits: Sequence[Fitted]) -> tuple[AnyArray, AnyArray]:
    """The rest from which a test starts. For a running plant, the equilibrium at the inputs' and the outputs' means.

    An integrator is in equilibrium only at the input that holds it still, so there the inputs are moved to that.
    """
    xp, series = namespace(fits), fits[0][0].series
    running = not all(problem.structure.at_rest for problem, _, _ in fits) and fits[0][0].structure.offsets
    moved = xp.stack([each.u.mean(axis=1) for each in series]).mean(axis=0) * running
    levels, gains, slopes, ramps = [], [], [], []
    for problem, _, local in fits:
        structure, unit = problem.structure, np.eye(len(moved), dtype=moved.dtype)
        paths = list(zip(structure.paths.items(), local.numerators, strict=True))
        gains.append(sum(b[0] * unit[source] * (not form.integrator) for (source, form), b in paths))
        slopes.append(sum(b[0] * unit[source] * form.integrator for (source, form), b in paths))
        ramps.append(
            (local.curves[0].baseline[-1] - local.curves[0].baseline[0]) / len(series[0].y) * (structure.trend > 0)
        )
        level = [
            _measure_level(structure, each.y, curves) + each.centre[1]
            for each, curves in zip(problem.series, local.curves, strict=True)
        ]
        levels.append(xp.stack(level).mean() * structure.offsets)
    slope = xp.stack(slopes)
    if any(problem.structure.integrates for problem, _, _ in fits):
        moved = moved - slope.T @ solve(damp(slope @ slope.T), (slope @ moved + xp.stack(ramps)) * slope.any(axis=1))
    before = xp.stack([each.centre[0] for each in series]).mean(axis=0)
    return before + moved, xp.stack(levels) + xp.stack(gains) @ moved


def _measure_level(structure: Structure, y: AnyArray, curves: Curves) -> AnyArray:
    """The output that goes with the inputs' first values."""
    if structure.at_rest:
        return curves.baseline[0]
    return y.mean() if structure.integrates else (y - curves.forced.sum(axis=0) - curves.free).mean()


def make_estimate(
    fits: Sequence[Fitted],
    widenings: Sequence[float],
    units: Scales,
    records: Sequence[Record],
    dc_gain: Any,
    weight: float,
) -> ProcessEstimate:
    """The estimate from each output's concrete fit."""
    fields = measure_fits(fits, [np.float64(each) for each in widenings], units, records)
    paths, block, inputs = _list_paths(fields["outputs"]), fits[0][0].structure.block, len(units.u)
    keys = list(np.ndindex(len(fits), inputs))
    delay = tuple(int(count_delay(paths[key].dynamics.dead_time, block)) if key in paths else 0 for key in keys)
    return ProcessEstimate(
        **fields,
        units=units,
        dc_gain=dc_gain,
        delay=delay,
        sources=tuple(source for _, source in keys),
        settles=all(settles_within(form, dynamics, fits[0][0].longest) for form, dynamics, _ in paths.values()),
        block=block,
        weight=weight,
    )
