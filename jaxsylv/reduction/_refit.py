"""A result again, from another record."""

from typing import Any

from jaxsylv.core import InputError, Status, deliver, is_traced, nan_unless, on_host, one_thread, replace
from jaxsylv.data import Record, Records
from jaxsylv.estimation import list_whitened, refit_estimate
from jaxsylv.sylvester import Regression
from jaxsylv.systems import Matrices, add_delay, unchecked_system

from ._noisy import judge_held_out, screen_outputs
from ._report import compare_with_data, describe_log
from ._response import as_array, fit_response, fit_warnings, list_outputs
from ._result import Reduction
from .points._interpolate import interpolate_again

# What a traced result leaves out, since it would take eigenvalues or a second fit.
_DIAGNOSTICS = ("points", "directions", "mismatch", "error", "response", "fit", "hankel_values", "order_errors")


def refit_reduction(result: Reduction, record: Records, throw: bool) -> Reduction:
    """See `Reduction.refit`."""
    if result.procedure is None:
        raise InputError("This result failed, so it has no choices to repeat. Call reduce instead.")
    with one_thread():
        regression = result.procedure.pose(result.procedure.check(record, result.model))
        if result.request is None:
            again, detail = _estimate_again(result, regression), ""
        else:
            again, detail = interpolate_again(result, regression)
    return deliver(again, throw, lambda: detail or regression.explain(again.status))


def screen_like(result: Reduction, record: Records) -> tuple[Record, ...]:
    """Concrete records as inputs and the result's outputs, with bad samples left out as they were for it."""
    assert result.procedure is not None
    return list_outputs(result.procedure.repeat(result.procedure.check(record, result.model)))


def whiten_errors(result: Reduction, record: Records) -> tuple[Any, Any]:
    """A concrete result's whitened errors on a record, and the delayed inputs beside them, each `(channels, time)`."""
    assert result.estimate is not None
    return list_whitened(on_host(result.estimate), screen_like(result, record))


def _estimate_again(result: Reduction, regression: Regression) -> Reduction:
    assert result.estimate is not None
    traced = is_traced(result, regression.screened)
    regression = regression if traced or not regression.layout.states else screen_outputs(regression)
    estimate, status = refit_estimate(result.estimate, tuple(list_outputs(regression)))
    status = Status.NOT_EXCITED if not traced and regression.screening.unexcited else status
    estimate = nan_unless(status == Status.OK, estimate)
    old = result.model
    model = unchecked_system(add_delay(estimate.plant, result.delay), old.dt, old.input_names, old.output_names)
    changes: dict[str, Any] = {
        "status": status,
        "model": model,
        "estimate": estimate,
        "interpolates": False,
        "warnings": (),
    }
    again = replace(
        result, **dict.fromkeys(_DIAGNOSTICS), **changes, criterion=estimate.choices.name, notes=(), delay_range=None
    )
    return again if traced or not again.ok else _add_diagnostics(again, regression)


def _add_diagnostics(result: Reduction, regression: Regression) -> Reduction:
    data, estimate = fit_response(regression), on_host(result.estimate)
    assert data.balanced is not None and estimate is not None
    model, held_out = Matrices.of(estimate.plant), judge_held_out(estimate, list_outputs(regression))
    arrays = compare_with_data(data.balanced.enclosing(model), model)
    arrays |= {} if held_out is None else {"fit": 100 * (1 - held_out)}
    warnings = [*regression.screening.warnings, *fit_warnings(arrays.get("fit"), result.model.output_names)]
    if regression.screening.feedback.controlled and not result.feedback:
        warnings.append("The choices were made on an open-loop log, and may be biased on this one. Call reduce on it.")
    cast = {name: as_array(value, result.model.A.dtype) for name, value in arrays.items()}
    return replace(result, **cast, **describe_log(data, data.response), warnings=tuple(warnings))
