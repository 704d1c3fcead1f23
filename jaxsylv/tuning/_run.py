"""Running the descent from every start, and picking the winner."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxsylv.core import hot_kernel, interruptible, kernel, progress_bar
from jaxsylv.systems import Matrices

from ._descent import RUNNING, STEP_LIMIT, TICKS, Rules, StartState, Trail, advance, begin
from ._interpolants import Interpolants
from ._objectives import Objective

# Ticks × starts × order² after which a run has lost about as much time to unoptimised code as optimising would take.
_WORTH_OPTIMISING = 50_000


@dataclasses.dataclass(frozen=True)
class Winner:
    """The start that reached the least loss: its best parameters and model, and its accepted steps."""

    parameters: np.ndarray
    model: Matrices
    reason: int
    history: np.ndarray
    path: np.ndarray
    start_losses: np.ndarray


@functools.lru_cache(maxsize=16)
def adapt_optimiser(optimiser: Any) -> Any:
    """The optimiser in the form that the loop calls. Equal ones stay equal, so that the loop compiles once."""
    import optax

    return optax.with_extra_args_support(optimiser or optax.lbfgs(memory_size=20, linesearch=None))


def descend(
    interpolants: Interpolants, loss: Objective, starts: np.ndarray, rules: Rules, progress: bool | None
) -> Winner:
    """Descend from each row of `starts`, as one batch, until all have stopped."""
    (inputs, order), outputs = interpolants.sections.L.shape, len(interpolants.target.C)
    blank = Matrices.from_block(np.full((order + outputs, order + inputs), np.nan, starts.dtype), order)
    states = begin(starts, blank, rules.optimiser)
    anchors = _fit_anchors(interpolants, starts) if interpolants.method == "fit" else None
    steps, ticks, trails = int(rules.steps), 0, []
    with progress_bar("Tuning", steps, progress) as show, interruptible():
        while np.any(states.reason == RUNNING) and ticks < 20 * steps + 100:
            run = _advance_optimised if ticks * len(starts) * order**2 > _WORTH_OPTIMISING else _advance_at_once
            states, trail = jax.device_get(run(interpolants, loss, states, anchors, rules))
            trails.append(trail)
            ticks += TICKS
            show(int(np.min(np.where(states.reason == RUNNING, states.steps, steps))))
    return _pick_winner(states, trails)


def _pick_winner(states: StartState, trails: list[Trail]) -> Winner:
    index = int(np.argmin(states.least))
    parameters, model = jax.tree.map(lambda each: each[index], states.best)
    accepted, losses, path = jax.tree.map(lambda *parts: np.concatenate([part[index] for part in parts]), *trails)
    reason = int(states.reason[index]) or STEP_LIMIT
    return Winner(parameters, Matrices.of(model), reason, losses[accepted], path[accepted], np.asarray(states.least))


def _map_starts(function: Callable[..., Any], *batches: Any) -> Any:
    """`vmap`, except for a single start, which is much less to trace and compile without it."""
    if len(jax.tree.leaves(batches)[0]) > 1:
        return jax.vmap(function)(*batches)
    return jax.tree.map(lambda each: each[None], function(*jax.tree.map(lambda each: each[0], batches)))


@kernel
def _fit_anchors(interpolants: Interpolants, starts: Array) -> Any:
    return _map_starts(lambda start: interpolants.anchor(interpolants.sections.unpack(start)), starts)


def _advance(
    interpolants: Interpolants, loss: Objective, states: StartState, anchors: Any, rules: Rules
) -> tuple[StartState, Trail]:
    def run(state: StartState, anchor: Any) -> tuple[StartState, Trail]:
        def evaluate(vector: Array) -> tuple[Array, tuple[Array, Matrices]]:
            model, stable = interpolants.model(interpolants.sections.unpack(vector), anchor)
            return loss(model), (stable, model)

        return advance(evaluate, state, rules)

    return _map_starts(run, states, anchors)


_advance_at_once, _advance_optimised = kernel(_advance), hot_kernel(_advance)
