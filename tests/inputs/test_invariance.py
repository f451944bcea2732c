"""Estimates do not depend on the order of rows or players, or on a covariate's units."""

import functools

import numpy as np
import pytest

import seesjax as sj
from tests.inputs.games import GAME, MARKET, PLAYERS, assert_agrees, clean_markets, identity

ESTIMATORS = {"MLE": sj.MLE(), "SEES": sj.SEES()}
# For each covariate, its coefficient and the intercepts that absorb a shift.
EFFECTS = {
    "size": ("size", ["ann:Intercept", "bob:Intercept"]),
    "coast": ("coast", ["ann:Intercept", "bob:Intercept"]),
    "near_ann": ("ann:near_ann", ["ann:Intercept"]),
    "near_bob": ("bob:near_bob", ["bob:Intercept"]),
}

pytestmark = pytest.mark.parametrize("estimator", ESTIMATORS)
seeds = pytest.mark.parametrize("seed", range(8))


@functools.cache
def clean_fit(estimator, seed):
    return sj.fit(GAME, clean_markets(seed), ESTIMATORS[estimator])


def swap_players(name):
    return name.replace("ann", "bob") if "ann" in name else name.replace("bob", "ann")


def assert_units_do_not_matter(estimator, seed, name, scale, shift):
    markets, clean = clean_markets(seed), clean_fit(estimator, seed)
    markets[name] = scale * markets[name] + shift
    coefficient, intercepts = EFFECTS[name]
    back = identity(clean)
    back.loc[coefficient, coefficient] = scale
    back.loc[intercepts, coefficient] = shift
    assert_agrees(sj.fit(GAME, markets, ESTIMATORS[estimator]), clean, back)


@pytest.mark.parametrize("name", EFFECTS)
def test_a_covariate_multiplied_by_a_million(estimator, name):
    assert_units_do_not_matter(estimator, 0, name, scale=1e6, shift=0)


@pytest.mark.parametrize("name", EFFECTS)
def test_a_covariate_shifted_by_2000(estimator, name):
    assert_units_do_not_matter(estimator, 0, name, scale=1, shift=2000)


@seeds
def test_random_units(estimator, seed):
    rng = np.random.default_rng([seed, 1])
    for name in EFFECTS:
        scale = rng.choice([-1, 1]) * 10 ** rng.uniform(-8, 8)
        assert_units_do_not_matter(estimator, seed, name, scale, scale * rng.uniform(-2000, 2000))


@seeds
def test_row_order(estimator, seed):
    markets = clean_markets(seed)
    for rows in (markets.sample(frac=1, random_state=seed), markets.sort_values(["ann", "size"])):
        assert_agrees(sj.fit(GAME, rows, ESTIMATORS[estimator]), clean_fit(estimator, seed))


@seeds
def test_player_order(estimator, seed):
    markets, clean = clean_markets(seed), clean_fit(estimator, seed)
    swapped = markets.rename(columns=swap_players)
    # Swapping the columns gives the arrays of the reordered game, and compiles nothing.
    reordered = sj.models.EntryGame(dict(reversed(PLAYERS.items())), MARKET)
    np.testing.assert_equal(sj.prepare(GAME, swapped)[1], sj.prepare(reordered, markets)[1])
    back = identity(clean).rename(columns=swap_players)
    assert_agrees(sj.fit(GAME, swapped, ESTIMATORS[estimator]), clean, back)
