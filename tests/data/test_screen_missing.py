import jax
import logs
import numpy as np
import pytest

import jaxsylv as js
from jaxsylv.core import on_host
from jaxsylv.data import find_good, find_valid, leave_out
from jaxsylv.screening import (
    add_rest,
    check_delay,
    delay_records,
    find_moves,
    mark_faults,
    screen_again,
    screen_records,
    starts_at_rest,
)


def with_blanks(record, rows):
    y = np.array(record.y)
    y[rows] = np.nan
    return js.Record(record.u, y)


@pytest.mark.parametrize(("clean", "screen"), [(False, True), (False, False), (True, True)])
def test_missing_readings_are_listed_without_a_warning(clean, screen):
    record = with_blanks(logs.make("plain", 0).record, np.r_[0, 7, 100:400])
    found = screen_records([record], clean, screen)
    assert [(each.kind, each.rows) for each in found.faults] == [("missing", ((0, 1), (7, 8), (100, 400)))]
    assert not found.warnings
    (kept,) = leave_out([record], mark_faults([record], found.faults))
    assert np.isfinite(kept.y).all() and np.array_equal(find_valid(kept), find_valid(record))


def test_spikes_are_found_among_blanks(rng):
    log = logs.make("spikes", 0)
    blanks = np.setdiff1d(rng.choice(3000, 150), log.spoilt)
    found = screen_records([with_blanks(log.record, blanks)], False)
    assert {start for each in found.faults if each.kind == "spike" for start, _ in each.rows} == set(log.spoilt)


def test_each_output_has_its_own_valid_readings():
    record, bad = js.Record(np.arange(6.0), np.ones((6, 2))), np.eye(6, 3, dtype=bool)
    (kept,) = leave_out([record], [bad])
    assert np.array_equal(find_valid(kept), ~bad[:, 1:]) and find_good(kept).tolist() == [False] * 3 + [True] * 3
    assert np.array_equal(find_valid(kept.window(2, 4)), ~bad[2:4, 1:])


def test_missing_readings_are_carried_to_traced_records():
    record = with_blanks(logs.make("plain", 0).record, [5])
    faults = screen_records([record], False).faults
    y = jax.jit(lambda traced: screen_again([traced], (3000,), faults)[0][0].y)(record)
    assert y[5] == y[4] and np.isfinite(y).all()


def test_a_measured_input_is_never_under_feedback():
    record = logs.make("dithered loop", 0).record
    assert screen_records([record], False).feedback.controlled == (0,)
    assert not any(screen_records([record], False, measured=(0,)).feedback)


def test_the_input_before_the_first_row_makes_a_step(rng):
    u, y = np.ones(200), 1 - 0.95 ** np.arange(200) + 0.01 * rng.standard_normal(200)
    assert "--input-before" in screen_records([js.Record(u, y)], False).unexcited
    record = on_host(js.Record(u, y, input_before=0))
    assert not screen_records([record], False).unexcited
    assert find_moves([record])[0].tolist() == [-1] and starts_at_rest([record])
    assert add_rest(record).u[:, 0].tolist() == [0] * 100 + [1] * 200
    assert delay_records([record], (3,))[0].u[:, 0].tolist() == [0] * 3 + [1] * 197
    assert check_delay(2850, record) == (2850,)
