"""What a reduction returns."""

import equinox as eqx
from jaxtyping import Array, Complex, Float

from jaxsylv.core import Result
from jaxsylv.sylvester import Moments
from jaxsylv.systems import StateSpace


class Reduction(Result):
    """A reduced model, and the evidence for it.

    Attributes:
        points: Where the model interpolates, conjugates and repeats included: one per state.
        directions: The input direction matched at each point.
        interpolates: False if a last refinement on the simulation error gave up exact interpolation.
        mismatch: How far the model's moments at the points are from the data's, relative to their size.
        error: The H2 distance from the data's frequency response, relative to its size.
        fit: Per output, `fit_score` on held-out samples of the same procedure run without them, if any could be spared.
        lag: The lag of the data's response, or `None` if the states were used.
        S, L, gain: For given points, the real Jordan form in which the model is `(S − gain L, gain, C Π)`. `model` is
            that system in better-conditioned coordinates, unless the gain was given.
        response: The data's frequency response, with standard errors.
        hankel_values: The Hankel singular values of that response, if the points were chosen.
        order_errors: If the order was chosen, the error at orders 1, 2, … that it was chosen by.
        notes: How the model was found.
    """

    model: StateSpace
    points: Complex[Array, " order"]
    directions: Complex[Array, "order inputs"]
    mismatch: Float[Array, ""]
    error: Float[Array, ""]
    lag: int | None = eqx.field(static=True)
    response: Moments = eqx.field(repr=False)
    interpolates: bool = eqx.field(static=True, default=True)
    fit: Float[Array, " outputs"] | None = None
    S: Float[Array, "order order"] | None = None
    L: Float[Array, "inputs order"] | None = None
    gain: Float[Array, "order inputs"] | None = None
    hankel_values: Float[Array, " values"] | None = None
    order_errors: Float[Array, " orders"] | None = None
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def order(self) -> int:
        """The model's number of states."""
        return self.model.order
