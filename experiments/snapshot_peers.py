"""Models from snapshots by jaxsylv, PyDMD's DMDc and opinf. The peers get their outputs by least squares."""

import warnings

import numpy as np
import opinf
import pydmd

import jaxsylv as js


def by_jaxsylv(u: np.ndarray, x: np.ndarray, y: np.ndarray, order: int) -> js.StateSpace:
    return js.reduce(js.Snapshots(u, x, y), order=order).model


def with_outputs(A: np.ndarray, B: np.ndarray, states: np.ndarray, y: np.ndarray) -> js.StateSpace:
    return js.StateSpace(A, B, np.linalg.lstsq(states[:-1], y, rcond=None)[0].T)


def by_dmdc(u: np.ndarray, x: np.ndarray, y: np.ndarray, order: int) -> js.StateSpace:
    with warnings.catch_warnings(action="ignore"):
        fitted = pydmd.DMDc(svd_rank=order, svd_rank_omega=order + u.shape[1]).fit(x.T, u.T)
    return with_outputs(fitted.operator.as_numpy_array, fitted.basis.T @ fitted.B, x @ fitted.basis, y)


def by_opinf(u: np.ndarray, x: np.ndarray, y: np.ndarray, order: int) -> js.StateSpace:
    states = opinf.basis.PODBasis(num_vectors=order).fit(x.T).compress(x.T)
    fitted = opinf.models.DiscreteModel("AB").fit(states, inputs=u.T)
    return with_outputs(fitted.A_.entries, fitted.B_.entries, states.T, y)


METHODS = {"jaxsylv": by_jaxsylv, "opinf": by_opinf, "PyDMD": by_dmdc}
