"""CPU seconds of fits to the measured frequency responses, beside scikit-rf's vector fitting with as many poles."""

import warnings

import numpy as np
import skrf
from common import announce, cpu_timed, outside, table
from skrf.vectorFitting import VectorFitting

import jaxsylv as js


def fit_vectors(data: js.FrequencyResponse, order: int) -> None:
    """A network is square, so a response that is not gets ports with no signal."""
    response = np.asarray(data.response)
    padding = [(0, 0)] + [(0, max(response.shape[1:]) - size) for size in response.shape[1:]]
    network = skrf.Network(f=np.asarray(data.omega) / (2 * np.pi), s=np.pad(response, padding), f_unit="Hz")
    with warnings.catch_warnings(action="ignore"):
        VectorFitting(network).vector_fit(n_poles_real=order % 2, n_poles_cmplx=order // 2)


def fit_response(data: js.FrequencyResponse, order: int) -> None:
    js.reduce(data, order=order)


if __name__ == "__main__":
    announce()
    rows = []
    for path in sorted(outside("responses").glob("*.npz")):
        whole, order = js.read_response(path), int(np.load(path)["order"])
        data = js.FrequencyResponse(whole.omega[::2], whole.response[::2])
        turns = [[cpu_timed(fit, data, order)[1] for fit in (fit_response, fit_vectors)] for _ in range(2)]
        ours, theirs = np.min(turns, axis=0)
        rows.append([path.stem, " × ".join(map(str, data.response.shape)), order, ours, theirs, ours / theirs])
    table(["set", "frequencies × outputs × inputs", "states", "jaxsylv", "scikit-rf", "ratio"], rows)
