"""The command's cache of compiled kernels."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = "Error reading persistent compilation cache entry for '([^']+)'"


def use_compilation_cache() -> None:
    """Keep kernels on disk, unless JAX's switch for that is off. Call it inside `warnings.catch_warnings`."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or os.path.join(home, "jaxsylv")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    if "://" not in folder:
        _heal_when_warned(Path(folder))


def _heal_when_warned(folder: Path) -> None:
    """Delete an entry that JAX cannot read.

    JAX writes entries in place, so a killed run can leave half of one, and it never overwrites any. It warns just
    before it compiles that kernel again, so an entry deleted on the warning is replaced in the same run.
    """
    show = warnings.showwarning

    def heal(message: Warning | str, *details: Any, **more: Any) -> None:
        if found := re.match(_UNREADABLE, str(message)):
            _delete_damaged(folder, found[1])
        else:
            show(message, *details, **more)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = heal


def _delete_damaged(folder: Path, kernel: str) -> None:
    """The warning names a kernel, which has an entry per shape. If none of them looks damaged, all go."""
    with contextlib.suppress(OSError):  # A cache that cannot be changed still serves.
        entries = [path for path in folder.glob("*-cache") if path.name.startswith(f"{kernel}-")]
        for path in [path for path in entries if not _decompresses(path)] or entries:
            path.unlink(missing_ok=True)


def _decompresses(path: Path) -> bool:
    try:
        from jax._src.compilation_cache import decompress_executable

        decompress_executable(path.read_bytes())
    except Exception:  # Each compressor has errors of its own; and without that private function, all entries go.
        return False
    return True
