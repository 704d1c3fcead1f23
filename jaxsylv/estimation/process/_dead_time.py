"""A fit's dead times: how far the log leaves them open, and whether it shows a fraction of a sample."""

import numpy as np

from .._likelihood import charge_parameter
from ._path import Dynamics
from ._search import OutputFit, descend, pose_paths

# In χ²: dead times within the first of these still count, and beyond the second no further one is tried.
_ALIKE, _HOPELESS = 8.0, 14.0
# The first dead time that is tried lies so many standard errors away, and at least so many blocks.
_STANDARD_ERRORS, _LEAST_STRIDE = 4, 3
_POINTS, _LEAST_WEIGHT = 7, 0.05


def fix_dead_time(fit: OutputFit, source: int, dead_time: float) -> OutputFit:
    """The fit with this dead time on one input's path. At the start, its slowest lag makes up for a shorter one."""
    form, (log_times, own) = fit.paths[source]
    slowest = np.exp(log_times[:1])
    longer = np.r_[np.log(np.maximum(slowest + own - dead_time, slowest)), log_times[1:]]
    paths = fit.paths | {source: (form._replace(free_delay=False), Dynamics(longer, np.float64(dead_time)))}
    return descend(*pose_paths(fit.problem, fit.structure, paths, fit.point.disturbance))


def round_dead_times(fit: OutputFit) -> OutputFit:
    """The fit with each dead time a whole number of samples, unless its fraction earns the charge for a parameter."""
    block = fit.structure.block
    for source in (source for source, form in fit.structure.paths.items() if form.free_delay):
        other = fix_dead_time(fit, source, np.round(fit.paths[source][1].dead_time * block) / block)
        fit = other if other.local.cost < fit.local.cost + charge_parameter(fit.readings) else fit
    return fit


def profile_dead_times(fit: OutputFit) -> tuple[OutputFit, list[tuple[OutputFit, float]]]:
    """The fit nearest to the mean of the probable dead times, and the others with their weights.

    Under a rough input the likelihood is jagged in the dead time, so its curvature can show far too little doubt.
    """
    rivals = []
    for source in (source for source, form in fit.structure.paths.items() if form.free_delay):
        fits, weights = _weigh_dead_times(fit, source)
        dead_times = np.array([each.paths[source][1].dead_time for each in fits])
        misses = np.abs(dead_times - np.average(dead_times, weights=weights))
        fit = fits[np.argmin(np.where(weights > _LEAST_WEIGHT, misses, np.inf))]
        rivals += [pair for pair in zip(fits, weights.tolist(), strict=True) if pair[0] is not fit]
    return fit, [each for each in rivals if each[1] > _LEAST_WEIGHT]


def _weigh_dead_times(fit: OutputFit, source: int) -> tuple[list[OutputFit], np.ndarray]:
    """This fit, and those on a grid of the dead times that count. Each weighs its likelihood times its width."""
    low, high = (_find_end(fit, source, direction) for direction in (-1, 1))
    grid = np.unique(np.round(np.linspace(low, high, _POINTS))) if low < high else np.zeros(0)
    fits = [fit, *(fix_dead_time(fit, source, each) for each in grid)]
    widths = np.r_[(2 * np.pi) ** 0.5 * _measure_error(fit, source) + 1e-9, 0 * grid + (high - low) / (_POINTS - 1)]
    costs = np.array([each.local.cost for each in fits])
    weights = widths * np.exp((costs.min() - costs) / 2)
    return fits, weights / weights.max()


def _find_end(fit: OutputFit, source: int, direction: int) -> float:
    """The farthest dead time on one side that still counts, among those at doubling distances; else the fit's own."""
    own = end = float(fit.paths[source][1].dead_time)
    stride = max(_STANDARD_ERRORS * _measure_error(fit, source), _LEAST_STRIDE)
    while 0 <= (tried := np.round(own + direction * stride)) < fit.problem.longest / 2:
        excess = fix_dead_time(fit, source, tried).local.cost - fit.local.cost
        if not excess < _HOPELESS:
            break
        end, stride = tried if excess < _ALIKE else end, 2 * stride
    return end


def _measure_error(fit: OutputFit, source: int) -> float:
    """The standard error of one path's dead time, by the likelihood's curvature."""
    place = sum(form.lags + 1 for each, form in fit.structure.paths.items() if each <= source) - 1
    return float(abs(np.linalg.pinv(fit.local.information, hermitian=True)[place, place]) ** 0.5)
