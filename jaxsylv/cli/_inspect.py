"""`jaxsylv inspect`."""

import contextlib
import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxsylv import plots
from jaxsylv.core import NO_DT, DataError, InputError, JaxsylvWarning, name_units
from jaxsylv.data import Record, as_records, input_spectrum, profile_lags
from jaxsylv.io import Log, extract_records, hold_input, open_log, open_logs, parse_numbers
from jaxsylv.reduction import Reduction, reduce

from ._session import Session, describe_data, in_options, numbers, order_listing

_MOST_POINTS = 100_000
_MOST_STRETCHES = 10


def inspect_log(session: Session) -> None:
    """Show what the logs hold; and, once inputs and outputs are known, what they excite and suggest."""
    session.claim_folder()
    rows: list[tuple[str, str]] = []
    summary: dict[str, Any] = {"tables": []}
    records: list[Record] = []
    shown: tuple[list[tuple[np.ndarray, list[str]]], float] | None = None
    before = numbers(session.input_before, "--input-before")
    logs = open_logs(session.files, session.inputs, session.outputs, input_before=before, **session.reading_options())
    for log in logs:
        table, columns = log.table, _columns(log, session.decimal)
        if len(columns) == 2 and not any(log.roles.values()) and len(set(map(len, columns.values()))) == 1:
            rows.append(("note", "With two signals, the first is taken for the input and the second for the output."))
            wanted = {"inputs": [min(columns) + 1], "outputs": [max(columns) + 1], "time": session.time}
            log = open_log(table, wanted, session.dt, session.decimal)
        whole = dataclasses.replace(
            log, values=log.values or {index: each for index, each in columns.items() if np.isfinite(each).any()}
        )
        rows += _describe(whole, columns)
        summary["tables"].append(
            {
                "source": table.source,
                "columns": [each.name for each in table.columns],
                "rows": _count_rows(whole),
                "dt": log.timing.dt,
                "dt_source": log.timing.origin,
                "faults": whole.faults(),
            }
        )
        shown = shown or _list_traces(log, columns)
        notes = log.list_warnings()
        if log.roles["inputs"] and (log.roles["outputs"] or log.roles["states"]) and not log.timing.question:
            found, notes = extract_records(log, "bridge" if session.gaps == "error" else session.gaps, before)
            records += found
        for note in notes:
            warnings.warn(note, JaxsylvWarning, stacklevel=1)
    if records:
        figure = _analyse(list(as_records(records)), rows, summary)
    else:
        needed = "Settle dt" if any(log.roles.values()) and log.timing.question else "Pass --inputs and --outputs"
        rows.append(("next", f"{needed} to see what the input excites, and a lag and an order."))

        def figure() -> Any:
            return plots.signals(*shown or ())

    session.finish(rows, summary, {"overview": figure} if records or shown else {})


def _columns(log: Log, decimal: str | None) -> dict[int, np.ndarray]:
    """Every numeric column but the time."""
    columns = {}
    for index, column in enumerate(log.table.columns):
        try:
            if (
                index not in log.timing.used
                and not column.problem
                and np.isfinite(values := parse_numbers(log.table, index, decimal)).any()
            ):
                columns[index] = values
        except InputError:
            continue
    return columns


def _list_traces(log: Log, columns: dict[int, np.ndarray]) -> tuple[list[tuple[np.ndarray, list[str]]], float] | None:
    """The first few columns to plot, and their step. Those with clocks of their own are held on common steps."""
    traces, dt, own = dict(list(columns.items())[:8]), log.timing.dt or NO_DT, log.timing.own
    if own:
        end = max(np.nanmax(times) for times in own.values())
        dt = max(dt, end / _MOST_POINTS)
        samples = np.arange(round(end / dt) + 1)
        traces = {index: hold_input(own[index] / dt, each, samples) for index, each in traces.items() if index in own}
    return ([(each[:, None], [log.label(index)]) for index, each in traces.items()], dt) if traces else None


def _describe_values(values: np.ndarray) -> str:
    values = values[np.isfinite(values)]
    return f"from {values.min():.6g} to {values.max():.6g}" if np.ptp(values) else f"constant at {values[0]:.6g}"


def _describe_other(log: Log, index: int) -> str:
    """What a column is that is no signal."""
    if index in log.timing.used:
        own = "a signal's own time" if log.timing.own or log.aligned else "about the time"
        return "the time" if index == log.timing.column else own
    try:
        parse_numbers(log.table, index, None)
    except InputError as error:
        return "formulas with no stored values" if "no stored value" in str(error) else "not numbers"
    return log.table.columns[index].problem or "empty"


