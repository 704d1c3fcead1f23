"""Screening keeps a step test whole, and still finds what is wrong with one."""

import logs
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxsylv as js
from jaxsylv.data import find_good, find_valid, leave_out
from jaxsylv.screening import blows_up, mark_faults, screen_records

ROWS = np.arange(1200)
MOVES = {
    "step": ROWS >= 150,
    "step after two rows": ROWS >= 2,
    "step down": ROWS < 150,
    "up and back": (ROWS >= 100) & (ROWS < 500),
    "short pulse": (ROWS >= 100) & (ROWS < 103),
    "mostly on": (ROWS < 40) | (ROWS >= 60),
    "uneven stairs": np.select([ROWS < 3, ROWS < 300, ROWS < 500, ROWS < 800], [0, 0.1, 0.2, 1], 0.2),
}
PLANTS = {"lag": np.poly([0.98]), "fast": np.poly([0.2]), "integrator": np.poly([1, 0.8])}


def respond(u, plant="lag", dead=0):
    y = lfilter(np.eye(1, dead + 2, dead + 1)[0], PLANTS[plant], 1.0 * u - u[0])
    return y / np.abs(y).max()


def screen(u, y, **options):
    return screen_records([js.Record(1.0 * u, y, **options)], False)


def marked(found):
    return {(each.kind, row) for each in found.faults for rows in each.rows for row in range(*rows)}


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("moves", MOVES)
def test_a_sound_step_test_raises_no_alarm(moves, plant, rng):
    for dead in (0, 200):
        for noise, quantum in ((0, 1e-12), (0, 0.01), (0.002, 0.05), (0.002, 0.01), (0.02, 1e-12)):
            y = respond(MOVES[moves], plant, dead) + noise * rng.standard_normal(len(ROWS))
            found = screen(255 * MOVES[moves], np.round(y / quantum) * quantum)
            assert not found.warnings and not found.unexcited and found.reading_period == (1,), (dead, noise, quantum)


def test_a_motor_that_stands_still_is_neither_clipped_nor_frozen(rng):
    u = MOVES["up and back"]
    speed = respond(u)
    speed = np.where(speed > 0.02, speed + 0.01 * rng.standard_normal(len(u)), 0)
    assert not screen(100 * u, speed).faults and not screen(100 * u, np.round(500 * np.cumsum(speed))).faults


def test_a_late_step_from_zero_is_no_blow_up(rng):
    u = ROWS >= 700
    assert not blows_up([js.Record(1.0 * u, respond(u) + 0.002 * rng.standard_normal(len(u)))])
    assert blows_up([js.Record(1.0 * MOVES["step"], lfilter([0, 1], [1, -1.02], 1.0 * MOVES["step"]))])


@pytest.mark.parametrize("first", [-2, 0.3, 1, -9999])
@pytest.mark.parametrize("plant", PLANTS)
def test_a_stale_first_reading_is_left_out(first, plant, rng):
    u = MOVES["step after two rows"]
    y = respond(u, plant) + 0.005 * rng.standard_normal(len(u))
    y[0] = first
    assert {row for _, row in marked(screen(u, y))} == {0}


def test_the_only_row_of_rest_is_kept(rng):
    y = np.r_[0, 0.8 + 0.2 * (1 - 0.9 ** ROWS[:199])] + 0.002 * rng.standard_normal(200)
    assert not screen(ROWS[:200] >= 1, y).faults and not screen(np.ones(200), y, input_before=0).faults


@pytest.mark.parametrize(("noise", "quantum"), [(0.01, 1e-12), (0.001, 0.01)])
def test_true_faults_of_a_step_test_are_found(noise, quantum, rng):
    u = MOVES["step"]
    y = 5 + np.round((respond(u, dead=30) + noise * rng.standard_normal(len(u))) / quantum) * quantum
    assert {kind for kind, _ in marked(screen(u, np.minimum(y, 5.7)))} == {"clipped"}
    frozen = marked(screen(u, np.where((ROWS > 200) & (ROWS < 400), y[200], y)))
    assert {("frozen", row) for row in range(201, 400)} <= frozen and len(frozen) < 205
    assert marked(screen(u, y + 0.5 * np.isin(ROWS, [60, 700]))) == {("spike", 60), ("spike", 700)}
    lost = (ROWS >= 600) & (ROWS < 620)
    expected = {("sentinel", row) for row in ROWS[lost]}
    assert marked(screen(u, y * ~lost)) == expected and marked(screen(np.where(lost, -9999, u), y)) == expected


@pytest.mark.parametrize("period", [1.5, 2, 3.7, 12, 25.3])
@pytest.mark.parametrize("quantum", [1e-12, 0.01])
def test_a_slow_sensor_is_found_with_its_period(period, quantum, rng):
    u, read = MOVES["up and back"], np.ceil(np.arange(0, len(ROWS) - 1, period)).astype(int)
    y = np.round((respond(u) + (0.01 if period > 2 else 0.5) * rng.standard_normal(len(u))) / quantum) * quantum
    record = js.Record(1.0 * u, y[read[np.searchsorted(read, ROWS, "right") - 1]])
    found = screen_records([record], False)
    assert found.reading_period[0] == pytest.approx(period, rel=0.02)
    assert len(found.warnings) == 1 and f"every {round(found.reading_period[0], 2):g} samples" in found.warnings[0]
    (kept,) = leave_out([record], mark_faults([record], found.faults))
    assert find_valid(kept).sum() == pytest.approx(len(read), rel=0.02) and find_good(kept).all()
    assert quantum > 1e-6 or np.flatnonzero(find_valid(kept))[: len(read)].tolist() == read.tolist()


def test_a_slow_sensors_spike_is_found(rng):
    u = logs.binary(rng, 3000, 150)[:, 0]
    y = respond(u) + 0.01 * rng.standard_normal(3000) + 5 * (np.arange(3000) == 1000)
    found = screen(u, y[np.arange(3000) // 10 * 10])
    assert {row for kind, row in marked(found) if kind == "spike"} == {1000} and found.reading_period == (10,)


@pytest.mark.parametrize("moves", ["up and back", "binary"])
def test_a_historians_export_is_neither_frozen_nor_feedback(moves, rng):
    u = MOVES[moves] if moves in MOVES else logs.binary(rng, 3000, 15)[:, 0]
    y, kept = respond(u) + 0.005 * rng.standard_normal(len(u)), [0]
    for row in range(len(y)):
        kept += [row] * bool(abs(y[row] - y[kept[-1]]) > 0.03)
    assert not screen(u, np.interp(np.arange(len(y)), kept, y[kept])).warnings
