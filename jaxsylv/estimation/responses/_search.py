"""The best model of a given order: start in several ways, with states to spare, and drop the cheapest modes."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ._outside import Side, find_least_damping, make_guards, sweep_side
from ._projection import Prior, ResponseProblem, bound_coordinates, descend, project, respond
from ._samples import Pins, ResponseScales, Samples, energy, join
from ._sections import Chart, ResponseMode, Sections, make_mode, make_sections
from ._starts import relocate_poles, split_residues

# A relative error under this is rounding: the samples are those of a rational function.
EXACT = 1e-10
# The guards' weight, relative to the fit's error. Ten times the data's peak on a whole side costs 1% of its square.
_GUARD_WEIGHT = 0.01
_EXCHANGES = 3


class Effort(NamedTuple):
    """The most steps of a descent, and the share of the squared error that a step must promise."""

    steps: int
    tolerance: float


GLANCE, BRIEF, THOROUGH = Effort(4, 3e-3), Effort(20, 3e-4), Effort(80, 1e-8)


class ResponseFit(NamedTuple):
    """A model in standard units.

    Attributes:
        delay: In standard units of time; for a sampled response, in samples.
        error: The weighted error on the samples, relative to them.
        guard_weight: What it was fitted with.
    """

    sections: Sections
    readout: np.ndarray
    delay: float
    cost: float
    error: float
    guard_weight: float

    @property
    def order(self) -> int:
        """The number of states."""
        return sum(self.sections.orders)


def best_of(*candidates: ResponseFit) -> ResponseFit:
    """The one of least cost."""
    return min(candidates, key=lambda each: each.cost)


@dataclasses.dataclass(frozen=True)
class Fitter:
    """Concrete samples, and what is asked of every model of them.

    Attributes:
        count: How many real numbers were measured, of which `samples` may be a selection.
        free_delay: Whether descents move the delay too.
    """

    samples: Samples
    units: ResponseScales
    sides: tuple[Side, ...]
    count: int
    stable: bool = True
    feedthrough: bool = True
    free_delay: bool = False
    pins: Pins | None = None

    def without_delay(self, delay: float) -> Samples:
        """The samples, with this delay taken out."""
        return self.samples.advanced(delay * self.units.lag_phase(self.samples.s))

    def pose(self, sections: Sections, delay: float, guard_weight: float) -> ResponseProblem:
        """The problem of improving on these sections."""
        samples, chart = self.without_delay(delay), Chart.around(sections)
        low, high = samples.frequencies[[0, -1]]
        guarded = join(samples, make_guards(self.sides, samples, guard_weight))
        least_damping = find_least_damping(sections.frequency[sections.paired], samples, self.sides)
        prior = Prior(least_damping, np.log(high / low) / 2 + 3, np.float64(max(self.count, 100)))
        # An integrator is approached until it fits to rounding, or until a sampled pole would be rounded to 1.
        slowest = max(1e-12 * low, 2e-15 * self.units.pivot if self.units.dt else 0)
        lowest, highest = bound_coordinates(chart, slowest, 1e7 * high)
        if self.free_delay:
            lowest, highest = np.r_[lowest, -delay * high], np.r_[highest, np.inf]
        vanishes_at = np.asarray(self.units.pivot) if self.units.dt and not self.feedthrough else None
        delay_unit = 1 / high if self.free_delay else None
        return ResponseProblem(
            guarded, chart, prior, lowest, highest, vanishes_at, delay_unit, self.pins, self.feedthrough
        )

    def fit(self, modes: list[ResponseMode], delay: float, effort: Effort, error: float = 0.0) -> ResponseFit:
        """Descend from these modes. The guards are weighted for the `error` expected, and again if it was far off."""
        for _ in range(6):
            problem = self.pose(make_sections(modes), delay, _GUARD_WEIGHT * error)
            found = descend(problem, effort.steps if error else 0, effort.tolerance)
            sections, readout = problem.chart.locate(found.point), found.local.readout
            delay = max(delay + (problem.delay_unit * found.point[-1] if self.free_delay else 0), 0)
            expected, error = error, np.sqrt(energy(self._find_errors(problem, sections, readout, delay))) + 1e-300
            modes = sections.list_modes()
            if expected / 2 < error < 2 * expected or (expected and max(expected, error) < EXACT):
                break
        return ResponseFit(
            sections, readout, delay, np.nan_to_num(found.local.cost, nan=np.inf), error, _GUARD_WEIGHT * expected
        )

    def refine(self, candidate: ResponseFit, effort: Effort) -> ResponseFit:
        """Descend further."""
        return self.fit(candidate.sections.list_modes(), candidate.delay, effort, candidate.error)

    def _find_errors(
        self, problem: ResponseProblem, sections: Sections, readout: np.ndarray, delay: float
    ) -> np.ndarray:
        samples = self.without_delay(delay)
        return samples.weights * (samples.values - respond(problem, sections, readout, samples.s))

    def list_errors(self, candidate: ResponseFit) -> np.ndarray:
        """The weighted errors, without the delay."""
        problem = self.pose(candidate.sections, candidate.delay, 0)
        return self._find_errors(problem, candidate.sections, candidate.readout, candidate.delay)

    def start(self, order: int, delay: float, poles: int | None = None) -> ResponseFit:
        """A model of at least this order, from vector fitting with that many poles, or with fewer."""
        samples = self.without_delay(delay)
        modes = split_residues(samples, relocate_poles(samples, poles or order, self.stable), order)
        return self.fit(modes, delay, GLANCE)

    def grow(self, candidate: ResponseFit, states: int) -> ResponseFit:
        """With further modes, which are started on what the model leaves unexplained."""
        left = self.samples._replace(values=self.list_errors(candidate) / self.samples.weights / candidate.error)
        added = split_residues(left, relocate_poles(left, states, self.stable, 4), states)
        return self.fit(candidate.sections.list_modes() + added, candidate.delay, GLANCE, candidate.error)

    def price_modes(self, candidate: ResponseFit) -> np.ndarray:
        """The rise in the squared error if each mode were dropped, and the readout of the others solved again."""
        sections = make_sections(candidate.sections.list_modes(), pair=False)
        problem = self.pose(sections, candidate.delay, candidate.guard_weight)
        prices = np.zeros(len(sections.orders))
        for _, target, Q, R in project(problem, sections, problem.samples)[0]:
            # The rows of R⁻¹ for a mode span what only that mode can explain.
            own = np.split(np.linalg.inv(R), np.cumsum(sections.orders))[:-1]
            prices += [energy(target @ Q @ np.linalg.qr(rows.T)[0]) for rows in own]
        return prices

    def drop_cheapest(self, candidate: ResponseFit, most: int) -> ResponseFit:
        """With the mode dropped that is worth least per state. If only one state may go, a pair becomes a real pole."""
        modes, prices = candidate.sections.list_modes(), self.price_modes(candidate)
        states, options = np.array([each.states for each in modes]), []
        ranked = np.argsort(prices / np.minimum(states, most))
        for index in ranked[: 1 if states[ranked[0]] <= most else 2]:
            pole, direction = modes[index]
            instead = [make_mode(np.sign(pole.real) * abs(pole), direction)] * int(states[index] > most)
            options.append(
                self.fit(modes[:index] + instead + modes[index + 1 :], candidate.delay, GLANCE, candidate.error)
            )
        return best_of(*options)

    def prune(self, candidate: ResponseFit, order: int) -> ResponseFit:
        """Drop modes down to this order, and descend."""
        while candidate.order > order:
            candidate = self.drop_cheapest(candidate, candidate.order - order)
        return self.refine(candidate, BRIEF)

    def search(self, order: int, delay: float, rival: ResponseFit | None = None) -> ResponseFit:
        """The best of the starts, which is then given further modes and pruned again for as long as that helps."""
        best = self.prune(self.start(order, delay), order)
        best = best if rival is None else best_of(best, rival)
        spare = min(2 + 2 * (order // 6), self.most_states - order)
        if best.error < EXACT or spare < 1:
            return best
        starts = [(order + spare, order + spare)]
        if min(self.samples.values.shape[1:]) > 1:  # Close modes in different directions look like one pole.
            starts += [
                (min(order + order // 2 + 2, self.most_states), order + spare // 2),
                (order + spare, 1 + 2 * order // 3),
            ]
        for states, poles in starts:
            best = best_of(best, self.prune(self.refine(self.start(states, delay, poles), BRIEF), order))
        for _ in range(_EXCHANGES):
            before = best.cost
            for added in sorted({1, min(2, spare), spare}):
                best = best if best.error < EXACT else best_of(best, self.prune(self.grow(best, added), order))
            if best.cost > before - 0.01:
                break
        return best

    @property
    def most_states(self) -> int:
        """The highest order that the samples determine."""
        outputs, inputs = self.samples.values.shape[1:]
        numbers = (2 * len(self.samples.s) - np.sum(self.samples.s == 0)) * outputs * inputs
        return int(
            min((numbers - outputs * inputs * self.feedthrough) // (outputs + inputs), 2 * len(self.samples.s) - 2)
        )

    def measure_excess(self, candidate: ResponseFit) -> np.ndarray:
        """On each side of the band, the model's highest gain over the limit there."""
        problem, band = self.pose(candidate.sections, candidate.delay, 0), self.samples.frequencies
        resonances, excess = np.abs([mode.pole for mode in candidate.sections.list_modes()]), []
        for side in self.sides:
            swept, limit = sweep_side(side, band[0] if side.frequencies[0] < band[0] else band[-1], resonances)
            gains = np.linalg.norm(respond(problem, candidate.sections, candidate.readout, 1j * swept), axis=(1, 2))
            excess.append(np.max(gains / limit))
        return np.array(excess)

    def tame(self, candidate: ResponseFit, effort: Effort) -> tuple["Fitter", ResponseFit]:
        """Descend, with firmer and firmer guards until the gain beside the band is within its limit."""
        fitter = self
        for _ in range(20):
            candidate = fitter.refine(candidate, effort)
            excess = fitter.measure_excess(candidate)
            if excess.max() <= 1 or candidate.error < EXACT:
                break
            sides = [
                side._replace(firmness=side.firmness * (3 if over > 1 else 1))
                for side, over in zip(fitter.sides, excess, strict=True)
            ]
            fitter = dataclasses.replace(fitter, sides=tuple(sides))
        return fitter, candidate
