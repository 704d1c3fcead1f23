"""What is feedback, and what only looks like it."""

import logs
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxsylv as js
from jaxsylv.screening import Signals, check_alike, screen_again, screen_records


def screen(u, y, feedthrough=None):
    return screen_records([js.Record(u, y)], False, feedthrough=feedthrough)


def smooth(rng, samples, time):
    signal = lfilter([1], np.poly([np.exp(-1 / time)] * 2), rng.standard_normal(samples))
    return signal / signal.std()


@pytest.mark.parametrize("feedthrough", [0, 2.5])
@pytest.mark.parametrize("read_noise", [0.003, 0.02])
def test_read_noise_on_a_smooth_input_is_not_feedback(feedthrough, read_noise, rng):
    u = smooth(rng, 2000, 25)
    y = feedthrough * u - lfilter([0, 0.3], [1, -0.7], u) + 0.02 * rng.standard_normal(2000)
    assert not screen(u + read_noise * rng.standard_normal(2000), y).warnings


def test_a_quiet_resonance_under_a_band_limited_input_is_not_feedback(rng):
    lines = np.exp(2j * np.pi * rng.random(4097)) * (np.arange(4097) < 3800)
    u = np.tile(np.fft.irfft(lines), 2)
    y = lfilter([0.05, 1], [1, -1.9, 0.995], u)
    assert not screen(u[8192:], y[8192:] + 0.002 * y.std() * rng.standard_normal(8192)).feedback.controlled


@pytest.mark.parametrize("derivative", [0, 4])
@pytest.mark.parametrize("setpoint", ["steps", "ramps", "curves"])
@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_a_positioning_loop_is_under_feedback_and_not_refused(setpoint, derivative, noise, rng):
    steps, last = rng.uniform(-1, 1, 10).repeat(300), np.zeros(1)
    ramps = lfilter(np.ones(80) / 80, 1, steps)
    wanted = {"steps": steps, "ramps": ramps, "curves": lfilter(np.ones(40) / 40, 1, ramps)}

    def law(time, y):
        u, last[:] = 0.06 * (wanted[setpoint][time] - y - derivative * (y - last)), y
        return u

    found = screen(*logs.run_loop(logs.HARD["integrating"], noise * rng.standard_normal((3000, 1)), law))
    assert found.feedback.controlled == (0,) and not found.unexcited and not found.faults


@pytest.mark.parametrize("dithered", [False, True])
def test_a_loop_round_an_inverse_response_is_found(dithered, rng):
    rest = np.zeros((3000, 1))
    moves = (rest, 0.5 * logs.binary(rng, 3000, 10)) if dithered else (logs.binary(rng, 3000, 200), rest)
    load = 0.3 * logs.slow_noise(rng, rest.shape) + 0.02 * rng.standard_normal(rest.shape)
    found = screen(*logs.run_loop(logs.HARD["right-half-plane zero"], load, logs.pi_law(0.8, 30, *moves)))
    assert found.feedback.controlled == (0,) and not found.unexcited


def test_a_loop_is_found_among_many_blanks(rng):
    record = logs.make("dithered loop", 0).record
    y = np.where(rng.random(record.y.shape) < 0.2, np.nan, record.y)
    assert screen(record.u, y).feedback.controlled == (0,)


def test_the_warning_says_what_became_of_the_feedthrough():
    record = logs.make("dithered loop", 0).record
    for feedthrough in (None, False, True):
        (warning,) = screen_again([record], (), (), feedthrough=feedthrough)[1].warnings
        assert "under feedback" in warning and ("taken as zero" in warning) == (not feedthrough)
        assert ("pass feedthrough=True" in warning) == (feedthrough is None)


def test_inputs_stepped_in_turn_in_a_long_log_do_not_move_together(rng):
    u = 1.0 * (np.arange(60_000)[:, None] // 7000 == [1, 3, 5, 7])
    found = screen(u, lfilter([0, 0.001], [1, -0.999], u.sum(axis=1)) + 0.01 * rng.standard_normal(60_000))
    assert not found.warnings and not found.unexcited


def test_a_refit_takes_a_record_with_the_signals_that_the_result_used():
    record = js.Record(np.ones((9, 2)), np.ones(9), np.ones((9, 3)), dt=0.5)
    assert check_alike(record, Signals.of(record))[0].x is not None
    assert check_alike(record, Signals(2, 1, 0, 0.501))[0].x is None
    for other in (
        Signals(1, 1, 0, 0.5),
        Signals(2, 0, 2, 0.5),
        Signals(2, 1, 3, 1.0),
        Signals(2, 1, 3, 0.5, "float16"),
    ):
        with pytest.raises(js.InputError, match="2 inputs, 1 outputs and 3 states"):
            check_alike(record, other)
