import json
import os
import subprocess
import sys

import logs
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxsylv as js
from jaxsylv.cli._app import app
from truth import exo_record, h2_error, radius, record_of, regulation, true_moments

PLANT = js.plants.two_modes()


def write(path, header, *signals, dt=0.5):
    table = np.column_stack([dt * np.arange(len(signals[0])), *(each[: len(signals[0])] for each in signals)])
    np.savetxt(path, table, delimiter=",", header=header, comments="", encoding="utf-8")
    return path


@pytest.fixture
def log(tmp_path, rng):
    record = record_of(PLANT, 300, rng)
    return write(tmp_path / "log.csv", "time,[bold]$u_$\x1b[2J,y", record.u, record.y)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsylv.cli._session._use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(command, path, options, status=0):
        result = CliRunner().invoke(app, [command, str(path), *options.split()], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return " ".join(result.output.split())

    return run


def written(folder):
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in folder.glob("*.png"))
    return sorted(path.name for path in folder.iterdir()), json.loads((folder / "summary.json").read_text())


def test_reduce_as_a_real_process(log, tmp_path):
    command = [
        sys.executable,
        "-m",
        "jaxsylv",
        "reduce",
        log,
        "--inputs",
        "2",
        "--outputs",
        "Y",
        "--out",
        tmp_path / "out",
        "--mat",
    ]
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    done = subprocess.run(
        command, capture_output=True, text=True, env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, timeout=200
    )
    assert (done.returncode, done.stderr) == (0, "") and "[bold]$u_$" in done.stdout and "\x1b" not in done.stdout
    names, summary = written(tmp_path / "out")
    assert names == [
        "bode.png",
        "fit.png",
        "model.mat",
        "model.npz",
        "orders.png",
        "residuals.png",
        "simulation.png",
        "step.png",
        "summary.json",
    ]
    assert (summary["order"], summary["lag"], summary["dt"], summary["format_version"]) == (4, 4, 0.5, 1) and summary[
        "fit"
    ][0] > 99.99
    assert h2_error(PLANT, js.load(tmp_path / "out")) < 1e-9


def test_results_are_not_overwritten_without_force(run, log, tmp_path):
    options = "--inputs 2 --outputs 3 --out out"
    run("reduce", log, f"{options} --frequencies 0.1,0.4 --hz")
    before = (tmp_path / "out" / "model.npz").read_bytes()
    assert np.abs(np.angle(np.array(written(tmp_path / "out")[1]["points"]) @ [1, 1j])).max() == pytest.approx(
        0.4 * np.pi
    )
    assert (
        "--force" in run("reduce", log, f"{options} --order 2", 1)
        and (tmp_path / "out" / "model.npz").read_bytes() == before
    )
    run("reduce", log, f"{options} --order 2 --force")
    assert js.load(tmp_path / "out").order == 2


@pytest.mark.parametrize(
    ("command", "options", "words"),
    [
        ("reduce", "", "say which columns"),
        ("reduce", "--inputs 2 --outputs z", "no column 'z'"),
        ("reduce", "--inputs 2 --outputs 2", "chosen twice"),
        ("reduce", "--inputs 2 --outputs 3 --order 0", "at least 1"),
        ("reduce", "--inputs 2 --outputs 3 --lag 2", "lag is too short"),
        ("reduce", "--inputs 2 --outputs 3 --frequencies 1,x", "comma-separated numbers"),
        ("reduce", "--inputs 2 --outputs 3 --frequencies 90", "Nyquist"),
        ("reduce", "--inputs 2 --outputs 3 --dt -1", "positive"),
        ("reduce", "--inputs 2 --outputs 3 --out log.csv", "not a writable folder"),
        ("reduce", "missing.csv --inputs 2 --outputs 3", "Cannot read missing.csv"),
        ("tune", "--inputs 2 --outputs 3", "exactly one of"),
        ("stabilise", "--inputs 2 --outputs 3", "needs --states"),
        ("regulate", "--inputs 2 --outputs 3", "--constant"),
        ("noise", "--inputs 2 --outputs 3 --trials 99999999999", "over the limit"),
        ("noise", "--inputs 2 --outputs 3 --constant", "Add --regulate"),
        ("noise", "--inputs 2 --outputs 3 --regulate", "--constant"),
        ("noise", "--inputs 2 --outputs 3 --regulate --model", "Leave one out"),
        ("noise", "--inputs 2 --outputs 3 --order 2 --frequencies 1", "cannot both"),
    ],
)
def test_bad_input_gives_one_message(command, options, words, run, log):
    output = run(command, log, options, 1)
    assert output.startswith("Error: ") and words in output


def test_tune(run, log, tmp_path):
    output = run("tune", log, "--inputs 2 --outputs 3 --points 1.1+0.4i,0.3+1.3i --gain riccati --out out")
    assert "stopped" in output and {"loss.png", "paths.png"} < set(written(tmp_path / "out")[0])
    assert h2_error(PLANT, js.load(tmp_path / "out")) < 1e-4


