"""From a measured response to an estimate: check what is asked, choose the model, and say what is doubtful."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsylv.core import (
    MAX_LAG,
    MAX_ORDER,
    DataError,
    InputError,
    as_count,
    as_real,
    complex_type,
    is_traced,
    on_host,
    replace,
)
from jaxsylv.data import FrequencyResponse, select_frequencies

from ._choices import Found, choose_model, pin_model
from ._estimate import ResponseEstimate
from ._outside import place_guards
from ._samples import Pins, ResponseScales, measure_correlation
from ._search import Fitter

# Beyond this relative error, a model is said to be poor.
_POOR = 0.25


class Identified(NamedTuple):
    """An estimate, any second one that is pinned, and the part of the data that they were fitted to."""

    estimate: ResponseEstimate
    pinned: ResponseEstimate | None
    data: FrequencyResponse
    order_errors: np.ndarray | None
    warnings: tuple[str, ...]
    looks_unstable: bool


def take_arguments(function: Callable[..., Any], given: dict[str, Any], wanted: str) -> dict[str, Any]:
    """The `wanted` ones of a public function's arguments. Any other is for time logs, and refused if it was given."""
    for name, parameter in inspect.signature(function).parameters.items():
        value = given[name]
        is_default = value is parameter.default or (isinstance(value, str | int) and value == parameter.default)
        if not is_default and name not in (*wanted.split(), "progress", "screen"):
            raise InputError(f"{name} applies to time logs, and not to a frequency response. Leave {name} out.")
    return {name: given[name] for name in wanted.split()}


def crop_band(data: FrequencyResponse, band: Any) -> tuple[FrequencyResponse, np.ndarray]:
    """The concrete data inside a band, and its edges."""
    edges = np.array([0, np.inf]) if band is None else as_real(band, "band", float).ravel()
    if edges.shape != (2,) or not 0 <= edges[0] < edges[1]:
        raise InputError("band must be (low, high) in rad/s, with 0 ≤ low < high.")
    edges, omega = edges * [1 - 1e-9, 1 + 1e-9], np.asarray(data.omega)
    inside = (omega >= edges[0]) & (omega <= edges[1])
    count = np.count_nonzero(omega[inside] * (np.pi - omega[inside] * data.dt) > 0)
    if count < 3:
        where = (
            "The data has"
            if band is None
            else f"The data runs from {omega[0]:.4g} to {omega[-1]:.4g} rad/s, and the band has"
        )
        advice = "Measure more." if band is None else "Widen the band, and check its unit."
        raise DataError(f"{where} {count} frequencies above zero, but a fit needs at least 3. {advice}")
    if not np.any(np.asarray(data.response)[inside]):
        raise DataError("The response is zero at every frequency. Check that the right channels were read.")
    return select_frequencies(data, inside), edges


def check_alike(data: FrequencyResponse, first: FrequencyResponse, estimate: ResponseEstimate) -> FrequencyResponse:
    """Data for a refit, in the estimate's precision, once it is known to go with the first."""
    shape, wanted = data.response.shape[1:], first.response.shape[1:]
    if shape != wanted or not np.isclose(data.dt, first.dt, rtol=1e-6, atol=0):
        raise InputError(
            f"This response has {shape} (outputs, inputs) and dt={data.dt:g}, but the first had {wanted} and "
            f"dt={first.dt:g}. Pass one of the same channels, or start afresh."
        )
    if data.errors is None and first.errors is not None:
        if first.errors.shape != data.response.shape:
            raise InputError("The first response was weighted by its errors. Give this one errors too.")
        data = replace(data, errors=first.errors)
    if not is_traced(data.omega, estimate.units):
        omega, (low, high) = np.asarray(data.omega), np.asarray(estimate.units.band)
        counted = (omega >= low) & (omega <= high)
        if 2 * counted.sum() * np.prod(shape) < max(estimate.point.size + estimate.readout.size, 6):
            raise DataError(f"This response has {counted.sum()} frequencies in the band, too few for this model.")
    return _cast(data, first.omega.dtype)


