"""Finished blocks of a study on disk: `study.json`, and an `.npz` per block, each written atomically."""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsylv.core import InputError, PathLike, atomic_write

from ._tally import Tally

FORMAT_VERSION = 1


def digest(tree: Any) -> str:
    """A fingerprint of the arrays and numbers in a pytree."""
    state = hashlib.blake2b(digest_size=16)
    for leaf in jax.tree.leaves(tree, is_leaf=lambda leaf: leaf is None):
        array = np.asarray("none" if leaf is None else leaf)
        state.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return state.hexdigest()


class Checkpoint:
    """A folder that belongs to one study. Opening it with other settings is refused.

    Attributes:
        block: The trials per file: as asked for a new study, and as stored for one that resumes.
    """

    def __init__(self, folder: PathLike, settings: dict[str, Any], block: int) -> None:
        self.folder, self.block = Path(folder), block
        manifest = self.folder / "study.json"
        if not manifest.exists():
            with atomic_write(manifest) as file:
                file.write(
                    json.dumps(
                        {"format_version": FORMAT_VERSION, "block": block, "settings": settings}, indent=2
                    ).encode()
                )
        try:
            stored = json.loads(manifest.read_text(encoding="utf-8"))
            version, self.block, earlier = stored["format_version"], int(stored["block"]), dict(stored["settings"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{manifest} does not describe a study. Choose another checkpoint folder.") from None
        if version != FORMAT_VERSION:
            raise InputError(
                f"{manifest} has format version {version}, which this jaxsylv cannot read. Upgrade jaxsylv."
            )
        changed = [name for name, value in settings.items() if earlier.get(name) != value]
        if changed:
            raise self.refusal(" and ".join(changed))

    def refusal(self, what: str) -> InputError:
        """The error for resuming with something else."""
        return InputError(
            f"The study in {self.folder} was started with other settings: {what} differs. Resume with the same "
            "settings, or choose another checkpoint folder."
        )

    def _path(self, index: int) -> Path:
        return self.folder / f"block-{index:05d}.npz"

    def load(self, index: int) -> Tally | None:
        """A finished block. One that is missing or damaged is simply run again."""
        try:
            return Tally.from_bytes(self._path(index).read_bytes())
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, index: int, tally: Tally) -> None:
        """Store a finished block."""
        with atomic_write(self._path(index)) as file:
            file.write(tally.to_bytes())
