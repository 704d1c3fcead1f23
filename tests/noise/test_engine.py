import json
import shutil
import socket
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsylv as js
from jaxsylv.noise._engine import Plan, _Workers
from jaxsylv.noise._random import threefry
from truth import output_of, record_of, run_python

QUIET = js.Record(np.sin(np.arange(50.0)), np.zeros((50, 2)), np.zeros((51, 1)))


def outputs(record):
    return record.y


def first_output(record):
    return record.y[0]


def draws(noise, trials=2000, study=outputs, record=QUIET, **options):
    return np.asarray(js.monte_carlo(study, record, noise=noise, trials=trials, **{"key": 0} | options).samples)


def test_the_hash_is_threefry():
    key, counts = jnp.array([7, 9], jnp.uint32), jnp.arange(10, dtype=jnp.uint32)
    np.testing.assert_array_equal(
        jnp.concatenate(threefry(key, counts[:5], counts[5:])), jax.extend.random.threefry_2x32(key, counts)
    )


def test_noise_has_the_distribution_asked_for():
    gaussian = draws(js.Noise(y=[1, 3])) / [1, 3]
    assert scipy.stats.kstest(gaussian.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(gaussian.reshape(2000, -1).T) - np.eye(100)).max() < 0.11
    assert abs(np.mean(gaussian[1:] * gaussian[:-1])) < 0.01
    assert (
        scipy.stats.kstest(draws(js.Noise(y=1, kind="uniform")).ravel(), "uniform", (-(3**0.5), 2 * 3**0.5)).pvalue
        > 1e-3
    )
    coloured = draws(js.Noise(y=1, colour=0.8))
    assert [coloured[:, 0].var(), coloured.var(), np.mean(coloured[:, 1:] * coloured[:, :-1])] == pytest.approx(
        [1, 1, 0.8], abs=0.06
    )
    assert set(draws(js.Noise(y=2, sampler=lambda key, shape: jax.random.rademacher(key, shape))).ravel()) == {-2, 2}
    noisy = draws(js.Noise.from_snr(u=20), study=lambda record: record.u)
    assert np.std(noisy - QUIET.u) == pytest.approx(0.1 * float(QUIET.u.std()), rel=0.02)


def test_process_noise_and_fresh_inputs_pass_through_the_plant(rng):
    plant = js.StateSpace(0.5, 1, 2)
    record = record_of(plant, 50, rng, states=True)
    both = draws(
        js.Noise(process=0.3),
        record=record,
        plant=plant,
        fresh_inputs=True,
        study=lambda each: jnp.hstack([each.u, each.y, each.x[:-1], each.x[1:]]),
    )
    u, y, x, following = np.moveaxis(both, -1, 0)
    np.testing.assert_allclose(y, 2 * x, atol=1e-12)
    assert np.std(following - 0.5 * x - u) == pytest.approx(0.3, rel=0.02) and np.std(u, axis=0).min() > 0.5
    with pytest.raises(js.InputError, match="plant="):
        draws(js.Noise(process=0.3))


def test_a_trial_depends_on_its_key_and_index_alone(all_devices):
    noise, whole = js.Noise(y=1), draws(js.Noise(y=1), 300)
    assert len(jax.devices()) == 2
    for options in (
        {"chunk": 7},
        {"devices": jax.devices()[1:]},
        {"memory": 3e4},
        {"key": jax.random.key(0)},
        {"key": jax.random.PRNGKey(0)},
    ):
        np.testing.assert_allclose(draws(noise, 100, **options), whole[:100], rtol=1e-12)
    assert not np.any(draws(noise, 300, key=1) == whole)


