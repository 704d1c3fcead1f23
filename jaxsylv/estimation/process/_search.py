"""The choice of one output's process model: from a few starts, move to the best neighbour until none is better."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxsylv.linalg import Descent, minimise

from .._likelihood import NUISANCE, Disturbance, charge_start, choose_disturbance, penalise
from ._criterion import Evaluation, OutputProblem, Point, Structure, evaluate, move
from ._neighbours import Path, add_lag, drop_lag, list_neighbours, without_dead_time
from ._path import MOST_LAGS, MOST_ZEROS, Dynamics, rings_beyond, settles_within
from ._starts import Start, scan_starts, share_out

_FIRST_STEPS, _STEPS, _ROUNDS, _PATIENCE = 3, 18, 8, 20
# In units of χ²: close enough to the optimum to compare forms.
_ROUGHLY = 0.1
_LEAST_WEIGHT, _SHRUNK = 0.15, 0.9
# The share of a record that may be set aside. Beyond it, a model could win by fitting only a quiet end.
_MOST_SKIPPED = 0.25
_SLOW_LOAD = Disturbance(np.array([0.98]), np.array([0.5]))


@dataclasses.dataclass(frozen=True)
class OutputFit:
    """A structure at its optimum."""

    problem: OutputProblem
    descent: Descent

    @property
    def point(self) -> Point:
        """The optimum."""
        return self.descent.point

    @property
    def local(self) -> Evaluation:
        """The likelihood there."""
        return self.descent.local

    @property
    def structure(self) -> Structure:
        """What was fitted."""
        return self.problem.structure

    @property
    def paths(self) -> dict[int, Path]:
        """Each input's path, where it has one."""
        pairs = zip(self.structure.paths.items(), self.point.paths, strict=True)
        return {source: (form, dynamics) for (source, form), dynamics in pairs}

    @property
    def errors(self) -> list[np.ndarray]:
        """Each experiment's errors that count."""
        pairs = zip(self.problem.series, self.local.curves, strict=True)
        return [curves.error[self.problem.counted(series)] for series, curves in pairs]

    @property
    def white_errors(self) -> list[np.ndarray]:
        """Those errors, whitened."""
        disturbance, at_rest = self.point.disturbance, self.structure.at_rest
        return [disturbance.discount(disturbance.whiten(each[None]), at_rest)[0] for each in self.errors if len(each)]

    @property
    def readings(self) -> int:
        """How many there are, whether they count or not."""
        return int(sum(each.valid.sum() for each in self.problem.series))

    @property
    def parameters(self) -> float:
        """How many the model is charged for, but for the disturbance's. Most plants have a dead time: it costs half."""
        structure, forms = self.structure, self.structure.paths.values()
        start = 0 if structure.at_rest else sum(form.lags for form in forms)
        # A lag beside a ramp in one output is as unlikely as a drift, and so is a swing that outlasts the log.
        odd = sum(form.zeros > 0 if form.integrator else structure.integrates for form in forms)
        odd += sum(rings_beyond(each, self.problem.longest) for each in self.point.paths)
        own = charge_start(structure.running) * start + NUISANCE * structure.trend
        nuisance = own * len(self.problem.series) + NUISANCE * odd
        return sum(form.lags + form.zeros + 1 + form.free_delay / 2 for form in forms) + nuisance

    @functools.cached_property
    def score(self) -> float:
        """The penalised likelihood."""
        if not np.isfinite(self.local.cost):
            return np.inf
        count = self.parameters + self.point.disturbance.size
        score = penalise(self.local.variance, self.readings, count, self.readings - self.problem.rows)
        return score + self.structure.running * sum(map(_charge_dead_time, self.point.paths))


def _charge_dead_time(dynamics: Dynamics) -> float:
    """What it costs to have picked a dead time from all the shorter ones that the path's lag tells apart.

    Without this, an input that swings all the time would find some far dead time at which it fits the noise.
    """
    return float(2 * np.log1p(dynamics.dead_time / (1 + np.exp(dynamics.log_times[:1]).sum())))


def descend(problem: OutputProblem, start: Point, steps: int = _STEPS, tolerance: float = _ROUGHLY) -> OutputFit:
    """Steps towards the optimum near this start, with the same orders of disturbance model."""
    return OutputFit(problem, minimise(evaluate, problem, start, steps, tolerance, move=move))


def polish(fit: OutputFit) -> OutputFit:
    """The fit, taken all the way to its optimum."""
    return descend(fit.problem, fit.point, 30, 1e-6)


def _fit(problem: OutputProblem, start: Point, to_beat: float) -> OutputFit:
    """The optimum near this start, under the disturbance model that its errors call for.

    A fit is left unfinished once its steps are too short to bring its score anywhere near `to_beat`.
    """
    fit = _settle_disturbance(descend(problem, start, _FIRST_STEPS))
    for _ in range(0, _STEPS, _FIRST_STEPS):
        if not fit.descent.promised > max(_ROUGHLY, (fit.score - to_beat) / _PATIENCE):
            break
        fit = _settle_disturbance(
            OutputFit(problem, minimise(evaluate, problem, fit.descent, _FIRST_STEPS, _ROUGHLY, move=move))
        )
    return fit


