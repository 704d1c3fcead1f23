"""Example plants, and records simulated from them."""

from ._channel import channel
from ._examples import experiment, heat, heat_points, random, reactor, two_modes

__all__ = ["channel", "experiment", "heat", "heat_points", "random", "reactor", "two_modes"]
