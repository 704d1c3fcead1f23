import json

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxsylv as js
from jaxsylv.cli._app import app
from truth import observer_error, pole_distance, record_of

PLANT = js.plants.random(4, 2, 2, radius=1.05)


@pytest.fixture
def run(tmp_path, monkeypatch, rng):
    monkeypatch.setattr("jaxsylv.cli._session._use_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)
    record = record_of(PLANT, 41, rng, states=True)
    table = np.hstack([record.u, record.y, record.x[:-1]])
    np.savetxt("log.csv", table, delimiter=",", header="u1,u2,y1,y2,x1,x2,x3,x4", comments="")

    def run(command, options, status=0):
        arguments = f"{command} log.csv --dt 0.5 --inputs u1,u2 --states 5-8 {options}".split()
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return " ".join(result.output.split())

    return run


def test_stabilise_prints_margins_and_signs_and_exports_with_limits(run, tmp_path):
    output = run("stabilise", "--limits -1,2,-3,inf --bias 0.5 --c-type float --out out")
    assert "u = gain @ x" in output and "peak sensitivity" in output and "u1 from -1 to 2, u2 from -3 to inf" in output
    source = (tmp_path / "out" / "controller.c").read_text()
    assert "if (u[0] > 2.0f) u[0] = 2.0f;" in source and "u[1] < -3.0f" in source and "u[1] >" not in source
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["margins"]["loops"] == 2 and summary["deployment"]["bias"] == [0.5, 0.5]
    assert "--limits takes LOW,HIGH" in run("stabilise", "--limits 1", 1)


def test_stabilise_places_poles(run, tmp_path):
    assert "0.5 ± 0.3i, -0.4, 0.2" in run("stabilise", "--poles 0.5+0.3i,0.2,-0.4 --out out")
    assert pole_distance(PLANT.A + PLANT.B @ js.load(tmp_path / "out").D, [0.5 + 0.3j, 0.5 - 0.3j, 0.2, -0.4]) < 1e-9
    assert "--poles fixes the gain, so leave out --decay" in run("stabilise", "--poles 0,0,0,0 --decay 0.5", 1)


def test_observe(run, tmp_path, rng):
    output = run("observe", "--outputs y1,y2 --decay 0.6 --c --mat --out out")
    assert "order 4, from u1, u2, y1, y2 to x1, x2, x3, x4" in output and "held out x1" in output
    assert observer_error(PLANT, js.load(tmp_path / "out"), rng) < 1e-9
    assert {"observer.c", "observer.mat", "simulation.png"} < {each.name for each in (tmp_path / "out").iterdir()}
    assert "order 2" in run("observe", "--outputs y1,y2 --poles 0.1,0.2 --reduced")
    assert "needs --outputs" in run("observe", "", 1)
