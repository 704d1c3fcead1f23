import warnings

import control
import numpy as np
import pytest
import scipy.signal

import jaxsylv as js
from truth import matrices


def test_no_timebase_is_discrete_as_python_control_simulates_it(rng):
    system, u = control.ss(0.5, 1, 1, 0, None), rng.standard_normal(20)
    with pytest.warns(js.JaxsylvWarning, match="dt=None.*dt=0"):
        model = js.StateSpace.from_control(system, dt=1.0)
    assert model.poles() == 0.5 and js.StateSpace.from_control(control.tf(1, [1, -0.5], None)).poles() == 0.5
    np.testing.assert_allclose(model.simulate(u).ravel(), control.forced_response(system, np.arange(20), u).outputs)
    with warnings.catch_warnings():
        warnings.simplefilter("error", js.JaxsylvWarning)
        assert js.StateSpace.from_control(control.tf(2, 1), dt=0.1).D == 2


@pytest.mark.parametrize("seed", range(4))
def test_both_holds_are_undone(seed):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.standard_normal(shape) for shape in ((3, 3), (3, 2), (2, 3), (2, 2)))
    A[:, 0] *= seed % 2  # An integrator.
    for hold in ("zoh", "foh"):
        back = js.StateSpace(*scipy.signal.cont2discrete((A, B, C, D), 0.3, hold)[:4], 0.3).to_continuous(hold=hold)
        for got, wanted in zip(matrices(back), (A, B, C, D), strict=True):
            np.testing.assert_allclose(got, wanted, atol=1e-10)
    with pytest.raises(js.InputError, match="hold must be one of"):
        js.plants.two_modes().to_continuous("tustin")


def test_a_continuous_response_warns_and_its_advice_gives_the_plant(rng):
    t, u = 0.5 * np.arange(200), rng.standard_normal(200)
    with pytest.warns(js.JaxsylvWarning, match='hold="foh"'):
        record = js.read_record(control.forced_response(control.tf(1, [1, 1]), t, u))
    plant = js.reduce(record, order=1).model.to_continuous(hold="foh")
    np.testing.assert_allclose([plant.A, plant.B @ plant.C, plant.D], [[[-1]], [[1]], [[0]]], atol=1e-7)
    lag = control.nlsys(lambda t, x, u, _: u - x - 0.2 * x**3, None, inputs=1, states=1)
    with pytest.warns(js.JaxsylvWarning, match="interpolated linearly"):
        js.read_record(control.input_output_response(lag, t[:60], u[:60]))


def test_a_held_input_does_not_warn(rng):
    t, u, lag = 0.5 * np.arange(200), rng.standard_normal(200), control.tf(1, [1, 1])
    nonlinear = control.nlsys(lambda t, x, u, _: np.tanh(x) / 2 + u, None, inputs=1, states=1, dt=0.5)
    responses = [
        control.forced_response(control.c2d(lag, 0.5), t, u),
        control.step_response(lag, t),
        control.input_output_response(nonlinear, t, u),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("error", js.JaxsylvWarning)
        assert [each.dt for each in js.read_record(responses)] == [0.5] * 3


def test_a_matrix_of_transfer_functions_with_shared_poles_is_minimal():
    numerators = [[[1], [2, 1]], [[0], [3]], [[1, 0, 1], [5]]]
    system = control.tf(numerators, [[[1, 1], [1, 3, 2]], [[1], [1, 0]], [[1, 2, 1], [1]]], inputs=["a", "b"])
    model = js.StateSpace.from_control(system, dt=0.1)
    back = model.to_continuous()
    assert model.input_names == ("a", "b") and model.order == 5
    np.testing.assert_allclose(control.ss(back.A, back.B, back.C, back.D)(0.7j), system(0.7j), atol=1e-10)
    with pytest.raises(js.InputError, match="input 2 to output 1 has more zeros"):
        js.StateSpace.from_control(control.tf([[[1], [1, 0]]], [[[1, 1], [1]]]), dt=0.1)


@pytest.mark.parametrize("seed", range(8))
def test_a_plant_written_as_transfer_functions_comes_back_at_its_order(seed):
    plant = js.plants.random(2 + seed % 4, 2, 3, seed=seed)
    A, B, C, D = matrices(plant)
    C, D = (np.array([[1e-6], [1], [1e5]]) ** (seed // 4) * each for each in (C, D))
    columns = [scipy.signal.ss2tf(A, B, C, D, input=column) for column in range(2)]
    numerators = [[top[row] for top, _ in columns] for row in range(3)]
    system = control.tf(numerators, [[bottom for _, bottom in columns]] * 3, 0.1)
    model, points = js.StateSpace.from_control(system), np.exp(1j * np.array([0.1, 1, 2.5]))
    assert (model.order, model.dt) == (plant.order, 0.1)
    np.testing.assert_allclose(model.transfer(points), np.moveaxis(system(points), -1, 0), rtol=1e-6)


SLOW = 1e-6 * np.array([-1000, 1]), np.poly1d([1000, 1]) ** 4


@pytest.mark.parametrize(
    "convert",
    [
        lambda dt: js.StateSpace.from_control(control.tf(SLOW[0], SLOW[1].coeffs), dt),
        lambda dt: js.StateSpace.from_scipy(scipy.signal.lti([1e-3], [-1e-3] * 4, -1e-15), dt),
    ],
    ids=["control", "scipy"],
)
def test_a_slow_plant_of_small_gain_keeps_its_zero(convert):
    s = 1j * np.array([1e-5, 1e-3, 3e-3])
    wanted = np.polyval(SLOW[0], s) / SLOW[1](s)
    np.testing.assert_allclose(convert(None).transfer(s).ravel(), wanted, rtol=1e-9)
    np.testing.assert_allclose(convert(10).frequency_response(s.imag).ravel(), wanted * np.exp(-5 * s), rtol=1e-3)


def test_a_static_gain_has_no_states_either_way():
    for system in (scipy.signal.lti(3, 2), scipy.signal.lti([], [], 1.5), scipy.signal.lti(3, 2).to_ss()):
        model = js.StateSpace.from_scipy(system, 0.1)
        assert (model.order, model.D.item()) == (0, 1.5)
    for back in (
        js.StateSpace.from_scipy(model.to_scipy()),
        js.StateSpace.from_scipy(model.to_continuous(), 0.1),
        js.StateSpace.from_control(model.to_control()),
        js.StateSpace.from_control(control.tf(3, 2, 0), 0.1),
    ):
        assert (back.order, back.D.item(), back.dt) == (0, 1.5, 0.1)


def test_a_system_with_no_real_state_space_form_is_named():
    for system, words in (
        (scipy.signal.lti([1, 0, 0], [1, 1]), "more zeros than poles"),
        (scipy.signal.dlti([0.1, 0.2], [0.5], 1), "more zeros than poles"),
        (scipy.signal.lti([], [-1 + 1j], 1), "conjugate"),
        (scipy.signal.lti(-1 + 1j, 1, 1, 0), "complex"),
    ):
        with pytest.raises(js.InputError, match=words):
            js.StateSpace.from_scipy(system, 0.1)


def test_names_that_python_control_would_confuse_stay_apart():
    model = js.StateSpace(0.5, np.ones((1, 4)), 1, input_names=["a.b", "a_b", "c", "c"])
    assert model.to_control().input_labels == ["a_b_", "a_b", "c", "c_"]
