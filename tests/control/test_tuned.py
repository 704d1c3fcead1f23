"""The regulator on a known model, judged by simulating the loop with its exact dead times."""

import numpy as np
import pytest
import scipy.signal

import jaxsylv as js
from jaxsylv.control._exosystem import check_exosystem
from jaxsylv.control._forwarding import check_settings
from jaxsylv.control.regulators.tuned._dead_time import approximate_delay
from jaxsylv.control.regulators.tuned._on_model import (
    Model,
    ModelRegulator,
    assemble,
    choose_structure,
    judge_trial,
    make_tuner,
    measure_evidence,
)
from jaxsylv.core import on_host, replace, with_jax_arrays
from jaxsylv.systems import Matrices
from truth import matrices, radius

COLUMN = [[(1.28, 67, 4), (-1.89, 84, 12)], [(0.66, 44, 28), (-1.94, 58, 12)]]


def build_paths(table, dtype=float, measured=()):
    """A model from `(gain, lag, dead time)` for each output and input. An infinite lag makes the gain a slope."""
    gains, lags, delays = np.array(table, float).transpose(2, 0, 1)
    (outputs, inputs), poles = gains.shape, np.exp(-1 / lags.ravel())
    B = np.diag(gains.ravel() * np.where(poles == 1, 1, 1 - poles))
    C = np.kron(np.eye(outputs), np.ones((1, inputs)))
    plant = Matrices(np.diag(poles), B, C, 0 * C)
    if np.isinf(lags).all():  # The paths of one output share their integrator.
        plant = Matrices(np.eye(outputs), C @ B, np.eye(outputs), 0 * C)
    names = tuple(f"u{each}" for each in range(inputs)), tuple(f"y{each}" for each in range(outputs))
    copies = tuple(delays.ravel().astype(int).tolist()), tuple(range(inputs)) * outputs
    units = np.ones(inputs, dtype), np.ones(outputs, dtype)
    return Model(Matrices(*(each.astype(dtype) for each in plant)), *copies, *units, 1.0, *names, measured)


def design_on(model, noise=0.005, doubt=0.01, decay=None, slowest=None):
    """Its plausible plants differ by this `doubt` in gain and in dead time."""
    factors = 1 + doubt * np.random.default_rng(0).standard_normal((2, 80, len(model.delay)))
    factors[:, 0] = 1
    A, B, C, D = (np.repeat(each[None], 80, axis=0) for each in model.standard)
    draws = [(Matrices(A, B * factors[0][:, None], C, D), model.delay * factors[1], model.sources)]
    sizes = len(model.of_y), len(model.of_u) - len(model.measured)
    settings = on_host(check_settings(model.of_u.dtype, *sizes, decay, None, None, None, None))
    structure = choose_structure(model, check_exosystem([[1.0]]), settings)
    noise = np.full((len(model.of_u), len(model.of_y)), noise)
    tuner = make_tuner(model, structure, draws, noise, slowest or 3000)
    trial = tuner.search()
    design = ModelRegulator(**assemble(model, structure, trial.tuning, np.int32(judge_trial(trial)[0])))
    return with_jax_arrays(replace(design, **measure_evidence(tuner, trial, model.dt, 1.0)))


def run(table, controller, samples, load=0.0, setpoint=0.0, told=1.0, noise=0.0):
    """Outputs and driven inputs after steps in the setpoints and in a load on every input, by plain recursion."""
    gains, lags, delays = np.array(table, float).transpose(2, 0, 1)
    poles, late = np.exp(-1 / lags), delays.astype(int)
    (A, B, C, D), (outputs, inputs) = matrices(controller), gains.shape
    load, noise = np.broadcast_to(load, inputs), np.broadcast_to(noise, (samples, outputs))
    paths, state, u, y = 0 * gains, np.zeros(len(A)), np.zeros((samples + late.max(), inputs)), []
    for k in range(samples):
        y.append(paths.sum(axis=1))
        seen = np.r_[y[-1] + noise[k] - setpoint, told * load[len(C) :]][: B.shape[1]]
        u[k], state = load + np.pad(C @ state + D @ seen, (0, inputs - len(C))), A @ state + B @ seen
        paths = poles * paths + gains * np.where(poles == 1, 1, 1 - poles) * u[k - late, np.arange(inputs)]
    return np.array(y), u[:samples, : len(C)] - load[: len(C)]


