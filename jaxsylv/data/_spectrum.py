"""Where the inputs have power."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ._record import Record

_EXCITED = 1e-2


@dataclasses.dataclass(frozen=True)
class InputSpectrum:
    """Each input's power, `(frequencies, inputs)`, relative to its mean; the frequencies are in rad/s."""

    frequencies: np.ndarray
    power: np.ndarray

    def bands(self, channel: int) -> list[tuple[float, float]]:
        """The bands where an input is within 20 dB of its mean power."""
        edges = np.flatnonzero(np.diff(np.r_[False, self.power[:, channel] > _EXCITED, False])).reshape(-1, 2)
        return [(float(self.frequencies[start]), float(self.frequencies[stop - 1])) for start, stop in edges]


def input_spectrum(records: Sequence[Record]) -> InputSpectrum:
    """Welch's estimate, over all experiments."""
    import scipy.signal

    length = int(np.clip(max(record.samples for record in records) // 8, 8, 1024)) // 2 * 2
    total = np.zeros((length // 2 + 1, records[0].u.shape[1]))
    for record in records:
        u = np.asarray(record.u, float) - np.asarray(record.u, float)[0]
        total += (
            len(u)
            * scipy.signal.welch(u - u.mean(axis=0), nperseg=min(length, len(u)), nfft=length, detrend=False, axis=0)[1]
        )
    return InputSpectrum(
        np.linspace(0, np.pi / records[0].dt, len(total)), total / np.maximum(total.mean(axis=0), 1e-300)
    )
