"""A step of the gain's fit without a solve at each node.

A change `Δ` of the gain changes `S − G L` by a matrix of low rank. So from `H R`, `L R`, `N` and `E` at one gain, those
at any other follow by Woodbury's identity: with `M = (I + L R Δ)⁻¹` they are `H R − H R Δ M L R`, `M L R`, `M N` and
`E − H R Δ M N`.
"""

import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsylv.core import epsilon, is_traced, namespace, portable
from jaxsylv.data import regress
from jaxsylv.linalg import Matrix, column_norms, condense, solve_each, solve_upper
from jaxsylv.systems import resolve

_MOST_STORED = 2**18
# An error, or a pivot, counts as accurate if it is this many times what rounding could leave of it.
_MARGIN = 1e4


class Nodewise(eqx.Module):
    """A complex matrix at each node. With its parts apart and the nodes last, XLA makes long vector loops of it."""

    real: Float[Array, "rows columns nodes"]
    imag: Float[Array, "rows columns nodes"]

    @classmethod
    def split(cls, matrices: Any) -> "Nodewise":
        """From complex matrices with the nodes first."""
        return cls(*(part.transpose(1, 2, 0) for part in (matrices.real, matrices.imag)))

    def apply(self, linear: Any) -> "Nodewise":
        """The result of a real linear map."""
        return Nodewise(linear(self.real), linear(self.imag))

    def __getitem__(self, index: Any) -> "Nodewise":
        return Nodewise(self.real[index], self.imag[index])

    def __add__(self, other: "Nodewise") -> "Nodewise":
        return Nodewise(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Nodewise") -> "Nodewise":
        return Nodewise(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Nodewise":
        """Entry by entry; `other` may also be a real array."""
        if not isinstance(other, Nodewise):
            return self.apply(lambda part: part * other)
        real, imag = self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        return Nodewise(real, imag)

    def __matmul__(self, other: Any) -> "Nodewise":
        """Node by node; `other` may also be one real matrix."""
        other = other if isinstance(other, Nodewise) else other[..., None]
        return functools.reduce(operator.add, (self[:, k, None] * other[k] for k in range(self.real.shape[1])))

    def add_identity(self, times: float = 1.0) -> "Nodewise":
        """Plus this multiple of the identity."""
        return Nodewise(self.real + times * np.eye(len(self.real), dtype=self.real.dtype)[..., None], self.imag)

    def invert(self) -> "Nodewise":
        """The inverse at each node."""
        if len(self.real) == 1:
            return Nodewise(self.real, -self.imag) * (1 / (self.real**2 + self.imag**2))
        stacked = (self.real + 1j * self.imag).transpose(2, 0, 1)
        identities = np.broadcast_to(np.eye(len(self.real), dtype=stacked.dtype), stacked.shape)
        return Nodewise.split(solve_each(stacked, identities))


class Anchor(NamedTuple):
    """The terms at one gain. `HR` and `error` carry the roots of the nodes' weights, over the target's `size`."""

    gain: Matrix
    HR: Nodewise
    LR: Nodewise
    N: Nodewise
    inverse_N: Nodewise
    error: Nodewise
    size: Any


def place_anchor(S: Matrix, L: Matrix, H: Matrix, gain: Matrix, nodes: Any, weights: Any, target: Any) -> Anchor:
    """The terms at `gain`. If only the data is traced, as in a study, all solves are done once, while tracing."""
    xp = namespace(S, L, H, gain)
    if is_traced(H) and not is_traced(S, L, gain, nodes) and S.size * len(nodes) <= _MOST_STORED:
        R = _resolve(S, L, gain, np.eye(len(S), dtype=S.dtype), nodes)
        HR, LR = _premultiply(H, R), _premultiply(L, R)
    else:
        both = _resolve(S, L, gain, xp.vstack([H, L]), nodes)
        HR, LR = both[: len(H)], both[len(H) :]
    return Anchor(gain, LR=LR, **_find_sensitivity(LR, gain), **_weigh_error(HR, gain, weights, target))


@portable
def _resolve(S: Matrix, L: Matrix, gain: Matrix, rows: Matrix, nodes: Any) -> Nodewise:
    return Nodewise.split(resolve(S - gain @ L, rows, nodes))


@portable
def _premultiply(rows: Matrix, R: Nodewise) -> Nodewise:
    return R.apply(lambda part: namespace(rows, part).tensordot(rows, part, 1))


@portable
def _find_sensitivity(LR: Nodewise, gain: Matrix) -> dict[str, Nodewise]:
    N = (LR @ -gain).add_identity()
    return {"N": N, "inverse_N": N.add_identity(epsilon(gain)).invert()}


@portable
def _weigh_error(HR: Nodewise, gain: Matrix, weights: Any, target: Any) -> dict[str, Any]:
    wanted = Nodewise.split(target)
    size = ((weights * (wanted.real**2 + wanted.imag**2)).sum() + np.finfo(gain.dtype).tiny) ** 0.5
    root = weights**0.5 / size
    return {"HR": HR * root, "error": (wanted - HR @ gain) * root, "size": size}


def find_step_by_update(anchor: Anchor, gain: Matrix, reweighted: Any) -> tuple[Any, Matrix, Any]:
    """The size of this gain's error, the step from it, and whether rounding has left both accurate."""
    xp, change = namespace(anchor, gain), gain - anchor.gain
    M = (anchor.LR @ change).add_identity().invert()
    N, moved = M @ anchor.N, anchor.HR @ change
    error = anchor.error - moved @ N
    effect = anchor.HR - (moved @ M + (error @ anchor.inverse_N) * reweighted) @ anchor.LR
    jacobian = effect.apply(lambda part: part.swapaxes(0, 1)[:, None, :, None]) * N[:, None]
    parts = [
        xp.stack([each.real.reshape(count, -1), each.imag.reshape(count, -1)], axis=1)
        for each, count in ((jacobian, gain.size), (error, 1))
    ]
    columns = xp.concatenate(parts).reshape(gain.size + 1, -1).T
    step, size, triangle = (_solve_step if xp is np else _differentiable_step)(columns)

    # The error is a difference of terms as large as the target, or as the change times its effect.
    squares, least = xp.sum(triangle**2, axis=0), (_MARGIN * epsilon(gain)) ** 2
    cancelled = 1 + xp.sum(change**2) * xp.sum(squares[:-1])
    accurate = xp.all(xp.diag(triangle) ** 2 > least * squares) & (squares[-1] > _MARGIN * least * cancelled)
    return size * anchor.size, step.reshape(gain.shape), accurate


def _solve_step(columns: Matrix) -> tuple[Any, Any, Matrix]:
    """The regression of the last column on the others; that column's size; and the triangular factor of all."""
    R = condense(columns)
    return solve_upper(R[:-1, :-1], R[:-1, -1]), (R[:, -1] ** 2).sum() ** 0.5, R


_differentiable_step = jax.custom_jvp(_solve_step)


@_differentiable_step.defjvp
def _solve_step_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Any, Any]:
    """With a ridge, so that the derivative of a step that goes unused is still finite."""

    def solve_with_ridge(columns: Matrix) -> tuple[Any, Any, Matrix]:
        step, triangle = regress(1e3 * columns, columns.shape[1] - 1)
        return step[:, 0], column_norms(columns[:, -1:])[0], triangle / 1e3

    return jax.jvp(solve_with_ridge, primals, tangents)
