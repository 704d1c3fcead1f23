from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxsylv as js
from truth import exo_record, exports_for_cuda, matrices, radius

TANK = js.StateSpace(0.95, 0.05, 1.0)
PI = js.StateSpace(1.0, -0.2, 1.0, -4.0)


def unstable_controller(rng):
    """Two integrators, an oscillator and an unstable pole, from two errors to two inputs."""
    A = np.diag([1.0, 1, 0.8, 0.8, 1.3])
    A[2, 3], A[3, 2] = 0.6, -0.6
    return js.StateSpace(A, rng.standard_normal((5, 2)), rng.standard_normal((2, 5)))


def test_a_pi_controller_saturates_without_winding_up():
    setpoint = np.full(300, 0.9)
    y, u = js.deploy(PI, (-1, 1)).simulate_loop(TANK, setpoint)
    wound, _ = js.deploy(PI, (-1, 1), anti_windup=0).simulate_loop(TANK, setpoint)
    assert u.max() == 1 and y.max() < 0.901 and abs(y[-1] - 0.9) < 1e-5 and wound.max() > 0.98
    assert js.deploy(PI, (-1, 1)).anti_windup.item() == pytest.approx(0.2 / 4, rel=0.01)


def test_the_loop_is_the_stated_equations_about_the_operating_point(rng):
    plant = js.StateSpace(0.95, 0.05, 1.0, 0.1)
    design = SimpleNamespace(
        controller=PI, anti_windup=[[0.3]], operating_point=SimpleNamespace(u=np.array([40.0]), y=np.array([7.0]))
    )
    deployed, setpoint, load = js.deploy(design, (38, 43)), 7 + 3 * rng.standard_normal(300), rng.standard_normal(300)
    y, u = (np.ravel(each) for each in deployed.simulate_loop(plant, setpoint, load))
    np.testing.assert_allclose(y - 7, plant.simulate(u - 40 + load).ravel(), atol=1e-12)
    np.testing.assert_allclose(deployed.simulate(y - setpoint).ravel(), u, atol=1e-12)
    integral, state = 0.0, None
    for error, applied in zip(y - setpoint, u, strict=True):
        wanted = 40 + integral - 4 * error
        integral += -0.2 * error + 0.3 * (np.clip(wanted, 38, 43) - wanted)
        state, stepped = deployed.step(state, error)
        assert [applied, stepped.item()] == pytest.approx([np.clip(wanted, 38, 43)] * 2)
    assert (u.min(), u.max()) == (38, 43)


def test_an_unstable_controller_stays_bounded_and_acts_the_same_in_any_units(rng):
    for trial in range(20):
        A, B, C, D = map(np.array, matrices(unstable_controller(rng)))
        if trial % 2:  # The first error does not reach the second input.
            B[1:, 0], C[1, 0] = 0, 0
        of_e, of_u, of_x = (10.0 ** rng.uniform(-4, 4, size) for size in (2, 2, 5))
        scaled = js.StateSpace(A * of_x[:, None] / of_x, B * of_x[:, None] / of_e, C * of_u[:, None] / of_x)
        one, other = js.deploy(js.StateSpace(A, B, C), (-1, 1)), js.deploy(scaled, (-of_u, of_u))
        assert radius(A - one.anti_windup @ C) < 1
        np.testing.assert_allclose(other.anti_windup * of_u / of_x[:, None], one.anti_windup, rtol=1e-5, atol=1e-7)
        u, e = rng.uniform(-1, 1, 2), rng.standard_normal(2)
        np.testing.assert_allclose(other.start(u * of_u, e * of_e) / of_x, one.start(u, e), rtol=1e-5, atol=1e-6)


def test_the_start_is_bumpless(rng):
    deployed = js.deploy(unstable_controller(rng), (0, 100), bias=[40, 50])
    assert deployed.step(None, [0, 0])[1].tolist() == [40, 50] and not deployed.start().any()
    np.testing.assert_allclose(deployed.step(deployed.start([20, 70], [1, -2]), [1, -2])[1], [20, 70], atol=1e-9)
    np.testing.assert_allclose(deployed.simulate(np.zeros((20, 2)), deployed.start([20, 170])), [[20, 100]] * 20, 1e-8)
    lead = js.deploy(js.StateSpace(0.5, 1.0, 2.0, 3.0))
    assert lead.step(lead.start(5, 1), 1)[1].item() == pytest.approx(5)


@pytest.mark.parametrize("states", [True, False])
def test_the_reactors_regulators_are_linear_within_limits_and_recover_from_them(states, rng):
    plant, S = js.plants.reactor()
    design = js.regulate(exo_record(plant, S, 60, rng, states=states)[0], S)
    omega = np.array([np.linalg.matrix_power(S, k) @ [1, 0, 1, 0] for k in range(900)])
    linear = np.asarray(js.close_loop(plant, design.controller).simulate(omega))
    np.testing.assert_allclose(np.hstack(js.deploy(design).simulate_loop(plant, None, omega)), linear, atol=1e-8)
    peaks, steady = np.abs(linear[:, 1:]).max(axis=0), np.abs(linear[-100:, 1:]).max(axis=0)
    limit = (peaks + steady) / 2
    e, u = js.deploy(design, (-limit, limit)).simulate_loop(plant, None, omega)
    assert np.any(np.abs(u) == limit) and np.abs(e[-50:]).max() < 1e-5


def test_it_is_traceable():
    def overshoot(gain):
        controller = js.StateSpace(1.0, -0.1 * gain, 1.0, -gain)
        return js.deploy(controller, (-1, 1)).simulate_loop(TANK, np.full(50, 0.5))[0].max()

    np.testing.assert_allclose(jax.jit(jax.vmap(overshoot))(np.array([4.0, 8]))[0], overshoot(4.0))
    assert exports_for_cuda(overshoot, 4.0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: js.deploy(PI, (1, -1)), "below its upper"),
        (lambda: js.deploy(PI, (np.nan, 1)), "below its upper"),
        (lambda: js.deploy(PI, 5), r"\(lower, upper\)"),
        (lambda: js.deploy(PI, ([0, 0], 1)), "2 entries"),
        (lambda: js.deploy(np.eye(2)), "Expected a StateSpace"),
        (lambda: js.deploy(js.StateSpace(1.0, 1.0, 0.0, 1.0), (0, 1)), "No anti-windup gain"),
        (lambda: js.deploy(PI).simulate_loop(TANK), "number of samples"),
        (lambda: js.deploy(PI).simulate_loop(js.StateSpace(0.5, 1, 1, -1), samples=3), "algebraic"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(js.InputError, match=words):
        call()
