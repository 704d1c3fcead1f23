"""One run of a large simulation, checked but not yet read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxsylv.core import NO_DT, InputError, as_count, as_numbers, as_positive, as_real
from jaxsylv.systems import channel_names

from .._record import as_signal
from ._source import Source

# The most states that are kept after compression. A record with more than `WIDE` is compressed too.
MAX_RANK, WIDE = 240, 256


class Snapshots:
    """A run of a simulation with many states. It goes wherever a record with states goes; several runs go as a list.

    The snapshots are compressed at their first use, in two or three passes, and are not read again after that.

    Args:
        u: Inputs, `(time, inputs)`; `None` for a free decay. Complex ones become their real and imaginary parts.
        x: The snapshots, real or complex, with time on the first axis and as many rows as `u` or one more: an array, a
            memory map, an HDF5 or Zarr data set, an xarray variable or a Dask array. It may have several space axes.
        y: Outputs, with as many rows as `u`. Without them, the whole field is the output.
        dt: The time between snapshots in seconds. Without it, time is counted in snapshots.
        steady: A field to subtract from every snapshot: the steady state about which the simulation is linear.
        weights: The inner product in which fields are compared: a positive weight for each state, such as its cell's
            volume, or a symmetric positive definite mass matrix, which may be sparse.
        rank: How many directions to keep. By default, all that stand out from rounding and noise.
        progress: Whether to show a progress bar; by default, for large snapshots on a terminal.
    """

    def __init__(
        self,
        u: Any,
        x: Any,
        y: Any = None,
        dt: float = NO_DT,
        *,
        steady: Any = None,
        weights: Any = None,
        rank: int | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        progress: bool | None = None,
    ) -> None:
        self.x, self.source = x, Source.of(x)
        as_real(np.zeros(1, self.source.array.dtype).real, "x")  # 32-bit mode must not round it silently.
        inputs = None if u is None else _as_real_signal(u, "u")
        outputs = None if y is None else _as_real_signal(y, "y", () if inputs is None else (len(inputs),))
        samples = _count_samples(self.source, inputs if inputs is not None else outputs, "y" if u is None else "u")
        self.u = np.zeros((samples, 0)) if inputs is None else inputs
        self.y = outputs
        self.dt = as_positive(dt, "dt")
        self.steady = None if steady is None else _check_steady(steady, self.source)
        self.weights = None if weights is None else _check_weights(weights, self.source)
        self.rank = None if rank is None else as_count(rank, "rank", 1, MAX_RANK)
        self.input_names = _name_channels(input_names, u, self.u, "u")
        self.output_names = () if outputs is None else _name_channels(output_names, y, outputs, "y")
        self.progress = progress
        self.state_names: tuple[str, ...] | None = None
        # The compression of this run together with the others that it was last listed with.
        self.compressed: tuple[tuple[Snapshots, ...], Any] | None = None

    @property
    def samples(self) -> int:
        """The number of input samples."""
        return len(self.u)

    def name_states(self) -> tuple[str, ...]:
        """Those of the record that this was made from, or else `x1, x2, …`."""
        return channel_names(self.state_names, int(np.prod(self.source.grid.shape)), "x")

    def __repr__(self) -> str:
        field = " × ".join(f"{size:,}" for size in self.source.grid.shape)
        signals = f"inputs={list(self.input_names)}, outputs={list(self.output_names)}"
        return f"Snapshots({self.source.rows:,} of {field} states, {signals}, dt={self.dt:g})"


def _as_real_signal(value: Any, name: str, lengths: tuple[int, ...] = ()) -> np.ndarray:
    signal = as_numbers(value, name)
    if name == "u" and signal.ndim == 2 and not signal.shape[1]:
        return signal.astype(float)
    parts = (signal.real, signal.imag) if signal.dtype.kind == "c" else (signal,)
    return np.hstack([as_signal(part, name, lengths) for part in parts]).astype(float)


def _name_channels(names: Sequence[str] | None, given: Any, signal: np.ndarray, stem: str) -> tuple[str, ...]:
    if names is None and hasattr(given, "iloc"):
        labels = list(given.columns) if given.ndim == 2 else [given.name]
        names = labels if all(isinstance(label, str) for label in labels) else None
    if not np.iscomplexobj(given):
        return channel_names(names, signal.shape[1], stem)
    return tuple(f"{part} {name}" for part in ("Re", "Im") for name in channel_names(names, signal.shape[1] // 2, stem))


def _count_samples(source: Source, signal: np.ndarray | None, name: str) -> int:
    """The length of the signals, once it is clear that time is the snapshots' first axis."""
    shape = rows, *space = tuple(source.array.shape)
    if signal is None:
        if rows > max(2 * source.width, 1000):
            raise InputError(
                f"x has {rows:,} snapshots of {source.width:,} states. Snapshots are (time, states), so it looks "
                f"transposed: pass x.T. If it is right as it is, say so with u=np.empty(({rows}, 0))."
            )
        return rows
    lengths = len(signal), len(signal) + 1
    if rows in lengths:
        return len(signal)
    if any(size in lengths for size in space):
        raise InputError(
            f"x has shape {shape}, and {name} has {len(signal)} samples. Snapshots are (time, states), so x looks "
            "transposed: pass x.T, or for a data set on disk dask.array.from_array(x).T."
        )
    raise InputError(
        f"The lengths do not match: {name} has {len(signal)} samples and x has {rows} snapshots, but must have "
        f"{lengths[0]} or {lengths[1]}. Trim them to the same time span. Several runs go as a list of Snapshots."
    )


