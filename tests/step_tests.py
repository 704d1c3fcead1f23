"""Step tests of continuous processes, with their true responses. NumPy and SciPy only."""

from typing import NamedTuple

import numpy as np
import scipy.signal

import jaxsylv as js

SHAPES = ("lag", "two lags", "three lags", "inverse response", "resonance", "integrator", "mostly dead time")
MOVES = {"one step": [1], "up and back": [1, 0], "doublet": [1, -1, 0], "stairs": [1, 2]}
FAULTS = ("bad first reading", "lost rows", "blanks", "slow sensor", "historian")
BENDS = ("curved valve", "rises faster than it falls", "dead band", "fouling")
# Each entry is (gain, lag, dead time), in minutes: Wood and Berry's column, and Prett and Morari's fractionator.
COLUMN = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]
FRACTIONATOR = [
    [(4.05, 50, 27), (1.77, 60, 28), (5.88, 50, 27)],
    [(5.39, 50, 18), (5.72, 60, 14), (6.9, 40, 15)],
    [(4.38, 33, 20), (4.42, 44, 22), (7.2, 19, 0)],
]


class Path(NamedTuple):
    """`gain (1 + lead s) exp(−dead_time s) / Π(1 + lag s)`, perhaps over `s`. The lags differ, and may be complex."""

    gain: float
    lags: tuple
    dead_time: float = 0.0
    lead: float = 0.0
    integrating: bool = False

    @property
    def settling(self):
        return self.dead_time + (8 if self.integrating else 4) * sum(1 / (1 / np.array(self.lags)).real)

    def step(self, times):
        """By partial fractions."""
        age, lags = np.maximum(times - self.dead_time, 0), np.array(self.lags, complex)
        shares = [(1 - self.lead / each) / np.prod(1 - np.delete(lags, k) / each) for k, each in enumerate(lags)]
        rises = -np.expm1(-age[:, None] / lags)
        return self.gain * ((age[:, None] - lags * rises if self.integrating else rises) @ shares).real


# The files of the outside data's `steps/`: how each is read, and the least-squares curve fit that comes with it.
MEASURED = {
    "pytune_bump.csv": ({"inputs": "CV", "outputs": "PV", "dt": 0.1}, Path(1.954, (224.0,), 66.9)),
    "sbhs_clock_gap.txt": ({"inputs": "2", "outputs": "4"}, Path(0.120, (30.3,), 4.2)),
    "long_dead_time.csv": ({"inputs": "entrada", "outputs": "Data"}, Path(32.1, (172.0,), 151)),
    "furnace.csv": ({"inputs": "volte", "outputs": "temperature", "input_before": 0}, Path(10.25, (3271.0,), 89)),
    "motor_position.txt": ({"inputs": "4", "outputs": "6"}, Path(2.84, (0.87,), integrating=True)),
    "tclab_apm.csv": ({"inputs": "2", "outputs": "3"}, Path(0.363, (136.0, 10.0), 4.7)),
    "rtl_motor_speed.mat": (
        {"inputs": "Motorspannung", "outputs": "Geschwindigkeit"},
        Path(245.6, (0.2, 0.095), 0.042),
    ),
}


class Trial(NamedTuple):
    """A record, and the true path from each input to each output."""

    record: js.Record
    paths: list

    def steps(self, samples):
        """`(time, outputs, inputs)`."""
        times = self.record.dt * np.arange(samples)
        return np.array([[each.step(times) for each in row] for row in self.paths]).transpose(2, 0, 1)

    def step_error(self, model):
        """The relative error of the worst path's step response until the plant settles, in per cent."""
        samples = int(max(each.settling for row in self.paths for each in row) / self.record.dt)
        units, truth = np.eye(len(self.paths[0])), self.steps(samples)
        found = np.stack([model.simulate(np.tile(unit, (samples, 1))) for unit in units], axis=2)
        return 100 * np.max(np.linalg.norm(found - truth, axis=0) / np.linalg.norm(truth, axis=0))


