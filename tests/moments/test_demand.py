"""Logit demand, against NumPy on simulated markets and against pyblp on the cereals and cars."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import seesjax as sj
from seesjax.model.parameters import Theta

LogitDemand, Pricing = sj.models.LogitDemand, sj.models.Pricing
NODES, MASSES = np.polynomial.hermite_e.hermegauss(21)
MASSES = MASSES / MASSES.sum()
TERMS = {"linear": "x + np.log(prices)", "endogenous": "prices", "instruments": "cost + z + rivals"}
DEMAND = LogitDemand(**TERMS, random="0 + x")


def shares(delta, x, sigma):
    odds = np.exp(delta[:, None] + sigma * np.outer(x, NODES))
    return odds / (1 + odds.sum(axis=0)) @ MASSES


def invert(market, sigma):
    gap = lambda delta: np.log(shares(delta, market.x.values, sigma) / market.shares.values)  # noqa: E731
    return pd.Series(optimize.root(gap, np.log(market.shares), tol=1e-13).x, market.index)


def draw(sigma, seed):
    """Thirty markets of two to six products, in shuffled rows."""
    random = np.random.default_rng(seed)
    ids = np.repeat([f"m{t}" for t in range(30)], 2 + np.arange(30) % 5)
    x, cost, xi = random.normal(size=(3, len(ids)))
    table = pd.DataFrame({"market_ids": ids, "x": x, "cost": cost, "z": x**2, "one": 1.0})
    table["rivals"] = table.groupby("market_ids").z.transform("sum") - table.z
    table["prices"] = np.exp(0.3 * cost + 0.05 * xi)
    table["firm_ids"] = table.groupby("market_ids").cumcount() % 3
    delta = -2 + x - 4 * np.log(table.prices) + 0.2 * xi
    for _, market in table.groupby("market_ids"):
        table.loc[market.index, "shares"] = shares(delta[market.index].values, market.x, sigma)
    return table.sample(frac=1, random_state=0)


def concentrated(table, sigma):
    """δ, the linear coefficients, and the moments whose squares sum to the objective."""
    delta = pd.concat(invert(each, sigma) for _, each in table.groupby("market_ids"))[table.index]
    basis = np.linalg.qr(table[["one", "x", "cost", "z", "rivals"]])[0]
    x = basis.T @ np.column_stack([table.one, table.x, np.log(table.prices)])
    beta = np.linalg.lstsq(x, basis.T @ delta, rcond=None)[0]
    return delta, beta, basis.T @ delta - x @ beta


def fit(table, **options):
    return sj.fit(DEMAND, table, weighting="one-step", **options)


@pytest.fixture(scope="module")
def products():
    return draw(1.0, 0)


@pytest.fixture(scope="module")
def result(products):
    return fit(products)


def test_unequal_markets_match_numpy(products, result):
    best = optimize.least_squares(lambda s: concentrated(products, s[0])[2], [1.0], gtol=1e-12)
    expected = [*concentrated(products, best.x[0])[1], *best.x]
    assert list(result.params.index) == ["Intercept", "x", "np.log(prices)", "sigma:x"]
    assert result.converged and result.nobs == len(products)
    assert np.abs((result.params - expected) / result.std_errors).max() < 1e-3
    assert result.objective == pytest.approx(2 * best.cost, rel=1e-6)


def test_a_sigma_does_not_stick_at_zero(products, result):
    np.testing.assert_allclose(fit(products, start={"sigma:x": 0}).params, result.params, 1e-6)


def test_a_sigma_that_belongs_at_zero_gives_the_plain_logit():
    table = draw(0.0, 1)
    # These shares are less spread than the plain logit's, so the best variance is negative.
    table["shares"] *= np.exp(-0.2 * table.z)
    found = fit(table)
    assert found.converged and found.on_bound == ("sigma:x",)
    np.testing.assert_allclose(found.params[:3], concentrated(table, 0.0)[1], rtol=1e-6)
    plain = sj.fit(LogitDemand(**TERMS), table, weighting="one-step")
    np.testing.assert_allclose(plain.params, found.params[:3], rtol=1e-6)
    np.testing.assert_allclose(plain.std_errors, found.std_errors[:3], rtol=1e-6)


def test_merger_prices_and_their_errors_match_numpy(products, result):
    market = products[products.market_ids == "m3"]
    before, after = market.firm_ids.values, market.firm_ids.replace(2, 0).values

    def merged(theta):
        delta, old = invert(market, theta[3]).values, market.prices.values

        def margins(prices, firms):
            at = lambda p: shares(delta + theta[2] * np.log(p / old), market.x.values, theta[3])  # noqa: E731
            slopes = np.array([at(prices + 1e-20j * e).imag * 1e20 for e in np.eye(len(old))])
            return -np.linalg.solve((firms[:, None] == firms) * slopes, at(prices))

        costs = 0.9 * (old - margins(old, before))
        return optimize.root(lambda p: p - costs - margins(p, after), old, tol=1e-12).x

    theta = result.params.values
    slopes = np.array([merged(theta + e) - merged(theta - e) for e in 1e-5 * np.eye(4)]) / 2e-5
    errors = np.sqrt(np.diag(slopes.T @ result.cov.values @ slopes))
    found = Pricing(result).merger({2: 0}, cost_ratio=0.9).loc[market.index]
    np.testing.assert_allclose(found["estimate"], merged(theta), rtol=1e-8)
    np.testing.assert_allclose(found["std_error"], errors, rtol=1e-4)


def test_diversion_matches_numpy(products, result):
    market, (_, _, alpha, sigma) = products[products.market_ids == "m2"], result.params
    delta = invert(market, sigma).values + 1e-20j * alpha * np.eye(len(market))[0]
    moves = shares(delta, market.x.values, sigma).imag
    found = Pricing(result).diversion("m2").loc[market.index[0], "estimate"]
    np.testing.assert_allclose(found, np.append(moves.sum(), -moves[1:]) / moves[0], rtol=1e-7)


def test_a_simulated_sample_has_whole_markets_with_their_agents(products):
    spreads = {f"m{t}": 0.5 + t / 30 for t in range(30)}
    agents = pd.concat(
        pd.DataFrame({"market_ids": label, "weights": MASSES, "nodes0": spread * NODES})
        for label, spread in spreads.items()
    )
    model = LogitDemand("0 + x", random="0 + x", agents=agents, quality="cost", quality_sd=0)
    sample = sj.simulate(model, {"x": 1, "sigma:x": 2}, 40, covariates=products)
    assert sample.market_ids.nunique() == 40
    for (_, source), market in sample.groupby(["market_ids", "source_market"]):
        assert sorted(market.x) == sorted(products.x[products.market_ids == source])
        expected = shares((market.x + market.cost).values, market.x, 2 * spreads[source])
        np.testing.assert_allclose(market.shares, expected, rtol=1e-10)
    np.testing.assert_array_equal(
        sj.prepare(model, sample)[1]["traits"][:, -1, 0],
        sample.groupby("market_ids").source_market.first().map(spreads) * NODES[-1],
    )


def test_utilities_of_700_do_not_overflow(products):
    model, data = sj.prepare(DEMAND, products[products.market_ids == "m1"])
    row, theta = jax.tree.map(lambda x: x[0], data), Theta(np.array([0, 0, 0, 0.0]), model.names)
    residual = jax.jit(jax.jacfwd(lambda p: (model.residual(p, theta, row),) * 2, has_aux=True))
    for delta in [700.0, -700, 0], [-700.0, -750, -800], [700.0, 750, 800]:
        jacobian, value = residual(np.array(delta))
        np.testing.assert_allclose(value, delta - row["log_odds"], rtol=1e-12)
        np.testing.assert_allclose(jacobian, np.eye(3), atol=1e-12)


@pytest.mark.parametrize(
    ("share", "text"), [(0, "positive"), (-0.1, "positive"), (0.999, "less than 1")]
)
def test_impossible_shares_name_their_market(products, share, text):
    table = products.assign(shares=products.shares.mask(products.market_ids == "m7", share))
    with pytest.raises(sj.DataError, match=f"(?=.*market 'm7').*{text}"):
        sj.fit(DEMAND, table)


def test_other_refusals(products, result):
    agents = pd.DataFrame({"market_ids": products.market_ids.unique(), "weights": 1, "nodes0": 1})

    def fit_with(**changes):
        return sj.fit(LogitDemand(**TERMS | {"random": "0 + x"} | changes), products)

    for error, text, changes in [
        (sj.DataError, "'m4' has no agents", {"agents": agents[agents.market_ids != "m4"]}),
        (sj.DataError, "agents' weights", {"agents": agents.assign(weights=1e-3)}),
        (sj.DataError, "In `agents`.*nodes1", {"agents": agents, "random": "x"}),
        (sj.DataError, "instruments.*'one'", {"instruments": "cost + z + one"}),
        (sj.DataError, "no variation in 'x'", {"absorb": "x"}),
        (sj.ModelError, "too few moments: 3, for 4", {"instruments": "cost"}),
        (sj.ModelError, "'price'", {"endogenous": "price"}),
        (sj.ModelError, "give that frame", {"demographics": {"x": "income"}}),
        (sj.ModelError, "one numeric column", {"random": "C(firm_ids)"}),
    ]:
        with pytest.raises(error, match=text):
            fit_with(**changes)
    with pytest.raises(sj.ModelError, match="whole markets"):
        result.predict()
    with pytest.raises(sj.DataError, match="no firm 9"):
        Pricing(result).merger({9: 0})


def assert_matches(result, folder, case):
    answers = pd.read_csv(folder / "answers.csv").query("case == @case").set_index("parameter")
    assert result.converged and list(result.params.index) == list(answers.index)
    assert ((result.params - answers["estimate"]) / answers["std_error"]).abs().max() < 1e-3
    np.testing.assert_allclose(result.std_errors, answers["std_error"], rtol=1e-3)


def test_the_cereals_match_pyblp_from_default_starts(data_dir):
    folder = data_dir / "demand"
    model = LogitDemand(
        linear="0 + prices",
        endogenous="prices",
        absorb="product_ids",
        instruments=" + ".join(f"demand_instruments{k}" for k in range(20)),
        random="1 + prices + sugar + mushy",
        demographics={
            "Intercept": "income + age",
            "prices": "income + income_squared + child",
            "sugar": "income + age",
            "mushy": "income + age",
        },
        agents=pd.read_csv(folder / "cereal_agents.csv"),
    )
    cereals = pd.read_csv(folder / "cereal_products.csv")
    result = sj.fit(model, cereals, weighting="one-step")
    assert_matches(result, folder, "cereal")
    assert result.objective == pytest.approx(4.5615142, rel=1e-7)
    mean = Pricing(result).elasticities(average=True)["estimate"].item()
    assert mean == pytest.approx(-3.618105, rel=1e-6)
    assert sj.fit(model, cereals).objective == pytest.approx(6.1280797, rel=1e-6)


@pytest.mark.exhaustive
def test_the_cars_leave_the_worse_of_two_mirrored_optima(data_dir):
    folder, terms = data_dir / "demand", "hpwt + air + mpd + space"
    model = LogitDemand(
        linear=terms,
        instruments=" + ".join(f"demand_instruments{k}" for k in range(8)),
        random=terms,
        demographics={"prices": "I(1 / income)"},
        agents=pd.read_csv(folder / "car_agents.csv"),
    )
    worse = [-7.617, 0.841, -1.88, 0.2903, 2.871, 0.996, 1.374, 3.174, 0.1828, 0.528, -15.047]
    start = dict(zip(model.names, worse, strict=True))
    cars = pd.read_csv(folder / "car_products.csv")
    assert_matches(sj.fit(model, cars, start=start, weighting="one-step"), folder, "cars")
