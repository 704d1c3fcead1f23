"""`jaxsylv observe`."""

from typing import Any

import numpy as np

from jaxsylv import control, plots
from jaxsylv.core import InputError

from ._controllers import Export
from ._session import Session, describe_data, listing, numbers

_MOST_PANELS, _MOST_SAMPLES = 8, 2000


def observe(session: Session, decay: float | None, poles: str | None, reduced: bool, **options: Any) -> None:
    """Build an observer."""
    if session.states is None or session.outputs is None:
        raise InputError("An observer needs --outputs, the sensors that stay, and --states, which it is to estimate.")
    records, export = session.read(), Export.take(options)
    result = control.observe(records, decay, poles=numbers(poles, "--poles", complex), reduced=reduced)
    first, system, deployed = records[0], result.observer, export.deploy(result)

    def compare() -> Any:
        shown = first.window(0, _MOST_SAMPLES)
        estimate = np.asarray(deployed.simulate(np.hstack([shown.u, np.asarray(shown.y)])))
        both = np.stack([np.asarray(shown.x)[: len(estimate)], estimate], axis=2)
        groups = [(both[:, index], (name, "estimate")) for index, name in enumerate(first.state_names)]
        return plots.signals(groups[:_MOST_PANELS], first.dt, title="Estimates, from an unknown start")

    def by_name(names: tuple[str, ...], values: Any) -> str:
        return ", ".join(f"{name} {value:.2g}" for name, value in zip(names, np.asarray(values), strict=True))

    line, summary = describe_data(records)
    held_out = "the log is too short to spare a quarter"
    if result.held_out_error is not None:
        held_out = f"{by_name(first.state_names, result.held_out_error)} (RMS error on the last quarter)"
    rows = [
        line,
        ("observer", f"order {system.order}, from {', '.join(system.input_names)} to {', '.join(system.output_names)}"),
        ("poles", listing(result.poles()) or "none"),
        ("sensors", f"{by_name(first.output_names, result.residuals[len(first.state_names) :])} (RMS residual)"),
        ("held out", held_out),
    ]
    summary |= {"order": system.order, "poles": result.poles()}
    summary |= {name: getattr(result, name) for name in ("held_out_error", "residuals", "origin", "bias")}
    figures = {"poles": lambda: plots.poles(result), "simulation": compare}
    session.finish(rows, summary, figures, export.encode("observer", result, deployed))
