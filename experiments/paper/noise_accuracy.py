"""The estimators under noise, the paper's bounds, and how often noisy regulators truly stabilise."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import keep, table

import jaxsylv as js
from truth import exo_record, regulation, true_moments

PLANT, POINTS = js.plants.two_modes(), np.exp(1j * np.array([0.1, 0.4, 1.3]))
WANTED, TENTH = true_moments(PLANT, POINTS), js.Noise(y=0.1, relative=True)


def error_of(study: object) -> float:
    return float(np.linalg.norm(study.rms_error) / np.linalg.norm(WANTED))


def cramer_rao(record: js.Record) -> float:
    """For the plant's eight coefficients, with its order and its start at rest known."""

    def system(theta: jax.Array) -> js.StateSpace:
        return js.StateSpace(PLANT.A.at[0].set(theta[:4]), PLANT.B, theta[4:])

    theta = jnp.concatenate([PLANT.A[0], PLANT.C[0]])
    data = jax.jacfwd(lambda theta: system(theta).simulate(record.u)[:, 0])(theta) / (0.1 * record.y.std())
    answer = jax.jacfwd(lambda theta: system(theta).transfer(POINTS).ravel())(theta)
    return float(
        np.sqrt(np.trace(answer @ np.linalg.solve(data.T @ data, answer.conj().T)).real) / np.linalg.norm(WANTED)
    )


def defaults() -> None:
    rows = []
    for samples in (2000, 8000):
        record = js.plants.experiment(PLANT, samples)
        noisy = js.monte_carlo(lambda each: each, record, noise=TENTH, trials=200, key=0).samples
        found = [js.moments(js.Record(record.u, y), POINTS) for y in np.asarray(noisy.y)]
        errors = np.abs([each.values - WANTED for each in found])
        error, bound = float(np.sqrt(np.mean(errors**2) * 3) / np.linalg.norm(WANTED)), cramer_rao(record)
        covered = np.mean(errors < np.array([each.radius(0.95) for each in found]))
        rows.append([f"{samples:,}", error, bound, f"{error / bound:.2f}", f"{covered:.1%}"])
    table(["samples", "rms error", "Cramér-Rao bound", "ratio", "95% discs cover"], rows)


def estimators() -> None:
    record, levels, rows = js.plants.experiment(PLANT, 2000), (0.01, 0.1, 1, 3), []
    figure, ax = plt.subplots(layout="constrained")
    for name, lag in (
        ("min_norm", 4),
        ("least_squares", 4),
        ("instrumental", 4),
        ("least_squares", 24),
        ("instrumental", 24),
    ):
        options = {"trials": 200, "key": 0, "lag": lag, "estimator": name}
        errors = [
            error_of(row[0]) for row in js.noise_sweep(record, POINTS, noise=TENTH, levels=levels, **options).studies
        ]
        on_input = error_of(js.noise_study(record, POINTS, noise=js.Noise(u=0.3, relative=True), **options))
        rows.append([f"`{name}`", lag, errors[1], errors[2], on_input])
        ax.loglog(0.1 * np.array(levels), errors, "o-", label=f"{name}, lag {lag}")
    table(["estimator", "lag", "1% on y", "10% on y", "30% on u"], rows)
    ax.set(xlabel="output noise, relative", ylabel="rms error of the moments, relative")
    ax.legend()
    keep(figure, "estimators")


def bounds() -> None:
    record, A1, C1 = js.plants.experiment(PLANT, 100, states=True), np.array([[1.0, 0.3], [-0.3, 1.0]]), [1.0, 0]
    levels, rows = [1e-4, 1e-3, 1e-2, 1e-1], []
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

    def both(each: js.Record) -> jax.Array:
        state, moment = js.error_bound(PLANT, each, A1, C1), js.moment_bound(PLANT, each, POINTS)
        return jnp.array([[jnp.linalg.norm(state.error), state.bound], [jnp.abs(moment.mismatch).max(), moment.bound]])

    sweep = js.noise_sweep(
        record, both, noise=js.Noise(u=1, y=1, x=1), levels=levels, trials=10_000, key=0, keep_samples=True
    )
    samples = np.array([row[0].samples for row in sweep.studies])
    for index, (ax, name) in enumerate(zip(axes, ("‖ΔΘ‖", "moment mismatch"), strict=True)):
        error, bound = samples[:, :, index, 0], samples[:, :, index, 1]
        rows.append(
            [
                name,
                f"{np.sum(error <= bound):,} of {error.size:,}",
                f"{np.nanmin(bound / error):.1f}",
                f"{np.nanmedian(bound / error):.0f}",
            ]
        )
        for values, label in ((bound, "bound"), (error, "error")):
            ax.loglog(levels, np.nanmedian(values, axis=1), "o-", label=label)
            ax.fill_between(levels, np.nanmin(values, axis=1), np.nanmax(values, axis=1), alpha=0.2)
        ax.set(xlabel="noise", title=name)
        ax.legend()
    table(["bound on", "holds in", "least bound / error", "median"], rows)
    keep(figure, "bounds")


def regulators() -> None:
    (plant, S), levels, rows = js.plants.reactor(), [0.01, 0.03, 0.1, 0.3, 1.0], []
    record = exo_record(plant, S, 40, np.random.default_rng(0))[0]
    for level in levels:
        row = [level]
        for bound in (None, js.NoiseBound(level)):
            options = {"noise": js.Noise(process=level), "plant": plant, "trials": 100, "key": 0}
            noisy = js.monte_carlo(lambda each: each, record, **options).samples
            designs = [
                js.regulate(jax.tree.map(lambda leaf, k=k: leaf[k], noisy), S, noise_bound=bound, throw=False)
                for k in range(100)
            ]
            stable = [regulation(plant, S, each.controller)[0] < 1 for each in designs if each.ok]
            row += [int(np.sum(stable)), len(stable) - int(np.sum(stable))]
        rows.append(row)
    header = ["plain: stable", "plain: unstable", "certified: stable", "certified: unstable"]
    table(["process noise", *header], rows)
    figure, ax = plt.subplots(layout="constrained")
    ax.semilogx(levels, np.array(rows)[:, 1:], "o-", label=header)
    ax.set(xlabel="process noise", ylabel="% of 100 records")
    ax.legend()
    keep(figure, "regulators")


if __name__ == "__main__":
    for part in (defaults, estimators, bounds, regulators):
        part()
