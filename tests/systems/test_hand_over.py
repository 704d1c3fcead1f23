"""Taking over from manual, bad readings, dead time and feedforward, through whole transients."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import jaxsylv as js
from jaxsylv.systems import DelayedSystem

PI = js.StateSpace(1.0, -0.2, 1.0, -4.0)


def controller_with(integrators, outputs, errors, rng, slowest=0.999):
    """Integrators beside stable poles, fast and slow, in mixed coordinates."""
    A = scipy.linalg.block_diag(integrators, np.diag([slowest, 0.9, 0.5, -0.3]))
    B, C = rng.standard_normal((len(A), errors)), rng.standard_normal((outputs, len(A)))
    B *= np.r_[np.full(len(integrators), 0.01), 1 - slowest, 0.1, 0.5, 1][:, None]
    mixing = np.linalg.qr(rng.standard_normal(A.shape))[0]
    return js.StateSpace(mixing @ A @ mixing.T, mixing @ B, C @ mixing.T, rng.standard_normal((outputs, errors)))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("outputs", "errors"), [(1, 1), (2, 2), (1, 2)])
def test_under_a_constant_error_only_the_integrators_move(outputs, errors, seed):
    rng = np.random.default_rng(seed)
    controller = controller_with(np.eye(outputs), outputs, errors, rng)
    A, B, C, D = map(np.asarray, (controller.A, controller.B, controller.C, controller.D))
    u, e = rng.uniform(20, 80, outputs), rng.standard_normal(errors)
    right, left = (scipy.linalg.null_space(each - np.eye(len(A)), 1e-9) for each in (A, A.T))
    slope = C @ right @ np.linalg.solve(left.T @ right, left.T @ B @ e)
    deployed = js.deploy(controller, bias=40)
    found = deployed.simulate(np.tile(e, (300, 1)), deployed.start(u, e))
    np.testing.assert_allclose(found, u + np.arange(300)[:, None] * slope, atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_two_integrators_in_series_start_a_parabola(seed):
    rng = np.random.default_rng(seed)
    deployed = js.deploy(controller_with([[1, 0.01], [0, 1]], 1, 1, rng, slowest=0.98))
    u = np.ravel(deployed.simulate(np.full(300, 2.0), deployed.start(55, 2)))
    np.testing.assert_allclose(u, 55 + np.diff(u, 2)[-1] * np.arange(300) * np.arange(-1, 299) / 2, atol=1e-5)


def test_a_running_controller_with_a_spare_output_is_started_where_it_is(rng):
    deployed = js.deploy(controller_with(np.eye(1), 2, 1, rng, slowest=0.95))
    running = np.asarray(deployed.simulate(np.full(700, 2.0)))[600:]
    np.testing.assert_allclose(deployed.simulate(np.full(100, 2.0), deployed.start(running[0], 2)), running, atol=1e-4)


def test_a_slow_pid_is_deployed_in_single_precision():
    with jax.enable_x64(False):
        pid = js.StateSpace(*map(np.float32, ([[1, 0], [0, 0.999]], [1, 1], [-2e-5, 0.02], -22)))
        deployed = js.deploy(pid, (0, 100), bias=40)
        u = np.ravel(deployed.simulate([-2.0] * 200, deployed.start(55, -2)))
    np.testing.assert_allclose(u, 55 + 4e-5 * np.arange(200), atol=1e-3)


def test_the_start_does_not_depend_on_the_anti_windup_gain(rng):
    controller = controller_with(np.eye(1), 1, 1, rng)
    np.testing.assert_allclose(*(js.deploy(controller, anti_windup=each).start(55, 2) for each in (None, np.zeros(5))))


def test_a_regulator_and_its_pid_take_over_below_the_setpoint_without_a_dip(rng):
    plant = js.StateSpace.from_scipy(scipy.signal.lti([], [-0.05] * 3, 0.05**3), 1.0)
    u = np.repeat(rng.choice([-5.0, 5], 30), 60)
    y = np.ravel(plant.simulate(u)) + 0.02 * rng.standard_normal(len(u))
    design = js.regulate(js.Record(u + 50, y + 20, dt=1.0), js.exosystem(1.0, constant=True))
    rest = np.linalg.solve(np.eye(3) - plant.A, plant.B[:, 0])
    for controller in (design, design.pid):
        deployed = js.deploy(controller, (0, 100))
        x0, level = rest * (55 - deployed.bias), 0 if deployed.level is None else deployed.level[0]
        start = level + 55 - deployed.bias[0]
        y, u = deployed.simulate_loop(plant, np.full(900, start + 2), x0=x0, state=deployed.start(55, -2))
        y, u, start = np.ravel(y), np.ravel(u), float(start)
        assert u[0] == pytest.approx(55) and u.min() > 55 - 1e-6 and y.min() > start - 1e-6
        assert u[2] - u[1] == pytest.approx(u[1] - u[0], rel=0.05) and y[-1] == pytest.approx(start + 2, abs=0.02)


def test_a_bad_reading_under_jit_holds_the_output_that_is_passed():
    deployed = js.deploy(PI, bias=40)
    state, u = deployed.step(deployed.start(55, np.nan), 1)
    after, held = jax.jit(deployed.__class__.step)(deployed, state, np.nan, u)
    assert (u, held, after) == (pytest.approx(51), u, state)
    assert jax.jit(deployed.__class__.step)(deployed, state, np.nan)[1] == pytest.approx(54.8)
    slope = jax.grad(lambda gain: js.deploy(js.StateSpace(1.0, 0.5, 1.0, gain)).simulate([1, np.nan, 2]).sum())(3.0)
    assert slope == pytest.approx(1 + 1 + 2)


def test_a_design_that_failed_under_a_transformation_still_gives_nan():
    run = jax.jit(lambda C: js.deploy(js.StateSpace(1.0, 1.0, C, 1.0), (0, 1)).simulate(np.ones(3)))
    assert np.isnan(run(0.0)[1:]).all() and np.isnan(run(np.nan)).all()


def test_a_plant_with_dead_times_is_simulated_without_its_delay_lines(rng):
    rational = js.StateSpace(np.diag([0.9, 0.8]), rng.uniform(0, 0.1, (2, 4)), [1, 1], [0, 0.1, 0.2, 0.3])
    plant, deployed = DelayedSystem(rational, (3, 0, 5, 0), (0, 0, 1, 1)), js.deploy(PI, (-1, 1))
    signals = rng.standard_normal((2, 80))
    np.testing.assert_allclose(
        *(deployed.simulate_loop(each, *signals) for each in (plant, plant.expand())), atol=1e-12
    )
    y, _ = deployed.simulate_loop(DelayedSystem(js.StateSpace(0.5, 0.5, 1.0), [30_000]), np.ones(30_010))
    assert np.flatnonzero(y)[0] == 30_001


@pytest.mark.parametrize("measures", [None, "e", "ew"])
def test_feedforward_takes_the_disturbance_as_it_is_measured(measures):
    room = js.StateSpace(0.9, [0.05, 0.1], 1.0, input_names=["outside", "heater"])
    design = SimpleNamespace(
        controller=js.StateSpace(1.0, [-0.2, 0], 1.0, [-2, -0.5], input_names=["e", "outside"], output_names="heater"),
        measures=measures,
        measured=("outside",),
        measured_point=np.array([12.0]),
        operating_point=SimpleNamespace(u=np.array([40.0]), y=np.array([21.0])),
    )
    deployed, outside = js.deploy(design, (0, 100)), 12 + 5 * np.sin(np.arange(100) / 7)
    for plant in (room, js.StateSpace(0.9, [0.1, 0.05], 1.0)):
        y, u = deployed.simulate_loop(plant, disturbance=outside)
        np.testing.assert_allclose(np.c_[y, u], np.c_[np.full(100, 21), 40 - (outside - 12) / 2], atol=1e-12)
    assert deployed.step(None, [0, 12])[1] == 40
    np.testing.assert_allclose(deployed.simulate([[-1, 2]] * 3, deployed.start(55, [-1, 2])).ravel(), [55, 55.2, 55.4])
    with pytest.raises(js.InputError, match="needs 2: heater, outside"):
        deployed.simulate_loop(js.StateSpace(0.9, 0.1, 1.0), samples=5)
