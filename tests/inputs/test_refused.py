"""Data that must be refused, before anything is traced, with the columns and the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import seesjax as sj
from tests.inputs.games import MARKET, PLAYERS, ROWS


class NeverTraced(sj.models.EntryGame):
    def psi(self, p, theta, row):
        pytest.fail("The data passed their checks.")


def refusal(data, market=MARKET, **options):
    with pytest.raises(sj.DataError) as caught:
        sj.fit(NeverTraced(PLAYERS, market), data, sj.MLE(), **options)
    return str(caught.value)


def assert_mentions(message, *words):
    assert [word for word in words if word not in message] == [], message


def test_clean_data_get_as_far_as_tracing(markets):
    with pytest.raises(pytest.fail.Exception, match="passed their checks"):
        refusal(markets)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_collinear_columns(markets, unit):
    data = markets.assign(total=unit * (markets["size"] - 3 * markets["coast"]))
    message = refusal(data, "size + coast + total")
    assert_mentions(message, "'size'", "'coast'", "'total'", "collinear")
    assert "near_" not in message


def test_a_market_covariate_that_each_player_has_too(markets):
    message = refusal(markets.assign(near_ann=markets["size"], near_bob=markets["size"]))
    assert_mentions(message, "'size'", "'ann:near_ann'", "'bob:near_bob'", "collinear")


@pytest.mark.parametrize("name", ["size", "near_bob"])
def test_a_constant_beside_the_intercept(markets, name):
    assert_mentions(refusal(markets.assign(**{name: 3})), name, "is constant", "intercept")


def test_all_dummies_plus_an_intercept(markets):
    message = refusal(markets.assign(inland=1 - markets["coast"]), "size + coast + inland")
    assert_mentions(message, "dummies 'coast', 'inland' sum to one", "intercept")


def test_an_outcome_coded_1_and_2(markets):
    assert_mentions(refusal(markets.assign(bob=markets["bob"] + 1)), "'bob'", "coded 1 and 2")


@pytest.mark.parametrize("value", [0, 1, True])
def test_an_outcome_that_never_varies(markets, value):
    assert_mentions(refusal(markets.assign(ann=value)), "'ann' never varies")


@pytest.mark.parametrize("name", ["size", "near_bob", "ann", "district"])
@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "NaN"), (np.inf, "infinite"), (-np.inf, "infinite")]
)
def test_nan_or_infinity_in_a_used_column(markets, name, value, cause):
    markets.loc[17, name] = value
    message = refusal(markets, cluster="district")
    assert_mentions(message, repr(name), cause, "row 17", 'missing="drop"')


def test_a_null_is_located_by_label_and_position(markets):
    data = markets.astype({"size": "Int64"}).set_axis([f"town {i + 1}" for i in range(ROWS)])
    data.loc["town 18", "size"] = pd.NA
    assert_mentions(refusal(data), "'size'", "missing", "row 'town 18' (position 17)")


def test_a_null_in_polars(markets):
    columns = markets.to_dict("list")
    columns["bob"][17] = None
    assert_mentions(refusal(pl.DataFrame(columns)), "'bob'", "missing", "row 17")


@pytest.mark.parametrize("kind", [object, "string", "category"])
@pytest.mark.parametrize("mark", [",", "."])
def test_numbers_that_arrived_as_text(markets, kind, mark):
    text = markets["near_ann"].map(lambda x: f"{x:.2f}".replace(".", mark))
    message = refusal(markets.assign(near_ann=text.astype(kind)))
    assert_mentions(message, "'near_ann'", "numbers as text", repr(text[0]))


def test_one_number_as_text_among_numbers(markets):
    data = markets.astype({"size": object})
    data.loc[17, "size"] = "3,72"
    assert_mentions(refusal(data), "'size'", "numbers as text", "'3,72' in row 17")


def test_an_outcome_as_text(markets):
    data = markets.assign(ann=np.where(markets["ann"], "yes", "no"))
    assert_mentions(refusal(data), "'ann'", "must hold numbers")


def test_columns_of_unequal_length(markets):
    columns = markets.to_dict("list") | {"size": markets["size"].to_numpy()[1:]}
    assert_mentions(refusal(columns), "unequal lengths", f"'size' has {ROWS - 1}")


def test_columns_with_mismatched_indices(markets):
    columns = dict(markets.items()) | {"bob": markets["bob"][::-1]}
    assert_mentions(refusal(columns), "'bob'", "mismatched indices")


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, dict])
def test_no_rows(markets, kind):
    assert_mentions(refusal(kind({name: [] for name in markets})), "no rows")


def test_no_rows_left_after_dropping(markets):
    assert_mentions(refusal(markets.assign(size=np.nan), missing="drop"), "No rows", "'size'")


def test_fewer_rows_than_parameters(markets):
    assert_mentions(refusal(markets[:6]), "fewer rows (6)", "parameters (7)")


def test_a_misspelt_column(markets):
    assert_mentions(refusal(markets.rename(columns={"size": "Size"})), "'size'", "mean 'Size'")
