import pickle

import numpy as np
import pytest

import jaxsylv as js
from truth import outside

HERTZ = np.geomspace(10, 1e5, 21)
LOW = 1 / (1 + 1j * HERTZ / 900) ** 2
HIGH = 0.5 * (1 - LOW)
PARTS = {
    "f": HERTZ,
    "k": HERTZ / 1e3,
    "w": 2 * np.pi * HERTZ,
    "n": np.arange(21.0),
    **{
        kind + suffix: read(values)
        for suffix, values in (("", LOW), ("2", HIGH))
        for kind, read in {
            "re": np.real,
            "im": np.imag,
            "-im": lambda z: -z.imag,
            "mag": np.abs,
            "db": lambda z: 20 * np.log10(np.abs(z)),
            "rad": np.angle,
            "deg": lambda z: np.angle(z, deg=True),
        }.items()
    },
}


def write(folder, header, columns, separator=",", rows=slice(None)):
    lines = [
        separator.join(f"{value:.12g}" for value in row)
        for row in np.array([PARTS[each] for each in columns.split()]).T[rows]
    ]
    text = "\n".join([header, *lines]).lstrip("\n")
    (folder / "sweep.csv").write_text(text.replace(".", ",") if separator == ";" else text, "utf-8")
    return folder / "sweep.csv"


@pytest.mark.parametrize(
    "header, columns, separator",
    [
        ("Frequency (Hz),Gain (dB),Phase (deg)", "f db deg", ","),
        ("# an analyser\n# points: 21\n# freq_hz,mag_db,phase_rad", "f db rad", ","),
        ("% Frequency [kHz]\tMagnitude\tPhase [°]", "k mag deg", "\t"),
        ("omega (rad/s),real,imag", "w re im", ","),
        ("w_rad_s magnitude phase_deg", "w mag deg", " "),
        ("f;Amplitude;Phase\nHz;dB;deg", "f db deg", ";"),
        ("!CSV A.01\nBEGIN CH1_DATA\nFreq(Hz),S21(DB),S21(DEG)", "f db deg", ","),
        ("! freq/Hz ReS11 ImS11", "f re im", " "),
        ("#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)", "n f mag2 db deg", ","),
        ("freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\t|Z|/Ohm\tPhase(Z)/deg", "f re -im mag deg", "\t"),
        ("Z' (Ohm),Z'' (Ohm),Frequency (Hz)", "re im f", ","),
        ("FreqHz,PhaseDeg,MagdB", "f deg db", ","),
        ("Frequency (Hz),Magnitude (m/rad),Phase (rad)", "f mag rad", ","),
        ("Frequency (Hz),Channel 1 Magnitude (dB),Channel 2 Magnitude (dB),Channel 2 Phase (deg)", "f db2 db deg", ","),
    ],
)
@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1)], ids=["rising", "falling"])
def test_units_come_from_the_header(tmp_path, header, columns, separator, rows):
    data = js.read_response(write(tmp_path, header, columns, separator, rows))
    np.testing.assert_allclose(data.omega, 2 * np.pi * HERTZ, rtol=1e-10)
    np.testing.assert_allclose(data.response, LOW[:, None, None], rtol=1e-9)


def test_channels_are_outputs_and_can_be_chosen(tmp_path):
    path = write(tmp_path, "f (Hz),CH1 (dB),CH2 (dB),CH1 (deg),CH2 (deg)", "f db db2 deg deg2")
    data = js.read_response(path)
    assert data.output_names == ("CH1", "CH2")
    np.testing.assert_allclose(data.response[:, :, 0], np.c_[LOW, HIGH], rtol=1e-9)
    for wanted in ("ch2", 2):
        np.testing.assert_allclose(js.read_response(path, wanted, dt=1e-6).response[:, 0, 0], HIGH, rtol=1e-9)


@pytest.mark.parametrize(
    "header, columns, options",
    [
        ("", "f re im", {"unit": "Hz", "form": "real_imaginary"}),
        ("Frequency,Gain (dB),Phase (deg)", "w db deg", {"unit": "rad/s"}),
        ("Frequency (Hz),Gain,Phase (deg)", "f db deg", {"form": "db_degrees"}),
        ("Frequency (Hz),Magnitude,Phase (deg)", "f db deg", {"form": "db_degrees"}),
        ("Frequency (Hz),Magnitude,Phase", "f mag rad", {"form": "magnitude_radians"}),
    ],
)
def test_a_unit_that_is_not_stated_is_asked_for(tmp_path, header, columns, options):
    path = write(tmp_path, header, columns)
    with pytest.raises(js.InputError) as refusal:
        js.read_response(path)
    assert {name for name in ("unit", "form") if f"{name}=" in str(refusal.value)} == set(options)
    np.testing.assert_allclose(js.read_response(path, **options).response[:, 0, 0], LOW, rtol=1e-9)


@pytest.mark.parametrize(
    "row, words", [("2,1,0", "line 3.*repeated.*line 5"), ("-1,1,0", "line 5.*negative"), ("4,nan,0", "line 5.*NaN")]
)
def test_bad_rows_are_named(tmp_path, row, words):
    (tmp_path / "bad.csv").write_text(f"f (Hz),real,imag\n1,1,0\n2,1,0\n3,1,0\n{row}\n")
    with pytest.raises(js.InputError, match=words):
        js.read_response(tmp_path / "bad.csv")


def test_touchstone(tmp_path):
    pytest.importorskip("skrf")
    (tmp_path / "a.S2P").write_text("# MHz S RI R 50\n1 .1 0 .2 0 .3 0 .4 0\n2 .1 1 .2 2 .3 3 .4 4\n")
    data = js.read_response(tmp_path / "a.S2P")
    np.testing.assert_allclose(data.omega, [2e6 * np.pi, 4e6 * np.pi])
    np.testing.assert_allclose(data.response[0], [[0.1, 0.3], [0.2, 0.4]])
    assert data.scattering
    (tmp_path / "b.s1p").write_bytes(pickle.dumps([1.0]))
    for name in ("b.s1p", "none.s2p"):
        with pytest.raises(js.InputError, match=name):
            js.read_response(tmp_path / name)


@pytest.mark.parametrize(
    "file, saved, options",
    [
        ("ring_slot.s1p", "ring_slot", {}),
        ("tx_190ghz.S2P", "tx_190ghz", {}),
        ("eis_example.csv", "eis_example", {"unit": "Hz", "form": "real_imaginary"}),
        ("siglent_bode.csv", "siglent_rc", {}),
        ("discovery_bode.csv", "discovery_filter", {}),
    ],
)
def test_files_as_instruments_saved_them(file, saved, options):
    pytest.importorskip("skrf")
    folder = outside("responses")
    data, wanted = js.read_response(folder / file, **options), js.read_response(folder / f"{saved}.npz")
    np.testing.assert_allclose(data.omega, wanted.omega, rtol=1e-9)
    np.testing.assert_allclose(data.response, wanted.response, rtol=1e-9)
    assert js.read_response(folder / "touchstone2_noise.ts").response[0, 1, 0] == pytest.approx(-3.2862 + 1.3949j, 1e-4)
