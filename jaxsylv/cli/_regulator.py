"""`jaxsylv regulate`."""

from typing import Any

import numpy as np

from jaxsylv import control, plots
from jaxsylv.core import InputError, name_units
from jaxsylv.systems import Deployment, StateSpace

from ._controllers import Export, choose_horizon, finish_design, parse_design_options
from ._models import parse_delay
from ._session import Session


def regulate(session: Session, delay: str | None, **options: Any) -> None:
    """Design a dynamic regulator."""
    if not (options["frequencies"] or options["constant"] or options["ramp"]):
        raise InputError("Say which signals to follow and reject, with --constant, --ramp or --frequencies.")
    records, export = session.read(), Export.take(options)
    arguments = parse_design_options(records[0].dt, **options)
    design, S = control.regulate(records, delay=parse_delay(delay), **arguments), arguments["S"]
    controller = design.controller
    signals = f"from {', '.join(controller.input_names)} to {', '.join(controller.output_names)}"
    entries = {"order": controller.order, "lag": design.lag, "S": S}
    if isinstance(design, control.EstimatedRegulator):
        line = f", of which {sum(design.delay)} are the delay line" * any(design.delay)
        rows = [("controller", f"order {controller.order}{line}, {signals}"), *_describe_evidence(design, entries)]
    else:
        rows = [("controller", f"order {controller.order}, {signals}")]
        rows += [] if design.lag is None else [("lag", str(design.lag[0]))]

    def list_figures(deployed: Deployment) -> dict[str, Any]:
        if isinstance(design, control.EstimatedRegulator):
            return {"response": lambda: plots.transients(design), "sensitivity": lambda: plots.sensitivity(design)}
        return {"response": lambda: _plot_reference(design, deployed, S)}

    finish_design(session, records, design, rows, entries, list_figures, export)


def _describe_evidence(design: control.EstimatedRegulator, entries: dict[str, Any]) -> list[tuple[str, str]]:
    """The lines on a design from a noisy log. Their figures are added to `entries`."""
    figures = {
        name: float(getattr(design, name)) for name in ("settling_time", "overshoot", "stable_share", "robust_peak")
    }
    point, pid = design.operating_point, design.pid
    overshoot = f", with {figures['overshoot']:.0f}% overshoot" if np.isfinite(figures["overshoot"]) else ""
    levels = zip(design.plant.input_names + design.plant.output_names, np.r_[point.u, point.y], strict=True)
    rows = [
        (
            "settling",
            f"{figures['settling_time']:.4g} {name_units(design.plant.dt).time} to within 5% of a "
            f"setpoint{overshoot}. Change it with --settling-time.",
        ),
        (
            "evidence",
            f"{figures['stable_share']:.1%} of the plausible plants are stable, and 95% have a peak sensitivity under "
            f"{figures['robust_peak']:.3g}. This is no certificate.",
        ),
        ("about", f"{', '.join(f'{name} = {value:.5g}' for name, value in levels)}; the matrices give deviations of u"),
    ]
    entries |= figures | {"delay": design.delay, "operating_point": point._asdict()}
    if pid is not None:
        entries["pid"] = {name: value for name, value in pid._asdict().items() if name != "controller"}
        rows.append(("simpler", str(pid)))
    return rows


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
    groups = [outputs, (np.asarray(y) - reference, plant.output_names), (u, plant.input_names)]
    return plots.signals(groups, plant.dt, title="Predicted closed loop, following a reference")
