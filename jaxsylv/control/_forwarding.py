"""The steps that every design shares: weights, forwarding, and the last check or certificate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsylv.core import (
    InputError,
    Status,
    as_choice,
    as_decay,
    as_matrix,
    as_real,
    epsilon,
    first_failure,
    held_fixed,
    is_traced,
    namespace,
    replace,
)
from jaxsylv.data import FREE_GROWTH, Compressed
from jaxsylv.linalg import Matrix, cholesky, settle, solve, sylvester_operator, symmetric
from jaxsylv.lmi import METHODS, compiled_step, optimal_gain, robust_gain

from ._relation import Relation
from .robustness._noise_bound import NoiseBound, as_bound

# Under a noise bound, rows are weighted down only once their rounding could rival the noise, since that costs margin.
_HEADROOM = 1e4


class Settings(eqx.Module):
    """The arguments that all designs take, checked."""

    decay: Float[Array, ""]
    state_weight: Matrix | None
    input_weight: Matrix | None
    bound: NoiseBound | None
    method: str = eqx.field(static=True)

    @property
    def headroom(self) -> float:
        """See `compress`."""
        return 1.0 if self.bound is None else _HEADROOM

    def limit_noise(self, data: Compressed) -> Matrix:
        """The bound `Δ` on the Gram matrix of the equation errors, in scaled units."""
        assert self.bound is not None
        layout, scale = data.layout, data.scale[data.layout.inputs :]
        return symmetric(self.bound.delta(data.rows, layout.targets, layout.lag, scale.dtype)) / (
            scale[:, None] * scale
        )

    def weights(self, data: Compressed, states: Any, inputs: Any) -> tuple[Matrix, Matrix]:
        """`(Q, R)` in scaled units, for these channels. The default is the identity in the user's units.

        Channels that differ from the inputs by more than 10⁴ cannot share a unit with them, so the default weights
        those as if they differed by just that.
        """
        xp = namespace(self, data)
        scale = data.scale / xp.exp(xp.mean(xp.log(data.scale[inputs])))
        start = xp.where(xp.isfinite(data.floor), scale / (FREE_GROWTH * self.headroom), scale)
        default = scale * xp.clip(start, 1e-4, 1e4) / start

        def scaled(weight: Matrix | None, channels: Any) -> Matrix:
            if weight is None:
                return xp.diag(default[channels] ** 2)
            return symmetric(weight) * xp.outer(scale[channels], scale[channels])

        Q = scaled(self.state_weight, states)
        # A weight that misses an unstable mode would leave the Riccati equation without a stabilising solution.
        return Q + epsilon(Q) ** 0.75 * xp.diag(default[states] ** 2), scaled(self.input_weight, inputs)


def check_settings(
    dtype: Any,
    states: int,
    inputs: int,
    decay: Any,
    state_weight: Any,
    input_weight: Any,
    method: str | None,
    bound: Any,
) -> Settings:
    """Check the shared arguments."""
    if bound is not None and method == "riccati":
        raise InputError('A certificate comes from an LMI, so method="riccati" does not apply. Leave method out.')
    # Under a bound, the nominal gain only sets the coordinates of the robust LMI.
    method = "riccati" if method is None or bound is not None else as_choice(method, "method", METHODS)
    Q, R = (
        _as_weight(state_weight, "state_weight", states, dtype, 0),
        _as_weight(input_weight, "input_weight", inputs, dtype, 1),
    )
    return Settings(as_decay(1 if decay is None else decay, dtype), Q, R, as_bound(bound, dtype), method)


def _as_weight(value: Any, name: str, size: int, dtype: Any, definite: int) -> Matrix | None:
    if value is None:
        return None
    array = as_real(value, name, dtype)
    if array.ndim == 0 or array.shape == (size,):
        array = array * np.eye(size, dtype=dtype)
    array = as_matrix(array, name, (size, size), dtype)
    if not is_traced(array):
        values = np.linalg.eigvalsh(array)
        if not np.allclose(array, array.T, atol=1e-6 * np.abs(array).max()) or not (
            values[0] > 0 if definite else values[0] >= -1e-12 * values[-1]
        ):
            raise InputError(f"{name} must be symmetric and positive {'definite' if definite else 'semidefinite'}.")
    return array


class Stage(NamedTuple):
    """One step of forwarding: `ζ = (this stage's state) − upsilon @ (the earlier states)`, and `v = gain @ ζ`."""

    upsilon: Matrix
    gain: Matrix

    def rescale(self, of_states: Array, of_inputs: Matrix) -> "Stage":
        """The same step for states, all stages' in order, and a column of inputs that are multiplied by these."""
        own, earlier = self.upsilon.shape
        of_earlier, of_own = of_states[:earlier], of_states[earlier : earlier + own]
        return Stage(self.upsilon * of_own[:, None] / of_earlier, self.gain * of_inputs / of_own)


