"""What all designs share: a concrete call compiles nothing, and `refit` repeats it under transformations."""

import jax
import numpy as np
import pytest

import jaxsylv as js
from truth import cascade, directional_derivatives, exo_record, exports_for_cuda, record_of, regulation

S = np.eye(1)
PLANT = js.StateSpace([[1.02, 0.2], [0.0, 0.6]], [[0.0, 1.0], [1.0, 0.5]], [1.0, 0.0])
DESIGNS = {
    "stabilise": lambda record, omega: js.stabilise(record, 0.8, input_weight=3),
    "place": lambda record, omega: js.place(record, [0.3, 0.5]),
    "observe": lambda record, omega: js.observe(record, 0.5),
    "static": lambda record, omega: js.regulate_static(record, omega, decay=0.8),
    "states": lambda record, omega: js.regulate(record, S, state_weight=[1, 5]),
    "errors": lambda record, omega: js.regulate(record, S, 0.9),
}


def run(name, samples, rng, dtype=float, process=0.0):
    record, omega = exo_record(PLANT, S, samples, rng, states=name != "errors", process=process)
    return jax.tree.map(lambda signal: np.asarray(signal).astype(dtype), record), omega.astype(dtype)


def system(result):
    return result.observer if hasattr(result, "observer") else result.controller


@pytest.fixture
def compilations():
    seen = []

    def listen(event, _, **details):
        if "/compile/" in event:
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize(("dtype", "process"), [(np.float64, 0.0), (np.float32, 0.0), (np.float64, 1e-3)])
def test_a_concrete_design_and_its_refit_compile_nothing(name, dtype, process, rng, compilations):
    design = DESIGNS[name](*run(name, 37, rng, dtype))
    record, omega = run(name, 141, rng, dtype, process)
    again = design.refit(record, omega) if name == "static" else design.refit(record)
    assert not compilations and type(again) is type(design) and system(again).A.dtype == system(again).D.dtype == dtype
    tolerance = 0.03 if process or dtype == np.float32 else 1e-7
    if name == "observe":
        assert np.abs(again.poles()).max() < 0.5
    else:
        np.testing.assert_allclose(np.poly(again.poles()), np.poly(design.poles()), atol=tolerance)
    jax.jit(lambda value: value + 1)(1.0)
    assert compilations


def test_a_cascade_and_a_record_that_blows_up_compile_nothing(rng, compilations):
    plant, wave = js.plants.reactor()
    assert js.stabilise_cascade(record_of(cascade([2, 3], 1, rng), 41, rng, states=True), [2, 3]).ok
    assert js.regulate(exo_record(plant, wave, 211, rng, process=0.01)[0], wave).ok
    assert not compilations


def test_an_lmi_is_compiled_once_for_all_lengths_and_may_be_solved_inside_a_trace(rng, compilations):
    gain = js.stabilise(run("stabilise", 30, rng)[0], method="lmi").gain
    compilations.clear()
    record = run("stabilise", 43, rng)[0]
    np.testing.assert_allclose(js.stabilise(record, method="lmi").gain, gain, rtol=1e-5)
    assert not compilations
    np.testing.assert_allclose(jax.jit(lambda: js.stabilise(record, method="lmi").gain)(), gain, rtol=1e-5)


@pytest.mark.parametrize("name", ["states", "errors"])
def test_a_regulator_refits_in_a_batch_on_a_gpu_and_with_a_gradient(name, rng):
    design = DESIGNS[name](*run(name, 40, rng))
    records = [run(name, 40, rng, process=1e-3)[0] for _ in range(3)]
    records[2] = js.Record(0 * records[2].u, records[2].y, records[2].x)
    batch = jax.tree.map(lambda *each: np.stack(each), *records)
    found = jax.jit(lambda design, batch: jax.vmap(design.refit)(batch))(design, batch)
    assert list(found.status) == [js.Status.OK, js.Status.OK, js.Status.NOT_EXCITED] and found.lag == design.lag
    second = jax.tree.map(lambda each: each[1], found.controller)
    np.testing.assert_allclose(second.C, design.refit(records[1]).controller.C, rtol=1e-7)
    assert regulation(PLANT, S, second)[0] < 1
    assert exports_for_cuda(lambda batch: jax.vmap(design.refit)(batch).controller.C, batch)
    if name == "errors":
        u, y = records[0].u, np.asarray(records[0].y)
        slopes = directional_derivatives(
            lambda y: design.refit(js.Record(u, y)).controller.C.sum(), y, rng.standard_normal(y.shape)
        )
        assert slopes[0] == pytest.approx(slopes[1], rel=1e-4)


def test_refit_refuses_other_signals(rng):
    record, omega = run("states", 30, rng)
    for other in (js.Record(record.u, record.y), js.Record(record.u, record.y, record.x, dt=0.5)):
        with pytest.raises(js.InputError, match="like the design's own"):
            js.regulate(record, S).refit(other)
    with pytest.raises(js.InputError, match=r"refit\(record, omega\)"):
        js.regulate_static(record, omega).refit(record)
