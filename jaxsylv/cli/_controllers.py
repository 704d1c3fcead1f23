"""`jaxsylv stabilise` and `jaxsylv regulate`."""

import dataclasses
from typing import Any

import numpy as np

from jaxsylv import control, plots
from jaxsylv.core import InputError
from jaxsylv.data import Record
from jaxsylv.systems import StateSpace, close_loop

from ._session import Session, describe_data, listing, numbers, system_files


def _shared(
    dt: float,
    frequencies: str | None,
    constant: bool,
    ramp: bool,
    hz: bool,
    state_weight: str | None,
    input_weight: str | None,
    noise_std: float | None,
    noise_amplitude: float | None,
    **options: Any,
) -> dict[str, Any]:
    """The arguments that both designs take."""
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


def _horizon(design: control.Design) -> int:
    """Samples enough for the slowest mode to fall to 1%."""
    return int(np.clip(np.log(0.01) / np.log(np.clip(np.abs(design.poles()).max(), 0.1, 0.9999)), 30, 5000))


def _finish(
    session: Session,
    records: list[Record],
    design: Any,
    rows: list[Any],
    entries: dict[str, Any],
    response: Any,
    mat: bool,
) -> None:
    line, summary = describe_data(records)
    poles, certified, margins = design.poles(), bool(design.certified), design.margins
    verdict = (
        "none asked for"
        if design.margin is None
        else f"every plant within the noise bound is stabilised (margin {float(design.margin):.2g})"
    )
    rows = [line, *rows, ("poles", f"{listing(poles)} (predicted closed loop; radius {np.abs(poles).max():.4g})")]
    rows += [("margins", str(margins)), ("residual", f"{float(design.residual):.2g}"), ("certificate", verdict)]
    summary |= entries | {
        "poles": poles,
        "margins": dataclasses.asdict(margins),
        "certified": certified,
        "margin": design.margin,
        "residual": design.residual,
        "sensitivity": design.sensitivity,
    }
    session.finish(
        rows,
        summary,
        {"poles": lambda: plots.poles(design), "response": response},
        system_files("controller", design.controller, mat),
    )


def stabilise(session: Session, sizes: str | None, mat: bool, **options: Any) -> None:
    """Design a stabilising state feedback."""
    if session.states is None:
        raise InputError("State feedback needs --states. From inputs and outputs alone, use jaxsylv regulate.")
    records = session.read()
    first, arguments = records[0], _shared(records[0].dt, **options)
    stages = numbers(sizes, "--sizes", int)
    design = (
        control.stabilise(records, **arguments)
        if stages is None
        else control.stabilise_cascade(records, stages, **arguments)
    )
    gain = np.asarray(design.gain)

    def response() -> Any:
        start = np.std(np.asarray(first.x)[:20], axis=0)
        loop = close_loop(design.plant, gain)
        x, u = np.hsplit(np.asarray(loop.simulate(np.zeros((_horizon(design), len(gain))), start)), [len(start)])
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
    _finish(session, records, design, rows, {"gain": gain}, response, mat)


def regulate(session: Session, mat: bool, **options: Any) -> None:
    """Design a dynamic regulator."""
    if not (options["frequencies"] or options["constant"] or options["ramp"]):
        raise InputError("Say which signals to follow and reject, with --constant, --ramp or --frequencies.")
    records = session.read()
    first, arguments = records[0], _shared(records[0].dt, **options)
    design, S = control.regulate(records, **arguments), arguments["S"]

    def response() -> Any:
        A, B, C, D = (np.asarray(getattr(design.plant, name)) for name in "ABCD")
        plant = StateSpace(A, np.pad(B, ((0, 0), (0, len(C)))), C, np.hstack([D, -np.eye(len(C))]), first.dt)
        exosystem = StateSpace(S, np.zeros((len(S), 1)), np.ones((len(C), len(S))))
        reference = np.asarray(exosystem.simulate(np.zeros(2 * _horizon(design)), np.ones(len(S))))
        loop = close_loop(plant, design.controller, "xe" if first.state_names else "e")
        e, u = np.hsplit(np.asarray(loop.simulate(reference)), [len(C)])
        groups = [
            (
                np.column_stack([reference[:, 0], e + reference]),
                ("reference", *(f"output of {name}" for name in first.output_names)),
            )
        ]
        return plots.signals(
            [*groups, (e, first.output_names), (u, first.input_names)],
            first.dt,
            title="Predicted closed loop, following a reference",
        )

    controller = design.controller
    rows = [
        (
            "controller",
            f"order {controller.order}, from {', '.join(controller.input_names)} to "
            f"{', '.join(controller.output_names)}",
        )
    ]
    rows += [] if design.lag is None else [("lag", str(design.lag[0]))]
    _finish(session, records, design, rows, {"order": controller.order, "lag": design.lag, "S": S}, response, mat)
