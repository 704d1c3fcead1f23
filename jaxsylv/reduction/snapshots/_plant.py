"""The plant on the snapshots' coordinates, its best small model, and the fields that a model's states stand for."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsylv.data.snapshots import CONSTANT, NO_MODES, Run, fit_plant
from jaxsylv.linalg import sum_series
from jaxsylv.systems import Matrices, measure_spread, simulation_errors, stabilised

from .._balanced import MARGINAL, BalancedResponse

# An instability that changes the run by less than this share is not told from the errors of the fit.
_VISIBLE = 1e-3
_EVIDENCE = 4000


class Reduced(NamedTuple):
    """A model, and the coordinates `lift @ state` of its field. The inputs of free decays are their first states."""

    model: Matrices
    lift: np.ndarray


@dataclasses.dataclass(frozen=True)
class Plant:
    """The least-squares plant of some runs.

    Attributes:
        system: Its outputs are the runs' own, and then their coordinates.
        found_radius: That of its poles, if the runs show that it is not asymptotically stable; otherwise 0.
        circle: A radius outside all poles of `system`, on which errors are measured; 1 if it is stable.
        weights: Those that give the inputs and the modelled outputs unit size. A field's coordinates share one unit.
    """

    system: Matrices
    outputs: int
    found_radius: float
    circle: float
    weights: tuple[np.ndarray, np.ndarray]
    dither: float

    def _rows(self, rows: slice) -> Matrices:
        return self.system._replace(C=self.system.C[rows], D=self.system.D[rows])

    def balance(self, weights: tuple[np.ndarray, np.ndarray] | None = None) -> BalancedResponse:
        """What a model is to approximate: the response of the outputs, or without any that of the field."""
        target = self._rows(slice(self.outputs or None))
        return BalancedResponse(target, np.zeros(0), self.circle, self.weights).reweighted(weights or self.weights)

    def find_lift(self, model: Matrices) -> np.ndarray:
        """The best estimate of the coordinates from a model's state, when a white input drives plant and model."""
        circle = self.circle if model.radius < self.circle else 1.01 * model.radius
        (A, B, C, _), (F, G, _, _) = (
            each.slowed(1 / circle) for each in (self._rows(slice(self.outputs, None)), model)
        )
        B, G = B * self.weights[1], G * self.weights[1]
        cross, own = C @ sum_series(A, B @ G.T, F), sum_series(F, G @ G.T)
        sizes = np.sqrt(np.diag(own)) + np.finfo(float).tiny
        return (cross / sizes) @ np.linalg.pinv(own / sizes / sizes[:, None], 1e-14, hermitian=True) / sizes


def identify_plant(runs: Sequence[Run], offsets: bool, stable: bool | None, feedthrough: bool | None = None) -> Plant:
    """Fit the plant, and mirror any unstable poles that the runs do not bear out; with `stable`, all."""
    (A, B, C, D), _, dither = fit_plant(runs, CONSTANT if offsets else NO_MODES)
    outputs, rank, forced = len(C), len(A), B.size > 0
    if not forced:
        B = np.column_stack([run.z[0] for run in runs])
    D = D if forced and feedthrough is not False else np.zeros((outputs, B.shape[1]))
    system = Matrices(A, B, np.vstack([C, np.eye(rank)]), np.vstack([D, np.zeros_like(B)]))

    of_outputs = 1 / measure_spread([run.y for run in runs]) if outputs else np.ones(rank)
    of_inputs = _measure_inputs(runs) if forced else np.ones(len(runs))
    samples, radius = max(run.transitions for run in runs), system.radius
    if radius >= MARGINAL:
        tamed = stabilised(system, 1 - 0.1 / samples)
        unstable = _explains_better(system, tamed, runs)
        if unstable and not stable:
            circle = max(radius, 1.0) * (1 + min(0.02, 10 / samples))
            return Plant(system, outputs, radius, circle, (of_outputs, of_inputs), dither)
        return Plant(tamed, outputs, radius * unstable, 1.0, (of_outputs, of_inputs), dither)
    return Plant(system, outputs, 0.0, 1.0, (of_outputs, of_inputs), dither)


def _measure_inputs(runs: Sequence[Run]) -> np.ndarray:
    """Each input's spread, or for one that is held, its size."""
    u = np.vstack([run.u for run in runs])
    sizes = np.where(np.ptp(u, axis=0) > 0, np.std(u, axis=0), np.abs(u[0]))
    return np.where(sizes > 0, sizes, 1.0)


def _explains_better(system: Matrices, tamed: Matrices, runs: Sequence[Run]) -> bool:
    """Whether `system` simulates the outputs and the leading coordinates far better than its `tamed` version."""
    count, evidence = min(runs[0].y.shape[1] + 3, len(system.C)), []
    for u, z, y, _ in (run.first(min(run.transitions, _EVIDENCE)) for run in runs):
        evidence.append((u if u.size else np.zeros((len(y), len(runs))), np.hstack([y, z[:-1]])[:, :count]))
    free, mirrored = (
        simulation_errors(each._replace(C=each.C[:count], D=each.D[:count]), evidence).max() for each in (system, tamed)
    )
    return bool(mirrored > 2 * free + _VISIBLE)


def with_orthonormal_basis(reduced: Reduced) -> Reduced:
    """The same model in the states whose fields are orthonormal, so that a state is as large as its field."""
    model, lift = reduced
    sizes = np.linalg.norm(lift, axis=0)
    if len(lift) < len(model.A) or not np.all(sizes > 0) or np.linalg.cond(lift / sizes) > 1e6:
        return reduced
    basis, triangle = np.linalg.qr(lift)
    return Reduced(model.projected(triangle, np.linalg.inv(triangle)), basis)
