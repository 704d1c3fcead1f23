"""A result again, from another record."""

from typing import Any

from jaxsylv.core import InputError, Status, deliver, is_traced, nan_unless, on_host, one_thread, replace
from jaxsylv.data import Record, Records
from jaxsylv.estimation import examine_linearity, judge_held_out, refit_estimate, warn_of_fit
from jaxsylv.sylvester import Regression

from ._noisy import compare_estimate, measure_response
from ._report import describe_screening
from ._response import as_array, list_outputs, name_model
from ._result import Reduction
from .points._interpolate import interpolate_again

# What a traced result leaves out, since it would take eigenvalues or a second fit.
_DIAGNOSTICS = ("points", "directions", "mismatch", "error", "response", "fit", "hankel_values", "order_errors")


def with_refit(result: Reduction) -> Reduction:
    """The result, with the function that its `refit` calls."""
    return replace(result, refitter=refit_reduction)


def refit_reduction(result: Reduction, record: Records, throw: bool) -> Reduction:
    """See `Reduction.refit`."""
    if result.procedure is None:
        raise InputError("This result failed, so it has no choices to repeat. Call reduce instead.")
    with one_thread():
        records = result.procedure.check(record, result.model)
        if result.request is None:
            regression = result.procedure.screen(records)
            again, detail = _estimate_again(result, regression), ""
        else:
            regression = result.procedure.pose(records)
            again, detail = interpolate_again(result, regression)
    return deliver(with_refit(again), throw, lambda: detail or regression.explain(again.status))


def screen_like(result: Reduction, record: Records) -> tuple[Record, ...]:
    """Concrete records as inputs and the result's outputs, with bad samples left out as they were for it."""
    assert result.procedure is not None
    return list_outputs(result.procedure.screen(result.procedure.check(record, result.model), afresh=False))


def _estimate_again(result: Reduction, regression: Regression) -> Reduction:
    assert result.estimate is not None
    traced = is_traced(result, regression.screened)
    estimate, status = refit_estimate(result.estimate, tuple(list_outputs(regression)))
    status = Status.NOT_EXCITED if not traced and regression.screening.unexcited else status
    estimate = nan_unless(status == Status.OK, estimate)
    model = name_model(regression, estimate.plant, estimate.delay, estimate.sources, result.model)
    changes: dict[str, Any] = {"status": status, "model": model, "estimate": estimate, "criterion": estimate.criterion}
    changes |= {"interpolates": False, "warnings": (), "notes": (), "delay_range": None, "rivals": ()}
    again = replace(
        result, **dict.fromkeys(_DIAGNOSTICS), **changes, linearity=None if result.linear else result.linearity
    )
    return again if traced or not again.ok else _add_diagnostics(again, regression)


def _add_diagnostics(result: Reduction, regression: Regression) -> Reduction:
    estimate, records, screening = on_host(result.estimate), list_outputs(regression), regression.screening
    assert estimate is not None
    fit, linearity = judge_held_out(estimate, records), examine_linearity(estimate, records, ())
    warnings = [*screening.warnings, *linearity.describe(records[0]), *warn_of_fit(fit, result.model.output_names)]
    if screening.feedback.controlled and not result.feedback:
        warnings.append("The choices were made on an open-loop log, and may be biased on this one. Call reduce on it.")
    fields = compare_estimate(measure_response(regression, estimate), estimate) | describe_screening(regression)
    fields |= {"fit": None if fit is None else as_array(fit, estimate.root.dtype), "linearity": linearity}
    return replace(
        result,
        **fields,
        estimate=replace(estimate, gain_range=linearity.span_gains(estimate)),
        warnings=tuple(warnings),
    )
