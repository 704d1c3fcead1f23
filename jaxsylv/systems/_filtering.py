"""Long simulations as a few matrix products, with no loop over samples. Signals here have time on their last axis."""

from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxsylv.core import namespace
from jaxsylv.linalg import AnyArray, Matrix

_BLOCK = 16


def _square(A: Matrix) -> Matrix:
    """`A @ A`, with tiny entries flushed to zero, since products of denormal numbers are very slow."""
    square = A @ A
    return square * (abs(square) > np.finfo(A.dtype).tiny ** 0.25)


def free_response(
    A: Matrix, start: Float[AnyArray, "... states"], samples: int
) -> Float[AnyArray, "... states samples"]:
    """`Aᵏ start` for `k < samples`, by doubling."""
    xp, states = namespace(A, start), start[..., None]
    while states.shape[-1] < samples:
        states, A = xp.concatenate([states, A @ states[..., : samples - states.shape[-1]]], axis=-1), _square(A)
    return states


def forced_response(
    A: Matrix, B: Matrix, C: Matrix, drive: Float[AnyArray, "runs inputs time"], start: Any = None
) -> Float[AnyArray, "runs outputs time"]:
    """`C x` for `x₊ = A x + B drive`, from rest or from the state `start`.

    Time is cut into blocks. Within one, the response is a Toeplitz matrix times its inputs, plus that to its first
    state; and those first states are sums that double their reach at each pass.
    """
    xp, (runs, inputs, samples), count = namespace(A, B, C, drive), drive.shape, -(-drive.shape[-1] // _BLOCK)
    powers = free_response(A, xp.eye(len(A), dtype=A.dtype), _BLOCK + 1).T
    blocks = xp.concatenate([drive, xp.zeros((runs, inputs, count * _BLOCK - samples), drive.dtype)], axis=2)
    blocks = blocks.reshape(runs, inputs, count, _BLOCK).swapaxes(1, 2).reshape(runs, count, -1)
    reached, seen = powers[:-1] @ B, C @ powers[:-1]

    added = blocks[:, :-1] @ reached[::-1].transpose(2, 0, 1).reshape(-1, len(A))
    first = xp.broadcast_to(xp.zeros(len(A), A.dtype) if start is None else start, (runs, 1, len(A)))
    starts = _accumulate(powers[-1], xp.concatenate([first, added], axis=1))

    age = np.arange(_BLOCK) - np.arange(_BLOCK)[:, None] - 1
    toeplitz = (C @ reached)[np.maximum(age, 0)] * (age >= 0)[..., None, None]
    of_inputs = toeplitz.transpose(2, 3, 0, 1).reshape(len(C), -1, _BLOCK)
    response = xp.concatenate([of_inputs, seen.transpose(1, 2, 0)], axis=1)
    return (xp.concatenate([blocks, starts], axis=2)[:, None] @ response).reshape(runs, len(C), -1)[..., :samples]


def _accumulate(A: Matrix, terms: Float[AnyArray, "runs count states"]) -> Float[AnyArray, "runs count states"]:
    """`Σ_{j ≤ k} A^(k − j) terms[j]`, for every `k`."""
    xp, reach = namespace(A, terms), 1
    while reach < terms.shape[1]:
        terms = xp.concatenate([terms[:, :reach], terms[:, reach:] + terms[:, :-reach] @ A.T], axis=1)
        A, reach = _square(A), 2 * reach
    return terms


def fade(signals: Float[AnyArray, "runs time"], pole: Any) -> Float[AnyArray, "runs time"]:
    """`signals / (1 − pole q⁻¹)`, from rest: each sample, plus the earlier ones as they fade."""
    if namespace(signals, pole) is np:
        bands = np.ones((2, signals.shape[1]), np.result_type(signals, pole)) * [[1], [-pole]]
        substitute = scipy.linalg.get_lapack_funcs("tbtrs", (bands,))
        return substitute(bands, signals.T, uplo="L", diag="U")[0].T
    A = pole.reshape(1, 1)
    return signals + forced_response(A, np.ones((1, 1), A.dtype), A, signals[:, None])[:, 0]


def shift(signals: Float[AnyArray, "... time"], samples: Any) -> Float[AnyArray, "... time"]:
    """The signals so many samples later, and zero before. That number may be traced."""
    xp, length = namespace(signals, samples), signals.shape[-1]
    if xp is not np and namespace(samples) is not np:
        return xp.roll(signals, samples, axis=-1) * (np.arange(length) >= samples)
    samples = min(int(samples), length)
    zeros = xp.zeros((*signals.shape[:-1], samples), signals.dtype)
    return xp.concatenate([zeros, signals[..., : length - samples]], axis=-1) if samples else signals
