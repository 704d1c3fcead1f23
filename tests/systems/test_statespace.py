import control
import numpy as np
import pytest
import scipy.signal

import jaxsylv as js
from truth import matrices


@pytest.fixture
def system():
    names = {"input_names": ["valve", "pump"], "output_names": ["a", "b", "level"]}
    return js.StateSpace(*matrices(js.plants.random(4, 2, 3)), dt=0.2, **names)


def test_simulation_stepping_and_response_agree_with_the_libraries(system, rng):
    u, x0 = rng.standard_normal((30, 2)), rng.standard_normal(4)
    wanted = scipy.signal.dlsim(system.to_scipy(), u, x0=x0)[1]
    np.testing.assert_allclose(system.simulate(u, x0), wanted, atol=1e-12)
    state = x0
    for row, output in zip(u, wanted, strict=True):
        state, y = system.step(state, row)
        np.testing.assert_allclose(y, output, atol=1e-12)
    response = system.to_control()(np.exp(0.2j * np.array([0.5, 3])))
    np.testing.assert_allclose(system.frequency_response([0.5, 3]), np.moveaxis(response, -1, 0))
    np.testing.assert_allclose(np.sort_complex(system.poles()), np.sort_complex(system.to_control().poles()))


def test_conversions_keep_matrices_sample_time_and_names(system):
    assert system.to_control().input_labels == ["valve", "pump"]
    for back in (js.StateSpace.from_control(system.to_control()), js.StateSpace.from_scipy(system.to_scipy())):
        assert (back.dt, back.input_names, back.output_names) == (0.2, system.input_names, system.output_names)
        assert all(np.array_equal(*pair) for pair in zip(matrices(back), matrices(system), strict=True))


def test_continuous_time_there_and_back():
    integrator = control.ss([[0, 1], [0, -2]], [[0], [1]], [[1, 0]], 0)
    sampled = js.StateSpace.from_control(integrator, dt=0.1)
    np.testing.assert_allclose(sampled.B, control.c2d(integrator, 0.1).B)
    np.testing.assert_allclose(sampled.to_continuous().A, integrator.A, atol=1e-12)
    np.testing.assert_allclose(sampled.to_continuous().B, integrator.B, atol=1e-12)
    with pytest.raises(js.DesignError, match="negative"):
        js.StateSpace(-0.5, 1, 1).to_continuous()


def test_bad_arguments_are_named(system):
    with pytest.raises(js.InputError, match="transposed"):
        system.simulate(np.zeros((2, 30)))
    with pytest.raises(js.InputError, match="transfer"):
        system.frequency_response([1j])
    with pytest.raises(js.InputError, match="B has shape"):
        js.StateSpace(np.eye(2), np.ones((3, 1)), np.ones((1, 2)))
