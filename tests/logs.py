"""Logs of running plants with known answers, and how to judge models and controllers on them. NumPy and SciPy only."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

import jaxsylv as js
from truth import holding_gain, matrices, radius, simulate

LOOPS = ("setpoint loop", "dithered loop", "thermostat")
FAULTS = ("spikes", "sentinel", "clipped", "frozen")
INFORMATIVE = ("plain", "coloured", *LOOPS, "drift", *FAULTS, "dead time", "impulse")


class Log(NamedTuple):
    """A record, its plant without the dead time, and the rows that were spoilt."""

    record: js.Record
    plant: js.StateSpace
    delay: int = 0
    spoilt: tuple = ()

    @property
    def gain(self):
        return respond(self.plant, [1])[0].real


def sampled(numerator, denominator, dt=1.0):
    return js.StateSpace(*scipy.signal.cont2discrete(scipy.signal.tf2ss(numerator, denominator), dt))


def process(rng):
    """A unit-gain lag, two lags or a damped resonance, with a time constant of 7 to 24 samples."""
    time = rng.uniform(7, 24)
    shapes = [[time, 1], np.convolve([time, 1], [time / rng.uniform(3, 5), 1]), [time**2 / 2, time, 1]]
    return sampled([1], shapes[rng.integers(3)])


def quadruple_tank(first=0.7, second=0.6):
    """Johansson's rig, sampled every 5 s. It has a right-half-plane zero if the valves' shares sum to under 1."""
    A = np.diag(-1 / np.array([62.0, 90, 23, 30])) + np.diag([1 / 23, 1 / 30], 2)
    shares = np.array([[first, 0], [0, second], [0, 1 - second], [1 - first, 0]])
    B = shares * [3.33, 3.35] / np.array([[28], [32], [28], [32]])
    return js.StateSpace(*scipy.signal.cont2discrete((A, B, 0.5 * np.eye(2, 4), np.zeros((2, 2))), 5.0))


HARD = {
    "integrating": sampled([1], [8, 1, 0]),
    "right-half-plane zero": sampled([-8, 1], [100, 25, 1]),
    "lightly damped": sampled([0.09], [1, 0.012, 0.09]),
    "tank": quadruple_tank(),
    "tank with a right-half-plane zero": quadruple_tank(0.43, 0.34),
}


def binary(rng, samples, hold, channels=1):
    return np.sign(rng.standard_normal((samples // hold + 1, channels))).repeat(hold, axis=0)[:samples]


def slow_noise(rng, shape, pole=0.98):
    noise = scipy.signal.lfilter([1], [1, -pole], rng.standard_normal(shape), axis=0)
    return noise / noise.std(axis=0)


def step_test(plant, rng, samples=2000, noise=0.05, hold=15):
    """An open-loop log with white noise, away from zero."""
    u = binary(rng, samples, hold, plant.B.shape[1])
    y = simulate(plant, u)[0]
    return js.Record(u + 3, 10 + y + noise * y.std(axis=0) * rng.standard_normal(y.shape), dt=plant.dt)


def run_loop(plant, disturbance, law):
    """Inputs and outputs under `u = law(time, y)`."""
    (A, B, C, _), state, rows = matrices(plant), np.zeros(plant.order), []
    for time, added in enumerate(disturbance):
        y = C @ state + added
        rows.append((law(time, y), y))
        state = A @ state + B @ rows[-1][0]
    return tuple(np.array(each) for each in zip(*rows, strict=True))


def pi_law(gain, integral_time, setpoint, dither):
    total = np.zeros(setpoint.shape[1])

    def law(time, y):
        total[:] += setpoint[time] - y
        return gain * (setpoint[time] - y + total / integral_time) + dither[time]

    return law


def _close_loop(situation, plant, rng, samples):
    relay, rest = np.ones(1), np.zeros((samples, 1))
    load = (0.15 if situation == "thermostat" else 0.3) * slow_noise(rng, rest.shape)
    load += 0.02 * rng.standard_normal(rest.shape)

    def switch(_, y):
        relay[:] = -np.sign(y) if abs(y[0]) > 0.3 else relay
        return relay.copy()

    setpoint = binary(rng, samples, 140) if situation == "setpoint loop" else rest
    dither = 0.5 * binary(rng, samples, 10) if situation == "dithered loop" else rest
    pi = pi_law(0.8, 2.5 / (1 - radius(plant.A)), setpoint, dither)
    return run_loop(plant, load, switch if situation == "thermostat" else pi)


def spoil(y, fault, rng):
    """Put a fault into one channel, in place, and return its rows."""
    rows = np.sort(rng.choice(len(y), 10 if fault == "spikes" else 2, replace=False))
    if fault == "spikes":
        y[rows] += 25 * y.std() * np.sign(rng.standard_normal(len(rows)))
    elif fault == "sentinel":
        y[rows] = -9999 * max(1, np.abs(y).max() / 100)
    elif fault == "clipped":
        rows = np.flatnonzero(y > np.quantile(y, 0.8))
        y[rows] = np.quantile(y, 0.8)
    else:
        rows = rng.integers(150, len(y) - 500) + np.arange(1, 350)
        y[rows] = y[rows[0] - 1]
    return rows


def make(situation, seed, samples=3000):
    """One of `INFORMATIVE`, or an "undithered loop"; in arbitrary units, sign and operating point."""
    rng = np.random.default_rng([seed, *situation.encode()])
    plant, delay = process(rng), int(rng.integers(20, 160)) * (situation == "dead time")
    if situation in (*LOOPS, "undithered loop"):
        u, y = _close_loop(situation, plant, rng, samples)
    else:
        u = np.eye(300, 1, -int(rng.integers(2, 12))) if situation == "impulse" else binary(rng, samples, 15)
        y = simulate(plant, np.pad(u, ((delay, 0), (0, 0)))[: len(u)])[0]
        size = np.abs(y).max() / 5 if situation == "impulse" else y.std()
        slow = {"coloured": 0.4 * slow_noise(rng, y.shape), "drift": slow_noise(rng, y.shape, 1)}.get(situation, 0)
        y = y + size * (slow + (0.01 if situation == "coloured" else 0.05) * rng.standard_normal(y.shape))
    of_u, of_y = 10 ** rng.uniform(-1, 2), 10 ** rng.uniform(-2, 3) * rng.choice([-1, 1])
    u, y = of_u * (u + rng.uniform(-20, 20)), of_y * (y + rng.uniform(-20, 20))
    spoilt = tuple(spoil(y[:, 0], situation, rng).tolist()) if situation in FAULTS else ()
    A, B, C, _ = matrices(plant)
    return Log(js.Record(u, y), js.StateSpace(A, B / of_u, C * of_y), delay, spoilt)


def delayed_loop(seed, dithered, samples=3000):
    """A plant with dead time under a gentle PI controller, with a dither or else a few setpoint steps."""
    rng, rest = np.random.default_rng(seed), np.zeros((samples, 1))
    plant, delay = process(rng), int(rng.integers(10, 100))
    moves = (rest, 0.5 * binary(rng, samples, 10)) if dithered else (binary(rng, samples, 250), rest)
    load, lag = 0.2 * slow_noise(rng, rest.shape) + 0.02 * rng.standard_normal(rest.shape), 1 / (1 - radius(plant.A))
    u, y = run_loop(with_delay(plant, delay), load, pi_law(0.4 * lag / (delay + lag / 2), lag, *moves))
    return Log(js.Record(u, y), plant, delay)


def reactor_log(rng, samples=2000, noise=0.01):
    """The paper's reactor under its sinusoids and a stabilising feedback: the record, the plant and `S`."""
    plant, S = js.plants.reactor()
    A, B, C, D = matrices(plant)
    inputs = B.shape[1] - len(S)
    K = holding_gain(js.StateSpace(A, B[:, :inputs], C))
    x, w, rows = np.zeros(len(A)), rng.standard_normal(len(S)), []
    for dither in rng.standard_normal((samples, inputs)):
        both = np.r_[K @ x + dither, w]
        rows.append(np.r_[both[:inputs], C @ x + D @ both])
        x, w = A @ x + B @ both, S @ w
    u, e = np.hsplit(np.array(rows), [inputs])
    return js.Record(u, e + noise * e.std() * rng.standard_normal(e.shape), dt=plant.dt), plant, S


