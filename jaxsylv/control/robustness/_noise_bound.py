"""Bounds on the noise in a record."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxsylv.core import InputError, as_choice, as_matrix, as_real, is_traced, namespace, replace
from jaxsylv.linalg import Matrix


class NoiseBound(eqx.Module):
    """What is known of the noise in a record. A certificate holds if this does.

    Args:
        process: The size, per channel, of the noise added to each next state and to each error.
        measurement: The size, per channel, of the noise on each measured state and error. The inputs must be exact.
        plant_norm: With measurement noise, a prior bound on `‖[A; C]‖₂`, since the plant passes that noise on. For
            error feedback, on the coefficients of the past errors.
        kind: `"gaussian"` takes the sizes for standard deviations of white noise, and holds with probability over
            98%. `"amplitude"` takes them for hard limits on each value.
        gram: In place of all those, a bound `Δ` on the Gram matrix `Σ d dᵀ` of the equation errors `d` on `[x₊; e]`.
    """

    process: Any = 0.0
    measurement: Any = 0.0
    plant_norm: Any = None
    kind: str = eqx.field(static=True, default="gaussian")
    gram: Any = None

    def __check_init__(self) -> None:
        as_choice(self.kind, "kind", ("gaussian", "amplitude"))
        if is_traced(self):
            return
        for name in ("process", "measurement", "plant_norm"):
            size = as_real(0 if getattr(self, name) is None else getattr(self, name), name, float)
            if size.ndim or not 0 <= size < np.inf:
                raise InputError(f"{name} must be one finite number, zero or more. For unequal channels, pass gram.")
        if self.measurement and self.plant_norm is None:
            raise InputError(
                "Measurement noise passes through the plant, so it needs a bound on that: pass plant_norm."
            )
        if (self.gram is None) != bool(self.process or self.measurement):
            raise InputError("Give a NoiseBound either the sizes process and measurement, or else gram.")

    def delta(self, rows: Any, channels: int, lag: int, dtype: Any) -> Matrix:
        """`Δ` for a data matrix with these many rows and explained channels."""
        xp = namespace(self, rows)
        if self.gram is not None:
            return xp.asarray(as_matrix(self.gram, "gram", (channels, channels), dtype))
        # The largest singular value of a Gaussian matrix exceeds √rows + √channels + t with probability exp(−t²/2).
        spread = (
            xp.sqrt(rows + lag) + np.sqrt(channels) + 3.1
            if self.kind == "gaussian"
            else xp.sqrt((rows + lag) * channels)
        )
        passed_on = 1 + np.sqrt(lag) * (0 if self.plant_norm is None else self.plant_norm)
        return xp.asarray((spread * (self.process + passed_on * self.measurement)) ** 2, dtype) * xp.eye(
            channels, dtype=dtype
        )


def as_bound(bound: Any, dtype: Any) -> NoiseBound | None:
    """`bound`, with arrays for leaves so that another size needs no new compilation."""
    if bound is None:
        return None
    if not isinstance(bound, NoiseBound):
        raise InputError(
            "noise_bound must say what kind of bound it is. Pass NoiseBound(process=0.01) for Gaussian noise of that "
            'standard deviation, or add kind="amplitude" for a hard limit.'
        )
    given = {name: getattr(bound, name) for name in ("process", "measurement", "plant_norm", "gram")}
    return replace(bound, **{name: as_real(value, name, dtype) for name, value in given.items() if value is not None})
