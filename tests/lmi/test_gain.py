import functools
import os
import signal
import sys
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scs

from jaxsylv.core import InputError, kernel
from jaxsylv.lmi import optimal_gain, robust_gain
from jaxsylv.lmi._gain import gain_layer


def problem(rng):
    return rng.standard_normal((5, 5)) / 2, rng.standard_normal((5, 2)), np.diag([1.0, 2, 3, 1, 1]), np.diag([1.0, 0.5])


@pytest.mark.parametrize("method", ["riccati", "lmi"])
def test_each_route_finds_scipys_gain_and_an_infeasible_member_spoils_no_other(method, rng):
    A, B, Q, R = (np.stack(each) for each in zip(*(problem(rng) for _ in range(8)), strict=True))
    A[3, 0], B[3, 0] = 1.5 * np.eye(5)[0], 0
    K, verified = jax.jit(jax.vmap(lambda *each: optimal_gain(*each, 0.9, method)))(A, B, Q, R)
    assert list(verified) == [index != 3 for index in range(8)]
    for index in np.flatnonzero(verified):
        a, b = A[index] / 0.9, B[index] / 0.9
        X = scipy.linalg.solve_discrete_are(a, b, Q[index], R[index])
        np.testing.assert_allclose(K[index], -np.linalg.solve(R[index] + b.T @ X @ b, b.T @ X @ a), atol=1e-7)


def test_gradients_through_large_cones_match_finite_differences_even_when_tiny(rng):
    A, B, Q, R = problem(rng)

    def size(A, scale):
        return scale * jnp.sum(optimal_gain(A, B, Q * A[0, 0] ** 2, R, 1.0, "lmi")[0] ** 2)

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(size)))(
        A + 1e-4 * np.array([0, 0, 1, -1])[:, None, None] * np.cos(A), np.array([1, 1e-12, 1, 1])
    )
    assert np.sum(gradients[0] * np.cos(A)) == pytest.approx(float(values[2] - values[3]) / 2e-4, rel=1e-5)
    np.testing.assert_allclose(gradients[1], 1e-12 * gradients[0], rtol=1e-6)


def test_the_callback_agrees_with_cvxpylayers_own_call(rng):
    A, B = 0.8 * np.linalg.qr(rng.standard_normal((2, 2)))[0], rng.standard_normal((2, 1))
    layer, F, weight = gain_layer(2, 1, True), np.hstack([A, B]), rng.standard_normal((2, 2))
    assert gain_layer(2, 1, True) is layer
    own_call = functools.partial(layer.layer, solver_args={"eps": 1e-10, "mode": "dense"})
    ours, theirs = (
        jax.value_and_grad(lambda *each, call=call: jnp.sum(weight * call(*each)[0]), (0, 1))(F, jnp.eye(3))
        for call in (layer, own_call)
    )
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-7)
    for our_gradient, their_gradient in zip(ours[1], theirs[1], strict=True):
        np.testing.assert_allclose(our_gradient, their_gradient, rtol=1e-5)


# Enough states for SCS to go first.
STATES = 9
WEIGHT = np.cos(np.arange(2.0 * STATES)).reshape(2, STATES)


def size_by_scipy(A, B):
    X = scipy.linalg.solve_discrete_are(A, B, np.eye(STATES), np.eye(2))
    return np.sum(WEIGHT * -np.linalg.solve(np.eye(2) + B.T @ X @ B, B.T @ X @ A))


def size(method, A, B):
    K, verified = optimal_gain(A, B, jnp.eye(STATES), jnp.eye(2), 1.0, method)
    return jnp.where(verified, jnp.sum(WEIGHT * K), jnp.nan)


size_by_lmi, size_by_riccati = (
    kernel(jax.value_and_grad(functools.partial(size, each))) for each in ("lmi", "riccati")
)


def slow_plant(rng, reach=1e-2):
    return 0.9999 * np.linalg.qr(rng.standard_normal((STATES, STATES)))[0], reach * rng.standard_normal((STATES, 2))


@pytest.mark.parametrize(("reach", "iterations"), [(1, 5000), (1e-3, 5000), (1, 3)])
def test_a_gradient_takes_no_second_solve_and_is_right_for_slow_poles_or_when_scs_gives_up(
    reach, iterations, rng, monkeypatch
):
    A, B = slow_plant(rng, reach)
    solve, filters = scs.solve, []

    def watch(*problem, **settings):
        filters.append(list(warnings.filters))
        return solve(*problem, **settings | {"max_iters": iterations})

    monkeypatch.setattr(scs, "solve", watch)
    with warnings.catch_warnings(action="error"):
        value, gradient = jax.block_until_ready(size_by_lmi(A, B))
        assert filters == [warnings.filters]
    wanted = size_by_riccati(A, B)[1]
    assert value == pytest.approx(size_by_scipy(A, B), rel=1e-7)
    assert np.linalg.norm(gradient - wanted) < 1e-7 * np.linalg.norm(wanted)


@pytest.mark.parametrize("scaled", [True, False])
def test_rough_solves_are_skipped_only_where_the_optimum_is_near_the_identity(scaled, rng, monkeypatch):
    A, B = slow_plant(rng, 30)
    A = A / 10 if scaled else A
    rough, calls = gain_layer(STATES, 2, False), []
    monkeypatch.setattr(rough, "_solve", lambda program, solve=rough._solve: calls.append(1) or solve(program))
    assert size_by_lmi(A, B)[0] == pytest.approx(size_by_scipy(A, B), rel=1e-8) and bool(calls) != scaled


@pytest.mark.skipif(sys.platform == "win32", reason="It sends itself a POSIX signal.")
def test_ctrl_c_during_scs_stops_the_call(rng, monkeypatch):
    solve, seen = scs.solve, []

    def interrupt(*problem, **settings):
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        found = solve(*problem, **settings | {"eps_abs": 0, "eps_rel": 0, "max_iters": 10**8})
        seen.append(found["info"]["status_val"])
        return found

    A, B = slow_plant(rng)
    assert np.isfinite(size_by_lmi(A, B)[0])
    monkeypatch.setattr(scs, "solve", interrupt)
    with pytest.raises(KeyboardInterrupt):
        size_by_lmi(A, B)
    assert seen == [scs.SIGINT]


@pytest.mark.parametrize("missing", ["cvxpy", "diffcp", "cvxpylayers.jax"])
def test_a_missing_library_names_the_extra(missing, monkeypatch):
    monkeypatch.setitem(sys.modules, missing, None)
    A, B = np.eye(3), np.ones((3, 7))
    with pytest.raises(InputError, match=rf"needs {missing.split('.')[0]} .*jaxsylv\[lmi\]"):
        jax.eval_shape(lambda: optimal_gain(A, B, A, np.eye(7), 1.0, "lmi"))
    with pytest.raises(InputError, match=r"jaxsylv\[lmi\]"):
        jax.eval_shape(lambda: robust_gain(A, B, [(A, np.ones((1, 10)))], B.T, 1.0))


def test_having_no_cpu_device_is_explained(rng, monkeypatch):
    def refuse(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", refuse)
    with pytest.raises(InputError, match=r"without a CPU device.*Set JAX_PLATFORMS=\w+,cpu"):
        jax.eval_shape(lambda: optimal_gain(*problem(rng), 1.0, "lmi"))
