"""What the designs return."""

from typing import Any, Self, TypeVar

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float

from jaxsylv.core import InputError, Status, first_failure, is_traced, namespace, nan_unless, portable, replace
from jaxsylv.data import Layout, Record, Records, as_records, growth_floor, mode_basis
from jaxsylv.linalg import Matrix
from jaxsylv.systems import Matrices, StateSpace, unchecked_system

from ._forwarding import Stage
from ._procedure import Refittable
from .robustness._margins import Margins, measure_feedback


class StateDefinition(eqx.Module):
    """How to rebuild a design's state from a record: its columns of the data matrix, then the internal model's.

    `labels` is a record without signals, which carries the names and the sample time. `measured` lists the inputs
    that the controller reads and cannot move.
    """

    labels: Record

    layout: Layout = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)
    modes: Any
    Phi: Any = None
    Psi: Any = None
    measured: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def driven(self) -> np.ndarray:
        """The inputs that the controller moves."""
        return np.setdiff1d(np.arange(self.layout.inputs), self.measured)

    @property
    def input_order(self) -> np.ndarray:
        """The inputs as the design's plant has them: the driven ones, and then the measured ones."""
        return np.r_[self.driven, self.measured].astype(int)


def strip_signals(record: Record) -> Record:
    """See `StateDefinition`."""
    return replace(record, u=None, y=None, x=None, input_before=None)


class Design(Refittable):
    """A controller, and the evidence for it.

    Attributes:
        controller: Its output is `u`.
        plant: The plant as the data has it, on the state that is fed back.
        closed_loop: The state matrix of that plant and any internal model under the controller, and beside it that of
            any feedforward.
        certified: Whether every plant that the data and `noise_bound` leave possible is provably stabilised.
        margin: The certificate's margin, if there was a bound.
        sensitivity: The loop gain through the data's estimated error. Well under 1 is safe; it is not a proof.
        residual: The worst one-step residual, relative to that signal's size.
        stages: The steps of forwarding. A certified gain is found jointly, and has none.
    """

    controller: StateSpace
    plant: StateSpace
    closed_loop: Matrix
    certified: Bool[Array, ""]
    margin: Float[Array, ""] | None
    sensitivity: Float[Array, ""]
    residual: Float[Array, ""]
    noisy: Bool[Array, ""] = eqx.field(repr=False)
    stages: tuple[Stage, ...] = eqx.field(repr=False)
    recipe: StateDefinition = eqx.field(repr=False)

    @property
    def measures(self) -> str:
        """What the controller's input is, as `close_loop` names it: `"x"`, `"e"`, `"xe"` or `"xw"`."""
        return "x"

    @property
    def margins(self) -> Margins:
        """The margins on `plant`, computed when read.

        The loop is broken at the plant's input if states are fed back, and otherwise at the errors.
        """
        controls = len(self.controller.output_names)
        driven = replace(self.plant, B=self.plant.B[..., :controls], D=self.plant.D[..., :controls])
        return measure_feedback(driven, self.controller, self.measures)

    def poles(self) -> np.ndarray:
        """The predicted poles of the closed loop."""
        return np.linalg.eigvals(np.asarray(self.closed_loop))

    def q_matrices(self, record: Records) -> tuple[np.ndarray, ...]:
        """The paper's `Q` for each stage, `(transitions, size)`, from the record that the design was made from.

        With `Z` a stage's state and `V` its input, `[[Z₋Q, Z₊Q], [·, Z₋Q]] ≻ 0`, `𝒲 Q = 0`, and its gain is
        `V₋ Q (Z₋ Q)⁻¹`. The internal model starts at zero in each experiment.
        """
        if not self.stages or not self.ok or self.recipe.measured:
            raise InputError(
                "Only a design that is ok, with no noise bound or measured inputs, has the paper's Q matrices."
            )
        state, following, u, hidden, weights = _trajectories(self.recipe, record)
        found, K = [], np.zeros((u.shape[1], 0))
        for upsilon, gain in ((np.asarray(each) for each in stage) for stage in self.stages):
            start, size = K.shape[1], gain.shape[1]
            earlier, own = state[:, :start], state[:, start : start + size]
            data = np.hstack([own - earlier @ upsilon.T, u - earlier @ K.T, hidden]) * weights
            wanted = np.vstack([np.eye(size), gain, np.zeros((hidden.shape[1], size))])
            norms = np.linalg.norm(data, axis=0) + 1e-300
            G = weights * np.linalg.lstsq((data / norms).T, wanted / norms[:, None], rcond=None)[0]
            K = np.hstack([K - gain @ upsilon, gain])
            loop = (following[:, start : start + size] - following[:, :start] @ upsilon.T).T @ G
            found.append(G @ scipy.linalg.solve_discrete_lyapunov(loop, np.eye(size)))
        return tuple(found)