def test_failures_are_counted_and_the_summary_matches_the_samples(all_devices):
    def study(record):
        return {"root": jnp.sqrt(record.y[0, 0] + 1), "pair": record.y[1, 0] + 1j * record.y[1, 1]}

    options = {"noise": js.Noise(y=1), "trials": 3000, "key": 0, "chunk": 64}
    with pytest.warns(js.JaxsylvWarning, match="of 3,000 trials failed"):
        whole, summary = (js.monte_carlo(study, QUIET, keep_samples=keep, **options) for keep in (True, False))
    good = np.isfinite(whole.samples["root"])
    assert (
        whole.failed == summary.failed == np.sum(~good) == pytest.approx(3000 * 0.159, rel=0.15)
        and summary.samples is None
    )
    for name, samples in whole.samples.items():
        np.testing.assert_allclose(summary.mean[name], samples[good].mean())
        np.testing.assert_allclose(summary.std[name], samples[good].std(ddof=1))


def test_resuming_refuses_other_settings_and_mends_a_damaged_block(tmp_path):
    options = {"checkpoint": tmp_path, "chunk": 10}
    whole = draws(js.Noise(y=1), 40, **options)
    (tmp_path / "block-00002.npz").write_bytes(b"broken")
    np.testing.assert_array_equal(draws(js.Noise(y=1), 40, **options | {"chunk": 3}), whole)
    for changes, words in (
        ({"key": 1}, "the key"),
        ({"noise": js.Noise(y=2)}, "the noise"),
        ({"trials": 41}, "trials"),
        ({"study": lambda record: -record.y}, "what the study computes"),
    ):
        with pytest.raises(js.InputError, match=f"other settings: {words}"):
            draws(**{"noise": js.Noise(y=1), "trials": 40} | options | changes)


def test_a_stored_checkpoint_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "checkpoint-1", tmp_path / "study")
    record = js.Record(np.arange(4.0), np.zeros(4))
    resumed = draws(js.Noise(y=1), 8, first_output, record, checkpoint=folder)
    np.testing.assert_array_equal(resumed[:4], np.load(folder / "block-00000.npz")["samples_0"])
    np.testing.assert_allclose(resumed, draws(js.Noise(y=1), 8, first_output, record), rtol=1e-5)


STUDY = """
    import sys, jax, numpy as np
    jax.config.update("jax_enable_x64", True)
    import jaxsylv as js
    record = js.Record(np.arange(4000.0), np.zeros(4000))
    options = {"noise": js.Noise(y=1), "trials": 20_000, "key": 3, "checkpoint": sys.argv[1]}
    np.save(sys.argv[2], js.monte_carlo(lambda each: each.y.sum(), record, **options).samples)
"""


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    output_of(run_python(STUDY, folder, folder / "samples.npy"))
    return np.load(folder / "samples.npy")


def test_a_killed_study_resumes_to_the_same_result(reference, tmp_path):
    process = run_python(STUDY, tmp_path, tmp_path / "samples.npy")
    while len(list(tmp_path.glob("block-*"))) < 5 and process.poll() is None:
        time.sleep(0.002)
    process.kill()
    process.communicate()
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("block-*")}
    output_of(run_python(STUDY, tmp_path, tmp_path / "samples.npy"))
    assert 5 <= len(saved) < len(list(tmp_path.glob("block-*"))) and all(
        path.stat().st_mtime_ns == stamp for path, stamp in saved.items()
    )
    np.testing.assert_array_equal(np.load(tmp_path / "samples.npy"), reference)


