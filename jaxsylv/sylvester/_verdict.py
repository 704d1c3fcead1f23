"""Whether the data determines an answer.

Rank is the wrong test: a lagged data matrix is rank deficient as a rule, and its answers are still exact. What
counts is the norm of the `G` that an answer needs, since it multiplies every error in the data.
"""

from jaxtyping import Array, Float, Int

from jaxsylv.core import Status, epsilon, first_failure, namespace

from ._predictor import Predictor


def verdict(
    predictor: Predictor, excitation: Float[Array, "..."], uncertainty: Float[Array, "..."], gain: Float[Array, "..."]
) -> Int[Array, "..."]:
    """A status for each answer.

    Args:
        excitation: How strongly the data holds the steady state that the answer describes, `‖φ‖ / ‖G‖`.
        uncertainty: The answer's estimated error, relative to itself or to the plant's typical gain if that is larger.
        gain: The answer's size relative to the plant's typical gain.
    """
    xp = namespace(predictor, excitation, uncertainty, gain)
    eps, misfit = epsilon(predictor.theta), predictor.misfit
    # What is left of a constant input is rounding, which must not pass for its typical size.
    typical = xp.maximum(xp.min(predictor.spread[: predictor.layout.inputs]), eps**0.5)
    # Clean data promises an exact answer; noisy data, one that is larger than its error.
    tolerance = xp.clip(100 * xp.sqrt(misfit), 1e-5, 1.0)
    # A large gain with a third of itself for an error is within three standard errors of being infinite.
    undetermined = ~(uncertainty < xp.where(gain > 3, xp.minimum(tolerance, 1 / 3), tolerance))
    absent = excitation < 100 * eps
    drowned = (excitation < 1e-3 * typical) & (excitation < 3 * misfit)
    on_pole = undetermined & ~(gain < xp.minimum(1e3, 0.3 / misfit))
    finite = xp.all(xp.isfinite(predictor.data.factor))
    return first_failure(
        (~finite, Status.NOT_FINITE),
        (absent | drowned, Status.NOT_EXCITED),
        (on_pole, Status.ON_A_POLE),
        (undetermined & (excitation < 1e-6 * typical), Status.NOT_EXCITED),
        (undetermined, Status.UNDETERMINED),
    )
