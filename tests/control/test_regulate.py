import jax
import numpy as np
import pytest

import jaxsylv as js
from truth import exo_record, exports_for_cuda, matrices, radius, regulation

REACTOR, S = js.plants.reactor()
WAVE = js.exosystem(1, constant=True, frequencies=[0.7])


def regulates(plant, S, design):
    slowest, error = regulation(plant, S, design.controller)
    return slowest < 1 and error < 1e-6


@pytest.mark.parametrize(
    ("states", "samples", "lag"),
    [
        (True, 10, None),
        (True, 60, None),
        (True, 1000, None),
        (False, 22, 4),
        (False, 23, None),
        (False, 60, None),
        (False, 1000, None),
    ],
)
def test_the_reactor(states, samples, lag, rng):
    design = js.regulate(exo_record(REACTOR, S, samples, rng, states=states)[0], S, lag=lag)
    assert regulates(REACTOR, S, design) and design.lag == (None if states else (4, 4))
    assert bool(design.warnings) == (samples < 60)


@pytest.mark.parametrize("states", [True, False])
def test_the_routes_agree_the_loop_simulates_and_the_papers_lmis_hold(states, rng):
    record, omega = exo_record(REACTOR, S, 60, rng, states=states)
    design = js.regulate(record, S)
    for one, other in zip(
        matrices(design.controller), matrices(js.regulate(record, S, method="lmi").controller), strict=True
    ):
        np.testing.assert_allclose(one, other, atol=1e-6)
    run = np.array([np.linalg.matrix_power(S, k) @ omega[0] for k in range(400)])
    errors = js.close_loop(REACTOR, design.controller).simulate(run)[:, 0]
    assert np.abs(errors[:20]).max() > 0.1 and np.abs(errors[-50:]).max() < 1e-6
    if states:
        Ac, Bc, _, _ = matrices(design.controller)
        X, U, xi = np.asarray(record.x), np.asarray(record.u), [np.zeros(4)]
        for error in np.asarray(record.y):
            xi.append(Ac @ xi[-1] + Bc[:, -1:] @ error)
        (_, Kx), (upsilon, Kz) = design.stages
        for Z, V, gain, Q in zip(
            (X, np.array(xi) - X @ upsilon.T), (U, U - X[:-1] @ Kx.T), (Kx, Kz), design.q_matrices(record), strict=True
        ):
            before, after = Z[:-1].T @ Q, Z[1:].T @ Q
            assert (
                np.linalg.eigvalsh(np.block([[before, after], [after.T, before]])).min() > 0
                and np.abs(omega[:-1].T @ Q).max() < 1e-8
            )
            np.testing.assert_allclose(V.T @ Q @ np.linalg.inv(before), gain, atol=1e-7)


@pytest.mark.parametrize("states", [True, False])
def test_random_plants(states, rng):
    outcomes = []
    for size, inputs, errors in ((2, 1, 1), (10, 1, 1), (6, 3, 2), (9, 3, 3)):
        for _ in range(50):
            plant = js.plants.random(size, inputs + 3, errors, radius=rng.uniform(0.6, 1.4), seed=rng)
            design = js.regulate(exo_record(plant, WAVE, 100, rng, states=states)[0], WAVE, throw=False)
            outcomes += [regulates(plant, WAVE, design)] if design.ok else []
    assert len(outcomes) >= 198 and all(outcomes)


def test_ramps_repeated_frequencies_several_experiments_and_dependent_lags(rng):
    mix = rng.standard_normal((6, 6))
    S = mix @ js.exosystem(0.1, ramp=True, frequencies=[1, 1], hertz=True) @ np.linalg.inv(mix)
    plant = js.plants.random(5, 2 + 6, 2, radius=1.1, seed=rng)
    design = js.regulate([exo_record(plant, S, length, rng, states=False)[0] for length in (25, 32)], S, decay=0.9)
    assert sorted(design.lag) == [2, 3, 3] and design.controller.order == 6 + 5 + 2 * 4
    assert regulates(plant, S, design) and regulation(plant, S, design.controller)[0] < 0.9


