import jax
import jax.numpy as jnp
import logs
import numpy as np
import pytest

import jaxsylv as js
from truth import directional_derivatives, exports_for_cuda, h2_error, relative, simulate


@pytest.fixture(scope="module")
def fitted():
    record = logs.make("coloured", 1, 500).record
    return record, js.reduce(record, order=1)


def gain_of(result):
    model = result.model
    return (model.C @ jnp.linalg.solve(jnp.eye(model.order) - model.A, model.B) + model.D)[0, 0]


def test_a_batch_of_refits_agrees_with_full_fits(fitted, rng):
    record, result = fitted
    y = np.asarray(record.y)
    batch = y + 0.02 * y.std() * rng.standard_normal((6, *y.shape))
    traced = jax.jit(jax.vmap(lambda y: gain_of(result.refit(js.Record(record.u, y)))))(batch)
    concrete = [gain_of(result.refit(js.Record(record.u, each))) for each in batch]
    full = np.array([gain_of(js.reduce(js.Record(record.u, each), order=1)) for each in batch])
    interval = result.intervals().gain
    assert relative(traced, np.array(concrete)) < 1e-3
    assert np.abs(traced - full).max() < 0.15 * (interval.high - interval.low).item()


def test_the_gradient_matches_finite_differences(fitted, rng):
    record, result = fitted
    direction = np.asarray(record.y).std() * rng.standard_normal(record.y.shape)
    by_jax, by_differences = directional_derivatives(
        lambda y: gain_of(result.refit(js.Record(record.u, y))), record.y, direction, 1e-4
    )
    assert by_jax == pytest.approx(by_differences, rel=1e-3)


def test_it_lowers_for_cuda_and_its_loops_do_not_run_over_the_samples(fitted):
    record, result = fitted

    def refit(y):
        return result.refit(js.Record(record.u, y), throw=False).model.A

    def count_turns(program):
        for equation in program.eqns:
            yield equation.params.get("length", 0)
            for inner in jax.tree.leaves(equation.params):
                yield from count_turns(inner) if hasattr(inner, "eqns") else ()

    assert exports_for_cuda(jax.vmap(refit), jnp.stack([record.y] * 2))
    assert max(count_turns(jax.make_jaxpr(refit)(record.y))) < 50


def test_it_keeps_the_dead_time_and_screens_a_concrete_record(rng):
    log = logs.make("dead time", 3)
    result, y = js.reduce(log.record, order=log.plant.order, delay=log.delay), np.array(log.record.y[:2000])
    logs.spoil(y[:, 0], "sentinel", rng)
    again = result.refit(js.Record(log.record.u[:2000], y))
    assert again.delay == (log.delay,) and again.faults and logs.step_error(log, again.model) < 0.5


def test_other_signals_and_an_input_at_rest_are_refused(fitted):
    record, result = fitted
    with pytest.raises(js.InputError, match="input"):
        result.refit(js.Record(np.tile(record.u, 2), record.y))
    still = js.Record(0 * record.u, record.y)
    with pytest.raises(js.DataError, match="never moves"):
        result.refit(still)
    assert not jax.jit(result.refit, static_argnames="throw")(still, throw=False).ok


def test_a_slight_misfit_in_white_noise_costs_no_accuracy_and_refits_agree(rng):
    plant, u = js.plants.heat(), rng.standard_normal((803, 1))
    y, points = simulate(plant, u)[0], np.exp(1j * np.linspace(0.003, 3.14, 500))
    records = [js.Record(u, y + 0.01 * y.std() * rng.standard_normal(y.shape), dt=plant.dt) for _ in range(7)]
    first, *results = (js.reduce(each, order=4) for each in records)
    full = np.array([logs.respond(each.model, points).ravel() for each in results])
    again = np.array([logs.respond(first.refit(each).model, points).ravel() for each in records[1:]])
    assert np.median([h2_error(plant, each.model) for each in results]) < 2 * 3.92e-3  # Balanced truncation's error.
    assert np.median(np.linalg.norm(again - full, axis=1)) < 0.4 * np.linalg.norm(full.std(axis=0))
