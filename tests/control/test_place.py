import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import jaxsylv as js
from truth import (
    exo_record,
    exports_for_cuda,
    matrices,
    noisy_run,
    pole_distance,
    random_poles,
    record_of,
    relative,
)

PLANT = js.plants.random(4, 2, radius=1.2)
POLES = np.array([0.5 + 0.3j, 0.2, -0.4])
ALL_POLES = np.r_[POLES, 0.5 - 0.3j]


def run(plant, rng):
    return record_of(plant, 40, rng, states=True)


def loop(plant, design):
    return np.asarray(plant.A + plant.B[:, : len(design.gain)] @ design.gain)


def mixed(A, B, rng):
    mix = rng.standard_normal(np.shape(A)) + 2 * np.eye(len(A))
    return js.StateSpace(mix @ A @ np.linalg.inv(mix), mix @ np.array(B), np.ones(len(A)))


def test_it_is_the_sylvester_equation_and_conjugates_are_implied(rng):
    record = run(PLANT, rng)
    design = js.place(record, POLES)
    assert pole_distance(loop(PLANT, design), ALL_POLES) < 1e-12 and not design.warnings
    assert relative(js.solve_sylvester(record, design.jordan, design.directions).theta, design.theta) < 1e-10
    np.testing.assert_allclose(design.gain @ design.theta, design.directions, atol=1e-12)
    assert pole_distance(loop(PLANT, js.place(record, ALL_POLES)), ALL_POLES) < 1e-12
    assert design.margins.peak_sensitivity > 1 and "pole_error" in repr(design)


@pytest.mark.filterwarnings("ignore:Convergence")
def test_the_eigenvectors_are_as_well_conditioned_as_scipys(rng):
    ratios = []
    for _ in range(15):
        plant, poles = js.plants.random(5, 2, radius=rng.uniform(0.6, 1.4), seed=rng), random_poles(5, rng)
        A, B, _, _ = matrices(plant)
        ours = loop(plant, js.place(run(plant, rng), poles))
        theirs = A - B @ scipy.signal.place_poles(A, B, poles).gain_matrix
        ratios.append(np.linalg.cond(np.linalg.eig(ours)[1]) / np.linalg.cond(np.linalg.eig(theirs)[1]))
        assert pole_distance(ours, poles) < 1e-9
    assert np.median(ratios) < 1


def test_hard_single_input_plants_are_right_or_refused(rng):
    outcomes = []
    for _ in range(60):
        plant, poles = js.plants.random(10, 1, radius=rng.uniform(0.6, 1.4), seed=rng), random_poles(10, rng)
        design = js.place(run(plant, rng), poles, throw=False)
        outcomes.append(design.ok)
        if design.ok:
            assert pole_distance(loop(plant, design), poles) < 1e-7
        else:
            assert "ill conditioned" in design.message and np.isnan(design.gain).all()
    assert 10 < sum(outcomes) < 60


@pytest.mark.parametrize("poles", [[0, 0, 0, 0], [0.5, 0.5, 0.5, 0.1], [0.3 + 0.4j] * 2, [0.5, 0.5, 0.2, 0.2]])
def test_repeated_poles(poles, rng):
    # The second plant's inputs reach three states and one, so some splits into Jordan blocks are impossible.
    uneven = mixed(np.diag([0.9, 0.8, 1.1, 0.7]) + np.diag([1.0, 1, 0], 1), np.eye(4)[:, 2:], rng)
    wanted = np.poly(np.r_[poles, np.conj(poles)][:4]).real
    for plant in (PLANT, uneven):
        np.testing.assert_allclose(np.poly(loop(plant, js.place(run(plant, rng), poles))), wanted, atol=1e-9)


def test_equal_poles_get_their_own_eigenvectors_where_they_can_and_a_warning_where_not(rng):
    assert pole_distance(loop(PLANT, js.place(run(PLANT, rng), [0.5, 0.5, 0.2, 0.2])), [0.5, 0.5, 0.2, 0.2]) < 1e-11
    plant = js.plants.random(10, 1, radius=1.0)
    with pytest.warns(js.JaxsylvWarning, match="A pole is repeated"):
        design = js.place(run(plant, rng), np.zeros(10))
    assert 0.3 < design.pole_error / pole_distance(loop(plant, design), np.zeros(10)) < 3


def test_poles_that_the_plant_already_has(rng):
    plant = js.plants.random(4, 2, radius=0.9)
    own = np.asarray(plant.poles())
    assert pole_distance(loop(plant, js.place(run(plant, rng), own)), own) < 1e-11


