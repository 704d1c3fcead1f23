"""What the tests compare against: everything here comes from the true model, by NumPy and SciPy alone."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.sparse

import jaxsylv as js

# File, inputs, outputs, order, and the best score of SIPPY 1.0.1 and jax-sysid 1.0.6, which needs an older JAX.
RECORDS = [
    ("dryer.dat", "1", "2", 4, 92.2),
    ("robot_arm.dat", "1", "2", 6, 97.0),
    ("CD_player_arm.dat", "1,2", "3,4", 6, 76.8),
    ("flutter.dat", "1", "2", 6, 48.7),
    ("winding.dat", "1-5", "6,7", 4, 57.2),
    ("gas_furnace.csv", "1", "2", 4, 55.3),
    ("DCmotor_prbs_open_exp.csv", "u", "y", 2, 96.5),
    ("tclab_mimo_random.txt", "2,3", "4,5", 4, 70.4),
]
# Records that come split, with that score. Here jax-sysid was 1.1.0, and SIPPY saw at most 6,000 samples.
SPLITS = {
    "active_suspension": 75.5,
    "aeropendulum": 57.4,
    "cascaded_tanks": 72.1,
    "debutanizer": 52.7,
    "evaporator": 65.3,
    "heating_system": 88.4,
    "silverbox": 88.5,
}


def matrices(system):
    return tuple(np.asarray(matrix, float) for matrix in (system.A, system.B, system.C, system.D))


def true_moments(system, points):
    A, B, C, D = matrices(system)
    points, values = list(points), []
    for index, point in enumerate(points):
        order, solved = points[:index].count(point), B
        for _ in range(order + 1):
            solved = np.linalg.solve(point * np.eye(len(A)) - A, solved)
        values.append(C @ solved + (order == 0) * D)
    return np.array(values)


def relative(got, wanted):
    return np.linalg.norm(np.asarray(got) - wanted) / np.linalg.norm(wanted)


def radius(A):
    return np.abs(np.linalg.eigvals(np.asarray(A))).max()


def simulate(system, u, x0=None):
    A, B, C, D = matrices(system)
    x = [np.zeros(len(A)) if x0 is None else x0]
    for row in u:
        x.append(A @ x[-1] + B @ row)
    x = np.array(x)
    return x[:-1] @ C.T + u @ D.T, x


def record_of(system, samples, rng, *, states=False, noise=0.0):
    """White input, random initial state, and white output noise as a share of each output's size."""
    u = rng.standard_normal((samples, system.B.shape[1]))
    y, x = simulate(system, u, rng.standard_normal(system.order))
    y = y + noise * y.std(axis=0) * rng.standard_normal(y.shape) if noise else y
    return js.Record(u=u, y=y, x=x if states else None, dt=system.dt)


def h2_error(system, model, samples=4000):
    """Relative H2 error from the impulse responses, which must have died out."""

    def impulse(each):
        A, B, C, D = matrices(each)
        terms = [D]
        for _ in range(samples):
            terms.append(C @ B)
            B = A @ B
        return np.array(terms)

    return relative(impulse(model), impulse(system))


def outside(name):
    folder = os.environ.get("JAXSYLV_DATA")
    if not folder:
        pytest.skip("JAXSYLV_DATA does not point at the outside data")
    return Path(folder) / name


def outside_split(name):
    """The record to fit, the record to score, and the order."""
    stored = np.load(outside(f"splits/{name}.npz"))
    return js.Record(stored["u"], stored["y"]), js.Record(stored["u_test"], stored["y_test"]), int(stored["order"])


def outside_model(name, dt):
    stored = scipy.io.loadmat(outside(f"models/{name}.mat"))
    keys = ("A", "B2", "C2") if name == "he6" else ("A", "B", "C")
    A, B, C = (np.array(scipy.sparse.coo_array(stored[key].astype(float)).toarray()) for key in keys)
    A, B, C, D, _ = scipy.signal.cont2discrete((A, B, C, np.zeros((len(C), B.shape[1]))), dt)
    return js.StateSpace(A, B, C, D, dt)


def exo_record(plant, S, samples, rng, *, states=True, process=0.0):
    """A record of a plant whose last inputs are driven by `S`, and the exosystem's run."""
    A, B, C, D = matrices(plant)
    inputs = B.shape[1] - len(S)
    u, x, w, e = (
        rng.standard_normal((samples, inputs)),
        [rng.standard_normal(len(A))],
        [rng.standard_normal(len(S))],
        [],
    )
    for row in u:
        e.append(C @ x[-1] + D @ np.r_[row, w[-1]])
        x.append(A @ x[-1] + B @ np.r_[row, w[-1]] + process * rng.standard_normal(len(A)))
        w.append(S @ w[-1])
    return js.Record(u=u, y=np.array(e), x=np.array(x) if states else None, dt=plant.dt), np.array(w)


def regulation(plant, S, controller):
    """The true loop's spectral radius, and the size of its steady-state error per unit of the exosystem's state."""
    A, B, C, D = matrices(plant)
    Ac, Bc, Cc, Dc = matrices(controller)
    (B, E), (D, F) = np.hsplit(B, [len(Cc)]), np.hsplit(D, [len(Cc)])
    errors, with_states = len(C), Bc.shape[1] > len(C)
    assert not Dc[:, -errors:].any()
    Bx, Dx = (Bc[:, :-errors], Dc[:, :-errors]) if with_states else (np.zeros((len(Ac), len(A))), 0 * B.T)
    u = np.hstack([Dx, Cc])
    e = np.hstack([C, np.zeros((errors, len(Ac)))]) + D @ u
    loop = np.vstack([np.hstack([A, np.zeros((len(A), len(Ac)))]) + B @ u, np.hstack([Bx, Ac]) + Bc[:, -errors:] @ e])
    steady = scipy.linalg.solve_sylvester(loop, -S, -np.vstack([E, Bc[:, -errors:] @ F]))
    return radius(loop), np.abs(e @ steady + F).max()


