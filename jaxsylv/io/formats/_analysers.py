"""The columns of a frequency response as analysers and scopes save them: what each one holds, and in which unit."""

import re
from typing import NamedTuple

import numpy as np

from jaxsylv.core import InputError

from .._cells import parse_numbers
from .._table import Column, Table

# In rad/s.
FREQUENCY_UNITS = {"rad/s": 1.0} | {
    f"{prefix}Hz": 2 * np.pi * size
    for prefix, size in {"m": 1e-3, "": 1, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}.items()
}
# What the two columns of a channel hold.
FORMS = {
    "real_imaginary": ("real", "imaginary"),
    "db_degrees": ("dB", "degrees"),
    "db_radians": ("dB", "radians"),
    "magnitude_degrees": ("magnitude", "degrees"),
    "magnitude_radians": ("magnitude", "radians"),
}


def _word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W\d_])(?:{pattern})(?![^\W\d_])", re.I)


_FREQUENCY = _word(r"freq\w*|fréquence|omega|ω|^[fw](?![ _]?\d)")
_HERTZ, _RADIAN_RATE = (
    _word(r"([mkgt]?)(?:hz|hertz)"),
    _word(r"rad(?:ians?)?(?: ?/ ?|[ _]?per[ _]?|[ _])?s(?:ec(?:ond)?)?"),
)
# The first that a heading matches says what its column holds. "phase" and "gain" leave the unit open.
_KINDS = {
    "degrees": re.compile(rf"{_word('deg(?:rees?|s)?').pattern}|[°º˚]", re.I),
    "radians": _word("(?<!/)rad(?:ians?|s)?(?! ?/)"),
    "phase": _word("z?(?:phase|phz)|pha?|phi|φ|theta|θ|ang(?:le)?|arg"),
    "dB": _word("db[a-zµω]{0,3}|decibels?|log ?mag"),
    "imaginary": re.compile(rf"{_word('z?im(?:ag(?:inary)?|g)?').pattern}|(?<=z)(?:''|\"|″)", re.I),
    "real": re.compile(rf"{_word('z?re(?:al)?').pattern}|(?<=z)['′]", re.I),
    "magnitude": re.compile(
        rf"{_word('z?(?:mag(?:nitude)?|mod(?:ulus)?)|ampl?(?:itude)?|abs|lin(?:ear)?|ratio|v/v').pattern}|\|", re.I
    ),
    "gain": _word("gain"),
}
_SIZES, _ANGLES = ("dB", "magnitude", "gain"), ("degrees", "radians", "phase")
_UNIT_IN_BRACKETS = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


class Part(NamedTuple):
    """A column that holds half of a channel: one of `_KINDS`, perhaps with its sign turned, as in `−Im(Z)`."""

    column: int
    kind: str
    channel: str = ""
    sign: int = 1


def _heading(column: Column) -> str:
    """The name and unit, with the words of `magDB` or `ReS11` apart."""
    return re.sub(r"(?<=[A-Za-z][a-z])(?=[A-Z]|dB)(?!(?<=d)B)", " ", f"{column.name} {column.unit}".strip(" !;"))


def find_frequency(table: Table) -> int | None:
    """The column that the header calls a frequency, or gives in a unit of one."""
    for pattern in (_FREQUENCY, _HERTZ):
        for index, column in enumerate(table.columns):
            if pattern.search(_heading(column)):
                return index
    return None


def read_frequency_unit(column: Column) -> str | None:
    """The unit that a heading states. `mhz`, all in small letters, could be milli or mega."""
    heading = _heading(column)
    if match := _HERTZ.search(heading):
        prefix = {"k": "k", "K": "k", "g": "G", "t": "T"}.get(match[1], match[1])
        return None if match[0] == "mhz" else f"{prefix}Hz"
    return "rad/s" if _RADIAN_RATE.search(heading) or re.fullmatch("omega|ω", heading, re.I) else None


def _read_part(index: int, column: Column) -> Part | None:
    heading = _heading(column)
    kind = next((name for name, pattern in _KINDS.items() if pattern.search(heading)), None)
    if kind is None:
        return None
    channel = _UNIT_IN_BRACKETS.sub("", _heading(Column(column.name, ())))
    for pattern in _KINDS.values():
        channel = pattern.sub(" ", channel)
    channel = " ".join(re.sub(r"[\W_]+|\b(?:part|in|of)\b", " ", channel).split())
    return Part(index, kind, channel, -1 if heading.startswith(("-", "−")) else 1)


def pair_columns(table: Table, frequency: int) -> list[tuple[Part, Part]]:
    """The channels that the header shows. Each phase or imaginary part goes with the nearest partner of its name.

    A size without a phase is left out, as an analyser's reference channel is.
    """
    parts = [
        part for index, column in enumerate(table.columns) if index != frequency and (part := _read_part(index, column))
    ]
    pairs: list[tuple[Part, Part]] = []
    for second in (each for each in parts if each.kind in (*_ANGLES, "imaginary")):
        wanted, taken = ("real",) if second.kind == "imaginary" else _SIZES, [first for first, _ in pairs]
        partners = [each for each in parts if each.kind in wanted and each not in taken]

        def distance(first: Part, second: Part = second) -> tuple[bool, bool, int]:
            return first.channel != second.channel, first.column > second.column, abs(first.column - second.column)

        pairs += [(min(partners, key=distance), second)] if partners else []
    return pairs


def apply_form(table: Table, frequency: int, pairs: list[tuple[Part, Part]], form: str) -> list[tuple[Part, Part]]:
    """The channels in the form that the user states. Without a header to go by, the columns are taken two by two."""
    first, second = FORMS[form]
    if pairs:
        alike = [each for each in pairs if (each[0].kind == "real") == (first == "real")] or pairs
        return [(one._replace(kind=first), other._replace(kind=second)) for one, other in alike]
    count = len(table.columns) - frequency - 1
    if count < 2 or count % 2:
        raise InputError(
            f"{table.source} has {count} columns after the frequency, but each channel needs two. Give the columns a "
            "header, or remove the others."
        )
    return [(Part(index, first), Part(index + 1, second)) for index in range(frequency + 1, len(table.columns), 2)]


def read_channel(table: Table, first: Part, second: Part, decimal: str | None) -> np.ndarray | None:
    """A channel's complex values; `None` if their unit is open. A magnitude below zero must really be in dB."""
    one, other = (each.sign * parse_numbers(table, each.column, decimal).astype(float) for each in (first, second))
    if first.kind == "gain" or second.kind == "phase" or (first.kind == "magnitude" and np.any(one < 0)):
        return None
    with np.errstate(all="ignore"):
        if first.kind == "real":
            return one + 1j * other
        return (10 ** (one / 20) if first.kind == "dB" else one) * np.exp(
            1j * (np.radians(other) if second.kind == "degrees" else other)
        )
