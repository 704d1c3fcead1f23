"""Random numbers that are a pure function of a key, a trial's index and a position."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def threefry(key: UInt32[Array, " 2"], first: Array, second: Array) -> tuple[Array, Array]:
    """The Threefry-2x32 hash with 20 rounds, as in JAX's own generator.

    JAX compiles its rounds as a loop on a CPU, a pass through memory each. Written out, they fuse with what uses
    them, and drawing the noise takes a quarter of the time.
    """
    key = jnp.asarray(key)
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = ((second << turn) | (second >> (32 - turn))) ^ first
        first, second = first + keys[group % 3], second + keys[(group + 1) % 3] + np.uint32(group)
    return first, second


def substream(key: UInt32[Array, " 2"], stream: int) -> UInt32[Array, " 2"]:
    """An independent key for one signal of one experiment."""
    return jnp.stack(threefry(key, np.uint32(stream), np.uint32(0xFFFFFFFF)))  # type: ignore[arg-type]


def uniform(
    key: UInt32[Array, " 2"], trial: UInt32[Array, ""], shape: tuple[int, int]
) -> Float[Array, "time channels"]:
    """Values spread evenly and symmetrically over (−1, 1), in steps of 2⁻²³."""
    bits = threefry(key, lax.iota(jnp.uint32, shape[0] * shape[1]), trial)[0]
    steps = (lax.bitcast_convert_type(bits, jnp.int32) >> 8).astype(jnp.float32)
    return ((steps + 0.5) * 2.0**-23).reshape(shape)


def normal(key: UInt32[Array, " 2"], trial: UInt32[Array, ""], shape: tuple[int, int]) -> Float[Array, "time channels"]:
    """Standard normal values, in single precision. That cuts the tails at 5.4, beyond which lies 6·10⁻⁸ of the mass."""
    return 2.0**0.5 * lax.erf_inv(uniform(key, trial, shape))


def stored(draw: Callable[[], Array], key: UInt32[Array, " 2"]) -> Array:
    """`draw()`, which XLA must write to memory.

    Fused with what uses them, random values would be hashed again for each use, and in the narrower vectors of double
    precision. A branch stops that. This one is always taken, since no square is 2 modulo 4.
    """
    return lax.cond(key[0] * key[0] != 2, draw, lambda: jnp.zeros_like(jax.eval_shape(draw)))


def trial_key(key: UInt32[Array, " 2"], trial: UInt32[Array, ""]) -> Array:
    """A JAX key for a user's sampler."""
    return jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), trial)
