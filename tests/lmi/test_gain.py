import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxsylv.lmi import optimal_gain
from jaxsylv.lmi._gain import gain_layer


def problem(rng):
    return rng.standard_normal((5, 5)) / 2, rng.standard_normal((5, 2)), np.diag([1.0, 2, 3, 1, 1]), np.diag([1.0, 0.5])


@pytest.mark.parametrize("method", ["riccati", "lmi"])
def test_each_route_finds_scipys_gain_and_an_infeasible_member_spoils_no_other(method, rng):
    A, B, Q, R = (np.stack(each) for each in zip(*(problem(rng) for _ in range(8)), strict=True))
    A[3, 0], B[3, 0] = 1.5 * np.eye(5)[0], 0
    K, verified = jax.jit(jax.vmap(lambda *each: optimal_gain(*each, 0.9, method)))(A, B, Q, R)
    assert list(verified) == [index != 3 for index in range(8)]
    for index in np.flatnonzero(verified):
        a, b = A[index] / 0.9, B[index] / 0.9
        X = scipy.linalg.solve_discrete_are(a, b, Q[index], R[index])
        np.testing.assert_allclose(K[index], -np.linalg.solve(R[index] + b.T @ X @ b, b.T @ X @ a), atol=1e-7)


def test_gradients_through_large_cones_match_finite_differences_even_when_tiny(rng):
    A, B, Q, R = problem(rng)

    def size(A, scale):
        return scale * jnp.sum(optimal_gain(A, B, Q * A[0, 0] ** 2, R, 1.0, "lmi")[0] ** 2)

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(size)))(
        A + 1e-4 * np.array([0, 0, 1, -1])[:, None, None] * np.cos(A), np.array([1, 1e-12, 1, 1])
    )
    assert np.sum(gradients[0] * np.cos(A)) == pytest.approx(float(values[2] - values[3]) / 2e-4, rel=1e-5)
    np.testing.assert_allclose(gradients[1], 1e-12 * gradients[0], rtol=1e-6)


def test_the_callback_agrees_with_cvxpylayers_own_call(rng):
    A, B = 0.8 * np.linalg.qr(rng.standard_normal((2, 2)))[0], rng.standard_normal((2, 1))
    layer, F, weight = gain_layer(2, 1), np.hstack([A, B]), rng.standard_normal((2, 2))
    assert gain_layer(2, 1) is layer
    ours = jax.value_and_grad(lambda F: jnp.sum(weight * layer(F, jnp.eye(3), jnp.zeros((1, 1)), precise=True)[0]))(F)
    settings = {"eps": 1e-10, "mode": "dense"}
    theirs = jax.value_and_grad(
        lambda F: jnp.sum(weight * layer.layer(F, jnp.eye(3), jnp.zeros((1, 1)), solver_args=settings)[0])
    )(F)
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-7)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-5)
