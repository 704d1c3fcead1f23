"""How well a model fits a record."""

from collections.abc import Sequence

import numpy as np

from jaxsylv.core import InputError, on_host
from jaxsylv.data import Layout, Record, Records, as_records, find_good
from jaxsylv.screening import leave_out_missing, within_budget
from jaxsylv.systems import (
    DelayedSystem,
    Matrices,
    Signals,
    StateSpace,
    best_simulation,
    copy_inputs,
    measure_spread,
    require_sampled,
    simulation_errors,
)

from ._blocks import level_before
from ._estimate import Estimate, refit_estimate

_HELD_OUT_BUDGET, _HELD_OUT_STEPS = 12_000, 6


def extract_signals(record: Record) -> Signals:
    """Inputs and outputs in float64; the states stand in for missing outputs."""
    outputs = record.x if record.y is None else record.y
    return np.asarray(record.u, float)[: len(np.asarray(outputs))], np.asarray(outputs, float)[: record.samples]


def matching_signals(model: StateSpace, record: Records) -> list[Signals]:
    """The records' signals, after checking that they fit the model."""
    require_sampled(model, "Comparing with a record")
    experiments = [extract_signals(each) for each in as_records(record)]
    u, y = experiments[0]
    if (y.shape[1], u.shape[1]) != model.D.shape:
        raise InputError(
            f"The model has {model.D.shape[1]} inputs and {model.D.shape[0]} outputs, but the record has "
            f"{u.shape[1]} and {y.shape[1]}. Pass a record of the same signals."
        )
    return experiments


def simulate_freely(model: StateSpace, u: np.ndarray, y: np.ndarray, good: np.ndarray) -> np.ndarray:
    """`best_simulation` of any model. A delay line's initial state could match its first outputs, whatever they are."""
    if not isinstance(model, DelayedSystem):
        return best_simulation(Matrices.of(model), u, y, good)
    head = min(max(model.delay), len(y))
    late = copy_inputs(u, model.delay, model.sources, u[0])
    rest = (
        best_simulation(Matrices.of(model.rational), late[head:], y[head:], good[head:])
        if good[head:].any()
        else y[head:]
    )
    return np.vstack([y[:head], rest])


def fit_score(model: StateSpace, record: Records) -> np.ndarray:
    """Per output, `100 (1 − std(error) / std(y))` for a free simulation of `model` on the record.

    An initial state and one constant per output are fitted to each experiment by least squares. Samples with a missing
    reading are left out.
    """
    records = leave_out_missing(as_records(record))
    parts = [
        (u, y, np.asarray(find_good(each))[: len(y)])
        for (u, y), each in zip(matching_signals(model, records), records, strict=True)
    ]
    if Matrices.of(getattr(model, "rational", model)).radius == np.inf:
        return np.full(len(model.output_names), -np.inf)
    errors = np.vstack([(y - simulate_freely(model, u, y, good))[good] for u, y, good in parts if good.any()])
    scale = measure_spread([y[good] for _, y, good in parts if good.any()])
    return 100 * (1 - np.sqrt(np.mean((errors / scale) ** 2, axis=0)))


def hold_out(records: Sequence[Record], layout: Layout, order: int) -> tuple[list[Record], list[Record]]:
    """`(training, held out)`: the last quarter of each record, or as much of it as `layout` can spare.

    Held-out samples must far outnumber the initial states fitted to them, and the input must move in both parts. If no
    record is long enough, the last of several is held out whole; failing that, nothing is.
    """
    least, spare = 2 * order + 10, -layout.missing(records, 1) * 3 // 4
    training, held = [], []
    for record in records:
        count = min(record.samples // 4, spare, layout.rows(record) - 2, 20_000)
        useful = count >= least and all(np.ptp(part, axis=0).any() for part in np.split(np.asarray(record.u), [-count]))
        training.append(record.window(0, -count) if useful else record)
        if useful:
            held.append(record.window(-count))
            spare -= count
    if not held and len(records) > 1 and records[-1].samples >= least and layout.missing(records[:-1], 1) <= 0:
        return list(records[:-1]), [records[-1]]
    return training, held


def judge_held_out(estimate: Estimate, records: Sequence[Record]) -> np.ndarray | None:
    """The `fit_score`, on held-out samples, of a concrete estimate fitted again without them."""
    order, delay = len(estimate.plant.A), max(estimate.delay)
    least = Layout(len(estimate.units.u), len(estimate.units.y), lag=order)
    training, held = on_host(hold_out(records, least, order))
    # The inputs that reach the held-out samples were logged before them.
    wholes = [each for each, part in zip(records, training, strict=False) if part.samples < each.samples] or records[
        -1:
    ]
    late = [
        copy_inputs(np.asarray(each.u, float), estimate.delay, estimate.sources, level_before(each)) for each in wholes
    ]
    signals = [(u[-each.samples :], np.asarray(each.y, float)) for u, each in zip(late, held, strict=False)]
    moves = any(np.ptp(u, axis=0).any() for u, _ in signals)
    if (
        not moves
        or max(each.samples for each in training) < 2 * delay
        or not any(find_good(each).sum() > 2 * order + 10 for each in held)
    ):
        return None
    training = training if estimate.at_rest else within_budget(training, _HELD_OUT_BUDGET * estimate.block + 9 * delay)
    twin = refit_estimate(estimate, tuple(training), _HELD_OUT_STEPS)[0]
    return 100 * (1 - simulation_errors(Matrices.of(twin.plant), signals, [find_good(each) for each in held]))
