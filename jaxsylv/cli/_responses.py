"""`jaxsylv inspect`, `reduce` and `regulate` for a measured frequency response."""

import dataclasses
from typing import Any

import numpy as np

from jaxsylv import control, plots, reduction
from jaxsylv.core import InputError
from jaxsylv.data import FrequencyResponse
from jaxsylv.io import holds_response, read_response
from jaxsylv.reduction.responses import in_hertz, is_settling, summarise_response

from ._controllers import Export, finish_design, parse_design_options
from ._models import describe_intervals, parse_band
from ._regulator import describe_controller, describe_evidence, describe_simpler
from ._session import Session, in_options, numbers, order_listing, refuse_options, system_files

_FOR_LOGS = "applies to time logs, and not to a frequency response"


def run_on_response(command: str, session: Session, own: dict[str, Any], options: dict[str, Any]) -> bool:
    """Run a command if its file holds a frequency response, and say whether it does. `own` has the options for one."""
    may_be_table = session.inputs is None
    is_named = own["unit"] is not None or own["form"] is not None
    if not (is_named or holds_response(session.files[0], session.encoding, session.sheet, may_be_table)):
        refuse_options(own, "applies to frequency responses only")
        return False
    if command not in _COMMANDS or len(session.files) > 1:
        raise InputError(
            f"{session.files[0]} holds a frequency response. The commands inspect, reduce and regulate take those, one "
            "file at a time. For anything else, use js.read_response."
        )
    refuse_options({name: getattr(session, name) for name in ("inputs", "time", "input_before")}, _FOR_LOGS)
    session.claim_folder()
    reading: dict[str, Any] = {name: getattr(session, name) for name in ("decimal", "encoding", "sheet")}
    reading["dt"] = session.dt if command != "regulate" or own["sampled"] else None
    data = read_response(session.files[0], session.outputs, unit=own["unit"], form=own["form"], **reading)
    _COMMANDS[command](session, data, own, **options)
    return True


def _describe_data(data: FrequencyResponse) -> tuple[tuple[str, str], dict[str, Any]]:
    """The line and the summary entries that say what was read."""
    low, high = np.asarray(data.omega)[[0, -1]]
    signals = f"{', '.join(data.input_names)} → {', '.join(data.output_names)}"
    line = f"{len(data.omega):,} frequencies from {in_hertz(low)} to {in_hertz(high)}; {signals}"
    entries = {"frequencies": len(data.omega), "band": [low, high], "dt": data.dt}
    return ("data", line), entries | {"inputs": data.input_names, "outputs": data.output_names}


def _parse_delay(text: str | None) -> Any:
    if text is None or text.strip().lower() == "auto":
        return text and "auto"
    return numbers(text, "--delay, if not auto,").squeeze().tolist()


def _inspect(session: Session, data: FrequencyResponse, own: dict[str, Any]) -> None:
    line, summary = _describe_data(data)
    sizes = np.abs(np.asarray(data.response)).max(axis=(1, 2))
    peak = f"a gain of {sizes.max():.4g} at {in_hertz(float(data.omega[np.argmax(sizes)]))}"
    rows = [line, ("peak", peak), ("next", "jaxsylv reduce fits a model to it, and proposes an order.")]
    session.finish(rows, summary, {"bode": lambda: plots.bode(data)})


def _reduce(
    session: Session,
    data: FrequencyResponse,
    own: dict[str, Any],
    frequencies: str | None,
    hz: bool,
    delay: str | None,
    stable: bool,
    mat: bool,
    **options: Any,
) -> None:
    if stable and own["unstable"]:
        raise InputError("--stable and --unstable cannot both be given. Leave one out.")
    options |= {"delay": _parse_delay(delay), "band": parse_band(own["band"], hz), "relative": own["relative"]}
    options["stable"] = False if own["unstable"] else stable or None
    points = None if frequencies is None else _choose_points(data, numbers(frequencies, "--frequencies"), hz)
    result: Any = reduction.reduce(data, points, **options)
    line, summary = _describe_data(data)
    rows = [line, *((label, in_options(text)) for label, text in summarise_response(result))]
    figures = {"bode": lambda: plots.bode(result), "poles": lambda: plots.poles(result)}
    if result.order_errors is not None:
        rows.append(("orders", f"relative error {order_listing(result.order_errors, result.estimate.order)}"))
        figures["orders"] = lambda: plots.orders(result)
    names = "order", "error", "delay", "interpolates", "points", "order_errors", "passive", "active_bands"
    summary |= {name: getattr(result, name) for name in names} | describe_intervals(result.intervals())
    summary |= {"poles": result.model.poles(), "stable": is_settling(result.model)}
    session.finish(rows, summary, figures, system_files("model", result.model, mat))


def _choose_points(data: FrequencyResponse, frequencies: np.ndarray, hz: bool) -> np.ndarray:
    """The measured points nearest to these frequencies, since nobody can type all of an analyser's digits."""
    omega, wanted = np.asarray(data.omega), frequencies * (2 * np.pi if hz else 1)
    if not np.all((wanted > 0.99 * omega[0]) & (wanted < 1.01 * omega[-1]) | (wanted == omega[0])):
        raise InputError(
            f"--frequencies must lie in the band, {omega[0]:.4g} to {omega[-1]:.4g} rad/s. For hertz, add --hz."
        )
    return np.asarray(data.points)[np.abs(omega - wanted[:, None]).argmin(axis=1)]


def _regulate(
    session: Session, data: FrequencyResponse, own: dict[str, Any], delay: str | None, **options: Any
) -> None:
    dt, export = data.dt or session.dt, Export.take(options)
    if dt is None:
        raise InputError(
            "A controller needs a sample time, so pass --dt. If the response was measured through the digital "
            "controller itself, add --sampled."
        )
    band = parse_band(own["band"], options["hz"])
    arguments = parse_design_options(dt, **options, needs_signals=True)
    design: Any = control.regulate(data, **arguments, delay=_parse_delay(delay), dt=dt, band=band)
    entries = {
        "S": arguments["S"],
        "delay": design.delay,
        "measured_margins": dataclasses.asdict(design.measured_margins),
    }
    rows = [
        describe_controller(design, entries),
        *describe_evidence(design, entries),
        *describe_simpler(design, entries),
    ]
    rows.append(("on the data", str(design.measured_margins)))
    figures = {
        "nyquist": lambda: plots.nyquist(design),
        "response": lambda: plots.transients(design),
        "sensitivity": lambda: plots.sensitivity(design),
    }
    finish_design(session, _describe_data(data), design, rows, entries, lambda _: figures, export)


_COMMANDS: dict[str, Any] = {"inspect_log": _inspect, "reduce": _reduce, "regulate": _regulate}
