import jax.numpy as jnp
import numpy as np
import pytest

import seesjax as sj
from seesjax.fitting.checks import check
from seesjax.models import EmpiricalShock, NormalShock
from tests.continuous.toys import Pond, pond_chances

TRUTH, DISCOUNT = {"price": 6.0, "cost": 0.4}, 0.9
ROWS = {"stock": np.linspace(0, 1, 9), "decision": np.arange(9) % 3}


def test_simulated_agents_follow_value_iteration():
    data = sj.simulate(Pond(NormalShock(), DISCOUNT), TRUTH, 50_000)
    chances = pond_chances(data["stock"], *TRUTH.values(), DISCOUNT)
    surprises = np.eye(3)[data["decision"]] - chances
    for weight in (1, data["stock"].to_numpy()[:, None] - data["stock"].mean()):
        terms = weight * surprises
        assert np.all(np.abs(terms.sum(axis=0)) < 3.5 * np.linalg.norm(terms, axis=0))

    # In the steady state, the next period's stock has the same mean as this one's.
    left = data["stock"] * (1 - data["decision"] / 3)
    following = left + (1 - left) * 0.3 * np.exp(0.2**2 / 2)
    assert following.mean() == pytest.approx(data["stock"].mean(), abs=0.003)


@pytest.mark.parametrize(
    ("method", "function", "message"),
    [
        ("utility", lambda self, x, theta: x[0], "at least two actions"),
        ("utility", lambda self, x, theta: x[1] * jnp.arange(3), "reads beyond"),
        ("next_state", lambda self, x, action, shock: x + shock[1], "reads beyond"),
        ("next_state", lambda self, x, action, shock: jnp.zeros(2), r"must return shape \(1,\)"),
        ("next_state", lambda self, x, action, shock: x if x > 0 else -x, "cannot be traced"),
        ("domain", lambda self: (1.0, 0.0), "finite lower and upper"),
        ("domain", lambda self: (0.0, np.inf), "finite lower and upper"),
    ],
)
def test_a_mistake_in_a_subclass_is_named(method, function, message):
    model = type("Mistaken", (Pond,), {method: function})(NormalShock(), DISCOUNT)
    with pytest.raises(sj.ModelError, match=message):
        sj.fit(model, ROWS)


def test_a_subclass_may_use_what_only_jax_arrays_have():
    class Updating(Pond):
        def next_state(self, state, action, shock):
            return state.at[0].add(shock[0])

    check(*sj.prepare(Updating(NormalShock(), DISCOUNT), ROWS), sj.SEES())


def test_a_bad_shock_is_refused():
    with pytest.raises(TypeError, match="NormalShock or EmpiricalShock"):
        Pond([0.1, 0.2], DISCOUNT)
    with pytest.raises(sj.ModelError, match="column of its own"):
        Pond(EmpiricalShock([0.1, 0.2], "stock"), DISCOUNT)
