"""The noisy copy of a frequency response that each trial sees."""

from typing import Any

import numpy as np
from jaxtyping import Array, UInt32

from jaxsylv.core import InputError, as_real, is_traced, replace
from jaxsylv.data import as_response

from . import _random
from ._model import Noise, TrialSource


class ResponseSource(TrialSource):
    """Complex noise on each sample. Its root-mean-square size is the noise's `y`, or that share of the sample's."""

    @property
    def dtype(self) -> Any:
        """The data's precision."""
        return self.records[0].omega.dtype  # type: ignore[attr-defined]

    def draw(self, key: UInt32[Array, " 2"], trial: UInt32[Array, ""]) -> tuple[Any, ...]:
        """One trial's response."""
        data: Any = self.records[0]
        shape = len(data.response), data.response[0].size
        real, imaginary = (self._unit(_random.substream(key, stream), trial, shape) for stream in range(2))
        noise = self.noise.y[:, None] * ((real + 1j * imaginary) / 2**0.5).reshape(data.response.shape)
        return (replace(data, response=data.response * (1 + noise) if self.noise.relative else data.response + noise),)


def make_response_source(data: Any, noise: Noise, plant: Any, fresh_inputs: Any) -> TrialSource:
    """Check a study's noise against a frequency response."""
    data = as_response(data)
    if not isinstance(noise, Noise):
        raise InputError("noise must be a Noise, such as Noise(y=0.02, relative=True).")
    others = (noise.u, noise.x, noise.process)
    if plant is not None or fresh_inputs or is_traced(others) or any(map(np.any, others)):
        raise InputError("A frequency response takes noise on y alone, and no plant or fresh inputs. Leave those out.")
    size, outputs = as_real(noise.y, "The noise on y", data.omega.dtype), len(data.output_names)
    if size.shape not in ((), (1,), (outputs,)):
        raise InputError(f"The noise on y has {size.size} sizes for {outputs} outputs. Give one, or one each.")
    if not is_traced(size) and not size.any():
        raise InputError("The noise is zero, so all trials would be equal. Give a size, such as Noise(y=0.01).")
    sizes = {"y": size * np.ones(outputs, size.dtype), "u": None, "x": None, "process": None}
    return ResponseSource((data,), replace(noise, **sizes), None, False)
