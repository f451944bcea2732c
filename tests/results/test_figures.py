import numpy as np
import pytest
from matplotlib import pyplot

import seesjax as sj
from seesjax.model.solution import Path


@pytest.fixture(autouse=True)
def close_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_a_loaded_result_plots_intervals_against_log_omega(monopoly, tmp_path):
    monopoly.save(tmp_path / "fit")
    (axes,) = sj.load(tmp_path / "fit").plot_path().axes
    assert axes.get_xscale() == "log"
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), monopoly.path[["omega", "theta"]])
    last = axes.collections[0].get_segments()[-1][:, 1]
    np.testing.assert_allclose(last, monopoly.conf_int().loc["theta"], rtol=1e-6)


def test_iterations_are_plotted_for_the_free_parameters(linear, altered):
    path = Path(np.array([True, True, False]), np.arange(9.0).reshape(3, 3), -np.ones(3))
    figure = altered(linear, {"fixed": ["x"]}, path=path).plot_path()
    assert [axes.get_title() for axes in figure.axes] == ["const", "z"]
    assert figure.axes[1].lines[0].get_xydata().tolist() == [[1, 2], [2, 5]]
    with pytest.raises(ValueError, match="MLE has no path"):
        linear.plot_path()


def test_the_residual_shown_is_that_of_the_function_shown(monopoly):
    left, right = monopoly.plot_fit().axes
    x, p = left.lines[0].get_data()
    residual = p * np.exp(p) - monopoly.params["theta"] * x
    np.testing.assert_allclose(right.lines[0].get_ydata(), residual, atol=1e-12)
