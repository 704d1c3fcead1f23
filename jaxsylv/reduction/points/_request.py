"""What is asked of a model at given points: the arguments, checked, and the choices that follow from the data."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxsylv.core import InputError, as_choice, as_decay, as_matrix, is_traced, namespace
from jaxsylv.sylvester import as_points

from ._generator import PointStructure, as_directions, group_points

GAINS = ("fit", "riccati", "lmi", "two_sided")


class Nodes(NamedTuple):
    """Nodes on half a circle, and their weights in an integral over it."""

    nodes: Any
    weights: Any


class Circle(eqx.Module):
    """Where the model is compared with the data, and what is asked of its poles.

    Attributes:
        fine: Where the data's response and the model's error are reported.
        coarse: Where the gain is fitted.
        expected: The response on `coarse` of the record that these choices were made on, if it was concrete.
        bound: The radius that the poles must stay inside, if any.
        enforce: Whether a model beyond it fails.
        probe: Whether a record of a plant beyond it fails.
    """

    fine: Nodes
    coarse: Nodes
    expected: Any
    bound: Any
    enforce: bool = eqx.field(static=True)
    probe: bool = eqx.field(static=True)


class PointRequest(eqx.Module):
    """The points and the way to the gain, checked.

    Attributes:
        extra, extra_structure: The gain itself, the poles to place, or the left points, as `method` has it.
    """

    points: Array
    directions: Array | None
    decay: Array
    extra: Array | None
    structure: PointStructure = eqx.field(static=True)
    extra_structure: PointStructure | None = eqx.field(static=True)
    method: str = eqx.field(static=True)
    circle: Circle | None = None

    @property
    def settled(self) -> Circle:
        """The circle, once the data has settled it."""
        assert self.circle is not None
        return self.circle

    @property
    def limit(self) -> Any:
        """The radius that the poles must stay inside, if any: the user's decay, or else the circle's."""
        bound = self.settled.bound
        return None if bound is None else namespace(self.decay, bound).where(self.decay < 1, self.decay, bound)


def check_request(
    dtype: Any,
    inputs: int,
    points: Any,
    directions: Any,
    gain: Any,
    poles: Any,
    left_points: Any,
    decay: Any,
    like: Any,
) -> PointRequest:
    """Check the arguments of `reduce` that go with `points`."""
    cast = as_points(points, dtype)
    directions = as_directions(directions, cast, inputs)
    structure = group_points(jnp.asarray(points) if is_traced(points) else cast, directions, like)
    extra, extra_structure = None, None
    if poles is not None or left_points is not None:
        if poles is not None and (left_points is not None or gain is not None) or not isinstance(gain, str | None):
            raise InputError("gain, poles and left_points each set the gain. Give only one of them.")
        method, name = ("two_sided", "left_points") if poles is None else ("poles", "poles")
        as_choice(gain or "two_sided", "With left_points, gain", ["two_sided"])
        given = left_points if poles is None else poles
        extra = as_points(given, dtype)
        extra_structure = group_points(jnp.asarray(given) if is_traced(given) else extra)
        if extra_structure.order != structure.order:
            raise InputError(
                f"The points give order {structure.order}, but {name} has {extra_structure.order} entries, conjugates "
                "included. Give as many."
            )
    elif isinstance(gain, str | None):
        method = as_choice(gain or "fit", "gain", GAINS)
        extra, extra_structure = (cast, structure) if method == "two_sided" else (None, None)
    else:
        method, extra = "given", as_matrix(gain, "gain", (structure.order, inputs), dtype)
    if decay is not None and method not in GAINS[:3]:
        raise InputError('decay applies to the gains "fit", "riccati" and "lmi" only. Leave it out.')
    return PointRequest(
        cast, directions, as_decay(1 if decay is None else decay, dtype), extra, structure, extra_structure, method
    )
