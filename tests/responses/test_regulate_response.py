"""Regulators, tuning and commands on frequency responses."""

import json

import numpy as np
import pytest
import sweeps
from typer.testing import CliRunner

import jaxsylv as js
from jaxsylv.cli._app import app
from truth import matrices


@pytest.mark.parametrize(("seed", "dt"), [(0, sweeps.STAGE_DT), (1, 0.0)])
def test_a_motion_stage(seed, dt, tmp_path):
    rng = np.random.default_rng(seed)
    stage = sweeps.Stage(rng)
    design = js.regulate(stage.measure(rng, dt), [[1.0]], dt=sweeps.STAGE_DT)
    peak, bandwidth = stage.judge(design.controller)
    assert peak < 2.1 and bandwidth > 10 and design.measured_margins.peak_sensitivity == pytest.approx(peak, rel=0.1)
    assert len(js.plots.nyquist(design).axes[0].lines) >= 2
    js.save(tmp_path / "stage.c", js.deploy(design, limits=(-1, 1)))
    assert "_step(" in (tmp_path / "stage.c").read_text()


def test_a_controller_needs_a_sample_time(rng):
    with pytest.raises(js.InputError, match="dt="):
        js.regulate(sweeps.Stage(rng).measure(rng, 0.0), [[1.0]])


def test_tuning_lowers_the_error_and_a_study_spreads_as_the_draws_do(rng):
    system, omega = sweeps.make_modal(rng, 4)
    truth = sweeps.respond(system, omega)
    data = js.FrequencyResponse(omega, truth + 0.01 * truth.std() * sweeps.make_noise(rng, truth.shape))
    tuned = js.tune(data, data.points[np.array([10, 190])])
    assert tuned.loss < tuned.history[0] and np.asarray(tuned.model.poles()).real.max() < 0
    result = js.reduce(data, order=4)
    study = js.monte_carlo(
        lambda each: abs(result.refit(each).model.frequency_response(3.0)),
        data,
        noise=js.Noise(y=0.01 * truth.std()),
        trials=64,
        key=0,
    )
    drawn = [abs(sweeps.respond(each, np.array([3.0]))) for each in zip(*matrices(result.draw(0, 200)), strict=True)]
    assert not study.failed and np.ravel(study.std) == pytest.approx(np.std(drawn), rel=0.4)


def test_the_commands_take_an_analyser_s_table(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsylv.cli._session._use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)
    hertz = np.geomspace(0.1, 100, 80)
    values = (
        3 / ((1 + 1j * hertz) * (1 + 1j * hertz / 20)) * (1 + 0.003 * sweeps.make_noise(np.random.default_rng(0), 80))
    )
    table = np.c_[hertz, 20 * np.log10(np.abs(values)), np.angle(values, deg=True)]
    np.savetxt("bode.csv", table, delimiter=",", header="Frequency (Hz),Gain (dB),Phase (deg)", comments="")

    def run(command, status=0):
        result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return " ".join(result.output.split())

    assert "80 frequencies" in run("inspect bode.csv") and "--dt" in run("regulate bode.csv --constant", 1)
    run("reduce bode.csv --order 2 --out fit")
    assert np.sort(js.load("fit/model.npz").poles().real) == pytest.approx([-40 * np.pi, -2 * np.pi], rel=0.02)
    run("regulate bode.csv --constant --dt 0.002 --c --out loop")
    assert json.loads((tmp_path / "loop/summary.json").read_text())["measured_margins"]["peak_sensitivity"] < 2.1
    assert all((tmp_path / each).exists() for each in ("fit/bode.png", "loop/nyquist.png", "loop/controller.c"))