def _check_delay(delay: Any, units: ResponseScales) -> float | None:
    """In the fitter's unit; `None` if it is to be found."""
    if isinstance(delay, str) and delay == "auto":
        return None
    if delay is None:
        return 0.0
    values = np.zeros(0) if isinstance(delay, str) else np.unique(as_real(delay, "delay", float))
    if len(values) != 1 or not 0 <= values[0] < np.inf or (units.dt and values[0] % 1):
        unit = "a whole number of samples" if units.dt else "a time in seconds"
        raise InputError(f'For this response, delay is "auto" or {unit}, zero or more, that all channels share.')
    return as_count(int(values[0]), "delay", 0, MAX_LAG) if units.dt else float(values[0] * units.frequency)


def identify_response(
    data: FrequencyResponse,
    order: int | None = None,
    *,
    delay: Any = None,
    feedthrough: bool | None = None,
    stable: bool | None = None,
    relative: bool = False,
    heeds_noise: bool = False,
    band: Any = None,
    through: tuple[np.ndarray, np.ndarray] | None = None,
) -> Identified:
    """Fit concrete data, in double precision.

    Args:
        through: Frequencies, and an input direction for each, at which a second model of this order is pinned.
    """
    if is_traced(data):
        raise InputError(
            "Choosing a model's structure needs concrete data. Make the call once outside jit, vmap or grad, and use "
            "that result's refit inside."
        )
    if relative and data.errors is not None:
        raise InputError("This response has errors, which set the weights. Leave out relative, or the errors.")
    data, edges = crop_band(on_host(data), band)
    precise = _cast(data, np.float64)
    units = ResponseScales.of(precise, edges, bool(relative), heeds_noise)
    samples = units.standardise(precise)
    fitter = Fitter(samples, units, place_guards(precise.omega, samples, units), 2 * samples.values.size)
    order = None if order is None else as_count(order, "order", 1, MAX_ORDER)
    if order is not None and order > fitter.most_states and through is None:
        raise DataError(
            f"{len(data.omega)} frequencies determine at most {fitter.most_states} states, not {order}. Lower the "
            "order, or measure more frequencies."
        )
    with np.errstate(all="ignore"):
        found = choose_model(
            fitter, order and min(order, fitter.most_states), _check_delay(delay, units), feedthrough, stable
        )
        estimate, pinned = ResponseEstimate.of(found.fitter, found.candidate), None
        if through is not None and order is not None:
            directions = through[1] * units.inputs
            pins = Pins(units.place(through[0].astype(float)), directions / np.linalg.norm(directions, axis=1)[:, None])
            pinned = ResponseEstimate.of(*pin_model(found, pins, order))
    estimate, pinned = _cast((estimate, pinned), data.omega.dtype)
    doubts = _list_doubts(found, delay is None)
    return Identified(estimate, pinned, data, found.order_errors, doubts, found.unstable_error is not None)


def _cast(tree: Any, dtype: Any) -> Any:
    def cast(leaf: Any) -> Any:
        leaf = leaf if is_traced(leaf) else np.asarray(leaf)
        return leaf.astype(complex_type(dtype) if leaf.dtype.kind == "c" else dtype)

    return jax.tree.map(cast, tree)


def _list_doubts(found: Found, without_delay: bool) -> tuple[str, ...]:
    error = found.candidate.error
    if found.unstable_error is not None:
        return (
            f"This stable model has an error of {100 * error:.3g}%, where an unstable one has "
            f"{100 * found.unstable_error:.3g}%. If the plant is unstable, pass stable=False. If it is not, check the "
            "sign of the phase, and that no more delay was taken out than the plant has.",
        )
    if error < _POOR:
        return ()
    if measure_correlation(found.fitter.list_errors(found.candidate)) < 2:
        cause = "What is left looks like noise. Choose a band without it, or give the data's errors."
    else:
        remedies = ["Narrow the band", *["raise the order"] * (found.order_errors is None)]
        cause = ", or ".join([*remedies, *['pass delay="auto"'] * without_delay]) + "."
    return (f"The model leaves {error:.0%} of the response unexplained. {cause}",)
