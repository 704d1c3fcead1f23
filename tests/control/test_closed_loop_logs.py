"""The paper's regulators on logs that were taken under feedback, judged on the true plant."""

import jax
import numpy as np
import pytest
import scipy.signal

import jaxsylv as js
from jaxsylv.control.regulators._direct import examine_record, regulate_directly
from truth import exo_record, matrices, regulation

CONSTANT = np.eye(1)
# Its inputs are the control and a constant load.
PLANT = js.StateSpace([[0.9, 0.0], [0.3, 0.7]], [[0.1, 0.1], [0.0, 0.0]], [0.0, 1.0])


def steps(rng, samples, hold):
    return np.repeat(rng.choice([-1.0, 1.0], samples // hold + 1), hold)[:samples]


def log(kind, rng, *, states=False, samples=2000, gain=1.0, noise=0.05, load=0.2, plant=PLANT):
    """A PI loop with setpoint steps, with dither or with neither; a relay; state feedback; or an open loop."""
    A, B, C, D = matrices(plant)
    drift = scipy.signal.lfilter([0.2 * load], [1, -0.98], rng.standard_normal(samples))
    disturbance = drift + noise * rng.standard_normal(samples)
    setpoint = steps(rng, samples, 100) * (kind == "setpoint")
    dither = 0.3 * steps(rng, samples, 5) * (kind in ("dither", "states", "open"))
    x, u, y, integral = [np.zeros(2)], [], [], 0.0
    for k in range(samples):
        sensed = C[0] @ x[-1] + disturbance[k]
        integral += 0.03 * (setpoint[k] - sensed)
        laws = {"relay": -np.sign(sensed) if abs(sensed) > 0.3 or not u else u[-1], "states": -x[-1].sum(), "open": 0}
        u.append(laws.get(kind, 0.8 * (setpoint[k] - sensed) + integral) + dither[k])
        y.append(sensed + D[0, 0] * u[-1])
        x.append(A @ x[-1] + B[:, 0] * u[-1])
    return js.Record(np.array(u) / gain + 3, np.array(y) + 20, np.array(x) if states else None)


def regulates(design, gain=1.0, plant=PLANT):
    slowest, error = regulation(
        js.StateSpace(plant.A, gain * plant.B, plant.C, gain * plant.D), CONSTANT, design.controller
    )
    return slowest < 1 and error < 1e-6


@pytest.mark.parametrize("kind", ["setpoint", "dither", "relay"])
def test_feedback_is_not_taken_for_feedthrough(kind, rng):
    for gain in (1e-2, 1.0, 1e2):
        record = log(kind, rng, gain=gain)
        design = js.regulate(record, CONSTANT, lag=10)
        assert not design.plant.D.any() and "taken under feedback" in design.warnings[0] and regulates(design, gain)
    insisted = js.regulate(record, CONSTANT, lag=10, feedthrough=True, throw=False)
    assert not insisted.ok or (insisted.plant.D.item() < 0 and "feedback" not in "".join(insisted.warnings))


@pytest.mark.parametrize("options", [{}, {"lag": 1}, {"lag": 6, "feedthrough": False}])
def test_an_undithered_loop_is_refused_although_the_controllers_inverse_explains_it(options, rng):
    record = log("still", rng)
    assert examine_record(record, CONSTANT).clean
    with pytest.raises(js.DataError, match="no dither or setpoint change"):
        js.regulate(record, CONSTANT, **options)
    design = js.regulate(record, CONSTANT, throw=False, **options)
    assert design.status == js.Status.NOT_EXCITED and np.isnan(design.controller.C).all()


@pytest.mark.parametrize("kind", ["setpoint", "dither"])
def test_the_error_equation_of_state_feedback_has_no_feedback_in_it_either(kind, rng):
    record = log(kind, rng, states=True, noise=0.3, load=0.0)
    design = js.regulate(record, CONSTANT)
    assert not design.plant.D.any() and "taken under feedback" in design.warnings[0] and regulates(design)
    np.testing.assert_allclose(design.plant.A, PLANT.A, atol=1e-9)
    assert js.regulate(record, CONSTANT, feedthrough=True).plant.D.item() < -0.05


def test_recorded_states_make_up_for_dither_once_feedthrough_is_ruled_out(rng):
    record = log("still", rng, states=True, noise=0.3, load=0.0)
    with pytest.raises(js.DataError, match="pass feedthrough=False"):
        js.regulate(record, CONSTANT)
    assert regulates(js.regulate(record, CONSTANT, feedthrough=False))


@pytest.mark.parametrize(("kind", "states"), [("open", False), ("open", True), ("states", True)])
@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_true_feedthrough_is_kept(kind, states, noise, rng):
    plant = js.StateSpace(PLANT.A, PLANT.B, PLANT.C, [[0.5, 0.0]])
    record = log(kind, rng, states=states, noise=noise, load=0.0, plant=plant)
    design = js.regulate(record, CONSTANT, lag=None if states else 10)
    assert design.plant.D.item() == pytest.approx(0.5, abs=1e-8 + noise) and regulates(design, plant=plant)


def test_a_certificate_does_not_rest_on_the_guess_that_there_is_no_feedthrough(rng):
    def record(D, dither):
        """`e₊ = 0.8 e + 0.3 u + D u₊ + w`, under a PI controller that acts a sample late if there is feedthrough."""
        u, e, integral = [0.0], [0.0], 0.0
        for w, d in zip(rng.uniform(-0.05, 0.05, 400), dither * rng.choice([-1, 1], 400), strict=True):
            free = 0.8 * e[-1] + 0.3 * u[-1] + w
            integral -= 0.1 * (e[-1] if D else free)
            u.append(-0.6 * (e[-1] if D else free) + integral + d)
            e.append(free + D * u[-1])
        return js.Record(u, e), js.StateSpace(0.8, [[0.3 + 0.8 * D, 1.0]], 1.0, [[D, 0.0]])

    bound, certified = js.NoiseBound(0.03), []
    for D, dither, stated in ((0, 0.2, None), (0.3, 0.1, None), (0, 0.1, None), (0, 0.1, False)):
        data, plant = record(D, dither)
        design = js.regulate(data, CONSTANT, lag=1, noise_bound=bound, feedthrough=stated, throw=False)
        certified.append(bool(design.certified))
        assert not design.certified or regulates(design, plant=plant)
        assert not design.certified or design.plant.D.item() == pytest.approx(D, abs=0.06)
    assert certified == [True, True, False, True]
    with pytest.raises(js.DesignError, match="pass feedthrough=False"):
        js.regulate(data, CONSTANT, lag=1, noise_bound=bound)


def test_a_loop_is_slowed_to_what_the_record_supports_and_refit_keeps_that(rng):
    record = log("setpoint", rng, gain=100.0)
    design, eager = js.regulate(record, CONSTANT, lag=10), js.regulate(record, CONSTANT, lag=10, input_weight=1)
    assert design.sensitivity < 1 < eager.sensitivity and regulates(design, 100.0)
    np.testing.assert_allclose(design.refit(record).controller.C, design.controller.C)


def test_bad_samples_are_left_out_and_a_short_lag_is_named(rng):
    record = log("open", rng, load=0.0, noise=0.02)
    spiked = js.Record(record.u, np.asarray(record.y) + 30 * np.isin(np.arange(2000), [300, 700])[:, None])
    design = js.regulate(spiked, CONSTANT, lag=10)
    assert "Bad samples" in design.warnings[0] and regulates(design)
    np.testing.assert_allclose(design.plant.C, js.regulate(record, CONSTANT, lag=10).plant.C, atol=0.02)
    np.testing.assert_allclose(jax.jit(design.refit)(spiked).controller.C, design.controller.C, atol=1e-7)
    assert "biased at lag 1" in js.regulate(record, CONSTANT, lag=1).warnings[0]
    assert "Call regulate on it" in "".join(design.refit(log("dither", rng), throw=False).warnings)
    with pytest.raises(js.InputError, match="True, False or None"):
        js.regulate(record, CONSTANT, lag=2, feedthrough="no")


@pytest.mark.parametrize("process", [1e-5, 1e-4])
def test_the_noise_of_a_record_that_blows_up_is_not_fitted_away(process, rng):
    plant, S = js.plants.reactor()
    for _ in range(5):
        record = exo_record(plant, S, 300, rng, states=False, process=process)[0]
        search = examine_record(record, S)
        assert search.blown_up and not search.clean and search.layout.lag < 18
        assert regulation(plant, S, regulate_directly(record, S, search=search).controller)[0] < 1
