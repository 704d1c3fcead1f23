import importlib.util
import sys
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "experiments"
spec = importlib.util.spec_from_file_location("run_all", FOLDER / "run_all.py")
run_all = importlib.util.module_from_spec(spec)
spec.loader.exec_module(run_all)


def test_the_experiments_are_found_but_not_their_libraries_and_tools():
    paths = run_all.find_experiments(FOLDER)
    scripts = {path.stem: path for path in paths}
    assert len(scripts) == len(paths) and {path.parent.name for path in paths} == {"paper", "studies", "benchmarks"}
    assert {"figures", "placement", "lmi_speed"} <= set(scripts) and not {"common", "heat_log", "run_all"} & set(
        scripts
    )
    assert "figures" in run_all.expand("paper", scripts) and run_all.expand("placement", scripts) == ["placement"]


def test_every_experiment_gets_a_row_whatever_the_others_lack_or_do(tmp_path, monkeypatch, capsys):
    scripts = {
        "broken": ("1 / 0", "failed: ZeroDivisionError"),
        "data": ("raise SystemExit('This experiment needs outside data.')", "skipped: needs outside data"),
        "extra": ("raise SystemExit('It needs diffcp (not found). Install the lmi extra')", "skipped: needs diffcp |"),
        "fine": ("print('| 42 |')", "ok"),
        "partial": (f"open({str(tmp_path / 'absent.dat')!r})", "skipped: outside data is incomplete"),
        "peer": ("import an_absent_peer", "skipped: needs an_absent_peer"),
    }
    for name, (code, _) in scripts.items():
        (tmp_path / f"{name}.py").write_text(f'if __name__ == "__main__":\n    {code}\n')
    monkeypatch.setenv("JAXSYLV_DATA", str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["run_all.py"])
    assert run_all.main(tmp_path, tmp_path / "report.md") == 1
    for text in (capsys.readouterr().out, (tmp_path / "report.md").read_text()):
        assert "| 42 |" in text and all(f"| {name} | {verdict}" in text for name, (_, verdict) in scripts.items())
    monkeypatch.setattr(sys, "argv", ["run_all.py", "fine", "peer.py"])
    assert run_all.main(tmp_path, tmp_path / "report.md") == 0


def test_an_experiment_that_hangs_is_stopped(tmp_path):
    (tmp_path / "slow.py").write_text("import time; time.sleep(100)")
    assert run_all.run_experiment(tmp_path / "slow.py", 0.2).verdict == "failed: stopped after 0.2 s"
