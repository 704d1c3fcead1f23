"""What the experiments share. Importing it turns on 64-bit mode; figures go to `out/experiments`."""

import os
import platform
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsylv as js

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", js.JaxsylvWarning)
os.environ.setdefault("MPLBACKEND", "Agg")

ROOT = Path(__file__).parents[1]
# The true-model references that the tests use.
sys.path.append(str(ROOT / "tests"))


def outside(name: str) -> Path:
    """A file of the outside data."""
    if not os.environ.get("JAXSYLV_DATA"):
        sys.exit("This experiment needs outside data. Point JAXSYLV_DATA at it; see docs/benchmarks.md.")
    return Path(os.environ["JAXSYLV_DATA"]) / name


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print(flush=True)


def keep(figure: Any, name: str) -> None:
    """Save a figure."""
    path = ROOT / "out" / "experiments" / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path.relative_to(ROOT)}\n")


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """A result, and the seconds that it took."""
    start = time.perf_counter()
    return jax.block_until_ready(work()), time.perf_counter() - start


def cpu_timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A result, and the CPU seconds that it took."""
    start = time.process_time()
    return jax.block_until_ready(work(*arguments)), time.process_time() - start


def best_times(*works: Callable[[], Any], rounds: int = 3) -> np.ndarray:
    """The best seconds of each, taken in turns so that a slow spell of the machine falls on all alike."""
    return np.min([[timed(work)[1] for work in works] for _ in range(rounds)], axis=0)


def announce() -> None:
    """Say what is being measured on."""
    print(
        f"{jax.devices()[0].device_kind} × {jax.device_count()}, {os.cpu_count()} cores, "
        f"{platform.machine()}, JAX {jax.__version__}\n"
    )


def peak_megabytes() -> float:
    """This process's peak resident memory so far."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
