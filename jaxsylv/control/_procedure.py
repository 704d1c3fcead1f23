"""A design's choices, kept so that `refit` can repeat it on other data."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx

from jaxsylv.core import Result, deliver, interruptible, one_thread, replace
from jaxsylv.data import Record, Records
from jaxsylv.screening import Signals, check_alike

# A result, and a function that gives the particulars of its failure.
Outcome = tuple[Any, Callable[[], str]]


class Refittable(Result):
    """A result that can be made again from other data."""

    procedure: "DesignCall | None" = eqx.field(repr=False, default=None, kw_only=True)

    def refit(self, record: Records, *, throw: bool = True) -> Self:
        """The result for another record of the same signals, with the same arguments and the same choices.

        Those are the lag, the feedthrough, the offsets and the weights. It works under `jit`, `vmap` and `grad`.
        Traced records cannot be screened: if as long as this result's own, they lose the same bad samples.
        """
        assert self.procedure is not None
        return self.procedure.run(self.procedure.check(record), throw)


class DesignCall(eqx.Module):
    """The call `steps(records, *choices, *values)`, which gives an `Outcome`.

    Attributes:
        choices: What sets shapes, and so is hashable and never traced.
        values: The arrays among the arguments, such as weights.
        signals: The kind of record that the choices were made for.
    """

    steps: Callable[..., Outcome] = eqx.field(static=True)
    choices: tuple[Any, ...] = eqx.field(static=True)
    values: tuple[Any, ...]
    signals: Signals = eqx.field(static=True)

    def __init__(
        self, steps: Callable[..., Outcome], like: Record, choices: tuple[Any, ...], values: tuple[Any, ...]
    ) -> None:
        self.steps, self.choices, self.values, self.signals = steps, choices, values, Signals.of(like)

    def run(self, records: tuple[Record, ...], throw: bool, warnings: tuple[str, ...] = (), **more: Any) -> Any:
        """The result, delivered with these `warnings` before its own."""
        with one_thread(), interruptible():
            result, explain = self.steps(records, *self.choices, *self.values, **more)
        return deliver(replace(result, procedure=self, warnings=warnings + result.warnings), throw, explain)

    def check(self, record: Records) -> tuple[Record, ...]:
        """The experiments, if they are of the kind that the choices were made for."""
        return check_alike(record, self.signals, "design")
