"""Tune the frequencies of a model against its expected error under noise, by the gradient of a whole study."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import table

import jaxsylv as js

PLANT = js.plants.two_modes()
RECORD, NODES = js.plants.experiment(PLANT, 300), np.exp(1j * np.linspace(0.01, np.pi, 100))
WANTED = np.asarray(PLANT.transfer(NODES)).ravel()
# A model with fixed poles, near the plant's: each trial's moments then set its numerator by one linear solve.
POLES = np.array([0.88 * np.exp(0.42j), 0.78 * np.exp(1.25j)])


def basis(points: jax.Array) -> jax.Array:
    return points[:, None] ** np.arange(4) / jnp.prod(
        (points[:, None] - POLES) * (points[:, None] - POLES.conj()), axis=1, keepdims=True
    )


def expected_error(angles: jax.Array, key: jax.Array) -> jax.Array:
    points = jnp.exp(1j * angles)
    noise = js.Noise(y=0.3, relative=True)
    values = js.noise_study(RECORD, points, noise=noise, trials=256, key=key, lag=15).samples[:, :, 0, 0]
    numerators = jnp.linalg.solve(
        jnp.vstack([basis(points).real, basis(points).imag]), jnp.hstack([values.real, values.imag]).T
    )
    return jnp.sqrt(jnp.mean(jnp.abs((basis(NODES) @ numerators).T - WANTED) ** 2) / np.mean(np.abs(WANTED) ** 2))


if __name__ == "__main__":
    start = angles = jnp.array([0.1, 2.5])
    optimiser, slope = optax.adam(optax.cosine_decay_schedule(0.08, 120)), jax.jit(jax.value_and_grad(expected_error))
    state = optimiser.init(angles)
    for key in jax.random.split(jax.random.key(0), 120):
        step, state = optimiser.update(slope(angles, key)[1], state)
        angles = optax.apply_updates(angles, step)
    rows = [
        [name, np.round(each, 2).tolist(), float(slope(each, jax.random.key(1))[0])]
        for name, each in (("start", start), ("tuned", angles))
    ]
    table(["", "frequencies, rad/sample", "expected relative H2 error, fresh noise"], rows)
