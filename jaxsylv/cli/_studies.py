"""The three studies of `jaxsylv noise`, and what each reports."""

import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsylv import control, plots, reduction
from jaxsylv.core import InputError, Result, Status, name_units, on_host
from jaxsylv.data import Record
from jaxsylv.io import FORMAT_VERSION
from jaxsylv.noise import Trials, monte_carlo, noise_study
from jaxsylv.systems import DelayedSystem, Matrices, StateSpace, close_loop

from ._models import parse_delay, points_at
from ._session import listing, numbers

_MOST_KEPT = 5_000_000
# Margins on another plant cost the cube of the loop's order at each frequency, and a long dead time makes that large.
_LARGEST_LOOP = 32
_SIX_POINTS = np.exp(1j * np.geomspace(0.02, 2, 6))
_LEVELS = 0.025, 0.5, 0.975
_MARGINS = {
    "peak_sensitivity": "peak sensitivity",
    "gain_margin": "gain factor",
    "phase_margin": "phase in degrees",
    "delay_margin": "delay",
    "disk_margin": "disk",
}

Rows = list[tuple[str, str]]


class Report(NamedTuple):
    """A study; the lines on what was studied, and on what was found; and what goes into the folder."""

    study: Trials
    subject: Rows
    findings: Rows
    summary: dict[str, Any]
    figures: dict[str, Callable[[], Any]]
    files: dict[str, bytes]


def study_moments(
    records: list[Record], trials: dict[str, Any], frequencies: str | None, hz: bool, **options: Any
) -> Report:
    """The moments at the frequencies."""
    first = records[0]
    points = _SIX_POINTS if frequencies is None else points_at(frequencies, hz, first.dt)
    channels = len(first.input_names) * len(first.output_names or first.state_names)
    keep = trials["trials"] * len(points) * channels <= _MOST_KEPT
    study = _require_success(noise_study(records, points, keep_samples=keep, **trials, **options))
    names = "lag", "estimator", "points", "nominal", "mean", "std", "rms_error"
    summary = {"frequencies": np.abs(np.angle(points)) / first.dt} | {name: getattr(study, name) for name in names}
    figures, files = {"errors": lambda: plots.errors(study, dt=first.dt)}, {}
    if keep:
        figures["scatter"], files = lambda: plots.scatter(study), _archive(samples=study.samples, points=points)
    findings = _list_errors("moment", points, first.dt, hz, study.nominal, study.std, study.bias)
    return Report(study, [_name_lag(study.lag)], findings, summary, figures, files)


def study_model(
    records: list[Record], trials: dict[str, Any], frequencies: str | None, hz: bool, delay: str | None, **options: Any
) -> Report:
    """The model that `jaxsylv reduce` makes. Its dead time is the same in all trials, and is left out of them."""
    if options["order"] is not None and frequencies is not None:
        raise InputError("--order and --frequencies cannot both be given: the frequencies set the order.")
    if frequencies is None and options["estimator"] != "least_squares":
        raise InputError("--estimator applies to moments, and to a model at --frequencies. Leave it out.")
    dt = records[0].dt
    points = None if frequencies is None else points_at(frequencies, hz, dt)
    result = reduction.reduce(records, points, delay=parse_delay(delay), **options)
    if points is not None and options["lag"] is None and result.lag is not None:
        options |= {"delay": result.delay if any(result.delay) else None}
        options["lag"] = max(result.lag, _choose_lag_under_noise(records, trials, points, options))
        result = reduction.reduce(records, points, **options)

    def strip(model: StateSpace) -> StateSpace:
        if not isinstance(model, DelayedSystem):
            return model
        return DelayedSystem(model.rational, [0] * len(model.delay), model.sources).expand()

    study = _require_success(monte_carlo(lambda noisy: strip(result.refit(noisy).model), records, **trials))
    nominal, late = strip(on_host(result.model)), ", ".join(map(str, result.delay))
    words = f"order {nominal.order}" + (f", interpolating at {listing(result.points)}" if points is not None else "")
    words += f", behind a dead time of {late} samples that the plots and files leave out" * any(result.delay)
    findings, summary = _describe_models(_keep_successes(study, study.samples), nominal, hz)
    figures = {
        "poles": lambda: plots.pole_cloud(study, nominal=nominal),
        "bode": lambda: plots.bode_band(study, nominal=nominal),
    }
    files = _archive(**{name: getattr(study.samples, name) for name in "ABCD"}, dt=dt, delay=result.delay)
    summary |= {"order": nominal.order, "delay": result.delay, "lag": result.lag}
    return Report(study, [("model", words), _name_lag(result.lag)], findings, summary, figures, files)


def _choose_lag_under_noise(records: list[Record], trials: dict[str, Any], points: Any, options: dict[str, Any]) -> int:
    """The lag for one noisy copy. That of a cleaner log would be too short, and bias every trial."""
    copies = monte_carlo(lambda noisy: noisy, records, noise=trials["noise"], trials=1, key=0).samples
    with warnings.catch_warnings(action="ignore"):
        noisy = jax.tree.map(lambda leaf: np.asarray(leaf)[0], copies)
        return reduction.reduce(noisy, points, throw=False, **options).lag or 0