def respond(paths, u, dt):
    """The outputs from rest under held inputs."""
    times, moves = dt * np.arange(len(u)), np.diff(np.reshape(u, (len(u), -1)), axis=0, prepend=0).T
    outputs = [
        sum(scipy.signal.fftconvolve(each.step(times), own)[: len(u)] for each, own in zip(row, moves, strict=True))
        for row in paths
    ]
    return np.transpose(outputs)


def log_test(paths, u, dt, rng, noise=0.01, reached=None, **options):
    """The trial of moves `u` about an operating point. What `reached` the plant may differ from what was logged."""
    y = respond(paths, u if reached is None else reached, dt)
    y = 20 + y + noise * np.ptp(y, axis=0) * rng.standard_normal(y.shape)
    return Trial(js.Record(40 + u, y, dt=dt, **options), paths)


def draw_path(shape, rng):
    lag, gain = 10 ** rng.uniform(0, 3), 10 ** rng.uniform(-2, 2) * rng.choice([-1, 1])
    second, late, damping = lag * rng.uniform(0.1, 0.9), lag * 10 ** rng.uniform(-1.5, 0), rng.uniform(0.2, 0.8)
    pole = lag * (damping + 1j * np.sqrt(1 - damping**2))
    return {
        "lag": Path(gain, (lag,), late),
        "two lags": Path(gain, (lag, second), late),
        "three lags": Path(gain, (lag, second, second / 2)),
        "inverse response": Path(gain, (lag, second), 0, -late),
        "resonance": Path(gain, (pole, pole.conjugate()), late),
        "integrator": Path(gain, (lag,), late, 0, True),
        "mostly dead time": Path(gain, (lag,), lag * rng.uniform(3, 15)),
    }[shape]


def make(seed, shape=None):
    """One to three moves, 20 to 2,000 samples to a settling time, and noise of 0.2 to 1.5% of the output's range."""
    rng = np.random.default_rng([seed, 7])
    path, span = draw_path(shape or SHAPES[seed % len(SHAPES)], rng), int(10 ** rng.uniform(1.3, 3.3))
    rest = rng.integers(2, 6) if rng.random() < 0.3 else max(int(span * rng.uniform(0.05, 0.4)), 5)
    u = np.r_[np.zeros(rest), np.repeat(list(MOVES.values())[rng.integers(4)], int(span * rng.uniform(1, 1.5)))]
    return log_test([[path]], 5 * u, path.settling / span, rng, 10 ** rng.uniform(-2.7, -1.8))


