"""Rational stand-ins for dead time, so that a controller needs a few states for it and not one for each sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from jaxsylv.core import namespace
from jaxsylv.systems import Matrices, delay_line, to_disc


def approximate_delay(samples: int, order: int) -> Matrices:
    """Thiran's all-pass filter, the sampled kin of Padé's. A delay of at most `order` samples is exact.

    With `x = (z − 1) / (z + 1)`, a delay of `d` samples is `(1 − t) / (1 + t)`, where `t = tanh(d artanh x)` has the
    continued fraction `d x / (1 + (d² − 1) x² / (3 + (d² − 4) x² / (5 + …)))`. Cutting that short gives a tridiagonal
    realisation, which stays accurate for any `d`.
    """
    if samples <= order:
        return delay_line([samples], float)
    k, first = np.arange(1, order), np.eye(order, 1)
    links = np.sqrt((1 - (k / samples) ** 2) / (4 * k**2 - 1))
    rates = np.linalg.inv(np.diag(links, 1) - np.diag(links, -1) - first @ first.T)
    return Matrices(*to_disc((rates, rates @ first, 2 * first.T @ rates, 1 + 2 * rates[:1, :1]), samples))


def approximate_delays(delay: Sequence[int], sources: Sequence[int], order: int, dtype: Any) -> Matrices:
    """The system whose outputs are copies of its inputs `sources`, each about so many samples late."""
    filters = [approximate_delay(each, order) for each in delay]
    A, B, C, D = (scipy.linalg.block_diag(*blocks).astype(dtype) for blocks in zip(*filters, strict=True))
    copies = np.eye(max(sources) + 1, dtype=dtype)[list(sources)]
    return Matrices(A, B @ copies, C, D @ copies)


def in_series(first: Matrices, second: Matrices) -> Matrices:
    """`second` driven by `first`. The states of `second` come first."""
    xp = namespace(first, second)
    apart = xp.zeros((len(first.A), len(second.A)), second.A.dtype)
    A = xp.block([[second.A, second.B @ first.C], [apart, first.A]])
    B, C = xp.vstack([second.B @ first.D, first.B]), xp.hstack([second.C, second.D @ first.C])
    return Matrices(A, B, C, second.D @ first.D)


def advance(system: Matrices, inputs: Any = True) -> Matrices:
    """The system with these inputs one sample early. They must have no feedthrough."""
    xp, (A, B, C, D) = namespace(system), system
    return Matrices(A, xp.where(inputs, A @ B, B), C, xp.where(inputs, C @ B, D))
