"""The sample time of text logs: right and silent, right or absent with a warning, or a question."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxsylv as js

K = np.arange(90)
U, Y = np.round(np.sin(K**2), 3), np.round(np.cos(K**3), 3)


def stamps(form, step, start="2024-02-01 10:00:00"):
    return [
        (datetime.datetime.fromisoformat(start) + datetime.timedelta(seconds=step * k)).strftime(form)
        for k in range(90)
    ]


def log(columns=None, head="", separator=",", under=()):
    columns = {**(columns or {}), "u": U, "y": Y}
    rows = [columns, *under, *zip(*columns.values(), strict=True)]
    return head + "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def read(content, inputs="u", outputs="y", **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            record = js.read_record(tmp_path / "log.csv", inputs, outputs, **options)
        assert (record.u.ravel().tolist(), record.y.ravel().tolist()) == (U.tolist(), Y.tolist())
        return record, " ".join(str(each.message) for each in caught)

    return read


NAMED = {
    **dict.fromkeys(
        [
            "Tempo_s",
            "Tijd",
            "Czas",
            "Čas",
            "Aika",
            "Idő",
            "Zaman",
            "Время",
            "Χρόνος",
            "时间",
            "時間",
            "시간",
            "Messzeit",
            "t_s",
            "tout",
            "secs",
        ],
        0.5,
    ),
    **dict.fromkeys(["Thời gian (s)", "in s", "Time since start", "elapsed_time", "sim_time", "Sample Time"], 0.5),
    **dict.fromkeys(
        ["时间(毫秒)", "时间（ms）", "t/ms", "Zeit in ms", "TimeMs", "timems", "time_boot_ms", "tMs"], 5e-4
    ),
    **dict.fromkeys(["Время, мс", "Laufzeit [Millisekunden]", "x [ms]", "millis", "uptime_ms", "T (ms)"], 5e-4),
    **dict.fromkeys(["Temps (min)", "Tiempo [minutos]", "t_min", "Durée (mn)", "Zaman (dk)", "Minutes"], 30),
    **{"TimeUS": 5e-7, "t [µs]": 5e-7, "Zeit [h]": 1800, "time (days since 2020-01-01)": 43200, "Time (x10 ms)": 5e-3},
}
CLEAR = {
    **{name: (log({name: 0.5 * K}, separator=";"), dt) for name, dt in NAMED.items()},
    "epoch seconds": (log({"time": 1_700_000_000 + 10 * K}), 10),
    "epoch hours": (log({"timestamp": 1_700_000_000 + 3600 * K}), 3600),
    "epoch ms": (log({"timestamp": 1_700_000_000_000 + 20 * K}), 0.02),
    "epoch us, unnamed": (log({"q": 1_700_000_000_000_000 + 250 * K}), 2.5e-4),
    "epoch ns at 1 MHz": (log({"%time": 1_700_000_000_123_456_789 + 1000 * K}), 1e-6),
    "epoch ms as floats": (log({"ts": [f"{1.7e12 + 100 * k:.12e}" for k in K]}), 0.1),
    "LabVIEW epoch": (log({"Time": np.round(3.8e9 + 0.01 * K, 2)}), 0.01),
    "file time": (log({"Time": 133_500_000_000_000_000 + 100_000 * K}), 0.01),
    ".NET ticks": (log({"Ticks": 638_400_000_000_000_000 + 1_000_000 * K}), 0.1),
    "epoch with its unit": (log({"time (UTC)": 1_700_000_000_000 + 20 * K}), 0.02),
    "secs and nsecs": (log({"stamp.secs": 1_700_000_000 + K // 25, "stamp.nsecs": K % 25 * 40_000_000}), 0.04),
    "hour, minute, second": (log({"hour": 10 + K // 60 * 0, "minute": K // 12, "second": K % 12 * 5}), 5),
    "stamp and ms": (log({"Time": stamps("%H:%M:%S", 0.2), "ms": K % 5 * 200}), 0.2),
    "spreadsheet days": (log({"Time": 45_000.4 + K / 86_400}), 1),
    "spreadsheet days, rounded": (log({"Date": np.round(45_000 + K / 1440, 5)}), 60),
    "MATLAB days": (log({"when": 738_000 + K / 96}), 900),
    "MATLAB days at 100 Hz": (log({"t": 738_000.3 + K / 8_640_000}), 0.01),
    "Julian days": (log({"JD": 2_460_000.5 + K / 24}), 3600),
    "seconds of the day": (log({"time": np.round(45_000 + 0.01 * K, 2)}), 0.01),
    "mm:ss": (log({"Time (mm:ss)": stamps("%M:%S", 1)}), 1),
    "min:sec in a units row": (log({"Zeit": stamps("%M:%S", 2)}, under=[["min:sec", "V", "V"]]), 2),
    "m:ss unpadded": (log({"Elapsed [m:ss]": [f"{k}:{k * 0:02}" for k in K]}), 60),
    "hh:mm": (log({"Uhrzeit [hh:mm]": stamps("%H:%M", 60)}), 60),
    "hh:mm by midnight": (log({"Time": stamps("%H:%M", 60, "2024-01-01 23:30")}), 60),
    "mm:ss by the hour": (log({"Time": stamps("%M:%S", 1, "2024-01-01 10:59:30")}), 1),
    "mm:ss.f": (log({"Time": [each[:-5] for each in stamps("%M:%S.%f", 0.1)]}), 0.1),
    "mm:ss:cc": (log({"Time (mm:ss:cc)": [each[:-4] for each in stamps("%M:%S:%f", 0.05)]}), 0.05),
    "mm:ss:fff": (log({"Time": [each[:-3] for each in stamps("%M:%S:%f", 0.05)]}), 0.05),
    "hh:mm:ss:fff": (log({"Time": [each[:-3] for each in stamps("%H:%M:%S:%f", 0.05)]}), 0.05),
    "dd:hh:mm:ss": (log({"Time (dd:hh:mm:ss)": stamps("%d:%H:%M:%S", 3600)}), 3600),
    "hhmmss": (log({"UTC (hhmmss)": [int(each) for each in stamps("%H%M%S", 2, "2024-01-01 09:59")]}), 2),
    "mm.ss": (log({"Time (mm.ss)": stamps("%M.%S", 5)}), 5),
    "hh.mm.ss": (log({"Aika (hh.mm.ss)": stamps("%H.%M.%S", 5)}), 5),
    "twelve hours": (log({"Time": stamps("%I:%M:%S %p", 120, "2024-01-01 11:00")}), 120),
    "past a day": (log({"Time": [f"{k}:00:00" for k in K]}), 3600),
    "Python durations": (log({"Time": [datetime.timedelta(hours=int(k)) for k in K]}, separator=";"), 3600),
    "compact": (log({"id": stamps("%Y%m%d%H%M%S", 30)}), 30),
    "compact minutes": (log({"time": stamps("%Y%m%d%H%M", 60)}), 60),
    "compact dates": (log({"date": stamps("%Y%m%d", 86400)}), 86400),
    "compact milliseconds": (log({"time": [each[:-3] for each in stamps("%Y%m%d%H%M%S%f", 0.25)]}), 0.25),
    "a zone's name": (log({"time": stamps("%Y-%m-%d %H:%M:%S CET", 2)}), 2),
    "a unit in each cell": (log({"a": [f"{20 * k} ms" if k < 50 else f"{k / 50}s" for k in K]}), 0.02),
    "minutes and seconds in words": (log({"time": [f"{k // 60}m{k % 60}s" for k in K]}), 1),
    "a format in Russian": (log({"Время (мм:сс)": stamps("%M:%S", 1)}), 1),
    "a format in the name": (log({"time_mm_ss": stamps("%M:%S", 1)}), 1),
    "a rate beside bare dates": (log({"Date": ["2024-01-01"] * 20 + ["2024-01-02"] * 70}, "Samples/s: 4\n"), 0.25),
    "compact with T": (log({"when": stamps("%Y%m%d_%H%M%S", 30)}), 30),
    "Chinese dates": (log({"时间": stamps("%Y年%m月%d日 %H:%M:%S", 5)}), 5),
    "dotted": (log({"Aika": stamps("%d.%m.%Y %H.%M.%S", 5)}), 5),
    "weekdays": (log({"Time": stamps("%a %b %d %H:%M:%S %Y", 5)}), 5),
    "zones": (log({"Time": pd.date_range("2024-03-31", periods=90, freq="5min", tz="Europe/Prague")}), 300),
    "date and time": (log({"Date": stamps("%d/%m/%Y", 3600), "Time": stamps("%H:%M", 3600)}), 3600),
    "date and a daily time": (log({"Date": stamps("%Y-%m-%d", 86400), "Time": stamps("%H:%M:%S", 86400)}), 86400),
    "dates": (log({"Day": stamps("%m/%d/%Y", 86400)}), 86400),
    "60 Hz in ms": (log({"time_ms": np.round(K * 1000 / 60).astype(int)}), 1 / 60),
    "unit from the wall clock": (log({"PC": stamps("%H:%M:%S.%f", 0.02), "time": 4720 + 20 * K}), 0.02),
    "a fine and a coarse clock": (log({"Time": stamps("%H:%M:%S", 0.1), "t": np.round(0.1 * K, 1)}), 0.1),
    "unit from the rate": (log({"time": 10 * K}, "# fs = 100 Hz\n"), 0.01),
    "unit in the header": (log({"time": 10 * K}, "Time unit: ms\n"), 0.01),
    "unit in a row": (log({"Zeit": 10 * K}, under=[["Millisekunden", "kOhm", "lux"]]), 0.01),
    "rate in a comment": (log(head="# Sample rate: 2.5 kHz\n"), 4e-4),
    "rate among others": (log(head="# gain=2, fs=200Hz, range=10 V\n"), 0.005),
    "rate in cells": (log(head="Sampling Rate,1.25,MSa/s\nDate,2024-01-01\n"), 8e-7),
    "rate with a bracket": (log(head="Sample Rate (Hz):\t1 000\n", separator="\t"), 1e-3),
    "rate under its name": (log(head="Model,Scan Rate,Points\nX1,500,90\n"), 0.002),
    "rate in prose": (log(head="Motor test, sampled at 50 Hz\n"), 0.02),
    "rate that is a period": (log(head="Sample rate: 10 ms\n"), 0.01),
    "period": (log(head="% Ts = 0.05 s\n", separator=" "), 0.05),
    "period with a unit between": (log(head="Sampling period,ms,20\n"), 0.02),
    "period as a clock": (log(head="Logging interval: 00:00:30\n"), 30),
    "period as a fraction": (log(head="dt = 1/128 s\n"), 1 / 128),
    "period per channel": (log(head="Sample Interval,CH1:2.0E-06 CH2:2.0E-06\n"), 2e-6),
    "German": (log(head="Abtastzeit: 0,25 s\n", separator=";"), 0.25),
    "French": (log(head="Fréquence d'échantillonnage : 200 Hz\n", separator=";"), 0.005),
    "Spanish": (log(head="Tiempo de muestreo = 50 ms\n"), 0.05),
    "Russian": (log(head="Частота дискретизации: 2 кГц\n"), 5e-4),
    "Chinese": (log(head="采样率：1000Hz\n"), 1e-3),
    "Japanese": (log(head="サンプリング周期,10ms\n"), 0.01),
    "footer": (log() + "Sample time: 0.2 s\n", 0.2),
    "beside an index": (log({"n": K}, "Interval: 2 min\n"), 120),
    "in a column": (log({"Sample rate (Hz)": [250] * 90}), 0.004),
    "in one cell": (log({"Ts_ms": [40] + [""] * 89}), 0.04),
    "loop times": (log({"dt": [0] + [0.0099, 0.0101] * 44 + [0.01]}), 0.01),
    "of these channels": (log({"t_a": 0.5 * K, "a": Y, "t_u": 0.25 * K, "t_y": 0.25 * K}), 0.25),
}


@pytest.mark.parametrize("name", CLEAR)
def test_a_clear_clock_is_read_without_a_word(name, read):
    record, said = read(CLEAR[name][0])
    assert (record.dt, said) == (pytest.approx(CLEAR[name][1], rel=1e-12), "") and record.dt_source


NO_CLOCK = {
    "bare": log(),
    "index": log({"k": K, "sample": K + 1}),
    "ramps": log({"position (mm)": 0.5 * K, "setpoint": 0.25 * K}),
    "temperatures": log({"T": np.round(20 + 30 * (1 - 0.95**K), 2), "Ts": 60 + Y, "dT": [5] * 90, "T_min": [3] * 90}),
    "airspeed": log({"a": U, "CAS (kt)": 100 + U}),
    "other settings": log(head="Flow: 5 l/min\nDate: 2024-01-01 10:00:00\nGain = 3\n"),
    "a start stamp": log({"Started": ["2024-01-01 10:00:00"] * 90}),
}


@pytest.mark.parametrize("name", NO_CLOCK)
def test_other_columns_and_settings_are_not_taken_for_a_clock(name, read):
    record, said = read(NO_CLOCK[name])
    assert (record.dt, record.dt_source, said) == (1, None, "")


WARNED = {
    "unknown name": (log({"Amser": 0.5 * K}), 0.5, "'Amser' rises evenly"),
    "after an index": (log({"": K, "Amser_ms": 20 * K}), 0.02, "in milliseconds"),
    "the size of an epoch": (log({"a": U, "energy": 1.2e9 + 500.5 * K}), 500.5, "'energy' rises evenly"),
    "newest first": (log({"t": -0.5 * K}), None, "newest row came first"),
    "a damaged time": (log({"time": ["0", "oops", *K[2:]]}, "fs: 2 Hz\n"), 0.5, "cannot be read as the time"),
    "not first": (log({"a": U, "Amser": 0.5 * K}), None, "'Amser' rises by about 0.5"),
    "unknown name, whole": (log({"Amser": 20 * K}), None, "'Amser' rises by about 20"),
    "whole steps": (log({"time": 100 * K}), 100, "milliseconds, pass dt=0.1"),
    "a counter": (log({"Timestamp": 4720 + 16 * K}), None, "16 s in seconds, or 0.016 s in milliseconds"),
    "micros": (log({"time": 1_000_000 + 10_000 * K}), None, "0.01 s in microseconds"),
    "800 Hz in ms": (log({"t": np.round(K / 800, 3)}), 0.00125, "rounded to 0.001 s"),
    "10 Hz in seconds": (log({"Time": stamps("%H:%M:%S", 0.1)}), 0.1, "rounded to 1 s"),
    "a controller's": (log(head="Controller sample time: 0.5 s\n"), None, "'Controller sample time' on line 1 is 0.5"),
    "a frequency": (log(head="Frequency: 50 Hz\n"), None, "'Frequency' on line 1 is 50 Hz"),
    "unknown words": (log(head="Näytteenottoväli: 5 ms\n"), None, "is 5 ms"),
    "no unit": (log(head="Sample interval: 20\n"), 20, "milliseconds"),
    "decimated": (log({"t (s)": 0.5 * K}, "Sample rate: 1 kHz\n"), 0.5, "'Sample rate' on line 1 gives 0.001 s"),
    "stamped in bursts": (
        log({"t (s)": K // 3 * 0.03 + K % 3 * 0.009 * (K // 3 % 2) + (K == 89) * 0.002}, "fs: 100 Hz\n"),
        0.01,
        "on average",
    ),
    "a pause": (log({"t": 0.5 * K, "Wall time (s)": 0.5 * K + 60 * (K > 40)}), 0.5, "gap of 60.5 s"),
}


@pytest.mark.parametrize("name", WARNED)
def test_a_doubtful_or_unused_time_is_named(name, read):
    content, dt, words = WARNED[name]
    record, said = read(content)
    assert words in said and (record.dt, record.dt_source is None) == (pytest.approx(dt or 1), dt is None)


ASKED = {
    "two fields": (log({"Time": stamps("%M:%S", 1)}), "1 s as mm:ss, or 60 s as hh:mm", 60),
    "days or seconds": (log({"time": 45_000 + K / 4}), "0.25 s in seconds, or 21600 s as a spreadsheet", 21600),
    "60 Hz or 24 minutes": (log({"time": 45_000 + K / 60}), "0.0166667 s in seconds, or 1440 s as", 1 / 60),
    "part of a day": (log({"time": 0.5 + K / 86_400}), "or 1 s in fractions of a day", 1),
    "epoch or uptime": (log({"time": 1_700_000_000 + 10_000 * K}), "10000 s as seconds since.*0.01 s in micro", 0.01),
    "two columns": (
        log({"time": 0.5 * K, "Zeit": 0.2 * K}),
        "'time' gives dt = 0.5 s, but column 'Zeit' gives 0.2",
        0.2,
    ),
    "column and header": (
        log({"t": 0.5 * K}, "# dt = 0.2\n"),
        "'t' gives dt = 0.5 s, but 'dt' on line 1 gives 0.2",
        0.2,
    ),
    "two settings": (log(head="Ts: 0.1 s\nfs: 50 Hz\n"), "0.1 s, but 'fs' on line 2 gives 0.02", 0.02),
    "a comma": (log(head="Sample rate: 1,000 Hz\n"), "1 s if it is 1 Hz, or 0.001 s if it is 1000 Hz", 0.001),
    "a dot": ("Abtastrate: 1.000 Hz\n" + log(separator=";").replace(".", ","), "1 Hz, or 0.001 s if", 0.001),
    "the wrong unit": (log({"time (s)": 1_700_000_000_000 + 100 * K}), "100 s in seconds, or 0.1 s as", 0.1),
    "two rates": (log(head="Ts_u: 0.5 s\nTs_y: 0.2 s\n"), "'u' is sampled every 0.5 s.*'y' every 0.2 s", 0.2),
}


@pytest.mark.parametrize("name", ASKED)
def test_two_readings_are_both_named_and_dt_answers(name, read):
    content, words, answer = ASKED[name]
    with pytest.raises(js.InputError, match=words):
        read(content)
    record, said = read(content, dt=answer)
    assert (record.dt, record.dt_source, said) == (answer, "the dt given", "")


def test_days_and_months_that_could_be_swapped_are_asked_about(tmp_path):
    rows = "".join(f"01/{k:02}/2024,{k % 3},{k % 4}\n" for k in range(1, 11))
    (tmp_path / "log.csv").write_text("Date,u,y\n" + rows)
    with pytest.raises(js.InputError, match="86400 s with the month first, or .* with the day first"):
        js.read_record(tmp_path / "log.csv", "u", "y")
    (tmp_path / "log.csv").write_text("Date (mm/dd/yyyy),u,y\n" + rows)
    assert js.read_record(tmp_path / "log.csv", "u", "y").dt == 86400


def test_a_given_dt_is_compared_with_the_log(read):
    assert "column 't (s)' gives 0.5 s" in read(log({"t (s)": 0.5 * K}), dt=0.2)[1]
    gappy = log({"Timestamp": 16 * (K + 5 * (K > 40))})
    assert "at 1 of them" in read(gappy, dt=0.016)[1]
    with pytest.raises(js.InputError, match="gap of 0.096 s"):
        read(gappy, dt=0.016, time="timestamp", gaps="error")


def test_a_time_that_is_damaged_or_has_the_newest_first_is_refused(read):
    with pytest.raises(js.InputError, match="line 3 .*'oops'"):
        read(log({"Čas (ms)": ["0", "oops", *K[2:]]}))
    with pytest.raises(js.InputError, match="runs backward"):
        read(log({"Logged": stamps("%Y-%m-%d %H:%M:%S", -1)}))


def test_dropped_samples_are_not_taken_for_rounding(read):
    for dropped in ([40], [10, 30, 33, 70, 75]):
        with pytest.raises(js.InputError, match="gap of 2 s"):
            read(log({"t": K + np.searchsorted(dropped, K)}), gaps="error")


@pytest.mark.parametrize("seed", range(20))
def test_any_round_step_comes_back_exactly_from_any_epoch(seed, read):
    rng = np.random.default_rng(seed)
    step = int(rng.choice([1, 2, 4, 5, 25])) * 10 ** int(rng.integers(6, 10))
    nanoseconds = int(rng.integers(10**9, 2 * 10**9)) * 10**9 + step * K
    days = nanoseconds / 86_400e9
    for counts in (
        nanoseconds,
        nanoseconds // 10**3,
        nanoseconds // 10**6,
        nanoseconds / 1e9,
        days + 25_569,
        days + 719_529,
    ):
        assert read(log({"time": counts}))[0].dt == step / 1e9


HEADERS = {
    "gbk": ["时间,电压,速度", "时间(秒),输入,输出", "序号,阀门开度,液位", "t,温度(℃),流量", "n,电压,电流"],
    "cp950": ["時間,電壓,速度", "序號,輸入,輸出", "t,溫度,流量"],
    "cp932": ["時間,電圧,速度", "t,入力,出力", "番号,トルク,回転数"],
    "cp949": ["시간,전압,속도", "번호,입력,출력"],
    "cp1250": [
        "Čas,Napětí,Otáčky",
        "Czas,Napięcie,Prędkość",
        "Idő,Feszültség,Hőmérséklet",
        "Čas,u,y",
        "t,Prąd,Ciśnienie",
        "t,Průtok,Výška",
    ],
    "cp1251": ["Время,Ток,Скорость", "t,вход,выход", "t,ТОК,ДАВЛЕНИЕ", "Час,Напруга,Швидкість", "t,U (В),Угол"],
    "cp1253": ["Χρόνος,Τάση,Ταχύτητα", "t,είσοδος,έξοδος", "ΧΡΟΝΟΣ,ΤΑΣΗ,ΡΕΥΜΑ", "t,Ροή,Θερμοκρασία (°C)"],
    "cp1254": ["Zaman,Giriş,Çıkış", "t,Akım,Sıcaklık"],
    "cp1252": [
        "t,Débit,Température (°C)",
        "t,Öffnung,Füllhöhe",
        "t,Tensão,Posição",
        "t,Señal,Presión",
        "t,µV,m³/h",
        "t,Strøm,Nivå",
        "t,Velocità,Pressione è",
        "t,Entrée,Arrivée à",
    ],
}


@pytest.mark.parametrize(("page", "header"), [(page, each) for page in HEADERS for each in HEADERS[page]])
def test_a_short_header_is_decoded_in_its_code_page(page, header, read):
    record, _ = read((header + "\n" + log({"t": 0.5 * K}).partition("\n")[2]).encode(page), 2, 3)
    assert [*record.input_names, *record.output_names] == header.split(",")[1:]


def test_a_name_that_is_asked_for_settles_the_code_page(read):
    content = log({"t": 0.5 * K}).replace("u,y", "u,Kčs").encode("cp1250")
    assert read(content, "u", "Kčs")[0].output_names == ("Kčs",) and read(content, "u", "Kès")[0].output_names == (
        "Kès",
    )


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (pd.period_range("2024-01-01", periods=90, freq="5min"), 300),
        (pd.period_range("2024-01-01", periods=90, freq="D"), 86400),
        (pd.timedelta_range(0, periods=90, freq="250ns"), 2.5e-7),
        (pd.Index(0.5 * K, name="Zeit"), 0.5),
        (pd.Index(0.5 * K), 0.5),
        (pd.MultiIndex.from_arrays([["a"] * 90, pd.date_range("2024", periods=90, freq="2s")]), 2),
        (pd.RangeIndex(0, 180, 2), 1),
    ],
    ids=lambda each: type(each).__name__,
)
def test_the_index_of_a_dataframe(index, dt):
    frame = pd.DataFrame({"u": U, "y": Y}, index)
    assert js.read_record(frame, "u", "y").dt == dt
    if isinstance(index, pd.PeriodIndex):
        assert js.read_record(frame.reset_index(), "u", "y").dt == dt