def forward(
    closed: Matrix,
    B: Matrix,
    A: Matrix,
    drive: Matrix,
    direct: Matrix,
    Q: Matrix | None,
    R: Matrix,
    decay: Any,
    method: str,
    urgency: Any = 1.0,
) -> tuple[Stage, Bool[Array, ""], Float[Array, ""]]:
    """Append `z₊ = A z + drive x + direct v` to the stabilised `x₊ = closed x + B v`.

    `A Υ − Υ closed = −drive` decouples `ζ = z − Υ x`, which obeys `ζ₊ = A ζ + (direct − Υ B) v`. Without a weight `Q`,
    that input matrix is taken at unit size, so that a weak link does not make a slow loop, and `ζ` weighs `urgency`.

    Returns the stage, whether its gain is verified, and about how far apart the two spectra are.
    """
    xp, probe = namespace(closed, B, A, drive), np.cos(np.arange(drive.size) ** 2).astype(A.dtype)
    both = solve(sylvester_operator(A, closed), xp.column_stack([-drive.ravel(), probe]))
    upsilon, gap = both[:, 0].reshape(drive.shape), xp.nan_to_num(1 / xp.max(xp.abs(both[:, 1])))
    reach = direct - upsilon @ B
    if Q is None:
        Q = (
            urgency
            * xp.eye(len(A), dtype=A.dtype)
            / (xp.trace(reach @ solve(R, reach.T)) + np.finfo(A.dtype).tiny ** 0.5)
        )
    gain, verified = optimal_gain(A, reach, Q, R, decay, method)
    return Stage(upsilon, gain), verified, gap


def joined(K: Matrix, stage: Stage) -> Matrix:
    """The gain on the earlier states and this stage's."""
    return namespace(K, stage).hstack([K - stage.gain @ stage.upsilon, stage.gain])


class Block(NamedTuple):
    """Where a relation sits in a plant: its error changes `[A B]` by `into @ error @ out_of`."""

    relation: Relation
    into: Any
    out_of: Any
    targets: Any


def sensitivity(A: Matrix, B: Matrix, K: Matrix, blocks: Sequence[Block]) -> Float[Array, ""]:
    """The gain of the loop through the data's estimated error; infinite if the loop is unstable.

    Well under 1, that error cannot destabilise the true plant. An unstabilisable plant can look stabilisable by
    rounding alone, with a huge gain, and this is what exposes it.
    """
    xp = namespace(A, B, K)
    errors = xp.hstack([block.into * block.relation.error for block in blocks])
    stable, total, samples = settle(A + B @ K, errors @ errors.T)
    state_and_input = xp.vstack([xp.eye(len(A), dtype=A.dtype), K])
    seen = xp.vstack([block.relation.inverse @ (block.out_of @ state_and_input) for block in blocks])
    return xp.where(stable, xp.sqrt(xp.abs(xp.sum((seen @ total) * seen)) * xp.sqrt(samples)), np.inf)


def holds(loop_gain: Array, blocks: Sequence[Block]) -> Bool[Array, ""]:
    """Whether a design stands. On noisy data it need only be stable for the estimate, and then carries a warning."""
    return (loop_gain < 1) | (any_set([block.relation.noisy for block in blocks]) & (loop_gain < np.inf))


