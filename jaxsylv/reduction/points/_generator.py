"""The signal generator `(S, L)` of a set of points, in real Jordan form, and better coordinates for it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import MAX_ORDER, InputError, as_numbers, held_fixed, known, namespace
from jaxsylv.linalg import Matrix, column_norms, solve_upper, triangle
from jaxsylv.systems import resolve

_SAME = 1e-12


@dataclasses.dataclass(frozen=True)
class Chain:
    """One Jordan block: `length` moments at `points[index]`, along one direction.

    A complex one implies its conjugate.
    """

    index: int
    length: int
    real: bool


@dataclasses.dataclass(frozen=True)
class PointStructure:
    """What is static about a list of points: which are real, which repeat, and so which moments are needed.

    Attributes:
        asked: The points to ask `moments` for, as indices into the list.
        answers: For each moment of each chain, its place among those.
    """

    chains: tuple[Chain, ...]
    asked: tuple[int, ...]
    answers: tuple[int, ...]

    @property
    def order(self) -> int:
        """The size of `S`."""
        return sum(chain.length * (2 - chain.real) for chain in self.chains)

    @property
    def depth(self) -> int:
        """The longest chain."""
        return max(chain.length for chain in self.chains)

    @property
    def heads(self) -> np.ndarray:
        """Each chain's place in the list of points."""
        return np.array([chain.index for chain in self.chains])

    @property
    def first_answers(self) -> np.ndarray:
        """The place of each chain's zeroth moment among those asked for."""
        return np.array(self.answers)[np.cumsum([0, *(chain.length for chain in self.chains[:-1])])]

    @property
    def real(self) -> np.ndarray:
        """Which chains are at real points."""
        return np.array([chain.real for chain in self.chains])

    def spread(self, per_chain: Any) -> Any:
        """A value per chain, repeated for each of its moments."""
        return per_chain[np.repeat(np.arange(len(self.chains)), [chain.length for chain in self.chains])]

    def real_columns(self, columns: Any, xp: Any = jnp) -> Any:
        """Complex columns, one per moment, as real ones: `[Re, Im]` in a complex chain and `Re` in a real one."""
        real = self.spread(self.real)
        keep = np.flatnonzero(np.column_stack([np.ones_like(real), ~real]))
        return xp.stack([columns.real, columns.imag], axis=-1).reshape(len(columns), -1)[:, keep]

    def closed(self, per_chain: Any, xp: Any = jnp) -> Any:
        """A value per chain, listed once for each eigenvalue of `S`: conjugates and repeats included."""
        rows = [
            place + copy * len(self.chains)
            for place, chain in enumerate(self.chains)
            for _ in range(chain.length)
            for copy in range(2 - chain.real)
        ]
        return xp.concatenate([per_chain, per_chain.conj()])[np.array(rows)]

    def generator(self, points: Any, directions: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """`(S, L)` from a point and a direction per chain.

        A chain's complex block is `z I − N`, with ones above the diagonal of `N`, so the columns of `C Π + D L` are the
        moments `η_k` times the direction. In real form, `a + ib` becomes `[[a, b], [−b, a]]`.
        """
        starts = np.concatenate([np.arange(chain.length) == 0 for chain in self.chains])
        block = xp.diag(self.spread(points)) - np.diag(~starts[1:], 1).astype(points.dtype)
        identity = xp.eye(len(block), dtype=points.dtype)
        basis = self.real_columns(identity, xp) + 1j * self.real_columns(1j * identity, xp)
        S = self.real_columns(basis.T @ block, xp)
        return S, self.real_columns(self.spread(directions).T * starts, xp)


def group_points(points: Any, directions: Any = None, like: Any = None) -> PointStructure:
    """Group a list of points into chains. Conjugates are implied, and not doubled if listed.

    The same point with another direction starts another chain. Points traced by `jit` or `vmap` have no values to go
    by: they are taken to be arranged `like` some concrete ones, or else to be distinct, and real only if their type is.
    """
    values = known(points) if like is None else as_numbers(like, "like").reshape(-1)
    if values is None:
        values = (2 + np.arange(points.size)) * (1 + 1j if jnp.iscomplexobj(points) else 1)
    values = np.asarray(values, complex).reshape(-1)
    if len(values) != np.size(points) or len(values) > MAX_ORDER:
        raise InputError(f"There must be at most {MAX_ORDER} points, and as many in `like` as in `points`.")
    vectors = np.ones((len(values), 1)) if known(directions) is None else np.asarray(known(directions), complex)
    vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    tolerance = max(_SAME, 10 * float(np.finfo(getattr(points, "dtype", float)).eps))
    real = np.abs(values.imag) <= tolerance * np.abs(values)
    lower = (values.imag < 0) & ~real
    upper, vectors = np.where(lower, values.conj(), values), np.where(lower[:, None], vectors.conj(), vectors)
    same_point = np.abs(upper[:, None] - upper) <= tolerance * np.abs(upper)
    same = same_point & (np.abs(vectors @ vectors.conj().T) > 1 - 1e3 * tolerance)
    chains = [
        Chain(int(index), int(max(np.sum(same[index] & lower), np.sum(same[index] & ~lower))), bool(real[index]))
        for index in np.unique(np.argmax(same, axis=1))
    ]
    asked: list[int] = []
    answers: list[int] = []
    for chain in chains:
        # Chains at the very same value share moments, since listing it again would ask for the next one.
        shared = [place for place, index in enumerate(asked) if values[index] == values[chain.index]]
        extra = max(chain.length - len(shared), 0)
        answers += [*shared, *range(len(asked), len(asked) + extra)][: chain.length]
        asked += [chain.index] * extra
    structure = PointStructure(tuple(chains), tuple(asked), tuple(answers))
    if structure.order > MAX_ORDER:
        raise InputError(f"These points give order {structure.order}, over the limit of {MAX_ORDER}. Use fewer.")
    return structure


def as_directions(directions: Any, points: Any, channels: int, name: str = "directions") -> Any:
    """A nonzero complex direction per point, or `None`."""
    if directions is None:
        return None
    array = as_numbers(directions, name).astype(points.dtype)
    if array.shape != (len(points), channels):
        raise InputError(f"{name} has shape {array.shape}, but must be {(len(points), channels)}: a row per point.")
    values = known(array)
    if values is not None and not (np.isfinite(values).all() and np.any(np.asarray(values) != 0, axis=1).all()):
        raise InputError(f"Each row of {name} must be finite and not zero.")
    return array


def normalised(directions: Complex[Array, "chains channels"], real: Any) -> Complex[Array, "chains channels"]:
    """Unit directions; those of real points are turned to be real."""
    xp = namespace(directions, real)
    square = xp.where(real, xp.sum(directions**2, axis=1), 1)
    turned = directions / xp.sqrt(square / xp.abs(square))[:, None]
    directions = xp.where(real[:, None], turned.real, directions)
    return directions / column_norms(directions.T)[:, None]


def dominant_directions(gains: Complex[Array, "chains outputs inputs"]) -> Complex[Array, "chains inputs"]:
    """The input direction that each gain amplifies most, by power iteration, whose derivative is always finite."""
    xp, inputs = namespace(gains), gains.shape[2]
    start = xp.broadcast_to(np.sqrt(np.arange(1, inputs + 1)).astype(gains.dtype), (len(gains), inputs))
    if inputs == 1:
        return start
    square = gains.conj().mT @ gains
    square = square / (xp.trace(square, axis1=1, axis2=2) + np.finfo(gains.dtype).tiny)[:, None, None]
    power = xp.linalg.matrix_power(square + 1e-3 * xp.eye(inputs, dtype=gains.dtype), 8)
    return xp.einsum("cij,cj->ci", power, start)


def whiten(
    S: Matrix, L: Matrix, nodes: Complex[Array, " nodes"], weights: Float[Array, " nodes"]
) -> tuple[Matrix, Matrix, Matrix]:
    """`(T S T⁻¹, L T⁻¹, T⁻¹)` such that the entries of `L (zI − S)⁻¹` become nearly orthonormal functions.

    Nearby points make the Jordan form ill conditioned, and a Riccati equation would square that.
    """
    xp, step = namespace(S, L, nodes, weights), max(len(nodes) // max(128, 2 * len(S)), 1)
    responses = resolve(S, L, 0.997 * held_fixed(nodes[::step])) * xp.sqrt(step * weights[::step])[:, None, None]
    responses = responses.reshape(-1, len(S))
    T = triangle(xp.vstack([responses.real, responses.imag]))
    T = T * xp.sign(xp.diag(T))[:, None]
    back = solve_upper(T, xp.eye(len(S), dtype=S.dtype))
    return solve_upper(T, (T @ S).T, transposed=True).T, L @ back, back
