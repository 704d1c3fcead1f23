"""The H2 distance between two systems, concrete or traced."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsylv.core import InputError, choose, epsilon, held_fixed, hot_kernel, is_traced, known, namespace, on_host
from jaxsylv.linalg import is_stable, join_diagonally, measure_energy, solve

from ._algebra import h2_distance, triangular
from ._continuous import to_disc
from ._statespace import Matrices, StateSpace, unchecked_system


def h2_error(model: StateSpace, reference: StateSpace) -> float | Float[Array, ""]:
    """`‖reference − model‖ / ‖reference‖` in the H2 norm; infinity for an unstable model.

    It works under `jit`, `vmap` and `grad`, so it can be an objective of `tune`. A traced reference cannot be checked,
    and gives NaN if it is unstable. In continuous time a feedthrough has no finite norm: one that both systems have is
    left out, and the error is infinite if theirs differ.
    """
    if model.D.shape != reference.D.shape or not np.isclose(model.dt, reference.dt, rtol=1e-6, atol=0):
        raise InputError("The two systems differ in inputs, outputs or dt, so they cannot be compared.")
    if not reference.dt:
        return _compare_continuous(model, reference)
    if known(reference) is not None and Matrices.of(known(reference)).radius >= 1:
        raise InputError("The reference is unstable, so it has no H2 norm. Compare frequency responses instead.")
    both = [_prepare(each) for each in (reference, model)]
    if not is_traced(both):
        return h2_distance(*both)
    dtype = jnp.result_type(model.A, reference.A)
    return _measure_traced(*(Matrices(*(matrix.astype(dtype) for matrix in each)) for each in both))


def _compare_continuous(model: StateSpace, reference: StateSpace) -> float | Float[Array, ""]:
    """By the bilinear map, which keeps a system's controllability Gramian but for a constant factor."""
    if model.dead_time is not None or reference.dead_time is not None:
        raise InputError("The H2 error takes no dead time. Compare the systems' pade(order) or sample(dt).")
    both = [each if is_traced(each) else on_host(each) for each in (model, reference)]
    xp = namespace(both)
    pivot = held_fixed(xp.linalg.norm(both[1].A)) / 3 + np.finfo(reference.A.dtype).tiny
    mapped = [Matrices(*to_disc((each.A, each.B, each.C, each.D), pivot)) for each in both]
    first, second = (
        unchecked_system(disc._replace(C=each.C, D=0 * each.D), 1.0, (), ())
        for disc, each in zip(mapped, both, strict=True)
    )
    size = xp.linalg.norm(both[1].D) + xp.linalg.norm(both[1].C @ solve(both[1].A, both[1].B))
    alike = xp.linalg.norm(both[0].D - both[1].D) <= epsilon(reference.A) ** 0.5 * size
    return choose(alike, h2_error(first, second), np.inf)


def _prepare(system: StateSpace) -> Matrices:
    """The matrices, in Schur form if they are concrete and finite."""
    if is_traced(system):
        return Matrices(system.A, system.B, system.C, system.D)
    matrices = Matrices.of(system)
    return triangular(matrices) if np.isfinite(matrices.A).all() else matrices


@hot_kernel
def _measure_traced(reference: Matrices, model: Matrices) -> Float[Array, ""]:
    stable = is_stable(model.A)
    difference = Matrices(
        join_diagonally(reference.A, jnp.where(stable, model.A, 0)),
        jnp.vstack([reference.B, model.B]),
        jnp.hstack([reference.C, -model.C]),
        reference.D - model.D,
    )
    ratio = measure_energy(*difference).sum() / measure_energy(*reference).sum()
    error = jnp.where(ratio == 0, 0, jnp.sqrt(jnp.where(ratio == 0, 1, ratio)))
    return jnp.where(stable, error, np.inf)