def _settle_disturbance(fit: OutputFit) -> OutputFit:
    """The fit under a disturbance model of other orders, if that scores better."""
    if not np.isfinite(fit.score):
        return fit
    disturbance = choose_disturbance(fit.errors, fit.problem.floor, fit.structure.at_rest)[0]
    if list(map(len, disturbance)) == list(map(len, fit.point.disturbance)):
        return fit
    return min(fit, descend(fit.problem, fit.point._replace(disturbance=disturbance), 1), key=lambda each: each.score)


def pose_paths(
    problem: OutputProblem, structure: Structure, paths: dict[int, Path], disturbance: Disturbance
) -> tuple[OutputProblem, Point]:
    """The problem of fitting these paths to the same data, and their start."""
    forms = tuple(paths[source][0] if source in paths else None for source in range(len(structure.forms)))
    start = Point(tuple(paths[source][1] for source in sorted(paths)), disturbance)
    return dataclasses.replace(problem, structure=structure.but(forms=forms)), start


@dataclasses.dataclass(frozen=True)
class Limits:
    """What the user or the screening has settled.

    Attributes:
        feedthrough: Per input, whether it may act on the outputs within the same sample.
        dead_times: Per input, in blocks, if they are known.
        at_rest: Whether the records must be taken to start at rest.
        drifts: The degrees of trend to try.
    """

    feedthrough: tuple[bool, ...]
    dead_times: tuple[float, ...] | None = None
    order: int | None = None
    at_rest: bool = False
    may_integrate: bool = True
    drifts: tuple[int, ...] = (0,)

    def allow(self, structure: Structure, rows: int) -> bool:
        """Whether a structure keeps to them, and has readings enough."""
        forms = structure.paths
        proper = all(
            0 <= form.lags <= MOST_LAGS
            and form.order >= 1
            and form.zeros <= min(MOST_ZEROS, form.lags)
            and (not form.has_feedthrough or (self.feedthrough[source] and not form.free_delay))
            for source, form in forms.items()
        )
        unknowns = sum(2 * form.lags + form.zeros + 2 for form in forms.values()) + structure.trend
        proper &= self.may_integrate or not structure.integrates
        return bool(forms) and proper and self.order in (None, structure.order) and unknowns < rows


