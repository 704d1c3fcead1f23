"""Connecting systems."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsylv.core import InputError, as_choice, as_matrix, is_traced, namespace
from jaxsylv.linalg import Matrix, solve

from ._statespace import Matrices, StateSpace, require_sampled


def settle_measures(plant: StateSpace, controller: StateSpace, measures: str | None) -> str:
    """What the controller's input is, once it is known to fit the plant. See `close_loop`."""
    _check_plant(plant)
    if controller.dt or plant.dead_time is not None:
        require_sampled(plant, "A sampled loop")
    if not np.isclose(plant.dt, controller.dt, rtol=1e-2, atol=0):
        raise InputError(f"The plant has dt={plant.dt:g} and the controller dt={controller.dt:g}. They must match.")
    (controls, measured), (outputs, inputs) = controller.D.shape, plant.D.shape
    if controls > inputs:
        raise InputError(f"The controller has {controls} outputs, but the plant only {inputs} inputs.")
    sizes = {"x": plant.order, "e": outputs, "xe": plant.order + outputs}
    if inputs > controls:
        sizes |= {f"{name}w": size + inputs - controls for name, size in sizes.items()}
    fitting = [name for name, size in sizes.items() if size == measured]
    if measures is not None:
        fitting = [name for name in fitting if name == as_choice(measures, "measures", sizes)]
    elif len(fitting) > 1:  # Of the designs, only the dynamic regulators have states.
        fitting = [name for name in fitting if ("e" in name) == bool(controller.order)]
    if len(fitting) > 1:  # A regulator's feedforward is known by the names of the disturbances.
        feeds_forward = controller.input_names[controls - inputs :] == plant.input_names[controls:]
        fitting = [name for name in fitting if ("w" in name) == feeds_forward]
    if len(fitting) != 1:
        listed = ", ".join(f"{name!r} has {size}" for name, size in sizes.items())
        raise InputError(f"The controller has {measured} inputs, where {listed}. Say which it takes with measures=.")
    return fitting[0]


def _check_plant(plant: Any) -> None:
    if not isinstance(plant, StateSpace):
        raise InputError("plant must be a jaxsylv StateSpace. Convert it with StateSpace.from_control or from_scipy.")


def close_loop(plant: StateSpace, controller: Any, measures: str | None = None) -> StateSpace:
    """The closed loop from `w` to `[e; u]`, with the state `[plant's; controller's]`.

    Args:
        plant: Its first inputs are the controls `u`, and any further ones the exogenous signals `w`. Its output is `e`.
            Without further inputs, `w` is a disturbance added to `u`.
        controller: A `StateSpace` whose output is `u`, or a gain on the state.
        measures: What the controller's input is: `"x"`, `"e"` or `"xe"`, and then `"w"` if it reads those signals, as
            in `"ew"`. Needed only if its size fits several.
    """
    _check_plant(plant)
    if not isinstance(controller, StateSpace):
        gain = as_matrix(controller, "The gain", (None, plant.order), plant.A.dtype)
        controller, measures = static_system(gain, plant.dt, None, None), measures or "x"
    measures = settle_measures(plant, controller, measures)
    states, controls, inputs = plant.order, len(controller.D), plant.B.shape[1]
    system = jnp.block([[plant.A, plant.B], [plant.C, plant.D]])
    names = plant.input_names[controls:] or tuple(f"{name} disturbance" for name in plant.input_names)
    if inputs == controls:
        system = jnp.hstack([system, system[:, states:]])
    # Every signal below is a matrix that acts on [x; u; w].
    x, _, w = jnp.split(jnp.eye(system.shape[1], dtype=system.dtype), [states, states + controls])
    following, e = jnp.split(system, [states])
    seen = jnp.vstack([{"x": x, "e": e, "w": w}[name] for name in measures])

    def columns(signal: Any) -> tuple[Any, Any]:
        """A signal's parts on `[x; controller's state; w]` and on `u`."""
        on_x, on_u, on_w = jnp.split(signal, [states, states + controls], axis=1)
        return jnp.hstack([on_x, jnp.zeros((len(signal), controller.order), signal.dtype), on_w]), on_u

    own = jnp.eye(controller.order, states + controller.order + len(w), states, dtype=system.dtype)
    u = solve(
        jnp.eye(controls, dtype=system.dtype) - controller.D @ columns(seen)[1],
        controller.C @ own + controller.D @ columns(seen)[0],
    )
    if not is_traced(u, controller) and np.isfinite(controller.D).all() and not np.isfinite(u).all():
        raise InputError("The loop is algebraic and has no solution: the two feedthroughs cancel.")

    def closed(signal: Any) -> Any:
        return columns(signal)[0] + columns(signal)[1] @ u

    A, B = jnp.split(
        jnp.vstack([closed(following), controller.A @ own + controller.B @ closed(seen)]),
        [states + controller.order],
        axis=1,
    )
    C, D = jnp.split(jnp.vstack([closed(e), u]), [len(A)], axis=1)
    return StateSpace(
        A, B, C, D, plant.dt, input_names=names, output_names=plant.output_names + plant.input_names[:controls]
    )


