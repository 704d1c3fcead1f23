"""What a gradient through the LMI step costs, in solves, and how accurate it is. Arguments: the numbers of states."""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import announce, peak_megabytes, table

from jaxsylv.lmi import optimal_gain

INPUTS = 3


def measure_cpu(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A result, and the CPU seconds of the best of a few runs; of one, if it is long. Compiling is left out."""
    compiled, times = jax.jit(work).lower(*arguments).compile(), []
    while len(times) < 5 and sum(times) < 3:
        start = time.process_time()
        result = jax.block_until_ready(compiled(*arguments))
        times.append(time.process_time() - start)
    return result, min(times)


def compare(states: int) -> list[Any]:
    """The gain of a random, slightly unstable plant by the LMI, against the Riccati route."""
    rng = np.random.default_rng(states)
    A, B = 1.05 * rng.standard_normal((states, states)) / states**0.5, rng.standard_normal((states, INPUTS))

    def size(A: jax.Array, method: str = "lmi") -> jax.Array:
        gain, verified = optimal_gain(A, B, jnp.eye(states), jnp.eye(INPUTS), 1.0, method)
        return jnp.where(verified, jnp.sum(gain**2), jnp.nan)

    solving = measure_cpu(size, A)[1]
    found, both = measure_cpu(jax.value_and_grad(size), A)
    wanted = jax.jit(jax.value_and_grad(lambda A: size(A, "riccati")))(A)
    errors = [
        float(np.linalg.norm(one - other) / np.linalg.norm(other)) for one, other in zip(found, wanted, strict=True)
    ]
    return [states, solving, both, both / solving, *errors, round(peak_megabytes())]


if __name__ == "__main__":
    announce()
    header = ["states", "solve, s", "with gradient, s", "ratio", "error of value", "error of gradient", "peak MB"]
    table(header, [compare(int(states)) for states in sys.argv[1:] or (5, 20, 30, 60)])