def test_stabilise_and_regulate(run, tmp_path, rng):
    plant, S = js.plants.reactor()
    record = exo_record(plant, S, 60, rng)[0]
    log = write(tmp_path / "reactor.csv", "t,u1,u2,e,x1,x2,x3,x4", record.u, record.y, record.x, dt=0.05)
    run("stabilise", log, "--inputs u1,u2 --states 5-8 --frequencies 0.5,3.75 --hz --decay 0.8 --out gain")
    assert radius(plant.A + plant.B[:, :2] @ js.load(tmp_path / "gain").D) < 0.8
    run("regulate", log, "--inputs u1,u2 --errors e --frequencies 0.5,3.75 --hz --out regulator")
    slowest, error = regulation(plant, S, js.load(tmp_path / "regulator"))
    assert slowest < 1 and error < 1e-6
    assert written(tmp_path / "regulator")[0] == ["controller.npz", "poles.png", "response.png", "summary.json"]


def test_noise(run, log, tmp_path):
    assert "200, of which 0 failed" in run(
        "noise", log, "--inputs 2 --outputs 3 --noise-y 0.1 --trials 200 --lag 12 --frequencies 0.2,0.8 --out out"
    )
    names, summary = written(tmp_path / "out")
    assert names == ["errors.png", "samples.npz", "scatter.png", "summary.json"]
    np.testing.assert_allclose(np.load(tmp_path / "out" / "samples.npz")["samples"].std(axis=0, ddof=1), summary["std"])


def test_noise_on_a_model_behind_a_dead_time(run, tmp_path, rng):
    u = rng.standard_normal(300)
    log = write(tmp_path / "late.csv", "t,u,y", u[3:], PLANT.simulate(u)[:-3])
    options = "--inputs u --outputs y --frequencies 0.8,2.6 --delay 3 --snr 30 --trials 32 --out out"
    assert "dead time of 3 samples" in run("noise", log, options)
    names, summary = written(tmp_path / "out")
    assert names == ["bode.png", "poles.png", "samples.npz", "summary.json"] and summary["lag"] > 8
    gain, radii = summary["gain"], summary["radius"]
    assert gain["low"][0][0] < true_moments(PLANT, [1.0]).real.item() < gain["high"][0][0]
    assert 0.89 < radii["low"] < 0.9 < radii["high"] < 0.91
    assert np.load(tmp_path / "out" / "samples.npz")["A"].shape == (32, 4, 4)


def test_noise_on_a_regulator(run, tmp_path, rng):
    record = record_of(js.StateSpace([[0.8]], [[1.0]], [[0.2]]), 200, rng)
    log = write(tmp_path / "lag.csv", "t,u,y", record.u, record.y)
    assert "100.0% of those loops" in run(
        "noise", log, "--inputs u --outputs y --regulate --constant --trials 32 --out out"
    )
    names, summary = written(tmp_path / "out")
    assert names == ["margins.png", "poles.png", "samples.npz", "summary.json"]
    phase = summary["margins"]["phase_margin"]
    assert phase["low"] < phase["high"] and phase["median"] == pytest.approx(phase["nominal"], rel=0.01)


def test_inspect_shows_gaps_and_still_suggests(run, log, tmp_path):
    lines = log.read_text().splitlines()
    log.write_text("\n".join(lines[:150] + lines[153:]))
    output = run("inspect", log, "--out out")
    assert all(
        words in output
        for words in (
            "dt 0.5 s",
            "line 151 (data row 150), there is a gap of 2 s",
            "lag 4 suggested",
            "order 4 suggested",
        )
    )
    assert written(tmp_path / "out")[0] == ["overview.png", "summary.json"]
    assert "--gaps split" in run("reduce", log, "--inputs 2 --outputs 3 --gaps error", 1)


def test_the_log_of_a_running_plant_from_inspection_to_a_regulator(run, tmp_path):
    log = logs.make("setpoint loop", 3)
    y = np.array(log.record.y)
    y[700] = -9999
    path, columns = write(tmp_path / "loop.csv", "time,valve,level", log.record.u, y), "--inputs valve --outputs level"
    assert "feedback found on valve bad samples 'level' holds a sentinel at row 700" in run("inspect", path, columns)
    assert run("reduce", path, f"{columns} --out model").startswith("gain valve → level")
    assert {"step.png", "residuals.png"} <= set(written(tmp_path / "model")[0])
    assert logs.step_error(log, js.load(tmp_path / "model" / "model.npz")) < 10
    printed = run("regulate", path, f"{columns} --constant --settling-time 20 --out loop")
    assert all(words in printed for words in ("order 3", "overshoot", "peak sensitivity", "e = output − setpoint"))
    quality = logs.judge(log, js.load(tmp_path / "loop" / "controller.npz"))
    assert quality.is_good() and "sensitivity.png" in written(tmp_path / "loop")[0]


def test_dead_time_and_a_known_gain_on_the_command_line(run, tmp_path):
    log = logs.make("dead time", 1)
    path, options = write(tmp_path / "late.csv", "time,u,y", log.record.u, log.record.y), "--inputs u --outputs y"
    assert f"{log.delay} samples" in run("inspect", path, options)
    assert "--delay" in run("reduce", path, f"{options} --order 1")
    run("reduce", path, f"{options} --order 1 --delay auto --no-feedthrough --dc-gain {log.gain.item()} --out model")
    model = js.load(tmp_path / "model" / "model.npz")
    assert model.order == log.delay + 1 and logs.respond(model, [1]).item() == pytest.approx(log.gain.item())
