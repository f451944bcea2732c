import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import seesjax as sj
from seesjax.sieves import BSpline
from tests.cases import entry_game, gap, sample

# Recomputed independently in NumPy, except the probit rows (Ellickson and Misra, 2011) and the
# K = 30 column (Luo and Sang).
MLE = [3.28608, 2.79992, 2.32252, -22.29043, -1.90397, 1.09633, -35.98878, 0.65235, 1.64973]
ERRORS = [0.14792, 0.18480, 0.30553, 1.72379, 0.13292, 0.15071, 1.64701, 0.14229, 0.27049]
OPG_ERRORS = [0.158, 0.172, 0.304, 1.789, 0.125, 0.150, 1.616, 0.141, 0.311]
NPL = [3.29387, 2.94075, 2.38603, -23.43019, -1.91160, 1.13540, -37.11024, 0.60247, 1.79193]
PROBIT_MLE = [1.90, 1.61, 1.34, -13.17, -1.03, 0.58, -20.56, 0.34, 1.10]
PROBIT_NPL = [1.89, 1.69, 1.37, -13.80, -1.04, 0.63, -21.18, 0.30, 1.16]
PAPER_K30 = [3.34, 2.82, 2.37, -22.77, -1.87, 1.06, -36.22, 0.65, 1.85]


@pytest.fixture(scope="module")
def jia(data_dir):
    return sj.datasets.read_jia(data_dir / "jia2008" / "jia1997.csv")


@pytest.fixture(scope="module")
def exact(jia):
    return sj.fit(entry_game(), jia, sj.MLE())


def test_the_mle(jia, exact):
    np.testing.assert_allclose(exact.params, MLE, atol=1e-4, rtol=0)
    np.testing.assert_allclose(exact.std_errors, ERRORS, rtol=1e-3)
    assert exact.loglik == pytest.approx(-1280.2503, abs=1e-4)
    opg = sj.fit(entry_game(), jia, sj.MLE(), cov_type="opg")
    np.testing.assert_allclose(opg.std_errors, OPG_ERRORS, atol=6e-4)


@pytest.mark.parametrize(
    "estimator",
    [
        sj.SEES(),
        sj.SEES("joint"),
        sj.SEES(sieve=BSpline(10)),
        pytest.param(sj.SEES(sieve=BSpline(30)), marks=pytest.mark.exhaustive),
        sj.AMLE(BSpline(10)),
    ],
    ids=lambda estimator: estimator.label,
)
def test_sees_equals_the_mle(jia, exact, estimator):
    result = sj.fit(entry_game(), jia, estimator)
    assert gap(result, exact) < 0.02
    np.testing.assert_allclose(result.std_errors, exact.std_errors, rtol=0.02)


def test_mpec_equals_the_mle_and_its_multipliers_price_the_constraints(jia, exact):
    result = sj.fit(entry_game(), jia, sj.MPEC())
    np.testing.assert_allclose(result.params, exact.params, atol=1e-5, rtol=0)
    np.testing.assert_allclose(result.std_errors, exact.std_errors, rtol=1e-3)
    p, multipliers = expit(result._record.solution.fitted.p), result.multipliers
    pushed = multipliers + result.params["delta"] * p * (1 - p) * multipliers[:, ::-1]
    np.testing.assert_allclose(pushed, p - jia[["walmart", "kmart"]], atol=1e-5)


def test_npl(jia):
    np.testing.assert_allclose(sj.fit(entry_game(), jia, sj.NPL()).params, NPL, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("estimator", "row"), [(sj.MLE(), PROBIT_MLE), (sj.NPL(), PROBIT_NPL)])
def test_probit(data_dir, estimator, row):
    rounded = sj.datasets.read_jia(data_dir / "jia2008" / "jiadata2R.csv")
    result = sj.fit(entry_game(shocks="probit"), rounded, estimator)
    np.testing.assert_allclose(result.params, row, atol=0.01, rtol=0)


def test_the_papers_column_is_the_alternating_estimate(jia):
    result = sj.fit(entry_game(form="paper"), jia, sj.SEES("alternating", BSpline(30), 1e5))
    np.testing.assert_allclose(result.params, PAPER_K30, atol=0.05, rtol=0)


def test_every_county_has_one_equilibrium(jia, exact):
    found = sj.equilibria(entry_game(), exact.params, jia)
    assert list(found.index.get_level_values("row")) == list(jia.index) and found["stable"].all()


class Su(sj.SeparableModel):
    parameters, covariates, outcomes = (sj.Parameter("a"), sj.Parameter("b")), ("xa", "xb"), ()

    def guess(self, theta, row):
        return np.full(2, 0.5)

    def psi(self, p, theta, row):
        sizes = jnp.stack([row["xa"], row["xb"]])
        return jax.nn.sigmoid(sizes * (theta["a"] - theta["b"] * p[::-1]))

    def loglik(self, p, theta, row):
        return jnp.zeros(())


def test_all_three_equilibria_of_sus_game_are_found():
    found = sj.equilibria(Su(), {"a": 5, "b": 16}, {"xa": [0.52], "xb": [0.22]})
    expected = [(0.030100, 0.729886), (0.616162, 0.255615), (0.773758, 0.164705)]
    np.testing.assert_allclose(found[["p0", "p1"]], expected, atol=1e-6)
    assert list(found["stable"]) == [True, False, True]


