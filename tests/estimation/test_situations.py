import functools

import logs
import numpy as np
import pytest

import jaxsylv as js
from truth import matrices, radius, relative, simulate

SEEDS = range(5)
MEDIANS = {
    "plain": 0.2,
    "coloured": 3.5,
    "setpoint loop": 7,
    "dithered loop": 13,
    "thermostat": 13,
    "drift": 3.5,
    "spikes": 0.3,
    "sentinel": 0.3,
    "clipped": 0.5,
    "frozen": 0.3,
    "dead time": 0.5,
    "impulse": 1,
}
TANK, RAMP = logs.quadruple_tank(), np.linspace(0, 5, 2000)


@functools.cache
def fit(situation, seed):
    log = logs.make(situation, seed)
    return log, js.reduce(log.record, order=log.plant.order, delay="auto" if log.delay else None)


@pytest.mark.parametrize("situation", logs.INFORMATIVE)
def test_the_step_response_is_right(situation):
    fits = [fit(situation, seed) for seed in SEEDS]
    assert np.median([logs.step_error(log, result.model) for log, result in fits]) < MEDIANS[situation]
    for log, result in fits:
        assert bool(result.feedback) == (situation in logs.LOOPS) and not np.any(result.model.D)
        assert abs(result.delay[0] - log.delay) <= 1 and result.order == log.plant.order + result.delay[0]
        assert situation != "plain" or not result.warnings


def test_the_gain_s_interval_covers_the_truth_and_is_not_idly_wide():
    fits = [fit(situation, seed) for situation in logs.INFORMATIVE for seed in SEEDS]
    value, low, high, truth = np.array([(*result.intervals().gain, log.gain) for log, result in fits]).T[0, 0]
    assert np.mean((low < truth) & (truth < high)) >= 0.85 and np.median((high - low) / 2 / abs(value - truth)) < 5


def test_the_order_and_the_dead_time_are_proposed():
    cases = [logs.make(situation, 7) for situation in logs.INFORMATIVE]
    results = [js.reduce(log.record) for log in cases]
    assert [result.delay[0] for result in results] == [log.delay for log in cases]
    right = [result.order == log.plant.order + log.delay for log, result in zip(cases, results, strict=True)]
    assert np.mean(right) >= 0.8


def test_with_an_order_alone_the_dead_time_is_named_and_not_added():
    log = logs.make("dead time", 0)
    with pytest.warns(js.JaxsylvWarning) as caught:
        result = js.reduce(log.record, order=2)
    words = " ".join(str(each.message) for each in caught)
    assert result.order == 2 and f"{log.delay}" in words and "delay=" in words


def test_each_input_gets_its_own_dead_time(rng):
    u = logs.binary(rng, 3300, 12, 2)
    y = simulate(TANK, np.c_[u[300:, 0], u[60:-240, 1]])[0]
    result = js.reduce(js.Record(u[300:], y + 0.02 * rng.standard_normal(y.shape)), order=4, delay="auto")
    assert result.delay == (0, 240) and relative(result.intervals().gain.value, logs.Log(None, TANK).gain) < 0.02


def test_several_loops_with_drift_and_mixed_faults(rng):
    law = logs.pi_law(1.0, 25, logs.binary(rng, 4000, 60, 2), np.zeros((4000, 2)))
    u, y = logs.run_loop(TANK, 0.1 * logs.slow_noise(rng, (4000, 2), 1) + 0.02 * rng.standard_normal((4000, 2)), law)
    for column, fault in [(0, "spikes"), (1, "frozen"), (1, "sentinel")]:
        logs.spoil(y[:, column], fault, rng)
    result = js.reduce(js.Record(u, y), order=4)
    assert {(each.column, each.kind) for each in result.faults} == {(2, "spike"), (3, "frozen"), (3, "sentinel")}
    assert len(result.feedback) == 2 and logs.step_error(logs.Log(None, TANK), result.model) < 5


def test_experiments_at_different_operating_points_share_a_model(rng):
    parts = [logs.step_test(TANK, rng, 400 + 50 * index) for index in range(3)]
    records = [js.Record(each.u + 7 * index, each.y - 4 * index) for index, each in enumerate(parts)]
    assert logs.step_error(logs.Log(None, TANK), js.reduce(records, order=4).model) < 2


def test_bad_samples_stay_if_asked_and_the_record_is_never_changed():
    log, screened = fit("spikes", 0)
    kept = js.reduce(log.record, order=log.plant.order, screen=False)
    assert not kept.faults and logs.step_error(log, kept.model) > 5 * logs.step_error(log, screened.model)
    assert np.array_equal(log.record.y, logs.make("spikes", 0).record.y)


@pytest.mark.parametrize(("direct", "option", "wanted"), [(0.3, None, 0.3), (0, None, 0), (0.3, False, 0)])
def test_feedthrough_follows_the_data_unless_it_is_given(direct, option, wanted, rng):
    record = logs.step_test(logs.sampled([1], [10, 1]), rng)
    D = js.reduce(js.Record(record.u, record.y + direct * record.u), order=1, feedthrough=option).model.D.item()
    assert pytest.approx(wanted, rel=0.02, abs=0) == D


def test_moments_under_feedback_are_the_plant_s():
    log = logs.make("setpoint loop", 0)
    points = np.exp([0.05j])
    assert relative(js.moments(log.record, points).values[0], logs.respond(log.plant, points)[0]) < 0.2
    assert not np.any(js.reduce(log.record, points).model.D)


