"""Whether a regulator's record was taken under feedback from its errors.

A controller ties `u(k)` to the noise in `e(k)`, and least squares takes that tie for the plant's feedthrough.
"""

import dataclasses
from collections.abc import Sequence

from jaxsylv.data import LagProfile, Record
from jaxsylv.screening import Screening, screen_records


def screen_errors(
    records: Sequence[Record], profile: LagProfile | None, bad_samples: bool, feedthrough: bool | None
) -> Screening:
    """Screen concrete records of inputs and errors."""
    if profile is None:
        return Screening()
    found = screen_records(records, profile.clean, bad_samples, feedthrough)
    return dataclasses.replace(found, feedback=Screening().feedback) if feedthrough else found
