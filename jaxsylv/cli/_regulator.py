"""`jaxsylv regulate`."""

from typing import Any

import numpy as np

from jaxsylv import control, plots
from jaxsylv.core import name_units
from jaxsylv.data import Record
from jaxsylv.systems import Deployment, StateSpace

from ._controllers import Export, choose_horizon, finish_design, parse_design_options
from ._models import parse_delay
from ._session import Session, describe_data


def regulate(session: Session, delay: str | None, measured: str | None = None, **options: Any) -> None:
    """Design a dynamic regulator."""
    records, export = session.read(), Export.take(options)
    arguments = parse_design_options(records[0].dt, **options, needs_signals=True)
    arguments |= {"delay": parse_delay(delay), "measured": _parse_measured(measured, session, records[0])}
    design, S = control.regulate(records, **arguments), arguments["S"]
    entries = {"lag": design.lag, "S": S}
    rows = [describe_controller(design, entries)]
    if isinstance(design, control.EstimatedRegulator):
        rows += [*describe_evidence(design, entries), _describe_operating_point(design, entries)]
        rows += describe_simpler(design, entries)
    elif design.lag is not None:
        rows += [("lag", str(design.lag[0]))]

    def list_figures(deployed: Deployment) -> dict[str, Any]:
        if isinstance(design, control.EstimatedRegulator):
            return {"response": lambda: plots.transients(design), "sensitivity": lambda: plots.sensitivity(design)}
        return {"response": lambda: _plot_reference(design, deployed, S)}

    finish_design(session, describe_data(records), design, rows, entries, list_figures, export)


def _parse_measured(text: str | None, session: Session, record: Record) -> list[str] | None:
    """The inputs' names. A column may be given by its name, or just as it was in `--inputs`."""
    if text is None:
        return None
    typed = [each.strip() for each in (session.inputs or "").split(",")]
    names = dict(zip(typed, record.input_names, strict=True)) if len(typed) == len(record.input_names) else {}
    listed = [text] if text in record.input_names else [each.strip() for each in text.split(",") if each.strip()]
    return [each if each in record.input_names else names.get(each, each) for each in listed]


def describe_controller(design: Any, entries: dict[str, Any]) -> tuple[str, str]:
    """The line on a controller's size and signals. Its order is added to `entries`."""
    controller, entries["order"] = design.controller, design.controller.order
    signals = f"from {', '.join(controller.input_names)} to {', '.join(controller.output_names)}"
    return "controller", f"order {controller.order}, {signals}"


def describe_evidence(design: Any, entries: dict[str, Any]) -> list[tuple[str, str]]:
    """The lines on how a design on a model does. Their figures are added to `entries`."""
    figures = {
        name: float(getattr(design, name)) for name in ("settling_time", "overshoot", "stable_share", "robust_peak")
    }
    entries |= figures | {"input_noise": design.input_noise}
    overshoot = f", with {figures['overshoot']:.0f}% overshoot" if np.isfinite(figures["overshoot"]) else ""
    settling = (
        f"{figures['settling_time']:.4g} {name_units(design.plant.dt).time} to within 5% of a setpoint{overshoot}. "
        "Change it with --settling-time."
    )
    evidence = (
        f"{figures['stable_share']:.1%} of the plausible plants are stable, and 95% have a peak sensitivity under "
        f"{figures['robust_peak']:.3g}. This is no certificate."
        if np.isfinite(figures["stable_share"])
        else "none, since the model is a guess"
    )
    sizes = zip(design.controller.output_names, design.input_noise.tolist(), strict=True)
    moved = ", ".join(f"{name} by {size:.2g}" for name, size in sizes if size)
    noise = [("noise", f"the sensors' noise will move {moved}, as a standard deviation")] if moved else []
    return [("settling", settling), ("evidence", evidence), *noise]


def _describe_operating_point(design: control.EstimatedRegulator, entries: dict[str, Any]) -> tuple[str, str]:
    point, names = design.operating_point, design.plant.input_names + design.plant.output_names
    entries |= {"delay": design.delay, "operating_point": point._asdict()}
    entries |= {"measured": design.measured, "measured_point": design.measured_point} if design.measured else {}
    levels = zip(names, np.r_[point.u, design.measured_point, point.y], strict=True)
    return "about", f"{', '.join(f'{name} = {value:.5g}' for name, value in levels)}; the matrices give deviations of u"


def describe_simpler(design: Any, entries: dict[str, Any]) -> list[tuple[str, str]]:
    """The lines on the PID and the lead-lag blocks that could stand in for a design. They are added to `entries`."""
    pid, feedforward = design.pid, design.feedforward
    if pid is not None:
        entries["pid"] = {name: getattr(pid, name) for name in ("gain", "integral_time", "derivative_time", "loss")}
    if feedforward:
        entries["feedforward"] = [
            each._asdict() | {"blocks": [block._asdict() for block in each.blocks]} for each in feedforward
        ]
    return [*([] if pid is None else [("simpler", str(pid))]), *(("feedforward", str(each)) for each in feedforward)]


def _plot_reference(design: Any, deployed: Deployment, S: np.ndarray) -> Any:
    """One of the paper's regulators, following a signal of the exosystem."""
    plant = design.plant
    exosystem = StateSpace(S, np.zeros((len(S), 1)), np.ones((len(plant.C), len(S))))
    reference = np.asarray(exosystem.simulate(np.zeros(2 * choose_horizon(design)), np.ones(len(S))))
    y, u = deployed.simulate_loop(plant, reference)
    outputs = (
        np.column_stack([reference[:, 0], y]),
        ("reference", *(f"output of {name}" for name in plant.output_names)),
    )
    groups = [outputs, (np.asarray(y) - reference, plant.output_names), (u, design.controller.output_names)]
    return plots.signals(groups, plant.dt, title="Predicted closed loop, following a reference")
