"""What a concrete log shows before any model is fitted: bad samples, feedback, dead time and poor excitation."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsylv.core import InputError, epsilon, on_host
from jaxsylv.data import Layout, Record, before_blow_up

from ._collinear import Groups, find_collinear
from ._delay import find_onsets
from ._rest import FEW_STEPS, mark_moves
from ._stack import fit_columns, stack_records, stack_with_states
from .faults._faults import (
    Fault,
    blows_up,
    leave_out_faults,
    leave_out_missing,
    list_bad_samples,
    list_missing,
    list_repeats,
    seems_to_blow_up,
)
from .feedback._feedback import Feedback, find_feedback, find_feedback_beside_states

_SAY_WHAT_CAME_BEFORE = (
    "If the log starts at a step, give the input's value before it with Record(..., input_before=) or --input-before."
)


@dataclasses.dataclass(frozen=True)
class Screening:
    """The findings. The default is that there are none.

    Attributes:
        still: The inputs that never move.
        together: Groups of inputs that move together, each with the share of one's motion that is its own.
        reading_period: Per output, the samples from one reading to the next: 1, unless a slow sensor repeats them.
        feedthrough: What the user said of it.
        find_onsets: Gives `onsets`, which take longer to find than most callers need to spend.
    """

    names: tuple[str, ...] = ()
    experiments: int = 1
    faults: tuple[Fault, ...] = ()
    feedback: Feedback = Feedback()
    still: tuple[int, ...] = ()
    together: Groups = ()
    reading_period: tuple[float, ...] = ()
    feedthrough: bool | None = None
    find_onsets: Callable[[], tuple[int, ...]] = dataclasses.field(default=tuple, repr=False, compare=False)

    @property
    def onsets(self) -> tuple[int, ...]:
        """Per input, roughly its dead time."""
        return self.find_onsets()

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
        together = [
            f"The inputs {self._name(group)} move together: only {own:.1%} of one's motion is its own, and that may be "
            "read noise. Trust their joint effect only, or record again with each moved separately."
            for group, own in self.together
        ]
        return (*self._warn_of_faults(), *self._warn_of_feedback(), *together)

    def _warn_of_faults(self) -> list[str]:
        words = []
        if bad := [each for each in self.faults if each.is_bad]:
            listed = "; ".join(each.describe(self.experiments > 1) for each in bad[:8])
            more = f"; and {len(bad) - 8} more" * (len(bad) > 8)
            words.append(
                f"Bad samples were left out: {listed}{more} (rows count from 0). Pass screen=False to keep them."
            )
        slow = {each.channel: each.column - len(self.names) for each in self.faults if each.kind == "repeated"}
        return words + [
            f"{name!r} is read only every {round(self.reading_period[output], 2):g} samples, and repeats its reading "
            "in between."
            for name, output in slow.items()
            if self.reading_period
        ]

    def _warn_of_feedback(self) -> list[str]:
        words = []
        if self.feedback.controlled:
            consequence = (
                "Feedthrough is fitted, as asked, and may absorb some of the controller."
                if self.feedthrough
                else "Feedthrough from there is taken as zero, since that would absorb the controller."
            )
            way_out = " (For an open-loop plant with feedthrough, pass feedthrough=True.)" * (self.feedthrough is None)
            words.append(
                f"The log was taken under feedback: the disturbance moves {self._name(self.feedback.controlled)}. "
                f"{consequence}{way_out}"
            )
        if self.feedback.faint:
            words.append(
                f"There is a faint sign of feedback on {self._name(self.feedback.faint)}, which the log cannot tell "
                "from feedthrough. If a controller set it, pass feedthrough=False; if not, feedthrough=True."
            )
        if self.feedback.doubtful:
            words.append(
                f"The outputs determine {self._name(self.feedback.doubtful)} exactly. If this log was taken under "
                "feedback with no dither or setpoint change, the result is the controller's inverse and not the plant. "
                "For an open-loop log, pass feedthrough=True to say so."
            )
        return words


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
    faults, records = list_missing(records), leave_out_missing(on_host(list(records)))
    periods = (1.0,) * len(records[0].output_names)
    if seems_to_blow_up(records):
        if blows_up(records):  # It was not under control, and its growth would hide all else.
            return Screening(faults=faults, reading_period=periods)
        clean = False  # After the far-off value that this was, no sample was tried for being clean.
    if bad_samples and not clean:
        repeats, periods = list_repeats(records)
        records = leave_out_faults(records, repeats)
        bad = list_bad_samples(records)
        records, faults = leave_out_faults(records, bad), faults + repeats + bad
    moves = sum(np.array([np.count_nonzero(column) for column in mark_moves(each).T]) for each in records)
    stack = stack_records(records)
    onsets = functools.cache(lambda: (0,) * stack.u.shape[1] if clean else find_onsets(stack))
    suspects = [each for each in np.flatnonzero(moves > FEW_STEPS).tolist() if each not in measured]
    together = find_collinear(records, np.flatnonzero(moves).tolist())
    return Screening(
        records[0].input_names,
        len(records),
        faults,
        _settle(find_feedback(stack, suspects, onsets, clean), feedthrough),
        tuple(np.flatnonzero(moves == 0).tolist()),
        tuple(each for each in together if not clean or each[1] < 1e-6),
        periods,
        feedthrough,
        onsets,
    )


def _settle(feedback: Feedback, feedthrough: bool | None) -> Feedback:
    """The findings, once the user's word on feedthrough has decided what the log cannot."""
    if feedthrough is None:
        return feedback
    if feedthrough:
        return Feedback(tuple(each for each in feedback.controlled if each not in feedback.undithered))
    return feedback._replace(controlled=tuple(sorted(feedback.controlled + feedback.faint)), faint=())


def screen_states(records: Sequence[Record], modes: np.ndarray) -> Screening:
    """Find the inputs of concrete records with states that react to the noise in the outputs.

    Args:
        modes: Those of an exosystem, whose signals are no such noise.
    """
    first = records[0]
    layout = Layout(len(first.input_names), len(first.output_names), len(first.state_names))
    records = [each for each in records if each.samples > 2 * len(modes)]
    if not records or not layout.outputs or before_blow_up(records, layout) is not None:
        return Screening()
    stack = stack_with_states(records, modes)
    noise = fit_columns(np.hstack([stack.x, stack.u]), stack.y)[1].std(axis=0).max()
    return Screening(first.input_names, feedback=find_feedback_beside_states(stack, noise < epsilon(first.u) ** 0.5))
