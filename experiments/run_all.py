"""Run every experiment, each in a process of its own, and print a table of how they went.

`paper/` reproduces the paper, `studies/` measures accuracy, and `benchmarks/` measures time and memory. Name some
scripts or folders to run only those. The tables that they print are also collected in `out/experiments/report.md`.
"""

import argparse
import ast
import os
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
REPORT = HERE.parent / "out" / "experiments" / "report.md"
# What a script's last words mean if it lacks something, as opposed to having failed.
LACKS = {
    r"No module named '(?!jaxsylv|common)(\w+)": r"needs \1",
    r"needs outside data": "needs outside data; set JAXSYLV_DATA",
    r"needs (.+?)\W+(?:\(.*\)\W+)?Install ": r"needs \1",
}


class Outcome(NamedTuple):
    """How one script went."""

    name: str
    verdict: str
    seconds: float
    output: str


def find_experiments(folder: Path) -> list[Path]:
    """The scripts that run by themselves: not libraries, nor tools whose summary shows an argument such as `FILE`."""
    found = []
    for path in sorted(folder.rglob("*.py")):
        source = path.read_text(encoding="utf-8")
        summary = (ast.get_docstring(ast.parse(source)) or "").partition("\n")[0]
        if '"__main__"' in source and path.name != Path(__file__).name and not re.search(r"\.py [A-Z]+", summary):
            found.append(path)
    return found


def run_experiment(path: Path, limit: float) -> Outcome:
    """Run a script to its end, or for `limit` seconds. It gets no cache folder, so compile times are true."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"}
    start = time.perf_counter()
    try:
        done = subprocess.run([sys.executable, path], env=environment, capture_output=True, timeout=limit)
        output, verdict = done.stdout, judge(done.returncode, done.stderr.decode(errors="replace"))
    except subprocess.TimeoutExpired as expired:
        output, verdict = expired.stdout or b"", f"failed: stopped after {limit:g} s"
    return Outcome(path.stem, verdict, time.perf_counter() - start, output.decode(errors="replace").strip())


def judge(status: int, errors: str) -> str:
    """`ok`, `skipped` or `failed`, with the reason."""
    if status == 0:
        return "ok"
    last = errors.strip().rpartition("\n")[2] or f"exit status {status}"
    for pattern, reason in LACKS.items():
        if found := re.search(pattern, last):
            return f"skipped: {found.expand(reason)}"
    data = os.environ.get("JAXSYLV_DATA")
    if data and str(Path(data)) in last and re.search("No such file|not exist|no file", last):
        return f"skipped: outside data is incomplete ({last})"
    return f"failed: {last}"


def tabulate(outcomes: list[Outcome]) -> str:
    """A Markdown table with a row per script."""
    rows = [f"| {each.name} | {each.verdict.replace('|', '/')} | {each.seconds:.0f} |" for each in outcomes]
    return "\n".join(["| experiment | outcome | seconds |", "| --- | --- | --- |", *rows])


def expand(name: str, scripts: dict[str, Path]) -> list[str]:
    """The scripts in the folder of that name, or else the name itself."""
    return [script for script, path in scripts.items() if path.parent.name == name] or [name]


def main(folder: Path = HERE, report: Path = REPORT) -> int:
    """Returns 1 if some experiment failed. A skipped one is no failure."""
    scripts = {path.stem: path for path in find_experiments(folder)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"folders, or any of {', '.join(scripts)}; all by default")
    parser.add_argument("--limit", type=float, default=3600, help="the most seconds for each (default: 3600)")
    arguments = parser.parse_args()
    names = [name for given in arguments.names for name in expand(Path(given).stem, scripts)] or list(scripts)
    if unknown := [name for name in names if name not in scripts]:
        parser.error(f"there is no experiment {unknown[0]!r}; choose from {', '.join(scripts)}")

    report.parent.mkdir(parents=True, exist_ok=True)
    outcomes = []
    for name in names:
        print(f"## {name}\n", flush=True)
        outcomes.append(run_experiment(scripts[name], arguments.limit))
        print(f"{outcomes[-1].output or outcomes[-1].verdict}\n", flush=True)
        sections = [f"## {each.name}\n\n{each.output}" for each in outcomes if each.output]
        report.write_text("\n\n".join([tabulate(outcomes), *sections]) + "\n", encoding="utf-8")
    print(f"{tabulate(outcomes)}\n\nWrote {report}")
    return int(any(each.verdict.startswith("failed") for each in outcomes))


if __name__ == "__main__":
    sys.exit(main())
