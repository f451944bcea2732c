import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from tests.cases import Peers
from tests.continuous.toys import Wave

PEERS = {"a": 0.2, "b": -1.0}


def test_a_bus_goes_on_from_where_it_was():
    first = pd.DataFrame({"state": [3, 9], "depot": ["north", "south"]})
    model, truth = sj.models.BusEngine(10, 0.9), {"RC": 3.0, "theta11": 80.0}
    panel = sj.simulate(model, truth, 40, periods=25, covariates=first)
    assert panel[["unit", "period"]].to_numpy().tolist() == [
        [u, t] for u in range(40) for t in range(25)
    ]
    began = panel.groupby("unit").transform("first")
    assert (began["state"] == panel["depot"].map({"north": 3, "south": 9})).all()
    reached = np.minimum(panel["state"] * (1 - panel["decision"]) + panel["increment"], 9)
    assert (reached.shift() == panel["state"])[panel["period"] > 0].all()


def test_a_static_model_keeps_its_covariates():
    panel = sj.simulate(Peers(), PEERS, 30, periods=20)
    distinct = panel.groupby("unit").nunique()
    assert (distinct["x"] == 1).all() and distinct["y"].mean() > 1.8 and panel["x"].nunique() == 30


class Habit(Peers):
    """Whoever joined finds it more attractive in the next period."""

    def draw_next(self, key, p, theta, data):
        return {"x": 30 * data["y"] - 20}


def test_a_users_model_is_solved_again_in_each_period():
    panel = sj.simulate(Habit(), PEERS, 400, periods=6)
    later = panel[panel["period"] > 0]
    assert (later["x"] == 30 * panel["y"].shift()[later.index] - 20).all()
    # The roots of p = −4 − F(p) and of p = 2 − F(p), as probabilities.
    np.testing.assert_allclose(later.groupby("x")["y"].mean(), [0.0177, 0.7733], atol=0.04)


class Classes(Peers):
    unit_column = "room"


def test_whole_units_are_resampled_in_their_proportions():
    sizes = [1, 5, 2, 2, 5, 2, 2, 5]
    pool = pd.DataFrame({"room": np.repeat(list("abcdefgh"), sizes), "x": np.arange(24.0)})
    pool = pool.assign(origin=pool["room"]).sample(frac=1, random_state=0)
    rooms = sj.simulate(Classes(), PEERS, 80, covariates=pool).groupby("room")
    assert rooms.size().value_counts().to_dict() == {2: 40, 5: 30, 1: 10}
    assert rooms["origin"].first().nunique() == 8
    members = pool.groupby("origin")["x"].agg(set)
    assert all(set(room["x"]) == members[room["origin"].iloc[0]] for _, room in rooms)


def test_a_dynamic_model_must_say_how_it_moves():
    with pytest.raises(sj.ModelError, match="draw_next"):
        sj.simulate(Wave(), {"theta": 5.0}, 10, periods=3)
