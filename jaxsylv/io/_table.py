"""Named columns, as every reader returns them, and finding the ones that the user asks for."""

import dataclasses
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from jaxsylv.core import InputError

MAX_FILE_BYTES = 2**31
MAX_TABLE_COLUMNS = 20_000

_BRACKETED = re.compile(r"^(.*\S)\s*[(\[{（［【<]([^()\[\]{}]*)[)\]}）］】>]$")
_TRAILING_UNIT = re.compile(r"(?: in | ?/ ?|, )\S+$")


def plain(text: Any, most: int = 200) -> str:
    """Text from a file, made safe to print: one line, with no control characters."""
    words = "".join(" " if unicodedata.category(each) in ("Cc", "Zl", "Zp") else each for each in str(text)[: 4 * most])
    return " ".join("".join(each for each in words if unicodedata.category(each) not in ("Cf", "Cs")).split())[:most]


def as_key(name: Any) -> str:
    """A name as it is compared: in any case, and however its characters are encoded."""
    return unicodedata.normalize("NFKC", plain(name)).casefold()


@dataclasses.dataclass(frozen=True)
class Column:
    """One column. Its cells are parsed only if it is used, so text columns do no harm.

    Attributes:
        cells: An array, or a list of strings or spreadsheet values.
        aliases: Other names that select it, perhaps along with others: the matrix that it is a column of, say.
        problem: Why it cannot be used, if it cannot.
        warning: What to tell a user who chooses it.
        scope: The struct or group that it is in, from the outermost. A time in a scope is for the signals in it.
        leads: Whether it is the first column of a table or a matrix, where a time would be put.
    """

    name: str
    cells: Any
    unit: str = ""
    aliases: tuple[str, ...] = ()
    problem: str = ""
    warning: str = ""
    scope: tuple[str, ...] = ()
    leads: bool = False

    @property
    def stem(self) -> str:
        """The name without a bracketed unit."""
        match = _BRACKETED.match(self.name)
        return match[1] if match else self.name

    @property
    def stated_unit(self) -> str:
        """The unit from a units row, or else from brackets after the name."""
        match = _BRACKETED.match(self.name)
        return (self.unit or (match[2] if match else "")).strip("()[]{} ")


@dataclasses.dataclass(frozen=True)
class Setting:
    """A named number in a header or a variable, such as a sample rate.

    Attributes:
        values: One, or the two that `1,000` could be. None for a setting that is only a unit.
        place: Where in the file it is, unless it is a variable.
    """

    name: str
    values: tuple[float, ...]
    unit: str = ""
    place: str = ""
    scope: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Table:
    """One experiment as read.

    Attributes:
        lines: The line of the file that each row came from, if it has lines.
        roles: What the source itself says are its inputs, outputs, states and time.
        delimiter: Of a text file.
        notes: What was done to read it.
        warnings: What of that the user must be told.
        breaks: The rows before which the log was interrupted, with a description.
        decimal: The decimal mark that the file states.
    """

    source: str
    columns: tuple[Column, ...]
    lines: Sequence[int] | None = None
    settings: tuple[Setting, ...] = ()
    roles: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    delimiter: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    breaks: dict[int, str] = dataclasses.field(default_factory=dict)
    decimal: str | None = None

    def place(self, row: int) -> str:
        """A row, as the user would find it."""
        counted = f"row {row + 1}"
        return (
            counted if self.lines is None or self.lines[row] == row + 1 else f"line {self.lines[row]} (data {counted})"
        )

    def listing(self) -> str:
        """The columns, for a message."""
        names = [
            f"{index + 1}" + (f" {each.name!r}" if each.name else "") for index, each in enumerate(self.columns[:60])
        ]
        return ", ".join(names) + (f", … {len(self.columns)}" if len(self.columns) > 60 else "")

    def select(self, wanted: Any, role: str, digits: str | None = None) -> list[int]:
        """The columns for a name, a number from 1, a list of those, or a comma-separated string of them.

        Where columns have numbers for names, `digits` says whether a string of digits is a "name" or a "number".
        """
        if wanted is None:
            return list(self.roles.get(role, []))
        if isinstance(wanted, str):
            whole = self._named(wanted)
            parts = [part for part in re.split(r",(?![^(\[]*[)\]])", wanted) if part.strip()]
            wanted = [wanted] if whole or len(parts) < 1 else parts
        found = [
            index
            for each in ([wanted] if isinstance(wanted, numbers.Number) else wanted)
            for index in self._find(each, role, digits)
        ]
        for index in found:
            if self.columns[index].problem:
                raise InputError(f"{self.source}: {self.columns[index].problem}")
        return found

    def has(self, name: str) -> bool:
        """Whether a name or a number could mean a column."""
        try:
            return bool(re.fullmatch(r"#?[0-9]+(?:-[0-9]+)?", name) or self._named(name))
        except InputError:  # It could mean several.
            return True

    def _named(self, name: str) -> list[int]:
        """The matches of the strictest kind that has any."""
        key = as_key(name)
        for test in (
            lambda each: each.name == name.strip(),
            lambda each: as_key(each.name) == key,
            lambda each: as_key(each.stem) == key,
        ):
            found = [index for index, each in enumerate(self.columns) if each.name and test(each)]
            if len(found) > 1:
                listed = " and ".join(str(index + 1) for index in found)
                raise InputError(
                    f"{self.source}: columns {listed} are all called {plain(name)!r}. Choose one by its number."
                )
            if found:
                return found
        found = [index for index, each in enumerate(self.columns) if key in map(as_key, each.aliases)]
        if len({self.columns[index].scope for index in found}) > 1:
            listed = " or ".join(repr(self.columns[index].name) for index in found[:6])
            raise InputError(f"{self.source}: {plain(name)!r} could be {listed}. Choose one by its whole name.")
        bare = [index for index, each in enumerate(self.columns) if as_key(_TRAILING_UNIT.sub("", each.name)) == key]
        return found or (bare if len(bare) == 1 and key else [])

    def _find(self, wanted: Any, role: str, digits: str | None = None) -> list[int]:
        text = str(wanted).strip()
        span = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", text)
        numbered = list(range(int(span[1]) - 1, min(int(span[2] or span[1]), len(self.columns) + 1))) if span else []
        named = self._named(text) if isinstance(wanted, str) else []
        if span and digits and isinstance(wanted, str):
            named, numbered = (named, []) if digits == "name" else ([], numbered)
        if numbered and numbered[0] >= 0 and numbered[-1] < len(self.columns):
            if named and named != numbered:
                raise InputError(
                    f"{self.source}: {text!r} is both a column's number and the name of column {named[0] + 1}. Write "
                    f"#{text} for the number, or #{named[0] + 1} for that name."
                )
            return numbered
        if named:
            return named
        if re.fullmatch(r"#[0-9]{1,9}", text):
            return self._find(int(text[1:]), role)
        raise InputError(
            f"{self.source} has no column {plain(text)!r} for the {role}. Its columns, "
            f"numbered from 1, are: {self.listing()}."
        )
