"""Snapshots, compressed once to their numerical rank.

With `X` the snapshots as rows, a first pass sketches `X`, which shows the rank and the leading left singular vectors
`Q`. A second forms the fields `Y = Qᵀ X`, and the products `X Yᵀ` and `Y Yᵀ`. The rows of `Y` are already nearly
orthogonal, so their Gram matrix gives an orthonormal basis without the loss of digits that `X Xᵀ` would bring. Under
strong noise those digits are gone anyway, and a pass in between takes `Q` from `X Xᵀ`, which sees deeper into it.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxsylv.core import DataError, InputError, as_matrix, as_numbers, as_real, complex_type, one_thread
from jaxsylv.linalg import host_triangle
from jaxsylv.systems import channel_names

from .._layout import growth_floor
from .._record import Record
from ._basis import Basis
from ._cluster import ClusterPasses
from ._passes import LocalPasses, StackedRuns
from ._rank import RELATIVE_CUT, analyse_gram, analyse_sketch, needs_gram
from ._small import Run, count_explainable, count_predictable, fit_plant, measure_novelty, shows_offsets, spanned_by
from ._snapshots import MAX_RANK, Snapshots, check_runs
from ._source import as_real_rows

# The entries from which a compression is long enough for a progress bar.
_LONG = 5e7
# The share by which the last snapshots may leave the span of the earlier ones.
_NOVEL = 1e-3


class ProjectedRecord(Record):
    """A record whose states are coordinates of snapshots. What its equations leave over is truncation, not a fault."""


@dataclasses.dataclass(frozen=True, eq=False)
class Compression:
    """Runs in an orthonormal basis `V` of their snapshots: `x ≈ steady + V z`.

    Attributes:
        first: The first run as it was given, for its names and its inner product.
        store, mixing: `V = storeᵀ mixing`, once the scale of the inner product is taken out again.
        singular_values: Those of the snapshots, some way beyond the rank.
        level: The singular value at which they were cut.
        noise: The largest singular value of their noise alone; zero if none was found.
        lost: The size of what was cut, relative to that of the snapshots.
        offsets: Whether the equations need a constant.
    """

    first: Snapshots
    runs: tuple[Run, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    dt: float
    store: Any
    mixing: np.ndarray
    steady: np.ndarray | None
    singular_values: np.ndarray
    level: float
    noise: float
    lost: float
    dtype: np.dtype
    offsets: bool = False
    notes: tuple[str, ...] = ()

    @property
    def rank(self) -> int:
        """The number of coordinates."""
        return self.mixing.shape[1]

    @property
    def states(self) -> int:
        """The simulator's number of states."""
        return int(np.prod(self.first.source.grid.shape))

    @functools.cached_property
    def novelty(self) -> float:
        """The share by which the last snapshots leave the directions that the earlier ones visit."""
        return measure_novelty(self.runs, self.level / 2)

    def is_too_short(self, tolerance: float = _NOVEL) -> bool:
        """Whether the runs were still finding new directions, by more than noise and this `tolerance`."""
        cut_short = self.rank >= count_explainable(self.runs) and self.lost > 1e3 * RELATIVE_CUT
        return cut_short or self.novelty > max(min(tolerance, _NOVEL), 3 * self.lost)

    def list_caveats(self, tolerance: float = _NOVEL) -> tuple[str, ...]:
        """What any result from these runs has to warn of."""
        if self.is_too_short(tolerance):
            return (
                "The run is too short to span the dynamics: its last snapshots still leave the directions of the "
                f"earlier ones, by {max(self.novelty, self.lost):.2g} of their size. Simulate for longer, or add runs.",
            )
        if self.rank == MAX_RANK and self.first.rank is None and self.lost > 1e3 * RELATIVE_CUT:
            return (
                f"The snapshots span more than the {MAX_RANK} directions that are kept. The rest is {self.lost:.2g} of "
                "their size.",
            )
        return ()

    def cast(self, values: Any) -> Any:
        """Real or complex values in the precision of results."""
        return np.asarray(values, complex_type(self.dtype) if np.iscomplexobj(values) else self.dtype)

    def fields(self, coordinates: np.ndarray) -> Any:
        """`V coordinates`, for real coordinates: a column of the simulator's states for each."""
        fields, weights = self.store.combine(self.mixing @ coordinates), self.first.weights
        if self.first.source.is_complex:
            fields = fields[::2] + 1j * fields[1::2]
        if weights is not None:
            fields /= _diagonal(weights)[:, None] ** 0.5
        return fields

    def functionals(self, rows: np.ndarray) -> np.ndarray:
        """`K` such that `Re(K x) = rows z`: rows that act on the coordinates, as they act on the simulator's states."""
        fields, weights = np.asarray(self.fields(rows.T)), self.first.weights
        if weights is not None:
            fields = weights @ fields if weights.ndim == 2 else weights[:, None] * fields
        return fields.conj().T

    def basis(self, coordinates: np.ndarray) -> Basis:
        """The basis whose vectors have these coordinates."""
        return Basis(self.fields(coordinates), self.first.source.grid, self.steady, self.first.weights)

    def seen_through(self, left: np.ndarray, right: np.ndarray) -> "Compression":
        """The same runs in the coordinates `left z`, which stand for the fields `V right`."""
        runs = tuple(run._replace(z=run.z @ left.T) for run in self.runs)
        return dataclasses.replace(self, runs=runs, mixing=self.mixing @ right)

    def without_store(self) -> "Compression":
        """All but what is large, for a result to keep."""
        return dataclasses.replace(self, first=None, store=None, steady=None)  # type: ignore[arg-type]

    def leading(self, rank: int) -> "Compression":
        """The first coordinates alone."""
        return self.seen_through(np.eye(self.rank)[:rank], np.eye(self.rank)[:, :rank])

    def reading(self, C: Any) -> "Compression":
        """The same runs, with the outputs `C x`; unchanged if `C` is `None`."""
        if C is None:
            return self
        C = C if scipy.sparse.issparse(C) else np.atleast_2d(as_numbers(C, "C"))
        if C.ndim != 2 or C.shape[1] != self.states:
            raise InputError(f"C has shape {C.shape}, but must have shape (outputs, {self.states}).")
        readout = as_matrix((C @ np.asarray(self.fields(np.eye(self.rank)))).real, "C", dtype=float)
        runs = tuple(run._replace(y=run.z[: len(run.u)] @ readout.T) for run in self.runs)
        return dataclasses.replace(self, runs=runs, output_names=channel_names(None, len(readout), "y"))

    def records(self) -> list[Record]:
        """The runs as small records."""
        if not self.input_names:
            raise InputError("This needs a run with inputs u. From free decays, only reduce(order=...) makes a model.")
        names: dict[str, Any] = {
            "input_names": self.input_names,
            "output_names": self.output_names,
            "state_names": [f"z{index + 1}" for index in range(self.rank)],
        }
        cast = self.dtype.type
        return [
            ProjectedRecord(cast(u), cast(y) if y.size else None, cast(z), self.dt, **names) for u, z, y, _ in self.runs
        ]


