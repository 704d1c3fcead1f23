import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsylv as js
from jaxsylv.data import Layout, compress
from truth import directional_derivatives, exports_for_cuda, record_of, relative, simulate, true_moments

MIXED = [np.exp(0.7j)] * 3 + [1.7] * 3 + [0.5 + 0.3j] * 3 + [-0.35, np.exp(-0.7j)]
CIRCLE = np.exp(1j * np.array([0.1, 0.4, 1.3]))
PLANT = js.plants.two_modes()


@pytest.mark.parametrize("lag", [30, 200, None])
def test_the_papers_heat_table(lag):
    plant, points = js.plants.heat(), js.plants.heat_points()
    wanted = true_moments(plant, points)
    np.testing.assert_allclose(wanted.ravel()[[0, 2]], [5.02333e-3 - 2.86417e-2j, 2.32113e-4 - 5.36364e-4j], rtol=1e-5)
    for seed in range(3):
        np.testing.assert_allclose(
            js.moments(js.plants.experiment(plant, 803, seed=seed), points, lag).values, wanted, rtol=1e-8
        )


@pytest.mark.parametrize("shape", [(12, 1, 1), (11, 2, 3), (5, 3, 2)])
@given(seed=st.integers(0, 2**31), radius=st.sampled_from([0.6, 0.95, 1.3]))
def test_random_plants_from_three_short_experiments(shape, seed, radius):
    rng = np.random.default_rng(seed)
    plant = js.plants.random(*shape, radius=radius, seed=rng)
    found = js.moments([record_of(plant, length, rng) for length in (30, 36, 41)], MIXED)
    assert max(map(relative, found.values, true_moments(plant, MIXED))) < 1e-7


def test_from_states_with_outputs_or_a_known_output_matrix(rng):
    plant, points = js.plants.random(5, 2, 3), [*MIXED, 0]
    record, wanted = record_of(plant, 20, rng, states=True), true_moments(plant, points)
    assert relative(js.moments(record, points).values, wanted) < 1e-10
    strictly_proper = true_moments(js.StateSpace(plant.A, plant.B, plant.C), points)
    assert relative(js.moments(js.Record(record.u, x=record.x[:-1]), points, C=plant.C).values, strictly_proper) < 1e-10


def test_offsets_scales_and_blow_up_need_no_preparation(rng):
    plant, outputs, inputs = js.plants.random(6, 2, 2, radius=1.4), np.array([1e-6, 1e6]), np.array([1e6, 1e-6])
    record = record_of(plant, 400, rng)
    found = js.moments(js.Record((record.u + 7) * inputs, (record.y - 40) * outputs), CIRCLE)
    assert found.lag == 3 and relative(found.values * inputs / outputs[:, None], true_moments(plant, CIRCLE)) < 1e-8


def test_a_noisy_record_that_blows_up_is_not_taken_for_clean(rng):
    plant = js.plants.random(3, radius=1.5)
    record = record_of(plant, 400, rng)
    found = js.moments(js.Record(record.u, record.y + 1e-3 * rng.standard_normal((400, 1))), CIRCLE)
    assert np.all(np.abs(found.values - true_moments(plant, CIRCLE)) < np.minimum(0.1, 10 * found.standard_errors))


def test_min_norm_moments_are_the_papers(rng):
    record, z = record_of(PLANT, 40, rng, noise=0.05), CIRCLE[1]
    u, y = np.asarray(record.u).ravel(), np.asarray(record.y).ravel()
    lagged = np.array([np.r_[y[k - 4 : k], u[k - 4 : k]] for k in range(4, 41)]).T
    G = np.linalg.pinv(np.vstack([lagged[:, 1:] - z * lagged[:, :-1], u[4:]]))[:, -1]
    assert js.moments(record, [z], 4, "min_norm", offsets=False).values.item() == pytest.approx(y[4:] @ G, rel=1e-9)


@pytest.mark.parametrize(
    ("u", "points", "lag", "words"),
    [
        (np.ones(300), CIRCLE, None, "does not excite"),
        (np.sin(0.9 * np.arange(300)), CIRCLE, None, "does not excite"),
        (np.sin(0.9 * np.arange(300)), CIRCLE, 4, "does not excite"),
        (None, [1, 0.9 * np.exp(0.4j), 2], None, r"z = 0.828955\+0.350477i.*on a pole"),
        (None, CIRCLE, 3, "lag is too short"),
        (None, CIRCLE, 150, "there are 300, but 453 are needed"),
    ],
)
def test_failures_name_their_cause(u, points, lag, words, rng):
    u = rng.standard_normal((300, 1)) if u is None else u[:, None]
    with pytest.raises(js.DataError, match=words):
        js.moments(js.Record(u, simulate(PLANT, u, np.ones(4))[0]), points, lag)


@pytest.mark.parametrize("u", [np.ones(300), np.sin(0.9 * np.arange(300))])
def test_output_noise_does_not_pass_for_excitation(u, rng):
    y = simulate(PLANT, u[:, None])[0] + 0.1 * rng.standard_normal((300, 1))
    assert list(js.moments(js.Record(u, y), CIRCLE, 8, throw=False).point_status) == [js.Status.NOT_EXCITED] * 3


