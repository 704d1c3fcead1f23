"""What a concrete log shows before any model is fitted: bad samples, feedback, dead time and poor excitation."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import InputError, on_host
from jaxsylv.data import Layout, Record, before_blow_up, leave_out

from ._delay import find_onsets
from ._faults import Fault, blows_up, find_faults, list_missing, mark_faults
from ._feedback import Feedback, find_feedback
from ._rest import mark_moves
from ._stack import Stack, fit_columns, stack_records

_SAY_WHAT_CAME_BEFORE = (
    "If the log starts at a step, give the input's value before it with Record(..., input_before=) or --input-before."
)


@dataclasses.dataclass(frozen=True)
class Screening:
    """The findings. The default is that there are none.

    Attributes:
        onsets: Per input, roughly its dead time.
        still: The inputs that never move.
        together: Groups of inputs that move together, each with the share of one's motion that is its own.
    """

    names: tuple[str, ...] = ()
    experiments: int = 1
    faults: tuple[Fault, ...] = ()
    feedback: Feedback = Feedback()
    onsets: tuple[int, ...] = ()
    still: tuple[int, ...] = ()
    together: tuple[tuple[tuple[int, ...], float], ...] = ()

    def _name(self, inputs: Sequence[int]) -> str:
        *others, last = (repr(self.names[each]) for each in inputs)
        return f"{', '.join(others)} and {last}" if others else last

    @property
    def undithered(self) -> str:
        """Why the log holds nothing on the plant, if it is of a loop that nothing excited; else empty."""
        if not self.feedback.undithered:
            return ""
        return (
            "This log was taken under feedback with no dither or setpoint change: "
            f"{self._name(self.feedback.undithered)} follows from the outputs alone, so a fit would return the "
            "controller's inverse and not the plant. (If it is an open-loop log of a "
            "plant with feedthrough, pass feedthrough=True.)"
        )

    @property
    def unexcited(self) -> str:
        """Which inputs make an answer impossible, if any do; else empty."""
        words = [f"The input {self._name(self.still)} never moves. {_SAY_WHAT_CAME_BEFORE}"] if self.still else []
        words += [f"The inputs {self._name(group)} move together." for group, own in self.together if own < 1e-6]
        return " ".join([*words, self.undithered]).strip()

    @property
    def warnings(self) -> tuple[str, ...]:
        """The findings that leave an answer usable."""
        words = []
        if bad := [each for each in self.faults if each.kind != "missing"]:
            listed = "; ".join(each.describe(self.experiments > 1) for each in bad[:8])
            more = f"; and {len(bad) - 8} more" * (len(bad) > 8)
            words.append(
                f"Bad samples were left out: {listed}{more} (rows count from 0). Pass screen=False to keep them."
            )
        if self.feedback.controlled:
            words.append(
                f"The log was taken under feedback: the disturbance moves {self._name(self.feedback.controlled)}. "
                "Feedthrough from there is taken as zero, since that would absorb the controller. (Read noise "
                "on a smooth input looks alike. For an open-loop plant with feedthrough, pass feedthrough=True.)"
            )
        if self.feedback.faint:
            words.append(
                f"There is a faint sign of feedback on {self._name(self.feedback.faint)}, but the outputs go with it "
                "at once far more, and that was taken for feedthrough. If a controller set it, pass feedthrough=False."
            )
        if self.feedback.doubtful:
            words.append(
                f"The outputs determine {self._name(self.feedback.doubtful)} exactly. If this log was taken under "
                "feedback with no dither or setpoint change, the result is the controller's inverse and not the plant. "
                "For an open-loop log, pass feedthrough=True to say so."
            )
        words += [
            f"The inputs {self._name(group)} move together: only {own:.1%} of one's motion is its own, and that may be "
            "read noise. Trust their joint effect only, or record again with each moved separately."
            for group, own in self.together
        ]
        return tuple(words)


def check_feedthrough(feedthrough: Any) -> bool | None:
    """A user's `feedthrough`, as `True`, `False` or `None`."""
    if not isinstance(feedthrough, bool | np.bool_ | None):
        raise InputError(f"feedthrough must be True, False or None, not {feedthrough!r}.")
    return None if feedthrough is None else bool(feedthrough)


def screen_records(
    records: Sequence[Record],
    clean: bool,
    bad_samples: bool = True,
    feedthrough: bool | None = None,
    measured: tuple[int, ...] = (),
) -> Screening:
    """Screen concrete records of inputs and outputs.

    Args:
        clean: Whether a predictor explains them down to rounding, so that there are no bad samples to look for.
        feedthrough: If true, the user vouches that an instant tie between inputs and outputs is the plant's.
        measured: The inputs that no controller can move. They are never suspected of feedback.
    """
    missing = list_missing(records)
    records = leave_out(on_host(list(records)), mark_faults(records, missing))
    if blows_up(records):  # It was not under control, and its growth would hide all else.
        return Screening(faults=missing)
    # What only looks like a blow-up is a far-off value, after which no sample was tried for being clean.
    clean = clean and before_blow_up(records, Layout(records[0].u.shape[1], len(records[0].output_names))) is None
    faults = find_faults(records) if bad_samples and not clean else ()
    stack = stack_records(leave_out(records, mark_faults(records, faults)))
    onsets = (0,) * stack.u.shape[1] if clean else find_onsets(stack)
    feedback = find_feedback(stack, onsets, clean)
    feedback = Feedback(*(tuple(each for each in kind if each not in measured) for kind in feedback))
    if feedthrough:
        feedback = Feedback(tuple(each for each in feedback.controlled if each not in feedback.undithered))
    elif feedthrough is not None:
        feedback = feedback._replace(controlled=tuple(sorted(feedback.controlled + feedback.faint)), faint=())
    still = np.flatnonzero(~np.any([mark_moves(each).any(axis=0) for each in records], axis=0)).tolist()
    together = _find_collinear(stack, [each for each in range(stack.u.shape[1]) if each not in still])
    together = tuple(each for each in together if not clean or each[1] < 1e-6)
    return Screening(records[0].input_names, len(records), missing + faults, feedback, onsets, tuple(still), together)


def _find_collinear(stack: Stack, moving: Sequence[int]) -> tuple[tuple[tuple[int, ...], float], ...]:
    """Inputs that the others explain but for a tenth; or but for a third, if that is white like read noise."""
    groups: dict[tuple[int, ...], float] = {}
    for channel in moving if len(moving) > 1 and len(stack.u) > 5 * len(moving) else ():
        others = np.array([each for each in moving if each != channel])
        weights, own = (each[:, 0] for each in fit_columns(stack.u[:, others], stack.u[:, [channel]]))
        share = own.std() / max(stack.u[:, channel].std(), 1e-300)
        is_white = np.diff(own).std() > 1.2 * own.std() and np.diff(stack.u[:, channel]).std() < 1
        if share < (0.35 if is_white else 0.1):
            group = tuple(sorted([channel, *others[np.abs(weights) > 0.2 * np.abs(weights).max()].tolist()]))
            groups[group] = min(float(share), groups.get(group, 1.0))
    return tuple(groups.items())
