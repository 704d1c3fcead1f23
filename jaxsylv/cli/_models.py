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


def _summarise_model(records: list[Record], result: Any) -> tuple[tuple[str, str], dict[str, Any], dict[str, Any]]:
    """The line on the data, the summary's entries and the figures that `reduce` and `tune` share."""
    (line, summary), poles = describe_data(records), np.asarray(result.model.poles())
    summary |= {"order": result.model.order, "lag": result.lag, "poles": poles, "stable": bool(np.abs(poles).max() < 1)}
    summary |= {"points": result.points, "mismatch": result.mismatch}
    figures = {"bode": lambda: plots.bode(result), "step": lambda: plots.step(result)}
    return line, summary, figures | {"simulation": lambda: plots.simulation(result, records)}


def parse_delay(text: str | None) -> Any:
    """The argument for `--delay`."""
    if text is None or text.strip().lower() == "auto":
        return text and "auto"
    return numbers(text, "--delay, if not auto,", int).squeeze().tolist()


def parse_band(text: str | None, hz: bool) -> Any:
    """The argument for `--band`, in rad/s."""
    return None if text is None else numbers(text, "--band") * (2 * np.pi if hz else 1)


def reduce(
    session: Session,
    frequencies: str | None,
    hz: bool,
    delay: str | None,
    dc_gain: str | None,
    stable: bool,
    mat: bool,
    **options: Any,
) -> None:
    """Build a reduced model."""
    if options["order"] is not None and frequencies is not None:
        raise InputError("--order and --frequencies cannot both be given: the frequencies set the order.")
    records = session.read()
    points = None if frequencies is None else points_at(frequencies, hz, records[0].dt)
    gain, inputs = numbers(dc_gain, "--dc-gain"), len(records[0].input_names)
    gain = gain if gain is None or gain.size % inputs else gain.reshape(-1, inputs)
    result = reduction.reduce(records, points, delay=parse_delay(delay), dc_gain=gain, stable=stable or None, **options)
    line, summary, figures = _summarise_model(records, result)
    rows = [(label, in_options(text)) for label, text in reduction.summarise(result)]
    details = [line]
    if result.fit is None:
        fit = reduction.list_percentages(estimation.fit_score(result.model, records), result.model.output_names)
        details.append(("fit", f"{fit} on the samples used; none could be held out"))
    if result.order_errors is not None:
        details.append(
            ("orders", f"relative error {order_listing(result.order_errors, result.order - sum(result.delay))}")
        )
        figures["orders"] = lambda: plots.orders(result)
    # A fitted model does not rest on the regression's lag, which would only be confused with its time constants.
    if result.interpolates and (result.lag or records[0].state_names):
        details.append(("lag", str(result.lag or "none: the states were used")))
    details.append(("poles", listing(summary["poles"][summary["poles"] != 0])))
    if result.interpolates:
        details.append(
            ("points", f"{listing(result.points)}; mismatch {float(result.mismatch):.2g} from the data's moments")
        )
    figures |= {"fit": lambda: plots.fit(result, records), "residuals": lambda: plots.residuals(result, records)}
    if not result.linear:
        figures["linearity"] = lambda: plots.linearity(result)
    summary |= _describe_findings(result) | {"notes": [in_options(note) for note in result.notes]}
    session.finish([*rows, *details], summary, figures, system_files("model", result.model, mat))


def _describe_findings(result: reduction.Reduction) -> dict[str, Any]:
    intervals = result.intervals()
    names = (
        "fit",
        "interpolates",
        "order_errors",
        "delay",
        "criterion",
        "feedback",
        "linear",
        "operating_point",
        "faults",
    )
    entries = {name: getattr(result, name) for name in names} | describe_intervals(intervals)
    is_process = isinstance(result.estimate, estimation.ProcessEstimate)
    return entries | ({"process": result.process().paths} if is_process else {})


def describe_intervals(intervals: estimation.Intervals) -> dict[str, Any]:
    """The summary's entries for a model's gain and modes."""
    modes = [{name: each for name, each in mode._asdict().items() if each is not None} for mode in intervals.modes]
    return {"gain": intervals.gain, "modes": modes}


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
        shared = {name: options[name] for name in ("lag", "feedthrough", "screen")}
        chosen = reduction.reduce(records, order=order, refine=False, stable=True, **shared)
        start, directions = np.asarray(chosen.points), chosen.directions
        options["lag"] = options["lag"] or (None if records[0].state_names else chosen.lag)
    edges = parse_band(band, hz)
    result = tuning.tune(
        records, start, directions=directions, band=edges, pinned=numbers(pinned, "--pinned", complex), **options
    )
    line, summary, figures = _summarise_model(records, result)
    rows = [line, ("order", str(result.model.order)), ("lag", str(result.lag or "none: the states were used"))]
    rows += [("poles", listing(summary["poles"])), ("points", listing(result.points))]
    fit = estimation.fit_score(result.model, records)
    rows += [
        (
            "loss",
            f"{float(result.history[0]):.4g} at the start, {float(result.loss):.4g} "
            f"after {len(result.history) - 1} steps",
        ),
        ("stopped", result.stopped),
        ("fit", f"{reduction.list_percentages(fit, result.model.output_names)} on the samples used"),
    ]
    summary |= {"loss": result.loss, "history": result.history, "stopped": result.stopped, "fit_on_samples_used": fit}
    figures |= {"loss": lambda: plots.loss(result), "paths": lambda: plots.paths(result)}
    session.finish(rows, summary, figures, system_files("model", result.model, mat))
