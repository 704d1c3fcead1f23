import jax
import numpy as np
import pytest

import jaxsylv as js
from truth import directional_derivatives, h2_error

PLANT = js.plants.random(3, 2, 2, seed=1)


def moved(change):
    return js.StateSpace(PLANT.A + change[:3, :3], PLANT.B + change[:3, 3:], PLANT.C + change[3:, :3], PLANT.D)


def test_the_traced_error_keeps_its_digits_and_is_infinite_for_an_unstable_model(rng):
    changes = np.array([1e-2, 1e-10, 10])[:, None, None] * rng.standard_normal((5, 5))
    errors = jax.jit(jax.vmap(lambda change: js.h2_error(moved(change), PLANT)))(changes)
    np.testing.assert_allclose(errors[:2], [h2_error(PLANT, moved(each)) for each in changes[:2]], rtol=1e-4)
    assert errors[2] == np.inf


def test_the_gradient_with_respect_to_both_systems(rng):
    changes, direction = 0.02 * rng.standard_normal((2, 2, 5, 5))
    exact, numerical = directional_derivatives(lambda both: js.h2_error(*map(moved, both)), changes, direction)
    assert exact == pytest.approx(numerical, rel=1e-5)


def test_it_serves_as_an_objective_of_tune():
    plant = js.plants.two_modes()
    record = js.plants.experiment(plant, 300)
    tuned = js.tune(record, [1.2 * np.exp(0.7j)], objective=lambda model: js.h2_error(model, plant))
    assert tuned.loss == pytest.approx(h2_error(plant, tuned.model), rel=1e-6)
    assert tuned.loss < 1.001 * h2_error(plant, js.reduce(record, order=2).model)
