"""Plants with a measured disturbance, and the geometric condition for decoupling it, on the true model."""

import numpy as np
import scipy.linalg
import scipy.signal

import jaxsylv as js

KINDS = ("generic", "feedthrough", "matched", "hidden", "late", "early", "spare input", "two errors", "sampled")


def span(matrix):
    U, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return U[:, values > 1e-9]


def kernel(matrix):
    _, values, Vt = np.linalg.svd(matrix)
    return Vt[np.sum(values > 1e-9) :].T


def can_decouple(A, B, E, C, D, F):
    """Whether `[E; F]` lies in `[V; 0] + im [B; D]`, for the largest stabilisable output-nulling subspace `V`."""
    size, V = len(A), np.eye(len(A))

    def allowed(V):
        return np.block([[V, B], [np.zeros((len(C), V.shape[1])), D]])

    for _ in range(size):
        V = V if not V.size else kernel(kernel(allowed(V).T).T @ np.vstack([A, C]))
    if V.size:
        inner = (np.linalg.pinv(allowed(V), 1e-9) @ np.vstack([A, C]) @ V)[: V.shape[1]]
        free = kernel(allowed(V))[: V.shape[1]]
        for _ in range(size):
            free = span(np.hstack([free, inner @ free])) if free.size else free
        _, basis, count = scipy.linalg.schur(inner, sort=lambda real, imag: np.hypot(real, imag) < 1 - 1e-6)
        both = np.hstack([free, basis[:, :count]])
        V = V @ (span(both) if both.size else both)
    return bool(np.linalg.norm(kernel(allowed(V).T).T @ np.vstack([E, F])) < 1e-7)


def make_plant(kind, rng):
    """`(A, B, E, C, D, F)`. Most kinds can be decoupled or not, by where their zeros happen to lie."""
    size, errors = rng.integers(3, 7), 1 + (kind == "two errors")
    inputs = errors + (kind == "spare input")
    A, B, E, C = (rng.standard_normal(shape) for shape in [(size, size), (size, inputs), (size, 1), (errors, size)])
    A *= rng.uniform(0.5, 1.05) / np.abs(np.linalg.eigvals(A)).max()
    D, F = np.zeros((errors, inputs)), np.zeros((errors, 1))
    if kind == "feedthrough":
        D, F = rng.standard_normal(D.shape), rng.standard_normal(F.shape)
    elif kind == "matched":
        E = 0.7 * B
    elif kind in ("late", "early"):  # The input takes two samples; the disturbance also two, or only one.
        B, E = (each - C.T @ (C @ each) / (C @ C.T) * late for each, late in ((B, 1), (E, kind == "late")))
    elif kind == "hidden":  # The disturbance moves the state along one zero's direction.
        zero, direction = rng.uniform(-1.4, 1.4), rng.standard_normal((size, 1))
        E = np.linalg.solve(zero * np.eye(size) - A, B) if rng.random() < 0.8 else direction
        E /= np.linalg.norm(E)
        C = C - C @ E @ E.T
    elif kind == "sampled":  # Two lags, sampled fast, with the disturbance ahead of both.
        rates = rng.uniform(0.5, 3, 3)
        chain = np.diag(-rates) + np.diag(rates[1:], -1)
        system = chain, np.eye(3)[:, [1, 0]], np.eye(3)[2:], np.zeros((1, 2))
        A, both, C, _, _ = scipy.signal.cont2discrete(system, 10 ** rng.uniform(-2, -0.5))
        B, E = np.hsplit(both, 2)
    return A, B, E, C, D, F


def log(plant, rng, samples=80):
    """A clean record with the disturbance as its first input."""
    A, B, E, C, D, F = plant
    inputs = rng.standard_normal((samples, 1 + B.shape[1]))
    _, y, x = scipy.signal.dlsim(
        (A, np.hstack([E, B]), C, np.hstack([F, D]), 1), inputs, x0=rng.standard_normal(len(A))
    )
    return js.Record(inputs, y, x, input_names=["load", *(f"u{each}" for each in range(B.shape[1]))])


def run_loop(plant, controller, disturbance):
    """The true plant's errors under a controller of `[x; e; d]`, and the loop's spectral radius."""
    (A, B, E, C, D, F), size = plant, len(plant[0])
    Ac, Bc, Cc, Dc = (np.asarray(getattr(controller, name)) for name in "ABCD")
    x, own, d = np.split(np.eye(size + len(Ac) + E.shape[1]), [size, size + len(Ac)])
    assert not Dc[:, size : size + len(C)].any()
    u = Cc @ own + Dc[:, :size] @ x + Dc[:, size + len(C) :] @ d
    e = C @ x + D @ u + F @ d
    loop, drive = np.hsplit(np.vstack([A @ x + B @ u + E @ d, Ac @ own + Bc @ np.vstack([x, e, d])]), [-len(d)])
    errors = scipy.signal.dlsim((loop, drive, *np.hsplit(e, [-len(d)]), 1), disturbance)[1]
    return errors, np.abs(np.linalg.eigvals(loop)).max()
