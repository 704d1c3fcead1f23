"""Exosystems: building `S`, and what a design needs to know of it."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.linalg

from jaxsylv.core import MAX_ORDER, InputError, as_positive, as_real, as_square, is_traced, name_units
from jaxsylv.data import Layout


def exosystem(
    dt: float, *, constant: bool = False, ramp: bool = False, frequencies: Any = (), hertz: bool = False
) -> np.ndarray:
    """The matrix `S` that generates constants, ramps and sinusoids, in that order of its blocks.

    Args:
        dt: The sample time.
        ramp: Ramps, which include constants.
        frequencies: In rad/s, or in Hz with `hertz`. Listing one twice gives two independent sinusoids.
    """
    dt = as_positive(dt, "dt")
    angles = as_real(frequencies, "frequencies", float).reshape(-1) * dt * (2 * np.pi if hertz else 1)
    if not np.all((angles >= 0) & (angles <= np.pi * (1 + 1e-12))):
        units = name_units(dt)
        nyquist = f"{0.5 / dt:.6g} {units.cycles}" if hertz else f"{np.pi / dt:.6g} {units.frequency}"
        raise InputError(f"frequencies must lie between 0 and the Nyquist frequency, {nyquist}. Check dt and the unit.")
    blocks = [np.array([[1.0, dt], [0.0, 1.0]])] if ramp else [np.ones((1, 1))] * bool(constant)
    for cos, sin in zip(np.cos(angles), np.sin(angles), strict=True):
        blocks.append(np.array([[cos, sin], [-sin, cos]] if abs(sin) > 1e-12 else [[cos]]))
    if not blocks:
        raise InputError("The exosystem is empty. Ask for a constant, a ramp or some frequencies.")
    return scipy.linalg.block_diag(*blocks)


def minimal_form(S: np.ndarray, eps: float) -> np.ndarray:
    """A Hessenberg matrix whose characteristic polynomial is the minimal polynomial of `S`; `e₁` is cyclic for it.

    This is Arnoldi's process on the powers of `S`. It needs no eigenvalues, which Jordan blocks would blur, and unlike
    a companion matrix it stays well conditioned at any order.
    """
    S = scipy.linalg.matrix_balance(S, permute=False)[0]
    basis, H = [np.eye(len(S)) / np.sqrt(len(S))], np.zeros((len(S) + 1, len(S)))
    for column in range(len(S)):
        rest = S @ basis[-1]
        for _ in range(2):
            for row, earlier in enumerate(basis):
                overlap = np.sum(earlier * rest)
                H[row, column], rest = H[row, column] + overlap, rest - overlap * earlier
        H[column + 1, column] = np.linalg.norm(rest)
        if H[column + 1, column] <= eps**0.6 * np.linalg.norm(S, 2):
            break
        basis.append(rest / H[column + 1, column])
    return H[: column + 1, : column + 1]


@dataclasses.dataclass(frozen=True, eq=False)
class Exosystem:
    """`S`, reduced to what the data and the internal model need.

    Attributes:
        minimal: See `minimal_form`. It is empty if there is no exosystem.
        with_constant: The same for `S` and a constant, which stands for sensor offsets.
    """

    minimal: np.ndarray
    with_constant: np.ndarray

    # By value, so that it can be among the static choices of a result.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Exosystem) and np.array_equal(self.minimal, other.minimal)

    def __hash__(self) -> int:
        return hash(self.minimal.shape)

    def modes(self, offsets: bool) -> np.ndarray:
        """The generator of the signals to project out of the data."""
        return self.with_constant if offsets else self.minimal

    @property
    def lacks_constant(self) -> bool:
        """Whether removing offsets takes a row of its own."""
        return len(self.with_constant) > len(self.minimal)

    @property
    def eigenvalues(self) -> np.ndarray:
        """The distinct eigenvalues. Rounding scatters a repeated one, but not the mean of its cluster."""
        values = np.linalg.eigvals(self.minimal).astype(complex)
        near = np.abs(values[:, None] - values) < 1e-4
        return np.unique(near @ values / near.sum(axis=1))

    def settle_offsets(self, records: Any, layout: Layout, offsets: bool | None) -> tuple[bool, tuple[str, ...]]:
        """See `Layout.room_for_offsets`. They come free if `S` has a constant."""
        return layout.room_for_offsets(records, offsets, len(self.minimal)) if self.lacks_constant else (True, ())

    def internal_model(self, errors: int) -> tuple[np.ndarray, np.ndarray]:
        """`(Φ, Ψ)`: one copy of the minimal form for each error."""
        return np.kron(np.eye(errors), self.minimal), np.kron(np.eye(errors), np.eye(len(self.minimal), 1))


def check_exosystem(S: Any) -> Exosystem:
    """Check `S`, which may be `None`."""
    if S is None:
        return Exosystem(np.zeros((0, 0)), np.ones((1, 1)))
    if is_traced(S):
        raise InputError("S sets the size of the internal model, so it cannot be traced. Pass it as a concrete matrix.")
    eps = float(np.finfo(np.float32 if getattr(S, "dtype", None) == np.float32 else float).eps)
    matrix = as_square(S, "S", float)
    if len(matrix) > MAX_ORDER:
        raise InputError(f"S has {len(matrix)} rows, over the limit of {MAX_ORDER}.")
    return _reduce_exosystem(tuple(map(tuple, matrix.tolist())), eps)


@functools.lru_cache(maxsize=16)
def _reduce_exosystem(rows: tuple[tuple[float, ...], ...], eps: float) -> Exosystem:
    """Kept, since this would be a fifth of the time of a small design."""
    matrix = np.array(rows)
    return Exosystem(minimal_form(matrix, eps), minimal_form(scipy.linalg.block_diag(matrix, 1.0), eps))
