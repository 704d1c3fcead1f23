"""A controller as one C99 file that needs no header, library or heap."""

import itertools
import re
import string
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxsylv.core import InputError, name_units
from jaxsylv.systems import SIGN_CONVENTION, Deployment

# Fewer entries than this in a line are written out one by one.
_SHORTEST_LOOP = 6

_TEMPLATE = string.Template("""\
/* ${name}: written by jaxsylv. C99, with no dependencies.
 *
 * Call ${name}_init once, and then ${name}_step ${period}.
 *
${convention}
 *
${signals}
 *
 * Compile this file with your program, or include it. To use it as a header in other files,
 * define ${NAME}_DECLARATIONS_ONLY before including it.
 */

#ifndef ${NAME}_DECLARED
#define ${NAME}_DECLARED

#define ${NAME}_INPUTS ${inputs}
#define ${NAME}_OUTPUTS ${outputs}
#define ${NAME}_STATES ${states}
#define ${NAME}_DT ${dt}

typedef ${real} ${name}_real;
typedef struct {
    ${real} x[${room}];
} ${name}_state;

/* Start without a bump: if the first step is given `input`, it puts out `output`. Either may be a null pointer,
 * which stands for the operating point. A static gain has no state, and cannot do this.
 * Returns 0; or 1 if a value is NaN or infinite, and then starts at the operating point. */
int ${name}_init(${name}_state *state, const ${real} *output, const ${real} *input);

/* Advance one sample. Returns 0; or 1 if an input is NaN or infinite, and then changes neither `state` nor `output`. */
int ${name}_step(${name}_state *state, const ${real} *input, ${real} *output);

#endif

#ifndef ${NAME}_DECLARATIONS_ONLY

${tables}
static int ${name}_finite(const ${real} *values, int count)
{
    int i;
    for (i = 0; i < count; ++i)
        if (!(values[i] >= -${largest} && values[i] <= ${largest})) return 0;
    return 1;
}

static void ${name}_limit(${real} *u)
{
${limit}
}

int ${name}_init(${name}_state *state, const ${real} *output, const ${real} *input)
{
    ${real} *x = state->x, u[${outputs}], v[${inputs}];
    int i;

    for (i = 0; i < ${room}; ++i) x[i] = 0;
    if ((output && !${name}_finite(output, ${outputs})) || (input && !${name}_finite(input, ${inputs}))) return 1;
    for (i = 0; i < ${outputs}; ++i) u[i] = output ? output[i] : ${name}_bias[i];
    ${name}_limit(u);
    for (i = 0; i < ${outputs}; ++i) u[i] -= ${name}_bias[i];
    for (i = 0; i < ${inputs}; ++i) v[i] = input ? input[i] - ${name}_origin[i] : 0;
${start}
    (void)v;
    return 0;
}

int ${name}_step(${name}_state *state, const ${real} *input, ${real} *output)
{
    ${real} *x = state->x, next[${room}] = {0}, wanted[${outputs}] = {0}, excess[${outputs}], v[${inputs}];
    int i, limited = 0;

    if (!${name}_finite(input, ${inputs})) return 1;
    for (i = 0; i < ${inputs}; ++i) v[i] = input[i] - ${name}_origin[i];

    /* wanted = bias + C x + D v */
${output}
    for (i = 0; i < ${outputs}; ++i) output[i] = wanted[i] += ${name}_bias[i];
    ${name}_limit(output);
    for (i = 0; i < ${outputs}; ++i) {
        excess[i] = output[i] - wanted[i];
        limited |= excess[i] < 0 || excess[i] > 0;
    }

    /* next = A x + B v */
${advance}
    if (limited) { /* Anti-windup: next += L excess */
${unwind}
    }
    for (i = 0; i < ${room}; ++i) x[i] = next[i];
    (void)v;
    return 0;
}

#endif
""")


def write_c(deployed: Deployment, stem: str, dtype: Any = "double") -> bytes:
    """The source, with `stem` made into the prefix of its names. `dtype` is float or double."""
    system, code = deployed.controller, _Writer(_as_identifier(stem), _as_c_type(dtype))
    (outputs, inputs), limited = system.D.shape, np.isfinite([deployed.lower, deployed.upper]).any()
    code.declare("bias", deployed.bias)
    code.declare("origin", deployed.origin)
    bodies = {
        "limit": code.clip(deployed.lower, deployed.upper) or ["(void)u;"],
        "start": code.accumulate("x", deployed.from_output, "u") + code.accumulate("x", deployed.from_input, "v"),
        "output": code.accumulate("wanted", system.C, "x") + code.accumulate("wanted", system.D, "v"),
        "advance": code.accumulate("next", system.A, "x") + code.accumulate("next", system.B, "v"),
        "unwind": [f"    {line}" for line in code.accumulate("next", deployed.anti_windup, "excess")]
        if limited
        else [],
    }
    timed = name_units(system.dt).time == "s"
    return _TEMPLATE.substitute(
        {part: "\n".join(f"    {line}" for line in lines) for part, lines in bodies.items()},
        name=code.name,
        NAME=code.name.upper(),
        real=code.real,
        largest=code.literal(np.finfo(code.dtype).max),
        inputs=inputs,
        outputs=outputs,
        states=system.order,
        room=max(system.order, 1),
        dt=repr(system.dt),
        period=f"every {system.dt:g} s" if timed else "once a sample, at the rate of the log",
        convention=textwrap.fill(SIGN_CONVENTION, 110, initial_indent=" * ", subsequent_indent=" * "),
        signals="\n".join([*_list_names("input", system.input_names), *_list_names("output", system.output_names)]),
        tables="\n".join([*code.tables, ""]),
    ).encode("ascii")


