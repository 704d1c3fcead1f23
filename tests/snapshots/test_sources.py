import hashlib
import math
import os

import dask.array
import h5py
import jax
import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given
from hypothesis import strategies as st
from simulations import distance, pipe, white_run

import jaxsylv as js
from jaxsylv.data.snapshots import _kernels, _memory, _passes, _source, compress_snapshots
from truth import output_of, run_python

U, X, Y = white_run(pipe(), 120)
# The same run on a finer grid of two axes.
FIELDS = X[:, :, None] * np.sin(np.linspace(0.1, 3, 10))
FLAT = FIELDS.reshape(len(X), -1)


@pytest.fixture(scope="module")
def in_memory():
    return js.reduce(js.Snapshots(U, FIELDS, Y), order=8)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for module in (_source, _passes):
        monkeypatch.setattr(module, "BLOCK_SIZE", 2**17)
    monkeypatch.setattr(_memory, "KEPT_BYTES", 2**16)


def assert_same(result, expected):
    states = [each.model.simulate(U, return_states=True)[1] for each in (result, expected)]
    assert distance(result.simulate(U), expected.simulate(U)) < 1e-7
    assert distance(result.lift(states[0]), expected.lift(states[1])) < 1e-6


class Counted:
    """An array that notes how often each of its chunks is read."""

    def __init__(self, array, chunks):
        self.array, self.shape, self.dtype, self.chunks = array, array.shape, array.dtype, chunks
        numbers = np.indices(array.shape) // np.reshape(chunks or 1, (-1,) + (1,) * array.ndim)
        self.numbers = np.ravel_multi_index(tuple(numbers), array.shape)
        self.reads, self.largest = np.zeros(array.size, int), 0

    def __getitem__(self, index):
        self.reads[np.unique(self.numbers[index])] += 1
        self.largest = max(self.largest, self.array[index].size)
        return self.array[index]


@pytest.mark.parametrize(
    ("chunks", "passes"), [(None, 2), ((121, 50, 10), 2), ((1, 300, 10), 3), ((16, 128, 4), 3)], ids=str
)
def test_a_source_is_read_in_blocks_and_few_passes_and_only_once(chunks, passes, in_memory):
    source = Counted(FIELDS, chunks)
    snapshots = js.Snapshots(U, source, Y)
    assert not source.reads.any()
    assert_same(js.reduce(snapshots, order=8), in_memory)
    js.stabilise(snapshots)
    assert source.reads.max() == passes and source.largest <= 2**17


@pytest.mark.parametrize("chunks", [None, (1, 300, 10)], ids=str)
def test_strong_noise_takes_no_more_than_three_passes(chunks, rng):
    source = Counted(FIELDS + 0.03 * FIELDS.max() * rng.standard_normal(FIELDS.shape), chunks)
    assert js.reduce(js.Snapshots(U, source, Y), order=6).held_out_error < 0.2 and source.reads.max() == 3


@given(st.data())
def test_the_panels_cover_every_state_once_and_in_order(data):
    shape = data.draw(st.lists(st.integers(1, 30), min_size=1, max_size=3))
    chunks = (1, *(data.draw(st.integers(1, size)) for size in shape))
    numbers = np.arange(math.prod(shape)).reshape(1, *shape)
    source = _source.Source(numbers, _source.Grid(tuple(shape)), chunks)
    panels = list(source.split_states(data.draw(st.integers(1, 4096))))
    assert [each.start for each in panels] == [0, *(each.stop for each in panels[:-1])]
    assert panels[-1].stop == numbers.size and all(each.stop - each.start <= panels[0].stop for each in panels)
    for panel in panels:
        np.testing.assert_array_equal(source.read(slice(0, 1), panel)[0], np.arange(panel.start, panel.stop))


