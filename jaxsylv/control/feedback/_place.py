"""Pole placement from a record of inputs and states."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import (
    InputError,
    Status,
    as_numbers,
    complex_type,
    epsilon,
    first_failure,
    is_traced,
    namespace,
    portable,
    replace,
)
from jaxsylv.data import Compressed, Layout, Record, Records, as_records, compress
from jaxsylv.data.snapshots import route_snapshots
from jaxsylv.linalg import Matrix, column_norms

from .._exosystem import Exosystem, check_exosystem
from .._forwarding import Block, sensitivity
from .._modes import EXACT_POWER, SAFETY, StateFit, find_unreachable, fit_states, is_rough, name_mode, refuse_slope
from .._poles import WantedPoles, check_poles
from .._procedure import DesignCall, Outcome
from .._relation import hidden_signals, predictable
from .._results import (
    StateDefinition,
    StateFeedback,
    build_state_feedback,
    explain_excitation,
    fail_if_unexplained,
    strip_signals,
)
from ..snapshots import place_snapshots
from ._assign import assign


class Placement(StateFeedback):
    """A gain that places the poles: `u = gain @ x`.

    Attributes:
        pole_error: The estimated error of the worst pole on the true plant; for a noisy record, one standard error.
        theta, jordan, directions: `Θ`, `Λ` and `C₁` of `A Θ − Θ Λ = −B C₁`. The columns of `Θ` span the eigenvectors.
        unreachable: The pole of a mode that would have to move but that no input reaches; otherwise NaN.
    """

    pole_error: Float[Array, ""]
    theta: Float[Array, "states states"]
    jordan: Float[Array, "states states"]
    directions: Float[Array, "inputs states"]
    unreachable: Complex[Array, ""] = eqx.field(repr=False)


def place(
    record: Records,
    poles: Any,
    eigenvectors: Any = None,
    *,
    S: Any = None,
    offsets: bool | None = None,
    throw: bool = True,
) -> Placement:
    """A gain such that `u = gain @ x` gives the plant behind a record of inputs and states these poles.

    With `Λ` their real Jordan form, it solves `A Θ − Θ Λ = −B C₁` from the data, and the gain is `C₁ Θ⁻¹`. Several
    inputs leave `C₁` free, and it is chosen for well-conditioned eigenvectors.

    Args:
        record: One record with states, or a list.
        poles: One for each state, inside the unit circle. Conjugates are implied, and not doubled if listed. They may
            repeat, and may be poles that the plant already has.
        eigenvectors: Instead, come nearest to these: a column for each listed pole. A column of NaN is left free.

    The other arguments are those of `stabilise`.
    """
    if call := route_snapshots(place, locals()):
        return place_snapshots(call)
    records = as_records(record)
    first = records[0]
    if first.x is None:
        raise InputError("Pole placement needs a record with states x. From inputs and errors alone, use regulate.")
    layout, exo = Layout(first.u.shape[1], 0, first.x.shape[1]), check_exosystem(S)
    spectrum = check_poles(poles, layout.states, first.u.dtype, "This plant")
    wanted, free = _check_eigenvectors(eigenvectors, (layout.states, np.size(poles)), first.u.dtype)
    offsets, warnings = exo.settle_offsets(records, layout, offsets)
    return DesignCall(_run, first, (exo, offsets, layout), (spectrum, wanted, free)).run(records, throw, warnings)


def _run(records: tuple[Record, ...], exo: Exosystem, offsets: bool, layout: Layout, *aims: Any) -> Outcome:
    records = layout.require(records, offsets and exo.lacks_constant, len(exo.minimal))
    recipe = StateDefinition(strip_signals(records[0]), layout, tuple(range(layout.states)), exo.modes(offsets))
    hidden = hidden_signals(records, layout, recipe.modes)
    data = compress(records, layout, False, hidden)
    fit = fit_states(data)
    unexplained = predictable(records, data, fit.relation, hidden)
    design = fail_if_unexplained(_design(data, fit, recipe, *aims), unexplained, Status.UNEXPLAINED)
    if not is_traced(design) and design.ok and design.pole_error > epsilon(design.gain) ** EXACT_POWER:
        cause = (
            f"The record is noisy (residual {design.residual:.2g})" if is_rough(fit.relation) else "A pole is repeated"
        )
        caveat = f"{cause}, so the true plant's poles may be off by about {design.pole_error:.2g}."
        design = replace(design, warnings=(caveat,))
    return design, lambda: _explain(design, records, layout)


def _check_eigenvectors(eigenvectors: Any, shape: tuple[int, int], dtype: Any) -> tuple[Any, Any]:
    """The wanted eigenvectors, and which are free if any is."""
    given = np.full(shape, np.nan) if eigenvectors is None else as_numbers(eigenvectors, "eigenvectors")
    if given.shape != shape:
        raise InputError(f"eigenvectors has shape {given.shape}, but needs a column for each listed pole: {shape}.")
    given = given.astype(complex_type(dtype))
    if is_traced(given):
        return given, None
    free = np.isnan(given).all(axis=0)
    if not (np.isfinite(given[:, ~free]).all() and given[:, ~free].any(axis=0).all()):
        raise InputError("Each column of eigenvectors must be finite and not zero, or all NaN to leave it free.")
    return np.where(free, 0, given), free if free.any() else None


def _explain(design: Placement, records: Any, layout: Layout) -> str:
    if int(design.status) == Status.UNREACHABLE:
        return f"No input reaches the {name_mode(design.unreachable)}, as far as the data can tell."
    if int(design.status) == Status.ILL_CONDITIONED_POLES and np.isfinite(design.pole_error):
        return f"The poles could be off by {design.pole_error:.2g}."
    return explain_excitation(design, records, layout)


def _choose_units(data: Compressed) -> tuple[Any, Any]:
    """The size of each state's and each input's signal, in the units in which eigenvectors are judged.

    These are the user's, except that a state over 100 times larger or smaller than the rest counts as just that.
    """
    xp, of_x = namespace(data), data.scale[data.layout.inputs :]
    return xp.clip(of_x / xp.exp(xp.mean(xp.log(of_x))), 0.01, 100), of_x


@portable
def _design(
    data: Compressed, fit: StateFit, recipe: StateDefinition, spectrum: WantedPoles, wanted: Any, free: Any
) -> Placement:
    layout, xp = recipe.layout, namespace(data, spectrum, wanted)
    states, eps, relation = layout.states, epsilon(data.factor), fit.relation
    A, B = xp.split(relation.matrix, [states], axis=1)
    (size, of_x), of_u = _choose_units(data), data.scale[: layout.inputs, None]
    error, inverse = relation.error, relation.inverse

    # An input whose effect is within ten standard errors of nothing is used sparingly, if the choice is ours.
    cost = 10 * xp.linalg.norm(error * size) * column_norms(inverse)[states:] * (free is not None)
    wanted = spectrum.to_real(wanted) * (size / of_x)[:, None]
    free = None if free is None else free[spectrum.source[xp.minimum(np.arange(states), spectrum.partner)]]
    found = assign(A * size[:, None] / size, B * size[:, None], spectrum, wanted, free, cost, error.max())
    K, theta = found.gain * size, found.theta / size[:, None]

    # To first order, an error δ in [A B] adds Θ⁻¹ δ [Θ; C₁] to Λ.
    moved: Matrix = xp.outer(
        column_norms((found.inverse * size * error).T), column_norms(inverse @ xp.vstack([theta, found.directions]))
    )
    worst, pole_errors = found.spread(spectrum, moved)
    rough = is_rough(relation)
    failed = ~(pole_errors < 1 - abs(spectrum.poles)).all() | ~(rough | (SAFETY * worst < eps**EXACT_POWER))
    modes = find_unreachable(relation)
    unreachable = modes.pick(modes.differ(spectrum.poles, relation) & (rough | failed))
    data_status = fit.judge(failed)
    status = first_failure(
        (~spectrum.valid, Status.BAD_POLES),
        (data_status != Status.OK, data_status),
        (xp.isfinite(unreachable), Status.UNREACHABLE),
        (failed, Status.ILL_CONDITIONED_POLES),
    )

    block = Block(relation, np.eye(states, dtype=A.dtype), np.eye(layout.regressors, dtype=A.dtype), np.arange(states))
    return Placement(
        status,
        certified=xp.asarray(False),
        margin=None,
        sensitivity=sensitivity(A, B, K, [block]),
        residual=relation.residual,
        noisy=relation.noisy,
        stages=(),
        pole_error=pole_errors.max(),
        theta=theta * of_x[:, None],
        jordan=found.jordan,
        directions=found.directions * of_u,
        unreachable=refuse_slope(unreachable, relation),
        **build_state_feedback(A, B, K, data.scale, recipe),
    )
