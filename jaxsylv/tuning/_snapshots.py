"""`tune` for snapshots."""

from typing import Any

from jaxsylv.core import one_thread
from jaxsylv.data.snapshots import HasBasis, SnapshotCall, attach_basis
from jaxsylv.reduction.snapshots import (
    lift_model,
    measure_response,
    missing_basis,
    mix_coordinates,
    name_model,
    with_orthonormal_basis,
)
from jaxsylv.systems import StateSpace


class TunedModel(HasBasis):
    """A tuned model of a large simulation. If the field is the output, the model's outputs are its states."""

    model: StateSpace

    def poles(self) -> Any:
        """The model's poles."""
        return self.model.poles()

    def _modal_system(self) -> tuple[Any, Any]:
        return self.model.A, None


def tune_snapshots(call: SnapshotCall) -> Any:
    """See `tune`."""
    data = call.data.reading(call.options["C"])
    small = call.on(data, C=mix_coordinates(data))
    if not small.ok:
        return call.deliver(attach_basis(TunedModel, small, missing_basis(data, small.model.order)))
    with one_thread():
        model, lift = with_orthonormal_basis(lift_model(data, small.model))
    response = small.response if data.output_names else measure_response(data, lift)
    result = attach_basis(TunedModel, small, data.basis(lift), model=name_model(data, model), response=response)
    return call.deliver(result, *data.list_caveats())
