"""Signals with their own clocks, in every format: each value must end up at its own moment."""

import decimal
import warnings

import nptdms
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.signal

import jaxsylv as js

K = np.arange(200)
U, Y = np.round(np.sin(K**2), 3), np.round(np.cos(K**3), 3)
NOON = np.datetime64("2024-02-01T12:00:00", "us")


def stamp(seconds):
    return NOON + np.round(1e6 * np.asarray(seconds)).astype("timedelta64[us]")


def read(source, inputs="u", outputs="y", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = js.read_record(source, inputs, outputs, **options)
    return found, " ".join(str(each.message) for each in caught)


def check(record, u, y, dt=0.1):
    assert record.dt == pytest.approx(dt, rel=1e-6)
    np.testing.assert_allclose(np.c_[record.u, record.y], np.c_[u, y], atol=1e-12)


def csv(path, header, *columns):
    rows = pd.DataFrame(dict(enumerate(map(pd.Series, columns))))
    path.write_text(header + "\n" + rows.to_csv(header=False, index=False))


def tdms(path, *segments):
    with nptdms.TdmsWriter(path) as writer:
        for segment in segments:
            writer.write_segment([nptdms.ChannelObject(*each) for each in segment])


def waveforms(path, of_u, of_y):
    tdms(path, [("g", "u", U, {"wf_increment": 0.1} | of_u), ("g", "y", Y, {"wf_increment": 0.1} | of_y)])


def lvm_segment(columns, names="u\ty", **header):
    header = {"Date": ["2024/02/01"] * 2, "Time": ["12:00:00"] * 2, "X0": [0, 0], "Delta_X": ["0.100000"] * 2} | header
    head = "".join("\t".join(map(str, [key, *cells])) + "\n" for key, cells in header.items())
    rows = "".join("\t".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
    return f"\t\nChannels\t2\n{head}***End_of_Header***\t\nX_Value\t{names}\tComment\n{rows}"


def lvm(path, *segments, mark="."):
    head = f"LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t{mark}\n***End_of_Header***\t\n"
    path.write_text(head + "".join(segments).replace(".", mark))


def mat(path, variables):
    scipy.io.savemat(path, variables, appendmat=False)


T, BLANK = np.round(0.1 * K, 6), [""] * 200
LATE = np.round(T + 0.5, 6)
OUTPUT_STARTS_LATE = {
    "csv": lambda path: csv(path, "Time,u,Time,y", T, U, LATE, Y),
    "csv, values first": lambda path: csv(path, "u,Time,y,Time", U, T, Y, LATE),
    "csv, renamed by pandas": lambda path: csv(path, "Time,u,Time.1,y", T, U, LATE, Y),
    "csv, named": lambda path: csv(path, "t_y,t_u,u,y", LATE + 1.7e9, T + 1.7e9, U, Y),
    "csv, dates": lambda path: csv(path, "Time,u,Time,y", stamp(T), U, stamp(LATE), Y),
    "csv, two units": lambda path: csv(path, "t_u (ms),u,t_y (s),y", 100 * K + 3000, U, LATE + 3, Y),
    "long": lambda path: csv(path, "time,tag,value", np.r_[T, LATE], ["u"] * 200 + ["y"] * 200, np.r_[U, Y]),
    "spread": lambda path: csv(
        path,
        "time,u,y",
        np.r_[T, LATE].reshape(2, -1).T.ravel(),
        np.c_[U, U * np.nan].ravel(),
        np.c_[Y * np.nan, Y].ravel(),
    ),
    "tdms start time": lambda path: waveforms(path, {"wf_start_time": NOON}, {"wf_start_time": stamp(0.5)}),
    "tdms offset": lambda path: waveforms(path, {}, {"wf_start_offset": 0.5}),
    "tdms time channels": lambda path: tdms(
        path, [("a", "Time", stamp(T)), ("a", "u", U), ("b", "Time", stamp(LATE)), ("b", "y", Y)]
    ),
    "tdms of both kinds": lambda path: tdms(
        path,
        [("a", "Time", stamp(T)), ("a", "u", U), ("b", "y", Y, {"wf_increment": 0.1, "wf_start_time": stamp(0.5)})],
    ),
    "lvm X0": lambda path: lvm(path, lvm_segment([BLANK, U, Y], X0=[2, 2.5])),
    "lvm Time": lambda path: lvm(path, lvm_segment([BLANK, U, Y], Time=["12:00:00", "12:00:00.5"])),
    "lvm one X_Value": lambda path: lvm(path, lvm_segment([T + 2, U, Y], X0=[2, 2.5])),
    "lvm X_Value each": lambda path: lvm(path, lvm_segment([T, U, LATE, Y], "u\tX_Value\ty", X0=[0, "", 0.5])),
    "mat": lambda path: mat(path, {"a": {"t": T, "u": U}, "b": {"t": LATE, "y": Y}}),
    "mat t0": lambda path: mat(path, {"a": {"t0": 0.0, "dt": 0.1, "u": U}, "b": {"t0": 0.5, "dt": 0.1, "y": Y}}),
}


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}, {"gaps": "error"}], ids=str)
@pytest.mark.parametrize("name", OUTPUT_STARTS_LATE)
def test_an_output_that_starts_late_is_not_paired_by_row(name, options, tmp_path):
    OUTPUT_STARTS_LATE[name](tmp_path / "log")
    record, said = read(tmp_path / "log", **options)
    check(record, U[5:], Y[:-5])
    assert "y' is logged every 0.1 s from 0.5 s" in said and "aligned by time" in said


