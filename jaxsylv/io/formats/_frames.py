"""Tables that other libraries hold: DataFrames, Parquet files and python-control time responses."""

import numbers
from pathlib import Path
from typing import Any

import numpy as np

from .._guards import check_size, optional
from .._table import Column, Setting, Table, plain

LINEAR_INPUT = (
    "the input was interpolated linearly between its samples, not held. The discrete model is right for such inputs; "
    'for the continuous plant, call model.to_continuous(hold="foh").'
)


def read_frame(source: str, frame: Any) -> Table:
    """A DataFrame's columns, and after them its index, unless that only numbers the rows."""
    columns = [
        Column(plain(name), _take_cells(frame.iloc[:, index]), leads=index == 0)
        for index, name in enumerate(frame.columns)
    ]
    times = []
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        cells = _take_cells(level)
        if cells.dtype.kind in "mM":
            times.append(len(columns))
            columns.append(Column(plain(level.name or "time"), cells))
        elif level.name is not None or cells.dtype.kind not in "iu":
            columns.append(Column(plain(level.name or "(axis)"), cells, leads=True))
    attributes = ((plain(name), value) for name, value in frame.attrs.items() if isinstance(value, numbers.Real))
    settings = tuple(Setting(name, (float(value),), place="in its attrs") for name, value in attributes)
    return Table(source, tuple(columns), settings=settings, roles={"time": times})


def _take_cells(series: Any) -> np.ndarray:
    """A pandas column or index as a NumPy array, with periods as the moments at which they start."""
    dtype = series.dtype
    if hasattr(series.array, "to_timestamp"):
        return np.asarray(series.array.to_timestamp())
    if dtype.kind == "M" and not isinstance(dtype, np.dtype):  # It has a time zone, or is Arrow's.
        return series.to_numpy("datetime64[ns]")
    nullable = dtype.kind in "biuf" and not isinstance(dtype, np.dtype)
    return series.to_numpy(float, na_value=np.nan) if nullable else series.to_numpy()


def read_parquet(path: Path) -> Table:
    """The table in a Parquet file."""
    parquet = optional("pyarrow.parquet", "Parquet files")
    with open(path, "rb") as file:
        about = parquet.read_metadata(file)
        unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        check_size(plain(path), max(unpacked, 8 * about.num_rows * about.num_columns))
        return read_frame(plain(path), parquet.ParquetFile(file).read(use_threads=False).to_pandas(use_threads=False))


def read_time_response(response: Any) -> list[Table]:
    """A table for each trace of a python-control time response."""
    parts = {
        "inputs": (response.u, response.input_labels),
        "outputs": (response.y, response.output_labels),
        "states": (response.x, response.state_labels),
    }
    tables = []
    for trace in range(max(response.ntraces, 1)):
        signals = {
            role: np.asarray(values).reshape(len(values), -1, len(response.t))[:, trace]
            for role, (values, _) in parts.items()
            if values is not None and len(values)
        }
        linear = "inputs" in signals and "states" in signals and _is_interpolated(signals["inputs"], signals["states"])
        columns, roles = [Column("time", np.asarray(response.t), "s")], {"time": [0]}
        for role, rows in signals.items():
            roles[role] = list(range(len(columns), len(columns) + len(rows)))
            names = parts[role][1] or [f"{role[0]}{index}" for index in range(len(rows))]
            warning = LINEAR_INPUT if linear and role == "inputs" else ""
            columns += [
                Column(plain(name), row, aliases=(role,), warning=warning)
                for name, row in zip(names, rows, strict=True)
            ]
        roles.pop("states", None)  # They are used only if asked for, as in any other source.
        tables.append(Table("The time response", tuple(columns), roles=roles))
    return tables


def _is_interpolated(u: np.ndarray, x: np.ndarray) -> bool:
    """Whether a simulation interpolated its input, as python-control does in continuous time.

    A response does not say what kind of system made it. But under a hold, `x(k+1)` follows from `x(k)` and `u(k)`
    alone; so the test is whether `u(k+1)` explains much of what those leave over.
    """
    held = np.vstack([x[:, :-1], u[:, :-1], np.ones(x.shape[1] - 1)]).T
    if not np.isfinite(held).all() or not np.isfinite(x).all() or len(held) <= held.shape[1] + len(u):
        return False

    def measure_residual(regressors: np.ndarray) -> float:
        regressors, target = (each / np.maximum(np.abs(each).max(axis=0), 1e-300) for each in (regressors, x[:, 1:].T))
        return float(np.std(target - regressors @ np.linalg.lstsq(regressors, target, rcond=None)[0]))

    without, with_next = measure_residual(held), measure_residual(np.hstack([held, u[:, 1:].T]))
    return without > 1e-11 and with_next < 0.8 * without
