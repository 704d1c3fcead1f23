"""What the commands say about the clock."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxsylv as js
from jaxsylv.cli._app import app

K = np.arange(300)


@pytest.fixture
def run(tmp_path, monkeypatch, rng):
    monkeypatch.setattr("jaxsylv.cli._session._use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)
    u = rng.standard_normal(300)
    y = np.asarray(js.plants.two_modes().simulate(u)).ravel()

    def run(command, name, times, status=0):
        rows = "".join(f"{time},{a},{b}\n" for time, a, b in zip(times, u, y, strict=True))
        (tmp_path / "log.csv").write_text(f"{name},u,y\n{rows}")
        result = CliRunner().invoke(app, [*command.split(), "log.csv"], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return " ".join(result.output.split())

    return run


def test_the_source_of_dt_is_printed_and_stored(run, tmp_path):
    source = "column 'time' as milliseconds since an epoch"
    assert f"dt 0.1 s, from {source}" in run("inspect", "time", 1_700_000_000_000 + 100 * K)
    output = run("reduce --inputs u --outputs y --order 4 --out out", "time", 1_700_000_000_000 + 100 * K)
    assert f"dt = 0.1 s, from {source}" in output
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["dt_source"] == source


def test_with_no_time_frequencies_are_per_sample(run):
    output = run("inspect --inputs u --outputs y", "k", K)
    assert "time is in samples" in output and "rad/sample, of 0 to 3.14" in output


def test_inspect_shows_the_question_that_stops_the_other_commands(run):
    times = [f"{k // 60:02}:{k % 60:02}" for k in K]
    question = "1 s as mm:ss, or 60 s as hh:mm. Say which: pass --dt."
    assert question in run("inspect", "Time", times)
    assert question in run("reduce --inputs u --outputs y", "Time", times, 1)
    assert "pass --dt 0.1." in run("inspect", "time", 100 * K)


def test_inspect_lists_the_tags_of_a_long_log_and_copes_with_missing_readings(tmp_path, monkeypatch, rng):
    monkeypatch.setattr("jaxsylv.cli._session._use_compilation_cache", lambda: None)
    u = np.repeat(rng.standard_normal(30), 10)
    y = np.asarray(js.plants.two_modes().simulate(u)).ravel()
    rows = [f"{k / 2},valve,{u[k]}\n" for k in K[::10]] + [f"{k / 2},level,{y[k]}\n" for k in K if k not in (100, 101)]
    (tmp_path / "log.csv").write_text("time,tag,value\n" + "".join(rows))
    for options, words in (
        ([], ["column 1 valve", "column 2 level", "up to 298 rows", "own clocks"]),
        (["--inputs", "valve", "--outputs", "level"], ["2 of 300 readings are left missing", "suggested"]),
    ):
        arguments = ["inspect", str(tmp_path / "log.csv"), *options, "--out", str(tmp_path / "out"), "--force"]
        output = " ".join(CliRunner().invoke(app, arguments, catch_exceptions=False).output.split())
        assert all(each in output for each in [*words, "overview.png"]), output
