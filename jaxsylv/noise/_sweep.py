"""A study repeated over noise levels and record lengths."""

from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsylv.core import InputError, Result, Status, as_count, as_real, deliver
from jaxsylv.data import Record, Records, as_records

from ._model import Noise
from ._monte_carlo import Trials, monte_carlo
from ._study import NoiseStudy, noise_study


class Sweep(Result):
    """Studies on a grid. `mean`, `std`, `failed` and `rms_error` have the leading axes `(levels, lengths)`.

    Attributes:
        rms_error: For moments, the root-mean-square distance from the nominal ones.
        studies: Each study, as `studies[level][length]`.
    """

    levels: Float[Array, " levels"]
    lengths: tuple[int, ...] = eqx.field(static=True)
    mean: Any
    std: Any
    failed: Array
    rms_error: Float[Array, "levels lengths points outputs inputs"] | None
    studies: tuple[tuple[Trials, ...], ...] = eqx.field(repr=False)


def noise_sweep(
    record: Records, study: Any, *, noise: Noise, levels: Any = (1.0,), lengths: Any = None, **options: Any
) -> Sweep:
    """Repeat a study over noise levels and record lengths, with the same random numbers for each.

    Args:
        study: Points, for `noise_study`; or a function of a record, for `monte_carlo`.
        levels: What to multiply `noise` by.
        lengths: How many samples to use from the start of each record; all by default.
        options: Passed on; `trials` and `key` are needed. Samples are not kept unless `keep_samples` says so.
    """
    records = as_records(record)
    longest = max(each.samples for each in records)
    factors = as_real(levels, "levels", float).reshape(-1)
    counts = tuple(
        as_count(each, "Each of lengths", 1, longest) for each in np.ravel(longest if lengths is None else lengths)
    )
    if not isinstance(noise, Noise) or not factors.size or not counts or not np.all((factors > 0) & (factors < np.inf)):
        raise InputError("A sweep needs a Noise, at least one positive level, and at least one length.")
    folder = options.pop("checkpoint", None)

    def run(row: int, column: int) -> Trials:
        cut = [each.window(0, counts[column]) for each in records]
        part = cut[0] if isinstance(record, Record) else cut
        place = None if folder is None else Path(folder) / f"level-{row}-length-{column}"
        settings = {"keep_samples": False, **options, "noise": noise.scaled(factors[row]), "checkpoint": place}
        return monte_carlo(study, part, **settings) if callable(study) else noise_study(part, study, **settings)

    studies = tuple(tuple(run(row, column) for column in range(len(counts))) for row in range(len(factors)))
    flat = [each for row in studies for each in row]

    def grid(name: str) -> Any:
        values = [getattr(each, name) for each in flat]
        return jax.tree.map(
            lambda *leaves: jnp.asarray(leaves).reshape(len(factors), len(counts), *np.shape(leaves[0])), *values
        )

    errors = grid("rms_error") if isinstance(flat[0], NoiseStudy) else None
    status = Status.OK if any(each.ok for each in flat) else flat[0].status
    return deliver(
        Sweep(status, jnp.asarray(factors), counts, grid("mean"), grid("std"), grid("failed"), errors, studies),
        throw=False,
    )
