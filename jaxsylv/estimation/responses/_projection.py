"""The cost of a set of sections, by variable projection: `C` and `D` are solved for, and only the rest is searched.

The model and all its derivatives are combinations of four functions of frequency per section. So one QR factorisation
of those, beside the data, compresses the problem to a size that no longer depends on the number of frequencies.

The cost is `log(squared error) + prior / count`: twice the negative log posterior per measured number, if the noise has
an unknown size. So the prior yields wholly to exact data.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from jaxsylv.core import choose, epsilon, iterate, namespace
from jaxsylv.linalg import AnyArray, Descent, Matrix, Quadratic, condense, damp, factorise, minimise, solve, solve_upper

from ._samples import Pins, Samples, energy
from ._sections import Chart, Sections

# What the prior charges, in units of χ², for each factor e by which a damping ratio is under its least.
_SHARPNESS = 12.0
# The standard deviation of the prior on log ζ, and the longest step in any logarithm.
_DAMPING_SPREAD, _LONGEST_STEP = 5.0, 2.0
# The least damping ratio, which rounding cannot make negative.
_LEAST_DAMPING = 1e-12


class Prior(NamedTuple):
    """Weak preferences for poles near the band, and for resonances that the samples can resolve.

    Attributes:
        width: The standard deviation of `log w`, about the middle of the band.
        count: How many real numbers were measured.
    """

    least_damping: Float[AnyArray, " pairs"]
    width: Any
    count: Any


class ResponseProblem(eqx.Module):
    """Samples, guards included, and the model to fit to them. A point is the chart's coordinates, then any free delay.

    Attributes:
        vanishes_at: For a model without feedthrough, the `s` at which it must be zero, if that is not infinity.
        lowest, highest: Bounds on each coordinate.
        delay_unit: If the last coordinate is a further delay, its unit.
    """

    samples: Samples
    chart: Chart
    prior: Prior
    lowest: Float[AnyArray, " coordinates"]
    highest: Float[AnyArray, " coordinates"]
    vanishes_at: Any
    delay_unit: Any
    pins: Pins | None
    feedthrough: bool = eqx.field(static=True)

    def shift(self, point: AnyArray) -> Samples:
        """The samples without the further delay at this point."""
        if self.delay_unit is None:
            return self.samples
        return self.samples.advanced(self.samples.s.imag * self.delay_unit * point[-1])


def bound_coordinates(chart: Chart, slowest: float, fastest: float) -> tuple[np.ndarray, np.ndarray]:
    """The bounds that keep the poles' rates of decay over `slowest`, and their frequencies under `fastest`."""
    paired, free = chart.origin.paired, np.full(chart.size - chart.poles, np.inf)
    frequency, damping = np.abs(chart.origin.frequency), chart.origin.damping[paired]
    least_frequency = np.where(paired, 1e4 * slowest, slowest)
    least_damping = np.maximum(slowest / np.maximum(frequency, least_frequency)[paired], _LEAST_DAMPING)
    lowest, highest = (
        np.r_[least_frequency / frequency, least_damping / damping],
        np.r_[fastest / frequency, 1e6 / damping],
    )
    return np.r_[np.log(lowest), -free], np.r_[np.log(highest), free]


class Local(NamedTuple):
    """A `Quadratic`, with the best `[C D]` there and the squared error that it leaves."""

    cost: Any
    slope: Any
    information: Any
    readout: Float[AnyArray, "outputs columns"]
    squared_error: Any


def list_functions(problem: ResponseProblem, sections: Sections, s: AnyArray) -> Complex[AnyArray, "points functions"]:
    """`low`, `band`, `low · band` and `band²` of every section; then 1 and, for a free delay, `s`."""
    xp = namespace(sections.frequency, s)

    def of_sections(s: AnyArray) -> AnyArray:
        low, band = sections.evaluate(s)
        return xp.concatenate([low, band, low * band, band**2], axis=1)

    functions = of_sections(s)
    if problem.vanishes_at is not None:
        functions = functions - of_sections(problem.vanishes_at[None])
    return xp.column_stack([functions, xp.ones_like(s), *([] if problem.delay_unit is None else [s])])


def _split(functions: AnyArray, count: int) -> list[AnyArray]:
    return [functions[..., start : start + count] for start in range(0, 5 * count, count)]


def list_regressors(problem: ResponseProblem, sections: Sections, functions: AnyArray) -> AnyArray:
    """What one output's row of `[C D]` multiplies, `(inputs, rows, columns)`, from functions `(#inputs, rows, any)`."""
    xp, (count, _, inputs) = namespace(sections.B, functions), sections.B.shape
    low, band = _split(functions, count)[:2]
    B, turned = (each.transpose(2, 0, 1)[:, None] for each in (sections.B, sections.turn(sections.B)))
    states = (low[..., None] * turned + band[..., None] * B).reshape(inputs, -1, 2 * count)[..., sections.states]
    if not problem.feedthrough:
        return states
    direct = functions[..., 4 * count, None] * np.eye(inputs, dtype=B.dtype)[:, None]
    return xp.concatenate([states, direct], axis=2)


