import numpy as np
import pytest
import scipy.linalg
from simulations import as_real, distance, jet, pipe, run, white_run

import jaxsylv as js

JET, PIPE = as_real(jet(0.4)), pipe()
U, X, Y = white_run(PIPE, 300)


def slowest(A, count=1):
    """The slowest poles, but for the grid's own, which the trapezoidal rule puts near −1."""
    poles = np.linalg.eigvals(A)
    return np.array(sorted(poles[poles.real > -0.5], key=abs)[-count:])


def closed(plant, gain):
    return plant.A + (plant.B @ np.asarray(gain)).real


@pytest.mark.parametrize("seed", range(3))
def test_sixty_snapshots_stabilise_four_hundred_states(seed):
    design = js.stabilise(js.Snapshots(*white_run(JET, 60, seed)[:2]))
    assert (
        JET.radius > 1
        and design.gain.shape == (1, 400)
        and not design.certified
        and "Nothing is known" in design.notes[0]
    )
    assert np.abs(np.linalg.eigvals(closed(JET, design.gain))).max() < 1
    assert abs(slowest(closed(JET, design.gain))) < 0.95
    np.testing.assert_array_equal(design.controller.D, design.gain)
    assert design.margins.phase_margin > 30 and len(repr(design)) < 2000


def test_the_lmi_finds_the_same_gain():
    snapshots = js.Snapshots(*white_run(JET, 60)[:2], rank=16)
    assert distance(js.stabilise(snapshots, method="lmi").gain, js.stabilise(snapshots).gain) < 1e-5


def test_the_gain_is_the_optimal_one_on_the_states_that_occur():
    Q = np.linspace(1, 50, 300)
    P = scipy.linalg.solve_discrete_are(PIPE.A, PIPE.B, np.diag(Q), np.eye(2))
    true = -np.linalg.solve(np.eye(2) + PIPE.B.T @ P @ PIPE.B, PIPE.B.T @ P @ PIPE.A)
    design = js.stabilise(js.Snapshots(U, X), state_weight=Q)
    assert distance(X @ design.gain.T, X @ true.T) < 1e-4 and not design.warnings


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_field_s_unit_does_not_spoil_the_gain(unit):
    u, x, _ = white_run(JET, 80)
    assert np.abs(np.linalg.eigvals(closed(JET, unit * js.stabilise(js.Snapshots(u, unit * x)).gain))).max() < 1


def test_a_complex_field_has_a_complex_gain():
    u, x, _ = white_run(jet(0.4), 80)
    design = js.stabilise(js.Snapshots(u, x))
    assert np.abs(np.linalg.eigvals(closed(JET, np.c_[design.gain.real, -design.gain.imag]))).max() < 1
    np.testing.assert_allclose(design.controller.D @ x[9].view(float), (design.gain @ x[9]).real)


def test_noisy_snapshots_warn_and_none_are_certified(rng):
    u, x, _ = white_run(JET, 100)
    with pytest.warns(js.JaxsylvWarning, match="noisy"):
        js.stabilise(js.Snapshots(u, x + 1e-2 * x.std() * rng.standard_normal(x.shape)))
    with pytest.raises(js.InputError, match="never visited"):
        js.stabilise(js.Snapshots(u, x), noise_bound=js.NoiseBound(1e-3))


def test_placement_moves_the_slowest_poles_and_no_others():
    snapshots, wanted = js.Snapshots(*white_run(JET, 100)[:2]), np.array([0.96 + 0.1j, 0.96 - 0.1j])
    design = js.place(snapshots, wanted[:1])
    poles = np.linalg.eigvals(closed(JET, design.gain))
    for pole in (*wanted, *slowest(JET.A, 4)[:2], *design.other_poles[:2]):
        assert np.abs(poles - pole).min() < 1e-4
    assert np.abs(poles).max() < 1
    with pytest.raises(js.InputError, match="would split a pair. List 4 or 2"):
        js.place(snapshots, [0.5, 0.6, 0.7])


def test_a_regulator_rejects_a_load_on_the_simulator():
    design = js.regulate(js.Snapshots(U, X, Y), js.exosystem(1, constant=True))
    x, state, setpoint = np.zeros(300), None, np.array([0.01, 0.02])
    for _ in range(900):
        state, u = design.controller.step(state, np.r_[x, PIPE.C @ x - setpoint])
        x = PIPE.A @ x + PIPE.B @ (np.asarray(u) + 0.3)
    np.testing.assert_allclose(PIPE.C @ x, setpoint, rtol=1e-4)
    assert design.measures == "xe" and js.deploy(design, (-1, 1)).controller.D.shape == (2, 302)


@pytest.mark.parametrize("poles", [None, np.linspace(0.3, 0.8, 8)], ids=["kalman", "poles"])
def test_an_observer_recovers_the_field_from_two_sensors(poles):
    result = js.observe(js.Snapshots(U, X, Y), poles=poles)
    u = np.random.default_rng(1).standard_normal((200, 2))
    x, y = run(PIPE, u, X[-1])
    error = distance(result.lift(result.observer.simulate(np.c_[u, y]))[100:], x[100:-1])
    assert error < (1e-3 if poles is None else 0.3)
    if poles is not None:
        np.testing.assert_allclose(np.sort(result.poles().real), poles, atol=1e-6)
