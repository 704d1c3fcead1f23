"""When a fit of the simulation error takes the place of that of the prediction error, and in which form."""

import numpy as np

from jaxsylv.screening import chance_limit, measure_kurtosis

from .._likelihood import Disturbance, Residuals, charge_parameter, measure_correlation_time
from ._neighbours import list_simpler
from ._search import Limits, OutputFit, descend, polish, pose_paths

# The kurtosis beyond which whitened errors come in bursts. That of Gaussian ones is 3.
_BURSTS = 4.5


def choose_criterion(fit: OutputFit, residuals: Residuals, limits: Limits) -> OutputFit:
    """The fit of the prediction error, unless its model of the disturbance cannot be trusted.

    Whitening moves a model that is too simple to high frequencies. That shows as a misfit, or as a simulation error
    that is worse than chance allows. In a step test it also rests the fit on the few samples after each move, where
    one burst of noise can decide it. Under feedback the simulation error is biased, and is never used.
    """
    if fit.structure.feedback or not fit.point.disturbance.size:
        return fit
    plain = polish(descend(fit.problem, fit.point._replace(disturbance=Disturbance.white())))
    before = np.hstack([each - each.mean() for each in fit.errors if len(each)])
    gain = len(before) * np.log(np.mean(before**2) / plain.local.variance)
    colour = measure_correlation_time(np.hstack(plain.errors)[None])
    is_too_simple = residuals.misfit or gain > colour * chance_limit(len(plain.local.whole), 0.01)
    if fit.structure.running:
        return plain if is_too_simple else fit
    comes_in_bursts = measure_kurtosis(np.hstack(fit.white_errors)) > _BURSTS
    return _simplify(plain, colour, limits) if is_too_simple or comes_in_bursts else fit


def _simplify(fit: OutputFit, colour: float, limits: Limits) -> OutputFit:
    """Drop lags and zeros while the score allows it, counting one independent reading for each `colour` of them."""

    def score(each: OutputFit) -> float:
        misfit = each.problem.rows / colour * np.log(each.local.variance)
        return float(misfit + each.parameters * charge_parameter(each.readings)) if each.score < np.inf else np.inf

    posed = [
        pose_paths(fit.problem, fit.structure, fit.paths | {source: simpler}, Disturbance.white())
        for source, path in fit.paths.items()
        for simpler in list_simpler(path, limits.dead_times is None)
    ]
    others = [descend(problem, start) for problem, start in posed if limits.allow(problem.structure, problem.rows)]
    best = min([fit, *others], key=score)
    return polish(fit) if best is fit else _simplify(best, colour, limits)
