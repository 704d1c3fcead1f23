"""Simulations with hundreds of states and known matrices, to take snapshots from."""

import functools

import numpy as np
import scipy.linalg

from jaxsylv.systems import Matrices


def _trapezoidal(F, B, C, dt):
    behind = np.linalg.inv(np.eye(len(F)) - F * dt / 2)
    return Matrices(behind @ (np.eye(len(F)) + F * dt / 2), dt * behind @ B, C, np.zeros((len(C), B.shape[1])))


def _differences(points, length):
    grid, step = np.linspace(0, length, points, retstep=True)
    up, down = np.eye(points, k=1), np.eye(points, k=-1)
    return grid, (up - down) / (2 * step), (up + down - 2 * np.eye(points)) / step**2


def _bumps(grid, centres, width):
    return np.exp(-(((grid - np.array(centres)[:, None]) / width) ** 2))


@functools.cache
def pipe(points=300):
    """Heat carried along a pipe, with two heaters and two sensors."""
    grid, slope, curvature = _differences(points, 1)
    heaters, sensors = _bumps(grid, [0.15, 0.4], 0.04).T, _bumps(grid, [0.55, 0.85], 0.04) / points
    return _trapezoidal(0.01 * curvature - 0.5 * slope, heaters, sensors, 0.05)


@functools.cache
def jet(growth, points=200):
    """A complex Ginzburg-Landau equation, unstable for `growth` over about 0.33. Its input is real."""
    grid, slope, curvature = _differences(points, 80)
    F = (1 - 0.8j) * curvature - (1.6 + 0.2j) * slope + np.diag(growth - 0.004 * (grid - 40) ** 2)
    return _trapezoidal(F, _bumps(grid, [34], 1.5).T, _bumps(grid, [46], 1.5), 0.5)


def as_real(plant):
    """A complex plant with the real parts of its states before the imaginary ones, and the real part as output."""
    A, B, C, D = plant
    return Matrices(np.block([[A.real, -A.imag], [A.imag, A.real]]), np.r_[B.real, B.imag], np.c_[C, 0 * C], D)


def run(plant, u, x0=0):
    """The snapshots, one more than the inputs, and the outputs."""
    x = np.zeros((len(u) + 1, len(plant.A)), plant.A.dtype)
    x[0] = x0
    for step, now in enumerate(u):
        x[step + 1] = plant.A @ x[step] + plant.B @ now
    return x, x[:-1] @ plant.C.T


def white_run(plant, samples, seed=0):
    """`(u, x, y)` under a white input."""
    u = np.random.default_rng(seed).standard_normal((samples, plant.B.shape[1]))
    return u, *run(plant, u)


def distance(found, true):
    return np.linalg.norm(np.asarray(found) - true) / np.linalg.norm(true)


def output_error(plant, model):
    """The relative error of a model's outputs under a new white input."""
    u, _, y = white_run(plant, 400, seed=99)
    return distance(run(Matrices.of(model), u)[1] + u @ np.asarray(model.D).T, y)


def balanced_truncation(plant, order):
    """From SciPy's Gramians of the true plant."""
    A, B, C, _ = plant
    roots = []
    for gramian in scipy.linalg.solve_discrete_lyapunov(A, B @ B.T), scipy.linalg.solve_discrete_lyapunov(A.T, C.T @ C):
        values, vectors = np.linalg.eigh(gramian)
        roots.append(vectors * np.sqrt(np.abs(values)))
    U, values, Vt = np.linalg.svd(roots[1].T @ roots[0])
    size = np.sqrt(values[:order])
    return plant.projected((roots[1] @ U[:, :order] / size).T, roots[0] @ Vt[:order].T / size)


def projected_to_order(plant, u, x, order):
    """What DMD with control and operator inference do: regress on the `order` most energetic directions."""
    V = np.linalg.svd(x, full_matrices=False)[2][:order].T
    A, B = np.hsplit(np.linalg.lstsq(np.c_[x[:-1] @ V, u], x[1:] @ V, rcond=None)[0].T, [order])
    return Matrices(A, B, plant.C @ V, plant.D)
