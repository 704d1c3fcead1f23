"""A measured frequency response, checked."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import MAX_CHANNELS, InputError, as_numbers, as_real, complex_type, is_traced, on_device, replace
from jaxsylv.systems import as_sample_time, channel_names, points_at


class FrequencyResponse(eqx.Module):
    """A plant's response at some frequencies. They are kept in ascending order, however they are given.

    Args:
        omega: The frequencies in rad/s.
        response: Complex, `(frequencies, outputs, inputs)`; a 1-D array is one channel.
        dt: The sample time in seconds, if the plant was measured through a digital controller's own inputs and outputs.
            Models are then sampled too. Without it they are continuous, and `dt` is 0.
        errors: The standard error of each sample, as a distance in the complex plane: an array like `response`, one
            per frequency, or one number. Fits are weighted by their reciprocals.
        scattering: Whether these are S-parameters. A model then says whether it is passive.
    """

    omega: Float[Array, " frequencies"]
    response: Complex[Array, "frequencies outputs inputs"]
    errors: Float[Array, "frequencies outputs inputs"] | None
    dt: float = eqx.field(static=True)
    scattering: bool = eqx.field(static=True)
    input_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        omega: Any,
        response: Any,
        dt: float | None = None,
        *,
        errors: Any = None,
        scattering: bool = False,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        self.dt = 0.0 if dt is None else as_sample_time(dt)
        response = as_numbers(response, "response")
        dtype = as_real(response.real, "response").dtype
        omega = _as_frequencies(omega, dtype, self.dt)
        response = _as_samples(response.astype(complex_type(dtype)), omega)
        errors = None if errors is None else _as_errors(errors, response.shape, dtype)
        if scattering and response.shape[1] != response.shape[2]:
            raise InputError(f"S-parameters are square, but response has shape {response.shape}.")
        ascending = omega.argsort()
        self.omega, self.response = on_device(omega[ascending]), on_device(_take(response, ascending))
        self.errors = None if errors is None else on_device(_take(errors, ascending))
        self.scattering = bool(scattering)
        self.input_names = channel_names(input_names, response.shape[2], "u")
        self.output_names = channel_names(output_names, response.shape[1], "y")

    @property
    def points(self) -> Complex[Array, " frequencies"]:
        """The frequencies as points for `reduce` and `tune`: `iω`, or `exp(iω dt)` if there is a `dt`."""
        return on_device(points_at(self.omega if is_traced(self.omega) else np.asarray(self.omega), self.dt))

    def __repr__(self) -> str:
        span = ""
        if not is_traced(self.omega) and self.omega.ndim == 1:
            span = " from {:.4g} to {:.4g} rad/s".format(*np.asarray(self.omega)[[0, -1]])
        parts = [f"{self.omega.shape[-1]} frequencies{span}", f"inputs={list(self.input_names)}"]
        parts += [f"outputs={list(self.output_names)}", f"dt={self.dt:g}" if self.dt else "continuous"]
        parts += ["with errors"] * (self.errors is not None) + ["scattering"] * self.scattering
        return f"FrequencyResponse({', '.join(parts)})"


def _take(values: Any, rows: Any) -> Any:
    return (on_device(values) if is_traced(rows) else values)[rows]


def _as_frequencies(omega: Any, dtype: Any, dt: float) -> Any:
    if as_numbers(omega, "omega").dtype.kind == "c":
        raise InputError("omega is complex. Pass the real frequencies in rad/s first, and then the response.")
    omega = as_real(omega, "omega", dtype)
    if omega.ndim != 1 or not omega.size:
        raise InputError(f"omega has shape {omega.shape}, but must be a non-empty list of frequencies in rad/s.")
    if is_traced(omega):
        return omega
    if not np.isfinite(omega).all():
        row = np.flatnonzero(~np.isfinite(omega))[0]
        raise InputError(f"omega holds NaN or infinity at row {row} (counting from 0). Leave that sample out.")
    if omega.min() < 0:
        raise InputError(
            f"omega holds a negative frequency, {omega.min():.6g}. A real plant's response there is the conjugate of "
            "that at the positive one, so pass the positive half alone."
        )
    values, counts = np.unique(omega, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"The frequency {values[counts > 1][0]:.9g} rad/s is repeated. Average the repeats, or keep one sweep."
        )
    if omega.max() * dt > np.pi * (1 + 1e-6):
        raise InputError(
            f"omega reaches {omega.max():.6g} rad/s, above the Nyquist frequency of {np.pi / dt:.6g} rad/s at "
            f"dt={dt:g}. Check the units, leave those frequencies out, or leave out dt if the plant is continuous."
        )
    return omega


def _as_samples(response: Any, omega: Any) -> Any:
    shape, count = response.shape, len(omega)
    response = response.reshape(count, 1, 1) if shape in ((count,), (count, 1)) else response
    if response.ndim != 3 or len(response) != count or not response.size:
        hint = ""
        if len(shape) == 2 and shape[0] == count:
            hint = " For several outputs pass response[:, :, None], and for several inputs response[:, None, :]."
        elif len(shape) > 1 and shape[-1] == count:
            hint = " It looks transposed, with the frequencies last: pass np.moveaxis(response, -1, 0)."
        raise InputError(f"response has shape {shape}, but must be ({count}, outputs, inputs), or ({count},).{hint}")
    if max(response.shape[1:]) > MAX_CHANNELS:
        raise InputError(f"response has {max(shape[1:]):,} channels, over the limit of {MAX_CHANNELS:,}. Select fewer.")
    if not is_traced(response) and not np.isfinite(response).all():
        row = np.argwhere(~np.isfinite(response))[0, 0]
        raise InputError(f"response holds NaN or infinity at row {row} (counting from 0). Leave that frequency out.")
    return response


def _as_errors(errors: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    errors = as_real(errors, "errors", dtype)
    if errors.shape not in ((), shape[:1], (shape[0], 1), (shape[0], 1, 1), shape):
        raise InputError(f"errors has shape {errors.shape}, but must be one number, {shape[:1]} or {shape}.")
    if not is_traced(errors) and not np.all((errors > 0) & (errors < np.inf)):
        raise InputError("errors must be positive and finite. To leave a sample out, give it a large error.")
    return (errors if errors.ndim == 3 else errors.reshape(-1, 1, 1)) * np.ones(shape, dtype)


def _library_of(value: Any) -> str | None:
    """Whose response this is, told by its class so that neither library has to be imported."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__}
    return next((name for name, _ in kinds & {("control", "FrequencyResponseData"), ("skrf", "Network")}), None)


