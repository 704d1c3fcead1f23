"""Calls as functions of one number, and the derivative of each floating field against central differences."""

import dataclasses
import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxsylv as js
from jaxsylv.core import Result

PLANT, SINGLE = js.plants.random(3, 2, 1, seed=1), js.plants.random(2, seed=2)
STRICT = js.StateSpace(SINGLE.A, SINGLE.B, SINGLE.C)
UNSTABLE = js.plants.random(2, radius=1.2, seed=3)
POINTS, TURN = np.exp(1j * np.array([0.3, 1.2, 1.2])), js.exosystem(1.0, frequencies=[0.5])
OMEGA = np.column_stack([np.cos(0.5 * np.arange(120)), -np.sin(0.5 * np.arange(120))])
SWEEP = np.geomspace(0.1, 10, 60)
# These have no derivative: a gradient of them raises, and their tangent in forward mode is NaN.
REFUSED = (".unobservable", ".unreachable")


def vary(plant, states, samples=120):
    """A noisy record as a function of one number, which moves all its signals."""
    record, rng = js.plants.experiment(plant, samples, states=states), np.random.default_rng(0)
    noise, slope = (jax.tree.map(lambda each: rng.standard_normal(each.shape), record) for _ in range(2))
    return lambda t: jax.tree.map(lambda value, a, b: np.asarray(value) + 0.02 * a + 0.02 * t * b, record, noise, slope)


with_states, with_outputs, blowing_up = vary(PLANT, True), vary(SINGLE, False), vary(UNSTABLE, True, 60)
strictly = vary(STRICT, False)
STUDY = {"trials": 4, "key": 0, "lag": 3}


def with_lags(t):
    """A step test of two lags and a dead time, which gets a model in seconds."""
    rng, time = np.random.default_rng(0), np.maximum(np.arange(200.0) - 23.4, 0)
    noise, slope = 0.01 * rng.standard_normal((2, 200))
    y = 1 - (20 * np.exp(-time / 20) - 6 * np.exp(-time / 6)) / 14
    return js.Record(1.0 * (np.arange(200) >= 20), y + noise + t * slope)


def with_response(t):
    noise, slope = 0.01 * np.random.default_rng(0).standard_normal((2, len(SWEEP), 2)) @ [1, 1j]
    return js.FrequencyResponse(SWEEP, 1 / (1 + 0.6j * SWEEP - SWEEP**2) + noise + t * slope)


def refit(call, data):
    """The refit of `call`, at the very data that it was made from."""

    def prepare():
        first = call(data(0))
        return lambda t: first.refit(data(t))

    return prepare


def constant(call):
    return lambda: call


