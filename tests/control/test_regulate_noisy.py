import functools

import control
import jax
import jax.numpy as jnp
import logs
import numpy as np
import pytest

import jaxsylv as js
from truth import exports_for_cuda, matrices, outside, radius, regulation, relative, simulate

CONSTANT = [[1.0]]


@functools.cache
def design(situation, seed=0):
    log = logs.make(situation, seed)
    return log, js.regulate(log.record, CONSTANT)


@pytest.mark.parametrize("situation", logs.INFORMATIVE)
def test_the_true_loop_is_robust_quick_and_small(situation):
    log, result = design(situation)
    assert logs.judge(log, result.controller).is_good(log.delay)
    assert result.controller.order <= log.delay + 8 and result.stable_share >= 0.98


@pytest.mark.parametrize("name", logs.HARD)
def test_hard_plants_are_regulated(name, rng):
    loop = logs.close(logs.HARD[name], js.regulate(logs.step_test(logs.HARD[name], rng), CONSTANT).controller)
    assert radius(loop.A) < 1 and np.allclose(logs.respond(loop, [1])[0], np.eye(len(loop.C)), atol=1e-7)


def test_the_reactor_under_its_sinusoids(rng):
    record, plant, S = logs.reactor_log(rng)
    slowest, error = regulation(plant, S, js.regulate(record, S).controller)
    assert slowest < 1 and error < 1e-7


def test_a_ramp_is_followed_without_error():
    log = logs.make("plain", 1)
    loop = logs.close(log.plant, js.regulate(log.record, [[1.0, 1], [0, 1]]).controller)
    ramp = np.arange(1500.0)[:, None]
    assert abs(simulate(loop, ramp)[0][-1] - ramp[-1]) < 1e-5


@pytest.mark.parametrize(("of_u", "of_y"), [(1e3, 1), (1, 1e-3), (-1e-3, 1e3)])
def test_the_loop_is_the_same_in_any_units(of_u, of_y):
    log, result = design("setpoint loop")
    scaled = js.regulate(js.Record(of_u * log.record.u, of_y * log.record.y), CONSTANT)
    points = np.exp([0.01j, 0.1j, 1j])
    assert (
        relative(logs.respond(scaled.controller, points) * of_y / of_u, logs.respond(result.controller, points)) < 1e-4
    )


@pytest.mark.parametrize("factor", [0.6, 3])
def test_the_settling_time_sets_the_speed(factor, rng):
    plant = logs.sampled([1], [40, 1], dt=2.0)
    record = logs.step_test(plant, rng)
    wanted = factor * float(js.regulate(record, CONSTANT).settling_time)
    steps = logs.steps_of(logs.close(plant, js.regulate(record, CONSTANT, settling_time=wanted).controller), 900)
    assert np.flatnonzero(abs(steps.ravel() - 1) > 0.05)[-1] + 1 == pytest.approx(wanted / 2, rel=0.15)


def test_a_speed_that_the_data_cannot_bear_is_backed_off_from():
    log = logs.make("dead time", 1)
    with pytest.warns(js.JaxsylvWarning, match="settl"):
        result = js.regulate(log.record, CONSTANT, settling_time=2)
    assert logs.judge(log, result.controller).peak < 2.1


def test_released_arguments_apply_to_this_route_too():
    log, usual = design("plain")
    decay = 0.95 * np.abs(usual.poles()).max()
    assert np.abs(js.regulate(log.record, CONSTANT, decay).poles()).max() <= decay
    for options in ({"method": "lmi"}, {"state_weight": 2.0, "input_weight": 3.0}, {"offsets": True}):
        assert logs.judge(log, js.regulate(log.record, CONSTANT, **options).controller).peak < 2.1


def test_a_log_with_no_response_supports_no_design(rng):
    record = js.Record(logs.binary(rng, 1000, 10), logs.slow_noise(rng, (1000, 1), 0.9))
    with pytest.raises(js.JaxsylvError, match="[Rr]ecord"):
        js.regulate(record, CONSTANT)
    failed = js.regulate(record, CONSTANT, throw=False)
    assert not failed.ok and np.isnan(failed.controller.C).all()


def test_the_margins_are_python_control_s():
    _, result = design("coloured")
    loop = -control.ss(*matrices(result.plant), 1) * control.ss(*matrices(result.controller), 1)
    angles = np.geomspace(1e-3, 3.1, 3000)
    gain, phase, nearest, *_ = control.stability_margins(control.frd(loop, angles))
    margins = result.margins
    found = [margins.gain_margin, margins.phase_margin, margins.peak_sensitivity]
    assert found == pytest.approx([gain, phase, 1 / nearest], rel=0.01)


@pytest.mark.parametrize("situation", ["plain", "dithered loop"])
def test_the_pid_is_what_its_parameters_say_and_as_robust(situation):
    log, result = design(situation)
    pid, points = result.pid, np.exp([0.003j, 0.03j, 0.3j])
    s = 1 - 1 / points
    law = pid.gain * (1 + 1 / (pid.integral_time * s) + pid.derivative_time * s / (1 + pid.derivative_time * s / 10))
    assert relative(-logs.respond(pid.controller, points).ravel(), law) < 1e-9
    assert logs.judge(log, pid.controller).peak < result.robust_peak + 0.1 and -1 < pid.loss < 1


def test_refit_under_jit_and_vmap_is_the_concrete_one(rng):
    log = logs.make("plain", 2, 400)
    result, y = js.regulate(log.record, CONSTANT), np.asarray(log.record.y)
    batch, points = y + 0.05 * y.std() * rng.standard_normal((3, *y.shape)), np.exp([0.05j])

    def study(y):
        again = result.refit(js.Record(log.record.u, y), throw=False)
        return again.controller, again.margins.peak_sensitivity

    controllers, peaks = jax.jit(jax.vmap(study))(batch)
    for index, each in enumerate(batch):
        traced, (concrete, peak) = jax.tree.map(lambda leaf: leaf[index], controllers), study(each)  # noqa: B023
        assert relative(logs.respond(traced, points), logs.respond(concrete, points)) < 1e-4
        assert peaks[index] == pytest.approx(float(peak), rel=1e-3)
        assert peak == pytest.approx(logs.judge(log, concrete).peak, rel=0.03)
    assert exports_for_cuda(study, jnp.asarray(y))


@pytest.mark.parametrize(
    ("name", "inputs", "outputs"),
    [("DCmotor_prbs_open_exp.csv", "u", "y"), ("dryer.dat", 1, 2), ("tclab_mimo_random.txt", "2,3", "4,5")],
)
def test_a_design_from_one_half_of_a_record_stabilises_the_other_half_s_model(name, inputs, outputs):
    record = js.read_record(outside(f"records/{name}"), inputs, outputs)
    halves = [record.window(0, record.samples // 2), record.window(record.samples // 2)]
    for one, other in (halves, halves[::-1]):
        controller = js.regulate(one, CONSTANT).controller
        loop = control.feedback(*(control.ss(*matrices(each), 1) for each in (js.reduce(other).model, controller)), 1)
        assert radius(loop.A) < 1


@pytest.mark.parametrize("seed", range(3))
def test_a_dead_time_that_the_log_leaves_open_is_named_and_borne(seed):
    log = logs.delayed_loop(seed, dithered=False)
    result = js.regulate(log.record, CONSTANT)
    assert logs.judge(log, result.controller).peak < 2.5
    assert abs(result.delay[0] - log.delay) <= 6 or any("leaves the dead time" in each for each in result.warnings)