def test_noise_does_not_hide_a_pole_and_vague_moments_are_called_so(rng):
    record = record_of(PLANT, 2000, rng, noise=0.1)
    with pytest.raises(js.DataError, match="on a pole"):
        js.moments(record, [0.9 * np.exp(0.4j)], 24)
    with pytest.warns(js.JaxsylvWarning, match="noise hides the response"):
        js.moments(js.Record(record.u, rng.standard_normal(2000)), np.exp(1j * np.arange(1, 4)), 24)


def test_a_sinusoid_determines_its_own_frequency_but_no_other_even_when_rounded():
    u = np.sin(0.4 * np.arange(300))[:, None]
    y = simulate(PLANT, u, np.ones(4))[0]
    found = js.moments(js.Record(u, y), CIRCLE, throw=False)
    assert list(found.point_status == js.Status.OK) == [False, True, False]
    assert relative(found.values[1], true_moments(PLANT, CIRCLE)[1]) < 1e-9 and np.isnan(found.values[0])
    assert (
        js.moments(js.Record(u.round(6), y.round(6)), CIRCLE, 8, throw=False).point_status[2] == js.Status.NOT_EXCITED
    )


def test_one_bad_member_of_a_batch_gets_a_status(rng):
    u = rng.standard_normal((300, 1))
    longer = simulate(js.plants.random(6), u)[0]
    y = np.stack([simulate(PLANT, u)[0], longer, longer * np.nan])
    found = jax.jit(jax.vmap(lambda y, z: js.moments(js.Record(u, y), z, 4), (0, None)))(y, np.array(MIXED[:6]))
    assert list(found.status) == [js.Status.OK, js.Status.LAG_TOO_SHORT, js.Status.NOT_FINITE]
    assert relative(found.values[0], true_moments(PLANT, MIXED[:6])) < 1e-10 and np.isnan(found.values[1:]).all()
    with pytest.raises(js.InputError, match="cannot be chosen from traced data"):
        jax.jit(lambda y: js.moments(js.Record(u, y), CIRCLE))(y[0])


@pytest.mark.parametrize("estimator", ["least_squares", "instrumental"])
def test_gradients_in_points_and_data_and_cuda(estimator, rng):
    record = record_of(PLANT, 200, rng, noise=0.02)

    def size(both):
        points = both[:2, 0] + 1j * both[:2, 1]
        return jnp.sum(jnp.abs(js.moments(js.Record(both[2:, 0], both[2:, 1]), points, 6, estimator).values))

    both = np.vstack([[[0.9, 0.5], [0.2, 1.1]], np.hstack([record.u, record.y])])
    exact, numerical = directional_derivatives(size, both, rng.standard_normal(both.shape))
    assert exact == pytest.approx(numerical, rel=1e-6)
    assert exports_for_cuda(size, both) and exports_for_cuda(jax.vmap(jax.grad(size)), np.stack([both] * 2))


def test_gradients_stay_right_when_the_lag_is_too_long_on_clean_data(rng):
    u = rng.standard_normal(200)

    def from_data(pole):
        y = js.StateSpace(jnp.array([[pole, 1], [0, 0.3]]), [0.0, 1], [1.0, 0]).simulate(u)
        return js.moments(js.Record(u, y), [1.2], 12).values.real.sum()

    assert jax.jit(jax.grad(from_data))(0.6) == pytest.approx(1 / (0.6**2 * 0.9), rel=1e-7)


def test_blocked_compression_has_a_gradient_and_exports(rng):
    def size(y):
        data = compress((js.Record(y[:, 0], y[:, 1]),), Layout(1, 1, lag=2))
        return jnp.sum((data.factor.T @ data.factor) ** 2)

    y = rng.standard_normal((5000, 2))
    exact, numerical = directional_derivatives(size, y, rng.standard_normal(y.shape), 1e-4)
    assert exact == pytest.approx(numerical, rel=1e-6)
    assert exports_for_cuda(size, y) and exports_for_cuda(jax.vmap(jax.grad(size)), y[None])


def test_default_error_is_near_the_cramer_rao_bound_and_error_bars_cover():
    wanted, rng = true_moments(PLANT, CIRCLE), np.random.default_rng(1)
    lag = js.moments(record_of(PLANT, 2000, rng, noise=0.1), CIRCLE).lag
    found = [js.moments(record_of(PLANT, 2000, rng, noise=0.1), CIRCLE, lag) for _ in range(150)]
    assert np.sqrt(np.mean([relative(each.values, wanted) ** 2 for each in found])) < 1.6 * 5.5e-3
    assert 0.90 <= np.mean([np.abs(each.values - wanted) < each.radius(0.95) for each in found]) <= 0.98


def test_instruments_are_consistent_at_the_plants_own_lag(rng):
    record, wanted = record_of(PLANT, 40_000, rng, noise=0.1), true_moments(PLANT, CIRCLE)
    with pytest.warns(js.JaxsylvWarning, match="biased"):
        assert relative(js.moments(record, CIRCLE, 4).values, wanted) > 0.2
    found = js.moments(record, CIRCLE, 4, "instrumental")
    assert relative(found.values, wanted) < 0.02 and np.all(np.abs(found.values - wanted) < found.radius(0.999))
