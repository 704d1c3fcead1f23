"""Write a log of the paper's heat rod under a white input: `python experiments/paper/heat_log.py FILE`."""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxsylv as js

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    record, path = js.plants.experiment(js.plants.heat(), 803), Path(sys.argv[1])
    path.parent.mkdir(parents=True, exist_ok=True)
    table = np.column_stack([record.dt * np.arange(record.samples), record.u, record.y])
    np.savetxt(path, table, ["%.1f", "%.17g", "%.17g"], ",", header="time,heat,temperature", comments="")
