"""Trials a second of `noise_study`, against NumPy on one BLAS thread and the paper's cvxpy route.

It runs on any device.
"""

import functools
import warnings

import jax
import numpy as np
from common import announce, best_times, peak_megabytes, table, timed
from numpy.lib.stride_tricks import sliding_window_view
from threadpoolctl import threadpool_limits

import jaxsylv as js
from jaxsylv.noise._model import TrialSource, make_source

POINTS, SIZE = np.exp(1j * np.array([0.1, 0.4, 1.3])), 0.01
NOISE, RNG = js.Noise(u=SIZE, y=SIZE), np.random.default_rng(0)


def lagged(clean: np.ndarray, lag: int, *batch: int) -> np.ndarray:
    """Noisy windows `(…, rows, [u, y], delays)`."""
    return sliding_window_view(clean + SIZE * RNG.standard_normal((*batch, *clean.shape)), lag + 1, axis=-2)[..., ::-1]


def evaluate(theta: np.ndarray, lag: int) -> np.ndarray:
    delays = POINTS ** -np.arange(lag + 1)[:, None]
    return theta[..., : lag + 1] @ delays / (1 - theta[..., lag + 1 :] @ delays[1:])


def numpy_loop(clean: np.ndarray, lag: int, trials: int) -> None:
    for _ in range(trials):
        windows = lagged(clean, lag)
        evaluate(np.linalg.lstsq(np.hstack([windows[:, 0], windows[:, 1, 1:]]), windows[:, 1, 0], rcond=None)[0], lag)


def numpy_batched(clean: np.ndarray, lag: int, trials: int) -> np.ndarray:
    """The best NumPy version found: correlations by FFT, a Toeplitz Gram matrix less its end rows, a batched solve."""
    batch, size = max(50_000 // len(clean), 16), 64 * -(-(len(clean) + lag) // 64)
    channel, delay = np.r_[np.zeros(lag + 1, int), np.ones(lag + 1, int)], np.r_[: lag + 1, 1 : lag + 1, 0]
    for _ in range(trials // batch):
        signals = clean.T + SIZE * RNG.standard_normal((batch, *clean.T.shape))
        spectra = np.fft.rfft(signals, size)
        correlations = np.fft.irfft(spectra[:, :, None].conj() * spectra[:, None], size)
        edges = np.concatenate([signals[..., -lag:], np.zeros((batch, 2, lag)), signals[..., :lag]], axis=-1)
        ends = edges[:, channel, lag + np.arange(2 * lag)[:, None] - delay]
        gram = correlations[:, channel[:, None], channel, delay[:, None] - delay] - ends.mT @ ends
        values = evaluate(np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:])[..., 0], lag)
    return values


def papers_route(clean: np.ndarray, lag: int) -> None:
    import cvxpy as cp
    import scipy.linalg

    windows = lagged(clean, lag)
    S = scipy.linalg.block_diag(*([[z.real, z.imag], [-z.imag, z.real]] for z in POINTS))
    before, after = (windows[..., part].reshape(len(windows), -1).T for part in (np.s_[1:], np.s_[:-1]))
    G = cp.Variable((len(windows), len(S)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cp.Problem(cp.Minimize(0), [after @ G == before @ G @ S, windows[:, 0, 0] @ G == np.tile([1, 0], 3)]).solve(
            cp.CLARABEL
        )


@functools.partial(jax.jit, static_argnums=(1, 2))
def noise_alone(source: TrialSource, batch: int, trials: int) -> tuple[js.Record, ...]:
    """Draw the noisy records, a batch at a time, and only add them up."""

    def add(total: tuple[js.Record, ...], indices: jax.Array) -> tuple[tuple[js.Record, ...], None]:
        drawn = jax.vmap(lambda trial: source.draw(np.zeros(2, np.uint32), trial))(indices)
        return jax.tree.map(jax.numpy.add, total, drawn), None

    start = jax.tree.map(lambda leaf: jax.numpy.zeros((batch, *leaf.shape)), source.records)
    return jax.lax.scan(add, start, jax.numpy.arange(trials, dtype=np.uint32).reshape(-1, batch))[0]


def compare(samples: int, lag: int, trials: int) -> list[object]:
    record = js.plants.experiment(js.plants.two_modes(), samples)
    clean, few = np.hstack([record.u, record.y]), trials // 50

    def study() -> object:
        return js.noise_study(record, POINTS, noise=NOISE, trials=trials, key=1, lag=lag)

    result, first = timed(study)
    assert result.fast and not result.failed
    assert np.all(np.abs(numpy_batched(clean, lag, 250).mean(axis=0) - result.mean.ravel()) < 3 * result.std.ravel())
    seconds = best_times(
        study,
        lambda: numpy_loop(clean, lag, few),
        lambda: numpy_batched(clean, lag, trials // 8),
        lambda: noise_alone(make_source((record,), NOISE, None, False), trials // 640, trials),
        rounds=4,
    )
    ours, loop, batched, noise = 1e6 * seconds / [trials, few, trials // 8, trials]
    paper = f"{1e6 * best_times(lambda: papers_route(clean, lag), rounds=2)[0]:,.0f}" if samples < 5000 else "not run"
    return [
        f"{samples:,}, {lag}",
        f"{ours:,.1f}",
        f"{loop:,.0f}",
        f"**{loop / ours:.0f}**",
        f"{batched:,.0f}",
        paper,
        f"{noise:,.1f}",
        f"{first - seconds[0]:.0f} s",
    ]


if __name__ == "__main__":
    announce()
    million = js.noise_study(
        js.plants.experiment(js.plants.two_modes(), 200, seed=1), POINTS, noise=NOISE, trials=10**6, key=0, lag=4
    )
    print(f"A million trials of the first workload, samples kept: peak {peak_megabytes():.0f} MB for the process.\n")
    del million
    jax.clear_caches()
    with threadpool_limits(1):
        rows = [compare(200, 4, 128_000), compare(803, 30, 12_800), compare(10_000, 30, 2_560)]
    table(
        [
            "samples, lag",
            "jaxsylv, µs",
            "NumPy loop",
            "speed-up",
            "batched NumPy",
            "cvxpy",
            "noise alone",
            "compilation",
        ],
        rows,
    )