def cascade(sizes, inputs, rng, largest=1.15):
    A, B = np.zeros((sum(sizes),) * 2), np.zeros((sum(sizes), inputs))
    spans = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    for index, span in enumerate(spans):
        block = rng.standard_normal((len(span),) * 2)
        A[np.ix_(span, span)] = block * rng.uniform(0.6, largest) / radius(block)
        if index:
            A[np.ix_(span, spans[index - 1])] = rng.standard_normal((len(span), sizes[index - 1]))
    B[spans[0]] = rng.standard_normal((sizes[0], inputs))
    return js.StateSpace(A, B, np.eye(len(A))[:1])


def directional_derivatives(function, value, direction, step=1e-6):
    """By JAX's gradient, and by central differences."""
    gradient = jax.jit(jax.grad(function))(value)
    forward = jax.jit(function)
    differences = (forward(value + step * direction) - forward(value - step * direction)) / (2 * step)
    return np.sum(np.asarray(gradient) * direction).real, float(differences)


def exports_for_cuda(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    return exported.platforms == ("cuda",) and "lapack" not in exported.mlir_module()


def run_python(code, *arguments, **options):
    """Run code in a fresh interpreter, without the suite's JAX settings."""
    environment = {name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "JAX_ENABLE_X64")}
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def output_of(process):
    try:
        out, error = process.communicate(timeout=200)
    finally:
        process.kill()
    assert process.returncode == 0, error
    return out


def random_poles(count, rng):
    """Real poles and conjugate pairs within a radius of 0.9."""
    pairs = rng.integers(0, count // 2 + 1)
    upper = rng.uniform(0.2, 0.9, pairs) * np.exp(1j * rng.uniform(0.1, 3, pairs))
    return np.r_[upper, upper.conj(), rng.uniform(-0.9, 0.9, count - 2 * pairs)]


def pole_distance(A, poles):
    """How far the eigenvalues are from these poles, when paired as well as they can be."""
    distances = np.abs(np.linalg.eigvals(np.asarray(A))[:, None] - np.asarray(poles))
    return distances[scipy.optimize.linear_sum_assignment(distances)].max()


def holding_gain(plant):
    """A state feedback that keeps an unstable plant near rest; zero for a stable one."""
    A, B, _, _ = matrices(plant)
    X = scipy.linalg.solve_discrete_are(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    return -np.linalg.solve(np.eye(B.shape[1]) + B.T @ X @ B, B.T @ X @ A) * (radius(A) > 0.98)


def observer_error(plant, observer, rng, samples=130):
    """On a new clean run from an unknown state, the error over the last ten samples, relative to the states."""
    (A, B, C, D), K = matrices(plant), holding_gain(plant)
    dither = rng.standard_normal((samples, len(K)))
    y, x = simulate(js.StateSpace(A + B @ K, B, C + D @ K, D), dither, rng.standard_normal(len(A)))
    estimate = simulate(observer, np.hstack([dither + x[:-1] @ K.T, y]))[0]
    return relative(estimate[-10:], x[-11:-1])


def noisy_run(plant, samples, rng, on_states=0.0):
    """A record with process noise of 0.05 to 0.2 and sensor noise of 0.03 to 1; and those deviations."""
    (A, B, C, D), K = matrices(plant), holding_gain(plant)
    noise = np.r_[rng.uniform(0.05, 0.2, len(A)), 10 ** rng.uniform(-1.5, 0, len(C))]
    w, v = np.hsplit(noise * rng.standard_normal((samples, len(noise))), [len(A)])
    dither = rng.standard_normal((samples, len(K)))
    x = simulate(js.StateSpace(A + B @ K, np.hstack([B, np.eye(len(A))]), C), np.hstack([dither, w]))[1]
    u = dither + x[:-1] @ K.T
    return js.Record(u, x[:-1] @ C.T + u @ D.T + v, x + on_states * rng.standard_normal(x.shape)), noise


def kalman_ratio(plant, noise, observer):
    """An observer's steady RMS error in runs like `noisy_run`, over that of the true model's Kalman filter."""
    (A, B, C, D), (F, G, H, J), K = matrices(plant), matrices(observer), holding_gain(plant)
    Q, R = np.diag(noise[: len(A)] ** 2), np.diag(noise[len(A) :] ** 2)
    P = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R)
    best = np.trace(P - P @ C.T @ np.linalg.solve(C @ P @ C.T + R, C @ P))
    # Each signal is a matrix on [x; the observer's state; dither; w; v].
    sizes = np.r_[np.ones(len(A) + len(F) + len(K)), noise]
    x, z, dither, w, v = np.split(np.diag(sizes), np.cumsum([len(A), len(F), len(K), len(A)]))
    u = K @ x + dither
    given = np.vstack([u, C @ x + D @ u + v])
    loop, drive = np.hsplit(np.vstack([A @ x + B @ u + w, F @ z + G @ given]), [len(A) + len(F)])
    lasting, instant = np.hsplit(x - H @ z - J @ given, [len(loop)])
    covariance = scipy.linalg.solve_discrete_lyapunov(loop, drive @ drive.T)
    return np.sqrt((np.trace(lasting @ covariance @ lasting.T) + np.sum(instant**2)) / best)