def compress_snapshots(runs: Sequence[Snapshots]) -> Compression:
    """The compression of some runs. It is kept with the first, so that they are read only once."""
    first, others = runs[0], tuple(runs[1:])
    if first.compressed is None or first.compressed[0] != others:
        check_runs(runs)
        with one_thread():
            first.compressed = others, _settle_constants(_compress(runs))
    return first.compressed[1]


def _compress(runs: Sequence[Snapshots]) -> Compression:
    first, stack = runs[0], _stack(runs)
    signals = _list_signals(runs)
    if not count_explainable(signals):
        raise DataError(f"There are only {stack.shape[0]} snapshots, too few to show any dynamics. Record more.")
    states = stack.shape[1]
    show = False if first.progress is None and stack.shape[0] * states < _LONG else first.progress
    passes = ClusterPasses(stack, show) if any(each.on_cluster for each in stack.sources) else LocalPasses(stack, show)

    sketch = passes.sketch()
    signals = _weigh_snapshots(signals, sketch)
    weights = np.concatenate([run.weights for run in signals])[:, None]
    sketch *= weights
    spectrum = analyse_sketch(sketch, states, _bound_rounding(stack, sketch, weights), first.rank or 0)
    if passes.whole and needs_gram(spectrum, states):
        spectrum = analyse_gram(weights * passes.gram() * weights.T, states, spectrum)

    # Fields of about unit size keep the products far from overflow.
    sizes = np.maximum(spectrum.values, spectrum.level / 1e3)
    store, products, gram = passes.project((weights * spectrum.vectors / sizes).T)
    mixing = _orthonormalise(gram, stack.dtype)
    signals = _with_coordinates(signals, products @ mixing)
    names = max((run.input_names for run in runs), key=len), first.output_names
    whole = Compression(
        first,
        signals,
        *names,
        first.dt,
        store,
        mixing,
        first.steady,
        sizes,
        spectrum.level,
        spectrum.noise,
        0.0,
        stack.dtype,
    )
    return _truncate(_in_mass_matrix(whole), sketch)


