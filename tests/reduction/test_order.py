import functools

import numpy as np
import pytest

import jaxsylv as js
from truth import (
    RECORDS,
    SPLITS,
    h2_error,
    matrices,
    outside,
    outside_model,
    outside_split,
    radius,
    record_of,
    relative,
    simulate,
    true_moments,
)

PLANT = js.plants.two_modes()


@pytest.mark.parametrize(("order", "truncation"), [(4, 3.92e-3), (6, 3.42e-5), (8, 3.70e-7)])
def test_heat_matches_balanced_truncation_of_the_true_model(order, truncation):
    plant = js.plants.heat()
    result = js.reduce(js.plants.experiment(plant, 5000), order=order)
    assert result.order == order and result.interpolates and h2_error(plant, result.model) < 1.02 * truncation
    points = np.asarray(result.points)
    assert relative(true_moments(result.model, points), true_moments(plant, points)) < 1e-8


@pytest.mark.parametrize(
    ("name", "dt", "order", "truncation"),
    [("building", 0.02, 10, 0.2), ("beam", 0.05, 12, 9.9e-3), ("CDplayer", 0.001, 10, 5.8e-5)],
)
def test_lightly_damped_benchmarks(name, dt, order, truncation):
    plant = outside_model(name, dt)
    assert js.h2_error(js.reduce(js.plants.experiment(plant, 5000), order=order).model, plant) < truncation


@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_order_is_proposed_with_evidence(noise, rng):
    result = js.reduce(record_of(PLANT, 2000, rng, noise=noise))
    assert result.order == 4 and result.order_errors[2] > 1.2 * result.order_errors[3]
    assert h2_error(PLANT, result.model) < 1e-9 + 0.15 * noise


def test_refinement_says_that_it_gave_up_interpolation_and_can_be_switched_off(rng):
    record = record_of(PLANT, 2000, rng, noise=0.1)
    refined, plain = js.reduce(record, order=4), js.reduce(record, order=4, refine=False)
    assert (
        not refined.interpolates
        and "gave up exact interpolation" in refined.notes[-1]
        and 1e-6 < refined.mismatch < 0.1
    )
    points = np.asarray(plain.points)
    assert (
        plain.interpolates
        and relative(true_moments(plain.model, points), js.moments(record, points, plain.lag).values) < 1e-8
    )
    assert 85 < refined.fit < 93


def test_a_channel_is_not_neglected_for_its_units(rng):
    plant, units = js.plants.random(14, 2, 2, seed=4), np.array([1e-6, 1e6])
    record = record_of(plant, 400, rng)
    scaled = js.Record(record.u / units, record.y * units)
    assert js.fit_score(js.reduce(scaled, order=8).model, scaled).min() > 90


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_an_unstable_plant_logged_in_closed_loop(noise, rng):
    u, y = np.zeros(600), np.zeros(601)
    for time in range(600):
        u[time] = -0.7 * y[time] + rng.standard_normal()
        y[time + 1] = 1.2 * y[time] + u[time]
    with pytest.warns(js.JaxsylvWarning, match="plant is unstable"):
        result = js.reduce(js.Record(u, y[:-1] + noise * rng.standard_normal(600)), order=1)
    assert result.model.A.item() == pytest.approx(1.2, abs=1e-8 + noise) and result.fit > 99


def test_an_integrator_is_called_marginal_and_a_surplus_order_is_cut(rng):
    with pytest.warns(js.JaxsylvWarning) as caught:
        result = js.reduce(record_of(js.StateSpace([[1, 1], [0, 0.5]], [0, 1], [1, 0]), 600, rng), order=3)
    assert radius(result.model.A) == pytest.approx(1, abs=1e-9) and result.order == 2
    assert ["only 2 states" in str(caught[0].message), "marginally stable" in str(caught[1].message)] == [True, True]


def test_a_step_at_the_very_start_gives_the_dc_gain(rng):
    plant, u = js.StateSpace(0.98, 0.04, 1), np.r_[0, np.ones(399)][:, None]
    with pytest.warns(js.JaxsylvWarning, match="single step"):
        model = js.reduce(
            js.Record(u, 20 + simulate(plant, u)[0] + 0.01 * rng.standard_normal((400, 1))), order=1
        ).model
    assert true_moments(model, [1]).item() == pytest.approx(2, rel=0.02)


def test_a_constant_input_is_refused(rng):
    record = js.Record(np.ones(600), rng.standard_normal(600))
    with pytest.raises(js.DataError, match="does not excite"):
        js.reduce(record, order=2)
    failed = js.reduce(record, order=2, throw=False)
    assert not failed.ok and np.isnan(failed.model.A).all()


