"""`jaxsylv reduce` and `jaxsylv stabilise` for the snapshots of a large simulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv import control, plots, reduction
from jaxsylv.core import NO_DT, InputError
from jaxsylv.data.snapshots import Snapshots, compress_if_wide
from jaxsylv.io import encode

from ._controllers import parse_design_options
from ._models import parse_delay, points_at
from ._session import Session, listing, numbers, refuse_options
from ._snapshot_files import open_snapshots


def run_on_snapshots(command: str, session: Session, reading: dict[str, Any], options: dict[str, Any]) -> bool:
    """Run a command if its files hold snapshots, and say whether they do. `reading` has the options for them."""
    runs: Sequence[Snapshots] = ()
    if session.states is not None:
        session.claim_folder()
        runs = open_snapshots(session, **reading)
    if not runs:
        refuse_options(reading, "applies to snapshots in an HDF5, Zarr or .npz file, which --states names")
        if command not in _COMMANDS or not (runs := compress_if_wide(session.read())):
            return False
    if command not in _COMMANDS:
        raise InputError("Of the commands, only reduce and stabilise take snapshots. For the rest, use js.Snapshots.")
    _COMMANDS[command](session, runs, **options)
    return True


def _reduce(
    session: Session,
    runs: Any,
    frequencies: str | None,
    hz: bool,
    delay: str | None,
    dc_gain: str | None,
    stable: bool,
    mat: bool,
    **options: Any,
) -> None:
    if options["order"] is not None and frequencies is not None:
        raise InputError("--order and --frequencies cannot both be given: the frequencies set the order.")
    points = None if frequencies is None else points_at(frequencies, hz, runs[0].dt)
    gain, inputs = numbers(dc_gain, "--dc-gain"), len(runs[0].input_names) or 1
    gain = gain if gain is None or gain.size % inputs else gain.reshape(-1, inputs)
    result: Any = reduction.reduce(
        runs, points, delay=parse_delay(delay), dc_gain=gain, stable=stable or None, **options
    )
    (line, summary), poles = _describe_runs(runs, result), np.asarray(result.poles())
    summary |= {name: getattr(result, name) for name in ("order", "held_out_error", "field_error", "fit", "notes")}
    summary |= {"poles": poles, "stable": bool(np.abs(poles).max() < 1)}
    figures = _list_figures(result) | ({"bode": lambda: plots.bode(result)} if result.model.input_names else {})
    rows = [line, *result.summary_rows(), ("poles", listing(poles))]
    session.finish(rows, summary, figures, _encode("model", result, mat))


def _stabilise(session: Session, runs: Any, poles: str | None, mat: bool, **options: Any) -> None:
    for_plants = {name: options.pop(name) for name in ("sizes", "c", "c_type", "limits", "bias", "origin", "valid")}
    refuse_options(for_plants, "does not apply to snapshots")
    arguments = parse_design_options(runs[0].dt, **options)
    if poles is None:
        design: Any = control.stabilise(runs, **arguments)
    else:
        refuse_options({name: value for name, value in arguments.items() if name != "S"}, "cannot go with --poles")
        design = control.place(runs, numbers(poles, "--poles", complex), S=arguments["S"])
    (line, summary), closed = _describe_runs(runs, design), np.r_[design.poles(), getattr(design, "other_poles", ())]
    rows = [
        line,
        ("rank", f"{design.rank} directions of the {summary['states']:,} states are fed back"),
        ("gain", f"{' × '.join(f'{size:,}' for size in design.gain.shape)}, the matrix D of the controller's file"),
        ("sign", f"u = gain @ {'x' if design.steady is None else '(x − steady)'}, with no minus sign"),
        ("margins", str(design.margins)),
        ("poles", f"{listing(closed)} (predicted closed loop; radius {np.abs(closed).max():.4g})"),
        *(("note", each) for each in design.notes),
    ]
    summary |= {"poles": closed, "certified": False, "sensitivity": design.sensitivity, "notes": design.notes}
    figures = _list_figures(design) | {"poles": lambda: plots.poles(design)}
    session.finish(rows, summary, figures, _encode("controller", design, mat))


_COMMANDS: dict[str, Any] = {"reduce": _reduce, "stabilise": _stabilise}


def _describe_runs(runs: Sequence[Snapshots], result: Any) -> tuple[tuple[str, str], dict[str, Any]]:
    """The line and the summary entries that say what was read."""
    first, counts = runs[0], [run.source.rows for run in runs]
    shape = first.source.grid.shape
    several = f" in {len(runs)} runs" if len(runs) > 1 else ""
    clock = "with no dt, so time is in samples" if first.dt is NO_DT else f"at dt = {first.dt:g} s"
    signals = f"{', '.join(first.input_names) or 'no input'} → {', '.join(first.output_names) or 'the field'}"
    line = (
        f"{sum(counts):,} snapshots of {' × '.join(f'{size:,}' for size in shape)} states{several} {clock}; {signals}"
    )
    entries = {"snapshots": counts, "dt": first.dt, "inputs": first.input_names, "outputs": first.output_names}
    entries |= {"states": int(np.prod(shape)), "field_shape": shape}
    return ("data", line), entries | {"rank": result.rank, "singular_values": result.singular_values}


def _list_figures(result: Any) -> dict[str, Any]:
    figures = {"singular_values": lambda: plots.singular_values(result)}
    axes = sum(size > 1 for size in result.field.grid.shape)
    return figures | ({"modes": lambda: plots.mode_shapes(result)} if axes in (1, 2) else {})


def _encode(stem: str, result: Any, mat: bool) -> dict[str, bytes]:
    return {stem + suffix: encode(result, suffix) for suffix in (".npz", ".mat")[: 1 + mat]}
