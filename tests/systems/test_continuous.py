import control
import jax
import numpy as np
import pytest
import scipy.signal

import jaxsylv as js
from truth import directional_derivatives, matrices

A, B, C, D = np.array([[0, 3.0], [-3, -1]]), np.array([[0, 1.0], [2, 0.5]]), np.array([[1, 0.2]]), np.array([[0.1, 0]])
OMEGA = np.array([0.0, 0.7, 3, 11])


@pytest.fixture
def system():
    return js.StateSpace(A, B, C, D, dt=0, input_names=["left", "right"])


def test_response_poles_and_converters(system):
    peer = control.ss(A, B, C, D)
    np.testing.assert_allclose(system.frequency_response(OMEGA), np.moveaxis(peer(1j * OMEGA), -1, 0))
    np.testing.assert_allclose(np.sort_complex(system.poles()), np.sort_complex(peer.poles()))
    assert system.to_control().isctime(strict=True) and system.to_scipy().dt is None
    others = system.to_scipy(), system.to_continuous()
    for back in (js.StateSpace.from_control(system.to_control()), *map(js.StateSpace.from_scipy, others)):
        assert (back.dt, back.input_names) == (0, ("left", "right"))
        assert all(np.array_equal(*pair) for pair in zip(matrices(back), matrices(system), strict=True))


@pytest.mark.parametrize("method, theirs", [("zoh", "zoh"), ("tustin", "bilinear")])
def test_sampling_agrees_with_scipy(system, method, theirs):
    wanted = js.StateSpace(*scipy.signal.cont2discrete((A, B, C, D), 0.1, theirs)).frequency_response(OMEGA)
    np.testing.assert_allclose(system.sample(0.1, method).frequency_response(OMEGA), wanted)
    traced = jax.jit(lambda each: each.sample(0.1, method))(system)
    np.testing.assert_allclose(traced.frequency_response(OMEGA), wanted)


@pytest.mark.parametrize("tenths", [3, 10, 27, 30])
def test_a_dead_time_is_sampled_exactly(system, tenths, rng):
    u = rng.standard_normal((20, 2))
    fine = np.vstack([np.zeros((tenths, 2)), np.repeat(u, 10, axis=0)])[:200]
    late = js.StateSpace(A, B, C, D, 0, dead_time=0.01 * tenths)
    np.testing.assert_allclose(late.sample(0.1).simulate(u), system.sample(0.01).simulate(fine)[::10], atol=1e-12)


@pytest.mark.parametrize("order", [1, 4, 9])
def test_pade_agrees_with_python_control(system, order):
    late = js.StateSpace(A, B, C, D, 0, dead_time=0.3)
    plain = np.asarray(system.frequency_response(OMEGA))
    np.testing.assert_allclose(late.frequency_response(OMEGA), plain * np.exp(-0.3j * OMEGA)[:, None, None])
    factor = control.tf(*control.pade(0.3, order))(1j * OMEGA)
    np.testing.assert_allclose(late.pade(order).frequency_response(OMEGA), plain * factor[:, None, None], atol=1e-12)


def test_h2_error(system, rng):
    def error(change):
        return js.h2_error(js.StateSpace(A + change, B, C, D, 0), system)

    change, reference = 0.1 * rng.standard_normal((2, 2)), control.ss(A, B, C, 0 * D)
    wanted = control.norm(control.ss(A + change, B, C, 0 * D) - reference) / control.norm(reference)
    assert error(change) == pytest.approx(wanted)
    exact, numerical = directional_derivatives(error, change, np.eye(2))
    assert exact == pytest.approx(numerical, rel=1e-5)
    assert error(np.eye(2)) == js.h2_error(js.StateSpace(A, B, C, 2 * D, 0), system) == np.inf


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("dead_time", [None, 0.25])
def test_saving(tmp_path, suffix, dead_time):
    system = js.StateSpace(A, B, C, D, 0, dead_time=dead_time)
    js.save(tmp_path / f"model{suffix}", system)
    back = js.load(tmp_path / f"model{suffix}")
    assert back.dt == 0
    np.testing.assert_array_equal(back.frequency_response(OMEGA), system.frequency_response(OMEGA))


def test_what_needs_a_sampled_system_says_how_to_get_one(system, tmp_path):
    for call in (
        lambda: system.simulate(np.ones((5, 2))),
        lambda: system.step(None, [1, 1]),
        lambda: js.deploy(system),
        lambda: js.save(tmp_path / "model.c", system),
        lambda: js.StateSpace(A, B, C, D, 0.1, dead_time=1),
        js.StateSpace(A, B, C, D, 0, dead_time=1).to_control,
    ):
        with pytest.raises(js.InputError, match=r"sample\(dt\)"):
            call()
