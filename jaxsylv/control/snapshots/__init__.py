"""Gains, regulators and observers for large simulations."""

from ._designs import design_on_snapshots, observe_snapshots, place_snapshots

__all__ = ["design_on_snapshots", "observe_snapshots", "place_snapshots"]
