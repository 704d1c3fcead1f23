"""What goes into the choice of a model, and what comes out."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from jaxsylv.data import Record, find_valid
from jaxsylv.screening import Screening

from ._blocks import average
from ._estimate import Estimate, Scales
from ._linearity import Linearity

_LEAST_SWINGS = 6

Delay = tuple[int, ...]
# Per input, the least and the most dead time that fit about as well as the best, in samples.
DelayRange = tuple[tuple[int, int], ...]


@dataclasses.dataclass(frozen=True)
class Specification:
    """What the user has settled; `None` leaves it to the data. See `reduce`.

    Attributes:
        modes: The generator of an exosystem's signals, which each experiment may hold in any amounts.
        for_control: Whether a general model is to keep to the prediction error, which attends to the frequencies
            where a loop crosses over.
        general: Whether the model must be a general one, at the log's own rate.
    """

    order: int | None = None
    delay: Delay | str | None = None
    feedthrough: bool | None = None
    dc_gain: Any = None
    lag: int | None = None
    stable: bool = False
    offsets: bool = True
    progress: bool | None = None
    modes: np.ndarray | None = None
    for_control: bool = False
    general: bool = False

    @property
    def seeks_delay(self) -> bool:
        """Whether the dead time is left to the data."""
        return self.delay == "auto" or (self.delay is None and self.order is None)

    @property
    def mode_rows(self) -> tuple[tuple[float, ...], ...]:
        """`modes` as a hashable value; empty if they are only a constant, which the offsets cover."""
        return () if self.modes is None or len(self.modes) == 1 else tuple(map(tuple, self.modes.tolist()))


@dataclasses.dataclass(frozen=True)
class Task:
    """Concrete, screened records of inputs and outputs, and all that is known before a model is sought.

    Attributes:
        advance: Called now and then, to show progress.
    """

    records: Sequence[Record]
    units: Scales
    block: int
    screening: Screening
    specification: Specification
    advance: Callable[[], None] = lambda: None

    @property
    def feedthrough(self) -> tuple[bool, ...]:
        """Per input, whether it may act on the outputs within the same sample. Under feedback it may not."""
        given, inputs = self.specification.feedthrough, range(len(self.units.u))
        return tuple(each not in self.screening.feedback.controlled if given is None else given for each in inputs)

    @functools.cached_property
    def is_running(self) -> bool:
        """Whether the inputs swing to and fro many times, unlike those of a test from rest."""
        signals = (average(each.u.T, self.block) for each in self.records)
        swings = sum(np.sum(np.diff(each > each.mean(axis=1, keepdims=True)), axis=1) for each in signals)
        return bool(np.min(swings) > _LEAST_SWINGS)

    def count_readings(self, output: int) -> int:
        """The blocks that hold a reading of this output."""
        return sum(int(np.sum(average(find_valid(each)[:, output], self.block) > 0)) for each in self.records)

    @property
    def dc_gain(self) -> np.ndarray | None:
        """Any known steady-state gain, in standard units."""
        given, units = self.specification.dc_gain, self.units
        return None if given is None else (given * units.u / units.y[:, None]).astype(units.u.dtype)


@dataclasses.dataclass(frozen=True)
class Identification:
    """An estimate, and what was learnt on the way to it.

    Attributes:
        rivals: Estimates of other forms, or with other dead times, that fit about as well.
        order_errors: If the order was proposed, the one-step error at each; NaN where it was not tried.
        delay_range: For a general model whose dead time was searched for.
        missed_delay: A dead time that would fit much better, if the user's order left no room to search for one.
        unanswered: The inputs to which no output measurably responds.
        fit: See `judge_held_out`.
        is_guess: Whether the log leaves even the size of the step response open.
    """

    estimate: Estimate
    rivals: tuple[Estimate, ...] = ()
    order_errors: np.ndarray | None = None
    delay_range: DelayRange | None = None
    missed_delay: Delay | None = None
    unanswered: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    fit: np.ndarray | None = None
    is_guess: bool = False
    linearity: Linearity = Linearity()


class Contender(Protocol):
    """The best model of one family."""

    @property
    def score(self) -> float:
        """Its penalised likelihood, on the task's blocks."""

    def conclude(self) -> Identification:
        """Finish the fit."""
