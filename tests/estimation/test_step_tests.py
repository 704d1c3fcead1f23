"""Models from step tests, with no options, against the continuous process that made them."""

import numpy as np
import pytest
import scipy.signal
import step_tests
from step_tests import Path

import jaxsylv as js
from truth import outside

HEATER = Path(2.0, (120.0, 25.0), 37.0)


def bump(path, samples, rng, rest=0.1, noise=0.005):
    u = 5.0 * (np.arange(samples) >= rest * samples)
    return step_tests.log_test([[path]], u, 1.5 * path.settling / samples, rng, noise)


def covers(interval, value):
    return bool(np.all((interval.low <= value) & (value <= interval.high)))


def test_every_shape_is_found_and_the_gain_is_covered():
    trials = [step_tests.make(seed) for seed in range(2 * len(step_tests.SHAPES))]
    results = [js.reduce(each.record) for each in trials]
    errors = [trial.step_error(result.model) for trial, result in zip(trials, results, strict=True)]
    found = [(result.process()[0, 0], trial.paths[0][0]) for trial, result in zip(trials, results, strict=True)]
    assert np.median(errors) < 0.4 and max(errors) < 5
    assert all(path.integrating == truth.integrating for path, truth in found)
    assert sum(covers(path.gain, truth.gain) for path, truth in found) >= len(found) - 2
    assert all(each.linear and not each.warnings for each in results)


def test_the_figures_are_in_seconds_and_do_not_depend_on_the_rate(rng):
    for samples in (600, 60_000):
        result = js.reduce(bump(HEATER, samples, rng).record)
        path = result.process()[0, 0]
        assert path.gain.value == pytest.approx(2, rel=0.005) and path.dead_time.value == pytest.approx(37, abs=2)
        assert [each.value for each in path.time_constants] == pytest.approx([120, 25], abs=3)
    assert result.delay[0] > 2000 and result.model.rational.order == 2
    assert result.summary().split()[0] == "gain" and "not tested" in result.summary()


def test_the_nearest_lag_and_dead_time_follow_the_half_rule(rng):
    (path,) = js.reduce(bump(HEATER, 500, rng).record).process(lags=1).paths[0]
    (lag,) = path.time_constants
    assert path.gain.value == pytest.approx(2, rel=0.01) and path.error < 0.02
    assert path.dead_time.value + lag.value == pytest.approx(182, rel=0.03) and 45 < path.dead_time.value < 62


def test_the_continuous_model_comes_with_its_dead_time(rng):
    rational, dead_time = js.reduce(bump(HEATER, 300, rng, noise=0.0005).record).model.to_continuous()
    times = np.arange(500.0)
    assert np.ravel(dead_time) == pytest.approx(37, abs=0.5)
    assert np.allclose(scipy.signal.step(rational, T=times)[1], HEATER.step(times + 37), atol=0.01)


@pytest.mark.parametrize("fault", step_tests.FAULTS)
def test_a_spoiled_test(fault):
    trials = [step_tests.spoil(fault, seed) for seed in range(3)]
    errors = [each.step_error(js.reduce(each.record).model) for each in trials]
    assert np.median(errors) < {"slow sensor": 2, "historian": 1.5}.get(fault, 0.5)


def test_a_log_that_starts_at_the_move(rng):
    trial = bump(HEATER, 400, rng, rest=0)
    with pytest.raises(js.DataError, match="input_before"):
        js.reduce(trial.record)
    record = js.Record(trial.record.u, trial.record.y, dt=trial.record.dt, input_before=40)
    assert trial.step_error(js.reduce(record).model) < 0.5


def test_moments_leave_missing_readings_out(rng):
    plant = js.plants.two_modes()
    record = js.plants.experiment(plant, 400)
    y = np.where(rng.random(record.y.shape) < 0.02, np.nan, record.y)
    found = js.moments(js.Record(record.u, y), [1.0]).values
    assert np.allclose(found, plant.transfer(1.0), rtol=1e-6)


def test_an_integrator_under_feedback_is_reported_by_its_slope(rng):
    setpoint, noise = np.repeat(rng.choice([-1.0, 1], 12), 150), 0.01 * rng.standard_normal(1800)
    position, speed, u, y = 0.0, 0.0, np.zeros(1800), np.zeros(1800)
    for k in range(1800):
        y[k] = position + noise[k]
        u[k] = 1.5 * (setpoint[k] - y[k])
        position, speed = position + 0.04 * speed, 0.85 * speed + 0.15 * u[k]
    path = js.reduce(js.Record(u, y, dt=0.1)).process()[0, 0]
    assert path.integrating and path.gain.value == pytest.approx(0.4, rel=0.03)


def test_a_test_that_is_cut_short_says_that_its_gain_is_open(rng):
    path, u = Path(1.0, (3000.0,), 10.0), 1.0 * (np.arange(200) >= 20)
    found = js.reduce(step_tests.log_test([[path]], u, 1.0, rng, 0.02).record)
    gain = found.process()[0, 0]
    assert gain.gain.value == pytest.approx(1 / 3000, rel=0.1) if gain.integrating else found.warnings


