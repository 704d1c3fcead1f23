"""Running one study on the processes of a `jax.distributed` job.

Trials are independent, so no collective is needed: settings, results and failures go through the coordinator's
key-value store. JAX has no public handle on that store, so tests with two real processes guard this seam.
"""

import contextlib
import json
import time
from collections.abc import Iterator
from typing import Any, cast

import jax

from jaxsylv.core import InputError, JaxsylvError

from ._tally import Tally

_PIECE = 2**21  # The store's messages are limited to 4 MiB.
_LONGEST_PAUSE = 0.5
_opened: list["Exchange"] = []


class Exchange:
    """One study's place in the store. Every process must open its studies in the same order."""

    def __init__(self) -> None:
        from jax._src.distributed import global_state

        self._store = cast(Any, global_state.client)
        self._prefix = f"jaxsylv/{len(_opened)}"
        self._rank, self._ranks = jax.process_index(), range(jax.process_count())
        _opened.append(self)

    def agree_on(self, settings: dict[str, Any]) -> None:
        """Compare the settings of all processes. Each sees all of them, so each gives the same error."""
        first, *others = (json.loads(each) for each in self.gather("settings", json.dumps(settings).encode()))
        differences = [
            f"{_describe_difference(name, first.get(name), theirs.get(name))} between processes 0 and {rank}"
            for rank, theirs in enumerate(others, 1)
            for name in first | theirs
            if first.get(name) != theirs.get(name)
        ]
        if differences:
            raise refuse_disagreement("; ".join(differences[:5]))

    def gather(self, topic: str, mine: bytes) -> list[bytes]:
        """What each process has to say on a topic."""
        self._publish(f"{topic}/{self._rank}", mine)
        return [mine if rank == self._rank else self._fetch(f"{topic}/{rank}") for rank in self._ranks]

    def broadcast(self, topic: str, mine: bytes) -> bytes:
        """What process 0 has to say on a topic."""
        if self._rank:
            return self._fetch(topic)
        self._publish(topic, mine)
        return mine

    def share(self, mine: dict[int, Tally], blocks: int) -> dict[int, Tally]:
        """Publish this process's blocks, and return everyone's. That ends the study."""
        for index, tally in mine.items():
            self._publish(f"blocks/{index}", tally.to_bytes())
        whole = {index: mine.get(index) or Tally.from_bytes(self._fetch(f"blocks/{index}")) for index in range(blocks)}
        self._publish(f"done/{self._rank}", b"")
        if self._rank == 0:
            for rank in self._ranks:
                self._fetch(f"done/{rank}")
            self._store.key_value_delete(f"{self._prefix}/")
        return whole

    def report_failure(self, error: BaseException) -> None:
        """Tell the others, who would otherwise wait for this process."""
        reason = str(error)[:2000] if isinstance(error, JaxsylvError) else repr(error)[:2000]
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # It was reported already, or the coordinator is gone.
            self._store.key_value_set(f"{self._prefix}/failed", f"Process {self._rank} stopped the study: {reason}")

    def check_others(self) -> None:
        """Raise if some process has reported a failure."""
        if (failure := self._look_up("failed")) is not None:
            raise InputError(failure.decode())

    def _publish(self, name: str, content: bytes) -> None:
        starts = range(0, len(content), _PIECE)
        for piece, start in enumerate(starts):
            self._store.key_value_set_bytes(f"{self._prefix}/{name}/{piece}", content[start : start + _PIECE])
        self._store.key_value_set(f"{self._prefix}/{name}/pieces", str(len(starts)))

    def _fetch(self, name: str) -> bytes:
        """Wait for something to be published, or for a failure. The coordinator itself notices a dead process."""
        pause = 0.001
        while (pieces := self._look_up(f"{name}/pieces")) is None:
            self.check_others()
            time.sleep(pause := min(2 * pause, _LONGEST_PAUSE))
        keys = (f"{self._prefix}/{name}/{piece}" for piece in range(int(pieces)))
        return b"".join(map(self._store.key_value_try_get_bytes, keys))

    def _look_up(self, name: str) -> bytes | None:
        try:
            return bytes(self._store.key_value_try_get_bytes(f"{self._prefix}/{name}"))
        except jax.errors.JaxRuntimeError as error:
            if "NOT_FOUND" not in str(error):
                raise
            return None


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Make a failure in any part of one study, its preparation included, stop that study in the other processes too."""
    before = len(_opened)
    try:
        yield
    except BaseException as error:
        if jax.process_count() > 1:
            (_opened[-1] if len(_opened) > before else Exchange()).report_failure(error)
        raise


def refuse_disagreement(what: str) -> InputError:
    """The error for processes that are not running the same study."""
    return InputError(f"The processes were given different studies: {what}. Make the same call in each.")


def _describe_difference(name: str, first: Any, other: Any) -> str:
    readable = all(len(str(value)) < 32 for value in (first, other))  # A fingerprint would tell the reader nothing.
    return f"{name} differs ({first} and {other})" if readable else f"{name} differs"
