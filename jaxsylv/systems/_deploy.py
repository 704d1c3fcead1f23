"""A controller as it runs on the plant: about an operating point, within limits, and started without a bump."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsylv.core import InputError, as_count, as_matrix, as_real, hot_kernel, is_traced, kernel, on_device, on_host
from jaxsylv.linalg import Matrix, solve

from ._delayed import DelayedSystem
from ._statespace import Matrices, StateSpace, require_sampled
from ._windup import design_tracking
from ._wiring import Wiring, check_loop, is_well_posed, wire

SIGN_CONVENTION = (
    "A controller's output goes to the plant as it is, with no minus sign: a regulator's input is "
    "e = output - setpoint, and state feedback is u = gain @ x."
)
# No reading is this large. Instruments send 9.9e37 for an overload.
_LARGEST_READING = 1e30


class Deployment(eqx.Module):
    """A controller with its operating point and limits; see `deploy`. With `v = measured − origin`, each sample is

        wanted = bias + C state + D v
        u = clip(wanted, lower, upper)
        state ← A state + B v + anti_windup (u − wanted)

    A sample is skipped if a reading is NaN or outside `valid`, or if the result would not be finite. The state and `u`
    then stay as they were, as in the C source.

    Attributes:
        level: The plant's outputs at the operating point. Only `simulate_loop` uses it.
        from_output, from_input: `start` gives the state `from_output @ (u − bias) + from_input @ v`.
        measures: What the controller's input is, as in `close_loop`, if a design said so.
        valid: The least and the greatest reading that is believed, for each of the controller's inputs.
        disturbances: The names of the measured disturbances, which are the controller's last inputs.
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
    valid: Float[Array, "2 measured"] | tuple[float, float] = (-_LARGEST_READING, _LARGEST_READING)
    disturbances: tuple[str, ...] = eqx.field(static=True, default=())

    def start(self, u: Any = None, measured: Any = None) -> Float[Array, " states"]:
        """The state from which the controller takes over without a bump: given `measured`, its first output is `u`.

        The controller goes on as if it had long been running on that reading. Both default to the operating point,
        which also stands in for a reading that is not valid. A static gain has no state, and cannot do this.
        """
        u = self.bias if u is None else _as_vector(u, "u", len(self.bias), self.bias.dtype)
        return _remember(*_start(self, u, self.origin if measured is None else self._as_measured(measured)))

    def step(
        self, state: Any, measured: Any, held: Any = None
    ) -> tuple[Float[Array, " states"], Float[Array, " controls"]]:
        """Advance one sample: `(next state, u)`. A `state` of `None` is rest at the operating point.

        Args:
            held: The last `u`, which is returned if the sample is skipped. A state from `start` or `step` remembers
                it, but not through a JAX transformation or a copy. Without it, `u` is that for a reading at `origin`.
        """
        state, u = _step(self, self._as_state(state), self._as_measured(measured), self._find_held(state, held))
        return _remember(state, u), u

    def accepts(self, measured: Any) -> Any:
        """Whether all the readings of a sample are valid. If not, `step` skips it."""
        return _is_valid(self, self._as_measured(measured))

    def simulate(self, measured: Any, state: Any = None) -> Float[Array, "time controls"]:
        """The outputs for a sequence of inputs `(time, measured)`."""
        measured = _as_series(measured, "measured", len(self.origin), self.bias.dtype)
        return _simulate(self, self._as_state(state), measured, self._find_held(state))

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
            plant: In deviations from the operating point. Its first inputs are the controls, and the next any measured
                disturbances; unless it has all their names, which then say which is which.
            setpoint: `(time, outputs)`, as the outputs are measured. By default, their level at the operating point.
            disturbance: `(time, channels)`: the plant's further inputs or, if it has none, what is added to `u` after
                the limits. Measured disturbances are given as they are measured; by default, at the operating point.
            samples: How long to run, if neither signal is given.
            x0, state: The initial states of the plant and the controller; by default, the operating point.
            measures: As in `close_loop`. Needed only for a bare controller whose size fits several.
        """
        controls, dtype = len(self.bias), self.bias.dtype
        measures = check_loop(plant, self.controller, self.disturbances, measures or self.measures)
        needs_states = x0 is not None or "x" in measures
        plant = plant.expand() if isinstance(plant, DelayedSystem) and needs_states else plant
        wiring, (outputs, inputs) = wire(plant, self.controller, self.disturbances), plant.D.shape
        level = _as_vector(0 if self.level is None else self.level, "The operating point", outputs, dtype)
        widths = {"setpoint": outputs, "disturbance": inputs - controls or controls}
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
        w = np.zeros((length, widths["disturbance"]), dtype)
        if "disturbance" in given:
            point = self.origin[len(self.origin) - len(self.disturbances) :]
            w = given["disturbance"] - point @ wiring.to_measured
        rational = plant.rational if isinstance(plant, DelayedSystem) else plant
        matrices = Matrices(*(each.astype(dtype) for each in (rational.A, rational.B, rational.C, rational.D)))
        starts = rational._vector(x0, "x0", rational.order).astype(dtype), self._as_state(state), self._find_held(state)
        y, u = _simulate_loop(self, matrices, wiring, measures, starts, wanted, w)
        return y + level, u

    def _as_state(self, state: Any) -> Any:
        return self.controller._vector(state, "state", self.controller.order)

    def _find_held(self, state: Any, held: Any = None) -> Any:
        held = _first_given(held, getattr(state, "_held", None))
        return None if held is None else self.controller._vector(held, "held", len(self.bias))

    def _as_measured(self, measured: Any) -> Any:
        return self.controller._vector(measured, "measured", len(self.origin))

    def __repr__(self) -> str:
        if is_traced(self) or self.bias.ndim > 1:
            return f"Deployment({self.controller!r})"
        vectors = (f"{name}={getattr(self, name).tolist()}" for name in ("lower", "upper", "bias", "origin"))
        return f"Deployment({self.controller!r}, {', '.join(vectors)})\n{SIGN_CONVENTION}"


def _remember(state: Array, u: Array) -> Array:
    """Note on a concrete state the output that led to it. So the state is the controller's own, and can hold `u`."""
    if not is_traced(state, u):
        state._held = u  # type: ignore[attr-defined]
    return state


