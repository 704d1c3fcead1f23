"""`jaxsylv reduce` and `jaxsylv tune`."""

import warnings
from typing import Any

import numpy as np

from jaxsylv import estimation, plots, reduction, tuning
from jaxsylv.core import InputError, JaxsylvWarning, name_units
from jaxsylv.data import Record
from jaxsylv.sylvester import points_from_frequencies

from ._session import Session, describe_data, in_options, listing, numbers, order_listing, system_files


def points_at(text: str, hz: bool, dt: float) -> np.ndarray:
    """The points for `--frequencies`."""
    frequencies, nyquist = numbers(text, "--frequencies"), (0.5 if hz else np.pi) / dt
    unit = name_units(dt).cycles if hz else name_units(dt).frequency
    limit = f"the Nyquist frequency, {nyquist:.6g} {unit} at dt = {dt:g}"
    if not np.all(np.abs(frequencies) <= 1.05 * nyquist):
        raise InputError(f"--frequencies must be finite and not above {limit}. Check --dt and the unit.")
    if np.any(np.abs(frequencies) > nyquist * (1 + 1e-9)):
        warnings.warn(
            f"A frequency is just above {limit}, so it stands for its alias below.", JaxsylvWarning, stacklevel=1
        )
    return np.asarray(points_from_frequencies(frequencies, dt, hertz=hz))


def _percentages(fit: Any, names: tuple[str, ...]) -> str:
    return ", ".join(f"{value:.1f}% for {name}" for value, name in zip(np.asarray(fit), names, strict=True))


def _report(records: list[Record], result: Any) -> tuple[list[tuple[str, str]], dict[str, Any], dict[str, Any]]:
    model, (line, summary) = result.model, describe_data(records)
    poles = np.asarray(model.poles())
    rows = [line, ("order", str(model.order)), ("lag", str(result.lag or "none: the states were used"))]
    rows += [("poles", listing(poles)), ("points", listing(result.points))]
    summary |= {"order": model.order, "lag": result.lag, "poles": poles, "stable": bool(np.abs(poles).max() < 1)}
    summary |= {"points": result.points, "mismatch": result.mismatch}
    return rows, summary, {"bode": lambda: plots.bode(result), "simulation": lambda: plots.simulation(model, records)}


def reduce(
    session: Session,
    order: int | None,
    frequencies: str | None,
    hz: bool,
    lag: int | None,
    refine: bool,
    stable: bool,
    mat: bool,
) -> None:
    """Build a reduced model."""
    if order is not None and frequencies is not None:
        raise InputError("--order and --frequencies cannot both be given: the frequencies set the order.")
    records = session.read()
    points = None if frequencies is None else points_at(frequencies, hz, records[0].dt)
    result = reduction.reduce(records, points, order=order, lag=lag, refine=refine, stable=stable or None)
    rows, summary, figures = _report(records, result)
    names = result.model.output_names
    if result.order_errors is not None:
        errors = order_listing(result.order_errors, result.order)
        rows[1] = "order", f"{result.order}, proposed from the relative error at each order ({errors})"
        figures["orders"] = lambda: plots.orders(result)
    if result.fit is None:
        rows.append(
            (
                "fit",
                f"{_percentages(estimation.fit_score(result.model, records), names)} on the "
                "samples used; none could be held out",
            )
        )
    else:
        rows.append(("fit", f"{_percentages(result.fit, names)} on held-out samples"))
    rows.append(("mismatch", f"{float(result.mismatch):.2g} between the model's moments at the points and the data's"))
    notes = [in_options(note) for note in result.notes]
    summary |= {
        "fit": result.fit,
        "interpolates": result.interpolates,
        "order_errors": result.order_errors,
        "notes": notes,
    }
    session.finish(
        [*rows, *(("note", note) for note in notes)], summary, figures, system_files("model", result.model, mat)
    )


def tune(
    session: Session,
    points: str | None,
    frequencies: str | None,
    order: int | None,
    hz: bool,
    band: str | None,
    pinned: str | None,
    mat: bool,
    **options: Any,
) -> None:
    """Tune a model's points."""
    if sum(each is not None for each in (points, frequencies, order)) != 1:
        raise InputError("Say where to start, with exactly one of --points, --frequencies and --order.")
    records = session.read()
    start, directions = numbers(points, "--points", complex), None
    if frequencies is not None:
        start = points_at(frequencies, hz, records[0].dt)
    elif order is not None:
        chosen = reduction.reduce(records, order=order, lag=options["lag"], refine=False, stable=True)
        start, directions = np.asarray(chosen.points), chosen.directions
        options["lag"] = options["lag"] or (None if records[0].state_names else chosen.lag)
    edges = None if band is None else numbers(band, "--band") * (2 * np.pi if hz else 1)
    result = tuning.tune(
        records, start, directions=directions, band=edges, pinned=numbers(pinned, "--pinned", complex), **options
    )
    rows, summary, figures = _report(records, result)
    fit = estimation.fit_score(result.model, records)
    rows += [
        (
            "loss",
            f"{float(result.history[0]):.4g} at the start, {float(result.loss):.4g} "
            f"after {len(result.history) - 1} steps",
        ),
        ("stopped", result.stopped),
        ("fit", f"{_percentages(fit, result.model.output_names)} on the samples used"),
    ]
    summary |= {"loss": result.loss, "history": result.history, "stopped": result.stopped, "fit_on_samples_used": fit}
    figures |= {"loss": lambda: plots.loss(result), "paths": lambda: plots.paths(result)}
    session.finish(rows, summary, figures, system_files("model", result.model, mat))
