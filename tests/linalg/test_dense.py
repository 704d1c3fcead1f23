import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from jaxsylv import core, linalg
from truth import directional_derivatives, output_of, radius, run_python

seeds = st.integers(0, 2**31)


@functools.cache
def batched_solve(axes):
    return jax.jit(jax.vmap(linalg.solve, axes))


@given(seeds, st.sampled_from([1, 5, 20]))
def test_solve_agrees_with_numpy_however_it_is_batched(seed, size):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((3, size, size)), rng.standard_normal((3, size, 2)) + 1j
    A[:, 0, 0] *= size == 1
    for axes, arguments in (((0, 0), (A, B)), ((None, 0), (A[0], B)), ((0, None), (A, B[0]))):
        np.testing.assert_allclose(batched_solve(axes)(*arguments), np.linalg.solve(*arguments), rtol=1e-7)


@given(seeds)
def test_riccati_stein_and_sylvester_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    A, B, Q, R = rng.standard_normal((4, 4)), rng.standard_normal((4, 2)), np.eye(4), np.diag([1.0, 2.0])
    np.testing.assert_allclose(
        jax.jit(linalg.solve_riccati)(A, B, Q, R), scipy.linalg.solve_discrete_are(A, B, Q, R), rtol=1e-7
    )
    A *= 0.95 / radius(A)
    np.testing.assert_allclose(
        jax.jit(linalg.solve_stein)(A, Q), scipy.linalg.solve_discrete_lyapunov(A.T, Q), rtol=1e-8
    )
    jordan = np.array([[2.0, 1], [0, 2]])
    np.testing.assert_allclose(
        jax.jit(linalg.solve_small_sylvester)(A, jordan, B), scipy.linalg.solve_sylvester(A, -jordan, B), rtol=1e-9
    )


@given(seeds)
def test_series_and_resolvents_agree_with_scipy_in_numpy_and_compiled(seed):
    rng = np.random.default_rng(seed)
    A, F, B, Q = (rng.standard_normal(shape) for shape in [(4, 4), (3, 3), (4, 2), (4, 3)])
    A, F, points = 0.99 * A / radius(A), 0.9 * F / radius(F), np.array([1j, -2.0])
    for run in (lambda function: function, jax.jit):
        total, factor = run(linalg.sum_series)(A, Q, F), run(linalg.gramian_factor)(A, B)
        np.testing.assert_allclose(total, A @ total @ F.T + Q, atol=1e-9 * abs(total).max())
        np.testing.assert_allclose(factor @ factor.T, scipy.linalg.solve_discrete_lyapunov(A, B @ B.T), rtol=1e-7)
        assert np.isnan(run(linalg.solve_stein)(np.eye(4), np.eye(4))).all()
        for z, found in zip(points, run(linalg.resolvent)(A, B, points), strict=True):
            np.testing.assert_allclose((z * np.eye(4) - A) @ found, B, atol=1e-9)


@pytest.mark.parametrize(
    ("pole", "stable"), [(0.0, True), (0.99999, True), (1.0, False), (1.00001, False), (np.nan, False)]
)
def test_stability_without_eigenvalues(pole, stable):
    assert jax.jit(linalg.is_stable)(np.array([[pole, 100.0], [0, 0.5]])) == stable


@given(st.floats(1e-300, 1e300))
def test_powers_of_two_are_the_same_on_host_and_device(size):
    assert jax.jit(linalg.power_of_two)(size) == linalg.power_of_two(np.float64(size)) > size


def test_factor_derivatives(rng):
    M, direction = rng.standard_normal((2, 9, 4))
    for function in (
        lambda M: jnp.sum(linalg.triangle(M) ** 3),
        lambda M: jnp.sum((linalg.condense(M).T @ linalg.condense(M)) ** 3),
    ):
        exact, numerical = directional_derivatives(function, M, direction)
        assert exact == pytest.approx(numerical, rel=1e-6)


def test_batched_solves_side_by_side_do_not_hang():
    """With jaxlib's own batched calls, this fills a two-thread pool with blocked threads."""
    code = """
        import os
        os.environ["PJRT_NPROC"] = "2"
        import jax, numpy as np
        from jaxsylv import linalg
        batches = np.random.default_rng(0).standard_normal((4, 512, 16, 16)).astype("f")
        work = jax.jit(lambda *each: [jax.vmap(linalg.solve)(one, one) for one in each])
        print(max(float(abs(np.median(out, axis=0) - np.eye(16)).max()) for _ in range(20) for out in work(*batches)))
    """
    assert float(output_of(run_python(code))) < 1e-4


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError), core.atomic_write(path) as file:
        file.write(b"new")
        raise ZeroDivisionError
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
