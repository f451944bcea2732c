"""Untidy data that must give the answer of clean data."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import seesjax as sj
from tests.inputs.games import (
    GAME,
    ROWS,
    TRUTH,
    assert_agrees,
    assert_identical,
    clean_markets,
    identity,
)

FLAGS = ["ann", "bob", "coast"]
LABELS = np.random.default_rng(1).permutation(ROWS)


def arrays(frame):
    return {name: frame[name].to_numpy() for name in frame}


def typed(frame, flags, size, others):
    kinds = dict.fromkeys(frame, others) | dict.fromkeys(FLAGS, flags)
    return frame.astype(kinds | {"size": size})


FORMS = {
    "polars": lambda f: pl.DataFrame(arrays(f)),
    "polars with narrow types": lambda f: pl.DataFrame(arrays(typed(f, bool, "uint8", "float32"))),
    "dict of arrays": arrays,
    "dict of lists": lambda f: f.to_dict("list"),
    "dict of Series": lambda f: dict(f.set_axis(LABELS).items()),
    "(n, 1) arrays": lambda f: {name: x[:, None] for name, x in arrays(f).items()},
    "(n, 1) among (n,)": lambda f: arrays(f) | {"ann": f[["ann"]].to_numpy()},
    "integer": lambda f: typed(f, "int64", "int64", float),
    "unsigned": lambda f: typed(f, "uint8", "uint8", float),
    "boolean": lambda f: typed(f, bool, float, float),
    "float32": lambda f: f.astype("float32"),
    "nullable": lambda f: typed(f, "boolean", "Int64", "Float64"),
    "object": lambda f: f.astype(object),
    "shuffled index": lambda f: f.set_axis(LABELS),
    "duplicated index": lambda f: f.set_axis(LABELS // 7),
    "string index": lambda f: f.set_axis([f"market {i}" for i in LABELS]),
    "two-level index": lambda f: f.set_index([LABELS // 7, LABELS % 7]),
    "reversed columns": lambda f: f.iloc[:, ::-1],
    "NaN in unused columns": lambda f: f.assign(district=np.nan, note=None, area=np.inf),
}


@pytest.fixture(scope="module")
def clustered():
    return sj.fit(GAME, clean_markets(), sj.MLE(), cov_type="cluster", cluster="district")


def test_the_clean_fit_finds_the_truth(clean):
    assert clean.converged
    assert list(clean.params.index) == list(TRUTH)
    assert (abs(clean.params - pd.Series(TRUTH)) < 3 * clean.std_errors).all()
    assert (clean.std_errors < 0.6).all()


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_data_changes_nothing(form, markets, clean):
    assert_identical(sj.fit(GAME, FORMS[form](markets), sj.MLE()), clean)


def test_the_data_are_left_as_they_were(markets):
    sj.fit(GAME, markets, sj.MLE(), missing="drop")
    pd.testing.assert_frame_equal(markets, clean_markets(), check_exact=True)


def test_integer_start_values(markets, clean):
    start = dict.fromkeys(TRUTH, 0) | {"delta": np.int64(2), "coast": 1}
    result = sj.fit(GAME, markets, sj.MLE(), start=start)
    assert_identical(result, sj.fit(GAME, markets, sj.MLE(), start=pd.Series(start, dtype=float)))
    assert_agrees(result, clean)


@pytest.mark.parametrize("kind", [str, object, "string", "category"])
def test_string_cluster_labels(kind, markets, clean, clustered):
    labels = markets["district"].map("district {:.0f}".format).astype(kind)
    result = sj.fit(GAME, markets.assign(district=labels), sj.MLE(), cluster="district")
    assert_agrees(result, clustered)
    assert not np.allclose(result.std_errors, clean.std_errors, rtol=0.01)


def test_dropping_rows_keeps_clusters_aligned(markets, clustered):
    holes = [("size", np.nan), ("near_bob", np.inf), ("ann", np.nan), ("district", np.nan)]
    extra = [markets.iloc[[k]].assign(**{name: hole}) for k, (name, hole) in enumerate(holes)]
    holed = pd.concat([extra[0], markets[:90], *extra[1:], markets[90:]]).assign(unused=np.nan)
    assert_identical(sj.fit(GAME, holed, sj.MLE(), cluster="district", missing="drop"), clustered)


@pytest.mark.parametrize("kind", ["text", "category", "polars"])
def test_categories_awkward_names_and_reordered_players(kind, markets, clean):
    names = {"ann": "Café Ann", "bob": "Bob's", "size": "retail sales", "near_ann": "proximité"}
    game = sj.models.EntryGame(
        {"Bob's": "near_bob", "Café Ann": "proximité"}, market="`retail sales` + région"
    )
    data = arrays(markets.rename(columns=names))
    data["région"] = np.where(data.pop("coast"), "océan", "inland")
    data = pl.DataFrame(data) if kind == "polars" else pd.DataFrame(data)
    if kind == "category":
        data["région"] = pd.Categorical(data["région"], ["alps", "inland", "océan"])
    result = sj.fit(game, data, sj.MLE())
    in_clean_order = [
        "retail sales",
        "région[T.océan]",
        "Café Ann:Intercept",
        "Café Ann:proximité",
        "Bob's:Intercept",
        "Bob's:near_bob",
        "delta",
    ]
    assert result.params.index[2] == "Bob's:Intercept"
    assert_agrees(result, clean, identity(clean).set_axis(in_clean_order, axis=1))
