"""A step of the gain's fit without a solve at each node.

A change `Δ` of the gain changes `S − G L` by a matrix of low rank. So from `H R`, `L R`, `N` and `E` at one gain, those
at any other follow by Woodbury's identity: with `M = (I + L R Δ)⁻¹` they are `H R − H R Δ M L R`, `M L R`, `M N` and
`E − H R Δ M N`.
"""

import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsylv.core import epsilon, fall_back, is_traced, namespace, portable
from jaxsylv.data import factor_gram, regress, regress_gram
from jaxsylv.linalg import Matrix, solve_each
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
        if not isinstance(other, Nodewise):
            return self.apply(lambda part: other.T @ part)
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


class BaseTerms(NamedTuple):
    """The terms at one gain. `HR` and `error` carry the roots of the nodes' weights, over the target's `size`."""

    gain: Matrix
    HR: Nodewise
    LR: Nodewise
    N: Nodewise
    inverse_N: Nodewise
    error: Nodewise
    size: Any


def find_base_terms(S: Matrix, L: Matrix, H: Matrix, gain: Matrix, nodes: Any, weights: Any, target: Any) -> BaseTerms:
    """The terms at `gain`. If only the data is traced, as in a study, all solves are done once, while tracing."""
    xp = namespace(S, L, H, gain)
    if is_traced(H) and not is_traced(S, L, gain, nodes) and S.size * len(nodes) <= _MOST_STORED:
        R = _resolve(S, L, gain, np.eye(len(S), dtype=S.dtype), nodes)
        HR, LR = _premultiply(H, R), _premultiply(L, R)
    else:
        both = _resolve(S, L, gain, xp.vstack([H, L]), nodes)
        HR, LR = both[: len(H)], both[len(H) :]
    return BaseTerms(gain, LR=LR, **_find_sensitivity(LR, gain), **_weigh_error(HR, gain, weights, target))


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


def find_step_by_update(base: BaseTerms, gain: Matrix, reweighted: Any) -> tuple[Any, Matrix, Any]:
    """The size of this gain's error, the step from it, and whether rounding has left both accurate."""
    xp, change = namespace(base, gain), gain - base.gain
    M = (base.LR @ change).add_identity().invert()
    N, moved = M @ base.N, base.HR @ change
    error = base.error - moved @ N
    effect = base.HR - (moved @ M + (error @ base.inverse_N) * reweighted) @ base.LR
    jacobian = effect.apply(lambda part: part.swapaxes(0, 1)[:, None, :, None]) * N[:, None]
    rows = xp.concatenate([_flatten(jacobian, gain.size), _flatten(error, 1)], axis=1)
    gram = (rows @ rows.mT).sum(axis=0)  # As one product, XLA would wake its thread pool for it.
    (step, solved), squares = _solve_by_qr(rows) if xp is np else _solve_by_gram(rows, gram), gram.diagonal()

    # The error is a difference of terms as large as the target, or as the change times its effect.
    cancelled = 1 + xp.sum(change**2) * xp.sum(squares[:-1])
    accurate = solved & (squares[-1] > _MARGIN**3 * epsilon(gain) ** 2 * cancelled)
    return xp.where(accurate, squares[-1], 1) ** 0.5 * base.size, step.reshape(gain.shape), accurate


def _flatten(matrices: Nodewise, rows: int) -> Float[Array, "2 rows entries"]:
    return namespace(matrices).stack([matrices.real.reshape(rows, -1), matrices.imag.reshape(rows, -1)])


def _solve_by_qr(rows: Any) -> tuple[Any, Any]:
    """The regression of the last row on the others, and whether rounding has spared it."""
    columns = 1e3 * rows.transpose(0, 2, 1).reshape(-1, rows.shape[1])  # Large beside the ridge.
    step, R = regress(columns, rows.shape[1] - 1)
    return step[:, 0], (R.diagonal() ** 2 > (_MARGIN * epsilon(R)) ** 2 * (R**2).sum(axis=0)).all()


def _solve_by_gram(rows: Any, gram: Matrix) -> tuple[Any, Any]:
    """The same at a lower cost, where the Gram matrix keeps enough digits. On a noisy record it nearly always does."""
    gram, triangle, solved = factor_gram(gram, epsilon(gram) ** 0.6 * gram.diagonal())
    return fall_back(~solved, (regress_gram(gram, len(gram) - 1, triangle)[:, 0], solved), lambda: _solve_by_qr(rows))
