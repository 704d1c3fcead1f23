"""Regulators from step tests, with no options, on the continuous process that made them."""

import numpy as np
import pytest
import step_tests
from step_tests import Path

import jaxsylv as js
from truth import outside

CONSTANT = [[1.0]]


def design_on(path, rng, span=150, noise=0.005):
    u = np.repeat([0, 5.0], [span // 5, int(1.3 * span)])
    return js.regulate(step_tests.log_test([[path]], u, path.settling / span, rng, noise).record, CONSTANT)


@pytest.mark.parametrize(
    "path",
    [Path(3, (200.0,), 15), Path(-0.2, (5.0,), 40), Path(0.05, (8.0,), 6, 0, True), Path(1, (30.0, 12.0), 0, -15)],
)
def test_the_loop_is_robust_and_rejects_a_load_about_as_well_as_a_pi_rule(path, rng):
    design = design_on(path, rng)
    peak, error = step_tests.judge_loop(path, design.controller, 12)
    assert peak < 2.1 and error < 1.5 * step_tests.simc_error(path)
    assert design.input_noise[0] < 2.5 and design.stable_share == 1 and not design.warnings


def test_a_slow_sensor_counts_as_dead_time():
    trial = step_tests.spoil("slow sensor", 0)
    design, model = js.regulate(trial.record, CONSTANT), js.reduce(trial.record)
    assert design.plant.delay[0] - model.delay[0] == 4 and any("every 8 samples" in each for each in design.warnings)


def test_a_guess_gets_no_share_of_stable_plants(rng):
    u, y = 1.0 * (np.arange(120) >= 40), 0.9 * (1 - np.exp(-np.maximum(np.arange(120) - 50, 0) / 25))
    designs = [js.regulate(js.Record(u, y + rng.standard_normal(120)), CONSTANT, throw=False) for _ in range(4)]
    assert all(not each.ok or each.warnings for each in designs)
    guesses = [each for each in designs if each.ok and any("guess" in words for words in each.warnings)]
    assert all(np.isnan(each.stable_share) for each in guesses) and (guesses or not any(each.ok for each in designs))


def test_a_column_is_regulated():
    trial = step_tests.bump_in_turn(step_tests.COLUMN, 1)
    controller = js.regulate(trial.record, CONSTANT).controller
    for load in np.eye(2):
        y, u = step_tests.run_loop(trial.paths, controller, 1500, load)
        assert np.abs(y[-100:]).max() < 1e-3 * np.abs(y).max() and np.abs(u).max() < 2.5


def test_the_weather_is_fed_forward_and_never_driven(tmp_path):
    trial = step_tests.heat_room(0)
    design = js.regulate(trial.record, CONSTANT, measured=["outside"])
    told, untold = (step_tests.run_loop(trial.paths, design.controller, 1200, [0, 1.0], each)[0] for each in (1, 0))
    assert design.controller.output_names == ("heater",) and np.abs(told).sum() < 0.25 * np.abs(untold).sum()
    assert design.feedforward[0].blocks[0].gain == pytest.approx(-4, rel=0.02)
    assert design.refit(trial.record).controller.input_names == design.controller.input_names
    js.save(tmp_path / "room.npz", design.controller)
    assert js.load(tmp_path / "room.npz").input_names[-1] == "outside"
    with pytest.warns(js.JaxsylvWarning, match="will drive all of 'heater', 'outside'"):
        js.regulate(trial.record, CONSTANT)


@pytest.mark.parametrize("level", [-0.9, 0.9])
def test_the_loop_on_a_curved_valve_is_stable_where_that_is_flat_and_where_it_is_steep(level):
    trial = step_tests.bend("curved valve", 0)
    design = js.regulate(trial.record, CONSTANT)

    def reach(u):
        return (np.exp(0.8 * (level + u)) - np.exp(0.8 * level)) / 0.8

    y = step_tests.run_loop(trial.paths, design.controller, 1500, [0.1], reach=reach)[0]
    assert np.abs(y[-200:]).max() < 1e-3 * np.abs(y).max() and any("not linear" in each for each in design.warnings)


def test_the_loop_on_a_measured_motor_is_robust_on_a_plain_curve_fit():
    options, reference = step_tests.MEASURED["rtl_motor_speed.mat"]
    design = js.regulate(js.read_record(outside("steps/rtl_motor_speed.mat"), **options), CONSTANT)
    assert step_tests.judge_loop(reference, design.controller, 5)[0] < 2.5


def test_a_step_test_without_noise_gets_a_robust_loop_too(rng):
    path = Path(1, (30.0, 12.0), 0, -15)
    assert step_tests.judge_loop(path, design_on(path, rng, 40, 0).controller)[0] < 2.1