def _trajectories(recipe: StateDefinition, record: Records) -> tuple[np.ndarray, ...]:
    """A row per transition of the state, the next state, the input, the exosystem's signals, and the row's weight."""
    layout, modes, parts, bases = recipe.layout, np.asarray(recipe.modes, float), [], []
    experiments = [layout.signals(each, np).astype(float) for each in as_records(record) if layout.rows(each)]
    floor = growth_floor(experiments, layout.inputs)
    channel, delay = (index[np.array(recipe.columns)] for index in layout.columns)
    for signals in experiments:
        rows = np.arange(len(signals) - layout.history)
        state = signals[np.arange(layout.history, len(signals) + 1)[:, None] - delay, channel]
        now = signals[rows + (0 if layout.states else layout.lag)]
        if recipe.Phi is not None:
            internal = [np.zeros(len(recipe.Phi))]
            for error in now[:, -layout.outputs :]:
                internal.append(np.asarray(recipe.Phi) @ internal[-1] + np.asarray(recipe.Psi) @ error)
            state = np.hstack([state, internal])
        parts.append((state[:-1], state[1:], now[:, : layout.inputs], layout.gather(signals, rows, floor)[1][:, None]))
        bases.append(mode_basis(modes, len(rows)))
    state, following, u, weights = (np.vstack(each) for each in zip(*parts, strict=True))
    return state, following, u, scipy.linalg.block_diag(*bases), weights


class StateFeedback(Design):
    """A stabilising gain: `u = gain @ x`."""

    gain: Float[Array, "inputs states"]


def build_static(gain: Matrix, dt: float, inputs: tuple[str, ...], outputs: tuple[str, ...]) -> StateSpace:
    """A gain as a system without states, from inside a kernel."""
    return unchecked_system(Matrices(gain[:0, :0], gain[:0], gain[:, :0], gain), dt, inputs, outputs)


def build_state_feedback(A: Matrix, B: Matrix, K: Matrix, scale: Array, recipe: StateDefinition) -> dict[str, Any]:
    """The systems of a `StateFeedback` in the user's units, from a plant and a gain in those of `scale`."""
    xp, labels, (states, inputs) = namespace(A, K), recipe.labels, B.shape
    of_u, of_x = xp.split(scale, [inputs])
    A, B, gain = A * of_x[:, None] / of_x, B * of_x[:, None] / of_u, K * of_u[:, None] / of_x
    plant = Matrices(A, B, xp.eye(states, dtype=A.dtype), xp.zeros_like(B))
    return {
        "controller": build_static(gain, labels.dt, labels.state_names, labels.input_names),
        "plant": unchecked_system(plant, labels.dt, labels.input_names, labels.state_names),
        "closed_loop": A + B @ gain,
        "recipe": recipe,
        "gain": gain,
    }


def rescale_system(system: Matrices, of_state: Array, of_input: Array, of_output: Array) -> Matrices:
    """A system in scaled units, back in the user's."""
    A, B, C, D = system.scaled(of_output, 1 / of_input)
    return Matrices(A * of_state[:, None] / of_state, B * of_state[:, None], C / of_state, D)


class Regulator(Design):
    """A dynamic regulator. The controller's input is `[x; e]` if the record has states, else `e`; then any `measured`.

    Attributes:
        lag: For error feedback, how many past samples the controller keeps of the inputs, and then of each error.
        measured: The names of the measured disturbances. They are the last inputs of the controller and of `plant`.
    """

    lag: tuple[int, ...] | None = eqx.field(static=True)
    measured: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    @property
    def measures(self) -> str:
        """`"e"`, or `"xe"` if the record has states."""
        return "e" if self.controller.input_names == self.plant.output_names else "xe"