class ProcessSearch:
    """The fits that have been tried for one output: the best of each structure."""

    def __init__(self, problem: OutputProblem, limits: Limits) -> None:
        self.problem, self.limits, self.inputs = problem, limits, range(len(problem.structure.forms))
        self.fits: dict[Structure, OutputFit] = {}
        self._explored: dict[tuple[Any, ...], float] = {}

    @property
    def best(self) -> OutputFit:
        """The fit with the least score."""
        return min(self.fits.values(), key=lambda each: each.score)

    def attempt(self, structure: Structure, paths: dict[int, Path], disturbance: Disturbance) -> None:
        """Fit these paths, if the limits allow them."""
        problem, start = pose_paths(self.problem, structure, paths, disturbance)
        if not self.limits.allow(problem.structure, problem.rows):
            return
        fit, earlier = _fit(problem, start, self.best.score if self.fits else np.inf), self.fits.get(problem.structure)
        if np.isfinite(fit.score) and (earlier is None or fit.score < earlier.score):
            self.fits[problem.structure] = fit

    def take_over(self, fit: OutputFit) -> None:
        """Fit the paths that were found on a part of these records, from each kind of start."""
        self.attempt(fit.structure, fit.paths, fit.point.disturbance)
        self._vary(None)

    def under(self, limits: Limits) -> "ProcessSearch":
        """The search for this one's single path under narrower limits, started from its best fit."""
        fit, search = self.best, ProcessSearch(self.problem, limits)
        ((source, path),) = fit.paths.items()
        if limits.dead_times != self.limits.dead_times:
            path = without_dead_time(path)
        while limits.order and path[0].order != limits.order:
            path = add_lag(path) if path[0].order < limits.order else drop_lag(path)
        search.attempt(fit.structure, {source: path}, fit.point.disturbance)
        search.climb()
        return search

    def run(self, advance: Callable[[], None]) -> None:
        """Search from nothing.

        A free start or a drift can stand in for what an early form lacks, and lead the climb astray. So if one wins
        against what was presumed, the models without either get a climb of their own.
        """
        self._start(Disturbance.white())
        if self.fits and self.best.point.disturbance.size:  # Under feedback or drift, white noise would mislead.
            self._start(_SLOW_LOAD)
        self.climb(advance)
        presumed = self.problem.structure

        def is_plain(structure: Structure) -> bool:
            return not structure.drift and (structure.at_rest or not presumed.at_rest)

        if self.fits and not is_plain(self.best.structure):
            other = ProcessSearch(self.problem, dataclasses.replace(self.limits, at_rest=presumed.at_rest, drifts=(0,)))
            other.fits = {key: fit for key, fit in self.fits.items() if is_plain(key)}
            other.climb(advance, self.best.score)
            self.fits |= other.fits
            self.climb(advance)

    def climb(self, advance: Callable[[], None] = lambda: None, to_beat: float = np.inf) -> None:
        """Try the neighbours of the best fit, a path at a time, and then fresh starts, until it stays the best.

        It is given up once its pace could not bring it to a score of `to_beat`.
        """
        for _ in range(_ROUNDS if self.fits else 0):
            before = self.best.score
            for source in (None, *self.inputs):
                self._vary(source)
            for source in self.inputs if self.best.score > before - 1 else ():
                self._restart(source)
            advance()
            if before - self.best.score < max(1, (self.best.score - to_beat) / _ROUNDS):
                return

    def _vary(self, source: int | None) -> None:
        """Try the neighbours of one input's path; for `None`, the other starts and drifts."""
        fit, now = self.best, self.best.structure
        own = (now.at_rest, now.skipped, now.drift) if source is None else now.forms[source]
        if self._is_new("vary", source, own):
            for structure, paths in self._list_starts(fit) if source is None else self._list_paths(fit, source):
                self.attempt(structure, paths, fit.point.disturbance)

    def _is_new(self, *change: Any) -> bool:
        """Whether a change is worth trying, which counts as trying it: it is new, or the errors have shrunk since."""
        variance = float(self.best.local.variance)
        if variance > _SHRUNK * self._explored.get(change, np.inf):
            return False
        self._explored[change] = variance
        return True

    def _list_paths(self, fit: OutputFit, source: int) -> Iterator[tuple[Structure, dict[int, Path]]]:
        paths = fit.paths
        if source in paths:
            if self.problem.dc_gain is None:
                yield fit.structure, {other: each for other, each in paths.items() if other != source}
            for path in list_neighbours(paths[source], fit.problem.longest, self.limits.dead_times is None):
                yield fit.structure, paths | {source: path}

    def _list_starts(self, fit: OutputFit) -> Iterator[tuple[Structure, dict[int, Path]]]:
        now, latest = fit.structure, max(float(each.dead_time) for each in fit.point.paths)
        skipped = int(1.1 * latest + 0.9) * (latest < _MOST_SKIPPED * fit.problem.longest)
        starts = [(True, 0)] + [(False, 0), (False, skipped)] * (not self.limits.at_rest)
        others = [now.but(at_rest=at_rest, skipped=skipped) for at_rest, skipped in dict.fromkeys(starts)]
        others += [now.but(drift=degree) for degree in self.limits.drifts]
        yield from ((each, fit.paths) for each in others if each != now)

    def _start(self, disturbance: Disturbance) -> None:
        """Start all the paths at once: from the shapes that fit best, and from single lags."""
        shares = share_out(self.problem, disturbance)
        scans = [self._scan(self.problem, source, targets, disturbance) for source, targets in enumerate(shares)]
        best, simplest = [each[0] for each in scans], [min(each, key=lambda one: one.form.order) for each in scans]
        is_same = all(one is other for one, other in zip(best, simplest, strict=True))
        for starts in (best, [each[1] for each in scans] if is_same else simplest):
            self.attempt(self.problem.structure, {source: each[:2] for source, each in enumerate(starts)}, disturbance)

    def _restart(self, source: int) -> None:
        """Start this input's path afresh, on what the other paths leave."""
        fit = self.best
        if not self._is_new("restart", source):
            return
        for start in self._scan(fit.problem, source, _leave_for(fit, source), fit.point.disturbance)[:2]:
            self.attempt(fit.structure, fit.paths | {source: start[:2]}, fit.point.disturbance)

    def _scan(
        self, problem: OutputProblem, source: int, targets: Sequence[np.ndarray], disturbance: Disturbance
    ) -> list[Start]:
        known = None if self.limits.dead_times is None else self.limits.dead_times[source]
        return scan_starts(problem, source, targets, disturbance, known)

    def list_rivals(self) -> list[tuple[OutputFit, float]]:
        """The other fits that score nearly as well as the best, each with its weight.

        That is the square root of its odds, since no form is the true one, and the odds would favour the simplest too
        much. A plant that is seen to settle has no rival that integrates.
        """
        best = self.best
        settles = all(settles_within(*each, best.problem.longest) for each in best.paths.values())
        others = [
            each for each in self.fits.values() if each is not best and not (settles and each.structure.integrates)
        ]
        weights = [(each, float(np.exp((best.score - each.score) / 4))) for each in others]
        return sorted((each for each in weights if each[1] > _LEAST_WEIGHT), key=lambda each: -each[1])


def _leave_for(fit: OutputFit, source: int) -> list[np.ndarray]:
    """Each experiment's errors, plus this input's part of the output."""
    own = [index for index, each in enumerate(fit.structure.paths) if each == source]
    return [curves.error + curves.forced[own].sum(axis=0) for curves in fit.local.curves]
