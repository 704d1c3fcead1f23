"""`jaxsylv stabilise`, and what it shares with the other commands that design."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsylv import control, plots
from jaxsylv.core import InputError
from jaxsylv.data import Record
from jaxsylv.io import encode, write_c
from jaxsylv.systems import Deployment, deploy

from ._session import Session, describe_data, listing, numbers

_CONVENTIONS = {
    "x": "u = gain @ x, with no minus sign",
    "e": "the controller's input is e = output − setpoint, and its output is u, with no minus sign",
    "xe": "the controller's input is the states and then e = output − setpoint; its output is u, with no minus sign",
    "ew": "the controller's input is e = output − setpoint and then the measured inputs; its output is u, with no "
    "minus sign",
    "xew": "the controller's input is the states, e = output − setpoint and then the measured inputs; its output is u, "
    "with no minus sign",
}


@dataclasses.dataclass
class Export:
    """The options that say in what form a controller or an observer goes onto the plant."""

    mat: bool = False
    c: bool = False
    c_type: str | None = None
    limits: str | None = None
    bias: str | None = None
    origin: str | None = None
    valid: str | None = None

    @classmethod
    def take(cls, options: dict[str, Any]) -> "Export":
        """Remove these options from a command's."""
        return cls(**{each.name: options.pop(each.name) for each in dataclasses.fields(cls) if each.name in options})

    def deploy(self, design: Any) -> Deployment:
        """The design with its limits and operating point."""
        limits, valid = _parse_ranges(self.limits, "--limits"), _parse_ranges(self.valid, "--valid")
        bias, origin = numbers(self.bias, "--bias"), numbers(self.origin, "--origin")
        return deploy(design, limits, bias=bias, origin=origin, valid=valid)

    def encode(self, stem: str, design: Any, deployed: Deployment) -> dict[str, bytes]:
        """The files by name. Any option that only the C source holds asks for it."""
        files = {stem + suffix: encode(design, suffix) for suffix in (".npz", ".mat")[: 1 + self.mat]}
        if self.c or self.c_type or self.limits or self.bias or self.origin or self.valid:
            files[f"{stem}.c"] = write_c(deployed, stem, self.c_type or "double")
        return files


def _parse_ranges(text: str | None, option: str) -> Any:
    ends = numbers(text, option)
    if ends is not None and len(ends) % 2:
        raise InputError(f"{option} takes LOW,HIGH, for all channels or for each in turn, not {text!r}.")
    return None if ends is None else (ends[::2], ends[1::2])


def describe_loop(design: Any, deployed: Deployment) -> tuple[list[tuple[str, str]], dict[str, Any]]:
    """The lines and the summary entries for a design's sign convention, limits and margins."""
    margins, convention = design.margins, _CONVENTIONS[design.measures]
    ranges = zip(deployed.controller.output_names, deployed.lower.tolist(), deployed.upper.tolist(), strict=True)
    limited = [f"{name} from {low:g} to {high:g}" for name, low, high in ranges if np.isfinite([low, high]).any()]
    rows = [("sign", convention), ("margins", str(margins))]
    rows += [("limits", f"{', '.join(limited)} (in the C source; the matrices are linear)")] if limited else []
    entries = {name: getattr(deployed, name) for name in ("lower", "upper", "bias", "origin")}
    return rows, {"convention": convention, "margins": dataclasses.asdict(margins), "deployment": entries}