@pytest.mark.parametrize("seed", range(15))
def test_any_offset_and_any_two_rates_keep_the_timing(seed, tmp_path):
    rng = np.random.default_rng(seed)
    t_u, t_y = (rng.uniform(0, 2) + rng.choice([0.05, 0.1, 0.3]) * np.arange(rng.integers(200, 400)) for _ in "uy")
    csv(tmp_path / "log", "Time,u,Time,y", t_u, t_u, t_y, t_y)  # Each signal is the time itself.
    record, _ = read(tmp_path / "log")
    dt, (u, y) = min(t_u[1] - t_u[0], t_y[1] - t_y[0]), (np.ravel(each) for each in (record.u, record.y))
    assert record.dt == pytest.approx(dt) and np.isfinite(y).sum() > 20
    assert np.nanmax(np.abs(y - np.nanmean(y - dt * np.arange(len(y))) - dt * np.arange(len(y)))) < 0.5 * dt
    assert np.nanmin(y - u) >= -dt - 1e-9 and np.nanmax(y - u) <= t_u[1] - t_u[0] + 1e-9


def test_part_of_a_sample_is_interpolated_and_a_hair_is_not(tmp_path):
    csv(tmp_path / "log", "Time,u,Time,y", T, U, T + 0.025, Y)
    record = read(tmp_path / "log")[0]
    np.testing.assert_allclose(record.y[1:, 0], 0.25 * Y[:-1] + 0.75 * Y[1:])
    csv(tmp_path / "log", "Time,u,Time,y", T, U, T + 1e-4, Y)
    record, said = read(tmp_path / "log")
    check(record, U, Y)
    assert not said


def test_a_step_before_the_output_starts_is_kept(tmp_path):
    for u, options in ((1.0 * (K > 2), {}), (np.ones(200), {"input_before": 0})):
        csv(tmp_path / "log", "Time,u,Time,y", T, u, LATE, Y)
        check(read(tmp_path / "log", **options)[0], u, np.r_[[np.nan] * 5, Y[:-5]])


def test_clocks_that_never_meet_are_refused_and_the_advice_works(tmp_path):
    csv(tmp_path / "log", "Time,u,Time,y", T, U, T + 1000, Y)
    with pytest.raises(js.InputError, match="do not overlap.*time="):
        read(tmp_path / "log")
    record, said = read(tmp_path / "log", time=1)
    check(record, U, Y)
    assert "paired by row" in said


def test_a_channels_damaged_clock_is_not_replaced_by_anothers(tmp_path):
    csv(tmp_path / "log", "Time,u,Time,y", T, U, [0.5, "oops", *LATE[2:]], Y)
    with pytest.raises(js.InputError, match="line 3 .*'oops'"):
        read(tmp_path / "log")


MOVES = {0: 20.0, 37: 35.0, 150: 20.0}
HELD = np.array([MOVES[max(each for each in MOVES if each <= k)] for k in K])


def events(step=10, moves=MOVES):
    rows = [(step * k, "TIC1.PV", Y[k]) for k in K] + [(step * k - 0.1 * step, "TIC1.OP", u) for k, u in moves.items()]
    rows += [(7 * step * k, "Other", 1.0) for k in range(20)]
    return pd.DataFrame(rows, columns=["Timestamp", "TagName", "Value"])


