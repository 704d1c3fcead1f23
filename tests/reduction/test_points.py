import warnings

import jax
import numpy as np
import pytest

import jaxsylv as js
from truth import exports_for_cuda, h2_error, matrices, radius, record_of, relative, true_moments

HEAT, POINTS = js.plants.heat(), js.plants.heat_points()
PLANT = js.plants.random(9, seed=1)
FOUR = [1.1, -1.3, 1.2 * np.exp(0.6j)]


def test_the_papers_heat_model():
    result = js.reduce(js.plants.experiment(HEAT, 803), POINTS, lag=30)
    model, wanted = result.model, true_moments(HEAT, POINTS)
    assert model.order == 8 and radius(model.A) < 1 and h2_error(HEAT, model) < 1e-5 and result.fit > 99.99
    np.testing.assert_allclose(true_moments(model, POINTS), wanted, rtol=1e-5)
    assert js.h2_error(model, HEAT) == pytest.approx(h2_error(HEAT, model), rel=1e-3) == result.error
    again = js.reduce(js.plants.experiment(HEAT, 803), np.r_[POINTS, POINTS.conj()], lag=30, gain=result.gain)
    np.testing.assert_allclose(again.model.A, result.S - result.gain @ result.L, atol=1e-9)
    assert again.order == 8 and h2_error(HEAT, again.model) < 1e-5


def test_placed_poles_two_sided_matching_and_the_stabilising_gains(rng):
    record = record_of(PLANT, 200, rng)
    placed = js.reduce(record, FOUR, poles=[0.5, 0.5, 0.2 + 0.3j]).model
    np.testing.assert_allclose(np.poly(placed.A), np.poly([0.5, 0.5, 0.2 + 0.3j, 0.2 - 0.3j]), atol=1e-9)
    assert relative(true_moments(placed, FOUR), true_moments(PLANT, FOUR)) < 1e-9
    left = [1.5, -1.1, 1.4j]
    for options, matched in (({"gain": "two_sided"}, FOUR * 2), ({"left_points": left}, FOUR + left)):
        assert (
            relative(true_moments(js.reduce(record, FOUR, **options).model, matched), true_moments(PLANT, matched))
            < 1e-8
        )
    mirrored = js.reduce(record, FOUR, gain="lmi", decay=0.9).model
    np.testing.assert_allclose(np.poly(mirrored.A), np.poly(0.81 / np.r_[FOUR, FOUR[2].conj()]), atol=1e-6)


def test_tangential_directions(rng):
    plant = js.plants.random(10, 2, 3, seed=2)
    record, points = record_of(plant, 200, rng, states=True), [1.0, 1.0, 1j, 1j]
    result = js.reduce(record, points, directions=[[1, 0], [0, 1], [1, 2j], [1, 2j]])
    asked = [1.0, 1j, 1j]
    error = true_moments(result.model, asked) - true_moments(plant, asked)
    assert result.order == 6 and np.abs(error[0]).max() < 1e-9 and np.abs(error[1:] @ [1, 2j]).max() < 1e-9
    result = js.reduce(record, [1.0, 1j])
    for point, direction in zip(np.asarray(result.points), result.directions, strict=True):
        assert np.abs((true_moments(result.model, [point]) - true_moments(plant, [point])) @ direction).max() < 1e-9


def test_an_unstable_plant_is_said_to_be_so(rng):
    plant = js.plants.random(4, radius=1.1)
    record, points = record_of(plant, 200, rng), [1.5, -1.5, 1.5j]
    with pytest.warns(js.JaxsylvWarning, match="plant is unstable"):
        assert radius(js.reduce(record, points).model.A) == pytest.approx(1.1, rel=1e-6)
    with pytest.warns(js.JaxsylvWarning, match="does not describe that mode"):
        assert radius(js.reduce(record, points, stable=True).model.A) < 1
    records = jax.tree.map(lambda *each: np.stack(each), record, record_of(js.plants.two_modes(), 200, rng))
    batch = jax.jit(jax.vmap(lambda each: js.reduce(each, points, lag=4)))(records)
    assert list(batch.status) == [js.Status.UNSTABLE_PLANT, js.Status.OK] and np.isnan(batch.model.A[0]).all()
    assert h2_error(js.plants.two_modes(), jax.tree.map(lambda each: each[1], batch.model)) < 1e-8


def test_the_gradient_through_the_lmi_reaches_the_points(rng):
    record, start, direction = record_of(PLANT, 200, rng), np.array(FOUR), np.array([1, 0.5, 0.3 + 0.2j])
    both = jax.jit(jax.value_and_grad(lambda points: js.reduce(record, points, gain="lmi", like=start).error))
    numerical = (both(start + 1e-5 * direction)[0] - both(start - 1e-5 * direction)[0]) / 2e-5
    assert np.sum(both(start)[1] * direction).real == pytest.approx(float(numerical), rel=1e-5)


def test_the_fitted_model_exports_for_cuda(rng):
    record = record_of(PLANT, 200, rng)
    assert exports_for_cuda(lambda each: matrices_of(js.reduce(each, FOUR, lag=9).model), record)


def test_a_concrete_model_compiles_nothing(rng, caplog):
    record = record_of(PLANT, 217, rng, noise=0.01)
    with jax.log_compiles(), warnings.catch_warnings(action="ignore"):
        for options in ({}, {"gain": "riccati"}, {"gain": "two_sided"}, {"poles": [0.1, 0.2, 0.3j]}, {"delay": 1}):
            assert js.reduce(record, FOUR, **options).refit(record).ok
    assert not [each for each in caplog.messages if "Compiling" in each]


def matrices_of(model):
    return model.A, model.B, model.C, model.D


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"points": FOUR, "order": 4}, "cannot both"),
        ({"points": FOUR, "poles": [0.5]}, "order 4, but poles has 1"),
        ({"points": FOUR, "gain": "best"}, "must be one of"),
        ({"points": FOUR, "gain": np.ones(3)}, "gain has shape"),
        ({"points": []}, "non-empty"),
        ({"order": 2, "gain": "lmi"}, "given points only"),
        ({"order": 10**6}, "over the limit"),
        ({"order": 2, "lag": 10**6}, "over the limit"),
        ({"order": 2.5}, "whole number"),
    ],
)
def test_bad_arguments(options, words, rng):
    with pytest.raises(js.InputError, match=words):
        js.reduce(record_of(js.StateSpace(*matrices(PLANT)), 50, rng), **options)


@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
@pytest.mark.parametrize("tones", [[0.4, 1.3], [0.1, 0.4, 1.3]])
def test_a_multisine_at_the_very_points_gives_a_damped_model_through_them(tones, noise, rng):
    plant, points = js.plants.two_modes(), np.exp(1j * np.array(tones))
    u = np.cos(np.arange(2500)[:, None] * tones + rng.uniform(0, 6, len(tones))).sum(axis=1)
    y = np.asarray(plant.simulate(u))[500:, 0]
    result = js.reduce(js.Record(u[500:], y + noise * y.std() * rng.standard_normal(len(y))), points)
    wanted = plant.transfer(points)
    np.testing.assert_allclose(result.model.transfer(points), wanted, atol=(1e-9 + 0.15 * noise) * abs(wanted).max())
    assert radius(result.model.A) < 0.99 and h2_error(plant, result.model) < 0.5
    assert any("does not determine the response" in each for each in result.warnings)
