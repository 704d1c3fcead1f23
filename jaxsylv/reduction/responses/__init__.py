"""Models of measured frequency responses: fitted, or through chosen samples."""

from ._interpolate import as_response_points
from ._reduce import reduce_response
from ._result import ResponseReduction, is_settling
from ._summary import in_hertz, summarise_response

__all__ = [
    "ResponseReduction",
    "as_response_points",
    "in_hertz",
    "is_settling",
    "reduce_response",
    "summarise_response",
]