def simc_error(gain, lag, delay):
    """The integrated load error of Skogestad's PI rule, with a closed-loop time of one dead time."""
    slope = gain if np.isinf(lag) else gain / lag
    return min(lag, 8 * (delay + 0.5)) * 2 * (delay + 0.5) * slope


@pytest.mark.parametrize("samples", [0, 3, 9, 250, 100_000])
def test_the_stand_in_for_a_dead_time_is_all_pass_and_has_its_phase(samples):
    system, angles = approximate_delay(samples, 8), np.geomspace(1e-3, 3, 50)
    low = np.exp(1j * angles / max(samples, 1))
    assert len(system.A) == min(samples, 8) and system.radius < 1
    assert np.allclose(np.abs(system.transfer(np.exp(1j * angles))), 1)
    assert np.allclose(system.transfer(low).ravel(), low**-samples, atol=1e-7)


@pytest.mark.parametrize("path", [(2, 400, 8), (0.02, np.inf, 12), (1, 30, 30), (-1, 8, 120)])
def test_a_load_is_rejected_about_as_well_as_by_a_pi_rule_and_the_figures_are_true(path):
    design = design_on(build_paths([[path]]))
    y, u = run([[path]], design.controller, 4096, load=1.0)
    assert np.abs(y).sum() < 2.2 * abs(simc_error(*path)) and design.controller.order <= 10
    peak = np.abs(np.fft.rfft(np.diff(1 + u[:, 0], prepend=0), 2**15)).max()
    assert peak < 2 and design.margins.peak_sensitivity == pytest.approx(peak, rel=0.01)
    errors = run([[path]], design.controller, 4096, setpoint=1.0)[0][:, 0] - 1
    assert design.overshoot == pytest.approx(max(100 * errors.max(), 0), abs=0.1) and design.overshoot < 20
    assert design.settling_time == np.flatnonzero(np.abs(errors) > 0.05)[-1] + 1
    assert np.abs(design.poles()).max() == pytest.approx(radius(js.close_loop(design.plant, design.controller).A))


def test_a_noisy_sensor_gets_a_gentler_loop_and_the_figure_is_true(rng):
    path, errors = [[(1, 300, 0)]], []
    for noise in (0.002, 0.05):
        design = design_on(build_paths(path), noise)
        moved = run(path, design.controller, 8000, noise=noise * rng.standard_normal((8000, 1)))[1].std()
        assert moved < 0.4 and design.input_noise[0] == pytest.approx(moved, rel=0.08)
        errors.append(np.abs(run(path, design.controller, 2000, load=1.0)[0]).sum())
    assert errors[1] > 10 * errors[0]


