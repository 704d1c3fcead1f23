"""A Dask cluster of two worker processes on this machine, which listens on loopback only and has no dashboard."""

import os

import dask.array
import numpy as np
import pytest
from distributed import Client, LocalCluster
from simulations import distance, pipe, white_run

import jaxsylv as js
from jaxsylv.data.snapshots import _cluster

U, X, Y = white_run(pipe(), 120)
PROFILE = np.sin(np.linspace(0.1, 3, 40))


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "silence_logs": 50}
    options["local_directory"] = str(tmp_path_factory.mktemp("workers"))
    # Even without a dashboard the scheduler serves its health over HTTP, by default on a fixed port.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def simulate_on_workers(folder, fatal_read):
    """A field of 300 × 40 states in 12 chunks. Each read is noted, and one can end the worker that makes it."""

    def make_chunk(x, profile, block_id=None):
        with open(folder / f"chunk-{block_id[1]}", "a+") as notes:
            notes.write(f"{os.getpid()}\n")
            notes.seek(0)
            reads = len(notes.readlines())
        if block_id[1] == 7 and reads == fatal_read:
            os._exit(1)
        return x * profile

    coarse = dask.array.from_array(X[:, :, None], (-1, 25, 1))
    return coarse.map_blocks(make_chunk, PROFILE, chunks=(121, 25, 40), meta=np.empty((0, 0, 0)))


@pytest.mark.parametrize("fatal_read", [None, 2], ids=["whole", "a worker ends in the second pass"])
def test_a_cluster_gives_the_result_of_one_machine(fatal_read, client, tmp_path, monkeypatch):
    monkeypatch.setattr(_cluster, "KEPT_BYTES", 2**19)
    here, there = (js.Snapshots(U, x, Y) for x in (X[:, :, None] * PROFILE, simulate_on_workers(tmp_path, fatal_read)))
    result, expected = (js.reduce(each, order=8) for each in (there, here))
    states = [np.asarray(each.model.simulate(U, return_states=True)[1]) for each in (result, expected)]
    assert distance(result.simulate(U), expected.simulate(U)) < 1e-7
    assert isinstance(result.basis, dask.array.Array)
    assert distance(result.lift(states[0]), expected.lift(states[1])) < 1e-6
    assert distance(js.stabilise(there).gain, js.stabilise(here).gain) < 1e-6

    reads = [each.read_text().split() for each in sorted(tmp_path.glob("chunk-*"))]
    readers = {int(number) for each in reads for number in each}
    assert os.getpid() not in readers and len(readers) >= 2
    assert max(map(len, reads)) == (2 if fatal_read is None else 3)
