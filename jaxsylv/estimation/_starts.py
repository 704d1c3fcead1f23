"""Starting models for a noisy record."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from jaxsylv.core import host_triangle
from jaxsylv.data import Layout
from jaxsylv.systems import Matrices, Signals, observability


def predicted_state_models(
    experiments: Sequence[Signals], lag: int, orders: Sequence[int], theta: np.ndarray
) -> list[Matrices | None]:
    """For each order, the model on the leading principal components of a predictor's forecasts.

    Truncating the predictor weights all frequencies alike, and needs it to be stable. This weights what the record
    excites, and does not. `theta` is the predictor of the signals as given, in the order of `Layout`.
    """
    inputs, outputs = (signal.shape[1] for signal in experiments[0])
    layout, channels = Layout(inputs, outputs, lag=lag), inputs + outputs
    past = theta[inputs:].T
    shift = np.vstack([np.zeros((inputs, lag * channels)), past, np.eye((lag - 1) * channels, lag * channels)])
    forecast = observability(shift, past, max(lag, *orders)).reshape(-1, lag * channels)
    blocks = []
    for u, y in experiments:
        signals = np.hstack([u, y])
        if len(signals) > lag + 2:
            matrix = layout.gather(signals, np.arange(len(signals) - lag), np.full(channels, np.inf))[0]
            blocks.append(matrix - matrix.mean(axis=0))
    if not blocks or not np.isfinite(forecast).all():
        return [None] * len(orders)
    memory = host_triangle(np.vstack(blocks)[:, inputs : layout.regressors])
    to_state = scipy.linalg.svd(forecast @ memory.T, full_matrices=False)[0][:, : max(orders)].T @ forecast
    states = [matrix[:, inputs : layout.regressors] @ to_state.T for matrix in blocks]
    u, y = (np.vstack([matrix[:-1, part] for matrix in blocks]) for part in (np.s_[:inputs], np.s_[-outputs:]))
    now, then = np.vstack([x[:-1] for x in states]), np.vstack([x[1:] for x in states])

    def regress(order: int) -> Matrices:
        whole = np.linalg.lstsq(np.hstack([now[:, :order], u]), np.hstack([then[:, :order], y]), rcond=None)[0].T
        return Matrices.from_block(whole, order)

    return [regress(order) if order <= min(len(to_state), lag * outputs) else None for order in orders]
