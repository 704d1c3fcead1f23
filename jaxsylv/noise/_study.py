"""The tuned Monte Carlo path for moments."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxsylv.core import (
    InputError,
    PathLike,
    Status,
    deliver,
    first_failure,
    is_traced,
    is_transformed,
    kernel,
    known,
    nan_unless,
)
from jaxsylv.data import Layout, Record, Records, as_records, lagged_gram, regress_gram
from jaxsylv.linalg import power_of_two
from jaxsylv.sylvester import (
    Regression,
    RegressionSettings,
    as_points,
    compute_moments,
    count_moments,
    evaluate,
    explain,
    fit_predictor,
    lies_inside,
    pose_regression,
)
from jaxsylv.systems import StateSpace

from ._checkpoint import digest
from ._engine import Job, make_plan
from ._model import Noise, TrialSource, make_source
from ._monte_carlo import Trials, collect
from ._processes import failing_together

_PILOTS = 6
# The fast path is used if, on the pilot trials, it is this close to the QR path as a share of their spread.
_AGREEMENT = 1e-4
_PILOT_KEY = np.array([0x5EED, 0x5EED], np.uint32)


class NoiseStudy(Trials):
    """Moments under noise: `samples` has shape `(trials, points, outputs, inputs)`.

    Attributes:
        nominal: The moments of the record without added noise: exact for a clean record, and otherwise at the
            study's lag.
        fast: Whether the Gram-matrix path was used, and not QR.
    """

    points: Complex[Array, " points"]
    nominal: Complex[Array, "points outputs inputs"] | None
    lag: int | None = eqx.field(static=True)
    estimator: str = eqx.field(static=True)
    fast: bool = eqx.field(static=True)

    @property
    def bias(self) -> Complex[Array, "points outputs inputs"]:
        """`mean − nominal`."""
        if self.nominal is None:
            raise InputError("Under jit or vmap there are no nominal moments. Subtract your own from mean.")
        return self.mean - self.nominal

    @property
    def rms_error(self) -> Float[Array, "points outputs inputs"]:
        """The root-mean-square distance of the samples from `nominal`."""
        count = self.trials - self.failed
        return jnp.sqrt(jnp.abs(self.bias) ** 2 + self.std**2 * (count - 1) / count)


class _MomentJob(Job):
    points: Array
    readout: Array
    layout: Layout = eqx.field(static=True)
    offsets: bool = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    estimator: str = eqx.field(static=True)
    fast: bool = eqx.field(static=True)

    def __call__(self, key: Array, trials: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda trial: (self._by_gram if self.fast else self._by_qr)(key, trial))(trials)

    def _by_qr(self, key: Array, trial: Array) -> tuple[Array, Array]:
        records = tuple(each for each in self.source.draw(key, trial) if self.layout.rows(each))
        predictor = fit_predictor(records, self.layout, self.offsets)
        found = evaluate(predictor, np.int32(Status.OK), self.points, self.readout, self.depth, self.estimator)
        return found.values, found.status

    def _by_gram(self, key: Array, trial: Array) -> tuple[Array, Array]:
        layout, both = self.layout, zip(self.source.records, self.source.draw(key, trial), strict=True)
        pairs = [(layout.signals(clean), layout.signals(noisy)) for clean, noisy in both if layout.rows(clean)]
        centres = [lax.stop_gradient(clean.mean(axis=0)) * self.offsets for clean, _ in pairs]
        scale = power_of_two(jnp.max(jnp.abs(pairs[0][0] - centres[0]), axis=0))
        experiments = [(noisy - centre) * (1 / scale) for (_, noisy), centre in zip(pairs, centres, strict=True)]
        gram = sum(lagged_gram(each, layout, self.offsets) for each in experiments)
        values = compute_moments(regress_gram(gram, layout.regressors), layout, self.points, self.depth)
        readout = self.readout * scale[layout.inputs :]
        values = jnp.sum(readout[:, :, None] * values[:, None], axis=2) / scale[: layout.inputs]
        status = first_failure((~jnp.all(jnp.isfinite(values)), Status.UNDETERMINED))
        return nan_unless(status == Status.OK, values), status


@dataclasses.dataclass(frozen=True)
class _Pilot:
    """What a few trials, drawn from a fixed key, say about how to run the rest."""

    layout: Layout
    offsets: bool
    readout: Any
    fast: bool
    nominal: Any
    warnings: tuple[str, ...]
    clean: Regression | None = None

    def find_nominal(self, records: tuple[Record, ...], points: Any) -> Any:
        """The nominal moments, found again if they are being differentiated."""
        if self.clean is None or not is_traced(records, points):
            return self.nominal
        layout, offsets = self.clean.layout, self.clean.offsets
        predictor = fit_predictor(layout.require(records, offsets), layout, offsets)
        depth = count_moments(points)
        return evaluate(predictor, np.int32(Status.OK), points, self.clean.readout, depth, "least_squares").values


_pilots: collections.OrderedDict[Any, _Pilot] = collections.OrderedDict()


@failing_together()
def noise_study(
    record: Records,
    points: Any,
    *,
    noise: Noise,
    trials: int,
    key: Any,
    lag: int | None = None,
    estimator: str = "least_squares",
    fast: bool | None = None,
    plant: StateSpace | None = None,
    fresh_inputs: Any = False,
    keep_samples: bool = True,
    memory: float = 5e8,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> NoiseStudy:
    """The moments at `points` of many noisy copies of a record.

    It gives what `monte_carlo` of `moments` gives, trial for trial, many times faster. It can be differentiated with
    respect to the points, the record and the noise sizes.

    Args:
        lag: One lag for all trials. Chosen on noisy pilot trials when left out.
        estimator: As for `moments`. Only least squares has the fast path.
        fast: Whether to solve from Gram matrices. By default it does if pilot trials show that this agrees with QR, as
            it does unless the noise is tiny. A record or noise traced by `jit` or `vmap` allows no pilot, and gets QR.

    The other arguments are those of `monte_carlo`.
    """
    plan = make_plan(trials, key, memory, chunk, keep_samples, devices, checkpoint, progress)
    source = make_source(as_records(record, "noise_study"), noise, plant, fresh_inputs)
    points = as_points(points, source.records[0].u.dtype)
    if fast and estimator != "least_squares":
        raise InputError("Only the least-squares estimator has a fast path. Leave fast out.")
    pilot = _remembered_pilot(source, points, lag, estimator, fast)
    layout, dtype = pilot.layout, source.records[0].u.dtype
    job = _MomentJob(source, points, pilot.readout, layout, pilot.offsets, count_moments(points), estimator, pilot.fast)

    samples, width = sum(each.samples for each in source.records), len(layout.columns[0])
    entries = 4 * samples * (layout.inputs + layout.targets) + 3 * width**2 + 4 * len(points) * job.depth * width
    entries += 0 if pilot.fast else 4 * min(samples, max(2048, 4 * width)) * width
    sizes = plan.sizes(entries * dtype.itemsize, 256 if pilot.fast else 64, 8 if pilot.fast else 2)
    shapes = jax.ShapeDtypeStruct((len(points), len(pilot.readout), layout.inputs), points.dtype)
    lag = None if layout.states else layout.lag
    fields = collect(
        job,
        plan,
        is_transformed(job, plan.key),
        sizes,
        shapes,
        lambda: {"points": digest(points), "lag": lag, "estimator": estimator},
    )
    fields["warnings"] = pilot.warnings + fields.get("warnings", ())
    nominal = pilot.find_nominal(source.records, points)
    result = NoiseStudy(**fields, points=points, nominal=nominal, lag=lag, estimator=estimator, fast=pilot.fast)
    return deliver(result, throw=False, wrappers=1)


def _remembered_pilot(source: TrialSource, points: Any, lag: Any, estimator: str, fast: bool | None) -> _Pilot:
    """`_pilot`, which repeated studies of one record would otherwise spend more time on than on their trials."""
    values = known(source)
    if values is None:
        regression = pose_regression(source.records, RegressionSettings(lag, estimator))
        return _Pilot(regression.layout, regression.offsets, regression.readout, bool(fast), None, ())
    exact = known(points) is not None
    # Unknown points have stand-ins, since whether the fast path agrees depends on the data far more than on them.
    probes = np.asarray(known(points)) if exact else np.exp(1j * np.array([0.1, 1.0, 2.5])).astype(points.dtype)
    label = digest((values, probes)), jax.tree.structure(values), exact, repr(lag), repr(estimator), fast
    if label not in _pilots:
        with jax.core.eval_context():
            _pilots[label] = _pilot(values, probes, exact, lag, estimator, fast)
        while len(_pilots) > 32:
            _pilots.popitem(last=False)
    return _pilots[label]


def _pilot(source: TrialSource, points: Any, exact: bool, lag: Any, estimator: str, fast: bool | None) -> _Pilot:
    inside = lies_inside(points)
    # The lag that one trial suggests is itself noisy, so the middle one of several is taken.
    trials = (_draw(source, _PILOT_KEY, np.asarray(trial, np.uint32)) for trial in range(5 if lag is None else 1))
    regressions = sorted(
        (pose_regression(noisy, RegressionSettings(lag, estimator, screen=False, inside=inside)) for noisy in trials),
        key=lambda each: each.layout.lag,
    )
    regression = regressions[len(regressions) // 2]
    nominal, clean = None, None
    if exact:
        clean = pose_regression(source.records, RegressionSettings(screen=False, inside=inside))
        if clean.profile is not None and not clean.profile.clean:
            clean = pose_regression(source.records, RegressionSettings(regression.lag, screen=False))
        found = evaluate(*clean.fit(), points, clean.readout, count_moments(points), "least_squares")
        # Noise on the logged input would pass for excitation, and hide that no trial can have an answer.
        if int(found.status) in (Status.NOT_EXCITED, Status.ON_A_POLE) and not source.fresh_inputs:
            raise Status(int(found.status)).error(explain(clean, found))
        nominal = found.values
    if fast is None and estimator == "least_squares":
        jobs = (
            _MomentJob(
                source,
                points,
                regression.readout,
                regression.layout,
                regression.offsets,
                count_moments(points),
                estimator,
                each,
            )
            for each in (False, True)
        )
        reference, quick = (np.asarray(_few(job, _PILOT_KEY, np.arange(_PILOTS, dtype=np.uint32))) for job in jobs)
        fast = bool(np.all(np.abs(quick - reference) <= _AGREEMENT * np.std(reference, axis=0)))
    return _Pilot(
        regression.layout, regression.offsets, regression.readout, bool(fast), nominal, regression.warnings, clean
    )


@kernel
def _draw(source: TrialSource, key: Array, trial: Array) -> Any:
    return source.draw(key, trial)


@kernel
def _few(job: _MomentJob, key: Array, trials: Array) -> Array:
    return job(key, trials)[0]