def list_slopes(problem: ResponseProblem, sections: Sections, functions: AnyArray, readout: AnyArray) -> AnyArray:
    """The derivatives of one output's response by the coordinates, `(inputs, rows, coordinates)`."""
    xp, (count, _, inputs) = namespace(sections.B, functions), sections.B.shape
    low, band, both, squared, _ = _split(functions, count)
    B, friction, paired, order = sections.B, 2 * sections.damping, sections.paired, problem.chart.poles
    C = (np.eye(2 * count, dtype=B.dtype)[:, sections.states] @ readout[:order]).reshape(count, 2)
    of_low, of_band = ((C[:, :, None] * each).sum(axis=1).T[:, None] for each in (sections.turn(B), B))

    by_frequency = (2 * squared + friction * both) * of_low + (band - 2 * both - friction * squared) * of_band
    by_damping = friction * (low * (C[:, :1] * B[:, 0]).T[:, None] - both * of_low - squared * of_band)
    slopes = [by_frequency, by_damping[..., paired]]
    if inputs > 1:
        turned = xp.stack([friction * C[:, 0] - C[:, 1], C[:, 0]], axis=1)
        by_B = low[..., None] * turned + band[..., None] * C
        slopes.append(by_B.reshape(*by_B.shape[:2], -1) @ problem.chart.steering)
    if problem.delay_unit is not None:  # −s W(s), where s low = w band and s band = w (1 − 2ζ band − low).
        one, s = functions[..., -2:-1], functions[..., -1:]
        rate = (sections.frequency * (band * of_low + (one - friction * band - low) * of_band)).sum(-1, keepdims=True)
        slopes.append(-problem.delay_unit * (rate + s * readout[order:, None, None] if problem.feedthrough else rate))
    return xp.concatenate(slopes, axis=2)


def respond(problem: ResponseProblem, sections: Sections, readout: AnyArray, s: AnyArray) -> AnyArray:
    """The model's response, `(points, outputs, inputs)`, without any delay."""
    functions = list_functions(problem, sections, s)
    # The regressors of unit functions give what multiplies each function in each channel.
    unit = np.eye(functions.shape[1], dtype=readout.dtype)[None]
    residues = (list_regressors(problem, sections, unit) @ readout.T).transpose(1, 2, 0)
    return (functions @ residues.reshape(len(residues), -1)).reshape(len(s), *residues.shape[1:])


def _compress(functions: AnyArray, samples: Samples) -> tuple[list[AnyArray], AnyArray, AnyArray]:
    """Per output, the weighted functions and values in a few real rows; and the squared error that no model can reach.

    Their shapes are `(#inputs, rows, functions)` and `(inputs, rows)`.
    """
    xp, (count, outputs, inputs), width = namespace(functions, samples), samples.values.shape, functions.shape[1]

    def factor(weights: AnyArray, values: AnyArray) -> Matrix:
        both = weights[:, None] * xp.concatenate([functions, values], axis=1)
        return condense(xp.concatenate([both.real, both.imag]))

    if samples.weights.shape[1:] == (1, 1):
        R = factor(samples.weights[:, 0, 0], samples.values.reshape(count, -1))
        values = R[:width, width:].T.reshape(outputs, inputs, -1)
        return [R[None, :width, :width]] * outputs, values, energy(R[width:, width:])
    factors = [
        factor(samples.weights[:, row, column], samples.values[:, row, column, None])
        for row, column in np.ndindex(outputs, inputs)
    ]
    R = xp.stack(factors).reshape(outputs, inputs, -1, width + 1)
    return list(R[..., :width, :width]), R[..., :width, width], energy(R[..., width:, width])


