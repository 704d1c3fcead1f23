"""From the data's moments and response to the model `(S − G L, G, C Π)`, and the checks that it must pass.

Each step is portable by itself. So in a study, those that depend on the points alone run once, in NumPy, while tracing.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxsylv.core import Status, epsilon, fall_back, first_failure, held_fixed, kernel, namespace, nan_unless, portable
from jaxsylv.linalg import Matrix, column_norms, is_stable
from jaxsylv.sylvester import Moments, Predictor
from jaxsylv.systems import Matrices, resolve

from .._balanced import comparable, realise
from ..gains._fitted import fitted_gain
from ..gains._rules import damping_gain, placed_gain, stabilising_gain, state_weight, two_sided_gain
from ._generator import dominant_directions, normalised, whiten
from ._request import PointRequest


class NodeValues(NamedTuple):
    """The data's response at the nodes of a grid, and which of those the data determines."""

    values: Any
    usable: Any


class Weighted(NamedTuple):
    """The data's own system, after weights on its outputs and inputs have made their sizes comparable."""

    plant: Matrices
    to_output: Any
    of_input: Any

    def weigh(self, values: Any) -> Any:
        """Moments in the user's units, as those of `plant`."""
        return values * (self.to_output[:, None] * self.of_input)


class Generator(NamedTuple):
    """The signal generator: a point and a direction per chain, its real Jordan form, and the form that the model uses.

    Attributes:
        back: Takes the states of `(S, L)` to those of the Jordan form.
        stray: Whether a traced point that should be real is not.
    """

    points: Any
    directions: Any
    jordan: tuple[Matrix, Matrix]
    S: Matrix
    L: Matrix
    back: Matrix
    stray: Any


class PointModel(NamedTuple):
    """A model of the weighted plant, with its status and the relative error of its moments."""

    model: Matrices
    status: Any
    mismatch: Any
    weighted: Weighted
    generator: Generator


def build_interpolant(
    predictor: Predictor, readout: Array, request: PointRequest, found: Moments, samples: NodeValues, unstable: Any
) -> PointModel:
    """The model with the moments `found`, whose gain is fitted to `samples` on the coarse grid or set as asked.

    Args:
        unstable: Whether the plant has a pole beyond the circle that the model must stay inside.
    """
    weighted = _weigh_channels(predictor, readout)
    if predictor.layout.inputs == 1:  # Its weight is 1, and there is no direction to find.
        weighted = weighted._replace(of_input=np.ones(1, readout.dtype))
    generator = _make_generator(request, _choose_directions(request, weighted, found))
    H = _solve_for_readout(request, generator, weighted, found.values)
    G, verified = _choose_gain(request, generator, weighted, H, samples)
    model, status, mismatch = _check_model(request, generator, weighted, found, H, G, verified, unstable)
    return PointModel(model, status, mismatch, weighted, generator)


@portable
def _weigh_channels(predictor: Predictor, readout: Array) -> Weighted:
    xp, layout = namespace(predictor, readout), predictor.layout
    sizes = predictor.spread * predictor.data.scale
    to_output = comparable(1 / (abs(readout) @ sizes[layout.inputs :]), xp)
    of_input = comparable(sizes[: layout.inputs], xp)
    to_output, of_input = to_output * xp.max(of_input), of_input / xp.max(of_input)
    plant = realise(predictor.theta, predictor.data.scale, layout, readout)
    if layout.direct:
        plant = plant._replace(D=xp.where(_shows_feedthrough(held_fixed(predictor)), plant.D, 0))
    return Weighted(plant.scaled(to_output, of_input), to_output, of_input)


