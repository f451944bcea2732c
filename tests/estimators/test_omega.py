import numpy as np
import pytest

import seesjax as sj
from tests.cases import gap, sample

MODEL, DATA, _ = sample("monopoly")


def overlaps(path, critical_value):
    """The paper's ratio, from the intervals' ends."""
    radius = critical_value * path["std_error:theta"].to_numpy()
    lower, upper = path["theta"].to_numpy() - radius, path["theta"].to_numpy() + radius
    common = np.minimum(upper[1:], upper[:-1]) - np.maximum(lower[1:], lower[:-1])
    return common / (2 * np.maximum(radius[1:], radius[:-1]))


@pytest.mark.parametrize(
    ("settings", "critical_value"),
    [({}, 1.96), ({"factor": 4, "level": 0.5, "overlap": 0.99}, 0.6745)],
)
def test_the_path_stops_at_the_first_overlap(settings, critical_value):
    result = sj.fit(MODEL, DATA, sj.SEES("joint", omega=sj.OmegaPath(0.01, **settings)))
    path, least = result.path, settings.get("overlap", 0.95)
    np.testing.assert_allclose(
        path["omega"], 0.01 * settings.get("factor", 10.0) ** (path.index - 1)
    )
    *earlier, last = overlaps(path, critical_value)
    assert last >= least > max(earlier)
    assert result.omega == path["omega"].iloc[-1] and result.penalty == path["penalty"].iloc[-1]
    assert path["penalty"].is_monotonic_decreasing


def test_a_number_is_the_only_omega():
    result = sj.fit(MODEL, DATA, sj.SEES(omega=300))
    assert result.converged and list(result.path["omega"]) == [300]


def test_joint_drift_is_not_called_converged_and_nested_does_not_drift():
    high = sj.OmegaPath(1e6)
    with pytest.warns(sj.ConvergenceWarning):
        joint = sj.fit(MODEL, DATA, sj.SEES("joint", omega=high))
    assert not joint.converged and "nested" in joint.status.message
    assert gap(sj.fit(MODEL, DATA, sj.SEES(omega=high)), sj.fit(MODEL, DATA, sj.MLE())) < 0.01


def test_standard_errors_lost_in_rounding_are_not_reported():
    model, data, _ = sample("bus")
    with pytest.warns(sj.ConvergenceWarning):
        assert not sj.fit(model, data, sj.SEES("joint", omega=1e17)).converged


@pytest.mark.parametrize(
    "make",
    [
        lambda: sj.SEES("newton"),
        lambda: sj.SEES(omega=-1),
        lambda: sj.OmegaPath(factor=1),
        lambda: sj.OmegaPath(overlap=95),
        lambda: sj.NPL(damping=1),
        lambda: sj.TwoStep("forest"),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()