def _count_rows(log: Log) -> int:
    return max(map(len, log.timing.own.values()), default=log.length)


def _describe(log: Log, columns: dict[int, np.ndarray]) -> list[tuple[str, str]]:
    table, faults = log.table, log.faults()
    rows = [
        (
            "file",
            f"{table.source}: {'up to ' if log.timing.own else ''}{_count_rows(log):,} rows. {' '.join(table.notes)}",
        )
    ]
    for index, column in enumerate(table.columns[:60]):
        content = _describe_values(columns[index]) if index in columns else _describe_other(log, index)
        role = "".join(f", {name[:-1]}" for name, indices in log.roles.items() if index in indices)
        rows.append(
            (
                f"column {index + 1}",
                f"{column.name or '(no name)'}{f' [{column.unit}]' if column.unit else ''}: {content}{role}",
            )
        )
    unknown = log.timing.question or "none was found, so time is in samples. Pass --time or --dt."
    rows.append(("dt", f"{log.timing.dt:g} s, from {log.timing.origin}" if log.timing.dt else in_options(unknown)))
    if log.timing.own:
        return [*rows, ("clocks", "The signals have their own clocks. Those that you choose are aligned by time.")]
    more = f"; and {len(faults) - 8} more" if len(faults) > 8 else ""
    return [*rows, ("gaps", "; ".join(faults[:8]) + more if faults else "none")]


def _analyse(records: list[Record], rows: list[tuple[str, str]], summary: dict[str, Any]) -> Any:
    first, spectrum, profile = records[0], input_spectrum(records), None
    summary |= describe_data(records)[1] | {"excited": {}}
    unit = name_units(first.dt).frequency
    for channel, name in enumerate(first.input_names):
        bands = summary["excited"][name] = spectrum.bands(channel)
        words = ", ".join(f"{low:.3g} to {high:.3g}" for low, high in bands[:6]) + (", …" if len(bands) > 6 else "")
        rows.append(
            (
                "excitation",
                f"{name}: {words} {unit}, of 0 to {np.pi / first.dt:.3g}" if bands else f"{name}: none, it is constant",
            )
        )
    if first.y is not None and (whole := _find_whole_stretches(records)):
        with contextlib.suppress(DataError):
            profile = profile_lags(whole)
    try:
        result = reduce(records)
    except DataError as error:
        rows.append(("order", f"none can be suggested. {in_options(str(error))}"))
    else:
        _suggest(result, profile, rows, summary)
    return lambda: plots.overview(records, spectrum, profile)


def _find_whole_stretches(records: list[Record]) -> list[Record]:
    """The longest stretches with no missing reading, since the search for a lag needs every one."""
    stretches = []
    for record in records:
        edges = np.flatnonzero(np.diff(np.r_[False, np.isfinite(np.asarray(record.y)).all(axis=1), False])).reshape(
            -1, 2
        )
        longest = sorted(edges.tolist(), key=lambda pair: pair[0] - pair[1])[:_MOST_STRETCHES]
        stretches += [record.window(start, stop) for start, stop in longest if stop - start >= min(20, record.samples)]
    return stretches


def _suggest(result: Reduction, profile: Any, rows: list[tuple[str, str]], summary: dict[str, Any]) -> None:
    order, names = result.order - sum(result.delay), result.model.input_names
    late = ", ".join(f"{name}: {samples} samples" for name, samples in zip(names, result.delay, strict=True))
    faults = "; ".join(each.describe(len(summary["samples"]) > 1) for each in result.faults)
    rows.append(("feedback", f"found on {', '.join(result.feedback)}" if result.feedback else "none found"))
    rows.append(("bad samples", f"{faults} (counting from 0)" if faults else "none found"))
    rows.append(("delay", f"{late}; with --order, pass --delay auto" if any(result.delay) else "none found"))
    summary |= {
        "feedback": result.feedback,
        "faults": [each._asdict() for each in result.faults],
        "delay": result.delay,
    }
    if profile is not None:
        summary |= {"lag": profile.best, "clean": profile.clean}
        kind = "which explains the record down to rounding" if profile.clean else "for a noisy record"
        rows.append(("lag", f"{profile.best} suggested, {kind}"))
    summary |= {"order": order, "order_errors": result.order_errors}
    rows.append(
        (
            "order",
            f"{order} suggested, from the relative error at each order ({order_listing(result.order_errors, order)})",
        )
    )
