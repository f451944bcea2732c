import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import seesjax as sj
from seesjax.model.parameters import Theta
from seesjax.models import Mixture
from tests.cases import gap
from tests.continuous.toys import NOISE, Wave
from tests.panels import oracles

BUS = sj.models.BusEngine(20, 0.9)
FLEET = Mixture(BUS, ["RC"], "bus", shares="age")
TRUTH = {"type1:RC": 2.5, "type2:RC": 5.0, "theta11": 80.0}
TRUTH |= {"share2:Intercept": -1.0, "share2:age": 0.4}


def fleet(truth, seed=0):
    """`age` rises over time, so that only a bus's first period gives the right shares."""
    first = pd.DataFrame({"state": np.arange(35) % 5, "age": np.arange(35) % 7})
    panel = sj.simulate(FLEET, truth, 300, covariates=first, periods=40, seed=seed)
    panel["age"] += panel["period"] / 40
    return oracles.untidy(panel, "bus")


@pytest.fixture(scope="module")
def buses():
    return fleet(TRUTH)


@pytest.fixture(scope="module")
def result(buses):
    return sj.fit(FLEET, buses, sj.MLE())


def bus_parts(theta, buses):
    age = buses.sort_values("period").groupby("bus")["age"].first().to_numpy()
    by_type = [oracles.bus_rows(buses, 20, cost, theta[2], 0.9) for cost in theta[:2]]
    return buses["bus"], by_type, theta[3] + theta[4] * age


def test_two_types_of_bus_match_numpy(buses, result):
    assert list(result.params.index) == list(TRUTH)
    oracles.assert_is_the_mle(result, lambda theta: oracles.mixed(*bus_parts(theta, buses)), TRUTH)
    assert gap(sj.fit(FLEET, buses), result) < 0.02


def test_the_posterior_is_bayes_rule(buses, result):
    expected = oracles.joint(*bus_parts(result.params.to_numpy(), buses))
    posterior = result.posterior()
    assert list(posterior.index) == list(expected.index) and list(posterior) == ["type1", "type2"]
    np.testing.assert_allclose(posterior, softmax(expected, axis=1), atol=1e-6)
    assert (
        posterior["type2"].round() + 1 == buses.groupby("bus")["true_type"].first()
    ).mean() > 0.8


def test_types_ascend_whatever_the_start(buses, result):
    swapped = sj.fit(FLEET, buses, sj.MLE(), start={"type1:RC": 5.0, "type2:RC": 2.5})
    assert gap(swapped, result) < 1e-3
    np.testing.assert_allclose(swapped.cov, result.cov, rtol=1e-3)


def test_a_fixed_type_keeps_its_label(buses):
    held = sj.fit(FLEET, buses, sj.MLE(), fixed={"type1:RC": 5.0}, start={"type2:RC": 2.5})
    assert held.converged and held.params["type1:RC"] == 5.0 > held.params["type2:RC"]


def test_relabelling_three_types_keeps_their_shares():
    model = Mixture(BUS, ["theta11", "RC"], "bus", types=3)
    theta = np.array([9.0, 1, 3, 2, 6, 3, np.log(2), np.log(5)])
    ordered = model.canonical(Theta(theta, model.names))
    np.testing.assert_allclose(ordered, [3, 2, 6, 3, 9, 1, np.log(5 / 2), np.log(1 / 2)])


def test_a_needless_type_is_named():
    """Now and then, noise makes two types that are distinct and that Akaike's criterion prefers."""
    samples = [fleet(TRUTH | {"type1:RC": 4.0, "type2:RC": 4.0}, seed) for seed in range(6)]
    with pytest.warns(sj.ConvergenceWarning, match="types"):
        statuses = [sj.fit(FLEET, alike, sj.MLE()).status for alike in samples]
    assert statuses.count(sj.Status.TOO_MANY_TYPES) >= 5


@pytest.mark.exhaustive
def test_two_types_of_market_match_numpy():
    game = Mixture(sj.models.EntryGame({"a": "1", "b": "1"}, "x"), "delta", "town")
    truth = {"type1:delta": 0.3, "type2:delta": 3.0, "x": 1.0, "a:Intercept": 1.0}
    truth |= {"b:Intercept": 0.5, "share2:Intercept": 0.3}
    x = np.random.default_rng(0).normal(size=3000)
    towns = pd.DataFrame({"town": np.arange(3000) // 10, "period": np.arange(3000) % 10, "x": x})
    data = sj.simulate(game, truth, 300, covariates=oracles.untidy(towns, "town")).sample(
        frac=1, random_state=0
    )

    def loglik(theta):
        profits = theta[2] * data[["x"]].to_numpy() + theta[3:5]
        by_type = [oracles.entry_rows(data, profits, delta) for delta in theta[:2]]
        return oracles.mixed(data["town"], by_type, theta[5])

    oracles.assert_is_the_mle(sj.fit(game, data), loglik, truth)


@pytest.mark.exhaustive
def test_two_types_of_a_users_continuous_model_match_the_closed_form():
    waves = Mixture(Wave(), "theta", "site")
    truth = {"type1:theta": 5.0, "type2:theta": 6.2, "share2:Intercept": 0.5}
    rng = np.random.default_rng(0)
    data = sj.simulate(
        waves, truth, 150, covariates={"site": np.arange(900) // 6, "x": rng.random(900)}
    )

    def loglik(theta):
        by_type = [-(((data["y"] - np.sin(t * data["x"])) / NOISE) ** 2) / 2 for t in theta[:2]]
        return oracles.mixed(data["site"], by_type, theta[2])

    oracles.assert_is_the_mle(sj.fit(waves, data), loglik, truth)


def test_a_mixture_survives_pickling():
    assert pickle.loads(pickle.dumps(FLEET)).names == tuple(TRUTH)


def test_shares_that_change_with_no_period_warn(buses):
    with pytest.warns(match="'age' in `shares` varies"):
        sj.prepare(FLEET, buses.drop(columns="period"))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda _: Mixture(BUS, ["rc"], "bus"), "unknown parameter 'rc'"),
        (lambda _: Mixture(BUS, [], "bus"), "at least one of: RC"),
        (lambda _: Mixture(BUS, "RC", "bus", types=0), "types must be"),
        (lambda _: Mixture(BUS, "RC", "bus", shares="decision"), "is an outcome"),
        (lambda _: Mixture(FLEET, "theta11", "bus"), "Raise `types`"),
        (lambda _: sj.simulate(FLEET, TRUTH, 10, periods=5), "needs `covariates=`"),
        (lambda buses: sj.fit(FLEET, buses.drop(columns="bus")), "no column 'bus'"),
        (lambda buses: sj.fit(FLEET, buses.assign(age=3)), "'age' is constant"),
        (lambda buses: sj.fit(FLEET, buses, sj.TwoStep()), "no first stage"),
    ],
)
def test_a_mistake_is_named(buses, attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt(buses)
