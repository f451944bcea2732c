"""When every month's miles are whole bins, the bus in miles is exactly the binned model."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit
from statsmodels.tools.numdiff import approx_hess

import seesjax as sj
from tests.panels.oracles import assert_is_the_mle

BINS, WIDTH, DISCOUNT = 90, 5000, 0.9999
BUS = sj.models.ContinuousBusEngine((BINS - 1) * WIDTH, DISCOUNT)


def log_odds_of_replacing(theta, increments, discount=DISCOUNT):
    """The binned model, by Newton's method on its Bellman equation."""
    state = np.arange(BINS)
    moves = sum(
        chance * np.eye(BINS)[np.minimum(state + step, BINS - 1)]
        for step, chance in enumerate(increments)
    )
    value = np.zeros(BINS)
    for _ in range(20):
        future = discount * moves @ value
        keep, replace = future - 0.001 * theta[1] * state, future[0] - theta[0]
        chance = expit(replace - keep)[:, None]
        slope = discount * ((1 - chance) * moves + chance * moves[0])
        value += np.linalg.solve(np.eye(BINS) - slope, np.logaddexp(keep, replace) - value)
        value -= value[0]
    return replace - keep


@pytest.fixture(scope="module")
def buses():
    rng, increments = np.random.default_rng(0), (0.2, 0.5, 0.3)
    state = rng.integers(70, size=3000)
    chance = expit(log_odds_of_replacing((8.0, 3.0), increments))[state]
    driven = rng.choice(3, len(state), p=increments)
    return pd.DataFrame(
        {
            "mileage": WIDTH * state,
            "decision": rng.binomial(1, chance),
            "miles_driven": WIDTH * driven,
        }
    )


def test_the_estimate_is_the_binned_mle(buses):
    increments = np.bincount(buses["miles_driven"] // WIDTH) / len(buses)
    state, sign = (buses["mileage"] // WIDTH).to_numpy(), 2 * buses["decision"].to_numpy() - 1

    def loss(theta):
        return -log_expit(sign * log_odds_of_replacing(theta, increments)[state]).sum()

    mle = minimize(loss, (8.0, 3.0), method="Nelder-Mead", options={"xatol": 1e-4})
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(mle.x, loss, 1e-3))))
    result = sj.fit(BUS, buses)
    np.testing.assert_allclose((result.params - mle.x) / errors, 0, atol=0.02)
    np.testing.assert_allclose(result.std_errors, errors, rtol=0.01)
    assert result.loglik == pytest.approx(-mle.fun, abs=0.05)


@pytest.mark.exhaustive
def test_an_estimated_discount_is_the_binned_mles():
    rng, truth = np.random.default_rng(0), {"RC": 6.0, "theta11": 20.0, "discount": 0.8}
    state, driven = rng.integers(70, size=30_000), np.arange(30_000) % 3

    def log_odds(theta):
        return log_odds_of_replacing(theta, np.full(3, 1 / 3), theta[2])[state]

    replaced = rng.binomial(1, expit(log_odds(list(truth.values()))))
    data = {"mileage": WIDTH * state, "decision": replaced, "miles_driven": WIDTH * driven}
    model = sj.models.ContinuousBusEngine((BINS - 1) * WIDTH, sj.Parameter("discount", 0.5))
    assert_is_the_mle(
        sj.fit(model, data), lambda x: log_expit((2 * replaced - 1) * log_odds(x)).sum(), truth
    )


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("mileage", 500_000, "'mileage' must lie in the model's domain"),
        ("mileage", -1, "'mileage' must lie in the model's domain"),
        ("mileage", np.nan, "mileage"),
        ("decision", 2, "decision"),
        ("miles_driven", -5, "'miles_driven' is negative"),
    ],
)
def test_a_bad_cell_is_named(buses, column, value, message):
    with pytest.raises(sj.DataError, match=message):
        sj.fit(BUS, buses.assign(**{column: buses[column].mask(buses.index == 7, value)}))


def test_data_that_cannot_identify_the_model_are_refused(buses):
    with pytest.raises(sj.DataError, match="decision"):
        sj.fit(BUS, buses.assign(decision=0))
    with pytest.raises(sj.DataError, match="miles_driven"):
        sj.fit(BUS, buses.drop(columns="miles_driven"))


@pytest.mark.parametrize(
    "option", [{"discount": 1.0}, {"discount": -0.1}, {"max_miles": 0}, {"monthly_miles": [-1, 2]}]
)
def test_a_bad_setting_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        sj.models.ContinuousBusEngine(**option)