@pytest.mark.parametrize("known", [True, False])
def test_the_static_regulator(known, rng):
    record, omega = exo_record(REACTOR, S, 30, rng)
    design = js.regulate_static(record, omega, S if known else None)
    A, B, C, D = matrices(REACTOR)
    steady = np.vstack([design.state_gain @ design.Pi + design.exo_gain, np.eye(4)])
    np.testing.assert_allclose(A @ design.Pi + B @ steady, design.Pi @ S, atol=1e-9)
    np.testing.assert_allclose(C @ design.Pi + D @ steady, 0, atol=1e-9)
    assert (
        radius(js.close_loop(REACTOR, design.controller).A) == pytest.approx(radius(A + B[:, :2] @ design.state_gain))
        and design.ok
    )
    if known:
        with pytest.raises(js.DataError, match="do not explain"):
            js.regulate_static(record, omega, S.T)


@pytest.mark.parametrize("states", [True, False])
def test_failures_name_their_cause(states, rng):
    wrong = js.exosystem(0.05, frequencies=[0.5, 3.0], hertz=True)
    with pytest.raises(js.DataError, match="S do not explain"):
        js.regulate(exo_record(REACTOR, S, 60, rng, states=states)[0], wrong)
    blocked = js.StateSpace([[0.5, 0], [0, 0.2]], [[0.5, 1, 0, 1], [0.8, 0, 1, 0]], [1, -1])
    record, omega = exo_record(blocked, WAVE, 100, rng, states=states)
    with pytest.raises(js.DesignError, match="zero at a frequency"):
        js.regulate(record, WAVE)
    with pytest.raises(js.DesignError, match=r"more errors \(2\) than inputs \(1\)"):
        js.regulate(exo_record(js.plants.random(3, 4, 2), WAVE, 50, rng, states=states)[0], WAVE)
    with pytest.raises(js.DataError, match="Too few samples"):
        js.regulate(exo_record(REACTOR, S, 9 if states else 20, rng, states=states)[0], S)
    if states:
        with pytest.raises(js.DesignError, match="zero at a frequency"):
            js.regulate_static(record, omega, WAVE)
    else:
        with pytest.raises(js.DataError, match="lag is too short"):
            js.regulate(exo_record(REACTOR, S, 60, rng, states=False)[0], S, lag=3)


def test_certified_regulators_regulate_exactly_despite_noise(rng):
    design = js.regulate(exo_record(REACTOR, S, 60, rng, process=0.005)[0], S, noise_bound=js.NoiseBound(0.005))
    assert design.certified and regulates(REACTOR, S, design)
    plant = js.StateSpace(1.05, [[1, 1, 0, 1]], 1)
    design = js.regulate(
        exo_record(plant, WAVE, 100, rng, states=False, process=0.01)[0], WAVE, lag=1, noise_bound=js.NoiseBound(0.01)
    )
    assert design.certified and regulates(plant, WAVE, design)


def test_error_feedback_from_a_noisy_record_that_blows_up(rng):
    with pytest.warns(js.JaxsylvWarning, match="no certificate"):
        design = js.regulate(exo_record(REACTOR, S, 300, rng, states=False, process=1e-4)[0], S)
    assert regulates(REACTOR, S, design)


def test_a_batch_of_designs_exports_for_cuda_and_isolates_failures(rng):
    records = [exo_record(REACTOR, each, 60, rng)[0] for each in (S, S @ S, S)]
    records[2] = js.Record(0 * records[2].u, records[2].y, records[2].x, 0.05)
    batch, design = (
        jax.tree.map(lambda *each: np.stack(each), *records),
        jax.vmap(lambda record: js.regulate(record, S)),
    )
    designs = jax.jit(design)(batch)
    assert list(designs.status) == [js.Status.OK, js.Status.UNEXPLAINED, js.Status.NOT_EXCITED]
    assert (
        regulates(REACTOR, S, jax.tree.map(lambda each: each[0], designs)) and np.isnan(designs.controller.C[1:]).all()
    )
    assert exports_for_cuda(lambda batch: design(batch).controller.C, batch)


def test_a_frequency_is_refused_in_the_units_of_the_log():
    untimed = js.Record(np.arange(5.0), np.arange(5.0))
    with pytest.raises(js.InputError, match=r"3\.14159 rad/sample"):
        js.exosystem(untimed.dt, frequencies=[4])
    with pytest.raises(js.InputError, match=r"3\.14159 rad/s\."):
        js.exosystem(1.0, frequencies=[4])