@pytest.mark.parametrize("order", ["by tag", "by time", "newest first"])
@pytest.mark.parametrize("clock", ["dates", "seconds", "epoch ms"])
def test_a_historians_export_with_an_input_logged_on_change(order, clock, tmp_path):
    frame = events() if order == "by tag" else events().sort_values("Timestamp", ascending=order == "by time")
    seconds = frame.Timestamp.to_numpy()
    frame["Timestamp"] = {"dates": stamp(seconds), "seconds": seconds / 1, "epoch ms": 1.7e12 + 1000 * seconds}[clock]
    frame.rename(columns={"Timestamp": "Time (s)"} if clock == "seconds" else {}).assign(Quality=192).to_csv(
        tmp_path / "log", index=False
    )
    record, said = read(tmp_path / "log", "tic1.op", "TIC1.PV")
    check(record, HELD, Y, 10)
    assert record.input_names == ("TIC1.OP",) and "uncertain" not in said and "missing" not in said


def test_an_input_that_is_first_logged_at_its_only_move():
    frame = events(moves={37: 35.0}).assign(Timestamp=lambda frame: stamp(frame.Timestamp))
    check(read(frame, "TIC1.OP", "TIC1.PV", input_before=20)[0], np.where(K < 37, 20, 35), Y, 10)
    with pytest.raises(js.InputError, match="no signal 'TIC2.PV'.*'TIC1.PV', 'TIC1.OP', 'Other'"):
        read(frame, "TIC1.OP", "TIC2.PV")


