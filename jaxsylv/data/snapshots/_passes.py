"""The passes over snapshots that one machine reads, a block at a time."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsylv.core import InputError, progress_bar

from ._kernels import BUCKETS, Feeder
from ._memory import Store, check_disk, check_room
from ._source import BLOCK_SIZE, Panel, Source

SKETCHING, CORRELATING, PROJECTING = "Sketching the snapshots", "Telling them from noise", "Compressing the snapshots"


@dataclasses.dataclass(frozen=True, eq=False)
class StackedRuns:
    """The matrix `X` whose rows are the snapshots of all runs, less `steady` and times `scale`, as real numbers."""

    sources: Sequence[Source]
    steady: np.ndarray | None
    scale: np.ndarray | None
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, int]:
        """The snapshots, and the real numbers in each."""
        return sum(each.rows for each in self.sources), self.sources[0].width

    def adjustments(self, start: int, stop: int) -> tuple[Any, Any]:
        """`steady` and `scale` for some columns."""
        steady, scale = (None if each is None else each[start:stop] for each in (self.steady, self.scale))
        return steady, scale

    def refuse_value(self, flaw: "Flaw") -> InputError:
        """The error for an entry that is not finite."""
        row, run = flaw.row, 0
        while row >= self.sources[run].rows:
            row, run = row - self.sources[run].rows, run + 1
        shape, state = self.sources[run].grid.shape, flaw.column // (1 + self.sources[run].is_complex)
        place = f", which is at {tuple(map(int, np.unravel_index(state, shape)))}" * (len(shape) > 1)
        return InputError(
            f"x holds {flaw.kind} in snapshot {row}{f' of run {run}' * (len(self.sources) > 1)}, state {state}{place} "
            "(counting from 0). If the simulation diverged, cut the run before that; fill masked cells with zeros."
        )


class Flaw(NamedTuple):
    """An entry of `X` that is not finite."""

    row: int
    column: int
    kind: str


def find_flaw(block: np.ndarray, row: int, column: int) -> Flaw:
    """The first entry that is not finite, or else the largest, in a block that starts at this `row` and `column`."""
    bad = ~np.isfinite(block)
    i, j = np.unravel_index(np.argmax(bad if bad.any() else abs(block)), block.shape)
    kind = "NaN" if np.isnan(block[i, j]) else "infinity" if bad.any() else f"the huge value {block[i, j]:.3g}"
    return Flaw(row + int(i), column + int(j), kind)


class LocalPasses:
    """The steps of the compression. Each shows its progress if `show` says so."""

    def __init__(self, stack: StackedRuns, show: bool | None) -> None:
        self.stack, self.show, self._done = stack, show, 0
        check_disk(16 * stack.shape[1] * stack.dtype.itemsize)
        self.panels = list(stack.sources[0].split_states(stack.shape[0]))
        self.widest = self.panels[0].stop
        tallest = max(each.split_time(self.panels[0])[0].stop for each in stack.sources)
        # Whether a block holds every snapshot of its panel.
        self.whole = stack.shape[0] == tallest or (
            len(stack.sources) > 1 and stack.shape[0] * self.widest <= BLOCK_SIZE
        )
        self._check_panel(max(tallest, 16))
        self._feeder = Feeder(stack.shape[0] if self.whole else tallest, self.widest, stack.dtype)

    def _read(self, panel: Panel) -> Iterator[np.ndarray]:
        sources = self.stack.sources
        if len(sources) > 1 and self.whole:
            yield np.vstack([each.read(slice(0, each.rows), panel) for each in sources])
        else:
            yield from (each.read(rows, panel) for each in sources for rows in each.split_time(self.panels[0]))

    def _blocks(self, panel: Panel) -> Iterator[tuple[slice, np.ndarray]]:
        """A panel's blocks, each with its rows of `X`."""
        start = 0
        for block in self._read(panel):
            yield slice(start, start + len(block)), block
            start, self._done = start + len(block), self._done + block.size
            self._report(self._done)
            for source in self.stack.sources:
                source.release()

    @contextlib.contextmanager
    def _progress(self, label: str, passes: int = 1) -> Iterator[None]:
        with progress_bar(label, passes * math.prod(self.stack.shape), self.show) as self._report:
            self._done = 0
            yield

    def sketch(self) -> np.ndarray:
        """`X Ω`, where each row of `Ω` has one random sign. It has nearly the same column space and spectrum as `X`."""
        total = np.zeros((self.stack.shape[0], BUCKETS))
        with self._progress(SKETCHING):
            for panel in self.panels:
                for rows, block in self._blocks(panel):
                    total[rows] += self._feeder.sketch(block, panel.start, *self._adjustments(panel))
                    if not np.isfinite(total[rows]).all():
                        raise self.stack.refuse_value(find_flaw(block, rows.start, panel.start))
        return total

    def gram(self) -> np.ndarray:
        """`X Xᵀ`, if blocks are `whole`."""
        total = np.zeros((self.stack.shape[0],) * 2)
        with self._progress(CORRELATING):
            for panel in self.panels:
                for _, block in self._blocks(panel):
                    total += self._feeder.gram(block, *self._adjustments(panel))
        return total

    def project(self, mixer: np.ndarray) -> tuple[Store, np.ndarray, np.ndarray]:
        """`Y = mixer X`, `X Yᵀ` and `Y Yᵀ`."""
        count, (rows, width) = len(mixer), self.stack.shape
        self._check_panel(count)
        store, products, gram = Store(count, width, self.stack.dtype), np.zeros((rows, count)), np.zeros((count, count))
        with self._progress(PROJECTING, 1 if self.whole else 2):
            for panel in self.panels:
                fields, more_products, more_gram = self._project_panel(panel, mixer)
                store.append(fields)
                products += more_products
                gram += more_gram
        return store, products, gram

    def _project_panel(self, panel: Panel, mixer: np.ndarray) -> tuple[np.ndarray, ...]:
        if self.whole:
            ((_, block),) = self._blocks(panel)
            return self._feeder.project(block, mixer, *self._adjustments(panel))
        # The fields need every snapshot, and so the products have to wait for another pass.
        Y, products = np.zeros((len(mixer), panel.stop - panel.start), self.stack.dtype), np.zeros(mixer.T.shape)
        for rows, block in self._blocks(panel):
            self._feeder.mix_into(Y, block, mixer[:, rows], *self._adjustments(panel))
        for rows, block in self._blocks(panel):
            products[rows] = self._feeder.correlate(block, Y, *self._adjustments(panel))
        return Y, products, Feeder(len(Y), Y.shape[1], Y.dtype).gram(Y)

    def _adjustments(self, panel: Panel) -> tuple[Any, Any]:
        return self.stack.adjustments(panel.start, panel.stop)

    def _check_panel(self, rows: int) -> None:
        check_room(
            rows * self.widest * self.stack.dtype.itemsize,
            f"Reading chunks that span {self.widest:,} states",
            "Store the snapshots in chunks of fewer states, or pass x as a Dask array on a cluster.",
        )