def static_system(gain: Matrix, dt: float, inputs: Sequence[str] | None, outputs: Sequence[str] | None) -> StateSpace:
    """A system without states."""
    empty = np.zeros((0, 0), gain.dtype), np.zeros((0, gain.shape[1]), gain.dtype), np.zeros((len(gain), 0), gain.dtype)
    return StateSpace(*empty, gain, dt, input_names=inputs, output_names=outputs)


def count_line(delay: Sequence[int], sources: Sequence[int]) -> list[int]:
    """The length of each input's delay line: the longest dead time among its copies."""
    pairs = list(zip(delay, sources, strict=True))
    return [max(late for late, source in pairs if source == each) for each in sorted(set(sources))]


def delay_line(delay: Sequence[int], dtype: Any, sources: Sequence[int] | None = None) -> Matrices:
    """The system whose outputs are copies of its inputs `sources` (by default, of each in turn), so many samples late.

    Its states are each input's past, newest first.
    """
    sources = range(len(delay)) if sources is None else sources
    lengths = count_line(delay, sources)
    channel = np.repeat(np.arange(len(lengths)), lengths)
    age = np.concatenate([np.arange(1, each + 1) for each in lengths])
    inputs, source, late = np.arange(len(lengths)), np.array(sources)[:, None], np.array(delay)[:, None]
    A = np.eye(len(age), k=-1, dtype=dtype) * (age > 1)[:, None]
    B = (channel[:, None] == inputs) & (age == 1)[:, None]
    C, D = (channel == source) & (age == late), (inputs == source) & (late == 0)
    return Matrices(A, *(each.astype(dtype) for each in (B, C, D)))


def add_delay(system: Matrices, delay: Sequence[int], sources: Sequence[int] | None = None) -> Matrices:
    """`system`, or a batch, behind a `delay_line`. The line's states come last."""
    if not any(delay) and (sources is None or list(sources) == list(range(len(sources)))):
        return system
    xp, (A, B, C, D), line = namespace(system), system, delay_line(delay, system.A.dtype, sources)
    below = np.pad(line.A, ((0, 0), (A.shape[-1], 0))), line.B
    above = xp.concatenate([A, B @ line.C], axis=-1), B @ line.D
    whole_A, whole_B = (
        xp.concatenate([top, xp.broadcast_to(bottom, A.shape[:-2] + bottom.shape)], axis=-2)
        for top, bottom in zip(above, below, strict=True)
    )
    return Matrices(whole_A, whole_B, xp.concatenate([C, D @ line.C], axis=-1), D @ line.D)


def remove_delay(system: Matrices, delay: Sequence[int]) -> Matrices:
    """The inverse of `add_delay`: under a constant input, each state of the line holds that input."""
    if not any(delay):
        return system
    (A, B, C, D), line = system, delay_line(delay, system.A.dtype)
    order, held = len(A) - len(line.A), np.linalg.solve(np.eye(len(line.A), dtype=A.dtype) - line.A, line.B)
    return Matrices(A[:order, :order], B[:order] + A[:order, order:] @ held, C[:, :order], D + C[:, order:] @ held)
