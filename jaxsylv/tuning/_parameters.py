"""Points as parameters that a gradient can move.

The points are the reciprocals of the eigenvalues of a real matrix made of sections `[[a, s], [c, a]]`, whose
eigenvalues are `a ± √(s c)`. So they stay closed under conjugation, and a pair can split into two real points, or join,
smoothly. Reciprocals are used because good points mirror stable poles, which lie in a bounded disc.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsylv.core import InputError
from jaxsylv.linalg import Matrix
from jaxsylv.reduction import PointStructure


class Parameters(eqx.Module):
    """Displacements from the start, in units of which about one matters. The optimiser sees them as one vector."""

    sections: Float[Array, "sections 2"]
    directions: Float[Array, "inputs order"]
    gain: Float[Array, "order inputs"]


@dataclasses.dataclass(frozen=True)
class _Section:
    values: tuple[complex, ...]
    directions: tuple[np.ndarray, ...]
    pinned: bool
    follows: bool

    @property
    def size(self) -> int:
        return 1 if len(self.values) == 1 and self.values[0].imag == 0 else 2


class PointSections(eqx.Module):
    """The start, and how parameters displace it.

    Attributes:
        start: `(a, s, c)` of each section. One of size 1 has `s = c = 0`.
        units: How far a unit parameter moves each section; zero if it is pinned.
        turning: Which sections stay on the unit circle, where the parameter is an angle.
        placement: The matrix that `a`, `s` and `c` of each section multiply.
        coupling: Links between sections, which keep the pair observable when points coincide.
        steerable: Which columns of `L` may change.
    """

    start: Float[Array, "sections 3"]
    units: Float[Array, " sections"]
    turning: Array
    placement: Float[Array, "sections 3 order order"]
    coupling: Float[Array, "order order"]
    L: Float[Array, "inputs order"]
    steerable: Float[Array, " order"]

    def draw_starts(self, count: int, seed: int) -> np.ndarray:
        """A parameter vector per start: zero for the first, and random points and directions for the others."""
        starts = np.zeros((count, 2 * len(self.units) + 2 * self.L.size), self.L.dtype)
        displaced, draws = self.unpack(starts[1:]), np.random.default_rng(seed)
        for part in (displaced.sections, displaced.directions):
            np.copyto(part, draws.normal(size=part.shape))  # type: ignore[arg-type]
        return starts

    def unpack(self, vector: Any) -> Parameters:
        """Views of the parts of a parameter vector, or of a stack of them."""
        stack, first = vector.shape[:-1], 2 * len(self.units)
        return Parameters(
            vector[..., :first].reshape(*stack, len(self.units), 2),
            vector[..., first : -self.L.size].reshape(*stack, *self.L.shape),
            vector[..., -self.L.size :].reshape(*stack, *self.L.shape[::-1]),
        )

    def entries(self, sections: Any, xp: Any = jnp) -> Any:
        """`(a, s, c)` of each section."""
        a, s, c = self.start.T
        first, second = self.units * sections[..., 0], self.units * sections[..., 1]
        cos, sin = a * xp.cos(first) - s * xp.sin(first), s * xp.cos(first) + a * xp.sin(first)
        return xp.where(
            xp.asarray(self.turning)[:, None],
            xp.stack([cos, sin, -sin], -1),
            xp.stack([a + first, s + 0 * first, c + second], -1),
        )

    def matrices(self, parameters: Parameters, xp: Any = jnp) -> tuple[Matrix, Matrix]:
        """`(S⁻¹, L)`."""
        inverse = xp.tensordot(self.entries(parameters.sections, xp), self.placement, 2) + self.coupling
        return inverse, self.L + 0.3 * self.steerable * parameters.directions

    def points(self, sections: Any) -> np.ndarray:
        """The points, conjugates included, for one setting or a path of them."""
        a, s, c = np.moveaxis(self.entries(sections, np), -1, 0)
        root = np.sqrt((s * c).astype(complex))
        pairs = np.stack([a - root, a + root], axis=-1).reshape(*a.shape[:-1], 2 * len(self.units))
        return 1 / pairs[..., np.column_stack([np.ones(len(self.units), bool), self.start[:, 1] != 0]).ravel()]

    def directions(self, parameters: Parameters) -> np.ndarray:
        """The unit input direction at each of `points`: `L` times that point's eigenvector."""
        inverse, L = (np.asarray(each, float) for each in self.matrices(parameters, np))
        values, vectors = np.linalg.eig(inverse)
        unused, order = list(range(len(values))), []
        for point in self.points(parameters.sections):
            order.append(unused.pop(int(np.argmin(np.abs(values[unused] - 1 / point)))))
        directions = (L @ vectors).T[order] + 0j
        return directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)


