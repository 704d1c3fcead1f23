"""Any study, mapped over noisy records."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from jaxsylv.core import InputError, PathLike, Result, Status, deliver, hot_kernel, is_transformed, on_device
from jaxsylv.data import Record, as_records, is_response
from jaxsylv.systems import StateSpace

from ._engine import Job, Plan, judge_trial, make_plan, run, run_traced
from ._model import Noise, make_source
from ._processes import failing_together
from ._responses import make_response_source

# The estimate of the working memory allows for the worst, such as a fallback. About this share is in use all the time.
_HOT_SHARE = 0.1


class Trials(Result):
    """The outcome of a Monte Carlo study. It is `ok` unless every trial failed.

    Attributes:
        samples: The study's result with a leading axis of trials, failed ones included; `None` for a summary alone.
        statuses: Each trial's status, likewise.
        mean, std: Over the trials that succeeded. For complex values, `std` is the root-mean-square distance.
        failed: How many trials failed.
        counts: How many trials ended in each status, indexed by `Status`.
    """

    samples: Any
    statuses: Array | None = eqx.field(repr=False)
    mean: Any
    std: Any
    trials: int = eqx.field(static=True)
    failed: Any
    counts: Array = eqx.field(repr=False)


def collect(
    job: Job, plan: Plan, traced: bool, sizes: tuple[int, int], shapes: Any, settings: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    """Run a job, and return the fields of `Trials`."""
    if traced:
        samples, statuses = run_traced(job, plan, sizes[0])
        good = statuses == Status.OK
        count = jnp.sum(good)

        def average(leaf: Array) -> Array:
            return jnp.sum(jnp.where(good.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, 0), axis=0) / count

        def spread(leaf: Array, mean: Array) -> Array:
            gap = jnp.where(jnp.isfinite(leaf), leaf, 0) - mean
            return jnp.sqrt(average((gap * gap.conj()).real) * count / (count - 1))

        mean = jax.tree.map(average, samples)
        counts = jnp.bincount(statuses, length=len(Status))
        fields = {
            "status": jnp.where(count > 0, 0, statuses[0]),
            "mean": mean,
            "std": jax.tree.map(spread, samples, mean),
            "failed": plan.trials - count,
        }
        kept = {"samples": samples, "statuses": statuses} if plan.keep_samples else {"samples": None, "statuses": None}
        return fields | kept | {"trials": plan.trials, "counts": counts}

    tally = run(job, plan, *sizes, shapes, settings)
    succeeded = int(tally.counts[Status.OK])

    def tree(leaves: Sequence[np.ndarray]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(shapes), [on_device(leaf) for leaf in leaves])

    causes = ", ".join(f"{number:,} {Status(code).name}" for code, number in enumerate(tally.counts) if code and number)
    failed = plan.trials - succeeded
    warning = f"{failed:,} of {plan.trials:,} trials failed ({causes}). The mean and the spread leave them out."
    return {
        "status": Status.OK if succeeded else Status(int(np.argmax(tally.counts))),
        "samples": None if tally.samples is None else tree(tally.samples),
        "statuses": None if tally.statuses is None else on_device(tally.statuses),
        "mean": tree([mean * (1 if succeeded else np.nan) for mean in tally.means]),
        "std": tree([np.sqrt(squares / (succeeded - 1 if succeeded > 1 else np.nan)) for squares in tally.squares]),
        "trials": plan.trials,
        "failed": failed,
        "counts": on_device(tally.counts),
        "warnings": (warning,) if causes else (),
    }


class _Mapped(Job):
    study: Callable[[Any], Any]
    single: bool = eqx.field(static=True)

    def one(self, key: Array, trial: Array) -> tuple[Any, Array]:
        records = self.source.draw(key, trial)
        result = self.study(records[0] if self.single else list(records))
        try:
            result = jax.tree.map(jnp.asarray, result)
        except TypeError as error:
            raise InputError(f"A study must return arrays, or a pytree of them ({error}).") from None
        return result, judge_trial(result)

    def __call__(self, key: Array, trials: Array) -> tuple[Any, Array]:
        return jax.vmap(lambda trial: self.one(key, trial))(trials)


_one = hot_kernel(_Mapped.one)  # So that running a study again does not trace it again.


@failing_together()
def monte_carlo(
    study: Callable[[Any], Any],
    record: Any,
    *,
    noise: Noise,
    trials: int,
    key: Any,
    plant: StateSpace | None = None,
    fresh_inputs: Any = False,
    keep_samples: bool = True,
    memory: float = 5e8,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Trials:
    """Run `study` on many noisy copies of a record.

    A trial's noise depends only on `key` and its index, so chunks, devices and processes change results by rounding
    alone. Under `jax.distributed` the processes share the trials, and each returns the whole result. A trial fails if
    its result holds a failed jaxsylv result, or any other value that is not finite; margins may be infinite.

    Args:
        study: A JAX function from a record (or list of them, as given) to a pytree. It is traced, so pass it the lag.
        noise: What to add. A `FrequencyResponse` gets complex noise of size `y`; if `relative`, times each sample's.
        key: A JAX key, or an integer seed.
        plant: The true system, for process noise and fresh inputs.
        fresh_inputs: Whether each trial gets a new white input of the record's size; or a sampler `(key, shape) → u`.
        keep_samples: If not, only the summary is kept, and memory does not grow with the trials.
        memory: The working memory in bytes, per GPU or for all CPU cores. Kept samples come on top.
        chunk: The trials per compiled call; chosen by default.
        devices: The local devices to use; all by default.
        checkpoint: A folder for finished trials. Calling again with the same settings resumes there.
        progress: Whether to show a progress bar; by default, on a terminal.
    """
    if not callable(study):
        raise InputError("study must be a function of a record. For moments, noise_study takes points directly.")
    plan = make_plan(trials, key, memory, chunk, keep_samples, devices, checkpoint, progress)
    if is_response(record):
        job = _Mapped(make_response_source(record, noise, plant, fresh_inputs), study, True)
    else:
        job = _Mapped(make_source(as_records(record), noise, plant, fresh_inputs), study, isinstance(record, Record))
    try:
        program, (shapes, _) = jax.make_jaxpr(lambda *each: _one(job, *each), return_shape=True)(
            np.zeros(2, np.uint32), np.uint32(0)
        )
    except jax.errors.JAXTypeError as error:
        raise InputError(f"The study must be a JAX function, but it needs a concrete value:\n{error}") from None
    sizes = plan.sizes(working_bytes(program.jaxpr), 128, 8, _HOT_SHARE)
    result = Trials(**collect(job, plan, is_transformed(job, plan.key, program.consts), sizes, shapes, dict))
    return deliver(result, throw=False, wrappers=1)


def working_bytes(jaxpr: Any) -> float:
    """An estimate of a program's peak memory: several times the largest value that its results depend on."""

    def largest(jaxpr: Any) -> float:
        values = [variable.aval for equation in jaxpr.eqns for variable in equation.outvars]
        own = [value.size * value.dtype.itemsize for value in values if hasattr(value, "dtype")]
        inner = [each for equation in jaxpr.eqns for each in jax.extend.core.jaxprs_in_params(equation.params)]
        return max([8, *own, *map(largest, inner)])

    return 6.0 * largest(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])
