"""A model as a sum of first- and second-order sections, each with its own input and output directions.

A section has the states of `A = w [[0, 1], [−1, −2ζ]]`, and the response `C (low J + band I) B`, where

    low = w² / d,   band = w s / d,   d = s² + 2ζ w s + w²,   J = [[2ζ, 1], [−1, 0]].

So a pole costs one state however many channels it shows in, and a complex pair can part into two real poles. A
first-order section is the second state alone, with `2ζ = 1`, `low = 0` and `band = w / (s + w)`. Parameters move the
logarithms of `w` and `ζ`, so no pole crosses the axis; an unstable section has a negative `w`.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxsylv.core import namespace, replace
from jaxsylv.linalg import AnyArray
from jaxsylv.systems import Matrices

# Real poles share a section if they are within this ratio, and are driven from much the same input direction.
_NEIGHBOURS, _ALIGNED = 30.0, 0.7


class ResponseMode(NamedTuple):
    """A real pole or the upper one of a pair, and the unit input direction that drives it."""

    pole: complex
    direction: np.ndarray

    @property
    def states(self) -> int:
        """One or two."""
        return 2 if self.pole.imag else 1


class Sections(eqx.Module):
    """The poles and input directions of a model. Given those, the rest of it is a linear problem."""

    frequency: Float[AnyArray, " sections"]
    damping: Float[AnyArray, " sections"]
    B: Float[AnyArray, "sections 2 inputs"]
    orders: tuple[int, ...] = eqx.field(static=True)

    @property
    def paired(self) -> np.ndarray:
        """Which sections are of second order."""
        return np.array(self.orders) == 2

    @property
    def states(self) -> np.ndarray:
        """The places of the states that exist, among two for each section."""
        return np.array([2 * index + each for index, order in enumerate(self.orders) for each in range(2 - order, 2)])

    def evaluate(self, s: AnyArray) -> tuple[AnyArray, AnyArray]:
        """`low` and `band`, each `(points, sections)`."""
        xp, x = namespace(self.frequency, s), s[:, None] / self.frequency
        paired = self.paired
        inverse = 1 / xp.where(paired, 1 + x * (x + 2 * self.damping), 1 + x)
        return inverse * paired, xp.where(paired, x * inverse, inverse)

    def turn(self, columns: AnyArray) -> AnyArray:
        """`J` times each section's columns, `(sections, 2, any)`."""
        first, second = columns[:, 0], columns[:, 1]
        return namespace(self.damping, columns).stack([2 * self.damping[:, None] * first + second, -first], axis=1)

    def realise(self, C: Float[AnyArray, "outputs states"], D: AnyArray) -> Matrices:
        """The state-space form."""
        xp, states, dtype = namespace(self, C), self.states, self.frequency.dtype
        rates, root = xp.repeat(self.frequency, 2), xp.repeat(xp.sqrt(xp.abs(self.frequency)), 2)
        identity = np.eye(len(self.orders), dtype=dtype)
        rotation = np.kron(identity, np.array([[0, 1], [-1, 0]], dtype))
        friction = xp.kron(xp.diag(2 * self.damping), np.array([[0, 0], [0, 1]], dtype))
        A, B = rates[:, None] * (rotation - friction), (rates / root)[:, None] * self.B.reshape(len(rates), -1)
        return Matrices(A[states][:, states], B[states], C * root[states], D)

    def list_modes(self) -> list[ResponseMode]:
        """The modes of concrete sections, in their order."""
        modes = []
        for w, zeta, B, order in zip(self.frequency, self.damping, self.B, self.orders, strict=True):
            if order == 1:
                modes.append(make_mode(-w, B[1]))
                continue
            fast = -zeta - np.sqrt(zeta**2 - 1 + 0j)
            roots = [fast.conjugate() if w > 0 else fast] if fast.imag else [1 / fast, fast]
            modes += [make_mode(w * root, B[0] - root * B[1]) for root in roots]
        return modes


def make_mode(pole: complex, direction: np.ndarray) -> ResponseMode:
    """A mode whose direction is as nearly real as it can be made, and wholly so for a real pole."""
    direction = direction if np.any(direction) else np.ones(len(direction))
    direction = direction * np.exp(-0.5j * np.angle(np.sum(direction**2)))
    direction = direction if np.imag(pole) else direction.real
    return ResponseMode(complex(pole), direction / np.linalg.norm(direction))


