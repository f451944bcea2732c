"""Models and panels that cannot be right are refused, by person and period."""

import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from seesjax.models import Careers
from tests.careers import oracle

ANN = pd.DataFrame(
    {
        "unit": "ann",
        "period": [0, 1, 2, 4],
        "choice": ["school", "a", "b", "a"],
        "wage": [np.nan, 8.0, np.nan, 9.0],
        "years_a": [0, 0, 1, 2],
        "years_school": [2, 3, 3, 3],
        "last_school": [0, 1, 0, 0],
        "city": 1,
    }
)


def test_gaps_unseen_wages_and_any_order_of_rows_are_accepted():
    _, data = sj.prepare(oracle.design()[0], ANN[::-1])
    assert data["choice"].tolist() == [0, 1, 0, 2] and data["wage_seen"].tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (2, "years_a", 0, "period 2, 'years_a' is 0, but it was 0 in period 1"),
        (3, "years_a", 3, "period 4, 'years_a' is 3, but it was 1 in period 2"),
        (1, "last_school", 0, "period 1, 'last_school' is 0"),
        (2, "city", 0, "period 2, 'city' is 0.*must stay fixed"),
        (2, "choice", "army", "period 2, the choice 'army' is not one of"),
        (3, "choice", "school", "period 4, the choice is 'school', whose `most_years`"),
        (0, "wage", 5.0, "period 0, there is a wage of 5, but the choice 'school' pays none"),
        (1, "wage", 0.0, "period 1, the wage is 0, which is not positive"),
        (3, "period", 2, "period 2, there is more than one row"),
        (3, "period", 5, "period 5, 'period' is 5, but must be a whole number, from 0 to 4"),
        (0, "years_a", -1, "period 0, 'years_a' is -1"),
    ],
)
def test_a_fault_is_named_by_person_and_period(row, column, value, message):
    data = ANN.copy()
    data.loc[row, column] = value
    with pytest.raises(sj.DataError, match=f"unit 'ann' in {message}"):
        sj.fit(oracle.design()[0], data)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"most_years": {"army": 3}}, "`most_years` names 'army'"),
        ({"most_years": {"a": 3, "b": 3, "school": 3}}, "at least one choice without a limit"),
        ({"wage_noise": ["school"]}, "`wage_noise` names 'school'"),
        ({"correlated": ["a"]}, "at least two choices"),
        ({"wages": {}}, "at least two choices"),
        ({"rewards": {"school": "wage"}}, "'wage' is an outcome"),
    ],
)
def test_a_model_that_makes_no_sense(changes, message):
    with pytest.raises(sj.ModelError, match=message):
        oracle.design(**changes)


def test_too_many_states_are_refused_with_their_number():
    model = Careers({job: f"years_{job}" for job in "abcdefgh"}, {"home": "1"}, horizon=60)
    with pytest.raises(sj.ModelError, match=r"at least 49,280,065,1\d\d states"):
        sj.simulate(model, dict.fromkeys(model.names, 0.1), 10)


def test_a_formula_needs_a_value_in_states_that_were_not_seen():
    model, _ = oracle.design(rewards={"school": "np.log(3 - years_a)"})
    with pytest.raises(sj.DataError, match="every state that a career can reach"):
        sj.prepare(model, ANN[:3])
