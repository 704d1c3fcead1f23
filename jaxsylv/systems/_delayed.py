"""Systems with dead time, which is held as a number of samples and not as states."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import InputError, as_numbers, is_traced, namespace, on_host, with_jax_arrays

from ._connect import add_delay, count_line
from ._statespace import Matrices, StateSpace, unchecked_system

# Beyond this, `A` alone would take over 3 GB.
_MOST_STATES = 20_000


class DelayedSystem(StateSpace):
    """A `StateSpace` behind dead times. `A`, `B`, `C` and `D` include the delay lines, and are built when read.

    Attributes:
        rational: The system without its dead times. Each of its inputs is a delayed copy of one of this system's. Where
            an input reaches the outputs after different dead times, it has several copies.
        delay, sources: For each input of `rational`, its dead time in samples and the input that it is a copy of.
    """

    rational: StateSpace
    delay: tuple[int, ...] = eqx.field(static=True)
    sources: tuple[int, ...] = eqx.field(static=True)
    # Declared as class variables, these are no longer fields of the pytree.
    A: ClassVar[Any] = property(lambda self: self.expand().A)  # type: ignore[misc]
    B: ClassVar[Any] = property(lambda self: self.expand().B)  # type: ignore[misc]
    C: ClassVar[Any] = property(lambda self: self.expand().C)  # type: ignore[misc]
    D: ClassVar[Any] = property(lambda self: self.rational.D @ self._merge(np.equal(self.delay, 0)))  # type: ignore[misc]

    def __init__(self, rational: StateSpace, delay: Sequence[int], sources: Sequence[int] | None = None) -> None:
        self.rational, self.delay = rational, tuple(map(int, delay))
        self.sources = tuple(range(len(delay)) if sources is None else map(int, sources))
        self.dt, self.output_names = rational.dt, rational.output_names
        self.input_names = tuple(rational.input_names[self.sources.index(each)] for each in sorted(set(self.sources)))

    @property
    def order(self) -> int:
        """The number of states, those of the delay lines included."""
        return self.rational.order + sum(count_line(self.delay, self.sources))

    def expand(self) -> StateSpace:
        """The same system, with a state for each sample of dead time. Those come last, newest first."""
        if self.order > _MOST_STATES:
            raise InputError(
                f"With its dead time of {max(self.delay):,} samples, this system would have {self.order:,} states, and "
                "its matrices would not fit in memory. Use its .rational and .delay, or its to_continuous()."
            )
        own = self.rational if is_traced(self.rational) else on_host(self.rational)
        whole = add_delay(Matrices(own.A, own.B, own.C, own.D), self.delay, self.sources)
        whole = with_jax_arrays(whole) if namespace(self.rational) is not np else whole
        return unchecked_system(whole, self.dt, self.input_names, self.output_names)

    def poles(self) -> Complex[Array, " states"]:
        """The eigenvalues of `A`: those of `rational`, and a zero for each sample of the delay lines."""
        own = self.rational.poles()
        return namespace(own).pad(own, [(0, 0)] * (own.ndim - 1) + [(0, self.order - self.rational.order)])

    def simulate(self, u: Any, x0: Any = None, *, return_states: bool = False) -> Any:
        """As for any `StateSpace`. The delay lines are built only for `x0` or `return_states`."""
        u = as_numbers(u, "u")
        u = u[:, None] if u.ndim == 1 else u
        if x0 is not None or return_states:
            return self.expand().simulate(u, x0, return_states=return_states)
        if u.ndim != 2 or u.shape[1] != len(self.input_names):
            hint = " It looks transposed: pass u.T." if u.ndim == 2 and len(u) == len(self.input_names) else ""
            raise InputError(f"u has shape {u.shape}, but must be (time, {len(self.input_names)}).{hint}")
        return self.rational.simulate(copy_inputs(u, self.delay, self.sources, 0 * u[0]))

    def transfer(self, points: Any) -> Complex[Array, "points outputs inputs"]:
        """`W(z)` at complex `points`."""
        own = self.rational.transfer(points)
        points = as_numbers(points, "points").astype(own.dtype).reshape(-1, 1, 1)
        return own * points ** -np.array(self.delay, own.real.dtype) @ self._merge(np.ones(len(self.delay), bool))

    def to_continuous(self, hold: str = "zoh") -> "ContinuousParts":
        """`(rational, dead_time)`: a continuous `scipy.signal.StateSpace`, and its inputs' dead times in seconds.

        See `StateSpace.to_continuous` for `hold`. Its `input_names` say which input each of its own is a copy of.
        """
        system = self.rational.to_continuous(hold)
        early = np.zeros(len(self.delay))
        for copy in np.flatnonzero(np.any(system.D, axis=0) & np.greater(self.delay, 0) & (hold == "zoh")):
            early[copy] = _trace_back(system.A, system.B[:, copy], system.C, system.D[:, copy], self.dt)
        return ContinuousParts(system, np.array(self.delay) * self.dt - early)

    def _merge(self, kept: np.ndarray) -> np.ndarray:
        """The matrix that adds up the `kept` copies of each input."""
        return (np.eye(len(self.input_names))[list(self.sources)] * kept[:, None]).astype(self.rational.D.dtype)

    def __repr__(self) -> str:
        signals = f"inputs={list(self.input_names)}, outputs={list(self.output_names)}"
        batch = f", batch={self.rational.A.shape[:-2]}" if self.rational.A.ndim > 2 else ""
        return f"StateSpace(order={self.order}, {signals}, dt={self.dt:g}, delay={list(self.delay)}{batch})"


class ContinuousParts(NamedTuple):
    """A continuous system, and the dead time in seconds in front of each of its inputs."""

    rational: Any
    dead_time: np.ndarray


def _trace_back(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, dt: float) -> float:
    """How much earlier within the sample one input's step response left zero; 0 if it truly jumps.

    A dead time that is no whole number of samples shows as a jump. `B` and `D` are changed in place to undo that.
    """
    import scipy.optimize

    held, reading = np.pad(np.column_stack([A, B]), ((0, 1), (0, 0))), np.column_stack([C, D])

    def measure_step(share: float) -> float:
        return float(np.linalg.norm(reading @ scipy.linalg.expm(-held * share * dt)[:, -1]) / np.linalg.norm(D))

    found = scipy.optimize.minimize_scalar(measure_step, bounds=(0, 1), method="bounded", options={"xatol": 1e-12})
    if not found.fun < 1e-5:
        return 0.0
    B[:], D[:] = scipy.linalg.expm(-A * found.x * dt) @ B, 0
    return found.x * dt


def copy_inputs(
    u: Float[Any, "time inputs"], delay: Sequence[int], sources: Sequence[int], before: Any
) -> Float[Any, "time copies"]:
    """The delayed copies of the inputs, which had the values `before` until their first sample."""
    rows = np.maximum(np.arange(len(u))[:, None] + 1 - np.array(delay), 0)
    return namespace(u, before).vstack([before, u])[rows, np.array(sources)]


def delayed_system(
    matrices: Matrices,
    delay: Sequence[int],
    sources: Sequence[int],
    dt: float,
    inputs: tuple[str, ...],
    outputs: tuple[str, ...],
) -> StateSpace:
    """As `unchecked_system`, behind any dead times."""
    if not any(delay):
        return unchecked_system(add_delay(matrices, delay, sources), dt, inputs, outputs)
    rational = unchecked_system(matrices, dt, tuple(inputs[each] for each in sources), outputs)
    return DelayedSystem(rational, delay, sources)
