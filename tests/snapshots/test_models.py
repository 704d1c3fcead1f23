import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from simulations import (
    as_real,
    balanced_truncation,
    distance,
    jet,
    output_error,
    pipe,
    projected_to_order,
    run,
    white_run,
)

import jaxsylv as js
from jaxsylv.systems import Matrices

PIPE = pipe()
U, X, Y = white_run(PIPE, 300)
NEW_U, NEW_X, NEW_Y = white_run(PIPE, 200, seed=1)
POINTS = [1.05, np.exp(0.2j), np.exp(0.7j)]


def lifted(result, u=NEW_U):
    return result.lift(result.model.simulate(u, return_states=True)[1])


def state_moments(points, plant=PIPE):
    return np.array([np.linalg.solve(z * np.eye(len(plant.A)) - plant.A, plant.B) for z in points])


@pytest.mark.parametrize("plant", [PIPE, as_real(jet(0.25))], ids=["pipe", "jet"])
def test_the_model_rivals_balancing_the_simulator_and_knows_its_error(plant):
    snapshots = js.Snapshots(*white_run(plant, 300), 0.5)
    for order in (6, 10):
        result = js.reduce(snapshots, order=order)
        error = output_error(plant, result.model)
        assert error < 1.3 * output_error(plant, balanced_truncation(plant, order))
        assert error / 3 < result.held_out_error < 3 * error and not result.warnings
        assert result.order == order and result.model.dt == 0.5 and np.abs(result.poles()).max() < 1


@pytest.mark.parametrize("kind", ["float32", "1e-4", "1e-2", "of each value", "of the peak"])
def test_noise_sets_the_rank_and_leaves_the_model_ahead_of_projection(kind, rng):
    plant = pipe(1200)
    u, x, y = white_run(plant, 300)
    size = {"1e-4": 1e-4 * x.std(), "1e-2": 1e-2 * x.std(), "of each value": 1e-2 * x, "of the peak": 1e-2 * x.max()}
    noisy = x.astype(np.float32) if kind == "float32" else x + size[kind] * rng.standard_normal(x.shape)
    result = js.reduce(js.Snapshots(u, noisy, y), order=10)
    values = np.linalg.svd(x, compute_uv=False)
    assert abs(result.rank - np.sum(values > np.linalg.norm(noisy - x, 2))) <= 5
    assert output_error(plant, result.model) < output_error(plant, projected_to_order(plant, u, noisy, 10))
    assert np.abs(result.poles()).max() < 1 and not result.warnings


def test_without_outputs_the_field_is_the_output():
    field, sensors = (js.reduce(js.Snapshots(U, X, y), order=10) for y in (None, Y))
    error = distance(lifted(field), NEW_X)
    assert error < 1.1 * output_error(
        PIPE._replace(C=np.eye(300), D=0 * PIPE.B), balanced_truncation(PIPE._replace(C=np.eye(300), D=0 * PIPE.B), 10)
    )
    assert error < distance(lifted(sensors), NEW_X) < 2 * sensors.field_error
    assert error / 2 < field.held_out_error < 2 * error
    np.testing.assert_allclose(field.simulate(NEW_U), lifted(field)[:-1], atol=1e-12)
    np.testing.assert_allclose(field.basis.T @ field.basis, np.eye(10), atol=1e-9)
    np.testing.assert_allclose(field.project(field.lift(np.arange(10.0))), np.arange(10.0), atol=1e-9)


def test_an_order_is_proposed_and_C_reads_outputs_off_the_states():
    result = js.reduce(js.Snapshots(U, X), C=PIPE.C)
    assert output_error(PIPE, result.model) < 2e-3 and result.order < 16 and "proposed" in result.summary()


def test_a_wide_record_takes_the_same_way():
    plant = pipe(1200)
    u, x, y = white_run(plant, 300)
    record = js.Record(u, y, x)
    wide, direct = js.reduce(record, order=8), js.reduce(js.Snapshots(u, x, y), order=8)
    np.testing.assert_allclose(wide.model.A, direct.model.A, atol=1e-12)
    assert js.stabilise(record).gain.shape == (2, 1200) and len(repr(record)) < 300
    assert js.reduce(js.Record(U, Y, X), order=8).rank < 60
    np.testing.assert_allclose(wide.refit(record).model.A, wide.model.A, atol=1e-12)


def test_a_record_that_does_not_compress_is_used_as_it_is(rng):
    A = 0.9 * np.linalg.qr(rng.standard_normal((260, 260)))[0]
    u, x, _ = white_run(Matrices(A, rng.standard_normal((260, 40)), A[:1], None), 400)
    assert js.stabilise(js.Record(u, x=x)).plant.order == 260


