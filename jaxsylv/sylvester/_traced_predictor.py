"""The predictor of a traced record: from its Gram matrix if the noise allows, and otherwise by QR.

A Gram matrix squares the condition number. Noise keeps that number small, and the Cholesky factor shows whether it has.
So each trial of a study decides for itself, whatever the record that the study started from.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsylv.core import epsilon, fall_back, held_fixed, hot_kernel, is_traced, replace
from jaxsylv.data import Compressed, Layout, Record, factor_gram, growth_floor, lagged_gram, regress_gram
from jaxsylv.linalg import Matrix, cholesky, condense, power_of_two

from ._predictor import Predictor, fit_predictor

# The most that rounding in the Gram matrix may move the answer, as a share of what the noise does.
_ROUNDING_SHARE = 1e-3


def fit_traced_predictor(records: tuple[Record, ...], layout: Layout, offsets: bool) -> Predictor:
    """`fit_predictor` of traced records, to a small share of its standard errors."""
    usable = [layout.usable(each) for each in records]
    if layout.older or is_traced(usable):
        return fit_predictor(records, layout, offsets)
    dropped = tuple(np.flatnonzero([] if each is None else ~np.asarray(each)) for each in usable)
    return _fit_either_way(records, layout, offsets, dropped)


@hot_kernel
def _fit_either_way(records: tuple[Record, ...], layout: Layout, offsets: bool, dropped: tuple[Any, ...]) -> Predictor:
    experiments = [layout.signals(each, jnp) for each in records]
    quick, accurate = _fit_by_gram(experiments, layout, offsets, dropped)
    # A record that blows up has its rows weighted, which a Toeplitz matrix cannot do.
    blown_up = jnp.isfinite(growth_floor(held_fixed(experiments), layout.inputs)).any()
    return fall_back(~accurate | blown_up, quick, lambda: _fit_by_qr(records, layout, offsets))


def _fit_by_qr(records: tuple[Record, ...], layout: Layout, offsets: bool) -> Predictor:
    """The usual predictor, in the shapes that the Gram matrix gives."""
    predictor = fit_predictor(records, layout, offsets)
    data = replace(predictor.data, factor=predictor.triangle)
    return replace(predictor, data=data, leftover=condense(predictor.leftover))


def _fit_by_gram(
    experiments: list[Matrix], layout: Layout, offsets: bool, dropped: tuple[Any, ...]
) -> tuple[Predictor, Bool[Array, ""]]:
    """The predictor, and whether it is accurate. It is finite even if not."""
    channel, count, inputs = layout.columns[0], layout.regressors, layout.input_columns
    centred, energy, scale = _centre(experiments, offsets)
    grams = (lagged_gram(each, layout, offsets, rows) for each, rows in zip(centred, dropped, strict=True))
    gram = sum(grams) * jnp.outer(1 / scale[channel], 1 / scale[channel])

    counts = [len(each) - layout.lag - len(rows) for each, rows in zip(experiments, dropped, strict=True)]
    rows, spare = sum(counts), max(sum(counts) - offsets * np.count_nonzero(counts) - count, 0)
    # Rounding is relative to a channel's whole energy, and the least pivot is the noise that it competes with.
    rounding = epsilon(gram) * (max(rows, 1) * layout.width) ** 0.5 * (energy / scale**2)[channel] / _ROUNDING_SHARE
    underflows = jnp.min(energy) <= np.finfo(gram.dtype).tiny / epsilon(gram) ** 2
    gram, triangle, definite = factor_gram(gram, jnp.where(underflows, np.inf, rounding))
    theta, margin = regress_gram(gram, count, triangle), jnp.min(jnp.diag(triangle) ** 2 / rounding)

    counted = jnp.asarray([rows, spare], gram.dtype)
    data = Compressed(triangle, scale, jnp.full_like(scale, np.inf), counted[0], counted[1], layout)
    first = np.unique(channel, return_index=True)[1]
    spread = jnp.sqrt(gram[first, first])
    predictor = Predictor(data, theta, triangle, cholesky(gram[inputs][:, inputs]).T, triangle[count:, count:], spread)
    return predictor, definite & (margin > jnp.max(jnp.sum(held_fixed(theta) ** 2, axis=0)))


def _centre(experiments: list[Matrix], offsets: bool) -> tuple[list[Matrix], Float[Array, " channels"], Array]:
    """The signals about their means; each channel's energy then; and a power of two near its norm before."""
    means = [held_fixed(each).mean(axis=0) * offsets for each in experiments]
    centred = [each - mean for each, mean in zip(experiments, means, strict=True)]
    energy: Any = sum(jnp.sum(held_fixed(each) ** 2, axis=0) for each in centred)
    of_means = sum(len(each) * mean**2 for each, mean in zip(experiments, means, strict=True))
    return centred, energy, power_of_two(jnp.sqrt(energy + of_means))
