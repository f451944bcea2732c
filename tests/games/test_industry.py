"""Games with several actions or market covariates, against brute force."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from tests.games.oracle import Oracle, entry_oracle
from tests.panels.oracles import assert_is_the_mle

ACTIONS, OUTLETS = ["a1", "a2", "a3"], ["n1", "n2", "n3"]
TRUTH = {"profit": 1.0, "rivalry": 0.5, "opening": 2.0}


class Chains(sj.models.IndustryGame):
    parameters = tuple(map(sj.Parameter, TRUTH))

    def payoff(self, theta, action, outlets, size):
        margin = theta["profit"] - theta["rivalry"] * jnp.log1p(outlets.sum())
        return outlets * margin - theta["opening"] * (action == 1)

    def transition(self, outlets, action):
        return outlets + action


CHAINS = Chains(ACTIONS, OUTLETS, choices=[-1, 0, 1], levels=range(5), discount=0.9)


def chain_payoff(theta, action, outlets, size, income):
    margin = theta[0] - theta[1] * np.log1p(outlets.sum(axis=-1, keepdims=True))
    return outlets * margin - theta[2] * (action == 1)


ORACLE = Oracle(chain_payoff, np.add, 3, [-1, 0, 1], 5, [[1.0]], 0.9)


@pytest.fixture(scope="module")
def markets():
    """Drawn by the oracle, from its steady state."""
    random, theta = np.random.default_rng(0), np.array(list(TRUTH.values()))
    states = random.choice(125, 3000, p=ORACLE.steady_state(theta))
    picks = np.argmax(ORACLE.solve(theta)[0, states] + random.gumbel(size=(3000, 3, 3)), axis=-1)
    return pd.DataFrame(np.hstack([picks - 1, ORACLE.levels[states]]), columns=ACTIONS + OUTLETS)


@pytest.fixture(scope="module")
def result(markets):
    return sj.fit(CHAINS, markets)


def test_outlets_match_the_oracles_mle(markets, result):
    estimate, errors = ORACLE.fit(list(TRUTH.values()), markets[ACTIONS], markets[OUTLETS])
    assert result.converged and np.abs((result.params - estimate) / errors).max() < 0.02
    np.testing.assert_allclose(result.std_errors, errors, rtol=0.05)


@pytest.mark.exhaustive
def test_the_steady_state_responds(result):
    def change(theta):
        totals = [ORACLE.steady_state(x) @ ORACLE.levels.sum(1) for x in ([*theta[:2], 1], theta)]
        return totals[0] - totals[1]

    theta = result.params.to_numpy()
    slope = np.array([change(theta + h) - change(theta - h) for h in 1e-4 * np.eye(3)]) / 2e-4
    found = result.steady_state({"opening": 1.0}).loc["change", "total"]
    assert found["estimate"] == pytest.approx(change(theta), rel=1e-3)
    assert found["std_error"] == pytest.approx((slope @ result.cov @ slope) ** 0.5, rel=1e-2)


def test_impossible_data_are_named(markets):
    with pytest.raises(sj.DataError, match="a1"):
        sj.fit(CHAINS, markets.assign(n1=0, a1=-1))
    with pytest.raises(sj.DataError, match="n2"):
        sj.fit(CHAINS, markets.assign(n2=5))


@pytest.mark.exhaustive
def test_a_continuous_covariate_matches_solving_every_market():
    random, moves, n = np.random.default_rng(1), np.array([[0.8, 0.2], [0.2, 0.8]]), 600
    oracle, theta = entry_oracle(2, moves), np.array([-1.0, -0.7, 0.6, 1.5, 2.0, 0.8])
    income, states = random.uniform(-1.5, 1.5, n), random.integers(8, size=n)
    active = random.random((n, 2)) < np.exp(oracle.solve(theta, income)[np.arange(n), states, :, 1])
    lagged, sizes = oracle.levels[states], oracle.sizes[states] + 1
    estimate, errors = oracle.fit(theta, active, lagged, sizes, income)

    data = pd.DataFrame(np.hstack([active, lagged]), columns=[*"abAB"])
    game = sj.models.DynamicEntryGame([*"ab"], [*"AB"], "size", moves, market_covariates=["income"])
    result = sj.fit(game, data.assign(size=sizes, income=income))
    assert result.converged and np.abs((result.params - estimate) / errors).max() < 0.05
    np.testing.assert_allclose(result.std_errors, errors, rtol=0.1)

    cheaper = result.params.to_dict() | {"entry_cost": 1.0}
    exact = np.exp(oracle.solve(np.array([*cheaper.values()]), income)[np.arange(n), states, :, 1])
    rows = result.predict(params=cheaper).rows.xs("estimate", axis=1, level=1)
    np.testing.assert_allclose(rows, exact, atol=0.005)


@pytest.mark.exhaustive
def test_an_estimated_discount_matches_the_oracles_mle():
    moves = np.array([[0.8, 0.2], [0.2, 0.8]])
    game = sj.models.DynamicEntryGame(
        [*"ab"], [*"AB"], "size", moves, sj.Parameter("discount", 0.5)
    )
    truth = dict(zip(game.names, [-3.0, -2.0, 2.0, 1.5, 3.0, 0.7], strict=True))
    data = sj.simulate(game, truth, 50_000).astype(int)
    states = 4 * (data["size"] - 1) + 2 * data["A"] + data["B"]

    def loglik(theta):
        logs = entry_oracle(2, moves, theta[-1]).solve(theta[:-1])[0]
        return logs[states, 0, data["a"]].sum() + logs[states, 1, data["b"]].sum()

    assert_is_the_mle(sj.fit(game, data), loglik, truth)


def test_too_large_a_game_is_refused_with_its_size():
    def fit(firms, estimator=None):
        active, lagged = ([f"{stem}{i}" for i in range(firms)] for stem in "al")
        draws = np.random.default_rng(0).integers(2, size=(500, 2 * firms))
        data = pd.DataFrame(draws, columns=active + lagged).assign(size=1 + draws[::-1, 0])
        game = sj.models.DynamicEntryGame(active, lagged, "size", np.full((2, 2), 0.5))
        return sj.fit(game, data, estimator)

    with pytest.raises(sj.ModelError, match="2,097,152 states"):
        fit(20, sj.MLE())
    with pytest.raises(sj.ModelError, match=r"coefficients.*GB"):
        fit(55, sj.SEES(sieve=sj.sieves.Features(25)))