@pytest.mark.parametrize("mode", [0.8, 0.6])
def test_an_unreachable_mode_is_named_and_may_stay(mode, rng):
    plant = mixed(np.diag([mode, 0.6, 1.1, 0.3]), [[0, 0], [1, 0], [0, 1], [1, 1.0]], rng)
    record = run(plant, rng)
    with pytest.raises(js.DesignError, match=f"No input reaches the mode at z = {mode},"):
        js.place(record, POLES)
    assert pole_distance(loop(plant, js.place(record, [mode, 0.1, 0.2, 0.4])), [mode, 0.1, 0.2, 0.4]) < 1e-7
    noisy = js.place(noisy_run(plant, 1000, rng)[0], [0.0, 0.1, -0.2, 0.3], throw=False)
    assert noisy.status == js.Status.UNREACHABLE and abs(noisy.unreachable - mode) < 0.1


def test_given_eigenvectors_are_met_or_approached(rng):
    A, B, _, _ = matrices(PLANT)
    record, gain = run(PLANT, rng), -scipy.signal.place_poles(A, B, ALL_POLES).gain_matrix
    values, vectors = np.linalg.eig(A + B @ gain)
    assert relative(js.place(record, values, 3 * vectors).gain, gain) < 1e-6
    wanted = np.column_stack([[1, 1j, 0, 2], np.full(4, np.nan), [0, 1, 0, 0]])
    values, vectors = np.linalg.eig(loop(PLANT, js.place(record, POLES, wanted)))
    for index in (0, 2):
        possible = np.linalg.solve(POLES[index] * np.eye(4) - A, B)
        nearest = possible @ np.linalg.lstsq(possible, wanted[:, index])[0]
        found = vectors[:, np.argmin(np.abs(values - POLES[index]))]
        assert abs(np.vdot(found, nearest)) == pytest.approx(np.linalg.norm(nearest), rel=1e-9)


def test_several_experiments_an_exosystem_offsets_and_units(rng):
    plant, S = js.plants.reactor()
    units = np.array([1e-6, 1, 1e6, 1])
    runs = [exo_record(plant, S, 12, rng)[0] for _ in range(2)]
    gain = js.place([js.Record(each.u * 1e3 + 5, x=(each.x - 3) * units) for each in runs], POLES, S=S).gain
    assert pole_distance(plant.A + plant.B[:, :2] @ (gain * units / 1e3), ALL_POLES) < 1e-7
    with pytest.raises(js.DataError, match="do not explain"):
        js.place(exo_record(plant, S, 60, rng)[0], POLES)


def test_the_stated_error_under_noise_is_honest(rng):
    designs = [js.place(noisy_run(PLANT, 500, rng)[0], POLES) for _ in range(20)]
    ratios = [pole_distance(loop(PLANT, each), ALL_POLES) / each.pole_error for each in designs]
    assert 0.5 < np.median(ratios) < 2 and "noisy" in designs[0].warnings[0]


def test_transformations(rng):
    record = noisy_run(PLANT, 40, rng)[0]

    def size(x):
        return jnp.sum(js.place(js.Record(record.u, x=x), POLES).gain ** 2)

    x, step = np.asarray(record.x), 1e-5 * rng.standard_normal(record.x.shape)
    exact = np.sum(jax.jit(jax.grad(size))(x) * step)
    assert exact == pytest.approx(float(size(x + step) - size(x - step)) / 2, rel=1e-5, abs=0)
    batched = jax.vmap(lambda poles: js.place(record, poles))
    designs = jax.jit(batched)(jnp.array([POLES, [0.1, 0.2, 0.3], 3 * POLES]))
    assert designs.status.tolist() == [0, js.Status.BAD_POLES, js.Status.BAD_POLES] and np.isnan(designs.gain[1:]).all()
    assert relative(designs.gain[0], js.place(record, POLES).gain) < 1e-7
    assert exports_for_cuda(size, x)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0.1, 0.2],), "needs 4 poles, but these come to 2"),
        (([-1, -2, -3, -4],), r"exp\(s \* dt\)"),
        ((POLES, np.eye(4)), "a column for each listed pole"),
        ((POLES, np.zeros((4, 3))), "not zero"),
    ],
)
def test_bad_input_is_named(arguments, words, rng):
    with pytest.raises(js.InputError, match=words):
        js.place(run(PLANT, rng), *arguments)
