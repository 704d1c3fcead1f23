import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsylv as js
from truth import (
    exports_for_cuda,
    kalman_ratio,
    matrices,
    noisy_run,
    observer_error,
    pole_distance,
    record_of,
    relative,
    simulate,
)

PLANT = js.plants.random(4, 2, 2, radius=0.95)


def run(plant, rng):
    return record_of(plant, 40, rng, states=True)


@pytest.mark.parametrize("reduced", [False, True])
def test_on_a_new_run_the_error_falls_at_the_stated_rate(reduced, rng):
    poles = [0.3, 0.5] if reduced else [0.5, 0.2, 0.3 + 0.3j, 0.3 - 0.3j]
    for _ in range(10):
        plant = js.plants.random(4, 2, 2, radius=rng.uniform(0.6, 1.4), seed=rng)
        record = run(plant, rng)
        by_decay, by_poles = js.observe(record, 0.5, reduced=reduced), js.observe(record, poles=poles, reduced=reduced)
        assert np.abs(by_decay.poles()).max() < 0.5 and pole_distance(by_poles.observer.A, poles) < 1e-9
        for result in (by_decay, by_poles):
            assert observer_error(plant, result.observer, rng, samples=50) < 1e-9 and not result.warnings
            assert result.observer.order == len(poles) and result.held_out_error.max() < 1e-11 * np.abs(record.x).max()
    assert by_decay.observer.input_names == ("u1", "u2", "y1", "y2")


def test_with_a_sensor_for_each_state_the_reduced_observer_is_static(rng):
    plant = js.plants.random(2, 1, 3)
    result = js.observe(run(plant, rng), reduced=True)
    assert result.observer.order == 0 and observer_error(plant, result.observer, rng) < 1e-12


@pytest.mark.parametrize("on_states", [0, 0.2])
def test_from_noisy_records_it_is_nearly_the_true_kalman_filter(on_states, rng):
    for _ in range(12):
        plant = js.plants.random(4, 2, 2, radius=rng.uniform(0.6, 1.4), seed=rng)
        record, noise = noisy_run(plant, 2000, rng, on_states)
        assert kalman_ratio(plant, noise, js.observe(record).observer) < 1.1


def test_the_held_out_error_is_that_of_a_new_run_and_a_slack_decay_costs_nothing(rng):
    record, noise = noisy_run(PLANT, 4000, rng)
    early, late = record.window(0, 2000), record.window(2000)
    result = js.observe(early)
    errors = (simulate(result.observer, np.hstack([late.u, late.y]))[0] - late.x[:-1])[50:]
    np.testing.assert_allclose(result.held_out_error, errors.std(axis=0), rtol=0.2)
    np.testing.assert_allclose(result.residuals, noise, rtol=0.06)
    assert relative(js.observe(early, 0.99).observer.B, result.observer.B) < 1e-4 and not result.warnings


def test_offsets_units_and_several_experiments(rng):
    of_x, of_y = np.array([1e-5, 1, 1e5, 1]), np.array([1e4, 1e-3])
    *runs, new = (
        js.Record(each.u + 40, (each.y - 7) * of_y, (each.x + 20) * of_x)
        for each in (run(PLANT, rng) for _ in range(3))
    )
    for reduced in (False, True):
        with pytest.warns(js.JaxsylvWarning, match="constant offsets"):
            result = js.observe(runs, 0.3, reduced=reduced)
        estimate = js.deploy(result).simulate(np.hstack([new.u, new.y]))
        np.testing.assert_allclose(estimate[-5:] / of_x, new.x[-6:-1] / of_x, atol=1e-8)


def test_an_unobservable_mode_is_named(rng):
    mix = rng.standard_normal((4, 4)) + 2 * np.eye(4)
    A, C = np.diag([0.8, 0.5, 0.9, -0.3]), np.array([[0, 1, 1, 0], [0, 0, 1, 1.0]])
    plant = js.StateSpace(mix @ A @ np.linalg.inv(mix), PLANT.B, C @ np.linalg.inv(mix))
    record = run(plant, rng)
    for options in ({"decay": 0.7}, {"poles": [0.1, 0.2, 0.3, 0.4]}, {"decay": 0.7, "reduced": True}):
        with pytest.raises(js.DesignError, match="No sensor sees the mode at z = 0.8,"):
            js.observe(record, **options)
    for options in ({"decay": 0.85}, {"poles": [0.1, 0.2, 0.3, 0.8]}):
        with pytest.warns(js.JaxsylvWarning, match="No sensor sees the mode at z = 0.8,"):
            assert observer_error(plant, js.observe(record, **options).observer, rng) < 1e-7
    noisy = js.observe(noisy_run(plant, 2000, rng)[0], 0.6, throw=False)
    assert noisy.status == js.Status.UNOBSERVABLE and abs(noisy.unobservable - 0.8) < 0.03


def test_float32_stays_float32_and_hides_no_mode(rng):
    record = run(PLANT, rng)
    result = js.observe(js.Record(*(np.asarray(each, np.float32) for each in (record.u, record.y, record.x))), 0.7)
    assert result.observer.A.dtype == np.float32 and not result.warnings
    assert observer_error(PLANT, result.observer, rng) < 1e-4


def test_bad_requests_are_refused(rng):
    record, (A, B, C, _) = run(PLANT, rng), matrices(PLANT)
    with pytest.raises(js.InputError, match="not both"):
        js.observe(record, 0.5, poles=[0.1] * 4)
    with pytest.raises(js.InputError, match="needs 2 poles"):
        js.observe(record, poles=[0.1] * 4, reduced=True)
    with pytest.raises(js.InputError, match="sensors as y"):
        js.observe(js.Record(record.u, x=record.x))
    with pytest.raises(js.DesignError, match="do not repeat each other"):
        js.observe(run(js.StateSpace(A, B, C[[0, 0]]), rng), reduced=True)
    with pytest.raises(js.DesignError, match="ill conditioned"):
        js.observe(run(js.StateSpace(A, B, C[[0, 0]]), rng), poles=0.5 + 1e-5 * np.arange(4))


def test_transformations(rng):
    record = noisy_run(PLANT, 600, rng, 0.2)[0]

    def size(x):
        return jnp.sum(js.observe(js.Record(record.u, record.y, x), 0.6).observer.B ** 2)

    x, step = np.asarray(record.x), 1e-6 * rng.standard_normal(record.x.shape)
    exact = np.sum(jax.jit(jax.grad(size))(x) * step)
    assert exact == pytest.approx(float(size(x + step) - size(x - step)) / 2, rel=1e-5, abs=0)
    batched = jax.vmap(lambda x: js.observe(js.Record(record.u, record.y, x), poles=[0.2, 0.4], reduced=True))
    results, single = (
        jax.jit(batched)(jnp.stack([record.x, 0 * record.x])),
        js.observe(record, poles=[0.2, 0.4], reduced=True),
    )
    assert results.status.tolist() == [0, js.Status.NOT_EXCITED] and np.isnan(results.observer.B[1]).all()
    np.testing.assert_allclose(results.held_out_error[0], single.held_out_error, rtol=1e-6)
    assert exports_for_cuda(size, x)
