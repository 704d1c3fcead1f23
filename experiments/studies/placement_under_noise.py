"""Tune a placement's eigenvectors against the expected pole error under noise, and show the pole clouds."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from common import keep, table

import jaxsylv as js
from truth import matrices, pole_distance

POLES, NOISE = np.array([0.7 + 0.2j, 0.5, 0.3]), 0.02
ALL_POLES = np.r_[POLES, POLES[0].conj()]
PLANT = js.plants.random(4, 2, radius=0.95, seed=3)
A, B, _, _ = matrices(PLANT)
# The second input could only be moved a little, so the record says little about it.
INPUTS = np.random.default_rng(0).standard_normal((200, 2)) * [1, 0.1]
STATES = PLANT.simulate(INPUTS, return_states=True)[1]


def measure(key: jax.Array) -> js.Record:
    return js.Record(INPUTS, x=STATES + NOISE * jax.random.normal(key, STATES.shape))


def to_vectors(parts: jax.Array) -> jax.Array:
    return parts[0] + 1j * parts[1]


def expected_error(parts: jax.Array, key: jax.Array, record: js.Record) -> jax.Array:
    """From one noisy record alone: how far noise of the same size moves the poles, to first order."""
    nominal = js.place(record, POLES, to_vectors(parts))

    def moved(key: jax.Array) -> jax.Array:
        noisier = js.Record(record.u, x=record.x + NOISE * jax.random.normal(key, record.x.shape))
        change = nominal.plant.B @ (js.place(noisier, POLES, to_vectors(parts)).gain - nominal.gain)
        shift = jnp.linalg.solve(nominal.theta, change @ nominal.theta)
        pair = (shift[0, 0] + shift[1, 1]) ** 2 + (shift[0, 1] - shift[1, 0]) ** 2
        return (pair / 2 + shift[2, 2] ** 2 + shift[3, 3] ** 2) / 4

    return jnp.log(jnp.mean(jax.vmap(moved)(jax.random.split(key, 32)))) / 2


def tune(start: np.ndarray, record: js.Record, steps: int = 200) -> jax.Array:
    parts = jnp.stack([start.real, start.imag])
    optimiser, slope = optax.adam(optax.cosine_decay_schedule(0.03, steps)), jax.jit(jax.grad(expected_error))
    state = optimiser.init(parts)
    for key in jax.random.split(jax.random.key(1), steps):
        step, state = optimiser.update(slope(parts, key, record), state)
        parts = optax.apply_updates(parts, step)
    return to_vectors(parts)


@jax.jit
def true_loops(vectors: jax.Array) -> jax.Array:
    """The true plant under the gains from 1,000 fresh records."""
    keys = jax.random.split(jax.random.key(2), 1000)
    return jax.vmap(lambda key: A + B @ js.place(measure(key), POLES, vectors).gain)(keys)


if __name__ == "__main__":
    record = measure(jax.random.key(0))
    values, vectors = np.linalg.eig(js.place(record, POLES).closed_loop)
    start = vectors[:, np.abs(values[:, None] - POLES).argmin(axis=0)]
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.5), sharex=True, sharey=True, layout="constrained")
    rows = []
    for ax, name, chosen in zip(axes, ("best conditioned", "tuned"), (start, tune(start, record)), strict=True):
        loops = np.asarray(true_loops(chosen))
        errors, cloud = np.array([pole_distance(each, ALL_POLES) for each in loops]), np.linalg.eigvals(loops)
        condition = float(np.linalg.cond(np.linalg.eig(js.place(record, POLES, chosen).closed_loop)[1]))
        rows.append([name, condition, float(np.sqrt(np.mean(errors**2))), float(errors.max())])
        ax.plot(cloud.real.ravel(), cloud.imag.ravel(), ".", markersize=2, alpha=0.4, label="on the true plant")
        ax.plot(ALL_POLES.real, ALL_POLES.imag, "k+", markersize=10, label="wanted")
        ax.set(title=f"{name} eigenvectors", xlabel="Re z", ylabel="Im z", aspect="equal")
    axes[0].legend()
    table(["eigenvectors", "condition number", "worst pole's error, RMS", "worst of 1,000"], rows)
    keep(figure, "placement_under_noise")