@pytest.mark.parametrize("situation", ["drift", "dithered loop"])
def test_a_known_gain_is_imposed_on_the_model_and_its_draws(situation):
    log = logs.make(situation, 1)
    result = js.reduce(log.record, order=log.plant.order, dc_gain=log.gain)
    assert logs.respond(result.model, [1]).item() == pytest.approx(log.gain.item(), rel=1e-7)
    assert np.allclose(result.intervals().gain, log.gain, rtol=1e-3) and logs.step_error(log, result.model) < 3


def test_the_model_simulates_in_the_log_s_own_values():
    log, result = fit("plain", 0)
    y = np.asarray(log.record.y)
    assert np.sqrt(np.mean((result.simulate(log.record.u) - y)[200:] ** 2)) < 0.06 * y.std()


def test_draws_spread_as_the_estimates_of_repeated_experiments_do(rng):
    plant, u = logs.sampled([2], [40, 14, 1]), logs.binary(rng, 800, 15)
    y = simulate(plant, u)[0]
    records = [js.Record(u, y + 0.1 * rng.standard_normal(y.shape)) for _ in range(61)]
    result, points = js.reduce(records[0], order=2), np.exp([0, 0.1j, 0.5j])
    repeated = [logs.respond(result.refit(each).model, points) for each in records[1:]]
    A, B, C, D = matrices(result.draw(0, 300))
    drawn = [logs.respond(js.StateSpace(*each), points) for each in zip(A, B, C, D, strict=True)]
    assert np.allclose(np.std(drawn, axis=0) / np.std(repeated, axis=0), 1, atol=0.3)
    assert [mode.time_constant.value for mode in result.intervals().modes] == pytest.approx([10, 4], rel=0.1)


def test_intervals_widen_when_the_model_is_too_simple(rng):
    plant = logs.sampled([1], np.poly([-0.05, -0.1, -0.3]) / 0.0015)
    record = logs.step_test(plant, rng, noise=0.01)
    simple, right = (js.reduce(record, order=order) for order in (1, 3))
    widths = [(each.intervals().gain.high - each.intervals().gain.low).item() for each in (simple, right)]
    assert simple.criterion == "simulation" and widths[0] > 50 * widths[1]


def test_an_unstable_plant_with_a_disturbance_under_feedback(rng):
    plant, dither = logs.sampled([1], [20, 9, -1]), logs.binary(rng, 2000, 8)
    load = 0.03 * logs.slow_noise(rng, (2000, 1), 0.8)
    with pytest.warns(js.JaxsylvWarning, match="unstable"):
        result = js.reduce(js.Record(*logs.run_loop(plant, load, lambda time, y: dither[time] - 2.5 * y)), order=2)
    assert radius(result.model.A) == pytest.approx(radius(plant.A), abs=0.003)


def test_units_and_rounding_do_not_matter(rng):
    log, result = fit("coloured", 2)
    u, y = np.asarray(log.record.u), np.asarray(log.record.y)
    again = js.reduce(js.Record(1e-5 * u, 1e4 * y * (1 + 1e-12 * rng.standard_normal(y.shape))), order=log.plant.order)
    assert relative(logs.steps_of(again.model, 100) / 1e9, logs.steps_of(result.model, 100)) < 1e-5


def test_single_precision_and_short_records(rng):
    plant = logs.sampled([1], [12, 7, 1])
    record, short = logs.step_test(plant, rng), logs.step_test(plant, rng, 60, 0.02, 5)
    single = js.reduce(js.Record(*(np.asarray(each, np.float32) for each in (record.u, record.y))), order=2)
    assert logs.step_error(logs.Log(None, plant), single.model) < 0.5
    assert logs.step_error(logs.Log(None, plant), js.reduce(short, order=2).model) < 5


def test_the_summary_leads_with_the_plant_and_then_the_log():
    lines = fit("spikes", 1)[1].summary().splitlines()
    assert "gain" in lines[0].lower() and any("spike" in line for line in lines[2:])


@pytest.mark.parametrize(("drift", "order"), [(RAMP, None), (RAMP, 2), (3 * np.exp(-RAMP / 2), 2)])
def test_a_smooth_drift_takes_no_state(drift, order, rng):
    plant = logs.sampled([1], [40, 14, 1])
    record = logs.step_test(plant, rng)
    result = js.reduce(js.Record(record.u, record.y + drift[:, None]), order=order)
    assert result.order == 2 and logs.step_error(logs.Log(None, plant), result.model) < 1


def test_dead_time_is_found_under_feedback():
    log = logs.delayed_loop(0, dithered=True)
    result = js.reduce(log.record)
    assert result.feedback and abs(result.delay[0] - log.delay) <= 2 and logs.step_error(log, result.model) < 13


def test_a_noisy_record_that_blows_up_gives_the_unstable_pole(rng):
    plant, u = js.StateSpace([[1.05, 0.1], [0, 0.7]], [0, 1.0], [1.0, 0]), rng.standard_normal((300, 1))
    record = js.Record(u, simulate(plant, u)[0] + 0.01 * rng.standard_normal((300, 1)))
    assert radius(js.reduce(record, order=2).model.A) == pytest.approx(1.05, abs=1e-4)
