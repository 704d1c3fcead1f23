"""A fitted response: its model, the same fit to other data, and the plants that are as plausible."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxsylv.core import Status, epsilon, first_failure, held_fixed, namespace, portable, replace
from jaxsylv.data import FrequencyResponse
from jaxsylv.linalg import AnyArray, Matrix, differentiate_optimum, solve_upper, triangle
from jaxsylv.systems import Matrices, StateSpace, delayed_system, unchecked_system

from ._outside import make_guards
from ._projection import (
    ResponseProblem,
    descend,
    list_functions,
    list_regressors,
    list_slopes,
    polish,
    project,
    respond,
    rounding_floor,
    weigh_prior,
)
from ._samples import ResponseScales, Samples, energy, join, measure_correlation
from ._search import Fitter, ResponseFit
from ._sections import Sections

# A refit has converged if a further step promises less than this share of the squared error.
_REFIT_STEPS, _CONVERGED = 200, 1e-6
# Poles that the data leaves open are drawn within about this much, in the logarithm, where a fit is still near linear.
_WIDEST_DRAW = 0.3


class ResponseEstimate(eqx.Module):
    """A model in standard units, at the optimum of its problem.

    Attributes:
        guards: Their weights are for data of unit size.
        nodes: A few frequencies, and their weights, that stand for all when plants are drawn.
        delay: What was taken out of the samples, in standard units of time. The point may add to it.
        lag: For a sampled response, the delay in samples instead.
    """

    units: ResponseScales
    problem: ResponseProblem
    guards: Samples
    nodes: Samples
    point: Float[AnyArray, " coordinates"]
    readout: Float[AnyArray, "outputs columns"]
    delay: Float[AnyArray, ""] | None
    lag: int = eqx.field(static=True)

    @classmethod
    def of(cls, fitter: Fitter, candidate: ResponseFit) -> "ResponseEstimate":
        """From the end of a search."""
        fitter = dataclasses.replace(fitter, free_delay=fitter.free_delay and candidate.delay > 0)
        problem = fitter.pose(candidate.sections, candidate.delay, candidate.guard_weight)
        guards = make_guards(fitter.sides, fitter.samples, candidate.guard_weight)
        nodes = join(fitter.samples.thinned(max(150, 6 * candidate.order)), guards)
        guards = guards._replace(weights=guards.weights * _measure_size(fitter.samples))
        delay = np.asarray(candidate.delay) if candidate.delay and not fitter.units.dt else None
        lag = round(candidate.delay) if fitter.units.dt else 0
        return cls(fitter.units, problem, guards, nodes, np.zeros(len(problem.lowest)), candidate.readout, delay, lag)

    @property
    def sections(self) -> Sections:
        """The model's poles and input directions."""
        return self.problem.chart.locate(self.point)

    @property
    def order(self) -> int:
        """The number of states."""
        return self.problem.chart.poles

    @property
    def samples(self) -> Samples:
        """The measured samples, without the delay."""
        return Samples(*(each[: -len(self.guards.s)] for each in self.problem.shift(self.point)))

    @property
    def errors(self) -> AnyArray:
        """The weighted errors of the samples."""
        samples = self.samples
        return samples.weights * (samples.values - self.respond(samples.s))

    @property
    def error(self) -> AnyArray:
        """Their size, relative to that of the weighted samples."""
        return namespace(self).sqrt(energy(self.errors) + epsilon(self.point) ** 4)

    def respond(self, s: AnyArray) -> AnyArray:
        """The model's response in standard units, without the delay."""
        return respond(self.problem, self.sections, self.readout, s)

    def realise(self, point: AnyArray, readout: AnyArray) -> Matrices:
        """The model of these parameters in the user's units, without the delay."""
        C, D = readout[:, : self.order], readout[:, self.order :]
        if self.problem.feedthrough:
            return self.units.restore(self.problem.chart.locate(point).realise(C, D))
        none = namespace(readout).zeros(self.units.gains.shape, readout.dtype)
        return self.units.restore(self.problem.chart.locate(point).realise(C, none))._replace(D=none)

    def find_dead_time(self, point: AnyArray) -> AnyArray | None:
        """That of a continuous model in seconds, at a point or at each of a batch."""
        if self.delay is None:
            return None
        unit = self.problem.delay_unit
        return (self.delay + (0 if unit is None else unit) * point[..., -1]) / self.units.frequency

    def with_fixed_delay(self) -> "ResponseEstimate":
        """A search's estimate, whose refits and plausible plants all keep its delay."""
        size = self.problem.chart.size
        bounds = {"lowest": self.problem.lowest[:size], "highest": self.problem.highest[:size]}
        return replace(self, problem=replace(self.problem, delay_unit=None, **bounds), point=self.point[:size])

    def name(self, system: Matrices, point: AnyArray, data: FrequencyResponse) -> StateSpace:
        """A system, or a batch, behind the delay at this point and with the data's names."""
        names, inputs = (data.input_names, data.output_names), len(data.input_names)
        if data.dt:
            return delayed_system(system, (self.lag,) * inputs, range(inputs), data.dt, *names)
        return unchecked_system(system, 0.0, *names, self.find_dead_time(point))


