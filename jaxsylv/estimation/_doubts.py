"""Warnings on what a log leaves open about its model."""

from collections.abc import Sequence

import numpy as np

from jaxsylv.systems import Matrices

from ._estimate import Draws, Estimate
from ._plausible import (
    bracket_delay,
    draw_plausible,
    find_integrators,
    measure_gains,
    measure_settling,
    sample_steps,
    spread_times,
)
from ._specification import Delay, Identification, Task

_DRAWS = 120
# A step response is loose, or open, if its 95% band is as wide as this share of its own size.
_LOOSE, _OPEN = 0.15, 1.0


def list_doubts(found: Identification, task: Task) -> tuple[list[str], bool]:
    """The warnings, and whether the model is a guess."""
    estimate, first = found.estimate, task.records[0]
    samples, draws = max(each.samples for each in task.records), draw_plausible(estimate, found.rivals, _DRAWS)
    warnings = [warn_of_delay(found.missed_delay, len(estimate.plant.A))] if found.missed_delay else []
    warnings += _warn_of_silence(found.unanswered, first.input_names)
    width = _measure_width(estimate, draws, samples)
    warnings += _warn_of_dead_time(found, draws, width.max(axis=0) > _LOOSE, first.input_names)
    guessed = [each for each in np.argwhere(width > _OPEN).tolist() if each[1] not in found.unanswered]
    if guessed:
        listed = ", ".join(f"{first.input_names[k]!r} to {first.output_names[i]!r}" for i, k in guessed[:4])
        warnings.append(
            f"The model is a guess: the log leaves even the size of the response from {listed} open by half or more. "
            "Record again with larger moves, from a plant at rest, and wait for it to settle after each."
        )
    warnings += _warn_of_slow_modes(estimate, draws, samples, task.specification.feedthrough is None)
    return warnings + warn_of_fit(found.fit, first.output_names) * (not found.missed_delay), bool(guessed)


def warn_of_delay(delay: Delay, order: int) -> str:
    """What to say of a dead time that the user's order has no room for."""
    samples = ", ".join(map(str, delay))
    return (
        f"The log shows a dead time of {samples} samples, which a model of order {order} cannot hold. Pass "
        'delay="auto" to give it a delay line as well.'
    )


def warn_of_fit(fit: np.ndarray | None, names: Sequence[str]) -> list[str]:
    """A warning if some output is fitted badly."""
    if fit is None or np.min(fit) >= 50:
        return []
    return [
        f"The model fits poorly: {np.min(fit):.0f}% for {names[int(np.argmin(fit))]} on held-out samples. The order "
        "may be too low; or the record is very noisy, an input is missing, or the plant is not linear."
    ]


def _warn_of_silence(unanswered: Sequence[int], names: Sequence[str]) -> list[str]:
    silent = ", ".join(repr(names[each]) for each in unanswered)
    return [
        f"No output responds measurably to {silent}: it barely moves, moves together with another input, or has no "
        "effect. Its part of the model is noise. Record again with larger moves of it, or leave it out."
    ] * bool(silent)


def _warn_of_dead_time(
    found: Identification, draws: Sequence[Draws], loose: np.ndarray, names: Sequence[str]
) -> list[str]:
    """A dead time is open if its range is more than a model's zeros could make up for, and the response is `loose`."""
    estimate = found.estimate
    least, most = bracket_delay(found.delay_range, estimate, draws, 0.025)
    wide = (most - least > np.maximum(6 * estimate.block, most / 8)) & loose
    return [
        f"The log leaves the dead time from {names[each]!r} open, between {least[each]} and {most[each]} samples. Pass "
        "delay= if you know it, or record again with more sharp moves of that input."
        for each in np.flatnonzero(wide).tolist()
        if each not in found.unanswered
    ]


@np.errstate(over="ignore")
def _measure_width(estimate: Estimate, draws: Sequence[Draws], samples: int) -> np.ndarray:
    """The width of each step response's 95% band within the length of the log, over its output's largest response."""
    if Matrices.of(estimate.standard_plant).radius > 1 + 1e-9:
        return np.zeros((len(estimate.units.y), len(estimate.units.u)))
    steps = sample_steps(draws, spread_times(min(measure_settling(draws[0]), samples), 60))
    low, high = np.quantile(steps, [0.025, 0.975], axis=0)
    return np.linalg.norm(high - low, axis=0) / (np.linalg.norm(steps[0], axis=0).max(axis=1, keepdims=True) + 1e-300)


def _warn_of_slow_modes(estimate: Estimate, draws: Sequence[Draws], samples: int, may_be_loop: bool) -> list[str]:
    plant = Matrices.of(estimate.standard_plant)
    lags = ~find_integrators(plant)
    radius = np.abs(np.linalg.eigvals(plant.A[np.ix_(lags, lags)])).max(initial=0)
    if radius > 1:
        return [instability_warning(radius, False)]
    if radius > 1 - 1 / samples:
        return [
            f"The model's slowest pole, of radius {radius:.7g}, outlasts the record, so its gain is an extrapolation. "
            "The plant may be marginally stable or unstable (an integrator, an undamped mode), or the log may drift."
        ]
    if may_be_loop and lags.all() and not any(estimate.delay) and _blocks_constants(plant, measure_gains(draws[0])[0]):
        return [
            "The model answers at once and then returns to where it was, as a PI controller's inverse does. If the "
            "log was taken under feedback with no dither or setpoint change, that is what it is. For an open-loop log, "
            "pass feedthrough=True to say so."
        ]
    return []


def _blocks_constants(model: Matrices, gain: np.ndarray) -> bool:
    """Whether the steady-state gain is small beside the feedthrough, and not as an accelerometer's is."""
    slow, faster = map(np.linalg.norm, model.transfer(np.exp(1j * (1 - model.radius) * np.array([0.15, 0.3]))))
    is_small = np.linalg.norm(gain) < 0.15 * np.linalg.norm(model.D)
    return bool(is_small and faster < 2.5 * slow and np.all(np.linalg.eigvals(model.A).imag == 0))


def instability_warning(radius: float, model_is_stable: bool) -> str:
    """What to tell the user when the data says that the plant is unstable."""
    found = f"The data says that the plant is unstable or marginally stable: it has a pole of radius {radius:.5g}."
    if model_is_stable:
        return f"{found} This model is stable, so it does not describe that mode."
    return f"{found} The model is not asymptotically stable either; pass stable=True to insist on a stable one."