def deploy(
    controller: Any,
    limits: Any = None,
    *,
    bias: Any = None,
    origin: Any = None,
    anti_windup: Any = None,
    valid: Any = None,
) -> Deployment:
    """A controller made ready for the plant, with input limits, anti-windup and a bumpless start.

    Step it, simulate it, or `save` it as C. A regulator's input is `e = output − setpoint`; state feedback is
    `u = gain @ x`. With feedforward, the measured disturbances follow, as they are measured.

    Args:
        controller: A design, its `pid`, an observer's result, or any `StateSpace`. A design's operating point and
            anti-windup gain are the defaults below.
        limits: `(lower, upper)` for the plant's inputs, as they are applied: each a number, one per input, or `None`.
        bias: The controller's outputs at the operating point; otherwise zero.
        origin: Its inputs at the operating point; otherwise zero, as an error is.
        anti_windup: `L` in `state ← A state + B v + L (applied − wanted)`. Otherwise one is computed that keeps the
            state bounded even if the controller is unstable, and is the same in any units.
        valid: `(lower, upper)` for the controller's inputs, in the form of `limits`. A sample with a reading outside
            them is skipped. So is one with NaN, or beyond ±1e30, in any case.
    """
    design, system = controller, find_system(controller)
    require_sampled(system, "Running on a plant, or as C source,")
    system = system.expand() if isinstance(system, DelayedSystem) else system
    if system.A.ndim != 2 or not (is_traced(system) or Matrices.of(system).radius < np.inf):
        raise InputError("This controller is a batch, or holds NaN because its design failed. Deploy one that is ok.")
    (controls, measured), dtype = system.D.shape, system.A.dtype
    point = getattr(design, "operating_point", None)
    bias = _first_given(bias, getattr(design, "bias", None), None if point is None else point.u, 0)
    disturbances = tuple(getattr(design, "measured", ()))
    origin = _first_given(origin, _find_origin(design, measured, len(disturbances), dtype))
    gain = _first_given(anti_windup, getattr(design, "anti_windup", None))
    lower, upper = _as_range(limits, "limits", controls, dtype)
    valid = jnp.clip(jnp.stack(_as_range(valid, "valid", measured, dtype)), -_LARGEST_READING, _LARGEST_READING)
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
        valid,
        disturbances,
    )


