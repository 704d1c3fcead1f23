"""State-space systems, sampled or continuous: models and controllers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxsylv.core import (
    NO_DT,
    InputError,
    as_choice,
    as_count,
    as_matrix,
    as_numbers,
    as_positive,
    as_real,
    as_square,
    complex_type,
    is_traced,
    kernel,
    on_device,
    on_host,
    with_jax_arrays,
)
from jaxsylv.linalg import resolvent

from . import _continuous, _convert

Names = tuple[str, ...]


def channel_names(names: Sequence[str] | str | None, count: int, stem: str) -> Names:
    """One name per channel: those given, or `u1, u2, …` (plain `u` for one channel)."""
    if names is None:
        return (stem,) if count == 1 else tuple(f"{stem}{index + 1}" for index in range(count))
    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(given) != count:
        raise InputError(f"{len(given)} names were given for the {count} channels of {stem}. Give one name each.")
    return given


def _is_zero(value: Any) -> bool:
    return not is_traced(value) and np.ndim(value) == 0 and value == 0


def as_sample_time(dt: Any) -> float:
    """A positive sample time, or zero for continuous time."""
    return 0.0 if _is_zero(dt) else as_positive(dt, "dt")


def _as_dead_time(dead_time: Any, dt: float, dtype: Any) -> Array | None:
    if dead_time is None or _is_zero(dead_time):
        return None
    if dt:
        raise InputError("Only a continuous system has a dead_time. Build it with dt=0, and then call sample(dt).")
    seconds = dead_time if is_traced(dead_time) else as_positive(dead_time, "dead_time")
    return on_device(as_real(seconds, "dead_time", dtype).reshape(()))


class StateSpace(eqx.Module):
    """`x(k+1) = A x(k) + B u(k)`, `y(k) = C x(k) + D u(k)`, sampled every `dt` seconds.

    With `dt=0` it is continuous, `dx/dt = A x + B u`, and may have a `dead_time` in seconds on all its inputs. The
    matrices are real and always 2-D. `D` defaults to zero.
    """

    A: Float[Array, "states states"]
    B: Float[Array, "states inputs"]
    C: Float[Array, "outputs states"]
    D: Float[Array, "outputs inputs"]
    dt: float = eqx.field(static=True)
    input_names: Names = eqx.field(static=True)
    output_names: Names = eqx.field(static=True)
    dead_time: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any = None,
        dt: float = NO_DT,
        *,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        dead_time: Any = None,
    ) -> None:
        A = as_real(A, "A")
        A = as_square(A, "A") if A.size else A.reshape(0, 0)
        B, C = as_matrix(B, "B", (len(A), None)), as_matrix(C, "C", (None, len(A)))
        shape = (C.shape[0], B.shape[1])
        zero = D is None or (isinstance(D, int | float) and D == 0)
        D = np.zeros(shape, A.dtype) if zero else as_matrix(D, "D", shape)
        dtype = np.result_type(A.dtype, B.dtype, C.dtype, D.dtype)
        self.A, self.B, self.C, self.D = (on_device(matrix.astype(dtype)) for matrix in (A, B, C, D))
        self.dt = as_sample_time(dt)
        self.dead_time = _as_dead_time(dead_time, self.dt, dtype)
        self.input_names = channel_names(input_names, shape[1], "u")
        self.output_names = channel_names(output_names, shape[0], "y")

    @property
    def order(self) -> int:
        """The number of states."""
        return self.A.shape[-1]

    def poles(self) -> Complex[Array, " states"]:
        """The eigenvalues of `A`."""
        if is_traced(self.A):
            return jnp.linalg.eigvals(self.A)
        A = np.asarray(self.A)
        poles = np.linalg.eigvals(A) if np.isfinite(A).all() else np.full(A.shape[:-1], np.nan)
        return on_device(poles.astype(complex_type(A.dtype)))

    def step(self, state: Any, u: Any) -> tuple[Float[Array, " states"], Float[Array, " outputs"]]:
        """Advance one sample: `(next state, output)`. A `state` of `None` is zero."""
        require_sampled(self, "step")
        u = self._vector(u, "u", self.B.shape[1])
        return _step(self, self._vector(state, "state", self.order), u)

    def simulate(self, u: Any, x0: Any = None, *, return_states: bool = False) -> Any:
        """The outputs `(time, outputs)` for inputs `(time, inputs)`, from the state `x0` (default zero).

        With `return_states`, `(outputs, states)`; the states have one more row than the inputs.
        """
        require_sampled(self, "simulate")
        u = as_real(u, "u", self.A.dtype)
        u = u[:, None] if u.ndim == 1 else u
        if u.ndim != 2 or u.shape[1] != self.B.shape[1]:
            hint = " It looks transposed: pass u.T." if u.ndim == 2 and len(u) == self.B.shape[1] else ""
            raise InputError(f"u has shape {u.shape}, but must be (time, {self.B.shape[1]}).{hint}")
        y, x = _simulate(self.A, self.B, self.C, self.D, u, self._vector(x0, "x0", self.order))
        return (y, x) if return_states else y

    def transfer(self, points: Any) -> Complex[Array, "points outputs inputs"]:
        """`W(z) = C (zI − A)⁻¹ B + D` at complex `points`. If continuous, `W(s)`, times `exp(−s dead_time)`."""
        points = as_numbers(points, "points").astype(complex_type(self.A.dtype)).reshape(-1)
        values = _transfer(self.A, self.B, self.C, self.D, points)
        return values if self.dead_time is None else values * jnp.exp(-self.dead_time * points)[:, None, None]

    def frequency_response(self, frequencies: Any) -> Complex[Array, "frequencies outputs inputs"]:
        """`W(exp(iω dt))`, or `W(iω)` if continuous, at `frequencies` ω in rad/s. For other points, see `transfer`."""
        frequencies = as_numbers(frequencies, "frequencies")
        if frequencies.dtype.kind == "c":
            raise InputError("frequencies are real, in rad/s. For complex points z, call transfer(points).")
        return self.transfer(points_at(frequencies, self.dt))

    def sample(self, dt: float, method: str = "zoh") -> "StateSpace":
        """A continuous system, sampled every `dt` seconds. Any dead time becomes a delay line, its last states.

        Args:
            method: `"zoh"` is exact for inputs that are held between samples, as a digital controller's are.
                `"tustin"` keeps the shape of the frequency response, as a filter should, on a warped axis.
        """
        if self.dt:
            raise InputError(f"This system is already sampled, at dt={self.dt:g}. Only a continuous one can be.")
        dt, matrices = as_positive(dt, "dt"), (self.A, self.B, self.C, self.D)
        matrices = matrices if is_traced(matrices) else on_host(matrices)
        if self.dead_time is not None and (is_traced(self.dead_time) or self.dead_time.ndim):
            raise InputError("The dead time sets the length of the delay line, so it cannot be traced, or a batch.")
        if as_choice(method, "method", ("zoh", "tustin")) == "zoh":
            matrices = _continuous.hold_inputs(matrices, dt, 0.0 if self.dead_time is None else float(self.dead_time))
        elif self.dead_time is not None or self.A.ndim > 2:
            raise InputError('"tustin" takes one system, without dead time. Use "zoh", or call pade() first.')
        else:
            matrices = _continuous.to_disc(matrices, 2 / dt)
        return unchecked_system(Matrices(*with_jax_arrays(matrices)), dt, self.input_names, self.output_names)

    def pade(self, order: int = 4) -> "StateSpace":
        """The system with Padé's approximation in place of its `dead_time`, at `order` further states per input.

        The phase is right to a degree up to about `order / dead_time` rad/s, for orders from 3 on.
        """
        order = as_count(order, "order", 1, 100)
        if self.dead_time is None:
            return self
        matrices = _continuous.approximate_dead_time(tuple(Matrices.of(self)), float(self.dead_time), order)
        cast = Matrices(*(on_device(each.astype(self.A.dtype)) for each in matrices))
        return unchecked_system(cast, 0.0, self.input_names, self.output_names)

    def to_control(self) -> Any:
        """The same system as a python-control `StateSpace`, with `dt` and the signal names."""
        return _convert.to_control(self._matrices(), self.dt, self.input_names, self.output_names)

    def to_scipy(self) -> Any:
        """The same system as a `scipy.signal.StateSpace`, with the signal names as attributes."""
        return _convert.to_scipy(self._matrices(), self.dt or None, self.input_names, self.output_names)

    def to_continuous(self, hold: str = "zoh") -> Any:
        """The continuous `scipy.signal.StateSpace` that samples to this system, if there is one.

        Args:
            hold: What the input did between samples. `"zoh"`: it was held, as by a digital controller. `"foh"`: it
                ran straight from one to the next, as in python-control's `forced_response` and SciPy's `lsim`.
        """
        matrices = _convert.to_continuous(self._matrices(), self.dt, hold) if self.dt else self._matrices()
        return _convert.to_scipy(matrices, None, self.input_names, self.output_names)

    @classmethod
    def from_control(cls, system: Any, dt: float | None = None) -> "StateSpace":
        """From a python-control system. A continuous one stays so, or with `dt` gets a zero-order hold.

        One with `dt=None` is discrete, as python-control simulates it.
        """
        return cls(**_convert.from_control(system, dt))

    @classmethod
    def from_scipy(cls, system: Any, dt: float | None = None) -> "StateSpace":
        """From a `scipy.signal` system. A continuous one stays so, or with `dt` gets a zero-order hold."""
        return cls(**_convert.from_scipy(system, dt))

    def _matrices(self) -> _convert.Arrays:
        if self.dead_time is not None:
            raise InputError(
                "This model has a dead time, which python-control and SciPy cannot hold. Convert model.pade(order), "
                "which approximates it, or model.sample(dt)."
            )
        return np.array(self.A), np.array(self.B), np.array(self.C), np.array(self.D)

    def _vector(self, value: Any, name: str, size: int) -> Any:
        vector = np.zeros(size, self.A.dtype) if value is None else as_real(value, name, self.A.dtype).reshape(-1)
        if vector.size != size:
            raise InputError(f"{name} has {vector.size} entries, but this system needs {size}.")
        return vector

    def __repr__(self) -> str:
        batch = f", batch={self.A.shape[:-2]}" if self.A.ndim > 2 else ""
        inputs = (
            self.input_names if len(self.input_names) <= 100 else (*self.input_names[:2], "…", self.input_names[-1])
        )
        signals = f"inputs={list(inputs)}, outputs={list(self.output_names)}"
        clock = f"dt={self.dt:g}" if self.dt else "continuous"
        if self.dead_time is not None and not is_traced(self.dead_time) and not batch:
            clock += f", dead_time={float(self.dead_time):g}"
        return f"StateSpace(order={self.order}, {signals}, {clock}{batch})"


def require_sampled(system: StateSpace, purpose: str) -> None:
    """Refuse a continuous system."""
    if not system.dt:
        raise InputError(f"{purpose} needs a sampled system, but this one is continuous. Call its sample(dt) first.")


def points_at(frequencies: Any, dt: float) -> Any:
    """Frequencies in rad/s as points: `exp(iω dt)` in the z-plane, or `iω` in the s-plane if `dt` is zero."""
    return (jnp if is_traced(frequencies) else np).exp(1j * dt * frequencies) if dt else 1j * frequencies


@jax.jit
def _step(system: StateSpace, state: Array, u: Array) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        return system.A @ state + system.B @ u, system.C @ state + system.D @ u


@kernel
def _simulate(A: Array, B: Array, C: Array, D: Array, u: Array, x0: Array) -> tuple[Array, Array]:
    last, x = lax.scan(lambda state, drive: (A @ state + drive, state), x0, u @ B.T)
    return x @ C.T + u @ D.T, jnp.vstack([x, last])


@kernel
def _transfer(A: Array, B: Array, C: Array, D: Array, points: Array) -> Array:
    return C @ resolvent(A, B, points) + D


class Matrices(NamedTuple):
    """The bare matrices of a `StateSpace`, unchecked and unnamed, for kernels and for the algebra on the host."""

    A: Any
    B: Any
    C: Any
    D: Any

    @classmethod
    def of(cls, model: "StateSpace | Matrices") -> "Matrices":
        """The matrices as float64 NumPy arrays."""
        return cls(*(np.asarray(matrix, float) for matrix in (model.A, model.B, model.C, model.D)))

    @classmethod
    def from_block(cls, whole: Any, order: int) -> "Matrices":
        """The parts of `[A B; C D]`."""
        return cls(whole[:order, :order], whole[:order, order:], whole[order:, :order], whole[order:, order:])

    def scaled(self, outputs: Any, inputs: Any) -> "Matrices":
        """`diag(outputs) W diag(inputs)`."""
        return Matrices(self.A, self.B * inputs, outputs[:, None] * self.C, outputs[:, None] * self.D * inputs)

    def slowed(self, factor: float) -> "Matrices":
        """`W(z / factor)`: every pole multiplied by `factor`."""
        return Matrices(self.A * factor, self.B * factor, self.C, self.D)

    def projected(self, left: Any, right: Any) -> "Matrices":
        """The system on the states `left @ x`, where `left @ right` is the identity."""
        return Matrices(left @ self.A @ right, left @ self.B, self.C @ right, self.D)

    def leading(self, order: int) -> "Matrices":
        """The first states alone."""
        return Matrices(self.A[:order, :order], self.B[:order], self.C[:, :order], self.D)

    def plus(self, other: "Matrices", sign: float = 1.0) -> "Matrices":
        """`W + sign · other`."""
        A = scipy.linalg.block_diag(self.A, other.A)
        return Matrices(A, np.vstack([self.B, other.B]), np.hstack([self.C, sign * other.C]), self.D + sign * other.D)

    def transfer(self, points: Any) -> np.ndarray:
        """`W(z)` at each point."""
        A, B, C, D = map(np.asarray, self)
        return C @ resolvent(A, B, np.asarray(points)) + D

    @property
    def radius(self) -> float:
        """The largest pole's modulus; infinity if the matrices are not finite."""
        if not all(np.isfinite(matrix).all() for matrix in self):
            return np.inf
        return float(np.abs(np.linalg.eigvals(self.A)).max(initial=0))


def unchecked_system(matrices: Matrices, dt: float, inputs: Names, outputs: Names, dead_time: Any = None) -> StateSpace:
    """A `StateSpace` from inside a kernel, which keeps its array module, and may hold the NaN of a failure."""
    system = object.__new__(StateSpace)
    others = {"dt": dt, "input_names": inputs, "output_names": outputs, "dead_time": dead_time}
    for name, value in (matrices._asdict() | others).items():
        object.__setattr__(system, name, value)
    return system