def _shows_feedthrough(predictor: Predictor) -> Any:
    """Per input, whether the standard error of its feedthrough is under the plant's typical gain.

    It is not if the input's past predicts it, as for a multisine. Any feedthrough keeps the interpolation.
    """
    xp, layout = namespace(predictor), predictor.layout
    of_inputs, of_targets = xp.split(predictor.spread, [layout.inputs])
    present = xp.eye(layout.regressors, layout.inputs, -layout.states, dtype=of_inputs.dtype)
    noise = xp.max(xp.diag(predictor.noise) ** 0.5 / of_targets) + 1e3 * epsilon(of_inputs)
    return noise * column_norms(predictor.weights(present)) * of_inputs < 1


def _choose_directions(request: PointRequest, weighted: Weighted, found: Moments) -> Any:
    structure = request.structure
    if request.directions is not None:
        return request.directions[structure.heads] / weighted.of_input
    if len(weighted.of_input) == 1:
        return np.ones((len(structure.chains), 1), request.points.dtype)
    return _find_dominant(weighted.weigh(found.values[structure.first_answers]) - weighted.plant.D)


_find_dominant = portable(dominant_directions)


@portable
def _make_generator(request: PointRequest, directions: Any) -> Generator:
    xp, structure = namespace(request, directions), request.structure
    points, directions = request.points[structure.heads], normalised(directions, structure.real)
    stray = xp.any(structure.real & (abs(points.imag) > 1e-6 * abs(points)))
    points = xp.where(structure.real, points.real, points)
    S, L = structure.generator(points, directions, xp)
    if request.method == "given":
        return Generator(points, directions, (S, L), S, L, xp.eye(len(S), dtype=S.dtype), stray)
    return Generator(points, directions, (S, L), *whiten(S, L, *request.settled.fine), stray)


@portable
def _solve_for_readout(request: PointRequest, generator: Generator, weighted: Weighted, moments: Any) -> Matrix:
    """`C Π`: the moments along their directions, less the feedthrough."""
    xp, structure = namespace(generator, weighted, moments), request.structure
    moments = weighted.weigh(moments[np.array(structure.answers)])
    along = xp.sum(moments * structure.spread(generator.directions)[:, None], axis=2).T
    return (structure.real_columns(along, xp) - weighted.plant.D @ generator.jordan[1]) @ generator.back


def _choose_gain(
    request: PointRequest, generator: Generator, weighted: Weighted, H: Matrix, samples: NodeValues
) -> tuple[Matrix, Any]:
    """The gain, and whether it passed the verification that a stabilising one gets."""
    if request.method in ("riccati", "lmi"):
        return (_stabilise_by_lmi if request.method == "lmi" else _stabilise_portably)(request, generator)
    if request.method == "fit":
        nodes, weights = request.settled.coarse
        weights, target = _pose_target(weighted, samples, weights)
        G = fitted_gain(generator.S, generator.L, H, nodes, weights, target, request.limit, by_updates=True)
        # A multisine shows the response at its own tones alone. With nothing to fit, the poles would run to the points.
        too_few = samples.usable.sum() < request.structure.order
        G = fall_back(too_few, G, lambda: damping_gain(generator.S, generator.L, request.limit))
    elif request.method == "poles":
        G = _place_poles(request, generator)
    elif request.method == "two_sided":
        G = _match_on_the_left(request, generator, weighted.plant)
    else:
        G = request.extra * weighted.of_input
    return G, np.True_


@portable
def _pose_target(weighted: Weighted, samples: NodeValues, weights: Any) -> tuple[Any, Any]:
    """The nodes' weights, nearly none where the data says nothing; and the response less the feedthrough."""
    xp = namespace(weighted, samples, weights)
    target = xp.where(samples.usable[:, None, None], weighted.weigh(samples.values) - weighted.plant.D, 0)
    return xp.where(samples.usable, weights, epsilon(weights) ** 2), target


def _stabilise(request: PointRequest, generator: Generator) -> tuple[Matrix, Any]:
    decay = request.decay if request.limit is None else request.limit
    return stabilising_gain(generator.S, generator.L, state_weight(generator.points, decay), decay, request.method)


_stabilise_portably, _stabilise_by_lmi = portable(_stabilise), kernel(_stabilise)


