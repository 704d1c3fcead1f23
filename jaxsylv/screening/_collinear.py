"""Inputs that move together, so that a log shows only their joint effect."""

from collections.abc import Sequence

import numpy as np

from jaxsylv.data import Record

from ._stack import WHITE

# Each group of inputs, with the share of one's motion that is its own.
Groups = tuple[tuple[tuple[int, ...], float], ...]


def find_collinear(records: Sequence[Record], moving: Sequence[int]) -> Groups:
    """Inputs that the others explain but for a tenth; or but for a third, if that is white like read noise."""
    if len(moving) < 2 or sum(each.samples for each in records) <= 5 * len(moving):
        return ()
    parts = [np.vstack([each.u] if each.input_before is None else [each.input_before, each.u]) for each in records]
    rows = [each.T[list(moving)].astype(float) for each in parts]
    u = np.hstack([each - each.mean(axis=1, keepdims=True) for each in rows])
    u /= np.abs(u).max(axis=1, keepdims=True)
    levels, jumps = u @ u.T, np.diff(u) @ np.diff(u).T
    scales = np.sqrt(np.outer(np.diag(levels), np.diag(levels)))
    levels, jumps = levels / scales, jumps / scales
    # Row `i` of the inverse, over its diagonal entry, takes from input `i` what the others explain.
    inverse = np.linalg.inv(levels + 1e-13 * np.eye(len(u)))
    groups: dict[tuple[int, ...], float] = {}
    for index, own in enumerate(inverse / np.diag(inverse)[:, None]):
        share, weights = np.sqrt(abs(own @ levels @ own)), np.abs(own) * (np.arange(len(u)) != index)
        is_read_noise = own @ jumps @ own > WHITE * share**2 and jumps[index, index] < 1
        if share < (0.35 if is_read_noise else 0.1):
            group = tuple(sorted(moving[each] for each in [index, *np.flatnonzero(weights > 0.2 * weights.max())]))
            groups[group] = min(float(share), groups.get(group, 1.0))
    return tuple(groups.items())
