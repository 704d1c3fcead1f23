"""Models from frequency responses, against the systems that made them."""

import control
import jax
import numpy as np
import pytest
import sweeps

import jaxsylv as js
from truth import matrices, outside, relative


def measure(rng, order, outputs=1, inputs=1, noise=0.01):
    """Noisy data, and the true response."""
    system, omega = sweeps.make_modal(rng, order, outputs, inputs)
    truth = sweeps.respond(system, omega)
    return js.FrequencyResponse(omega, truth + noise * truth.std() * sweeps.make_noise(rng, truth.shape)), truth


def respond(result):
    return sweeps.respond(matrices(result.model), np.asarray(result.data.omega), result.model.dt)


@pytest.mark.parametrize("shape", [(1, 1, 1), (6, 1, 1), (7, 3, 1), (8, 2, 2)])
def test_clean_samples_are_recovered_and_the_order_is_proposed(shape, rng):
    data, truth = measure(rng, *shape, noise=0)
    result = js.reduce(data)
    assert result.order == shape[0] and result.model.dt == 0 and relative(respond(result), truth) < 1e-9


def test_noise_is_averaged_and_the_intervals_and_draws_span_it(rng):
    data, truth = measure(rng, 4)
    result, omega = js.reduce(data), np.asarray(data.omega)
    error, drawn = relative(respond(result), truth), matrices(result.draw(0, 50))
    spread = np.mean([relative(sweeps.respond(each, omega), respond(result)) for each in zip(*drawn, strict=True)])
    assert result.order == 4 and error < 0.003 and spread / 3 < error < 3 * spread and not result.warnings
    assert len(result.intervals().modes) == 2 and "continuous" in result.summary()


def test_points_are_interpolated_exactly(rng):
    data, rows = measure(rng, 6)[0], np.array([30, 90, 150])
    result = js.reduce(data, points=data.points[rows])
    assert result.order == 6 and np.allclose(respond(result)[rows], data.response[rows], rtol=1e-9, atol=0)
    with pytest.raises(js.JaxsylvError, match="measured"):
        js.reduce(data, points=[1.2345j])


def test_a_surplus_of_states_stays_stable_and_tame_beside_the_band(rng):
    data = measure(rng, 3, noise=0.05)[0]
    model = js.reduce(data, order=10).model
    assert model.order <= 10 and np.asarray(model.poles()).real.max() < 0
    assert max(sweeps.measure_beside(model, np.asarray(data.omega), np.asarray(data.response))) < 30


def test_relative_error_weights_and_a_band(rng):
    omega = np.geomspace(0.01, 1000, 200)
    truth = 1 / ((1 + 10j * omega) * (1 + 0.1j * omega))
    values = truth * (1 + 0.01 * sweeps.make_noise(rng, 200))
    weighted = js.FrequencyResponse(omega, values, errors=0.01 * np.abs(truth))
    for result in (
        js.reduce(js.FrequencyResponse(omega, values), order=2, relative=True),
        js.reduce(weighted, order=2),
    ):
        assert np.abs(respond(result)[:, 0, 0] / truth - 1).max() < 0.02
    spoiled = js.FrequencyResponse(omega, np.where(omega > 1, 5, truth))
    assert js.reduce(spoiled, order=2, band=(0, 1)).error < 1e-8


def test_a_delay_is_found_or_given(rng):
    omega = np.linspace(0.1, 60, 300)
    truth = np.exp(-0.8j * omega) / (1 + 0.04j * omega - (omega / 20) ** 2)
    data = js.FrequencyResponse(omega, truth + 0.005 * sweeps.make_noise(rng, 300))
    for delay in ("auto", 0.8):
        result = js.reduce(data, order=2, delay=delay)
        assert result.delay == pytest.approx(0.8, abs=0.003)
        assert relative(result.model.frequency_response(omega)[:, 0, 0], truth) < 0.003


def test_an_unstable_plant_is_named_and_fitted_on_request():
    omega = np.geomspace(0.1, 100, 100)
    data = js.FrequencyResponse(omega, 1 / ((1j * omega - 2) * (1j * omega + 5)))
    with pytest.warns(js.JaxsylvWarning, match="stable=False"):
        assert np.asarray(js.reduce(data, order=2).model.poles()).real.max() < 0
    assert np.sort(np.asarray(js.reduce(data, order=2, stable=False).model.poles()).real) == pytest.approx([-5, 2])


def test_a_sampled_response_and_python_control_s_own():
    system, omega = control.ss(*matrices(js.plants.two_modes()), 0.5), np.linspace(0.01, 6, 120)
    model = js.reduce(control.frd(system, omega), order=4).model
    assert model.dt == 0.5 and np.allclose(np.sort_complex(model.poles()), np.sort_complex(system.poles()))


@pytest.mark.parametrize(("peak", "passive"), [(0.95, True), (1.01, False)])
def test_passivity_of_a_network(peak, passive):
    skrf, omega = pytest.importorskip("skrf"), np.linspace(1e9, 9e9, 101)
    s = peak * 0.2j * (omega / 5e9) / (1 + 0.2j * omega / 5e9 - (omega / 5e9) ** 2)
    result = js.reduce(skrf.Network(f=omega / (2 * np.pi), s=s, f_unit="Hz"), order=2)
    assert result.passive == passive and bool(result.warnings) != passive
    assert all(low < 5e9 < high and gain == pytest.approx(peak, rel=1e-3) for low, high, gain in result.active_bands)


def test_refit_under_transformations_and_in_a_study(rng):
    data, truth = measure(rng, 2)
    result, moves = js.reduce(data, order=2), 0.01 * sweeps.make_noise(rng, truth.shape)

    def gain(size):
        again = result.refit(js.FrequencyResponse(data.omega, data.response + size * moves))
        return abs(again.model.frequency_response(3.0)).sum()

    fresh = js.reduce(js.FrequencyResponse(data.omega, data.response + moves), order=2).model
    assert jax.jit(jax.vmap(gain))(np.ones(2)) == pytest.approx(
        float(abs(fresh.frequency_response(3.0)).sum()), rel=1e-6
    )
    assert jax.grad(gain)(0.0) == pytest.approx(float(gain(1e-3) - gain(-1e-3)) / 2e-3, rel=1e-3)
    assert "callback" not in jax.jit(gain).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("omega", "words"), [([1, 2, 2, 3], "repeated"), ([-1, 1, 2, 3], "negative"), ([1, np.nan, 2, 3], "NaN")]
)
def test_bad_frequencies_are_named(omega, words):
    with pytest.raises(js.InputError, match=words):
        js.FrequencyResponse(omega, np.ones(4))


@pytest.mark.parametrize(("name", "peer"), [("ring_slot", 3.61), ("eis_example", 1.01), ("tue_motion", 5.94)])
def test_measured_sets_are_fitted_as_well_as_by_the_best_peer(name, peer):
    saved = np.load(outside(f"responses/{name}.npz"))
    data = js.read_response(outside(f"responses/{name}.npz"))
    model = js.reduce(js.FrequencyResponse(data.omega[::2], data.response[::2]), order=int(saved["order"])).model
    assert 100 * relative(model.frequency_response(data.omega[1::2]), data.response[1::2]) < 1.08 * peer


def test_a_delay_that_zeros_could_undo_still_has_a_narrow_interval(rng):
    stage = sweeps.Stage(rng)
    delay = js.reduce(stage.measure(rng, 0.0), order=4, relative=True, delay="auto").intervals().delay
    assert delay.low[0] < stage.delay * sweeps.STAGE_DT < delay.high[0] < delay.low[0] + 0.3 * sweeps.STAGE_DT
