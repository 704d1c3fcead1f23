"""The path whose step response is nearest to a given one."""

from collections.abc import Iterator

import numpy as np

from .._likelihood import Disturbance
from ._criterion import OutputProblem, Series, Structure
from ._estimate import PathModel, factor_covariance
from ._neighbours import Path, add_lag, drop_lag, with_zeros, without_dead_time
from ._path import MOST_LAGS, MOST_ZEROS, Dynamics, Form, respond
from ._search import OutputFit, descend, pose_paths
from ._starts import scan_starts

# A description is given no further parameter once it is this near, relative to the response's size.
_NEAR = 0.005


def fit_steps(steps: np.ndarray, integrates: bool, lags: int | None) -> tuple[PathModel, float]:
    """A path for each row of step responses, and the relative error of the first. The others are fitted to first order.

    With `lags`, the path has so many and no zero. Otherwise it is the simplest that comes near.
    """
    size = np.sqrt(np.mean(steps[0] ** 2))
    u = np.ones((1, steps.shape[1]))
    series = Series(u, steps[0] / size, u[0] > 0, u[:0], (np.zeros(1), np.zeros(())))
    problem, white = OutputProblem((series,), Structure((None,), offsets=False)), Disturbance.white()
    starts = [each[:2] for each in scan_starts(problem, 0, [series.y], white, None)]
    starts = [
        (form._replace(integrator=integrates), dynamics)
        for form, dynamics in starts
        if integrates or not form.integrator
    ]

    def fit(path: Path) -> OutputFit:
        return descend(*pose_paths(problem, problem.structure, {0: path}, white), 40, 1e-4)

    best = None
    for form in _list_forms(integrates, lags):
        others = starts if best is None else [*starts, best.paths[0]]
        found = min((fit(_reshape(each, form)) for each in others), key=lambda each: each.local.cost)
        best = found if best is None or found.local.variance < best.local.variance / 2 else best
        if best.local.variance < _NEAR**2:
            break
    assert best is not None
    return _follow(best, steps / size), float(best.local.variance**0.5)


def _list_forms(integrates: bool, lags: int | None) -> Iterator[Form]:
    if lags is not None:
        yield Form(lags, 0, integrates)
        return
    every = [
        (each, zeros) for each in range(not integrates, MOST_LAGS + 1) for zeros in range(min(each, MOST_ZEROS) + 1)
    ]
    for each, zeros in sorted(every, key=lambda pair: (sum(pair), pair[1])):
        yield Form(each, zeros, integrates, zeros < each + integrates)


def _reshape(path: Path, form: Form) -> Path:
    while path[0].lags != form.lags:
        path = add_lag(path) if path[0].lags < form.lags else drop_lag(path)
    path = with_zeros(path, form.zeros - path[0].zeros)
    return (form, path[1]) if form.free_delay else without_dead_time(path)


def _follow(fit: OutputFit, steps: np.ndarray) -> PathModel:
    """The fit of the first response, moved by one Gauss-Newton step towards each of the others."""
    (form, dynamics), numerator = fit.paths[0], fit.local.numerators[0]
    columns = respond(form, dynamics, fit.problem.series[0].u[0], 0.0, None)[0]
    jacobian = np.vstack([columns.values, numerator @ columns.derivatives.swapaxes(0, 1)]) / _NEAR
    root = factor_covariance(fit.structure, fit.point, jacobian @ jacobian.T, steps.shape[1])
    changes = (steps - steps[0]) @ jacobian.T @ root @ root.T / _NEAR
    path = PathModel(form, Dynamics(*dynamics), numerator)
    return path.changed(changes[:, : len(numerator)], changes[:, len(numerator) :])
