"""CPU seconds of `moments` with the data compressed in NumPy and in JAX, from which the size that switches is set."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.signal
from common import announce, cpu_timed, table

import jaxsylv as js
from jaxsylv.data import Layout, compress, count_entries

# The samples, the number of inputs and of outputs, and the lag.
SIZES = (10_000, 1, 30), (100_000, 1, 30), (30_000, 4, 50), (100_000, 4, 50), (1_000_000, 1, 30)


def make_record(samples: int, channels: int) -> js.Record:
    rng = np.random.default_rng(0)
    u = rng.standard_normal((samples, channels))
    y = scipy.signal.lfilter([0, 1], [1, -1.2, 0.6], u @ rng.standard_normal((channels, channels)), axis=0)
    return js.Record(u, y + 0.1 * rng.standard_normal(y.shape))


def measure(backend: str, work: Callable[[], Any]) -> tuple[Any, float]:
    """A result on this backend, and its CPU seconds."""
    os.environ["JAXSYLV_BACKEND"] = backend
    return cpu_timed(work)


def compare(samples: int, channels: int, lag: int) -> list[object]:
    record, layout = make_record(samples, channels), Layout(channels, channels, lag=lag)
    alone = [measure(each, lambda: compress((record,), layout))[1] for each in ("numpy", "jax", "jax")]
    (first, by_numpy), (second, by_jax), (_, by_default) = (
        measure(each, lambda: js.moments(record, [1j], lag).values) for each in ("numpy", "jax", "auto")
    )
    size = f"{samples:,}, {channels} × {channels}, {lag}", f"{count_entries([record], layout) / 1e6:.1f}"
    return [*size, *alone, by_numpy, by_jax, by_default, f"{abs(second - first).max() / abs(first).max():.0e}"]


if __name__ == "__main__":
    announce()
    js.moments(make_record(1000, 1), [1j])  # So that no row pays for the imports.
    header = ["samples, channels, lag", "million entries", "compression: NumPy", "JAX, first", "JAX, again"]
    table([*header, "whole call: NumPy", "JAX", "default", "difference"], [compare(*each) for each in SIZES])
