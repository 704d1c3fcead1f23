import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsylv as js


def test_the_source_of_dt_changes_neither_the_tree_nor_the_compiled_function():
    u = np.arange(5.0)
    records = [js.Record(u, u), js.Record(u, u, dt=1.0), js.Record(u, u, dt=1.0, dt_source="column 't'")]
    assert [each.window(1).dt_source for each in records] == [None, "the dt given", "column 't'"]
    assert "no sample time" in repr(records[0]) and "dt=1 from column 't'" in repr(records[2])
    assert jax.tree.map(lambda *leaves: np.stack(leaves), *records).u.shape == (3, 5, 1)
    traced = []
    total = jax.jit(lambda record: traced.append(1) or record.u.sum())
    assert [total(each) for each in records] == [10] * 3 and len(traced) == 1


@pytest.mark.parametrize(("given", "time", "frequency"), [({}, "samples", "rad/sample"), ({"dt": 1.0}, "s", "rad/s")])
def test_axes_are_in_samples_only_without_a_sample_time(given, time, frequency, rng):
    u = rng.standard_normal(300)
    record = js.Record(u, js.plants.two_modes().simulate(u), **given)
    result = js.reduce(record, order=4)
    assert js.plots.bode(result).axes[-1].get_xlabel() == f"frequency ({frequency})"
    assert js.plots.simulation(result, record).axes[-1].get_xlabel() == f"time ({time})"
    plt.close("all")
