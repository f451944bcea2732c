import io
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from seesjax.io.plots import plot_distributions, plot_fitted, plot_path


@pytest.fixture(autouse=True)
def close_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture
def estimates():
    levels = {"n": [50, 200], "replication": range(100), "estimator": ["A", "B"]}
    frame = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    draws = np.random.default_rng(0).uniform(size=len(frame))
    return frame.assign(parameter=r"$\cost$", estimate=draws, converged=True)


@pytest.mark.parametrize(
    ("p", "inputs", "by_state", "panels", "label"),
    [
        ((30,), (30, 1), False, 2, "sieve input"),
        ((30, 2), (30, 2, 2), False, 2, "first sieve input"),
        ((30, 2), (30, 2), True, 4, "first sieve input"),
        ((30, 2, 2), None, True, 2, "state"),
        ((30, 3), (30, 3, 3), False, 2, "fitted p"),
        ((30,), None, False, 2, "fitted p"),
    ],
)
def test_every_shape_of_fitted_function_has_a_plot(p, inputs, by_state, panels, label):
    rng = np.random.default_rng(0)
    figure = plot_fitted(rng.random(p), rng.random(p), inputs and rng.random(inputs), by_state, "")
    assert [axes.get_xlabel() for axes in figure.axes if axes.get_xlabel()] == [label] * panels


@pytest.mark.parametrize("rungs", [1, 2, 8])
def test_the_labels_of_omega_do_not_collide(rungs):
    omega = 200 * 10.0 ** np.arange(rungs)
    figure = plot_path(["a", "b", "c"], np.ones((rungs, 3)), omega, None, "Path")
    figure.canvas.draw()
    labels = [label for label in figure.axes[0].get_xticklabels(which="both") if label.get_text()]
    boxes = [label.get_window_extent() for label in labels]
    assert labels[0].get_position()[0] == omega[-1]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_distributions_leave_out_failures_and_count_them(estimates):
    estimates.loc[[1, 3], ["estimate", "converged"]] = -5.0, False
    estimates.loc[0, "estimate"] = 1e6
    figure = plot_distributions(estimates, {r"$\cost$": 0.5})
    figure.savefig(io.BytesIO(), dpi=20)
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert labels == ["A", "B (2 failed)", "truth"]
    assert [axes.get_xlabel() for axes in figure.axes] == [
        "estimate (1 beyond the axis)",
        "estimate",
    ]
    stairs = [patch.get_data() for patch in figure.axes[0].patches]
    assert [each.values @ np.diff(each.edges) for each in stairs] == pytest.approx([0.99, 1])


def test_a_study_with_no_converged_fit_still_plots(estimates):
    figure = plot_distributions(estimates.assign(converged=False), {r"$\cost$": 0.5})
    assert figure.legends[0].get_texts()[0].get_text() == "A (200 failed)"


def test_a_missing_extra_names_its_install_command(estimates, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        plot_distributions(estimates, {})
