"""Where calls run: the same answers in NumPy and in JAX, and kernels that suit a GPU."""

import jax
import numpy as np
import pytest

import jaxsylv as js
from jaxsylv import linalg
from jaxsylv.core import _device
from jaxsylv.data import _compress
from jaxsylv.noise._monte_carlo import working_bytes
from truth import output_of, run_python

PLANT, POINTS = js.plants.random(3, 2, 1, seed=1), np.exp(1j * np.array([0.3, 1.2]))
CLEAN = js.plants.experiment(PLANT, 2500, states=True)
NOISY = jax.tree.map(lambda each: each + 0.01 * np.random.default_rng(0).standard_normal(each.shape) ** 3, CLEAN)


def without_states(record):
    return js.Record(record.u, record.y)


CALLS = {
    "moments": lambda: js.moments(without_states(NOISY), POINTS, screen=False).values,
    "reduce": lambda: js.reduce(without_states(CLEAN), order=2).model.transfer(POINTS),
    "refit": lambda: js.reduce(CLEAN, POINTS[:1]).refit(NOISY).model.transfer(POINTS),
    "regulate": lambda: js.regulate(without_states(CLEAN), [[1.0]]).controller.transfer(POINTS),
    "stabilise": lambda: js.stabilise(NOISY, 0.5).gain,
    "place": lambda: js.place(NOISY, [0.1, 0.2, 0.3]).gain,
    "observe": lambda: js.observe(NOISY).observer.transfer(POINTS),
}


@pytest.fixture
def numpy_blocks(monkeypatch):
    """The blocks of data that NumPy is given to compress."""
    blocks, condense = [], _compress.condense

    def spy(matrix):
        blocks.extend([matrix.shape] * (isinstance(matrix, np.ndarray) and len(matrix) > 1000))
        return condense(matrix)

    monkeypatch.setattr(_compress, "condense", spy)
    return blocks


@pytest.mark.parametrize("name", CALLS)
def test_the_main_calls_agree_on_both_backends(name, monkeypatch, numpy_blocks):
    monkeypatch.setenv("JAXSYLV_BACKEND", "jax")
    by_jax = CALLS[name]()
    assert not numpy_blocks
    monkeypatch.setenv("JAXSYLV_BACKEND", "numpy")
    np.testing.assert_allclose(by_jax, CALLS[name](), rtol=1e-7, atol=1e-9)
    assert numpy_blocks


@pytest.mark.parametrize("change", [("LARGE", 10_000), ("is_on_accelerator", lambda data: True)])
def test_large_data_and_data_on_an_accelerator_go_to_jax(change, monkeypatch, numpy_blocks):
    monkeypatch.delenv("JAXSYLV_BACKEND", raising=False)
    with monkeypatch.context() as patch:
        patch.setattr(_device, *change)
        within_jit = jax.jit(lambda scale: scale * CALLS["stabilise"]())(1.0)
    assert not numpy_blocks
    np.testing.assert_allclose(within_jit, CALLS["stabilise"](), rtol=1e-9)
    assert numpy_blocks


def test_an_unknown_backend_is_refused(monkeypatch):
    monkeypatch.setenv("JAXSYLV_BACKEND", "gpu")
    with pytest.raises(js.InputError, match="JAXSYLV_BACKEND must be one of 'auto', 'jax', 'numpy'"):
        CALLS["stabilise"]()


@pytest.mark.parametrize("solve", [linalg.solve, linalg.solve_upper])
def test_a_batch_of_tiny_solves_is_no_loop_on_cuda(solve):
    batch = np.zeros((64, 6, 6))
    program = jax.export.export(jax.jit(jax.vmap(solve)), platforms=["cuda"])(batch, batch).mlir_module()
    assert "stablehlo.while" not in program and "triangular_solve" in program


def test_values_that_a_study_does_not_return_do_not_shrink_its_batches():
    def study(x):
        return jax.jit(lambda x: (x.sum(), x[:, None] * x))(x)[0]

    assert working_bytes(jax.make_jaxpr(study)(np.ones(1000)).jaxpr) < 1e5


def test_the_example_plants_work_in_32_bit_mode():
    code = """
        import numpy as np, jaxsylv as js
        (reactor, S), plants = js.plants.reactor(), js.plants
        assert js.regulate(plants.experiment(reactor, 40, S=S, states=True), S).ok
        for plant in plants.heat(), plants.two_modes(), plants.random(3, 2, 2):
            record = plants.experiment(plant, 803, x0=np.zeros(plant.order))
            assert record.y.dtype == plant.A.dtype == np.float32
            print(js.h2_error(js.reduce(record, order=min(plant.order, 6)).model, plant))
        print(js.h2_error(js.reduce(plants.experiment(plants.heat(), 803), plants.heat_points()).model, plants.heat()))
    """
    assert max(map(float, output_of(run_python(code)).split())) < 0.01
