"""What a fit is given: the choices made on the host, and the experiments in standard units."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxsylv.core import DataError, replace
from jaxsylv.data import Record, find_good, mark_intact, mode_basis
from jaxsylv.linalg import AnyArray
from jaxsylv.screening import delay_inputs

from .._blocks import level_before
from .._estimate import Scales

# The most entries in one experiment's Jacobian. A longer experiment is cut, and each part has its own initial state.
_MOST_ENTRIES = 2e7

# The `modes` whose signals are polynomial trends of degree 3, and of degree 1.
CUBIC, RAMP = (tuple(map(tuple, (np.eye(size) + np.eye(size, k=-1)).tolist())) for size in (4, 2))


@dataclasses.dataclass(frozen=True)
class Choices:
    """Everything about a fit that sets an array's shape.

    Attributes:
        delay: Per input, the samples of dead time.
        feedthrough: Per input, whether it may act on the outputs within the same sample.
        criterion: `"prediction"` or `"simulation"`; see `linearise`.
        noise_order: The lags of the autoregression that models the disturbance.
        observer: Whether the measured outputs also drive the model, which keeps the predictor of an unstable plant
            stable.
        at_rest: Whether each experiment starts in equilibrium, and not in a state that has to be fitted.
        offsets: Whether each experiment has unknown constant offsets.
        modes: If it also holds unknown signals of an exosystem, the rows of a matrix that generates them all.
        integrator: If not 0, the model is driven by the sum of the single input's past, times this.
    """

    delay: tuple[int, ...]
    feedthrough: tuple[bool, ...]
    criterion: str = "prediction"
    noise_order: int = 0
    observer: bool = False
    at_rest: bool = False
    offsets: bool = True
    modes: tuple[tuple[float, ...], ...] = ()
    integrator: float = 0.0

    @property
    def name(self) -> str:
        """The criterion, as a user would call it: with no model of the disturbance, to predict is to simulate."""
        return self.criterion if self.noise_order or self.observer else "simulation"

    def but(self, **changes: Any) -> "Choices":
        """A copy with some choices changed."""
        return dataclasses.replace(self, **changes)


class Experiment(NamedTuple):
    """Delayed inputs and outputs, less their `centre` and in standard units; and which samples are `good`.

    Attributes:
        hidden: A basis of the signals of `Choices.modes`, if there are any.
    """

    u: Float[AnyArray, "inputs time"]
    y: Float[AnyArray, "outputs time"]
    good: Any
    centre: tuple[Float[AnyArray, " inputs"], Float[AnyArray, " outputs"]]
    hidden: Float[AnyArray, "modes time"] | None


class Anchor(NamedTuple):
    """A frequency response that holds a fit of the simulation error where a disturbance would lead it astray."""

    nodes: Complex[AnyArray, " nodes"]
    response: Complex[AnyArray, "outputs nodes inputs"]
    weights: Float[AnyArray, "outputs nodes inputs"]


# Not an Equinox module, whose attributes and methods are so slow to reach that they took a quarter of a small fit.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The experiments, the choices, and in standard units any known steady-state gain and any anchor."""

    experiments: tuple[Experiment, ...]
    choices: Choices = dataclasses.field(metadata={"static": True})
    dc_gain: Float[AnyArray, "outputs inputs"] | None = None
    anchor: Anchor | None = None

    def but(self, **changes: Any) -> "Problem":
        """The same experiments, with some choices changed. Those that shape the experiments must stay."""
        return replace(self, choices=self.choices.but(**changes))

    def usable(self, experiment: Experiment) -> Any:
        """Which errors count, from sample `noise_order` on: those whose whitening filter meets no bad sample."""
        order = self.choices.noise_order
        return mark_intact(experiment.good, order)[order:] if order else experiment.good

    @property
    def rows(self) -> Any:
        """How many errors count."""
        return sum(self.usable(each).sum() for each in self.experiments)

    @property
    def longest(self) -> int:
        """The samples of the longest experiment."""
        return int(max(each.good.size for each in self.experiments))

    def sees_settle(self, radius: float) -> bool:
        """Whether a mode of this radius comes to rest well within that experiment."""
        return radius < 1 - 3 / self.longest


def pose_problem(
    records: Sequence[Record], units: Scales, choices: Choices, order: int, skipped: int | None = None
) -> Problem:
    """The problem of fitting this order to records of inputs and outputs, which may be traced.

    The first samples answer inputs from before the record, so they are `skipped`: by default, the longest dead time.
    """
    inputs, outputs = len(units.u), len(units.y)
    longest = max(int(_MOST_ENTRIES / (outputs * (order + 1) * (inputs + 2 * outputs))), 2000)
    skipped, experiments = 0 if choices.at_rest else skipped or max(choices.delay), []
    for record in records:
        u = delay_inputs(record.u, choices.delay, record.input_before) / units.u
        y, good, before = cast(AnyArray, record.y) / units.y, find_good(record), level_before(record) / units.u
        if choices.integrator:
            u, before = integrate_input(u, before, choices) * choices.integrator, 0 * before
        count = record.samples - skipped
        parts = 0 if count <= choices.noise_order + order else 1 if choices.at_rest else -(-count // longest)
        edges = np.linspace(skipped, record.samples, parts + 1).astype(int)
        experiments += [_centre(u[rows], y[rows], good[rows], before, choices) for rows in map(slice, edges, edges[1:])]
    if not experiments:
        raise DataError(f"Too few samples: none is left after a dead time of {skipped} and order {order}. Record more.")
    return Problem(tuple(experiments), choices)


def integrate_input(u: AnyArray, before: AnyArray, choices: Choices) -> AnyArray:
    """The sum of an input's past, about its level at rest or else its mean."""
    u = u - (before if choices.at_rest else u.mean(axis=0)) * choices.offsets
    return u.cumsum(axis=0) - u


def _centre(u: AnyArray, y: AnyArray, good: Any, before: AnyArray, choices: Choices) -> Experiment:
    centre = (before, y[0]) if choices.at_rest else (u.mean(axis=0), y.mean(axis=0))
    of_u, of_y = (each * choices.offsets for each in centre)
    hidden = mode_basis(np.array(choices.modes), len(u)).T.astype(u.dtype) if choices.modes else None
    return Experiment((u - of_u).T.copy(), (y - of_y).T.copy(), good, (of_u, of_y), hidden)
