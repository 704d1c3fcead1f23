"""The standard error of an estimate's frequency response, to first order in its parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import kernel
from jaxsylv.linalg import resolvent

from ._estimate import Estimate


@kernel
def measure_response_error(
    estimate: Estimate, points: Complex[Array, " points"]
) -> Float[Array, "points outputs inputs"]:
    """`√(J P Jᴴ)`, where `P` is the parameters' covariance and `J` the derivative of `W(z)` for them.

    With `R = (zI − A)⁻¹`, a change of the matrices changes `W` by `[C R, I] [δA δB; δC δD] [R B; I]`.
    """
    A, B, C, _ = estimate.plant
    steps = estimate.root.T
    dA, dB, dC, dD = jax.jvp(lambda each: estimate.restore(estimate.vary(each)), (0 * steps,), (steps,))[1]
    reached, seen = resolvent(A, B, points)[:, None], resolvent(A.T, C.T, points).mT[:, None]
    changes = seen @ (dA @ reached + dB) + dC @ reached + dD
    merge = np.eye(len(estimate.units.u), dtype=A.dtype)[list(estimate.sources)]
    late = changes * points[:, None, None, None] ** -np.array(estimate.delay, A.dtype) @ merge
    squares = (late.real**2 + late.imag**2).sum(axis=1)
    # A path that the model lacks has no error, and the root of zero no derivative.
    return jnp.sqrt(jnp.where(squares > 0, squares, 1)) * (squares > 0)
