"""Running trials: in chunks that fit a memory budget, over all devices and processes, with checkpoints.

A *batch* of trials is what one `vmap` holds, and is sized for the memory budget or the cache. A *chunk* of batches is
one compiled call. A *block* of chunks is what a worker takes on, and what is saved.
"""

import dataclasses
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from jaxsylv.control import Margins
from jaxsylv.core import (
    MAX_TRIALS,
    InputError,
    PathLike,
    Result,
    Status,
    as_count,
    as_positive,
    cores,
    first_failure,
    hot_kernel,
    in_any_thread,
    interruptible,
    one_thread,
    progress_bar,
)
from jaxsylv.data import Record

from ._checkpoint import Checkpoint, digest
from ._model import TrialSource, as_key
from ._processes import Exchange, failing_together, refuse_disagreement
from ._tally import Tally

# A long study has about this many blocks, and any study enough that each worker saves this often.
_BLOCKS, _SAVES = 256, 8
_SECONDS_BETWEEN_CHECKS = 1.0
_CACHE_BYTES = 3e6
_MOST_SAMPLE_BYTES = 2**34


class Job(eqx.Module):
    """A study over noisy records. A subclass says what to compute."""

    source: TrialSource

    def __call__(self, key: UInt32[Array, " 2"], trials: UInt32[Array, " trials"]) -> tuple[Any, Array]:
        """The results of some trials, and a status for each."""
        raise NotImplementedError


def judge_trial(result: Any) -> Array:
    """One trial's status: that of the first failed `Result` in it, or else whether its values are finite.

    Margins are infinite where there is no limit, so they fail only if they are unknown.
    """
    parts = jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, Result | Margins))
    statuses = [(each.status != Status.OK, each.status) for each in parts if isinstance(each, Result)]
    unknown = [
        jnp.isnan(each.peak_sensitivity).any() if isinstance(each, Margins) else ~jnp.isfinite(each).all()
        for each in parts
        if not isinstance(each, Result)
    ]
    return jnp.asarray(first_failure(*statuses, *((each, Status.NOT_FINITE) for each in unknown)))


