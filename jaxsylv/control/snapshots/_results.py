"""Designs from snapshots: their gains are in the simulator's own states, and their evidence in a few coordinates."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxsylv.core import InputError
from jaxsylv.data.snapshots import HasBasis, Repeatable

from .._results import Design
from ..robustness._margins import Margins


class FromSnapshots(HasBasis, Repeatable):
    """A design for a large simulation. `plant` and `closed_loop` are on the small states, which `lift` takes.

    The states that are fed back are `x − steady`, flattened. For a complex field, the controller's input is
    the real and then the imaginary part of each state in turn, and `u = (gain @ x).real`.

    Attributes:
        projected: The same design on the small states.
        singular_values: Those of the snapshots, some way beyond the rank.
    """

    projected: Design = eqx.field(repr=False, kw_only=True)
    singular_values: Any = eqx.field(kw_only=True)
    notes: tuple[str, ...] = eqx.field(static=True, kw_only=True)

    @property
    def rank(self) -> int:
        """How many directions of the snapshots are fed back."""
        return self.projected.plant.order

    @property
    def margins(self) -> Margins:
        """The margins on the projected plant, computed when read."""
        return self.projected.margins

    def q_matrices(self, record: Any) -> tuple[np.ndarray, ...]:
        """Not available: the paper's `Q` is for a record of the states that are fed back."""
        raise InputError("A design from snapshots has no Q matrices, since they span only some of the states.")

    def _modal_system(self) -> tuple[Any, Any]:
        return self.projected.closed_loop, None


class PlacedOnModes(FromSnapshots):
    """A gain that moves the slowest poles and leaves the others. Its small states are the amplitudes of those modes.

    Attributes:
        other_poles: The poles that stay, slowest first.
    """

    other_poles: Any = eqx.field(kw_only=True)


class ObservingField(HasBasis, Repeatable):
    """An observer for a large simulation. It estimates the small states, which `lift` turns into the field."""

    def _modal_system(self) -> tuple[Any, Any]:
        observer = self.observer  # type: ignore[attr-defined]
        return observer.A, observer.C