def respond(system, points):
    A, B, C, D = matrices(system)
    return C @ np.linalg.solve(np.asarray(points)[:, None, None] * np.eye(len(A)) - A, B[None]) + D


def with_delay(plant, delay):
    """The plant with every input this many samples late."""
    (A, B, C, D), count = matrices(plant), delay * plant.B.shape[1]
    if not delay:
        return plant
    late = np.eye(B.shape[1], count)
    joined = scipy.linalg.block_diag(A, np.eye(count, k=B.shape[1]))
    joined[: len(A), len(A) :] = B @ late
    entry = np.eye(len(joined), B.shape[1], B.shape[1] - len(joined))
    return js.StateSpace(joined, entry, np.hstack([C, D @ late]), dt=plant.dt)


def steps_of(system, samples):
    """`(time, outputs, inputs)`."""
    (A, B, C, D), rows = matrices(system), []
    state = 0 * B
    for _ in range(samples):
        rows.append(C @ state + D)
        state = A @ state + B
    return np.array(rows)


def step_error(log, model):
    """Relative, in per cent."""
    truth = steps_of(with_delay(log.plant, log.delay), log.delay + 120)
    return 100 * np.linalg.norm(steps_of(model, len(truth)) - truth) / np.linalg.norm(truth)


def close(plant, controller):
    """The loop from the setpoint to the output, for a controller from `output − setpoint` and no feedthrough."""
    (A, B, C, _), (F, G, H, J) = matrices(plant), matrices(controller)
    loop = np.block([[A + B @ J @ C, B @ H], [G @ C, F]])
    return js.StateSpace(loop, -np.vstack([B @ J, G]), np.hstack([C, np.zeros((len(C), len(F)))]))


class Quality(NamedTuple):
    """Peak sensitivity, overshoot in per cent, and the settling time over the open loop's. Infinite if unstable."""

    peak: float = np.inf
    overshoot: float = np.inf
    settling: float = np.inf

    def is_good(self, delay=0):
        return self.peak <= 2 and self.overshoot <= 20 and self.settling <= (1.5 if delay else 1)


def judge(log, controller):
    """A single loop's quality on the true plant."""
    plant = with_delay(log.plant, log.delay)
    loop = close(plant, controller)
    if not radius(loop.A) < 1:
        return Quality()
    closed, alone = steps_of(loop, 3000)[:, 0, 0] - 1, steps_of(plant, 3000)[:, 0, 0] / log.gain.item() - 1
    sensitivity = np.fft.rfft(np.diff(closed, prepend=0), 8192)
    times = [np.flatnonzero(np.abs(each) > 0.05)[-1] + 1 for each in (closed, alone)]
    return Quality(np.abs(sensitivity).max(), 100 * max(closed.max(), 0), times[0] / times[1])
