"""What a reduction of snapshots returns."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsylv.core import Result, as_real, format_rows
from jaxsylv.data.snapshots import HasBasis, Repeatable
from jaxsylv.sylvester import Moments
from jaxsylv.systems import StateSpace


class SnapshotReduction(HasBasis, Repeatable, Result):
    """A small model of a large simulation, and the way back to its fields.

    Attributes:
        model: If the field is the output, the model's outputs are its states, which `lift` turns into fields. A model
            of free decays has no inputs.
        models_field: Whether the field is the output.
        held_out_error: The relative error of the outputs, or of the field if that is the output, over the last quarter
            of each run. It is that of the same procedure without those snapshots, simulating from the start, and it
            includes their noise. `None` if the runs are too short.
        field_error: The same for the field, whether or not it is the output.
        fit: The same for each output, as `100 (1 − error)`.
        error: The H2 distance from the plant on all the directions kept, relative to its size.
        rank: How many directions of the snapshots were kept.
        singular_values: Those of the snapshots, some way beyond the rank.
        points, directions, mismatch: Where the model interpolates that plant, along which inputs, and how closely.
        hankel_values: That plant's.
        order_errors: If the order was chosen, the error at orders 1, 2, … that it was chosen by.
        starts: For free decays, the model's first state in each run.
    """

    model: StateSpace
    models_field: bool = eqx.field(static=True)
    rank: int = eqx.field(static=True)
    singular_values: Float[Array, " values"]
    error: Float[Array, ""]
    points: Complex[Array, " order"]
    directions: Complex[Array, "order inputs"]
    mismatch: Float[Array, ""]
    measure_response: Callable[[], Moments | None] = eqx.field(static=True, repr=False)
    held_out_error: Float[Array, ""] | None = None
    field_error: Float[Array, ""] | None = None
    fit: Float[Array, " outputs"] | None = None
    hankel_values: Float[Array, " values"] | None = None
    order_errors: Float[Array, " orders"] | None = None
    starts: Float[Array, "runs order"] | None = None
    interpolates: bool = eqx.field(static=True, default=True)
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def order(self) -> int:
        """The model's number of states."""
        return self.model.order

    @property
    def delay(self) -> tuple[int, ...]:
        """Per input, no samples: the model has no delay line."""
        return (0,) * len(self.model.input_names)

    @property
    def response(self) -> Moments | None:
        """The snapshots' frequency response, with standard errors, computed when read. Free decays have none."""
        return self.measure_response()

    def poles(self) -> Complex[Array, " order"]:
        """The model's poles."""
        return self.model.poles()

    def simulate(self, u: Any, x0: Any = None) -> Any:
        """The outputs for these inputs, or the fields if they are the output. `x0` is a small state, zero by default.

        For a model of free decays, `u` is the number of snapshots wanted.
        """
        u = np.zeros((u, 0), self.model.A.dtype) if isinstance(u, int) else as_real(u, "u", self.model.A.dtype)
        outputs = self.model.simulate(u, x0)
        return self.lift(outputs) if self.models_field else outputs

    def summary(self) -> str:
        """The result in words."""
        return format_rows([*self.summary_rows(), *(("warning", each) for each in self.warnings)])

    def summary_rows(self) -> list[tuple[str, str]]:
        """The labelled lines of `summary`, without its warnings."""
        radius = float(np.abs(np.asarray(self.poles())).max())
        rows = [
            ("rank", f"{self.rank} directions of the {len(self.basis):,} states were kept"),
            ("order", f"{self.order}{', proposed from the data' * (self.order_errors is not None)}"),
            ("stability", f"{'stable' if radius < 1 else 'not stable'}; the largest pole has radius {radius:.5g}"),
        ]
        if self.field_error is None or self.held_out_error is None:
            rows.append(("error", "unknown, since no snapshots could be held out"))
        else:
            of_outputs = "" if self.models_field else f"{float(self.held_out_error):.2g} in the outputs and "
            rows.append(("error", f"{of_outputs}{float(self.field_error):.2g} in the field, on held-out snapshots"))
        return [*rows, *(("note", each) for each in self.notes)]

    def _modal_system(self) -> tuple[Any, Any]:
        return self.model.A, None
