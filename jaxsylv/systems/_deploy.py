"""A controller as it runs on the plant: about an operating point, within limits, and started without a bump."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsylv.core import InputError, as_count, as_matrix, as_real, hot_kernel, is_traced, kernel, on_device
from jaxsylv.linalg import Matrix, solve

from ._connect import settle_measures
from ._statespace import Matrices, StateSpace, require_sampled
from ._windup import design_tracking

SIGN_CONVENTION = (
    "A controller's output goes to the plant as it is, with no minus sign: a regulator's input is "
    "e = output - setpoint, and state feedback is u = gain @ x."
)


class Deployment(eqx.Module):
    """A controller with its operating point and limits; see `deploy`. With `v = measured − origin`, each sample is

        wanted = bias + C state + D v
        u = clip(wanted, lower, upper)
        state ← A state + B v + anti_windup (u − wanted)

    Attributes:
        level: The plant's outputs at the operating point. Only `simulate_loop` uses it.
        from_output, from_input: `start` gives the state `from_output @ (u − bias) + from_input @ v`.
        measures: What the controller's input is, as in `close_loop`, if a design said so.
    """

    controller: StateSpace
    lower: Float[Array, " controls"]
    upper: Float[Array, " controls"]
    bias: Float[Array, " controls"]
    origin: Float[Array, " measured"]
    anti_windup: Float[Array, "states controls"]
    level: Float[Array, " outputs"] | None
    from_output: Float[Array, "states controls"]
    from_input: Float[Array, "states measured"]
    measures: str | None = eqx.field(static=True)

    def start(self, u: Any = None, measured: Any = None) -> Float[Array, " states"]:
        """The state from which the controller takes over without a bump: given `measured`, its first output is `u`.

        Both default to the operating point. A static gain has no state, and cannot do this.
        """
        u = self.bias if u is None else _as_vector(u, "u", len(self.bias), self.bias.dtype)
        measured = self.origin if measured is None else self._as_measured(measured)
        return self.from_output @ (jnp.clip(u, self.lower, self.upper) - self.bias) + self.from_input @ (
            measured - self.origin
        )

    def step(self, state: Any, measured: Any) -> tuple[Float[Array, " states"], Float[Array, " controls"]]:
        """Advance one sample: `(next state, u)`. A `state` of `None` is rest at the operating point."""
        return _step(self, self.controller._vector(state, "state", self.controller.order), self._as_measured(measured))

    def simulate(self, measured: Any, state: Any = None) -> Float[Array, "time controls"]:
        """The outputs for a sequence of inputs `(time, measured)`."""
        measured = _as_series(measured, "measured", len(self.origin), self.bias.dtype)
        return _simulate(self, self.controller._vector(state, "state", self.controller.order), measured)

    def simulate_loop(
        self,
        plant: StateSpace,
        setpoint: Any = None,
        disturbance: Any = None,
        *,
        samples: int | None = None,
        x0: Any = None,
        state: Any = None,
        measures: str | None = None,
    ) -> tuple[Float[Array, "time outputs"], Float[Array, "time controls"]]:
        """The outputs `y` and the inputs `u` of a plant under this controller.

        Args:
            plant: In deviations from the operating point. Its first inputs are the controls.
            setpoint: `(time, outputs)`, as the outputs are measured. By default, their level at the operating point.
            disturbance: `(time, channels)`: the plant's further inputs or, if it has none, what is added to `u` after
                the limits.
            samples: How long to run, if neither signal is given.
            x0, state: The initial states of the plant and the controller; by default, the operating point.
            measures: As in `close_loop`. Needed only for a bare controller whose size fits several.
        """
        controls, dtype = len(self.bias), self.bias.dtype
        measures = _check_loop(plant, self.controller, measures or self.measures)
        level = _as_vector(0 if self.level is None else self.level, "The operating point", len(plant.C), dtype)
        widths = {"setpoint": len(plant.C), "disturbance": plant.B.shape[1] - controls or controls}
        given = {
            name: _as_series(value, name, widths[name], dtype)
            for name, value in zip(widths, (setpoint, disturbance), strict=True)
            if value is not None
        }
        lengths = {len(each) for each in given.values()}
        lengths |= set() if samples is None else {as_count(samples, "samples", 1, 10**8)}
        if len(lengths) != 1:
            raise InputError("Give a setpoint, a disturbance or a number of samples; if several, of the same length.")
        length = lengths.pop()
        wanted = given["setpoint"] - level if "setpoint" in given else np.zeros((length, len(level)), dtype)
        w = given.get("disturbance", np.zeros((length, widths["disturbance"]), dtype))
        starts = plant._vector(x0, "x0", plant.order), self.controller._vector(state, "state", self.controller.order)
        matrices = Matrices(*(each.astype(dtype) for each in (plant.A, plant.B, plant.C, plant.D)))
        y, u = _simulate_loop(self, matrices, measures, (starts[0].astype(dtype), starts[1]), wanted, w)
        return y + level, u

    def _as_measured(self, measured: Any) -> Any:
        return self.controller._vector(measured, "measured", len(self.origin))

    def __repr__(self) -> str:
        if is_traced(self) or self.bias.ndim > 1:
            return f"Deployment({self.controller!r})"
        vectors = (f"{name}={getattr(self, name).tolist()}" for name in ("lower", "upper", "bias", "origin"))
        return f"Deployment({self.controller!r}, {', '.join(vectors)})\n{SIGN_CONVENTION}"


def deploy(
    controller: Any, limits: Any = None, *, bias: Any = None, origin: Any = None, anti_windup: Any = None
) -> Deployment:
    """A controller made ready for the plant, with input limits, anti-windup and a bumpless start.

    Step it, simulate it, or `save` it as C. A regulator's input is `e = output − setpoint`; state feedback is
    `u = gain @ x`.

    Args:
        controller: A design, an observer's result, or any `StateSpace`. A design's operating point and anti-windup
            gain are the defaults below.
        limits: `(lower, upper)` for the plant's inputs, as they are applied: each a number, one per input, or `None`.
        bias: The controller's outputs at the operating point; otherwise zero.
        origin: Its inputs at the operating point; otherwise zero, as an error is.
        anti_windup: `L` in `state ← A state + B v + L (applied − wanted)`. Otherwise one is computed that keeps the
            state bounded even if the controller is unstable, and is the same in any units.
    """
    design, system = controller, find_system(controller)
    require_sampled(system, "Running on a plant, or as C source,")
    if system.A.ndim != 2 or not (is_traced(system) or Matrices.of(system).radius < np.inf):
        raise InputError("This controller is a batch, or holds NaN because its design failed. Deploy one that is ok.")
    (controls, measured), dtype = system.D.shape, system.A.dtype
    point = getattr(design, "operating_point", None)
    bias = _first_given(bias, getattr(design, "bias", None), None if point is None else point.u, 0)
    origin = _first_given(origin, getattr(design, "origin", None), 0)
    gain = _first_given(anti_windup, getattr(design, "anti_windup", None))
    lower, upper = _as_limits(limits, controls, dtype)
    gain, from_output, from_input = _prepare_tracking(system, gain, limited=limits is not None)
    return Deployment(
        system,
        on_device(lower),
        on_device(upper),
        on_device(_as_vector(bias, "bias", controls, dtype)),
        on_device(_as_vector(origin, "origin", measured, dtype)),
        gain,
        None if point is None else point.y,
        from_output,
        from_input,
        getattr(design, "measures", None),
    )


def find_system(result: Any) -> StateSpace:
    """The model, controller or observer of a result; or the `StateSpace` itself."""
    system = _first_given(*(getattr(result, name, None) for name in ("model", "controller", "observer")), result)
    if not isinstance(system, StateSpace):
        raise InputError(f"Expected a StateSpace, or a result that holds one, not {type(system).__name__}.")
    return system


def _first_given(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _prepare_tracking(system: StateSpace, given: Any, limited: bool) -> tuple[Matrix, Matrix, Matrix]:
    """The anti-windup gain, and the two maps of a bumpless start."""
    if not system.order:
        return system.C.T, system.C.T, system.B
    if given is not None:
        given = as_matrix(given, "anti_windup", (system.order, len(system.C)), system.A.dtype)
    gain, tracks, from_output, from_input = design_tracking(Matrices(system.A, system.B, system.C, system.D), given)
    if given is None:
        if limited and not is_traced(tracks) and not tracks:
            raise InputError(
                "No anti-windup gain was found: the controller has a mode on or outside the unit circle that its "
                "outputs do not show or its inputs do not drive. Remove that mode, or pass anti_windup=."
            )
        gain = jnp.where(tracks, gain, jnp.nan if limited else 0)
    return gain, from_output, from_input


def _as_vector(value: Any, name: str, size: int, dtype: Any, finite: bool = True) -> Any:
    """One number for all channels, or one each."""
    vector = as_real(value, name, dtype).reshape(-1)
    if vector.size not in (1, size):
        raise InputError(f"{name} has {vector.size} entries, but must have one, or one for each of {size} channels.")
    if finite and not is_traced(vector) and not np.isfinite(vector).all():
        raise InputError(f"{name} holds NaN or infinity. Pass finite values.")
    return vector * np.ones(size, dtype)


def _as_limits(limits: Any, controls: int, dtype: Any) -> tuple[Any, Any]:
    form = "limits is (lower, upper), each a number, one number per input, or None"
    try:
        low, high = (None, None) if limits is None else limits
    except (TypeError, ValueError):
        raise InputError(f"{form}; not {limits!r}.") from None
    lower = _as_vector(_first_given(low, -np.inf), "The lower limit", controls, dtype, finite=False)
    upper = _as_vector(_first_given(high, np.inf), "The upper limit", controls, dtype, finite=False)
    if not is_traced(lower, upper) and not np.all(lower < upper):
        raise InputError(f"Each lower limit must be below its upper one, but they are {lower} and {upper}. ({form}.)")
    return lower, upper


def _as_series(value: Any, name: str, width: int, dtype: Any) -> Any:
    series = as_real(value, name, dtype)
    series = series[:, None] if series.ndim == 1 else series
    if series.ndim != 2 or series.shape[1] != width:
        raise InputError(f"{name} has shape {series.shape}, but must be (time, {width}).")
    return series


def _check_loop(plant: StateSpace, controller: StateSpace, measures: str | None) -> str:
    """What the controller measures, once the loop is known to have a solution under limits."""
    measures = settle_measures(plant, controller, measures)
    controls, outputs = len(controller.D), len(plant.D)
    if "e" in measures and not is_traced(plant, controller):
        through = np.asarray(controller.D)[:, -outputs:] @ np.asarray(plant.D)[:, :controls]
        if not _is_well_posed(through, np):
            raise InputError(
                "Both the plant and the controller have feedthrough, and with limits that algebraic loop is solved "
                "only for one input and a loop gain under 1. Delay one of the two by a sample."
            )
    return measures


def _is_well_posed(through: Any, xp: Any) -> Any:
    """Whether clipping the linear solution of an algebraic loop with this gain solves it under limits."""
    return through[0, 0] < 1 if len(through) == 1 else ~xp.any(through)


def _advance(deployed: Deployment, state: Array, measured: Array) -> tuple[Array, Array]:
    system, deviation = deployed.controller, measured - deployed.origin
    wanted = deployed.bias + system.C @ state + system.D @ deviation
    u = jnp.clip(wanted, deployed.lower, deployed.upper)
    return system.A @ state + system.B @ deviation + deployed.anti_windup @ (u - wanted), u


_step = hot_kernel(_advance)


@kernel
def _simulate(deployed: Deployment, state: Array, measured: Array) -> Array:
    return lax.scan(lambda state, now: _advance(deployed, state, now), state, measured)[1]


@kernel
def _simulate_loop(
    deployed: Deployment, plant: Matrices, measures: str, starts: tuple[Array, Array], setpoint: Array, w: Array
) -> tuple[Array, Array]:
    system, controls = deployed.controller, len(deployed.bias)
    B, D = plant.B[:, :controls], plant.D[:, :controls]
    E, F = (B, D) if plant.B.shape[1] == controls else (plant.B[:, controls:], plant.D[:, controls:])
    through = system.D[:, -len(D) :] @ D if "e" in measures else jnp.zeros((controls, controls), D.dtype)
    closing = solve(jnp.eye(controls, dtype=D.dtype) - through, jnp.eye(controls, dtype=D.dtype))
    closing = jnp.where(_is_well_posed(through, jnp), closing, jnp.nan)

    def advance(states: tuple[Array, Array], signals: tuple[Array, Array]) -> tuple[Any, Any]:
        (x, state), (setpoint, w) = states, signals

        def sense(y: Array) -> Array:
            return jnp.concatenate([{"x": x, "e": y - setpoint, "w": w}[name] for name in measures])

        unforced = plant.C @ x + F @ w
        wanted = deployed.bias + closing @ (system.C @ state + system.D @ sense(unforced))
        y = unforced + D @ (jnp.clip(wanted, deployed.lower, deployed.upper) - deployed.bias)
        state, u = _advance(deployed, state, deployed.origin + sense(y))
        return (plant.A @ x + B @ (u - deployed.bias) + E @ w, state), (y, u)

    return lax.scan(advance, starts, (setpoint, w))[1]
