"""The sample time of a log that has none, and the words for times and frequencies."""

from typing import NamedTuple

# With no sample time, time is counted in samples and `dt` is this 1.0, told from one second by identity. It is a plain
# float so that it passes from a record to its models, and changes no dtype, tree structure or compiled kernel.
NO_DT = float("1")


class Units(NamedTuple):
    """The names of the units of time, of angular frequency, and of frequency in cycles."""

    time: str
    frequency: str
    cycles: str


def name_units(dt: float) -> Units:
    """The units that go with the `dt` of a record or a model: seconds, or samples if it was given no sample time."""
    return Units("samples", "rad/sample", "cycles/sample") if dt is NO_DT else Units("s", "rad/s", "Hz")