def parse_design_options(
    dt: float,
    frequencies: str | None,
    constant: bool,
    ramp: bool,
    hz: bool,
    state_weight: str | None,
    input_weight: str | None,
    noise_std: float | None,
    noise_amplitude: float | None,
    needs_signals: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """The arguments that both designs take."""
    if needs_signals and not (frequencies or constant or ramp):
        raise InputError("Say which signals to follow and reject, with --constant, --ramp or --frequencies.")
    if noise_std is not None and noise_amplitude is not None:
        raise InputError("Give --noise-std or --noise-amplitude, not both.")
    size, kind = (noise_amplitude, "amplitude") if noise_std is None else (noise_std, "gaussian")
    listed = () if frequencies is None else numbers(frequencies, "--frequencies")
    S = (
        control.exosystem(dt, constant=constant, ramp=ramp, frequencies=listed, hertz=hz)
        if len(listed) or constant or ramp
        else None
    )
    weights = {
        "state_weight": numbers(state_weight, "--state-weight"),
        "input_weight": numbers(input_weight, "--input-weight"),
    }
    options |= {name: value.squeeze() for name, value in weights.items() if value is not None}
    return options | {"S": S, "noise_bound": None if size is None else control.NoiseBound(size, kind=kind)}


def choose_horizon(design: control.Design) -> int:
    """Samples enough for the slowest mode to fall to 1%."""
    return int(np.clip(np.log(0.01) / np.log(np.clip(np.abs(design.poles()).max(), 0.1, 0.9999)), 30, 5000))


def finish_design(
    session: Session,
    data: tuple[tuple[str, str], dict[str, Any]],
    design: Any,
    rows: list[Any],
    entries: dict[str, Any],
    figures: Callable[[Deployment], dict[str, Any]],
    export: Export,
) -> None:
    """Report a design, after the line and the entries on its `data`, and write it."""
    deployed = export.deploy(design)
    loop_rows, loop_entries = describe_loop(design, deployed)
    line, summary = data
    poles, certified = design.poles(), bool(design.certified)
    verdict = (
        "none asked for"
        if design.margin is None
        else f"every plant within the noise bound is stabilised (margin {float(design.margin):.2g})"
    )
    rows = [line, *rows, *loop_rows]
    rows += [
        ("poles", f"{listing(poles[np.abs(poles) > 1e-9])} (predicted closed loop; radius {np.abs(poles).max():.4g})")
    ]
    rows += [("residual", f"{float(design.residual):.2g}"), ("certificate", verdict)]
    summary |= entries | loop_entries
    summary |= {
        "poles": poles,
        "certified": certified,
        "margin": design.margin,
        "residual": design.residual,
        "sensitivity": design.sensitivity,
    }
    session.finish(
        rows,
        summary,
        {"poles": lambda: plots.poles(design), **figures(deployed)},
        export.encode("controller", design, deployed),
    )


def _design_feedback(records: list[Record], sizes: str | None, poles: str | None, options: dict[str, Any]) -> Any:
    arguments = parse_design_options(records[0].dt, **options)
    if poles is not None:
        others = ("decay", "state_weight", "input_weight", "method", "noise_std", "noise_amplitude")
        given = [name for name in others if options[name] is not None] + ["sizes"] * (sizes is not None)
        if given:
            raise InputError(f"--poles fixes the gain, so leave out --{given[0].replace('_', '-')}.")
        return control.place(records, numbers(poles, "--poles", complex), S=arguments["S"])
    if sizes is not None:
        return control.stabilise_cascade(records, numbers(sizes, "--sizes", int), **arguments)
    return control.stabilise(records, **arguments)


def stabilise(session: Session, sizes: str | None, poles: str | None, **options: Any) -> None:
    """Design a stabilising state feedback."""
    if session.states is None:
        raise InputError("State feedback needs --states. From inputs and outputs alone, use jaxsylv regulate.")
    records, export = session.read(), Export.take(options)
    first, design = records[0], _design_feedback(records, sizes, poles, options)
    gain = np.asarray(design.gain)

    def response(deployed: Deployment) -> Any:
        start = np.std(np.asarray(first.x)[:20], axis=0)
        x, u = deployed.simulate_loop(design.plant, samples=choose_horizon(design), x0=start)
        return plots.signals(
            [(x, first.state_names), (u, first.input_names)],
            first.dt,
            title="Predicted closed loop, from a displaced state",
        )

    rows = [
        (
            "gain",
            f"{name} = "
            + " ".join(f"{value:+.5g} {state}" for value, state in zip(row, first.state_names, strict=True)),
        )
        for name, row in zip(first.input_names, gain, strict=True)
    ]
    finish_design(
        session,
        describe_data(records),
        design,
        rows,
        {"gain": gain},
        lambda deployed: {"response": lambda: response(deployed)},
        export,
    )
