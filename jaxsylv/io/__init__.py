"""Logs in, and models and controllers in and out."""

from ._c_source import write_c
from ._cells import parse_numbers
from ._log import Log, open_log, open_logs
from ._read import extract_records, read_record
from ._store import FORMAT_VERSION, encode, load, save
from ._table import plain

__all__ = [
    "FORMAT_VERSION",
    "Log",
    "encode",
    "extract_records",
    "load",
    "open_log",
    "open_logs",
    "parse_numbers",
    "plain",
    "read_record",
    "save",
    "write_c",
]
