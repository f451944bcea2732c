import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import lambertw

import seesjax as sj
from seesjax.io.archive import CorruptFile, read_archive, write_archive


def reloaded(result, folder):
    result.save(folder / "fit")
    return sj.load(folder / "fit")


def test_a_loaded_result_is_whole(monopoly, tmp_path):
    loaded = reloaded(monopoly, tmp_path)
    assert str(loaded.summary()) == str(monopoly.summary())
    pd.testing.assert_frame_equal(loaded.path, monopoly.path, check_exact=True)
    pd.testing.assert_series_equal(loaded.distance_to_mle(), monopoly.distance_to_mle())
    assert loaded.wald_test({"theta": 1}) == monopoly.wald_test({"theta": 1})
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "fit").read_bytes()


def test_what_needs_the_model_says_so(monopoly, tmp_path):
    loaded = reloaded(monopoly, tmp_path)
    for use in [loaded.bootstrap, loaded.predict]:
        with pytest.raises(sj.ModelError, match="needs the model and the data"):
            use()


def test_failures_and_missing_distances_survive(failed, monopoly, altered, tmp_path):
    assert str(reloaded(failed, tmp_path).summary()) == str(failed.summary())
    with pytest.raises(sj.ModelError, match="no finite estimate"):
        reloaded(altered(monopoly, theta=np.array([np.nan])), tmp_path).distance_to_mle()


def test_a_users_result_works_in_a_process_without_the_model(linear, fit_linear, tmp_path):
    held = fit_linear(fixed={"z": 0})
    linear.save(tmp_path / "full")
    held.save(tmp_path / "held")
    script = (
        "import seesjax as sj; full = sj.load('full');"
        "print(full.lr_test(sj.load('held')).statistic);"
        "print(full.delta_method(lambda t: t['x']).iloc[0, 1])"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, timeout=120)
    expected = [linear.lr_test(held).statistic, linear.std_errors["x"]]
    np.testing.assert_allclose(np.array(output.split(), dtype=float), expected)


def test_a_file_that_lacks_a_part_is_corrupt(monopoly, tmp_path):
    monopoly.save(tmp_path / "fit")
    kind, meta, arrays = read_archive(tmp_path / "fit")
    del arrays["cov"]
    write_archive(tmp_path / "fit", kind, meta, arrays)
    with pytest.raises(CorruptFile, match="cov"):
        sj.load(tmp_path / "fit")


@pytest.mark.parametrize(
    ("number", "theta", "loglik"),
    [(1, 1.1036, -294.7246), (2, 1.1037, -294.7251), (3, 1.1037, -294.7251)],
)
def test_every_format_stays_readable(number, theta, loglik):
    """The file is SEES with two starts on 200 monopoly markets. It is never to be regenerated."""
    path = Path(__file__).with_name(f"format{number}.sees")
    result = sj.load(path)
    figures = [result.params["theta"], result.std_errors["theta"], result.loglik, result.nobs]
    np.testing.assert_allclose(figures, [theta, 0.2999, loglik, 200], atol=1e-4)
    assert result.converged and result.optima["count"].tolist() == [2]
    assert result.path["omega"].iloc[-1] == result.omega
    assert abs(result.distance_to_mle()["theta"]) < 0.1 and "WARNING" not in str(result.summary())
    with np.load(path) as arrays:
        exact = lambertw(arrays["theta"] * arrays["fitted/inputs"][:, 0]).real
        np.testing.assert_allclose(arrays["fitted/p"], exact, atol=5e-3)


def test_simulated_moments_of_format_3_stay_readable():
    """The file matches three published moments. It is never to be regenerated."""
    result = sj.load(Path(__file__).with_name("format3-targets.sees"))
    np.testing.assert_allclose(result.params, [0.4909, 0.9864], atol=1e-4)
    assert result.moments()["observed"].to_dict() == {"mean": 1.0, "square": 2.0, "cube": 4.0}
    assert result.sensitivity().shape == (3, 2) and "simulated" in str(result.summary())


def test_moments_of_format_2_stay_readable():
    """The file is two-step GMM of a line on 60 rows. It is never to be regenerated."""
    result = sj.load(Path(__file__).with_name("format2-moments.sees"))
    figures = [*result.params, *result.std_errors, result.objective, result.j_test().p_value]
    np.testing.assert_allclose(figures, [0.8916, 2.0766, 0.1274, 0.1015, 5.0507, 0.08], atol=1e-4)
