"""A finite horizon, named states, labelled and ruled-out actions, and an estimated discount."""

import itertools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp

import seesjax as sj
from seesjax.model.parameters import Theta
from seesjax.models import State
from tests.cases import gap
from tests.panels import oracles

PERIODS, WEAR, PRICES, SITES = 12, np.arange(6) / 10, [1.0, 1.5, 2.5], ["dry", "wet"]
ACTIONS = ["wait", "patch", "replace"]
RNG = np.random.default_rng(0)
PRICE_MOVES = RNG.dirichlet(np.ones(3), (PERIODS, 6, 3))
"""By period, next wear and price."""
WEAR_MOVES = np.zeros((6, 3, 2, 6))
"""By wear, action and site."""
for wear, action, site in itertools.product(range(6), range(3), range(2)):
    left, rain = [wear, max(wear - 2, 0), 0][action], [0.4, 0.8][site]
    WEAR_MOVES[wear, action, site, left] += 1 - rain
    WEAR_MOVES[wear, action, site, min(left + 1, 5)] += rain

STATES = {
    "wear": State(WEAR, WEAR_MOVES, ["wear", "decision", "site"]),
    "site": State(SITES),
    "price": State(PRICES, PRICE_MOVES, ["period", "next_wear", "price"]),
}
TRUTH = {"leak": 4.0, "patch": 1.0, "replace": 1.5, "resale": 6.0, "discount": 0.8}


class Roof(sj.models.DynamicChoice):
    """The worst roof cannot wait, and the best cannot be patched."""

    parameters: ClassVar = tuple(map(sj.Parameter, ["leak", "patch", "replace", "resale"]))

    def utility(self, theta):
        wear = self.column("wear")
        return {
            "wait": jnp.where(wear < 0.5, -theta["leak"] * wear, -jnp.inf),
            "patch": jnp.where(wear > 0, -theta["patch"] * (1 + self.column("period") / 10), -1e10),
            "replace": -theta["replace"] * self.column("price"),
        }

    def terminal_value(self, theta):
        return -theta["resale"] * self.column("wear")


def roof(states=STATES, **options):
    usual = {"horizon": PERIODS, "action_labels": ACTIONS, "action_column": "work"}
    return Roof(states, sj.Parameter("discount", 0.5), **usual | options)


def backward_induction(theta):
    """Log-probabilities by period, wear, site, price and action."""
    leak, patch, replace, resale, discount = theta
    values, tables = np.broadcast_to(-resale * WEAR[:, None, None], (6, 2, 3)), []
    for period in reversed(range(PERIODS)):
        choices = discount * np.einsum(
            "wasv,vpq,vsq->wspa", WEAR_MOVES, PRICE_MOVES[period], values
        )
        choices[..., 0] -= leak * WEAR[:, None, None]
        choices[..., 1] -= patch * (1 + period / 10)
        choices[..., 2] -= replace * np.array(PRICES)
        choices[5, ..., 0] = choices[0, ..., 1] = -np.inf
        values = logsumexp(choices, axis=-1)
        tables.append(log_softmax(choices, axis=-1))
    return np.array(tables[::-1])


@pytest.fixture(scope="module")
def panel():
    return sj.simulate(roof(), TRUTH, 1000, periods=PERIODS)


@pytest.fixture(scope="module")
def roofs(panel):
    return oracles.untidy(panel, "unit").astype({"wear": np.float32})


@pytest.fixture(scope="module")
def exact(roofs):
    return sj.fit(roof(), roofs, sj.MLE())


def test_the_estimate_matches_numpy(roofs, exact):
    grids = {"site": SITES, "price": PRICES, "work": ACTIONS}
    cells = roofs["period"], np.rint(10 * roofs["wear"]).astype(int)
    cells += tuple(roofs[name].map(grid.index).astype(int) for name, grid in grids.items())
    oracles.assert_is_the_mle(exact, lambda theta: backward_induction(theta)[cells].sum(), TRUTH)


@pytest.mark.parametrize("estimator", [sj.SEES(), sj.NPL()], ids=["SEES", "NPL"])
def test_other_estimators_agree(roofs, exact, estimator):
    assert gap(sj.fit(roof(), roofs, estimator), exact) < 0.02


def test_backward_induction_solves_the_bellman_equation():
    model, theta = roof(), Theta(np.array(list(TRUTH.values())), tuple(TRUTH))
    p = model.solve_exactly(theta)
    np.testing.assert_allclose(model.psi(p, theta), p, atol=1e-12)


def test_a_panel_follows_the_laws_of_motion(panel):
    following = panel.groupby("unit").shift(-1).dropna()
    now = panel.loc[following.index]
    for name, column in {"wear": "next_wear", "price": "next_price", "site": "site"}.items():
        assert (following[name] == now[column]).all()
    replaced = panel[panel["work"] == "replace"]
    np.testing.assert_allclose(
        replaced.groupby("site")["next_wear"].mean(), [0.04, 0.08], atol=5e-3
    )
    cells = (
        panel["period"],
        np.rint(10 * panel["next_wear"]).astype(int),
        panel["price"].map(PRICES.index),
    )
    surprise = panel["next_price"] - PRICE_MOVES[cells] @ PRICES
    assert abs(np.corrcoef(surprise, PRICE_MOVES[cells] @ PRICES)[0, 1]) < 0.03