def make_sections(
    structure: PointStructure,
    points: np.ndarray,
    directions: np.ndarray,
    pinned: np.ndarray,
    on_circle: bool,
    dtype: Any,
) -> PointSections:
    """Sections for a point, a direction and a pinned flag per chain."""
    if np.any(points == 0):
        raise InputError("A point at z = 0 cannot be tuned. Move it.")
    if on_circle and np.any(np.abs(np.abs(points[~pinned]) - 1) > 1e-6):
        raise InputError(
            "on_circle needs points that start on the unit circle. Make them with points_from_frequencies."
        )
    found, loose = [], []
    for chain, point, direction, fixed in zip(structure.chains, points, directions, pinned, strict=True):
        value = complex(1 / point.real if chain.real else 1 / point)
        fixed = bool(fixed or (on_circle and chain.real))
        copies = [_Section((value,), (direction * (copy == 0),), fixed, copy > 0) for copy in range(chain.length)]
        if chain.real and not fixed and chain.length == 1:
            loose += copies
        else:
            found += copies
    loose.sort(key=lambda section: -section.values[0].real)
    while loose:  # Neighbouring real points share a section, so that they can become a complex pair.
        first = loose.pop(0)
        if loose and loose[0].values != first.values:
            second = loose.pop(0)
            first = _Section(first.values + second.values, first.directions + second.directions, False, False)
        found.append(first)

    order, inputs = structure.order, directions.shape[1]
    start, units, placement = np.zeros((len(found), 3)), np.zeros(len(found)), np.zeros((len(found), 3, order, order))
    coupling, L, steerable = np.zeros((order, order)), np.zeros((inputs, order)), np.zeros(order)
    row = 0
    for index, section in enumerate(found):
        rows, value, direction = np.s_[row : row + section.size], section.values[0], section.directions[0]
        placement[index, 0, rows, rows] = np.eye(section.size)
        if len(section.values) == 2:
            half, other = (value - section.values[1]).real / 2, section.directions[1]
            start[index], L[:, rows] = (
                (value.real - half, half, half),
                np.column_stack([direction + other, direction - other]).real / 2,
            )
        else:
            start[index] = value.real, value.imag, -value.imag
            L[:, rows] = np.column_stack([direction.real, direction.imag])[:, : section.size]
        if section.size == 2:
            placement[index, 1, row, row + 1] = placement[index, 2, row + 1, row] = 1
        gap = abs(1 - abs(value))
        units[index] = 0 if section.pinned else min(gap if gap > 1e-6 else 0.2 * abs(1 - value) + 0.01, 0.3) / 2
        steerable[rows] = inputs > 1 and not section.pinned
        if inputs == 1 and row:
            coupling[row - 1, row] = 0.1
        elif section.follows:
            coupling[row - section.size : row, rows] = 0.1 * np.eye(section.size)
        row += section.size
    L = np.eye(1, order) if inputs == 1 else L
    turning: Any = np.array([on_circle and not section.pinned for section in found])
    arrays: dict[str, Any] = {"start": start, "units": units, "placement": placement, "coupling": coupling, "L": L}
    cast: dict[str, Any] = {name: each.astype(dtype) for name, each in (arrays | {"steerable": steerable}).items()}
    return PointSections(turning=turning, **cast)
