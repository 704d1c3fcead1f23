import io

import logs
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsylv as js


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def holds(axis, x, y):
    return axis.collections[0].get_paths()[0].contains_points(np.column_stack([x, y])).mean()


def test_the_step_plot_s_band_holds_the_true_response():
    log = logs.make("coloured", 0)
    axis = js.plots.step(js.reduce(log.record, order=log.plant.order), confidence=0.999).axes[0]
    time = axis.lines[0].get_xdata()
    assert holds(axis, time[2:-1], logs.steps_of(log.plant, len(time)).ravel()[2:-1]) > 0.9


def test_a_long_simulation_shows_a_readable_stretch_and_the_whole_error(rng):
    record = logs.step_test(logs.sampled([1], [3, 1]), rng, 4093, hold=2)
    stretch, error = js.plots.simulation(js.reduce(record, order=1), record).axes
    assert len(stretch.lines[0].get_xdata()) < 1000 and max(len(each.get_xdata()) for each in error.lines) == 4093


def test_the_residual_plot_tells_a_model_that_is_too_simple(rng):
    record = logs.step_test(logs.sampled([1], [60, 16, 1]), rng, noise=0.02)
    across = [js.plots.residuals(js.reduce(record, order=order), record).axes[1] for order in (1, 2)]
    largest = [np.abs(each.lines[0].get_ydata()).max() for each in across]
    assert largest[0] > 0.2 and largest[1] < 0.08


def test_a_regulator_s_plots_show_the_true_loop():
    log = logs.make("plain", 0)
    design = js.regulate(log.record, [[1.0]])
    figure = js.plots.transients(design)
    shown = next(each for each in figure.axes[0].lines if np.ptp(each.get_ydata())).get_ydata()
    true_loop = logs.close(log.plant, design.controller)
    assert np.allclose(shown, logs.steps_of(true_loop, len(shown)).ravel(), atol=0.02)
    angles, sizes = js.plots.sensitivity(design).axes[0].lines[0].get_data()
    assert np.allclose(sizes, abs(1 - logs.respond(true_loop, np.exp(1j * angles)).ravel()), rtol=0.03)
    figure.savefig(io.BytesIO())
