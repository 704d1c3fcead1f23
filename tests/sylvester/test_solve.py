import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jaxsylv as js
from truth import directional_derivatives, exports_for_cuda, matrices, record_of, relative

A1 = np.array([[1.5, 1, 0], [0, 1.5, 0], [0, 0, -1.7]])
C1 = np.array([[1.0, 0, 1], [0, 2, -1]])
PLANT = js.plants.random(4, 2)


def truth(plant, A1=A1, C1=C1):
    A, B, _, _ = matrices(plant)
    return scipy.linalg.solve_sylvester(A, -A1, -B @ C1)


def noisy(rng, samples=30, size=0.05):
    record = record_of(PLANT, samples, rng, states=True)
    return js.Record(record.u, x=record.x + size * rng.standard_normal(record.x.shape))


@given(
    st.integers(0, 2**31), st.sampled_from([0.5, 1.3]), st.sampled_from(["least_squares", "min_norm", "instrumental"])
)
def test_clean_data_with_offsets_and_wild_scales(seed, radius, estimator):
    rng = np.random.default_rng(seed)
    plant, units = js.plants.random(4, 2, radius=radius, seed=rng), np.array([1e-6, 1, 1e6, 1])
    record = record_of(plant, 150, rng, states=True)
    found = js.solve_sylvester(js.Record(record.u + 3, x=(record.x - 5) * units), A1, C1, estimator)
    assert relative(found.theta / units[:, None], truth(plant)) < 1e-9


@pytest.mark.parametrize("estimator", ["least_squares", "min_norm", "instrumental"])
def test_the_weights_satisfy_the_equations_as_printed(estimator, rng):
    record = noisy(rng, 60)
    found = js.solve_sylvester(record, A1, C1, estimator, weights=True)
    before, after, U, G = record.x[:-1].T, record.x[1:].T, record.u.T, found.weights
    np.testing.assert_allclose(after @ G, before @ G @ A1, atol=1e-10)
    np.testing.assert_allclose(U @ G, C1, atol=1e-10)
    np.testing.assert_allclose(before @ G, found.theta, atol=1e-10)


def test_the_estimators_are_what_they_claim(rng):
    record = noisy(rng)
    before, after, U = np.asarray(record.x[:-1]).T, np.asarray(record.x[1:]).T, np.asarray(record.u).T
    identity = np.eye(3)
    system = np.vstack([np.kron(after, identity) - np.kron(before, A1.T), np.kron(U, identity)])
    least = (np.linalg.pinv(system) @ np.r_[np.zeros(12), C1.ravel()]).reshape(-1, 3)
    assert relative(js.solve_sylvester(record, A1, C1, "min_norm", weights=True, offsets=False).weights, least) < 1e-9
    A, B = np.hsplit(after @ np.linalg.pinv(np.vstack([before, U])), [4])
    assert (
        relative(js.solve_sylvester(record, A1, C1, offsets=False).theta, scipy.linalg.solve_sylvester(A, -A1, -B @ C1))
        < 1e-10
    )


def test_instruments_remove_the_bias_of_state_noise(rng):
    record = noisy(rng, 40_000, 0.7)
    errors = [
        relative(js.solve_sylvester(record, A1, C1, name).theta, truth(PLANT))
        for name in ("least_squares", "instrumental")
    ]
    assert errors[1] < 0.02 < errors[0]


def test_both_systems_unknown_and_the_least_length(rng):
    x1 = np.array([np.linalg.matrix_power(A1, k) @ np.ones(3) for k in range(6)])
    with pytest.warns(js.JaxsylvWarning, match="least length"):
        found = js.solve_sylvester(record_of(PLANT, 6, rng, states=True), x1=x1, y1=x1[:-1] @ C1.T)
    assert relative(found.theta, truth(PLANT)) < 1e-9
    with pytest.raises(js.DataError, match="there are 5, but 7 are needed"):
        js.solve_sylvester(record_of(PLANT, 5, rng, states=True), A1, C1)
    with pytest.raises(js.DataError, match="does not visit"):
        js.solve_sylvester(record_of(PLANT, 6, rng, states=True), x1=x1 * [1, 1, 0], y1=x1[:-1] @ C1.T)


def test_a_shared_eigenvalue_and_a_dead_input_fail(rng):
    record = record_of(
        js.StateSpace(np.diag([1.5, 0.1, 0.2, 0.3]), np.arange(8.0).reshape(4, 2) + 1, np.ones(4)), 30, rng, states=True
    )
    with pytest.raises(js.DataError, match="on a pole"):
        js.solve_sylvester(record, A1, C1)
    u = np.asarray(record.u) * [1, 0]
    failed = js.solve_sylvester(js.Record(u, *PLANT.simulate(u, return_states=True)), A1, C1, throw=False)
    assert failed.status == js.Status.NOT_EXCITED and not failed.ok and np.isnan(failed.theta).all()


@pytest.mark.parametrize("estimator", ["least_squares", "min_norm"])
def test_gradients_and_cuda(estimator, rng):
    record = noisy(rng)

    def size(both):
        return jnp.sum(js.solve_sylvester(js.Record(record.u, x=both[3:]), both[:3, :3], C1, estimator).theta ** 2)

    both = np.vstack([np.pad(A1, ((0, 0), (0, 1))), record.x])
    exact, numerical = directional_derivatives(size, both, rng.standard_normal(both.shape))
    assert exact == pytest.approx(numerical, rel=1e-6)
    assert exports_for_cuda(size, both) and exports_for_cuda(jax.vmap(jax.grad(size)), np.stack([both] * 2))
