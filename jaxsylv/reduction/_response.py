"""What every kind of reduction needs from a record: its predictor, frequency response, and held-out samples."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import (
    InputError,
    Status,
    complex_type,
    epsilon,
    is_traced,
    known,
    name_units,
    on_device,
    on_host,
    replace,
)
from jaxsylv.data import Layout, Record, leave_out
from jaxsylv.estimation import extract_signals
from jaxsylv.screening import find_moves, mark_faults
from jaxsylv.sylvester import Moments, Predictor, Regression, evaluate
from jaxsylv.systems import Matrices, Signals, StateSpace, channel_names, delayed_system, frequency_grid

from ._balanced import BalancedResponse, balance_response, realise

NODES = 512


@dataclasses.dataclass(frozen=True)
class DataResponse:
    """A record's predictor. Where its values are known, also as a whole `system`, and `balanced`.

    Attributes:
        objection: Any status that rules out every answer from the predictor.
    """

    regression: Regression
    predictor: Predictor
    objection: Any
    system: Matrices | None
    balanced: BalancedResponse | None

    def grid(self, circle: float = 1.0, count: int = NODES) -> tuple[np.ndarray, np.ndarray]:
        """Nodes on a circle and their weights, dense at the data's resonances where those are known."""
        poles = np.zeros(0) if self.balanced is None else np.linalg.eigvals(self.balanced.system.leading(60).A)
        angles, weights = frequency_grid(count, poles / circle)
        dtype = self.predictor.theta.dtype
        return (circle * np.exp(1j * angles)).astype(complex_type(dtype)), weights.astype(dtype)

    @property
    def blown_up(self) -> bool:
        """Whether the outputs grew by many orders of magnitude."""
        return bool(np.isfinite(np.asarray(known(self.predictor.data.floor))).any())

    @functools.cached_property
    def _on_unit_circle(self) -> tuple[Moments, np.ndarray]:
        nodes, weights = self.grid()
        return self.moments(nodes), weights

    @property
    def response(self) -> Moments:
        """The data's frequency response."""
        return self._on_unit_circle[0]

    @property
    def coverage(self) -> float:
        """The share of the frequencies at which the data determines the response."""
        return float(self._on_unit_circle[1][np.asarray(self.response.point_status) == Status.OK].sum())

    @property
    def is_informative(self) -> bool:
        """Whether a model can be chosen at all. A step or a pulse determines few frequencies, and yet enough."""
        responds = self.balanced is not None and len(self.balanced.system.A) > 0
        is_test = find_moves(self.regression.screened) is not None and int(self.objection) == Status.OK
        return responds and (self.coverage >= 0.02 or is_test)

    @property
    def is_clean(self) -> bool:
        """Whether noise is too small to matter beside the error of reducing.

        A narrow-band signal predicts itself almost exactly, noise and all, so a small residual alone is not enough.
        """
        small = self.predictor.misfit < max(1e-7, 100 * epsilon(self.predictor.theta))
        return bool(small and (self.coverage > 0.5 or self.blown_up))

    @property
    def delay(self) -> tuple[int, ...]:
        """The dead time that was taken out of the records."""
        return self.regression.settings.delay or (0,) * self.regression.layout.inputs

    def delayed(self, moments: Moments) -> Moments:
        """The frequency response `moments`, with that dead time put back."""
        if not any(self.delay):
            return moments
        shift = moments.points[:, None, None] ** -np.array(self.delay, moments.standard_errors.dtype)
        return replace(moments, values=moments.values * shift, standard_errors=moments.standard_errors * abs(shift))

    @property
    def experiments(self) -> list[Signals]:
        """The inputs, and the outputs that are being modelled."""
        regression = self.regression
        return extract_experiments(known(regression.records), regression.layout, known(regression.readout))

    @property
    def failure(self) -> Status:
        """Why the data is not informative: the response's usual status."""
        codes = np.asarray(self.response.point_status)
        return Status(int(np.bincount(codes[codes != Status.OK]).argmax())) if codes.any() else Status.UNDETERMINED

    def explain_failure(self) -> str:
        """The particulars of that."""
        somewhere = np.any(self.response.point_status)
        detail = (
            "The data determines the response at almost no frequency." if somewhere else "The outputs never respond."
        )
        return self.regression.explain(self.failure) or detail

    def name(self, system: Matrices, delay: Sequence[int] = ()) -> StateSpace:
        """See `name_model`."""
        return name_model(self.regression, system, delay)

    def missing_model(self, order: int) -> StateSpace:
        """See `name_missing_model`."""
        return name_missing_model(self.regression, order)

    def moments(self, points: Any, depth: int = 1, estimator: str = "least_squares") -> Moments:
        """The data's moments."""
        return evaluate(self.predictor, self.objection, points, self.regression.readout, depth, estimator)


