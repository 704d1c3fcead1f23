"""A plant fitted to its states, and which of its modes the data cannot tell from unreachable or unobservable ones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxsylv.core import (
    Status,
    complex_type,
    first_failure,
    held_fixed,
    namespace,
    portable,
    repeat_while,
    without_derivative,
)
from jaxsylv.data import Compressed
from jaxsylv.linalg import Matrix, condense, resolvent, solve, solve_each

from ._relation import Relation, relate

# From exact data, an answer is good to this power of the rounding unit, or it is refused: 1e-7 in float64. Its
# estimated error must be smaller by this factor.
EXACT_POWER, SAFETY = 0.4472, 3


class StateFit(NamedTuple):
    """The relation `[x₊; y] ≈ [A B; C D] [x; u]`, the data's status, and whether it is only just excited."""

    relation: Relation
    status: Any
    faint: Any

    def judge(self, failed: Any) -> Any:
        """The status that the data earns. Faint excitation is blamed only if the design `failed`."""
        return first_failure((self.status != Status.OK, self.status), (failed & self.faint, Status.NOT_EXCITED))


@portable
def fit_states(data: Compressed) -> StateFit:
    """The least-squares relation: the one for which the paper's default `G` solves the Sylvester equation."""
    layout = data.layout
    relation = relate(data, np.arange(layout.regressors), np.arange(layout.regressors, layout.width), layout.inputs)
    finite = namespace(data).isfinite(data.factor).all()
    status = first_failure((~finite, Status.NOT_FINITE), (relation.unexcited, Status.NOT_EXCITED))
    return StateFit(relation, status, relation.weakest < np.finfo(data.factor.dtype).eps ** 0.75)


def locate_poles(A: Matrix) -> Any:
    """The eigenvalues. JAX gets them roughly, by Aberth's iteration, which finds those near the unit circle first."""
    if namespace(A) is np:
        return np.linalg.eigvals(np.nan_to_num(A, posinf=0, neginf=0)).astype(complex_type(A.dtype))
    A, identity = lax.stop_gradient(A), jnp.eye(len(A), dtype=A.dtype)

    def step(_: Any, guesses: Array) -> Array:
        pull = jnp.trace(resolvent(A, identity, guesses), axis1=1, axis2=2)
        push = jnp.sum((1 - identity) / (guesses[:, None] - guesses + identity), axis=1)
        return guesses - jnp.nan_to_num(1 / (pull - push), posinf=0, neginf=0)

    start = np.exp(2j * np.pi * (np.arange(len(A)) + 0.3) / len(A)).astype(complex_type(A.dtype))
    return lax.fori_loop(0, 24, step, start)


class Modes(NamedTuple):
    """Each pole of a plant, and whether its mode is hidden as far as the data can tell."""

    poles: Any
    hidden: Any

    def differ(self, wanted: Any, relation: Relation) -> Any:
        """Which poles are, beyond the data's noise, none of those wanted."""
        distances = abs(self.poles[:, None] - wanted).min(axis=1)
        return (distances > relation.residual) & (distances > np.finfo(wanted.dtype).eps ** 0.5)

    def pick(self, among: Any = True) -> Any:
        """The slowest hidden pole among some; NaN if there is none."""
        xp, chosen = namespace(self), self.hidden & among
        return xp.where(chosen.any(), self.poles[xp.argmax(xp.where(chosen, abs(self.poles), -1))], np.nan)


def find_unreachable(relation: Relation) -> Modes:
    """Hautus's test on `[A − λ I, B]`, in standard errors of the relation `x₊ ≈ [A B] [x; u]`."""
    relation = held_fixed(relation)
    matrix, error = relation.matrix, relation.error[:, None]
    slope: Any = np.eye(*matrix.shape, dtype=matrix.dtype)
    pencil = (solve(relation.inverse.T, each.T).T / error for each in (matrix, slope))
    return _test_rank(locate_poles(matrix[:, : len(matrix)]), is_rough(relation), *pencil)


def find_unobservable(relation: Relation, states: int) -> Modes:
    """The same on `[A − λ I; C]`, for the relation `[x₊; y] ≈ [A B; C D] [x; u]`."""
    relation = held_fixed(relation)
    dual, root = relation.matrix[:, :states].T, condense(relation.inverse[:, :states]).T
    slope: Any = np.eye(*dual.shape, dtype=dual.dtype)
    pencil = (solve(root, each / relation.error) for each in (dual, slope))
    return _test_rank(locate_poles(dual[:, :states]), is_rough(relation), *pencil)


def is_rough(relation: Relation) -> Any:
    """Whether the data is less than exact: noisy, or just written with too few digits."""
    return relation.noisy | (relation.misfit > np.finfo(relation.matrix.dtype).eps ** 0.75)


def _test_rank(poles: Any, rough: Any, constant: Matrix, slope: Matrix) -> Modes:
    """Whether the wide `constant − λ slope`, whose entries have unit error, may lose rank near each pole.

    Its least singular value is minimised by turns over the singular vector and over `λ`.
    """
    xp, (rows, columns) = namespace(poles, constant), constant.shape
    ridge = xp.broadcast_to(0.01 * xp.eye(rows, dtype=poles.dtype), (rows, rows, rows))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, poles, vectors, _ = state
        stacked = xp.concatenate([constant.T - poles[:, None, None] * slope.T, ridge], axis=1)
        R = (condense if xp is np else jax.vmap(condense))(stacked)
        vectors = solve_each(R, solve_each(R.conj().swapaxes(1, 2), vectors[..., None]))[..., 0]
        vectors = vectors / xp.linalg.norm(vectors, axis=1, keepdims=True)
        level, rise = vectors @ constant, vectors @ slope
        poles = xp.sum(rise.conj() * level, axis=1) / xp.sum(abs(rise) ** 2, axis=1)
        return count + 1, poles, vectors, xp.linalg.norm(level - poles[:, None] * rise, axis=1)

    start = xp.asarray(np.cos(np.arange(rows * rows) ** 2).reshape(rows, rows), poles.dtype)
    _, poles, _, least = repeat_while(lambda state: state[0] < 8, step, (0, poles, start, abs(poles)))
    # On exact data the unit is only a rounding level, which the true error can exceed by orders of magnitude.
    return Modes(poles, least < xp.where(rough, 3 + (columns - rows) ** 0.5, np.finfo(poles.dtype).eps ** -0.25))


def refuse_slope(pole: Any, relation: Relation) -> Any:
    """A hidden mode's pole for a result. It was found on fixed values, and must not pass for a constant."""
    message = "The pole of a hidden mode comes from a rank test, and has no derivative. Differentiate plant.poles()."
    return without_derivative(pole + 0 * relation.matrix[0, 0], message)


def name_mode(pole: Any) -> str:
    """A mode, for a message."""
    pole = complex(pole)
    return f"mode at z = {pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}i" if abs(pole.imag) > 1e-6 else "")