@dataclasses.dataclass(frozen=True)
class Plan:
    """How many trials to run, and how."""

    trials: int
    key: Any
    memory: float
    chunk: int | None
    keep_samples: bool
    devices: Sequence[Any]
    checkpoint: PathLike | None
    progress: bool | None

    @property
    def on_cpu(self) -> bool:
        """Whether the devices are CPUs."""
        return self.devices[0].platform == "cpu"

    @property
    def workers(self) -> list[Any]:
        """A device for each host thread. XLA spreads small operations poorly, so a CPU gets a thread per core."""
        return list(self.devices) * (max(min(cores(), 32) // len(self.devices), 1) if self.on_cpu else 2)

    @failing_together()
    def sizes(self, trial_bytes: float, most_batch: int, batches: int, hot_share: float = 1.0) -> tuple[int, int]:
        """The trials in a batch and in a chunk, for trials that need this much working memory each.

        On a CPU, the `hot_share` of it should fit in the cache.
        """
        budget = self.memory / len(self.workers) * (1 if self.on_cpu else len(self.devices))
        if trial_bytes > self.memory:
            raise InputError(
                f"One trial needs about {trial_bytes:.2g} bytes, over the budget of {self.memory:.2g}. Raise memory."
            )
        fitting = max(budget / trial_bytes, 1)
        if self.on_cpu:
            fitting = min(fitting, max(_CACHE_BYTES / (hot_share * trial_bytes), 4), most_batch)
        batch, whole = 2 ** int(np.log2(fitting)), 2 ** int(np.ceil(np.log2(self.trials)))
        if self.chunk is not None:
            count = -(-self.chunk // batch)
            return -(-self.chunk // count), -(-self.chunk // count) * count
        return min(batch, whole), min(batch * (batches if self.on_cpu else 1), whole)

    def divide(self, batch: int, size: int, processes: int) -> tuple[int, int, int]:
        """The trials in a batch, a chunk and a block.

        Memory may allow one chunk to hold the whole study. Unless the user chose it, it is cut down until every worker
        of every process has a block, and with a checkpoint has several.
        """
        shares = processes * len(self.workers) * (1 if self.checkpoint is None else _SAVES)
        if self.chunk is None:
            size = min(size, 2 ** int(np.log2(max(self.trials / shares, 1))))
            batch = min(batch, size)
            size -= size % batch
        return batch, size, size * max(self.trials // (size * max(_BLOCKS, _SAVES * shares)), 1)


@failing_together()
def make_plan(
    trials: int,
    key: Any,
    memory: float,
    chunk: int | None,
    keep_samples: bool,
    devices: Any,
    checkpoint: Any,
    progress: bool | None,
) -> Plan:
    """Check the arguments that every study takes."""
    trials = as_count(trials, "trials", 1, MAX_TRIALS)
    chunk = None if chunk is None else min(as_count(chunk, "chunk", 1, MAX_TRIALS), trials)
    devices = list(_choose_devices() if devices is None else devices)
    if not devices or not all(device in jax.local_devices() for device in devices):
        raise InputError("devices must list some of jax.local_devices().")
    return Plan(
        trials, as_key(key), as_positive(memory, "memory"), chunk, bool(keep_samples), devices, checkpoint, progress
    )


def _choose_devices() -> Sequence[Any]:
    """The devices of a study that names none."""
    return jax.local_devices()


def _chunk(job: Job, key: Array, start: Array, batch: int, size: int) -> tuple[Any, Array]:
    indices = (start + jnp.arange(size, dtype=jnp.uint32)).reshape(-1, batch)
    results = lax.map(jax.checkpoint(lambda trials: job(key, trials)), indices)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), results)


run_chunk = hot_kernel(_chunk)


def run_traced(job: Job, plan: Plan, batch: int) -> tuple[Any, Array]:
    """All trials as one differentiable computation on one device."""
    if plan.checkpoint is not None:
        raise InputError("A study under jit, vmap or grad has no values to save. Leave checkpoint out.")
    results = run_chunk(job, plan.key, np.zeros((), np.uint32), batch, -(-plan.trials // batch) * batch)
    return jax.tree.map(lambda leaf: leaf[: plan.trials], results)


@failing_together()
def run(job: Job, plan: Plan, batch: int, size: int, shapes: Any, settings: Callable[[], dict[str, Any]]) -> Tally:
    """Run the trials, whose results have these `shapes`. `settings` describes what else sets the study apart."""
    _check_room(plan, shapes)
    batch, size, block = plan.divide(batch, size, jax.process_count())
    workers = _Workers(job, plan, batch, size)
    exchange = Exchange() if jax.process_count() > 1 else None
    described = settings() | _describe(job, plan, shapes) if exchange or plan.checkpoint is not None else {}
    with one_thread(), interruptible():
        if exchange is not None:
            exchange.agree_on(described)
            _compare_first_trials(exchange, workers, shapes)
        store, block = _open_checkpoint(plan.checkpoint, described, block, exchange)
        blocks = -(-plan.trials // block)
        mine = {
            index: range(index * block, min((index + 1) * block, plan.trials))
            for index in range(jax.process_index(), blocks, jax.process_count())
        }
        done = {} if store is None else _resume(store, mine, workers, shapes)
        done = _run_blocks(workers, mine, done, store, exchange)
    done = done if exchange is None else exchange.share(done, blocks)
    return Tally.join([done.pop(index) for index in range(blocks)])


class _Workers:
    """This process's devices, each with a copy of the job. Any thread may ask for trials, and gets an idle device."""

    def __init__(self, job: Job, plan: Plan, batch: int, size: int) -> None:
        self.plan, self.stop = plan, threading.Event()
        self._job, self._batch, self._size = job, batch, size
        self._placed: dict[Any, Any] = {}
        self._locks = {device: threading.Lock() for device in plan.devices}
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in plan.workers:
            self._idle.put(device)

    def compute(self, trials: range) -> Tally:
        """The tally of consecutive trials."""
        device, keep, parts = self._idle.get(), self.plan.keep_samples, []
        try:
            for start in trials[:: self._size]:
                if self.stop.is_set():
                    raise InterruptedError
                chunk = jax.device_get(self._start_chunk(device, start))
                *leaves, statuses = (leaf[: trials.stop - start] for leaf in jax.tree.leaves(chunk))
                parts.append(Tally.of(leaves, statuses.astype(np.int8), keep))
                parts = parts if keep else [Tally.join(parts)]
        finally:
            self._idle.put(device)
        return Tally.join(parts)

    def _start_chunk(self, device: Any, start: int) -> tuple[Any, Array]:
        rest = np.asarray(start, np.uint32), self._batch, self._size
        with self._locks[device]:  # Or every thread would compile it for itself.
            if device not in self._placed:
                arrays, static = eqx.partition((self._job, self.plan.key), eqx.is_array)
                placed = eqx.combine(jax.device_put(arrays, device), static)
                run_chunk.lower(*placed, *rest).compile()  # type: ignore[attr-defined]
                self._placed[device] = placed
        return run_chunk(*self._placed[device], *rest)


def _run_blocks(
    workers: _Workers,
    mine: dict[int, range],
    done: dict[int, Tally],
    store: Checkpoint | None,
    exchange: Exchange | None,
) -> dict[int, Tally]:
    """All of this process's blocks. Those not yet `done` run on a thread per worker, and are saved as they finish."""

    def finish(index: int) -> tuple[int, Tally]:
        tally = workers.compute(mine[index])
        if store is not None:
            store.save(index, tally)
        return index, tally

    plan, done = workers.plan, dict(done)
    with progress_bar("Trials", len(mine), plan.progress) as show, ThreadPoolExecutor(len(plan.workers)) as pool:
        try:
            running = {pool.submit(in_any_thread(finish), index) for index in mine if index not in done}
            while running:
                finished, running = wait(running, _SECONDS_BETWEEN_CHECKS, FIRST_COMPLETED)
                done.update(future.result() for future in finished)
                show(len(done))
                if exchange is not None:
                    exchange.check_others()
        finally:
            workers.stop.set()
    return done


def _check_room(plan: Plan, shapes: Any) -> None:
    kept = plan.trials * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    if plan.keep_samples and kept > _MOST_SAMPLE_BYTES:
        raise InputError(
            f"The samples of {plan.trials:,} trials would take {kept / 2**30:.0f} GiB, over the limit of "
            f"{_MOST_SAMPLE_BYTES // 2**30}. Pass keep_samples=False to keep the summary alone, or run fewer trials."
        )


def _describe(job: Job, plan: Plan, shapes: Any) -> dict[str, Any]:
    """What a checkpoint, or another process, must have in common with this study. It is part of the stored format."""
    source, noise = job.source, job.source.noise
    return {
        "the record": digest([_list_signals(each) for each in source.records]),
        "the noise": digest(
            (noise, noise.kind, noise.colour, noise.sampler is None, source.plant, bool(source.fresh_inputs))
        ),
        "the key": digest(plan.key),
        "trials": plan.trials,
        "keep_samples": plan.keep_samples,
        "the shape of the result": str([(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(shapes)]),
    }


def _list_signals(record: Record) -> tuple[Any, ...]:
    """What identifies a record. Fields that came after the first format count only where they are set."""
    return record.u, record.y, record.x, *([] if record.input_before is None else [record.input_before])


def _compare_first_trials(exchange: Exchange, workers: _Workers, shapes: Any) -> None:
    """A function has no fingerprint, so all processes run the same few trials to see that theirs are the same."""
    mine = dataclasses.replace(workers.compute(range(min(workers.plan.trials, 8))), samples=None, statuses=None)
    first, *others = map(Tally.from_bytes, exchange.gather("first trials", mine.to_bytes()))
    for rank, theirs in enumerate(others, 1):
        if not first.agrees_with(theirs, _bound_rounding(shapes)):
            raise refuse_disagreement(f"what the study computes differs between processes 0 and {rank}")


def _open_checkpoint(
    folder: PathLike | None, described: dict[str, Any], block: int, exchange: Exchange | None
) -> tuple[Checkpoint | None, int]:
    """The checkpoint, and the trials in a block: as process 0 has stored them, or else as it would choose."""
    if folder is not None and jax.process_index() == 0:
        block = Checkpoint(folder, described, block).block
    if exchange is not None:
        block = int(exchange.broadcast("block", str(block).encode()))
    store = None if folder is None else Checkpoint(folder, described, block)
    if store is not None and store.block != block:
        raise store.refusal("the size of its blocks, which process 0 sets,")
    return store, block


def _resume(store: Checkpoint, mine: dict[int, range], workers: _Workers, shapes: Any) -> dict[int, Tally]:
    """The stored blocks. A function has no fingerprint, so one is run again to see that the study is still the same."""
    done = {index: tally for index in mine if (tally := store.load(index)) is not None}
    if done and not done[min(done)].agrees_with(workers.compute(mine[min(done)]), _bound_rounding(shapes)):
        raise store.refusal("what the study computes")
    return done


def _bound_rounding(shapes: Any) -> float:
    """The share by which another device or batch size may change a result."""
    floats = [leaf.dtype for leaf in jax.tree.leaves(shapes) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return max([1e-9, *(100 * float(jnp.finfo(dtype).eps) for dtype in floats)])
