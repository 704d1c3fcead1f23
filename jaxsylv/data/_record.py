"""One experiment's signals, checked."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxsylv.core import MAX_CHANNELS, NO_DT, InputError, as_positive, as_real, is_traced, known, on_device, replace
from jaxsylv.systems import channel_names

from ._frequency_response import is_response


class Record(eqx.Module):
    """The signals of one experiment, each `(time, channels)`; a 1-D array is one channel.

    Args:
        u: Inputs.
        y: Outputs, with as many rows as `u`. For a regulator, the errors. NaN is a missing reading.
        x: States, with as many rows as `u`, or one more. At least one of `y` and `x` is needed.
        dt: The sample time in seconds. Without it, time is counted in samples.
        input_names, output_names, state_names: Taken from pandas values when left out.
        input_before: For a log that starts at a move: the input under which the plant was at rest until the first
            row. One number, or one for each input.
        dt_source: Where `dt` came from, in words.
    """

    u: Float[Array, "time inputs"]
    y: Float[Array, "time outputs"] | None
    x: Float[Array, "time_or_one_more states"] | None
    dt: float = eqx.field(static=True)
    input_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)
    state_names: tuple[str, ...] = eqx.field(static=True)
    input_before: Float[Array, " inputs"] | None

    def __init__(
        self,
        u: Any,
        y: Any = None,
        x: Any = None,
        dt: float = NO_DT,
        *,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        state_names: Sequence[str] | None = None,
        dt_source: str | None = None,
        input_before: Any = None,
    ) -> None:
        if u is None or (y is None and x is None):
            raise InputError("A record needs inputs u, and outputs y or states x (or both).")
        given = {"u": u, "y": y, "x": x}
        signals = {"u": as_signal(u, "u")}
        samples = len(signals["u"])
        if y is not None:
            signals["y"] = as_signal(y, "y", (samples,), may_miss=True)
        if x is not None:
            signals["x"] = as_signal(x, "x", (samples, samples + 1))
        dtype = np.result_type(*(signal.dtype for signal in signals.values()))
        arrays = {name: on_device(signal.astype(dtype)) for name, signal in signals.items()}
        self.u, self.y, self.x = arrays["u"], arrays.get("y"), arrays.get("x")
        self.input_before = None if input_before is None else _check_before(input_before, self.u)
        self.dt = as_positive(dt, "dt")
        self.input_names, self.output_names, self.state_names = (
            channel_names(_labels(given[stem]) if names is None else names, signals[stem].shape[1], stem)
            if stem in signals
            else ()
            for stem, names in zip("uyx", (input_names, output_names, state_names), strict=True)
        )
        self._note_source(dt_source)

    def _note_source(self, dt_source: str | None) -> None:
        # Not a field: records that differ only in this must stack, and share their compiled kernels.
        object.__setattr__(self, "_dt_source", dt_source)

    @property
    def dt_source(self) -> str | None:
        """Where `dt` came from, or `None` if there was none. A JAX transformation forgets the details."""
        return None if self.dt is NO_DT else getattr(self, "_dt_source", None) or "the dt given"

    @property
    def samples(self) -> int:
        """The number of input samples."""
        return self.u.shape[-2]

    def window(self, start: int = 0, stop: int | None = None) -> "Record":
        """The samples `start:stop` as a record of their own."""
        start, stop, _ = slice(start, stop).indices(self.samples)
        if stop <= start:
            raise InputError(f"The window {start}:{stop} of this record of {self.samples} samples is empty.")

        def cut(signal: Any, stop: int) -> Any:
            if signal is None:
                return None
            return signal[start:stop] if is_traced(signal) else on_device(np.asarray(signal)[start:stop])

        window = replace(self, u=cut(self.u, stop), y=cut(self.y, stop), x=cut(self.x, stop + 1))
        window = replace(window, input_before=None) if start else window
        window._note_source(self.dt_source)
        return window

    def __repr__(self) -> str:
        names = {"inputs": self.input_names, "outputs": self.output_names, "states": self.state_names}
        if len(self.state_names) > 100:
            names["states"] = (*self.state_names[:2], "…", self.state_names[-1])
        signals = ", ".join(f"{kind}={list(given)}" for kind, given in names.items() if given)
        origin = f"from {self.dt_source}" if self.dt_source else "sample, as no sample time is known"
        return f"Record(samples={self.samples}, {signals}, dt={self.dt:g} {origin})"


Records = Record | Sequence[Record]


def as_signal(value: Any, name: str, lengths: tuple[int, ...] = (), may_miss: bool = False) -> Any:
    """`value` as a `(time, channels)` array, of one of the `lengths` that go with the input.

    It must be finite, but for NaN if it `may_miss` readings.
    """
    signal = as_real(value, name)
    if signal.ndim not in (1, 2) or not signal.size:
        raise InputError(
            f"{name} has shape {signal.shape}, but a signal is a non-empty (time, channels) array. Pass several "
            "experiments as a list of records."
        )
    signal = signal.reshape(len(signal), -1)
    rows, channels = signal.shape
    if (rows not in lengths and channels in lengths) if lengths else channels > rows:
        raise InputError(
            f"{name} has {rows} samples of {channels} channels. Signals are (time, channels), so it looks "
            f"transposed: pass {name}.T."
        )
    if lengths and rows not in lengths:
        raise InputError(
            f"The lengths do not match: u has {lengths[0]} samples and {name} has {rows}, but must have "
            f"{' or '.join(map(str, lengths))}. Trim the signals to the same time span."
        )
    if channels > MAX_CHANNELS and name != "x":  # Many states are compressed before use.
        raise InputError(f"{name} has {channels:,} channels, over the limit of {MAX_CHANNELS:,}. Select fewer.")
    if not is_traced(signal):
        _check_values(signal, name, may_miss)
    return signal


def _check_values(signal: np.ndarray, name: str, may_miss: bool) -> None:
    bad = np.isinf(signal) if may_miss else ~np.isfinite(signal)
    if bad.any():
        row, channel = np.argwhere(bad)[0]
        raise InputError(
            f"{name} holds {'NaN' if np.isnan(signal[row, channel]) else 'infinity'} at row {row}, channel {channel} "
            "(counting from 0). Repair the value, or split the record there and pass the parts as a list."
        )
    if may_miss and (empty := np.flatnonzero(np.isnan(signal).all(axis=0))).size:
        raise InputError(f"Channel {empty[0]} of {name} (counting from 0) holds nothing but NaN. Leave it out.")


def _check_before(value: Any, u: Any) -> Any:
    levels, inputs = as_real(value, "input_before", u.dtype).reshape(-1), u.shape[1]
    if len(levels) not in (1, inputs) or not (is_traced(levels) or np.isfinite(levels).all()):
        raise InputError(f"input_before must be one finite number, or one for each of the {inputs} inputs.")
    return on_device(levels * np.ones(inputs, u.dtype))


def _labels(value: Any) -> list[str] | None:
    if not hasattr(value, "iloc"):
        return None
    labels = list(value.columns) if value.ndim == 2 else [value.name]
    return labels if all(isinstance(label, str) for label in labels) else None


def find_missing(record: Record) -> np.ndarray | None:
    """Which readings of the outputs are missing, if any are known to be."""
    y = known(record.y)
    return np.isnan(y) if y is not None and np.isnan(y).any() else None


def as_records(record: Any, caller: str | None = None) -> tuple[Record, ...]:
    """A record, or a list of them, as a tuple of experiments on the same plant.

    A public function that cannot use missing readings gives its name as `caller`, and they are refused.
    """
    records = tuple(record) if isinstance(record, list | tuple) else (record,)
    if any(map(is_response, records)):
        raise InputError(
            "This needs a time log. A frequency response goes to reduce, tune, regulate, monte_carlo and plots.bode."
        )
    if any(type(each).__name__ == "Snapshots" for each in records):
        raise InputError(
            "This takes no Snapshots. Give it their inputs and outputs, as Record(run.u, run.y, dt=run.dt)."
        )
    if not records or not all(isinstance(each, Record) for each in records):
        raise InputError("Expected a Record or a non-empty list of them. Build one with Record(u=..., y=...).")

    def channels(each: Record) -> tuple[int, ...]:
        return len(each.input_names), len(each.output_names), len(each.state_names)

    first = records[0]
    for index, each in enumerate(records):
        if each.u.ndim != 2:
            raise InputError("This record is a batch. Map over it with jax.vmap, or pass a list of records.")
        if caller and (missing := find_missing(each)) is not None:
            row, channel = np.argwhere(missing)[0]
            raise InputError(
                f"{caller} cannot use missing readings, and {each.output_names[channel]!r} is NaN at row {row} "
                "(counting from 0). Split the record there and pass the parts as a list. reduce and regulate take "
                "such a record of inputs and outputs as it is."
            )
        if channels(each) != channels(first):
            raise InputError(
                f"Record {index} has {channels(each)} (inputs, outputs, states), but record 0 has {channels(first)}. "
                "Experiments in one list must log the same signals."
            )
        if abs(each.dt / first.dt - 1) > 1e-2:
            raise InputError(
                f"Record {index} has dt={each.dt:g}, but record 0 has dt={first.dt:g}. Resample them to one rate."
            )
    return records


def find_inputs(record: Record, chosen: Any) -> tuple[int, ...]:
    """The places of the inputs that the user lists as `measured`, by name or by number."""
    names = record.input_names
    listed = [] if chosen is None else [chosen] if isinstance(chosen, str | int | np.integer) else list(chosen)
    places = [names.index(each) if isinstance(each, str) and each in names else each for each in listed]
    for each in places:
        if isinstance(each, bool) or not isinstance(each, int | np.integer) or not 0 <= each < len(names):
            raise InputError(
                f"measured lists {each!r}, which is none of the inputs {list(names)}. Give their names, or their "
                "numbers from 0; a measured disturbance must be among the record's inputs."
            )
    return tuple(sorted(set(map(int, places))))
