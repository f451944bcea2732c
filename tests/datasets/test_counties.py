import numpy as np
import pandas as pd
import pytest
from scipy.optimize import fixed_point
from scipy.special import expit

from seesjax.datasets import simulated_counties

# Luo and Sang's summary statistics: mean, standard deviation, minimum, maximum.
PUBLISHED = {
    "walmart": (0.48, 0.50, 0, 1),
    "kmart": (0.19, 0.39, 0, 1),
    "pop": (2.98, 0.67, 1.54, 4.37),
    "spc": (8.20, 0.47, 5.08, 10.66),
    "urban": (0.33, 0.24, 0, 1),
    "dbenton": (6.24, 0.63, 3.01, 8.29),
    "southern": (0.50, 0.50, 0, 1),
    "midwest": (0.42, 0.49, 0, 1),
}


@pytest.fixture(scope="module")
def counties():
    return simulated_counties(50_000)


@pytest.mark.parametrize("name", PUBLISHED)
def test_columns_match_the_published_summary(name, counties):
    mean, std, low, high = PUBLISHED[name]
    assert counties[name].mean() == pytest.approx(mean, abs=0.015)
    assert counties[name].std() == pytest.approx(std, abs=0.015)
    assert counties[name].between(low, high).all()


def test_no_county_is_in_two_regions(counties):
    assert (counties.southern + counties.midwest).max() == 1


def test_entry_follows_the_equilibrium_at_the_published_estimates(counties):
    market = 3.29 * counties["pop"] + 2.80 * counties.spc + 2.32 * counties.urban
    walmart = market - 22.29 - 1.90 * counties.dbenton + 1.10 * counties.southern
    profit = np.array([walmart, market - 35.99 + 0.65 * counties.midwest])
    p = fixed_point(lambda p: expit(profit - 1.65 * p[::-1]), expit(profit), method="iteration")
    surprise = counties[["walmart", "kmart"]].to_numpy().T - p
    for instrument in (1.0, p[::-1], profit):
        spread = np.sqrt((instrument**2 * p * (1 - p)).sum(axis=1))
        assert np.abs((instrument * surprise).sum(axis=1) / spread).max() < 3.5


def test_draws_are_seeded_and_labelled():
    counties = simulated_counties()
    pd.testing.assert_frame_equal(counties, simulated_counties(2065, seed=0))
    assert not counties.equals(simulated_counties(seed=1))
    assert counties.attrs["simulated"] is True
    with pytest.raises(ValueError, match="positive integer"):
        simulated_counties(0)
