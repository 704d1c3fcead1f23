"""Traced kernels kept on disk, for the command line.

JAX's compilation cache spares a second run the compiling, but not the tracing and lowering that come before it, which
are over a second of a short run. So a kernel is also stored in exported form, under a name made from its arguments'
structure and the state of this package's source. Its result's structure is stored beside it as JSON, never pickled.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from ._files import atomic_write
from ._status import InputError

_folder: list[Path] = []
_programs: dict[Any, tuple[Any, Any] | None] = {}


def keep_programs_in(folder: Path) -> None:
    """Turn the store on. It is off unless a program asks for it."""
    _folder[:] = [folder]


def run_stored(function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """`function(*arguments)` through its stored program; `None` if the store is off, or cannot hold this kernel."""
    if not _folder:
        return None
    leaves, structure = jax.tree.flatten(arguments)
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    signature = structure, tuple((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
    key = function, signature, bool(options)
    if key not in _programs:
        _programs[key] = _load_or_export(function, leaves, structure, repr(signature), options)
    program = _programs[key]
    return None if program is None else _rebuild(program[1], program[0](*arrays))


def _load_or_export(
    function: Callable[..., Any], leaves: list[Any], structure: Any, signature: str, options: Any
) -> Any:
    if " at 0x" in signature:  # An object such as a function has no name that lasts from run to run.
        return None
    name = f"{_source_state()}{function.__module__}{function.__qualname__}{signature}"
    path = _folder[0] / f"{function.__name__}-{hashlib.sha256(name.encode()).hexdigest()}.program"
    with contextlib.suppress(Exception):  # A missing or damaged file is made again.
        check, outline, content = path.read_bytes().split(b"\n", 2)
        if check.decode() == hashlib.sha256(outline + content).hexdigest():
            return jax.jit(jax.export.deserialize(bytearray(content)).call, **options), json.loads(outline)
    outlines = []

    def flat(*arrays: Any) -> list[Any]:
        given, results = iter(arrays), []  # type: ignore[var-annotated]
        arguments = jax.tree.unflatten(structure, [next(given) if eqx.is_array(leaf) else leaf for leaf in leaves])
        outlines.append(_outline(function(*arguments), results))
        return results

    try:
        exported = jax.export.export(jax.jit(flat))(*(leaf for leaf in leaves if eqx.is_array(leaf)))
    except NotImplementedError:  # It calls back to the host, as the LMI steps do, or returns something unusual.
        return None
    outline, content = json.dumps(outlines[0]).encode(), bytes(exported.serialize())
    with contextlib.suppress(InputError), atomic_write(path) as file:
        file.write(b"\n".join([hashlib.sha256(outline + content).hexdigest().encode(), outline, content]))
    return jax.jit(exported.call, **options), outlines[0]


@functools.cache
def _source_state() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    content = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return f"{content}{jax.__version__}{eqx.__version__}{jax.default_backend()}{jax.dtypes.canonicalize_dtype(float)}"


def _outline(value: Any, arrays: list[Any]) -> Any:
    """`value` as JSON, with its arrays moved to `arrays`."""
    kind = type(value)
    if eqx.is_array(value):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is tuple:
        return [_outline(each, arrays) for each in value]
    if not (dataclasses.is_dataclass(value) and kind.__module__.startswith("jaxsylv.")):
        raise NotImplementedError
    fields = {field.name: _outline(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
    return {"module": kind.__module__, "class": kind.__name__, "fields": fields}


def _rebuild(outline: Any, arrays: list[Any]) -> Any:
    if isinstance(outline, list):
        return tuple(_rebuild(each, arrays) for each in outline)
    if not isinstance(outline, dict):
        return outline
    if "array" in outline:
        return arrays[outline["array"]]
    value = object.__new__(getattr(sys.modules[outline["module"]], outline["class"]))
    for name, each in outline["fields"].items():
        object.__setattr__(value, name, _rebuild(each, arrays))
    return value