@portable
def _place_poles(request: PointRequest, generator: Generator) -> Matrix:
    assert request.extra is not None and request.extra_structure is not None
    return placed_gain(generator.S, generator.L, request.extra_structure, request.extra)


@portable
def _match_on_the_left(request: PointRequest, generator: Generator, plant: Matrices) -> Matrix:
    assert request.extra is not None and request.extra_structure is not None
    structure = request.extra_structure
    points = request.extra[structure.heads]
    across = normalised(dominant_directions((resolve(plant.A, plant.C, points) @ plant.B).mT), structure.real)
    right = request.structure, generator.points, generator.directions
    return two_sided_gain(plant, right, (structure, points, across), generator.back)


@portable
def _check_model(
    request: PointRequest,
    generator: Generator,
    weighted: Weighted,
    found: Moments,
    H: Matrix,
    G: Matrix,
    verified: Any,
    unstable: Any,
) -> tuple[Matrices, Any, Any]:
    xp, limit = namespace(generator, H, G), request.limit
    model = Matrices(generator.S - G @ generator.L, G, H, weighted.plant.D)
    wanted = weighted.weigh(found.values[request.structure.first_answers])
    mismatch = _measure_mismatch(model, generator, wanted)
    allowed = limit is None or not request.settled.enforce or is_stable(model.A / limit)
    status = first_failure(
        (found.status != Status.OK, found.status),
        (generator.stray, Status.BAD_POINTS),
        (unstable, Status.UNSTABLE_PLANT),
        (~xp.all(xp.isfinite(generator.S)), Status.ILL_CONDITIONED),
        (~verified & (request.method == "lmi"), Status.SOLVER_FAILED),
        (~(verified & allowed), Status.NO_STABLE_MODEL),
        (~(mismatch < 10 * epsilon(H) ** 0.5), Status.ILL_CONDITIONED),
    )
    return model, status, mismatch


def _measure_mismatch(model: Matrices, generator: Generator, wanted: Any) -> Any:
    reached = resolve(model.A, model.C, generator.points) @ model.B + model.D
    return _compare(*((each * generator.directions[:, None]).sum(axis=2) for each in (reached - wanted, wanted)))


def _compare(error: Any, reference: Any) -> Any:
    """The norm of `error`, relative to that of `reference`."""
    sizes = column_norms(namespace(error, reference).column_stack([error.ravel(), reference.ravel()]))
    return sizes[0] / (sizes[1] + np.finfo(error.dtype).tiny)


@portable
def restore_model(interpolant: PointModel) -> Matrices:
    """The model in the user's units; NaN if it failed."""
    weighted = interpolant.weighted
    model = interpolant.model.scaled(1 / weighted.to_output, 1 / weighted.of_input)
    return nan_unless(interpolant.status == Status.OK, model)


@portable
def describe_interpolant(interpolant: PointModel, request: PointRequest, response: Moments) -> dict[str, Any]:
    """The other fields of a `Reduction`, given the data's response on the fine grid."""
    xp, structure = namespace(interpolant, response), request.structure
    model, status, mismatch, weighted, generator = interpolant
    nodes, weights = request.settled.fine
    weights, target = _pose_target(weighted, NodeValues(response.values, response.point_status == Status.OK), weights)
    root = xp.sqrt(weights)[:, None, None]
    error = _compare(root * (resolve(model.A, model.C, nodes) @ model.B - target), root * (target + model.D))
    error = xp.where(xp.any(response.point_status == Status.OK), error, mismatch)  # The points are all that is known.
    answer = {"gain": generator.back @ model.B / weighted.of_input, "error": error}
    return nan_unless(status == Status.OK, answer) | {
        "status": status,
        "points": structure.closed(generator.points, xp),
        "directions": structure.closed(generator.directions * weighted.of_input, xp),
        "mismatch": mismatch,
        "S": generator.jordan[0],
        "L": weighted.of_input[:, None] * generator.jordan[1],
    }
