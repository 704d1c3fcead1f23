"""The gain of a square matrix in the units that make it least: the usual upper bound on the structured singular value.

Matrices are `(count, size, size)`, in NumPy or JAX as `xp` says.
"""

from typing import Any

import numpy as np

from ._sweep import refine

_LEVELS, _STEPS_PER_LEVEL, _MOMENTUM = 10, 8, 0.8


def _rescale(matrices: Any, logs: Any, xp: Any) -> Any:
    units = xp.exp(logs)
    return matrices * (units[:, :, None] / units[:, None, :])


def _multiply(left: Any, right: Any) -> Any:
    """JAX is slow at a batch of tiny products, and NumPy at the very tiniest, unless they are written out."""
    if isinstance(left, np.ndarray) and left.shape[1] > 2:
        return left @ right
    return sum(left[:, :, k, None] * right[:, None, k] for k in range(left.shape[1]))


def _raise_gram(matrices: Any, squarings: Any, xp: Any) -> Any:
    """`(M Mᴴ)^(2^squarings)`, at unit trace."""

    tiny = np.finfo(matrices.dtype).tiny

    def normalise(gram: Any) -> Any:
        return gram * (1 / (xp.einsum("kii->k", gram.real) + tiny))[:, None, None]

    gram = normalise(_multiply(matrices, matrices.conj().swapaxes(1, 2)))
    return refine(lambda _, power: normalise(_multiply(power, power)), squarings, gram)


def _balancing_logs(matrices: Any, xp: Any) -> Any:
    """Osborne's iteration, for the scaling of least Frobenius norm."""
    size, floor = matrices.shape[1], np.finfo(matrices.dtype).eps ** 2
    couplings = xp.abs(matrices) * (1 - xp.eye(size, dtype=matrices.real.dtype))

    def step(_: Any, logs: Any) -> Any:
        squares = _rescale(couplings, logs, xp) ** 2
        return logs + xp.log((squares.sum(axis=1) + floor) / (squares.sum(axis=2) + floor)) / 8

    return refine(step, 3 if size == 2 else 40, xp.zeros_like(couplings[:, 0]))


def balance_units(matrices: Any, xp: Any) -> Any:
    """`D M D⁻¹` for the diagonal `D` that makes it least in the Frobenius norm, so the same in any units."""
    return matrices if matrices.shape[1] == 1 else _rescale(matrices, _balancing_logs(matrices, xp), xp)


def _sharpening_logs(matrices: Any, xp: Any) -> Any:
    """Descend on `Σ σ^2q`, which is smooth and convex in the scaling's logarithm, as `q` doubles towards infinity."""
    floor = np.finfo(matrices.dtype).eps

    def step(index: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        logs, velocity = state
        level, scaled = 1 + index // _STEPS_PER_LEVEL, _rescale(matrices, logs + _MOMENTUM * velocity, xp)
        powers = _raise_gram(xp.concatenate([scaled, scaled.conj().swapaxes(1, 2)]), level, xp)
        rows, columns = xp.split(xp.abs(xp.diagonal(powers, axis1=1, axis2=2)) + floor, 2)
        velocity = _MOMENTUM * velocity + xp.log(columns / rows) / (8 << level)
        return logs + velocity, velocity

    start = xp.zeros_like(matrices[:, 0].real)
    return refine(step, _LEVELS * _STEPS_PER_LEVEL, (start, start))[0]


def least_gain(matrices: Any, xp: Any) -> Any:
    """The least largest singular value of `D M D⁻¹` over diagonal `D`. Stopping early can only overstate it.

    For two channels, balancing is already the best scaling: it leaves the determinant, and so `σ₁ σ₂`, as it is.
    """
    if matrices.shape[1] == 1:
        return xp.abs(matrices[:, 0, 0])
    scaled = balance_units(matrices, xp)
    if matrices.shape[1] > 2:
        scaled = _rescale(scaled, _sharpening_logs(scaled, xp), xp)
    leading = _raise_gram(scaled, 20, xp)  # The projector on the leading singular vector.
    return xp.sqrt(xp.sum(scaled.conj() * _multiply(leading, scaled), axis=(1, 2)).real)
