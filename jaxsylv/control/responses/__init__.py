"""Regulators from measured frequency responses."""

from ._regulate import regulate_response
from ._regulator import ResponseRegulator

__all__ = ["ResponseRegulator", "regulate_response"]