def test_runs_that_are_too_short_alone_are_enough_together():
    runs = [js.Snapshots(*white_run(PIPE, 12, seed)) for seed in range(3)]
    with pytest.warns(js.JaxsylvWarning, match="too short to span"):
        assert np.abs(js.reduce(runs[0], order=8).poles()).max() < 1
    starts = X[50::25]
    runs = [js.Snapshots(u, *run(PIPE, u, x0)) for u, x0 in zip(np.split(NEW_U, 10), starts, strict=False)]
    together = js.reduce(runs, order=8)
    assert output_error(PIPE, together.model) < 1.3 * output_error(PIPE, balanced_truncation(PIPE, 8))
    assert not together.warnings


def test_free_decays_give_the_modes_and_repeat_themselves():
    plant = as_real(jet(0.25))
    decays = [run(plant, np.zeros((150, 1)), x0)[0] for x0 in white_run(plant, 90)[1][45::45]]
    result = js.reduce([js.Snapshots(None, each) for each in decays], order=14)
    assert result.model.B.shape == (14, 0) and result.held_out_error < 1e-2
    for start, decay in zip(result.starts, decays, strict=True):
        assert distance(result.simulate(151, start), decay) < 1e-2
    poles, shapes = np.asarray(result.poles()), result.mode_shapes()
    slowest = np.abs(poles).argmax()
    assert abs(poles[slowest]) == pytest.approx(plant.radius, abs=1e-3)
    assert distance(plant.A @ shapes[slowest], poles[slowest] * shapes[slowest]) < 1e-3
    with pytest.raises(js.InputError, match="needs a run with inputs"):
        js.stabilise(js.Snapshots(None, decays[0]))


def test_a_complex_field_stays_complex():
    plant = jet(0.25)
    u, x, y = white_run(plant, 300)
    new_u, new_x, new_y = white_run(plant, 200, seed=1)
    assert distance(lifted(js.reduce(js.Snapshots(u, x), order=16), new_u), new_x) < 1e-2
    result = js.reduce(js.Snapshots(u, x, y), order=16)
    assert result.model.output_names == ("Re y", "Im y")
    assert distance(result.simulate(new_u), np.c_[new_y.real, new_y.imag]) < 1e-3
    values, vectors = np.linalg.eig(plant.A)
    pole, true = values[np.abs(values).argmax()], vectors[:, np.abs(values).argmax()]
    shape, absent = (result.mode_shapes(np.abs(result.poles() - each).argmin())[0] for each in (pole, pole.conj()))
    assert distance(shape, true / true[np.abs(true).argmax()]) < 1e-2 and np.abs(absent).max() < 1e-2


@pytest.mark.parametrize("given", [True, False])
def test_a_steady_state_is_subtracted_or_found(given):
    steady = 300 + 20 * np.cos(np.arange(300) / 7)
    result = js.reduce(js.Snapshots(U, X + steady, Y + 300, steady=steady if given else None), order=10)
    assert output_error(PIPE, result.model) < 1.3 * output_error(PIPE, balanced_truncation(PIPE, 10))
    assert distance(lifted(result) - steady, NEW_X) < 0.1 and bool(result.notes) != given
    np.testing.assert_allclose(result.steady, steady, atol=1e-6)


@pytest.mark.parametrize("kind", ["volumes", "mass"])
def test_weights_act_as_the_change_of_states_that_they_stand_for(kind):
    volumes = np.geomspace(1e-3, 1e3, 300)
    root = np.diag(volumes**0.5) + (kind == "mass") * 0.4 * np.diag(volumes[1:] ** 0.5, 1)
    weights = volumes if kind == "volumes" else scipy.sparse.csr_array(root.T @ root)
    weighted, changed = js.Snapshots(U, X, weights=weights), js.Snapshots(U, X @ root.T)
    result = js.reduce(weighted, order=6)
    assert distance(lifted(result) @ root.T, lifted(js.reduce(changed, order=6))) < 1e-5
    np.testing.assert_allclose((root @ result.basis).T @ root @ result.basis, np.eye(6), atol=1e-8)
    assert distance(js.stabilise(weighted).gain, js.stabilise(changed).gain @ root) < 1e-5