def spoil(fault, seed):
    """A test of 700 samples with one of `FAULTS`."""
    rng, rest = np.random.default_rng([seed, 8]), 3 if fault == "bad first reading" else 60
    path, u = draw_path(SHAPES[seed % 2], rng), np.r_[np.zeros(rest), np.ones(700 - rest)]
    trial = log_test([[path]], u, path.settling / 350, rng, 0.005)
    y, rows = np.array(trial.record.y[:, 0]), np.arange(700)
    if fault == "bad first reading":
        y[0] -= 2 * path.gain
    elif fault == "lost rows":
        y[rest + rng.integers(60) + rows[:50]] = np.nan
    elif fault == "blanks":
        y[rng.random(700) < 0.15] = np.nan
    elif fault == "slow sensor":
        y = y[rows // 8 * 8]
    else:
        kept = [0]
        for row in rows[1:]:
            kept += [row - 1, row] * bool(abs(y[row] - y[kept[-1]]) > 0.02 * abs(path.gain))
        y = np.interp(rows, np.unique(kept), y[np.unique(kept)])
    return trial._replace(record=js.Record(trial.record.u, y, dt=trial.record.dt))


def bump_in_turn(table, seed):
    """Each input of a table of paths is moved up and back, one after the other."""
    rng, paths = (
        np.random.default_rng([seed, 9]),
        [[Path(gain, (lag,), late) for gain, lag, late in row] for row in table],
    )
    span = int(rng.uniform(80, 300))
    u = np.vstack([np.zeros((span // 6, len(table))), np.kron(np.eye(len(table)), np.repeat([[1], [0]], span, axis=0))])
    return log_test(paths, u, max(each.settling for row in paths for each in row) / span, rng, 0.003)


def bend(kind, seed):
    """Steps among several levels of a plant with one of `BENDS`. The path is that at unit slope."""
    rng = np.random.default_rng([seed, 10])
    path, u = draw_path(SHAPES[seed % 2], rng), np.repeat([0, *rng.permutation(np.linspace(-1, 1, 7)), 1, -1], 100)
    moves = np.diff(u, prepend=0)
    reached = {
        "curved valve": np.expm1(0.8 * u) / 0.8,
        "rises faster than it falls": np.cumsum(moves * np.where(moves > 0, 1.2, 0.8)),
        "dead band": u - np.clip(u, -0.25, 0.25),
        "fouling": np.cumsum(moves * np.linspace(1.4, 0.6, len(u))),
    }[kind]
    return log_test([[path]], u, path.settling / 100, rng, 0.004, reached)


def wander(rng, samples, time):
    """A smooth signal of unit size that starts at zero, as the weather's changes do."""
    signal = scipy.signal.lfilter([1], np.poly([np.exp(-1 / time)] * 2), rng.standard_normal(samples))
    return signal / signal.std()


def heat_room(seed):
    """A heater that is switched now and then, beside an outside temperature which acts later."""
    rng = np.random.default_rng([seed, 11])
    lag, heater = rng.uniform(15, 40), np.repeat([0, *rng.choice([-1, 0, 1], 19)], 150)
    paths = [[Path(0.2, (lag,), lag / 6), Path(0.8, (1.3 * lag, lag / 4), lag / 3)]]
    u = np.c_[20 * heater, 5 * wander(rng, len(heater), 70)]
    return log_test(paths, u, 1.0, rng, 0.002, input_names=["heater", "outside"])


def run_loop(paths, controller, samples, load, told=1.0, reach=lambda u: u):
    """The true outputs and inputs under a controller from `[e; measured]`, after a step of `load` on each input.

    The measured inputs are the last ones, and `reach` is what the valves make of the inputs.
    """
    A, B, C, D = (np.asarray(each) for each in (controller.A, controller.B, controller.C, controller.D))
    steps = Trial(js.Record([0.0, 1], [0.0, 1], dt=controller.dt), paths).steps(samples)
    backwards, load = np.diff(steps, axis=0, prepend=0)[::-1].transpose(1, 0, 2).reshape(len(paths), -1), np.array(load)
    state, u, y = np.zeros(len(A)), np.zeros((samples, len(load))), np.zeros((samples, len(paths)))
    for k in range(samples):
        y[k] = backwards[:, (samples - 1 - k) * len(load) : -len(load)] @ u[:k].ravel()
        seen = np.r_[y[k], told * load[len(C) :]][: B.shape[1]]
        u[k], state = reach(load + np.pad(C @ state + D @ seen, (0, len(load) - len(C)))), A @ state + B @ seen
    return y, u


def judge_loop(path, controller, spans=30):
    """One loop's peak sensitivity, and its integrated error after a unit load. Both are infinite unless it settles."""
    samples = int(spans * path.settling / controller.dt)
    with np.errstate(all="ignore"):
        y, u = run_loop([[path]], controller, samples, [1.0])
    if not np.abs(u[-samples // 10 :]).max() < 0.05:
        return np.inf, np.inf
    return np.abs(np.fft.rfft(np.diff(u[:, 0], prepend=0), 4 * samples)).max(), np.abs(y).sum() * controller.dt


def simc_error(path):
    """The integrated load error of Skogestad's PI rule, on the lag and dead time that his half rule gives."""
    lags = np.sort(np.real(path.lags))[::-1]
    lag, others = (
        (np.inf, lags) if path.integrating else (lags[0] + lags[1:2].sum() / 2, np.r_[lags[1:2] / 2, lags[2:]])
    )
    late = path.dead_time + others.sum() - path.lead
    return abs(path.gain) / (1 if path.integrating else lag) * 2 * late * min(lag, 8 * late)