def test_a_plant_sampled_a_thousand_times_faster_gets_the_same_loop_with_as_few_states():
    slow, fast = (design_on(build_paths([[(1, 500 * rate, 100 * rate)]]), slowest=3000 * rate) for rate in (1, 1000))
    assert fast.controller.order == slow.controller.order and len(fast.poles()) < 30
    assert fast.settling_time == pytest.approx(1000 * float(slow.settling_time), rel=0.15)
    assert fast.margins.delay_margin == pytest.approx(1000 * float(slow.margins.delay_margin), rel=0.15)
    assert fast.pid.gain == pytest.approx(slow.pid.gain, rel=0.2)
    found = fast.transients(3)
    assert np.abs(found.outputs[0, : 90_000 // found.stride]).max() < 0.01 < 0.99 < found.outputs[0, -1, 0, 0] < 1.01


def test_each_path_may_have_its_own_dead_time():
    design = design_on(build_paths(COLUMN))
    y = run(COLUMN, design.controller, 2000, setpoint=np.array([1.0, 0]))[0]
    assert np.allclose(y[-1], [1, 0], atol=1e-6) and design.margins.peak_sensitivity < 2
    found = design.transients(1)
    assert np.allclose(found.outputs[0, :300, :, 0], y[: 300 * found.stride : found.stride], atol=2e-3)


def test_decay_bounds_every_pole_behind_a_dead_time_too():
    design = design_on(build_paths([[(1, 30, 14)]]), decay=0.92)
    assert radius(js.close_loop(design.plant, design.controller).A) < 0.92
    with pytest.raises(js.InputError, match="settling_time"):
        design_on(build_paths([[(1, 3000, 1400)]]), decay=0.9999)


def test_single_precision_gives_the_same_loop():
    single, double = (design_on(build_paths([[(1, 60, 20)]], dtype)) for dtype in (np.float32, float))
    assert single.controller.A.dtype == np.float32
    assert single.margins.peak_sensitivity == pytest.approx(float(double.margins.peak_sensitivity), rel=0.02)


@pytest.mark.parametrize("path", [(1, 200, 20), (0.01, np.inf, 20)])
def test_a_limited_input_does_not_wind_up(path):
    design = design_on(build_paths([[path]]))
    limit = 1.2 if np.isfinite(path[1]) else 0.1
    y, u = js.deploy(design, (-limit, limit)).simulate_loop(design.plant, np.ones(4000))
    assert np.mean(u[:300] == limit) > 0.9 and y.max() < 1.1 and y[-1, 0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("paths", "least", "most"),
    [
        ([(1, 40, 5), (2, 60, 15)], 0, 0.02),
        ([(1, 10, 100), (-1, 10, 112)], 0, 0.02),
        ([(0.02, np.inf, 4), (-0.03, np.inf, 10)], 0, 0.05),
        ([(1, 20, 60), (1, 20, 10)], 0.3, 0.7),
    ],
)
def test_feedforward_cancels_what_can_be_cancelled_and_says_what_remains(paths, least, most):
    design, step = design_on(build_paths([paths], measured=(1,))), np.array([0, 1.0])
    told, untold = (np.abs(run([paths], design.controller, 3000, step, told=each)[0]).sum() for each in (1, 0))
    (report,) = design.feedforward
    assert least <= told / untold <= most and report.remaining == pytest.approx(told / untold, abs=0.005)
    assert ("too late" in str(report)) == bool(least)
    (gain, lag, delay), (of_w, lag_of_w, delay_of_w) = paths
    (block,) = report.blocks
    assert block.gain == pytest.approx(-of_w / gain, rel=1e-3)
    if least:  # No causal input can act on the first 50 samples of this error, and it leaves hardly more.
        unavoidable = scipy.signal.lfilter([1 - np.exp(-1 / 20)], [1, -np.exp(-1 / 20)], np.ones(50)).sum()
        assert told < 1.25 * unavoidable
    else:
        assert block.delay + block.lag - block.lead == pytest.approx(
            delay_of_w - delay + (lag_of_w - lag if np.isfinite(lag) else 0), abs=0.5
        )
        assert report.remaining_with_blocks < 0.02


def test_a_measured_input_may_come_first_and_beside_two_loops():
    table = [[(0.8, 60, 30), *COLUMN[0]], [(1.2, 52, 14), *COLUMN[1]]]
    design = design_on(build_paths(table, measured=(0,)))
    assert design.controller.input_names == ("y0", "y1", "u0") and design.plant.input_names == ("u1", "u2", "u0")
    in_order, step = [[*row[1:], row[0]] for row in table], np.array([0, 0, 1.0])
    told, untold = (np.abs(run(in_order, design.controller, 2500, step, told=each)[0]).sum() for each in (1, 0))
    assert told < 0.25 * untold and design.feedforward[0].remaining == pytest.approx(told / untold, abs=0.01)
    assert np.allclose(design.closed_loop, js.close_loop(design.plant, design.controller).A)