def _as_field(value: Any, name: str, source: Source) -> np.ndarray:
    """A number for each state, or one for all, as a flat array."""
    field, shape = as_numbers(value, name), source.grid.shape
    if field.shape not in ((), shape, (np.prod(shape),)):
        raise InputError(f"{name} has shape {field.shape}, but must have the shape of one snapshot, {shape}.")
    if not np.isfinite(field).all():
        raise InputError(f"{name} holds NaN or infinity. Pass finite values.")
    return (field if field.ndim else np.broadcast_to(field, shape)).reshape(-1)


def _check_steady(steady: Any, source: Source) -> np.ndarray:
    field = _as_field(steady, "steady", source)
    if field.dtype.kind == "c" and not source.is_complex:
        raise InputError("steady is complex, but the snapshots are real. Pass a real field.")
    return field.astype(complex if source.is_complex else float)


def _check_weights(weights: Any, source: Source) -> Any:
    """A flat array of weights, or a sparse mass matrix."""
    states = int(np.prod(source.grid.shape))
    if scipy.sparse.issparse(weights) or np.shape(weights) == (states, states):
        weights = scipy.sparse.csr_array(weights)
        if weights.shape != (states, states):
            raise InputError(f"weights has shape {weights.shape}, but a mass matrix must be {(states, states)}.")
        if not abs(weights - weights.T).max() <= 1e-6 * abs(weights).max():
            raise InputError("A mass matrix must be finite and symmetric. Check weights.")
        diagonal = weights.diagonal()
    else:
        weights = diagonal = _as_field(weights, "weights", source)
    if diagonal.dtype.kind == "c" or not diagonal.min() > 0:
        raise InputError("weights must be real and positive, and so must a mass matrix's diagonal.")
    return weights.astype(float)


def check_runs(runs: Sequence[Snapshots]) -> None:
    """Refuse runs that are not of one simulation. A free decay may go with any inputs."""

    def describe(run: Snapshots) -> tuple[Any, ...]:
        return run.source.grid.shape, "complex" if run.source.is_complex else "real", len(run.output_names)

    first = runs[0]
    for index, run in enumerate(runs):
        if describe(run) != describe(first):
            words = "{1} snapshots of shape {0} and {2} outputs"
            raise InputError(
                f"Run {index} has {words.format(*describe(run))}, but run 0 has {words.format(*describe(first))}. "
                "Runs in one list must be of the same simulation."
            )
        if abs(run.dt / first.dt - 1) > 1e-2:
            raise InputError(f"Run {index} has dt={run.dt:g}, but run 0 has dt={first.dt:g}. Give them one rate.")
        for name in ("steady", "weights", "rank"):
            if getattr(run, name) is not None and not _equal(getattr(run, name), getattr(first, name)):
                raise InputError(
                    f"Run {index} differs from run 0 in {name}. Give it to the first run, or alike to all."
                )
    if len({run.u.shape[1] for run in runs} - {0}) > 1:
        raise InputError("The runs differ in their number of inputs. Runs in one list must be of the same simulation.")


def _equal(one: Any, other: Any) -> bool:
    return other is not None and np.shape(one) == np.shape(other) and not np.sum(one != other)