def test_single_precision(rng):
    trial = bump(HEATER, 400, rng)
    result = js.reduce(js.Record(*(np.float32(each) for each in (trial.record.u, trial.record.y)), dt=trial.record.dt))
    assert result.model.A.dtype == np.float32 and trial.step_error(result.model) < 0.5


def test_each_path_of_a_column_has_its_own_gain_lag_and_dead_time():
    trial = step_tests.bump_in_turn(step_tests.COLUMN, 0)
    result, (gains, lags, dead_times) = js.reduce(trial.record), np.transpose(step_tests.COLUMN, (2, 0, 1))
    process = result.process()
    assert trial.step_error(result.model) < 1 and not any(each.resonances for row in process.paths for each in row)
    assert np.allclose(process.gain.value, gains, rtol=0.01) and np.allclose(
        process.dead_time.value, dead_times, atol=0.2
    )
    assert np.allclose(process.time_constants.value[..., 0], lags, rtol=0.03)
    assert "RGA" in result.summary() and "2.01 from u1" in result.summary()


def test_smooth_inputs_with_read_noise_keep_their_feedthrough(rng):
    paths = [[Path(1.0, (4.0,)), Path(-1.0, (12.0, 3.0))]]
    u, direct = np.c_[step_tests.wander(rng, 1500, 20), step_tests.wander(rng, 1500, 45)], []
    y = step_tests.respond(paths, u, 1.0)[:, 0] - 2.5 * u[:, 0]
    record = js.Record(u + 0.004 * rng.standard_normal(u.shape), y + 0.02 * rng.standard_normal(1500))
    for options in ({}, {"feedthrough": True}):
        result = js.reduce(record, **options)
        assert not result.feedback and not any("taken as zero" in each for each in result.warnings)
        direct.append(float(result.model.D[0, 0]))
    assert direct == pytest.approx([-2.5, -2.5], rel=0.15)


@pytest.mark.parametrize(("kind", "by"), [*zip(step_tests.BENDS, ["level", "direction", "level", "time"], strict=True)])
def test_a_bent_plant_is_named_and_its_gains_are_spanned(kind, by):
    trial = step_tests.bend(kind, 0)
    with pytest.warns(js.JaxsylvWarning, match=f"depends on the {by}"):
        result = js.reduce(trial.record)
    assert not result.linear and covers(result.intervals().gain, trial.paths[0][0].gain * np.array([0.85, 1.0]))
    assert js.plots.linearity(result).axes[0].get_ylabel().startswith("gain from")


def test_the_plot_lays_the_model_over_the_readings(rng):
    trial = bump(HEATER, 300, rng)
    readings, model = js.plots.fit(js.reduce(trial.record), trial.record).axes[0].lines
    truth = 20 + step_tests.respond(trial.paths, trial.record.u - 40, trial.record.dt)[:, 0]
    assert np.array_equal(readings.get_ydata(), trial.record.y[:, 0])
    assert np.allclose(model.get_ydata(), truth, atol=0.03)


def test_the_interval_allows_for_a_coarse_and_quiet_sensor(rng):
    record = bump(HEATER, 600, rng, noise=0.001).record
    result = js.reduce(js.Record(record.u, np.round(record.y / 0.9) * 0.9, dt=record.dt))
    gain = result.process()[0, 0].gain
    assert abs(gain.value - 2) > 0.01 and covers(gain, 2) and gain.high - gain.low < 0.4


def test_a_burst_of_noise_at_the_rise_does_not_decide_the_dead_time(rng):
    trial = bump(Path(2.0, (120.0,), 100.0), 3000, rng, noise=0.0005)
    kicks = rng.standard_normal(3000) * np.where(abs(np.arange(3000) - 680) < 60, 0.15, 0.01)
    y = trial.record.y[:, 0] + scipy.signal.lfilter([1], [1, -0.95], kicks)
    result = js.reduce(js.Record(trial.record.u, y, dt=trial.record.dt))
    assert result.criterion == "simulation" and trial.step_error(result.model) < 2


def test_feedthrough_behind_a_smooth_input_is_not_mimicked_by_quick_lags():
    for rng in map(np.random.default_rng, range(3)):
        u = np.c_[step_tests.wander(rng, 1700, 25), step_tests.wander(rng, 1700, 40)]
        y = 2.5 * u[:, 0] + step_tests.respond([[Path(-1.5, (4.0,)), Path(-1.0, (12.0, 4.0))]], u, 1.0)[:, 0]
        record = js.Record(u + 0.005 * rng.standard_normal(u.shape), y + 0.02 * rng.standard_normal(1700))
        assert js.reduce(record).model.D[0, 0] == pytest.approx(2.5, rel=0.15)


@pytest.mark.parametrize("name", step_tests.MEASURED)
def test_a_measured_step_test(name):
    (options, reference), path = step_tests.MEASURED[name], outside(f"steps/{name}")
    record = js.read_record(path, **options)
    times = np.arange(0, reference.settling, record.dt)[: record.samples]
    gap = np.abs(np.ravel(js.reduce(record).model.simulate(np.ones(len(times)))) - reference.step(times)).max()
    # That one reference starts 0.25° under the plant's rest, which is 7% of the step.
    assert gap < (0.2 if name.startswith("sbhs") else 0.1) * abs(reference.step(times)[-1])
