"""Groups of unequal size."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import seesjax as sj
from seesjax.fitting.padding import padded
from seesjax.model.markets import BATCHES, MEMBERS
from tests.cases import count_programs
from tests.gallery.research import Classrooms, classrooms


@pytest.mark.parametrize("sizes", [(60, 9, 0), (60, 9, 300)], ids=["small", "with a lecture"])
def test_the_fit_agrees_with_numpy_in_any_order_of_rows(sizes):
    case = classrooms(*sizes)
    shuffled = pd.DataFrame(case.data).sample(frac=1, random_state=0)
    result = sj.fit(case.model, shuffled)
    assert case.gap(result) < 1e-3 and result.nobs == len(shuffled)
    np.testing.assert_allclose(result.std_errors, case.reference()[1], rtol=1e-3)
    index = result.predict().rows["p", "estimate"]
    assert jax.nn.log_sigmoid(np.where(shuffled.passes, index, -index)).sum() == pytest.approx(
        result.loglik
    )


def test_one_large_group_adds_about_its_own_rows():
    case = classrooms(300, 9, lecture=1000)
    batches = padded(*sj.prepare(case.model, case.data), sj.MLE()).data[BATCHES]
    assert sum(each[MEMBERS].size for each in batches) < 1.4 * len(case.data["room"])


def test_a_few_groups_more_or_fewer_compile_nothing(monkeypatch):
    rows = pd.DataFrame(classrooms(62, 9).data)
    sj.fit(Classrooms(), rows.query("room < 60"))
    programs = count_programs(monkeypatch)
    assert all(sj.fit(Classrooms(), rows.query(f"room < {n}")).converged for n in (57, 62))
    assert not programs


def test_one_term_for_the_group_gives_the_same_fit():
    class Summed(Classrooms):
        def loglik(self, p, theta, row):
            return row["present"] @ super().loglik(p, theta, row)

    data = classrooms(60, 9).data
    by_row = sj.fit(Classrooms(), data, sj.MLE(), cluster="room")
    by_group = sj.fit(Summed(), data, sj.MLE(), cluster="room")
    np.testing.assert_allclose(by_group.summary(), by_row.summary(), rtol=1e-7)


class Careless(Classrooms):
    def psi(self, p, theta, row):
        return theta["level"] + theta["peers"] * jax.nn.sigmoid(p).mean()


class Counting(Classrooms):
    def psi(self, p, theta, row):
        return super().psi(p, theta, row) + 1 / len(p)


class Total(Classrooms):
    def loglik(self, p, theta, row):
        return super().loglik(p, theta, row).sum()


@pytest.mark.parametrize("model", [Careless(), Counting(), Total()], ids=lambda x: type(x).__name__)
def test_a_model_that_reads_the_fillers_is_refused(model):
    class Uneven(type(model)):
        def psi(self, p, theta, row):
            return super().psi(p, theta, row) + row["ability"]

    with pytest.raises(sj.ModelError, match=r'row\["present"\]'):
        sj.fit(Uneven(), classrooms(60, 9).data)


def test_fillers_that_settle_at_zero_may_be_summed():
    class Masked(Classrooms):
        def guess(self, theta, row):
            return jnp.ones_like(row["ability"])

        def psi(self, p, theta, row):
            others = (p.sum() - p) / (row["present"].sum() - 1)
            index = theta["level"] + theta["ability"] * row["ability"] + theta["peers"] * others
            return row["present"] * index

    assert sj.fit(Masked(), classrooms(60, 9).data).converged


def test_a_model_without_covariates_predicts_each_row():
    class Level(sj.SeparableModel):
        parameters, covariates, outcomes = (sj.Parameter("a"),), (), ("y",)

        def psi(self, p, theta, row):
            return theta["a"] + p / 2

        def loglik(self, p, theta, row):
            return -((row["y"] - p) ** 2) / 2

    rows = sj.fit(Level(), {"y": np.arange(9.0)}, sj.MLE()).predict().rows
    np.testing.assert_allclose(rows, [[4, 1 / 3]] * 9)
