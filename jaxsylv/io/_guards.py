"""Guards shared by the readers: sizes, damaged files and optional libraries."""

import contextlib
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxsylv.core import InputError, JaxsylvError

from ._table import MAX_FILE_BYTES, plain


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one clear error."""
    try:
        yield
    except JaxsylvError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read {plain(path)}: {plain(error.strerror or error)}. Check the path and the file."
        ) from None
    except Exception as error:
        raise InputError(
            f"{plain(path)} is not a readable {kind} ({plain(error)}). Save it again, or as CSV."
        ) from None


def check_size(name: str, size: int) -> None:
    """Refuse data that is too large, before it is loaded."""
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{name} holds {size / 2**30:.1f} GiB, over the limit of {MAX_FILE_BYTES // 2**30} GiB. Split it up."
        )


def optional(module: str, purpose: str) -> Any:
    """A module of the `files` extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(f"Reading {purpose} needs {package}. Install it with: pip install {package}") from None
