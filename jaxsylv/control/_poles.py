"""The poles that a user asks for, and their real Jordan form."""

from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import InputError, as_numbers, complex_type, epsilon, is_traced, namespace, portable
from jaxsylv.linalg import Matrix

MAX_PLACED = 30


class WantedPoles(NamedTuple):
    """A pole for each state, conjugates included.

    Attributes:
        source: Where each pole, or its conjugate, stands in the user's list.
        partner: The place of its conjugate; its own if it is real.
        same: Which poles are equal.
        count: How many poles the user's list comes to.
    """

    poles: Any
    source: Any
    partner: Any
    same: Any
    count: Any

    @property
    def valid(self) -> Any:
        """Whether there is one stable pole for each state."""
        return (self.count == len(self.poles)) & (abs(self.poles) < 1).all()

    def jordan(self, chains: Any) -> tuple[Matrix, Any]:
        """The real Jordan form in which a repeated pole has up to `chains` blocks, and each pole's place in its block.

        The links within a block are `1 − |pole|`, not 1, so that they stay in scale however fast the sampling.
        """
        xp, size, rank = namespace(self, chains), len(self.poles), _count_earlier(self.same)
        links = self.same & (rank[:, None] == rank - chains)
        turns = np.arange(size)[:, None] == self.partner
        magnitudes = xp.where(self.poles == 0, 0, abs(xp.where(self.poles == 0, 1, self.poles)))
        return xp.diag(self.poles.real) + turns * self.poles.imag + links * (1 - magnitudes), rank // chains

    def to_real(self, vectors: Any) -> Matrix:
        """Complex eigenvectors, one for each listed pole, as a basis for `jordan`: `Re v ± Im v` for a pair."""
        xp, place = namespace(self, vectors), np.arange(len(self.poles))
        first = vectors[:, self.source[xp.minimum(place, self.partner)]]
        return first.real + xp.sign(self.partner - place).astype(first.real.dtype) * first.imag


def _count_earlier(same: Any) -> Any:
    return namespace(same).tril(same, -1).sum(axis=1)


def _match(first: Any, second: Any) -> Any:
    return abs(first[:, None] - second) < 100 * epsilon(first)


@portable
def _complete(listed: Any, size: int) -> WantedPoles:
    """Put each conjugate that is not listed just after its pole."""
    xp = namespace(listed)
    listed = xp.where(abs(listed.imag) < 100 * epsilon(listed), listed.real, listed)
    lacking = _count_earlier(_match(listed, listed)) >= _match(listed, listed.conj()).sum(axis=1)
    present = xp.stack([xp.ones_like(lacking), lacking], axis=1).ravel()
    chosen = xp.argsort(~present, stable=True)[np.arange(size) % len(present)]
    source, implied = chosen // 2, chosen % 2 == 1
    poles = xp.where(implied, listed[source].conj(), listed[source])
    same = _match(poles, poles)
    rank = _count_earlier(same)
    partner = xp.argmax(_match(poles, poles.conj()) & (rank[:, None] == rank), axis=1)
    return WantedPoles(poles, source, partner, same, present.sum())


def check_poles(poles: Any, size: int, dtype: Any, whose: str) -> WantedPoles:
    """The spectrum of `size` poles that a list stands for. `whose` names what needs them."""
    listed = as_numbers(poles, "poles").astype(complex_type(dtype))
    if listed.ndim > 1 or not listed.size:
        raise InputError(f"poles must be a list of numbers, but has shape {listed.shape}.")
    if size > MAX_PLACED:
        raise InputError(f"Placing {size} poles is over the limit of {MAX_PLACED}. Ask for a decay rate instead.")
    spectrum = _complete(listed.reshape(-1), size)
    if is_traced(listed):
        return spectrum
    if not np.all(np.abs(listed) < 1):
        raise InputError(
            "poles are points of the z-plane, and must lie inside the unit circle. For a continuous-time pole s, "
            "pass exp(s * dt)."
        )
    if spectrum.count != size:
        raise InputError(
            f"{whose} needs {size} poles, but these come to {spectrum.count} with their conjugates. List one for each "
            "state; a complex pole counts twice, and a pole may be repeated."
        )
    return spectrum
