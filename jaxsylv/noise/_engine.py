"""Running trials: in chunks that fit a memory budget, over all devices and processes, with checkpoints.

A *batch* of trials is what one `vmap` holds, and is sized for the memory budget or the cache. A *chunk* of batches is
one compiled call. A *block* of chunks is what a worker takes on, and what is saved.
"""

import dataclasses
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

from jaxsylv.core import (
    MAX_TRIALS,
    InputError,
    PathLike,
    Result,
    Status,
    as_count,
    as_positive,
    cores,
    hot_kernel,
    in_any_thread,
    one_thread,
    progress_bar,
)

from ._checkpoint import Checkpoint, digest
from ._model import Source, as_key
from ._processes import Exchange
from ._tally import Tally

_BLOCKS = 256
_CACHE_BYTES = 3e6
_MOST_SAMPLE_BYTES = 2**34


class Job(eqx.Module):
    """A study over noisy records. A subclass says what to compute."""

    source: Source

    def __call__(self, key: UInt32[Array, " 2"], trials: UInt32[Array, " trials"]) -> tuple[Any, Array]:
        """The results of some trials, and a status for each."""
        raise NotImplementedError


def judge_trial(result: Any) -> Array:
    """One trial's status: that of the first failed `Result` in it, or else whether its values are finite."""
    status = jnp.zeros((), jnp.int32)
    for leaf in reversed(jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, Result))):
        if not isinstance(leaf, Result):
            status = jnp.where(jnp.all(jnp.isfinite(leaf)), status, int(Status.NOT_FINITE))
    for leaf in reversed(jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, Result))):
        if isinstance(leaf, Result):
            status = jnp.where(leaf.status != Status.OK, leaf.status, status).astype(jnp.int32)
    return status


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

    def sizes(self, trial_bytes: float, most_batch: int, batches: int) -> tuple[int, int]:
        """The trials in a batch and in a chunk, for trials that need this much working memory each."""
        budget = self.memory / len(self.workers) * (1 if self.on_cpu else len(self.devices))
        if trial_bytes > self.memory:
            raise InputError(
                f"One trial needs about {trial_bytes:.2g} bytes, over the budget of {self.memory:.2g}. Raise memory."
            )
        fitting = max(budget / trial_bytes, 1)
        if self.on_cpu:
            fitting = min(fitting, max(_CACHE_BYTES / trial_bytes, 4), most_batch)
        batch, whole = 2 ** int(np.log2(fitting)), 2 ** int(np.ceil(np.log2(self.trials)))
        if self.chunk is not None:
            count = -(-self.chunk // batch)
            return -(-self.chunk // count), -(-self.chunk // count) * count
        return min(batch, whole), min(batch * (batches if self.on_cpu else 1), whole)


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
    devices = list(jax.local_devices() if devices is None else devices)
    if not devices or not all(device in jax.local_devices() for device in devices):
        raise InputError("devices must list some of jax.local_devices().")
    return Plan(
        trials, as_key(key), as_positive(memory, "memory"), chunk, bool(keep_samples), devices, checkpoint, progress
    )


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


def run(job: Job, plan: Plan, batch: int, size: int, shapes: Any, settings: Callable[[], dict[str, Any]]) -> Tally:
    """Run the trials, whose results have these `shapes`. `settings` describes what else sets the study apart."""
    kept = plan.trials * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    if plan.keep_samples and kept > _MOST_SAMPLE_BYTES:
        raise InputError(
            f"The samples of {plan.trials:,} trials would take {kept / 2**30:.0f} GiB, over the limit of "
            f"{_MOST_SAMPLE_BYTES // 2**30}. Pass keep_samples=False to keep the summary alone, or run fewer trials."
        )
    block, store, exchange = size * -(-plan.trials // (size * _BLOCKS)), None, None
    if plan.checkpoint is not None or jax.process_count() > 1:
        source, noise = job.source, job.source.noise
        described = settings() | {
            "the record": digest(source.records),
            "the noise": digest(
                (noise, noise.kind, noise.colour, noise.sampler is None, source.plant, bool(source.fresh_inputs))
            ),
            "the key": digest(plan.key),
            "trials": plan.trials,
            "keep_samples": plan.keep_samples,
            "the shape of the result": str([(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(shapes)]),
        }
        if plan.checkpoint is not None and jax.process_index() == 0:
            block = Checkpoint(plan.checkpoint, described, block).block
        if jax.process_count() > 1:
            exchange = Exchange(digest(sorted(map(str, described.items()))), block)
            block = exchange.block
        store = None if plan.checkpoint is None else Checkpoint(plan.checkpoint, described, block)

    blocks = -(-plan.trials // block)
    mine = range(jax.process_index(), blocks, jax.process_count())
    placed = {
        device: eqx.filter_shard((job, plan.key), jax.sharding.SingleDeviceSharding(device)) for device in plan.devices
    }
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in plan.workers:
        idle.put(device)
    stop = threading.Event()

    def compute(index: int) -> Tally:
        device, end, parts = idle.get(), min((index + 1) * block, plan.trials), []
        try:
            for start in range(index * block, end, size):
                if stop.is_set():
                    raise InterruptedError
                results, statuses = run_chunk(*placed[device], np.asarray(start, np.uint32), batch, size)
                leaves = [np.asarray(leaf)[: end - start] for leaf in jax.tree.leaves(results)]
                parts.append(Tally.of(leaves, np.asarray(statuses, np.int8)[: end - start], plan.keep_samples))
                parts = parts if plan.keep_samples else [Tally.join(parts)]
        finally:
            idle.put(device)
        return Tally.join(parts)

    def finish(index: int) -> tuple[int, Tally]:
        tally = compute(index)
        if store is not None:
            store.save(index, tally)
        return index, tally

    done = {} if store is None else {index: tally for index in mine if (tally := store.load(index)) is not None}
    with one_thread(), progress_bar("Trials", len(mine), plan.progress) as show:
        # A function has no fingerprint, so a stored block is run again to see that the study is still the same.
        if store is not None and done and not _agree(done[min(done)], compute(min(done))):
            raise store.refusal("what the study computes")
        todo = [index for index in mine if index not in done]
        for device in plan.devices if todo else []:  # Or every thread would compile it for itself.
            run_chunk.lower(*placed[device], np.zeros((), np.uint32), batch, size).compile()  # type: ignore[attr-defined]
        with ThreadPoolExecutor(len(plan.workers)) as pool:
            try:
                for future in as_completed([pool.submit(in_any_thread(finish), index) for index in todo]):
                    done |= [future.result()]
                    show(len(done))
            finally:
                stop.set()
    done = done if exchange is None else exchange.share(done, blocks)
    return Tally.join([done.pop(index) for index in range(blocks)])


def _agree(stored: Tally, fresh: Tally) -> bool:
    count = max(stored.counts[Status.OK], 1)
    return np.array_equal(stored.counts, fresh.counts) and all(
        np.all(np.abs(one - other) <= 1e-4 * np.sqrt(squares / count) + 1e-9 * np.abs(one))
        and np.allclose(squares, again, rtol=1e-3, atol=1e-18 * count * np.max(np.abs(one), initial=0) ** 2)
        for one, other, squares, again in zip(stored.means, fresh.means, stored.squares, fresh.squares, strict=True)
    )
