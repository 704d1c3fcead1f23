"""The passes over a Dask array. Each chunk is worked on where it is, and only its small factors are summed."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsylv.core import progress_bar

from ._kernels import Feeder
from ._memory import KEPT_BYTES
from ._passes import CORRELATING, PROJECTING, SKETCHING, Flaw, StackedRuns, find_flaw
from ._source import as_real_rows

_FAN_IN = 4


@dataclasses.dataclass(frozen=True, eq=False)
class ClusterStore:
    """A matrix with a column per state, which stays with Dask's workers."""

    matrix: Any

    def combine(self, weights: np.ndarray) -> Any:
        """`matrixᵀ weights`: a NumPy array if that is small, and otherwise a Dask array."""
        chunks = self.matrix.chunks[1], (weights.shape[1],)
        combined = self.matrix.T.map_blocks(np.matmul, weights, chunks=chunks, meta=np.empty((0, 0)))
        return combined.compute() if combined.nbytes <= KEPT_BYTES else combined.persist()


class ClusterPasses:
    """As `LocalPasses`. Dask schedules the tasks, and repeats those of a worker that is lost."""

    whole = True

    def __init__(self, stack: StackedRuns, show: bool | None) -> None:
        import dask.array

        self.stack, self.show = stack, show
        X = dask.array.concatenate([_in_panels(dask.array.asarray(each.array)) for each in stack.sources])
        X = _in_panels(X)
        parts = 1 + stack.sources[0].is_complex
        self.widths = tuple(parts * size * int(np.prod(X.shape[2:])) for size in X.chunks[1])
        stops = np.cumsum(self.widths).tolist()
        self.panels = [
            (chunk, stop - width, *stack.adjustments(stop - width, stop), max(self.widths), stack.dtype)
            for chunk, width, stop in zip(X.to_delayed().ravel(), self.widths, stops, strict=True)
        ]

    def sketch(self) -> np.ndarray:
        """See `LocalPasses.sketch`."""
        import dask

        total = self._compute(SKETCHING, _sum_in_tree([dask.delayed(_sketch_chunk)(*each) for each in self.panels]))
        if isinstance(total, Flaw):
            raise self.stack.refuse_value(total)
        return total

    def gram(self) -> np.ndarray:
        """See `LocalPasses.gram`."""
        import dask

        return self._compute(CORRELATING, _sum_in_tree([dask.delayed(_gram_of_chunk)(*each) for each in self.panels]))

    def _compute(self, label: str, total: Any) -> Any:
        """The bar shows only which pass is under way. The tasks within it are for Dask's own dashboard to show."""
        with progress_bar(label, 1, self.show) as report:
            value = total.compute()
            report(1)
        return value

    def project(self, mixer: np.ndarray) -> tuple[ClusterStore, np.ndarray, np.ndarray]:
        """See `LocalPasses.project`."""
        import dask
        import dask.array

        shared = dask.delayed(mixer)
        pairs = [dask.delayed(_project_chunk, nout=2)(shared, *panel) for panel in self.panels]
        blocks = [
            dask.array.from_delayed(pair[0], (len(mixer), width), self.stack.dtype)
            for pair, width in zip(pairs, self.widths, strict=True)
        ]
        Y, sums = dask.persist(dask.array.concatenate(blocks, axis=1), _sum_in_tree([pair[1] for pair in pairs]))
        products, gram = np.split(self._compute(PROJECTING, sums), [self.stack.shape[0]])
        return ClusterStore(Y), products, gram


def _in_panels(X: Any) -> Any:
    """`X` in chunks that hold every snapshot of some consecutive states."""
    if all(len(sizes) == 1 for axis, sizes in enumerate(X.chunks) if axis != 1):
        return X
    return X.rechunk(tuple("auto" if axis == 1 else -1 for axis in range(X.ndim)))


def _sketch_chunk(chunk: Any, start: int, steady: Any, scale: Any, widest: int, dtype: Any) -> Any:
    block = as_real_rows(chunk)
    with jax.enable_x64(dtype == np.float64):  # A worker does not share the caller's setting.
        sketch = Feeder(len(block), widest, dtype).sketch(block, start, steady, scale)
    return sketch if np.isfinite(sketch).all() else find_flaw(block, 0, start)


def _gram_of_chunk(chunk: Any, start: int, steady: Any, scale: Any, widest: int, dtype: Any) -> Any:
    block = as_real_rows(chunk)
    with jax.enable_x64(dtype == np.float64):
        return Feeder(len(block), widest, dtype).gram(block, steady, scale)


def _project_chunk(mixer: Any, chunk: Any, start: int, steady: Any, scale: Any, widest: int, dtype: Any) -> Any:
    block = as_real_rows(chunk)
    with jax.enable_x64(dtype == np.float64):
        Y, products, gram = Feeder(len(block), widest, dtype).project(block, mixer, steady, scale)
    return Y, np.vstack([products, gram])


def _add(*terms: Any) -> Any:
    """The sum, or the earliest flaw."""
    flaws = [each for each in terms if isinstance(each, Flaw)]
    return min(flaws) if flaws else sum(terms)


def _sum_in_tree(terms: list[Any]) -> Any:
    import dask

    while len(terms) > 1:
        terms = [dask.delayed(_add)(*terms[start : start + _FAN_IN]) for start in range(0, len(terms), _FAN_IN)]
    return terms[0]