def _describe_models(models: StateSpace, nominal: StateSpace, hz: bool) -> tuple[Rows, dict[str, Any]]:
    """The range of the slowest pole and of the gain, and the errors of the response."""
    A, B, C, D, own = models.A, models.B, models.C, models.D, Matrices.of(nominal)
    radii = np.abs(np.linalg.eigvals(A)).max(axis=1)
    summary = {"radius": _summarise(own.radius, radii), "stable_share": np.mean(radii < 1)}
    rows = [("poles", f"largest radius {_word_range(summary['radius'])}; {summary['stable_share']:.1%} are stable")]

    def respond(points: Any) -> Any:
        return np.stack([Matrices(*each).transfer(points) for each in zip(A, B, C, D, strict=True)], axis=1)

    if own.radius < 1 - 1e-7 and radii.max() < 1:
        summary["gain"] = _summarise(own.transfer([1.0])[0], respond([1.0])[0])
        for row, column in np.ndindex(*np.minimum(own.D.shape, 4)):
            entry = {name: value[row, column] for name, value in summary["gain"].items()}
            rows.append(("gain", f"{nominal.input_names[column]} → {nominal.output_names[row]}: {_word_range(entry)}"))
    wanted, responses = own.transfer(_SIX_POINTS), respond(_SIX_POINTS)
    mean, std = responses.mean(axis=1), responses.std(axis=1, ddof=min(len(A) - 1, 1))
    summary |= {"frequencies": np.angle(_SIX_POINTS) / nominal.dt, "nominal": wanted, "mean": mean, "std": std}
    return rows + _list_errors("response", _SIX_POINTS, nominal.dt, hz, wanted, std, mean - wanted), summary


def study_regulator(
    records: list[Record],
    trials: dict[str, Any],
    frequencies: str | None,
    hz: bool,
    constant: bool,
    ramp: bool,
    delay: str | None,
    **options: Any,
) -> Report:
    """The regulator that `jaxsylv regulate` makes: how its margins move with the noise in the log."""
    if not (frequencies or constant or ramp):
        raise InputError("Say which signals to follow and reject, with --constant, --ramp or --frequencies.")
    listed = () if frequencies is None else numbers(frequencies, "--frequencies")
    S = control.exosystem(records[0].dt, constant=constant, ramp=ramp, frequencies=listed, hertz=hz)
    design = control.regulate(records, S, delay=parse_delay(delay), **options)
    loop, nominal = close_loop(design.plant, design.controller, design.measures), design.margins

    def redesign(noisy: list[Record]) -> _RegulatorTrial:
        again = design.refit(noisy)
        if loop.order > _LARGEST_LOOP:
            return _RegulatorTrial(again.status, again.margins, None)
        connected = design.plant, again.controller, design.measures
        return _RegulatorTrial(again.status, control.measure_feedback(*connected), close_loop(*connected))

    study = _require_success(monte_carlo(redesign, records, **trials))
    margins, loops = study.samples.margins, study.samples.loop
    findings, summary = _describe_margins(_keep_successes(study, margins), nominal, loops is not None)
    figures = {"margins": lambda: plots.margin_spread(margins, nominal=nominal)}
    figures |= {} if loops is None else {"poles": lambda: plots.pole_cloud(loops, nominal=loop)}
    route = "on an estimate of the plant" if isinstance(design, control.EstimatedRegulator) else "by the paper's method"
    subject = [("controller", f"order {design.controller.order}, designed {route}")]
    files = _archive(**{name: getattr(margins, name) for name in _MARGINS})
    return Report(study, subject, findings, summary | {"S": S}, figures, files)


def _describe_margins(margins: Any, nominal: Any, on_log: bool) -> tuple[Rows, dict[str, Any]]:
    ranges = {name: _summarise(getattr(nominal, name), getattr(margins, name)) for name in _MARGINS}
    labels, share = _MARGINS | {"delay_margin": f"delay in {nominal.units.time}"}, np.mean(margins.disk_margin > 0)
    words = (
        f"Each trial's controller is put on the plant of the log as it is; {share:.1%} of those loops are stable."
        if on_log
        else "The loop is large, so each trial's margins are those on its own estimate. That understates their spread."
    )
    rows = [("margins", f"{label} {_word_range(ranges[name])}") for name, label in labels.items()]
    return [("loop", words), *rows], {"margins": ranges, "stable_share": share if on_log else None}


class _RegulatorTrial(Result):
    """What is kept of one trial's design."""

    margins: control.Margins
    loop: StateSpace | None


def _require_success(study: Any) -> Any:
    if not study.ok:
        raise Status(int(study.status)).error("Every trial failed.")
    return study


def _keep_successes(study: Trials, samples: Any) -> Any:
    good = np.asarray(study.statuses) == Status.OK
    return jax.tree.map(lambda leaf: np.asarray(leaf)[good], samples)


def _summarise(nominal: Any, values: np.ndarray) -> dict[str, Any]:
    """A figure without added noise, and its quantiles over the trials. Values may be infinite."""
    quantiles = np.quantile(values, _LEVELS, axis=0, method="nearest")
    return dict(zip(("nominal", "low", "median", "high"), (np.asarray(nominal), *quantiles), strict=True))


def _word_range(figure: dict[str, Any]) -> str:
    return f"{figure['nominal']:.5g}, and from {figure['low']:.5g} to {figure['high']:.5g} in 95% of the trials"


def _name_lag(lag: int | None) -> tuple[str, str]:
    return "lag", str(lag or "none: the states were used")


def _list_errors(label: str, points: np.ndarray, dt: float, hz: bool, nominal: Any, spread: Any, bias: Any) -> Rows:
    frequencies = np.abs(np.angle(points)) / dt / (2 * np.pi if hz else 1)
    unit = name_units(dt).cycles if hz else name_units(dt).frequency
    norms = (np.linalg.norm(np.asarray(each), axis=(1, 2)) for each in (nominal, spread, bias))
    return [
        (label, f"at {frequency:.4g} {unit}: size {size:.4g}, spread {scatter / size:.2%}, bias {shift / size:.2%}")
        for frequency, size, scatter, shift in zip(frequencies, *norms, strict=True)
    ]


def _archive(**arrays: Any) -> dict[str, bytes]:
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **on_host(arrays), format_version=FORMAT_VERSION)
    return {"samples.npz": file.getvalue()}
