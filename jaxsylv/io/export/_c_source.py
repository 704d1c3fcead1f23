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

#ifdef __cplusplus
extern "C" {
#endif

typedef ${real} ${name}_real;
typedef struct {
    ${real} x[${room}];
    ${real} lost[${slow_room}]; /* What rounding has kept from the slow states so far. */
} ${name}_state;

/* Start without a bump: if the first step is given `input`, it puts out `output`. Either may be a null pointer,
 * which stands for the operating point. A static gain has no state, and cannot do this.
 * Returns 0; or 1 if `output` is not finite or `input` is not valid; the operating point then stands for it. */
int ${name}_init(${name}_state *state, const ${real} *output, const ${real} *input);

/* Advance one sample. Returns 0; or 1 if an input is NaN or outside its valid range, or if a result would not be
 * finite, and then changes neither `state` nor `output`. */
int ${name}_step(${name}_state *state, const ${real} *input, ${real} *output);

#ifdef __cplusplus
}
#endif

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

static int ${name}_valid(const ${real} *input)
{
    int i;
    for (i = 0; i < ${inputs}; ++i)
        if (!(input[i] >= ${name}_least[i] && input[i] <= ${name}_greatest[i])) return 0;
    return 1;
}

static void ${name}_limit(${real} *u)
{
${limit}
}

int ${name}_init(${name}_state *state, const ${real} *output, const ${real} *input)
{
    ${real} *x = state->x, u[${outputs}], v[${inputs}];
    int i, bad_output = output && !${name}_finite(output, ${outputs}), bad_input = input && !${name}_valid(input);

    for (i = 0; i < ${room}; ++i) x[i] = 0;
    for (i = 0; i < ${slow_room}; ++i) state->lost[i] = 0;
    for (i = 0; i < ${outputs}; ++i) u[i] = output && !bad_output ? output[i] : ${name}_bias[i];
    ${name}_limit(u);
    for (i = 0; i < ${outputs}; ++i) u[i] -= ${name}_bias[i];
    for (i = 0; i < ${inputs}; ++i) v[i] = input && !bad_input ? input[i] - ${name}_origin[i] : 0;
${start}
    (void)v;
    if (${name}_finite(x, ${room})) return bad_output || bad_input;
    for (i = 0; i < ${room}; ++i) x[i] = 0;
    return 1;
}

int ${name}_step(${name}_state *state, const ${real} *input, ${real} *output)
{
    ${real} *x = state->x, next[${room}] = {0}, lost[${slow_room}] = {0};
    ${real} wanted[${outputs}] = {0}, u[${outputs}], excess[${outputs}], v[${inputs}];
    int i, limited = 0;

    if (!${name}_valid(input)) return 1;
    for (i = 0; i < ${inputs}; ++i) v[i] = input[i] - ${name}_origin[i];

    /* wanted = bias + C x + D v */
${output}
    for (i = 0; i < ${outputs}; ++i) u[i] = wanted[i] += ${name}_bias[i];
    ${name}_limit(u);
    for (i = 0; i < ${outputs}; ++i) {
        excess[i] = u[i] - wanted[i];
        limited |= excess[i] < 0 || excess[i] > 0;
    }

    /* next = A x + B v; of a slow state, only its change */
${advance}
    if (limited) { /* Anti-windup: next += L excess */
${unwind}
    }
${accumulate}
    if (!${name}_finite(wanted, ${outputs}) || !${name}_finite(next, ${room})) return 1;
    for (i = 0; i < ${room}; ++i) x[i] = next[i];
    for (i = 0; i < ${slow_room}; ++i) state->lost[i] = lost[i];
    for (i = 0; i < ${outputs}; ++i) output[i] = u[i];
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
    least, greatest = np.broadcast_to(np.reshape(deployed.valid, (2, -1)), (2, inputs))
    code.declare("least", least)
    code.declare("greatest", greatest)
    # A pole near 1 is written as its distance from 1, which keeps all its digits in any precision.
    A = np.array(system.A, float)
    slow = np.flatnonzero(np.abs(np.diag(A) - 1) < 0.5)
    A[slow, slow] -= 1
    bodies = {
        "limit": code.clip(deployed.lower, deployed.upper) or ["(void)u;"],
        "start": code.accumulate("x", deployed.from_output, "u") + code.accumulate("x", deployed.from_input, "v"),
        "output": code.accumulate("wanted", system.C, "x") + code.accumulate("wanted", system.D, "v"),
        "advance": code.accumulate("next", A, "x") + code.accumulate("next", system.B, "v"),
        "unwind": [f"    {line}" for line in code.accumulate("next", deployed.anti_windup, "excess")]
        if limited
        else [],
        "accumulate": code.add_changes(slow),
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
        slow_room=max(len(slow), 1),
        dt=repr(system.dt),
        period=f"every {system.dt:g} s" if timed else "once a sample, at the rate of the log",
        convention=textwrap.fill(_state_convention(deployed), 110, initial_indent=" * ", subsequent_indent=" * "),
        signals="\n".join([*_list_names("input", system.input_names), *_list_names("output", system.output_names)]),
        tables="\n".join([*code.tables, ""]),
    ).encode("ascii")


def _state_convention(deployed: Deployment) -> str:
    if not (count := len(deployed.disturbances)):
        return SIGN_CONVENTION
    which = "input is a measured disturbance" if count == 1 else f"{count} inputs are measured disturbances"
    return f"{SIGN_CONVENTION} The last {which}: pass the reading as it is, and its operating point is taken off here."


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
        return self._add_table(self.real, label, [self.literal(each) for each in np.asarray(values)])

    def _add_table(self, kind: str, label: str, literals: Sequence[str]) -> str:
        body = textwrap.fill(
            ", ".join(literals), 116, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
        )
        self.tables.append(f"static const {kind} {self.name}_{label}[{len(literals)}] = {{\n{body}\n}};")
        return f"{self.name}_{label}"

    def add_changes(self, slow: np.ndarray) -> list[str]:
        """The statements that add their changes to the `slow` states, by Kahan's compensated sum."""
        if not len(slow):
            return []
        self._add_table("int", "slow", [str(each) for each in slow])
        return [
            "/* A change may be too small to move its state. What rounding drops is carried to the next sample. */",
            f"for (i = 0; i < {len(slow)}; ++i) {{",
            f"    const int k = {self.name}_slow[i];",
            f"    const {self.real} change = next[k] + state->lost[i];",
            "    next[k] = x[k] + change;",
            "    lost[i] = change - (next[k] - x[k]);",
            "}",
        ]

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
                factor = f"{self.declare(f'k{len(self.tables)}', values)}[i] * "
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