class DecouplingRegulator(Regulator):
    """A regulator with feedforward from measured disturbances. The controller's input is `[x; e; measured]`.

    Attributes:
        decoupled: For each disturbance, whether the feedforward keeps it out of the errors exactly.
        disturbance_left: For each, the size of the error that it still causes, as a share of that without feedforward.
    """

    decoupled: Bool[Array, " measured"]
    disturbance_left: Float[Array, " measured"]

    @property
    def measured_point(self) -> np.ndarray:
        """Zero: like the states, the measured disturbances enter the controller as they are logged."""
        return np.zeros(len(self.measured), self.closed_loop.dtype)


class StaticRegulator(Design):
    """A static regulator: `u = state_gain @ x + exo_gain @ ω`. The controller's input is `[x; ω]`.

    Attributes:
        Pi, Gamma: The solution of the regulator equations: the steady state is `x = Pi @ ω`, `u = Gamma @ ω`.
        S: The exosystem, as given or as the data has it.
    """

    state_gain: Float[Array, "inputs states"]
    exo_gain: Float[Array, "inputs exo"]
    Pi: Float[Array, "states exo"]
    Gamma: Float[Array, "inputs exo"]
    S: Float[Array, "exo exo"]

    @property
    def measures(self) -> str:
        """`"xw"`: the states, then the exosystem's."""
        return "xw"

    def refit(self, record: Records, omega: Any = None, *, throw: bool = True) -> Self:
        """As for any design, with the new record's `omega`. `S` is learnt again unless it was given."""
        if omega is None:
            raise InputError("A static regulator needs the exosystem's state too: call refit(record, omega).")
        assert self.procedure is not None
        omega = [omega] if isinstance(record, Record) else list(omega)
        return self.procedure.run(self.procedure.check(record), throw, omega=omega)


D = TypeVar("D", bound=Design)
# What a failed design keeps, since it explains the failure.
_DIAGNOSTICS = ("margin", "sensitivity", "residual", "recipe", "pole_error", "unreachable")


def fail_if_unexplained(design: D, unexplained: Any, code: Status) -> D:
    """`design`, failed with `code` if the data is unexplained, and with NaN for its answers if it failed at all."""
    if not is_traced(design, unexplained) and design.ok and not unexplained:
        return design
    return _masked(design, unexplained, int(code))


@portable
def _masked(design: D, unexplained: Array, code: int) -> D:
    sound_data = (design.status != Status.NOT_FINITE) & (design.status != Status.NOT_EXCITED)
    status = first_failure((unexplained & sound_data, code), (design.status != Status.OK, design.status))
    kept = {name: getattr(design, name) for name in _DIAGNOSTICS if hasattr(design, name)}
    claims = {name: getattr(design, name, None) for name in ("certified", "decoupled")}
    kept |= {name: claim & (status == Status.OK) for name, claim in claims.items() if claim is not None}
    return replace(nan_unless(status == Status.OK, design), status=status, **kept)


def warn_if_uncertified(design: D, warnings: tuple[str, ...] = ()) -> D:
    """`design` with these warnings, and one more if it is from noisy data and has no certificate."""
    if not is_traced(design) and design.ok and design.noisy and not design.certified:
        risk = "The estimated error is large enough to destabilise the loop. " if design.sensitivity >= 1 else ""
        warnings += (
            f"The record is noisy (residual {float(design.residual):.2g}), and this "
            "design has no certificate: it is stable "
            f"for the estimated plant only. {risk}A design with a noise bound can be certified.",
        )
    return replace(design, warnings=warnings)


def explain_excitation(design: Design, records: Any, layout: Layout) -> str:
    """If the inputs are rich and the data still is not, the likely reasons."""
    if int(design.status) != Status.NOT_EXCITED or not layout.states:
        return ""
    x = np.vstack([np.asarray(each.x) - np.asarray(each.x).mean(axis=0) for each in records])
    u = np.vstack([np.asarray(each.u) - np.asarray(each.u).mean(axis=0) for each in records])
    blown = np.isfinite(growth_floor([layout.signals(each, np) for each in records], layout.inputs)).any()
    if blown or len(x) <= x.shape[1] or not u.any():
        return ""
    values = np.linalg.svd(x / (np.abs(x).max(axis=0) + 1e-300), compute_uv=False)
    if values[-1] > 1e-11 * values[0]:
        return ""
    return (
        "Some combination of the states hardly moves in this record. If the input "
        "is already rich, it cannot reach those "
        "states (they may be unstabilisable): start experiments from several initial states, or leave them out."
    )
