"""State-space matrices to and from python-control, SciPy and continuous time."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsylv.core import DesignError, InputError, as_positive

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _python_control() -> Any:
    try:
        import control
    except ImportError:
        raise InputError("This needs python-control. Install it with: pip install control") from None
    return control


def to_control(matrices: Arrays, dt: float, inputs: Sequence[str], outputs: Sequence[str]) -> Any:
    """A python-control system. It reserves the dot for subsystems, so a dot in a name becomes `_`."""
    inputs, outputs = ([name.replace(".", "_") for name in names] for names in (inputs, outputs))
    return _python_control().ss(*matrices, dt, inputs=inputs, outputs=outputs)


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
    return _sampled(control.ss(system), dt) | names


def from_scipy(system: Any, dt: float | None) -> dict[str, Any]:
    """The arguments of `StateSpace` for a SciPy system."""
    import scipy.signal

    if not isinstance(system, scipy.signal.lti | scipy.signal.dlti):
        raise InputError(f"Expected a scipy.signal lti or dlti system, not {type(system).__name__}.")
    names = {name: getattr(system, name, None) for name in ("input_names", "output_names")}
    return _sampled(system.to_ss(), dt) | names


def _sampled(system: Any, dt: float | None) -> dict[str, Any]:
    A, B, C, D = (np.asarray(matrix, float) for matrix in (system.A, system.B, system.C, system.D))
    if not system.dt:
        if dt is None:
            raise InputError("The system is in continuous time. Pass dt= to sample it with a zero-order hold.")
        A, B = hold(A, B, as_positive(dt, "dt"))
    elif system.dt is not True:
        if dt is not None and not np.isclose(dt, system.dt, rtol=1e-9, atol=0):
            raise InputError(f"The system is already sampled at dt={system.dt}, not {dt}. Leave dt out.")
        dt = system.dt
    return {"A": A, "B": B, "C": C, "D": D, "dt": 1.0 if dt is None else dt}


def hold(A: np.ndarray, B: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Zero-order hold: the top block row of `expm([[A, B], [0, 0]] dt)`."""
    import scipy.linalg

    states, inputs = B.shape
    sampled = scipy.linalg.expm(np.vstack([np.hstack([A, B]), np.zeros((inputs, states + inputs))]) * dt)
    return sampled[:states, :states], sampled[:states, states:]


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
                f"order has this zero-order hold. {advice}"
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's own accuracy estimate; the round trip below is the test.
        rates = scipy.linalg.logm(np.vstack([np.hstack([A, B]), np.eye(inputs, states + inputs, states)])).real / dt
    continuous = rates[:states, :states], rates[:states, states:]
    for got, wanted in zip(hold(*continuous, dt), (A, B), strict=True):
        if not np.linalg.norm(got - wanted) <= 1e-7 * np.linalg.norm(wanted):
            raise DesignError(f"Poles near zero or the negative axis make the conversion inaccurate. {advice}")
    return *continuous, C, D
