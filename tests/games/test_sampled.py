"""States that are too many to list: a user's own model, and the parts of a game's sieve."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from jax.scipy.stats import norm

import seesjax as sj
from seesjax.fitting.policy import Answer, Verdict, walk
from seesjax.fitting.scheduler import schedule
from seesjax.kinds.sampled.projection import Projection
from seesjax.kinds.sampled.states import Sample
from seesjax.model.parameters import Theta
from seesjax.models.games.features import GameFeatures
from seesjax.models.games.payoffs import expected_payoffs, is_fitted
from tests.cases import SIZE_MOVES
from tests.families import large_game

SURVIVAL = np.linspace(0.5, 0.95, 30)


class Plant(sj.SampledModel):
    """The price of a plant whose 30 machines each earn a rent until they fail: 2³⁰ states."""

    parameters = (sj.Parameter("rent"), sj.Parameter("upkeep"))
    covariates, outcomes = tuple(f"machine{j}" for j in range(30)), ("price",)

    def working(self, state):
        return jnp.array([state[name] for name in self.covariates])

    def features(self, state, degree):
        return jnp.append(1.0, self.working(state))

    def psi(self, p, theta, state):
        later = p.at(jnp.append(1.0, SURVIVAL * self.working(state)))
        return theta["rent"] * self.working(state).sum() - theta["upkeep"] + 0.9 * later

    def loglik(self, p, theta, row):
        return norm.logpdf(row["price"], p(row))

    def draw_anywhere(self, key, n):
        return dict(
            zip(self.covariates, 1.0 * jax.random.bernoulli(key, 0.5, (30, n)), strict=True)
        )

    def draw_outcomes(self, key, p, theta, data):
        mean = jax.vmap(p)(data)
        return {"price": mean + jax.random.normal(key, mean.shape)}

    def draw_next(self, key, p, theta, data):
        lasts = jax.random.bernoulli(key, SURVIVAL[:, None], (30, len(data["price"])))
        return dict(zip(self.covariates, lasts * self.working(data), strict=True))


def test_a_users_sampled_model_matches_its_closed_form():
    random = np.random.default_rng(0)
    working = random.integers(2, size=(500, 30))
    design = np.column_stack([working @ (1 / (1 - 0.9 * SURVIVAL)), np.full(500, -10)])
    price = design @ [1.0, 2.0] + random.normal(size=500)
    expected = sm.OLS(price, design).fit(cov_type="fixed scale")
    result = sj.fit(Plant(), dict(zip(Plant.covariates, working.T, strict=True), price=price))
    assert (
        result.converged and np.abs((result.params - expected.params) / expected.bse).max() < 0.01
    )
    np.testing.assert_allclose(result.std_errors, expected.bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("gaps", "attempts"),
    [([0.04, 0.08, 0.01], 2), ([0.09, 0.05, 0.01], 3), ([0.2, 0.3, 0.01], 3)],
)
def test_escalation_ends_at_the_checks_noise_only_within_its_bound(gaps, attempts):
    script = (Answer(Verdict(sj.Status.CONVERGED, np.zeros(2), 0, 0, 0, gap, 0)) for gap in gaps)
    options = SimpleNamespace(start=np.full(2, np.nan), free=True)
    steps = walk(list(sj.SEES().attempts(Plant(), {})), options, next(script))
    answer = schedule({0: steps}, lambda *_: [next(script)])[0]
    assert answer.verdict.gap == min(gaps[:attempts])
    assert len(list(script)) == len(gaps) - attempts


class Crowded(sj.models.DynamicGame):
    """No closed form: any function of the rivals' number, and one rival who matters more."""

    parameters = (sj.Parameter("a", 1.0),)

    def payoff(self, theta, active, lagged, size):
        return active * (theta["a"] / (1 + active.sum()) ** 2 - jnp.roll(active, 1) + lagged)


@pytest.mark.parametrize("kind", [sj.models.DynamicEntryGame, Crowded])
def test_expectations_equal_sums_over_all_profiles(kind):
    game = kind([f"a{i}" for i in range(9)], [f"l{i}" for i in range(9)], "size", SIZE_MOVES)
    rules, random = game.rules, np.random.default_rng(0)
    theta = Theta(jnp.asarray(random.normal(size=len(game.names))), game.names)
    active, profiles = random.random(9), np.array(list(itertools.product([0, 1], repeat=9)))
    chances, sides = np.stack([1 - active, active]), np.stack([1 - profiles, profiles], axis=1)
    joint = (sides * chances).sum(axis=1).prod(axis=1)

    @jax.jit
    def both_ways(chances):
        at = rules.situation({"state": jnp.asarray(700)})
        payoffs = jax.vmap(lambda a: game.payoff(theta, a, at.levels, at.size + 1.0))(
            1.0 * profiles
        )
        features = GameFeatures(rules, None, 3)
        everywhere = jax.vmap(features.at)(rules.situation({"state": jnp.arange(5 * 512)}))
        later = jnp.kron(jnp.asarray(SIZE_MOVES)[at.size], joint) @ everywhere
        listed = jnp.einsum("p,pai,pi->ai", joint, sides, payoffs) / chances, later
        means = expected_payoffs(rules, theta, chances, at, rules.allowed(at))
        return (means, features.following(at, chances)), listed

    assert is_fitted(rules) == (kind is Crowded)
    for ours, listed in zip(*both_ways(chances), strict=True):
        np.testing.assert_allclose(ours, listed, atol=1e-8)


def test_every_firm_is_seen_alone_in_a_market_of_each_size():
    game = large_game(20)["model"]
    drawn = game.sieve_form().draw_anywhere(jax.random.key(0), 1500)["state"]
    alone = np.arange(5)[:, None] * 2**20 + 2 ** np.arange(20)
    assert np.isin(alone, drawn).all()


def test_a_sample_that_could_hold_every_state_but_does_not_is_steadied():
    model = large_game(10)["model"].sieve_form()
    sieve, data = model.sieve(), {"state": np.zeros(6400, int)}

    @jax.jit
    def project():
        return Projection.of(model, sieve, Sample.of(model, sieve, data, jnp.ones(6400)))

    masses, roots = project()[2:]
    assert len(masses) == model.count_states() and not masses.sum(axis=1).all()
    # A ridge of r bounds the inverse Gram matrix by 1/r, here in shares of under 8,000 states.
    assert np.max(np.sum(roots**2, axis=2) * model.shrinkage(sieve.degree)) < 8000


@pytest.mark.exhaustive
def test_twenty_firms_are_simulated_as_in_their_exact_equilibrium(data_dir):
    design = large_game(20)
    model, actions = design["model"], [f"a{i}" for i in range(20)]
    # Unequal firms are the harder search: iterations of Ψ on a fixed sample diverge.
    shares = sj.simulate(**design)[actions].mean()
    assert shares.corr(pd.Series(range(20), actions), "spearman") > 0.95

    equal = design["params"] | dict.fromkeys(model.names[:20], -1.0)
    exact = pd.read_csv(data_dir / "large_games" / "twenty_firms.csv.gz")
    totals = (each[actions].sum(axis=1) for each in (sj.simulate(model, equal, 6400), exact))
    assert scipy.stats.ks_2samp(*totals).pvalue > 0.01
