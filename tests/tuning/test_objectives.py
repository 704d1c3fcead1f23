import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import jaxsylv as js
from jaxsylv.linalg import resolve_on_circle
from jaxsylv.systems import Matrices
from jaxsylv.tuning._interpolants import _solve_triangular_sylvester, triangularise
from jaxsylv.tuning._simulation import measure_simulation_error

MODEL = Matrices.of(js.plants.random(5, 2, 3, seed=1))


def test_the_simulation_error_ignores_initial_state_and_offsets_and_has_the_right_gradient(rng):
    u = rng.standard_normal((300, 2))
    y = scipy.signal.dlsim((*MODEL, 1), u, x0=rng.standard_normal(5))[1] + [3, -2, 1]
    assert measure_simulation_error(MODEL, u, y)[0] < 1e-20
    y += rng.standard_normal(y.shape)
    gradient = measure_simulation_error(MODEL, u, y)[1]
    for name, matrix in MODEL._asdict().items():
        change = 1e-6 * rng.standard_normal(matrix.shape)
        up, down = (measure_simulation_error(MODEL._replace(**{name: matrix + s * change}), u, y)[0] for s in (1, -1))
        assert np.sum(getattr(gradient, name) * change) == pytest.approx((up - down) / 2, rel=1e-5)


@pytest.mark.parametrize("radius", [0.0, 0.5, 1 - 1e-6])
def test_the_product_form_of_the_resolvent_matches_a_solve_however_slow_the_poles(radius):
    A = MODEL.A * radius / MODEL.radius
    nodes = np.exp(1j * np.r_[np.angle(np.linalg.eigvals(MODEL.A)), 0, 1, np.pi])
    wanted = MODEL.C @ np.linalg.inv(nodes[:, None, None] * np.eye(5) - A)
    np.testing.assert_allclose(jax.jit(resolve_on_circle)(A, MODEL.C, nodes), wanted, rtol=1e-7)


def test_the_padded_sylvester_equation_and_its_gradient_match_scipy(rng):
    S, L, change = 2 * np.eye(3) + rng.standard_normal((3, 3)) / 3, np.ones((2, 3)), rng.standard_normal((3, 3))
    A, B, C, _ = triangularise(MODEL)

    def reference(S):
        return np.sum((MODEL.C @ scipy.linalg.solve_sylvester(MODEL.A, -S, -MODEL.B @ L)) ** 2)

    def size(S, A, order):
        return ((C @ _solve_triangular_sylvester(A, order, S, jax.numpy.asarray(B @ L))).real ** 2).sum()

    value, gradient = jax.jit(jax.value_and_grad(size))(S, A, 5)
    assert value == pytest.approx(reference(S), rel=1e-10)
    difference = (reference(S + 1e-6 * change) - reference(S - 1e-6 * change)) / 2e-6
    assert np.sum(gradient * change) == pytest.approx(difference, rel=1e-6)