def _measure_size(samples: Samples) -> AnyArray:
    counted = samples.weights > 0
    return namespace(samples).sqrt(energy(counted * samples.values) / counted.sum())


@portable
def refit_response(estimate: ResponseEstimate, data: FrequencyResponse) -> tuple[ResponseEstimate, Any]:
    """The nearest optimum for other data, and a status. Its derivative is that of the optimum, not of the steps."""
    xp, units, guards = namespace(estimate, data), estimate.units, estimate.guards
    samples = units.standardise(data)
    delay = estimate.lag if estimate.delay is None else estimate.delay
    guards = guards._replace(weights=guards.weights / _measure_size(samples))
    problem = replace(estimate.problem, samples=join(samples.advanced(delay * units.lag_phase(samples.s)), guards))
    found = descend(held_fixed(problem), _REFIT_STEPS, 10 * epsilon(estimate.point))
    polished = polish(held_fixed(problem), found)
    point, readout = polished.point, polished.local.readout
    if xp is not np:
        point, readout = _attach_derivative(problem, point, readout)
    again = replace(estimate, problem=problem, point=point, readout=readout)
    converged = found.done | (found.promised < _CONVERGED) | (found.local.squared_error < 100 * rounding_floor(point))
    causal = problem.delay_unit is None or point[-1] > problem.lowest[-1]
    return again, first_failure(
        (~(xp.isfinite(found.local.cost) & xp.isfinite(found.local.readout).all()), Status.NOT_FINITE),
        (~(converged & causal), Status.UNDETERMINED),
    )


def _attach_derivative(problem: ResponseProblem, point: AnyArray, readout: AnyArray) -> tuple[AnyArray, AnyArray]:
    def unpack(both: AnyArray) -> tuple[AnyArray, AnyArray]:
        return both[: len(point)], both[len(point) :].reshape(readout.shape)

    def measure_error(both: AnyArray) -> AnyArray:
        point, readout = unpack(both)
        samples = problem.shift(point)
        errors, pins = samples.values - respond(problem, problem.chart.locate(point), readout, samples.s), problem.pins
        held = (
            0 if pins is None else energy((errors[pins.find_rows(samples)] * pins.weigh(samples)[:, None]).sum(axis=2))
        )
        return energy(samples.weights * errors) + held

    def slope(both: AnyArray) -> AnyArray:
        """That of the cost, times the squared error, so that it stays finite for an exact fit."""
        squared_error, gradient = jax.value_and_grad(measure_error)(both)
        prior = weigh_prior(problem, problem.chart.locate(unpack(both)[0])).slope
        return squared_error * jax.numpy.pad(prior, (0, readout.size)) - gradient / 2

    return unpack(differentiate_optimum(slope, jax.numpy.concatenate([point, readout.ravel()])))


def list_sensitivities(estimate: ResponseEstimate, s: AnyArray) -> AnyArray:
    """The response's derivatives by the point and then by the readout, `(points, outputs, inputs, parameters)`."""
    problem, sections, readout = estimate.problem, estimate.sections, estimate.readout
    xp, functions = namespace(estimate, s), list_functions(problem, sections, s)[None]
    regressors, rows = list_regressors(problem, sections, functions), []
    for output, row in enumerate(readout):
        others = [(0, 0), (0, 0), (output * len(row), (len(readout) - 1 - output) * len(row))]
        rows.append(
            xp.concatenate([list_slopes(problem, sections, functions, row), xp.pad(regressors, others)], axis=2)
        )
    return xp.stack(rows).transpose(2, 0, 1, 3)


