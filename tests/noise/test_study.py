import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxsylv as js
from jaxsylv.control import Margins
from jaxsylv.noise._bounds import separation
from truth import directional_derivatives, exports_for_cuda, matrices, record_of, relative, true_moments

PLANT, POINTS = js.plants.two_modes(), np.exp(1j * np.array([0.1, 0.4, 0.4]))
NOISE = js.Noise(u=0.01, y=0.05)


@pytest.mark.parametrize(
    ("shape", "lengths", "states", "lag"),
    [((4, 1, 1), [200], False, 4), ((4, 2, 2), [300, 150], False, 11), ((3, 2, 1), [40], True, None)],
)
def test_the_fast_path_gives_what_moments_gives_trial_for_trial(shape, lengths, states, lag, rng):
    plant = js.plants.random(*shape)
    records = [record_of(plant, length, rng, states=states) for length in lengths]
    records = [js.Record(each.u + 100 * index, each.y - 1e3, each.x) for index, each in enumerate(records)]
    options = {"noise": js.Noise(u=0.01, y=0.05, x=0.01 * states), "trials": 8, "key": 5}
    study = js.noise_study(records, POINTS, lag=lag, **options)
    noisy = js.monte_carlo(lambda each: each, records, **options).samples
    wanted = np.array(
        [js.moments(jax.tree.map(lambda leaf, k=trial: leaf[k], noisy), POINTS, lag).values for trial in range(8)]
    )
    assert study.fast and study.samples.shape == (8, 3, shape[2], shape[1])
    assert np.all(np.abs(study.samples - wanted) < 1e-5 * wanted.std(axis=0))
    assert relative(study.nominal, true_moments(plant, POINTS)) < 1e-8


def test_tiny_noise_falls_back_to_qr_and_a_dead_input_is_refused(rng):
    record = record_of(PLANT, 200, rng)
    study = js.noise_study(record, POINTS, noise=js.Noise(u=1e-10, y=1e-10), trials=8, key=0, lag=8)
    assert not study.fast and not study.failed and relative(study.samples[0], true_moments(PLANT, POINTS)) < 1e-8
    with pytest.raises(js.DataError, match="does not excite"):
        js.noise_study(
            js.Record(np.ones(200), PLANT.simulate(np.ones(200))), POINTS, noise=NOISE, trials=8, key=0, lag=8
        )


def test_a_measured_record_is_compared_with_itself_at_the_same_lag(rng):
    record = record_of(PLANT, 200, rng, noise=0.1)
    study = js.noise_study(record, POINTS, noise=NOISE, trials=8, key=0, lag=8)
    np.testing.assert_allclose(study.nominal, js.moments(record, POINTS, 8).values, rtol=1e-10)


def test_a_sweep_shows_the_error_falling_with_length_and_rising_with_level(rng):
    sweep = js.noise_sweep(
        record_of(PLANT, 8000, rng),
        POINTS,
        noise=js.Noise(y=0.2),
        levels=[1, 2],
        lengths=[2000, 8000],
        trials=256,
        key=0,
        lag=30,
    )
    errors = np.linalg.norm(np.reshape(sweep.rms_error, (2, 2, -1)), axis=-1)
    np.testing.assert_allclose(errors / errors[0, 0], [[1, 0.5], [2, 1]], rtol=0.2)


def test_a_study_is_differentiable_and_exports_for_cuda(rng):
    record = record_of(PLANT, 100, rng)

    def spread(both, lag=4):
        study = js.noise_study(
            record, jnp.exp(1j * both[:2]), noise=js.Noise(y=both[2]), trials=16, key=0, lag=lag, fast=True
        )
        return study.std.sum()

    both = np.array([0.3, 1.0, 0.1])
    exact, numerical = directional_derivatives(spread, both, np.ones(3))
    assert exact == pytest.approx(numerical, rel=1e-6)
    assert exports_for_cuda(spread, both) and exports_for_cuda(lambda both: spread(both, 12), both)


def test_the_error_equation_and_its_bound_hold_in_every_trial(rng):
    plant, A1, C1 = js.plants.random(3), np.array([[1.1, 0.4], [-0.4, 1.1]]), np.array([[1.0, 0]])
    wanted = scipy.linalg.solve_sylvester(matrices(plant)[0], -A1, -matrices(plant)[1] @ C1)
    options = {"noise": js.Noise(u=0.05, x=0.05, process=0.05), "plant": plant, "trials": 10_000, "key": 0}
    found = js.monte_carlo(
        lambda each: js.error_bound(plant, each, A1, C1, A1_used=A1 + 0.01),
        record_of(plant, 20, rng, states=True),
        **options,
    ).samples
    assert found.ok.all() and np.abs(found.theta + found.error - wanted).max() < 1e-9
    assert np.all(np.linalg.norm(found.theta - wanted, axis=(1, 2)) < found.bound)


def test_the_moment_bound_holds_and_its_mismatch_is_the_true_one(rng):
    points = [*POINTS, 1.5]
    found = js.monte_carlo(
        lambda each: js.moment_bound(PLANT, each, points),
        record_of(PLANT, 60, rng),
        noise=NOISE.scaled(0.1),
        trials=500,
        key=0,
    ).samples
    wanted = true_moments(PLANT, points).ravel()
    assert np.abs(found.values + found.mismatch - wanted).max() < 1e-7
    assert np.all(np.abs(found.values - wanted).max(axis=1) < found.bound)


def test_a_large_separation_needs_no_kronecker_matrix(rng):
    A2, A1 = rng.standard_normal((90, 90)) / 10, rng.standard_normal((8, 8))
    dense = scipy.linalg.svdvals(np.kron(np.eye(8), A2) - np.kron(A1.T, np.eye(90)))[-1]
    assert separation(A2, A1) == pytest.approx(dense, rel=1e-7)


def test_infinite_margins_are_no_failure_and_resume_from_a_checkpoint(tmp_path, rng):
    def study(noisy):
        peak = jnp.where(noisy.y[0, 0] > record.y[0, 0], 1 + noisy.y[1, 0] ** 2, jnp.nan)
        return Margins(peak, jnp.inf, 0.0, jnp.inf, jnp.inf, jnp.nan, 1.0, 1)

    record = record_of(PLANT, 20, rng)
    options = {"noise": NOISE, "trials": 64, "key": 0, "checkpoint": tmp_path}
    with pytest.warns(js.JaxsylvWarning, match="trials failed") as caught:
        first, again = (js.monte_carlo(study, record, **options) for _ in range(2))
    assert 0 < first.failed == np.isnan(first.samples.peak_sensitivity).sum() == again.failed < 64
    assert first.mean.peak_sensitivity == pytest.approx(np.nanmean(first.samples.peak_sensitivity))
    assert first.mean.gain_margin == np.inf and caught[0].filename == __file__
