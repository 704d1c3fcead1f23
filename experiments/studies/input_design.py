"""Design a test input by the gradient of the model's standard error, and compare it with a PRBS by Monte Carlo.

A first, noisy test gives a model. Any input then has a predicted record, whose `refit` has a `response_error`.
Projected gradient steps lower that over the band where a loop would cross over, with the input held within ±1.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.signal
from common import table

import jaxsylv as js

PLANT, NOISE, BITS = js.plants.two_modes(), 0.3, 8
SAMPLES, BAND, STEPS, TRIALS = 2**BITS - 1, np.linspace(0.25, 0.6, 8), 150, 2000


def make_prbs(hold: int) -> np.ndarray:
    """A maximum-length sequence whose bits last so many samples."""
    bits = scipy.signal.max_len_seq(BITS - int(np.log2(hold)))[0]
    return np.resize(np.repeat(2.0 * bits - 1, hold), SAMPLES)


def run_test(u: np.ndarray, seed: int) -> js.Record:
    return js.Record(u, PLANT.simulate(u) + NOISE * np.random.default_rng(seed).standard_normal((SAMPLES, 1)))


def design_input(result: Any, first: js.Record) -> np.ndarray:
    noise = first.y - result.model.simulate(first.u)

    def predict_error(u: jax.Array) -> jax.Array:
        again = result.refit(js.Record(u, result.model.simulate(u) + noise))
        return jnp.log(jnp.mean(again.response_error(BAND) ** 2))

    u, optimiser, slope = jnp.asarray(first.u) / 2, optax.adam(0.1), jax.jit(jax.grad(predict_error))
    state = optimiser.init(u)
    for _ in range(STEPS):
        step, state = optimiser.update(slope(u), state)
        u = jnp.clip(u + step, -1, 1)
    return np.asarray(u)


def measure_error(result: Any, u: np.ndarray) -> tuple[float, float]:
    """The root-mean-square error over the band: as one test predicts it, and over fresh noise on the true plant."""
    predicted, truth = result.refit(run_test(u, 1)).response_error(BAND), PLANT.frequency_response(BAND)

    def squared_error(record: js.Record) -> jax.Array:
        return jnp.mean(jnp.abs(result.refit(record).model.frequency_response(BAND) - truth) ** 2)

    study = js.monte_carlo(
        squared_error, js.Record(u, PLANT.simulate(u)), noise=js.Noise(y=NOISE), trials=TRIALS, key=0
    )
    return float(np.sqrt(np.mean(predicted**2))), float(np.sqrt(study.mean))


if __name__ == "__main__":
    inputs = {f"PRBS, {hold} to a bit": make_prbs(hold) for hold in (1, 2, 4, 8)}
    first = run_test(make_prbs(1), 0)
    result = js.reduce(first, order=PLANT.order)
    inputs["designed"] = design_input(result, first)
    table(
        ["input", "predicted error", "Monte Carlo"], [[name, *measure_error(result, u)] for name, u in inputs.items()]
    )
