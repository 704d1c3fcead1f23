import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsylv as js
from jaxsylv.data import Layout, compress, input_spectrum
from truth import record_of


def test_lists_jax_and_pandas_are_accepted_and_copied():
    u = np.arange(4.0)
    record = js.Record(u, pd.DataFrame({"level": [1, 2, 3, 4]}), jnp.ones((5, 2)))
    u[0] = 9
    assert (record.u[0, 0], record.y.shape, record.y.dtype, record.output_names) == (0, (4, 1), float, ("level",))
    assert js.Record([1, 2], [3, 4]).u.shape == (2, 1)
    assert record.window(1, 3).x.shape == (3, 2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x": np.where(np.arange(20).reshape(10, 2) == 7, np.nan, 0)}, "NaN at row 3, channel 1"),
        ({"y": np.r_[np.zeros(9), np.inf]}, "infinity at row 9, channel 0"),
        ({"x": pd.Series([1, None] * 5, dtype="Int64")}, "NaN at row 1"),
        ({"x": np.ma.masked_equal(np.arange(10), 4)}, "NaN at row 4"),
        ({"y": np.zeros(9)}, "u has 10 samples and y has 9"),
        ({"y": np.zeros((2, 10))}, "transposed"),
        ({"u": np.zeros((2, 10)), "y": np.zeros((2, 10))}, "transposed"),
        ({"x": np.zeros((3, 11))}, "transposed"),
        ({"y": np.zeros(10, complex)}, "complex"),
        ({"y": ["a"] * 10}, "not numbers"),
        ({"y": np.zeros(10), "dt": 0}, "dt must be"),
        ({"y": np.full(10, np.nan)}, "nothing but NaN"),
        ({"y": np.zeros(10), "input_before": [1, 2]}, "input_before"),
        ({}, "needs inputs u, and outputs"),
    ],
)
def test_bad_records_are_named(arguments, words):
    with pytest.raises(js.InputError, match=words):
        js.Record(**{"u": np.zeros(10)} | arguments)


def test_experiments_must_match():
    one = js.Record(np.zeros(9), np.zeros(9))
    with pytest.raises(js.InputError, match="same signals"):
        js.moments([one, js.Record(np.zeros(9), np.zeros((9, 2)))], [1])
    with pytest.raises(js.InputError, match="dt"):
        js.moments([one, js.Record(np.zeros(9), np.zeros(9), dt=2)], [1])


def test_blocked_compression_keeps_the_gram_matrix(rng):
    records = tuple(record_of(js.plants.random(3, 2, 1), length, rng, noise=0.1) for length in (5000, 40))
    data, gram = compress(records, Layout(2, 1, lag=2)), 0
    for record in records:
        u, y = np.asarray(record.u), np.asarray(record.y)
        matrix = np.hstack([u[2:], u[1:-1], y[1:-1], u[:-2], y[:-2], y[2:]])
        gram = gram + len(matrix) * np.cov(matrix.T, bias=True)
    factor = data.factor * data.scale[data.layout.columns[0]]
    np.testing.assert_allclose(factor.T @ factor, gram, rtol=1e-10)


def test_the_spectrum_finds_a_sinusoid():
    u = np.sin(0.1 * 7.0 * np.arange(4000))
    ((low, high),) = input_spectrum([js.Record(u, u, dt=0.1)]).bands(0)
    assert 6.5 < low < 7 < high < 7.5


def test_a_study_s_noisy_record_has_the_structure_of_the_given_one(rng):
    record = js.Record(rng.standard_normal(50), rng.standard_normal(50), dt=0.5)

    def measure_added(noisy):
        return jax.tree.map(lambda one, other: one - other, noisy, record).y.std()

    study = js.monte_carlo(measure_added, record, noise=js.Noise(y=0.3), trials=40, key=0)
    assert float(study.mean) == pytest.approx(0.3, rel=0.1)
