"""The model as the fit sees it: a one-step predictor, and the directions in which that can move.

The predictor is `x₊ = F x + G z`, `ŷ = C x + D u`. Its drive `z` is `u`, so that `F = A` and `ŷ` is a simulation; or,
with an observer, `[u; y]`, and then `F = A − K C` and `G = [B − K D, K]`.

A step adds `L C` to `F`, and changes `G`, `D` and, with several outputs, `C`. With one output this is linear in the
transfer function's coefficients, without the ill conditioning of a companion form. With several it also spans some
mere changes of coordinates, which do no harm.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsylv.core import epsilon, namespace
from jaxsylv.linalg import AnyArray, Matrix, solve, solve_each
from jaxsylv.systems import Matrices

from ._problem import Choices


def to_predictor(plant: Matrices, K: Any = None) -> Matrices:
    """The predictor of a plant, with the observer gain `K` if there is one."""
    A, B, C, D = plant
    return plant if K is None else Matrices(A - K @ C, np.hstack([B - K @ D, K]), C, D)


def to_plant(predictor: Matrices) -> Matrices:
    """The plant that a predictor stands for."""
    F, G, C, D = predictor
    inputs = D.shape[-1]
    K = G[..., inputs:]
    return Matrices(F + K @ C, G[..., :inputs] + K @ D, C, D) if K.size else predictor


def stack_parameters(of_state: AnyArray, of_C: Any, of_D: AnyArray, choices: Choices) -> AnyArray:
    """One axis of parameters, from arrays whose first two axes are those of `[G L]ᵀ`, of `C` and of `Dᵀ`."""
    parts = [of_state, *([of_C] if of_D.shape[1] > 1 else []), of_D[np.flatnonzero(choices.feedthrough)]]
    return namespace(parts).concatenate(
        [part.reshape(part.shape[0] * part.shape[1], *part.shape[2:]) for part in parts]
    )


def move(predictor: Matrices, step: Float[AnyArray, "... parameters"], choices: Choices) -> Matrices:
    """The predictor after a step, or a batch of them."""
    F, G, C, D = predictor
    (states, drives), outputs, batch = G.shape, len(C), step.shape[:-1]
    direct = np.eye(D.shape[1], dtype=D.dtype)[np.flatnonzero(choices.feedthrough)]
    edges = np.cumsum([G.size, C.size, C.size * (outputs > 1)])
    of_G, L, of_C, of_D = namespace(step).split(step, edges, axis=-1)
    return Matrices(
        F + L.reshape(*batch, outputs, states).mT @ C,
        G + of_G.reshape(*batch, drives, states).mT,
        C + (of_C.reshape(*batch, outputs, states) if outputs > 1 else 0 * L[..., None, :]),
        D + of_D.reshape(*batch, len(direct), outputs).mT @ direct,
    )


def stack_sensitivities(through_state: AnyArray, states: Any, u: AnyArray, choices: Choices) -> AnyArray:
    """The derivative of `ŷ`, `(parameters, outputs, time)`, given that for `[G L]ᵀ`.

    `C` and `D` act at once: the derivative for an entry is a state or an input, on that entry's output alone.
    """
    own = np.eye(through_state.shape[2], dtype=u.dtype)[..., None]
    of_C = None if states is None else own[:, None] * states[:, None]
    return stack_parameters(through_state, of_C, own * u[:, None, None], choices)


def linearise_response(
    predictor: Matrices, nodes: AnyArray, drives: Matrix, choices: Choices
) -> tuple[AnyArray, AnyArray]:
    """The steady `ŷ` under each column of `drives` at each node, `(outputs, nodes, columns)`, and its derivative."""
    xp, (F, G, C, D) = namespace(predictor, nodes, drives), predictor
    identity, shape = np.eye(len(F), dtype=F.dtype), (len(C), len(nodes), drives.shape[1])
    shifted = nodes[:, None, None] * identity - F
    resolvents = solve_each(shifted, xp.broadcast_to(identity, shifted.shape))
    states, z = (resolvents @ (G @ drives)).swapaxes(0, 1).reshape(len(F), -1), xp.tile(drives, len(nodes))
    columns = xp.repeat((C @ resolvents).T, drives.shape[1], axis=2)
    through_state = xp.vstack([z, C @ states])[:, None, None] * columns
    derivative = stack_sensitivities(through_state, states, z[: D.shape[1]], choices)
    return (C @ states + D @ z[: D.shape[1]]).reshape(shape), derivative.reshape(-1, *shape)


def _drive_steadily(predictor: Matrices, dc_gain: Matrix) -> Matrix:
    """The drive under a unit constant on each input in turn, with `y` as `dc_gain` has it."""
    return namespace(dc_gain).vstack([np.eye(dc_gain.shape[1], dtype=dc_gain.dtype), dc_gain])[: predictor.B.shape[1]]


def impose_gain(predictor: Matrices, dc_gain: Matrix | None) -> Matrices:
    """The predictor with this steady-state gain, by the least change of its input matrix."""
    if dc_gain is None:
        return predictor
    F, G, C, D = predictor
    reach = solve(np.eye(len(F), dtype=F.dtype) - F.T, C.T).T
    change = reach.T @ solve(reach @ reach.T, dc_gain - reach @ G @ _drive_steadily(predictor, dc_gain) - D)
    return Matrices(F, G + change @ np.eye(D.shape[1], G.shape[1], dtype=G.dtype), C, D)


def keep_gain(
    steps: Matrix, curvature: Matrix, predictor: Matrices, dc_gain: Matrix | None, choices: Choices
) -> Matrix:
    """The nearest steps, in the metric `curvature`, that leave the steady-state gain alone to first order."""
    if dc_gain is None:
        return steps
    xp, drives = namespace(predictor, dc_gain), _drive_steadily(predictor, dc_gain)
    normals = linearise_response(predictor, np.ones(1, drives.dtype), drives, choices)[1].reshape(len(steps), -1)
    across = solve(curvature, normals)
    coupling = normals.T @ across
    return steps - across @ solve(coupling + epsilon(coupling) * xp.diag(xp.diag(coupling)), normals.T @ steps)
