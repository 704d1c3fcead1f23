"""Logs in, and models and controllers in and out."""

from ._cells import parse_numbers
from ._log import Log, open_log, open_logs
from ._read import extract_records, read_record
from ._responses import holds_response, read_response
from ._table import plain
from .clocks._sampling import hold_input
from .export._c_source import write_c
from .export._store import FORMAT_VERSION, encode, load, save

__all__ = [
    "FORMAT_VERSION",
    "Log",
    "encode",
    "extract_records",
    "hold_input",
    "holds_response",
    "load",
    "open_log",
    "open_logs",
    "parse_numbers",
    "plain",
    "read_record",
    "read_response",
    "save",
    "write_c",
]