PAIR = """
    import json, sys, jax, numpy as np
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_collectives_implementation", None)
    folder, address, rank = sys.argv[1], "127.0.0.1:" + sys.argv[2], int(sys.argv[3])
    options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(address, 2, rank, **options)
    import jaxsylv as js
    from jaxsylv.noise._checkpoint import Checkpoint
    record, own = js.Record(np.arange(4000.0), np.zeros(4000)), f"{folder}/own-{rank}"
    usual = {"study": lambda each: each.y.sum(), "noise": js.Noise(y=1), "trials": 20_000, "key": 3}

    def attempt(culprit, changes, **both):
        try:
            js.monte_carlo(record=record, **usual | both | (changes if rank == culprit else {}))
        except (js.InputError, OSError) as error:
            return str(error)

    def lose_disk(*_):
        raise OSError("The disk is gone")

    errors = {
        "settings": attempt(1, {"key": 4, "trials": 20_001}, checkpoint=own),
        "function": attempt(1, {"study": lambda each: -each.y.sum()}),
        "argument": attempt(1, {"trials": 0}),
        "memory": attempt(0, {"memory": 10}),
    }
    np.save(f"{folder}/{rank}.npy", js.monte_carlo(record=record, checkpoint=own, **usual).samples)
    errors["checkpoint"] = attempt(0, {"checkpoint": own}, key=5)
    Checkpoint.load = lose_disk
    errors["midway"] = attempt(1, {"checkpoint": f"{folder}/lost"}, trials=10**8, keep_samples=False, chunk=32)
    print(json.dumps(errors))
"""


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """The folder of two processes on loopback, and the errors that each met."""
    folder = tmp_path_factory.mktemp("pair")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [run_python(PAIR, folder, port, rank) for rank in (0, 1)]
    try:
        return folder, [json.loads(output_of(process)) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_processes_share_the_trials_and_each_gets_them_all(reference, pair):
    for rank in (0, 1):
        np.testing.assert_allclose(np.load(pair[0] / f"{rank}.npy"), reference, rtol=1e-9)
        assert {int(path.stem[-5:]) % 2 for path in (pair[0] / f"own-{rank}").glob("block-*")} == {rank}


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("settings", "the key differs between processes 0 and 1; trials differs (20000 and 20001)"),
        ("function", "what the study computes differs between processes 0 and 1"),
        ("argument", "trials must be at least 1"),
        ("memory", "Raise memory"),
        ("checkpoint", "other settings: the key"),
        ("midway", "The disk is gone"),
    ],
)
def test_when_one_process_disagrees_or_fails_all_stop_and_say_why(case, words, pair):
    assert all(words in errors[case] for errors in pair[1])


@pytest.mark.parametrize("trials", [5, 1000, 65_537, 10**9])
@pytest.mark.parametrize(("devices", "processes"), [(1, 1), (3, 1), (8, 1), (4, 128)])
@pytest.mark.parametrize("checkpoint", [None, "folder"])
def test_any_memory_leaves_blocks_for_every_gpu_and_for_regular_saves(trials, devices, processes, checkpoint):
    plan = Plan(trials, None, 6e10, None, False, [SimpleNamespace(platform="gpu")] * devices, checkpoint, False)
    batch, size, block = plan.divide(*plan.sizes(1e3, 128, 8), processes)
    wanted = devices * processes * (16 if checkpoint else 2)
    assert -(-trials // block) >= min(wanted, trials) and size % batch == block % size == 0
    assert min(trials / wanted, 3e7) / 2 < batch <= 3e7


def test_simulated_gpus_all_work_and_save_as_they_go(all_devices, monkeypatch, tmp_path):
    used, saved, start_chunk = [], [], _Workers._start_chunk

    def watch(workers, device, start):
        saved.append(len(list(tmp_path.glob("block-*"))))
        chunk = start_chunk(workers, device, start)
        used.extend(chunk[1].devices())
        return chunk

    wanted = draws(js.Noise(y=1))
    monkeypatch.setattr(Plan, "on_cpu", False)
    monkeypatch.setattr(_Workers, "_start_chunk", watch)
    np.testing.assert_allclose(draws(js.Noise(y=1), memory=4e10, checkpoint=tmp_path), wanted, rtol=1e-12)
    assert set(used) == set(jax.devices()) and len(used) >= 32 and max(saved) >= len(used) - 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"trials": 10**12}, "over the limit"),
        ({"trials": 10**9}, "keep_samples=False"),
        ({"noise": js.Noise(y=[1, 2, 3])}, "3 sizes for 2 channels"),
        ({"noise": js.Noise()}, "zero everywhere"),
        ({"key": "a"}, "key must be"),
        ({"study": lambda record: np.asarray(record.y)}, "must be a JAX function"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(js.InputError, match=words):
        draws(**{"noise": js.Noise(y=1)} | options)