@portable
def factor_covariance(estimate: ResponseEstimate) -> Matrix:
    """`F` such that `F Fᵀ` is the covariance of the point and the readout.

    It is the sandwich form, with each sample's variance read from the errors around it, so it holds even if the
    weights are not the reciprocals of the noise. It is widened if neighbouring errors are alike, as a misfit's are.
    """
    xp, problem, errors = namespace(estimate), estimate.problem, estimate.errors
    squared_error = energy(errors) + rounding_floor(estimate.point)
    weighted = problem.samples.weights[..., None] * list_sensitivities(estimate, problem.samples.s)
    weighted = weighted.reshape(-1, weighted.shape[-1])
    precision = xp.pad(squared_error * weigh_prior(problem, estimate.sections).information, (0, estimate.readout.size))
    typical, information = squared_error / (2 * errors.size), (weighted.real**2 + weighted.imag**2).sum(axis=0)
    precision = precision + epsilon(precision) ** 2 * (100 * information + 1)
    if problem.delay_unit is not None:
        # Zeros can undo a change of the delay to first order. What holds it is the second order, as in a process model.
        is_delay = np.arange(len(precision)) == len(estimate.point) - 1
        precision = precision + is_delay * xp.sqrt(information[len(estimate.point) - 1] * typical) / 4
    jacobian = xp.concatenate([weighted.real, weighted.imag, xp.diag(xp.sqrt(precision))])
    R = triangle(jacobian)
    Q = solve_upper(R, jacobian.T, transposed=True).T

    shares = (Q**2).sum(axis=1)
    leverage = (shares[: errors.size] + shares[len(weighted) :][: errors.size]).reshape(errors.shape) / 2
    variance = _average_nearby((errors.real**2 + errors.imag**2) / (2 * xp.maximum(1 - leverage, 0.05)))
    variance = xp.maximum(variance, xp.median(variance)).ravel() * measure_correlation(errors) + epsilon(Q) * typical
    # Guards and the prior are as uncertain as a typical sample.
    variance = xp.concatenate([variance, xp.full(len(weighted) - errors.size, typical)])
    deviations = xp.sqrt(xp.concatenate([variance, variance, xp.full(len(R), typical)]))
    return solve_upper(R, triangle(deviations[:, None] * Q).T)


def _average_nearby(values: AnyArray) -> AnyArray:
    padded = namespace(values).pad(values, [(2, 2), (0, 0), (0, 0)], mode="reflect")
    return sum(padded[start : start + len(values)] for start in range(5)) / 5


@portable
def draw_responses(estimate: ResponseEstimate, normals: Float[AnyArray, "count parameters"]) -> tuple[Matrices, Any]:
    """Plausible plants in the user's units, without the delay; and the point of each.

    To first order a draw changes the response linearly. Moving the poles changes it in further ways, so the readout is
    solved again for the response that was meant.
    """
    xp, nodes, count = namespace(estimate, normals), estimate.nodes, len(estimate.point)
    root = factor_covariance(estimate)
    spread = root[: estimate.problem.chart.size] / _WIDEST_DRAW
    root = solve_upper(triangle(xp.concatenate([xp.eye(len(root), dtype=root.dtype), spread])), root.T, True).T
    centre, sensitivities = estimate.respond(nodes.s), list_sensitivities(estimate, nodes.s)

    def draw(normal: AnyArray) -> tuple[Matrices, AnyArray]:
        change = root @ normal
        point, meant = estimate.point + change[:count], nodes._replace(values=centre + sensitivities @ change)
        problem = replace(estimate.problem, samples=meant)
        projections = project(problem, problem.chart.locate(point), problem.shift(change[:count]))[0]
        return estimate.realise(point, xp.stack([each.readout for each in projections])), point

    if xp is np:
        return jax.tree.map(lambda *each: np.stack(each), *map(draw, normals))
    return jax.vmap(draw)(normals)