@pytest.mark.parametrize(
    "moves", [{20 * k: k % 2 for k in range(8)}, {-50_000: 7, -9000: 20, 37: 35}, {0: 20, 105: 35}], ids=str
)
def test_evenly_spaced_old_or_lonely_moves_are_held_and_not_doubted(moves):
    frame = events(moves=moves).drop(range(100, 110)).assign(Timestamp=lambda frame: stamp(frame.Timestamp))
    record, said = read(frame, "TIC1.OP", "TIC1.PV")
    held = [moves[max(each for each in moves if each <= k)] for k in K]
    check(record, held, np.where(K // 10 == 10, np.nan, Y), 10)
    assert "uncertain" not in said and "at rest" not in said


def test_home_automation_logs_everything_on_change(tmp_path):
    heater = (K >= 60) & (K < 140)
    room = np.round(scipy.signal.lfilter([0, 0.3], [1, -0.95], heater), 1)
    changed = np.flatnonzero(np.diff(room, prepend=-1))
    rows = [("switch.heater", "on" if heater[k] else "off", k) for k in (0, 60, 140)]
    rows += [("sensor.room", room[k], k) for k in changed] + [("sensor.room", "unavailable", 20)]
    lines = [f"{name},{state},{stamp(30 * k)}Z\n" for name, state, k in rows]
    (tmp_path / "log").write_text("entity_id,state,last_changed\n" + "".join(lines))
    record, said = read(tmp_path / "log", "switch.heater", "sensor.room")
    check(record, heater[: changed[-1] + 1], np.where(np.isin(K, changed), room, np.nan)[: changed[-1] + 1], 30)
    assert "'unavailable'" in said and "uncertain" not in said


def test_tags_that_share_their_stamps_are_plain_columns(tmp_path):
    csv(tmp_path / "log", "time,name,value", np.repeat(T, 2), ["u", "y"] * 200, np.c_[U, Y].ravel())
    record, said = read(tmp_path / "log", time="time")
    check(record, U, Y)
    assert not said


def test_a_column_that_is_filled_in_only_when_it_changes(tmp_path):
    csv(tmp_path / "log", "time,u,y", T, [MOVES.get(k) for k in K], Y)
    record, said = read(tmp_path / "log", gaps="error")
    check(record, HELD, Y)
    assert "logged only when it changes" in said and "uncertain" not in said


def halves(second, first=None):
    first = {"wf_increment": 0.1, "wf_start_time": NOON} | (first or {})
    parts = ((slice(120), first), (slice(120, None), first | second))
    return [[("g", "u", U[rows], about), ("g", "y", Y[rows], about)] for rows, about in parts]


def test_tdms_segments_are_joined_only_if_they_follow_on(tmp_path):
    path = tmp_path / "log"
    for second in ({}, {"wf_start_time": stamp(12)}, {"wf_start_offset": 12.0}):
        tdms(path, *halves(second))
        record, said = read(path)
        check(record, U, Y)
        assert not said
    for second, dt in (
        ({"wf_start_time": stamp(3600)}, 0.1),
        ({"wf_start_offset": 3600.0}, 0.1),
        ({"wf_increment": 0.2}, 0.2),
    ):
        tdms(path, *halves(second))
        (one, other), said = read(path)
        check(one, U[:120], Y[:120])
        check(other, U[120:], Y[120:], dt)
        assert "2 experiments" in said
    tdms(path, *halves({"wf_start_time": stamp(12.2)}))
    check(read(path)[0], np.r_[U[:120], U[119], U[119], U[120:]], np.r_[Y[:120], np.nan, np.nan, Y[120:]])


@pytest.mark.parametrize(("unit", "dt"), [("ms", 1e-3), ("min", 60), ("s", 1), ("", None)])
def test_a_tdms_increment_of_exactly_one(unit, dt, tmp_path):
    waveforms(tmp_path / "log", *[{"wf_increment": 1.0, "wf_xunit_string": unit}] * 2)
    record, said = read(tmp_path / "log")
    assert (record.dt, record.dt_source is None, "its step is 1" in said) == (dt or 1, dt is None, dt is None)


def test_lvm_states_its_decimal_mark(tmp_path):
    u, y = 1.125 + K % 7, 2.375 + K % 5
    for mark in ".,":
        lvm(tmp_path / "log", lvm_segment([BLANK, u, y]), mark=mark)
        check(read(tmp_path / "log")[0], u, y)


@pytest.mark.parametrize("columns", ["No", "One", "Multi"])
def test_lvm_segments_are_joined_only_if_they_follow_on(columns, tmp_path):
    def segment(rows, step, date, time):
        x = BLANK[rows] if columns == "No" else np.round(step * np.arange(len(U[rows])), 6)
        header = {"Date": [date] * 2, "Time": [time] * 2, "Delta_X": [f"{step:.6f}"] * 2}
        if columns == "Multi":
            return lvm_segment([x, U[rows], x, Y[rows]], "u\tX_Value\ty", **header)
        return lvm_segment([x, U[rows], Y[rows]], **header)

    first, second, path = slice(120), slice(120, None), tmp_path / "log"
    lvm(path, segment(first, 0.1, "2024/02/01", "23:59:55"), segment(second, 0.1, "2024/02/02", "00:00:07"))
    check(read(path)[0], U, Y)
    for date, time in (("2024/02/01", "13:00:00"), ("2024/02/02", "12:00:12")):
        lvm(path, segment(first, 0.1, "2024/02/01", "12:00:00"), segment(second, 0.1, date, time))
        check(read(path)[0][1], U[120:], Y[120:])


def test_lvm_at_3_khz_is_joined_though_its_step_is_rounded(tmp_path):
    columns, step = [[""] * 3000, np.sin(np.arange(3000)), np.cos(np.arange(3000))], ["0.000333"] * 2
    lvm(tmp_path / "log", *(lvm_segment(columns, Time=[f"12:00:0{k}"] * 2, Delta_X=step) for k in range(3)))
    assert read(tmp_path / "log")[0].samples == 9000


def test_a_remark_does_not_change_the_decimal_mark(tmp_path):
    values = [decimal.Decimal("5.126"), decimal.Decimal("7.250")] * 5
    pd.DataFrame({"u": values, "y": values, "note": ["1,2"] * 10}).to_parquet(tmp_path / "log")
    assert read(tmp_path / "log")[0].u[0] == 5.126
    (tmp_path / "log").write_text("u;y;note\n" + "5.126;7.250;ok\n" * 9 + "5.126;7.250;1,2\n")
    assert read(tmp_path / "log")[0].u[0] == 5.126


@pytest.mark.parametrize("times", [K // 3, np.cumsum(np.where(K % 3, 1, 2)), K], ids=["coarse", "uneven", "even"])
def test_a_timer_that_starts_again_is_not_the_clock(times):
    frame = pd.DataFrame({"StepTime(s)": K % 70, "Time(s)": times, "Step current": U, "y": Y})
    assert "'Time(s)'" in read(frame, "Step current")[0].dt_source
