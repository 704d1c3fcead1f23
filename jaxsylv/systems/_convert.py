"""State-space matrices to and from python-control, SciPy and continuous time."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import NO_DT, DesignError, InputError, JaxsylvWarning, as_choice, as_positive, as_real

from ._realise import Arrays, realise


def _python_control() -> Any:
    try:
        import control
    except ImportError:
        raise InputError("This needs python-control. Install it with: pip install control") from None
    return control


def to_control(matrices: Arrays, dt: float, inputs: Sequence[str], outputs: Sequence[str]) -> Any:
    """A python-control system. It reserves the dot for subsystems, so a dot in a name becomes `_`."""
    return _python_control().ss(*matrices, dt, inputs=_label(inputs), outputs=_label(outputs))


def _label(names: Sequence[str]) -> list[str]:
    """Distinct names without dots. A name that is allowed is kept; one that would then be taken gets a further `_`."""
    labels: list[str] = []
    for name in names:
        label = name.replace(".", "_")
        while label in labels or (label != name and label in names):
            label += "_"
        labels.append(label)
    return labels


def to_scipy(matrices: Arrays, dt: float | None, inputs: Sequence[str], outputs: Sequence[str]) -> Any:
    """A SciPy system, continuous if `dt` is `None`."""
    import scipy.signal

    system = scipy.signal.StateSpace(*matrices, **({} if dt is None else {"dt": dt}))
    system.input_names, system.output_names = tuple(inputs), tuple(outputs)
    return system


def from_control(system: Any, dt: float | None) -> dict[str, Any]:
    """The arguments of `StateSpace` for a python-control system."""
    control = _python_control()
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError(f"Expected a python-control StateSpace or TransferFunction, not {type(system).__name__}.")
    names = {"input_names": system.input_labels, "output_names": system.output_labels}
    is_fraction = isinstance(system, control.TransferFunction)
    matrices = realise(system.num, system.den) if is_fraction else _take_matrices(system)
    if system.dt is None and len(matrices[0]):
        warnings.warn(
            "The system has dt=None, which python-control simulates in discrete time, so it is taken as discrete. If "
            "it is continuous, build it with dt=0.",
            JaxsylvWarning,
            stacklevel=3,
        )
    return _sampled(matrices, True if system.dt is None else system.dt, dt) | names


def _take_matrices(system: Any) -> Arrays:
    A, B, C, D = (as_real(matrix, "The system", float) for matrix in (system.A, system.B, system.C, system.D))
    if A.shape == (1, 1) and not (A.any() or B.any() or C.any()):  # SciPy gives a static gain one idle state.
        return A[:0, :0], B[:0], C[:, :0], D
    return A, B, C, D


def from_scipy(system: Any, dt: float | None) -> dict[str, Any]:
    """The arguments of `StateSpace` for a SciPy system."""
    import scipy.signal

    if not isinstance(system, scipy.signal.lti | scipy.signal.dlti):
        raise InputError(f"Expected a scipy.signal lti or dlti system, not {type(system).__name__}.")
    names = {name: getattr(system, name, None) for name in ("input_names", "output_names")}
    if isinstance(system, scipy.signal.StateSpace):
        return _sampled(_take_matrices(system), system.dt, dt) | names
    # SciPy's own conversions drop leading coefficients under 1e-14, which a slow plant's zeros have.
    if isinstance(system, scipy.signal.TransferFunction):
        numerators, denominator = system.num, system.den
    else:
        numerators, denominator = scipy.signal.zpk2tf(system.zeros, system.poles, system.gain)
    rows = [[row] for row in np.atleast_2d(numerators)]
    return _sampled(realise(rows, [[denominator]] * len(rows)), system.dt, dt) | names


def _sampled(matrices: Arrays, own: float | bool | None, dt: float | None) -> dict[str, Any]:
    """A system's `own` sample time is a number, `True` if it is discrete with none, or else false."""
    A, B, C, D = matrices
    if not own:
        A, B = hold(A, B, as_positive(dt, "dt")) if dt else (A, B)
        dt = dt or 0.0
    elif own is not True:
        if dt is not None and not np.isclose(dt, own, rtol=1e-9, atol=0):
            raise InputError(f"The system is already sampled at dt={own}, not {dt}. Leave dt out.")
        dt = own
    return {"A": A, "B": B, "C": C, "D": D, "dt": NO_DT if dt is None else dt}


def hold(A: np.ndarray, B: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Zero-order hold: the top block row of `expm([[A, B], [0, 0]] dt)`."""
    import scipy.linalg

    states, inputs = B.shape
    sampled = scipy.linalg.expm(np.vstack([np.hstack([A, B]), np.zeros((inputs, states + inputs))]) * dt)
    return sampled[:states, :states], sampled[:states, states:]


def to_continuous(matrices: Arrays, dt: float, between: str) -> Arrays:
    """The continuous system that samples to this one, if the input is held (`zoh`) or interpolated (`foh`)."""
    as_choice(between, "hold", ("zoh", "foh"))
    A, B, C, D = undo_hold(matrices, dt)
    if between == "zoh" or not len(A):
        return A, B, C, D
    # With Φ = expm(A dt) and M = ∫₀^dt expm(A t) dt, a linear input gives x⁺ = Φ x + M B u + R B (u⁺ − u), where
    # R = ∫₀^dt expm(A t) (1 − t/dt) dt. The causal form has the state x − R B u, and so B_d = M² B / dt and
    # D_d = D + C R B. Undoing a hold gave M⁻¹ B_d.
    states = len(A)
    chain = np.block([[A, np.eye(states)], [np.zeros((states, 2 * states))]])
    integrals = hold(chain, np.eye(2 * states, states, -states), dt)
    M, R = integrals[0][:states, states:], integrals[1][:states] / dt
    B = dt * np.linalg.solve(M, B)
    return A, B, C, D - C @ R @ B


def undo_hold(matrices: Arrays, dt: float) -> Arrays:
    """The inverse of `hold`, by the principal matrix logarithm."""
    import scipy.linalg

    A, B, C, D = (matrix.astype(float) for matrix in matrices)
    states, inputs = B.shape
    advice = "Keep the discrete model, or reduce to another order."
    for pole in np.linalg.eigvals(A):
        if pole.real <= 1e-12 and abs(pole.imag) <= 1e-12:
            raise DesignError(
                f"The pole at z = {pole.real:.4g} is zero or negative, so no real continuous-time system of this "
                f"order samples to this one. {advice}"
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's own accuracy estimate; the round trip below is the test.
        rates = scipy.linalg.logm(np.vstack([np.hstack([A, B]), np.eye(inputs, states + inputs, states)])).real / dt
    continuous = rates[:states, :states], rates[:states, states:]
    for got, wanted in zip(hold(*continuous, dt), (A, B), strict=True):
        if not np.linalg.norm(got - wanted) <= 1e-7 * np.linalg.norm(wanted):
            raise DesignError(f"Poles near zero or the negative axis make the conversion inaccurate. {advice}")
    return *continuous, C, D
