"""From a model's few states back to whole fields."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxsylv.core import InputError, as_numbers, is_traced
from jaxsylv.systems import StateSpace

from ._memory import check_room
from ._source import Grid, is_dask


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """`field = steady + vectors @ state`, on a grid. `weights` is the inner product, as in `Snapshots`."""

    vectors: Any
    grid: Grid
    steady: np.ndarray | None = None
    weights: Any = None

    def shaped(self, fields: Any, leading: str) -> Any:
        """Flat fields with their space axes back, and with their labels if they came from xarray."""
        fields = fields.reshape(*fields.shape[:-1], *self.grid.shape)
        if not self.grid.names or is_traced(fields):
            return fields
        import xarray

        count = fields.ndim - len(self.grid.shape)
        axes = [f"axis_{index}" for index in range(count - 1)] + [leading] * (count > 0)
        return xarray.DataArray(fields, self.grid.coordinates, (*axes, *self.grid.names))

    def combine(self, states: Any) -> Any:
        """The flat fields for some states, without the steady state."""
        size, order = self.vectors.shape
        if not states.ndim or states.shape[-1] != order:
            raise InputError(f"The states have shape {states.shape}, but must be ({order},) or (time, {order}).")
        if not is_dask(self.vectors):
            count = states.size // order
            check_room(count * size * states.dtype.itemsize, f"{count:,} fields", "Lift fewer states at a time.")
        return states @ self.vectors.T

    def project(self, fields: Any) -> np.ndarray:
        """The states whose fields are nearest to these."""
        fields, shape = as_numbers(fields, "fields"), self.grid.shape
        if fields.shape[-len(shape) :] == shape:
            fields = fields.reshape(*fields.shape[: -len(shape)], -1)
        if fields.shape[-1:] != self.vectors.shape[:1]:
            raise InputError(f"The fields have shape {fields.shape}, but must end in that of a snapshot, {shape}.")
        V = np.asarray(self.vectors)
        weighted = V if self.weights is None else self.weights @ V if self.weights.ndim == 2 else (V.T * self.weights).T
        products = (fields if self.steady is None else fields - self.steady) @ weighted.conj()
        return products.real @ np.linalg.pinv((V.T @ weighted.conj()).real, hermitian=True)


class HasBasis(eqx.Module):
    """What a result from snapshots offers beside its small system."""

    field: Basis = eqx.field(static=True, repr=False, kw_only=True)

    @property
    def basis(self) -> Any:
        """`(states, order)`: the field that each small state stands for, with its space axes flattened."""
        return self.field.vectors

    @property
    def steady(self) -> Any:
        """The field at which the small states are zero; `None` if that is zero."""
        return None if self.field.steady is None else self.field.shaped(self.field.steady, "")

    def lift(self, states: Any) -> Any:
        """The whole field for a small state, or the fields for `(time, order)`, with the steady state added."""
        fields = self.field.combine(as_numbers(states, "states"))
        if self.field.steady is not None:
            fields += self.field.steady
        return self.field.shaped(fields, "time")

    def project(self, fields: Any) -> np.ndarray:
        """The small states that `lift` takes nearest to a field, or to several, in the snapshots' inner product."""
        return self.field.project(fields)

    def mode_shapes(self, which: Any = None) -> Any:
        """A complex field for each pole, in the order of `poles()`, or for those at the places `which`.

        Each is scaled so that its largest entry is 1. A complex simulation's poles come with their conjugates, and the
        shapes of those are about zero instead.
        """
        A, readout = (None if each is None else np.asarray(each) for each in self._modal_system())
        if A is None or not np.isfinite(A).all():
            raise InputError("This result failed, so it has no modes.")
        poles, vectors = np.linalg.eig(A)
        order = np.array(_match(np.linalg.eigvals(A), poles))[slice(None) if which is None else np.atleast_1d(which)]
        vectors = (vectors if readout is None else readout @ vectors)[: self.basis.shape[1], order].T
        shapes = np.empty((len(vectors), len(self.basis)), complex)
        for shape, vector in zip(shapes, vectors, strict=True):
            one, other = np.asarray(self.field.combine(np.array([vector.real, vector.imag])))
            shape[:] = one + 1j * other
            peak, of_conjugate = shape[np.abs(shape).argmax()], np.abs(one - 1j * other).max()
            shape *= np.exp(-1j * np.angle(peak)) / (max(abs(peak), of_conjugate) or 1)
        return self.field.shaped(shapes, "mode")

    def _modal_system(self) -> tuple[Any, Any]:
        """The matrix whose eigenvalues are `poles()`; and that which reads the small states off its own, if needed."""
        raise NotImplementedError


def _match(wanted: np.ndarray, found: np.ndarray) -> list[int]:
    """The order that puts `found` in the order of `wanted`, which differs from it by rounding."""
    left = list(range(len(found)))
    return [left.pop(int(np.argmin(np.abs(found[left] - each)))) for each in wanted]


def attach_basis(extension: type[HasBasis], module: Any, basis: Basis, **changes: Any) -> Any:
    """A system or a result with a basis: an instance of its own class and of `extension`, which comes first."""
    kind: type = type(module)
    extended: Any = object.__new__(_extend(kind, extension))
    vars(extended).update(vars(module), field=basis, **changes)
    return extended


@functools.cache
def _extend(kind: type, extension: type) -> type:
    return type(f"Snapshot{kind.__name__}", (extension, kind), {"__doc__": extension.__doc__})


class SavedModel(HasBasis):
    """A model that was saved with its basis."""

    def _modal_system(self) -> tuple[Any, Any]:
        return self.A, None  # type: ignore[attr-defined]


def pack_basis(result: Any) -> dict[str, np.ndarray]:
    """The arrays that keep the basis of a model in its file; none if it has no basis."""
    if not isinstance(result, HasBasis):
        return {}
    field = result.field
    arrays = {"field_shape": np.array(field.grid.shape)}
    if not hasattr(result, "controller"):  # A controller takes the simulator's own states.
        arrays["basis"] = np.asarray(field.vectors)
    return arrays if field.steady is None else arrays | {"steady": field.steady}


def unpack_basis(system: StateSpace, stored: Mapping[str, Any]) -> StateSpace:
    """`system` with the basis that its file keeps, if any."""
    if "basis" not in stored:
        return system
    grid = Grid(tuple(int(size) for size in np.ravel(stored["field_shape"])))
    vectors = np.reshape(stored["basis"], (int(np.prod(grid.shape)), -1))
    return attach_basis(
        SavedModel, system, Basis(vectors, grid, np.ravel(stored["steady"]) if "steady" in stored else None)
    )