def _factor_regressors(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """`Q` and `R`, with a ridge at rounding level for sections that coincide."""
    xp = namespace(matrix)
    ridge = 10 * epsilon(matrix) * xp.sqrt((matrix**2).sum(axis=0)) + np.finfo(matrix.dtype).tiny ** 0.5
    Q, R = factorise(xp.concatenate([matrix, xp.diag(ridge)]))
    return Q[: len(matrix)], R


class Projection(NamedTuple):
    """One output's compressed functions and values, and the QR factors of its regressors."""

    functions: AnyArray
    target: AnyArray
    Q: Matrix
    R: Matrix

    @property
    def readout(self) -> AnyArray:
        """The best row of `[C D]`."""
        return solve_upper(self.R, self.Q.T @ self.target)


def project(problem: ResponseProblem, sections: Sections, samples: Samples) -> tuple[list[Projection], AnyArray]:
    """Each output's linear problem, and the squared error that was compressed away."""
    functions, projections = list_functions(problem, sections, samples.s), []
    per_output, targets, rest = _compress(functions, samples)
    for output, (own, target) in enumerate(zip(per_output, targets, strict=True)):
        if problem.pins is not None:
            rows, weights = problem.pins.find_rows(samples), problem.pins.weigh(samples).T
            own = _append_rows(own, weights[..., None] * functions[rows])
            target = _append_rows(target, weights * samples.values[rows, output].T)
        regressors = _stack_inputs(problem, list_regressors(problem, sections, own))
        projections.append(Projection(own, _stack_inputs(problem, target), *_factor_regressors(regressors)))
    return projections, rest


def _append_rows(rows: AnyArray, further: AnyArray) -> AnyArray:
    xp = namespace(rows, further)
    return xp.concatenate([xp.broadcast_to(rows, (len(further), *rows.shape[1:])), further.real, further.imag], axis=1)


def _stack_inputs(problem: ResponseProblem, rows: AnyArray) -> AnyArray:
    """The rows of all inputs, one under the other. Those of a pin are added up instead, along its direction."""
    if problem.pins is None:
        return rows.reshape(-1, *rows.shape[2:])
    own, pinned = rows[:, : -2 * len(problem.pins.s)], rows[:, -2 * len(problem.pins.s) :]
    return namespace(rows).concatenate([own.reshape(-1, *rows.shape[2:]), pinned.sum(axis=0)])


def weigh_prior(problem: ResponseProblem, sections: Sections) -> Quadratic:
    """The prior's cost per measured number. Its `information` is the diagonal alone."""
    xp, prior = namespace(sections.frequency), problem.prior
    frequency = xp.log(xp.abs(sections.frequency)) / prior.width
    damping = xp.log(sections.damping[sections.paired])
    shortfall = 4 * (xp.log(prior.least_damping) - damping)
    excess = xp.logaddexp(0, shortfall)
    share = xp.exp(shortfall - excess)
    cost = energy(frequency) + energy(damping / _DAMPING_SPREAD) + _SHARPNESS / 4 * excess.sum()
    slope = [-frequency / prior.width, _SHARPNESS / 2 * share - damping / _DAMPING_SPREAD**2]
    curvature = [xp.ones_like(frequency) / prior.width**2, 2 * _SHARPNESS * share * (1 - share) + _DAMPING_SPREAD**-2]
    others = xp.zeros(len(problem.lowest) - problem.chart.poles, frequency.dtype)
    return Quadratic(
        cost / prior.count, *(xp.concatenate([*each, others]) / prior.count for each in (slope, curvature))
    )


def rounding_floor(array: AnyArray) -> float:
    """The squared error under which a fit counts as exact."""
    return (30 * epsilon(array)) ** 2


def linearise(problem: ResponseProblem, point: AnyArray) -> Local:
    """The cost near a point. The Jacobian is Kaufman's: the slopes, less what the readout could take up."""
    xp, sections = namespace(point, problem.samples), problem.chart.locate(point)
    projections, squared_error = project(problem, sections, problem.shift(point))
    readout, slope, information = [each.readout for each in projections], 0, 0
    for (functions, target, Q, _), row in zip(projections, readout, strict=True):
        residual = target - Q @ (Q.T @ target)
        jacobian = _stack_inputs(problem, list_slopes(problem, sections, functions, row))
        jacobian = jacobian - Q @ (Q.T @ jacobian)
        squared_error = squared_error + residual @ residual
        slope, information = slope + residual @ jacobian, information + jacobian.T @ jacobian
    scale, prior = squared_error + rounding_floor(point), weigh_prior(problem, sections)
    cost, information = xp.log(scale) + prior.cost, information / scale + xp.diag(prior.information)
    return Local(cost, slope / scale + prior.slope, information, xp.stack(readout), squared_error)


def _move(problem: ResponseProblem, point: AnyArray, step: AnyArray) -> AnyArray:
    xp = namespace(point, step)
    return xp.clip(point + step / xp.maximum(xp.abs(step).max() / _LONGEST_STEP, 1), problem.lowest, problem.highest)


def descend(problem: ResponseProblem, steps: int, tolerance: float) -> Descent:
    """From the chart's origin, until a step promises less than this share of the squared error."""
    xp = namespace(problem)
    start = xp.clip(xp.zeros_like(problem.lowest), problem.lowest, problem.highest)
    return minimise(
        linearise, problem, start, steps, tolerance, move=_move, prior=0.1 / problem.prior.count, damping=1e-4
    )


def polish(problem: ResponseProblem, found: Descent) -> Descent:
    """A few more steps, too small for the cost to confirm. They make the optimum a smooth function of the data."""
    eps = epsilon(found.point)

    def advance(problem: ResponseProblem, now: Descent) -> Descent:
        point = _move(problem, now.point, now.step)
        local = linearise(problem, point)
        step = solve(damp(local.information), local.slope)
        after = Descent(point, local, step, now.damping, step @ local.slope, step @ local.slope < eps**1.5)
        return choose(after.promised < eps**0.5, after, now._replace(done=now.done | True))

    return iterate(advance, problem, found._replace(step=0 * found.step, done=found.done & False), 8)
