"""What a compressed record says about one block of a plant, and how firmly."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsylv.core import Matrix, column_norms, epsilon, known, one_thread, replace, solve_upper
from jaxsylv.data import (
    Compressed,
    Layout,
    Record,
    falls_short,
    lag_too_short,
    longest_lag,
    mode_basis,
    profile_lags,
    regress,
    rounding_level,
)


class Relation(eqx.Module):
    """`targets ≈ matrix @ regressors`, in scaled units.

    The plants that leave a residual with Gram matrix under `Δ` are `matrix + (Δ − gram)^½ Θ inverse`, for `‖Θ‖ ≤ 1`.

    Attributes:
        gram: The residual's Gram matrix.
        error: Per target, the standard deviation of one row's residual, with rounding as its floor.
        misfit: The worst residual, relative to its signal's size with any offset.
        residual: The same, relative to the size that is left once the exosystem's signals are removed.
        dither: The least share of an input that the other regressors do not explain.
    """

    matrix: Float[Array, "targets regressors"]
    inverse: Float[Array, "regressors regressors"]
    gram: Float[Array, "targets targets"]
    error: Float[Array, " targets"]
    misfit: Float[Array, ""]
    residual: Float[Array, ""]
    dither: Float[Array, ""]

    @property
    def noisy(self) -> Bool[Array, ""]:
        """Whether the residual is visibly more than rounding."""
        return self.misfit > max(epsilon(self.matrix) ** 0.5, 1e3 * epsilon(self.matrix))

    @property
    def weakest(self) -> Float[Array, ""]:
        """About the least singular value of the regressors."""
        return 1 / jnp.max(jnp.abs(self.inverse))

    @property
    def unexcited(self) -> Bool[Array, ""]:
        """Whether the regressors are dependent, or an input follows the others to within the noise."""
        return (self.weakest < 30 * epsilon(self.matrix)) | (
            self.noisy & (self.dither < jnp.minimum(0.02, 3 * self.residual))
        )


def relate(data: Compressed, regressors: np.ndarray, targets: np.ndarray, inputs: int) -> Relation:
    """Regress some columns on others, of which the last `inputs` are the inputs."""
    count, columns = len(regressors), data.factor[:, np.r_[regressors, targets]]
    theta, R = regress(columns, count)
    leftover, sizes = R[count:, count:], lax.stop_gradient(column_norms(columns)) + epsilon(R)
    inverse = solve_upper(R[:count, :count], jnp.eye(count, dtype=R.dtype)).T
    norms, spare = column_norms(leftover), data.spare + data.layout.regressors - count
    error = jnp.maximum(norms / jnp.sqrt(jnp.maximum(spare, 1)), rounding_level(lax.stop_gradient(theta)))
    dither = jnp.min(1 / (column_norms(inverse) * sizes[:count])[count - inputs :], initial=1.0)
    return Relation(
        theta.T, inverse, leftover.T @ leftover, error, jnp.max(norms), jnp.max(norms / sizes[count:]), dither
    )


def hidden_signals(records: Sequence[Record], layout: Layout, modes: np.ndarray) -> tuple[Matrix, ...]:
    """Each experiment's basis of the signals that `modes` generates."""
    bases: Any = (mode_basis(modes, layout.rows(record)).astype(record.u.dtype) for record in records)
    return tuple(bases)


def predictable(records: Sequence[Record], layout: Layout, misfit: Array, floor: Array) -> Any:
    """Whether a longer memory of the same signals leaves far less than `misfit`, which is then not noise."""
    values = known((records, misfit))
    if values is not None and not values[1] > epsilon(misfit) ** 0.5:
        return np.False_
    xp: Any = jnp if values is None else np
    flat = []
    for record in records if values is None else values[0]:
        signals = layout.signals(record, xp)[: record.samples]
        names = {"output_names": ("",) * layout.targets, "state_names": ()}
        flat.append(replace(record, u=signals[:, : layout.inputs], y=signals[:, layout.inputs :], x=None, **names))
    probe = Layout(layout.inputs, layout.targets)
    if values is not None and not np.isfinite(known(floor)).any():
        if probe.missing(flat, 1) > 0:
            return np.False_
        with one_thread():
            profile = profile_lags(flat)
        return falls_short(np.asarray(values[1]), profile.residuals[profile.best], epsilon(misfit))
    lag = min(5 if layout.states else layout.lag + 12, longest_lag(flat, probe, True, 2))
    if lag <= layout.lag:
        return np.False_
    return lag_too_short(tuple(flat), Layout(layout.inputs, layout.targets, lag=lag), misfit, floor)