def test_files_give_the_same_model_and_are_left_as_they_were(tmp_path, in_memory):
    np.save(tmp_path / "x.npy", FIELDS)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=FIELDS, chunks=(8, 300, 10), compression="gzip")
    zarr.create_array(tmp_path / "x.zarr", data=FIELDS, chunks=(40, 100, 10))

    def digest():
        return [hashlib.sha1(each.read_bytes()).digest() for each in sorted(tmp_path.rglob("*")) if each.is_file()]

    before = digest()
    with h5py.File(tmp_path / "x.h5", "r") as file:
        sources = np.load(tmp_path / "x.npy", mmap_mode="r"), file["x"], zarr.open_array(tmp_path / "x.zarr", mode="r")
        results = [js.reduce(js.Snapshots(U, each, Y), order=8) for each in sources]
    for result in results:
        assert_same(result, in_memory)
    assert digest() == before


@pytest.mark.parametrize("kind", ["loaded", "lazy", "dask"])
def test_an_xarray_variable_keeps_its_axes(kind, tmp_path, in_memory):
    coordinates = {"time": np.arange(121), "along": np.linspace(0, 1, 300), "across": np.arange(10.0)}
    variable = xarray.DataArray(FIELDS, coordinates, name="heat")
    if kind != "loaded":
        variable.to_zarr(tmp_path / "run.zarr", consolidated=False, encoding={"heat": {"chunks": (30, 300, 5)}})
        variable = xarray.open_zarr(
            tmp_path / "run.zarr", consolidated=False, chunks={} if kind == "dask" else None
        ).heat
    result = js.reduce(js.Snapshots(U, variable, Y), order=8)
    assert_same(result, in_memory)
    field, shapes = result.lift(np.ones(8)), result.mode_shapes()
    assert field.dims == ("along", "across") and shapes.dims == ("mode", "along", "across")
    np.testing.assert_array_equal(field.along, coordinates["along"])
    with pytest.raises(js.InputError, match=r"x.transpose\('time', ...\)"):
        js.Snapshots(U, variable.transpose("along", ...), Y)


def test_runs_of_several_kinds_and_lengths_go_together(in_memory):
    for middle in (FIELDS[40:71], dask.array.from_array(FIELDS[40:71], chunks=(5, 100, 10))):
        parts = (
            (U[:40], FIELDS[:41], Y[:40]),
            (U[40:70], middle, Y[40:70]),
            (U[70:], np.asfortranarray(FIELDS[70:]), Y[70:]),
        )
        assert_same(js.reduce([js.Snapshots(*each) for each in parts], order=8), in_memory)


def test_a_few_moving_states_among_many_are_all_found(rng):
    x = np.zeros((121, 20_000))
    x[:, np.r_[5, 5 + _kernels.BUCKETS, rng.choice(20_000, 18)]] = X[:, 20:280:13]
    data = compress_snapshots([js.Snapshots(U, x)])
    assert distance(data.runs[0].z @ data.fields(np.eye(data.rank)).T, x) < 1e-6


