import jax
import numpy as np
import pytest

import jaxsylv as js
from jaxsylv.systems._delayed import DelayedSystem
from truth import relative, simulate


@pytest.fixture
def system(rng):
    rational = js.StateSpace(np.diag([0.9, 0.5]), *(rng.standard_normal(each) for each in [(2, 3), (2, 2), (2, 3)]))
    return DelayedSystem(rational, (0, 4, 7), (0, 1, 0))


def test_its_matrices_simulate_as_the_rational_part_does_on_shifted_inputs(system, rng):
    u = rng.standard_normal((40, 2))
    shifted = np.c_[u[:, 0], np.r_[np.zeros(4), u[:-4, 1]], np.r_[np.zeros(7), u[:-7, 0]]]
    truth, whole = simulate(system.rational, shifted)[0], js.StateSpace(system.A, system.B, system.C, system.D)
    assert system.order == whole.order == 13 and len(system.poles()) == 13
    assert relative(system.simulate(u), truth) < 1e-12 and relative(simulate(whole, u)[0], truth) < 1e-12
    assert relative(system.transfer([0.3 + 1j]), whole.transfer([0.3 + 1j])) < 1e-12


def test_it_is_a_pytree_of_the_rational_part_alone(system):
    assert len(jax.tree.leaves(system)) == 4
    assert relative(jax.jit(lambda each: each.A)(system), system.A) == 0


def test_a_very_long_dead_time_costs_no_states():
    system = DelayedSystem(js.StateSpace(0.5, 1.0, 1.0), [300_000])
    assert np.flatnonzero(system.simulate(np.ones(300_010)))[0] == 300_001
    with pytest.raises(js.InputError, match="rational"):
        system.A  # noqa: B018