def _diagonal(weights: Any) -> np.ndarray:
    return weights.diagonal() if weights.ndim == 2 else weights


def _stack(runs: Sequence[Snapshots]) -> StackedRuns:
    first = runs[0]
    steady = None if first.steady is None else as_real_rows(first.steady[None])[0]
    scale = None if first.weights is None else np.repeat(_diagonal(first.weights) ** 0.5, 1 + first.source.is_complex)
    return StackedRuns([run.source for run in runs], steady, scale, as_real(0, "x").dtype)


def _list_signals(runs: Sequence[Snapshots]) -> tuple[Run, ...]:
    """The runs, without coordinates as yet. Beside forced runs, a free decay has inputs of zero."""
    inputs = max(run.u.shape[1] for run in runs)
    return tuple(
        Run(
            run.u if run.u.shape[1] else np.zeros((run.samples, inputs)),
            np.zeros((run.source.rows, 0)),
            np.zeros((run.samples, 0)) if run.y is None else run.y,
            np.ones(run.source.rows),
        )
        for run in runs
    )


def _with_coordinates(runs: Sequence[Run], z: np.ndarray) -> tuple[Run, ...]:
    edges = np.cumsum([0, *(len(run.z) for run in runs)])
    return tuple(
        run._replace(z=z[start:stop]) for run, (start, stop) in zip(runs, itertools.pairwise(edges), strict=True)
    )


def _weigh_snapshots(runs: Sequence[Run], sketch: np.ndarray) -> tuple[Run, ...]:
    """Weigh down the late snapshots of runs that blow up, which would drown the early ones. See `growth_floor`."""
    largest = np.abs(sketch).max()
    if not largest:
        raise DataError("The snapshots never leave the steady state, so there is nothing to model. Excite the run.")
    sizes = largest * np.linalg.norm(sketch / largest, axis=1, keepdims=True)
    pairs = []
    for index, run in enumerate(_with_coordinates(runs, sizes)):
        _check_finished(run, f" of run {index}" * (len(runs) > 1))
        drive = np.abs(run.u).max(axis=1, initial=0)
        pairs.append(np.column_stack([np.append(drive, 0)[: len(run.z)], run.z]))
    floor = growth_floor(pairs, 1)[1]
    return tuple(
        run._replace(weights=1 / np.maximum(pair[:, 1] / floor, 1)) for run, pair in zip(runs, pairs, strict=True)
    )


def _check_finished(sized: Run, which: str) -> None:
    """HDF5 and Zarr read what was never written as zeros."""
    written = len(np.trim_zeros(sized.z[:, 0], "b"))
    if 0 < written < len(sized.z) and sized.u[written - 1 : sized.transitions].any():
        raise InputError(
            f"From snapshot {written}{which} on, x is all zeros although the input is not, so the file looks "
            f"truncated or unfinished. Write it again, or keep the first {written} snapshots only."
        )


def _bound_rounding(stack: StackedRuns, sketch: np.ndarray, weights: np.ndarray) -> float:
    """What rounding, in storing the snapshots or in working on them, can add to a singular value."""
    stored = [np.dtype(each.array.dtype) for each in stack.sources]
    eps = max(4 * np.finfo(stack.dtype).eps, *(np.finfo(each).eps / 4 if each.kind in "fc" else 0 for each in stored))
    steady = 0 if stack.steady is None else np.linalg.norm(stack.steady * (1 if stack.scale is None else stack.scale))
    return float(eps * (np.linalg.norm(sketch) + steady * np.linalg.norm(weights)))


