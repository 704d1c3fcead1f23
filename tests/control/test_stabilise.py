import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxsylv as js
from truth import (
    cascade,
    directional_derivatives,
    exo_record,
    exports_for_cuda,
    matrices,
    outside_model,
    radius,
    record_of,
)

PLANT = js.plants.random(4, 2, radius=1.2)


def closed(plant, design):
    return radius(plant.A + plant.B[:, : len(design.gain)] @ design.gain)


def with_process_noise(plant, samples, size, rng):
    quiet = js.StateSpace(plant.A, np.pad(plant.B, ((0, 0), (0, 1))), plant.C)
    return exo_record(quiet, np.eye(1), samples, rng, process=size)[0]


@pytest.mark.parametrize("method", ["riccati", "lmi"])
def test_the_gain_is_the_true_plants_optimum(method, rng):
    Q, R = np.diag([1.0, 2, 3, 4]), np.array([[2, 0.5], [0.5, 1]])
    design = js.stabilise(
        record_of(PLANT, 40, rng, states=True), 0.7, state_weight=np.diag(Q), input_weight=R, method=method
    )
    A, B = (each / 0.7 for each in matrices(PLANT)[:2])
    X = scipy.linalg.solve_discrete_are(A, B, Q, R)
    np.testing.assert_allclose(design.gain, -np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A), atol=1e-7)
    assert closed(PLANT, design) == pytest.approx(np.abs(design.poles()).max()) and not design.warnings


def test_an_exosystem_offsets_scales_and_blow_up_and_the_papers_lmi(rng):
    plant, S = js.plants.reactor()
    record, omega = exo_record(plant, S, 60, rng)
    design = js.stabilise(record, 0.9, S=S)
    (Q,) = design.q_matrices(record)
    before, after = np.asarray(record.x[:-1]).T @ Q, np.asarray(record.x[1:]).T @ Q
    np.testing.assert_allclose(before, before.T, atol=1e-8)
    assert (
        np.linalg.eigvalsh(np.block([[before, after], [after.T, before]])).min() > 0
        and np.abs(omega[:-1].T @ Q).max() < 1e-9
    )
    np.testing.assert_allclose(record.u.T @ Q @ np.linalg.inv(before), design.gain, atol=1e-8)
    record, units = exo_record(plant, S, 1000, rng)[0], np.array([1e-6, 1, 1e6, 1])
    gain = js.stabilise(js.Record(record.u + 5, x=(record.x - 3) * units), 0.9, S=S).gain
    assert radius(plant.A + plant.B[:, :2] @ (gain * units)) < 0.9
    with pytest.raises(js.DataError, match="do not explain this clean record"):
        js.stabilise(exo_record(plant, S, 60, rng)[0])


@pytest.mark.parametrize(("sizes", "inputs"), [([2, 3], 1), ([2, 3, 2], 2), ([3, 3, 3, 3, 3], 1)])
def test_random_cascades_from_fewer_samples_than_states(sizes, inputs, rng):
    plants = [cascade(sizes, inputs, rng) for _ in range(200)]
    designs = [js.stabilise_cascade(record_of(plant, 12, rng, states=True), sizes, throw=False) for plant in plants]
    radii = [closed(plant, design) for plant, design in zip(plants, designs, strict=True) if design.ok]
    assert len(radii) >= 198 and max(radii) < 1


def test_appending_a_stage_keeps_the_earlier_steps(rng):
    plant = cascade([2, 3, 2], 1, rng)
    record = record_of(plant, 12, rng, states=True)
    first = js.stabilise_cascade(js.Record(record.u, x=record.x[:, :5]), [2, 3], decay=0.5)
    whole = js.stabilise_cascade(record, [2, 3, 2], earlier=first)
    assert all(np.array_equal(old.gain, new.gain) for old, new in zip(first.stages, whole.stages, strict=False))
    poles = np.linalg.eigvals(plant.A + plant.B @ whole.gain)
    assert np.abs(poles).max() < 1 and np.abs(first.poles()[:, None] - poles).min(axis=1).max() < 1e-6


