import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsylv as js
from jaxsylv.control.robustness._margins import measure_feedback, measure_margins
from jaxsylv.control.robustness._scaled_gain import least_gain
from truth import cascade, exo_record, exports_for_cuda, matrices, record_of

DT = 0.1
FIELDS = ("peak_sensitivity", "gain_margin", "lower_gain_margin", "phase_margin", "delay_margin", "disk_margin")


def pair(radius, angle):
    return [radius * np.exp(1j * angle), radius * np.exp(-1j * angle)]


# Zeros, poles, gain and dead time of stable loops.
LOOPS = {
    "integrator": ([0.85], [1, 0.9, 0.5], 0.1, 1),
    "double integrator": ([0.95], [1, 1, 0.3], 0.2, 0),
    "unstable plant": ([], [1.2], 0.5, 0),
    "conditionally stable": ([0.95, 0.95], [1, 1, 1, 0.2], 0.3, 0),
    "internal model": (pair(0.95, np.pi / 4), [1, *pair(1, np.pi / 4)], 0.3, 0),
    "sharp mode": (pair(0.9999, 1.3), [1, *pair(0.99999, 1.3)], 0.2, 0),
    "no crossover": ([], [0.5], 0.2, 2),
    "dead time": ([0.97], [1, 0.98], 0.001, 400),
    "dead time, flat gain": ([], pair(0.1, 2.0), 0.8, 300),
}


def response(zeros, poles, gain, delay, xp=np):
    def loop(angles):
        z = xp.exp(1j * angles)[:, None]
        ratio = xp.prod(z - xp.array(zeros), axis=1) / xp.prod(z - xp.array(poles), axis=1)
        return (gain * ratio * xp.exp(-1j * delay * angles))[:, None, None]

    return loop


def by_brute_force(loop):
    angles = np.unique(np.r_[np.geomspace(1e-7, 0.1, 40_000), np.linspace(0.1, np.pi, 400_000)])
    angles = np.sort(np.r_[angles, np.linspace(1.299, 1.301, 100_001)])
    L = loop(angles).ravel()

    def roots(level):
        changes = np.flatnonzero(np.diff(np.sign(level(L))))
        found = [
            scipy.optimize.brentq(lambda a: level(loop(np.array([a])).item()), *angles[k : k + 2]) for k in changes
        ]
        return np.array(found), loop(np.array(found)).ravel()

    real = np.r_[roots(lambda L: (1 / (1 + L)).imag)[1], L[[0, -1]]]
    factors = -1 / real.real[(np.abs(np.angle(-real)) < 1e-2) & (np.abs(real) < 1e5)]
    crossovers, there = roots(lambda L: np.abs(L) - 1)
    return [
        np.abs(1 / (1 + L)).max(),
        factors[factors > 1].min(initial=np.inf),
        factors[factors < 1].max(initial=0),
        np.degrees(np.abs(np.angle(-there))).min(initial=np.inf),
        DT * (np.angle(-there) % (2 * np.pi) / crossovers).min(initial=np.inf),
        1 / np.abs(1 / (1 + L) - 0.5).max(),
    ]


def listed(margins):
    return np.array([getattr(margins, name) for name in FIELDS])


@pytest.mark.parametrize("name", LOOPS)
@np.errstate(all="ignore")
def test_hard_loops_without_hints_on_their_poles(name):
    loop = response(*LOOPS[name])
    margins = measure_margins(loop, DT, delay=LOOPS[name][3], xp=np)
    np.testing.assert_allclose(listed(margins), by_brute_force(loop), rtol=2e-5)
    assert ("no crossover" in str(margins)) == (name in ("no crossover", "dead time, flat gain"))


def test_hints_on_poles_change_nothing_where_none_were_needed(rng):
    for angle, damping in zip(rng.uniform(0.02, 3, 12), np.geomspace(1e-3, 1e-6, 12), strict=True):
        mode = pair(1 - damping, angle)
        loop = response([*pair(1 - 5 * damping, angle + 3 * damping), 0.5], [*mode, 1, 0.7], 0.1, 0)
        plain, hinted = (listed(measure_margins(loop, DT, poles=poles, xp=np)) for poles in ((), mode))
        np.testing.assert_allclose(hinted, plain, rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(8))
def test_state_feedback_agrees_with_python_control(seed, rng):
    plant = js.plants.random(4, 1, radius=0.8 + 0.1 * seed, seed=seed)
    plant = js.StateSpace(*matrices(plant), DT)
    design = js.stabilise(record_of(plant, 40, rng, states=True))
    loop, margins = control.ss(plant.A, plant.B, -design.gain, 0, DT), design.margins
    _, phases, _, _, crossovers, _ = control.stability_margins(loop, returnall=True, method="poly")
    assert margins.phase_margin == pytest.approx(np.abs(phases).min(initial=np.inf), rel=1e-6)
    assert not len(phases) or margins.crossover == pytest.approx(crossovers[np.argmin(np.abs(phases))], rel=1e-6)
    frequencies = np.linspace(0, np.pi / DT, 3000)
    assert margins.peak_sensitivity == pytest.approx(np.abs(1 / (1 + loop(np.exp(1j * DT * frequencies)))).max(), 1e-4)
    assert margins.disk_margin == pytest.approx(control.disk_margins(loop, frequencies)[0], rel=1e-4)
    for factor in (margins.gain_margin, margins.lower_gain_margin):
        if 0 < factor < np.inf:
            assert np.abs(control.feedback(float(factor) * loop).poles()).max() == pytest.approx(1, abs=1e-8)


