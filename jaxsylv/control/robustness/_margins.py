"""Stability margins of a feedback loop.

All are read from the complementary sensitivity `T = (I + L)⁻¹ L`. Unlike the loop `L` it has no pole on the unit
circle, so integrators and undamped internal models need no care: `|L| = 1` where `Re T = ½`, and the gain `k` puts a
pole on the circle where `T = 1 / (1 − k)`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxsylv.core import complex_type, epsilon, is_traced, kernel, name_units, on_device, one_thread
from jaxsylv.linalg import is_stable, resolvent, solve
from jaxsylv.systems import Matrices, StateSpace

from .._modes import locate_poles
from ._scaled_gain import balance_units, least_gain
from ._sweep import Response, SampledResponse, find_crossing, find_peak, sweep


class Margins(eqx.Module):
    """How far a loop is from instability. For several loops, the margins hold in all at once and independently.

    Attributes:
        peak_sensitivity: The peak of `|S|`, `S = (I + L)⁻¹`. For several loops, of its largest singular value in the
            units that make that least at each frequency.
        gain_margin, lower_gain_margin: The loop stays stable while its gain is multiplied by a factor between these.
            They are infinity and zero where there is no limit.
        phase_margin: The least phase shift, lag or lead, that destabilises it, in degrees.
        delay_margin: The least further delay that destabilises it, in seconds.
        crossover: Where `|L| = 1` with that phase margin, in rad/s. NaN if nowhere, and `None` for several loops.
        disk_margin: The size `α` of the largest disk of factors `(2 + δ) / (2 − δ)`, `|δ| < α`, that it tolerates.
        loops: How many loops there are. For several, the gain and phase margins are the disk's, and the delay margin
            is the small-gain theorem's: all are lower bounds.
        units: The words for time and frequency, which are counted in samples if the log had no sample time.
    """

    peak_sensitivity: Float[Array, ""]
    gain_margin: Float[Array, ""]
    lower_gain_margin: Float[Array, ""]
    phase_margin: Float[Array, ""]
    delay_margin: Float[Array, ""]
    crossover: Float[Array, ""] | None
    disk_margin: Float[Array, ""]
    loops: int = eqx.field(static=True)
    units: Any = eqx.field(static=True, default=name_units(1.0))

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.peak_sensitivity):
            return f"{self.loops} loop{'s' * (self.loops > 1)}, {self.disk_margin.dtype}{list(self.disk_margin.shape)}"
        crosses = self.crossover is not None and np.isfinite(self.crossover)
        parts = [
            f"peak sensitivity {self.peak_sensitivity:.3g}",
            f"gain ×{self.lower_gain_margin:.3g} to ×{self.gain_margin:.3g}",
            f"phase {self.phase_margin:.3g}°" + (f" at {self.crossover:.3g} {self.units.frequency}" if crosses else ""),
            f"delay {self.delay_margin:.3g} {self.units.time}",
            f"disk {self.disk_margin:.3g}" + (f" (in all {self.loops} loops at once)" if self.loops > 1 else ""),
        ]
        if np.isinf(self.phase_margin):
            parts[2:4] = ["no crossover"]
        return ", ".join(parts)

    def __repr__(self) -> str:
        return f"Margins({self})"


def measure_margins(
    loop: Response, dt: float, *, delay: int = 0, poles: Any = (), stable: Any = True, dtype: Any = float, xp: Any = jnp
) -> Margins:
    """The margins of a loop under negative feedback. With JAX it is traceable, and best called inside a kernel.

    Args:
        loop: From angles `(count,)`, in radians per sample, to `L(exp(i angle))`, `(count, loops, loops)`. For a
            controller `K` from `e = output − setpoint` to `u`, that is `−P K`.
        delay: The longest dead time around the loop, in samples.
        poles: Any poles, of the open or the closed loop, that are known to lie near the unit circle. Without them, a
            mode is missed only if it is both extremely sharp and all but cancelled.
        stable: Whether the closed loop is stable, which its response does not tell. If not, it has no margins: the
            peak sensitivity is infinite, the gain margins 1, and the others 0.
        dtype: The angles' type.
        xp: `numpy` for a loop that is written in it, which compiles nothing.
    """

    def complementary(angles: Any) -> Any:
        L = loop(angles)
        if L.shape[1] == 1:
            return L / (1 + L)
        return (jax.vmap(solve) if xp is jnp else np.linalg.solve)(xp.eye(L.shape[1], dtype=L.dtype) + L, L)

    dtype = np.dtype(jax.dtypes.canonicalize_dtype(dtype) if xp is jnp else dtype)
    return _read_margins(complementary, dt, delay, poles, stable, dtype, xp)


@np.errstate(all="ignore")
def _read_margins(
    complementary: Response, dt: float, delay: int, poles: Any, stable: Any, dtype: Any, xp: Any
) -> Margins:
    def response(angles: Any) -> Any:
        return balance_units(complementary(angles), xp)

    def tolerance(T: Any) -> Any:
        """Tighter near the lines whose crossings count, so that a curve that only grazes one is seen to."""
        return 0.02 + xp.minimum(xp.abs(T.real - 0.5), xp.abs(T.imag))

    swept = sweep(response, tolerance, delay, poles, dtype, xp)
    loops = swept.values.shape[1]
    identity = np.eye(loops, dtype=dtype)
    peak = find_peak(lambda _, T: least_gain(identity - T, xp), response, swept, xp)
    disk = 1 / find_peak(lambda _, T: least_gain(identity / 2 - T, xp), response, swept, xp)
    if loops == 1:
        single = (lambda angles: response(angles)[:, 0, 0]), swept._replace(values=swept.values[:, 0, 0])
        upper, lower = _find_gain_margins(*single, xp)
        phase, samples, crossover = _find_phase_margins(*single, xp)
    else:
        lower = xp.maximum(2 - disk, 0) / (2 + disk)
        upper, phase, crossover = 1 / lower, 2 * xp.arctan(disk / 2), None
        samples = _bound_delay(response, swept, xp)

    def judge(value: Any, if_unstable: float) -> Any:
        return xp.where(xp.all(xp.isfinite(swept.values)), xp.where(stable, value, if_unstable), np.nan)

    return Margins(
        peak_sensitivity=judge(peak, np.inf),
        gain_margin=judge(upper, 1),
        lower_gain_margin=judge(lower, 1),
        phase_margin=judge(xp.degrees(phase), 0),
        delay_margin=judge(samples * dt, 0),
        crossover=None if crossover is None else judge(crossover / dt, np.nan),
        disk_margin=judge(disk, 0),
        loops=loops,
        units=name_units(dt),
    )


def _find_gain_margins(T: Response, swept: SampledResponse, xp: Any) -> tuple[Any, Any]:
    """The factors nearest 1, above and below, at the angles where `T` is real. It always is at 0 and π."""
    ends, rounding = swept.values[np.array([0, -1])].real, epsilon(swept.angles) ** 0.4

    def extreme(sign: int) -> Any:
        inside = find_crossing(xp.imag, lambda _, value: sign * value.real, T, swept, xp)[0]
        return sign * xp.maximum(inside, xp.max(sign * ends))

    least, most = extreme(-1), extreme(1)
    return xp.where(least < -rounding, 1 - 1 / least, np.inf), xp.where(most > 1 + rounding, 1 - 1 / most, 0)


def _find_phase_margins(T: Response, swept: SampledResponse, xp: Any) -> tuple[Any, Any, Any]:
    """Over all gain crossovers: the least phase shift, the least delay in samples, and the angle of the former."""

    def level(value: Any) -> Any:
        return value.real - 0.5

    def lag(value: Any) -> Any:
        """The phase lag, between 0 and 2π, that takes `L` to −1."""
        return np.pi + 2 * xp.arctan(2 * value.imag)

    shift, crossover = find_crossing(level, lambda _, value: xp.abs(lag(value) - np.pi) - np.pi, T, swept, xp)
    samples = find_crossing(level, lambda angle, value: -lag(value) / angle, T, swept, xp)[0]
    return -shift, -samples, crossover


def _bound_delay(T: Response, swept: SampledResponse, xp: Any) -> Any:
    """The delay in samples, its own in each loop, up to which `|exp(−i angle delay) − 1| ‖T‖ < 1` at all angles."""

    def inverse_delay(angles: Any, values: Any) -> Any:
        gain = least_gain(values, xp)
        return xp.where(gain > 0.5, angles / (2 * xp.arcsin(0.5 / xp.where(gain > 0.5, gain, 1))), 0)

    return 1 / find_peak(inverse_delay, T, swept, xp)


def measure_feedback(plant: StateSpace, controller: StateSpace, measures: str) -> Margins:
    """The margins of a plant under a controller whose input is `measures`, as in `close_loop`.

    The loop is broken at the errors if the controller takes them alone, and otherwise at the plant's input.
    """
    systems = Matrices(plant.A, plant.B, plant.C, plant.D), Matrices(*(getattr(controller, name) for name in "ABCD"))
    if is_traced(systems) or plant.A.ndim > 2:
        return _measure_on_device(*systems, measures, plant.dt)
    with one_thread():
        margins = _measure_on_host(_close(Matrices.of(plant), Matrices.of(controller), measures, np), plant.dt)
    return jax.tree.map(lambda value: on_device(np.asarray(value, plant.A.dtype)), margins)


def _close(plant: Matrices, controller: Matrices, measures: str, xp: Any) -> Matrices:
    """A realisation of `T`."""
    if measures == "e":
        first, second = controller, plant
    else:
        states, inputs = plant.B.shape
        sensed = states + len(plant.C) * (measures == "xe")
        C = xp.vstack([xp.eye(states, dtype=plant.A.dtype), plant.C])[:sensed]
        first = plant._replace(C=C, D=xp.vstack([xp.zeros((states, inputs), C.dtype), plant.D])[:sensed])
        second = controller._replace(B=controller.B[:, :sensed], D=controller.D[:, :sensed])
    apart = xp.zeros((len(first.A), len(second.A)), first.A.dtype)
    A, B = xp.block([[first.A, apart], [second.B @ first.C, second.A]]), xp.vstack([first.B, second.B @ first.D])
    # So far the two in series, which is −L.
    through = second.D @ first.D
    outputs = xp.hstack([second.D @ first.C, second.C, through])
    closed = (solve if xp is jnp else np.linalg.solve)(xp.eye(len(through), dtype=A.dtype) - through, outputs)
    C, D = xp.split(closed, [len(A)], axis=1)
    return Matrices(A + B @ C, B + B @ D, -C, -D)


@kernel
def _measure_on_device(plant: Matrices, controller: Matrices, measures: str, dt: float) -> Margins:
    if plant.A.ndim > 2:
        return jax.vmap(lambda *each: _measure_on_device(*each, measures, dt))(plant, controller)
    A, B, C, D = _close(plant, controller, measures, jnp)

    def complementary(angles: Array) -> Array:
        return C @ resolvent(A, B, jnp.exp(1j * angles).astype(complex_type(A.dtype))) + D

    return _read_margins(complementary, dt, len(A), locate_poles(A), is_stable(A), A.dtype, jnp)


def _measure_on_host(closed: Matrices, dt: float) -> Margins:
    """By the Schur form, which makes each angle a back substitution and shows where the sharp poles are."""
    order, loops = closed.B.shape
    if not all(np.isfinite(matrix).all() for matrix in closed):
        unknown: Any = np.nan
        return Margins(unknown, unknown, unknown, unknown, unknown, unknown if loops == 1 else None, unknown, loops)
    A, (units, _) = scipy.linalg.matrix_balance(closed.A, permute=False, separate=True)
    triangle, basis = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
    B, C, poles = basis.conj().T @ (closed.B / units[:, None]), (closed.C * units) @ basis, np.diag(triangle)

    def complementary(angles: np.ndarray) -> np.ndarray:
        gaps = np.repeat(np.exp(1j * angles), loops) - poles[:, None]
        states = np.tile(B, len(angles))
        for row in reversed(range(order)):
            states[row] = (states[row] + triangle[row, row + 1 :] @ states[row + 1 :]) / gaps[row]
        return (C @ states).reshape(loops, -1, loops).swapaxes(0, 1) + closed.D

    sharp = poles[(poles.imag >= 0) & (np.abs(1 - np.abs(poles)) < np.pi / (64 + 4 * order))]
    return _read_margins(complementary, dt, order, sharp, np.abs(poles).max() < 1, np.dtype(float), np)
