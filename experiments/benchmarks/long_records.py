"""Time and peak memory of `moments` at lag 30, by the record's length."""

import numpy as np
import scipy.signal
from common import announce, best_times, peak_megabytes, table

import jaxsylv as js

if __name__ == "__main__":
    announce()
    rng, rows = np.random.default_rng(0), []
    for samples in (100_000, 1_000_000):
        u = rng.standard_normal(samples)
        record = js.Record(u, scipy.signal.lfilter([0, 1], [1, -1.2, 0.6], u) + 0.1 * rng.standard_normal(samples))
        seconds = best_times(lambda: js.moments(record, [1j], 30))[0]  # noqa: B023
        rows.append(
            [
                f"{samples:,}",
                float(seconds),
                float(seconds / (rows[0][1] if rows else seconds)),
                round(peak_megabytes()),
            ]
        )
    table(["samples", "seconds", "ratio", "peak MB of the process"], rows)
