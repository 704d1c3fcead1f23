"""Another record for a result that is being fitted again."""

from collections.abc import Sequence

from jaxsylv.core import InputError, is_traced, on_host, replace
from jaxsylv.data import Record, Records, as_records, leave_out
from jaxsylv.systems import StateSpace

from ._faults import Fault, list_missing, mark_faults
from ._screen import Screening, screen_records


def check_alike(record: Records, model: StateSpace) -> tuple[Record, ...]:
    """The records without any states, if they have the inputs, the outputs and the sample time of `model`."""
    records = as_records(record)
    first, (outputs, inputs) = records[0], model.D.shape[-2:]
    if (len(first.input_names), len(first.output_names)) != (inputs, outputs):
        raise InputError(
            f"The result came from {inputs} inputs and {outputs} outputs, but this record has "
            f"{len(first.input_names)} and {len(first.output_names)}. Pass a record of the same signals."
        )
    if abs(first.dt / model.dt - 1) > 1e-2:
        raise InputError(f"The result has dt={model.dt:g} and this record dt={first.dt:g}. Start afresh on it instead.")
    return tuple(replace(each, x=None, state_names=()) for each in records)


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
    return leave_out(records, mark_faults(records, screening.faults)), screening