def _as_c_type(dtype: Any) -> str:
    """As in C, and unlike in NumPy, `"float"` is single precision."""
    names = {"float": "float", "float32": "float", "double": "double", "float64": "double"}
    try:
        return names[dtype if isinstance(dtype, str) else np.dtype(dtype).name]
    except (KeyError, TypeError):
        raise InputError(f'dtype must be "float" or "double", not {dtype!r}.') from None


def _to_ascii(text: str, kept: str) -> str:
    """`text` without accents, and with `_` for all but letters, digits and the characters `kept`."""
    bare = "".join(each for each in unicodedata.normalize("NFKD", text[:60]) if not unicodedata.combining(each))
    return re.sub(f"[^A-Za-z0-9{re.escape(kept)}]", "_", bare)[:60]


def _as_identifier(stem: str) -> str:
    name = "_".join(filter(None, _to_ascii(stem, "").split("_")))
    return name if name[:1].isalpha() else f"controller_{name}".rstrip("_")


def _list_names(array: str, names: Sequence[str]) -> Iterator[str]:
    """Lines of a comment. With no `*`, `?`, backslash or line break, a name cannot end it or reach past it."""
    for index, name in enumerate(names):
        yield f' *   {array}[{index}]  "{_to_ascii(name, " +-.,:()[]%/^")}"'


class _Writer:
    """Statements, and the tables of constants that they need."""

    def __init__(self, name: str, real: str) -> None:
        self.name, self.real = name, real
        self.dtype: Any = np.float32 if real == "float" else np.float64
        self.tables: list[str] = []

    def round(self, values: Any) -> np.ndarray:
        """`values` in the C type. Subnormal ones become zero, since they are slow and compilers warn of them."""
        values, limits = np.asarray(values, float), np.finfo(self.dtype)
        if not np.all(np.abs(values) <= float(limits.max)):
            raise InputError(f"This controller has a value that a C {self.real} cannot hold. Rescale its signals.")
        return np.where(np.abs(values) < limits.tiny, 0, values).astype(self.dtype)

    def literal(self, value: Any) -> str:
        """The shortest constant that reads back as `value` in the C type."""
        return str(self.round(value)[()]) + "f" * (self.real == "float")

    def declare(self, label: str, values: Any) -> str:
        """Add a table, and return its name."""
        listed = ", ".join(map(self.literal, np.asarray(values)))
        body = textwrap.fill(listed, 116, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
        self.tables.append(f"static const {self.real} {self.name}_{label}[{len(values)}] = {{\n{body}\n}};")
        return f"{self.name}_{label}"

    def clip(self, lower: Any, upper: Any) -> list[str]:
        """The statements that hold `u` within its finite limits."""
        return [
            f"if (u[{index}] {beyond} {self.literal(limit)}) u[{index}] = {self.literal(limit)};"
            for limits, beyond in ((lower, "<"), (upper, ">"))
            for index, limit in enumerate(np.asarray(limits))
            if np.isfinite(limit)
        ]

    def accumulate(self, target: str, matrix: Any, source: str) -> list[str]:
        """The statements of `target += matrix @ source`, without its zeros. A delay line becomes one loop."""
        matrix, lines = self.round(matrix), []
        for rows, columns in _cover(matrix):
            values = matrix[rows, columns]
            if np.all(values == values[0]):
                factor = "" if values[0] == 1 else f"{self.literal(values[0])} * "
            else:
                factor = f"{self.declare(f'k{len(self.tables) - 1}', values)}[i] * "
            loop = f"for (i = 0; i < {len(values)}; ++i) " if len(values) > 1 else ""
            lines.append(f"{loop}{target}[{_index(rows)}] += {factor}{source}[{_index(columns)}];")
        return lines


def _index(places: np.ndarray) -> str:
    return str(places[0]) if places[0] == places[-1] else f"i + {places[0]}".removesuffix(" + 0")


def _cover(matrix: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The nonzero entries, each once: in runs of ones down diagonals, along rows, down columns, and then singly."""
    left = matrix != 0
    for wanted, (down, right) in ((matrix == 1, (1, 1)), (left, (0, 1)), (left, (1, 0)), (left, (1, 1))):
        free = np.pad(left & wanted, 1)
        starts = free[1:-1, 1:-1] & ~np.roll(free, (down, right), (0, 1))[1:-1, 1:-1]
        for row, column in np.argwhere(starts):
            length = next(k for k in itertools.count() if not free[1 + row + down * k, 1 + column + right * k])
            if length >= _SHORTEST_LOOP:
                run = row + down * np.arange(length), column + right * np.arange(length)
                left[run] = False
                yield run
    for row, column in np.argwhere(left):
        yield np.array([row]), np.array([column])
