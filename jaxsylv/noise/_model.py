"""Noise models, and the noisy copy of a record that each trial sees."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from jaxsylv.core import InputError, as_choice, as_real, is_traced, known, replace
from jaxsylv.data import Record
from jaxsylv.systems import StateSpace

from . import _random

Sampler = Callable[[Array, tuple[int, int]], Any]
_SIZES = ("u", "y", "x", "process")


class Noise(eqx.Module):
    """The noise of a study. Each size is one number, or one per channel.

    Args:
        u, y, x: Standard deviations of the measurement noise on each signal. It is logged, but never reaches the plant.
        process: The standard deviation of noise added to each next state. The study then needs the `plant`.
        relative: Whether `u`, `y` and `x` are shares of each channel's own standard deviation.
        kind: `"gaussian"`, or `"uniform"`, which is bounded by √3 times the standard deviation.
        colour: The pole, between −1 and 1, of a first-order filter that colours the noise and keeps its variance.
        sampler: In place of `kind`, a JAX function `(key, (time, channels)) → array`, which the sizes multiply.
    """

    u: Any = 0.0
    y: Any = 0.0
    x: Any = 0.0
    process: Any = 0.0
    relative: bool = eqx.field(static=True, default=False, kw_only=True)
    kind: str = eqx.field(static=True, default="gaussian", kw_only=True)
    colour: float = eqx.field(static=True, default=0.0, kw_only=True)
    sampler: Sampler | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        as_choice(self.kind, "kind", ("gaussian", "uniform"))
        if not -1 < self.colour < 1:
            raise InputError(f"colour is a stable filter's pole, so it must lie between −1 and 1, not {self.colour}.")
        if self.sampler is not None and not callable(self.sampler):
            raise InputError("sampler must be a function (key, shape) → array.")
        for name in _SIZES:
            size = getattr(self, name)
            if not is_traced(size):
                size = as_real(size, f"The noise on {name}", float)
                if size.ndim > 1 or not np.all((size >= 0) & (size < np.inf)):
                    raise InputError(f"The noise on {name} must be a finite size, zero or more; or one per channel.")

    @classmethod
    def from_snr(cls, u: Any = None, y: Any = None, x: Any = None, **options: Any) -> "Noise":
        """Measurement noise at these signal-to-noise ratios, in decibels of power."""
        ratios = {"u": u, "y": y, "x": x}
        sizes = {name: 10 ** (-as_real(ratio, name, float) / 20) for name, ratio in ratios.items() if ratio is not None}
        return cls(**sizes, relative=True, **options)

    def scaled(self, level: Any) -> "Noise":
        """The same noise, `level` times as large."""
        sizes = {name: getattr(self, name) for name in _SIZES}
        return replace(
            self, **{name: level * as_real(size, name, float) for name, size in sizes.items() if not _is_zero(size)}
        )


def _is_zero(size: Any) -> bool:
    return not is_traced(size) and not np.any(size)


class TrialSource(eqx.Module):
    """Everything that makes a trial's records. A size is `None` where there is no noise."""

    records: tuple[Record, ...]
    noise: Noise
    plant: StateSpace | None
    fresh_inputs: bool | Sampler = eqx.field(static=True)

    @property
    def dtype(self) -> Any:
        """The data's precision."""
        return self.records[0].u.dtype

    def draw(self, key: UInt32[Array, " 2"], trial: UInt32[Array, ""]) -> tuple[Record, ...]:
        """One trial's records."""
        return tuple(self._noisy(record, key, trial, 8 * index) for index, record in enumerate(self.records))

    def _noisy(self, record: Record, key: Array, trial: Array, stream: int) -> Record:
        signals = {"u": record.u, "y": record.y, "x": record.x}
        if self.plant is not None:
            signals = self._simulated(
                record, _random.substream(key, stream + 3), _random.substream(key, stream + 4), trial
            )
        for offset, (name, signal) in enumerate(signals.items()):
            size = getattr(self.noise, name)
            if signal is not None and size is not None:
                signals[name] = signal + size * self._unit(_random.substream(key, stream + offset), trial, signal.shape)
        return replace(record, **signals)

    def _unit(self, key: Array, trial: Array, shape: Any) -> Array:
        noise, dtype = self.noise, self.dtype
        if noise.sampler is not None:
            white = _sampled(noise.sampler, key, trial, shape)
        elif noise.kind == "gaussian":
            white = _random.stored(lambda: _random.normal(key, trial, shape), key)
        else:
            white = _random.stored(lambda: 3**0.5 * _random.uniform(key, trial, shape), key)
        white = white.astype(dtype)
        if not noise.colour:
            return white
        share = (1 - noise.colour**2) ** 0.5
        later = lax.scan(lambda last, new: 2 * (noise.colour * last + share * new,), white[0], white[1:])[1]
        return jnp.vstack([white[0], later])

    def _simulated(self, record: Record, input_key: Array, process_key: Array, trial: Array) -> dict[str, Any]:
        """Fresh inputs replace the record.

        Process noise adds its response, so the record keeps whatever else drove it.
        """
        plant = self.plant
        assert plant is not None
        u, y, x = record.u, record.y, record.x

        def fitted(outputs: Array, states: Array) -> tuple[Any, Any]:
            return None if y is None else outputs, None if x is None else states[: len(x)]

        if self.fresh_inputs:
            if callable(self.fresh_inputs):
                u = _sampled(self.fresh_inputs, input_key, trial, u.shape).astype(u.dtype)
            else:
                u = u.mean(axis=0) + u.std(axis=0) * _random.normal(input_key, trial, u.shape)  # type: ignore[arg-type]
            y, x = fitted(*plant.simulate(u, None if x is None else x[0], return_states=True))
        if self.noise.process is not None:
            drive = self.noise.process * self._unit(process_key, trial, (len(u), plant.order))
            disturbed = replace(plant, B=jnp.eye(plant.order, dtype=u.dtype), D=jnp.zeros_like(plant.C))
            y, x = jax.tree.map(jnp.add, (y, x), fitted(*disturbed.simulate(drive, return_states=True)))
        return {"u": u, "y": y, "x": x}


