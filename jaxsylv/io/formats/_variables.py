"""Named arrays as a table: from MATLAB and NumPy files, with the structs that Simulink, dSPACE and `iddata` save."""

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsylv.core import InputError

from .._cells import is_value
from .._table import MAX_TABLE_COLUMNS, Column, Setting, Table, plain
from ._frames import LINEAR_INPUT

Scope = tuple[str, ...]


@dataclasses.dataclass
class _Found:
    """What has been gathered from a file's variables.

    Attributes:
        times: The columns that a struct marks as the time.
        objects: The `iddata` objects.
    """

    columns: list[Column] = dataclasses.field(default_factory=list)
    settings: list[Setting] = dataclasses.field(default_factory=list)
    times: list[Column] = dataclasses.field(default_factory=list)
    objects: dict[Scope, Mapping[str, Any]] = dataclasses.field(default_factory=dict)

    def add_time(self, name: str, values: Any, unit: str, scope: Scope, aliases: tuple[str, ...] = ()) -> None:
        """Add the time of the signals in a scope."""
        self.times.append(Column(name, np.ravel(values), unit or "s", aliases, scope=scope))
        self.columns.append(self.times[-1])


def read_variables(source: str, variables: Mapping[Any, Any]) -> list[Table]:
    """One table; or with `iddata` objects, one for each experiment, each with the file's plain variables too."""
    shared = _Found()
    _gather(shared, variables, ())
    objects = [_read_iddata(scope, fields, len(shared.objects) > 1) for scope, fields in shared.objects.items()]
    if not shared.columns and not objects:
        raise InputError(
            f"{source} holds no numeric vectors or matrices. Save the signals as plain arrays: tables, timeseries and "
            "other such objects can be read by MATLAB alone."
        )
    notes = tuple(f"The iddata object {'.'.join(scope)!r}." for scope in shared.objects)
    tables = []
    for index in range(max(map(len, objects), default=1)):
        parts = [*(experiments[min(index, len(experiments) - 1)] for experiments in objects), shared]
        columns = [column for part in parts for column in part.columns]
        times = [id(column) for part in parts for column in part.times]
        roles = {"time": [place for place, column in enumerate(columns) if id(column) in times]}
        if len(objects) == 1:
            for role, stem in (("inputs", "u"), ("outputs", "y")):
                roles[role] = [place for place, column in enumerate(parts[0].columns) if stem in column.aliases]
        settings = tuple(setting for part in parts for setting in part.settings)
        tables.append(Table(source, tuple(columns), settings=settings, roles=roles, notes=notes))
    return tables


def _gather(found: _Found, fields: Mapping[Any, Any], scope: Scope) -> None:
    for key, value in fields.items():
        inner = (*scope, plain(key))
        if isinstance(value, Mapping):
            _gather_struct(found, value, inner)
        elif isinstance(value, str):
            found.settings.append(Setting(inner[-1], (), plain(value), scope=scope))
        elif isinstance(value, list) and any(isinstance(each, Mapping) for each in value):
            for place, each in enumerate(_list_structs(value), 1):
                _gather_struct(found, each, (*scope, f"{inner[-1]}({place})"))
        elif value is not None and not _is_other_cell_array(value):
            _gather_array(found, value, scope, inner[-1])


def _is_other_cell_array(value: Any) -> bool:
    """Whether a list is a MATLAB cell array of matrices or of words, and not a column of numbers or of stamps."""
    while isinstance(value, list) and value:
        value = value[0]
        if value is None or getattr(value, "ndim", 0) > 1 or isinstance(value, Mapping):
            return True
        if isinstance(value, str):
            return not is_value(value)
    return False


def _gather_struct(found: _Found, fields: Mapping[str, Any], scope: Scope) -> None:
    signals, axes, channels = (_list_structs(fields.get(name)) for name in ("signals", "X", "Y"))
    if "OutputData" in fields:
        found.objects[scope] = fields
    elif signals and all("values" in each for each in signals):
        _gather_simulink(found, fields.get("time"), signals, scope)
    elif axes and channels and all("Data" in each for each in (*axes, *channels)):
        _gather_dspace(found, axes, channels, scope)
    else:
        _gather(found, fields, scope)


