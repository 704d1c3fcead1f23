"""Statuses, and the exception that each failed one becomes in a concrete call."""

import enum


class JaxsylvError(Exception):
    """Base of every error that jaxsylv raises. The message names the cause and the next step."""


class InputError(JaxsylvError, ValueError):
    """An argument, a signal or a file cannot be used as given."""


class DataError(JaxsylvError):
    """The record is well formed, but does not hold the answer: too short, too poor, or at odds with a setting."""


class DesignError(JaxsylvError):
    """The model or controller asked for does not exist for this plant, or could not be verified."""


class JaxsylvWarning(UserWarning):
    """A result is usable, with a caveat. The same text is in the result's `warnings`."""


class Status(enum.IntEnum):
    """Why a result is, or is not, usable. Under a JAX transformation it is an integer array."""

    OK = 0
    NOT_FINITE = 1
    NOT_EXCITED = 2
    ON_A_POLE = 3
    UNDETERMINED = 4
    LAG_TOO_SHORT = 5
    BAD_POINTS = 6
    UNSTABLE_PLANT = 7
    NO_STABLE_MODEL = 8
    ILL_CONDITIONED = 9
    NOT_STABILISABLE = 10
    RESONANT = 11
    UNEXPLAINED = 12
    SPECTRA_OVERLAP = 13
    BOUND_CONTRADICTED = 14
    NO_CERTIFICATE = 15
    SOLVER_FAILED = 16
    TOO_SENSITIVE = 17
    BAD_POLES = 18
    UNREACHABLE = 19
    UNOBSERVABLE = 20
    ILL_CONDITIONED_POLES = 21

    @property
    def message(self) -> str:
        """The cause and the next step."""
        return _EXPLANATIONS[self][1]

    def error(self, detail: str = "") -> JaxsylvError:
        """The exception for this status, with the particulars of one call in front."""
        return _EXPLANATIONS[self][0](f"{detail} {self.message}".strip())


_EXPLANATIONS: dict[Status, tuple[type[JaxsylvError], str]] = {
    Status.OK: (JaxsylvError, "The result is usable."),
    Status.NOT_FINITE: (InputError, "The data or an argument holds NaN or infinity. Remove or repair those values."),
    Status.NOT_EXCITED: (
        DataError,
        "The input does not excite the plant enough to determine the answer: it is constant, has too few "
        "frequencies, repeats another input, or is pure feedback. Record again with a richer input, such as "
        "noise or a PRBS; under feedback, add such a dither to it.",
    ),
    Status.ON_A_POLE: (
        DataError,
        "A point (an eigenvalue of A1) lies on a pole of the plant, as far as the data can tell, so no solution "
        "exists there. Move the point.",
    ),
    Status.UNDETERMINED: (
        DataError,
        "The data does not determine the answer: its estimated error is too large. Inside the unit circle errors "
        "grow as |z|^-lag, so shorten the lag or move the point outwards; otherwise record more samples or "
        "excite the plant more strongly.",
    ),
    Status.LAG_TOO_SHORT: (
        DataError,
        "The lag is too short to explain this clean record, which a longer lag explains. Raise the lag, or leave "
        "it out to have it chosen.",
    ),
    Status.BAD_POINTS: (
        InputError,
        "Traced points cannot be repeated this often, or be used in this mix of real and complex values. Pass "
        "them as concrete values instead of as an argument of the transformed function.",
    ),
    Status.UNSTABLE_PLANT: (
        DataError,
        "The data says that the plant is unstable, so a stable model will not fit it. Pass stable=False to allow "
        "an unstable model, or stable=True to insist on a stable one.",
    ),
    Status.NO_STABLE_MODEL: (
        DesignError,
        "No stable model through these points was found with this gain. Move the points, use the fitted gain, "
        "or pass stable=False.",
    ),
    Status.ILL_CONDITIONED: (
        DesignError,
        "The model would not interpolate the moments to working accuracy: points are too close to each other or "
        "to the model's poles. Use fewer points or spread them out; list a point twice to match its slope.",
    ),
    Status.NOT_STABILISABLE: (
        DesignError,
        "The plant is not stabilisable at this decay rate: the inputs cannot move one of its unstable or slow "
        "modes, or move it too weakly for working precision. Ask for a slower decay, or add an actuator.",
    ),
    Status.RESONANT: (
        DesignError,
        "The plant has a zero at a frequency of the exosystem, so no input can cancel the error there. Take that "
        "frequency out of S, or change the actuators or the sensors.",
    ),
    Status.UNEXPLAINED: (
        DataError,
        "The states, the inputs and the exosystem S do not explain this clean record: what is left over is "
        "predictable, so it is not noise. Check the frequencies in S and the sample time, that x is the whole "
        "state, and that the stages of a cascade are in order.",
    ),
    Status.SPECTRA_OVERLAP: (
        DesignError,
        "The spectra overlap: a stage has a pole at a closed-loop pole of the stages before it, so the "
        "forwarding Sylvester equation is singular. Change the decay rate or the weights, which moves those poles.",
    ),
    Status.BOUND_CONTRADICTED: (
        DataError,
        "The data contradicts the noise bound: no plant explains the record with so little noise. Raise the bound.",
    ),
    Status.NO_CERTIFICATE: (
        DesignError,
        "No certificate was found: no gain could be shown to stabilise every plant consistent with the data and "
        "the noise bound. Record more samples or with a larger input, tighten the bound or ask for a slower decay; "
        "without a bound you get an uncertified design.",
    ),
    Status.TOO_SENSITIVE: (
        DesignError,
        "The plant can be stabilised, but the whole loop would be so sensitive that the errors in the data could "
        "destabilise it; a plant zero near a frequency of the exosystem does this. Ask for a slower decay, or record "
        "more or cleaner data.",
    ),
    Status.BAD_POLES: (
        InputError,
        "The poles must lie inside the unit circle and, with their conjugates, come to one for each state.",
    ),
    Status.UNREACHABLE: (
        DesignError,
        "A mode is unreachable, so no gain can move its pole. If it is stable, list it among the poles or ask for a "
        "decay rate instead; otherwise add an actuator.",
    ),
    Status.UNOBSERVABLE: (
        DesignError,
        "A mode is unobservable, so its error cannot be made to fall faster than the mode does. If it is stable, list "
        "it among the poles or ask for a slower decay; otherwise add a sensor.",
    ),
    Status.ILL_CONDITIONED_POLES: (
        DesignError,
        "These poles are ill conditioned: their eigenvectors are so nearly dependent that the noise or rounding in the "
        "data would spoil the design. Move the poles less far, spread them out (or repeat them exactly), or use more "
        "actuators or sensors, or cleaner data.",
    ),
    Status.SOLVER_FAILED: (
        DesignError,
        'The LMI solver returned no answer that passes verification. Try the "riccati" route, which finds the '
        "same optimum, or other weights.",
    ),
}