def _orthonormalise(gram: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Orthonormal combinations of some fields, by Gram-Schmidt on their Gram matrix. Dependent fields are dropped."""
    mixing, least = np.zeros((len(gram), 0)), np.finfo(dtype).eps ** 0.6
    for index, field in enumerate(np.eye(len(gram))):
        for _ in range(2):
            field = field - mixing @ (mixing.T @ (gram @ field))
        if (square := field @ gram @ field) > least * gram[index, index]:
            mixing = np.column_stack([mixing, field / square**0.5])
    return mixing


def _in_mass_matrix(data: Compression) -> Compression:
    """The basis made orthonormal under a mass matrix, of which the passes knew only the diagonal."""
    mass = data.first.weights
    if mass is None or mass.ndim == 1:
        return data
    V = np.asarray(data.fields(np.eye(data.rank)))
    try:
        root = scipy.linalg.cholesky((V.conj().T @ (mass @ V)).real)
    except np.linalg.LinAlgError:
        raise InputError("The mass matrix is not positive definite. Check weights.") from None
    return data.seen_through(root, np.linalg.inv(root))


def _truncate(data: Compression, sketch: np.ndarray) -> Compression:
    """Turn the coordinates to the principal directions, and keep those above the level."""
    asked = data.first.rank
    directions, values = spanned_by(data.runs, data.level if asked is None else 1e-14 * data.singular_values[0])
    directions = directions[:, : asked or MAX_RANK]
    kept = data.seen_through(directions.T, directions)
    kept = kept if asked else kept.leading(count_predictable(kept.runs))
    if not kept.rank:
        raise DataError(
            "No snapshot tells anything of the next: they look like noise. Check that time is the first axis of x, "
            "or save snapshots more often."
        )
    span = np.linalg.qr(np.vstack([run.weights[:, None] * run.z for run in kept.runs]))[0]
    lost = np.linalg.norm(sketch - span @ (span.T @ sketch)) / np.linalg.norm(sketch)
    level = max(data.level if asked is None else 0, values[kept.rank :].max(initial=0))
    return dataclasses.replace(kept, singular_values=values, level=level, lost=float(lost))


def _settle_constants(data: Compression) -> Compression:
    data = _remove_constant_field(data)
    return dataclasses.replace(data, offsets=shows_offsets(data.runs))


def _remove_constant_field(data: Compression) -> Compression:
    """Take a steady state out that the user did not: it shows as a direction along which nothing moves.

    Left in, it would be a pole at 1 that no input reaches.
    """
    z, weights = np.vstack([run.z for run in data.runs]), np.concatenate([run.weights for run in data.runs])
    mean = np.average(z, axis=0, weights=weights**2)
    _, values, directions = np.linalg.svd(host_triangle(weights[:, None] * (z - mean)))
    constant, moving = abs(directions[-1] @ mean) * np.linalg.norm(weights), directions[:-1].T
    if data.rank == 1 or values[-1] > data.level or constant < 30 * data.level:
        return data
    with_ones = [run._replace(u=np.c_[run.u, np.ones(len(run.u))], z=(run.z - mean) @ moving) for run in data.runs]
    A, B, _, _ = fit_plant(with_ones).plant
    rest = mean + moving @ np.linalg.lstsq(np.eye(len(A)) - A, B[:, -1], rcond=1e-12)[0]
    field = np.asarray(data.fields(rest[:, None]))[:, 0]
    shifted = dataclasses.replace(
        data,
        runs=tuple(run._replace(z=run.z - rest) for run in data.runs),
        steady=field if data.steady is None else data.steady + field,
        notes=("The snapshots hold a constant field. It is taken out as the steady state under no input.",),
    ).seen_through(moving.T, moving)
    directions, values = spanned_by(shifted.runs, 0)
    return dataclasses.replace(
        shifted.seen_through(directions.T, directions),
        singular_values=np.r_[values, data.singular_values[data.rank :]],
        lost=data.lost * np.linalg.norm(data.singular_values) / np.linalg.norm(values),
    )
