"""Calls as functions of one number, and the derivative of each floating field against central differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxsylv as js
from jaxsylv.control.regulators._direct import regulate_directly

PLANT, SINGLE = js.plants.random(3, 2, 1, seed=1), js.plants.random(2, seed=2)
STRICT = js.StateSpace(SINGLE.A, SINGLE.B, SINGLE.C)
UNSTABLE = js.plants.random(2, radius=1.2, seed=3)
POINTS, TURN = np.exp(1j * np.array([0.3, 1.2, 1.2])), js.exosystem(1.0, frequencies=[0.5])
OMEGA = np.column_stack([np.cos(0.5 * np.arange(120)), -np.sin(0.5 * np.arange(120))])
REFUSED = (".unobservable", ".unreachable")


def vary(plant, states, samples=120):
    """A noisy record as a function of one number, which moves all its signals."""
    record, rng = js.plants.experiment(plant, samples, states=states), np.random.default_rng(0)
    noise, slope = (jax.tree.map(lambda each: rng.standard_normal(each.shape), record) for _ in range(2))
    return lambda t: jax.tree.map(lambda value, a, b: np.asarray(value) + 0.02 * a + 0.02 * t * b, record, noise, slope)


with_states, with_outputs, blowing_up = vary(PLANT, True), vary(SINGLE, False), vary(UNSTABLE, True, 60)
STUDY = {"trials": 4, "key": 0, "lag": 3}


def with_margins(design):
    return design, design.margins


def refit_at_points():
    first = js.reduce(with_outputs(0), POINTS[:1], lag=4)
    return lambda t: first.refit(with_outputs(t))


def refit_by_order():
    first = js.reduce(with_outputs(0), order=2)
    return lambda t: first.refit(with_outputs(t))


def refit_regulator():
    first = js.regulate(with_outputs(0), [[1.0]])
    return lambda t: first.refit(with_outputs(t))


def decouple(t):
    return regulate_directly(with_states(t), [[1.0]], measured=(1,))


def constant(call):
    return lambda: call


CALLS = {
    "moments": constant(lambda t: js.moments(with_outputs(t), POINTS * (1 + 0.1 * t), 4)),
    "moments of states": constant(lambda t: js.moments(with_states(t), POINTS, estimator="min_norm")),
    "instrumental": constant(lambda t: js.moments(with_outputs(t), POINTS[:1], 2, "instrumental")),
    "error_bound": constant(
        lambda t: js.error_bound(PLANT, with_states(t), (1 + t / 9) * TURN, np.eye(2), A1_used=1.1 * TURN)
    ),
    "solve_sylvester": constant(lambda t: js.solve_sylvester(with_states(t), (1 + t) * TURN, np.eye(2), weights=True)),
    "reduce at points": constant(lambda t: js.reduce(with_outputs(t), POINTS[:1] * (1 + 0.1 * t), lag=4)),
    "refit at points": refit_at_points,
    "refit by order": refit_by_order,
    "refit of a regulator": refit_regulator,
    "decoupling": constant(decouple),
    "stabilise": constant(lambda t: js.stabilise(blowing_up(t), 0.8 + 0.1 * t, state_weight=1 + t)),
    "cascade": constant(lambda t: js.stabilise_cascade(with_states(t), [2, 1], 0.9)),
    "regulate": constant(lambda t: with_margins(js.regulate(with_states(t), TURN))),
    "error feedback": constant(lambda t: js.regulate(with_outputs(t), [[1.0]], lag=2, input_weight=1.0)),
    "regulate_static": constant(lambda t: js.regulate_static(with_states(t), OMEGA * (1 + t))),
    "place": constant(lambda t: js.place(with_states(t), jnp.array([0.1, 0.2 + 0.3j]) * (1 + t))),
    "observe": constant(lambda t: js.observe(with_states(t))),
    "noise_study": constant(
        lambda t: js.noise_study(with_outputs(t), POINTS[:1] * (1 + t), noise=js.Noise(y=0.1 + t), **STUDY)
    ),
}


def list_fields(tree):
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves if eqx.is_inexact_array(leaf)}


def compare_fields(name, step=1e-5):
    """For each field that has a derivative, its error as a multiple of what is allowed: 10⁻⁴ of it, and rounding."""
    call, errors = CALLS[name](), {}
    values, slopes = jax.jvp(lambda t: list_fields(call(t)), (0.0,), (1.0,))
    above, below = (list_fields(call(each)) for each in (step, -step))
    for field, slope in slopes.items():
        if field.endswith(REFUSED):
            assert np.isnan(slope)
            continue
        finite = np.isfinite(values[field])
        value, slope, high, low = (
            np.asarray(each)[finite] for each in (values[field], slope, above[field], below[field])
        )
        difference = (high - low) / (2 * step)
        allowed = 1e-4 * np.linalg.norm(difference) + 1e-7 * np.linalg.norm(value) + 1e-9
        errors[field] = float(np.linalg.norm(slope - difference) / allowed)
    return errors