def any_set(flags: Sequence[Any]) -> Bool[Array, ""]:
    """Whether any flag is set; there may be none."""
    return namespace(flags).asarray(flags, bool).any()


@compiled_step
def certify(
    A: Matrix, B: Matrix, guess: Matrix, blocks: Sequence[Block], data: Compressed, settings: Settings
) -> tuple[Matrix, Array, Array]:
    """A gain for every plant that the bound leaves possible, its margin, and a status."""
    xp, delta = namespace(data), settings.limit_noise(data)
    sets = []
    for block in blocks:
        relation = block.relation
        rounding = 100 * epsilon(A) * (1 + xp.linalg.norm(relation.matrix, axis=1))
        room = delta[block.targets][:, block.targets] * (1 + 1e-6) + xp.diag(rounding**2) - relation.gram
        sets.append((block.into @ cholesky(held_fixed(room)), relation.inverse @ block.out_of))
    consistent = ~any_set([xp.any(xp.isnan(H)) for H, _ in sets])
    K, margin = robust_gain(A, B, sets, guess, settings.decay)
    return K, margin, first_failure((~consistent, Status.BOUND_CONTRADICTED), (~(margin > 0), Status.NO_CERTIFICATE))


class Verdict(NamedTuple):
    """The final gain and the judgement on it.

    Attributes:
        data_status: What is wrong with the data or the solver, if anything. It comes before any other cause.
        failed: Whether the nominal design failed, so that a more particular cause may be named.
        worst: A relation with the worst misfit of any.
        evidence: The fields of a `Design` that justify the status.
    """

    gain: Matrix
    data_status: Array
    failed: Array
    status: Array
    worst: Relation
    evidence: dict[str, Any]


def conclude(
    A: Matrix,
    B: Matrix,
    K: Matrix,
    blocks: Sequence[Block],
    data: Compressed,
    settings: Settings,
    verified: Sequence[Array],
) -> Verdict:
    """Check the whole loop, and replace its gain by a certified one if there is a bound."""
    xp, relations = namespace(A, B, K), [block.relation for block in blocks]
    loop_gain, steps_failed = sensitivity(A, B, K, blocks), any_set([~each for each in verified])
    failed = steps_failed | ~holds(loop_gain, blocks)
    faint = any_set([each.weakest < epsilon(A) ** 0.6 for each in relations])
    data_status = first_failure(
        (~xp.all(xp.isfinite(data.factor)), Status.NOT_FINITE),
        (any_set([each.unexcited for each in relations]) | (failed & faint), Status.NOT_EXCITED),
    )
    status, margin = first_failure((failed, Status.NOT_STABILISABLE)), None
    if settings.method == "lmi":  # The other route tells a plant that has no gain from a solver that found none.
        fixed_A, fixed_B = held_fixed((A, B))
        Q, R = (xp.eye(size, dtype=A.dtype) for size in B.shape)
        other, exists = optimal_gain(fixed_A, fixed_B, Q, R, held_fixed(settings.decay), "riccati")
        lapsed = steps_failed & exists & holds(sensitivity(A, B, other, blocks), blocks)
        data_status = first_failure((data_status != Status.OK, data_status), (lapsed, Status.SOLVER_FAILED))
    if settings.bound is not None:
        K, margin, robust = certify(A, B, K, blocks, data, settings)
        status = xp.where(failed & (robust == Status.NO_CERTIFICATE), status, robust)
        failed, loop_gain = failed & (robust != Status.OK), sensitivity(A, B, K, blocks)
    evidence = {
        "certified": xp.asarray(False) if margin is None else (status == Status.OK) & (data_status == Status.OK),
        "margin": margin,
        "sensitivity": loop_gain,
        "residual": xp.max(xp.stack([each.residual for each in relations])),
        "noisy": any_set([each.noisy for each in relations]),
    }
    worst = replace(relations[0], misfit=xp.max(xp.stack([each.misfit for each in relations])))
    return Verdict(K, data_status, failed, status, worst, evidence)