def make_sections(modes: list[ResponseMode], pair: bool = True) -> Sections:
    """Sections with these modes. With `pair`, neighbouring real poles share one, so that they can turn complex."""
    groups = _pair_neighbours(modes) if pair else [(each,) for each in modes]
    frequency, damping, B = map(np.array, zip(*(_describe_section(*group) for group in groups), strict=True))
    orders = tuple(sum(mode.states for mode in group) for group in groups)
    return Sections(frequency, damping, B / np.linalg.norm(B, axis=(1, 2), keepdims=True), orders)


def _pair_neighbours(modes: list[ResponseMode]) -> list[tuple[ResponseMode, ...]]:
    groups: list[tuple[ResponseMode, ...]] = [(each,) for each in modes if each.states == 2]
    loose = dict(enumerate(each for each in modes if each.states == 1))
    ratios = [
        (loose[one].pole.real / loose[other].pole.real, one, other)
        for one in loose
        for other in loose
        if one != other and abs(loose[one].direction @ loose[other].direction) > _ALIGNED
    ]
    for ratio, one, other in sorted(ratios):
        if 1 <= ratio < _NEIGHBOURS and one in loose and other in loose:
            groups.append((loose.pop(one), loose.pop(other)))
    return groups + [(each,) for each in loose.values()]


def _describe_section(mode: ResponseMode, partner: ResponseMode | None = None) -> tuple[float, float, np.ndarray]:
    """`(w, ζ, B)`. The eigenvector of a pole `w μ` is `(1, μ)`, and `B` sums those times the modes' directions."""
    pole, direction = mode
    if partner is not None:
        w = -np.sign(pole.real) * np.sqrt(pole.real * partner.pole.real)
        root, other = max(pole.real / w, -1e8) * (1 + 1e-8), partner.direction * np.sign(direction @ partner.direction)
        return w, -(root + 1 / root) / 2, np.outer([1, root], direction) - np.outer([1, 1 / root], other)
    if mode.states == 1:
        return -pole.real, 0.5, np.outer([0, 1], direction)
    w = -np.sign(pole.real) * abs(pole)
    return w, -pole.real / w, np.outer([1, pole / w], direction).imag


class Chart(eqx.Module):
    """Coordinates for the sections near some `origin`: `log w`, then `log ζ` of the pairs, then `B`.

    Attributes:
        steering: How each of the last kind moves `B`. Moves that `C` could undo are left out; with one input, all are.
    """

    origin: Sections
    steering: Float[AnyArray, "inputs two_per_section directions"]

    @classmethod
    def around(cls, sections: Sections) -> "Chart":
        """For concrete sections."""
        count, _, inputs = sections.B.shape
        if inputs == 1:
            return cls(sections, np.zeros((1, 2 * count, 0)))
        blocks = []
        for B, turned, order in zip(sections.B, sections.turn(sections.B), sections.orders, strict=True):
            idle = [B.ravel(), turned.ravel()] if order == 2 else [B.ravel(), *np.eye(inputs, 2 * inputs)]
            blocks.append(np.linalg.svd(np.array(idle))[2][len(idle) :].T)
        return cls(sections, scipy.linalg.block_diag(*blocks).reshape(2 * count, inputs, -1).swapaxes(0, 1))

    @property
    def poles(self) -> int:
        """How many of the coordinates move poles: one for each state."""
        return sum(self.origin.orders)

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.poles + self.steering.shape[-1]

    def locate(self, point: Any) -> Sections:
        """The sections at these coordinates. Any further ones are ignored."""
        xp, origin, count = namespace(point, self.steering), self.origin, len(self.origin.orders)
        own = np.eye(count, dtype=point.dtype)[:, origin.paired]
        return replace(
            origin,
            frequency=origin.frequency * xp.exp(point[:count]),
            damping=origin.damping * xp.exp(own @ point[count : self.poles]),
            B=origin.B + (self.steering @ point[self.poles : self.size]).T.reshape(origin.B.shape),
        )
