"""From screened records to an estimate: the best process model and the best general one, under one likelihood."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from jaxsylv.core import on_host, progress_bar, replace
from jaxsylv.data import Layout, Record, before_blow_up, find_valid
from jaxsylv.screening import Screening, blows_up
from jaxsylv.systems import Matrices, measure_spread

from ._blocks import choose_block
from ._doubts import list_doubts
from ._estimate import Estimate, Scales
from ._linearity import examine_linearity
from ._rounding import measure_rounding
from ._score import judge_held_out
from ._specification import Contender, Identification, Specification, Task
from .general._contender import Hints, describe_plant, search_general
from .process._contender import search_process

# A record that blows up is fitted up to this growth. Beyond it, the normal equations lose the input to rounding.
_MOST_GROWTH = 1e4
_STAGES = 30


def identify(records: Sequence[Record], screening: Screening, specification: Specification) -> Identification:
    """Estimate a model from concrete records of inputs and outputs, whose bad samples are already left out."""
    task, done = _pose(records, screening, specification), itertools.count(1)
    work = sum(each.samples for each in records) / task.block * (len(task.units.y) * (specification.order or 8)) ** 2
    with progress_bar(
        "Fitting", _STAGES, specification.progress if specification.progress or work > 5e4 else False
    ) as show:
        # How many fits are to come is not known, so each takes the bar a tenth of its remaining way.
        task = dataclasses.replace(task, advance=lambda: show(int(_STAGES * (1 - 0.9 ** next(done)))))
        found = _add_other_readings(_choose_model(task), task)
    found = dataclasses.replace(found, fit=judge_held_out(found.estimate, task.records))
    doubts, is_guess = list_doubts(found, task)
    found = _allow_for_rounding(_examine_linearity(found, task), task)
    notes = (*found.notes, *_note_widening(found.estimate))
    return dataclasses.replace(found, notes=notes, warnings=(*found.warnings, *doubts), is_guess=is_guess)


def describe_model(records: Sequence[Record], plant: Matrices, specification: Specification) -> Identification:
    """The estimate at a model that was found in another way, so that it too can be drawn from and fitted again."""
    return describe_plant(_pose(records, Screening(), dataclasses.replace(specification, general=True)), plant)


def _choose_model(task: Task) -> Identification:
    """The contender with the least score. The general model is not sought if the process model leaves it nothing."""
    process = search_process(task)
    contenders: list[Contender] = [process] if process and not process.hides_misfit else []
    if process is None or process.hides_misfit or not process.explains_all:
        hints = Hints(process.delay, process.at_rest, process.integrates) if process else Hints()
        contenders.append(search_general(task, hints))
    best = min(contenders, key=lambda each: each.score) if len(contenders) > 1 else contenders[0]
    found = best.conclude()
    if best is process and process.missed_delay:
        found = dataclasses.replace(found, missed_delay=process.missed_delay)
    return found


def _pose(records: Sequence[Record], screening: Screening, specification: Specification) -> Task:
    layout = Layout(len(records[0].input_names), len(records[0].output_names))
    early = before_blow_up(records, layout, _MOST_GROWTH) if blows_up(records) else None
    sound = [each for each in on_host(early or list(records)) if find_valid(each).any(axis=0).all()]
    specification = dataclasses.replace(specification, general=True) if early else specification
    block = 1 if specification.general else choose_block(sound, bool(screening.feedback.controlled))
    return Task(sound, _measure_units(sound), block, screening, specification)


def _measure_units(records: Sequence[Record]) -> Scales:
    """Each channel's spread. An input that was another before the log counts as having been so for as long again."""
    inputs = [
        np.asarray(each.u, float) if each.input_before is None else np.vstack([each.u, 0 * each.u + each.input_before])
        for each in records
    ]
    outputs = [
        measure_spread([np.asarray(each.y, float)[find_valid(each)[:, k], k, None] for each in records])[0]
        for k in range(len(records[0].output_names))
    ]
    return Scales(*(np.asarray(each, records[0].u.dtype) for each in (measure_spread(inputs), outputs)))


def _add_other_readings(found: Identification, task: Task) -> Identification:
    """With a rival that has no feedthrough, where the screening could not tell that from a controller's action."""
    faint, estimate = task.screening.feedback.faint, found.estimate
    direct = np.any(estimate.standard_plant.D, axis=0) & np.equal(estimate.delay, 0)
    if task.specification.feedthrough is not None or not np.isin(np.array(estimate.sources)[direct], faint).any():
        return found
    feedback = task.screening.feedback._replace(controlled=task.screening.feedback.controlled + faint)
    other = _choose_model(dataclasses.replace(task, screening=dataclasses.replace(task.screening, feedback=feedback)))
    weight = sum(each.weight for each in (estimate, *found.rivals)) / 2
    return dataclasses.replace(found, rivals=(*found.rivals, replace(other.estimate, weight=weight)))


def _examine_linearity(found: Identification, task: Task) -> Identification:
    """With the gains of a plant that is not linear spanned by every estimate, and named in a warning."""
    linearity = examine_linearity(found.estimate, task.records, found.unanswered)
    estimate, *rivals = (
        replace(each, gain_range=linearity.span_gains(each)) for each in (found.estimate, *found.rivals)
    )
    warnings = tuple(linearity.describe(task.records[0]))
    return dataclasses.replace(found, estimate=estimate, rivals=tuple(rivals), linearity=linearity, warnings=warnings)


def _allow_for_rounding(found: Identification, task: Task) -> Identification:
    """With every estimate spanning the gains that a coarse sensor leaves open in a step test."""
    is_spanned = task.is_running or found.linearity.bends or task.dc_gain is not None
    if is_spanned or not (share := measure_rounding(task.records)):
        return found
    estimate, *rivals = (
        replace(each, gain_range=np.outer([1 - share, 1 + share], np.ones(len(each.sources))).astype(each.root.dtype))
        for each in (found.estimate, *found.rivals)
    )
    note = f"The intervals allow for the readings' rounding, which leaves the gain open by {100 * share:.2g}%."
    return dataclasses.replace(found, estimate=estimate, rivals=tuple(rivals), notes=(*found.notes, note))


def _note_widening(estimate: Estimate) -> list[str]:
    return [
        f"The errors show more than the model explains, so the intervals are {estimate.widening**0.5:.2g} times as "
        "wide as noise alone would make them."
    ] * bool(estimate.widening > 2)
