"""Example plants, and records simulated from them."""

from ._examples import experiment, heat, heat_points, random, reactor, two_modes

__all__ = ["experiment", "heat", "heat_points", "random", "reactor", "two_modes"]