def test_failures_name_their_cause(rng):
    A, B = np.diag([1.3, 0.5, 0.6, 0.7]), np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]])
    mix = rng.standard_normal((4, 4))
    hidden = js.StateSpace(mix @ A @ np.linalg.inv(mix), mix @ B, np.ones(4))
    with pytest.raises(js.DesignError, match="not stabilisable"):
        js.stabilise(record_of(hidden, 40, rng, states=True))
    gain = rng.standard_normal((2, 4)) / 4
    x = record_of(js.StateSpace(PLANT.A + PLANT.B @ gain, 0 * PLANT.B, PLANT.C), 40, rng, states=True).x
    with pytest.raises(js.DataError, match="dither"):
        js.stabilise(js.Record(x[:-1] @ gain.T, x=x))
    with pytest.raises(js.DataError, match="there are 5, but 7 are needed"):
        js.stabilise(record_of(PLANT, 5, rng, states=True))
    pole = js.stabilise(record_of(js.StateSpace(1.2, 1, 1), 12, rng, states=True)).poles().item().real
    with pytest.raises(js.DesignError, match="spectra overlap"):
        js.stabilise_cascade(
            record_of(js.StateSpace([[1.2, 0], [1, pole]], [1, 0], [1, 0]), 12, rng, states=True), [1, 1]
        )


def test_a_near_overlap_is_named_or_survived(rng):
    for gap in (0, 1e-13, 1e-11, 1e-9, 1e-6):
        plant = js.StateSpace([[1.2, 0, 0], [0, 0.5, 0], [1, 1, 0.5 + gap]], [1, 0, 0], [1, 0, 0])
        design = js.stabilise_cascade(record_of(plant, 12, rng, states=True), [2, 1], throw=False)
        assert closed(plant, design) < 1 if design.ok else design.status == js.Status.SPECTRA_OVERLAP
        assert design.ok == (gap > 0) or 0 < gap < 1e-6


@pytest.mark.parametrize(("name", "dt"), [("he6", 0.05), ("ac18", 0.01), ("je1", 0.01)])
def test_aircraft_and_an_engine(name, dt, rng):
    plant = outside_model(name, dt)
    assert closed(plant, js.stabilise(record_of(plant, 400, rng, states=True))) < 1


def test_certificates_are_never_false_and_usually_found(rng):
    found = {0.01: [], 0.3: []}
    for size, outcomes in found.items():
        for _ in range(60):
            plant = js.plants.random(5, 1, radius=rng.uniform(0.6, 1.3), seed=rng)
            design = js.stabilise(
                with_process_noise(plant, 150, size, rng), noise_bound=js.NoiseBound(size), throw=False
            )
            assert closed(plant, design) < 1 if design.ok else design.status == js.Status.NO_CERTIFICATE
            outcomes.append(bool(design.certified))
    assert np.mean(found[0.01]) >= 0.9 > np.mean(found[0.3])


def test_noise_without_a_bound_warns_and_a_bound_can_be_contradicted(rng):
    plant = js.plants.random(5, 1, radius=1.05)
    record = with_process_noise(plant, 150, 0.05, rng)
    with pytest.warns(js.JaxsylvWarning, match="no certificate"):
        assert not js.stabilise(record).certified
    with pytest.raises(js.DataError, match="contradicts the noise bound"):
        js.stabilise(record, noise_bound=js.NoiseBound(0.01))
    with pytest.raises(js.InputError, match="plant_norm"):
        js.NoiseBound(measurement=0.01)


def test_a_joint_certificate_for_a_cascade_under_measurement_noise(rng):
    plant = cascade([2, 2], 1, rng)
    record = record_of(plant, 60, rng, states=True)
    bound = js.NoiseBound(measurement=1e-3, plant_norm=np.linalg.norm(plant.A, 2), kind="amplitude")
    design = js.stabilise_cascade(
        js.Record(record.u, x=record.x + rng.uniform(-1e-3, 1e-3, (61, 4))), [2, 2], noise_bound=bound
    )
    assert design.certified and design.margin > 0 and closed(plant, design) < 1


@pytest.mark.parametrize("method", ["riccati", "lmi"])
def test_the_gain_has_a_gradient_in_the_data(method, rng):
    record = with_process_noise(PLANT, 20, 0.01, rng)

    def size(x):
        return jnp.sum(js.stabilise(js.Record(record.u, x=x), 0.9, method=method).gain ** 2)

    exact, numerical = directional_derivatives(size, np.asarray(record.x), rng.standard_normal(record.x.shape), 1e-5)
    assert exact == pytest.approx(numerical, rel=1e-5)
    assert method == "lmi" or exports_for_cuda(jax.vmap(jax.grad(size)), record.x[None])
