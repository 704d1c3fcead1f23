"""One run of a command: JAX's settings, reading the logs, reporting, and writing the results."""

import contextlib
import dataclasses
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import typer

import jaxsylv
from jaxsylv.core import InputError, JaxsylvError, JaxsylvWarning, atomic_write, format_rows
from jaxsylv.data import Record, as_records
from jaxsylv.io import FORMAT_VERSION, encode, plain, read_record
from jaxsylv.systems import StateSpace

from ._cache import use_compilation_cache as _use_compilation_cache

_CONTROLLERS = [f"{stem}.{suffix}" for stem in ("controller", "observer") for suffix in ("npz", "mat", "c")]
_RESULTS = ("summary.json", "model.npz", "model.mat", *_CONTROLLERS, "samples.npz")
_PLOTS = (
    "sensitivity",
    "step",
    "residuals",
    "bode",
    "simulation",
    "orders",
    "loss",
    "paths",
    "poles",
    "response",
    "scatter",
    "margins",
    "errors",
    "overview",
    "singular_values",
    "modes",
    "fit",
    "linearity",
    "nyquist",
)
# The library's advice names its arguments. Here it should name the options.
_OPTIONS = (
    (r"refine=False", "--no-refine"),
    (r"\bsettling_time\b", "--settling-time"),
    (r"screen=False", "--no-screen"),
    (r"feedthrough=False", "--no-feedthrough"),
    (r"feedthrough=True", "--feedthrough"),
    (r"\bdc_gain\b", "--dc-gain"),
    (r"stable=True", "--stable"),
    (r"; pass stable=False to allow an unstable one", ""),
    (r"stable=False", "--unstable"),
    (r"relative=True", "--relative"),
    (r"\binput_before=(?=[-\d])", "--input-before "),
    (r"\binput_before\b=?", "--input-before"),
    (r'\b(delay|gaps|decimal|method|unit|form)="([^"]+)"', r"--\1 \2"),
    (r"\b(lag|sheet|encoding|dt|time|unit|form|order|band)=(?![\w\"])", r"--\1"),
    (r"\b([Pp]ass) dt=", r"\1 --dt "),
    (r"\b([Pp]ass|--time or) dt\b", r"\1 --dt"),
    (r", or pass offsets=False if[^.]*", ""),
    (r"A design with a noise bound", "With --noise-std or --noise-amplitude, a design"),
    (r"; see `mismatch`", ""),
)


def in_options(text: str) -> str:
    """A message of the library, as the command line would put it."""
    for pattern, replacement in _OPTIONS:
        text = re.sub(pattern, replacement, text)
    return plain(text, 4000)


def numbers(text: str | None, option: str, kind: Callable[[str], Any] = float) -> Any:
    """The comma-separated numbers of an option, or `None`."""
    try:
        return (
            None
            if text is None
            else np.array(
                [kind(part.replace(" ", "").replace("i", "j") if kind is complex else part) for part in text.split(",")]
            )
        )
    except ValueError:
        raise InputError(f"{option} takes comma-separated numbers, not {text!r}.") from None


