import jax
import numpy as np
import pytest
import scipy.signal
from decoupling import KINDS, can_decouple, log, make_plant, run_loop

import jaxsylv as js
from jaxsylv.control.regulators._direct import regulate_directly
from truth import exports_for_cuda

CONSTANT = [[1.0]]


def design_for(record, S=CONSTANT, decay=None, **options):
    return regulate_directly(record, S, decay, measured=(0,), **options)


def sample(A, B, E, C, dt):
    A, both, C, _, _ = scipy.signal.cont2discrete((A, np.column_stack([B, E]), np.atleast_2d(C), np.zeros((1, 2))), dt)
    return A, both[:, :1], both[:, 1:], C, np.zeros((1, 1)), np.zeros((1, 1))


@pytest.mark.parametrize("kind", KINDS)
def test_the_verdict_is_the_geometric_condition_and_holds_on_the_true_plant(kind):
    for seed in range(100, 105):
        rng = np.random.default_rng(seed)
        plant = make_plant(kind, rng)
        design = design_for(log(plant, rng))
        errors, radius = run_loop(plant, design.controller, rng.standard_normal(200))
        assert design.decoupled[0] == can_decouple(*plant) == (np.abs(errors).max() < 1e-8) == (not design.warnings)
        assert radius == pytest.approx(np.abs(design.poles()).max(), abs=1e-4) and radius < 1


@pytest.mark.parametrize(("load", "possible"), [([0, 3.0], True), ([1.0, 1.0], False)])
def test_a_zero_on_the_unit_circle_is_not_cancelled(load, possible, rng):
    plant = sample(np.eye(2, k=1), [0, 1.0], load, [1.0, 0], 0.1)
    design = design_for(log(plant, rng))
    assert design.decoupled[0] == possible and run_loop(plant, design.controller, np.ones(9))[1] < 0.999


def test_what_is_left_is_said_truly_and_the_feedback_is_untouched(rng):
    plant = make_plant("early", rng)
    record = log(plant, rng)
    with pytest.warns(js.JaxsylvWarning, match="'load' cannot be decoupled exactly: it acts on the errors sooner"):
        design = design_for(record)
    controller, deaf = design.controller, np.array(design.controller.input_names) != "load"
    blind = js.StateSpace(controller.A, controller.B * deaf, controller.C, controller.D * deaf)
    impulse = np.eye(3000, 1)
    with_it, without = (run_loop(plant, each, impulse)[0] for each in (design.controller, blind))
    sizes = [np.linalg.norm([each[:, 0], np.cumsum(each)]) for each in (with_it, without)]
    assert design.disturbance_left[0] == pytest.approx(sizes[0] / sizes[1], rel=1e-3) and sizes[0] < sizes[1]
    A, B, _, C, D, _ = plant
    alone = js.regulate(js.plants.experiment(js.StateSpace(A, B, C, D), 80, states=True), CONSTANT)
    assert design.margins.peak_sensitivity == pytest.approx(float(alone.margins.peak_sensitivity), rel=0.05)


def test_each_disturbance_has_its_own_verdict_in_any_units(rng):
    A, B, E, C, D, F = make_plant("early", rng)
    plant = A, 1e-3 * B, np.hstack([1e4 * B, E]), C, D, np.hstack([F, F])
    u = rng.standard_normal((90, 3)) * [1, 1e3, 1e-4]
    _, y, x = scipy.signal.dlsim((A, np.hstack([E, 1e-3 * B, 1e4 * B]), C, np.zeros((1, 3)), 1), u)
    record = js.Record(u, y + 5, x, input_names=["wind", "valve", "feed"])
    design = regulate_directly(record, js.exosystem(1, constant=True, frequencies=[0.7]), measured=(2, 0))
    assert design.measured == design.controller.input_names[-2:] == design.plant.input_names[1:] == ("feed", "wind")
    assert design.controller.output_names == ("valve",) and design.decoupled.tolist() == [True, False]
    assert np.abs(run_loop(plant, design.controller, rng.standard_normal((99, 2)) * [1e-4, 0])[0]).max() < 1e-8


def test_a_noisy_record_gets_a_gentle_feedforward_and_no_claim(rng):
    plant = make_plant("spare input", rng)
    record = jax.tree.map(lambda each: each + 0.01 * rng.standard_normal(each.shape), log(plant, rng, 1000))
    design = design_for(record)
    assert not design.decoupled[0] and any("exactly: the record is noisy" in each for each in design.warnings)
    errors, radius = run_loop(plant, design.controller, np.ones(300))
    assert radius < 1 and np.abs(errors).max() < 0.05 * np.abs(plant[3] @ plant[2]).max()


def test_refit_carries_the_feedforward_under_jit(rng):
    plants = [sample(np.array([[-1, 0], [1, -rate]]), [0, 1.0], [1.0, 0], [0, 1.0], 0.1) for rate in (2.0, 3.0)]
    first, other = design_for(log(plants[0], rng)), log(plants[1], rng)
    again = jax.jit(first.refit)(other)
    assert again.measured == ("load",) and again.decoupled[0] and exports_for_cuda(first.refit, other)
    assert np.abs(run_loop(plants[1], again.controller, rng.standard_normal(99))[0]).max() < 1e-9


def test_each_error_needs_an_input_that_can_be_moved(rng):
    record = js.plants.experiment(js.plants.random(3, 2, 2), 50, states=True)
    with pytest.raises(js.DesignError, match=r"more errors \(2\) than inputs \(1\)"):
        design_for(record)
