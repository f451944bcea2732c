from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.special import log_softmax, logsumexp

import seesjax as sj
from tests.cases import gap, sample

# Rust (1987), Table IX: the groups, the discount, the estimates and their standard errors.
TABLE_IX = [
    ((1, 2, 3), 0.9999, (11.7270, 4.8259), (2.602, 1.792)),
    ((4,), 0.9999, (10.0750, 2.2930), (1.582, 0.639)),
    ((1, 2, 3, 4), 0.9999, (9.7558, 2.6275), (1.227, 0.618)),
    ((4,), 0.0, (7.6358, 71.5133), None),
]


@pytest.mark.parametrize(("groups", "discount", "estimates", "errors"), TABLE_IX)
def test_table_ix(data_dir, groups, discount, estimates, errors):
    model = sj.models.BusEngine(discount=discount)
    buses = sj.datasets.read_rust(data_dir / "rust1987", groups)
    exact = sj.fit(model, buses, sj.MLE())
    for result in exact, sj.fit(model, buses, sj.NPL()), sj.fit(model, buses, sj.MPEC()):
        np.testing.assert_allclose(result.params, estimates, atol=1e-3, rtol=0)
    assert gap(sj.fit(model, buses), exact) < 0.02
    if errors is not None:
        opg = sj.fit(model, buses, sj.MLE(), cov_type="opg")
        np.testing.assert_allclose(opg.std_errors, errors, rtol=0.005)


def test_a_spline_serves_many_states():
    model = sj.models.BusEngine(400, increments=np.full(6, 1 / 6))
    buses = sj.simulate(model, {"RC": 8.0, "theta11": 1.0}, 5000)
    assert sj.fit(model, buses).distance_to_mle().abs().max() < 0.02


class Stock(sj.models.DynamicChoice):
    """Order 0, 1 or 2 units into a stock of at most 5, of which one is sold half the time."""

    parameters: ClassVar = (sj.Parameter("order"), sj.Parameter("holding"), sj.Parameter("empty"))

    def utility(self, theta):
        stock, order = np.indices((6, 3))
        costs = theta["order"] * order + theta["holding"] * stock**2 + theta["empty"] * (stock == 0)
        return -jnp.asarray(costs)


FILLED = np.minimum(np.arange(3)[:, None] + np.arange(6), 5)
NEXT_STATES = np.stack([FILLED, np.maximum(FILLED - 1, 0)], axis=-1)
MOVES = np.eye(6)[NEXT_STATES].mean(axis=2)


def value_iteration_loss(theta, data, moves):
    stock, order = np.indices((6, 3))
    utility, values = (
        -(theta[0] * order + theta[1] * stock**2 + theta[2] * (stock == 0)),
        np.zeros(6),
    )
    for _ in range(150):
        choices = utility + 0.8 * (moves @ values).T
        values = logsumexp(choices, axis=1)
    return -log_softmax(choices, axis=1)[data["state"], data["decision"]].sum()


@pytest.mark.parametrize("kind", ["sparse and given", "dense and estimated"])
def test_a_users_model_with_three_actions_equals_value_iteration(kind):
    truth = {"order": 1.0, "holding": 0.1, "empty": 2.0}
    if kind == "sparse and given":
        model = Stock(sj.models.Transitions(np.full((3, 6, 2), 0.5), NEXT_STATES), 0.8)
    else:
        model = Stock(sj.models.Transitions(MOVES, estimate=True), 0.8)
    data, moves = sj.simulate(model, truth, 20_000), MOVES
    if kind == "dense and estimated":
        counts = np.zeros(MOVES.shape)
        np.add.at(counts, (data["decision"], data["state"], data["next_state"]), 1)
        totals = counts.sum(axis=-1, keepdims=True)
        moves = np.where(totals > 0, counts / np.maximum(totals, 1), MOVES)
    result = sj.fit(model, data, sj.MLE())
    slope = optimize.approx_fprime(result.params, value_iteration_loss, 1e-7, data, moves)
    assert result.loglik == pytest.approx(-value_iteration_loss(result.params.array, data, moves))
    assert np.abs(result.cov @ slope / result.std_errors).max() < 1e-3
    assert (np.abs(result.params - list(truth.values())) < 3.5 * result.std_errors).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sj.models.BusEngine(discount=1.0), r"discount must be a number in \[0, 1\)"),
        (lambda: sj.models.BusEngine(discount=-0.1), "discount"),
        (lambda: sj.models.BusEngine(increments=[0.5, 0.4]), "`increments` must sum to 1"),
        (lambda: Stock(0.9 * MOVES, 0.8), r"Each row of `transitions` must sum to 1.*\[0, 0\]"),
        (lambda: Stock(MOVES[:, :5], 0.8), "must have shape"),
    ],
)
def test_a_bad_definition_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("state", [-1, 90, 2.5])
def test_a_state_out_of_range_is_named(state):
    model, buses, _ = sample("bus")
    buses = buses.astype(float)
    buses.loc[7, "state"] = state
    with pytest.raises(sj.DataError, match=r"'state'.*row 7"):
        sj.fit(model, buses)
