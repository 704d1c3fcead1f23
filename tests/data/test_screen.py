import logs
import numpy as np
import pytest
import scipy.signal

import jaxsylv as js
from jaxsylv.core import on_host
from jaxsylv.screening import screen_records
from truth import simulate

PLANT = logs.sampled([1], [40, 14, 1])


def screen(u, y=None):
    return screen_records(on_host([u if y is None else js.Record(u, y)]), False)


def rows_of(screening, column=None):
    faults = [each for each in screening.faults if column in (None, each.column)]
    return {row for each in faults for stretch in each.rows for row in range(*stretch)}


def noisy(plant, u, rng, noise=0.03):
    y = simulate(plant, u)[0]
    return y + noise * y.std(axis=0) * rng.standard_normal(y.shape)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("fault", "kind"), [("spikes", "spike"), ("sentinel", "sentinel"), ("clipped", "clipped"), ("frozen", "frozen")]
)
def test_bad_samples_are_named_by_kind_channel_and_row(fault, kind, seed):
    log = logs.make(fault, seed)
    found = screen(log.record)
    assert {(each.kind, each.channel) for each in found.faults} == {(kind, log.record.output_names[0])}
    assert rows_of(found) >= set(log.spoilt) and len(rows_of(found)) <= 1.6 * len(log.spoilt)
    assert not found.feedback.controlled and f"{log.record.output_names[0]!r}" in found.warnings[0]


def test_a_spike_on_an_input_is_put_on_the_input(rng):
    u = logs.binary(rng, 1500, 12)
    y = noisy(PLANT, u, rng)
    u[[300, 900], 0] = 60, -9999
    found = screen(u, y)
    assert rows_of(found, 0) == {300, 900} and not rows_of(found, 1)


INPUTS = {
    "binary": lambda rng: logs.binary(rng, 2000, 40),
    "white": lambda rng: rng.standard_normal((2000, 1)),
    "smooth": lambda rng: logs.slow_noise(rng, (2000, 1), 0.95),
    "long rests": lambda rng: np.r_[np.zeros((500, 1)), logs.binary(rng, 900, 30), np.zeros((600, 1))],
    "few steps": lambda rng: rng.uniform(-1, 1, (5, 1)).repeat(400, axis=0),
    "sweep": lambda rng: scipy.signal.chirp(np.arange(2000), 0.001, 2000, 0.1)[:, None],
    "pulses": lambda rng: 1.0 * (np.arange(2000) % 300 == 20)[:, None],
}


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize("name", INPUTS)
def test_sound_open_loop_logs_raise_no_alarm(name, coarse, rng):
    u = INPUTS[name](rng)
    y = noisy(PLANT, u, rng, 0.003 if coarse else 0.03)
    assert not screen(u, np.round(30 * y / np.ptp(y)) if coarse else y).warnings


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("situation", ["plain", "coloured", "drift", "dead time", "impulse", *logs.LOOPS])
def test_feedback_is_found_where_there_is_some(situation, seed):
    found = screen(logs.make(situation, seed).record)
    assert found.feedback.controlled == (0,) * (situation in logs.LOOPS)
    assert not found.unexcited and not found.faults


def test_feedthrough_is_not_taken_for_feedback(rng):
    u = logs.binary(rng, 2000, 5)
    assert not screen(u, noisy(PLANT, u, rng) + 0.7 * u).warnings


def test_only_the_input_in_the_loop_is_named(rng):
    other, pi = logs.binary(rng, 3000, 20), logs.pi_law(1.0, 20, logs.binary(rng, 3000, 100), np.zeros((3000, 1)))
    load = 0.2 * logs.slow_noise(rng, (3000, 2)) + 0.02 * rng.standard_normal((3000, 2))
    u, y = logs.run_loop(logs.quadruple_tank(), load, lambda time, y: np.r_[other[time], pi(time, y[1:])])
    assert screen(u, y).feedback.controlled == (1,)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("read_noise", [0, 0.003])
def test_a_loop_that_nothing_excites_is_refused_by_every_function(seed, read_noise, rng):
    record = logs.make("undithered loop", seed).record
    u = np.asarray(record.u)
    record = js.Record(u + read_noise * u.std() * rng.standard_normal(u.shape), record.y)
    calls = [lambda: js.reduce(record, order=2), lambda: js.reduce(record), lambda: js.regulate(record, [[1.0]])]
    calls += [lambda: js.moments(record, [1]), lambda: js.reduce(record, [1.1]), lambda: js.tune(record, [1.1])]
    for call in calls[: 6 if seed == 0 else 1]:
        with pytest.raises(js.DataError, match="no dither or setpoint change"):
            call()


@pytest.mark.parametrize("read_noise", [0, 0.002])
def test_inputs_that_move_together_are_named(read_noise, rng):
    u = logs.binary(rng, 1500, 10, 3) @ np.array([[1, 0, 2], [0, 1, 0], [0, 0, 0]])
    y = noisy(js.plants.random(3, 3, 1, seed=1), u, rng)
    found = screen(js.Record(u + read_noise * rng.standard_normal(u.shape), y, input_names=["a", "b", "c"]))
    assert "'a' and 'c' move together" in (found.warnings[0] if read_noise else found.unexcited)


def test_an_input_that_is_only_read_noise_is_named(rng):
    u = logs.binary(rng, 1500, 10)
    record = js.Record(np.c_[u, 5 + 1e-3 * rng.standard_normal(1500)], noisy(PLANT, u, rng), input_names=["a", "b"])
    with pytest.warns(js.JaxsylvWarning, match="measurably to 'b'"):
        js.reduce(record, order=2)


@pytest.mark.parametrize("noise", [0, 0.03])
@pytest.mark.parametrize("rows", [[1100], range(1400, 1500)])
def test_a_late_sentinel_is_not_taken_for_a_blow_up(rows, noise, rng):
    u = rng.standard_normal((1500, 1))
    y = noisy(PLANT, u, rng, noise)
    y[rows] = -9999
    record, truth = js.Record(u, y), logs.Log(None, PLANT)
    assert logs.step_error(truth, js.reduce(record, order=2).model) < 1e-6 + 50 * noise
    assert js.moments(record, [1]).values.item() == pytest.approx(1, abs=1e-8 + noise)
    assert logs.judge(truth, js.regulate(record, [[1.0]]).controller).peak < 3


def test_the_rest_before_an_early_impulse_is_no_spike_but_a_far_first_sample_is(rng):
    u = np.eye(300, 1, -1)
    y = noisy(js.StateSpace(0.96, 1.0, 1.0), u, rng)
    assert not screen(u, y).faults
    u = logs.binary(rng, 300, 10)
    y = noisy(PLANT, u, rng) + 9 * np.eye(300, 1)
    assert rows_of(screen(u, y)) == {0}


def test_spikes_close_together_and_in_the_second_row(rng):
    u, rows = logs.binary(rng, 1000, 10), [1, 300, 302, 600, 601, 603, 996]
    y = noisy(PLANT, u, rng)
    y[rows, 0] += [20, 20, -20, 15, 15, 15, 20]
    assert rows_of(screen(u, y)) == set(rows)