def refuse_options(options: Mapping[str, Any], reason: str) -> None:
    """Refuse the first of these options that was given."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} {reason}. Leave it out.")


@dataclasses.dataclass
class Session:
    """The shared options. As a context, it turns the library's errors into one message and exit status 1."""

    files: list[Path]
    inputs: str | None
    outputs: str | None
    states: str | None
    time: str | None
    dt: float | None
    gaps: str
    input_before: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    out: Path | None
    force: bool

    def __enter__(self) -> "Session":
        self._guard = self._guarded()
        self._guard.__enter__()
        return self

    def __exit__(self, *failure: Any) -> Any:
        return self._guard.__exit__(*failure)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        jax.config.update("jax_enable_x64", True)
        self._records: list[Record] = []
        with warnings.catch_warnings(record=True) as self._caught, contextlib.ExitStack() as self.open_files:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", JaxsylvWarning)
            _use_compilation_cache()
            try:
                yield
            except (JaxsylvError, MemoryError) as error:
                print(
                    f"Error: {in_options(str(error) or 'Out of memory. Use fewer channels or a shorter lag.')}",
                    file=sys.stderr,
                )
                raise typer.Exit(1) from None

    def claim_folder(self) -> None:
        """Refuse, before any work, a folder that cannot take the results or already holds some."""
        if self.out is None:
            return
        nearest = next(each for each in (self.out, *self.out.absolute().parents) if os.path.exists(each))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"Cannot write to {self.out}: {nearest} is not a writable folder. Choose another --out.")
        if any(each.resolve() == file.resolve() for each in self._earlier() for file in self.files):
            raise InputError(f"The results in {self.out} would replace a log that is being read. Choose another --out.")
        if self._earlier() and not self.force:
            raise InputError(
                f"{self._earlier()[0]} already exists. Pass --force to replace the "
                "results there, or choose another --out."
            )

    def _earlier(self) -> list[Path]:
        names = (*_RESULTS, *(f"{name}.png" for name in _PLOTS))
        return [self.out / name for name in names if self.out is not None and os.path.exists(self.out / name)]

    def reading_options(self) -> dict[str, Any]:
        """The options that say how to read a log, but for its inputs, outputs and gaps."""
        return {name: getattr(self, name) for name in ("states", "time", "dt", "decimal", "encoding", "sheet")}

    def read(self) -> list[Record]:
        """The experiments."""
        if self._records:
            return self._records
        self.claim_folder()
        options: dict[str, Any] = self.reading_options() | {"gaps": self.gaps}
        options["input_before"] = numbers(self.input_before, "--input-before")
        self._records = list(as_records(read_record(self.files, self.inputs, self.outputs, **options)))
        return self._records

    def finish(
        self,
        rows: Sequence[tuple[str, str]],
        summary: Mapping[str, Any],
        figures: Mapping[str, Callable[[], Any]],
        files: Mapping[str, bytes] | None = None,
    ) -> None:
        """Print the summary, and write it with the files and figures. All are made before the first is written."""
        notices = list(dict.fromkeys(in_options(str(each.message)) for each in self._caught))
        lines = [*rows, *(("warning", each) for each in notices)]
        print(format_rows([(label, plain(text, 4000)) for label, text in lines]))
        if self.out is None:
            print(f"{'':<12}Nothing was written. Pass --out DIR for the results and plots.")
            return
        import matplotlib

        matplotlib.use("Agg")
        whole = {
            "format_version": FORMAT_VERSION,
            "jaxsylv": jaxsylv.__version__,
            "files": self.files,
            **summary,
            "warnings": notices,
        }
        contents = {**(files or {}), **{f"{name}.png": _rendered(draw()) for name, draw in figures.items()}}
        contents["summary.json"] = json.dumps(_jsonable(whole), indent=2).encode() + b"\n"
        for name, content in contents.items():
            with atomic_write(self.out / name) as file:
                file.write(content)
        print(f"{'written':<12}{plain(self.out, 4000)}: {', '.join(contents)}")
        stale = [each.name for each in self._earlier() if each.name not in contents]
        if stale:
            print(f"{'':<12}Left from an earlier run: {', '.join(stale)}")


def system_files(stem: str, system: StateSpace, mat: bool) -> dict[str, bytes]:
    """A system's `.npz` file, and on request its `.mat` file."""
    return {stem + suffix: encode(system, suffix) for suffix in (".npz", ".mat")[: 1 + mat]}


def describe_data(records: Sequence[Record]) -> tuple[tuple[str, str], dict[str, Any]]:
    """The line and the summary entries that say what was read."""
    first, samples = records[0], [record.samples for record in records]
    several = f" in {len(records)} experiments" if len(records) > 1 else ""
    signals = f"{', '.join(first.input_names)} → {', '.join(first.output_names or first.state_names)}"
    entries = {
        "samples": samples,
        "dt": first.dt,
        "dt_source": first.dt_source,
        "inputs": first.input_names,
        "outputs": first.output_names,
        "states": first.state_names,
    }
    sources = " and ".join(dict.fromkeys(record.dt_source or "nowhere" for record in records))
    clock = f"at dt = {first.dt:g} s, from {sources}" if first.dt_source else "with no dt, so time is in samples"
    return ("data", f"{sum(samples):,} samples{several} {clock}; {signals}"), entries


def order_listing(errors: Any, order: int) -> str:
    """The error at each order, up to a few past the chosen one."""
    return ", ".join(f"{index}: {error:.3g}" for index, error in enumerate(np.asarray(errors)[: order + 3], 1))


def listing(values: Any, most: int = 12) -> str:
    """Complex values, largest first, with each conjugate pair once."""
    values = np.asarray(values, complex)
    upper = sorted(values[values.imag >= 0], key=lambda value: -abs(value))
    words = [f"{value.real:.4g}" + (f" ± {value.imag:.4g}i" if value.imag > 1e-12 else "") for value in upper]
    return ", ".join(words[:most]) + (", …" if len(words) > most else "")


def _rendered(figure: Any) -> bytes:
    import matplotlib.pyplot as plt

    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    plt.close(figure)
    return image.getvalue()


def _jsonable(value: Any) -> Any:
    """Plain JSON: a complex number is `[real, imaginary]`, and one that is not finite is `null`."""
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, Mapping):
        return {key: _jsonable(each) for key, each in value.items()}
    if hasattr(value, "tolist"):
        value = np.asarray(value).tolist()
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_jsonable(each) for each in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