def test_the_kernels_lower_for_cuda_and_shard_by_states():
    feeder = _kernels.Feeder(121, 3000, float)
    ((_, strip), *_), mixer = feeder._strips(FLAT), np.ones((8, 121))
    assert [each.data.shape for each in strip.addressable_shards] == [(121, feeder.width // 2)] * 2
    assert _kernels.mix_and_correlate(mixer, strip)[0].sharding.is_equivalent_to(feeder.sharding, 2)
    block = np.zeros(strip.shape)
    calls = {"add_signed": (block, block, block[0]), "correlate": (block, block), "mix": (mixer, block)}
    for name, arguments in (calls | {"mix_and_correlate": (mixer, block)}).items():
        lowered = jax.export.export(jax.jit(getattr(_kernels, name)), platforms=["cuda"])(*arguments)
        assert lowered.platforms == ("cuda",) and "custom_call" not in lowered.mlir_module()


def test_progress_is_shown_on_request(capsys):
    js.reduce(js.Snapshots(U, FLAT, Y, progress=True), order=4)
    assert "Compressing the snapshots" in capsys.readouterr().err


def test_32_bit_mode_refuses_float64_and_works_in_float32():
    code = """
        import numpy as np, jaxsylv as js
        u = np.random.default_rng(0).standard_normal((300, 1)).astype("f")
        run = js.plants.channel(u, 12)
        try:
            js.Snapshots(u, run.x.astype(float))
        except js.InputError as error:
            assert "jax_enable_x64" in str(error)
            result = js.reduce(run, order=12)
            assert result.model.A.dtype == js.stabilise(run).gain.dtype == np.float32
            print(np.linalg.norm(result.simulate(u) - run.y) / np.linalg.norm(run.y))
    """
    assert float(output_of(run_python(code))) < 1e-2


def test_a_transposed_array_is_refused():
    for u, y in ((U, None), (None, Y), (None, None)):
        with pytest.raises(js.InputError, match=r"transposed: pass x\.T"):
            js.Snapshots(u, FLAT.T, y)
    with pytest.raises(js.InputError, match=r"transposed: pass x\.T"):
        js.Record(U, Y, FLAT.T)
    with pytest.raises(js.InputError, match="lengths do not match"):
        js.Snapshots(U[:100], FLAT)


@pytest.mark.parametrize("wrap", [np.asarray, lambda x: dask.array.from_array(x, (-1, 70, -1))], ids=["numpy", "dask"])
def test_a_nan_is_named_by_snapshot_and_state(wrap):
    x = FIELDS.copy()
    x[77, 234, 5] = np.nan
    with pytest.raises(js.InputError, match=r"NaN in snapshot 77 of run 1, state 2345, which is at \(234, 5\)"):
        js.reduce([js.Snapshots(U, FIELDS), js.Snapshots(U, wrap(x))], order=4)


def test_truncated_and_unfinished_files_are_refused(tmp_path):
    np.save(tmp_path / "x.npy", FLAT)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    os.truncate(tmp_path / "x.npy", FLAT.nbytes // 2)
    with pytest.raises(js.InputError, match="x.npy is truncated"):
        js.Snapshots(U, mapped)
    stored = zarr.create_array(tmp_path / "x.zarr", data=FLAT, chunks=(50, 3000))
    os.truncate(tmp_path / "x.zarr/c/2/0", 100)
    with pytest.raises(js.InputError, match="cannot be read .* truncated or damaged"):
        js.reduce(js.Snapshots(U, stored))
    (tmp_path / "x.zarr/c/2/0").unlink()
    with pytest.raises(js.InputError, match="From snapshot 100 on, x is all zeros"):
        js.reduce(js.Snapshots(U, stored))


def test_a_job_that_cannot_fit_is_refused_before_anything_is_read():
    endless = js.Snapshots(U, np.broadcast_to(np.float32(np.nan), (121, 10**13)), Y)
    with pytest.raises(js.InputError, match="A basis of 12 fields .* GB of memory"):
        js.reduce(endless, order=12)
    with pytest.raises(js.InputError, match="do not fit in memory"):
        js.stabilise(endless)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.Snapshots(U, X[:, 0]), r"snapshots are \(time, states\)"),
        (lambda: js.Snapshots(U, X, steady=np.ones(7)), "shape of one snapshot"),
        (lambda: js.Snapshots(U, X, weights=np.zeros(300)), "real and positive"),
        (lambda: js.Snapshots(U, X, weights=np.triu(np.ones((300, 300)))), "symmetric"),
        (lambda: js.reduce([js.Snapshots(U, X), js.Snapshots(U, FLAT)]), "same simulation"),
        (lambda: js.reduce([js.Snapshots(U, X), js.Snapshots(U, X, steady=1)]), "differs from run 0 in steady"),
        (lambda: js.reduce([js.Snapshots(U, X), js.Record(U, Y)]), "every run as Snapshots"),
        (lambda: js.reduce(js.Snapshots(U, 0 * X)), "never leave the steady state"),
        (lambda: js.reduce(js.Snapshots(U[:2], X[:3])), "too few"),
        (lambda: js.reduce(js.Snapshots(None, np.random.default_rng(0).normal(size=(600, 900)))), "look like noise"),
        (lambda: js.stabilise_cascade(js.Snapshots(U, X), [100, 200]), "takes no Snapshots"),
        (lambda: jax.grad(lambda x: js.reduce(js.Snapshots(U, x)).error)(X), "concrete data"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(js.JaxsylvError, match=message):
        make()


def test_noise_that_is_too_short_to_be_told_from_a_travelling_wave_gets_a_warning(rng):
    with pytest.warns(js.JaxsylvWarning, match="too short to span"):
        js.reduce(js.Snapshots(U, rng.standard_normal(FLAT.shape)))