def test_an_unstable_simulation_gives_an_unstable_model_even_after_blowing_up():
    plant = as_real(jet(0.5))
    snapshots = js.Snapshots(*white_run(plant, 400))
    assert np.abs(snapshots.x).max() > 1e12
    with pytest.warns(js.JaxsylvWarning, match="unstable"):
        result = js.reduce(snapshots, order=10)
    assert np.abs(result.poles()).max() == pytest.approx(plant.radius, abs=1e-4)
    assert np.abs(js.reduce(snapshots, order=10, stable=True).poles()).max() < 1


def test_a_step_is_enough_and_a_silent_input_is_not():
    u = np.c_[np.ones(200), np.arange(200) >= 100]
    assert output_error(PIPE, js.reduce(js.Snapshots(u, *run(PIPE, u)), order=10).model) < 1e-2
    silent = js.Snapshots(U * [1, 0], *run(PIPE, U * [1, 0]))
    failed = js.reduce(silent, order=4, throw=False)
    assert failed.status == js.Status.NOT_EXCITED and np.isnan(failed.basis).all() and np.isnan(failed.model.A).all()
    with pytest.raises(js.DataError, match="does not excite"):
        js.reduce(silent, order=4)


def test_a_few_sines_under_noise_are_warned_of_although_they_are_predicted_well(rng):
    u = np.sin(np.arange(300)[:, None] * [0.05, 0.13])
    x, y = run(PIPE, u)
    with pytest.warns(js.JaxsylvWarning, match="too few frequencies"):
        result = js.reduce(js.Snapshots(u, x + 1e-3 * x.std() * rng.standard_normal(x.shape), y), order=6)
    assert output_error(PIPE, result.model) > 10 * result.held_out_error


def test_undamped_waves_are_not_taken_for_noise(rng):
    A = scipy.linalg.block_diag(*([[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]] for w in np.linspace(0.1, 3, 30)))
    u, z, _ = white_run(Matrices(A, np.ones((60, 1)), A[:1], None), 300)
    result = js.reduce(js.Snapshots(u, z @ rng.standard_normal((60, 400))), order=60)
    assert result.rank == 60 and np.abs(result.poles()) == pytest.approx(1, abs=1e-8)


def test_moments_and_sylvester_solutions_are_the_simulator_s():
    of_states = state_moments(POINTS)
    assert distance(js.moments(js.Snapshots(U, X), POINTS).values, of_states) < 1e-6
    assert distance(js.moments(js.Snapshots(U, X, Y), POINTS).values, PIPE.C @ of_states) < 1e-6
    A1, C1 = np.array([[0.9, 0.5], [-0.5, 0.9]]), np.array([[1.0, 0], [2, 1]])
    theta = js.solve_sylvester(js.Snapshots(U, X), A1, C1).theta
    assert distance(theta, scipy.linalg.solve_sylvester(PIPE.A, -A1, -PIPE.B @ C1)) < 1e-6


@pytest.mark.parametrize("y", [Y, None], ids=["outputs", "field"])
def test_a_model_at_points_interpolates_the_simulator(y):
    result = js.reduce(js.Snapshots(U, X, y), POINTS)
    points, directions = np.asarray(result.points), np.asarray(result.directions)[:, :, None]
    found = np.asarray(result.model.transfer(points))
    found, true = (
        (result.basis @ found, state_moments(points)) if y is None else (found, PIPE.C @ state_moments(points))
    )
    assert distance(found @ directions, true @ directions) < 1e-6
    assert 0.5 < result.field_error / distance(lifted(result), NEW_X) < 2


def test_tuning_improves_the_field():
    snapshots = js.Snapshots(U, X)
    start, tuned = js.reduce(snapshots, POINTS), js.tune(snapshots, POINTS, steps=15)
    assert distance(lifted(tuned), NEW_X) < distance(lifted(start), NEW_X) and tuned.mode_shapes().shape == (5, 300)


@pytest.mark.parametrize("name", ["model.npz", "model.mat"])
def test_a_saved_model_keeps_its_basis_on_request(name, tmp_path):
    result = js.reduce(js.Snapshots(U, X.reshape(-1, 15, 20) + 3, Y, steady=3), order=6)
    js.save(tmp_path / name, result)
    loaded = js.load(tmp_path / name)
    np.testing.assert_array_equal(loaded.lift(np.eye(6)), result.lift(np.eye(6)))
    np.testing.assert_allclose(loaded.mode_shapes(), result.mode_shapes(), atol=1e-12)
    np.testing.assert_allclose(loaded.simulate(NEW_U), result.simulate(NEW_U), atol=1e-12)
    js.save(tmp_path / name, result.model, overwrite=True)
    assert not hasattr(js.load(tmp_path / name), "basis")
