from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsylv.core import fall_back, iterate


class Root(NamedTuple):
    value: Any
    done: Any


def improve(square, root):
    value = (root.value + square / root.value) / 2
    return Root(value, abs(value - root.value) < 1e-12)


@pytest.mark.parametrize("in_turn", [False, True])
def test_a_batch_of_iterations_of_unequal_length_has_a_reverse_derivative(in_turn):
    roots = jax.vmap(lambda square: iterate(improve, square, Root(np.ones(()), np.False_), 30, in_turn).value)
    squares = np.array([1.0, 2.0, 1e4])
    np.testing.assert_allclose(roots(squares), squares**0.5)
    np.testing.assert_allclose(jax.grad(lambda each: roots(each).sum())(squares), 0.5 / squares**0.5)


def test_a_batch_falls_back_only_if_some_member_needs_to():
    calls = []

    def careful(value):
        jax.debug.callback(lambda: calls.append(1))
        return -value

    sizes = jax.jit(jax.vmap(lambda value: fall_back(value < 0, value, lambda: careful(value))))
    assert sizes(jnp.array([1.0, 2.0])).tolist() == [1, 2] and not calls
    assert sizes(jnp.array([1.0, -2.0])).tolist() == [1, 2] and calls