def test_a_constant_output_has_zero_moments_and_is_named_by_reduce(rng):
    record = record_of(PLANT, 200, rng)
    stuck = js.Record(record.u, np.column_stack([record.y, np.full(200, 3.0)]))
    assert abs(js.moments(stuck, [1j]).values[0, 1, 0]) < 1e-12
    with pytest.raises(js.InputError, match="'y2' is constant"):
        js.reduce(stuck, order=4)


def score(model, u, y):
    """The published score, written out apart from the library's."""
    A, _, C, _ = matrices(model)
    free = np.array([np.hstack([C @ np.linalg.matrix_power(A, k), np.eye(len(C))]) for k in range(len(u))])
    basis, error = free / y.std(axis=0)[:, None], (y - simulate(model, u)[0]) / y.std(axis=0)
    left = error - basis @ np.linalg.lstsq(basis.reshape(error.size, -1), error.ravel(), rcond=None)[0]
    return 100 * (1 - left.std(axis=0).mean())


@functools.cache
def fit_first_half(name, inputs, outputs, order):
    """The model, the half that it was fitted to, and the other."""
    record = js.read_record(outside(f"records/{name}"), inputs, outputs)
    first = record.window(0, record.samples // 2)
    return js.reduce(first, order=order).model, first, record.window(record.samples // 2)


def test_measured_records_against_the_best_peers():
    scores = {}
    for name, inputs, outputs, order, peer in RECORDS:
        model, _, rest = fit_first_half(name, inputs, outputs, order)
        scores[name] = score(model, np.asarray(rest.u), np.asarray(rest.y))
        assert scores[name] > peer - 3 and js.fit_score(model, rest).mean() == pytest.approx(scores[name], abs=1e-4)
    assert scores["dryer.dat"] >= 91 and np.mean(list(scores.values())) >= 74.3


@pytest.mark.parametrize("name", ["aeropendulum", "cascaded_tanks", "heating_system"])
def test_split_records_against_the_best_peers(name):
    first, rest, order = outside_split(name)
    assert score(js.reduce(first, order=order).model, np.asarray(rest.u), np.asarray(rest.y)) > SPLITS[name] - 3


def test_a_narrow_sweep_is_not_taken_for_an_unstable_plant():
    record = js.read_record(outside("records/flutter.dat"), 1, 2)
    assert radius(js.reduce(record.window(512), order=6).model.A) < 1


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "words"),
    [
        ("ballbeam.dat", 1, 2, "unstable"),
        ("tclab_step_kantor.csv", "Q1", "T1", "single step"),
        ("eggdrop_serial_data.csv", "MotorPWM", "Encoder", "fits poorly"),
    ],
)
def test_hard_records_get_a_true_warning(name, inputs, outputs, words):
    assert words in " ".join(js.reduce(js.read_record(outside(f"records/{name}"), inputs, outputs), order=2).warnings)


def test_rounding_does_not_move_a_measured_record_s_score(rng):
    for name, inputs, outputs, order, _ in RECORDS:
        model, first, rest = fit_first_half(name, inputs, outputs, order)
        moved = js.Record(
            *(each * (1 + 1e-12 * rng.standard_normal(each.shape)) for each in (first.u, first.y)), dt=first.dt
        )
        scores = [js.fit_score(each, rest).mean() for each in (model, js.reduce(moved, order=order).model)]
        assert abs(scores[0] - scores[1]) < 0.5, name


def test_spikes_in_a_measured_input_are_not_taken_for_feedback():
    record = js.read_record(outside("records/winding.dat"), "1-5", "6,7")
    result = js.reduce(record.window(1250), order=4)
    assert not result.feedback and js.fit_score(result.model, record.window(0, 1250)).mean() > 72  # N4SID's score.


def test_a_plant_with_more_zeros_than_a_process_model_is_fitted_without_bias(rng):
    plant, u, band = js.plants.two_modes(), rng.choice([-1.0, 1], 255), np.linspace(0.25, 0.6, 8)
    results = [js.reduce(js.Record(u, plant.simulate(u) + 0.3 * rng.standard_normal((255, 1)))) for _ in range(5)]
    errors = [np.abs(each.model.frequency_response(band) - plant.frequency_response(band)) for each in results]
    assert np.linalg.norm(errors) < 1.3 * np.linalg.norm([each.response_error(band) for each in results])