class Machine(sj.models.DynamicChoice):
    parameters: ClassVar = (sj.Parameter("wear"), sj.Parameter("new"))

    def utility(self, theta):
        return -jnp.stack([theta["wear"] * np.arange(20), jnp.full(20, theta["new"])], axis=1)


def test_a_sieve_runs_over_period_and_state():
    states, rises = np.arange(20), np.linspace(0.3, 0.9, 8)[:, None, None, None]
    stay = np.eye(20)[[states, 0 * states]]
    moves = (1 - rises) * stay + rises * np.eye(20)[[np.minimum(states + 1, 19), 0 * states + 1]]
    model, truth = Machine(moves, 1.0, horizon=8), {"wear": 0.1, "new": 3.0}
    data = sj.simulate(model, truth, 3000)

    def loglik(theta):
        values, total = np.zeros(20), 0.0
        for period, rows in reversed(list(data.groupby("period"))):
            choices = moves[period] @ values - np.stack([theta[0] * states, theta[1] + 0 * states])
            values = logsumexp(choices, axis=0)
            total += (choices - values)[rows["decision"], rows["state"]].sum()
        return total

    oracles.assert_is_the_mle(
        sj.fit(model, data, sj.SEES(sieve=sj.sieves.Chebyshev(8))), loglik, truth
    )


class Capped(Machine):
    """For ever, and action 0 is ruled out in the last states."""

    def utility(self, theta):
        return super().utility(theta).at[6:, 0].set(-jnp.inf)


def test_a_ruled_out_action_with_no_horizon():
    moves = np.eye(20)[[np.minimum(np.arange(20) + 1, 19), np.zeros(20, int)]]
    model, truth = Capped(moves, 0.9), {"wear": 0.1, "new": 3.0}
    data = sj.simulate(model, truth, 2000)

    def loglik(theta):
        utility, values = -np.stack([theta[0] * np.arange(20), np.full(20, theta[1])]), np.zeros(20)
        utility[0, 6:] = -np.inf
        for _ in range(150):
            values = np.logaddexp(*(choices := utility + 0.9 * moves @ values))
        return (choices - values)[data["decision"], data["state"]].sum()

    oracles.assert_is_the_mle(sj.fit(model, data, sj.NPL()), loglik, truth)


def test_the_discount_of_the_bus_matches_numpy():
    model = sj.models.BusEngine(20, sj.Parameter("discount", 0.5, lower=0, upper=0.9999))
    truth = {"RC": 6.0, "theta11": 150.0, "discount": 0.8}
    data = oracles.untidy(sj.simulate(model, truth, 500, periods=60), "unit")
    result = sj.fit(model, data, sj.MLE())
    oracles.assert_is_the_mle(result, lambda theta: oracles.bus_rows(data, 20, *theta).sum(), truth)


def test_a_discount_that_nothing_reveals_is_named():
    """The future is the same whatever is done now."""
    model = Machine(np.full((2, 20, 20), 0.05), sj.Parameter("patience", 0.5))
    # Rounding leaves it inside its bounds in some samples, and on one in others.
    for seed in range(6):
        data = sj.simulate(model, {"wear": 0.2, "new": 2.0, "patience": 0.9}, 500, seed=seed)
        with pytest.warns(sj.ConvergenceWarning, match="flat in patience"):
            assert sj.fit(model, data, sj.MLE()).status == sj.Status.UNIDENTIFIED


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wear": 0.13}, r"'wear' has 0.13 in row 7.*nearest is 0.1"),
        ({"site": "damp"}, r"'site' has 'damp' in row 7.*'dry', 'wet'"),
        ({"work": "sell"}, r"'work' has 'sell' in row 7"),
        ({"period": PERIODS}, r"'period'.*0 to 11.*row 7"),
        ({"wear": 0.5, "work": "wait"}, r"'wait' in row 7.*rules that action out.*wear is 0.5"),
        ({"wear": 0.0, "work": "patch"}, r"'patch' in row 7.*rules that action out"),
    ],
)
def test_an_impossible_row_is_named(panel, change, message):
    data = panel.copy()
    data.loc[7, list(change)] = list(change.values())
    with pytest.raises(sj.DataError, match=message):
        sj.fit(roof(), data)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: roof(horizon=5), "12 periods, but `horizon` is 5"),
        (lambda: roof(horizon=0), "horizon must be"),
        (lambda: roof(action_labels=["a", "b"]), "names 2 actions"),
        (lambda: roof(STATES | {"site": State(["dry"])}), r"here \(6, 3, 1, 6\)"),
        (lambda: roof({"wear": STATES["wear"]}), "distinct axes among"),
        (lambda: roof({"site": STATES["site"]}), 'given "decision"'),
        (lambda: State([1, 2, 1]), "more than once"),
        (lambda: roof().column("age"), "no column 'age'"),
        (lambda: sj.models.BusEngine(discount=sj.Parameter("d", 0.5, 0, 2)), "discount must"),
        (lambda: sj.simulate(roof(), TRUTH, 5, periods=13), "horizon leaves only 12"),
    ],
)
def test_a_bad_definition_is_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
