"""A traced `refit` at given points takes shortcuts. It is compared with concrete calls, which take none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import jaxsylv as js
from jaxsylv.data import Layout, leave_out
from jaxsylv.reduction.points._traced import _fails_schur_test
from jaxsylv.sylvester import fit_predictor, fit_traced_predictor
from truth import exports_for_cuda, h2_error, record_of, relative, true_moments

pytestmark = pytest.mark.filterwarnings("ignore::jaxsylv.JaxsylvWarning")

PLANT, POINTS = js.plants.two_modes(), np.exp(1j * np.array([0.1, 0.4, 1.3]))
FOUR, CIRCLE = [1.1, -1.3, 1.2 * np.exp(0.6j)], np.exp(1j * np.linspace(0.01, 3.1, 60))


def pick(batch, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)


def stack(records):
    return jax.tree.map(lambda *each: np.stack(each), *records)


def respond(model):
    return true_moments(model, CIRCLE)


@pytest.fixture(scope="module")
def clean():
    return js.plants.experiment(PLANT, 300)


@pytest.fixture(scope="module")
def nominal(clean):
    return js.reduce(clean, POINTS, lag=8)


def test_a_study_of_whole_results_agrees_with_full_fits_though_the_model_has_states_to_spare(clean, nominal):
    study = js.monte_carlo(lambda each: (each, nominal.refit(each)), clean, noise=js.Noise(y=0.02), trials=16, key=0)
    records, results = study.samples
    full = [js.reduce(pick(records, trial), POINTS, lag=8) for trial in range(16)]
    wanted = np.array([respond(each.model) for each in full])
    gaps = [np.linalg.norm(respond(pick(results.model, trial)) - wanted[trial]) for trial in range(16)]
    assert not study.failed and results.ok.all() and max(gaps) < 0.1 * np.linalg.norm(wanted.std(axis=0))
    np.testing.assert_allclose(results.error, [each.error for each in full], rtol=0.02)
    assert results.lag == 8 and results.fit is None and "Reduction" in repr(study)
    for ask in (lambda: results.draw(0), lambda: results.operating_point, lambda: pick(results, 0).simulate([1.0])):
        with pytest.raises(js.InputError, match="traced data at given points"):
            ask()


def test_each_record_of_a_batch_comes_out_right_or_fails_as_a_concrete_call_would(clean, nominal, rng):
    other, narrow = (
        js.plants.random(5, seed=3),
        scipy.signal.lfilter(*scipy.signal.butter(8, 0.45), rng.standard_normal(300)),
    )
    good = [record_of(PLANT, 300, rng, noise=level) for level in (0, 1e-12, 1e-8, 1e-6, 1e-4, 1e-2)]
    good += [record_of(other, 300, rng), js.Record(good[-1].u + 1e4, good[-1].y * 1e-6 + 1)]
    good += [js.Record(narrow, PLANT.simulate(narrow) + 0.3 * rng.standard_normal((300, 1)))]
    bad = {
        js.Status.UNSTABLE_PLANT: record_of(js.plants.random(4, radius=1.05), 300, rng),
        js.Status.LAG_TOO_SHORT: record_of(js.plants.random(14, radius=0.95), 300, rng),
        js.Status.NOT_EXCITED: js.Record(np.ones(300), clean.y),
    }
    records = [js.Record(each.u, each.y, dt=clean.dt) for each in [*good, *bad.values()]]
    models, statuses = jax.jit(jax.vmap(lambda each: ((r := nominal.refit(each)).model, r.status)))(stack(records))
    concrete = [nominal.refit(each, throw=False) for each in records]
    assert list(statuses) == [each.status for each in concrete] == [js.Status.OK] * len(good) + list(bad)
    assert np.isnan(models.A[len(good) :]).all()
    for index, limit in enumerate([1e-11, 1e-11, 1e-7, 1e-5, 1e-3]):
        assert h2_error(PLANT, pick(models, index)) < limit
    assert h2_error(other, pick(models, 6)) < 1e-9
    for index in (4, 5, 7, 8):
        assert relative(respond(pick(models, index)), respond(concrete[index].model)) < 1e-6
    assert not concrete[8].response.ok


@pytest.mark.parametrize(("feedthrough", "offsets"), [(True, True), (False, False)])
def test_the_gram_matrix_leaves_out_bad_samples(feedthrough, offsets, rng):
    records = [record_of(js.plants.random(4, 2, 2), length, rng, noise=0.05) for length in (150, 90)]
    layout, bad = Layout(2, 2, lag=3, feedthrough=feedthrough), np.zeros((150, 4), bool)
    bad[[1, 70, 71, 149], [0, 2, 3, 3]] = True
    wanted = fit_predictor(leave_out(records, [bad, None]), layout, offsets)
    found = jax.jit(lambda each: fit_traced_predictor(leave_out(each, [bad, None]), layout, offsets))(records)
    scales = [each.data.scale[layout.columns[0]] for each in (found, wanted)]
    theta, other = (p.theta * s[-2:] / s[:-2, None] for p, s in zip((found, wanted), scales, strict=True))
    assert relative(theta, other) < 1e-10 and found.data.spare == wanted.data.spare
    assert found.residual == pytest.approx(wanted.residual, rel=1e-9)


def test_the_schur_test_agrees_with_the_roots(rng):
    polynomials = np.column_stack([np.ones(200), 0.3 * rng.standard_normal((200, 7))])
    unstable = [np.abs(np.roots(each)).max() > 1 for each in polynomials]
    assert 20 < sum(unstable) < 180 and list(jax.jit(jax.vmap(_fails_schur_test))(polynomials)) == unstable


CASES = {
    "two inputs and experiments, with a delay": ((4, 2, 2), [120, 90], {"lag": 3, "delay": [1, 0]}),
    "states and placed poles": ((5, 2, 1), [60], {"poles": [0.5, 0.1, 0.2 + 0.3j]}),
    **{gain: ((5, 1, 1), [60], {"gain": gain}) for gain in ("riccati", "lmi", "two_sided")},
    "a given gain": ((5, 1, 1), [60], {"gain": [0.1, 0.2, 0.3, 0.4]}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_refit_has_the_concrete_value_and_the_right_gradient(case, rng):
    shape, lengths, options = CASES[case]
    plant = js.plants.random(*shape, radius=0.7)
    records = [record_of(plant, length, rng, states="lag" not in options, noise=0.02) for length in lengths]
    if "delay" in options:
        records = [js.Record(np.c_[each.u[1:, 0], each.u[:-1, 1]], each.y[:-1]) for each in records]
    result, first = js.reduce(records, FOUR, **options), records[0]

    def markov(y):
        model = result.refit([js.Record(first.u, y, first.x, first.dt), *records[1:]]).model
        return jnp.sum(model.C @ model.A @ model.B)

    start, direction = np.asarray(first.y), rng.standard_normal(first.y.shape)
    value, gradient = jax.jit(jax.value_and_grad(markov))(start)
    numerical = (markov(start + 1e-6 * direction) - markov(start - 1e-6 * direction)) / 2e-6
    assert value == pytest.approx(float(jnp.sum(result.model.C @ result.model.A @ result.model.B)), rel=1e-7)
    assert np.sum(gradient * direction) == pytest.approx(float(numerical), rel=1e-4)


def test_a_refit_exports_for_cuda(clean, nominal):
    assert exports_for_cuda(jax.vmap(lambda each: nominal.refit(each).model.A), stack([clean, clean]))
