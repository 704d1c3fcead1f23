"""The forms next to a path's own, each with a start that changes its response as little as it can."""

from collections.abc import Iterator

import numpy as np

from ._path import MOST_ZEROS, Dynamics, Form

Path = tuple[Form, Dynamics]


def add_lag(path: Path, time: float | None = None) -> Path:
    """With a further lag. By default it is a quick one, which takes the place of some of a free dead time."""
    form, dynamics = path
    quickest, spare = np.exp(dynamics.log_times[-1]) if form.lags else np.inf, dynamics.dead_time * form.free_delay
    quick = min(max(spare / 2, min(quickest / 8, 2)), quickest / 2)
    late = dynamics.dead_time - (0 if time else min(quick, spare))
    return form._replace(lags=form.lags + 1), Dynamics.of(np.convolve(dynamics.denominator, [1, time or quick]), late)


def drop_lag(path: Path) -> Path:
    """Without the quickest lag, which a free dead time takes over."""
    form, dynamics = path
    late = dynamics.dead_time + np.exp(dynamics.log_times[-1]) / 2 * form.free_delay
    fewer = form._replace(lags=form.lags - 1, zeros=max(min(form.zeros, form.order - 2), 0))
    return fewer, Dynamics(dynamics.log_times[:-1], late)


def _drop_slow_lag(path: Path) -> Path:
    form, dynamics = path
    return form._replace(lags=form.lags - 1), dynamics._replace(log_times=dynamics.log_times[1:])


def with_zeros(path: Path, change: int) -> Path:
    """With so many more zeros. They are solved for, and need no start."""
    return path[0]._replace(zeros=path[0].zeros + change), path[1]


def without_dead_time(path: Path) -> Path:
    """With the dead time fixed at zero."""
    return path[0]._replace(free_delay=False), path[1]._replace(dead_time=np.float64(0))


def _swap_integrator(path: Path, longest: int) -> Path:
    """With an integrator for the slowest lag, or a lag as long as the record for the integrator."""
    form, dynamics = path
    if form.integrator:
        return add_lag((form._replace(integrator=False), dynamics), longest)
    return _drop_slow_lag((form._replace(integrator=True), dynamics))


def _list_with_feedthrough(path: Path) -> Iterator[Path]:
    """Paths that jump with the input. Under a smooth input, quick lags and zeros can have mimicked such a jump."""
    form, dynamics = path
    for order in range(1 + form.integrator, min(form.order, MOST_ZEROS) + 1):
        lags = order - form.integrator
        slowest = dynamics._replace(log_times=dynamics.log_times[:lags])
        yield without_dead_time((form._replace(lags=lags, zeros=order), slowest))


def list_simpler(path: Path, may_be_late: bool) -> Iterator[Path]:
    """The paths with a lag or a zero less. A dead time stands in for the lag, where there may be one."""
    form, dynamics = path
    if form.lags:
        yield drop_lag((form._replace(free_delay=may_be_late), dynamics))
    if form.zeros:
        yield with_zeros(path, -1)
        yield _drop_slow_lag(with_zeros(path, -1))


def list_neighbours(path: Path, longest: int, may_be_late: bool) -> Iterator[Path]:
    """The paths that are one change away. Some may break the rules of a search, which passes them over."""
    form, dynamics = path
    yield add_lag(path)
    yield with_zeros(path, 1)
    yield _swap_integrator(path, longest)
    if form.lags:
        yield drop_lag(path)
        # A lag and a zero that nearly cancel make a slow tail, or a quick start.
        slowest = float(np.exp(dynamics.log_times[0]))
        yield with_zeros(add_lag(path, min(4 * slowest, longest)), 1)
        yield with_zeros(add_lag(path, slowest / 4), 1)
    if form.zeros:
        yield with_zeros(path, -1)
        yield drop_lag(with_zeros(path, -1))
        yield _drop_slow_lag(with_zeros(path, -1))
    if form.zeros and form.integrator:
        yield form._replace(zeros=form.zeros - 1, integrator=False), dynamics
    if may_be_late and form.free_delay:
        yield without_dead_time(path)
        yield without_dead_time(add_lag(path))
    elif may_be_late:
        yield form._replace(free_delay=True), dynamics._replace(dead_time=dynamics.dead_time + 0.3)
    if form.lags and (may_be_late or not dynamics.dead_time):
        yield from _list_with_feedthrough(path)
