"""A guarded optax loop that compiles whole, and maps over starts.

Each tick evaluates one trial. A trial that is not allowed, or under the default optimiser does not descend, shortens
the step instead of being accepted. So the loop has one shape for every start, whatever each is doing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxsylv.core import first_failure

# From parameters to `(loss, (allowed, model))`.
Evaluate = Callable[[Array], tuple[Array, tuple[Array, Any]]]

RUNNING, CONVERGED, STEP_LIMIT, STUCK, BAD_START = range(5)
REASONS = {
    CONVERGED: "converged: the loss no longer improves",
    STEP_LIMIT: "reached the step limit while the loss was still changing",
    STUCK: "no step, however short, keeps the model stable and improves the loss",
    BAD_START: "the starting points give no stable model",
}
TICKS = 10
_PATIENCE = 8


class StartState(NamedTuple):
    """The state of one start.

    Attributes:
        length: The share of `direction` to try next. Zero looks at `parameters` again, and restarts the optimiser.
        fresh: Whether the optimiser was restarted at `parameters`.
        best: The `(parameters, model)` with the `least` loss so far.
        quiet: How many trials running have changed the loss by less than the tolerance.
    """

    parameters: Array
    loss: Array
    slope: Array
    direction: Array
    length: Array
    optimiser: Any
    fresh: Array
    best: tuple[Array, Any]
    least: Array
    steps: Array
    quiet: Array
    reason: Array


class Trail(NamedTuple):
    """What each tick tried, and whether that counted as a step."""

    accepted: Array
    loss: Array
    parameters: Array


class Rules(NamedTuple):
    """How to step, and when to stop.

    Attributes:
        monotone: Whether a step must lower the loss.
        relative: Whether `tolerance` is a share of the loss. Otherwise the loss is a logarithm, which makes it one.
    """

    optimiser: Any
    monotone: bool
    relative: bool
    steps: Any
    tolerance: Any


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, other: lax.select(condition, jnp.asarray(one, other.dtype), other), first, second)


def begin(starts: np.ndarray, model: Any, optimiser: Any) -> StartState:
    """A state per start, whose first tick evaluates that start. `model` stands in until there is a best one."""
    memory = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), jax.eval_shape(optimiser.init, starts[0]))
    still, zero, infinite = np.zeros_like(starts[0]), np.zeros((), starts.dtype), np.full((), np.inf, starts.dtype)
    steps, quiet, reason = np.array([-1, 0, RUNNING], np.int32)
    fields: Any = still, infinite, zero, still, zero, memory, np.True_, (still, model), infinite, steps, quiet, reason
    states = StartState(*jax.tree.map(lambda each: np.stack([each] * len(starts)), fields))
    return states._replace(parameters=starts, best=(starts, states.best[1]))  # type: ignore[arg-type]


def advance(evaluate: Evaluate, state: StartState, rules: Rules) -> tuple[StartState, Trail]:
    """Run `TICKS` ticks, or until this start has stopped."""

    def unfinished(carry: tuple[Array, StartState, Trail]) -> Array:
        return (carry[0] < TICKS) & (carry[1].reason == RUNNING)

    def step(carry: tuple[Array, StartState, Trail]) -> tuple[Array, StartState, Trail]:
        index, state, trail = carry
        state, tried = _tick(evaluate, state, rules)
        return index + 1, state, jax.tree.map(lambda rows, row: rows.at[index].set(row), trail, tried)

    tried = Trail(state.fresh, state.loss, state.parameters)
    empty = jax.tree.map(lambda row: jnp.zeros((TICKS, *row.shape), row.dtype), tried)
    return lax.while_loop(unfinished, step, (jnp.zeros((), int), state, empty))[1:]


def _tick(evaluate: Evaluate, state: StartState, rules: Rules) -> tuple[StartState, Trail]:
    """Try one step: move there, or shorten it."""
    trial, restart = state.parameters + state.length * state.direction, state.length == 0
    (loss, (allowed, model)), gradient = jax.value_and_grad(evaluate, has_aux=True)(trial)
    smooth = jnp.all(jnp.isfinite(gradient))
    accepted = allowed & jnp.isfinite(loss) & (smooth | restart)
    if rules.monotone:
        accepted &= restart | (loss < state.loss + 1e-4 * state.length * state.slope)
    counted = accepted & (~restart | (state.steps < 0))
    change, negligible = jnp.abs(state.loss - loss), rules.tolerance * (jnp.abs(loss) if rules.relative else 1)

    memory = _choose(restart, rules.optimiser.init(trial), state.optimiser)
    direction, memory = rules.optimiser.update(
        gradient, memory, trial, value=loss, grad=gradient, value_fn=functools.partial(_guard_loss, evaluate)
    )
    slope = gradient @ direction
    uphill = rules.monotone & ~(slope < 0)
    moved = state._replace(
        parameters=trial,
        loss=loss,
        slope=slope,
        direction=_choose(smooth, direction, state.direction),
        length=jnp.where(uphill, 0.0, 1.0),
        optimiser=memory,
        fresh=restart,
        best=_choose(loss < state.least, (trial, model), state.best),
        least=jnp.minimum(loss, state.least),
        steps=state.steps + counted,
        quiet=jnp.where(counted, (state.quiet + 1) * (change <= negligible), state.quiet),
    )
    exhausted = state.length < 1e-5
    # A step that fails, but could have gained nothing to speak of, is one more sign of convergence.
    futile = allowed & (change <= negligible) & (jnp.abs(state.slope) <= negligible)
    shortened = state._replace(length=jnp.where(exhausted, 0, state.length / 4), quiet=state.quiet + futile)
    following = _choose(accepted, moved, shortened)

    stuck = jnp.where(accepted, restart & (uphill | ~smooth), exhausted & state.fresh)
    # Where even the shortest step is allowed and changes nothing, this is a minimum and not a wall.
    flat = allowed & smooth & (accepted | (change < 1e3 * negligible))
    reason = first_failure(
        (~accepted & (state.steps < 0), BAD_START),
        ((following.quiet >= _PATIENCE) | (stuck & flat), CONVERGED),
        (stuck, STUCK),
        (following.steps >= rules.steps, STEP_LIMIT),
    )
    return following._replace(reason=reason), Trail(counted, loss, trial)


def _guard_loss(evaluate: Evaluate, parameters: Array) -> Array:
    """The loss for an optimiser's own line search: infinite where the model is not allowed."""
    loss, (allowed, _) = evaluate(parameters)
    return jnp.where(allowed, loss, jnp.inf)
