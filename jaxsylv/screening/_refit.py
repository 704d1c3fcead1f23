"""Another record for a result that is being fitted again."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxsylv.core import InputError, is_traced, on_host, replace
from jaxsylv.data import Record, Records, as_records
from jaxsylv.systems import StateSpace

from ._screen import Screening, screen_records
from .faults._faults import Fault, leave_out_faults, list_missing


class Signals(NamedTuple):
    """The kind of record that a result came from. No outputs, or no states, means that it used none.

    Attributes:
        dtype: The name of its precision, if another record must have the same.
    """

    inputs: int
    outputs: int
    states: int
    dt: float
    dtype: str | None = None

    @classmethod
    def of(cls, record: Record) -> "Signals":
        """All that a record has."""
        counts = len(record.input_names), len(record.output_names), len(record.state_names)
        return cls(*counts, record.dt, record.u.dtype.name)

    def __str__(self) -> str:
        precision = f" in {self.dtype}" if self.dtype else ""
        return f"{self.inputs} inputs, {self.outputs} outputs and {self.states} states{precision} at dt={self.dt:g}"


def check_alike(record: Records, like: Signals | StateSpace, noun: str = "result") -> tuple[Record, ...]:
    """The records for a refit, if they have the signals and the sample time of the result's own, or of its plant.

    States that the result did not use are dropped. A refusal calls the result by its `noun`.
    """
    records = as_records(record)
    wanted = like if isinstance(like, Signals) else Signals(like.D.shape[-1], like.D.shape[-2], 0, like.dt)
    given = Signals.of(records[0])
    used = given._replace(outputs=wanted.outputs and given.outputs, states=wanted.states and given.states, dt=wanted.dt)
    if used != wanted._replace(dtype=wanted.dtype or given.dtype) or abs(given.dt / wanted.dt - 1) > 1e-2:
        raise InputError(
            f"refit needs a record like the {noun}'s own, of {wanted}, but this one has {given}. Pass a record of the "
            "same signals, or start afresh on this one."
        )
    return records if wanted.states else tuple(replace(each, x=None, state_names=()) for each in records)


def carry_faults(records: Sequence[Record], samples: tuple[int, ...], faults: tuple[Fault, ...]) -> tuple[Fault, ...]:
    """The bad samples of traced records, which cannot be screened.

    If they have as many `samples` as the original ones, as a noise study's do, they have the same `faults`. Under
    `grad` alone, their own missing readings can be seen too.
    """
    carried = faults if tuple(each.samples for each in records) == samples else ()
    return carried + tuple(each for each in list_missing(records) if each not in carried)


def screen_again(
    records: Sequence[Record],
    samples: tuple[int, ...],
    faults: tuple[Fault, ...],
    screen: bool = True,
    feedthrough: bool | None = None,
    measured: tuple[int, ...] = (),
) -> tuple[tuple[Record, ...], Screening]:
    """The records with their bad samples left out, under a result's own options. If traced, see `carry_faults`."""
    if is_traced(records):
        screening = Screening(faults=carry_faults(records, samples, faults))
    else:
        records, screening = on_host(records), screen_records(records, False, screen, feedthrough, measured)
    return leave_out_faults(records, screening.faults), screening
