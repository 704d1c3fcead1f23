"""The dynamic output regulator."""

from typing import Any

from jaxsylv.data import Records

from ._bound import NoiseBound
from ._direct import regulate_directly
from ._results import Regulator


def regulate(
    record: Records,
    S: Any,
    decay: Any = None,
    *,
    lag: Any = None,
    state_weight: Any = None,
    input_weight: Any = None,
    method: str | None = None,
    noise_bound: NoiseBound | None = None,
    offsets: bool | None = None,
    feedthrough: bool | None = None,
    throw: bool = True,
) -> Regulator:
    """A controller that stabilises the plant and drives the error `record.y` to zero, whatever the exosystem's state.

    With states in the record, it feeds back `[x; e]`. Without, it feeds back `e` alone, and past inputs and errors
    stand in for the state (Algorithm 2 of "One Equation to Rule Them All, Part II"). The exosystem is never measured.

    Args:
        record: One record or a list, taken while the exosystem ran.
        S: The exosystem's matrix; see `exosystem`.
        decay: All closed-loop poles will lie inside this radius. By default the plant's need only be stable, and the
            internal model's lie inside 0.98, or further out if the frequencies are close together.
        lag: For error feedback, how many past samples to keep; chosen and checked from the data when left out. Or an
            earlier result's `lag`, which has one number for the inputs and one for each error.
        state_weight: `Q`: on the states, or for error feedback on each past sample of the errors.
        feedthrough: Whether the inputs act on the errors within the same sample. By default they may, unless the
            record was taken under feedback, where that term would absorb the controller.

    The other arguments are those of `stabilise`.
    """
    return regulate_directly(
        record,
        S,
        decay,
        lag=lag,
        state_weight=state_weight,
        input_weight=input_weight,
        method=method,
        noise_bound=noise_bound,
        offsets=offsets,
        feedthrough=feedthrough,
        throw=throw,
    )
