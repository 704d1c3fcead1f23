"""A derivative is right, or it raises. `experiments/studies/derivatives.py` compares the calls that compile longer."""

import jax
import numpy as np
import pytest
from fields import compare_fields, with_states

import jaxsylv as js
from jaxsylv.core import without_derivative


@pytest.mark.parametrize(
    "name", ["moments", "moment_bound", "solve_sylvester", "stabilise", "regulate_static", "place", "observe"]
)
def test_every_floating_field_agrees_with_differences(name):
    assert not {field: error for field, error in compare_fields(name).items() if not error <= 1}


def test_the_second_derivative_of_a_placement_with_two_inputs():
    record = with_states(0)

    def size(pole):
        return (js.place(record, jax.numpy.array([pole, 0.2 + 0.3j])).gain ** 2).sum()

    coarse, fine = ((size(0.5 + step) - 2 * size(0.5) + size(0.5 - step)) / step**2 for step in (6e-4, 3e-4))
    assert jax.hessian(size)(0.5) == pytest.approx(float(4 * fine - coarse) / 3, rel=1e-4)  # Richardson's limit.


def test_a_value_without_a_derivative_spoils_only_the_gradients_that_need_it():
    both = jax.jit(jax.vmap(lambda x: (x**2, without_derivative(x**3, "It has no derivative."))))
    np.testing.assert_array_equal(jax.grad(lambda x: both(x)[0].sum())(np.arange(3.0)), [0, 2, 4])
    with pytest.raises(js.InputError, match="It has no derivative"):
        jax.grad(lambda x: both(x)[1].sum())(np.arange(3.0))
