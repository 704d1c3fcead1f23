import datetime
import pickle

import control
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

import jaxsylv as js
from truth import outside

U, Y = np.array([1.5, -2.25, 1234.5, 0.125, 3, 4]), np.array([0.5, 1.125, -7.75, 2e-5, 5, 6])
ROWS = [(f"{0.1 * index:.1f}", f"{u}", f"{y}") for index, (u, y) in enumerate(zip(U, Y, strict=True))]


def text(separator=",", header=("t", "u", "y"), rows=ROWS, end="\n"):
    return "".join(separator.join(row) + end for row in ([header] if header else []) + list(rows))


def timed(name, times):
    return text(header=(name, "u", "y"), rows=[(str(time), *row[1:]) for time, row in zip(times, ROWS, strict=True)])


def check(record, dt=0.1):
    assert (record.u.ravel().tolist(), record.y.ravel().tolist(), record.dt) == (U.tolist(), Y.tolist(), dt)


@pytest.fixture
def read(tmp_path):
    def read(content, inputs="u", outputs="y", **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return js.read_record(tmp_path / "log.csv", inputs, outputs, **options)

    return read


FORMS = {
    "plain": text(),
    "decimal commas": text(";").replace(".", ","),
    "tabs and decimal commas": text("\t").replace(".", ","),
    "spaces and decimal commas": text("  ").replace(".", ","),
    "quoted decimal commas": text(rows=[[f'"{cell.replace(".", ",")}"' for cell in row] for row in ROWS]),
    "thousands": text(";").replace(".", ",").replace("1234", "1.234"),
    "unicode minus": text().replace("-", "−"),
    "full-width digits": text().replace("1.5", "１．５").replace("-7", "－７"),
    "fortran exponent": text().replace("e-05", "D-05"),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-le"),
    "code page": text(header=("t", "u (µV)", "y [°C]")).encode("cp1252"),
    "carriage returns": text(end="\r"),
    "titles and comments": "Rig 3, run 2\nSamples,6\n\n# note\n" + text().replace("0.3,", "% paused\n0.3,"),
    "commented header": "# made by numpy\n# " + text(" "),
    "blank units and a total": text(rows=[("-", "-", "-"), *ROWS, ("Total", "1", "2")]),
    "month names": timed("time", [f"1 Mar 2024 10:00:00.{index}" for index in range(6)]),
    "units row": text(rows=[("s", "V", "°C"), *ROWS]),
    "empty rows and trailing separators": text(";", end=";\r\n;;;\r\n\r\n"),
    "index and text columns": text(
        header=("", "t", "state", "u", "y"),
        rows=[(str(index), t, '"on, ok"', u, y) for index, (t, u, y) in enumerate(ROWS)],
    ),
    "case and spaces": text(header=(" T ", " U", "Y ")),
    "separator line and footer": "sep=;\n" + text(";") + "End of log\n",
    "spaced names": text("   ", header=("Time (s)", "u", "y")),
    "milliseconds": timed("Time (ms)", range(0, 600, 100)),
    "unit suffix": timed("time_us", range(0, 600_000, 100_000)),
    "epoch": timed("time", [f"1700000000.{index}" for index in range(6)]),
    "timestamps": timed("when", [f"2024-02-29 23:59:59.{index}00" for index in range(6)]),
    "clock over midnight": timed(
        "time", ["23:59:59.7", "23:59:59.8", "23:59:59.9", "00:00:00.0", "00:00:00.1", "00:00:00.2"]
    ),
    "day first over midnight": timed(
        "time",
        [f"01/02/2024 23:59:59.{index}" for index in (7, 8, 9)]
        + [f"02/02/2024 00:00:00.{index}" for index in range(3)],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(form, read):
    check(read(FORMS[form]))


def test_numbers_select_columns_and_names_survive_their_code_page(read):
    check(read(text(" ", header=None), 2, [3], time=1))
    check(
        read(text(header=("t", "Напряжение на входе", "Температура воды")).encode("cp1251"), "напряжение на входе", 3)
    )
    assert (
        read(text(header=("T", "u", "y"), rows=[(t, u, y) for (_, u, y), t in zip(ROWS, "142857", strict=True)])).dt
        == 1
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (text(header=("t", "volts", "y")), "no column 'u'.*1 't', 2 'volts', 3 'y'"),
        (text(header=("t", "u", "u")), "columns 2 and 3 are all called"),
        (text().replace("-7.75", ""), r"line 4 \(data row 3\), 'y' is missing"),
        (text().replace("1.5,", "NaN,"), "line 2 .*'u' is missing"),
        (text().replace("-7.75", "oops"), "line 4 .*'oops'"),
        (text().replace("-7.75", "1_0"), "line 4 .*'1_0'"),
        (text().replace("-7.75", "-7,75"), "line 4 has 4 values for 3"),
        (timed("t", [0, 1, 2, 5, 6, 7]), "line 5 .*gap of 3 s"),
        (timed("t", [0, 1, 2, 2, 3, 4]), "line 5 .*repeated"),
        (timed("t", [0, 1, 2, 1, 2, 3]), "line 5 .*backward"),
        (timed("time (furlongs)", range(6)), "not a known unit"),
        ("u;y\n1,234;5\n2,345;6\n", "thousands separator"),
        ("u,y\n1,5,2,5\n3,5,4,5\n", "ambiguous"),
        ("u,y\n", "no rows of numbers"),
        ("", "empty"),
        (b"\x00\x01\x02\xff" * 9 + b"abc" * 50, "not a text table"),
        (pickle.dumps({"u": [1]}), "pickle"),
        (b"PK\x03\x04 broken", "not a readable"),
    ],
)
def test_faults_are_named(content, words, read):
    with pytest.raises(js.InputError, match=words):
        read(content, gaps="error")


def test_jitter_is_reported_and_gaps_are_split_or_resampled_aloud(read):
    with pytest.warns(js.JaxsylvWarning, match="jitter of up to 5"):
        check(read(timed("t", [0, 1, 2.05, 3, 4, 5])), 1)
    with pytest.warns(js.JaxsylvWarning, match="split into 2 experiments"):
        assert [each.y.ravel().tolist() for each in read(timed("t", [0, 1, 2, 4, 5, 6]), gaps="split")] == [
            list(Y[:3]),
            list(Y[3:]),
        ]
    with pytest.warns(js.JaxsylvWarning, match="6 rows were resampled to 7"):
        record = read(timed("t", [0, 1, 2, 4, 5, 6]), gaps="resample")
    assert (record.u[3, 0], record.y[3, 0]) == (U[2], pytest.approx(Y[2:4].mean()))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("log")
    start = datetime.datetime(2024, 1, 1)
    for row in [
        ["Rig 3"],
        [],
        ["Time", "u", "y"],
        *([start + datetime.timedelta(seconds=2 * k), U[k], str(Y[k])] for k in range(6)),
    ]:
        sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    check(js.read_record(tmp_path / "log.xlsx", "u", "y"), 2)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(js.InputError, match="several sheets"):
        js.read_record(tmp_path / "log.xlsx", "u", "y")
    check(js.read_record(tmp_path / "log.xlsx", "u", "y", sheet="log"), 2)


def test_numpy_and_matlab_files(tmp_path):
    np.savez(
        tmp_path / "a.npz",
        u=U,
        y=Y[:, None],
        x=np.ones((7, 2)),
        dt=0.1,
        sideways=np.ones((2, 6)),
        trap=np.array([{}], object),
    )
    scipy.io.savemat(tmp_path / "b.mat", {"run": {"u": U, "y": Y}, "t": 0.1 * np.arange(6)}, do_compression=True)
    with h5py.File(tmp_path / "c.mat", "w", userblock_size=512) as file:
        file["u"], file["y"], file["Ts"] = U[None], Y[:, None], [[0.1]]
    with open(tmp_path / "c.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")
    for record in js.read_record([tmp_path / name for name in ("a.npz", "b.mat", "c.mat")], "u", "y"):
        check(record)
    assert js.read_record(tmp_path / "a.npz", "u", states="x").x.shape == (7, 2)
    for name, words in (("trap", "nothing is unpickled"), ("sideways", "transposed")):
        with pytest.raises(js.InputError, match=words):
            js.read_record(tmp_path / "a.npz", "u", name)


def test_an_iddata_object_with_two_experiments(tmp_path):
    def cell(*values):
        array = np.empty((1, len(values)), object)
        for index, value in enumerate(values):
            array[0, index] = value
        return array

    fields = {
        "OutputData": cell(Y[:, None], Y[:4, None]),
        "InputData": cell(U[:, None], U[:4, None]),
        "Ts": cell(100.0, 100.0),
    }
    fields |= {"InputName": cell("valve"), "OutputName": cell(""), "TimeUnit": "milliseconds", "Domain": "Time"}
    record = np.array([[tuple(fields.values())]], [(name, object) for name in fields])
    scipy.io.savemat(tmp_path / "z.mat", {"z": scipy.io.matlab.MatlabObject(record, "iddata")})
    first, second = js.read_record(tmp_path / "z.mat")
    check(first)
    assert (second.samples, second.input_names) == (4, ("valve",))


def test_dataframes_and_time_responses():
    frame = pd.DataFrame(
        {"U": U, "y": pd.array(Y, "Float64")}, pd.date_range("2024", periods=6, freq="100ms", tz="UTC")
    )
    check(js.read_record(frame, "u", "y"))
    response = control.forced_response(
        control.ss(0.5, 1, 2, 0, 0.1, inputs="valve", outputs="level"), 0.1 * np.arange(6), U
    )
    record = js.read_record(response, states="states")
    assert (record.dt, record.input_names, record.output_names) == (0.1, ("valve",), ("level",))
    np.testing.assert_allclose([record.y.ravel(), 2 * record.x.ravel()], [response.outputs] * 2)


def test_sizes_past_the_limits_are_refused_before_loading(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**31 + 1)
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        file.create_dataset("u", (2**33,), float, chunks=True)
    for name in ("huge.csv", "huge.mat"):
        with pytest.raises(js.InputError, match="over the limit of 2 GiB"):
            js.read_record(tmp_path / name, 1, 2)


def test_all_the_outside_records_load():
    paths = sorted(outside("records").iterdir())
    columns = {
        "tclab_step_kantor.csv": ("Q1", "T1"),
        "MotoShield_iddata.mat": (None, None),
        "DCmotor_prbs_open_exp.csv": ("u", "y"),
    }
    records = {path.name: js.read_record(path, *columns.get(path.name, (1, 2))) for path in paths}
    assert len(records) == 12 and [records[name].dt for name in columns] == [1, 0.02, 0.02]
    np.testing.assert_array_equal(records["winding.dat"].y[:, 0], np.loadtxt(outside("records/winding.dat"))[:, 1])