def find_system(result: Any) -> StateSpace:
    """The model, controller or observer of a result; or the `StateSpace` itself."""
    system = _first_given(*(getattr(result, name, None) for name in ("model", "controller", "observer")), result)
    if not isinstance(system, StateSpace):
        raise InputError(f"Expected a StateSpace, or a result that holds one, not {type(system).__name__}.")
    return system


def _first_given(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _find_origin(design: Any, inputs: int, disturbances: int, dtype: Any) -> Any:
    """A design's inputs at its operating point: zero for errors, and their level for measured disturbances."""
    origin = getattr(design, "origin", None)
    if origin is not None or not disturbances:
        return _first_given(origin, 0)
    point = _as_vector(design.measured_point, "measured_point", disturbances, dtype)
    return point @ np.eye(disturbances, inputs, inputs - disturbances, dtype)


def _prepare_tracking(system: StateSpace, given: Any, limited: bool) -> tuple[Matrix, Matrix, Matrix]:
    """The anti-windup gain, and the two maps of a bumpless start."""
    if not system.order:
        return system.C.T, system.C.T, system.B
    if given is not None:
        given = as_matrix(given, "anti_windup", (system.order, len(system.C)), system.A.dtype)
    gain, tracks, from_output, from_input = _design_precisely(system, given)
    if given is not None and not is_traced(tracks) and not tracks:  # The start needs some gain that tracks.
        from_output, from_input = _design_precisely(system, None)[2:]
    if given is None:
        if limited and not is_traced(tracks) and not tracks:
            raise InputError(
                "No anti-windup gain was found: the controller has a mode on or outside the unit circle that its "
                "outputs do not show or its inputs do not drive. Remove that mode, or pass anti_windup=."
            )
        gain = jnp.where(tracks, gain, jnp.nan if limited else 0)
    return gain, from_output, from_input


def _design_precisely(system: StateSpace, gain: Matrix | None) -> tuple[Any, ...]:
    """`design_tracking` in double precision where it can be: single cannot tell a slow pole from an integrator."""
    if is_traced(system, gain) or system.A.dtype == np.float64:
        return design_tracking(Matrices(system.A, system.B, system.C, system.D), gain)
    with jax.enable_x64(True):
        found = on_host(design_tracking(Matrices.of(system), None if gain is None else np.asarray(gain, float)))
    return tuple(on_device(each.astype(system.A.dtype)) if each.ndim else each for each in found)


def _as_vector(value: Any, name: str, size: int, dtype: Any, finite: bool = True) -> Any:
    """One number for all channels, or one each."""
    vector = as_real(value, name, dtype).reshape(-1)
    if vector.size not in (1, size):
        raise InputError(f"{name} has {vector.size} entries, but must have one, or one for each of {size} channels.")
    if finite and not is_traced(vector) and not np.isfinite(vector).all():
        raise InputError(f"{name} holds NaN or infinity. Pass finite values.")
    return vector * np.ones(size, dtype)


def _as_range(value: Any, name: str, size: int, dtype: Any) -> tuple[Any, Any]:
    form = f"{name} is (lower, upper), each a number, one number per input, or None"
    try:
        low, high = (None, None) if value is None else value
    except (TypeError, ValueError):
        raise InputError(f"{form}; not {value!r}.") from None
    lower = _as_vector(_first_given(low, -np.inf), f"The lower end of {name}", size, dtype, finite=False)
    upper = _as_vector(_first_given(high, np.inf), f"The upper end of {name}", size, dtype, finite=False)
    if not is_traced(lower, upper) and not np.all(lower < upper):
        raise InputError(f"Each lower limit must be below its upper one, but they are {lower} and {upper}. ({form}.)")
    return lower, upper


def _as_series(value: Any, name: str, width: int, dtype: Any) -> Any:
    series = as_real(value, name, dtype)
    series = series[:, None] if series.ndim == 1 else series
    if series.ndim != 2 or series.shape[1] != width:
        raise InputError(f"{name} has shape {series.shape}, but must be (time, {width}).")
    return series


def _is_valid(deployed: Deployment, measured: Any) -> Array:
    return jnp.all((measured >= deployed.valid[0]) & (measured <= deployed.valid[1]))


def _is_sound(deployed: Deployment, *values: Array) -> Array:
    """Whether a result may be kept. The NaN of a design that failed under a transformation is kept, and so shown."""
    system = deployed.controller
    failed = jnp.isnan(deployed.anti_windup.sum() + system.B.sum() + system.C.sum() + system.D.sum())
    return failed | jnp.isfinite(jnp.concatenate(values)).all()


@kernel
def _start(deployed: Deployment, u: Array, measured: Array) -> tuple[Array, Array]:
    u = jnp.clip(jnp.where(jnp.isfinite(u).all(), u, deployed.bias), deployed.lower, deployed.upper)
    deviation = jnp.where(_is_valid(deployed, measured), measured - deployed.origin, 0)
    state = deployed.from_output @ (u - deployed.bias) + deployed.from_input @ deviation
    return jnp.where(_is_sound(deployed, state), state, 0), u


def _hold(deployed: Deployment, state: Array, held: Array | None) -> Array:
    """The last output; if it is not known, that for a reading at the origin."""
    if held is not None:
        return held
    return jnp.clip(deployed.bias + deployed.controller.C @ state, deployed.lower, deployed.upper)


def _advance(deployed: Deployment, state: Array, measured: Array, held: Array | None) -> tuple[Array, Array]:
    system, is_valid = deployed.controller, _is_valid(deployed, measured)
    deviation = jnp.where(is_valid, measured - deployed.origin, 0)
    wanted = deployed.bias + system.C @ state + system.D @ deviation
    u = jnp.clip(wanted, deployed.lower, deployed.upper)
    after = system.A @ state + system.B @ deviation + deployed.anti_windup @ (u - wanted)
    kept = is_valid & _is_sound(deployed, wanted, after)
    return jnp.where(kept, after, state), jnp.where(kept, u, _hold(deployed, state, held))


_step = hot_kernel(_advance)


@kernel
def _simulate(deployed: Deployment, state: Array, measured: Array, held: Array | None) -> Array:
    def advance(before: tuple[Array, Array], now: Array) -> tuple[Any, Array]:
        state, u = _advance(deployed, before[0], now, before[1])
        return (state, u), u

    return lax.scan(advance, (state, _hold(deployed, state, held)), measured)[1]


@kernel
def _simulate_loop(
    deployed: Deployment,
    plant: Matrices,
    wiring: Wiring,
    measures: str,
    starts: tuple[Array, Array, Array | None],
    setpoint: Array,
    w: Array,
) -> tuple[Array, Array]:
    system, identity = deployed.controller, jnp.eye(len(deployed.bias), dtype=plant.D.dtype)
    fed_back, at_once = len(deployed.origin) - len(deployed.disturbances), wiring.delay == 0
    direct = plant.D * at_once @ wiring.from_u
    through = system.D[:, fed_back - len(direct) : fed_back] @ direct if "e" in measures else 0 * identity
    closing = solve(identity - through, identity)

    def advance(before: tuple[Any, ...], signals: tuple[Array, Array]) -> tuple[Any, Any]:
        (x, past, state, held), (setpoint, w) = before, signals

        def sense(y: Array) -> Array:
            sensed = [{"x": x, "e": y - setpoint, "w": w}[name] for name in measures]
            return jnp.concatenate([*sensed, wiring.to_measured @ w])

        late = past[wiring.delay - 1, jnp.arange(len(wiring.delay))]
        unforced = plant.C @ x + plant.D @ jnp.where(at_once, wiring.from_w @ w, late)
        wanted = deployed.bias + closing @ (system.C @ state + system.D @ sense(unforced))
        y = unforced + direct @ (jnp.clip(wanted, deployed.lower, deployed.upper) - deployed.bias)
        state, u = _advance(deployed, state, deployed.origin + sense(y), held)
        drive = wiring.from_u @ (u - deployed.bias) + wiring.from_w @ w
        x = plant.A @ x + plant.B @ jnp.where(at_once, drive, late)
        return (x, jnp.vstack([drive, past[:-1]]), state, u), (unforced + direct @ (u - deployed.bias), u)

    x0, state, held = starts
    y, u = lax.scan(advance, (x0, wiring.past, state, _hold(deployed, state, held)), (setpoint, w))[1]
    return jnp.where(is_well_posed(through, jnp), y, jnp.nan), jnp.where(is_well_posed(through, jnp), u, jnp.nan)
