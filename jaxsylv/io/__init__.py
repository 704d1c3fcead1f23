"""Logs in, and models and controllers in and out."""

from ._cells import numbers_of
from ._read import Log, open_log, read_record, records_of
from ._sources import tables_of
from ._store import FORMAT_VERSION, encode, load, save
from ._table import plain

__all__ = [
    "FORMAT_VERSION",
    "Log",
    "encode",
    "load",
    "numbers_of",
    "open_log",
    "plain",
    "read_record",
    "records_of",
    "save",
    "tables_of",
]
