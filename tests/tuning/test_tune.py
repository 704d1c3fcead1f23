import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsylv as js
from jaxsylv.tuning import _run
from truth import h2_error, radius, record_of, relative, true_moments

HEAT, START = js.plants.heat(), [1.03, 1.1, 1.2 * np.exp(0.2j)]
RECORD = js.plants.experiment(HEAT, 1000)


def interpolates(result, plant):
    points = np.asarray(result.points)
    errors = [
        (true_moments(result.model, [z]) - true_moments(plant, [z])) @ each
        for z, each in zip(points, result.directions, strict=True)
    ]
    closed = np.allclose(np.sort_complex(points), np.sort_complex(points.conj()))
    return closed and np.abs(errors).max() < 1e-8 * np.abs(true_moments(plant, points[:1])).max()


def test_heat_through_the_lmi_reaches_balanced_truncation():
    result = js.tune(RECORD, START, gain="lmi")
    assert h2_error(HEAT, result.model) < 1.02 * 3.92e-3 and interpolates(result, HEAT)
    assert result.loss == pytest.approx(h2_error(HEAT, result.model), rel=1e-3) and result.stopped.startswith(
        "converged"
    )
    assert np.all(np.diff(result.history) < 0) and result.paths.shape == (len(result.history), 4)
    assert len(js.plots.loss(result).axes[0].lines[0].get_ydata()) == len(result.history)
    assert len(js.plots.paths(result).axes[0].lines) == 4 + 2


def test_many_starts_a_band_and_a_decay_rate(capsys):
    result = js.tune(RECORD, START, "riccati", starts=3, decay=0.98, progress=True)
    assert radius(result.model.A) < 0.98 and result.loss == result.start_losses.min() < result.history[0]
    assert "Tuning" in capsys.readouterr().err
    nodes = np.exp(0.1j * np.linspace(2, 5, 9))
    errors = [
        relative(
            true_moments(js.tune(RECORD, START, "riccati", starts=3, **options).model, nodes), true_moments(HEAT, nodes)
        )
        for options in ({}, {"band": (2, 5)}, {"weight": lambda frequencies: 1 / (1 + (frequencies - 3.5) ** 8)})
    ]
    assert max(errors[1:]) < errors[0] / 2


def test_pinned_points_the_circle_and_directions(rng):
    plant = js.plants.random(12, 2, 2, seed=3)
    result = js.tune(
        record_of(plant, 300, rng), np.exp(1j * np.array([0.8, 2.2])), pinned=[1], on_circle=True, steps=25
    )
    np.testing.assert_allclose(true_moments(result.model, [1]), true_moments(plant, [1]), rtol=1e-8)
    np.testing.assert_allclose(np.abs(result.paths), 1, rtol=1e-12)
    assert interpolates(result, plant) and radius(result.model.A) < 1 and result.loss < result.history[0]
    assert "step limit" in result.stopped and np.abs(result.paths[0] - result.points).max() > 1e-3


def test_a_users_objective_under_a_reckless_optimiser_is_never_worse_than_its_start():
    def objective(model):
        return (jnp.trace(model.A) - 1.5) ** 2

    result = js.tune(RECORD, [1.05, 1.3], "riccati", objective=objective, optimiser=optax.adam(3.0), steps=15)
    assert float(objective(result.model)) == pytest.approx(float(result.loss)) and result.loss == result.history.min()
    assert np.any(np.diff(result.history) > 0) and radius(result.model.A) < 1


def test_the_simulation_objective_recovers_a_noisy_plant(rng):
    plant = js.plants.two_modes()
    result = js.tune(
        record_of(plant, 1000, rng, noise=0.1), 1.2 * np.exp([0.3j, 1.1j]), "riccati", objective="simulation"
    )
    assert h2_error(plant, result.model) < 0.03 and result.loss == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize(("gain", "objective"), [("fit", "h2"), ("riccati", "simulation")])
def test_other_lengths_lags_and_numbers_of_records_reuse_the_compiled_loop(gain, objective, rng, monkeypatch):
    plant, start = js.plants.two_modes(), 1.2 * np.exp([0.3j, 1.1j])
    js.tune(record_of(plant, 1000, rng, noise=0.1), start, gain, objective=objective, lag=12, steps=1)
    monkeypatch.setattr(_run, "_map_starts", lambda *_: pytest.fail("a kernel of tuning was traced again"))
    records = [record_of(plant, samples, rng, noise=0.1) for samples in (1000, 9000)]
    assert h2_error(plant, js.tune(records, start, gain, objective=objective, lag=25).model) < 0.02


def test_a_long_run_moves_to_optimised_code_and_ends_in_the_same_place(monkeypatch):
    plain, switched = js.tune(RECORD, START, "riccati"), []
    monkeypatch.setattr(_run, "_WORTH_OPTIMISING", 200)
    monkeypatch.setattr(_run, "_advance_optimised", lambda *all: switched.append(1) or _run._advance_at_once(*all))
    np.testing.assert_array_equal(js.tune(RECORD, START, "riccati").history, plain.history)
    assert 0 < len(switched) < len(plain.history) / 10 + 5


def test_an_objective_that_is_nowhere_finite_is_a_status():
    failed = js.tune(RECORD, [1.05], "riccati", objective=lambda model: jnp.log(-jnp.sum(model.A**2)), throw=False)
    assert failed.status == js.Status.NO_STABLE_MODEL and np.isnan(failed.model.A).all() and np.isnan(failed.mismatch)


def test_a_start_on_a_pole_is_a_status(rng):
    failed = js.tune(record_of(js.plants.two_modes(), 200, rng), [0.9 * np.exp(0.4j)], throw=False)
    assert failed.status == js.Status.ON_A_POLE and np.isnan(failed.model.A).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"on_circle": True}, "start on the unit circle"),
        ({"band": (5, 2)}, "band must be"),
        ({"objective": "simulation", "band": (1, 2)}, "h2"),
        ({"decay": 2}, "decay"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(js.InputError, match=words):
        js.tune(RECORD, START, **options)
