"""Fits of eight measured frequency responses, beside the best score of any peer.

Each is fitted to its even-numbered frequencies, and scored by the relative error on the odd ones.
"""

import numpy as np
from common import cpu_timed, outside, table

import jaxsylv as js
from sweeps import measure_beside

# In per cent: the best of scikit-rf's vector fitting, pyMOR's Loewner and pAAA, and SciPy's AAA, over their settings.
BEST_PEER = {
    "ring_slot": 3.61,
    "tx_190ghz": 9.11,
    "eis_example": 1.01,
    "siglent_rc": 0.219,
    "discovery_filter": 1.22,
    "motor_bench": 13.5,
    "tue_motion": 5.94,
    "steering_mirror": 13.1,
}


def score(name: str) -> list:
    """A row of the table."""
    path = outside(f"responses/{name}.npz")
    whole, order = js.read_response(path), int(np.load(path)["order"])
    omega, response = np.asarray(whole.omega), np.asarray(whole.response)
    model, seconds = cpu_timed(lambda: js.reduce(js.FrequencyResponse(omega[::2], response[::2]), order=order).model)
    error = np.linalg.norm(model.frequency_response(omega[1::2]) - response[1::2]) / np.linalg.norm(response[1::2])
    scores = [float(100 * error), BEST_PEER[name], float(100 * error / BEST_PEER[name])]
    return [name, order, *scores, *map(float, measure_beside(model, omega, response)), seconds]


if __name__ == "__main__":
    rows = [score(name) for name in BEST_PEER]
    table(["set", "states", "error, %", "best peer", "ratio", "gain below", "gain above", "CPU seconds"], rows)
    print(f"Geometric mean of the ratios: {np.exp(np.mean(np.log([row[4] for row in rows]))):.3f}")
