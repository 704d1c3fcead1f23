"""Setting up the tuning problem from a record, and reading its answer in the user's units."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsylv.core import kernel
from jaxsylv.estimation import instability_warning
from jaxsylv.reduction import (
    NODES,
    DataResponse,
    as_array,
    as_directions,
    balance_response,
    channel_weights,
    comparable,
    dominant_directions,
    extract_experiments,
    group_points,
    normalised,
    state_weight,
)
from jaxsylv.sylvester import as_points
from jaxsylv.systems import Matrices, Signals, StateSpace, frequency_grid

from ._interpolants import Interpolants, triangularise
from ._objectives import WHOLE_BAND, Objective, ResponseError, UserObjective, squared_weight
from ._parameters import Parameters, PointSections, make_sections
from ._simulation import SimulationError, lend_experiments


@dataclasses.dataclass(frozen=True)
class Target:
    """What tuning approximates.

    Attributes:
        system: The data's response, made stable if it is not, under `weights`.
        weights: The `(outputs, inputs)` scaling under which all tuned models are held.
    """

    data: DataResponse
    experiments: list[Signals]
    system: Matrices
    weights: tuple[np.ndarray, np.ndarray]
    warnings: tuple[str, ...]

    @property
    def dtype(self) -> Any:
        """The record's precision."""
        return self.data.predictor.theta.dtype

    @property
    def inverse_weights(self) -> Any:
        """The scaling back to the user's units."""
        return tuple((1 / each).astype(self.dtype) for each in self.weights)

    def restore(self, model: Matrices) -> StateSpace:
        """A tuned model with the user's units, names and sample time."""
        return self.data.name(model.scaled(*self.inverse_weights))


def choose_target(data: DataResponse) -> Target:
    """The data's response, with unstable poles mirrored, and scaled so that the channels can be compared."""
    regression, balanced = data.regression, data.balanced
    assert balanced is not None
    experiments = extract_experiments(regression.records, regression.layout, regression.readout)
    warnings = (instability_warning(balanced.system.radius, True),) if balanced.unstable else ()
    if balanced.unstable:
        balanced = balance_response(balanced.system, experiments, True)
    weights = comparable(balanced.weights[0], np), comparable(balanced.weights[1], np)
    return Target(data, experiments, balanced.system.scaled(*weights), weights, warnings)


def with_pinned(
    points: np.ndarray, directions: Any, pinned: Any, inputs: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points with the pinned ones added, a direction for each (NaN for the default), and which are pinned."""
    given = as_directions(directions, points, inputs)
    rows = [(point, np.full(inputs, np.nan) if given is None else given[index]) for index, point in enumerate(points)]
    pins = as_points(pinned, points.real.dtype) if pinned is not None and np.size(pinned) else points[:0]

    def is_pinned(point: complex, pins: Any = pins) -> bool:
        return bool(np.any(np.isclose(point, np.r_[pins, np.conj(pins)], rtol=1e-9, atol=0)))

    rows += [(pin, np.full(inputs, np.nan)) for pin in pins if not is_pinned(pin, points)]
    every = [
        (point, each)
        for point, row in rows
        for each in (np.eye(inputs) if is_pinned(point) and np.isnan(row[0]) else [row])
    ]
    listed = np.array([point for point, _ in every])
    return listed, np.array([each for _, each in every], complex), np.array([is_pinned(point) for point in listed])


def place_sections(
    target: Target, points: np.ndarray, directions: np.ndarray, pinned: np.ndarray, on_circle: bool
) -> PointSections:
    """The starting points as sections. One without a direction gets that which the target amplifies most."""
    structure = group_points(points, np.where(np.isnan(directions[:, :1]), 1, directions))
    heads, real = structure.heads, np.array([chain.real for chain in structure.chains])
    starts = np.where(real, points[heads].real, points[heads])
    chosen = np.ones((len(heads), 1), points.dtype)
    if directions.shape[1] > 1:
        gains = (target.system.transfer(starts) - target.system.D).astype(points.dtype)
        given = (directions[heads] / target.weights[1]).astype(points.dtype)
        chosen = np.asarray(_complete_directions(gains, given, real))
    return make_sections(structure, starts, chosen, pinned[heads], on_circle, target.dtype)


@kernel
def _complete_directions(gains: Array, given: Array, real: Array) -> Array:
    return normalised(jnp.where(jnp.isnan(given), dominant_directions(gains), given), real)


def sample_response(target: Target, band: tuple[float, float] = WHOLE_BAND, weight: Any = None) -> ResponseError:
    """The H2 distance from the target over a band, on nodes that are dense at its resonances."""
    angles, shares = frequency_grid(NODES, np.linalg.eigvals(target.system.leading(60).A), band)
    nodes = np.exp(1j * angles)
    shares = shares * squared_weight(weight, angles / target.data.regression.records[0].dt)
    return ResponseError(*(as_array(each, target.dtype) for each in (nodes, shares, target.system.transfer(nodes))))


def make_interpolants(
    target: Target, sections: PointSections, points: np.ndarray, method: str, decay: Any
) -> Interpolants:
    """The models that interpolate the target, with their gain from `method`."""
    system, order = triangularise(target.system), np.int32(len(target.system.A))
    held = Matrices(*(as_array(each, target.dtype) for each in system))
    return Interpolants(sections, held, order, sample_response(target), _weigh_states(points, decay), decay, method)


_weigh_states = kernel(state_weight)


@contextlib.contextmanager
def open_objective(
    target: Target, whole: ResponseError, objective: Any, band: tuple[float, float], weight: Any
) -> Iterator[Objective]:
    """The user's choice as a function of tuned models, valid until the block ends. `whole` is the plain H2 distance."""
    if callable(objective):
        yield UserObjective(objective, target.restore(target.system.leading(1)), target.inverse_weights)
    elif objective == "h2":
        yield whole if weight is None and band == WHOLE_BAND else sample_response(target, band, weight)
    else:
        standard = channel_weights(target.experiments)
        ratios: Any = tuple((new / old).astype(target.dtype) for new, old in zip(standard, target.weights, strict=True))
        with lend_experiments([(u / standard[1], y * standard[0]) for u, y in target.experiments]) as ticket:
            yield SimulationError(ticket, ratios)


def describe_interpolation(
    target: Target, sections: PointSections, parameters: Parameters, model: Matrices
) -> dict[str, Any]:
    """The `points` and `directions` at which `model` interpolates, and its `mismatch` from the data there."""
    assert target.data.system is not None
    points, directions = sections.points(parameters.sections), sections.directions(parameters)
    wanted, reached = (
        np.einsum("koi,ki->ko", system.transfer(points), directions)
        for system in (target.data.system.scaled(*target.weights), model)
    )
    return {
        "points": points,
        "directions": directions * target.weights[1] / target.weights[1].max(),
        "mismatch": np.linalg.norm(reached - wanted) / np.linalg.norm(wanted),
    }
