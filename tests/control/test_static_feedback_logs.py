import numpy as np
import pytest

import jaxsylv as js

A, B, C, S = np.array([[0.9, 0.0], [0.3, 0.7]]), np.array([0.1, 0.0]), np.array([0.0, 1.0]), np.eye(1)


def log(gain, rng, samples=2000):
    """A dithered PI loop on a noisy error, whose setpoint of 1 is the exosystem's state."""
    x, u, e, integral = [np.zeros(2)], [], [], 0.0
    for dither in np.repeat(rng.choice([-0.3, 0.3], samples // 5), 5):
        e.append(C @ x[-1] - 1 + 0.3 * rng.standard_normal())
        integral += 0.04 * e[-1]
        u.append(dither - gain * (e[-1] + integral))
        x.append(A @ x[-1] + B * u[-1])
    return js.Record(np.array(u), np.array(e), np.array(x)), np.ones(samples)


def steady_error(design):
    loop = np.eye(2) - A - np.outer(B, design.state_gain)
    return C @ np.linalg.solve(loop, B * design.exo_gain.item()) - 1


def test_feedback_is_not_taken_for_feedthrough(rng):
    record, omega = log(0.8, rng)
    with pytest.warns(js.JaxsylvWarning, match="taken under feedback"):
        design = js.regulate_static(record, omega, S)
    assert not design.plant.D.any() and abs(steady_error(design)) < 0.03
    assert not design.refit(*log(0.8, rng)).plant.D.any()
    assert js.regulate_static(record, omega, S, feedthrough=True, throw=False).plant.D.item() < -0.3


def test_an_open_loop_log_keeps_its_feedthrough(rng):
    record, omega = log(0, rng)
    design = js.regulate_static(js.Record(record.u, record.y + 0.5 * record.u, record.x), omega, S)
    assert design.plant.D.item() == pytest.approx(0.5, abs=0.1) and "feedback" not in "".join(design.warnings)
