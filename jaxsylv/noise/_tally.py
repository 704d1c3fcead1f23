"""What is kept of a block of trials, and how blocks add up."""

import dataclasses
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import Status


@dataclasses.dataclass(frozen=True)
class Tally:
    """Some trials, with a list entry for each leaf of the study's result.

    Attributes:
        counts: How many trials ended in each status.
        means, squares: Over the trials that succeeded, the mean and the sum of squared distances from it.
        samples, statuses: Every trial's, unless only the summary is kept.
    """

    counts: np.ndarray
    means: list[np.ndarray]
    squares: list[np.ndarray]
    samples: list[np.ndarray] | None
    statuses: np.ndarray | None

    @classmethod
    @np.errstate(invalid="ignore")  # A result that is ok may hold infinity, whose spread is NaN.
    def of(cls, leaves: Sequence[np.ndarray], statuses: np.ndarray, keep: bool) -> "Tally":
        """The tally of one chunk."""
        good = statuses == Status.OK
        values = [
            (leaf if good.all() else leaf[good]).astype(np.result_type(leaf.dtype, float), copy=False)
            for leaf in leaves
        ]
        means = [each.sum(axis=0) / max(len(each), 1) for each in values]
        squares = [np.sum(np.abs(each - mean) ** 2, axis=0) for each, mean in zip(values, means, strict=True)]
        counts = np.bincount(statuses, minlength=len(Status))
        return cls(counts, means, squares, list(leaves) if keep else None, statuses if keep else None)

    @classmethod
    @np.errstate(invalid="ignore")
    def join(cls, parts: Sequence["Tally"]) -> "Tally":
        """The tally of several, in order. Squares are combined about each part's own mean, which loses no digits."""
        weights = np.array([part.counts[Status.OK] for part in parts], float)
        means, squares = [], []
        for leaf in range(len(parts[0].means)):
            own = np.stack([part.means[leaf] for part in parts])
            means.append(np.tensordot(weights, own, 1) / max(weights.sum(), 1))
            squares.append(
                sum(part.squares[leaf] for part in parts) + np.tensordot(weights, np.abs(own - means[-1]) ** 2, 1)
            )
        counts = np.sum([part.counts for part in parts], axis=0)
        if parts[0].samples is None:
            return cls(counts, means, squares, None, None)
        samples = [np.concatenate(leaves) for leaves in zip(*(part.samples or [] for part in parts), strict=True)]
        return cls(counts, means, squares, samples, np.concatenate([np.asarray(part.statuses) for part in parts]))

    def agrees_with(self, other: "Tally", rounding: float) -> bool:
        """Whether these could be the same trials: alike to a tiny share of their spread, or to `rounding`."""
        count = max(self.counts[Status.OK], 1)

        def alike(mean: Any, their_mean: Any, squares: Any, their_squares: Any) -> bool:
            finite = np.isfinite(mean)
            if not np.array_equal(finite, np.isfinite(their_mean)):
                return False
            mean, their_mean = mean[finite], their_mean[finite]
            spread, their_spread = (np.sqrt(each[finite] / count) for each in (squares, their_squares))
            near = np.all(np.abs(mean - their_mean) <= 1e-4 * spread + rounding * np.abs(mean))
            floor = rounding * np.max(np.abs(mean), initial=0)
            return bool(near and np.allclose(spread, their_spread, rtol=5e-4, atol=floor))

        leaves = zip(self.means, other.means, self.squares, other.squares, strict=True)
        return np.array_equal(self.counts, other.counts) and all(alike(*map(np.asarray, each)) for each in leaves)

    def to_bytes(self) -> bytes:
        """An `.npz` archive."""
        arrays = {"counts": self.counts} | ({} if self.statuses is None else {"statuses": self.statuses})
        for name in ("means", "squares", "samples"):
            arrays |= {f"{name}_{index}": leaf for index, leaf in enumerate(getattr(self, name) or [])}
        file = io.BytesIO()
        np.savez(file, allow_pickle=False, **arrays)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Tally":
        """The inverse of `to_bytes`."""
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            leaves = range(sum(name.startswith("means_") for name in stored))
            means, squares = ([stored[f"{name}_{index}"] for index in leaves] for name in ("means", "squares"))
            counts = np.pad(stored["counts"], (0, len(Status) - len(stored["counts"])))
            if "statuses" not in stored:
                return cls(counts, means, squares, None, None)
            return cls(counts, means, squares, [stored[f"samples_{index}"] for index in leaves], stored["statuses"])