CALLS = {
    "moments": constant(lambda t: js.moments(with_outputs(t), POINTS * (1 + 0.1 * t), 4)),
    "moments of states": constant(lambda t: js.moments(with_states(t), POINTS, estimator="min_norm")),
    "instrumental": constant(lambda t: js.moments(with_outputs(t), POINTS[:1], 2, "instrumental")),
    "error_bound": constant(
        lambda t: js.error_bound(PLANT, with_states(t), (1 + t / 9) * TURN, np.eye(2), A1_used=1.1 * TURN)
    ),
    "moment_bound": constant(lambda t: js.moment_bound(STRICT, strictly(t), POINTS[:1])),
    "solve_sylvester": constant(lambda t: js.solve_sylvester(with_states(t), (1 + t) * TURN, np.eye(2), weights=True)),
    "reduce at points": constant(lambda t: js.reduce(with_outputs(t), POINTS[:1] * (1 + 0.1 * t), lag=4)),
    "refit at points": refit(lambda data: js.reduce(data, POINTS[:1], lag=4), with_outputs),
    "refit by order": refit(lambda data: js.reduce(data, order=2), with_outputs),
    "refit of a step test": refit(js.reduce, with_lags),
    "refit of a response": refit(lambda data: js.reduce(data, order=2), with_response),
    "refit of a regulator": refit(lambda data: js.regulate(data, [[1.0]]), with_outputs),
    "refit of a response's regulator": refit(lambda data: js.regulate(data, [[1.0]], dt=0.2), with_response),
    "decoupling": constant(lambda t: js.regulate(with_states(t), [[1.0]], measured=[1])),
    "stabilise": constant(lambda t: js.stabilise(blowing_up(t), 0.8 + 0.1 * t, state_weight=1 + t)),
    "stabilise by LMI": constant(lambda t: js.stabilise(blowing_up(t), method="lmi")),
    "certificate": constant(lambda t: js.stabilise(with_states(t), noise_bound=js.NoiseBound(process=0.1))),
    "cascade": constant(lambda t: js.stabilise_cascade(with_states(t), [2, 1], 0.9)),
    "regulate": constant(lambda t: js.regulate(with_states(t), TURN)),
    "error feedback": constant(lambda t: js.regulate(with_outputs(t), [[1.0]], lag=2, input_weight=1.0)),
    "regulate_static": constant(lambda t: js.regulate_static(with_states(t), OMEGA * (1 + t))),
    "place": constant(lambda t: js.place(with_states(t), jnp.array([0.1, 0.2 + 0.3j]) * (1 + t))),
    "observe": constant(lambda t: js.observe(with_states(t))),
    "noise_study": constant(
        lambda t: js.noise_study(with_outputs(t), POINTS[:1] * (1 + t), noise=js.Noise(y=0.1 + t), **STUDY)
    ),
    "monte_carlo": constant(
        lambda t: js.monte_carlo(lambda each: each.y**2, with_outputs(t), noise=js.Noise(y=0.1 + t), trials=4, key=0)
    ),
    "noise_sweep": constant(lambda t: js.noise_sweep(with_outputs(t), POINTS[:1], noise=js.Noise(y=0.1), **STUDY)),
}


def list_members(result):
    """What a user can read off a result beside its fields: properties, and methods that need no argument."""
    for name, member in inspect.getmembers(type(result)):
        is_plain = inspect.isfunction(member) and member.__code__.co_argcount == 1 + len(member.__defaults__ or ())
        if not name.startswith("_") and (is_plain or isinstance(member, property)):
            try:
                yield name, getattr(result, name)() if is_plain else getattr(result, name)
            except js.InputError:  # It says that it needs a concrete result.
                continue


def list_fields(value, members=False, path=""):
    """Every floating value by its path. Static fields count too, since JAX would take those for constants."""
    if eqx.is_inexact_array(value) or isinstance(value, float | complex):
        return {path: value}
    if dataclasses.is_dataclass(value):
        parts = [(each.name, getattr(value, each.name)) for each in dataclasses.fields(value)]
        parts += list_members(value) if members and isinstance(value, Result) else []
    else:
        parts = zip(getattr(value, "_fields", range(999)), value, strict=False) if isinstance(value, tuple) else []
    return {key: leaf for name, part in parts for key, leaf in list_fields(part, members, f"{path}.{name}").items()}


def project(fields):
    """One real number for each field: a random combination of its finite entries."""

    def combine(value):
        weights = (
            np.random.default_rng(0).standard_normal((*np.shape(value), 2)) @ [1, 1j] / max(np.size(value), 1) ** 0.5
        )
        return (jnp.where(jnp.isfinite(value), value, 0) * weights).sum().real

    return {name: combine(value) for name, value in fields.items() if not name.endswith(REFUSED)}


def differentiate_forwards(function):
    return jax.jvp(function, (0.0,), (1.0,))


def differentiate_backwards(function):
    values, pull_back = jax.vjp(function, 0.0)
    return values, {name: pull_back({each: float(each == name) for each in values})[0] for name in values}


def compare_fields(name, differentiate=differentiate_backwards, members=False, step=1e-5):
    """For each field of a traced result, its derivative's error over what is allowed: 10⁻⁴ of it, and rounding."""
    call, errors = CALLS[name](), {}
    values, slopes = differentiate(lambda t: project(list_fields(call(t), members)))
    above, below = (project(list_fields(call(each), members)) for each in (step, -step))
    for field, slope in slopes.items():
        difference = (above[field] - below[field]) / (2 * step)
        errors[field] = float(abs(slope - difference) / (1e-4 * abs(difference) + 1e-7 * abs(values[field]) + 1e-9))
    return errors