def _list_structs(value: Any) -> list[Mapping[str, Any]]:
    """A struct or a struct array as a list, even if it is stored as one struct with a list in every field."""
    if isinstance(value, Mapping):
        lengths = {len(each) if isinstance(each, list) else None for each in value.values()}
        if len(lengths) != 1 or None in lengths:
            return [value]
        return [dict(zip(value, each, strict=True)) for each in zip(*value.values(), strict=True)]
    return [each for each in value if isinstance(each, Mapping)] if isinstance(value, list) else []


def _gather_array(found: _Found, value: Any, scope: Scope, short: str) -> None:
    """A number is a setting, and a vector a column. A matrix `u` becomes `u1, u2, …`, which `u` selects together."""
    name = ".".join((*scope, short))
    try:
        array = np.asarray(value)
    except ValueError:  # A ragged cell array.
        return
    if array.dtype.names and array.ndim == 1:
        for place, field in enumerate(array.dtype.names):
            found.columns += _split_matrix(plain(field), array[field], (), scope, leads=place == 0)
    elif array.dtype.kind == "O":
        problem = f"{name or 'it'!r} holds objects, not numbers, and nothing is unpickled. Save it as a numeric array."
        found.columns.append(Column(name, np.zeros(0), problem=problem, scope=scope))
    elif array.size == 1 and array.dtype.kind in "iuf":
        # Through its shortest decimal, so that a single-precision 0.01 is 0.01.
        found.settings.append(Setting(short, (float(str(array.flat[0])),), scope=scope))
    elif array.size == 1:
        found.settings.append(Setting(short, (), plain(array.flat[0]), scope=scope))
    elif array.size:
        found.columns += _split_matrix(name, array, (short,), scope)


def _split_matrix(
    name: str, array: np.ndarray, aliases: tuple[str, ...], scope: Scope, unit: str = "", leads: bool = False
) -> list[Column]:
    if array.size == max(array.shape):
        return [Column(name, array.ravel(), unit, aliases, scope=scope, leads=leads)]
    if array.ndim == 2 and array.shape[0] >= array.shape[1] > 0 and array.shape[1] <= MAX_TABLE_COLUMNS:
        return [
            Column(f"{name}{index + 1}" if name else "", each, unit, (name, *aliases), scope=scope, leads=index == 0)
            for index, each in enumerate(array.T)
        ]
    problem = f"{name or 'it'!r} has shape {array.shape}, not (time, channels). If it is transposed, save it upright."
    return [Column(name, np.zeros(0), aliases=aliases, problem=problem, scope=scope)]


def _read_text(fields: Mapping[str, Any], name: str) -> str:
    value = fields.get(name)
    value = value[0] if isinstance(value, list) and value else value
    return plain(value) if isinstance(value, str) else ""


def _gather_simulink(found: _Found, time: Any, signals: Sequence[Mapping[str, Any]], scope: Scope) -> None:
    """A "structure with time". A signal with no label is `signal1`, …; or if it is the only one, the struct's name."""
    struct = ".".join(scope)
    if isinstance(time, np.ndarray) and time.size > 1:
        found.add_time(f"{struct}.time", time, "s", scope, ("time",))
    labels = [_read_text(each, "label").strip("<>") or _read_text(each, "title") for each in signals]
    for place, (signal, label) in enumerate(zip(signals, labels, strict=True), 1):
        values = np.asarray(signal["values"])
        values = values.reshape(-1, values.shape[2], order="F").T if values.ndim == 3 else values  # Time is last.
        name = label if labels.count(label) == 1 and label else struct if len(signals) == 1 else f"signal{place}"
        aliases = (
            f"{struct}.{name}",
            f"{struct}.signals({place}).values",
            f"{struct}.signals.values",
            "values",
            struct,
        )
        if values.size > 1:
            _add_uniquely(found, _split_matrix(name, values, aliases, scope))