def is_response(value: Any) -> bool:
    """Whether `value` is a `FrequencyResponse`, python-control's `FrequencyResponseData` or scikit-rf's `Network`."""
    return isinstance(value, FrequencyResponse) or _library_of(value) is not None


def as_response(value: Any) -> FrequencyResponse:
    """Any of those as a `FrequencyResponse`."""
    if _library_of(value) == "control":
        if value.dt is True:
            raise InputError("This response is discrete, but has no sample time. Give it one, with dt= in control.frd.")
        names = {"input_names": value.input_labels, "output_names": value.output_labels}
        return FrequencyResponse(value.omega, np.moveaxis(value.frdata, -1, 0), value.dt, **names)
    if _library_of(value) == "skrf":
        ports = [f"port {index + 1}" for index in range(value.s.shape[1])]
        return FrequencyResponse(2 * np.pi * value.f, value.s, scattering=True, input_names=ports, output_names=ports)
    if not isinstance(value, FrequencyResponse):
        raise InputError(
            f"Expected a FrequencyResponse, not {type(value).__name__}. Build one with FrequencyResponse(omega, "
            "response), or read one with read_response."
        )
    if value.response.ndim != 3:
        raise InputError("This response is a batch. Map over it with jax.vmap.")
    return value


def select_frequencies(data: FrequencyResponse, rows: Any) -> FrequencyResponse:
    """The response at some of its frequencies."""

    def select(values: Any) -> Any:
        return None if values is None else (values if is_traced(values) else np.asarray(values))[rows]

    return replace(data, omega=select(data.omega), response=select(data.response), errors=select(data.errors))
