"""Sample times and rates that a file states: in the lines around its data, in a variable, or in a column."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxsylv.core import InputError

from .._cells import is_missing, is_value, parse_numbers
from .._table import Setting, Table, plain
from .._words import parse_rate_unit, parse_unit, read_setting_name, split_words
from ._readings import ClockEvidence, Rank, Reading

Row = tuple[int, Sequence[Any]]

_NUMBER = r"(?:\d{1,3}(?:[ '\u00a0\u202f]\d{3})+(?!\d)|\d{1,3}(?:,\d{3}){2,}|\d+|(?=\.\d))(?:[.,]\d+|\.)?(?:e[+-]?\d+)?"
_QUANTITY = re.compile(
    rf"(?<![\w.^/])(?P<value>\d+(?::\d\d){{1,2}}(?:[.,]\d+)?|1/\d+(?![\d/])|[+-]?{_NUMBER})"
    r"(?=(?P<gap>[ \t]*[(\[]?)(?P<unit>(?:1/)?[^\W\d_]+(?:/[^\W\d_]+| per \w+)?(?P<named>\w* ?[:=])?)?)",
    re.I,
)
_TIME_UNIT = re.compile(r"(?:horizontal|time|x|h|t) ?units?")
_START = re.compile(r"t ?0|[tx] ?start|start ?time")
# Structs that describe the file that they are in, and hold no signals.
_ABOUT_THE_FILE = re.compile(
    r"meta\w*|info\w*|header|hdr|settings|config|cfg|setup|params?|parameters|acq\w*|daq", re.I
)


def find_settings(rows: Sequence[Row], delimiter: str | None, decimal_commas: bool = False) -> tuple[Setting, ...]:
    """The named numbers in some rows of text: each follows its name, or stands under it in the next row."""
    settings: list[Setting] = []
    for (line, cells), (_, below) in zip(rows, [*rows[1:], (0, ())], strict=False):
        texts = [plain(cell, 500) if cell is not None else "" for cell in cells[:200]]
        settings += _find_in_line(_join(texts, delimiter), f"on line {line}", decimal_commas)
        if sum(map(bool, texts)) > 1 and not any(map(is_value, texts)) and delimiter != " ":
            for name, value in zip(texts, below, strict=False):
                if name and re.match(r"\s*[+.\d]", str(value)):
                    settings += _find_in_line(f"{name}\t{value}", f"on line {line}", decimal_commas)
    return tuple(settings)


def _join(cells: Sequence[str], delimiter: str | None) -> str:
    """A row as one line, with tabs between its cells. A comma inside `1,000 Hz` was no separator."""
    line = (" " if delimiter == " " else "\t").join(cells)
    return re.sub(r"(?<=\d)\t(?=(?:\d{3}\t)*\d+ ?[^\W\d_eE])", ",", line) if delimiter == "," else line


def _find_in_line(line: str, place: str, decimal_commas: bool) -> Iterator[Setting]:
    label, _, rest = re.sub(r"\s*[:=]\s*", "\t", line).partition("\t")
    if _TIME_UNIT.fullmatch(" ".join(split_words(label))):
        yield Setting(label, (), rest.strip().partition("\t")[0], place)
    name, end = "", 0
    for match in _QUANTITY.finditer(line):
        parts = [part for each in re.split(r"[\t;,|]", line[end : match.start()]) if (part := each.strip(" :="))]
        unit = "" if match["named"] else match["unit"] or ""
        known = _is_unit(unit)
        if len(parts) > 1 and _is_unit(parts[-1].strip("()[]")):  # Interval, ms, 10
            name = f"{parts[-2]} ({parts[-1].strip('()[]')})"
        elif len(parts) > 1 and re.fullmatch(r"ch\w*|analog", parts[-1], re.I):  # Sample Interval, CH1:1e-6
            name = parts[-2]
        elif parts and not re.fullmatch(r"ch\w*", parts[-1], re.I):  # With no name, it is the next channel's value.
            name = parts[-1]
        end = match.end("unit") if known else match.end()
        values, clock = _parse_value(match["value"], decimal_commas), ":" in match["value"]
        yield Setting(name, values, "s" if clock else unit if known or "\t" not in match["gap"] else "", place)


def _is_unit(text: str) -> bool:
    return bool(parse_unit(text) or parse_rate_unit(text))


def _parse_value(text: str, decimal_commas: bool) -> tuple[float, ...]:
    """The values that a number could have: `1,000` and `00:10` have two each, and `1.000` among decimal commas."""
    if ":" in text:
        fields = [float(each.replace(",", ".")) for each in text.split(":")]
        seconds = float(np.polyval(fields, 60))
        # With hours, it is more likely the time of day at which the log was taken.
        return (seconds, 60 * seconds) if len(fields) == 2 else () if fields[0] > 1 else (seconds,)
    if text.startswith("1/"):
        return (1 / float(text[2:]),) if float(text[2:]) else ()
    text = re.sub(r"[ '\u00a0\u202f]", "", text)
    if re.fullmatch(r"\d{1,3}(?:,\d{3}){2,}.*", text):
        return (float(text.replace(",", "")),)
    value = float(text.replace(",", "."))
    may_be_grouped = re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text) and (decimal_commas or "," in text)
    return (value, 1000 * value) if may_be_grouped else (value,)


def find_time_unit(table: Table, scope: tuple[str, ...]) -> float | None:
    """The seconds in the unit that a setting such as `Time unit` gives the time columns of a scope."""
    units = (each for each in table.settings if each.scope == scope and not each.values)
    return next(
        (parse_unit(each.unit) for each in units if _TIME_UNIT.fullmatch(" ".join(split_words(each.name)))), None
    )


def list_stated(table: Table, taken: Sequence[int], decimal: str | None) -> tuple[list[ClockEvidence], list[str]]:
    """The sample times that a file states; and the settings that may be one, but cannot be relied on."""
    candidates, hints = [], []
    settings: list[tuple[Setting, int | None]] = [(each, None) for each in table.settings]
    for index in set(range(len(table.columns))) - set(taken):
        if setting := _read_constant_column(table, index, decimal):
            settings.append((setting, index))
    for setting, column in settings:
        if not setting.values or not all(0 < value < np.inf for value in setting.values):
            continue
        if candidate := _read_setting(table, setting, column):
            candidates.append(candidate)
        elif read_setting_name(setting.name) or _is_unit(setting.unit):
            hints.append(f"{_label(setting)} is {setting.values[0]:g} {setting.unit}".strip())
    return candidates, hints


def _label(setting: Setting) -> str:
    if not setting.name:
        return f"a number {setting.place}"
    if setting.place == "column":
        return f"column {setting.name!r}"
    return f"{setting.name!r} {setting.place}" if setting.place else repr(".".join((*setting.scope, setting.name)))


def _read_constant_column(table: Table, index: int, decimal: str | None) -> Setting | None:
    """A column named like a sample time or rate, with one value in its first row or about the same in every row."""
    column = table.columns[index]
    name = column.name.rsplit(".", 1)[-1] if column.scope else column.name
    meaning = read_setting_name(name)
    if meaning is None or meaning.kind == "maybe" or column.problem or all(map(is_missing, column.cells[:2])):
        return None
    try:
        values = parse_numbers(table, index, decimal).astype(float)
    except InputError:
        return None
    values = values[np.isfinite(values)]
    values = values[1:] if len(values) > 1 and values[0] == 0 else values  # A column of steps starts with none.
    steps, usual = np.diff(values), np.median(values) if len(values) else np.nan
    if not usual > 0 or np.any(np.abs(values / usual - 1) > 0.5) or (np.any(steps > 0) and np.all(steps >= 0)):
        return None
    # A measured loop time varies a little. Under so short a name as `Ts`, what varies is a temperature.
    if (
        np.ptp(values)
        and "".join(split_words(column.stem)) in ("ts", "fs", "sr")
        and not parse_unit(column.stated_unit)
    ):
        return None
    return Setting(name, (float(f"{values.mean():.12g}"),), column.stated_unit, "column", column.scope)


def _find_start(table: Table, step: Setting, seconds: float) -> float | None:
    """The time of the first sample, if it stands beside a sample time whose unit is so many `seconds`."""
    for each in table.settings:
        if each.scope == step.scope and len(each.values) == 1 and _START.fullmatch(" ".join(split_words(each.name))):
            return each.values[0] * (parse_unit(each.unit) or seconds)
    return None


def _read_setting(table: Table, setting: Setting, column: int | None) -> ClockEvidence | None:
    meaning = read_setting_name(setting.name)
    if meaning is None or meaning.kind == "maybe":
        return None
    unit, label, doubt = setting.unit or meaning.unit, _label(setting), ""
    # The unit outranks the name: loggers say "sample rate: 10 ms".
    seconds, hertz = parse_unit(unit), parse_rate_unit(unit)
    if not unit and meaning.kind != "either":
        seconds, hertz = (
            (find_time_unit(table, setting.scope) or 1.0, None) if meaning.kind == "period" else (None, 1.0)
        )
    if not (seconds or hertz) or (not unit and seconds and setting.values[0] > 1e6):  # `ts` may be a timestamp.
        return None
    readings = tuple(
        Reading(
            float(f"{value * seconds:.15g}") if seconds else 1 / (value * (hertz or 1)),
            f"if it is {value:g} {unit}".strip() if len(setting.values) > 1 else "",
            start=_find_start(table, setting, seconds or 1.0),
        )
        for value in setting.values
    )
    unitless = not unit and seconds == 1
    if unitless and setting.place.startswith("on line") and readings[0].dt >= 5:
        dt = readings[0].dt
        doubt = f"{label} names no unit, so dt is taken as {dt:g} s. If it is in milliseconds, pass dt={dt / 1000:g}."
    scope, rank = setting.scope, Rank.GUESSED if meaning.qualifiers or column is not None else Rank.STATED
    if scope and _ABOUT_THE_FILE.fullmatch(scope[-1]) and not any(each.scope == scope for each in table.columns):
        scope, rank = scope[:-1], Rank.GUESSED
    if meaning.qualifiers:
        doubt = f"dt is taken from {label}, as {readings[0].dt:.6g} s. If that is not these signals', pass dt."
    fallbacks = readings[0].list_other_units() if unitless else ()
    return ClockEvidence(label, readings, fallbacks, doubt, False, rank, scope, meaning.qualifiers, column)