def _gather_dspace(
    found: _Found, axes: Sequence[Mapping[str, Any]], channels: Sequence[Mapping[str, Any]], scope: Scope
) -> None:
    """A ControlDesk recording: a time in `X` for each raster, and signals in `Y` that say which is theirs."""
    struct = ".".join(scope)
    for place, axis in enumerate(axes, 1):
        name = f"{struct}.X({place})" if len(axes) > 1 else f"{struct}.X"
        found.add_time(name, axis["Data"], _read_text(axis, "Unit"), (*scope, str(place)), (f"{name}.Data", "time"))
    names = [_read_text(each, "Name").replace('"', "") or f"Y({place})" for place, each in enumerate(channels, 1)]
    counts = Counter(names)
    for name, channel in zip(names, channels, strict=True):
        values = np.asarray(channel["Data"])
        lengths = [np.size(axis["Data"]) for axis in axes]
        values = values.T if values.ndim == 2 and len(values) not in lengths else values
        stated = np.ravel(channel.get("XIndex", ()))
        raster = int(stated[0]) if stated.size else lengths.index(len(values)) + 1 if len(values) in lengths else 1
        # Simulink calls many signals "Value" or "Out1", and the block's path tells them apart.
        path = "/".join(filter(None, (_read_text(channel, "Path").replace('"', ""), name)))
        parts = path.split("/")
        endings = ["/".join(parts[start:]) for start in range(len(parts))]
        block = parts[-2:-1] if re.fullmatch(r"Value|(?:In|Out)\d+", parts[-1]) else []
        shown = name if counts[name] == 1 else "/".join(parts[-2:])
        aliases, unit = (*endings, *block, f"{struct}.{shown}"), _read_text(channel, "Unit")
        if values.size > 1:
            _add_uniquely(found, _split_matrix(shown, values, aliases, (*scope, str(raster), path), unit))


def _add_uniquely(found: _Found, columns: Sequence[Column]) -> None:
    """Add signals that a struct names itself. Where two structs use one name, each gets its struct's name before it."""
    for column in columns:
        twins = [
            each.scope[:1] != column.scope[:1] and column.name in (each.name, *each.aliases) for each in found.columns
        ]
        found.columns.append(column)
        for place in [*np.flatnonzero(twins), -1] if any(twins) else ():
            twin = found.columns[place]
            if twin.scope and twin.name == column.name:
                name, aliases = f"{twin.scope[0]}.{twin.name}", (twin.name, *twin.aliases)
                found.columns[place] = dataclasses.replace(twin, name=name, aliases=aliases)


def _read_iddata(scope: Scope, fields: Mapping[str, Any], one_of_several: bool) -> list[_Found]:
    """The experiments of an `iddata` object."""

    def listed(field: str) -> list[Any]:
        value = fields.get(field)
        return value if isinstance(value, list) else [] if value is None else [value]

    def pick(field: str, index: int) -> Any:
        return listed(field)[index] if index < len(listed(field)) else np.zeros(0)

    struct, unit = ".".join(scope), _read_text(fields, "TimeUnit") or "s"
    in_time = _read_text(fields, "Domain").lower() in ("", "time")
    problem = "" if in_time else f"{struct!r} holds frequency-domain data. jaxsylv needs signals in time."
    prefix, experiments = f"{struct}." if one_of_several else "", []
    # InterSample has an entry for each input and experiment.
    linear = any(isinstance(each, str) and each.lower() == "foh" for each in listed("InterSample"))
    smooth = any(isinstance(each, str) and each.lower() == "bl" for each in listed("InterSample"))
    between = LINEAR_INPUT if linear else "the input is band-limited, but to_continuous assumes a hold." * smooth
    for index in range(len(listed("OutputData"))):
        found = _Found()
        for kind, stem in (("Input", "u"), ("Output", "y")):
            signals = pick(f"{kind}Data", index)
            for channel, values in enumerate(signals.T if signals.size else ()):
                name, measure = (pick(kind + field, channel) for field in ("Name", "Unit"))
                name, measure = (plain(each) if isinstance(each, str) else "" for each in (name, measure))
                names = (name or f"{stem}{channel + 1}", stem, f"{stem}{channel + 1}")
                aliases = (*names, *(f"{struct}.{each}" for each in (*names, f"{kind}Data")))
                warning = between if stem == "u" else ""
                found.columns.append(Column(prefix + names[0], values, measure, aliases, problem, warning, scope))
        period, instants = pick("Ts", index), pick("SamplingInstants", index)
        if np.size(period):
            found.settings.append(Setting("Ts", (float(period.item()),), unit, scope=scope))
        elif np.size(instants):
            found.add_time(f"{prefix}time", instants, unit, scope)
        experiments.append(found)
    return experiments
