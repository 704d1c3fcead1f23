"""Made-up frequency responses, and the true plants behind them. Nothing here uses the library's own algebra."""

import numpy as np
import scipy.linalg
import scipy.signal

import jaxsylv as js

STAGE_DT, STAGE_OMEGA = 1e-3, np.geomspace(5, 2500, 300)


def respond(system, omega, dt=0.0):
    """`(frequencies, outputs, inputs)`, for bare matrices."""
    A, B, C, D = system
    points = np.exp(1j * omega * dt) if dt else 1j * omega
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B) + D


def make_modal(rng, order, outputs=1, inputs=1, decades=2.0):
    """A stable continuous system with poles spread from 1 rad/s upwards, and frequencies that span them."""
    count = (order + 1) // 2
    rates = 10 ** (decades * (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count)
    dampings = 10 ** rng.uniform(-1.7, -0.4, count)
    blocks = [w * np.array([[-zeta, 1], [-1, -zeta]]) for w, zeta in zip(rates, dampings, strict=True)]
    if order % 2:
        blocks[0], dampings[0] = -rates[:1, None], 1
    sizes = np.repeat(rates * dampings, [len(each) for each in blocks])[:, None]
    B, C = sizes * rng.standard_normal((order, inputs)), rng.standard_normal((outputs, order))
    system = scipy.linalg.block_diag(*blocks), B, C, 0.3 * rng.standard_normal((outputs, inputs))
    return system, np.geomspace(0.5, 2 * 10**decades, max(200, 25 * order))


def make_noise(rng, shape):
    """Complex, with a root-mean-square size of 1."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def measure_beside(model, omega, response):
    """The model's highest gain for two decades under the band and over it, each relative to the data's peak."""
    low, high, resonances = omega[omega > 0][0], omega[-1], np.abs(np.asarray(model.poles()).imag)
    matrices, gains = [np.asarray(each) for each in (model.A, model.B, model.C, model.D)], []
    for start, end in ((low / 100, low), (high, 100 * high)):
        swept = np.r_[np.geomspace(start, end, 400), resonances.clip(start, end)]
        gains.append(np.abs(respond(matrices, swept)).max() / np.abs(response).max())
    return gains


class Stage:
    """A mass with a resonance of either sign, behind a hold and some samples of delay."""

    def __init__(self, rng):
        mass, self.resonance = 10 ** rng.uniform(-1, 2), rng.uniform(250, 900)
        self.share, self.delay = rng.choice([-1, 1]) * rng.uniform(0.3, 1), int(rng.integers(1, 5))
        A = scipy.linalg.block_diag([[0, 1], [0, 0]], [[0, 1], [-(self.resonance**2), -0.04 * self.resonance]])
        self.continuous = A, np.array([[0], [1], [0], [1]]) / mass, np.array([[1, 0, self.share, 0]]), np.zeros((1, 1))
        self.sampled = scipy.signal.cont2discrete(self.continuous, STAGE_DT)[:4]

    def respond(self, omega, dt=STAGE_DT):
        late = np.exp(-1j * omega * self.delay * STAGE_DT)
        return respond(self.sampled if dt else self.continuous, omega, dt)[:, 0, 0] * late

    def measure(self, rng, dt=STAGE_DT, noise=0.02):
        """Through the controller's own inputs and outputs; or, with `dt=0`, by an analogue analyser."""
        values = self.respond(STAGE_OMEGA, dt) * (1 + noise * make_noise(rng, len(STAGE_OMEGA)))
        return js.FrequencyResponse(STAGE_OMEGA, values, dt)

    def judge(self, controller):
        """The peak sensitivity, infinite if the loop is unstable; and the frequency at which it first reaches 0.7."""
        F, G, H, K = own = [np.asarray(each) for each in (controller.A, controller.B, controller.C, controller.D)]
        A, B, C, _ = self.sampled
        line, first, last = np.eye(self.delay, k=-1), np.eye(self.delay, 1), np.eye(self.delay)[-1:]
        whole = scipy.linalg.block_diag(A, line, F)
        whole[:4, 4 : 4 + self.delay] = B @ last
        whole[4:, :4] = np.vstack([first @ K, G]) @ C
        whole[4 : 4 + self.delay, 4 + self.delay :] = first @ H
        omega = np.geomspace(0.5, np.pi / STAGE_DT, 4000)
        sizes = 1 / np.abs(1 - self.respond(omega) * respond(own, omega, STAGE_DT)[:, 0, 0])
        stable = np.abs(np.linalg.eigvals(whole)).max() < 1
        return sizes.max() if stable else np.inf, omega[np.argmax(sizes >= 0.7)]
