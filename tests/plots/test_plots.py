import io

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsylv as js
from truth import matrices, record_of, true_moments

PLANT = js.plants.two_modes()


def test_bode_draws_the_response_on_the_users_axes_and_names_stay_plain():
    named = js.StateSpace(*matrices(PLANT), dt=0.5, input_names=[r"$\broken$"])
    figure, axes = plt.subplots(2)
    assert js.plots.bode(named, ax=axes) is figure
    frequencies, gains = axes[0].lines[0].get_data()
    np.testing.assert_allclose(gains, np.abs(true_moments(PLANT, np.exp(0.5j * frequencies))).ravel())
    figure.savefig(io.BytesIO())
    with pytest.raises(js.InputError, match="2 × 1 axes"):
        js.plots.bode(named, ax=axes[0])


def test_the_confidence_band_holds_the_true_gain(rng):
    points = np.exp(1j * np.linspace(0.05, 3, 40))
    band = (
        js.plots.bode(js.moments(record_of(PLANT, 2000, rng, noise=0.1), points)).axes[0].collections[0].get_paths()[0]
    )
    truth = np.column_stack([np.angle(points), np.abs(true_moments(PLANT, points)).ravel()])
    assert band.contains_points(truth[1:-1]).mean() > 0.9


def test_the_cloud_and_the_band_of_a_batch_of_systems_leave_out_failures():
    poles = np.r_[np.linspace(0.4, 0.6, 101), np.nan]
    one = js.StateSpace([[0.5]], [[1.0]], [[1.0]])
    batch = jax.tree.map(lambda leaf: np.tile(leaf, (102, 1, 1)), one)
    batch = eqx.tree_at(lambda each: each.A, batch, poles[:, None, None])
    np.testing.assert_allclose(js.plots.pole_cloud(batch).axes[0].lines[0].get_xdata(), poles[:-1])
    gains = js.plots.bode_band(batch, nominal=one, confidence=0.9).axes[0]
    frequencies, median = gains.lines[0].get_data()
    np.testing.assert_allclose(median[0], 1 / abs(np.exp(1j * frequencies[0]) - 0.5))
    highest = gains.collections[0].get_paths()[0].vertices[:, 1].max()
    assert highest == pytest.approx(1 / abs(np.exp(1j * frequencies[0]) - 0.59))
    for plot in (js.plots.pole_cloud, js.plots.bode_band, js.plots.margin_spread):
        with pytest.raises(js.InputError, match="This plot takes a study"):
            plot(one)
