import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxsylv.core import held_fixed, namespace
from jaxsylv.linalg import Quadratic, differentiate_optimum, minimise

TIME = np.linspace(0, 3, 30)
Y = 2 * np.exp(-1.3 * TIME) + 0.2 * np.cos(7 * TIME)


def linearise(y, point):
    xp = namespace(y, point)
    decay = xp.exp(-point[1] * TIME)
    error, jacobian = y - point[0] * decay, xp.stack([decay, -point[0] * TIME * decay])
    return Quadratic(error @ error, jacobian @ error, jacobian @ jacobian.T)


def fit(y):
    found = minimise(linearise, held_fixed(y), np.array([1.0, 4.0]), 60, 1e-20).point
    return differentiate_optimum(lambda point: linearise(y, point).slope, found)


def test_the_optimum_is_scipy_s():
    wanted = scipy.optimize.least_squares(lambda p: Y - p[0] * np.exp(-p[1] * TIME), [1, 4], ftol=1e-14, xtol=1e-14).x
    assert fit(Y) == pytest.approx(wanted, rel=1e-6) and jax.jit(fit)(Y) == pytest.approx(wanted, rel=1e-6)


def test_first_and_second_derivatives_are_those_of_the_optimum():
    def rate(size):
        return fit(Y + size * TIME)[1]

    low, middle, high = map(rate, (-1e-3, 0.0, 1e-3))
    assert jax.jit(jax.grad(rate))(jnp.zeros(())) == pytest.approx((high - low) / 2e-3, rel=1e-4)
    assert jax.jit(jax.hessian(rate))(jnp.zeros(())) == pytest.approx((high - 2 * middle + low) / 1e-6, rel=1e-2)
