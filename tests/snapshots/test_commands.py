import json

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
import zarr
from simulations import as_real, distance, jet, white_run
from typer.testing import CliRunner

import jaxsylv as js
from jaxsylv.cli._app import app

CHANNEL = js.plants.channel(np.random.default_rng(0).standard_normal(200), 12)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsylv.cli._session._use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)
    with h5py.File("run.h5", "w") as file:
        file.update({"u": CHANNEL.u, "flow/x": CHANNEL.x + 20, "y": CHANNEL.y, "t": 0.1 * np.arange(201), "rest": 20})

    def run(line, status=0):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return " ".join(result.output.split())

    return run


def test_the_example_keeps_the_heat_that_it_is_given():
    warm = js.plants.channel(np.ones(400), 12)
    assert np.mean(warm.x[5]) * 3 == pytest.approx(5 * 0.1 * 0.1, rel=1e-6)
    assert warm.y[-1, 1] == pytest.approx(0.1 / 0.5, rel=0.15)


def test_reduce_reads_hdf5_and_plots_the_singular_values_and_modes(run, tmp_path):
    printed = run("reduce run.h5 --inputs u --states flow/x --outputs y --steady rest --order 12 --out out")
    assert "201 snapshots of 12 × 36 states at dt = 0.1 s; u → y1, y2" in printed and "warning" not in printed
    names = {"model.npz", "summary.json", "singular_values.png", "modes.png", "bode.png"}
    assert {each.name for each in (tmp_path / "out").iterdir()} == names
    model, summary = js.load("out"), json.loads((tmp_path / "out/summary.json").read_text())
    y, states = model.simulate(CHANNEL.u, return_states=True)
    assert distance(y, CHANNEL.y) < 2 * summary["held_out_error"] < 0.02
    assert distance(model.lift(states) - 20, CHANNEL.x) < 2 * summary["field_error"]


def test_stabilise_reads_zarr(run, tmp_path):
    plant = as_real(jet(0.4))
    u, x, _ = white_run(plant, 80)
    group = zarr.open_group("run.zarr", mode="w", attributes={"dt": 0.5})
    group["u"], group["x"] = u, x
    assert "Nothing is known of the others" in run("stabilise run.zarr --inputs u --states x --out out")
    controller = js.load("out")
    assert np.abs(np.linalg.eigvals(plant.A + plant.B @ controller.D)).max() < 1 and controller.dt == 0.5
    assert all((tmp_path / "out" / name).exists() for name in ("singular_values.png", "modes.png", "poles.png"))


def test_free_decays_in_archives_need_no_inputs(run):
    for name, start in (("a.npz", 5), ("b.npz", 1)):
        np.savez(name, x=js.plants.channel(np.arange(80) < start, 12).x[start:])
    assert "in 2 runs with no dt" in run("reduce a.npz b.npz --states x --order 8 --out out")
    assert js.load("out").B.shape == (8, 0)


def test_mistakes_are_named(run, tmp_path):
    assert "has no data set 'v' for --inputs. It has: flow/x," in run("reduce run.h5 --inputs v --states flow/x", 1)
    assert "only reduce and stabilise" in run("observe run.h5 --inputs u --states flow/x --outputs y", 1)
    assert "--c does not apply" in run("stabilise run.h5 --inputs u --states flow/x --c", 1)
    assert "--rank applies to snapshots" in run("reduce run.h5 --inputs u --outputs y --rank 3", 1)
    (tmp_path / "cut.h5").write_bytes((tmp_path / "run.h5").read_bytes()[:100_000])
    assert "truncated" in run("reduce cut.h5 --inputs u --states flow/x", 1)


def test_the_plot_of_a_complex_field_draws_the_shapes_that_are_there():
    result = js.reduce(js.Snapshots(*white_run(jet(0.25), 200)[:2]), order=16)
    figure = js.plots.mode_shapes(result, 3)
    assert [each.lines[0].get_ydata().max() for each in figure.axes[:3]] == pytest.approx([1, 1, 1])
    plt.close(figure)
