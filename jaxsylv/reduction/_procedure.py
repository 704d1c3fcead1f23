"""How a record was prepared for a model, so that another can be prepared alike."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxsylv.core import is_traced, replace
from jaxsylv.data import Layout, Record, Records, leave_out
from jaxsylv.screening import Fault, Screening, Signals, carry_faults, check_alike, mark_faults, screen_records
from jaxsylv.sylvester import Regression, Settings, pose_regression
from jaxsylv.systems import StateSpace

from ._response import list_outputs


class Procedure(eqx.Module):
    """A regression without its records.

    Attributes:
        samples: The length of each record, whose rows `faults` refers to.
    """

    readout: Any
    settings: Settings = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    offsets: bool = eqx.field(static=True)
    samples: tuple[int, ...] = eqx.field(static=True)
    faults: tuple[Fault, ...] = eqx.field(static=True)
    measured: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def remember(cls, regression: Regression) -> "Procedure":
        """The procedure of this regression."""
        settings = dataclasses.replace(regression.settings, C=None, lag=regression.lag or None)
        samples = tuple(each.samples for each in regression.screened)
        return cls(
            regression.readout, settings, regression.layout, regression.offsets, samples, regression.screening.faults
        )

    def check(self, record: Records, model: StateSpace) -> tuple[Record, ...]:
        """The records, if they have the signals and the sample time of `model`'s own."""
        layout = self.layout
        return check_alike(record, Signals(layout.inputs, layout.outputs, layout.states, model.dt), "model")

    def repeat(self, records: tuple[Record, ...]) -> Regression:
        """The same regression on traced records, which cannot be screened."""
        faults = carry_faults(records, self.samples, self.faults)
        screened = records if self.layout.states else leave_out(records, mark_faults(records, faults))
        prepared = self.layout.require(self.settings.prepare(screened), self.offsets)
        return Regression(
            self.settings,
            screened,
            prepared,
            self.layout,
            self.readout,
            self.offsets,
            None,
            Screening(faults=faults),
            (),
        )

    def screen(self, records: tuple[Record, ...], afresh: bool = True) -> Regression:
        """The records screened as an estimate needs them: `afresh` if they are concrete, or else as the first were."""
        bare = pose_bare(records, self.settings, Screening(), self.layout, self.readout)
        if afresh and not is_traced(records, self):
            return screen_outputs(bare, self.measured)
        return mark_screened(bare, Screening(faults=carry_faults(records, self.samples, self.faults)))

    def pose(self, records: Sequence[Record]) -> Regression:
        """The regression with the same choices: screened afresh, unless the records are traced."""
        if is_traced(records, self):
            return self.repeat(tuple(records))
        C = self.readout if self.layout.states and not self.layout.outputs else None
        fresh = pose_regression(records, dataclasses.replace(self.settings, C=C, offsets=self.offsets))
        return replace(fresh, layout=self.layout, settings=self.settings)


def pose_bare(
    records: tuple[Record, ...],
    settings: Settings,
    screening: Screening,
    layout: Layout | None = None,
    readout: Any = None,
) -> Regression:
    """A regression whose lag is still to be chosen, which is all that an estimate needs."""
    first = records[0]
    layout = layout or Layout(len(first.input_names), len(first.output_names))
    readout = np.eye(layout.outputs, dtype=first.u.dtype) if readout is None else readout
    return Regression(settings, records, records, layout, readout, settings.offsets is not False, None, screening, ())


def mark_screened(regression: Regression, screening: Screening) -> Regression:
    """With the screening's bad samples left out. For a regression on states, `list_outputs` does that."""
    records = regression.screened
    screened = records if regression.layout.states else leave_out(records, mark_faults(records, screening.faults))
    return replace(
        regression, screened=screened, screening=screening, warnings=screening.warnings + regression.warnings
    )


def screen_outputs(regression: Regression, measured: tuple[int, ...]) -> Regression:
    """A regression that was not screened, with its inputs and outputs screened as the estimator needs them to be."""
    settings = regression.settings
    return mark_screened(
        regression, screen_records(list_outputs(regression), False, settings.screen, settings.feedthrough, measured)
    )
