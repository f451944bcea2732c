import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from seesjax.models.replications.multiple_equilibria import (
    DUOPOLY_TRUTH,
    FIVE_FIRMS_TRUTH,
    duopoly,
    five_firms,
)
from seesjax.studies.designs import build_designs
from seesjax.studies.population import Population
from tests.cases import SIZE_MOVES, gap, sample, store_game

# Dearing and Blevins's estimates; the standard errors are recomputed in NumPy.
MLE = [-0.136416, -0.129881, -0.197107, 0.105594, 0.136754, 8.855497]
ERRORS = [0.02718, 0.02769, 0.02840, 0.00791, 0.02415, 0.12580]
NPL = [-0.134637, -0.128630, -0.196745, 0.105510, 0.138517, 8.861467]


def test_club_stores(data_dir):
    stores, size_transition = sj.datasets.read_clubstores(data_dir / "clubstores")
    game = store_game(size_transition)
    exact = sj.fit(game, stores, sj.MLE())
    np.testing.assert_allclose(exact.params, MLE, atol=1e-4, rtol=0)
    np.testing.assert_allclose(exact.std_errors, ERRORS, rtol=1e-3)
    assert exact.loglik == pytest.approx(-1639.1302, abs=1e-4)
    np.testing.assert_allclose(sj.fit(game, stores, sj.MPEC()).params, MLE, atol=1e-4, rtol=0)
    np.testing.assert_allclose(sj.fit(game, stores, sj.NPL()).params, NPL, atol=5e-4, rtol=0)
    assert gap(sj.fit(game, stores), exact) < 0.02


def test_all_of_aguirregabiria_and_miras_probabilities(data_dir):
    published = pd.read_csv(data_dir / "equilibria" / "aguirregabiria_mira_2007.csv")
    designs = [(0, 1), (1, 1), (2, 1), (1, 0), (1, 2), (1, 4)]
    found = pd.concat(
        {
            number: five_firms().probabilities(
                FIVE_FIRMS_TRUTH | {"competition": competition, "entry_cost": cost}
            )
            for number, (competition, cost) in enumerate(designs, 1)
        }
    )
    expected = published.set_index(list(published.columns[:7])).loc[found.index]
    assert expected.size == 4800
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_each_duopoly_equilibrium_can_be_chosen(data_dir, number):
    table = pd.read_csv(data_dir / "equilibria" / "pesendorfer_schmidt_dengler_2008.csv")
    expected = table.query("equilibrium == @number")["p_active_own_solution"].to_numpy()
    found = duopoly(number).probabilities(DUOPOLY_TRUTH)
    np.testing.assert_allclose(found, expected.reshape(2, 4).T, atol=1e-7)


def test_samples_come_from_the_steady_state():
    game = duopoly(2)
    data = sj.simulate(game, DUOPOLY_TRUTH, 200_000)
    shares = data.groupby(["lag1", "lag2"]).mean()
    np.testing.assert_allclose(shares, game.probabilities(DUOPOLY_TRUTH), atol=0.01)
    before, after = (data.value_counts(list(x)).sort_index() for x in (game.lagged, game.active))
    np.testing.assert_allclose(before, after, rtol=0.03)


@pytest.mark.exhaustive
@pytest.mark.parametrize("number", [2, 3])
def test_sees_finds_an_unstable_equilibrium_and_npl_does_not(number):
    estimators = {"SEES": sj.SEES(), "NPL": sj.NPL()}
    study = sj.monte_carlo(
        duopoly(number), DUOPOLY_TRUTH, n=4000, estimators=estimators, replications=200
    )
    table = study.summary()
    assert table.loc["SEES", "failed"].max() == 0 and table.loc["SEES", "bias"].abs().max() < 0.02
    assert table.loc[("NPL", "competition"), "bias"] > 0.5


@pytest.mark.exhaustive
def test_noisy_frequencies_do_not_lead_to_another_branch():
    # From this sample's frequencies, exact Newton steps run to a competition of 9.
    (design,) = build_designs(five_firms(), FIVE_FIRMS_TRUTH, 6400, None)
    data, _ = Population(five_firms()).sample(design.theta, design.n, design.stream(0), 50)
    # So does a warm-up at a low ω on a resample, which is twice as noisy.
    resample = sj.simulate(five_firms(), FIVE_FIRMS_TRUTH, 6400).sample(
        frac=1, replace=True, random_state=1
    )
    for result in (sj.fit(five_firms(), each) for each in (data, resample)):
        assert result.params["competition"] == pytest.approx(4, abs=0.3)
        assert result.std_errors["competition"] == pytest.approx(0.023**0.5, rel=0.2)
        assert "Attempt 1: the limit of large omega on Table(), jointly" in str(result.summary())


def test_bad_input_is_named():
    game, stores, _ = sample("stores")
    with pytest.raises(sj.DataError, match="'pop'"):
        sj.fit(game, stores.assign(pop=stores["pop"] - 1))
    with pytest.raises(ValueError, match="Each row of `size_transition` must sum to 1"):
        store_game(10 * SIZE_MOVES)
    with pytest.raises(sj.ModelError, match="`active` names 2 columns, but `lagged` 1"):
        sj.models.DynamicEntryGame(["a", "b"], ["c"], "pop", SIZE_MOVES)


@pytest.mark.exhaustive
def test_fits_do_not_stop_on_the_kink_where_equilibria_merge():
    model, truth = duopoly(3), DUOPOLY_TRUTH
    study = sj.monte_carlo(model, truth, n=4000, estimators=sj.SEES(), replications=500)
    assert study.summary()["coverage"].min() > 0.8
