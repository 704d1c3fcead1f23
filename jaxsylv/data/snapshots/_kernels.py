"""The arithmetic of the compression, on the device, for a block of snapshots `X` at a time.

A block reaches the device in strips of one fixed shape, so each kernel is compiled once. A strip is sharded by states
over all local devices.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from jaxsylv.core import hot_kernel

# The columns of a sketch. It is prime, so that no stride of a grid puts a line of states in the same one.
BUCKETS = 1021
# The numbers in a device's share of a strip. On a CPU they should stay in the cache.
_CPU_STRIP, _ACCELERATOR_STRIP = 2**19, 2**23


@hot_kernel
def add_signed(
    total: Float[Array, "time states"], X: Float[Array, "time states"], signs: Float[Array, " states"]
) -> Float[Array, "time states"]:
    """One step of a sketch."""
    return total + X * signs


@hot_kernel
def mix(mixer: Float[Array, "fields time"], X: Float[Array, "time states"]) -> Float[Array, "fields states"]:
    """Fields that are combinations of snapshots."""
    return mixer @ X


@hot_kernel
def correlate(X: Float[Array, "time states"], Y: Float[Array, "fields states"]) -> Float[Array, "time fields"]:
    """The inner products of snapshots with fields."""
    return X @ Y.T


@hot_kernel
def mix_and_correlate(mixer: Float[Array, "fields time"], X: Float[Array, "time states"]) -> tuple[Array, Array, Array]:
    """`Y = mixer X`, `X Yᵀ` and `Y Yᵀ`, in one visit to `X`."""
    Y = mixer @ X
    return Y, X @ Y.T, Y @ Y.T


def draw_signs(start: int, count: int) -> np.ndarray:
    """A random sign for each state, which depends on its number alone and so not on how the states are split up."""
    bits = np.arange(start + 1, start + count + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64's mixing steps.
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return 1.0 - 2.0 * (bits >> np.uint64(63))


class Feeder:
    """Runs the kernels over blocks of up to `rows` snapshots. A block's `steady` state and `scale` may be `None`."""

    def __init__(self, rows: int, states: int, dtype: Any) -> None:
        devices = jax.local_devices()
        share = _CPU_STRIP if devices[0].platform == "cpu" else _ACCELERATOR_STRIP
        folds = int(np.clip(share // (rows * BUCKETS), 1, -(-states // (len(devices) * BUCKETS))))
        self.rows, self.width, self.dtype = rows, len(devices) * folds * BUCKETS, np.dtype(dtype)
        self.sharding = NamedSharding(Mesh(np.array(devices), ("states",)), PartitionSpec(None, "states"))
        self._buffer = _aligned_zeros(rows, self.width, self.dtype)

    def _strips(self, block: np.ndarray, steady: Any = None, scale: Any = None) -> Iterator[tuple[slice, Array]]:
        """Each strip of `(block − steady) · scale`, padded with zeros. It is valid until the next is asked for."""
        self._buffer[len(block) :] = 0
        for start in range(0, block.shape[1], self.width):
            columns = slice(start, min(start + self.width, block.shape[1]))
            filled = self._buffer[: len(block), : columns.stop - start]
            self._buffer[:, filled.shape[1] :] = 0
            filled[:] = block[:, columns]
            if steady is not None:
                filled -= steady[columns]
            if scale is not None:
                filled *= scale[columns]
            yield columns, jax.device_put(self._buffer, self.sharding)

    def _pad(self, matrix: np.ndarray, columns: int) -> np.ndarray:
        padded = np.zeros((*matrix.shape[:-1], columns), self.dtype)
        padded[..., : matrix.shape[-1]] = matrix
        return padded

    def sketch(self, block: np.ndarray, start: int, steady: Any, scale: Any) -> np.ndarray:
        """Add each state, with its sign, to the column `number mod BUCKETS`. The block's first state is `start`."""
        total = jax.device_put(np.zeros_like(self._buffer), self.sharding)
        signs = draw_signs(start, block.shape[1] + self.width).astype(self.dtype)
        for columns, strip in self._strips(block, steady, scale):
            total = add_signed(total, strip, signs[columns.start :][: self.width]).block_until_ready()
        folded = np.asarray(total)[: len(block)].reshape(len(block), -1, BUCKETS).sum(axis=1, dtype=float)
        return np.roll(folded, start % BUCKETS, axis=1)

    def project(self, block: np.ndarray, mixer: np.ndarray, steady: Any, scale: Any) -> tuple[np.ndarray, ...]:
        """`mix_and_correlate`, for a block that holds every snapshot."""
        Y = np.empty((len(mixer), block.shape[1]), self.dtype)
        products, gram = np.zeros((len(block), len(mixer))), np.zeros((len(mixer), len(mixer)))
        padded = jax.numpy.asarray(self._pad(mixer, self.rows))
        for columns, strip in self._strips(block, steady, scale):
            fields, more_products, more_gram = map(np.asarray, mix_and_correlate(padded, strip))
            Y[:, columns] = fields[:, : columns.stop - columns.start]
            products += more_products[: len(block)]
            gram += more_gram
        return Y, products, gram

    def gram(self, block: np.ndarray, steady: Any = None, scale: Any = None) -> np.ndarray:
        """The inner products of a block's snapshots with each other."""
        total = np.zeros((self.rows, self.rows))
        for _, strip in self._strips(block, steady, scale):
            total += np.asarray(correlate(strip, strip))
        return total[: len(block), : len(block)]

    def mix_into(self, Y: np.ndarray, block: np.ndarray, mixer: np.ndarray, steady: Any, scale: Any) -> None:
        """Add a block's share to the fields `Y`."""
        padded = jax.numpy.asarray(self._pad(mixer, self.rows))
        for columns, strip in self._strips(block, steady, scale):
            Y[:, columns] += np.asarray(mix(padded, strip))[:, : columns.stop - columns.start]

    def correlate(self, block: np.ndarray, Y: np.ndarray, steady: Any, scale: Any) -> np.ndarray:
        """The inner products of a block's snapshots with the fields `Y`."""
        products = np.zeros((len(block), len(Y)))
        for columns, strip in self._strips(block, steady, scale):
            products += np.asarray(correlate(strip, self._pad(Y[:, columns], self.width)))[: len(block)]
        return products


def _aligned_zeros(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    """A CPU device uses an array in place only if it starts at a multiple of 64 bytes."""
    spare = np.zeros(rows * columns + 64, dtype)
    skipped = -spare.ctypes.data % 64 // dtype.itemsize
    return spare[skipped : skipped + rows * columns].reshape(rows, columns)
