"""Files as instruments and programs save them, made here in the same layouts; and the outside ones."""

import datetime
import warnings
import zipfile

import h5py
import nptdms
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

import jaxsylv as js
from truth import outside

K = np.arange(60)
U, Y = np.round(np.sin(K**2), 3), np.round(np.cos(K**3), 3)


def check(path, inputs, outputs, dt, warning="", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        record = js.read_record(path, inputs, outputs, **options)
    said = " ".join(str(each.message) for each in caught)
    assert (record.u.ravel().tolist(), record.y.ravel().tolist()) == (U.tolist(), Y.tolist())
    assert (record.dt, record.dt_source is None) == (pytest.approx(dt or 1, rel=1e-12), dt is None)
    assert warning in said and bool(said) == bool(warning), said
    return record


def lines(form, rows=K):
    return "".join(form.format(k=k, t=round(2e-3 * k - 0.05, 6), ms=2 * k, u=U[k], y=Y[k]) + "\n" for k in rows)


def tektronix(*channels):
    blocks = []
    for name, values in channels:
        settings = ["Record Length,60,", "Sample Interval,2e-03,", ",,", f"Source,{name},", "Horizontal Units,s,"]
        blocks.append([f"{each},{2e-3 * k:.6f},{values[k]}," for k, each in enumerate(settings + [",,"] * 55)])
    return "".join(",".join(row) + "\n" for row in zip(*blocks, strict=True))


def lvm(names, rows, x0="0", separator="\t", first=True):
    head = f"LabVIEW Measurement\t\nSeparator\t{'Tab' if separator != ',' else 'Comma'}\n***End_of_Header***\t\n"
    segment = (
        "\t\nChannels\t2\t\t\nSamples\t60\t60\t\nTime\t09:00:00.5\t09:00:00.5\t\nY_Unit_Label\tV\tm/s^2\t\n"
        f"X_Dimension\tTime\tTime\t\nX0\t{x0}\t{x0}\t\nDelta_X\t0.002000\t0.002000\t\n***End_of_Header***\t\t\t\n"
    )
    return (head * first + segment + f"X_Value\t{names}\tComment\n" + rows).replace("\t", separator)


TEXTS = {
    "Keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + lines("{t:+E},{u},{y}"), "1", "2"),
    "Keysight by number": ("x-axis,1,2\nsecond,Volt,Volt\n" + lines("{t:+E},{u},{y}"), "2", "3"),
    "Keysight, other channels": ("x-axis,3,4\nsecond,Volt,Ampere\n" + lines("{t:+E},{u},{y}"), "3", "4"),
    "Rigol": ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-5e-02,2e-03,\n" + lines("{k},{u},{y},"), "CH1", "CH2"),
    "Rigol, old": ("X,CH1,CH2,\nSecond,Volt,Volt,\n" + lines("{t},{u},{y},"), "CH1", "CH2"),
    "Rigol, new": ("CH1(V),CH2(V),t0 = -5e-02s, tInc = 2e-03,\n" + lines("{u},{y},,"), "CH1", "CH2"),
    "Rigol, empty time": ("Time(s),CH1(V),CH2(V),t0 = -5e-2s, tInc = 2e-03,\n" + lines(",{u},{y},,"), "CH1", "CH2"),
    "Tektronix TDS": (tektronix(("CH1", U), ("CH3", Y)), "CH1", "CH3"),
    "Tektronix MSO": (
        "Model,MSO54\nHorizontal Units,s\nHorizontal Scale,0.01\nSample Interval,2e-3\nRecord Length,60\n"
        "Vertical Units,V,V\nVertical Scale,1,2\nLabel,,\nTIME,CH1,CH2\n" + lines("{t},{u},{y}"),
        "CH1",
        "CH2",
    ),
    "Siglent": (
        "Record Length,Analog:60\nSample Interval,CH1:2E-03 CH2:2E-03\nVertical Units,CH1:V CH2:V\n"
        "Source,CH1,CH2\nSecond,Value,Value\n" + lines("{t},{u},{y}"),
        "CH1",
        "CH2",
    ),
    "Yokogawa": (
        '"Model","DLM"\n"BlockNumber",1,1\n"TraceName","CH1 ","CH2 "\n"BlockSize",60,60\n"VUnit","V","V"\n'
        '"SampleRate",500,500\n"HResolution",2e-3,2e-3\n"HOffset",0,0\n"HUnit","s","s"\n' + lines(",{u},{y}"),
        "CH1",
        "CH2",
    ),
    "PicoScope": (
        "Time;Channel A;Channel B\n(ms);(V);(mV)\n\n" + lines("{ms};{u};{y}").replace(".", ","),
        "channel a",
        "channel b",
    ),
    "Rohde & Schwarz": ("in s,C1 in V,C2 in V\n" + lines("{t},{u},{y}"), "C1", "C2"),
    "WaveForms": (
        "#Date Time: 2024-01-01 10:00:00.123\n#Sample rate: 500Hz\n#Samples: 60\n#Trigger: Level: 0 V\n\n"
        "Time (s),Channel 1 (V),Channel 2 (V)\n" + lines("{t},{u},{y}"),
        "Channel 1",
        "Channel 2",
    ),
    "Campbell": (
        '"TOA5","rig","CR1000","123"\n"TIMESTAMP","RECORD","u","y"\n"TS","RN","V","degC"\n"","","Avg","Avg"\n'
        + lines('"2024-01-01 10:00:00.{ms:03}",{k},{u},{y}'),
        "u",
        "y",
    ),
    "a time for each channel": ("Time,a,Time,u,Time,y\n" + lines("{k}.5,1,{t},{u},{t},{y}"), "u", "y"),
    "two rows of names": (
        "time,Motor,,Load\n,speed,amps,speed\n" + lines("{t},{u},1,{y}"),
        "motor speed",
        "load speed",
    ),
    "lvm": (lvm("F\ta", lines("\t{u}\t{y}")), "F", "a"),
    "lvm with commas": (lvm("F\ta", lines("\t{u}\t{y}"), separator=","), "F", "a"),
    "lvm with decimal commas": (lvm("F\ta", lines("\t{u:.6f}\t{y:.6f}")).replace(".", ","), "F", "a"),
    "lvm with times": (lvm("F\ta", lines("{t}\t{u}\t{y}\tnote")), "F", "a"),
    "lvm with a time each": (lvm("F\tX_Value\ta", lines("{t}\t{u}\t{t}\t{y}")), "F", "a"),
    "lvm in segments": (
        lvm("F\ta", lines("\t{u}\t{y}", K[:25])) + lvm("F\ta", lines("\t{u}\t{y}", K[25:]), "0.05", first=False),
        "F",
        "a",
    ),
    "serial": (
        "Booting\nKp=2\nm: 3 rpm\n" + lines("Time: {ms} ms, PWM Duty: {u}%, Mode: ON, Fan rpm: {y} rpm") + "Time: 12",
        "pwm duty",
        "fan rpm",
    ),
    "serial with spaces": (lines("t={t} state=run Set point: {u} V Speed: {y}rad/s"), "set point", "speed"),
    "serial plotter": ("Sample rate: 500 Hz\n" + lines("A0:{u}\tA1:{y}"), "A0", "A1"),
    "serial, a field a line": (lines(">millis:{ms}\n>u:{u}\n>y:{y}\n-----"), "u", "y"),
    "serial with stamps": (lines("10:00:00.{ms:03} -> u = {u} | y = {y}"), "u", "y"),
    "serial after a bare time": (lines("{t} u: {u}; y: {y}").replace(".", ","), "u", "y"),
    "stamped columns": ("[10:00:00.000] u,y\n" + lines("[10:00:00.{ms:03}] {u},{y}"), "u", "y"),
    "serial in colour": (lines("\x1b[0;32mt: {t}, u: {u}, y: {y}\x1b[0m"), "u", "y"),
    "two rows of names, the time last": ("Signals,,time\nu,y,\n" + lines("{u},{y},{t}"), "u", "y"),
    "JSON lines": (lines('{{"time_ms": {ms}, "u": {u}, "ok": true, "y": {y}}}'), "u", "y"),
    "columns beside remarks": ("t,u,y,note\n" + lines("{t},{u},{y},gain=2"), "u", "y"),
}


@pytest.mark.parametrize("name", TEXTS)
def test_an_instruments_text(name, tmp_path):
    content, inputs, outputs = TEXTS[name]
    (tmp_path / "log.txt").write_text(content)
    warning = {"serial after a bare time": "rises evenly", "serial": "line 64 is incomplete"}.get(name, "")
    check(tmp_path / "log.txt", inputs, outputs, 0.002, warning)


def test_interruptions_and_changes_of_unit_are_not_passed_over(tmp_path):
    path = tmp_path / "log.txt"
    path.write_text(lines("u: {u}, y: {y}", K[:25]) + "Restarted\n" + lines("u: {u}, y: {y}", K[25:]))
    check(path, "u", "y", None, "before line 27 (data row 26), the log says 'Restarted'")
    assert [each.samples for each in js.read_record(path, "u", "y", gaps="split")] == [25, 35]
    path.write_text(lines("u: {u}, y: {y} mV", K[:25]) + lines("u: {u}, y: {y} V", K[25:]))
    with pytest.raises(js.InputError, match="from 'mV' to 'V'"):
        js.read_record(path, "u", "y")
    path.write_text(
        lvm("F\ta", lines("\t{u}\t{y}", K[:25])) + lvm("F\ta", lines("\t{u}\t{y}", K[25:]), "9", first=False)
    )
    with pytest.warns(js.JaxsylvWarning, match="2 separate measurements"):
        assert [each.samples for each in js.read_record(path, "F", "a")] == [25, 35]


def test_tdms_channels_have_their_own_rates(tmp_path):
    def channel(group, name, values, step=None):
        return nptdms.ChannelObject(group, name, values, {} if step is None else {"wf_increment": step})

    stamps = np.datetime64("2024-01-01", "us") + K * np.timedelta64(250, "ms")
    with nptdms.TdmsWriter(tmp_path / "log.tdms") as writer:
        writer.write_segment(
            [channel("fast", "u", U, 1e-3), channel("fast", "Force", Y, 1e-3), channel("slow", "u", U, 0.1)]
        )
        writer.write_segment([channel("log", "Time", stamps), channel("log", "a", U, 1.0), channel("log", "b", Y, 1.0)])
    check(tmp_path / "log.tdms", "fast/u", "force", 1e-3)
    check(tmp_path / "log.tdms", "a", "b", 0.25)
    with pytest.raises(js.InputError, match="could be 'fast/u' or 'slow/u'"):
        js.read_record(tmp_path / "log.tdms", "u", "Force")


def test_parquet_and_npy(tmp_path):
    frame = pd.DataFrame({"u": U, "y": Y}, pd.date_range("2024", periods=60, freq="20ms", tz="Asia/Tokyo"))
    frame.to_parquet(tmp_path / "a.parquet")
    check(tmp_path / "a.parquet", "u", "y", 0.02)
    check(frame.reset_index().convert_dtypes(dtype_backend="pyarrow"), "u", "y", 0.02)
    np.save(tmp_path / "a.npy", np.column_stack([U, Y]))
    check(tmp_path / "a.npy", 1, 2, None)
    np.save(tmp_path / "a.npy", np.column_stack([0.1 * K, U, Y]))
    check(tmp_path / "a.npy", 2, 3, 0.1, "column 1 rises evenly")
    np.save(tmp_path / "a.npy", np.rec.fromarrays([5 * K, U, Y], names="t_ms,u,y"))
    check(tmp_path / "a.npy", "u", "y", 0.005)
    for array, words in ((np.array([{}]), "nothing is unpickled"), (np.array([U, Y]), "transposed")):
        np.save(tmp_path / "a.npy", array)
        with pytest.raises(js.InputError, match=words):
            js.read_record(tmp_path / "a.npy", 1, 2)


def save_v5(path, variables):
    def convert(value):
        if isinstance(value, list):
            rows = [tuple(map(convert, each.values())) for each in value]
            return np.array([rows], [(name, object) for name in value[0]])
        return {name: convert(each) for name, each in value.items()} if isinstance(value, dict) else value

    scipy.io.savemat(path, convert(variables))


def save_v73(path, variables):
    """As MATLAB lays it out, under the header of a release that called it 7.0."""

    def write(group, name, value):
        if isinstance(value, dict | list):
            node, kind = group.create_group(name), "struct"
            for field in value if isinstance(value, dict) else value[0]:
                if isinstance(value, dict):
                    write(node, field, value[field])
                else:
                    stored = [write(references, str(len(references)), each[field]).ref for each in value]
                    node.create_dataset(field, data=np.array(stored, h5py.ref_dtype)[:, None])
        else:
            kind = "char" if isinstance(value, str) else "double"
            array = np.atleast_2d(np.array([ord(each) for each in value], "u2") if kind == "char" else value)
            node = group.create_dataset(name, data=array.T if array.size else np.zeros(2, "u8"))
            if not array.size:
                node.attrs["MATLAB_empty"] = 1
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        references = file.create_group("#refs#")
        for name, value in variables.items():
            write(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file, Platform: PCWIN, HDF5 schema 0.05".ljust(124) + b"\0\x02IM")


def scope(*signals, time=0.02 * K):
    return {"time": time[:, None], "signals": [{"values": values, "label": label} for label, values in signals]}


def dspace(axes, *channels):
    fields = ("Name", "Data", "Path", "XIndex")
    channels = [dict(zip(fields, each, strict=False)) for each in channels]
    return {"X": [{"Name": "", "Data": each, "Unit": "s"} for each in axes], "Y": channels, "Description": {"a": "b"}}


IDDATA = {"OutputData": Y[:, None], "InputData": U[:, None], "Ts": 0.5, "TimeUnit": "seconds", "InterSample": "zoh"}
TWO_RASTERS = dspace(
    [0.1 * K, 1e-3 * K], ("Value", U, "Root/Gain", 2), ("Out1", Y, "Root/Speed", 2), ("Out1", Y, "Root/Heat", 1)
)
VARIABLES = {
    "a rate": ({"u": U, "y": Y, "Fs": 200}, "u", "y", 0.005, ""),
    "single precision": ({"u": U, "y": Y, "Ts": np.float32(0.01)}, "u", "y", 0.01, ""),
    "a unit in the name": ({"u": U, "y": Y, "dt_ms": 20}, "u", "y", 0.02, ""),
    "a unit in a variable": ({"u": U, "y": Y, "t": 20 * K, "time_unit": "ms"}, "u", "y", 0.02, ""),
    "a controller's too": ({"Ts": 0.01, "u": U, "y": Y, "pid": {"Ts": 0.5}}, "u", "y", 0.01, ""),
    "a controller's only": ({"u": U, "y": Y, "pid": {"Ts": 0.5}}, "u", "y", None, "'pid.Ts' gives 0.5 s"),
    "metadata": ({"u": U, "y": Y, "info": {"SampleRate": 50}}, "u", "y", 0.02, ""),
    "the inner one": ({"Ts": 1, "a": {"u": U, "y": Y, "Ts": 0.1}, "b": {"u": U, "Ts": 2}}, "a.u", "a.y", 0.1, ""),
    "the inner time": ({"a": {"t": 0.5 * K, "u": U}, "b": {"t": 0.1 * K, "u": U, "y": Y}}, "b.u", "y", 0.1, ""),
    "by suffix": ({"u_a": U, "y_a": Y, "Ts_a": 0.1, "Ts_b": 2}, "u_a", "y_a", 0.1, ""),
    "by number": ({"t1": 0.5 * K, "u1": Y, "t2": 0.1 * K, "u2": U, "y2": Y}, "u2", "y2", 0.1, ""),
    "another length": ({"u": U, "y": Y, "t": 0.1 * K[:20]}, "u", "y", None, "column 't' gives 0.1 s"),
    "a struct array": (
        {"runs": [{"u": Y, "y": U, "Ts": 1}, {"u": U, "y": Y, "Ts": 0.1}]},
        "runs(2).u",
        "runs(2).y",
        0.1,
        "",
    ),
    "Simulink": ({"s": scope(("valve", U[:, None]), ("<level>", Y[:, None]))}, "valve", "level", 0.02, ""),
    "Simulink, unlabelled": ({"s": scope(("", U[:, None]), ("", Y[None, None]))}, "signal1", "signal2", 0.02, ""),
    "Simulink, a vector": ({"out": scope(("", np.column_stack([U, Y])))}, "out1", "out2", 0.02, ""),
    "Simulink, a struct each": (
        {"u": scope(("", U[:, None])), "y": scope(("", Y[:, None]))},
        "u",
        "y.signals.values",
        0.02,
        "",
    ),
    "Simulink, two scopes": ({"a": scope(("v", U[:, None])), "b": scope(("v", Y[:, None]))}, "a.v", "b.v", 0.02, ""),
    "Simulink, no time": (
        {"s": scope(("u", U[:, None]), ("y", Y[:, None]), time=K[:0]), "tout": K / 4},
        "u",
        "y",
        0.25,
        "",
    ),
    "dSPACE": ({"rec1": dspace([1e-3 * K], ("volts", U), ("rpm", Y))}, "volts", "rpm", 1e-3, ""),
    "dSPACE, old": (
        {"rec": dspace([1e-3 * K], ('"Root"/"u"/"Out1"', U), ('"Root"/"y"/"Out1"', Y))},
        "u",
        "y/Out1",
        1e-3,
        "",
    ),
    "dSPACE, two rasters": ({"rec": TWO_RASTERS}, "Value", "Speed/Out1", 1e-3, ""),
    "iddata": ({"z": IDDATA, "other": K}, None, None, 0.5, ""),
    "beside iddata": ({"z": IDDATA | {"InputData": Y[:, None]}, "u": U, "y": Y, "Ts": 0.1}, "u", "y", 0.1, ""),
    "two iddata": ({"ze": IDDATA | {"Ts": 2}, "zv": IDDATA}, "zv.u", "zv.y", 0.5, ""),
    "iddata, interpolated": ({"z": IDDATA | {"InterSample": "foh"}}, None, None, 0.5, 'hold="foh"'),
}


@pytest.mark.parametrize("save", [save_v5, save_v73])
@pytest.mark.parametrize("name", VARIABLES)
def test_matlab_variables(name, save, tmp_path):
    save(tmp_path / "log.mat", VARIABLES[name][0])
    check(tmp_path / "log.mat", *VARIABLES[name][1:])


def test_signals_of_different_rates_or_structs_are_not_mixed(tmp_path):
    save_v5(tmp_path / "log.mat", {"a": {"u": U, "y": Y, "Ts": 0.1}, "b": {"u": U, "Ts": 0.001}})
    for inputs, outputs, words in (("b.u", "y", "0.1 s.*0.001 s"), ("u", "y", "could be 'a.u' or 'b.u'")):
        with pytest.raises(js.InputError, match=words):
            js.read_record(tmp_path / "log.mat", inputs, outputs)


def test_plain_variables_beside_several_experiments_are_one_record(tmp_path):
    twice = {name: np.empty((1, 2), object) for name in ("InputData", "OutputData", "Ts")}
    for name, cell in twice.items():
        cell[0, 0], cell[0, 1] = IDDATA[name], IDDATA[name]
    scipy.io.savemat(tmp_path / "log.mat", {"z": twice, "a": U, "b": Y, "dt": 0.1})
    assert len(js.read_record(tmp_path / "log.mat")) == 2
    check(tmp_path / "log.mat", "a", "b", 0.1)


def workbook(path, header, rows, form=None):
    book = openpyxl.Workbook()
    for row in [*header, *rows]:
        book.active.append(row)
    for cell in book.active["A"][len(header) :] if form else ():
        cell.number_format = form
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("start", "dt", "form"),
    [
        (0.5, 0.00125, "hh:mm:ss.000"),
        (0.9997, 1, "h:mm:ss"),
        (45_000.9999, 1 / 1024, "yyyy-mm-dd hh:mm:ss.000"),
        (0, 3600, "[h]:mm"),
        (45_000, 60, "General"),
    ],
)
def test_a_workbooks_times_keep_their_digits(start, dt, form, tmp_path):
    path = workbook(tmp_path / "log.xlsx", [["time", "u", "y"]], zip(start + K * dt / 86_400, U, Y, strict=True), form)
    assert js.read_record(path, "u", "y").dt == pytest.approx(dt, rel=1e-4 if dt < 1e-3 else 0)


def test_a_workbooks_headers_and_settings(tmp_path):
    path, start = tmp_path / "log.xlsx", datetime.datetime(2024, 1, 1, 20)
    check(workbook(path, [["time", "Signals"], [None, "u", "y"]], zip(0.1 * K, U, Y, strict=True)), "u", "y", 0.1)
    header = [["Rig 3"], ["Time", "Signals"], [None, "u", "y"], ["ms", "V", "rpm"]]
    check(workbook(path, header, zip(5 * K, U, Y, strict=True)), "u", "y", 0.005)
    rows = [[U[k], Y[k], *([None, "Sample time (ms)", 20] if k == 2 else [])] for k in K]
    check(workbook(path, [["u", "y"]], rows), "u", "y", 0.02)
    moments = [start + datetime.timedelta(hours=12 * int(k)) for k in K]
    rows = [[each.date(), each.time(), u, y] for each, u, y in zip(moments, U, Y, strict=True)]
    check(workbook(path, [["Date", "Time", "u", "y"]], rows), "u", "y", 43_200)
    with pytest.raises(js.InputError, match="1 s as mm:ss, or 60 s as the sheet stores it"):
        js.read_record(workbook(path, [["Time (mm:ss)", "u", "y"]], zip(K / 1440, U, Y, strict=True), "h:mm"), "u", "y")


def test_a_formula_with_no_value_is_named_and_one_with_a_value_is_read(tmp_path):
    rows = [[f"=A{k + 1}+0.1" if k else 0, U[k], Y[k], f"=2*C{k + 2}"] for k in K]
    path = workbook(tmp_path / "log.xlsx", [["time", "u", "y", "twice"]], rows)
    for outputs, words in (
        ("twice", r"line 2 .*formula '=2\*C2' with no stored value"),
        ("y", "line 3 .*formula '=A2"),
    ):
        with pytest.raises(js.InputError, match=words):
            js.read_record(path, "u", outputs)
    assert js.read_record(path, "u", "y", dt=0.1).samples == 60
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v />", b"<v>7</v>").replace(b"<v></v>", b"<v>7</v>"))
    assert np.all(js.read_record(tmp_path / "saved.xlsx", "u", "twice", dt=0.1).y == 7)


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "dt", "samples"),
    [
        ("keysight.csv", "1", "2", 5e-6, 2000),
        ("rigol.csv", "CH1", "CH2", 5e-6, 1400),
        ("tektronix.CSV", "time", "CH1", 0.004, 2500),
        ("labview.lvm", "F", "m_1,m_2", 0.000977, 16_384),
        ("labview.tdms", "First  Channel", "Second Chan", 2e-5, 2000),
        ("simulink_scope.mat", "signal5", "signal6", 0.02, 751),
        ("aeropendulum.csv", "Controle_u", "Saida_y", 0.01, 10_000),
        ("cascaded_tanks.csv", "uEst", "yEst", 4, 1024),
        ("serial_monitor.txt", "PWM Percent", "Thrust", 1, 584),
    ],
)
def test_the_outside_instruments(name, inputs, outputs, dt, samples):
    record = js.read_record(outside(f"instruments/{name}"), inputs, outputs)
    assert (record.dt, record.samples) == (dt, samples)


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "seconds"),
    [
        ("cell_test.parquet", "Current", "Voltage", 108211),
        ("arduino_stamped.txt", "Set Temperature", "Temperature", 671.8),
    ],
)
def test_the_outside_instruments_with_uneven_times(name, inputs, outputs, seconds):
    with pytest.raises(js.InputError, match='gaps="resample"'):
        js.read_record(outside(f"instruments/{name}"), inputs, outputs, gaps="error")
    for gaps in ("resample", "bridge"):
        record = js.read_record(outside(f"instruments/{name}"), inputs, outputs, gaps=gaps)
        assert record.dt * (record.samples - 1) == pytest.approx(seconds, abs=2)
