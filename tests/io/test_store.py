from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.signal

import jaxsylv as js
from truth import matrices


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_stored_file_of_format_1_opens_whole(suffix):
    model = js.load(Path(__file__).parents[1] / "fixtures" / f"model-1{suffix}")
    assert [each.tolist() for each in matrices(model)] == [
        [[0.5, 0.25], [0, -0.125]],
        [[1], [2]],
        [[3, 4], [5, 6]],
        [[0], [7]],
    ]
    assert (model.dt, model.input_names, model.output_names) == (0.1, ("valve",), ("level", "T (°C)"))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_static_gain_makes_the_round_trip_and_nothing_is_overwritten(suffix, tmp_path):
    gain, path = (
        js.StateSpace(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((1, 0)), [[1.0, 2.0]], 0.5),
        tmp_path / f"gain{suffix}",
    )
    js.save(path, gain)
    with pytest.raises(js.InputError, match="overwrite=True"):
        js.save(path, js.plants.two_modes())
    assert js.load(path).step(None, [1, 1])[1] == 3
    js.save(path, js.plants.two_modes(), overwrite=True)
    stored = scipy.io.loadmat(path) if suffix == ".mat" else np.load(path, allow_pickle=False)
    assert stored["A"].shape == (4, 4) and stored["format_version"] == 1


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "new.npz", format_version=2, **dict.fromkeys(["A", "B", "C", "D", "dt"], 1))
    np.savez(tmp_path / "log.npz", u=[1])
    (tmp_path / "text.npz").write_text("no")
    for name, words in (
        ("new", "Upgrade"),
        ("log", "not a jaxsylv model"),
        ("text", "not a readable"),
        ("none", "Cannot read"),
    ):
        with pytest.raises(js.InputError, match=words):
            js.load(tmp_path / f"{name}.npz")


def test_a_model_is_saved_with_its_operating_point(tmp_path, rng):
    u = rng.standard_normal(200)
    result = js.reduce(js.Record(u + 3, scipy.signal.lfilter([0, 0.5], [1, -0.5], u) + 7), order=1)
    js.save(tmp_path / "m.npz", result)
    with np.load(tmp_path / "m.npz") as stored:
        assert stored["operating_y"] - stored["operating_u"] == pytest.approx(4, abs=1e-6)
