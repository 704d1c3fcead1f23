"""The way in for snapshots and for records with many states: a public function calls itself on their small record."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from jaxsylv.core import MAX_CHANNELS, DataError, InputError, JaxsylvWarning, deliver, is_traced, replace

from .._record import Record, as_records
from ._compression import Compression, compress_snapshots
from ._snapshots import MAX_RANK, WIDE, Snapshots

# A record with more states than this is also compressed if it has too few samples to be used as it is.
_MANY = 60


@dataclasses.dataclass(frozen=True, eq=False)
class SnapshotCall:
    """A public function, the runs that it was given, and its other arguments by name."""

    function: Callable[..., Any]
    runs: tuple[Snapshots, ...]
    options: dict[str, Any]

    @property
    def data(self) -> Compression:
        """The runs, compressed."""
        return compress_snapshots(self.runs)

    def on(self, data: Compression, **changes: Any) -> Any:
        """The function's result for the small records of `data`. It keeps its warnings, but does not issue them."""
        options = self.options | changes
        if options.get("offsets", False) is None:
            options["offsets"] = data.offsets
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxsylvWarning)
            return self.function(data.records(), **options)

    def again(self, **changes: Any) -> Callable[..., Any]:
        """The same call, for other runs."""
        return functools.partial(self.function, **self.options | changes)

    def deliver(self, result: Any, *caveats: str, detail: str = "") -> Any:
        """Hand the user a result, with further warnings if it is usable."""
        result = replace(result, warnings=(*result.warnings, *caveats)) if result.ok else result
        return deliver(result, self.options["throw"], lambda: detail, wrappers=2)


class Repeatable(eqx.Module):
    """A result that can be made again from other snapshots."""

    again: Callable[..., Any] = eqx.field(static=True, repr=False, kw_only=True)

    def refit(self, record: Any, *, throw: bool = True) -> Self:
        """The result for other snapshots, with the same arguments. They get a basis of their own, and are concrete."""
        return self.again(record, throw=throw)


def route_snapshots(function: Callable[..., Any], arguments: Mapping[str, Any]) -> SnapshotCall | None:
    """The call, if its `record` is to be compressed before use. `arguments` is the function's `locals()`."""
    record = arguments["record"]
    given = tuple(record) if isinstance(record, list | tuple) else (record,)
    if any(isinstance(each, Snapshots) for each in given):
        if not all(isinstance(each, Snapshots) for each in given):
            raise InputError("This list holds Snapshots and other things. Pass every run as Snapshots.")
    elif arguments.get("lag") is not None or not (given := compress_if_wide(given)):
        return None
    options = {name: arguments[name] for name in inspect.signature(function).parameters if name != "record"}
    if is_traced(options):
        raise InputError(
            "Snapshots take concrete arguments. Call this outside jit, vmap and grad, or give it a record of the "
            "inputs and outputs alone."
        )
    return SnapshotCall(function, given, options)


def compress_if_wide(given: Sequence[Any]) -> tuple[Snapshots, ...]:
    """Records as snapshots, if they have too many states to be used as they are; otherwise nothing."""
    if not given or not all(type(each) is Record for each in given) or len(given[0].state_names) <= _MANY:
        return ()
    records, states = as_records(given), len(given[0].state_names)
    if is_traced(records):
        if states > MAX_CHANNELS:
            raise InputError(f"A record of {states:,} states is compressed first, which cannot be done on traced data.")
        return ()
    transitions = sum(np.shape(each.x)[0] - 1 for each in records)  # type: ignore[arg-type]
    usable = states <= MAX_CHANNELS and transitions >= states + records[0].u.shape[1]
    if usable and states <= WIDE:
        return ()
    runs = tuple(map(_as_snapshots, records))
    return runs if not usable or _compresses(runs) else ()


def _compresses(runs: tuple[Snapshots, ...]) -> bool:
    try:
        data = compress_snapshots(runs)
    except DataError:
        return False
    return data.rank < MAX_RANK and data.lost < 0.1


def _as_snapshots(record: Record) -> Snapshots:
    names: dict[str, Any] = {"input_names": record.input_names, "output_names": record.output_names}
    run = Snapshots(record.u, np.asarray(record.x), record.y, record.dt, **names)
    run.state_names = record.state_names
    return run