def _sampled(sampler: Sampler, key: Array, trial: Array, shape: Any) -> Array:
    values = jnp.asarray(sampler(_random.trial_key(key, trial), shape))
    if values.shape != shape:
        raise InputError(f"The sampler was asked for shape {shape}, and returned {values.shape}.")
    return values


Source = TrialSource


def make_source(records: tuple[Record, ...], noise: Noise, plant: StateSpace | None, fresh_inputs: Any) -> TrialSource:
    """Check a study's noise against its records, and make the sizes absolute."""
    if not isinstance(noise, Noise):
        raise InputError("noise must be a Noise, such as Noise(y=0.01).")
    first = records[0]
    sizes: dict[str, Any] = {}
    if plant is None and (fresh_inputs or not _is_zero(noise.process)):
        raise InputError("Process noise and fresh inputs have to be simulated. Pass the true system as plant=.")
    if plant is not None:
        _check_plant(plant, first, bool(fresh_inputs))
        plant = jax.tree.map(lambda matrix: matrix.astype(first.u.dtype), plant)
    for name in _SIZES:
        size, signals = getattr(noise, name), [getattr(record, name, None) for record in records]
        if _is_zero(size):
            sizes[name] = None
            continue
        if name != "process" and signals[0] is None:
            raise InputError(f"The noise is on {name}, but the record has no {name}. Put it on a signal that it has.")
        channels = plant.order if name == "process" and plant is not None else signals[0].shape[1]  # type: ignore[union-attr]
        size = as_real(size, f"The noise on {name}", first.u.dtype)
        if size.shape not in ((), (1,), (channels,)):
            raise InputError(
                f"The noise on {name} has {size.size} sizes for {channels} channels. Give one, or one each."
            )
        if noise.relative and name != "process":
            xp: Any = jnp if is_traced(signals) else np
            centred = [xp.asarray(each) - xp.nanmean(xp.asarray(each), axis=0) for each in signals]
            size = size * xp.nanstd(xp.vstack(centred), axis=0)
        sizes[name] = size * np.ones(channels, first.u.dtype)
    if not fresh_inputs and all(size is None for size in sizes.values()):
        raise InputError(
            "The noise is zero everywhere, so all trials would be equal. Give a size, such as Noise(y=0.01)."
        )
    return TrialSource(records, replace(noise, relative=False, **sizes), plant, fresh_inputs)


def _check_plant(plant: Any, record: Record, fresh_inputs: bool) -> None:
    if not isinstance(plant, StateSpace):
        raise InputError("plant must be a jaxsylv StateSpace. Convert it with StateSpace.from_control or from_scipy.")
    inputs, outputs, states = map(len, (record.input_names, record.output_names, record.state_names))
    enough = plant.B.shape[1] == inputs if fresh_inputs else plant.B.shape[1] >= inputs
    if not enough or outputs not in (0, len(plant.C)) or states not in (0, plant.order):
        raise InputError(
            f"The plant has {plant.B.shape[1]} inputs, {len(plant.C)} outputs and "
            f"{plant.order} states, but the record has "
            f"{inputs}, {outputs} and {states}. Pass the plant that made the record."
        )


def as_key(key: Any) -> Any:
    """The two words of a JAX key, or of the key for an integer seed."""
    if isinstance(key, int | np.integer):
        return np.array([int(key) >> 32 & 0xFFFFFFFF, int(key) & 0xFFFFFFFF], np.uint32)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "shape", None) != (2,) or key.dtype != np.uint32:
        raise InputError("key must be one JAX key, such as jax.random.key(0), or an integer seed.")
    return key if known(key) is None else np.asarray(known(key))