def name_model(
    regression: Regression,
    system: Matrices,
    delay: Sequence[int] = (),
    sources: Sequence[int] | None = None,
    like: StateSpace | None = None,
) -> StateSpace:
    """These matrices behind their dead times, with the record's precision, and its sample time and names or `like`'s.

    They may be traced, or NaN.
    """
    first = regression.screened[0]
    labels = first.dt, first.input_names, channel_names(regression.output_names, len(system.C), "y")
    sources = range(system.D.shape[-1]) if sources is None else sources
    cast = Matrices(*(each.astype(first.u.dtype) for each in system))
    labels = labels if like is None else (like.dt, like.input_names, like.output_names)
    return delayed_system(cast, delay or (0,) * len(sources), sources, *labels)


def name_missing_model(regression: Regression, order: int) -> StateSpace:
    """The model of a failed result: the right shapes, and NaN throughout."""
    shape = order + len(regression.readout), order + regression.layout.inputs
    return name_model(regression, Matrices.from_block(np.full(shape, np.nan), order))


def check_outputs_move(experiments: Sequence[Any], names: Sequence[str] | None) -> None:
    """Refuse an output that is constant although the inputs move. Each experiment is its inputs and its outputs."""
    for index in np.flatnonzero(~np.any([np.ptp(y, axis=0) for _, y in experiments], axis=0)).tolist():
        if any(np.ptp(u, axis=0).any() for u, _ in experiments):
            name = names[index] if names else index
            raise InputError(f"The output {name!r} is constant, so there is nothing to model. Leave it out.")


def fit_response(regression: Regression) -> DataResponse:
    """Fit the predictor, and balance it if its values are known."""
    predictor, objection = regression.fit()
    values = known((predictor.theta, predictor.data.scale, regression.readout, regression.records))
    if values is None or not np.isfinite(values[0]).all():
        return DataResponse(regression, predictor, objection, None, None)
    theta, scale, readout = (np.asarray(value, float) for value in values[:3])
    experiments = extract_experiments(values[3], regression.layout, readout)
    check_outputs_move(experiments, regression.output_names)
    system = realise(theta, scale, regression.layout, readout)
    balanced = balance_response(system, experiments)
    data = DataResponse(regression, predictor, objection, system, balanced)
    # Over a narrow band, a stable model and one run backwards can fit alike, so such a record cannot show instability.
    if balanced.unstable and not is_traced(predictor) and not data.blown_up and data.coverage < 0.5:
        return dataclasses.replace(data, balanced=balance_response(balanced.system, experiments, stable=True))
    return data


def extract_experiments(records: Sequence[Record], layout: Layout, readout: Any) -> list[Signals]:
    """The inputs, and the outputs that are being modelled."""
    if layout.outputs:
        return [extract_signals(record) for record in records]
    return [
        (np.asarray(each.u, float), np.asarray(each.x, float)[: each.samples] @ np.asarray(readout).T)
        for each in records
    ]


def list_outputs(regression: Regression) -> tuple[Record, ...]:
    """The screened records, which may be traced, as inputs and the outputs that are being modelled."""
    records = regression.screened if is_traced(regression.screened) else on_host(regression.screened)
    if not regression.layout.states:
        return tuple(replace(each, x=None, state_names=()) for each in records)
    readout = regression.readout if is_traced(regression.readout) else np.asarray(regression.readout)
    names = channel_names(regression.output_names, len(readout), "y")
    outputs = [each.y if regression.layout.outputs else each.x[: each.samples] @ readout.T for each in records]  # type: ignore[index]
    plain = [
        replace(each, y=y, x=None, output_names=names, state_names=()) for each, y in zip(records, outputs, strict=True)
    ]
    return leave_out(plain, mark_faults(plain, regression.screening.faults))


def coverage_warnings(response: Moments, dt: float) -> list[str]:
    """A warning if the data leaves much of the frequency response open."""
    failed = np.asarray(response.point_status) != Status.OK
    angles = np.abs(np.angle(np.asarray(response.points)))
    share = np.sum(np.gradient(angles)[failed]) / np.pi
    if share < 0.1:
        return []
    bands = angles[np.flatnonzero(np.diff(np.r_[False, failed, False])).reshape(-1, 2) - [0, 1]] / dt
    low, high = bands[np.argmax(np.diff(bands))]
    return [
        f"The data does not determine the response at {share:.0%} of the frequencies, such as from {low:.3g} to "
        f"{high:.3g} {name_units(dt).frequency}, most likely because the input does not excite them. The model is a "
        "guess there."
    ]


def as_array(value: Any, dtype: Any) -> Any:
    """A NumPy value as a JAX array with the record's precision."""
    return on_device(np.asarray(value, complex_type(dtype) if np.iscomplexobj(value) else dtype))
