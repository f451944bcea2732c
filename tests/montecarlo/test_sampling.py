import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special, stats

import seesjax as sj
from tests.montecarlo.markets import ROWS, TRUTH, Spillover


def test_monopoly_prices_scatter_around_lambert_w():
    sample = sj.simulate(sj.models.Monopoly(), {"theta": 2.0}, 5000)
    assert list(sample.columns) == ["x", "y"]
    assert stats.kstest(sample.x, "uniform").pvalue > 0.001
    assert (
        stats.kstest(sample.y - special.lambertw(2 * sample.x.to_numpy()).real, "norm").pvalue
        > 0.001
    )


def test_a_seed_gives_the_same_shocks_at_any_true_values():
    sample = sj.simulate(Spillover(), TRUTH, ROWS, seed=3)
    shifted = sj.simulate(Spillover(), pd.Series(TRUTH | {"level": 1.5}), ROWS, seed=3)
    np.testing.assert_allclose(shifted.y - sample.y, 2.0)
    assert not sj.simulate(Spillover(), TRUTH, ROWS, seed=4).x.isin(sample.x).any()


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, dict])
def test_covariates_keep_their_columns_and_get_new_outcomes(kind):
    columns = {"town": ["a", "b", "c"], "y": [np.nan] * 3, "x": [0, 100, 200]}
    covariates = kind(columns)
    sample = sj.simulate(Spillover(), TRUTH, ROWS, covariates=covariates)
    assert list(sample.columns) == ["town", "y", "x"]
    assert set(zip(sample.town, sample.x, strict=True)) == {("a", 0), ("b", 100), ("c", 200)}
    assert np.abs(sample.y - (1 + 2 * sample.x)).max() < 5
    assert np.isnan(np.asarray(covariates["y"])).all()


def test_a_sample_with_nan_is_an_error():
    first = sj.simulate(Spillover(), TRUTH, ROWS).x[0]
    with pytest.raises(sj.ModelError, match="NaN"):
        sj.simulate(Spillover(poison=first), TRUTH, ROWS)


def test_a_model_without_an_equilibrium_is_an_error():
    class Runaway(Spillover):
        def psi(self, p, theta, row):
            return p + 1

    with pytest.raises(sj.ModelError, match="equilibrium"):
        sj.simulate(Runaway(), TRUTH, ROWS)
