"""Sharing finished blocks between the processes of a `jax.distributed` job.

Trials are independent, so no collective is needed: results go through the coordinator's key-value store. JAX has no
public handle on that store, so a test with two real processes guards this seam.
"""

import itertools
from typing import Any, cast

import jax

from jaxsylv.core import InputError

from ._tally import Tally

_PIECE = 2**21  # The store's messages are limited to 4 MiB.
_PATIENCE_MS = 7 * 24 * 3600 * 1000  # The coordinator notices a dead process long before.
_studies = itertools.count()


class Exchange:
    """One study's place in the store. Every process must open its studies in the same order."""

    def __init__(self, fingerprint: str, block: int) -> None:
        from jax._src.distributed import global_state

        self._store = cast(Any, global_state.client)
        self._prefix = f"jaxsylv/{next(_studies)}"
        if jax.process_index() == 0:
            self._store.key_value_set(f"{self._prefix}/plan", f"{fingerprint} {block}")
        theirs, size = self._store.blocking_key_value_get(f"{self._prefix}/plan", _PATIENCE_MS).split()
        if theirs != fingerprint:
            raise InputError(
                "The processes were given different studies. Pass each the same record, noise, key and trials."
            )
        self.block = int(size)

    def share(self, mine: dict[int, Tally], blocks: int) -> dict[int, Tally]:
        """Publish this process's blocks, and return everyone's."""
        for index, tally in mine.items():
            content = tally.to_bytes()
            starts = range(0, len(content), _PIECE)
            for piece, start in enumerate(starts):
                self._store.key_value_set_bytes(f"{self._prefix}/{index}/{piece}", content[start : start + _PIECE])
            self._store.key_value_set(f"{self._prefix}/{index}/pieces", str(len(starts)))
        everything = {index: mine.get(index) or self._fetch(index) for index in range(blocks)}
        self._store.wait_at_barrier(f"{self._prefix}/done", _PATIENCE_MS)
        if jax.process_index() == 0:
            self._store.key_value_delete(f"{self._prefix}/")
        return everything

    def _fetch(self, index: int) -> Tally:
        pieces = int(self._store.blocking_key_value_get(f"{self._prefix}/{index}/pieces", _PATIENCE_MS))
        keys = (f"{self._prefix}/{index}/{piece}" for piece in range(pieces))
        return Tally.from_bytes(b"".join(self._store.blocking_key_value_get_bytes(key, _PATIENCE_MS) for key in keys))
