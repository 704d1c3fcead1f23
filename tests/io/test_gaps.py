"""Gaps, blanks and jitter: what the record holds afterwards, and the one warning that says so."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxsylv as js
from truth import outside

K = np.arange(400)
STEP = 10.0 + 5 * (K >= 40)
RANDOM = np.random.default_rng(0).choice([-1.0, 1], 400)
Y = np.round(np.cos(K**3), 3)


def read_aloud(source, *columns, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = js.read_record(source, *columns, **options)
    return found, [str(each.message) for each in caught]


def read(t=0.5 * K, u=STEP, y=Y, without=(), **options):
    """The records, and the only warning."""
    frame = pd.DataFrame({"time (s)": t, "u": u, "y": y}).drop(list(without)).reset_index(drop=True)
    found, (said,) = read_aloud(frame, "u", "y", **options)
    return found, said


def blank(values, rows):
    values = np.array(values, float)
    values[rows] = np.nan
    return values


def check(record, u, y, dt=0.5):
    np.testing.assert_array_equal(np.c_[record.u, record.y], np.c_[u, y])
    assert record.dt == pytest.approx(dt, rel=0.01)  # Jitter at the ends of the stretches blurs it.


@pytest.mark.parametrize("seed", range(12))
def test_lost_rows_blanks_and_jitter_leave_every_reading_in_its_place(seed):
    rng = np.random.default_rng(seed)
    lost = [*range(60, 60 + rng.integers(1, 70)), *rng.integers(150, 390, 5)]
    blanks, stamps = rng.integers(1, 400, 40), 0.5 * (K + rng.uniform(-0.2, 0.2, 400))
    record, said = read(stamps, blank(STEP, rng.integers(50, 400, 30)), blank(Y, blanks), without=lost)
    check(record, STEP, blank(Y, [*lost, *blanks]))
    assert f"{len({*lost, *blanks})} of 400 readings are left missing, and the inputs are held" in said
    assert "jitter" in said and "uncertain" not in said


def test_late_and_corrupt_stamps_do_not_shift_the_rows():
    late = 0.5 * (K + 0.8 * np.isin(K, [50, 120, 300]))
    check(read(late, RANDOM)[0], RANDOM, Y)
    for bad in (0, 1e6, np.nan):
        check(read(np.where(K == 200, bad, 0.5 * K))[0], STEP, blank(Y, 200))


def test_repeated_and_swapped_rows_are_put_right():
    rows = np.r_[:100, 99, 101, 100, 102:400]
    record, said = read(0.5 * rows, RANDOM[rows], Y[rows])
    check(record, RANDOM, Y)
    assert "the last counts" in said


def test_a_clock_that_changes_its_rate_is_followed():
    t = np.r_[0.4 * K[:200], 80 + 0.56 * K[:200]]
    record, said = read(t, y=3 * t)
    np.testing.assert_allclose(record.y.ravel()[:-1], 3 * record.dt * np.arange(record.samples - 1))
    assert record.dt * np.argmax(record.u) == pytest.approx(16, abs=0.25) and "no steady rate" in said


def test_a_pause_is_bridged_for_as_long_as_the_input_is_seen_to_stay_put():
    noisy = STEP + 0.02 * RANDOM
    check(
        read(u=noisy, without=range(100, 160))[0],
        np.r_[noisy[:100], [noisy[99]] * 60, noisy[160:]],
        blank(Y, K[100:160]),
    )
    for options in ({"u": RANDOM, "without": range(100, 160)}, {"u": blank(RANDOM, K[100:160])}):
        (first, second), said = read(**options)
        check(first, RANDOM[:100], Y[:100])
        check(second, RANDOM[160:], Y[160:])
        assert "too long to bridge" in said
    assert read(u=RANDOM, without=range(100, 103))[0].samples == 400
    check(read(u=RANDOM, y=blank(Y, K[100:300]))[0], RANDOM, blank(Y, K[100:300]))


@pytest.mark.parametrize("t", [0.5 * K + 86_400 * (K >= 250), 0.5 * (K % 250)], ids=["overnight", "restart"])
def test_a_second_run_is_a_second_experiment(t):
    (first, second), _ = read(t, input_before=3)
    check(second, STEP[250:], Y[250:])
    assert first.input_before == 3 and second.input_before is None


def test_a_move_in_a_gap_is_never_lost_silently():
    for gaps in ("bridge", "resample"):
        record, said = read(without=range(37, 43), gaps=gaps)
        assert np.argmax(record.u) == 43
        assert "'u' moved from 10 to 15" in said and "time of the move is uncertain" in said and "3.5 s" in said
    for without in (range(37, 43), range(1, 43)):
        assert "No experiment holds that move" in read(without=without, gaps="split")[1]
    assert "move" not in read(without=range(60, 70), gaps="split")[1]


def test_split_does_not_shred_a_log_with_scattered_blanks():
    (record,), said = read(y=blank(Y, K[5::10]), gaps="split")
    check(record, STEP, blank(Y, K[5::10]))
    assert "would leave 41 pieces" in said
    assert [each.samples for each in read(y=blank(Y, [100, 200]), gaps="split")[0]] == [100, 99, 199]


def test_an_input_that_is_blank_at_first():
    u = blank(STEP, K[:40])
    check(read(u=u)[0], STEP[40:], Y[40:])
    check(read_aloud(pd.DataFrame({"t": K / 2, "u": u, "y": Y}), "u", "y", input_before=10)[0], STEP, Y)
    with pytest.raises(js.InputError, match="input_before has 2 values"):
        read(u=u, input_before=[1, 2])
    with pytest.raises(js.InputError, match="'u' has no values at all"):
        read(u=blank(STEP, K))


def test_states_are_never_left_missing():
    records, (said,) = read_aloud(pd.DataFrame({"u": RANDOM, "x": blank(Y, 100)}), "u", states="x")
    assert [each.samples for each in records] == [100, 299] and "States cannot be left missing" in said


@pytest.mark.parametrize(
    ("name", "columns", "dt", "samples"),
    [
        ("steps/pytune_bump.csv", ("CV", "PV"), 1, 12_092),
        ("steps/sbhs_clock_gap.txt", (2, 4), 1, 683),
        ("steps/furnace.csv", ("volte", "temperature"), 0.5, 21_601),
        ("steps/motor_position.txt", (4, 6), 0.1, 325),
        ("steps/tclab_apm.csv", (2, 3), 1.0038, 571),
        ("steps/rtl_motor_speed.mat", ("Motorspannung", "Geschwindigkeit"), 0.01, 1221),
        ("records/tclab_step_kantor.csv", ("Q1", "T1"), 1, 801),
    ],
)
def test_the_outside_step_tests_are_one_record_each(name, columns, dt, samples):
    record, said = read_aloud(outside(name), *columns)
    assert (record.dt, record.samples) == (dt, samples)
    assert any("time of the move is uncertain" in each for each in said) == ("sbhs" in name)


def test_the_outside_log_with_an_unsteady_clock_keeps_its_length():
    record, (_,) = read_aloud(outside("steps/long_dead_time.csv"), "entrada", "Data")
    table = pd.read_csv(outside("steps/long_dead_time.csv"))
    seconds = table.Timestamp - table.Timestamp[0]
    assert record.dt * (record.samples - 1) == pytest.approx(seconds.max(), rel=2e-3)
    assert record.dt * np.argmax(record.u) == pytest.approx(seconds[table.entrada.argmax()], rel=1e-2)
