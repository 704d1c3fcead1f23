from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.signal

import jaxsylv as js
from jaxsylv.core import NO_DT
from jaxsylv.systems import DelayedSystem
from truth import matrices

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_stored_file_of_format_1_opens_whole(suffix):
    model = js.load(FIXTURES / f"model-1{suffix}")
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
    np.savez(tmp_path / "new.npz", format_version=3, **dict.fromkeys(["A", "B", "C", "D", "dt"], 1))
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


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_stored_files_of_format_2_open_whole(suffix):
    delayed, continuous = (js.load(FIXTURES / f"{name}-2{suffix}") for name in ("delayed", "continuous"))
    assert [each.tolist() for each in matrices(delayed.rational)] == [[[0.5]], [[1, 2, 3]], [[4]], [[0, 0, 5]]]
    assert (delayed.delay, delayed.sources, delayed.input_names) == ((50_000, 2, 0), (0, 0, 1), ("valve", "T (°C)"))
    assert delayed.dt is NO_DT
    assert [*(each.item() for each in matrices(continuous)), continuous.dt, continuous.dead_time] == [
        -0.5,
        1,
        2,
        3,
        0,
        1.5,
    ]


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_missing_dt_is_told_from_one_second(suffix, tmp_path):
    for name, dt in (("none", NO_DT), ("one", 1.0)):
        js.save(tmp_path / f"{name}{suffix}", js.StateSpace(0.5, 1, 1, 0, dt))
        assert (js.load(tmp_path / f"{name}{suffix}").dt is NO_DT) == (name == "none")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("samples", [3, 10**6])
def test_a_dead_time_stays_a_number_and_a_short_one_is_in_the_matrices_too(samples, suffix, tmp_path):
    model, path = DelayedSystem(js.plants.random(2, 3, 2), (samples, 0, 1), (0, 1, 0)), tmp_path / f"model{suffix}"
    js.save(path, model)
    back, stored = js.load(path), scipy.io.loadmat(path) if suffix == ".mat" else np.load(path)
    assert (back.delay, back.sources, back.input_names) == (model.delay, model.sources, model.input_names)
    np.testing.assert_array_equal(back.frequency_response([0.1, 1]), model.frequency_response([0.1, 1]))
    assert (stored["format_version"], "A" in stored) == ((1, True) if samples == 3 else (2, False))
    if samples == 3:
        plain = js.StateSpace(*(stored[name] for name in "ABCD"))
        np.testing.assert_allclose(plain.transfer([1j]), model.transfer([1j]))


def test_a_damaged_dead_time_is_refused(tmp_path):
    np.savez(tmp_path / "bad.npz", **dict(np.load(FIXTURES / "delayed-2.npz")) | {"sources": [0, 0, 7]})
    with pytest.raises(js.InputError, match="delay and sources do not fit"):
        js.load(tmp_path / "bad.npz")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_stored_basis_of_format_2_opens_whole(suffix):
    model = js.load(FIXTURES / f"basis-2{suffix}")
    assert model.lift([2.0]).tolist() == [[3, 5], [7, 9]] and (model.A.item(), model.dt) == (0.5, 0.1)
