"""The penalised likelihood under which all models compete, and the test of what a fit leaves.

For each output, with `N` readings and a model of `k` parameters,

    score = N log(variance of the whitened errors) + k · charge(N) + readings set aside

The errors are whitened by the disturbance model that scores best, whose parameters count too. A reading that is set
aside costs what a parameter to fit it exactly would by Akaike's rule. The score is in units of χ², so a model that
scores `d` more than another is `exp(−d / 2)` times as probable.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsylv.core import namespace
from jaxsylv.linalg import AnyArray, solve_upper
from jaxsylv.screening import chance_limit, factor_columns
from jaxsylv.systems import fade, shift

# A test is presumed to start at rest and to have no drift, so a parameter that undoes either is charged twice.
NUISANCE = 2
# A model is decisively the better if it would still be so with this many more parameters to pay for.
DECISIVE = 6
_MOST_LAGS, _FADES = 4, np.array([0.0, 0.5, 0.8, 0.93, 0.98])
_RECENT, _FIRST_WEIGHT = 12, 0.2


def charge_parameter(readings: int) -> float:
    """The χ² that a parameter has to earn: `log N`, as in Schwarz's criterion, with `N` taken as 200 at least.

    In a very long log every trifle is significant, so it must also take a thousandth off the errors' size.
    """
    return max(float(np.log(max(readings, 200))), readings / 500)


def charge_start(running: bool) -> float:
    """The parameters that each initial state counts for. In the log of a plant that is `running`, one is expected."""
    return 1 / 3 if running else NUISANCE


def penalise(variance: float, readings: int, parameters: float, set_aside: int) -> float:
    """The score. The readings that count stand for all, and so does what a parameter gains on them by chance.

    That gain grows as the parameters use up a short log's readings, as in Hurvich and Tsai's correction.
    """
    charge = charge_parameter(readings) * readings / max(readings - set_aside - parameters - 1, 1)
    return float(readings * np.log(variance) + parameters * charge + set_aside)


def least_error(block: int, dtype: Any) -> float:
    """The size of white error, in standard units, that no fit is to chase: that of rounding, or of block means."""
    return 1e-3 * (1 - 1 / block) + max(1e-6, 30 * float(np.finfo(dtype).eps))


def _weigh_rows(count: int, at_rest: bool) -> np.ndarray:
    return np.where((np.arange(count) == 0) & (not at_rest), _FIRST_WEIGHT, 1.0)


class Disturbance(NamedTuple):
    """Errors `v` with `(1 − Σ lags[i] q⁻ⁱ⁻¹) v = (1 − fading q⁻¹) e`, for white `e`.

    One lag and a `fading` near 1 make a slow load, or a random walk, under white sensor noise. Either may be empty.
    """

    lags: Float[AnyArray, " lags"]
    fading: Float[AnyArray, " none_or_one"]

    @classmethod
    def white(cls) -> "Disturbance":
        """No disturbance but white noise."""
        return cls(np.zeros(0), np.zeros(0))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.lags) + len(self.fading)

    @property
    def is_sound(self) -> Any:
        """Whether a `fading` is stable, and belongs to a slow load.

        One that lacked the low frequencies could mimic the errors of any fit, which has taken those out.
        """
        return ((self.fading >= 0) & (self.fading < 1) & (self.fading < self.lags.sum())).all()

    def smooth(self, signals: Float[AnyArray, "runs time"]) -> Float[AnyArray, "runs time"]:
        """`signals / (1 − fading q⁻¹)`."""
        return fade(signals, self.fading[0]) if len(self.fading) else signals

    def whiten(self, signals: Float[AnyArray, "runs time"]) -> Float[AnyArray, "runs time"]:
        """The filter from `v` to `e`, started from rest."""
        predicted = (weight * shift(signals, lag + 1) for lag, weight in enumerate(self.lags))
        return self.smooth(signals - sum(predicted)) if self.size else signals

    def discount(self, white: Float[AnyArray, "... time"], at_rest: bool) -> Float[AnyArray, "... time"]:
        """Whitened signals, with little weight on their first sample unless the disturbance starts `at_rest`.

        That sample has no past to be predicted from, so it holds the whole disturbance and not only its innovation.
        """
        return white if at_rest or not self.size else white * _weigh_rows(white.shape[-1], False).astype(white.dtype)

    def differentiate(self, errors: AnyArray, white: AnyArray) -> Float[AnyArray, "parameters time"]:
        """Minus the derivative of the `white` version of `errors`."""
        rows = [shift(errors, lag + 1) for lag in range(len(self.lags))] + [-shift(white, 1)] * len(self.fading)
        return self.smooth(namespace(errors).stack(rows)) if rows else errors[None][:0]


def make_floor(size: float, readings: Any, dtype: Any) -> AnyArray:
    """A pulse that any filter gives the energy which it would give to `readings` of white noise of this size."""
    return np.eye(1, 64, dtype=dtype)[0] * (size * readings**0.5).astype(dtype)


def choose_disturbance(
    errors: Sequence[np.ndarray], floor: float, at_rest: bool = True, lags: int = _MOST_LAGS
) -> tuple[Disturbance, float]:
    """The disturbance model that scores best on each experiment's errors, and the variance that it leaves."""
    readings = sum(map(len, errors))
    most = min(lags, readings // 30)
    errors = [*errors, make_floor(floor, np.float64(readings), float)]
    white = Disturbance.white(), sum(each @ each for each in errors) / readings
    if not most:
        return white
    R = _factor_lags(errors, most, [at_rest] * (len(errors) - 1) + [True])
    variances = np.cumsum(R[:, :0:-1, -1] ** 2, axis=1)[:, ::-1] / readings
    scores = readings * np.log(variances) + charge_parameter(readings) * (
        np.arange(1, most + 1) + (_FADES > 0)[:, None]
    )
    for pole, last in zip(*np.unravel_index(np.argsort(scores, axis=None), scores.shape), strict=True):
        if not scores[pole, last] < penalise(white[1], readings, 0, 0):
            break
        weights = solve_upper(R[pole, : last + 1, : last + 1], R[pole, : last + 1, -1])
        if (found := Disturbance(weights, _FADES[pole : pole + (pole > 0)])).is_sound:
            return found, variances[pole, last]
    return white


def _factor_lags(errors: Sequence[np.ndarray], most: int, at_rest: Sequence[bool]) -> np.ndarray:
    """For each fading, the triangular factor of the smoothed errors at lags 1 to `most`, and then at lag 0."""
    gram = np.zeros((len(_FADES), most + 1, most + 1))
    for each, rests in zip(errors, at_rest, strict=True):
        smooth = np.vstack([fade(np.r_[np.zeros(most), each][None], pole) for pole in _FADES])
        lagged = np.stack([smooth[:, most - lag : most - lag + len(each)] for lag in (*range(1, most + 1), 0)], axis=1)
        lagged *= _weigh_rows(len(each), rests)
        gram += lagged @ lagged.mT
    return np.linalg.cholesky(gram * (1 + 1e-13 * np.eye(most + 1)) + 1e-300 * np.eye(most + 1)).mT


def score_errors(errors: Sequence[np.ndarray], readings: int, parameters: float, floor: float, at_rest: bool) -> float:
    """The score of any model for one output, from each experiment's errors about their mean."""
    disturbance = choose_disturbance(errors, floor, at_rest)[0]
    # The offset is fitted to the whitened errors, as a process model's is.
    pairs = [disturbance.discount(disturbance.whiten(np.vstack([each, 0 * each + 1])), at_rest) for each in errors]
    centred = [each - white @ one / (one @ one) for each, (white, one) in zip(errors, pairs, strict=True)]
    disturbance, variance = choose_disturbance(centred, floor, at_rest)
    return penalise(variance, readings, parameters + disturbance.size, readings - sum(map(len, errors)))


def measure_correlation_time(errors: np.ndarray) -> float:
    """The samples per independent one of `(outputs, time)` errors: their autocorrelation, up to its first zero."""
    power = np.abs(np.fft.rfft(errors, 2 * errors.shape[1])) ** 2
    correlation = np.fft.irfft(power)[:, : max(errors.shape[1] // 4, 1)]
    correlation = correlation / np.maximum(correlation[:, :1], 1e-300)
    return max(float(np.mean([2 * each[: np.argmax(np.r_[each, -1] < 0)].sum() - 1 for each in correlation])), 1.0)


@dataclasses.dataclass(frozen=True)
class Residuals:
    """What is left in the whitened errors, which for a true model are white and unrelated to past inputs.

    Attributes:
        colour: Their correlation time.
        misfit: The χ² by which the inputs' past explains them beyond chance; 0 unless that is significant.
    """

    colour: float
    misfit: float

    def widening(self, parameters: int) -> float:
        """What to multiply the covariance by, for plausible plants to be as far from the model as the errors show."""
        return self.colour + self.misfit / parameters


def list_past(u: np.ndarray) -> np.ndarray:
    """The past of `(inputs, time)` signals, as errors are tested against it: recent samples, and fading averages."""
    recent = [u[:, :1] + shift(u - u[:, :1], lag) for lag in range(1, _RECENT + 1)]
    return np.vstack([*recent, *(shift(fade(u, np.exp(-1 / time)), 1) / time for time in (4, 16, 64, 256))])


def examine_errors(errors: np.ndarray, past: np.ndarray) -> Residuals:
    """Test whitened errors of unit variance, `(outputs, time)`, against the inputs' past."""
    past = past[: errors.shape[1] // 4]
    colour, freedom = measure_correlation_time(errors), len(past) * len(errors)
    explained = float(np.sum(factor_columns(past.T, errors.T)[: len(past), len(past) :] ** 2)) if freedom else 0.0
    significant = explained > colour * chance_limit(max(freedom, 1), 1e-3)
    return Residuals(colour, explained - colour * freedom if significant else 0.0)