@pytest.mark.parametrize("estimator", [sj.MLE(), sj.SEES(), sj.NPL()], ids=lambda each: each.label)
def test_without_competition_it_is_statsmodels_logit(estimator):
    game, counties, _ = sample("entry")
    counties, n = counties.assign(state=np.arange(len(counties)) % 37), len(counties)
    own = [counties[["dbenton", "southern"]], counties[["midwest"]]]
    own = [sm.add_constant(columns).add_prefix(str(j)) for j, columns in enumerate(own)]
    stacked = pd.concat([counties[["pop", "spc", "urban"]].join(x) for x in own]).fillna(0)
    logit = sm.Logit(np.r_[counties["walmart"], counties["kmart"]], stacked.to_numpy())
    plain = logit.fit(disp=0)
    scores = logit.score_obs(plain.params).reshape(2, n, -1).sum(axis=0)

    def clustered(groups):
        options = {"groups": np.tile(groups, 2), "use_correction": False}
        return logit.fit(disp=0, cov_type="cluster", cov_kwds=options).cov_params()

    expected = {
        "hessian": plain.cov_params(),
        "opg": np.linalg.inv(scores.T @ scores),
        "robust": clustered(np.arange(n)),
        "cluster": clustered(counties["state"]) * 37 / 36,
    }
    tolerance = 2e-3 if isinstance(estimator, sj.SEES) else 1e-6
    for cov_type, cov in expected.items():
        cluster = "state" if cov_type == "cluster" else None
        options = {"fixed": {"delta": 0}, "cov_type": cov_type, "cluster": cluster}
        result, errors = sj.fit(game, counties, estimator, **options), np.sqrt(np.diag(cov))
        assert np.abs((result.params.iloc[:-1] - plain.params) / errors).max() < tolerance
        assert (
            np.abs((result.cov.to_numpy()[:-1, :-1] - cov) / np.outer(errors, errors)).max()
            < tolerance
        )


@pytest.mark.exhaustive
def test_under_strong_competition_the_default_holds_and_splines_say_that_they_do_not(pytestconfig):
    game, counties, truth = sample("entry")
    truth = truth | {"delta": 3.5}
    samples = [
        sj.simulate(game, truth, len(counties), seed=s, covariates=counties) for s in range(3)
    ]
    exact = [sj.fit(game, data, sj.MLE()) for data in samples]
    assert (
        max(gap(sj.fit(game, data), mle) for data, mle in zip(samples, exact, strict=True)) < 0.02
    )
    splines = sj.SEES(sieve=BSpline(10))
    fits = [(sj.fit(game, x, splines), mle, x) for x, mle in zip(samples, exact, strict=True)]
    result, mle, data = max(fits, key=lambda each: gap(*each[:2]))
    true_gap = (mle.params - result.params) / mle.std_errors
    assert (result.distance_to_mle() - true_gap).abs().max() < 0.25 * true_gap.abs().max()
    assert gap(result, mle) > 0.1 and "larger sieve" in str(result.summary())
    if pytestconfig.getoption("exhaustive"):
        assert gap(sj.grow_sieve(game, data, splines), mle) < 0.1


def test_a_shared_coefficient_is_that_of_the_stacked_logit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((400, 3)) + 0.1, columns=["pop", "a_hub", "b_hub"])
    data[["a", "b"]] = rng.random((400, 2)) < data[["a_hub", "b_hub"]].to_numpy()
    shared = {"hub": {"b": "np.log(b_hub)", "a": "np.log(a_hub)"}}
    game = sj.models.EntryGame({"a": "1", "b": "1"}, "pop", shared=shared)
    result = sj.fit(game, data, sj.MLE(), fixed={"delta": 0})
    stacked = np.c_[
        np.tile(data["pop"], 2), np.log(np.r_[data.a_hub, data.b_hub]), np.eye(2).repeat(400, 0)
    ]
    expected = sm.Logit(np.r_[data.a, data.b], stacked).fit(disp=0).params
    assert game.names == ("pop", "hub", "a:Intercept", "b:Intercept", "delta")
    np.testing.assert_allclose(result.params.iloc[:-1], expected, atol=1e-6)
    with pytest.raises(sj.DataError, match="one column of numbers"):
        sj.prepare(
            sj.models.EntryGame(
                {"a": "1", "b": "1"}, shared={"hub": {"a": "C(pop > 1)", "b": "pop"}}
            ),
            data,
        )
    with pytest.raises(sj.ModelError, match="each of the players"):
        sj.models.EntryGame({"a": "1", "b": "1"}, shared={"hub": {"a": "a_hub"}})


def test_many_markets_give_the_estimate_of_their_distinct_rows(jia, exact):
    tripled = sj.fit(entry_game(), pd.concat([jia] * 3))
    assert gap(tripled, exact) < 0.02
    np.testing.assert_allclose(tripled.std_errors * np.sqrt(3), ERRORS, rtol=0.02)


def test_five_players():
    game = sj.models.EntryGame({f"firm{j}": f"z{j}" for j in range(5)}, "x")
    columns = np.random.default_rng(0).standard_normal((6, 1500))
    markets = dict(zip(game.covariates, columns, strict=True))
    truth = dict.fromkeys(game.names, 1.0) | {"delta": 0.6}
    data = sj.simulate(game, truth, 1500, covariates=markets)
    result, exact = sj.fit(game, data), sj.fit(game, data, sj.MLE())
    assert gap(result, exact) < 0.02
    assert (np.abs(exact.params - list(truth.values())) < 3.5 * exact.std_errors).all()
