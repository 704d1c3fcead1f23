"""Whether a regulator's record was taken under feedback from its errors.

A controller ties `u(k)` to the noise in `e(k)`, and least squares takes that tie for the plant's feedthrough.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxsylv.core import epsilon
from jaxsylv.data import LagProfile, Layout, Record, before_blow_up, mode_basis
from jaxsylv.screening import Screening, chance_limit, factor_columns, screen_records, within_budget

# The past samples that show a controller's reaction, and the samples in all that are enough to look at.
_MEMORY, _BUDGET = 4, 16_000
# The feedthrough is biased by about the share of an input's news that comes from the errors. Less is harmless.
_LEAST_SHARE = 0.004
# An input that is predicted to this share of its spread has no news.
_PREDICTABLE = 1e-3


def screen_errors(
    records: Sequence[Record], profile: LagProfile | None, bad_samples: bool, feedthrough: bool | None
) -> Screening:
    """Screen concrete records of inputs and errors."""
    if profile is None:
        return Screening()
    found = screen_records(records, profile.clean, bad_samples, feedthrough)
    return dataclasses.replace(found, feedback=Screening().feedback) if feedthrough else found


def screen_states(records: Sequence[Record], modes: np.ndarray) -> Screening:
    """Find the inputs of concrete records with states that react to the noise in the errors.

    Feedback from the states biases nothing, since they are among the regressors. So the test is whether past errors
    help to predict an input, beyond the states and the inputs' own past; or whether it is a plain gain on the errors.
    """
    first = records[0]
    layout = Layout(len(first.input_names), len(first.output_names), len(first.state_names))
    pieces = [each for each in within_budget(records, _BUDGET) if each.samples > _MEMORY + len(modes)]
    rows = sum(each.samples - _MEMORY - len(modes) for each in pieces)
    if rows < 3 * (_MEMORY + 1) * (layout.inputs + layout.targets) or before_blow_up(records, layout) is not None:
        return Screening()
    u, x, e = _list_histories(pieces, layout, modes)
    noisy = _measure_leftover([x[0], u[0]], e[0]).max() > epsilon(first.u) ** 0.5
    news, rest = _measure_leftover([*x, *u[1:]], u[0]), _measure_leftover([*x, *u[1:], *e[1:]], u[0])
    chance = chance_limit(_MEMORY * layout.outputs, 1e-4) / (rows - (_MEMORY + 1) * (layout.inputs + layout.states))
    reacts = noisy & (news > _PREDICTABLE) & (rest**2 < (1 - max(chance, _LEAST_SHARE)) * news**2)
    tied = (_measure_leftover([e[0]], u[0]) < _PREDICTABLE) & (news > _PREDICTABLE)
    controlled = tuple(np.flatnonzero(reacts | tied).tolist())
    return Screening(first.input_names, feedback=Screening().feedback._replace(controlled=controlled))


def _list_histories(records: Sequence[Record], layout: Layout, modes: np.ndarray) -> list[np.ndarray]:
    """`u`, `x` and `e`, each `(delay, rows, channels)`, less the exosystem's signals, in units of their spread."""
    parts = []
    for record in records:
        signals, now = layout.signals(record, np).astype(float), np.arange(_MEMORY, record.samples)
        delayed, basis = signals[now - np.arange(_MEMORY + 1)[:, None]], mode_basis(modes, len(now))
        parts.append(delayed - basis @ (basis.T @ delayed))
    whole = np.concatenate(parts, axis=1)
    spread = whole[0].std(axis=0)
    return np.split(whole / np.where(spread > 0, spread, 1), [layout.inputs, layout.inputs + layout.states], axis=2)


def _measure_leftover(regressors: Sequence[np.ndarray], targets: np.ndarray) -> np.ndarray:
    """The root mean square of what least squares leaves of each target."""
    count = targets.shape[1]
    return np.linalg.norm(factor_columns(*regressors, targets)[-count:, -count:], axis=0) / len(targets) ** 0.5