def test_python_controls_gain_margin_and_a_delay_line_in_state_space():
    loop = control.ss(control.tf([0.02], np.r_[1, -1, np.zeros(30)], DT))
    unit = js.StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), -1.0, DT)
    margins = measure_feedback(js.StateSpace.from_control(loop), unit, "e")
    frequencies = np.linspace(0.01, 3, 3000)
    gain, phase, _, _, crossover, _ = control.stability_margins(control.frd(loop, frequencies))
    np.testing.assert_allclose(
        [margins.gain_margin, margins.phase_margin, margins.crossover], [gain, phase, crossover], 1e-6
    )
    assert "gain ×0 to ×2.57, phase 55° at 0.2 rad/s, delay 4.8 s" in repr(margins)
    unstable = measure_feedback(js.StateSpace.from_control(3 * loop), unit, "e")
    assert listed(unstable).tolist() == [np.inf, 1, 1, 0, 0, 0]


def scaled_norm(matrix):
    def norm(logs):
        units = np.exp(np.r_[0, logs])
        return np.linalg.norm(matrix * units[:, None] / units, 2)

    options = {"xatol": 1e-7, "fatol": 1e-9}
    return scipy.optimize.minimize(norm, np.full(len(matrix) - 1, 0.3), method="Nelder-Mead", options=options).fun


@pytest.mark.parametrize("size", [2, 3, 4])
def test_the_scaled_gain_is_the_least_in_any_units(size, rng):
    batch = rng.standard_normal((12, size, size)) + 1j * rng.standard_normal((12, size, size))
    units = 10.0 ** rng.uniform(-6, 6, size)
    found = least_gain(batch * units[:, None] / units, np)
    np.testing.assert_allclose(found, [scaled_norm(each) for each in batch], rtol=5e-4)
    np.testing.assert_allclose(least_gain(np.triu(batch), np), np.abs(batch.diagonal(0, 1, 2)).max(axis=1), rtol=5e-4)


def test_coupled_loops_have_the_disk_margin_of_the_spinning_satellite():
    # A classic: each loop alone has infinite gain margin, but together they bear a tenth.
    plant = js.StateSpace.from_control(control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0), 1e-5)
    found = []
    for units in (np.ones(2), np.array([1e-3, 1e3])):
        scaled = js.StateSpace(plant.A, plant.B, units[:, None] * plant.C, None, plant.dt)
        gain = js.StateSpace(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((2, 0)), -np.diag(1 / units), plant.dt)
        found.append(listed(measure_feedback(scaled, gain, "e")))
    np.testing.assert_allclose(found[0], found[1], rtol=1e-6)
    assert found[0][[5, 1, 3]] == pytest.approx([0.0997, 1.105, 5.71], rel=2e-3)


def test_every_design_has_margins_that_hold_on_the_true_plant(rng):
    reactor, S = js.plants.reactor()
    record, omega = exo_record(reactor, S, 60, rng)
    chain = cascade([2, 3], 1, rng)
    for plant, design in (
        (reactor, js.regulate(record, S)),
        (reactor, js.regulate(js.Record(record.u, record.y, dt=record.dt), S)),
        (reactor, js.regulate_static(record, omega, S)),
        (chain, js.stabilise_cascade(record_of(chain, 12, rng, states=True), [2, 3])),
    ):
        margins, (A, B, C, D), controls = design.margins, matrices(plant), len(design.controller.C)
        assert margins.loops == (1 if design.measures == "e" else controls)
        radii = []
        for factor in (0.999 * margins.gain_margin, 1.001 * margins.lower_gain_margin, 1.001 * margins.gain_margin):
            factors = np.where(np.arange(B.shape[1]) < controls, factor, 1)
            changed = js.StateSpace(A, B * factors, C, D * factors, plant.dt)
            radii.append(np.abs(js.close_loop(changed, design.controller, design.measures).poles()).max())
        assert max(radii[:2]) < 1 and (margins.loops > 1 or radii[2] > 1)


def test_traced_and_batched_designs_agree_with_concrete_ones_and_failed_ones_are_nan(rng):
    record = record_of(js.plants.random(4, 2, radius=1.2), 40, rng, states=True)
    batch = jax.vmap(lambda x: js.stabilise(js.Record(record.u, x=x)))(jnp.stack([record.x, 0 * record.x]))
    found = listed(batch.margins)
    np.testing.assert_allclose(found[:, 0], listed(js.stabilise(record).margins), rtol=1e-5)
    assert exports_for_cuda(lambda designs: designs.margins, batch)
    failed = js.stabilise(js.Record(record.u, x=0 * record.x), throw=False)
    assert np.isnan(found[:, 1]).all() and np.isnan(listed(failed.margins)).all()


def test_the_core_is_differentiable_and_lowers_for_cuda():
    def margins(gain, xp=jnp):
        found = measure_margins(response([0.85], [1, 0.9, 0.5], gain, 3, xp), DT, delay=3, xp=xp)
        return xp.stack([found.peak_sensitivity, found.gain_margin, found.phase_margin, found.delay_margin])

    differences = (margins(0.05001, np) - margins(0.04999, np)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacrev(margins))(0.05), differences, rtol=1e-5)
    assert exports_for_cuda(jax.vmap(margins), np.array([0.05, 0.06]))
