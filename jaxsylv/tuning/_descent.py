"""A guarded optax loop that compiles whole, and maps over starts.

Each tick evaluates one trial. A trial that is not allowed, or under the default optimiser does not descend, shortens
the step instead of being accepted. So the loop has one shape for every start, whatever each is doing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

RUNNING, CONVERGED, STEP_LIMIT, STUCK, BAD_START = range(5)
REASONS = {
    CONVERGED: "converged: the loss no longer improves",
    STEP_LIMIT: "reached the step limit while the loss was still changing",
    STUCK: "no step, however short, keeps the model stable and improves the loss",
    BAD_START: "the starting points give no stable model",
}
_PATIENCE = 8


class Descent(NamedTuple):
    """The state of one start."""

    parameters: Any
    loss: Array
    slope: Array
    direction: Any
    length: Array
    optimiser: Any
    fresh: Array
    best: Any
    least: Array
    steps: Array
    quiet: Array
    reason: Array


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(
        lambda one, other: jnp.where(condition, one, other).astype(jnp.result_type(other)), first, second
    )


def _flat(tree: Any) -> Array:
    return ravel_pytree(tree)[0]


def begin(parameters: Any, optimiser: Any) -> Descent:
    """A state whose first tick evaluates `parameters` themselves."""
    dtype = _flat(parameters).dtype
    infinite, zero, count = jnp.asarray(jnp.inf, dtype), jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
    still, state = jax.tree.map(jnp.zeros_like, parameters), optimiser.init(parameters)
    return Descent(
        parameters, infinite, zero, still, zero, state, jnp.asarray(True), parameters, infinite, count - 1, count, count
    )


def advance(
    evaluate: Callable[[Any], tuple[Array, Array]],
    state: Descent,
    optimiser: Any,
    monotone: bool,
    relative: bool,
    steps: Array,
    tolerance: Array,
    ticks: int,
) -> tuple[Descent, tuple[Array, Array, Any]]:
    """Run some ticks. `evaluate` gives `(loss, allowed)`. Also returns each tick's `(accepted, loss, parameters)`.

    With `relative`, `tolerance` is a share of the loss; otherwise the loss is a logarithm, which makes it one already.
    """

    def value(parameters: Any) -> Array:
        loss, allowed = evaluate(parameters)
        return jnp.where(allowed, loss, jnp.inf)

    def tick(state: Descent, _: None) -> tuple[Descent, tuple[Array, Array, Any]]:
        trial = jax.tree.map(lambda here, step: here + state.length * step, state.parameters, state.direction)
        (loss, allowed), gradient = jax.value_and_grad(evaluate, has_aux=True)(trial)
        # A zero length looks at the current point again, to restart the optimiser there.
        restart = state.length == 0
        accepted = allowed & jnp.isfinite(loss)
        if monotone:
            accepted &= restart | (loss < state.loss + 1e-4 * state.length * state.slope)
        smooth = jnp.all(jnp.isfinite(_flat(gradient)))
        accepted &= smooth | restart

        memory = _choose(restart, optimiser.init(trial), state.optimiser)
        direction, memory = optimiser.update(gradient, memory, trial, value=loss, grad=gradient, value_fn=value)
        slope = _flat(gradient) @ _flat(direction)
        uphill = monotone & ~(slope < 0)
        counted = accepted & (~restart | (state.steps < 0))
        small = jnp.abs(state.loss - loss) <= tolerance * (jnp.abs(loss) if relative else 1)
        better = loss < state.least
        moved = Descent(
            trial,
            loss,
            slope,
            _choose(smooth, direction, state.direction),
            jnp.where(uphill, 0.0, 1.0),
            memory,
            restart,
            _choose(better, trial, state.best),
            jnp.minimum(loss, state.least),
            state.steps + counted,
            jnp.where(counted, (state.quiet + 1) * small, state.quiet),
            state.reason,
        )
        exhausted = state.length < 1e-5
        shortened = state._replace(length=jnp.where(exhausted, 0, state.length / 4))
        following = _choose(accepted, moved, shortened)
        stuck = jnp.where(accepted, restart & (uphill | ~smooth), exhausted & state.fresh)
        # Where even the shortest step is allowed and changes nothing, this is a minimum and not a wall.
        flat = (
            allowed
            & smooth
            & (accepted | (jnp.abs(loss - state.loss) < 1e3 * tolerance * (jnp.abs(loss) if relative else 1)))
        )
        reason = jnp.select(
            [~accepted & (state.steps < 0), following.quiet >= _PATIENCE, stuck, following.steps >= steps],
            [BAD_START, CONVERGED, jnp.where(flat, CONVERGED, STUCK), STEP_LIMIT],
            RUNNING,
        )
        running = state.reason == RUNNING
        return _choose(running, following._replace(reason=reason), state), (running & counted, loss, trial)

    return lax.scan(tick, state, None, ticks)
